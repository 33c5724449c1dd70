"""A market that is compiled once: `evaluate`, its derivatives, and `audit`."""

import gc
import pickle
import tracemalloc

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pp_cpts
from pp_cpts import ChargingChoice, InputError, Market, Objective, run_pricing_equilibrium
from pp_cpts.traffic.assignment.queues import AtQueues
from tests import systems
from tests.market.operators.test_sites import equipped

GAMES = ["competitive", "cooperative", "regulated"]


def study(kind, seed=1):
    if kind == "equipped":
        return equipped(seed)[:2]
    demand = {"choice": ChargingChoice(230)} if kind == "choosing" else {"dispersion": 1}
    return systems.random_system(seed, 2, 3, **demand)[:2]


def tariffs(market, seed, mean=120, spread=0.1):
    generator, flat = np.random.default_rng(seed), market.evaluate(mean).tariff
    while True:
        yield flat * (1 + spread * generator.uniform(-1, 1, flat.shape))


@pytest.mark.filterwarnings("ignore::pp_cpts.CptsWarning")
@pytest.mark.parametrize("game", GAMES)
@pytest.mark.parametrize("kind", ["choosing", "paper", "equipped"])
def test_an_outcome_is_what_a_whole_run_finds(kind, game):
    market = Market(*(both := study(kind)), game)
    for tariff, _ in zip(tariffs(market, 0), range(3)):
        outcome = market.evaluate(tariff)
    audited, result = market.audit(outcome), run_pricing_equilibrium(*both, game=game, tariff=tariff)
    assert outcome.converged and audited.status == result.status
    for other in (audited, result):
        for name in ("load_mw", "draw_mw"):
            np.testing.assert_allclose(
                getattr(outcome, name), getattr(other, name), atol=1e-3 * other.load_mw.max(axis=None)
            )
        assert outcome.dso_profit == pytest.approx(other.dso_profit, rel=1e-3)
        pd.testing.assert_series_equal(outcome.operator_profit, other.operator_profit, rtol=1e-3)
        assert outcome.max_loading_percent == pytest.approx(other.figures["max_loading_percent"], rel=1e-3)


@settings(max_examples=6)
@given(st.integers(0, 10_000))
def test_an_answer_does_not_depend_on_the_tariffs_before_it(seed):
    market = Market(*study("choosing", seed))
    first = market.evaluate(tariff := next(tariffs(market, seed)))
    for level in (20, 240, -30, 400):
        market.evaluate(level)
    np.testing.assert_allclose(market.evaluate(tariff).load_mw, first.load_mw, atol=1e-3 * first.load_mw.max(axis=None))


@pytest.mark.parametrize("game", GAMES)
@pytest.mark.parametrize("kind", ["choosing", "paper", "equipped"])
def test_load_by_tariff_matches_finite_differences(kind, game):
    market = Market(*study(kind), game)
    outcome = market.evaluate(tariff := next(tariffs(market, 1)))
    step = 0.05 * np.random.default_rng(2).normal(size=tariff.shape)
    change = (market.evaluate(tariff + step).load_mw - market.evaluate(tariff - step).load_mw).stack() / 2
    slopes = outcome.load_by_tariff()
    assert slopes.index.equals(change.index) and slopes.columns.equals(change.index)
    np.testing.assert_allclose(slopes @ step.ravel(), change, atol=0.03 * change.abs().max() + 1e-9)


def test_a_bad_tariff_leaves_the_market_usable():
    market = Market(*study("choosing"))
    good = market.evaluate(120)
    for bad in (np.nan, np.inf, "optimal", None, good.tariff.iloc[1:], good.tariff.iloc[:, 1:], good.tariff * np.nan):
        with pytest.raises(InputError, match="tariff"):
            market.evaluate(bad)
    pd.testing.assert_frame_equal(market.evaluate(120).load_mw, good.load_mw, rtol=1e-6)
    with pytest.raises(InputError, match="another market"):
        Market(*study("choosing")).audit(good)


def test_a_market_is_its_own_and_can_be_pickled():
    net, road = study("equipped")
    market = Market(net, road)
    before = market.evaluate(130)
    net.line["length_km"] *= 50
    pp_cpts.update_demand(road, energy_kwh=10)
    for table in (before.price, before.load_mw, before.tariff):
        table.iloc[:] = 0
    for same in (market, pickle.loads(pickle.dumps(market))):
        assert same.evaluate(130).dso_profit == pytest.approx(before.dso_profit, rel=1e-5)
        assert same.audit(same.evaluate(130)).dso_profit == pytest.approx(before.dso_profit, rel=1e-3)


@pytest.mark.parametrize("kind", ["choosing", "paper"])
def test_memory_stays_flat(kind):
    market, used = Market(*study(kind)), []
    source = tariffs(market, 3, spread=0.01)
    tracemalloc.start()
    for _ in range(3):
        for _ in range(20):
            market.evaluate(next(source))
        gc.collect()
        used.append((tracemalloc.get_traced_memory()[0], sum(isinstance(own, AtQueues) for own in gc.get_objects())))
    tracemalloc.stop()
    assert used[2][0] - used[1][0] < 25_000 and used[2][1] - used[0][1] < 5


def test_an_import_cost_steers_like_a_price_and_is_paid_by_nobody():
    co2 = np.array([0.0, 80.0, 20.0])
    net, road = study("choosing")
    pp.create_poly_cost(net, pp.create_sgen(net, 2, 0, controllable=True, min_p_mw=0, max_p_mw=0.05), "sgen", 100)
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", [50, 50, 50])
    steered = run_pricing_equilibrium(net, road, objective=Objective(import_cost_per_mwh=co2))
    pp_cpts.set_profile(net, "ext_grid", "price_per_mwh", 50 + co2)
    priced = run_pricing_equilibrium(net, road)
    import_mw = steered.grid.import_mw.sum(axis=1)
    np.testing.assert_allclose(import_mw, priced.grid.import_mw.sum(axis=1), atol=2e-3)
    assert steered.figures["objective"] == pytest.approx(priced.dso_profit, rel=1e-4)
    assert steered.dso_profit == pytest.approx(steered.figures["objective"] + co2 @ import_mw)
    with pytest.raises(InputError, match="import_cost_per_mwh has 2 values"):
        run_pricing_equilibrium(net, road, objective=Objective(import_cost_per_mwh=[1, 2]))


def test_an_import_cost_by_time_is_saved_with_its_study_and_result(tmp_path):
    net, road = study("choosing")
    pp_cpts.update_demand(road, start="2024-06-12 06:00 Europe/Berlin")
    co2 = pd.Series(np.arange(48.0), pd.date_range("2024-06-12", periods=48, freq="h", tz="UTC"))
    result = run_pricing_equilibrium(net, road, tariff=120, objective=(objective := Objective(import_cost_per_mwh=co2)))
    unpaid = [4, 5, 6] @ result.grid.import_mw.sum(axis=1).to_numpy()
    assert result.figures["objective"] == pytest.approx(result.dso_profit - unpaid)
    pp_cpts.save_result(tmp_path, result, net, road)
    assert pp_cpts.load_result(tmp_path).settings["objective"] == objective
    assert pp_cpts.load_study_options(tmp_path / "input")["objective"] == objective


@pytest.mark.parametrize("seed", range(4))
def test_price_bounds_far_out_of_the_way_change_nothing(seed):
    loads = []
    for low, high in ((100, 350), (0, 1500)):
        net, road = study("choosing", seed)
        net.evcs[["min_price_per_mwh", "max_price_per_mwh"]] = float(low), float(high)
        assert (outcome := Market(net, road).evaluate(110)).converged
        loads.append(outcome.load_mw)
    np.testing.assert_allclose(*loads, atol=2e-3 * loads[0].max(axis=None))
