"""Price sheets in the game, and everywhere else that a tariff goes."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pp_cpts
from pp_cpts import ChargingChoice, DemandCharge, EnergyCharge, InputError, Tariff, run_pricing_equilibrium
from pp_cpts.cli.commands import main
from tests import systems
from tests.market.operators.test_sites import kiosk

START = "2024-06-12 15:00 Europe/Berlin"
WINDOWS = [95, EnergyCharge(150, ("16:30", "18:00"))]
NETWORK = Tariff(35, DemandCharge(41_060, "year"), 300, wholesale=True, levies_per_mwh=20, name="<b>MV</b>")


@pytest.fixture
def study():
    net, road, _ = systems.random_system(2, 2, 4, choice=ChargingChoice(220), start=START)
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [30, 90, -10, 60])
    return net, road


def monopolist():
    """It sells 0.45 (1 - 1.5 (price - 200) / 200) MW, and so asks (1000 / 3 + its marginal cost) / 2."""
    net, road = kiosk([1], min_price_per_mwh=150, max_price_per_mwh=330)
    pp_cpts.update_demand(road, start=START)
    return net, road


def test_the_same_prices_as_a_table_give_the_same_equilibrium(study):
    by_sheet = run_pricing_equilibrium(*study, tariff=Tariff(WINDOWS))
    by_table = run_pricing_equilibrium(*study, tariff=(0 * by_sheet.tariff).add([95, 122.5, 150, 95], axis=0))
    for name in ("price", "load_mw", "bills"):
        pd.testing.assert_frame_equal(getattr(by_sheet, name), getattr(by_table, name))
    pd.testing.assert_series_equal(by_sheet.figures, by_table.figures)


@pytest.mark.parametrize(
    ("sheet", "cost"),
    [
        (Tariff(100, DemandCharge(40 * 720)), 140),  # June has 720 hours
        (Tariff(100, DemandCharge(40 * 720, floor_mw=1)), 100),
        (Tariff(100, DemandCharge(40 * 720, hours=("08:00", "12:00"))), 100),
        (Tariff(100, DemandCharge(10 * 720, tiers=[(0.1, 30 * 720)])), 130),
        (Tariff(EnergyCharge(100, tiers=[(0.1 * 720, 60), (5 * 720, 10)]), levies_per_mwh=7), 67),
    ],
)
def test_an_operator_prices_what_one_more_mwh_costs_it(sheet, cost):
    market = pp_cpts.Market(*monopolist())
    outcome, result = market.evaluate(sheet), run_pricing_equilibrium(*monopolist(), tariff=sheet)
    assert market.evaluate(80).price.iat[0, 0] == pytest.approx((1000 / 3 + 80) / 2, abs=0.02)
    for found in (outcome, result, market.audit(outcome)):
        assert found.price.iat[0, 0] == pytest.approx((1000 / 3 + cost) / 2, abs=0.02)
        assert found.operator_profit.sum() == pytest.approx(result.operator_profit.sum(), rel=1e-4)


def test_a_station_at_the_limit_of_a_tier_is_reported():
    with pytest.warns(pp_cpts.CptsWarning, match="limit of a tier"):
        run_pricing_equilibrium(*monopolist(), tariff=Tariff(EnergyCharge(100, tiers=[(0.35 * 720, 200)])))


@pytest.mark.filterwarnings("ignore:The bill covers only")
def test_a_network_company_earns_its_charges_and_pays_its_losses(study, tmp_path):
    result = run_pricing_equilibrium(*study, tariff=NETWORK)
    wholesale, figures = pd.Series([30.0, 90, -10, 60], result.time), result.figures
    for station, draw_mw in result.draw_mw.set_axis(result.time).items():
        np.testing.assert_allclose(result.bills.loc[station], NETWORK.bill(draw_mw, wholesale).sum())
    takings, totals = (result.price * result.load_mw).sum().sum(), result.bills.sum()
    assert result.operator_profit.sum() == pytest.approx(takings - totals["total"])
    assert figures["network_revenue"] == pytest.approx(totals[["energy", "demand", "fixed"]].sum())
    assert result.dso_profit == pytest.approx(figures["network_revenue"] - wholesale.to_numpy() @ result.grid.loss_mw)
    assert figures["welfare"] == pytest.approx(figures[["dso_profit", "operator_profit", "driver_surplus"]].sum())
    assert result.converged and figures["welfare_gap"] > 0 and any("pays that share" in own for own in result.messages)
    assert (pp_cpts.compute_regret(*study, result.price, NETWORK) <= result.epsilon).all()
    payoffs = pp_cpts.payoff_matrix(*study, result, result.price).profit
    np.testing.assert_allclose(payoffs.iloc[0], result.operator_profit, rtol=1e-5)
    pp_cpts.write_report(tmp_path / "report.html", *study, result)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for text in (result.summary(), page):
        assert "network company" in text and "losses" in text and "nobody" in text
    assert "<b>MV" not in page


@pytest.mark.parametrize("by_station", [False, True])
def test_sheets_stand_in_studies_results_and_sweeps(study, tmp_path, by_station):
    dynamic = pd.Series(np.arange(100.0, 124), pd.date_range("2024-06-12", periods=24, freq="h", tz="Europe/Berlin"))
    first, *others = study[0].evcs["name"]
    sheet = Tariff([dynamic, EnergyCharge(90, {"weekdays": (17, 18)})], DemandCharge(9e3), holidays=["2024-05-01"])
    tariff = dict.fromkeys(others, Tariff(WINDOWS)) | {first: sheet} if by_station else sheet
    result = run_pricing_equilibrium(*study, tariff=tariff)
    assert (
        result.tariff[first].tolist() == [115, 116, 90, 118]
        and (result.bills["demand"][others] == 0).all() == by_station
    )
    pp_cpts.save_result(tmp_path, result, *study)
    assert pp_cpts.load_study_options(tmp_path / "input")["tariff"] == tariff
    assert (loaded := pp_cpts.load_result(tmp_path)).settings[
        "tariff"
    ] == tariff and loaded.summary() == result.summary()
    table = pp_cpts.run_sweep(*study, {"tariff": [tariff, 120]}, workers=1, out=tmp_path / "sweep")
    assert table["network_revenue"][0] == pytest.approx(result.figures["network_revenue"])
    assert table["tariff"][0].startswith("sheet")


def test_faulty_sheets_are_refused(study):
    first, *others = study[0].evcs["name"]
    with pytest.raises(InputError, match="for each station"):
        run_pricing_equilibrium(*study, tariff={first: NETWORK})
    with pytest.raises(InputError, match="Only some"):
        run_pricing_equilibrium(*study, tariff=dict.fromkeys(others, Tariff(90)) | {first: NETWORK})
    with pytest.raises(InputError, match="needs a clock"):
        run_pricing_equilibrium(*systems.town(), tariff=NETWORK)


def test_the_command_line_runs_and_bills_a_sheet(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp_cpts.save_study("study", *study, {"tariff": "sheet.toml"})
    text = 'energy = [95, {per_mwh = 150, hours = ["16:30", "18:00"]}]\ndemand = [{per_mw = 6000}]\n'
    (tmp_path / "study/sheet.toml").write_text(text)
    for flags in ([], ["--tariff", "study/sheet.toml"]):
        ran = CliRunner().invoke(main, ["run", "study", "--out", "out", "--no-report", *flags])
        assert ran.exit_code == 0, ran.output
        assert pp_cpts.load_result("out").settings["tariff"] == Tariff(WINDOWS, DemandCharge(6000))
    time = pd.date_range("2024-06-01", "2024-07-01", freq="15min", inclusive="left")
    for heading, value in (("Bezug [kWh]", "25,0"), ("Leistung in kW", "100,0"), ("Wert", "1,5")):
        rows = "".join(f"{stamp:%d.%m.%Y %H:%M};{value}\n" for stamp in time)
        (tmp_path / "meter.csv").write_text(f"Zeit;{heading}\n{rows}")
        ran = CliRunner().invoke(main, ["bill", "study/sheet.toml", "meter.csv"])
        assert ("Give --unit" if heading == "Wert" else f"{3 * (22.5 * 95 + 1.5 * 150) + 600:,.2f}") in ran.output


def test_a_sheet_is_drawn_by_hour_and_month():
    winter = EnergyCharge(156.5, ("15:00", "20:00"), "weekdays", [1, 2, 3, 10, 11, 12])
    cells = pp_cpts.plot.tariff_sheet(Tariff([95.3, winter])).collections[0].get_array().reshape(96, 12)
    assert cells[60, [0, 5]].tolist() == pytest.approx([156.5, 95.3]) and cells[59, 0] == pytest.approx(95.3)
