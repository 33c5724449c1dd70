"""Taking over the time series that come with a SimBench net."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import period_means, read_times, time_index
from pp_cpts.core.errors import InputError, warn
from pp_cpts.model.elements.charging_rows import charging_loads
from pp_cpts.model.elements.net import Net, check_net, stamp
from pp_cpts.model.elements.profiles import BASE, set_profiles
from pp_cpts.model.elements.simbench_days import STEP_S, ZONE, steps_at

Tables = dict[tuple[str, str], pd.DataFrame]  # period x row, by element and attribute

# element, attribute, the tables of net.profiles that may hold the series, and the suffix of its column
_SOURCES = (
    ("load", "p_mw", ("load",), "_pload"),
    ("load", "q_mvar", ("load",), "_qload"),
    ("sgen", "p_mw", ("renewables", "powerplants"), ""),
    ("gen", "p_mw", ("powerplants", "renewables"), ""),
    ("storage", "p_mw", ("storage",), ""),
)
_FOLLOWS_CLOCK = "cpts_simbench_scenario"  # a year of every element would be too large to store as profiles


def set_simbench_profiles(net: Net, steps: Iterable[Any] | None = None, *, scenario: str | None = None) -> None:
    """Turn SimBench's relative time series into profiles.

    Parameters
    ----------
    steps
        None takes them from the clock of each run, as means over its periods. Otherwise there is one period for
        each: timestamps, or numbers of quarter hours, so that `range(0, 96, 4)` gives the hours of the first day.
        SimBench's year is 2016. For another, each day gets the nearest of its kind, at the same wall-clock times.
    """
    check_net(net)
    if not isinstance(net.get("profiles"), dict):
        raise InputError("The net has no SimBench time series. Load it with simbench.get_simbench_net.")
    name = BASE if scenario is None else checks.label(scenario)
    if steps is None:
        # The clock's values lie beneath the net's own profiles, so earlier ones must go.
        rows = {key: table.columns for key, table in _tables(net, lambda values: values[:1], is_quiet=False).items()}
        set_profiles(net, rows, scenario)
        net[_FOLLOWS_CLOCK] = name
        stamp(net)
        return
    if isinstance(steps, str) or not isinstance(steps, Iterable):
        raise InputError(f"steps is {checks.shown(steps)}. Give the time steps, such as range(0, 96, 4).")
    given = steps if isinstance(steps, pd.Index) else pd.Index(list(steps))
    if isinstance(index := time_index(given, "steps"), pd.DatetimeIndex):
        times = read_times(index, "steps")[0]
        clock = Clock(len(times), (times.step_s or 900) / stamps.HOUR_S, times.index[0], True)
        tables = {key: table.set_axis(times.index) for key, table in _on_clock(net, clock, is_quiet=False).items()}
    else:
        numbers = [checks.whole_number(step, "A step") for step in given]
        if not numbers or max(numbers) >= _n_steps(net):
            raise InputError(f"steps must hold at least one step, and each must be below {_n_steps(net)}.")
        tables = _tables(net, lambda values: values[numbers], is_quiet=False)
    set_profiles(net, tables, scenario)
    if net.get(_FOLLOWS_CLOCK) == name:
        del net[_FOLLOWS_CLOCK]


def follows_clock(net: Net) -> bool:
    return isinstance(net.get(_FOLLOWS_CLOCK), str)


def clocked_profiles(net: Net, clock: Clock) -> tuple[str, Tables]:
    """The scenario and the values, for a net that follows the clock."""
    if clock.start is None or not isinstance(net.get("profiles"), dict):
        raise InputError(
            "The net takes its SimBench profiles from the clock, which needs a start and net.profiles. Give start, "
            "or give set_simbench_profiles its steps."
        )
    return net[_FOLLOWS_CLOCK], _on_clock(net, clock, is_quiet=True)


def with_used_series(net: Net) -> Net:
    """A shallow copy, which has SimBench's year only if runs take their values from it."""
    light = copy.copy(net)
    if not follows_clock(net):
        light.pop("profiles", None)
    return light


def stop_following_clock(net: Net) -> None:
    net.pop(_FOLLOWS_CLOCK, None)


def _n_steps(net: Net) -> int:
    return max(len(table) for table in net.profiles.values())


def _on_clock(net: Net, clock: Clock, *, is_quiet: bool) -> Tables:
    assert clock.start is not None
    texts = next(table["time"] for table in net.profiles.values() if len(table) == _n_steps(net))
    first = stamps.read_instant(f"{texts.iloc[0]} {ZONE}", "SimBench's first time")
    steps, day, taken = steps_at(clock.slices(STEP_S), first, len(texts))
    if steps.min() < 0 or steps.max() >= len(texts):
        raise InputError(f"net.profiles ends after {len(texts):,} quarter hours, within the study. Give a whole year.")
    if taken != day:
        rest = " Each later day gets the nearest of its kind too." if np.ptp(steps) > 100 else ""
        warn(f"SimBench's year is {first.year}, so its {taken:%A, %d %B} stands for {day}.{rest}")
    return _tables(net, lambda values: period_means(values[steps], clock.n_periods), is_quiet=is_quiet)


def _tables(net: Net, on_periods: Callable[[Floats], Floats], *, is_quiet: bool) -> Tables:
    """`on_periods` takes the rows of one period each from a year's step x series array."""
    tables = {}
    for element, attribute, sources, suffix in _SOURCES:
        table = net[element].drop(charging_loads(net)) if element == "load" else net[element]
        names = table.get("profile", pd.Series(np.nan, table.index))
        if names.isna().any() and attribute == "p_mw" and not is_quiet:
            constant = checks.listed(names.index[names.isna()])
            warn(f"net.{element}, rows {constant} have no SimBench profile, and stay constant.")
        codes, used = pd.factorize(names.dropna().astype(str) + suffix)
        year = {
            name: series
            for source in reversed(sources)
            for name, series in net.profiles.get(source, {}).items()
            if len(series) == _n_steps(net)
        }
        if missing := sorted(set(used) - set(year)):
            raise InputError(f"net.profiles lacks {checks.listed(missing)}, which net.{element} refers to.")
        if len(used):
            factors, rows = on_periods(np.column_stack([year[name] for name in used])), names.dropna().index
            tables[element, attribute] = pd.DataFrame(
                factors[:, codes] * table.loc[rows, attribute].to_numpy(float), columns=rows
            )
    return tables
