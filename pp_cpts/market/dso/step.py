"""The DSO's merit at a point, and its step (32)-(34) to a better tariff. All methods use them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from pp_cpts._checks import Floats
from pp_cpts.errors import SolverError
from pp_cpts.grid.local import Linearised
from pp_cpts.grid.network import diagonal
from pp_cpts.grid.programme import Expression
from pp_cpts.grid.solvers import solve
from pp_cpts.market.demand import Response
from pp_cpts.market.dso.bend import bend_loss
from pp_cpts.market.dso.meters import Meters
from pp_cpts.market.dso.supply import Bill, Supply, Terms
from pp_cpts.market.dso.tariffs import TariffSpace
from pp_cpts.market.operators.sites import DRAW_MARGIN, Schedule
from pp_cpts.market.operators.tangent import Slopes, block_product, snapped

_SHORTFALL_WEIGHT = 20.0  # on profit below the floor
_FLOOR_MARGIN = 1e-4  # of the money scale; as with grid limits, a shortfall counts from half of it on


@dataclass(frozen=True)
class Point:
    """A tariff with all that follows from it."""

    tariff: Floats
    response: Response
    schedule: Schedule
    bill: Bill
    profit: float
    merit: float  # the objective, less penalties for broken limits

    @property
    def load_mw(self) -> Floats:
        """What the grid was billed for."""
        return self.bill.operations[0].load_mw


class Quadratic(NamedTuple):
    """value + slope' d + d' bend d, for a change d of the tariffs. Only the concave part of `bend` is used."""

    value: float
    slope: Floats
    bend: list[Floats]


class Outlook(NamedTuple):
    """How the DSO expects the market to answer a change of tariffs."""

    tariff: Floats
    load_mw: Floats
    load_slope: list[Floats]
    gain: Quadratic
    revenue: Quadratic
    sales_mw: Floats | float = 0.0  # the drivers' own load, and its slope where equipment sets it apart from the draw
    sales_slope: Floats | None = None

    def corrected(self, step: Step, trial: Point) -> Outlook:
        """With the error that it made at this step known."""
        change = (step.tariff - self.tariff).ravel()
        expected_mw = 0 if self.sales_slope is None else (self.sales_slope @ change).reshape(self.tariff.shape)
        load_mw = self.load_mw + trial.load_mw - step.load_mw
        return self._replace(load_mw=load_mw, sales_mw=trial.response.load_mw - expected_mw)


class Step(NamedTuple):
    tariff: Floats
    load_mw: Floats
    merit: float
    points: list[Floats]  # of each scenario's power flow, with the new controls
    marginal_per_mw: Floats  # the cost of load at the step's optimum, congestion included
    terms: Terms
    money_scale: float  # of the duals in `terms`
    cap_share: Floats | float = 0.0  # by station: the part of more revenue that the cap on its paid mean takes back


@dataclass(frozen=True)
class Dso:
    supply: Supply
    space: TariffSpace
    period_h: float
    solver: str
    money_scale: float

    @property
    def seeks_welfare(self) -> bool:
        return self.supply.objective.goal == "welfare"

    def worth(self, response: Response) -> float:
        """What charging is worth to all parties together, before the grid's costs: surplus plus payments."""
        return response.surplus + self.period_h * float((response.price * response.load_mw).sum())

    def worth_gradient(self, response: Response) -> Floats:
        return response.surplus_gradient() + self.period_h * (
            response.load_mw + response.price_gradient(response.price)
        )

    def assess(self, tariff: Floats, response: Response, schedule: Schedule, bill: Bill) -> Point:
        revenue = self._revenue(tariff, bill.operations[0].load_mw, schedule)
        profit, floor = revenue - bill.net_cost, self.supply.objective.min_profit
        merit = (self.worth(response) - float(np.sum(schedule.wear)) if self.seeks_welfare else revenue) - bill.loss
        if floor is not None:
            merit -= _SHORTFALL_WEIGHT * max(floor + _FLOOR_MARGIN / 2 * self.money_scale - profit, 0)
        return Point(tariff, response, schedule, bill, profit, merit)

    def _revenue(self, tariff: Floats, load_mw: Floats, schedule: Schedule) -> float:
        return float(self.period_h * (tariff * load_mw).sum() + np.sum(schedule.demand_charge))

    def outlook(self, point: Point, load_mw: Floats, slopes: Slopes) -> Outlook:
        hours, tariff, response = self.period_h, point.tariff, point.response
        revenue = gain = Quadratic(
            self._revenue(tariff, load_mw, point.schedule),
            hours * (load_mw + block_product(slopes.load, tariff)) + slopes.demand_charges,
            [hours * block for block in slopes.load],
        )
        if self.seeks_welfare:
            slope = block_product(slopes.price, self.worth_gradient(response)) - slopes.wear
            # A battery answers the tariff itself, and not the price.
            bend = [hours / 2 * (load if np.ndim(slopes.wear) else price.T @ load) for price, load in zip(*slopes[:2])]
            gain = Quadratic(self.worth(response) - float(np.sum(point.schedule.wear)), slope, bend)
        return Outlook(tariff, load_mw, slopes.load, gain, revenue, response.load_mw, slopes.sales)

    def step(self, outlook: Outlook, linear: list[Linearised], radius: Floats | float = 1.0) -> Step:
        """The best tariff within `radius`, a share of the span by block and group. Raises SolverError."""
        space, level = self.space, self.space.level(outlook.tariff)
        down = np.maximum((space.low - level) / space.span, -radius).ravel()
        up = np.minimum((space.high - level) / space.span, radius).ravel()
        change, to_tariffs = cp.Variable(level.size), space.span * space.spread_matrix
        means, spare = self._means(outlook, level)
        cap = means @ change <= np.maximum(spare, 0)
        reach = to_tariffs @ np.maximum(-down, up)
        terms, merit = self._programme(outlook, linear, change, to_tariffs, reach, float(np.max(radius)))
        if (floor := self.supply.objective.min_profit) is not None:
            profit = self._expression(outlook.revenue, change, to_tariffs, terms) - terms.net_cost / self.money_scale
            merit -= _SHORTFALL_WEIGHT * cp.pos(floor / self.money_scale + _FLOOR_MARGIN - profit)
        if outlook.sales_slope is not None and np.isfinite(self.supply.max_draw_mw).any():
            # An operator keeps its limit if any schedule does, so the step must leave it one.
            sales_mw = np.ravel(outlook.sales_mw) + (outlook.sales_slope @ to_tariffs) @ change
            meters = Meters(self.supply.opfs[0].case.equipment, self.period_h, sales_mw)
            overdraw_mwh = self.period_h * cp.sum(cp.pos(meters.overdraw_mw(DRAW_MARGIN)))
            merit -= self.supply.penalty_per_mwh / self.money_scale * overdraw_mwh
            terms.constraints += meters.constraints
        value = self._maximise(merit, [*terms.constraints, change >= down, change <= np.maximum(up, down), cap])
        level = snapped(level + space.span * change.value.reshape(space.shape), space.low, space.high, space.span)
        if space.max_paid_mean is None:
            return self._read(outlook, space.allowed(level), value, terms)
        cap_share = self.money_scale * cap.dual_value / (self.period_h * space.span * _totals(outlook.load_mw))
        step = self._read(outlook, space.tariff(np.clip(level, space.low, space.high)), value, terms)
        return step._replace(cap_share=cap_share)

    def _means(self, outlook: Outlook, level: Floats) -> tuple[sparse.csr_array, Floats]:
        """How the capped means follow the levels, and how far they may rise, both in shares of the span."""
        space, n_periods = self.space, len(outlook.tariff)
        if space.max_paid_mean is None:
            means = sparse.kron(space.block_share[None], sparse.eye_array(len(space.low)), format="csr")
            return means, (space.max_mean - space.block_share @ level) / space.span
        above, total_mw = outlook.tariff - space.max_paid_mean, _totals(outlook.load_mw)
        paid = diagonal(above.ravel()) @ sparse.block_diag(outlook.load_slope) + diagonal(outlook.load_mw.ravel())
        means = sparse.kron(np.ones((1, n_periods)), diagonal(1 / total_mw)) @ paid @ space.spread_matrix
        return sparse.csr_array(means), -(above * outlook.load_mw).sum(axis=0) / total_mw / space.span

    def clearing_step(
        self, tariff: Floats, load_mw: Floats, load_slope: list[Floats], linear: list[Linearised]
    ) -> Step:
        """Clear the market against a linear demand. Its marginal costs are the next guess at the DLMPs.

        Unlike the DLMPs of a fixed load, they do not jump when a limit starts to bind.
        """
        hours, scale = self.period_h, max(self.space.high.max(), 1.0)
        utility = Quadratic(0.0, hours * block_product(load_slope, tariff), [hours / 2 * block for block in load_slope])
        outlook, change = Outlook(tariff, load_mw, load_slope, utility, utility), cp.Variable(tariff.size)
        to_tariffs = scale * sparse.eye_array(tariff.size, format="csr")
        terms, merit = self._programme(outlook, linear, change, to_tariffs, np.full(tariff.size, scale), 1.0)
        value = self._maximise(merit, terms.constraints)
        return self._read(outlook, tariff + scale * change.value.reshape(tariff.shape), value, terms)

    def _programme(
        self,
        outlook: Outlook,
        linear: list[Linearised],
        change: Expression,
        to_tariffs: sparse.csr_array,
        reach: Floats,
        radius: float,
    ) -> tuple[Terms, Expression]:
        """The supply's terms, and the merit in the money scale. `reach` bounds the change in each tariff."""
        slope = sparse.csr_array(sparse.block_diag(outlook.load_slope))
        offset_mw = (outlook.load_mw - linear[0].operation.load_mw).ravel()
        reach_mw = (abs(slope) @ reach + np.abs(offset_mw)).reshape(outlook.load_mw.shape)
        terms = Terms(self.supply, linear, (slope @ to_tariffs) @ change + offset_mw, reach_mw, radius)
        return terms, self._expression(outlook.gain, change, to_tariffs, terms) - terms.loss / self.money_scale

    def _expression(
        self, quadratic: Quadratic, change: Expression, to_tariffs: sparse.csr_array, terms: Terms
    ) -> Expression:
        linear = (quadratic.value + (quadratic.slope.ravel() @ to_tariffs) @ change) / self.money_scale
        return linear - bend_loss(quadratic.bend, change, to_tariffs, self.money_scale, terms.constraints)

    def _maximise(self, merit: Expression, constraints: list[cp.Constraint]) -> float:
        problem = cp.Problem(cp.Maximize(merit), constraints)
        if not solve(problem, self.solver):
            raise SolverError(f"{self.solver} took the DSO's step for infeasible, which it cannot be.")
        return float(self.money_scale * problem.value)

    def _read(self, outlook: Outlook, tariff: Floats, merit: float, terms: Terms) -> Step:
        load_mw = outlook.load_mw + block_product([block.T for block in outlook.load_slope], tariff - outlook.tariff)
        marginal = self.money_scale * np.sum([model.station_prices() for model in terms.models], axis=0)
        return Step(
            tariff, load_mw, merit, [model.point() for model in terms.models], marginal, terms, self.money_scale
        )


def _totals(load_mw: Floats) -> Floats:
    """By station, and above 0."""
    return np.maximum(load_mw.sum(axis=0), 1e-6 * load_mw.sum() + 1e-12)
