"""The marginal prices of a net in which nothing can be dispatched, by the adjoint method.

There the cost is a function of the power flow alone, and a node's price is its derivative by the load at that node.
The cost's gradient by the sources' power, the losses, the voltages and the loadings is known in closed form. One
solve with the transposed Jacobian carries it to all nodes at once.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.grid.flow.bulk import in_blocks
from pp_cpts.grid.flow.equations import FlowEquations
from pp_cpts.grid.flow.operation import Operation, limiting_mva, operation_at, ramp_band_mw
from pp_cpts.grid.opf.linearised import Linearised
from pp_cpts.grid.opf.units import ExtraCosts
from pp_cpts.grid.reading.case import VOLTAGE_WEIGHT, GridCase

_SAME_IMPORT = 1e-8  # of the base power; imports this close share a peak, and have no ramp between them
_ROUNDING = 1e-10  # in pu or MW; a value this close to its limit keeps it


class Penalty(NamedTuple):
    """What broken limits cost."""

    per_mwh: Floats  # of excess, by period
    # Whether an overload or a low voltage counts by half the excess of its square, as it does in the relaxation.
    is_on_squares: bool


class _Gradient(NamedTuple):
    """The derivatives of the cost per hour, as period x unit, node or rated end."""

    p_mw: Floats
    q_mvar: Floats
    vm_pu: Floats
    loading: Floats


def adjoint_prices(flow: FlowEquations, operation: Operation, extras: ExtraCosts, penalty: Penalty) -> Floats:
    """Return what one more MWh of constant-power load costs, as period x node."""
    case = flow.case
    power = operation.unit_power
    is_source = case.injections.units["source"].to_numpy()
    by_p_mw = case.costs["p"].marginal(power.real) - case.injections.unit_retail_per_mwh
    by_p_mw += np.outer(_import_price(case, operation.import_mw, extras), is_source)
    of_penalty = _penalty_gradient(case, operation, penalty)
    gradient = of_penalty._replace(
        p_mw=of_penalty.p_mw + by_p_mw, q_mvar=of_penalty.q_mvar + case.costs["q"].marginal(power.imag)
    )
    blocks = in_blocks(case, np.arange(case.n_periods))
    return np.vstack([_prices_in(periods, flow, operation, gradient, extras) for periods in blocks])


def _import_price(case: GridCase, import_mw: Floats, extras: ExtraCosts) -> Floats:
    """Return what the extra costs add to a MWh of import in each period."""
    same_mw = _SAME_IMPORT * case.base_mva
    is_peak = import_mw >= import_mw.max() - same_mw
    ramp_direction = _direction_beyond(np.diff(import_mw), -same_mw, same_mw)
    per_mw = extras.peak_cost_per_mw * is_peak / is_peak.sum() + extras.ramp_cost_per_mw * _by_level(ramp_direction)
    return extras.import_cost_per_mwh + per_mw / case.period_h


def _penalty_gradient(case: GridCase, operation: Operation, penalty: Penalty) -> _Gradient:
    """Differentiate the penalty on what `excess_mwh` measures."""
    per_mwh = penalty.per_mwh[:, None]
    power = operation.unit_power

    def of_units(name: str, values: Floats) -> Floats:
        low, high, is_soft = case.unit_band(name)
        return per_mwh * is_soft * _direction_beyond(values, low, high)

    ramp_direction = _direction_beyond(np.diff(power.real, axis=0), *ramp_band_mw(case))
    low, high = (bound.reshape(operation.vm_pu.shape) for bound in case.voltage_band())
    voltage_slope = _direction_beyond(operation.vm_pu, low, high)
    loading_slope = _direction_beyond(operation.loading, -np.inf, 1.0)
    if penalty.is_on_squares:
        voltage_slope *= np.where(voltage_slope < 0, operation.vm_pu, 1.0)
        loading_slope *= operation.loading
    return _Gradient(
        p_mw=of_units("p_mw", power.real) + _by_level(per_mwh[1:] * ramp_direction),
        q_mvar=of_units("q_mvar", power.imag),
        vm_pu=per_mwh * VOLTAGE_WEIGHT * case.base_mva * voltage_slope,
        loading=per_mwh * limiting_mva(case) * loading_slope,
    )


def _direction_beyond(values: Floats, low: Any, high: Any) -> Floats:
    """Return 1 above the band, -1 below it, and 0 within."""
    return (values > high + _ROUNDING).astype(float) - (values < low - _ROUNDING)


def _by_level(by_change: Floats) -> Floats:
    """Turn a gradient by the changes from each period to the next into one by the periods' own values."""
    return -np.diff(by_change, axis=0, prepend=0.0, append=0.0)


def _prices_in(
    periods: Ints, whole: FlowEquations, operation: Operation, gradient: _Gradient, extras: ExtraCosts
) -> Floats:
    flow = FlowEquations(whole.case.at(periods))
    point = np.concatenate([part[periods].ravel() for part in whole.parts(operation.point)])
    # Where a gen's voltage has given way, that voltage is the unknown. It has the same place as its equation.
    has_given_way = (operation.unknowns != whole.unknowns).reshape(2, whole.case.n_periods, -1)[:, periods].ravel()
    unknowns = np.where(has_given_way, np.arange(len(flow.unknowns)), flow.unknowns)
    load_mw = operation.load_mw[periods]
    linear = Linearised(flow, operation_at(flow, point, load_mw, load_mw, unknowns))

    by_point = np.zeros(flow.size)
    flow.parts(by_point).p_mw[:] = gradient.p_mw[periods]
    flow.parts(by_point).q_mvar[:] = gradient.q_mvar[periods]
    by_output = [
        np.full(len(periods), extras.loss_price_per_mwh),
        by_point[linear.dependent],
        gradient.vm_pu[periods].ravel(),
        gradient.loading[periods].ravel(),
    ]
    return linear.node_prices(np.concatenate(by_output))
