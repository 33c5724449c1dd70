"""The questions that the pricing game asks of its sites, answered for sites that draw what their drivers charge."""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from pp_cpts.core.checks import Bools, Floats
from pp_cpts.core.linear import by_block, complementary_step, solved

_PRICES_PER_WINDOW = 150  # matrices couple the periods of one window, and their cost grows with the cube of this


class Schedule(NamedTuple):
    """How the sites serve a load. Arrays are period x station. The last three are money, beside the tariff."""

    draw_mw: Floats
    marginal_per_mwh: Floats  # what more load would cost the operator
    battery_mwh: Floats | float = 0.0  # at the period's end
    demand_charge: Floats | float = 0.0  # above its floors, spread evenly over the periods
    wear: Floats | float = 0.0
    penalty: Floats | float = 0.0  # steers an operator to keep its limit, and is not paid


class Conditions(NamedTuple):
    """The operators' first-order conditions for a Nash equilibrium in prices, linearised.

    After a change in prices and in marginal costs, the slope of each operator's profit by each of its prices is

        rates + jacobian @ price_change + by_cost @ cost_change.

    In equilibrium each slope is 0, or presses its price against a bound. Arrays are period x station. Matrices act on
    flattened arrays, and come as one block for each of the sites' windows.
    """

    marginal_per_mwh: Floats  # the costs at which `rates` hold
    rates: Floats
    jacobian: list[Floats]
    by_cost: list[Floats]
    elasticity: list[Floats]  # the derivative of the load by the prices
    down: Floats  # the lowest change of each price
    up: Floats  # the highest change of each price
    near: Any  # the solution of similar conditions, to start from

    @property
    def is_free(self) -> Bools:
        """The prices that have room to move. The others are held, at a change of `up`."""
        return self.down < self.up


class Sensitivities(NamedTuple):
    """The derivatives of the equilibrium by the flattened tariffs, in one block for each window."""

    price: list[Floats]
    draw: list[Floats]  # F in the paper's (34)
    load: list[Floats]
    signal: list[Floats]  # of what the draw answers: the price, or with a battery the tariff itself
    demand_charges: Floats | float = 0.0  # of their sum, as period x station
    wear: Floats | float = 0.0  # likewise


class Sites:
    """Sites without equipment: the draw is the load, and the marginal cost is the tariff.

    `windows` are runs of periods. Derivatives across two of them are left out, which keeps the matrices small.
    """

    has_limits = False
    wear_per_mwh = np.inf  # the spread of tariffs over which the draw stays smooth

    def __init__(self, n_periods: int, n_stations: int) -> None:
        self.is_equipped: Bools = np.zeros(n_stations, bool)
        n_windows = min(math.ceil(n_periods * n_stations / _PRICES_PER_WINDOW), n_periods)
        edges = np.linspace(0, n_periods, n_windows + 1).astype(int)
        self.windows = [slice(first, end) for first, end in zip(edges, edges[1:])]

    def in_one_window(self) -> Sites:
        """Return the same sites with all periods in one window, for exact derivatives."""
        twin = copy.copy(self)
        twin.windows = [slice(0, self.windows[-1].stop)]
        return twin

    def smoothed(self, spread_per_mwh: float) -> Sites:
        """Return sites whose draw answers a spread of this size between tariffs gradually, rather than by a jump."""
        return self

    def schedule(self, tariff: Floats, load_mw: Floats) -> Schedule:
        """Find the cheapest way to serve a load."""
        return Schedule(load_mw, tariff)

    def newton_step(self, tariff: Floats, load_mw: Floats, conditions: Conditions) -> tuple[Floats, Floats, Any]:
        """Solve the linearised conditions.

        Return the change in prices, the marginal costs after it, and a solution from which the next step may start.
        """
        jacobian = conditions.jacobian
        rates, down, up = (by_block(jacobian, values) for values in (conditions.rates, conditions.down, conditions.up))
        changes = [complementary_step(*window) for window in zip(jacobian, rates, down, up)]
        return np.concatenate(changes).reshape(tariff.shape), tariff, None

    def sensitivities(self, tariff: Floats, load_mw: Floats, conditions: Conditions, passed_on: float) -> Sensitivities:
        """Differentiate the equilibrium by the implicit function theorem.

        A price that is held moves by `passed_on` times its own tariff's change.
        """
        price = []
        free_by_window = by_block(conditions.jacobian, conditions.is_free)
        for jacobian, by_cost, free in zip(conditions.jacobian, conditions.by_cost, free_by_window):
            block = passed_on * np.eye(len(free))
            block[free] = -solved(jacobian[np.ix_(free, free)], by_cost[free])
            price.append(block)
        load = [elasticity @ block for elasticity, block in zip(conditions.elasticity, price)]
        return Sensitivities(price=price, draw=load, load=load, signal=price)

    def peak_prices(self, tariff: Floats, load_mw: Floats, solution: Any) -> list[Floats]:
        """Find the shadow price of each demand charge's floor: what its operator would give for one MW more of it.

        Return an array for each station. `solution` is that of the last Newton step, if there was one.
        """
        return [np.zeros(0) for _ in self.is_equipped]

    def possible_draw(self, load_mw: Any, margin: float) -> tuple[Any, Any, Any, list[Any]]:
        """Describe in cvxpy every draw that can serve a flattened load, with limits tightened by the share `margin`.

        Return the draw, its summed excess over the limits, the batteries' wear, and the constraints that tie them.
        """
        return load_mw, 0.0, 0.0, []
