"""What a solved power flow means: its loadings, losses and costs, and how far it breaks the limits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.grid.flow.equations import FlowEquations
from pp_cpts.grid.reading.case import UNSERVED_WEIGHT, VOLTAGE_WEIGHT, GridCase

_ENERGY_TOLERANCE_H = 1e-6  # times the base power


@dataclass(frozen=True)
class Operation:
    """A solved power flow, and what it costs. Arrays are by period, or period x item."""

    point: Floats
    load_mw: Floats  # by station
    served_mw: Floats  # less than the load where that has no power flow
    vm_pu: Floats
    unit_power: np.ndarray  # complex, in each unit's own sign
    loading: Floats  # by rated end, as a share of its limit
    import_mw: Floats
    loss_mw: Floats
    energy_mwh: Floats  # by storage, at the period's end
    cost: float
    retail_revenue: float
    unknowns: Ints  # the places in `point` that the power flow solved for


def operation_at(
    flow: FlowEquations,
    point: Floats,
    load_mw: Floats,
    served_mw: Floats,
    unknowns: Ints,
    voltage: np.ndarray | None = None,
) -> Operation:
    """Evaluate a solved point. Its complex voltages, as period x node, may be given to save computing them."""
    case = flow.case
    injections = case.injections
    parts = flow.parts(point)
    if voltage is None:
        voltage = flow.voltage(point).reshape(parts.vm_pu.shape)
    voltage = np.asfortranarray(voltage)  # as the sparse products need it
    retail_per_h = injections.fixed_retail_per_h.sum() + (injections.unit_retail_per_mwh * parts.p_mw).sum()
    return Operation(
        point=point,
        load_mw=load_mw,
        served_mw=served_mw,
        vm_pu=parts.vm_pu,
        unit_power=parts.unit_power,
        loading=_loading(case, voltage, parts.vm_pu),
        import_mw=parts.p_mw @ injections.units["source"].to_numpy(dtype=float),
        loss_mw=_loss_mw(case, voltage, parts.vm_pu),
        energy_mwh=_stored_mwh(case, parts.p_mw),
        cost=case.period_h * (case.costs["p"].of(parts.p_mw) + case.costs["q"].of(parts.q_mvar)),
        retail_revenue=float(case.period_h * retail_per_h),
        unknowns=unknowns,
    )


def _loading(case: GridCase, voltage: np.ndarray, vm_pu: Floats) -> Floats:
    ends = case.feeder.network.ends
    loading = np.abs(case.times("end_admittance", voltage))
    loading[:, ends.by_power] *= vm_pu[:, ends.node[ends.by_power]]
    return loading


def _loss_mw(case: GridCase, voltage: np.ndarray, vm_pu: Floats) -> Floats:
    """Return the active power that the network takes in each period, less that of shunts, which count as load."""
    current = case.times("admittance", voltage)
    taken_mw = np.einsum("pn,pn->p", voltage.real, current.real) + np.einsum("pn,pn->p", voltage.imag, current.imag)
    conductance = case.feeder.network.shunt.real
    shunt_nodes = np.flatnonzero(conductance)
    return taken_mw - vm_pu[:, shunt_nodes] ** 2 @ conductance[shunt_nodes]


def _stored_mwh(case: GridCase, p_mw: Floats) -> Floats:
    charge_mw = p_mw[:, case.storage.index]
    efficiency = case.storage["efficiency"].to_numpy()
    gain_mwh = case.period_h * np.minimum(charge_mw * efficiency, charge_mw / efficiency)
    return case.storage["start_mwh"].to_numpy() + np.cumsum(gain_mwh, axis=0)


def excess_mwh(case: GridCase, operation: Operation, margin: float = 0.0) -> Floats:
    """Measure, by period, how far the limits are broken, as the energy that this counts as. A margin narrows them."""

    def beyond(values: Floats, low: Any, high: Any, weight: Any = 1.0) -> Floats:
        return (weight * np.maximum(np.maximum(low - values, values - high), 0)).sum(axis=1)

    low, high = (bound.reshape(operation.vm_pu.shape) for bound in case.voltage_band(margin))
    excess_mw = beyond(operation.vm_pu, low, high, VOLTAGE_WEIGHT * case.base_mva)
    excess_mw += beyond(operation.loading, 0, 1 - margin, limiting_mva(case))
    power = operation.unit_power
    excess_mw += beyond(power.real, *case.unit_band("p_mw", margin))
    excess_mw += beyond(power.imag, *case.unit_band("q_mvar", margin))
    is_source = case.injections.units["source"].to_numpy()
    excess_mw[1:] += beyond(np.diff(power.real, axis=0), *ramp_band_mw(case), is_source)
    excess_mw += UNSERVED_WEIGHT * (operation.load_mw - operation.served_mw).sum(axis=1)

    low, high = case.energy_band
    tolerance_mwh = _ENERGY_TOLERANCE_H * case.base_mva
    return case.period_h * excess_mw + beyond(operation.energy_mwh, low - tolerance_mwh, high + tolerance_mwh)


def limiting_mva(case: GridCase) -> Floats:
    """Return the ratings as period x rated end, with 0 for a placeholder. They weigh an overload."""
    rating = np.array([feeder.network.ends.rating for feeder in case.feeders])
    return rating * case.is_limiting.reshape(rating.shape)


def ramp_band_mw(case: GridCase) -> tuple[Floats, Floats]:
    """Return the lowest and highest change of each unit's active power from one period to the next."""
    units = case.injections.units
    return -case.period_h * units["ramp_down_mw_per_h"].to_numpy(), case.period_h * units["ramp_up_mw_per_h"].to_numpy()
