"""Price sheets, against sums by hand and minute by minute."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pp_cpts import CptsWarning, DemandCharge, EnergyCharge, InputError, Tariff

BERLIN = Tariff([74.6, EnergyCharge(26.1, ("22:15", "06:30")), EnergyCharge(139.4, ("17:15", "20:15"))])


def steady(start, end, freq="h", tz="Europe/Berlin"):
    return pd.Series(1.0, pd.date_range(start, end, freq=freq, tz=tz, inclusive="left"))


@pytest.mark.parametrize("naive", [False, True])
@pytest.mark.parametrize(("day", "night_h"), [("2024-06-12", 8.25), ("2024-03-31", 7.25), ("2024-10-27", 9.25)])
def test_windows_follow_the_wall_clock_and_cut_periods(day, night_h, naive):
    draw = steady(day, pd.Timestamp(day) + pd.Timedelta(days=1))
    bill = BERLIN.bill(draw.tz_localize(None) if naive else draw)
    assert bill["total"].sum() == pytest.approx(26.1 * night_h + 139.4 * 3 + 74.6 * 12.75)
    assert BERLIN.per_mwh(draw.index).at_time("06:00").item() == pytest.approx((26.1 + 74.6) / 2)


def test_a_holiday_counts_as_a_sunday_and_single_times_are_not_averaged():
    peak = EnergyCharge(156.5, ("15:00", "20:00"), "weekdays", [1, 2, 3, 10, 11, 12])
    sheet = Tariff([95.3, EnergyCharge(9.5, (0, 7)), peak], holidays=["2024-10-03"])
    times = pd.to_datetime(["2024-10-02 15:00", "2024-10-03 15:00", "2024-10-05 15:00", "2024-09-30 15:00"])
    assert sheet.per_mwh(times).tolist() == [156.5, 95.3, 95.3, 95.3]


def test_annual_and_monthly_peaks():
    draw = steady("2024", "2025", "15min") * 0.001
    draw["2024-03-05 10:00"], draw["2024-07-01 00:00"] = 0.4, 0.1
    german = Tariff(34.9, DemandCharge(41_060, per="year"), fixed_per_month=10).bill(draw)
    assert german.sum().tolist()[:3] == pytest.approx([34.9 * draw.sum() / 4, 41_060 * 0.4, 120])
    flanders = Tariff(demand=DemandCharge(40_400 / 12, floor_mw=0.0025)).bill(draw)
    assert flanders["total"].sum() == pytest.approx(40_400 * (0.4 + 0.1 + 10 * 0.0025) / 12)
    assert flanders.index[2] == pd.Period("2024-03")


def test_a_part_of_a_month_pays_its_share_and_says_so():
    sheet = Tariff(
        EnergyCharge(100, tiers=[(300, 50)]), DemandCharge(3000), 60, 90_000, wholesale=True, levies_per_mwh=5
    )
    with pytest.warns(CptsWarning, match="3.33% of a month, and pays that share"):
        bill = sheet.bill(steady("2024-06-12", "2024-06-13"), wholesale=40)
    assert bill.iloc[0].tolist() == pytest.approx([10 * 100 + 14 * 50, 100, 2, 1198, 960, 120, 4080])


@pytest.mark.filterwarnings("ignore:The bill covers only")
@settings(max_examples=25)
@given(st.integers(0, 10_000), st.sampled_from([5, 15, 60, 120]), st.sampled_from(["2024-03-29", "2024-10-25"]))
def test_a_bill_is_the_sum_over_its_minutes(seed, step_min, start):
    generator = np.random.default_rng(seed)
    time = pd.date_range(start, periods=8 * 1440 // step_min, freq=f"{step_min}min", tz="Europe/Berlin")
    minutes = pd.date_range(time[0], periods=8 * 1440, freq="min")
    draw, hourly = pd.Series(generator.random(len(time)), time), minutes[::60].tz_convert("UTC")
    dynamic, wholesale = (pd.Series(generator.normal(80, 50, len(hourly)), hourly) for _ in range(2))
    first, end = generator.choice(1440, 2, replace=False)
    peaks, window_min = generator.integers(1, 4), generator.choice([15, 30, 60])
    sheet = Tariff(
        [dynamic, EnergyCharge(20, (first / 60, end / 60), ["sun", "monday"])],
        DemandCharge(9000, hours=("08:00", "20:00"), peaks=peaks, window_min=window_min, floor_mw=0.8),
        holidays=[start],
        wholesale=True,
    )
    mw, rate, price = (series.reindex(minutes, method="ffill") for series in (draw, dynamic, wholesale))
    is_day = minutes.dayofweek.isin([6, 0]) | (minutes.strftime("%Y-%m-%d") == start)
    rate[is_day & ((60 * minutes.hour + minutes.minute - first) % 1440 < (end - first) % 1440)] = 20
    metered = mw.resample(f"{window_min}min").mean().between_time("08:00", "19:59")
    bill = sheet.bill(draw, wholesale)
    for month, row in zip(minutes.month.unique(), bill.itertuples()):
        wall = minutes[inside := minutes.month == month].tz_localize(None)
        share = (wall[-1] - wall[0] + pd.Timedelta("1min")) / pd.Timedelta(days=wall[0].days_in_month)
        daily = metered[metered.index.month == month].groupby(lambda time: time.date()).max().clip(lower=0.8)
        expected = [(mw * rate)[inside].sum() / 60, 9000 * share * daily.nlargest(peaks).mean()]
        assert [row.energy, row.demand, row.wholesale] == pytest.approx([*expected, (mw * price)[inside].sum() / 60])


DAY = steady("2024-06-12", "2024-06-13")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Tariff([EnergyCharge(9, ("00:00", "07:00"))]), "covers 07:00 to 24:00 on Mondays in month 1"),
        (lambda: Tariff([EnergyCharge(9, days="weekdays")]), "on Saturdays"),
        (lambda: EnergyCharge(9, ("25:00", "07:00")), "'25:00'"),
        (lambda: EnergyCharge(9, ("07:00", "07:00")), "another end"),
        (lambda: EnergyCharge(9, months=[0]), "1 to 12"),
        (lambda: EnergyCharge([9, 8]), "Series by time"),
        (lambda: DemandCharge(9000, per="week"), "'week'"),
        (lambda: Tariff(DemandCharge(9000)), "other list"),
        (lambda: Tariff(demand={"per": "year"}), "has no per_mw"),
        (lambda: Tariff({"hours": (0, 7)}), "has no per_mwh"),
        (lambda: DemandCharge(steps=[(0.002, 125), (0.005, 190)]), "does not begin at 0 MW"),
        (lambda: DemandCharge(steps=[(0, 125), (0.005, 190), (0.002, 300)]), "limits that rise"),
        (lambda: DemandCharge(9000, per="day", rate_per="month"), "per='month' and rate_per='day'"),
        (lambda: EnergyCharge(9, from_hours_of_use=2500, below_hours_of_use=2500), "which is never"),
        (lambda: Tariff(EnergyCharge(9, below_hours_of_use=2500)), "covers .* at 2500 hours of use"),
        (lambda: EnergyCharge(9, tiers=[(1, 8)], tier_unit=["mwh", "mwh_per_mw"]), "one for each"),
        (lambda: BERLIN.per_mwh(None), "needs a clock"),
        (lambda: BERLIN.bill(DAY.reset_index(drop=True)), "needs a clock"),
        (lambda: BERLIN.bill(DAY.drop(DAY.index[5])), "gap: no value at 2024-06-12 05:00"),
        (lambda: BERLIN.bill(DAY.mask(DAY.index.hour == 5)), "gap: no value at 2024-06-12 05:00"),
        (lambda: BERLIN.bill(-DAY), "feeding in"),
        (lambda: BERLIN.bill(DAY, wholesale=50), "does not add it"),
        (lambda: Tariff(35, wholesale=True).bill(DAY), "adds the wholesale price"),
        (lambda: Tariff(50 * DAY[:20]).bill(DAY), "no value at 2024-06-12 20:00"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(("sheet", "unit"), [({"energy": 0.0953}, "kWh"), ({"demand": DemandCharge(41, "year")}, "kW")])
def test_rates_per_kilowatt_get_a_warning(sheet, unit):
    with pytest.warns(CptsWarning, match=f"looks like a rate per {unit}\\."):
        Tariff(**sheet)
