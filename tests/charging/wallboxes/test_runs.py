"""Wallboxes in every run that has a clock."""

import copy

import pandapower as pp
import pandas as pd
import pytest
from scipy.stats import binom

import pp_cpts
from pp_cpts.core.errors import collecting_warnings
from tests import studies, systems
from tests.charging.wallboxes.test_charging import charged
from tests.systems import NIGHT, street


def town_with_wallboxes(**settings):
    net, road = systems.town()
    pp_cpts.update_demand(road, start="2024-06-12 23:00", choice=pp_cpts.ChargingChoice(220))
    pp_cpts.create_wallboxes(net, "home", [5, 17] * 20, behaviour="cheapest", **settings)
    return net, road


def test_to_the_game_they_are_other_load_and_pandapower_confirms_it():
    net, road = town_with_wallboxes(tariff=NIGHT)
    result = pp_cpts.run_pricing_equilibrium(net, road, effort=0)
    pp_cpts.drop_wallboxes(plain := copy.deepcopy(net))
    for bus, load_mw in result.wallbox_mw.items():
        pp_cpts.set_profile(plain, "load", "p_mw", load_mw.tolist(), pp.create_load(plain, bus, 0))
    same, figures = pp_cpts.run_pricing_equilibrium(plain, road, effort=0), result.figures
    assert result.converged and result.wallbox_mw.iloc[1].sum() > 0.1 > 20 * result.wallbox_mw.iloc[0].sum()
    assert result.grid.vm_pu.to_numpy() == pytest.approx(same.grid.vm_pu.to_numpy(), abs=1e-6)
    change = (figures - same.figures)[["dso_profit", "network_revenue", "tariff_revenue"]]
    assert change.tolist() == pytest.approx([figures["wallbox_bill"]] * 3, abs=2e-3)
    unchanged = ["charging_margin", "welfare", "welfare_gap", "gain_over_flat", "retail_revenue"]
    assert figures[unchanged].tolist() == pytest.approx(same.figures[unchanged].tolist(), abs=2e-3)
    assert result.history["dso_profit"].iloc[-1] == pytest.approx(result.dso_profit)
    pp.runpp(snapshot := pp_cpts.net_at_period(net, result, 1))
    assert snapshot.res_bus["vm_pu"].tolist() == pytest.approx(result.grid.vm_pu.iloc[1].tolist(), abs=1e-7)


def test_without_a_tariff_of_their_own_they_answer_the_runs(tmp_path):
    net, road = town_with_wallboxes()
    sheet = pp_cpts.Tariff(NIGHT.energy, wholesale=True, levies_per_mwh=20)
    direct, market = pp_cpts.run_pricing_equilibrium(net, road, tariff=sheet), pp_cpts.Market(net, road)
    night, flat = market.evaluate(sheet), market.evaluate(100)
    audited = market.audit(night)
    assert audited.wallbox_mw.equals(direct.wallbox_mw) and market.audit(flat).wallbox_mw.iloc[1].sum() < 0.05
    assert [night.dso_profit, audited.dso_profit] == pytest.approx([direct.dso_profit] * 2, rel=1e-3)
    own = direct.bills["energy"].sum() + direct.wallboxes["energy"].sum()
    assert direct.figures["network_revenue"] == pytest.approx(own) == direct.dso_profit + direct.figures["grid_cost"]
    with collecting_warnings() as notes:
        optimal = pp_cpts.run_pricing_equilibrium(net, road, effort=0, max_risk=0.1)
    assert any("so they charge on arrival" in note for note in notes)
    paid = optimal.figures["wallbox_mwh"] * optimal.figures["mean_tariff"]
    assert optimal.figures["wallbox_bill"] == pytest.approx(paid) and optimal.risk.wallbox_mwh > 0
    pp_cpts.save_result(tmp_path, direct, net, road)
    assert pp_cpts.load_result(tmp_path).wallboxes.equals(direct.wallboxes)
    pp_cpts.write_report(tmp_path / "report.html", net, road, direct, compare=False)
    assert "new peak on the grid" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_run_that_cannot_place_them_says_so(town):
    net, road = town
    pp_cpts.create_wallboxes(net, "home", [17])
    for run in (lambda: pp_cpts.run_pricing_equilibrium(net, road), lambda: pp_cpts.run_soc_opf(net)):
        with pytest.raises(pp_cpts.InputError, match="cannot be placed in time"):
            run()
    net.line.loc[16, "in_service"] = False
    with collecting_warnings(), pytest.raises(pp_cpts.InputError, match="buses 17, which are unsupplied"):
        pp_cpts.run_soc_opf(net, start="2024-06-12")


def test_a_sweep_changes_them():
    variants = [{"wallboxes": {"wallboxes": {"behaviour": name}}} for name in ("cheapest", "spread")]
    table = pp_cpts.run_sweep(*town_with_wallboxes(), variants, workers=1, tariff=NIGHT)
    assert table["wallbox_peak_mw"][0] > 4 * table["wallbox_peak_mw"][1] > 0 and table["converged"].all()


def test_a_long_run_with_stations_audits_its_days_with_them():
    net, road = town_with_wallboxes(tariff=NIGHT)
    pp_cpts.set_profile(net, "load", "scaling", None)
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [50] * 24)
    pp_cpts.update_demand(road, start="2024-06-12", profile=[0.7] * 24)
    days = pp_cpts.run_timeseries(net, road, 110, end="2024-06-14")
    audited = [days.day(date) for date in days.days.index]
    names = ["wallbox_mwh", "wallbox_bill", "dso_profit", "welfare", "network_revenue"]
    assert days.converged and sum(day.figures[names] for day in audited).tolist() == pytest.approx(
        days.figures[names].tolist(), rel=2e-3
    )
    assert audited[1].grid.vm_pu.to_numpy() == pytest.approx(days.vm_pu[24:].to_numpy(), abs=1e-5)


def test_the_replay_draws_users_anew_and_matches_a_binomial():
    """Each car comes with a chance of a half, and all start at midnight. The transformer carries 20 of them."""
    pp_cpts.create_wallboxes(net := street(), "home", [1] * 36, behaviour="cheapest")
    pp_cpts.set_profile(net, "load", "scaling", None)
    net.load["scaling"], net.trafo["max_loading_percent"] = 0.0, 100 * 20.5 * 11 / 250 / 0.985
    with collecting_warnings():
        day = pp_cpts.run_timeseries(net, None, NIGHT, "2024-06-12", "2024-06-13", period_h=0.25)
    risk = pp_cpts.assess_risk(net, day, runs=600)
    low, high = risk.intervals.loc["probability"]
    assert low < binom.sf(20, 36, 0.5) < high and risk.wallbox_mwh == pytest.approx(18 * 0.013, rel=0.03)
    assert (
        pp_cpts.assess_risk(net, day, runs=20).wallbox_peak_mw
        != pp_cpts.assess_risk(net, day, 20, seed=1).wallbox_peak_mw
    )


@pytest.mark.filterwarnings("ignore:SimBench's year")
@pytest.mark.parametrize(
    ("behaviour", "peak_kw", "bill"),
    [("immediate", 114.9, 12_472), ("cheapest", 389.0, 4_040), ("spread", 44.5, 8_837)],
)
def test_a_year_of_measured_sessions_gives_the_reference(shared, behaviour, peak_kw, bill):
    net, log = studies.norwegian_homes(shared)
    pp_cpts.create_wallboxes(net, log, behaviour=behaviour)
    load_kw, table = charged(net, start=pd.Timestamp("2024-01-01", tz="Europe/Berlin"), days=366)
    assert (load_kw.sum(axis=1).max(), table["total"].sum()) == pytest.approx((peak_kw, bill), rel=0.01)
    assert table["energy_mwh"].sum() == pytest.approx(121.225, abs=1e-3)
    assert (f"{load_kw.sum(axis=1).idxmax():%H:%M}" == "00:00") == (behaviour == "cheapest")


def test_days_beyond_the_logs_end_are_run_and_audited():
    pp_cpts.create_wallboxes(net := street(), systems.sessions(("2024-06-12 18:00", 3, 20, 2)))
    days = pp_cpts.run_timeseries(net, None, NIGHT, "2024-06-10", "2024-06-16")
    assert days.converged and days.day("2024-06-15").wallbox_mw[2].sum() == 0
    assert days.figures["wallbox_mwh"] == pytest.approx(0.02) == pp_cpts.assess_risk(net, days, 5).wallbox_mwh


def test_a_network_company_without_stations_earns_their_charges_and_buys_its_losses():
    pp_cpts.create_wallboxes(net := street(), systems.sessions(("2024-06-12 18:00", 3, 20, 2)))
    sheet = pp_cpts.Tariff(50, wholesale=True, levies_per_mwh=10)
    figures = pp_cpts.run_timeseries(net, None, sheet, "2024-06-12", "2024-06-13").figures
    assert figures["wallbox_bill"] == pytest.approx(0.02 * (50 + 80 + 10))
    assert figures["dso_profit"] == pytest.approx(0.02 * 50 - 80 * figures["loss_mwh"])
