"""Profiles: the time series of a net's columns. Here they are set and validated; `profile_table` stores them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, label, listed
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import Timed, Times, Values, plain_values, read_values, time_index
from pp_cpts.core.errors import Faults, InputError
from pp_cpts.model.elements.charging_rows import charging_loads
from pp_cpts.model.elements.net import Net, check_net, set_text
from pp_cpts.model.elements.profile_table import (
    ATTRIBUTES,
    Library,
    Stored,
    all_profile_links,
    profile_links,
    profile_name,
    read_library,
    write_library,
)
from pp_cpts.model.elements.stations import station_names

BASE = "base"  # the scenario whose values hold wherever another scenario has none
NO_LIMIT_MW = 1e9  # stands for inf, which pandapower's JSON would lose

_ALLOWED_VALUES = {
    "scaling": checks.NON_NEGATIVE,
    "loading_percent": checks.NON_NEGATIVE,
    "pv_mw": checks.NON_NEGATIVE,
    "arrivals": checks.NON_NEGATIVE,
    "power_kw": checks.NON_NEGATIVE,
    "vm_pu": checks.POSITIVE,
    "max_draw_mw": checks.NON_NEGATIVE_OR_INFINITE,
    "max_draw_kw": checks.NON_NEGATIVE_OR_INFINITE,
}

Profile = dict[str, Floats]  # one value per period, by scenario
_SeriesByRow = dict[int, Values | None]  # None removes the row's series


def set_profile(
    net: Net,
    element: str,
    attribute: str,
    values: Iterable[float] | pd.DataFrame | None,
    index: int | Iterable[int] | None = None,
    *,
    scenario: str | None = None,
) -> None:
    """Let a column of a net's table vary by period. The profile replaces the column's own value.

    Parameters
    ----------
    element, attribute
        The table and the column, such as "ext_grid" and "price_per_mwh".
    values
        One number per period, or a DataFrame with a row per period and a column per element index.
        A Series or DataFrame with timestamps, or times of day, is aligned to the study's clock in each run.
        None removes the profile.
    index
        The index of one row or of several, but no boolean mask. Stations and groups of wallboxes may go by name.
        None means every row but the loads of stations and wallboxes.
    scenario
        The name of the scenario in which these values replace the base profile.

    Examples
    --------
    >>> import pandapower.networks
    >>> net = pandapower.networks.case33bw()
    >>> set_profile(net, "ext_grid", "price_per_mwh", [54, 66, 60])
    >>> set_profile(net, "load", "scaling", [0.8, 1.0, 0.9])
    """
    check_net(net)
    checks.choice(element, "element", list(ATTRIBUTES))
    checks.choice(attribute, f"The attribute of {element}", ATTRIBUTES[element])
    what = described(element, attribute)
    if isinstance(values, pd.DataFrame):
        if index is not None:
            raise InputError(f"{what} is a DataFrame, whose columns name the rows. Leave out index.")
        set_profiles(net, {(element, attribute): values}, scenario)
        return
    series = None if values is None else read_values(values, what, _allowed(attribute))
    rows = chosen_rows(net, element, index, "index")
    _attach(net, {(element, attribute): dict.fromkeys(rows, series)}, scenario)


def set_profiles(net: Net, tables: Mapping[tuple[str, str], pd.DataFrame | pd.Index], scenario: str | None) -> None:
    """Set several profiles at once, or none if one of them is faulty.

    `tables` holds a period x row table for each element and attribute. An index in place of a table removes the
    profiles of its rows.
    """
    changes = {key: _read_table(net, *key, table) for key, table in tables.items()}
    _attach(net, changes, scenario)


def _read_table(net: Net, element: str, attribute: str, table: pd.DataFrame | pd.Index) -> _SeriesByRow:
    if isinstance(table, pd.Index):
        return dict.fromkeys(chosen_rows(net, element, table, "index"))
    what = described(element, attribute)
    allowed = _allowed(attribute)
    rows = chosen_rows(net, element, table.columns, f"The header of the table for {element}.{attribute}")
    if len(table) and time_index(table.index, what) is not None:
        timed = read_values(table, what, allowed)
        assert isinstance(timed, Timed)
        return {row: Timed(timed.times, values.copy()) for row, values in zip(rows, timed.values.T)}
    table = checks.in_period_order(table, what).reset_index(drop=True)
    return {row: checks.series(table[column], f"{what}, row {row},", allowed) for row, column in zip(rows, table)}


def chosen_rows(net: Net, element: str, index: Any, what: str) -> list[int]:
    """Turn a user's choice of rows into indices of `net[element]`. `what` names that choice in messages."""
    reserved = charging_loads(net) if element == "load" else pd.Index([])
    if element not in net:
        rows = []
    elif index is None:
        rows = list(net[element].index.difference(reserved, sort=False))
    elif isinstance(index, Iterable) and not isinstance(index, str):
        rows = list(index)
        checks.refuse_mask(rows, what, f"net.{element}")
    else:
        rows = [index]
        checks.refuse_mask(index, what, f"net.{element}")
    if not rows:
        raise InputError(f"There is no row of net.{element} to give a profile. Create the element first.")
    if element in ("evcs", "wallboxes"):
        names = station_names(net) if element == "evcs" else net[element]["name"]
        row_by_name = dict(zip(names, net[element].index))
        rows = [row_by_name.get(row, row) for row in rows]
    if unknown := [row for row in rows if row not in net[element].index]:
        raise InputError(f"net.{element} has no row {listed(unknown)}. Give indices from net.{element}.")
    if charging := [row for row in rows if row in reserved]:
        raise InputError(
            f"Row {listed(charging)} of net.load is a station or wallboxes, whose load drivers decide. Leave it out."
        )
    return rows


def _attach(net: Net, changes: dict[tuple[str, str], _SeriesByRow], scenario: str | None) -> None:
    """Store checked series under one scenario, and link the rows to their new profiles."""
    library = read_library(net)
    scenario = BASE if scenario is None else label(scenario)
    elements = {element for element, _ in changes}
    if scenario != BASE and "evcs" in elements:
        raise InputError("Operators act alike in all scenarios, so a station's profile can have none. Leave it out.")
    if scenario != BASE and "wallboxes" in elements:
        raise InputError("Wallboxes charge alike in all scenarios, so their profile can have none. Leave it out.")
    for (element, attribute), series_by_row in changes.items():
        old_names = profile_links(net, element, attribute)
        # Rows that had the same profile and get the same series share the new one, which is digested only once.
        new_names = {}
        links = []
        for row, series in series_by_row.items():
            old_name = old_names.get(row)
            change = (old_name, id(series))
            if change not in new_names:
                new_names[change] = _add_changed_profile(library, old_name, scenario, series)
            links.append(new_names[change])
        set_text(net[element], list(series_by_row), f"{attribute}_profile", links)
    write_library(net, library)


def _add_changed_profile(library: Library, old_name: str | None, scenario: str, series: Values | None) -> str | None:
    """Add a copy of a profile with one scenario replaced or removed. Return its name, or None if it is empty."""
    profile = dict(library.get(old_name, {}))
    if series is None:
        profile.pop(scenario, None)
    else:
        profile[scenario] = _without_infinities(series)
    if not profile:
        return None
    name = profile_name(profile)
    library[name] = profile
    return name


def _without_infinities(series: Values) -> Values:
    values = plain_values(series)
    if np.isfinite(values).all():
        return series
    finite = np.where(np.isinf(values), NO_LIMIT_MW, values)
    return Timed(series.times, finite) if isinstance(series, Timed) else finite


def clear_profiles(net: Net) -> None:
    for element, attribute, _ in list(all_profile_links(net)):
        net[element] = net[element].drop(columns=f"{attribute}_profile")
    net.pop("cpts_profile", None)


def described(element: str, attribute: str) -> str:
    """Name a profile at the start of a message."""
    return f"The profile of {element}.{attribute}"


def _allowed(attribute: str) -> checks.Range:
    return _ALLOWED_VALUES.get(attribute, checks.FINITE)


def has_profile(net: Net, element: str, attribute: str, rows: Iterable[int]) -> bool:
    """Tell whether each of the rows has a profile, or needs none since it is the load of a station or of wallboxes."""
    covered = set(profile_links(net, element, attribute).index)
    if element == "load":
        covered.update(charging_loads(net))
    return set(rows) <= covered


@dataclass(frozen=True)
class StoredProfiles:
    """A net's validated profiles, as the user gave them."""

    attached: dict[tuple[str, str], dict[int, Stored]]  # by element and attribute, then by row
    n_periods: int | None  # the length of the series that carry no times
    times: dict[str, Times]  # each distinct set of times, by the description of a profile that has it


@dataclass(frozen=True)
class Profiles:
    """A net's profiles with one value for each period of a run."""

    attached: dict[tuple[str, str], dict[int, Profile]]  # by element and attribute, then by row
    clock: Clock

    @property
    def scenarios(self) -> list[str]:
        """The names of all scenarios but the base."""
        names = {name for by_row in self.attached.values() for profile in by_row.values() for name in profile}
        return sorted(names - {BASE})

    @staticmethod
    def applies(profile: Profile, scenario: str) -> bool:
        """Tell whether a profile has values for a scenario, be they only those of the base."""
        return scenario in profile or BASE in profile

    def overlay(self, element: str, attribute: str, rows: pd.Index, values: Floats, scenario: str) -> Floats:
        """Return a copy of the static period x row `values`, with the profiles in place where rows have one."""
        values = values.copy()
        profiles = self.attached.get((element, attribute))
        if not profiles:
            return values
        for position, row in enumerate(rows):
            profile = profiles.get(row, {})
            if scenario in profile:
                values[:, position] = profile[scenario]
            elif BASE in profile:
                values[:, position] = profile[BASE]
        return values


def read_profiles(net: Net) -> StoredProfiles:
    """Read and validate the profiles of a net."""
    check_net(net)
    library = read_library(net)
    faults = Faults()
    attached: dict[tuple[str, str], dict[int, Stored]] = {}
    example_by_length: dict[int, str] = {}
    times_by_id: dict[int, tuple[str, Times]] = {}
    for element, attribute, links in all_profile_links(net):
        for row, name in links.items():
            if name in library:
                attached.setdefault((element, attribute), {})[row] = library[name]
        # Each profile is checked once, at the first row that links to it.
        for row, name in links.drop_duplicates().items():
            with faults.gather():
                _check_profile(library.get(name), element, attribute, row)
            for series in library.get(name, {}).values():
                if isinstance(series, Timed):
                    description = f"{described(element, attribute)} (row {row})"
                    times_by_id.setdefault(id(series.times), (description, series.times))
                else:
                    example_by_length.setdefault(len(series), f"{element}.{attribute} (row {row})")
    if len(example_by_length) > 1:
        lengths = ", ".join(f"{example} has {length}" for length, example in example_by_length.items())
        faults.add(f"The profiles have different lengths: {lengths}. Give each one value per period.")
    faults.raise_any()
    return StoredProfiles(attached, n_periods=next(iter(example_by_length), None), times=dict(times_by_id.values()))


def _check_profile(profile: Stored | None, element: str, attribute: str, row: int) -> None:
    where = f"net.{element}, row {row}: the profile of {attribute}"
    if profile is None:
        raise InputError(
            f"{where} is missing from net.cpts_profile. Call set_profile again "
            "(select_subnet needs keep_everything_else=True)."
        )
    allowed = _allowed(attribute)
    if not all(allowed.holds(plain_values(series)).all() for series in profile.values()):
        raise InputError(f"{where} holds a value that is not {allowed.words}. Call set_profile again.")


def profile_times(net: Net) -> dict[str, Times]:
    """Return the times that a net's profiles carry. Faulty profiles give none: `read_profiles` reports them."""
    check_net(net)
    if "time_s" not in net.get("cpts_profile", ()):
        return {}
    try:
        return read_profiles(net).times
    except InputError:
        return {}
