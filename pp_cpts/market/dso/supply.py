"""What serving a charging load costs the DSO, over all scenarios."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.errors import SolverError
from pp_cpts.grid.case import GridCase
from pp_cpts.grid.model import BranchFlow, Expression, Limits
from pp_cpts.grid.opf import PENALTY_PER_PRICE, Dispatch, Opf
from pp_cpts.market.dso.objective import Objective, extra_costs, risk_weights

_MARGIN = 1e-4  # the DSO aims this far inside each limit; an excess counts from half of it on


@dataclass(frozen=True)
class Bill:
    """The cost of one load."""

    net_cost: float  # expected generation and purchases, less retail revenue
    loss: float  # what the objective counts: with extra costs and penalties, by the risk measure
    violation_mwh: float
    limits: Limits  # the strictest under which the load has a power flow


class Terms(NamedTuple):
    """A bill as convex expressions of the load."""

    net_cost: Expression
    loss: Expression
    constraints: list[Any]


class Supply(Protocol):
    @property
    def work_per_bill(self) -> float:
        """On the scale of the demand model's `work_per_solve`."""

    def bill(self, load_mw: Floats) -> Bill: ...

    def terms(self, load_mw: Expression, limits: Limits) -> Terms: ...


class GridSupply:
    """The branch-flow model, with limits that are broken at a price so that every load has a bill."""

    def __init__(self, cases: list[GridCase], weights: Floats, objective: Objective, solver: str) -> None:
        self.cases, self.weights, self.objective, self.solver = cases, weights, objective, solver
        period_h = cases[0].period_h
        per_mw = (objective.peak_cost_per_mw + 2 * objective.ramp_cost_per_mw) / period_h
        dearest = max(*(case.dearest_price for case in cases), cases[0].stations["max_tariff_per_mwh"].max())
        self._penalty_per_mwh = PENALTY_PER_PRICE * dearest + 10 * per_mw
        self._opfs: dict[tuple[int, Limits], Opf] = {}

    @property
    def work_per_bill(self) -> float:
        return sum(case.feeder.n_nodes * case.n_periods for case in self.cases) / 1000

    def __getstate__(self) -> dict[str, Any]:
        """Copies and pickles compile their own problems."""
        return self.__dict__ | {"_opfs": {}}

    def bill(self, load_mw: Floats) -> Bill:
        found = [self._dispatch(scenario, np.maximum(load_mw, 0)) for scenario in range(len(self.cases))]
        dispatches = [dispatch for dispatch, _ in found if dispatch is not None]
        if len(dispatches) < len(found):
            return Bill(np.inf, np.inf, np.inf, Limits.SHEDDING)
        net_costs = np.array([dispatch.cost - dispatch.retail_revenue for dispatch in dispatches])
        losses = net_costs + [dispatch.extra_cost for dispatch in dispatches]
        violation_mwh = sum(dispatch.violation_mwh for dispatch in dispatches)
        at_risk = risk_weights(losses, self.weights, self.objective.cvar_level) @ losses
        loss = at_risk + self._penalty_per_mwh * violation_mwh
        return Bill(float(self.weights @ net_costs), float(loss), violation_mwh, max(limits for _, limits in found))

    def terms(self, load_mw: Expression, limits: Limits) -> Terms:
        models = [BranchFlow(case, load_mw, limits, _MARGIN) for case in self.cases]
        net_costs = [
            model.cost - model.case.injections.fixed_retail_per_h.sum() * model.case.period_h for model in models
        ]
        losses = [cost + model.extra_cost(extra_costs(self.objective)) for cost, model in zip(net_costs, models)]
        constraints = [constraint for model in models for constraint in model.constraints]
        if self.objective.cvar_level and len(models) > 1:
            # Rockafellar and Uryasev's form of the CVaR, in units that keep it well scaled.
            unit = self.cases[0].price_scale * self.cases[0].base_mva * self.cases[0].period_h
            threshold, beyond = cp.Variable(), cp.Variable(len(models), nonneg=True)
            constraints += [loss / unit <= threshold + beyond[number] for number, loss in enumerate(losses)]
            at_risk = unit * (threshold + self.weights @ beyond / (1 - self.objective.cvar_level))
        else:
            at_risk = self._expected(losses)
        penalty = self._penalty_per_mwh * sum(model.violation_mwh for model in models)
        return Terms(self._expected(net_costs), at_risk + penalty, constraints)

    def _expected(self, values: list[Expression]) -> Expression:
        return sum(weight * value for weight, value in zip(self.weights, values))

    def _dispatch(self, scenario: int, load_mw: Floats) -> tuple[Dispatch | None, Limits]:
        for limits in (Limits.SOFT, Limits.SHEDDING):
            if (scenario, limits) not in self._opfs:
                self._opfs[scenario, limits] = Opf(
                    self.cases[scenario],
                    self.solver,
                    limits,
                    extra_costs(self.objective),
                    self._penalty_per_mwh,
                    _MARGIN / 2,
                )
            try:
                if (dispatch := self._opfs[scenario, limits].relaxed(load_mw, reuse=True)) is not None:
                    return dispatch, limits
            except SolverError:
                continue
        return None, Limits.SHEDDING


@dataclass(frozen=True)
class LinearSupply:
    """One bill extended by its marginal costs. It makes trying many tariffs cheap."""

    load_mw: Floats
    anchor: Bill
    marginal_per_mw: Floats
    work_per_bill: float = 0.0

    def bill(self, load_mw: Floats) -> Bill:
        change = float((self.marginal_per_mw * (load_mw - self.load_mw)).sum())
        return Bill(self.anchor.net_cost + change, self.anchor.loss + change, 0.0, Limits.SOFT)

    def terms(self, load_mw: Expression, limits: Limits) -> Terms:
        change = cp.sum(cp.multiply(self.marginal_per_mw.T, load_mw - self.load_mw.T))
        return Terms(self.anchor.net_cost + change, self.anchor.loss + change, [])
