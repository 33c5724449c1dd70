"""The AC power flow linearised at one operation, over nothing but the stations' loads and the controls.

The model agrees with the power flow at its point, on any net and at any price. It holds only the limits in reach, so
it is small.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.grid.flow.equations import FlowEquations
from pp_cpts.grid.flow.operation import Operation
from pp_cpts.grid.opf.programme import Conic, Expression
from pp_cpts.grid.opf.units import ExtraCosts, Units, each_period
from pp_cpts.grid.reading.case import UNSERVED_WEIGHT, VOLTAGE_WEIGHT
from pp_cpts.grid.reading.network import diagonal, from_places
from pp_cpts.grid.reading.size import refuse_large_jacobian

# Limits this close are held, since the controls may reach them.
_NEAR_VM_PU = 0.01
_NEAR_LOADING = 0.15
_NEAR_WITHOUT_CONTROLS = 0.01  # of those
_VOLTAGE_RANGE_PU = 0.1  # of a voltage that is a control
_ENTRIES_PER_SOLVE = 5_000_000  # of a dense right-hand side, which bounds the memory
_NEGLIGIBLE_SLOPE = 1e-13
_LEAST_RESISTANCE = 0.01  # of a branch's impedance
_IDLE_POWER = 1e-6  # of the base power


class Linearised:
    """An operation's outputs, and their sensitivities by the implicit function theorem.

    Attributes
    ----------
    values
        The outputs as one vector: the losses, the dependent powers, the voltages and the loadings.
    dependent
        The places in a point of the units' powers that the power flow solves for.
    n_equations
        The count of losses and dependent powers, which every model needs. The rest matter only near a limit.
    period
        The period of each output.
    """

    def __init__(self, flow: FlowEquations, operation: Operation) -> None:
        self.flow = flow
        self.operation = operation
        n_periods, n_nodes = operation.vm_pu.shape
        refuse_large_jacobian(n_nodes, n_periods)
        self._jacobian = flow.jacobian(operation.point)
        self._factor = flow.factor(self._jacobian, operation.unknowns)

        place = flow.parts(np.arange(flow.size))
        self.dependent = np.sort(operation.unknowns[operation.unknowns >= place.p_mw[0, 0]])
        self.n_equations = n_periods + len(self.dependent)
        self.values = np.concatenate(
            [operation.loss_mw, operation.point[self.dependent], operation.vm_pu.ravel(), operation.loading.ravel()]
        )
        periods = np.arange(n_periods)
        n_ends = operation.loading.shape[1]
        self.period = np.concatenate(
            [periods, flow.period[self.dependent], np.repeat(periods, n_nodes), np.repeat(periods, n_ends)]
        )
        voltage_places = place.vm_pu.ravel().astype(np.int64)
        by_point = [
            self._loss_by_point(voltage_places),
            from_places(self.dependent, flow.size),
            from_places(voltage_places, flow.size),
            self._loading_by_point(voltage_places),
        ]
        self._by_point = sparse.vstack(by_point, format="csr")

    def _loss_by_point(self, voltage_places: Ints) -> sparse.csr_array:
        flow = self.flow
        vm_pu = self.operation.vm_pu
        of_shunts = from_places(voltage_places, flow.size, 2 * flow.case.network.shunt.real * vm_pu.ravel())
        sum_over_nodes = each_period(len(vm_pu), np.ones((1, vm_pu.shape[1])))
        return sum_over_nodes @ (flow.power_change(self.operation.point).real - of_shunts)

    def _loading_by_point(self, voltage_places: Ints) -> sparse.csr_array:
        """Differentiate the current's magnitude, times the voltage where the rating is on power."""
        flow = self.flow
        network = flow.case.network
        ends = network.ends
        point = self.operation.point
        current = network.end_admittance @ flow.voltage(point)
        along_current = np.exp(-1j * np.angle(current)) * self.operation.vm_pu.ravel()[ends.node] ** ends.by_power
        by_current = (diagonal(along_current) @ network.end_admittance @ flow.voltage_change(point)).real
        return by_current + from_places(voltage_places[ends.node], flow.size, np.abs(current) * ends.by_power)

    @cached_property
    def by_load(self) -> Floats:
        """Output x station: the change per MW in the output's own period."""
        places = self.flow.case.station_places
        return self._through_flow(self._by_point, sparse.vstack([places.real, places.imag]))

    def by_control(self, rows: Ints) -> Floats:
        """Return these outputs' change with each control of their own period, as row x control."""
        by_point = self._by_point[rows]
        controls = self.flow.controls
        direct = by_point[:, controls.ravel()] @ self._over_periods(controls.shape[1])
        return direct.toarray() + self._through_flow(by_point, self._jacobian[:, controls.ravel()])

    def spread(self, values: Floats, rows: Ints) -> sparse.csr_array:
        """Turn these outputs' slopes by the items of their own period into slopes by the items of all periods."""
        width = values.shape[1]
        entries = np.where(np.abs(values) > _NEGLIGIBLE_SLOPE, values, 0).ravel()
        columns = (self.period[rows, None] * width + np.arange(width)).ravel()
        row_starts = width * np.arange(len(rows) + 1)
        matrix = sparse.csr_array((entries, columns, row_starts), shape=(len(rows), self.flow.case.n_periods * width))
        matrix.eliminate_zeros()
        return matrix

    def node_prices(self, weight: Floats) -> Floats:
        """Return the change in a weighted sum of the outputs per MW of load, as period x node, by one adjoint solve."""
        adjoint = self._factor.solve((weight @ self._by_point)[self.operation.unknowns], trans="T")
        return -adjoint[: self.operation.vm_pu.size].reshape(self.operation.vm_pu.shape)

    def _over_periods(self, width: int) -> sparse.csr_array:
        """Return the matrix that sums the columns of each of `width` items over the periods."""
        return from_places(np.tile(np.arange(width), self.flow.case.n_periods), width)

    def _through_flow(self, by_point: Any, mismatch: Any) -> Floats:
        """Return how outputs change as the unknowns make up for each item's mismatch.

        Periods do not touch, so one solve serves an item in all of them.
        """
        width = mismatch.shape[1] // self.flow.case.n_periods
        columns = sparse.csc_array(mismatch @ self._over_periods(width))
        by_unknowns = by_point[:, self.operation.unknowns]
        changes = np.empty((by_point.shape[0], width))
        step = max(_ENTRIES_PER_SOLVE // columns.shape[0], 1)
        for first in range(0, width, step):
            items = slice(first, first + step)
            changes[:, items] = -by_unknowns @ self._factor.solve(columns[:, items].toarray())
        return changes


class _LimitsInReach(NamedTuple):
    """The voltages and loadings that a step may take to a limit."""

    rows: Ints  # among the outputs
    low: Floats
    high: Floats
    weight: Floats  # of an excess


class LocalModel:
    """The costs and limits near an operation, added to a programme.

    Parameters
    ----------
    change_mw
        The change in the stations' loads, as a flat expression; None if they stay.
    reach_mw
        Period x station: a bound on that change.
    reach
        The share of its range that each control may cross.
    margin
        How far inside the limits to aim.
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
        self._programme = programme
        self._linear = linear
        self._case = case = linear.flow.case
        self._units = Units(programme, case, margin, direction=self._storage_direction())
        self._power_pu = cp.hstack([self._units.p, self._units.q])
        self._first_power = linear.flow.size - self._power_pu.size  # its place in a point
        limits = self._limits_in_reach(reach_mw, margin)
        self._rows = rows = np.append(np.arange(linear.n_equations), limits.rows)
        self._scale = np.append(np.full(linear.n_equations, case.base_mva), np.ones(len(limits.rows)))

        modelled: Expression = linear.values[rows]
        if change_mw is not None:
            modelled = linear.spread(linear.by_load[rows], rows) @ self._from_served_load(change_mw) + modelled
        self._control_change = None
        self.curvature: Expression = 0.0
        if linear.flow.controls.size:
            self._control_change = self._move_controls(reach, extras)
            modelled = linear.spread(linear.by_control(rows), rows) @ self._control_change + modelled

        outputs = cp.Variable(len(rows))
        self._definition = outputs == cp.multiply(1 / self._scale, modelled)
        dependent = programme.rows(self._power_pu, linear.dependent - self._first_power)
        programme.constraints += [self._definition, dependent == outputs[case.n_periods : linear.n_equations]]
        if len(limits.rows):
            programme.softly_within(outputs[linear.n_equations :], limits.low, limits.high, limits.weight)
        self.net_cost = self._units.net_cost
        self.extra_cost = self._units.extra_cost(extras, loss_mw=case.base_mva * cp.sum(outputs[: case.n_periods]))

    def point(self) -> Floats:
        """Return the operation's point with the new controls, once the programme is solved."""
        point = self._linear.operation.point.copy()
        if self._control_change is not None:
            point[self._linear.flow.controls.ravel()] += self._control_change.value
        return point

    def station_prices(self) -> Floats:
        """Return what a MW more in each period and station adds to the objective, once that is minimised."""
        by_load = self._linear.spread(self._linear.by_load[self._rows], self._rows)
        return (self._output_prices()[self._rows] @ by_load).reshape(self._linear.operation.load_mw.shape)

    def node_prices(self) -> Floats:
        """Return what a MW more in each period and node adds to the objective, once that is minimised."""
        return self._linear.node_prices(self._output_prices())

    def _output_prices(self) -> Floats:
        prices = np.zeros(len(self._linear.values))
        prices[self._rows] = -self._definition.dual_value / self._scale
        return prices

    def _from_served_load(self, change_mw: Expression) -> Expression:
        """Return the change from the load that was served, and penalise what still would not be."""
        operation = self._linear.operation
        unserved_mw = (operation.load_mw - operation.served_mw).ravel()
        collapsed = np.flatnonzero(unserved_mw)
        if len(collapsed):
            weight = UNSERVED_WEIGHT / self._case.base_mva
            self._programme.softly_within(change_mw[collapsed], -np.inf, -unserved_mw[collapsed], weight)
        return change_mw + unserved_mw

    def _limits_in_reach(self, reach_mw: Floats, margin: float) -> _LimitsInReach:
        linear = self._linear
        case = self._case
        rating = case.network.ends.rating
        counts = [case.network.n_nodes, len(rating)]
        rows = np.arange(linear.n_equations, len(linear.values))
        near = np.repeat([_NEAR_VM_PU, _NEAR_LOADING], counts)
        if not linear.flow.controls.size:
            near *= _NEAR_WITHOUT_CONTROLS
        if reach_mw.any():
            near += (np.abs(linear.by_load[rows]) * reach_mw[linear.period[rows]]).sum(axis=1)

        min_vm_pu, max_vm_pu = case.voltage_band(margin)
        low = np.append(min_vm_pu, np.full(len(rating), -np.inf))
        high = np.append(max_vm_pu, np.where(case.is_limiting, 1 - margin, np.inf))
        low = np.where(linear.values[rows] - near < low, low, -np.inf)
        high = np.where(linear.values[rows] + near > high, high, np.inf)
        weight = np.append(np.full(case.network.n_nodes, VOLTAGE_WEIGHT), rating / case.base_mva)
        in_reach = np.isfinite(low) | np.isfinite(high)
        return _LimitsInReach(rows[in_reach], low[in_reach], high[in_reach], weight[in_reach])

    def _move_controls(self, reach: float, extras: ExtraCosts) -> Expression:
        """Return the controls' change, within a trust region and tied to the units' power. Also sets `curvature`."""
        programme = self._programme
        base_mva = self._case.base_mva
        controls = self._linear.flow.controls.ravel()
        span = self._spans()[controls]
        share = programme.variable(np.full(len(span), -reach), np.full(len(span), reach))
        powers = np.flatnonzero(controls >= self._first_power)
        if len(powers):
            position = controls[powers] - self._first_power
            change_pu = programme.rows(share, powers, span[powers] / base_mva)
            before_pu = self._linear.operation.point[controls[powers]] / base_mva
            programme.constraints.append(programme.rows(self._power_pu, position) == change_pu + before_pu)
            nodes = np.tile(self._case.unit_node, 2)[position]
            self.curvature = self._loss_curvature(nodes, change_pu, extras)
        return cp.multiply(span, share)

    def _spans(self) -> Floats:
        """Return the range of each place in a point, were it a control. That of a power is at most the base."""
        case = self._case
        ranges = [np.diff(case.unit_band(name)[:2], axis=0).ravel() for name in ("p_mw", "q_mvar")]
        span = np.append(np.full(self._first_power, _VOLTAGE_RANGE_PU), np.minimum(ranges, case.base_mva))
        return np.where(span > 0, span, case.base_mva)

    def _loss_curvature(self, nodes: Ints, change_pu: Expression, extras: ExtraCosts) -> Expression:
        """Overestimate the second-order cost of the losses, as if the powers at these nodes all moved together."""
        case = self._case
        network = case.network
        resistance = np.maximum(network.impedance.real, _LEAST_RESISTANCE * np.abs(network.impedance))
        has_control = np.bincount(nodes, minlength=network.n_nodes).clip(max=1.0)
        resistance_to_roots = network.potentials(1 / resistance, has_control)[nodes]
        if not resistance_to_roots.any():
            return 0.0
        price = case.period_h * (case.price_scale + extras.loss_price_per_mwh)
        return self._programme.sum_of_squares(price * resistance_to_roots * case.base_mva**2, change_pu)

    def _storage_direction(self) -> Floats:
        """Keep each storage to its present direction where energy is worth nothing, since going both ways would pay."""
        case = self._case
        wholesale = case.costs["p"].linear[:, case.injections.units["source"].to_numpy()].min(axis=1)
        is_discharging = self._linear.operation.unit_power.real[:, case.storage.index] < -_IDLE_POWER * case.base_mva
        return np.where(is_discharging, -1.0, 1.0) * (wholesale <= 0)[:, None]
