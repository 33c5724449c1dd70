"""The user's entry to hosting capacity: how much more load fits at a bus, period by period."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import counted, listed, shown
from pp_cpts.core.errors import InputError, warn
from pp_cpts.core.findings import as_sentence
from pp_cpts.grid.limits.utilisation import worst_first
from pp_cpts.grid.limits.words import element_name
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.planning.hosting.search import capacities
from pp_cpts.planning.worst import stacked
from pp_cpts.simulate.results.view import run_on
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.solving import solving
from pp_cpts.simulate.study.reading import TimeseriesOptions, read_long_study
from pp_cpts.simulate.timeseries.solve import run_days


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
    """Find the MW of new load that fit at each bus alone, before any limit of the grid breaks.

    The table is time x bus, and 0 where a limit is broken already. The dispatch and the taps stay as they are without
    the new load.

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
    columns = _checked_buses(net, buses)
    cos_phi = checks.number(power_factor, "power_factor", checks.POSITIVE_SHARE)
    mva_per_mw = 1 + 1j * np.tan(np.arccos(cos_phi))
    options = TimeseriesOptions(tariff, start, end, period_h=period_h, run_control=run_control)
    with solving() as notes:
        run = _run_without_stations(net, options) if result is None else _given_run(net, options, result)
        blocks = [capacities(snapshots, columns, mva_per_mw) for snapshots in run.at_mean_load()]

    horizon = run.study.horizon
    time = pd.RangeIndex(horizon.n_periods, name="period") if horizon.clock.start is None else horizon.time
    by_scenario_mw = np.vstack([block.room_mw for block in blocks]).reshape(-1, len(time), len(columns))
    room_mw = by_scenario_mw.min(axis=0)
    violations = stacked([block.violations for block in blocks])
    if len(violations):
        n_full = int((room_mw == 0).all(axis=1).sum())
        notes.append(
            f"In {counted(n_full, 'period')} the net breaks a limit without any new load, above all at "
            f"{element_name(worst_first(violations).iloc[0])}. Nothing fits there."
        )
    for note in notes:
        warn(note)
    return pd.DataFrame(room_mw, time, columns)


def _checked_buses(net: Net, buses: Any) -> pd.Index:
    given = list(buses) if isinstance(buses, Iterable) and not isinstance(buses, str) else [buses]
    unknown = [bus for bus in given if not checks.is_number(bus) or bus not in net.bus.index]
    if unknown:
        raise InputError(f"buses holds {listed(unknown)}, which net.bus lacks. Give its indices.")
    if not given:
        raise InputError(f"buses is {shown(buses)}. Give at least one.")
    return pd.Index(given, int, name="bus")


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
