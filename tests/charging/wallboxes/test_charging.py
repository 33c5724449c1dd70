"""When parked cars charge, against cases by hand, properties and a linear programme."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import pp_cpts
from pp_cpts import EnergyCharge, Tariff
from pp_cpts.charging.draws import Offer
from pp_cpts.charging.wallboxes.load import Wallboxes
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.model.elements.profiles import read_profiles
from pp_cpts.model.elements.timing import on_clock
from tests.systems import NIGHT, sessions, street

START = pd.Timestamp("2024-06-12")


def charged(net, tariff=NIGHT, start=START, days=2, period_h=0.25):
    """Without the grid."""
    stored = read_profiles(net)
    profiles = on_clock(net, stored, Clock(round(24 * days / period_h), period_h, pd.Timestamp(start), True))
    sheet = tariff if isinstance(tariff, Tariff | None) else Tariff(tariff)
    draw = Wallboxes(net, stored, profiles).answer(profiles.clock, Offer(sheet))
    return pd.DataFrame(1000 * draw.load_mw, profiles.clock.time, draw.buses.index), draw.meters


@pytest.mark.parametrize(
    ("behaviour", "first", "last", "peak_kw", "bill"),
    [
        ("immediate", "18:00", "20:15", 11, 0.022 * 156.5 + 0.0055 * 95.3),
        ("cheapest", "00:00", "02:15", 11, 0.0275 * 9.5),
        ("spread", "18:00", "06:15", 2.2, 0.0022 * (2 * 156.5 + 4 * 95.3 + 6.5 * 9.5)),
    ],
)
def test_one_evening_by_hand(behaviour, first, last, peak_kw, bill):
    pp_cpts.create_wallboxes(net := street(), sessions(("2024-06-12 18:00", 12.5, 27.5, 2)), behaviour=behaviour)
    load_kw, table = charged(net)
    used = load_kw.index[load_kw.sum(axis=1) > 0]
    assert [f"{time:%H:%M}" for time in used[[0, -1]]] == [first, last]
    assert (load_kw.max().item(), table["total"].item()) == pytest.approx((peak_kw, bill))
    assert charged(net, period_h=8)[1]["total"].item() == pytest.approx(bill)  # the meter is finer than the periods


@given(
    st.integers(0, 86_400),
    st.floats(0.05, 23),
    st.floats(0, 150),
    st.sampled_from(["immediate", "cheapest", "spread"]),
    st.sampled_from([0, 10, 300]),
    st.booleans(),
)
def test_a_car_charges_within_its_stay_and_power_and_energy_adds_up(second, stay_h, kwh, behaviour, delay, is_dimmed):
    log = sessions((START + pd.Timedelta(seconds=second), stay_h, kwh, 2))
    pp_cpts.create_wallboxes(net := street(), log, None, 7.4, behaviour, random_delay_min=delay)
    most_kw = pd.Series(np.where(is_dimmed & (np.arange(24) % 5 < 2), 2.0, 7.4), [f"{h}:00" for h in range(24)])
    pp_cpts.set_profile(net, "wallboxes", "power_kw", most_kw)
    load_kw, table = charged(net, period_h=1 / 60)
    arrival, departure, power_kw = log.at[0, "arrival"], log.at[0, "departure"], load_kw.iloc[:, 0]
    minute = pd.Timedelta(minutes=1)
    parked = (
        (load_kw.index + minute).to_series().clip(upper=departure).to_numpy() - load_kw.index.to_series().clip(arrival)
    ) / minute
    room_kw = parked.clip(0).to_numpy() * most_kw.to_numpy()[load_kw.index.hour]
    assert (power_kw <= room_kw + 1e-9).all() and (power_kw >= 0).all()
    assert 1000 * (table["energy_mwh"] + table["unmet_mwh"]).item() == pytest.approx(kwh, abs=1e-6)
    assert power_kw.sum() / 60 == pytest.approx(1000 * table["energy_mwh"].item())
    assert power_kw.sum() / 60 == pytest.approx(min(kwh, room_kw.sum() / 60), abs=1e-6)


@given(st.integers(0, 1000), st.sampled_from(["windows", "dynamic", "wholesale"]))
def test_cheapest_costs_what_a_linear_programme_finds(seed, kind):
    generator, net = np.random.default_rng(seed), street()
    series = pd.Series(generator.normal(80, 60, 192).round(), pd.date_range(START, periods=192, freq="15min"))
    odd = Tariff([EnergyCharge(74.6), EnergyCharge(26.1, hours=("22:15", "06:30"))], wholesale=kind == "wholesale")
    sheet = Tariff(EnergyCharge(series)) if kind == "dynamic" else odd
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", series)
    first, length = generator.integers([0, 60], [1440, 1400])
    kwh = generator.uniform(0.05, 1) * 11 * length / 60
    log = sessions((START + pd.Timedelta(minutes=first), length / 60, kwh, 3))
    pp_cpts.create_wallboxes(net, log, behaviour="cheapest", tariff=sheet)
    price = sheet.per_mwh(pd.date_range(START, periods=2880, freq="min")).to_numpy()
    price = (price + sheet.wholesale * series.to_numpy().repeat(15))[first : first + length]
    best = linprog(price / 1000, A_eq=np.ones((1, length)), b_eq=[kwh], bounds=(0, 11 / 60))
    assert charged(net, tariff=200, period_h=1)[1]["total"].item() == pytest.approx(best.fun, abs=1e-8)


def test_a_random_delay_ramps_the_rebound_up_and_shares_are_kept():
    log = sessions(*[("2024-06-12 18:00", 13, 33, 2)] * 400)
    pp_cpts.create_wallboxes(net := street(), log, behaviour="cheapest", random_delay_min=60)
    share = charged(net)[0].iloc[95:101, 0] / (400 * 11)
    assert share.tolist() == pytest.approx([0, 1 / 8, 3 / 8, 5 / 8, 7 / 8, 1], abs=0.06)
    pp_cpts.update_wallboxes(net, behaviour={"cheapest": 0.25, "immediate": 0.7, "spread": 0.05}, random_delay_min=0)
    load_kw, table = charged(net)
    assert table["behaviour"].value_counts().to_dict() == {"immediate": 280, "cheapest": 100, "spread": 20}
    assert load_kw.iloc[[72, 96], 0].tolist() == pytest.approx([280 * 11 + 20 * 33 / 13, 100 * 11 + 20 * 33 / 13])


def test_each_wallbox_has_a_meter_of_its_own():
    sheet = Tariff(50, pp_cpts.DemandCharge(3000, per="day"), fixed_per_month=30)
    log = sessions(("2024-06-12 08:00", 2, 11, 2), ("2024-06-12 14:00", 2, 11, 2))
    pp_cpts.create_wallboxes(net := street(), log, tariff=sheet)
    with pytest.warns(pp_cpts.CptsWarning, match="of a month"):
        table = charged(net, days=1, period_h=1)[1]
    assert table[["energy", "demand", "fixed"]].to_numpy() == pytest.approx(np.array([[0.55, 33, 1]] * 2))


def a_year_of_users(n_users):
    """Each user comes daily at a minute of their own, and takes as many kWh as the month's number."""
    days = pd.date_range("2019-01-01 18:00", "2019-12-31 18:00")
    rows = [
        (day + pd.Timedelta(minutes=user), 5, day.month, 0)
        for user in range(n_users)
        for day in days
        if day.dayofweek < 5
    ]
    log = sessions(*rows, zone="Europe/Oslo").drop(columns="bus")
    return log.assign(user=log["arrival"].dt.minute)


def test_a_replay_keeps_the_weekday_the_time_on_the_wall_and_the_season():
    pp_cpts.create_wallboxes(net := street(), a_year_of_users(3), [2, 3, 4])
    for start, month in (("2031-03-10", 3), ("2024-07-15", 7), ("2012-11-12", 11)):
        load_kw = charged(net, start=pd.Timestamp(start, tz="America/New_York"), days=7, period_h=1 / 60)[0]
        starts = load_kw.gt(0).idxmax()
        assert sorted(f"{time:%a %H:%M}" for time in starts) == ["Mon 18:00", "Mon 18:01", "Mon 18:02"]
        by_day = load_kw.groupby(load_kw.index.dayofweek).sum() / 60
        assert by_day.to_numpy() == pytest.approx(np.outer([month] * 5 + [0, 0], [1, 1, 1]))


def test_more_wallboxes_than_users_take_other_weeks_and_say_when_those_run_out():
    log = a_year_of_users(2)
    log["energy_kwh"] = 1 + log["arrival"].dt.dayofyear / 10 + log["user"] / 100
    pp_cpts.create_wallboxes(net := street(), log, [2] * 18)
    assert charged(net)[1]["energy_mwh"].round(9).nunique() == 18
    pp_cpts.update_wallboxes(net, buses=[2] * 19)
    with pytest.warns(pp_cpts.CptsWarning, match="charge in step"):
        charged(net)
    pp_cpts.update_wallboxes(net, sessions=log[log["arrival"].dt.month == 1], buses=[2])
    with pytest.warns(pp_cpts.CptsWarning, match="nearest season"):
        assert charged(net)[1]["energy_mwh"].item() > 0


@pytest.mark.parametrize("log", ["home", "work", "depot", "log"])
def test_a_day_sees_the_same_cars_as_that_day_of_a_longer_run(log):
    table = a_year_of_users(4).query("user != 1 or arrival.dt.month < 10") if log == "log" else log
    mixed = {"immediate": 0.4, "cheapest": 0.3, "spread": 0.3}
    pp_cpts.create_wallboxes(net := street(), table, [2, 3, 4] * 4, behaviour=mixed, random_delay_min=20)
    weeks = charged(net, start=pd.Timestamp("2024-10-14", tz="Europe/Berlin"), days=21)[0]
    day = charged(net, start=pd.Timestamp("2024-10-29", tz="Europe/Berlin"), days=1)[0]
    assert day.sum().sum() > 0 and day.to_numpy() == pytest.approx(weeks.loc[day.index].to_numpy(), abs=1e-9)


def test_the_habits_take_what_the_manual_says():
    for habit, yearly_mwh in (("home", 2.37), ("work", 1.56), ("depot", 9.9)):
        pp_cpts.create_wallboxes(net := street(), habit, [2] * 100)
        table = charged(net, days=364, period_h=24)[1]
        assert table["energy_mwh"].mean() == pytest.approx(yearly_mwh, rel=0.03) and table["unmet_mwh"].sum() < 0.01


def test_sessions_that_cannot_be_right_get_a_clear_message():
    net, log = street(), sessions(("2024-06-12 18:00", 10, 20, 2), ("2024-06-12 20:00", 10, 20, 2))
    for faulty, words in (
        (log.assign(bus=[2, 99]), "column bus holds 99, which net.bus lacks"),
        (log.assign(bus=[2, None]), "rows 1 have no bus"),
        (log.assign(departure=log["arrival"]), "rows 0, 1 do not end after"),
        (log.assign(energy_kwh=[-1, 5]), "row 0: energy_kwh is -1"),
        (log.drop(columns="bus"), "have no place"),
        (log.astype({"arrival": str}), "no timestamps"),
    ):
        with pytest.raises(pp_cpts.InputError, match=words):
            pp_cpts.create_wallboxes(net, faulty)
    with pytest.raises(pp_cpts.InputError, match=r"(?s)Did you mean 'cheapest'.*Did you mean 'home'"):
        pp_cpts.create_wallboxes(net, "homes", [2], behaviour="cheap")
    assert len(net.load) == 3 and "wallboxes" not in net
    with pytest.warns(pp_cpts.CptsWarning, match="1 session would overlap an earlier one: rows 1"):
        pp_cpts.create_wallboxes(net, log.drop(columns="user"))
    with pytest.raises(pp_cpts.InputError, match="from 2024-06-12 18:00 to 2024-06-13 06:00, all outside the horizon"):
        charged(net, start="2023-06-12")
    with collecting_warnings() as notes:
        charged(net, start="2024-06-13 05:00", days=10)
    assert "1 session outside the horizon" in notes[0] and "Beyond, they are idle" in notes[1]
