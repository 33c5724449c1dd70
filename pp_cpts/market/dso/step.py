"""The DSO's merit at a point, and its step (32)-(34) to a better tariff. Both methods use them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.errors import SolverError
from pp_cpts.grid.model import Expression, Limits
from pp_cpts.grid.solvers import solve
from pp_cpts.market.dso.objective import Objective
from pp_cpts.market.dso.supply import Bill, Supply
from pp_cpts.market.dso.tariffs import TariffSpace
from pp_cpts.market.operators.reaction import Reaction, Slopes

_SHORTFALL_WEIGHT = 20.0  # on profit below the floor
_FLOOR_MARGIN = 1e-4  # of the money scale; as with grid limits, a shortfall counts from half of it on
_MOST_REUSED_PRICES = 64  # above this, compiling a problem for any matrix costs more than it saves
_MOST_REUSED_ENTRIES = 5e7  # parameters x variables


@dataclass(frozen=True)
class Point:
    """A tariff with all that follows from it."""

    reaction: Reaction
    bill: Bill
    profit: float
    merit: float  # the objective, less penalties for broken limits


class Quadratic(NamedTuple):
    """value + slope' d + d' bend d, for a change d of the flattened tariffs. Only its concave part is used."""

    value: float
    slope: Floats
    bend: Floats


class Step(NamedTuple):
    tariff: Floats
    load_mw: Floats
    merit: float
    marginal_per_mw: Floats  # the cost of load at the step's optimum, congestion included


class Dso:
    def __init__(
        self, supply: Supply, space: TariffSpace, objective: Objective, period_h: float, solver: str, money_scale: float
    ) -> None:
        self.supply, self.space, self.objective = supply, space, objective
        self.period_h, self.solver, self.money_scale = period_h, solver, money_scale
        self._programmes: dict[tuple[Limits, bool], _Programme] = {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_programmes": {}}

    def supplied_by(self, supply: Supply) -> Dso:
        return Dso(supply, self.space, self.objective, self.period_h, self.solver, self.money_scale)

    @property
    def seeks_welfare(self) -> bool:
        return self.objective.goal == "welfare"

    def assess(self, reaction: Reaction, worth: float) -> Point:
        """`worth` is the drivers' surplus plus their payments; only the welfare goal reads it."""
        bill = self.supply.bill(reaction.load_mw)
        revenue = self.period_h * float((reaction.tariff * reaction.load_mw).sum())
        profit = revenue - bill.net_cost
        merit = (worth if self.seeks_welfare else revenue) - bill.loss
        if self.objective.min_profit is not None:
            floor = self.objective.min_profit + _FLOOR_MARGIN / 2 * self.money_scale
            merit -= _SHORTFALL_WEIGHT * max(floor - profit, 0)
        return Point(reaction, bill, profit, merit)

    def step(
        self,
        tariff: Floats,
        load_mw: Floats,
        slopes: Slopes,
        worth: tuple[float, Floats] | None,
        limits: Limits,
        *,
        radius: float = np.inf,
        proximity: float = 0.0,
    ) -> Step | None:
        """The best tariff within `radius` if load is linear in it. `proximity` is the weight in (32).

        `worth` holds that figure and its price gradient, for the welfare goal.
        """
        flat_tariff, flat_load, hours = tariff.ravel(), load_mw.ravel(), self.period_h
        revenue = Quadratic(
            float(hours * flat_tariff @ flat_load), hours * (flat_load + flat_tariff @ slopes.load), hours * slopes.load
        )
        gain = revenue
        if worth is not None:
            gain = Quadratic(worth[0], worth[1] @ slopes.price, hours / 2 * slopes.price.T @ slopes.load)
        gain = gain._replace(bend=gain.bend - proximity * np.eye(tariff.size))
        return self._programme(limits, ruled=True).solve(tariff, load_mw, slopes.load, gain, revenue, radius)

    def clearing_step(self, tariff: Floats, load_mw: Floats, load_slope: Floats, limits: Limits) -> Step | None:
        """Clear the market against a linear demand. Its marginal costs are the next guess at the DLMPs.

        Unlike the DLMPs of a fixed load, they do not jump when a limit starts to bind.
        """
        hours = self.period_h
        utility = Quadratic(0.0, hours * tariff.ravel() @ load_slope, hours / 2 * load_slope)
        return self._programme(limits, ruled=False).solve(tariff, load_mw, load_slope, utility, utility, np.inf)

    def _programme(self, limits: Limits, *, ruled: bool) -> _Programme:
        if (limits, ruled) not in self._programmes:
            self._programmes[limits, ruled] = _Programme(self, limits, ruled)
        return self._programmes[limits, ruled]


class _QuadraticTerm:
    def __init__(self, change: Expression) -> None:
        size = change.size
        self._value, self._slope, self._factor = (cp.Parameter(), cp.Parameter(size), cp.Parameter((size, size)))
        self.expression = self._value + self._slope @ change - cp.sum_squares(self._factor @ change)

    def assign(self, quadratic: Quadratic, span: float, money: float) -> None:
        self._value.value, self._slope.value = quadratic.value / money, quadratic.slope * span / money
        values, vectors = np.linalg.eigh(-(quadratic.bend + quadratic.bend.T) / 2 * span**2 / money)
        factor = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
        self._factor.value = np.linalg.qr(factor, mode="r")  # the same product with half the entries


class _Programme:
    """(32)-(34) over the supply's constraints. Tariffs are in spans, and money in the money scale."""

    def __init__(self, dso: Dso, limits: Limits, ruled: bool) -> None:
        self._dso, space = dso, dso.space
        self._span = space.span if ruled else max(space.high.max(), 1.0)
        n_periods, n_stations = len(space.block), len(space.group)
        size = n_periods * n_stations
        self._change, load = cp.Variable(size), cp.Variable(size)
        self._load_now, self._load_slope = cp.Parameter(size), cp.Parameter((size, size))
        self._gain, self._revenue = _QuadraticTerm(self._change), None
        terms = dso.supply.terms(cp.reshape(load, (n_stations, n_periods), order="F"), limits)
        self._load, self._demand = load, load == self._load_now + self._load_slope @ self._change
        constraints = [*terms.constraints, self._demand]
        merit = self._gain.expression - terms.loss / dso.money_scale
        self._level = cp.Variable(int(np.prod(space.shape))) if ruled else None
        if self._level is not None:
            self._tariff_now = cp.Parameter(size)
            self._low, self._high = cp.Parameter(self._level.size), cp.Parameter(self._level.size)
            constraints += [
                space.spread_matrix @ self._level == self._tariff_now + self._change,
                self._level >= self._low,
                self._level <= self._high,
                np.kron(space.block_share, np.eye(space.shape[1])) @ self._level <= space.max_mean / self._span,
            ]
        if ruled and dso.objective.min_profit is not None:
            self._revenue = _QuadraticTerm(self._change)
            floor = dso.objective.min_profit / dso.money_scale + _FLOOR_MARGIN
            merit -= _SHORTFALL_WEIGHT * cp.pos(floor - self._revenue.expression + terms.net_cost / dso.money_scale)
        self._problem = cp.Problem(cp.Maximize(merit), constraints)
        n_variables = sum(variable.size for variable in self._problem.variables())
        self._reuse = 2 * size**2 * n_variables <= _MOST_REUSED_ENTRIES and size <= _MOST_REUSED_PRICES

    def solve(
        self, tariff: Floats, load_mw: Floats, load_slope: Floats, gain: Quadratic, revenue: Quadratic, radius: float
    ) -> Step | None:
        dso, space, span = self._dso, self._dso.space, self._span
        self._load_now.value, self._load_slope.value = load_mw.ravel(), load_slope * span
        self._gain.assign(gain, span, dso.money_scale)
        if self._revenue is not None:
            self._revenue.assign(revenue, span, dso.money_scale)
        if self._level is not None:
            level = space.level(tariff)
            self._tariff_now.value = tariff.ravel() / span
            self._low.value = np.maximum(level - radius, space.low).ravel() / span
            self._high.value = np.minimum(level + radius, space.high).ravel() / span
        try:
            if not solve(self._problem, dso.solver, reuse=self._reuse):
                return None
        except SolverError:
            return None
        if self._level is None:
            tariff = tariff + span * self._change.value.reshape(tariff.shape)
        else:
            level = span * self._level.value.reshape(space.shape)
            # An interior-point solver stops just short of its bounds.
            for bound in (space.low, space.high):
                level = np.where(np.abs(level - bound) < 1e-5 * span, bound, level)
            tariff = space.allowed(level)
        marginal = -dso.money_scale * self._demand.dual_value.reshape(tariff.shape)
        return Step(tariff, self._load.value.reshape(tariff.shape), dso.money_scale * self._problem.value, marginal)
