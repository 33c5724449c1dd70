"""Wallboxes, price sheets, limits, long runs and replays combined at random, and checked from outside."""

import pickle
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_cpts
from pp_cpts import DemandCharge, EnergyCharge, Tariff
from tests import systems

pytestmark = pytest.mark.filterwarnings("ignore::pp_cpts.CptsWarning")

NIGHT_HOURS = 6
DAY_RATE, NIGHT_RATE, LEVIES, PER_MW_AND_DAY, RETAIL = 110, 70, 15, 30, 90
TWO_RATES = [EnergyCharge(DAY_RATE), EnergyCharge(NIGHT_RATE, hours=("00:00", "06:00"))]
TARIFFS = {
    "number": DAY_RATE,
    "table": None,
    "two rates": Tariff(TWO_RATES),
    "network": Tariff(TWO_RATES, wholesale=True, levies_per_mwh=LEVIES),
    "demand": Tariff(TWO_RATES, DemandCharge(PER_MW_AND_DAY, per="day")),
}


class Mix(NamedTuple):
    net: Any
    road: Any
    kind: str
    tariff: Any
    game: str
    start: pd.Timestamp
    period_h: float
    wholesale: np.ndarray


def mix(seed):
    random = np.random.default_rng(seed)

    def one_of(*options):
        return options[random.integers(len(options))]

    period_h = one_of(3, 6)
    n_periods = 24 // period_h
    start = pd.Timestamp(one_of("2024-06-12", "2031-01-04"), tz=one_of(None, "Europe/Berlin"))
    classes = one_of(None, [pp_cpts.EvClass("small", 0.6, 30), pp_cpts.EvClass("van", 0.4, 70)])
    drivers = {"choice": pp_cpts.ChargingChoice(260, 30), "ev_classes": classes}
    net, road, _ = systems.random_system(seed, one_of(1, 2), n_periods, period_h=period_h, start=start, **drivers)
    load = pp.create_load(net, 2, 1.0, 0.2, price_per_mwh=float(RETAIL))
    wholesale = random.uniform(20, 90, n_periods).round()
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", wholesale)
    pp_cpts.set_profile(net, "load", "scaling", random.uniform(0.5, 2, n_periods), load)
    net.line["max_i_ka"] = 0.3
    net.line["max_loading_percent"] = [one_of(100, 60, 45), one_of(100, 30, 120)]
    net.bus["min_vm_pu"] = one_of(0.9, 0.997)
    pp_cpts.update_evcs(net, "s0", **one_of({}, {}, {"pv_mw": 0.2}, {"battery_mw": 0.1, "battery_mwh": 0.6}))
    for name, bus in list({"homes": 1, "depot": 2}.items())[: one_of(0, 1, 2, 2)]:
        behaviour = one_of("immediate", "spread", {"cheapest": 0.5, "immediate": 0.5})
        habit = one_of("home", "work", "depot")
        pp_cpts.create_wallboxes(net, habit, [bus] * 30, behaviour=behaviour, tariff=one_of(None, None, 95), name=name)
    kind = one_of(*TARIFFS)
    tariff = TARIFFS[kind]
    if tariff is None:
        rates = np.where(period_h * np.arange(n_periods) < NIGHT_HOURS, NIGHT_RATE, DAY_RATE)
        tariff = pd.DataFrame(dict.fromkeys(net.evcs["name"], rates))
    game = one_of("competitive", "regulated")
    net.evcs["markup_per_mwh"] = 60.0
    return Mix(net, road, kind, tariff, game, start, period_h, wholesale)


def run_days(study, n_days, **options):
    end = study.start + pd.Timedelta(days=n_days)
    return pp_cpts.run_timeseries(study.net, study.road, study.tariff, end=end, game=study.game, **options)


def assert_money_adds_up(study, days):
    hours = study.period_h
    is_night = (days.time.hour < NIGHT_HOURS) & (study.kind != "number")
    rates = np.where(is_night, NIGHT_RATE, DAY_RATE)
    assert days.bills["energy"].tolist() == pytest.approx((hours * rates @ days.draw_mw).tolist())
    daily_peaks_mw = days.draw_mw.groupby(days.time.date).max().sum()
    assert days.bills["demand"].tolist() == pytest.approx(
        (PER_MW_AND_DAY * daily_peaks_mw * (study.kind == "demand")).tolist()
    )
    figures = days.figures
    own_charges = sum(bills[["energy", "demand"]].to_numpy().sum() for bills in (days.bills, days.wallboxes))
    wholesale = np.resize(study.wholesale, len(days.time))
    if study.kind == "network":
        profit = own_charges - hours * wholesale @ days.loss_mw
    else:
        other_mw = days.import_mw - days.loss_mw - days.draw_mw.sum(axis=1) - days.wallbox_mw.sum(axis=1)
        profit = own_charges + hours * (RETAIL * other_mw.sum() - wholesale @ days.import_mw)
    assert figures["dso_profit"] == pytest.approx(profit, abs=1e-3)
    parties = profit + days.operator_profit.sum() + figures["driver_surplus"] - figures["wallbox_bill"]
    assert figures["welfare"] == pytest.approx(parties, abs=1e-3)
    assert figures["wallbox_mwh"] == pytest.approx(hours * days.wallbox_mw.to_numpy().sum())


def assert_runpp_agrees(study, days):
    net = study.net
    for time in {days.max_utilisation.idxmax(), days.time[-1]}:
        moment = pp_cpts.net_at_period(net, days, time)
        pp.runpp(moment, numba=False)
        assert moment.res_bus["vm_pu"].tolist() == pytest.approx(days.vm_pu.loc[time].tolist(), abs=1e-8)
        by_loading = moment.res_line["loading_percent"] / net.line["max_loading_percent"]
        by_voltage = (1 - moment.res_bus["vm_pu"]) / (1 - net.bus["min_vm_pu"])
        assert days.max_utilisation[time] == pytest.approx(max(*by_loading, *by_voltage), rel=1e-5)
    is_broken = days.time.isin(days.violations["time"])
    assert (days.max_utilisation[is_broken] > 1).all() and (days.max_utilisation[~is_broken] < 1.005).all()
    assert days.figures["overload_h"] == study.period_h * is_broken.sum()


def assert_replay_agrees(study, days, folder):
    risk = pp_cpts.assess_risk(study.net, days, runs=12)
    assert risk.energy_mwh == pytest.approx(days.figures["energy_mwh"], rel=0.05)
    assert risk.stations["energy_mwh"].sum() == pytest.approx(risk.energy_mwh)
    assert risk.bills["energy"].sum() == pytest.approx(days.bills["energy"].sum(), rel=0.08)
    assert risk.overload_h > 0 or days.figures["max_utilisation"] < 1
    for row in risk.elements.query("element == 'line'").itertuples():
        assert row.value > row.bound == study.net.line.at[row.index, "max_loading_percent"]
    pp_cpts.save_result(folder, days)
    for restored in (pp_cpts.load_result(folder), pickle.loads(pickle.dumps(days))):
        assert pp_cpts.assess_risk(study.net, restored, runs=12).summary() == risk.summary()


@settings(max_examples=8)
@given(seed=st.integers(0, 10_000))
def test_any_long_run_adds_up_and_replays(tmp_path_factory, seed):
    study = mix(seed)
    days = run_days(study, 2, audit=seed % 2 == 0)
    assert days.converged, days.messages
    assert_money_adds_up(study, days)
    assert_runpp_agrees(study, days)
    assert_replay_agrees(study, days, tmp_path_factory.mktemp("days"))


@settings(max_examples=10)
@given(seed=st.integers(0, 10_000))
def test_a_day_and_the_same_day_as_a_long_run_agree_in_every_figure(seed):
    study = mix(seed)
    day = pp_cpts.run_pricing_equilibrium(study.net, study.road, tariff=study.tariff, game=study.game)
    long = run_days(study, 1, audit=False)
    # Each keeps the mean_price that it has always had, and energy_weighted_price joins them.
    shared = day.figures.index.intersection(long.figures.index).drop("mean_price")
    assert {"welfare", "served_share", "energy_weighted_price", "max_utilisation"} <= set(shared)
    scale = dict.fromkeys(["dso_profit", "welfare"], day.figures["network_revenue"])
    for name in shared:
        assert long.figures[name] == pytest.approx(day.figures[name], rel=3e-3, abs=3e-3 * scale.get(name, 1e-6)), name
    for name in ("tariff", "price", "load_mw", "wallbox_mw", "max_utilisation"):
        assert getattr(long, name).to_numpy() == pytest.approx(getattr(day, name).to_numpy(), rel=5e-3, abs=2e-3), name
    assert long.bills.to_numpy() == pytest.approx(day.bills.to_numpy(), rel=5e-3, abs=1e-6)
    pd.testing.assert_frame_equal(long.wallboxes, day.wallboxes)
    table = pp_cpts.compare_results({"day": day, "long": long, "grid": day.grid})
    assert table["peak_import_mw"].tolist() == pytest.approx([day.figures["peak_import_mw"]] * 3, rel=3e-3)
