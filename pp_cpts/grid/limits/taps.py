"""Letting pandapower's tap controllers act in each period."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import DiscreteTapControl

from pp_cpts.core.checks import Bools, Floats
from pp_cpts.core.clock.labels import numbered
from pp_cpts.core.errors import warn
from pp_cpts.grid.flow.bulk import bulk_operation
from pp_cpts.grid.flow.newton import Operation, PowerFlow
from pp_cpts.grid.limits.constant_power import give_own_buses
from pp_cpts.grid.limits.runpp import TAPPED_ELEMENTS, SetPoints, checking_copy, converges, set_points_of
from pp_cpts.grid.opf.dispatch import Opf, opf_of
from pp_cpts.grid.reading.case import GridCase, Taps
from pp_cpts.grid.reading.feeder import build_feeder
from pp_cpts.grid.reading.support import tap_controllers
from pp_cpts.model.elements.net import Net

_ROUNDS = 5
_CLEARANCE_PU = 1e-6  # a voltage this far inside a controller's band is inside it in pandapower's power flow too


def with_settled_taps(opf: Opf, load_mw: Floats) -> Opf:
    """Let the controllers answer the dispatch, and the dispatch their taps, until the taps stay."""
    if not opf.case.runs_control:
        return opf
    for _ in range(_ROUNDS):
        case = with_controlled_taps(opf.case, opf.operation(load_mw))
        if case is opf.case:
            return opf
        opf = opf_of(case, opf.solver, opf.extras)
        if not opf.flow.controls.size:
            return opf
    warn(
        f"The tap controllers and the dispatch still answer each other after {_ROUNDS} rounds. The last taps are used."
    )
    return opf


def with_controlled_taps(case: GridCase, operation: Operation, before: Taps | None = None) -> GridCase:
    """Return the case with the taps that the controllers choose, or the case itself if its taps stay.

    `before` holds the taps of the periods before the case's first.
    """
    taps = _controlled_taps(case, operation, before)
    if case.taps is not None and all(taps[name].equals(case.taps[name]) for name in taps):
        return case
    return with_taps(case, taps)


def with_taps(case: GridCase, taps: Taps) -> GridCase:
    """Return the case at these tap positions. Periods with the same positions share a feeder."""
    net = checking_copy(case.net)
    set_points = SetPoints.of_taps(taps)
    keys = [positions.tobytes() for positions in np.hstack(list(taps.values()))]
    feeders = {}
    for period, key in enumerate(keys):
        if key not in feeders:
            set_points.put(net, period)
            feeders[key] = build_feeder(net)
    return replace(case, taps=taps, feeders=[feeders[key] for key in keys])


def _controlled_taps(case: GridCase, operation: Operation, before: Taps | None) -> Taps:
    """Run the controllers in each period.

    A period starts from its own taps if the case has some, and else from those of the period before, as in a time
    series. pandapower is slow, so then it runs only where a tap may move.
    """
    net = checking_copy(case.net)
    give_own_buses(net, case)
    net.controller = net.controller.loc[tap_controllers(net)]
    SetPoints.of_taps(before or {}).put(net, period=-1)
    set_points = set_points_of(case, operation)
    positions = {name: np.empty((case.n_periods, len(net[name]))) for name in TAPPED_ELEMENTS}
    at_rest: dict[bytes, Bools] = {}  # by tap positions, the periods in which they stay
    hunting_periods = []

    def taps_stay(period: int) -> bool:
        key = b"".join(values[period - 1].tobytes() for values in positions.values())
        if key not in at_rest:
            at_rest[key] = _is_within_bands(net, case, operation)
        return bool(at_rest[key][period])

    for period in range(case.n_periods):
        if period and case.taps is None and taps_stay(period):
            for values in positions.values():
                values[period] = values[period - 1]
            continue
        set_points.put(net, period)
        if not _controllers_settle(net, case, operation, period):
            hunting_periods.append(period)
        for name, values in positions.items():
            values[period] = net[name]["tap_pos"].to_numpy(dtype=float)
    if hunting_periods:
        when = numbered(hunting_periods, case.time)
        warn(f"The tap controllers do not come to rest in periods {when}. Widen their voltage bands.")
    periods = pd.RangeIndex(case.n_periods, name="period")
    return {name: pd.DataFrame(values, periods, net[name].index.rename(name)) for name, values in positions.items()}


def _controllers_settle(net: Net, case: GridCase, operation: Operation, period: int) -> bool:
    try:
        return converges(net, case, operation, period, {"run_control": True})
    except pp.ControllerNotConverged:
        return False


def _is_within_bands(net: Net, case: GridCase, operation: Operation) -> Bools:
    """Tell, by period, whether the voltages at the net's present taps surely give no controller a reason to act."""
    controllers = net.controller["object"]
    if not all(map(_has_plain_band, controllers)):
        return np.zeros(case.n_periods, bool)
    at_taps = checking_copy(case.net)  # `net` may have more buses than the case
    for name in TAPPED_ELEMENTS:
        at_taps[name] = net[name]
    flow = PowerFlow(replace(case, feeders=[build_feeder(at_taps)] * case.n_periods))
    vm_pu = bulk_operation(flow, operation.served_mw, operation.unit_power, operation.vm_pu).vm_pu
    is_within = np.ones(case.n_periods, bool)
    for controller in controllers:
        watched_pu = vm_pu[:, case.feeder.circuit.nodes(pd.Series(np.atleast_1d(controller.trafobus)))]
        low = controller.vm_lower_pu + _CLEARANCE_PU
        high = controller.vm_upper_pu - _CLEARANCE_PU
        is_within &= ((low < watched_pu) & (watched_pu < high)).all(axis=1)
    return is_within


def _has_plain_band(controller: object) -> bool:
    """Tell whether a controller acts only outside a fixed band. One of a subclass may have other reasons."""
    return type(controller) is DiscreteTapControl and getattr(controller, "trafobus", None) is not None
