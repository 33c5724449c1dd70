"""Steps in the tariff that are smaller than a solve's noise."""

import pickle

import numpy as np
import pytest

from pp_cpts import Market
from tests.market.test_market import GAMES, study, tariffs


def slope(market, outcome, direction, size):
    moved = market.evaluate(outcome.tariff + size * direction.reshape(outcome.tariff.shape))
    return (moved.load_mw - outcome.load_mw).to_numpy().ravel() / size


@pytest.mark.parametrize("game", GAMES)
@pytest.mark.parametrize("kind", ["choosing", "paper", "equipped"])
def test_finite_differences_of_any_size_agree_with_load_by_tariff(kind, game):
    market = Market(*study(kind), game)
    outcome = market.evaluate(next(tariffs(market, 1)))
    exact = outcome.load_by_tariff().to_numpy()
    steepest_entry = np.eye(len(exact))[exact.diagonal().argmin()]
    for direction in (steepest_entry, np.ones(len(exact))):
        expected = exact @ direction
        for size in (1e-2, 1e-8, -1e-6, 1e-4):
            found = slope(market, outcome, direction, size)
            np.testing.assert_allclose(found, expected, atol=3e-3 * np.abs(expected).max())


def test_a_slope_can_be_taken_at_the_end_of_a_small_step():
    market = Market(*study("choosing"))
    market.evaluate(120)
    outcome = market.evaluate(120.03)
    exact = outcome.load_by_tariff().to_numpy()
    found = np.array([slope(market, outcome, entry, 1e-8) for entry in np.eye(len(exact))]).T
    np.testing.assert_allclose(found, exact, atol=3e-3 * np.abs(exact).max())
    assert market.evaluate(120.03).load_mw.equals(outcome.load_mw)


@pytest.mark.parametrize("kind", ["choosing", "paper"])
def test_a_walk_of_small_steps_ends_where_one_step_does(kind):
    market = Market(*study(kind), "regulated")
    direct = Market(*study(kind), "regulated").evaluate(120.4)
    for tariff in np.linspace(120, 120.36, 10):
        market.evaluate(tariff)
    outcome = pickle.loads(pickle.dumps(market)).evaluate(120.4)
    np.testing.assert_allclose(outcome.load_mw, direct.load_mw, atol=1e-5)


@pytest.mark.parametrize("kind", ["choosing", "paper"])
def test_the_answer_to_a_small_step_can_be_audited(kind):
    market = Market(*study(kind), "regulated")
    market.evaluate(120)
    outcome = market.evaluate(120 + 1e-6)
    assert market.audit(outcome).dso_profit == pytest.approx(outcome.dso_profit, rel=1e-3)
