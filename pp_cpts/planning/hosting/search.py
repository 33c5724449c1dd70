"""The search for the load at which a bus meets the grid's first limit, in many power flows at once.

It is a chord method. The straight line from the state without new load through the state under a trial load tells where
the first limit lies, and that load is tried next. A bracket guards the steps, and is bisected where a trial load has no
power flow or the chord leaves it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats, Ints, listed
from pp_cpts.core.errors import InputError, SolverError
from pp_cpts.grid.flow.bulk import bulk_operation
from pp_cpts.grid.flow.newton import Operation, PowerFlow
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.planning.hosting.first_limit import Bands, GridState, first_limits

_LAST_STEP = 4e-3  # of the load; it may be this long, since a chord step leaves a small share of its length as error
_NARROW_BRACKET = 1e-4  # of the load
_MOST_STEPS = 60
_MOST_GROWTH = 4  # of the load in one step of the bisection, whose bracket may still be open above
_NO_LOAD_MW = 1e-9
_MOST_FIRST_LOAD_PU = 100
_N_SAMPLED_ROWS = 16
_PROBE_PU = 1e-3  # a load that is small enough to show the tangent
_JUST_INSIDE = 0.99  # of a capacity, so that the load has a power flow


class Capacities(NamedTuple):
    room_mw: Floats  # row x bus
    violations: pd.DataFrame  # without any new load


def capacities(snapshots: Snapshots, buses: pd.Index, mva_per_mw: complex) -> Capacities:
    """Find the load that fits at each bus alone, in each of the snapshots."""
    is_unsupplied = snapshots.case.feeder.circuit.nodes(buses.to_series()) < 0
    if is_unsupplied.any():
        raise InputError(f"The buses {listed(buses[is_unsupplied])} are unsupplied. Connect them, or leave them out.")
    base, operation = _solved(snapshots)
    violations = snapshots.violations(operation)
    room_mw = np.zeros((len(snapshots), len(buses)))
    sound_rows = np.setdiff1d(np.arange(len(snapshots)), violations["period"])
    if not len(sound_rows):
        return Capacities(room_mw, violations)

    # A few rows show how the grid answers, so that most others need one power flow.
    n_sampled = min(len(sound_rows), _N_SAMPLED_ROWS)
    sampled_rows = sound_rows[np.linspace(0, len(sound_rows) - 1, n_sampled).astype(int)]
    in_sample = _ChordSearch(snapshots.at(sampled_rows), base.at(sampled_rows), mva_per_mw)
    in_all = _ChordSearch(snapshots.at(sound_rows), base.at(sound_rows), mva_per_mw)
    probe_mw = np.full(n_sampled, _PROBE_PU * snapshots.case.base_mva)
    for column, bus in enumerate(buses):
        sampled_mw = in_sample.capacity(bus, in_sample.mean_slopes(bus, probe_mw))
        # A trace of load stays, since a slope needs one.
        near_limit_mw = np.where(sampled_mw < np.inf, _JUST_INSIDE * sampled_mw, 0) + probe_mw / 1000
        room_mw[sound_rows, column] = in_all.capacity(bus, in_sample.mean_slopes(bus, near_limit_mw))
    return Capacities(room_mw, violations)


def _solved(snapshots: Snapshots) -> tuple[GridState, Operation]:
    flow = PowerFlow(snapshots.case)
    operation = bulk_operation(flow, snapshots.draw_mw, snapshots.unit_power, snapshots.vm_pu)
    voltage = flow.voltage(operation.point).reshape(operation.vm_pu.shape)
    current = np.ascontiguousarray(flow.case.times("end_admittance", voltage))
    ends = flow.case.feeder.network.ends
    current[:, ends.by_power] *= operation.vm_pu[:, ends.node[ends.by_power]]
    unit_power = np.hstack([operation.unit_power.real, operation.unit_power.imag])
    return GridState(current, voltage, unit_power), operation


def _bands(snapshots: Snapshots) -> Bands:
    case = snapshots.case
    unit_bands = [case.unit_band(name) for name in ("p_mw", "q_mvar")]
    unit_low = np.hstack([np.where(is_soft, low, -np.inf) for low, _, is_soft in unit_bands])
    unit_high = np.hstack([np.where(is_soft, high, np.inf) for _, high, is_soft in unit_bands])
    # A yielding gen lets its voltage go, rather than break its reactive limit.
    yielding_columns = len(case.injections.units) + case.yielding_units
    unit_low[:, yielding_columns] = -np.inf
    unit_high[:, yielding_columns] = np.inf
    return Bands(*snapshots.voltage_band(), unit_low, unit_high)


class _ChordSearch:
    """The search in some snapshots that break no limit. `base` is their state without new load."""

    def __init__(self, snapshots: Snapshots, base: GridState, mva_per_mw: complex) -> None:
        self._snapshots = snapshots
        self._base = base
        self._mva_per_mw = mva_per_mw
        self._bands = _bands(snapshots)

    def mean_slopes(self, bus: int, load_mw: Floats) -> GridState:
        """Measure how the state moves by MW of a load at the bus, as one row with the mean over the snapshots."""
        loaded = self._with_load(bus, np.arange(len(load_mw)), load_mw)
        slopes = ((after - before) / load_mw[:, None] for after, before in zip(loaded, self._base))
        return GridState._make(np.nan_to_num(slope).mean(axis=0, keepdims=True) for slope in slopes)

    def capacity(self, bus: int, slopes: GridState) -> Floats:
        """Find each snapshot's capacity at the bus. The slopes give the first guess."""
        case = self._snapshots.case
        open_rows = np.arange(len(self._snapshots))
        load_mw = self._first_limits(open_rows, slopes, load_mw=np.zeros(0))
        if case.feeder.network.is_root[case.feeder.circuit.node_of_bus[bus]]:
            return np.maximum(load_mw, 0)  # there the source takes all of it, and nothing else moves

        load_mw = np.clip(load_mw, _NO_LOAD_MW, _MOST_FIRST_LOAD_PU * case.base_mva)
        fitting_mw = np.zeros(len(load_mw))
        too_much_mw = np.full(len(load_mw), np.inf)
        for _ in range(_MOST_STEPS):
            tried_mw = load_mw[open_rows]
            chord_mw = self._first_limits(open_rows, self._with_load(bus, open_rows, tried_mw), tried_mw)
            fits = chord_mw >= tried_mw
            fitting_mw[open_rows[fits]] = tried_mw[fits]
            too_much_mw[open_rows[~fits]] = tried_mw[~fits]

            low_mw = fitting_mw[open_rows]
            high_mw = too_much_mw[open_rows]
            is_close = np.abs(chord_mw - tried_mw) <= _LAST_STEP * tried_mw
            is_narrow = low_mw >= (1 - _NARROW_BRACKET) * high_mw - _NO_LOAD_MW
            is_inside = (low_mw < chord_mw) & (chord_mw < high_mw)
            bisected_mw = np.minimum((low_mw + high_mw) / 2, _MOST_GROWTH * tried_mw)
            load_mw[open_rows] = np.select([is_close, is_narrow, is_inside], [chord_mw, low_mw, chord_mw], bisected_mw)
            open_rows = open_rows[~(is_close | is_narrow)]
            if not len(open_rows):
                return load_mw
        raise SolverError(f"The capacity of bus {bus} does not settle. Check that the net has limits on its voltages.")

    def _with_load(self, bus: int, rows: Ints, load_mw: Floats) -> GridState:
        snapshots = self._snapshots if len(rows) == len(self._snapshots) else self._snapshots.at(rows)
        state, _ = _solved(snapshots.plus(pd.Index([bus]), self._mva_per_mw * load_mw[:, None]))
        return state

    def _first_limits(self, rows: Ints, other: GridState, load_mw: Floats) -> Floats:
        room_mw = np.empty(len(rows))
        first_limits(self._base, other, load_mw, rows, self._bands, room_mw)
        return room_mw
