"""The DSO's merit at a solved market, and its step (32)-(34) to a better tariff. All methods use them.

The step is a convex programme. It maximises a concave forecast of the gain, less the cost of supply on the linearised
power flow. So that the solver sees numbers near 1, tariffs are counted in their span and money in `money_scale`.
"""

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
from pp_cpts.market.dso.forecast import Forecast, Quadratic, Step
from pp_cpts.market.dso.supply import GridCost, Supply, Terms
from pp_cpts.market.dso.tariffs import TariffSpace

_SHORTFALL_WEIGHT = 20.0  # the penalty on each unit of profit below the floor
_FLOOR_MARGIN = (
    1e-4  # of the money scale. A step aims this far above the floor, and a shortfall counts from half of it.
)


@dataclass(frozen=True)
class Point:
    """A tariff with all that follows from it."""

    tariff: Floats
    response: Response  # the operators' prices, and the drivers' answer to them
    schedule: Schedule  # what the sites draw to serve that load
    grid: GridCost
    profit: float  # the DSO's
    merit: float  # the objective, less penalties for broken limits
    residual: float = 0.0  # of the operators' first-order conditions


class _TariffChange(NamedTuple):
    """The variable of a programme. `to_tariffs @ variable` is the change in the flattened tariffs."""

    variable: cp.Variable
    to_tariffs: sparse.csr_array


@dataclass(frozen=True)
class Dso:
    """The leader of the game: what it may set, what it pays for supply, and how it rates the outcome."""

    supply: Supply
    sites: Sites
    space: TariffSpace
    period_h: float
    solver: str
    money_scale: float  # a typical revenue
    load_revenue: money.LoadRevenue = money.LoadRevenue()

    @property
    def seeks_welfare(self) -> bool:
        return self.supply.objective.goal == "welfare"

    def worth(self, response: Response, schedule: Schedule) -> float:
        """Return what charging is worth to all parties together, before the grid's costs."""
        return response.surplus + float(np.sum(money.takings(self.period_h, response) - schedule.wear))

    def worth_gradient(self, response: Response) -> Floats:
        """Return d worth / d price, without the batteries' wear."""
        surplus_gradient = response.surplus_gradient()
        takings_gradient = self.period_h * (response.load_mw + response.price_gradient(response.price))
        return surplus_gradient + takings_gradient

    def assess(self, tariff: Floats, response: Response, schedule: Schedule, grid: GridCost) -> Point:
        """Give a solved market its profit and its merit."""
        revenue = float(money.payments(self.period_h, tariff, schedule).sum()) + self.load_revenue.at(tariff)
        profit = revenue - grid.net_cost
        gain = self.worth(response, schedule) if self.seeks_welfare else revenue
        merit = gain - grid.loss
        floor = self.supply.objective.min_profit
        if floor is not None:
            merit -= _SHORTFALL_WEIGHT * max(floor + _FLOOR_MARGIN / 2 * self.money_scale - profit, 0)
        return Point(tariff, response, schedule, grid, profit, merit)

    def forecast(self, point: Point, draw_mw: Floats, slopes: Sensitivities) -> Forecast:
        """Expand the gain around a point, for a draw that starts at `draw_mw` and is linear in the tariffs."""
        hours = self.period_h
        response = point.response
        from_stations = float(money.payments(hours, point.tariff, point.schedule._replace(draw_mw=draw_mw)).sum())
        slope_from_stations = hours * (draw_mw + block_product(slopes.draw, point.tariff)) + slopes.demand_charges
        revenue = Quadratic(
            value=from_stations + self.load_revenue.at(point.tariff),
            slope=slope_from_stations + self.load_revenue.mwh_at_mean_tariff / point.tariff.size,
            curvature=[hours * block for block in slopes.draw],
        )
        gain = revenue
        if self.seeks_welfare:
            gain = Quadratic(
                slope=block_product(slopes.price, self.worth_gradient(response)) - slopes.wear,
                curvature=[hours / 2 * signal.T @ draw for signal, draw in zip(slopes.signal, slopes.draw)],
                value=self.worth(response, point.schedule),
            )
        return Forecast(point.tariff, draw_mw, slopes.draw, gain, revenue, response.load_mw, slopes.load)

    def step(self, forecast: Forecast, linear: list[Linearised], radius: Floats | float = 1.0) -> Step:
        """Find the tariff with the best forecast merit within a trust region. Raises SolverError.

        `linear` holds each scenario's power flow. `radius` is a share of the span, by block and group.
        """
        space = self.space
        level = space.level(forecast.tariff)
        down = np.maximum((space.low - level) / space.span, -radius).ravel()
        up = np.minimum((space.high - level) / space.span, radius).ravel()
        change = _TariffChange(cp.Variable(level.size), space.span * space.spread_matrix)
        mean_slopes, room_below_cap = self._capped_means(forecast, level)
        cap = mean_slopes @ change.variable <= np.maximum(room_below_cap, 0)

        reach = change.to_tariffs @ np.maximum(-down, up)
        terms, merit = self._modelled_merit(forecast, linear, change, reach, float(np.max(radius)))
        merit = self._less_penalties(merit, forecast, change, terms)
        box = [change.variable >= down, change.variable <= np.maximum(up, down)]
        best_merit = self._maximise(merit, [*terms.constraints, *box, cap])

        level = level + space.span * change.variable.value.reshape(space.shape)
        level = snapped(level, space.low, space.high, space.span)
        if space.max_paid_mean is None:
            return self._read_step(forecast, space.allowed(level), best_merit, terms)
        step = self._read_step(forecast, space.tariff(np.clip(level, space.low, space.high)), best_merit, terms)
        revenue_per_span = self.period_h * space.span * _station_totals(forecast.draw_mw)
        return step._replace(cap_share=self.money_scale * cap.dual_value / revenue_per_span)

    def clearing_step(
        self,
        tariff: Floats,
        draw_mw: Floats,
        draw_slope: list[Floats],
        linear: list[Linearised],
        cost_slope: list[Floats] | None = None,
    ) -> Step:
        """Clear the market against a linear demand, by maximising the area under it less the cost of supply.

        The step's marginal costs are the next guess at the distribution locational marginal prices (DLMPs). Unlike
        those of a fixed load, they do not jump when a limit starts to bind. `cost_slope` is d marginal cost / d draw
        beyond what the linear power flow knows. It shapes the step, but is not part of the marginal costs returned.
        """
        hours = self.period_h
        if cost_slope is None:
            curvature = [hours / 2 * block for block in draw_slope]
        else:
            curvature = [hours / 2 * (draw - draw @ cost @ draw) for draw, cost in zip(draw_slope, cost_slope)]
        utility = Quadratic(0.0, hours * block_product(draw_slope, tariff), curvature)
        forecast = Forecast(
            tariff, draw_mw, draw_slope, gain=utility, revenue=utility, load_mw=draw_mw, load_slope=draw_slope
        )
        # No bound or rule ties these tariffs, so each is a variable of its own.
        scale = max(self.space.high.max(), 1.0)
        change = _TariffChange(cp.Variable(tariff.size), scale * sparse.eye_array(tariff.size, format="csr"))
        terms, merit = self._modelled_merit(forecast, linear, change, reach=np.full(tariff.size, scale), radius=1.0)
        best_merit = self._maximise(merit, terms.constraints)

        cleared_tariff = tariff + scale * change.variable.value.reshape(tariff.shape)
        step = self._read_step(forecast, cleared_tariff, best_merit, terms)
        to_per_mwh = self.money_scale / (self.supply.weights * hours)
        dlmps = tuple(factor * model.node_prices() for factor, model in zip(to_per_mwh, terms.models))
        return step._replace(dlmps=dlmps)

    def _capped_means(self, forecast: Forecast, level: Floats) -> tuple[sparse.csr_array, Floats]:
        """Return how the capped mean tariffs follow the levels, and how far they may rise, in shares of the span."""
        space = self.space
        if space.max_paid_mean is None:
            slopes = sparse.kron(space.block_share[None], sparse.eye_array(len(space.low)), format="csr")
            return slopes, (space.max_mean - space.block_share @ level) / space.span
        # A station's paid mean keeps its cap if the sum of (tariff - cap) x draw is at most 0. That is linearised.
        above_cap = forecast.tariff - space.max_paid_mean
        total_mw = _station_totals(forecast.draw_mw)
        through_draw = diagonal(above_cap.ravel()) @ sparse.block_diag(forecast.draw_slope)
        excess_slopes = through_draw + diagonal(forecast.draw_mw.ravel())
        over_periods = sparse.kron(np.ones((1, len(forecast.tariff))), diagonal(1 / total_mw))
        slopes = sparse.csr_array(over_periods @ excess_slopes @ space.spread_matrix)
        return slopes, -(above_cap * forecast.draw_mw).sum(axis=0) / total_mw / space.span

    def _modelled_merit(
        self, forecast: Forecast, linear: list[Linearised], change: _TariffChange, reach: Floats, radius: float
    ) -> tuple[Terms, Expression]:
        """Return the supply's terms, and the gain less their cost, in the money scale.

        `reach` bounds the change in each tariff, and so tells which grid limits could bind. The grid's units may
        cross the share `radius` of their ranges.
        """
        draw_slope = sparse.csr_array(sparse.block_diag(forecast.draw_slope))
        offset_mw = (forecast.draw_mw - linear[0].operation.load_mw).ravel()  # from where the flow was linearised
        reach_mw = (abs(draw_slope) @ reach + np.abs(offset_mw)).reshape(forecast.draw_mw.shape)
        change_mw = (draw_slope @ change.to_tariffs) @ change.variable + offset_mw
        terms = Terms(self.supply, linear, change_mw, reach_mw, radius)
        return terms, self._concave_expression(forecast.gain, change, terms) - terms.loss / self.money_scale

    def _less_penalties(self, merit: Expression, forecast: Forecast, change: _TariffChange, terms: Terms) -> Expression:
        """Subtract the penalties on profit below its floor and on draw above its limit. Adds to `terms.constraints`."""
        floor = self.supply.objective.min_profit
        if floor is not None:
            profit = self._concave_expression(forecast.revenue, change, terms) - terms.net_cost / self.money_scale
            merit -= _SHORTFALL_WEIGHT * cp.pos(floor / self.money_scale + _FLOOR_MARGIN - profit)
        if np.isfinite(self.supply.max_draw_mw).any():
            # An operator keeps its limit if any schedule does, so the step must leave it one.
            load_slope = sparse.block_diag(forecast.load_slope) @ change.to_tariffs
            load_mw = forecast.load_mw.ravel() + load_slope @ change.variable
            _, excess_mw, _, schedule_constraints = self.sites.possible_draw(load_mw, DRAW_MARGIN)
            merit -= self.supply.penalty_per_mwh / self.money_scale * self.period_h * excess_mw
            terms.constraints += schedule_constraints
        return merit

    def _concave_expression(self, quadratic: Quadratic, change: _TariffChange, terms: Terms) -> Expression:
        """Write a quadratic for cvxpy, in the money scale. May add to `terms.constraints`."""
        variable, to_tariffs = change
        linear = (quadratic.value + (quadratic.slope.ravel() @ to_tariffs) @ variable) / self.money_scale
        return linear - curvature_loss(quadratic.curvature, variable, to_tariffs, self.money_scale, terms.constraints)

    def _maximise(self, merit: Expression, constraints: list[cp.Constraint]) -> float:
        """Solve the programme, and return its best merit in money."""
        problem = cp.Problem(cp.Maximize(merit), constraints)
        if not solve(problem, self.solver):
            raise SolverError(f"{self.solver} took the DSO's step for infeasible, which it cannot be.")
        return float(self.money_scale * problem.value)

    def _read_step(self, forecast: Forecast, tariff: Floats, merit: float, terms: Terms) -> Step:
        """Collect the controls and the duals of a solved programme."""
        return Step(
            tariff=tariff,
            draw_mw=forecast.draw_at(tariff),
            merit=merit,
            controls=[model.point() for model in terms.models],
            marginal_per_mw=self.money_scale * np.sum([model.station_prices() for model in terms.models], axis=0),
        )


def _station_totals(draw_mw: Floats) -> Floats:
    """Sum each station's draw over the periods. An idle station gets a trace, so that the sum can be divided by."""
    return np.maximum(draw_mw.sum(axis=0), 1e-6 * draw_mw.sum() + 1e-12)
