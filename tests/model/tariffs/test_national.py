"""Fees by step, price pairs, rates per day and credits, against sums by hand; and charges that never apply."""

import dataclasses
import json
import warnings

import numpy as np
import pytest

import pp_cpts
from pp_cpts import CptsWarning, DemandCharge, EnergyCharge, Tariff
from pp_cpts.core.clock.series import read_times
from pp_cpts.io.study import codec
from pp_cpts.io.study.tariff_files import read_sheet
from pp_cpts.model.tariffs.sheet import billing_of, rebuilt
from tests import systems
from tests.market.operators.test_sites import kiosk
from tests.model.tariffs.test_bills import steady

LOW, HIGH = {"below_hours_of_use": 2500}, {"from_hours_of_use": 2500}
NORWAY = Tariff(450, DemandCharge(steps=[(0, 125), (0.002, 190), (0.005, 300)], peaks=3, window_min=60))
GERMANY = Tariff(
    [EnergyCharge(72, **LOW), EnergyCharge(12, **HIGH)],
    [DemandCharge(18_000, "year", **LOW), DemandCharge(160_000, "year", **HIGH)],
)
BRITAIN = Tariff(20, DemandCharge(90, rate_per="day", window_min=30))
NESTED = Tariff(
    [EnergyCharge(90, tiers=[(30, 70), (200, 50)], tier_unit=["mwh", "mwh_per_mw"]), EnergyCharge(9, (0, 6))],
    DemandCharge(-500),
    fixed_per_month=7,
    minimum_per_month=9000,
    minimum_per_year=200_000,
    levies_per_mwh=5,
)
SHEETS = {"norway": NORWAY, "germany": GERMANY, "britain": BRITAIN, "nested": NESTED}


def billing_on(sheet, time, wholesale=0.0):
    return billing_of(sheet, read_times(time, "time")[0], np.full(len(time), 3600), wholesale)


def test_the_mean_of_three_hourly_daily_peaks_picks_the_step():
    draw = 0.001 * steady("2025-01", "2025-05", "15min")
    draw["2025-02-03 10:00"] = 0.011  # 3.5 kW over its hour, and a mean of 1.83 kW
    draw["2025-03-03 10:00":"2025-03-03 12:45"] = 0.009  # one day counts once: 3.67 kW
    for day, peak_mw in ((3, 0.0041), (4, 0.0052), (5, 0.0057)):  # exactly 5 kW
        draw[f"2025-04-0{day} 10:00" : f"2025-04-0{day} 10:45"] = peak_mw
    assert NORWAY.bill(draw)["demand"].tolist() == pytest.approx([125, 125, 190, 300])


def test_each_year_pays_the_pair_of_its_own_hours_of_use():
    draw = 0 * steady("2025", "2027")
    draw.iloc[:2499] = 0.3
    draw.iloc[-2500:] = 0.1
    by_year = GERMANY.bill(draw).groupby(lambda month: month.year).sum()
    assert by_year["energy"].tolist() == pytest.approx([72 * 0.3 * 2499, 12 * 0.1 * 2500])
    assert by_year["demand"].tolist() == pytest.approx([18_000 * 0.3, 160_000 * 0.1])
    per_mwh, peaks = billing_on(GERMANY, draw.index).marginal(draw.to_numpy())
    assert (per_mwh[[0, -1]].tolist(), [peak.per_mw for peak in peaks]) == ([72, 12], [18_000, 160_000])
    assert GERMANY.at_hours_of_use(2500) == Tariff(12, DemandCharge(160_000, "year"))


def test_a_rate_is_due_once_for_each_time_for_which_it_is_quoted():
    draw = 0.1 * steady("2024", "2025", "15min")
    draw["2024-02-10 10:00"] = 0.5
    assert BRITAIN.bill(draw)["demand"].tolist()[:3] == pytest.approx([90 * 31 * 0.1, 90 * 29 * 0.3, 90 * 31 * 0.1])
    for per, rate_per, february in (("year", "day", 29), ("year", "month", 1), ("month", "year", 1 / 12)):
        bill = Tariff(demand=DemandCharge(900, per, rate_per=rate_per)).bill(draw)
        assert bill["demand"].iloc[1] == pytest.approx(900 * 0.5 * february)


@pytest.mark.parametrize(
    ("sheet", "note", "total"),
    [
        (NORWAY, "6.67% of a month", 450 * 0.144 + 190 * 2 / 30),
        (GERMANY, "hours of use are those of a whole year", 12 * 0.144 + 160_000 * 0.003 * 2 / 365),
        (BRITAIN, "6.67% of a month", 20 * 0.144 + 90 * 0.003 * 2),
    ],
)
def test_two_days_pay_their_share_and_say_so(sheet, note, total):
    with pytest.warns(CptsWarning, match=note):
        assert sheet.bill(0.003 * steady("2025-06-12", "2025-06-14"))["total"].item() == pytest.approx(total)


@pytest.mark.parametrize("name", SHEETS)
def test_many_bills_at_once_equal_the_single_ones(name):
    time = steady("2024-12-20", "2025-02-10").index
    draws_mw = np.random.default_rng(0).random((4, len(time))) ** [[1], [9], [2], [1]] * [[1], [0.4], [0.004], [0]]
    billing = billing_on(SHEETS[name], time, 40.0)
    np.testing.assert_allclose(billing.bills(draws_mw), [billing.bill(draw).sum(axis=0) for draw in draws_mw])


def test_the_sheets_can_be_written_in_toml(tmp_path):
    (path := tmp_path / "sheets.toml").write_text("""
        norway.energy = 450
        norway.demand = {steps = [[0, 125], [0.002, 190], [0.005, 300]], peaks = 3, window_min = 60}
        britain = {energy = 20, demand = {per_mw = 90, rate_per = "day", window_min = 30}}
        [germany]
        energy = [{per_mwh = 72, below_hours_of_use = 2500}, {per_mwh = 12, from_hours_of_use = 2500}]
        demand = [
            {per_mw = 18000, per = "year", below_hours_of_use = 2500},
            {per_mw = 160000, per = "year", from_hours_of_use = 2500},
        ]
    """)
    assert read_sheet(path) == {"norway": NORWAY, "germany": GERMANY, "britain": BRITAIN}


@pytest.mark.parametrize("name", SHEETS)
def test_the_sheets_survive_a_net_a_result_and_a_study_folder(name, tmp_path):
    sheet = SHEETS[name]
    assert rebuilt(json.loads(json.dumps(dataclasses.asdict(sheet)))) == sheet
    assert codec.decode(json.loads(json.dumps(codec.encode(sheet)))) == sheet
    net, road = kiosk([1, 1])
    pp_cpts.update_demand(road, start="2025-06-12 Europe/Berlin")
    pp_cpts.save_study(tmp_path, net, road, options={"tariff": sheet})
    assert pp_cpts.load_study_options(tmp_path)["tariff"] == sheet


HOUR_OF_JUNE = 1 / 720


@pytest.mark.parametrize(
    ("sheet", "marginal", "per_mw", "fee", "note"),
    [
        (GERMANY, 12 + 160_000 / 8760, 12 + 160_000 / 8760, 0, "hours of use"),
        (Tariff(100, BRITAIN.demand), 100 + 90 / 24, 100 + 90 / 24, 0, "of a month"),
        (Tariff(100, NORWAY.demand), 100, 100, 300 * HOUR_OF_JUNE, "no marginal rate"),
        (Tariff(100, [21_600, -7200]), 120, 120, 0, "below 0"),
        (Tariff(100, [7200, -21_600]), 100, 80, 0, "below 0"),
    ],
)
def test_a_monopolist_answers_the_marginal_rate_and_pays_the_exact_bill(sheet, marginal, per_mw, fee, note):
    """For one hour, it sells 0.45 (1 - 1.5 (price - 200) / 200) MW, which is gone at a price of 1000 / 3."""
    net, road = kiosk([1], min_price_per_mwh=150, max_price_per_mwh=300)
    pp_cpts.update_demand(road, start="2025-06-12 Europe/Berlin")
    result = pp_cpts.run_pricing_equilibrium(net, road, tariff=sheet)
    assert result.price.iat[0, 0] == pytest.approx((1000 / 3 + marginal) / 2, abs=0.02)
    assert result.bills["total"].item() == pytest.approx(per_mw * result.draw_mw.iat[0, 0] + fee)
    assert note in " ".join(result.messages)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"energy": [EnergyCharge(9, (22, 6)), 95]}, r"charge 1 \(9 per MWh\) never applies.*general charge first"),
        ({"energy": [95, 3]}, r"charge 1 \(95 per MWh\) never applies.*do not add up"),
        ({"energy": [95, EnergyCharge(9, (0, 12)), EnergyCharge(8, (12, 24))]}, "charge 1 .* never applies"),
        ({"energy": [EnergyCharge(12, **HIGH), 72]}, "charge 1 .* never applies"),
        ({"demand": DemandCharge(900, hours={"weekends": (8, 20)}, days="weekdays")}, "Demand charge 1 never applies"),
        ({"demand": [900, DemandCharge(9000, **HIGH)]}, "give that one below_hours_of_use=2500"),
        ({"demand": DemandCharge(steps=[(0, 125), (2, 190), (5, 300)])}, "looks like a peak in kW"),
        ({"demand": DemandCharge(0.09, rate_per="day")}, "looks like a rate per kW"),
    ],
)
def test_a_sheet_that_can_hardly_be_meant_gets_one_warning(settings, message):
    with pytest.warns(CptsWarning, match=message) as caught:
        Tariff(**settings)
    assert len(caught) == 1


def test_a_minimum_that_takes_back_a_credit_says_so():
    with pytest.warns(CptsWarning, match="In 2025-06, a demand credit exceeds all charges"):
        bill = Tariff(10, -9000, minimum_per_month=50).bill(steady("2025-06", "2025-07"))
    assert bill.iloc[0].tolist() == pytest.approx([7200, -9000, 0, 1850, 0, 0, 50])


def test_a_file_is_named_in_the_warning_and_a_stored_sheet_does_not_warn_again(tmp_path):
    (path := tmp_path / "night.toml").write_text('energy = [{per_mwh = 9, hours = ["22:00", "06:00"]}, 95]')
    with pytest.warns(CptsWarning, match="night.toml, tariff: Energy charge 1 .* never applies"):
        sheet = read_sheet(path)
    net = systems.feeder()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*never applies")
        pp_cpts.create_wallboxes(net, "home", [1], tariff=sheet)
        pp_cpts.run_timeseries(net, None, start="2025-06-12 Europe/Berlin", end="2025-06-13")
        assert codec.decode(codec.encode(sheet)) == sheet
