"""The AC power flow linearised at one operation, over nothing but the stations' loads and the units.

It agrees with the power flow at its point on any net and at any price, and holds only the limits in reach.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.grid.flow.newton import Operation, PowerFlow
from pp_cpts.grid.opf.programme import Conic, Expression
from pp_cpts.grid.opf.units import ExtraCosts, Units, each_period
from pp_cpts.grid.reading.case import UNSERVED_WEIGHT, VOLTAGE_WEIGHT
from pp_cpts.grid.reading.network import diagonal, from_places

_NEAR_VM_PU, _NEAR_LOADING = 0.01, 0.15  # limits this close are held, since the controls may reach them
_VOLTAGE_REACH_PU = 0.1
_ENTRIES_PER_SOLVE = 5_000_000


class Linearised:
    """The outputs are the losses, the slack-like powers, the voltages and the loadings, each by period."""

    def __init__(self, flow: PowerFlow, operation: Operation) -> None:
        self.flow, self.operation, case = flow, operation, flow.case
        network, point, n_periods = case.network, operation.point, case.n_periods
        self._jacobian = flow.jacobian(point)
        self._factor = flow.factor(self._jacobian, operation.unknowns)
        vm_pu, place = operation.vm_pu.ravel(), flow.parts(np.arange(flow.size))
        self.dependent = np.sort(operation.unknowns[operation.unknowns >= place.p_mw[0, 0]])

        voltages = place.vm_pu.ravel().astype(np.int64)
        of_voltage = from_places(voltages, flow.size)
        in_periods = each_period(n_periods, np.ones((1, operation.vm_pu.shape[1])))
        of_loss = in_periods @ (flow.power_change(point).real - diagonal(2 * network.shunt.real * vm_pu) @ of_voltage)
        ends, current = network.ends, network.end_admittance @ flow.voltage(point)
        turned = np.exp(-1j * np.angle(current)) * vm_pu[ends.node] ** ends.by_power
        of_loading = (diagonal(turned) @ network.end_admittance @ flow.voltage_change(point)).real
        of_loading += from_places(voltages[ends.node], flow.size, np.abs(current) * ends.by_power)
        parts = [of_loss, from_places(self.dependent, flow.size), of_voltage, of_loading]
        self._outputs = sparse.vstack(parts, format="csr")
        self.values = np.concatenate([operation.loss_mw, point[self.dependent], vm_pu, operation.loading.ravel()])
        self.n_equations = n_periods + len(self.dependent)
        in_order = [np.repeat(np.arange(n_periods), part.shape[1]) for part in (operation.vm_pu, operation.loading)]
        self.period = np.concatenate([np.arange(n_periods), flow.period[self.dependent], *in_order])

    @cached_property
    def by_load(self) -> Floats:
        """Output x station of the output's own period."""
        places = self.flow.case.station_places
        mismatch = sparse.vstack([places.real, places.imag])
        return self._through_flow(self._outputs, mismatch)

    def by_control(self, rows: Ints) -> Floats:
        outputs, controls = self._outputs[rows], self.flow.controls
        direct = outputs[:, controls.ravel()] @ self._over_periods(controls.shape[1])
        return direct.toarray() + self._through_flow(outputs, self._jacobian[:, controls.ravel()])

    def spread(self, values: Floats, rows: Ints) -> sparse.csr_array:
        """Rows over one period's items, as rows over those of all periods."""
        width = values.shape[1]
        columns = (self.period[rows, None] * width + np.arange(width)).ravel()
        shape = (len(rows), self.flow.case.n_periods * width)
        matrix = sparse.csr_array(
            (np.where(np.abs(values) > 1e-13, values, 0).ravel(), columns, width * np.arange(len(rows) + 1)), shape
        )
        matrix.eliminate_zeros()
        return matrix

    def node_prices(self, weight: Floats) -> Floats:
        """Period x node: the change in a weighted sum of the outputs per MW of load."""
        adjoint = self._factor.solve((weight @ self._outputs)[self.operation.unknowns], trans="T")
        return -adjoint[: self.operation.vm_pu.size].reshape(self.operation.vm_pu.shape)

    def _over_periods(self, width: int) -> sparse.csr_array:
        return from_places(np.tile(np.arange(width), self.flow.case.n_periods), width)

    def _through_flow(self, outputs: Any, mismatch: Any) -> Floats:
        """Periods do not touch, so one solve serves an item in all of them."""
        width = mismatch.shape[1] // self.flow.case.n_periods
        columns, of_unknowns = (
            sparse.csc_array(mismatch @ self._over_periods(width)),
            outputs[:, self.operation.unknowns],
        )
        step, changes = max(_ENTRIES_PER_SOLVE // columns.shape[0], 1), np.empty((outputs.shape[0], width))
        for first in range(0, width, step):
            changes[:, first : first + step] = -of_unknowns @ self._factor.solve(
                columns[:, first : first + step].toarray()
            )
        return changes


class LocalModel:
    """The costs and limits near an operation, for a change in the flattened loads.

    `reach_mw` bounds that change, and the controls may cross the share `reach` of their ranges.
    """

    def __init__(
        self,
        programme: Conic,
        linear: Linearised,
        change_mw: Expression | None,
        reach_mw: Floats,
        reach: float,
        extras: ExtraCosts,
        margin: float,
    ) -> None:
        self._programme, self._linear = programme, linear
        flow, case, operation = linear.flow, linear.flow.case, linear.operation
        self._units = Units(programme, case, margin, direction=self._storage_direction())
        self._power_pu = cp.hstack([self._units.p, self._units.q])
        self._first_power = flow.size - self._power_pu.size
        limited, low, high, weight = self._limits_in_reach(reach_mw, margin)
        self._rows = rows = np.append(np.arange(linear.n_equations), linear.n_equations + limited)
        self._unit = np.append(np.full(linear.n_equations, case.base_mva), np.ones(len(limited)))

        modelled: Expression = linear.values[rows]
        self._change, self.curvature = None, 0.0
        if change_mw is not None:
            unserved_mw = (operation.load_mw - operation.served_mw).ravel()
            modelled = linear.spread(linear.by_load[rows], rows) @ (change_mw + unserved_mw) + modelled
            if len(collapsed := np.flatnonzero(unserved_mw)):
                programme.softly_within(
                    change_mw[collapsed], -np.inf, -unserved_mw[collapsed], UNSERVED_WEIGHT / case.base_mva
                )
        if flow.controls.size:
            self._change = self._control_change(reach, extras)
            modelled = linear.spread(linear.by_control(rows), rows) @ self._change + modelled
        outputs = cp.Variable(len(rows))
        self._definition = outputs == cp.multiply(1 / self._unit, modelled)
        dependent = programme.rows(self._power_pu, linear.dependent - self._first_power)
        programme.constraints += [self._definition, dependent == outputs[case.n_periods : linear.n_equations]]
        if len(limited):
            programme.softly_within(outputs[linear.n_equations :], low, high, weight)
        self.net_cost = self._units.net_cost
        self.extra_cost = self._units.extra_cost(extras, case.base_mva * cp.sum(outputs[: case.n_periods]))

    def point(self) -> Floats:
        """Once solved: the operation's point with the new controls."""
        point = self._linear.operation.point.copy()
        if self._change is not None:
            point[self._linear.flow.controls.ravel()] += self._change.value
        return point

    def station_prices(self) -> Floats:
        """Once solved: what a MW more at each period and station adds to the objective that was minimised."""
        by_load = self._linear.spread(self._linear.by_load[self._rows], self._rows)
        return (self._weights()[self._rows] @ by_load).reshape(self._linear.operation.load_mw.shape)

    def node_prices(self) -> Floats:
        """The same by period and node."""
        return self._linear.node_prices(self._weights())

    def _weights(self) -> Floats:
        weight = np.zeros(len(self._linear.values))
        weight[self._rows] = -self._definition.dual_value / self._unit
        return weight

    def _limits_in_reach(self, reach_mw: Floats, margin: float) -> tuple[Ints, Floats, Floats, Floats]:
        linear, case = self._linear, self._linear.flow.case
        ends, n_nodes, (low, high) = case.network.ends, case.network.n_nodes, case.voltage_band(margin)
        low, high = (
            np.append(low, -np.inf + 0 * ends.rating),
            np.append(high, np.where(case.is_limiting, 1 - margin, np.inf)),
        )
        rows = np.arange(linear.n_equations, len(linear.values))
        near = np.repeat([_NEAR_VM_PU, _NEAR_LOADING], [n_nodes, len(ends.rating)]) * (
            1 if linear.flow.controls.size else 0.01
        )
        if reach_mw.any():
            near = near + (np.abs(linear.by_load[rows]) * reach_mw[linear.period[rows]]).sum(axis=1)
        low, high = (
            np.where(linear.values[rows] - near < low, low, -np.inf),
            np.where(linear.values[rows] + near > high, high, np.inf),
        )
        kept = np.flatnonzero(np.isfinite(low) | np.isfinite(high))
        weight = np.append(np.full(n_nodes, VOLTAGE_WEIGHT), ends.rating / case.base_mva)
        return kept, low[kept], high[kept], weight[kept]

    def _control_change(self, reach: float, extras: ExtraCosts) -> Expression:
        """Also sets `curvature`, which overstates how losses curve, as if all controls moved together."""
        flow, case, operation = self._linear.flow, self._linear.flow.case, self._linear.operation
        programme, controls, network = self._programme, flow.controls.ravel(), case.network
        spans = [np.diff(case.unit_band(name)[:2], axis=0).ravel() for name in ("p_mw", "q_mvar")]
        span = np.append(np.full(self._first_power, _VOLTAGE_REACH_PU), np.minimum(spans, case.base_mva))[controls]
        span = np.where(span > 0, span, case.base_mva)
        share = programme.variable(np.full(len(span), -reach), np.full(len(span), reach))
        if len(powers := np.flatnonzero(controls >= self._first_power)):
            position = controls[powers] - self._first_power
            change_pu = programme.rows(share, powers, span[powers] / case.base_mva)
            before_pu = operation.point[controls[powers]] / case.base_mva
            programme.constraints.append(programme.rows(self._power_pu, position) == change_pu + before_pu)
            node = np.tile(case.unit_node, 2)[position]
            resistance = np.maximum(network.impedance.real, 0.01 * np.abs(network.impedance))
            ohms = network.potentials(1 / resistance, np.bincount(node, minlength=network.n_nodes).clip(max=1.0))[node]
            if ohms.any():
                price = case.period_h * (case.price_scale + extras.loss_price_per_mwh)
                self.curvature = programme.sum_of_squares(price * ohms * case.base_mva**2, change_pu)
        return cp.multiply(span, share)

    def _storage_direction(self) -> Floats:
        """Charging and discharging at once would pay where energy is worth nothing, so there one way stays closed."""
        case, operation = self._linear.flow.case, self._linear.operation
        wholesale = case.costs["p"].linear[:, case.injections.units["source"].to_numpy()].min(axis=1)
        discharging = operation.unit_power.real[:, case.storage.index] < -1e-6 * case.base_mva
        return np.where(discharging, -1.0, 1.0) * (wholesale <= 0)[:, None]
