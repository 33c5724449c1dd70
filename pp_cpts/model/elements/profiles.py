"""Time series of a net's columns.

`net.cpts_profile` holds the values under a name, and the element's column `<attribute>_profile` holds
that name, so the link follows the element through reindexing. The name is a digest of the values, so
the profiles of two merged nets cannot collide.
"""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, is_blank, label, listed
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import Timed, Times, Values, plain_values, read_values, time_index
from pp_cpts.core.errors import Faults, InputError
from pp_cpts.model.elements.charging_rows import charging_loads
from pp_cpts.model.elements.net import Net, check_net, set_text, stamp
from pp_cpts.model.elements.stations import station_names

BASE = "base"

_SET_POINTS = ("p_mw", "q_mvar", "scaling")
_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
ATTRIBUTES = {
    "ext_grid": ("price_per_mwh", "vm_pu", *_LIMITS),
    "load": (*_SET_POINTS, *_LIMITS, "price_per_mwh"),
    "sgen": (*_SET_POINTS, *_LIMITS),
    "gen": ("p_mw", "vm_pu", "scaling", *_LIMITS, "price_per_mwh"),
    "storage": (*_SET_POINTS, *_LIMITS),
    "motor": ("scaling", "loading_percent"),
    "evcs": ("pv_mw", "max_draw_mw"),
    "wallboxes": ("power_kw",),
}
_RANGES = dict.fromkeys(["scaling", "loading_percent", "pv_mw", "power_kw"], checks.NON_NEGATIVE)
_RANGES |= {"vm_pu": checks.POSITIVE, "max_draw_mw": checks.NON_NEGATIVE_OR_INFINITE}
NO_LIMIT_MW = 1e9  # stands for inf, which pandapower's JSON would lose

Profile = dict[str, Floats]  # values by scenario
Stored = dict[str, Values]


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
        One row or several. None means every row but the loads of stations and wallboxes. Those two may go by name.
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
    if isinstance(values, pd.DataFrame):
        if index is not None:
            raise InputError(
                f"{described(element, attribute)} is a DataFrame, whose columns name the rows. Leave out index."
            )
        set_profiles(net, {(element, attribute): values}, scenario)
    else:
        checked = None if values is None else read_values(values, described(element, attribute), _allowed(attribute))
        _attach(net, {(element, attribute): dict.fromkeys(_rows(net, element, index), checked)}, scenario)


def set_profiles(net: Net, tables: Mapping[tuple[str, str], pd.DataFrame | pd.Index], scenario: str | None) -> None:
    """All or none, by element and attribute. An index in place of a table removes the profiles of its rows."""
    new: dict[tuple[str, str], dict[int, Values | None]] = {}
    for (element, attribute), table in tables.items():
        what, allowed = described(element, attribute), _allowed(attribute)
        rows = _rows(net, element, table if isinstance(table, pd.Index) else table.columns)
        if isinstance(table, pd.Index):
            new[element, attribute] = dict.fromkeys(rows)
        elif len(table) and time_index(table.index, what) is not None:
            timed = read_values(table, what, allowed)
            assert isinstance(timed, Timed)
            new[element, attribute] = {row: Timed(timed.times, own.copy()) for row, own in zip(rows, timed.values.T)}
        else:
            table = checks.in_period_order(table, what).reset_index(drop=True)
            new[element, attribute] = {
                row: checks.series(table[column], f"{what}, row {row},", allowed) for row, column in zip(rows, table)
            }
    _attach(net, new, scenario)


def _attach(net: Net, new: dict[tuple[str, str], dict[int, Values | None]], scenario: str | None) -> None:
    library, scenario = _library(net), BASE if scenario is None else label(scenario)
    if scenario != BASE and any(element == "evcs" for element, _ in new):
        raise InputError("Operators act alike in all scenarios, so a station's profile can have none. Leave it out.")
    if scenario != BASE and any(element == "wallboxes" for element, _ in new):
        raise InputError("Wallboxes charge alike in all scenarios, so their profile can have none. Leave it out.")
    for (element, attribute), by_row in new.items():
        old_names, names = _links(net, element, attribute), {}
        for row, values in by_row.items():
            if (key := (old_names.get(row), id(values))) not in names:
                profile = {**library.get(key[0], {}), scenario: _finite(values)}
                kept = {name: series for name, series in profile.items() if series is not None}
                names[key] = _digest(kept) if kept else None
                library[names[key]] = kept
        links = [names[old_names.get(row), id(values)] for row, values in by_row.items()]
        set_text(net[element], list(by_row), f"{attribute}_profile", links)
    _store(net, library)


def _finite(values: Values | None) -> Values | None:
    if values is None or np.isfinite(plain := plain_values(values)).all():
        return values
    finite = np.where(np.isinf(plain), NO_LIMIT_MW, plain)
    return Timed(values.times, finite) if isinstance(values, Timed) else finite


def described(element: str, attribute: str) -> str:
    return f"The profile of {element}.{attribute}"


def _allowed(attribute: str) -> checks.Range:
    return _RANGES.get(attribute, checks.FINITE)


def has_profile(net: Net, element: str, attribute: str, rows: Iterable[int]) -> bool:
    """Whether each of the rows has one, or is a load of a station or of wallboxes."""
    return set(rows) <= {*_links(net, element, attribute).index, *(charging_loads(net) if element == "load" else ())}


@dataclass(frozen=True)
class StoredProfiles:
    """A net's validated profiles, as the user gave them."""

    attached: dict[tuple[str, str], dict[int, Stored]]  # by table and column, then by row
    n_periods: int | None  # of those without times
    times: dict[str, Times]  # the distinct ones, by a profile that has them


@dataclass(frozen=True)
class Profiles:
    """The same with one value for each period of a run."""

    attached: dict[tuple[str, str], dict[int, Profile]]
    clock: Clock

    @property
    def scenarios(self) -> list[str]:
        names = {name for rows in self.attached.values() for profile in rows.values() for name in profile}
        return sorted(names - {BASE})

    @staticmethod
    def applies(profile: Profile, scenario: str) -> bool:
        return scenario in profile or BASE in profile

    def overlay(self, element: str, attribute: str, rows: pd.Index, values: Floats, scenario: str) -> Floats:
        """Put the profiles over the static period x row values."""
        values = values.copy()
        profiles = self.attached.get((element, attribute), {})
        for position, row in enumerate(rows if profiles else ()):
            profile = profiles.get(row, {})
            values[:, position] = profile.get(scenario, profile.get(BASE, values[:, position]))
        return values


def read_profiles(net: Net) -> StoredProfiles:
    check_net(net)
    library = _library(net)
    faults = Faults()
    attached: dict[tuple[str, str], dict[int, Stored]] = {}
    users_by_length: dict[int, str] = {}
    times: dict[int, tuple[str, Times]] = {}
    for element, attribute, names in _all_links(net):
        allowed = _allowed(attribute)
        for row, name in names.items():
            if name in library:
                attached.setdefault((element, attribute), {})[row] = library[name]
        for row, name in names.drop_duplicates().items():
            where = f"net.{element}, row {row}: the profile of {attribute}"
            if name not in library:
                faults.add(
                    f"{where} is missing from net.cpts_profile. Call set_profile again "
                    "(select_subnet needs keep_everything_else=True)."
                )
            for series in library.get(name, {}).values():
                if isinstance(series, Timed):
                    times.setdefault(id(series.times), (f"{described(element, attribute)} (row {row})", series.times))
                else:
                    users_by_length.setdefault(len(series), f"{element}.{attribute} (row {row})")
                if not allowed.holds(plain_values(series)).all():
                    faults.add(f"{where} holds a value that is not {allowed.words}. Call set_profile again.")
    if len(users_by_length) > 1:
        lengths = ", ".join(f"{user} has {length}" for length, user in users_by_length.items())
        faults.add(f"The profiles have different lengths: {lengths}. Give each one value per period.")
    faults.raise_any()
    return StoredProfiles(attached, next(iter(users_by_length), None), dict(times.values()))


def profile_times(net: Net) -> dict[str, Times]:
    """Those of `read_profiles`, which alone reports faults."""
    check_net(net)
    with contextlib.suppress(InputError):
        return read_profiles(net).times if "time_s" in net.get("cpts_profile", ()) else {}
    return {}


def clear_profiles(net: Net) -> None:
    for element, attribute, _ in list(_all_links(net)):
        net[element] = net[element].drop(columns=f"{attribute}_profile")
    net.pop("cpts_profile", None)


def _rows(net: Net, element: str, index: Any) -> list[int]:
    stations = charging_loads(net) if element == "load" else pd.Index([])
    if element not in net:
        rows = []
    elif index is None:
        rows = list(net[element].index.difference(stations, sort=False))
    else:
        rows = list(index) if isinstance(index, Iterable) and not isinstance(index, str) else [index]
    if not rows:
        raise InputError(f"There is no row of net.{element} to give a profile. Create the element first.")
    if element in ("evcs", "wallboxes"):
        by_name = dict(zip(station_names(net) if element == "evcs" else net[element]["name"], net[element].index))
        rows = [by_name.get(row, row) for row in rows]
    if unknown := [row for row in rows if row not in net[element].index]:
        raise InputError(f"net.{element} has no row {listed(unknown)}. Give indices from net.{element}.")
    if charging := [row for row in rows if row in stations]:
        raise InputError(
            f"Row {listed(charging)} of net.load is a station or wallboxes, whose load drivers decide. Leave it out."
        )
    return rows


def _links(net: Net, element: str, attribute: str) -> pd.Series:
    names = net[element].get(f"{attribute}_profile", pd.Series(dtype=object))
    return names[~names.map(is_blank).astype(bool)]


def _all_links(net: Net) -> Iterator[tuple[str, str, pd.Series]]:
    for element, attributes in ATTRIBUTES.items():
        for attribute in attributes:
            if f"{attribute}_profile" in net.get(element, ()):
                yield element, attribute, _links(net, element, attribute)


def _library(net: Net) -> dict[Any, Stored]:
    library: dict[Any, Stored] = {}
    if "cpts_profile" not in net:
        return library
    table = net.cpts_profile.drop_duplicates(["name", "scenario", "period"]).sort_values("period")
    values, seconds = (
        pd.to_numeric(table.get(name, pd.Series(np.nan, table.index)), errors="coerce").to_numpy(dtype=float)
        for name in ("value", "time_s")
    )
    shared: dict[tuple[str, bytes], Times] = {}
    for (name, scenario), positions in table.groupby(["name", "scenario"], sort=False).indices.items():
        series: Values = values[positions]
        if not np.isnan(seconds[positions[0]]):
            zone, own = table["zone"].iloc[positions[0]], seconds[positions].astype(np.int64)
            times = Times(own, "" if is_blank(zone) else str(zone))
            series = Timed(shared.setdefault((times.zone, own.tobytes()), times), values[positions])
        library.setdefault(name, {})[label(scenario)] = series
    return library


def _digest(profile: Stored) -> str:
    content = hashlib.sha256()
    for name, series in sorted(profile.items()):
        content.update(name.encode() + plain_values(series).tobytes())
        if isinstance(series, Timed):
            content.update(series.times.zone.encode() + series.times.seconds.tobytes())
    return "profile_" + content.hexdigest()[:12]


def _store(net: Net, library: dict[Any, Stored]) -> None:
    """Times are numbers, since neither JSON nor Excel keeps timestamps in several zones."""
    used = sorted({name for _, _, names in _all_links(net) for name in names} & set(library))
    parts = [(name, *entry) for name in used for entry in sorted(library[name].items())]
    lengths, all_series = [len(series) for *_, series in parts], [series for *_, series in parts]

    def repeated(texts: list[Any]) -> np.ndarray:
        return np.repeat(np.array(texts, dtype=object), lengths)

    columns = {
        "name": repeated([part[0] for part in parts]),
        "scenario": repeated([part[1] for part in parts]),
        "period": np.concatenate([np.arange(length, dtype=np.int64) for length in [0, *lengths]]),
        "value": np.concatenate([np.zeros(0), *map(plain_values, all_series)]),
    }
    times = [series.times if isinstance(series, Timed) else None for series in all_series]
    if any(times):
        seconds = [np.full(length, np.nan) if own is None else own.seconds for own, length in zip(times, lengths)]
        columns["time_s"] = np.concatenate(seconds).astype(float)
        columns["zone"] = repeated([(own.zone or None) if own else None for own in times])
    net["cpts_profile"] = pd.DataFrame(columns)
    stamp(net)
