"""Time series of a net's columns.

`net.cpts_profile` holds the values under a name, and the element's column `<attribute>_profile` holds
that name, so the link follows the element through reindexing. The name is a digest of the values, so
the profiles of two merged nets cannot collide.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts import _checks as checks
from pp_cpts._checks import Floats, is_blank, label, listed
from pp_cpts.elements.evcs import station_loads
from pp_cpts.elements.net import Net, check_net, set_text, stamp
from pp_cpts.errors import Faults, InputError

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
}
_RANGES = {"scaling": checks.NON_NEGATIVE, "loading_percent": checks.NON_NEGATIVE, "vm_pu": checks.POSITIVE}

Profile = dict[str, Floats]  # values by scenario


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
        None removes the profile.
    index
        One row or several. None means every row; the loads of stations are never among them.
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
    scenario = BASE if scenario is None else label(scenario)
    what, allowed = f"The profile of {element}.{attribute}", _RANGES.get(attribute, checks.FINITE)
    new: dict[int, Floats | None]
    if isinstance(values, pd.DataFrame):
        if index is not None:
            raise InputError(f"{what} is a DataFrame, whose columns name the rows. Leave out index.")
        rows = _rows(net, element, values.columns)
        new = {row: checks.series(values[row], f"{what}, row {row},", allowed) for row in rows}
    else:
        checked = None if values is None else checks.series(values, what, allowed)
        new = dict.fromkeys(_rows(net, element, index), checked)

    library = _library(net)
    old_names = _links(net, element, attribute)
    names = []
    for row, row_values in new.items():
        profile = {**library.get(old_names.get(row), {}), scenario: row_values}
        kept = {name: series for name, series in profile.items() if series is not None}
        names.append(_digest(kept) if kept else None)
        library[names[-1]] = kept
    set_text(net[element], list(new), f"{attribute}_profile", names)
    _store(net, library)


@dataclass(frozen=True)
class Profiles:
    """A net's validated profiles."""

    attached: dict[tuple[str, str], dict[int, Profile]]  # by table and column, then by row
    n_periods: int | None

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


def read_profiles(net: Net) -> Profiles:
    check_net(net)
    library = _library(net)
    faults = Faults()
    attached: dict[tuple[str, str], dict[int, Profile]] = {}
    users_by_length: dict[int, str] = {}
    for element, attribute, names in _all_links(net):
        allowed = _RANGES.get(attribute, checks.FINITE)
        for row, name in names.items():
            where = f"net.{element}, row {row}: the profile of {attribute}"
            if name not in library:
                faults.add(
                    f"{where} is missing from net.cpts_profile. Call set_profile again "
                    "(select_subnet needs keep_everything_else=True)."
                )
                continue
            attached.setdefault((element, attribute), {})[row] = library[name]
            for values in library[name].values():
                users_by_length.setdefault(len(values), f"{element}.{attribute} (row {row})")
                if not allowed.holds(values).all():
                    faults.add(f"{where} holds a value that is not {allowed.words}. Call set_profile again.")
    if len(users_by_length) > 1:
        lengths = ", ".join(f"{user} has {length}" for length, user in users_by_length.items())
        faults.add(f"The profiles have different lengths: {lengths}. Give each one value per period.")
    faults.raise_any()
    return Profiles(attached, next(iter(users_by_length), None))


def clear_profiles(net: Net) -> None:
    for element, attributes in ATTRIBUTES.items():
        net[element] = net[element].drop(columns=[f"{name}_profile" for name in attributes], errors="ignore")
    net.pop("cpts_profile", None)


def _rows(net: Net, element: str, index: Any) -> list[int]:
    stations = station_loads(net) if element == "load" else pd.Index([])
    if index is None:
        rows = list(net[element].index.difference(stations, sort=False))
    else:
        rows = list(index) if isinstance(index, Iterable) and not isinstance(index, str) else [index]
    if not rows:
        raise InputError(f"There is no row of net.{element} to give a profile. Create the element first.")
    if unknown := [row for row in rows if row not in net[element].index]:
        raise InputError(f"net.{element} has no row {listed(unknown)}. Give indices from net.{element}.")
    if charging := [row for row in rows if row in stations]:
        raise InputError(
            f"Row {listed(charging)} of net.load is a station, whose load the drivers decide. Leave it out."
        )
    return rows


def _links(net: Net, element: str, attribute: str) -> pd.Series:
    names = net[element].get(f"{attribute}_profile", pd.Series(dtype=object))
    return names[~names.map(is_blank).astype(bool)]


def _all_links(net: Net) -> Iterator[tuple[str, str, pd.Series]]:
    for element, attributes in ATTRIBUTES.items():
        for attribute in attributes:
            if f"{attribute}_profile" in net[element]:
                yield element, attribute, _links(net, element, attribute)


def _library(net: Net) -> dict[Any, Profile]:
    library: dict[Any, Profile] = {}
    if "cpts_profile" not in net:
        return library
    table = net.cpts_profile.drop_duplicates(["name", "scenario", "period"]).sort_values("period")
    values = pd.to_numeric(table["value"], errors="coerce").to_numpy(dtype=float)
    for (name, scenario), positions in table.groupby(["name", "scenario"], sort=False).indices.items():
        library.setdefault(name, {})[label(scenario)] = values[positions]
    return library


def _digest(profile: Profile) -> str:
    content = b"".join(name.encode() + profile[name].tobytes() for name in sorted(profile))
    return "profile_" + hashlib.sha256(content).hexdigest()[:12]


def _store(net: Net, library: dict[Any, Profile]) -> None:
    used = sorted({name for _, _, names in _all_links(net) for name in names} & set(library))
    rows = [
        (name, scenario, period, value)
        for name in used
        for scenario, values in sorted(library[name].items())
        for period, value in enumerate(values)
    ]
    table = pd.DataFrame(rows, columns=["name", "scenario", "period", "value"])
    net["cpts_profile"] = table.astype({"period": np.int64, "value": float})
    stamp(net)
