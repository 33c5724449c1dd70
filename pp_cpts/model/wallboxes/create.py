"""Adding, changing and removing wallboxes.

A group is a row of `net.wallboxes` and a load at each of its buses, which a key ties together. Its log and its tariff
are stored once, under a digest, in `net.cpts_session` and `net.cpts_tariff`.
"""

from __future__ import annotations

import copy
import hashlib
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Lookup, label, listed, shown
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.model.elements.net import Net, check_net, set_text, stamp
from pp_cpts.model.elements.profile_table import ATTRIBUTES
from pp_cpts.model.elements.wallboxes import COUNT, FIRST, GROUP, KEY_PREFIX, wallbox_loads
from pp_cpts.model.tariffs.sheet import Tariff
from pp_cpts.model.wallboxes.connection import LEAST_LIKELY_KW, checked_limit, refuse_several_buses, warn_of_limit_in_mw
from pp_cpts.model.wallboxes.groups import NUMBERS, read_groups, shares_as_text, shares_of, stored_tariff
from pp_cpts.model.wallboxes.habits import HABITS
from pp_cpts.model.wallboxes.log import read_log

DEFAULT_NAME = "wallboxes"
MAX_WALLBOXES = 100_000
SETTINGS = ("behaviour", "tariff", *NUMBERS, "in_service", "max_draw_kw")
_SIMBENCH_CHARGERS = "HLS_|APLS_"  # how the profiles of its chargers at home and at work begin
_KEYED = ("name", "sessions", "replayed", "count", "behaviour", "tariff", *NUMBERS)


def create_wallboxes(
    net: Net,
    sessions: pd.DataFrame | str,
    buses: Iterable[int] | int | None = None,
    power_kw: float = 11,
    behaviour: str | Mapping[str, float] = "immediate",
    *,
    tariff: Tariff | float | None = None,
    random_delay_min: float = 0,
    name: str = DEFAULT_NAME,
    seed: int = 0,
    in_service: bool = True,
    max_draw_kw: float | None = None,
) -> int:
    """Add a group of wallboxes to the net, and return its index in `net.wallboxes`.

    Parameters
    ----------
    sessions
        A table as from `read_sessions`; or "home", "work" or "depot" for made-up habits.
    buses
        One for each wallbox, which then replays a user of the log, moved by whole weeks to the same season. Without
        them, the sessions are played as they stand, at their column `bus`.
    behaviour
        "immediate" charges at full power on arrival, "cheapest" in the cheapest minutes of the stay, and "spread"
        evenly over it. A dict gives the shares of the wallboxes.
    tariff
        The prices that they pay and respond to. By default the run's, if that is one sheet or a number.
    random_delay_min
        Each session starts, and answers each change of price, up to so much later, as far as its stay allows.
    seed
        It decides who replays whom, who behaves how, and the delays.
    max_draw_kw
        With it, the wallboxes share one connection and one meter, at one bus. Together they never draw more, and what
        is held back is charged at another time of the stay.

    Examples
    --------
    >>> import pandapower.networks
    >>> net = pandapower.networks.case33bw()
    >>> create_wallboxes(net, "home", buses=[5, 5, 17], behaviour={"immediate": 0.7, "cheapest": 0.3}, tariff=95)
    0
    """
    check_net(net)
    faults = Faults()
    taken = _names(net)
    name = _free_default_name(taken) if label(name) == DEFAULT_NAME else label(name)
    if not name or name in taken:
        faults.add(f"The name {name!r} is empty or already in use. Give each group of wallboxes its own.")
    with faults.gather():
        numbers = {"power_kw": power_kw, "random_delay_min": random_delay_min, "seed": seed}
        if max_draw_kw is not None:
            numbers["max_draw_kw"] = max_draw_kw
        settings, tariff_rows = _checked_settings(numbers | {"behaviour": behaviour, "tariff": tariff})
        in_service = checks.flag(in_service, "in_service")
    with faults.gather():
        log_name, log_rows, wallbox_buses = _log_and_buses(net, sessions, buses)
    faults.raise_any()
    cells = {"name": name, "sessions": log_name, "replayed": buses is not None, "count": len(wallbox_buses)} | settings
    _check_connection(cells, wallbox_buses)
    cells["key"] = _key(cells)
    stamp(net)
    _create_loads(net, wallbox_buses, cells, in_service)
    index = int(net.wallboxes.index.max()) + 1 if taken else 0
    row = pd.DataFrame([cells], [index])
    net["wallboxes"] = pd.concat([net.wallboxes, row]) if taken else row
    _update_stores(net, log_rows=log_rows, tariff_rows=tariff_rows)
    if in_service:
        _warn_of_simbench_chargers(net)
    return index


def update_wallboxes(net: Net, wallboxes: str | int = DEFAULT_NAME, **changes: Any) -> None:
    """Change arguments of a `create_wallboxes` call, but not the name. The group goes by its name or its index.

    Unless `sessions`, `buses` or `seed` change, each wallbox keeps its user.
    """
    check_net(net)
    for name in changes:
        checks.choice(name, "A setting of wallboxes", [*SETTINGS, "sessions", "buses"])
    rows = _rows(net, wallboxes)
    if {"sessions", "buses"} & changes.keys():
        _create_anew(net, rows, changes)
        return
    settings, tariff_rows = _checked_settings({name: value for name, value in changes.items() if name != "in_service"})
    if "max_draw_kw" in changes:
        loads = net.load.loc[_loads(net, rows)]
        for row in rows:
            cells = net.wallboxes.loc[row].to_dict() | settings
            _check_connection(cells, loads[loads[GROUP] == cells["key"]].drop_duplicates(FIRST)["bus"])
    if "in_service" in changes:
        is_in_service = checks.flag(changes["in_service"], "in_service")
        net.load["in_service"] = checks.flags(net.load, "in_service", True)
        net.load.loc[_loads(net, rows), "in_service"] = is_in_service
    table = net.wallboxes.astype(object)
    for row in rows:
        table.loc[row, list(settings)] = list(settings.values())
        table.loc[row, "key"] = _key(table.loc[row])
    new_keys = dict(zip(net.wallboxes["key"][rows], table["key"][rows]))
    net.load[GROUP] = net.load[GROUP].map(lambda key: new_keys.get(key, key))
    net["wallboxes"] = table.infer_objects()
    stamp(net)
    _update_stores(net, tariff_rows=tariff_rows)


def drop_wallboxes(net: Net, wallboxes: str | int = DEFAULT_NAME) -> None:
    """Remove a group with its loads and sessions. It goes by its name or its index in `net.wallboxes`."""
    check_net(net)
    rows = _rows(net, wallboxes)
    loads = _loads(net, rows)
    if len(loads):
        pp.toolbox.drop_elements(net, "load", loads)
    net["wallboxes"] = net.wallboxes.drop(rows)
    _update_stores(net)


def _free_default_name(taken: list[str]) -> str:
    numbered = (f"{DEFAULT_NAME} ({count})" for count in itertools.count(2))
    return next(name for name in itertools.chain([DEFAULT_NAME], numbered) if name not in taken)


def _create_loads(net: Net, wallbox_buses: pd.Series, cells: Mapping[str, Any], in_service: bool) -> None:
    """Add a load at each bus, which says how many of the group's wallboxes stand there."""
    counts = wallbox_buses.groupby(wallbox_buses, sort=False).size()
    firsts = counts.cumsum() - counts
    loads = pp.create_loads(net, counts.index.to_numpy(), 0.0, name=f"wallboxes {cells['name']}", in_service=in_service)
    set_text(net.load, loads, GROUP, cells["key"])
    net.load.loc[loads, [FIRST, COUNT]] = np.column_stack([firsts, counts]).astype(float)


def _create_anew(net: Net, rows: pd.Index, changes: dict[str, Any]) -> None:
    """Replace a group by one with other sessions or buses, in the same row of net.wallboxes."""
    groups = [group for group in read_groups(net) if group.row in rows]
    if len(groups) != 1 or not (groups[0].is_whole or groups[0].is_replayed):
        raise InputError("These wallboxes were merged, or have lost loads. Drop them, and create them anew.")
    group = groups[0]
    arguments: dict[str, Any] = group.arguments() | {"in_service": bool(group.loads["in_service"].any())} | changes
    if "buses" not in changes and "bus" in getattr(changes.get("sessions"), "columns", ()):
        arguments["buses"] = None
    old_loads = _loads(net, rows)
    trial = copy.copy(net)  # so that a fault leaves the net whole
    trial["load"] = net.load.drop(old_loads)
    trial["wallboxes"] = net.wallboxes.drop(rows)
    index = create_wallboxes(trial, **arguments)
    for attribute in ATTRIBUTES["wallboxes"]:
        profile_name = net.wallboxes.get(f"{attribute}_profile", {}).get(group.row)
        if not checks.is_blank(profile_name):
            set_text(trial.wallboxes, index, f"{attribute}_profile", profile_name)
    trial["wallboxes"] = trial.wallboxes.rename(index={index: group.row}).sort_index()
    trial["res_load"] = net.res_load.drop(old_loads, errors="ignore")
    for name in net.keys() - trial.keys():
        del net[name]
    net.update(trial)


def _checked_settings(given: Mapping[str, Any]) -> tuple[dict[str, Any], pd.DataFrame | None]:
    """Turn settings into cells of net.wallboxes. Also return the rows that store their tariff, if they have one."""
    faults = Faults()
    cells: dict[str, Any] = {}
    tariff_rows = None
    for name, value in given.items():
        with faults.gather():
            if name == "behaviour":
                cells[name] = shares_as_text(shares_of(value))
            elif name == "tariff":
                tariff_rows = _tariff_rows(value)
                cells[name] = None if tariff_rows is None else tariff_rows["name"].iloc[0]
            elif name == "max_draw_kw":
                cells[name] = checked_limit(value) or np.nan
            else:
                cells[name] = checks.number(value, name, NUMBERS[name])
    faults.raise_any()
    if "power_kw" in cells and cells["power_kw"] < LEAST_LIKELY_KW:
        warn(f"power_kw is {cells['power_kw']:g}, which looks like MW. Multiply it by 1,000.")
    return cells, tariff_rows


def _check_connection(cells: Mapping[str, Any], buses: pd.Series) -> None:
    """Check a group's limit, if it has one, against its buses and its ratings."""
    if not checks.is_blank(cells.get("max_draw_kw")):
        refuse_several_buses(label(cells["name"]), buses)
        warn_of_limit_in_mw(cells["max_draw_kw"], cells["count"] * cells["power_kw"])


def _tariff_rows(tariff: Any) -> pd.DataFrame | None:
    if tariff is None:
        return None
    if not isinstance(tariff, Tariff) and not checks.is_number(tariff):
        raise InputError(f"tariff is {shown(tariff)}. Give wallboxes a pp_cpts.Tariff or a number.")
    return stored_tariff(tariff if isinstance(tariff, Tariff) else Tariff(tariff))


def _log_and_buses(net: Net, sessions: Any, buses: Any) -> tuple[str, pd.DataFrame | None, pd.Series]:
    """Return the log's name, the rows that store it unless it is a habit, and the bus of each wallbox."""
    lacks_buses = isinstance(sessions, str) or (isinstance(sessions, pd.DataFrame) and "bus" not in sessions)
    if buses is None and lacks_buses:
        raise InputError("The wallboxes have no place. Give buses, one for each, or sessions with a column bus.")
    if isinstance(sessions, str):
        return checks.choice(sessions, "sessions", list(HABITS)), None, _checked_buses(net, buses, "buses")
    log, buses_of_users = read_log(sessions, stay_at_buses=buses is None)
    rows = log.stored()
    if buses is None:
        return rows["name"].iloc[0], rows, _checked_buses(net, buses_of_users, "The sessions' column bus")
    return rows["name"].iloc[0], rows, _checked_buses(net, buses, "buses")


def _checked_buses(net: Net, buses: Any, what: str) -> pd.Series:
    """Return the bus of each wallbox as net.bus spells it."""
    if checks.is_number(buses):
        buses = [buses]
    if not isinstance(buses, Iterable) or isinstance(buses, (str, Mapping, pd.DataFrame)):
        raise InputError(f"{what} is {shown(buses)}. Give a list with the bus of each wallbox.")
    given = pd.Series(list(itertools.islice(buses, MAX_WALLBOXES + 1)), dtype=object)  # it may be endless
    if not 0 < len(given) <= MAX_WALLBOXES:
        raise InputError(f"A group needs 1 to {MAX_WALLBOXES:,} wallboxes. Give as many buses, or split the group.")
    if any(isinstance(bus, (bool, np.bool_)) for bus in given):
        raise InputError(f"{what} holds True or False, as a mask does. Give indices, such as net.bus.index[mask].")
    positions = Lookup(net.bus.index).positions(given)
    unknown = given[positions < 0].unique()
    if len(unknown):
        raise InputError(f"{what} holds {listed(unknown)}, which net.bus lacks. Give its indices.")
    return pd.Series(net.bus.index[positions])


def _warn_of_simbench_chargers(net: Net) -> None:
    if "profile" not in net.load:
        return
    is_charger = net.load["profile"].astype(str).str.match(_SIMBENCH_CHARGERS).to_numpy()
    rows = net.load.index[is_charger & checks.flags(net.load, "in_service", True)]
    if len(rows):
        warn(
            f"net.load, rows {listed(rows)} are SimBench's own chargers for electric vehicles (EV), and the wallboxes "
            "come on top of them. To replace them instead, set "
            f"net.load.loc[net.load.profile.str.match({_SIMBENCH_CHARGERS!r}, na=False), 'in_service'] = False."
        )


def _key(cells: Mapping[str, Any]) -> str:
    """Make a digest of the settings, so that the groups of two merged nets cannot be mixed up."""
    labels = [label(cells[name]) for name in _KEYED]
    if not checks.is_blank(cells.get("max_draw_kw")):  # so a group without a limit has the same key in every version
        labels.append(label(cells["max_draw_kw"]))
    return KEY_PREFIX + hashlib.sha256(repr(labels).encode()).hexdigest()[:12]


def _names(net: Net) -> list[str]:
    table = net.get("wallboxes", ())
    if not len(table):
        return []
    if "key" not in table:
        raise InputError("net.wallboxes is a table of your own, and pp_cpts needs that name. Rename yours.")
    return [label(name) for name in table["name"]]


def _rows(net: Net, wallboxes: str | int) -> pd.Index:
    """Find a group's rows of net.wallboxes. Merged nets may hold several groups of one name, or one group twice."""
    names = _names(net)
    if isinstance(wallboxes, str):
        is_meant = [checks.loose_label(name) == checks.loose_label(wallboxes) for name in names]
    elif not checks.is_number(wallboxes):
        raise InputError(f"wallboxes is {shown(wallboxes)}. Give one name or one index from net.wallboxes.")
    else:
        is_meant = [row == wallboxes for row in (net.wallboxes.index if names else ())]
    if not any(is_meant):
        raise InputError(
            f"There are no wallboxes {shown(wallboxes)}.{checks.likely(wallboxes, names)} "
            "Give a name or an index from net.wallboxes."
        )
    if not net.wallboxes.index.is_unique:
        raise InputError("net.wallboxes repeats an index. Give each row its own.")
    return net.wallboxes.index[net.wallboxes["key"].isin(net.wallboxes["key"][is_meant])]


def _loads(net: Net, rows: pd.Index) -> pd.Index:
    loads = wallbox_loads(net)
    return loads[net.load[GROUP][loads].isin(net.wallboxes["key"][rows])] if len(loads) else loads


def _update_stores(net: Net, *, log_rows: pd.DataFrame | None = None, tariff_rows: pd.DataFrame | None = None) -> None:
    """Add rows to the net's stores of logs and tariffs, and remove all that no group needs any more."""
    _update_store(net, "cpts_session", log_rows, net.wallboxes["sessions"])
    _update_store(net, "cpts_tariff", tariff_rows, net.wallboxes["tariff"])
    if net.wallboxes.empty:
        del net["wallboxes"]
        net["load"] = net.load.drop(columns=[GROUP, FIRST, COUNT], errors="ignore")


def _update_store(net: Net, store: str, added: pd.DataFrame | None, names_in_use: pd.Series) -> None:
    tables = [table for table in (net.get(store), added) if table is not None]
    in_use = [table[table["name"].isin(names_in_use)] for table in tables]
    filled = [table for table in in_use if len(table)]
    if filled:
        net[store] = pd.concat(filled).drop_duplicates(["name", "row"], ignore_index=True)
    else:
        net.pop(store, None)
