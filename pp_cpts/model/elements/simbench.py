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
from pp_cpts.model.elements.local_days import STEP_S, ZONE
from pp_cpts.model.elements.net import Net, check_net, stamp
from pp_cpts.model.elements.profiles import BASE, set_profiles
from pp_cpts.model.elements.simbench_days import steps_at

Tables = dict[tuple[str, str], pd.DataFrame]  # period x row, by element and attribute

# element, attribute, the tables of net.profiles that may hold the series, and the suffix of its column
_SOURCES = (
    ("load", "p_mw", ("load",), "_pload"),
    ("load", "q_mvar", ("load",), "_qload"),
    ("sgen", "p_mw", ("renewables", "powerplants"), ""),
    ("gen", "p_mw", ("powerplants", "renewables"), ""),
    ("storage", "p_mw", ("storage",), ""),
)
# A year of every element would be too large to store as profiles. So a net can follow the clock: this key of the net
# names a scenario, whose values each run takes from net.profiles.
_FOLLOWS_CLOCK = "cpts_simbench_scenario"
_MOST_STEPS_OF_A_DAY = 100  # the day on which summer time ends has 25 hours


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
    scenario = BASE if scenario is None else checks.label(scenario)
    if steps is None:
        _follow_clock(net, scenario)
        return
    set_profiles(net, _tables_at_steps(net, steps), scenario)
    if net.get(_FOLLOWS_CLOCK) == scenario:
        stop_following_clock(net)


def _follow_clock(net: Net, scenario: str) -> None:
    # Stored profiles would overwrite the clock's values, so they are removed from the rows that SimBench covers.
    first_step = _absolute_values(net, lambda year: year[:1], warn_of_constants=True)
    set_profiles(net, {key: table.columns for key, table in first_step.items()}, scenario)
    net[_FOLLOWS_CLOCK] = scenario
    stamp(net)


def _tables_at_steps(net: Net, steps: Any) -> Tables:
    """Return SimBench's values at a user's timestamps, or numbers of quarter hours."""
    if isinstance(steps, str) or not isinstance(steps, Iterable):
        raise InputError(f"steps is {checks.shown(steps)}. Give the time steps, such as range(0, 96, 4).")
    steps = steps if isinstance(steps, pd.Index) else pd.Index(list(steps))
    timestamps = time_index(steps, "steps")
    if isinstance(timestamps, pd.DatetimeIndex):
        times = read_times(timestamps, "steps")[0]
        period_h = (times.step_s or STEP_S) / stamps.HOUR_S
        clock = Clock(len(times), period_h, times.index[0], True)
        tables = _tables_on_clock(net, clock, warn_of_constants=True)
        return {key: table.set_axis(times.index) for key, table in tables.items()}
    numbers = [checks.whole_number(step, "A step") for step in steps]
    if not numbers or max(numbers) >= _n_steps(net):
        raise InputError(f"steps must hold at least one step, and each must be below {_n_steps(net)}.")
    return _absolute_values(net, lambda year: year[numbers], warn_of_constants=True)


def follows_clock(net: Net) -> bool:
    """Tell whether each run takes the net's SimBench values at the times of its own clock."""
    return isinstance(net.get(_FOLLOWS_CLOCK), str)


def clocked_loads(net: Net) -> pd.Index:
    """Return the loads whose base profile each run takes from SimBench."""
    if net.get(_FOLLOWS_CLOCK) != BASE or "profile" not in net.load:
        return pd.Index([])
    return net.load.index[net.load["profile"].notna()]


def stop_following_clock(net: Net) -> None:
    net.pop(_FOLLOWS_CLOCK, None)


def clocked_profiles(net: Net, clock: Clock) -> tuple[str, Tables]:
    """Return the scenario in which a net follows the clock, and SimBench's values on the clock's periods."""
    if clock.start is None or not isinstance(net.get("profiles"), dict):
        raise InputError(
            "The net takes its SimBench profiles from the clock, which needs a start and net.profiles. Give start, "
            "or give set_simbench_profiles its steps."
        )
    return net[_FOLLOWS_CLOCK], _tables_on_clock(net, clock, warn_of_constants=False)


def with_used_series(net: Net) -> Net:
    """Return a shallow copy of a net, which has SimBench's year only if runs take their values from it."""
    light = copy.copy(net)
    if not follows_clock(net):
        light.pop("profiles", None)
    return light


def _n_steps(net: Net) -> int:
    """Count the quarter hours of SimBench's year. A table that the net does not use may be empty."""
    return max(len(table) for table in net.profiles.values())


def _tables_on_clock(net: Net, clock: Clock, *, warn_of_constants: bool) -> Tables:
    """Return the mean of SimBench's values over each of the clock's periods."""
    assert clock.start is not None
    n_steps = _n_steps(net)
    time_texts = next(table["time"] for table in net.profiles.values() if len(table) == n_steps)
    year_start = stamps.read_instant(f"{time_texts.iloc[0]} {ZONE}", "SimBench's first time")
    steps, first_day, stand_in = steps_at(clock.slices(STEP_S), year_start, n_steps)
    if steps.min() < 0 or steps.max() >= n_steps:
        raise InputError(f"net.profiles ends after {n_steps:,} quarter hours, within the study. Give a whole year.")
    if stand_in != first_day:
        message = f"SimBench's year is {year_start.year}, so its {stand_in:%A, %d %B} stands for {first_day}."
        if np.ptp(steps) > _MOST_STEPS_OF_A_DAY:
            message += " Each later day gets the nearest of its kind too."
        warn(message)
    return _absolute_values(
        net, lambda year: period_means(year[steps], clock.n_periods), warn_of_constants=warn_of_constants
    )


def _absolute_values(net: Net, on_periods: Callable[[Floats], Floats], *, warn_of_constants: bool) -> Tables:
    """Multiply each element's power by its relative series.

    `on_periods` turns the year's step x series array into a period x series array.
    """
    tables = {}
    for element, attribute, sources, suffix in _SOURCES:
        elements = net[element].drop(charging_loads(net)) if element == "load" else net[element]
        names = elements.get("profile", pd.Series(np.nan, elements.index))
        if warn_of_constants and attribute == "p_mw" and names.isna().any():
            constant_rows = checks.listed(names.index[names.isna()])
            warn(f"net.{element}, rows {constant_rows} have no SimBench profile, and stay constant.")
        names = names.dropna()
        series_of_row, used_names = pd.factorize(names.astype(str) + suffix)
        series_by_name = _whole_year_series(net, sources)
        if missing := sorted(set(used_names) - set(series_by_name)):
            raise InputError(f"net.profiles lacks {checks.listed(missing)}, which net.{element} refers to.")
        if len(used_names):
            factors = on_periods(np.column_stack([series_by_name[name] for name in used_names]))
            nominal = elements.loc[names.index, attribute].to_numpy(float)
            tables[element, attribute] = pd.DataFrame(factors[:, series_of_row] * nominal, columns=names.index)
    return tables


def _whole_year_series(net: Net, sources: tuple[str, ...]) -> dict[str, pd.Series]:
    """Collect the series of some tables of `net.profiles`. Where two have the same name, the first table wins."""
    n_steps = _n_steps(net)
    return {
        name: series
        for source in reversed(sources)
        for name, series in net.profiles.get(source, {}).items()
        if len(series) == n_steps
    }
