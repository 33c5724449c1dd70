"""Promising tariffs at which to start a local search.

The DSO's problem has many local optima. Once an operator's price is at its cap, the tariff can rise at no loss of load.
But the cap on the mean tariff allows that in some periods only, and each choice of periods is a basin of its own.

Both starts estimate what each tariff would earn across its whole range, and leave the choice to `knapsack`.
`surveyed_tariff` measures those earnings by solving the game. `tariff_in_other_basin` extrapolates them from a local
optimum, without any solve.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator

from pp_cpts.core.checks import Bools, Floats
from pp_cpts.core.linear import TINY
from pp_cpts.core.threads import in_parallel
from pp_cpts.market.dso.step import Point
from pp_cpts.market.model import MarketModel
from pp_cpts.market.operators.newton import price_equilibrium
from pp_cpts.market.operators.tangent import Tangent, profit_slopes, tangent_near
from pp_cpts.market.optimise.knapsack import best_tariff, rung_shares, tariffs_at

_SURVEYED_LEVELS = 5
_SURVEY_TOLERANCE = 3e-3  # of the price span; a start need not be exact
_SAME_BASIN = 0.1  # of the tariff span


def surveyed_tariff(model: MarketModel, near: Point, marginal_per_mw: Floats) -> Floats:
    """Choose a tariff from what each period and station earns while all tariffs stand at one of a few levels.

    `marginal_per_mw` is what the grid's supply of one more MW costs, by period and station.
    """
    game = model.game
    space = model.dso.space
    period_h = model.dso.period_h
    if model.dso.seeks_welfare:  # welfare has no share by station, and is best where prices are near the grid's cost
        return space.allowed(space.level(game.tariff_for(marginal_per_mw / period_h)))

    def earnings_at(tariff: Floats) -> Floats:
        start = tangent_near(game.fork(), tariff, near.response)
        response = price_equilibrium(start, tariff, _SURVEY_TOLERANCE).response
        return (period_h * tariff - marginal_per_mw) * game.schedule(tariff, response).draw_mw

    shares = np.linspace(0, 1, _SURVEYED_LEVELS)
    earnings = in_parallel(earnings_at, list(tariffs_at(space, shares)), game.is_worth_threads)
    earnings_by_rung = PchipInterpolator(shares, earnings)(rung_shares(space))
    return best_tariff(space, earnings_by_rung)


def tariff_in_other_basin(model: MarketModel, optimum: Point, marginal_per_mw: Floats) -> Floats | None:
    """Choose a tariff from what each entry would gain if it alone left a local optimum.

    Return None if that choice stays in the optimum's basin, or if the market has no basins of this kind.
    """
    game = model.game
    space = model.dso.space
    # The knapsack needs prices that can reach a cap, gains that add up over the periods, and a cap on the plain mean.
    if not game.movers(optimum.tariff) or game.sites.is_equipped.any() or space.max_paid_mean is not None:
        return None
    moves = tariffs_at(space, rung_shares(space)) - optimum.tariff
    gains = np.empty(moves.shape)
    for window, expansion in zip(game.sites.windows, _expand_by_window(model, optimum, marginal_per_mw)):
        window_moves = moves[:, window]
        flat_gains = _gains_of_lone_moves(model, expansion, window_moves.reshape(len(moves), -1))
        gains[:, window] = flat_gains.reshape(window_moves.shape)
    tariff = best_tariff(space, gains)
    return tariff if np.abs(tariff - optimum.tariff).max() > _SAME_BASIN * space.span else None


class _WindowExpansion(NamedTuple):
    """The market around a local optimum, in one window of periods. Vectors run over its flattened prices."""

    price: Floats
    low: Floats
    high: Floats
    gain_by_tariff: Floats  # d the DSO's gain / d tariff, with the prices held
    gain_by_price: Floats  # d the DSO's gain / d price, with the tariffs held
    profit_slope: Floats  # the operators' first-order conditions: 0 for a free price, and not for one at a bound
    jacobian: Floats  # d profit_slope / d price
    slope_by_tariff: Floats  # d profit_slope / d the price's own tariff
    elasticity: Floats  # d load / d price
    price_by_tariff: Floats  # d price / d tariff, with the prices at their bounds held


def _expand_by_window(model: MarketModel, optimum: Point, marginal_per_mw: Floats) -> list[_WindowExpansion]:
    game = model.game
    dso = model.dso
    response = optimum.response
    tangent = Tangent(game, optimum.tariff, response)
    if dso.seeks_welfare:
        gain_by_tariff = 0 * optimum.tariff
        gain_by_price = dso.worth_gradient(response)
    else:
        gain_by_tariff = dso.period_h * optimum.schedule.draw_mw
        gain_by_price = dso.period_h * response.price_gradient(optimum.tariff)
    gain_by_price = gain_by_price - response.price_gradient(marginal_per_mw)
    profit_slope = profit_slopes(game, optimum.tariff, tangent.cost, response)
    price_by_tariff = tangent.sensitivities().price
    return [
        _WindowExpansion(
            price=response.price[window].ravel(),
            low=game.low[window].ravel(),
            high=game.high[window].ravel(),
            gain_by_tariff=gain_by_tariff[window].ravel(),
            gain_by_price=gain_by_price[window].ravel(),
            profit_slope=profit_slope[window].ravel(),
            jacobian=tangent.jacobian[number],
            slope_by_tariff=tangent.by_cost[number].diagonal(),
            elasticity=tangent.elasticity[number],
            price_by_tariff=price_by_tariff[number],
        )
        for number, window in enumerate(game.sites.windows)
    ]


def _gains_of_lone_moves(model: MarketModel, near: _WindowExpansion, moves: Floats) -> Floats:
    """Estimate what the DSO gains if one tariff moves and the others stay. Moves and gains are rung x tariff.

    All is linear in the move, except the tariff's own price: it stops at its bounds, and may leave the one that it
    is at. A local search cannot see that from afar.
    """
    is_free = (near.price > near.low) & (near.price < near.high)
    followers = _followers(near.jacobian, is_free)

    # The move of the tariff's own price p, from its operator's first-order condition with the free prices following:
    #     profit_slope + curvature * dp + push * d(tariff) = 0.
    # A price at a bound has its unconstrained optimum `beyond_bound` away, and moves only once the tariff has brought
    # that optimum back inside.
    curvature = np.minimum(_diagonal_of_product(near.jacobian, followers), -TINY)
    push = near.slope_by_tariff + _diagonal_of_product(near.jacobian, near.price_by_tariff)
    pass_through = np.where(is_free, near.price_by_tariff.diagonal(), -push / curvature)
    beyond_bound = np.where(is_free, 0, -near.profit_slope / curvature)
    price_moves = np.clip(beyond_bound + pass_through * moves, near.low - near.price, near.high - near.price)

    # The first order has two parts. One runs through the tariff's own price and its followers, and stops at a bound.
    # The other is what is left of the local gradient without that part, and stays linear.
    gain_by_own_price = near.gain_by_price @ followers
    through_other_prices = near.gain_by_price @ near.price_by_tariff - is_free * pass_through * gain_by_own_price
    linear = (near.gain_by_tariff + through_other_prices) * moves + gain_by_own_price * price_moves

    # The second order: the change in load, times the change in tariff. For welfare, it is the deadweight triangle.
    load_by_own_price = _diagonal_of_product(near.elasticity, followers)
    change_in_value = price_moves / 2 if model.dso.seeks_welfare else moves
    return linear + model.dso.period_h * load_by_own_price * price_moves * change_in_value


def _followers(jacobian: Floats, is_free: Bools) -> Floats:
    """Return the matrix whose column i tells how all prices move if price i is forced up by 1, and free ones follow."""
    inverse = np.linalg.pinv(jacobian[np.ix_(is_free, is_free)])
    followers = np.eye(len(is_free))
    followers[np.ix_(is_free, ~is_free)] = -inverse @ jacobian[np.ix_(is_free, ~is_free)]
    followers[np.ix_(is_free, is_free)] = inverse / inverse.diagonal()
    return followers


def _diagonal_of_product(left: Floats, right: Floats) -> Floats:
    return np.einsum("ij,ji->i", left, right)
