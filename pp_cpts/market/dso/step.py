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
from pp_cpts.grid.programme import Expression
from pp_cpts.grid.solvers import solve
from pp_cpts.market.demand import Response
from pp_cpts.market.dso.supply import Bill, Supply, Terms
from pp_cpts.market.dso.tariffs import TariffSpace
from pp_cpts.market.operators.tangent import Slopes, block_product, concave_part

_SHORTFALL_WEIGHT = 20.0  # on profit below the floor
_FLOOR_MARGIN = 1e-4  # of the money scale; as with grid limits, a shortfall counts from half of it on


@dataclass(frozen=True)
class Point:
    """A tariff with all that follows from it."""

    tariff: Floats
    response: Response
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


class Step(NamedTuple):
    tariff: Floats
    load_mw: Floats
    merit: float
    points: list[Floats]  # of each scenario's power flow, with the new controls
    marginal_per_mw: Floats  # the cost of load at the step's optimum, congestion included
    terms: Terms
    money_scale: float  # of the duals in `terms`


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

    def assess(self, tariff: Floats, response: Response, bill: Bill) -> Point:
        revenue = self.period_h * float((tariff * bill.operations[0].load_mw).sum())
        profit, floor = revenue - bill.net_cost, self.supply.objective.min_profit
        merit = (self.worth(response) if self.seeks_welfare else revenue) - bill.loss
        if floor is not None:
            merit -= _SHORTFALL_WEIGHT * max(floor + _FLOOR_MARGIN / 2 * self.money_scale - profit, 0)
        return Point(tariff, response, bill, profit, merit)

    def outlook(self, tariff: Floats, load_mw: Floats, response: Response, slopes: Slopes) -> Outlook:
        hours = self.period_h
        revenue = gain = Quadratic(
            float(hours * (tariff * load_mw).sum()),
            hours * (load_mw + block_product(slopes.load, tariff)),
            [hours * block for block in slopes.load],
        )
        if self.seeks_welfare:
            by_price = self.worth_gradient(response)
            bend = [hours / 2 * price.T @ load for price, load in zip(*slopes)]
            gain = Quadratic(self.worth(response), block_product(slopes.price, by_price), bend)
        return Outlook(tariff, load_mw, slopes.load, gain, revenue)

    def step(self, outlook: Outlook, linear: list[Linearised], radius: Floats | float = 1.0) -> Step:
        """The best tariff within `radius`, a share of the span by block and group. Raises SolverError."""
        space, level = self.space, self.space.level(outlook.tariff)
        down = np.maximum((space.low - level) / space.span, -radius).ravel()
        up = np.minimum((space.high - level) / space.span, radius).ravel()
        change, to_tariffs = cp.Variable(level.size), space.span * space.spread_matrix
        means = sparse.kron(space.block_share[None], sparse.eye_array(len(space.low)), format="csr")
        spare = (space.max_mean - space.block_share @ level) / space.span
        limits = [change >= down, change <= np.maximum(up, down), means @ change <= np.maximum(spare, 0)]
        reach = to_tariffs @ np.maximum(-down, up)
        terms, merit = self._programme(outlook, linear, change, to_tariffs, reach, float(np.max(radius)))
        if (floor := self.supply.objective.min_profit) is not None:
            profit = self._expression(outlook.revenue, change, to_tariffs) - terms.net_cost / self.money_scale
            merit -= _SHORTFALL_WEIGHT * cp.pos(floor / self.money_scale + _FLOOR_MARGIN - profit)
        value = self._maximise(merit, terms.constraints + limits)
        level = level + space.span * change.value.reshape(space.shape)
        for bound in (space.low, space.high):  # an interior-point solver stops just short of them
            level = np.where(np.abs(level - bound) < 1e-6 * space.span, bound, level)
        return self._read(outlook, space.allowed(level), value, terms)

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
        return terms, self._expression(outlook.gain, change, to_tariffs) - terms.loss / self.money_scale

    def _expression(self, quadratic: Quadratic, change: Expression, to_tariffs: sparse.csr_array) -> Expression:
        bend = -to_tariffs.T @ sparse.block_diag([concave_part(block) for block in quadratic.bend]) @ to_tariffs
        bend = sparse.csc_array(bend + bend.T) / (2 * self.money_scale)
        linear = (quadratic.value + (quadratic.slope.ravel() @ to_tariffs) @ change) / self.money_scale
        return linear - cp.quad_form(change, bend, assume_PSD=True) if bend.count_nonzero() else linear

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
