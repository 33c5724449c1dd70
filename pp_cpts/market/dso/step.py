"""The DSO's merit at a point, and its step (32)-(34) to a better tariff. All methods use them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from pp_cpts.charging.sites.equipped import DRAW_MARGIN
from pp_cpts.charging.sites.plain import Schedule, Sensitivities, Sites
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import SolverError
from pp_cpts.core.linear import block_product, snapped
from pp_cpts.grid.opf.linearised import Linearised
from pp_cpts.grid.opf.programme import Expression
from pp_cpts.grid.opf.solvers import solve
from pp_cpts.grid.reading.network import diagonal
from pp_cpts.market import money
from pp_cpts.market.demand import Response
from pp_cpts.market.dso.curvature import curvature_loss
from pp_cpts.market.dso.supply import GridCost, Supply, Terms
from pp_cpts.market.dso.tariffs import TariffSpace

_SHORTFALL_WEIGHT = 20.0  # on profit below the floor
_FLOOR_MARGIN = 1e-4  # of the money scale; as with grid limits, a shortfall counts from half of it on


@dataclass(frozen=True)
class Point:
    """A tariff with all that follows from it."""

    tariff: Floats
    response: Response
    schedule: Schedule
    grid: GridCost
    profit: float
    merit: float  # the objective, less penalties for broken limits
    residual: float = 0.0  # of the operators' first-order conditions


class Quadratic(NamedTuple):
    """value + slope' d + d' curvature d, for a change d of the tariffs. Only the curvature's concave part is used."""

    value: float
    slope: Floats
    curvature: list[Floats]


class Forecast(NamedTuple):
    """How the DSO expects the market to answer a change of tariffs."""

    tariff: Floats
    draw_mw: Floats
    draw_slope: list[Floats]
    gain: Quadratic
    revenue: Quadratic
    load_mw: Floats
    load_slope: list[Floats]

    def damped(self, factor: float) -> Forecast:
        return self._replace(gain=self.gain._replace(curvature=[factor * block for block in self.gain.curvature]))

    def corrected(self, step: Step, trial: Point) -> Forecast:
        """With the error that it made at this step known."""
        expected_mw = block_product([block.T for block in self.load_slope], step.tariff - self.tariff)
        draw_mw = self.draw_mw + trial.schedule.draw_mw - step.draw_mw
        return self._replace(draw_mw=draw_mw, load_mw=trial.response.load_mw - expected_mw)


class Step(NamedTuple):
    tariff: Floats
    draw_mw: Floats
    merit: float
    controls: list[Floats]  # each scenario's point of the power flow, with the units' new set points
    marginal_per_mw: Floats  # the cost of load at the step's optimum, congestion included
    cap_share: Floats | float = 0.0  # by station: the part of more revenue that the cap on its paid mean takes back
    dlmps: tuple[Floats, ...] = ()  # of a clearing, by scenario


@dataclass(frozen=True)
class Dso:
    supply: Supply
    sites: Sites
    space: TariffSpace
    period_h: float
    solver: str
    money_scale: float

    @property
    def seeks_welfare(self) -> bool:
        return self.supply.objective.goal == "welfare"

    def worth(self, response: Response, schedule: Schedule) -> float:
        """What charging is worth to all parties together, before the grid's costs."""
        return response.surplus + float(np.sum(money.takings(self.period_h, response) - schedule.wear))

    def worth_gradient(self, response: Response) -> Floats:
        return response.surplus_gradient() + self.period_h * (
            response.load_mw + response.price_gradient(response.price)
        )

    def assess(self, tariff: Floats, response: Response, schedule: Schedule, grid: GridCost) -> Point:
        revenue = float(money.payments(self.period_h, tariff, schedule).sum())
        profit, floor = revenue - grid.net_cost, self.supply.objective.min_profit
        merit = (self.worth(response, schedule) if self.seeks_welfare else revenue) - grid.loss
        if floor is not None:
            merit -= _SHORTFALL_WEIGHT * max(floor + _FLOOR_MARGIN / 2 * self.money_scale - profit, 0)
        return Point(tariff, response, schedule, grid, profit, merit)

    def forecast(self, point: Point, draw_mw: Floats, slopes: Sensitivities) -> Forecast:
        hours, tariff, response = self.period_h, point.tariff, point.response
        revenue = gain = Quadratic(
            float(money.payments(hours, tariff, point.schedule._replace(draw_mw=draw_mw)).sum()),
            hours * (draw_mw + block_product(slopes.draw, tariff)) + slopes.demand_charges,
            [hours * block for block in slopes.draw],
        )
        if self.seeks_welfare:
            slope = block_product(slopes.price, self.worth_gradient(response)) - slopes.wear
            curvature = [hours / 2 * signal.T @ draw for signal, draw in zip(slopes.signal, slopes.draw)]
            gain = Quadratic(self.worth(response, point.schedule), slope, curvature)
        return Forecast(tariff, draw_mw, slopes.draw, gain, revenue, response.load_mw, slopes.load)

    def step(self, forecast: Forecast, linear: list[Linearised], radius: Floats | float = 1.0) -> Step:
        """The best tariff within `radius`, a share of the span by block and group. Raises SolverError."""
        space, level = self.space, self.space.level(forecast.tariff)
        down = np.maximum((space.low - level) / space.span, -radius).ravel()
        up = np.minimum((space.high - level) / space.span, radius).ravel()
        change, to_tariffs = cp.Variable(level.size), space.span * space.spread_matrix
        means, spare = self._means(forecast, level)
        cap = means @ change <= np.maximum(spare, 0)
        reach = to_tariffs @ np.maximum(-down, up)
        terms, merit = self._programme(forecast, linear, change, to_tariffs, reach, float(np.max(radius)))
        if (floor := self.supply.objective.min_profit) is not None:
            profit = self._expression(forecast.revenue, change, to_tariffs, terms) - terms.net_cost / self.money_scale
            merit -= _SHORTFALL_WEIGHT * cp.pos(floor / self.money_scale + _FLOOR_MARGIN - profit)
        if np.isfinite(self.supply.max_draw_mw).any():
            # An operator keeps its limit if any schedule does, so the step must leave it one.
            load_mw = forecast.load_mw.ravel() + (sparse.block_diag(forecast.load_slope) @ to_tariffs) @ change
            _, excess_mw, _, possible = self.sites.possible_draw(load_mw, DRAW_MARGIN)
            merit -= self.supply.penalty_per_mwh / self.money_scale * self.period_h * excess_mw
            terms.constraints += possible
        value = self._maximise(merit, [*terms.constraints, change >= down, change <= np.maximum(up, down), cap])
        level = snapped(level + space.span * change.value.reshape(space.shape), space.low, space.high, space.span)
        if space.max_paid_mean is None:
            return self._read(forecast, space.allowed(level), value, terms)
        cap_share = self.money_scale * cap.dual_value / (self.period_h * space.span * _totals(forecast.draw_mw))
        step = self._read(forecast, space.tariff(np.clip(level, space.low, space.high)), value, terms)
        return step._replace(cap_share=cap_share)

    def _means(self, forecast: Forecast, level: Floats) -> tuple[sparse.csr_array, Floats]:
        """How the capped means follow the levels, and how far they may rise, both in shares of the span."""
        space, n_periods = self.space, len(forecast.tariff)
        if space.max_paid_mean is None:
            means = sparse.kron(space.block_share[None], sparse.eye_array(len(space.low)), format="csr")
            return means, (space.max_mean - space.block_share @ level) / space.span
        above, total_mw = forecast.tariff - space.max_paid_mean, _totals(forecast.draw_mw)
        paid = diagonal(above.ravel()) @ sparse.block_diag(forecast.draw_slope) + diagonal(forecast.draw_mw.ravel())
        means = sparse.kron(np.ones((1, n_periods)), diagonal(1 / total_mw)) @ paid @ space.spread_matrix
        return sparse.csr_array(means), -(above * forecast.draw_mw).sum(axis=0) / total_mw / space.span

    def clearing_step(
        self,
        tariff: Floats,
        draw_mw: Floats,
        draw_slope: list[Floats],
        linear: list[Linearised],
        cost_slope: list[Floats] | None = None,
    ) -> Step:
        """Clear the market against a linear demand. Its marginal costs are the next guess at the DLMPs.

        Unlike the DLMPs of a fixed load, they do not jump when a limit starts to bind.
        """
        hours, scale = self.period_h, max(self.space.high.max(), 1.0)
        curvature = [hours / 2 * block for block in draw_slope]
        if cost_slope is not None:
            curvature = [hours / 2 * (draw - draw @ cost @ draw) for draw, cost in zip(draw_slope, cost_slope)]
        utility = Quadratic(0.0, hours * block_product(draw_slope, tariff), curvature)
        forecast, change = (
            Forecast(tariff, draw_mw, draw_slope, utility, utility, draw_mw, draw_slope),
            cp.Variable(tariff.size),
        )
        to_tariffs = scale * sparse.eye_array(tariff.size, format="csr")
        terms, merit = self._programme(forecast, linear, change, to_tariffs, np.full(tariff.size, scale), 1.0)
        value = self._maximise(merit, terms.constraints)
        step = self._read(forecast, tariff + scale * change.value.reshape(tariff.shape), value, terms)
        per_mwh = self.money_scale / (self.supply.weights * hours)
        return step._replace(dlmps=tuple(unit * model.node_prices() for unit, model in zip(per_mwh, terms.models)))

    def _programme(
        self,
        forecast: Forecast,
        linear: list[Linearised],
        change: Expression,
        to_tariffs: sparse.csr_array,
        reach: Floats,
        radius: float,
    ) -> tuple[Terms, Expression]:
        """The supply's terms, and the merit in the money scale. `reach` bounds the change in each tariff."""
        slope = sparse.csr_array(sparse.block_diag(forecast.draw_slope))
        offset_mw = (forecast.draw_mw - linear[0].operation.load_mw).ravel()
        reach_mw = (abs(slope) @ reach + np.abs(offset_mw)).reshape(forecast.draw_mw.shape)
        terms = Terms(self.supply, linear, (slope @ to_tariffs) @ change + offset_mw, reach_mw, radius)
        return terms, self._expression(forecast.gain, change, to_tariffs, terms) - terms.loss / self.money_scale

    def _expression(
        self, quadratic: Quadratic, change: Expression, to_tariffs: sparse.csr_array, terms: Terms
    ) -> Expression:
        linear = (quadratic.value + (quadratic.slope.ravel() @ to_tariffs) @ change) / self.money_scale
        return linear - curvature_loss(quadratic.curvature, change, to_tariffs, self.money_scale, terms.constraints)

    def _maximise(self, merit: Expression, constraints: list[cp.Constraint]) -> float:
        problem = cp.Problem(cp.Maximize(merit), constraints)
        if not solve(problem, self.solver):
            raise SolverError(f"{self.solver} took the DSO's step for infeasible, which it cannot be.")
        return float(self.money_scale * problem.value)

    def _read(self, forecast: Forecast, tariff: Floats, merit: float, terms: Terms) -> Step:
        draw_mw = forecast.draw_mw + block_product([block.T for block in forecast.draw_slope], tariff - forecast.tariff)
        marginal = self.money_scale * np.sum([model.station_prices() for model in terms.models], axis=0)
        return Step(tariff, draw_mw, merit, [model.point() for model in terms.models], marginal)


def _totals(load_mw: Floats) -> Floats:
    """By station, and above 0."""
    return np.maximum(load_mw.sum(axis=0), 1e-6 * load_mw.sum() + 1e-12)
