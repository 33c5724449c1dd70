"""Every way to simulate a study gives the same kind of run, with one ledger."""

import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_cpts
from pp_cpts import ConvergenceWarning, CptsWarning, InputError
from pp_cpts.charging.draws import Draw, Sample
from pp_cpts.charging.kinds import KINDS
from pp_cpts.model.elements.charging_rows import KIND_COLUMN
from pp_cpts.model.tariffs.billing import BILL_COLUMNS
from tests import systems

DAYS = {"start": "2024-06-12 Europe/Berlin", "end": "2024-06-14"}


def clocked_town(**demand):
    net, road = systems.town()
    net.evcs["n_chargers"] = 6.0
    pp_cpts.update_demand(road, start="2024-06-12 Europe/Berlin", period_h=12, **demand)
    return net, road


def test_with_wallboxes_equal_tariffs_give_equal_profits():
    net, road = clocked_town(choice=pp_cpts.ChargingChoice(220))
    pp_cpts.create_wallboxes(net, "home", [3] * 30, name="homes")
    market = pp_cpts.Market(net, road)
    flat = market.evaluate(120)
    assert market.evaluate(0 * flat.tariff + 120).dso_profit == pytest.approx(flat.dso_profit, rel=1e-9)

    optimal = pp_cpts.run_pricing_equilibrium(net, road, effort=0)
    assert optimal.dso_profit >= flat.dso_profit - 1e-6
    assert market.evaluate(optimal.tariff).dso_profit == pytest.approx(optimal.dso_profit, rel=1e-4)


def test_load_that_an_outage_cuts_off_is_a_figure_and_in_the_verdict():
    net, road = clocked_town()
    net.line.at[24, "in_service"] = False  # it feeds the buses from 25 on
    cut_off_mwh = 12 * (0.7 + 0.9) * net.load.loc[net.load["bus"] >= 25, "p_mw"].sum()
    with pytest.warns(CptsWarning):
        day = pp_cpts.run_pricing_equilibrium(net, road, tariff=120)
    with pytest.warns(CptsWarning):
        long_run = pp_cpts.run_timeseries(net, road, 120, DAYS["start"], "2024-06-13")
    for result in (day, long_run):
        assert result.figures["unsupplied_mwh"] == pytest.approx(cut_off_mwh)
        assert "UNSUPPLIED" in result.summary()


def test_the_planners_own_optimum_has_no_gap_under_a_cost_on_imports():
    net, road = clocked_town(choice=pp_cpts.ChargingChoice(150))
    net.evcs[["min_tariff_per_mwh", "max_tariff_per_mwh", "max_mean_tariff_per_mwh"]] = [0.0, 500.0, 500.0]
    goal = pp_cpts.Objective("welfare", import_cost_per_mwh=60)
    figures = pp_cpts.run_pricing_equilibrium(net, road, objective=goal, game="regulated").figures
    assert abs(figures["welfare_gap"]) < 1e-3 * figures["driver_surplus"]


@pytest.mark.parametrize("max_shift", [0, 1])
def test_what_the_stations_do_not_sell_is_charged_elsewhere(max_shift):
    net, road = systems.choosing_town()
    pp_cpts.update_demand(road, period_h=2, max_shift=max_shift)
    figures = pp_cpts.run_pricing_equilibrium(net, road, tariff=120).figures
    wanted_mwh = 18 * (1.0 + 0.8) * 2 * (0.4 * 0.030 + 0.6 * 0.060)
    assert figures["energy_mwh"] + figures["elsewhere_mwh"] == pytest.approx(wanted_mwh)
    assert min(figures["energy_mwh"], figures["elsewhere_mwh"]) > 0.1


def test_the_papers_drivers_charge_nothing_elsewhere(town_result):
    assert town_result.figures["elsewhere_mwh"] == 0


def test_evaluate_names_the_remedy_for_a_rule(town):
    with pytest.raises(InputError, match=r"run_pricing_equilibrium\(net, road, tariff='dlmp'\)"):
        pp_cpts.Market(*town).evaluate("dlmp")


def test_evaluate_warns_where_the_operators_have_not_settled(shared):
    from tests.studies import weekday

    net, road = weekday(shared / "tntp", "SiouxFalls", 6, 3, 4, seed=0, choice=None)
    with pytest.warns(ConvergenceWarning, match="first-order conditions do not hold"):
        assert not pp_cpts.Market(net, road).evaluate(120).converged


@pytest.mark.filterwarnings("ignore:The stations 'mall', 'depot' run at")
def test_a_station_that_may_draw_nothing_is_not_blamed_on_the_grid(town):
    net, road = town
    pp_cpts.update_evcs(net, "mall", max_draw_mw=0)
    with pytest.warns(ConvergenceWarning, match="(?s)The grid holds.*max_draw_mw.*in_service=False"):
        pp_cpts.run_pricing_equilibrium(net, road, tariff=120, game="regulated")


def test_every_function_takes_every_result_with_a_grid():
    net, road = clocked_town()
    day = pp_cpts.run_pricing_equilibrium(net, road, tariff=120)
    results = {
        "day": day,
        "long run": pp_cpts.run_timeseries(net, road, 120, DAYS["start"], "2024-06-13"),
        "dispatch": pp_cpts.run_soc_opf(net, day.load_mw, period_h=12),
    }
    room_mw = pp_cpts.hosting_capacity(net, 9, result=day).to_numpy()
    for result in results.values():
        assert np.asarray(result.max_utilisation) == pytest.approx(np.asarray(day.max_utilisation), rel=1e-4)
        assert pp_cpts.hosting_capacity(net, 9, result=result).to_numpy() == pytest.approx(room_mw, rel=2e-3)
        moment = pp_cpts.net_at_period(net, result, 1)
        pp.runpp(moment)
        assert moment.res_bus["vm_pu"].tolist() == pytest.approx(day.grid.vm_pu.iloc[1].tolist(), abs=1e-5)
    table = pp_cpts.compare_results(results)
    assert table["max_utilisation"].tolist() == pytest.approx([day.figures["max_utilisation"]] * 3, rel=1e-4)
    with pytest.warns(CptsWarning, match="replayed as it is"):
        risk = pp_cpts.assess_risk(net, results["dispatch"], runs=2)
    assert risk.energy_mwh == pytest.approx(day.figures["energy_mwh"])


def test_an_audit_solves_no_opf_and_can_be_skipped(monkeypatch):
    net = systems.street()
    pp_cpts.create_wallboxes(net, "home", [2, 3, 4])
    monkeypatch.setattr("pp_cpts.grid.opf.dispatch.Opf.__init__", lambda *_, **__: pytest.fail("an OPF was built"))
    audited = pp_cpts.run_timeseries(net, None, 90, **DAYS)
    assert audited.converged
    assert audited.days["audited"].all()

    skipped = pp_cpts.run_timeseries(net, None, 90, **DAYS, audit=False)
    assert not skipped.days["audited"].any()
    assert "No day was audited" in skipped.summary()
    pd.testing.assert_frame_equal(skipped.vm_pu, audited.vm_pu)


def test_a_risk_pickles_without_its_run():
    net = systems.street(40)
    pp_cpts.create_wallboxes(net, "home", net.load["bus"])
    month = pp_cpts.run_timeseries(net, None, 90, DAYS["start"], "2024-07-12", period_h=0.25, audit=False)
    risk = pp_cpts.assess_risk(net, month, runs=2)
    assert len(pickle.dumps(risk)) < 50_000
    assert pickle.loads(pickle.dumps(risk)).summary() == risk.summary()


class Boilers:
    """A made-up kind of responsive load: each heats with 20 kW in its day's three cheapest hours."""

    name = "boilers"
    party = "boiler_owners"

    def __init__(self, net, stored, profiles):
        self.buses = net.load["bus"][net.load.get(KIND_COLUMN, pd.Series(None, net.load.index)) == self.name]

    def power_mw(self, clock, offer):
        by_day = offer.sheet.per_mwh(clock.time).to_numpy().reshape(-1, round(24 / clock.period_h))
        is_on = by_day.argsort(axis=1, kind="stable").argsort(axis=1) < 3 / clock.period_h
        return np.outer(0.02 * is_on.ravel(), np.ones(len(self.buses))), np.ones(len(self.buses), bool)

    def answer(self, clock, offer):
        load_mw, pays_offer = self.power_mw(clock, offer)
        bills = [offer.sheet.bill(pd.Series(column, clock.time)).sum() for column in load_mw.T]
        meters = pd.DataFrame(bills, columns=list(BILL_COLUMNS))
        meters = meters.assign(energy_mwh=clock.period_h * load_mw.sum(axis=0), unmet_mwh=0.0)
        return Draw(self.buses, load_mw, meters, pays_offer, pays_offer)

    def sampler(self, clock, offer):
        return lambda generator: Sample(self.power_mw(clock, offer)[0], 0.0)


@pytest.mark.filterwarnings("ignore:The bill covers only")
def test_a_new_kind_of_load_needs_one_class_and_one_entry(request):
    KINDS.append(Boilers)
    request.addfinalizer(KINDS.pop)
    net = systems.street()
    sheet = pp_cpts.Tariff([100, pp_cpts.EnergyCharge(10, hours=("18:00", "21:00"))])
    without = pp_cpts.run_timeseries(net, None, sheet, **DAYS)
    pp.create_loads(net, [4] * 7, 0.0, **{KIND_COLUMN: "boilers"})
    result = pp_cpts.run_timeseries(net, None, sheet, **DAYS)

    added_mw = result.import_mw - without.import_mw
    assert set(added_mw.index[added_mw > 0.14].hour) == {18, 19, 20}
    assert result.figures["network_revenue"] == pytest.approx(7 * 0.02 * 6 * 10)
    assert result.converged
    assert pp_cpts.assess_risk(net, result, runs=2).overload_h == result.figures["overload_h"] == 6
