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
_CLEAR_PU = 1e-6


def with_settled_taps(opf: Opf, load_mw: Floats) -> Opf:
    """The controllers answer the dispatch, and the dispatch their taps, until the taps stay."""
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
    """The case itself if its taps stay. `before` holds those of the periods before it."""
    taps = _controlled_taps(case, operation, before)
    if case.taps is not None and all(taps[name].equals(case.taps[name]) for name in taps):
        return case
    return with_taps(case, taps)


def _within_bands(net: Net, case: GridCase, operation: Operation) -> Bools:
    """By period: whether the voltages at the net's present taps surely give no controller a reason to act."""
    is_within, controllers = np.ones(case.n_periods, bool), net.controller["object"]
    if any(type(own) is not DiscreteTapControl or getattr(own, "trafobus", None) is None for own in controllers):
        return ~is_within
    at_taps = checking_copy(case.net)  # `net` may have more buses than the case
    for name in TAPPED_ELEMENTS:
        at_taps[name] = net[name]
    tapped = replace(case, feeders=[build_feeder(at_taps)] * case.n_periods)
    vm_pu = bulk_operation(PowerFlow(tapped), operation.served_mw, operation.unit_power, operation.vm_pu).vm_pu
    for own in controllers:
        at_bus = vm_pu[:, case.feeder.circuit.nodes(pd.Series(np.atleast_1d(own.trafobus)))]
        is_within &= ((own.vm_lower_pu + _CLEAR_PU < at_bus) & (at_bus < own.vm_upper_pu - _CLEAR_PU)).all(axis=1)
    return is_within


def _controlled_taps(case: GridCase, operation: Operation, before: Taps | None) -> Taps:
    """At first each period starts from the taps of the one before, as in a time series, and later from its own."""
    net = checking_copy(case.net)
    give_own_buses(net, case)
    net.controller = net.controller.loc[tap_controllers(net)]
    SetPoints([(name, "tap_pos", table) for name, table in (before or {}).items()]).put(net, -1)
    set_points, at_rest = set_points_of(case, operation), dict[bytes, Bools]()
    positions, hunting = {name: np.empty((case.n_periods, len(net[name]))) for name in TAPPED_ELEMENTS}, []
    for period in range(case.n_periods):
        if period and case.taps is None:  # pandapower is slow, so it runs only where a tap may move
            if (key := b"".join(values[period - 1].tobytes() for values in positions.values())) not in at_rest:
                at_rest[key] = _within_bands(net, case, operation)
            if at_rest[key][period]:
                for values in positions.values():
                    values[period] = values[period - 1]
                continue
        set_points.put(net, period)
        try:
            if not converges(net, case, operation, period, {"run_control": True}):
                hunting.append(period)
        except pp.ControllerNotConverged:
            hunting.append(period)
        for name, values in positions.items():
            values[period] = net[name]["tap_pos"].to_numpy(dtype=float)
    if hunting:
        when = numbered(hunting, case.time)
        warn(f"The tap controllers do not come to rest in periods {when}. Widen their voltage bands.")
    periods = pd.RangeIndex(case.n_periods, name="period")
    return {name: pd.DataFrame(values, periods, net[name].index.rename(name)) for name, values in positions.items()}


def with_taps(case: GridCase, taps: Taps) -> GridCase:
    net, set_points = checking_copy(case.net), SetPoints([(name, "tap_pos", table) for name, table in taps.items()])
    keys = [row.tobytes() for row in np.hstack(list(taps.values()))]
    feeders = {}
    for period, key in enumerate(keys):
        if key not in feeders:
            set_points.put(net, period)
            feeders[key] = build_feeder(net)
    return replace(case, taps=taps, feeders=[feeders[key] for key in keys])
