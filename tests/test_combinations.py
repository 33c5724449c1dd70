"""Features combined at random, and checked from outside: by sums, by pp.runpp, and by a second run."""

import sys
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_cpts
from tests import systems

# Every size at which the code changes its way, made so small that these studies lie beyond it.
SMALL = {
    "_PRICES_PER_WINDOW": 4,
    "_MOST_ENTRIES": 5,
    "_KEPT_DIRECTIONS": 2,
    "_LARGEST_CAPACITY": 12,
    "_THREADED_PRICES": 2,
    "_WORTH_THREADS": 1,
    "_WORK_PER_PART": 200,
    "_SOURCES_AT_ONCE": 2,
    "_TREE_NODES_PER_PART": 20,
    "_ENTRIES_PER_BATCH": 30,
    "_MOST_CURVED_ARCS": 3,
    "_ENTRIES_PER_SOLVE": 30,
    "_DENSE_ENTRIES": 1,
    "_REMEMBERED": 2,
    "_REMEMBERED_SCHEDULES": 3,
    "_TOO_DEAR": 1.0000001,
    "DERIVATIVE_PAIRS": 3,
    "SEARCHED_PAIRS": 3,
    "SCANNED_PAIRS": 2,
    "_FEW_STATIONS": 1,
}
EQUIPMENT = [
    {"battery_mw": 0.3, "battery_mwh": 0.6},
    {"pv_mw": 0.2},
    {"max_draw_mw": 1.0},
    {"demand_charge_per_mw": 40},
]
RULES = [{"groups": "all"}, {"groups": "operator", "mean": "energy"}, {"mean": "energy"}, {"groups": "bus"}]


def shrink_thresholds(patch):
    [getattr(pp_cpts, name) for name in pp_cpts.__all__]  # loads the modules
    modules = [module for name, module in sys.modules.items() if name.startswith("pp_cpts.")]
    for name, value in SMALL.items():
        owners = [module for module in modules if name in vars(module)]
        assert owners, name
        for module in owners:
            patch.setattr(module, name, value)


def combination(seed):
    random = np.random.default_rng(seed)

    def one_of(*options):
        return options[random.integers(len(options))]

    n_periods, period_h = one_of(2, 3, 4), one_of(0.5, 1, 2)
    demand = one_of(
        {"choice": pp_cpts.ChargingChoice(230)}, {"choice": pp_cpts.ChargingChoice(260, 30)}, {"dispersion": 1}
    )
    start = one_of(None, "2024-03-31 01:00 Europe/Berlin", "2040-10-28 01:00 Europe/Berlin", "2024-06-12 23:00")
    net, road, _ = systems.random_system(seed, one_of(1, 2, 3), n_periods, period_h=period_h, start=start, **demand)
    pp.create_load(net, 2, 1.0, 0.2, price_per_mwh=90.0)
    if one_of(False, True):
        pp.create_line_from_parameters(net, 0, 2, 3, 0.3, 0.2, 0, 2.0)
    if one_of(False, False, True):
        pp.create_poly_cost(net, pp.create_sgen(net, 2, 0.5, controllable=True), "sgen", 60)
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", random.uniform(-10, 110, n_periods))
    for station in net.evcs["name"] if one_of(False, True) else ():
        pp_cpts.update_evcs(net, station, **one_of({}, *EQUIPMENT))
    options = {"game": one_of("competitive", "competitive", "cooperative", "regulated"), "effort": one_of(0, 0, 1)}
    if options["game"] == "regulated":
        net.evcs["markup_per_mwh"] = 70.0
    if one_of(False, True):
        pp_cpts.set_profile(net, "load", "scaling", random.uniform(0.5, 2, n_periods), scenario="cold")
        options["scenarios"] = {"base": 2, "cold": 1}
    tariff = one_of("optimal", "optimal", "optimal", "dlmp", "flat", 110)
    rule = one_of(None, *RULES) if tariff in ("optimal", "flat") else None
    goal = {"tariff": tariff, "tariff_rule": rule and pp_cpts.TariffRule(**rule)}
    return net, road, options, goal | {"objective": pp_cpts.Objective(one_of("profit", "profit", "welfare"))}


def assert_energy_adds_up(net, result, hours):
    sites, load, draw = net.evcs.set_index("name"), result.load_mw, result.draw_mw
    np.testing.assert_allclose(load, 0.045 * result.traffic.station_flow_vph, atol=1e-12)
    assert result.figures["energy_mwh"] == pytest.approx(hours * load.to_numpy().sum())
    stored_mwh = result.battery_mwh.reindex(columns=load.columns, fill_value=0.0)
    rise_mw = (stored_mwh - np.roll(stored_mwh, 1, axis=0)) / hours
    solar_mw = load + np.maximum(rise_mw / 0.95, rise_mw * 0.95) - draw
    # Only a negative tariff pays a battery for wasting energy.
    assert ((solar_mw > -1e-4) | (result.tariff.min() <= 0)).all(axis=None)
    assert (solar_mw <= sites["pv_mw"] + 1e-4).all(axis=None) and (draw >= 0).all(axis=None)
    assert (stored_mwh <= sites["battery_mwh"] + 1e-5).all(axis=None)


def assert_money_adds_up(net, result, hours):
    sites = net.evcs.set_index("name")
    paid = hours * (result.tariff * result.draw_mw).sum() + sites["demand_charge_per_mw"] * result.draw_mw.max()
    taken = hours * (result.price * result.load_mw).sum()
    most_wear = 0.002 * 250 * sites["battery_mw"] * hours * len(result.price)
    missing = taken - paid - result.stations["profit"]
    assert ((missing > -0.02) & (missing < most_wear + 0.02)).all()
    assert result.figures["tariff_revenue"] == pytest.approx(paid.sum(), abs=0.02)
    assert result.operator_profit.sum() == pytest.approx(result.stations["profit"].sum())
    parties = result.dso_profit + result.operator_profit.sum() + result.figures["driver_surplus"]
    assert result.figures["welfare"] == pytest.approx(parties)
    return paid.sum()


def assert_runpp_agrees(net, result, hours, revenue):
    profit = 0.0
    for name, grid in result.grids.items():
        for period in result.price.index:
            pp.runpp(moment := pp_cpts.net_at_period(net, grid, period), numba=False)
            np.testing.assert_allclose(moment.res_bus["vm_pu"], grid.vm_pu.loc[period], atol=1e-8)
            assert moment.res_load["p_mw"].iloc[:-1].tolist() == pytest.approx(result.draw_mw.loc[period].tolist())
            cost = moment.ext_grid.at[0, "price_per_mwh"] * moment.res_ext_grid.at[0, "p_mw"]
            earned = 90 * moment.res_load["p_mw"].iloc[-1] - cost - 60 * moment.res_sgen["p_mw"].sum()
            profit += result.scenarios.at[name, "weight"] * hours * earned
    assert result.dso_profit == pytest.approx(revenue + profit, abs=0.03)


def check(seed):
    net, road, options, goal = combination(seed)
    hours = road.graph["demand"]["period_h"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pp_cpts.CptsWarning)
        result = pp_cpts.run_pricing_equilibrium(net, road, **options, **goal)
        again = pp_cpts.run_pricing_equilibrium(net, road, **options, tariff=result.tariff)
    assert result.status in ("converged", "no_equilibrium", "limits_broken"), result.messages
    assert_energy_adds_up(net, result, hours)
    assert_runpp_agrees(net, result, hours, assert_money_adds_up(net, result, hours))
    if result.time is not None:
        assert (result.time[1:] - result.time[:-1] == pd.Timedelta(hours=hours)).all()
    if result.converged and not any("several equilibria" in message for message in result.messages):
        np.testing.assert_allclose(again.load_mw, result.load_mw, atol=0.005 * result.load_mw.max(axis=None))
        assert again.operator_profit.sum() == pytest.approx(result.operator_profit.sum(), rel=0.005)


@settings(max_examples=14)
@given(seed=st.integers(0, 10_000))
@pytest.mark.parametrize("is_beyond_thresholds", [False, True])
def test_any_combination_adds_up_and_replays(is_beyond_thresholds, seed):
    with pytest.MonkeyPatch.context() as patch:
        if is_beyond_thresholds:
            shrink_thresholds(patch)
        check(seed)


@pytest.mark.parametrize("equipment", EQUIPMENT, ids=lambda site: next(iter(site)))
def test_each_kind_of_equipment_works_past_one_window_of_prices(equipment, monkeypatch):
    shrink_thresholds(monkeypatch)
    net, road, _ = systems.random_system(2, 2, 4, choice=pp_cpts.ChargingChoice(220))
    pp_cpts.update_evcs(net, "s0", **equipment)
    result = pp_cpts.run_pricing_equilibrium(net, road, tariff=110)
    assert result.converged
    assert_energy_adds_up(net, result, 1)
    assert_money_adds_up(net, result, 1)
