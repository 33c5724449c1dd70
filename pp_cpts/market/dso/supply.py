"""What serving a charging load costs the DSO, by the AC power flow of every scenario."""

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
_LEAST_RESISTANCE = 0.01  # of a branch's impedance, so that a lossless branch has a finite conductance


@dataclass(frozen=True)
class GridCost:
    """The cost of one load."""

    operations: list[Operation]  # by scenario
    net_cost: float  # expected generation and purchases, less retail revenue
    loss: float  # what the objective counts: with extra costs and penalties, by the risk measure
    violation_mwh: float


@dataclass(frozen=True)
class Supply:
    """Limits are broken at a price, so that every load has a cost."""

    opfs: list[Opf]
    weights: Floats
    objective: Objective
    max_draw_mw: Floats | float = np.inf  # the DSO's concern only where operators cannot set prices to keep it

    @cached_property
    def penalty_per_mwh(self) -> float:
        dearest_tariff = self.opfs[0].case.stations["max_tariff_per_mwh"].max()
        return max(*(opf.penalty_per_mwh for opf in self.opfs), PENALTY_PER_PRICE * dearest_tariff)

    def with_taps_for(self, load_mw: Floats) -> Supply:
        return replace(self, opfs=[with_settled_taps(opf, load_mw) for opf in self.opfs])

    def least_cost(self, load_mw: Floats, near: GridCost | None = None) -> GridCost:
        """At the cheapest dispatch."""
        starts = near.operations if near else [None] * len(self.opfs)
        return self.cost_of([opf.operation(load_mw, start) for opf, start in zip(self.opfs, starts)])

    def redispatched(self, grid: GridCost) -> GridCost:
        """With the units moved to keep the limits, by steps on the linearised power flow."""
        load_mw = grid.operations[0].load_mw
        for _ in range(max(opf.redispatch_steps for opf in self.opfs)):
            terms = Terms(self, self.linearised(grid), None, 0 * load_mw, 1.0)
            try:
                solve(
                    cp.Problem(cp.Minimize(terms.loss / self.opfs[0].case.money_scale), terms.constraints),
                    self.opfs[0].solver,
                )
            except SolverError:  # the dispatch stays as it is, which is real but dearer
                break
            moved = self.cost(load_mw, grid, [model.point() for model in terms.models])
            before, grid = grid, min(grid, moved, key=lambda known: known.loss)
            if not 0 < grid.violation_mwh < 0.5 * before.violation_mwh:
                break
        return grid

    def cost(self, load_mw: Floats, near: GridCost, controls: list[Floats] | None = None) -> GridCost:
        """With the units as in these points of the power flow, or else as in the nearby one."""
        controls = controls or [operation.point for operation in near.operations]
        found = [opf.flow.solve(load_mw, point) for opf, point in zip(self.opfs, controls)]
        operations = [operation for operation in found if operation is not None]
        return self.cost_of(operations) if len(operations) == len(found) else self.least_cost(load_mw)

    def cost_of(self, operations: list[Operation]) -> GridCost:
        net_costs = np.array([money.supply_cost(operation) for operation in operations])
        overdraw_mw = np.maximum(operations[0].load_mw - self.max_draw_mw, 0)
        losses, violation_mwh = net_costs.copy(), self.opfs[0].case.period_h * float(overdraw_mw.sum())
        for number, (opf, operation) in enumerate(zip(self.opfs, operations)):
            losses[number] += opf.extras.of(operation.import_mw, operation.loss_mw, opf.case.period_h)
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
        return [Linearised(opf.flow, operation) for opf, operation in zip(self.opfs, grid.operations)]


class Terms:
    """A grid's cost as convex expressions of the change in the flattened loads."""

    def __init__(
        self, supply: Supply, linear: list[Linearised], change_mw: Expression | None, reach_mw: Floats, reach: float
    ) -> None:
        self.models, self.constraints = [], list[Any]()
        losses, penalty = [], 0.0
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
        if not supply.objective.cvar_level or len(losses) == 1:
            return sum(weight * loss for weight, loss in zip(supply.weights, losses))
        # Rockafellar and Uryasev's form of the CVaR, in units that keep it well scaled.
        unit = supply.opfs[0].case.money_scale
        threshold, beyond = cp.Variable(), cp.Variable(len(losses), nonneg=True)
        self.constraints += [loss / unit <= threshold + beyond[number] for number, loss in enumerate(losses)]
        return unit * (threshold + supply.weights @ beyond / (1 - supply.objective.cvar_level))
