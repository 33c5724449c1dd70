"""Letting pandapower's tap controllers act in each period."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd

from pp_cpts._checks import Floats
from pp_cpts.clock.labels import numbered
from pp_cpts.errors import warn
from pp_cpts.grid.checks.runpp import TAPPED_ELEMENTS, SetPoints, checking_copy, converges, set_points_of
from pp_cpts.grid.flow.newton import Operation
from pp_cpts.grid.opf.dispatch import Opf, opf_of
from pp_cpts.grid.reading.case import GridCase, Taps
from pp_cpts.grid.reading.feeder import Feeder, build_feeder
from pp_cpts.grid.reading.support import tap_controllers

_ROUNDS = 5


def with_settled_taps(opf: Opf, load_mw: Floats) -> Opf:
    """The controllers answer the dispatch, and the dispatch their taps, until the taps stay."""
    if not opf.case.runs_control:
        return opf
    for number in range(_ROUNDS):
        taps = _controlled_taps(opf.case, opf.operation(load_mw), is_first=not number)
        if opf.case.taps is not None and all(taps[name].equals(opf.case.taps[name]) for name in taps):
            return opf
        opf = opf_of(replace(opf.case, taps=taps, feeders=_feeders(opf.case, taps)), opf.solver, opf.extras)
        if not opf.flow.controls.size:
            return opf
    warn(
        f"The tap controllers and the dispatch still answer each other after {_ROUNDS} rounds. The last taps are used."
    )
    return opf


def _controlled_taps(case: GridCase, operation: Operation, *, is_first: bool) -> Taps:
    """At first each period starts from the taps of the one before, as in a time series, and later from its own."""
    net = checking_copy(case.net)
    net.controller = net.controller.loc[tap_controllers(net)]
    set_points = set_points_of(replace(case, taps=None) if is_first else case, operation)
    positions, hunting = {name: np.empty((case.n_periods, len(net[name]))) for name in TAPPED_ELEMENTS}, []
    for period in range(case.n_periods):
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


def _feeders(case: GridCase, taps: Taps) -> list[Feeder]:
    net, set_points = checking_copy(case.net), SetPoints([(name, "tap_pos", table) for name, table in taps.items()])
    keys = [row.tobytes() for row in np.hstack(list(taps.values()))]
    feeders = {}
    for period, key in enumerate(keys):
        if key not in feeders:
            set_points.put(net, period)
            feeders[key] = build_feeder(net)
    return [feeders[key] for key in keys]
