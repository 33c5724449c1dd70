"""Sites that draw what their drivers charge. Equipped ones answer the same questions."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np

from pp_cpts.core.checks import Bools, Floats
from pp_cpts.core.linear import by_block, complementary_step, solved

_PRICES_PER_WINDOW = 150  # matrices couple the periods of one window, and their cost grows with the cube of this


class Schedule(NamedTuple):
    """Arrays are period x station. The last three are money, beside the tariff on the draw."""

    draw_mw: Floats
    marginal_per_mwh: Floats  # what more load would cost the operator
    battery_mwh: Floats | float = 0.0  # at the period's end
    demand_charge: Floats | float = 0.0  # above its floors
    wear: Floats | float = 0.0
    penalty: Floats | float = 0.0  # steers an operator to keep its limit, and is not paid


class Conditions(NamedTuple):
    """The operators' first-order conditions, linearised at these marginal costs. Matrices have a block per window."""

    marginal_per_mwh: Floats
    rates: Floats
    jacobian: list[Floats]
    by_cost: list[Floats]
    elasticity: list[Floats]
    down: Floats  # how far each price may move
    up: Floats
    near: Any  # the solution of similar conditions, to start from


class Sensitivities(NamedTuple):
    """Derivatives with respect to the flattened tariffs. `draw` is F of (34)."""

    price: list[Floats]
    draw: list[Floats]
    load: list[Floats]
    signal: list[Floats]  # of what the draw answers: the price, or with a battery the tariff itself
    demand_charges: Floats | float = 0.0
    wear: Floats | float = 0.0


class Sites:
    has_limits = False
    wear_per_mwh = np.inf  # the spread of tariffs over which the draw stays smooth

    def __init__(self, n_periods: int, n_stations: int) -> None:
        self.is_equipped: Bools = np.zeros(n_stations, bool)
        n_windows = min(-(-n_periods * n_stations // _PRICES_PER_WINDOW), n_periods)
        edges = np.linspace(0, n_periods, n_windows + 1).astype(int)
        self.windows = [slice(first, end) for first, end in zip(edges, edges[1:])]

    def in_one_window(self) -> Sites:
        """For exact derivatives."""
        twin = copy.copy(self)
        twin.windows = [slice(0, self.windows[-1].stop)]
        return twin

    def smoothed(self, spread_per_mwh: float) -> Sites:
        return self

    def schedule(self, tariff: Floats, load_mw: Floats) -> Schedule:
        """The cheapest way to serve a load."""
        return Schedule(load_mw, tariff)

    def newton_step(self, tariff: Floats, load_mw: Floats, conditions: Conditions) -> tuple[Floats, Floats, Any]:
        """The change in prices at which the conditions hold, the marginal costs there, and a start for the next."""
        jacobian = conditions.jacobian
        parts = (by_block(jacobian, values) for values in (conditions.rates, conditions.down, conditions.up))
        return np.concatenate(list(map(complementary_step, jacobian, *parts))).reshape(tariff.shape), tariff, None

    def sensitivities(self, tariff: Floats, load_mw: Floats, conditions: Conditions, passed_on: float) -> Sensitivities:
        """By differentiating the conditions. A price that is held moves by `passed_on`."""
        price = []
        is_free = by_block(conditions.jacobian, conditions.down < conditions.up)
        for jacobian, by_cost, free in zip(conditions.jacobian, conditions.by_cost, is_free):
            price.append(passed_on * np.eye(len(free)))
            price[-1][free] = -solved(jacobian[np.ix_(free, free)], by_cost[free])
        load = [elasticity @ block for elasticity, block in zip(conditions.elasticity, price)]
        return Sensitivities(price, load, load, price)

    def peak_prices(self, tariff: Floats, load_mw: Floats, solution: Any) -> list[Floats]:
        """By station and charge: what its operator would give for one MW more of the floor, after a Newton step."""
        return [np.zeros(0) for _ in self.is_equipped]

    def possible_draw(self, load_mw: Any, margin: float) -> tuple[Any, Any, Any, list[Any]]:
        """In cvxpy, for a flattened load: any draw that serves it, its excess over the limits, the wear, and the
        constraints that tie them."""
        return load_mw, 0.0, 0.0, []
