"""What serving a charging load costs the DSO, by the AC power flow of every scenario.

Grid limits are soft: breaking one costs a high penalty. So every load has a cost, and a search that starts with broken
limits can find its way back. `Supply` gives the cost of one load, and `Terms` a convex model of it nearby.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import SolverError
from pp_cpts.grid.flow.newton import Operation, excess_mwh
from pp_cpts.grid.limits.taps import with_settled_taps
from pp_cpts.grid.opf.dispatch import PENALTY_PER_PRICE, Opf
from pp_cpts.grid.opf.linearised import Linearised, LocalModel
from pp_cpts.grid.opf.programme import Conic, Expression, Limits
from pp_cpts.grid.opf.solvers import solve
from pp_cpts.market import money
from pp_cpts.market.dso.objective import Objective, risk_weights

_MARGIN = 1e-4  # the DSO aims this far inside each limit; an excess counts from half of it on
_ENOUGH_RELIEF = 0.5  # redispatch goes on while each step leaves less than this share of the violation
_LEAST_RESISTANCE = 0.01  # of a branch's impedance, so that a lossless branch has a finite conductance


@dataclass(frozen=True)
class GridCost:
    """The grid's operation under one load, and what it costs."""

    operations: list[Operation]  # by scenario
    net_cost: float  # expected generation and purchases, less retail revenue
    loss: float  # what the objective counts: with extra costs and penalties, by the risk measure
    violation_mwh: float  # all broken limits, as an equivalent energy


@dataclass(frozen=True)
class Supply:
    """The grid as the supplier of the stations' draw."""

    opfs: list[Opf]  # the optimal power flow of each scenario
    weights: Floats  # the scenarios' probabilities
    objective: Objective
    max_draw_mw: Floats | float = np.inf  # the DSO's concern only where operators cannot set prices to keep it

    @cached_property
    def penalty_per_mwh(self) -> float:
        dearest_tariff = self.opfs[0].case.stations["max_tariff_per_mwh"].max()
        return max(*(opf.penalty_per_mwh for opf in self.opfs), PENALTY_PER_PRICE * dearest_tariff)

    def with_taps_for(self, load_mw: Floats) -> Supply:
        """Return the supply with its tap changers where this load makes them settle."""
        return replace(self, opfs=[with_settled_taps(opf, load_mw) for opf in self.opfs])

    def least_cost(self, load_mw: Floats, near: GridCost | None = None) -> GridCost:
        """Return the cost of a load at the cheapest dispatch of the grid's units."""
        starts = near.operations if near else [None] * len(self.opfs)
        return self.cost_of([opf.operation(load_mw, start) for opf, start in zip(self.opfs, starts)])

    def redispatched(self, grid: GridCost) -> GridCost:
        """Move the units to keep the limits, by steps on the linearised power flow, and return the cost there."""
        load_mw = grid.operations[0].load_mw
        first_opf = self.opfs[0]
        for _ in range(max(opf.redispatch_steps for opf in self.opfs)):
            terms = Terms(self, self.linearised(grid), change_mw=None, reach_mw=0 * load_mw, reach=1.0)
            problem = cp.Problem(cp.Minimize(terms.loss / first_opf.case.money_scale), terms.constraints)
            try:
                solve(problem, first_opf.solver)
            except SolverError:  # the dispatch stays as it is, which is real but dearer
                break
            violation_before_mwh = grid.violation_mwh
            moved = self.cost(load_mw, grid, [model.point() for model in terms.models])
            if moved.loss < grid.loss:
                grid = moved
            if not 0 < grid.violation_mwh < _ENOUGH_RELIEF * violation_before_mwh:
                break
        return grid

    def cost(self, load_mw: Floats, near: GridCost, controls: list[Floats] | None = None) -> GridCost:
        """Return the cost of a load by a plain power flow, with the units set as in `controls`, or else as in `near`.

        Where that power flow has no solution, the cheapest dispatch takes its place.
        """
        controls = controls or [operation.point for operation in near.operations]
        attempts = [opf.flow.solve(load_mw, point) for opf, point in zip(self.opfs, controls)]
        operations = [operation for operation in attempts if operation is not None]
        if len(operations) < len(attempts):
            return self.least_cost(load_mw)
        return self.cost_of(operations)

    def cost_of(self, operations: list[Operation]) -> GridCost:
        """Add up the costs and the penalties of one operation for each scenario."""
        net_costs = np.array([money.supply_cost(operation) for operation in operations])
        losses = net_costs.copy()
        overdraw_mw = np.maximum(operations[0].load_mw - self.max_draw_mw, 0)
        violation_mwh = self.opfs[0].case.period_h * float(overdraw_mw.sum())
        for scenario, (opf, operation) in enumerate(zip(self.opfs, operations)):
            losses[scenario] += opf.extras.of(operation.import_mw, operation.loss_mw, opf.case.period_h)
            violation_mwh += float(excess_mwh(opf.case, operation, _MARGIN / 2).sum())
        at_risk = risk_weights(losses, self.weights, self.objective.cvar_level) @ losses
        loss = at_risk + self.penalty_per_mwh * violation_mwh
        return GridCost(operations, float(self.weights @ net_costs), float(loss), violation_mwh)

    def loss_curvature(self, grid: GridCost, price_per_mwh: Floats) -> Floats:
        """Estimate how losses make each station's marginal cost rise with each station's load.

        Losses are about P' R P / V^2, where R holds the resistance that two stations' paths to the source share.
        The result is period x station x station, per MWh and MW, for an energy price by period.
        """
        case = self.opfs[0].case
        vm_pu = np.tensordot(self.weights, [operation.vm_pu[:, case.station_node] for operation in grid.operations], 1)
        shared_resistance = self._shared_resistance / (vm_pu[:, :, None] * vm_pu[:, None, :])
        return 2 * (price_per_mwh + self.objective.loss_price_per_mwh)[:, None, None] * shared_resistance

    @cached_property
    def _shared_resistance(self) -> Floats:
        case = self.opfs[0].case
        network = case.network
        resistance = np.maximum(network.impedance.real, _LEAST_RESISTANCE * np.abs(network.impedance))
        unit_loads = (np.eye(1, network.n_nodes, node)[0] for node in case.station_node)
        return np.array([network.potentials(1 / resistance, load)[case.station_node] for load in unit_loads])

    def linearised(self, grid: GridCost) -> list[Linearised]:
        """Linearise each scenario's power flow at its operation."""
        return [Linearised(opf.flow, operation) for opf, operation in zip(self.opfs, grid.operations)]


class Terms:
    """The `net_cost` and the `loss` of a `GridCost`, as convex expressions of a change in the flattened loads.

    `reach_mw` bounds that change, and the grid's units may cross the share `reach` of their ranges.
    """

    def __init__(
        self, supply: Supply, linear: list[Linearised], change_mw: Expression | None, reach_mw: Floats, reach: float
    ) -> None:
        self.models: list[LocalModel] = []  # by scenario
        self.constraints: list[Any] = []
        losses = []
        penalty = 0.0
        for opf, scenario in zip(supply.opfs, linear):
            programme = Conic(Limits.SOFT)
            model = LocalModel(programme, scenario, change_mw, reach_mw, reach, opf.extras, _MARGIN)
            losses.append(model.net_cost + model.extra_cost)
            penalty += supply.penalty_per_mwh * opf.case.base_mva * opf.case.period_h * programme.violation
            self.models.append(model)
            self.constraints += programme.constraints
        self.net_cost = sum(weight * model.net_cost for weight, model in zip(supply.weights, self.models))
        curvature = sum(weight * model.curvature for weight, model in zip(supply.weights, self.models))
        self.loss = self._at_risk(supply, losses) + penalty + curvature

    def _at_risk(self, supply: Supply, losses: list[Expression]) -> Expression:
        """Return the expectation of the scenarios' losses, or their conditional value at risk (CVaR)."""
        if not supply.objective.cvar_level or len(losses) == 1:
            return sum(weight * loss for weight, loss in zip(supply.weights, losses))
        # Rockafellar and Uryasev's form of the CVaR, in units that keep it well scaled.
        unit = supply.opfs[0].case.money_scale
        threshold = cp.Variable()
        beyond = cp.Variable(len(losses), nonneg=True)
        self.constraints += [loss / unit <= threshold + beyond[number] for number, loss in enumerate(losses)]
        return unit * (threshold + supply.weights @ beyond / (1 - supply.objective.cvar_level))
