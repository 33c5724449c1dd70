"""Where else the DSO's search should start.

Its problem has many local optima: once a price is at its cap the tariff can rise at no loss of load, and the cap
on the mean allows that in some periods only. Which ones is a knapsack problem. Given what each tariff
would earn across its range, dynamic programming solves it for each group.
"""

from __future__ import annotations

import numpy as np
from scipy.interpolate import PchipInterpolator

from pp_cpts.core.checks import Floats
from pp_cpts.core.threads import in_parallel
from pp_cpts.market.dso.step import Point
from pp_cpts.market.dso.tariffs import TariffSpace
from pp_cpts.market.model import MarketModel
from pp_cpts.market.operators.newton import price_equilibrium
from pp_cpts.market.operators.tangent import Tangent, conditions, tangent_near

_SURVEYED_LEVELS, _SURVEY_TOLERANCE = 5, 3e-3
_SAME_OPTIMUM = 0.1  # of the tariff span
_MOST_LEVELS, _MOST_BUDGET = 41, 2000  # of the dynamic programme; its budget counts levels x periods


def surveyed_tariff(model: MarketModel, near: Point, marginal_per_mw: Floats) -> Floats:
    """From what each station and period earns when all tariffs stand at one level, for some levels."""
    game, space, hours = model.game, model.dso.space, model.dso.period_h
    if model.dso.seeks_welfare:  # it has no share by station, and is best where prices come near to the grid's cost
        return space.allowed(space.level(game.tariff_for(marginal_per_mw / hours)))
    shares = np.linspace(0, 1, _SURVEYED_LEVELS)

    def earned(tariff: Floats) -> Floats:
        found = price_equilibrium(tangent_near(game.fork(), tariff, near.response), tariff, _SURVEY_TOLERANCE)
        return (hours * tariff - marginal_per_mw) * game.schedule(tariff, found.response).draw_mw

    earnings = in_parallel(earned, list(_tariffs_at(space, shares)), game.is_worth_threads)
    return _knapsack(space, PchipInterpolator(shares, earnings)(_shares(space)))


def restart_tariff(model: MarketModel, top: Point, marginal_per_mw: Floats) -> Floats | None:
    """From what each tariff would add on its own by the tangent, with its price held within its bounds.

    None if that leads to no other local optimum.
    """
    game, dso, response = model.game, model.dso, top.response
    if game.sites.is_equipped.any() or not game.movers(top.tariff) or dso.space.max_paid_mean is not None:
        return None  # they are no such knapsack
    tangent, hours = Tangent(game, top.tariff, response), dso.period_h
    direct = 0 * top.tariff if dso.seeks_welfare else hours * top.schedule.draw_mw
    by_price = dso.worth_gradient(response) if dso.seeks_welfare else hours * response.price_gradient(top.tariff)
    by_price = by_price - response.price_gradient(marginal_per_mw)
    rates, moves = (
        conditions(game, top.tariff, tangent.cost, response),
        _tariffs_at(dso.space, _shares(dso.space)) - top.tariff,
    )
    passed_on, gains = tangent.sensitivities().price, np.empty(moves.shape)
    for number, window in enumerate(game.sites.windows):
        price, low, high, pull = (values[window].ravel() for values in (response.price, game.low, game.high, by_price))
        free, jacobian, move = (
            (price > low) & (price < high),
            tangent.jacobian[number],
            moves[:, window].reshape(len(moves), -1),
        )
        # Column i: how all prices follow when price i moves by 1.
        inverse, followed = np.linalg.pinv(jacobian[np.ix_(free, free)]), np.eye(len(price))
        followed[np.ix_(free, ~free)] = -inverse @ jacobian[np.ix_(free, ~free)]
        followed[np.ix_(free, free)] = inverse / inverse.diagonal()
        curvature = np.minimum(np.einsum("ij,ji->i", jacobian, followed), -1e-300)
        pressure = tangent.by_cost[number].diagonal() + np.einsum("ij,ji->i", jacobian, passed_on[number])
        pass_through = np.where(free, passed_on[number].diagonal(), -pressure / curvature)
        beyond_bound = np.where(free, 0, -rates[window].ravel() / curvature)
        price_move = np.clip(beyond_bound + pass_through * move, low - price, high - price)
        own_pull, own_slope = pull @ followed, np.einsum("ij,ji->i", tangent.elasticity[number], followed)
        elsewhere = pull @ passed_on[number] - free * pass_through * own_pull
        curved = hours * own_slope * price_move * (price_move / 2 if dso.seeks_welfare else move)
        gain = (direct[window].ravel() + elsewhere) * move + own_pull * price_move + curved
        gains[:, window] = gain.reshape(gains[:, window].shape)
    tariff = _knapsack(dso.space, gains)
    return tariff if np.abs(tariff - top.tariff).max() > _SAME_OPTIMUM * dso.space.span else None


def _shares(space: TariffSpace) -> Floats:
    return np.linspace(0, 1, int(np.clip(_MOST_BUDGET // len(space.block), _SURVEYED_LEVELS, _MOST_LEVELS)))


def _tariffs_at(space: TariffSpace, shares: Floats) -> Floats:
    """Share x period x station: tariffs at these shares of their ranges."""
    return np.array(
        [space.tariff(np.tile(space.low + share * (space.high - space.low), (space.shape[0], 1))) for share in shares]
    )


def _knapsack(space: TariffSpace, gains: Floats) -> Floats:
    """The tariff with the largest sum of gains under the cap on its mean. `gains` is level x period x station."""
    n_levels, (n_blocks, n_groups) = len(gains), space.shape
    value = np.zeros((n_blocks, n_groups, n_levels))
    np.add.at(value, np.ix_(space.block, space.group), gains.transpose(1, 2, 0))
    width = (space.high - space.low) / (n_levels - 1)
    spare = np.divide(space.max_mean - space.low, width, out=np.zeros(n_groups), where=width > 0)
    budget = np.floor(len(space.block) * np.minimum(spare, n_levels - 1) + 1e-9).astype(int)
    best, choices, weights = np.zeros((n_groups, budget.max() + 1)), [], np.bincount(space.block)
    for block, weight in enumerate(weights):
        before, best, choice = best, best + value[block, :, :1], np.zeros(best.shape, np.int8)
        for level in range(1, min(n_levels, budget.max() // weight + 1)):
            cost = level * weight
            trial = before[:, :-cost] + value[block, :, level : level + 1]
            np.copyto(choice[:, cost:], np.int8(level), where=trial > best[:, cost:])
            np.maximum(best[:, cost:], trial, out=best[:, cost:])
        choices.append(choice)
    chosen = np.empty(space.shape, int)
    for block in reversed(range(n_blocks)):
        chosen[block] = choices[block][np.arange(n_groups), budget]
        budget = budget - chosen[block] * weights[block]
    return space.allowed(space.low + chosen * width)
