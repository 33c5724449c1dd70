"""How much more load fits at a bus, period by period."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, counted, listed, shown
from pp_cpts.core.errors import InputError, SolverError, warn
from pp_cpts.core.findings import as_sentence
from pp_cpts.grid.flow.bulk import bulk_operation
from pp_cpts.grid.flow.newton import Operation, PowerFlow
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.grid.limits.utilisation import worst_first
from pp_cpts.grid.limits.words import element_name
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.planning.first_limit import Bands, GridState, first_limits
from pp_cpts.simulate.results.view import run_on
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.solving import solving
from pp_cpts.simulate.study.reading import TimeseriesOptions, read_long_study
from pp_cpts.simulate.timeseries.solve import run_days

_LAST_STEP, _BRACKET, _MOST_STEPS = 4e-3, 1e-4, 60  # a chord step leaves a small share of its length as error
_SAMPLE = 16


def hosting_capacity(
    net: Net,
    buses: Iterable[int] | int,
    start: Any = None,
    end: Any = None,
    *,
    period_h: float | None = None,
    power_factor: float = 1,
    tariff: Any = None,
    result: Any = None,
    run_control: bool = False,
) -> pd.DataFrame:
    """Time x bus: the MW of new load that fit at each bus alone, before any limit of the grid breaks.

    It is 0 where a limit is broken already. The dispatch and the taps stay as they are without the new load.

    Parameters
    ----------
    start, end, period_h, run_control
        As in `run_timeseries`. Wallboxes and declared stations count, and the road's stations draw nothing.
    power_factor
        cos(phi) of the new load, inductive.
    tariff
        For wallboxes without their own.
    result
        Of a day or a long run, in place of those five. The new load then comes on top of its mean charging load.
    """
    check_net(net)
    given = list(buses) if isinstance(buses, Iterable) and not isinstance(buses, str) else [buses]
    if unknown := [bus for bus in given if not checks.is_number(bus) or bus not in net.bus.index]:
        raise InputError(f"buses holds {listed(unknown)}, which net.bus lacks. Give its indices.")
    if not given:
        raise InputError(f"buses is {shown(buses)}. Give at least one.")
    columns = pd.Index(given, int, name="bus")
    per_mw = 1 + 1j * np.tan(np.arccos(checks.number(power_factor, "power_factor", checks.POSITIVE_SHARE)))
    options = TimeseriesOptions(tariff, start, end, period_h=period_h, run_control=run_control)
    with solving() as notes:
        run = _run_without_stations(net, options) if result is None else _given_run(net, options, result)
        parts, broken = zip(*(_capacities(block, columns, per_mw) for block in run.at_mean_load()))
    horizon = run.study.horizon
    time = pd.RangeIndex(horizon.n_periods, name="period") if horizon.clock.start is None else horizon.time
    room_mw = np.vstack(parts).reshape(-1, len(time), len(columns)).min(axis=0)  # over the scenarios
    if len(violations := pd.concat([own for own in broken if len(own)] or broken[:1])):
        notes.append(
            f"In {counted(int((room_mw == 0).all(axis=1).sum()), 'period')} the net breaks a limit without any new "
            f"load, above all at {element_name(worst_first(violations).iloc[0])}. Nothing fits there."
        )
    for note in notes:
        warn(note)
    return pd.DataFrame(room_mw, time, columns)


def _run_without_stations(net: Net, options: TimeseriesOptions) -> Run:
    run = run_days(read_long_study(net, None, options))
    for fault in run.findings.faults:
        warn(as_sentence(fault.text))
    return run


def _given_run(net: Net, options: TimeseriesOptions, result: Any) -> Run:
    stated = (options.start, options.end, options.period_h, options.tariff)
    if options.run_control or any(argument is not None for argument in stated):
        raise InputError("A result brings its own periods, tariff and taps. Leave out those arguments, or the result.")
    return run_on(net, result)


def _state(flow: PowerFlow, operation: Operation) -> GridState:
    ends, power = flow.case.feeder.network.ends, operation.unit_power
    voltage = flow.voltage(operation.point).reshape(operation.vm_pu.shape)
    current = np.ascontiguousarray(flow.case.times("end_admittance", voltage))
    current[:, ends.by_power] *= operation.vm_pu[:, ends.node[ends.by_power]]
    return GridState(current, voltage, np.hstack([power.real, power.imag]))


def _solved(snapshots: Snapshots) -> tuple[GridState, Operation]:
    flow = PowerFlow(snapshots.case)
    operation = bulk_operation(flow, snapshots.draw_mw, snapshots.unit_power, snapshots.vm_pu)
    return _state(flow, operation), operation


def _capacities(snapshots: Snapshots, buses: pd.Index, per_mw: complex) -> tuple[Floats, pd.DataFrame]:
    if (is_unsupplied := snapshots.case.feeder.circuit.nodes(buses.to_series()) < 0).any():
        raise InputError(f"The buses {listed(buses[is_unsupplied])} are unsupplied. Connect them, or leave them out.")
    base, operation = _solved(snapshots)
    broken, room_mw = snapshots.violations(operation), np.zeros((len(snapshots), len(buses)))
    if len(rows := np.setdiff1d(np.arange(len(snapshots)), broken["period"])):
        sample = rows[np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLE)).astype(int)]
        few, whole = (_Search(snapshots.at(own), base.at(own), per_mw) for own in (sample, rows))
        for column, bus in enumerate(buses):
            # A few periods show how the grid answers, so that most others need one power flow.
            probe_mw = np.full(len(sample), 1e-3 * snapshots.case.base_mva)
            few_mw = few.capacity(bus, few.mean_slopes(bus, probe_mw))
            room_mw[rows, column] = whole.capacity(
                bus, few.mean_slopes(bus, np.where(few_mw < np.inf, 0.99 * few_mw, 0) + probe_mw / 1000)
            )
    return room_mw, broken


class _Search:
    """Chord steps from the state without new load, within a bracket in case a load has no power flow."""

    def __init__(self, snapshots: Snapshots, base: GridState, per_mw: complex) -> None:
        self._snapshots, self._base, self._per_mw, case = snapshots, base, per_mw, snapshots.case
        low, high = snapshots.voltage_band()
        bands = [case.unit_band(name) for name in ("p_mw", "q_mvar")]
        units = [
            np.hstack([np.where(band[2], band[side], np.inf * (2 * side - 1)) for band in bands]) for side in (0, 1)
        ]
        for side, unlimited in enumerate((-np.inf, np.inf)):  # such a gen lets its voltage go instead
            units[side][:, len(case.injections.units) + case.yielding_units] = unlimited
        self._limits = Bands(low, high, *units)

    def _with_load(self, bus: int, rows: np.ndarray, load_mw: Floats) -> GridState:
        own = self._snapshots if len(rows) == len(self._snapshots) else self._snapshots.at(rows)
        return _solved(own.plus(pd.Index([bus]), self._per_mw * load_mw[:, None]))[0]

    def mean_slopes(self, bus: int, load_mw: Floats) -> GridState:
        loaded = self._with_load(bus, np.arange(len(load_mw)), load_mw)
        slopes = ((after - before) / load_mw[:, None] for after, before in zip(loaded, self._base))
        return GridState._make(np.nan_to_num(own).mean(axis=0, keepdims=True) for own in slopes)

    def capacity(self, bus: int, slopes: GridState) -> Floats:
        case, rows = self._snapshots.case, np.arange(len(self._snapshots))
        load_mw, low_mw, high_mw = np.empty(len(rows)), np.zeros(len(rows)), np.full(len(rows), np.inf)
        first_limits(self._base, slopes, np.zeros(0), rows, self._limits, load_mw)
        if case.feeder.network.is_root[case.feeder.circuit.node_of_bus[bus]]:
            return np.maximum(load_mw, 0)  # there the source takes all of it, and nothing else moves
        load_mw = np.clip(load_mw, 1e-9, 100 * case.base_mva)
        for _ in range(_MOST_STEPS):
            tried_mw, next_mw = load_mw[rows], np.empty(len(rows))
            first_limits(self._base, self._with_load(bus, rows, tried_mw), tried_mw, rows, self._limits, next_mw)
            fits = next_mw >= tried_mw
            low_mw[rows[fits]], high_mw[rows[~fits]] = tried_mw[fits], tried_mw[~fits]
            low, high = low_mw[rows], high_mw[rows]
            is_close, is_inside = (
                np.abs(next_mw - tried_mw) <= _LAST_STEP * tried_mw,
                (low < next_mw) & (next_mw < high),
            )
            is_narrow = low >= (1 - _BRACKET) * high - 1e-9
            load_mw[rows] = np.select(
                [is_close, is_narrow, is_inside], [next_mw, low, next_mw], np.minimum((low + high) / 2, 4 * tried_mw)
            )
            if not len(rows := rows[~(is_close | is_narrow)]):
                return load_mw
        raise SolverError(f"The capacity of bus {bus} does not settle. Check that the net has limits on its voltages.")
