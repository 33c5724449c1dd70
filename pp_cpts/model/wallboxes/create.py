"""Adding, changing and removing wallboxes."""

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
from pp_cpts.model.elements.wallboxes import COUNT, FIRST, GROUP, KEY_PREFIX, wallbox_loads
from pp_cpts.model.tariffs.sheet import Tariff
from pp_cpts.model.wallboxes.groups import NUMBERS, read_groups, shares_as_text, shares_of, stored_tariff
from pp_cpts.model.wallboxes.habits import HABITS
from pp_cpts.model.wallboxes.log import read_log

DEFAULT_NAME, MAX_WALLBOXES = "wallboxes", 100_000
SETTINGS = ("behaviour", "tariff", *NUMBERS, "in_service")
_LIBRARIES = {"cpts_session": "sessions", "cpts_tariff": "tariff"}  # with the column of net.wallboxes that names each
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
        What they pay and answer. By default the run's, if that is one sheet or a number.
    random_delay_min
        Each session starts, and answers each change of price, up to so much later, as far as its stay allows.
    seed
        For who replays whom, who behaves how, and the delays.

    Examples
    --------
    >>> import pandapower.networks
    >>> net = pandapower.networks.case33bw()
    >>> create_wallboxes(net, "home", buses=[5, 5, 17], behaviour={"immediate": 0.7, "cheapest": 0.3}, tariff=95)
    0
    """
    check_net(net)
    faults, name, taken = Faults(), label(name), _names(net)
    if name == DEFAULT_NAME:
        numbered = (f"{name} ({count})" for count in itertools.count(2))
        name = next(own for own in itertools.chain([name], numbered) if own not in taken)
    if not name or name in taken:
        faults.add(f"The name {name!r} is empty or already in use. Give each group of wallboxes its own.")
    with faults.gather():
        given = {"power_kw": power_kw, "random_delay_min": random_delay_min, "seed": seed}
        cells, libraries = _settings(given | {"behaviour": behaviour, "tariff": tariff})
        in_service = checks.flag(in_service, "in_service")
    with faults.gather():
        log_name, log_rows, at = _placed(net, sessions, buses)
    faults.raise_any()
    cells = {"name": name, "sessions": log_name, "replayed": buses is not None, "count": len(at)} | cells
    counts = at.groupby(at, sort=False).size()
    stamp(net)
    loads = pp.create_loads(net, counts.index.to_numpy(), 0.0, name=f"wallboxes {name}", in_service=in_service)
    set_text(net.load, loads, GROUP, key := _key(cells))
    net.load.loc[loads, [FIRST, COUNT]] = np.column_stack([counts.cumsum() - counts, counts]).astype(float)
    index = int(net.wallboxes.index.max()) + 1 if taken else 0
    row = pd.DataFrame([cells | {"key": key}], [index])
    net["wallboxes"] = pd.concat([net.wallboxes, row]) if taken else row
    _store(net, libraries | {"cpts_session": log_rows})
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
    cells, libraries = _settings({name: value for name, value in changes.items() if name != "in_service"})
    if "in_service" in changes:
        is_in_service = checks.flag(changes["in_service"], "in_service")
        net.load["in_service"] = checks.flags(net.load, "in_service", True)
        net.load.loc[_loads(net, rows), "in_service"] = is_in_service
    table = net.wallboxes.astype(object)
    for row in rows:
        table.loc[row, list(cells)] = list(cells.values())
        table.loc[row, "key"] = _key(table.loc[row])
    keys = dict(zip(net.wallboxes["key"][rows], table["key"][rows]))
    net.load[GROUP], net["wallboxes"] = net.load[GROUP].map(lambda key: keys.get(key, key)), table.infer_objects()
    stamp(net)
    _store(net, libraries)


def drop_wallboxes(net: Net, wallboxes: str | int = DEFAULT_NAME) -> None:
    """Remove a group with its loads and sessions. It goes by its name or its index in `net.wallboxes`."""
    check_net(net)
    rows = _rows(net, wallboxes)
    if len(loads := _loads(net, rows)):
        pp.toolbox.drop_elements(net, "load", loads)
    net["wallboxes"] = net.wallboxes.drop(rows)
    _store(net, {})


def _create_anew(net: Net, rows: pd.Index, changes: dict[str, Any]) -> None:
    groups = [group for group in read_groups(net) if group.row in rows]
    if len(groups) != 1 or not (groups[0].is_whole or groups[0].is_replayed):
        raise InputError("These wallboxes were merged, or have lost loads. Drop them, and create them anew.")
    arguments: dict[str, Any] = (
        groups[0].arguments() | {"in_service": bool(groups[0].loads["in_service"].any())} | changes
    )
    if "buses" not in changes and "bus" in getattr(changes.get("sessions"), "columns", ()):
        arguments["buses"] = None
    trial = copy.copy(net)  # so that a fault leaves the net whole
    trial["load"], trial["wallboxes"] = net.load.drop(_loads(net, rows)), net.wallboxes.drop(rows)
    index = create_wallboxes(trial, **arguments)
    if not checks.is_blank(link := net.wallboxes.get("power_kw_profile", {}).get(groups[0].row)):
        set_text(trial.wallboxes, index, "power_kw_profile", link)
    trial["wallboxes"] = trial.wallboxes.rename(index={index: groups[0].row}).sort_index()
    trial["res_load"] = net.res_load.drop(_loads(net, rows), errors="ignore")
    for name in net.keys() - trial.keys():
        del net[name]
    net.update(trial)


def _settings(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, pd.DataFrame | None]]:
    """As cells of net.wallboxes, with the rows that they name."""
    faults, cells, libraries = Faults(), dict[str, Any](), dict[str, pd.DataFrame | None]()
    for name, value in given.items():
        with faults.gather():
            if name == "behaviour":
                cells[name] = shares_as_text(shares_of(value))
            elif name != "tariff":
                cells[name] = checks.number(value, name, NUMBERS[name])
            elif value is None:
                cells[name] = None
            elif isinstance(value, Tariff) or checks.is_number(value):
                libraries["cpts_tariff"] = rows = stored_tariff(value if isinstance(value, Tariff) else Tariff(value))
                cells[name] = rows["name"].iloc[0]
            else:
                raise InputError(f"tariff is {shown(value)}. Give wallboxes a pp_cpts.Tariff or a number.")
    faults.raise_any()
    if cells.get("power_kw", 1) < 0.5:
        warn(f"power_kw is {cells['power_kw']:g}, which looks like MW. Multiply it by 1,000.")
    return cells, libraries


def _placed(net: Net, sessions: Any, buses: Any) -> tuple[str, pd.DataFrame | None, pd.Series]:
    """The log's name and rows, and the bus of each wallbox."""
    name, rows, at = sessions, None, pd.Series()
    if buses is None and (isinstance(sessions, str) or "bus" not in getattr(sessions, "columns", ["bus"])):
        raise InputError("The wallboxes have no place. Give buses, one for each, or sessions with a column bus.")
    if isinstance(sessions, str):
        checks.choice(sessions, "sessions", list(HABITS))
    else:
        log, at = read_log(sessions, buses is None)
        name = (rows := log.stored())["name"].iloc[0]
    if buses is not None:
        is_list = isinstance(buses, Iterable) and not isinstance(buses, (str, Mapping, pd.DataFrame))
        if not is_list and not checks.is_number(buses):
            raise InputError(f"buses is {shown(buses)}. Give a list with the bus of each wallbox.")
        given = itertools.islice(buses, MAX_WALLBOXES + 1) if isinstance(buses, Iterable) else [buses]
        at = pd.Series(list(given), dtype=object)
    if not 0 < len(at) <= MAX_WALLBOXES:
        raise InputError(f"A group needs 1 to {MAX_WALLBOXES:,} wallboxes. Give as many buses, or split the group.")
    what = "The sessions' column bus" if buses is None else "buses"
    if any(isinstance(bus, (bool, np.bool_)) for bus in at):
        raise InputError(f"{what} holds True or False, as a mask does. Give indices, such as net.bus.index[mask].")
    if (is_unknown := (position := Lookup(net.bus.index).positions(at)) < 0).any():
        raise InputError(f"{what} holds {listed(at[is_unknown].unique())}, which net.bus lacks. Give its indices.")
    return name, rows, pd.Series(net.bus.index[position])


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
    """A digest of the settings, so that the groups of two merged nets cannot be mixed up."""
    return KEY_PREFIX + hashlib.sha256(repr([label(cells[name]) for name in _KEYED]).encode()).hexdigest()[:12]


def _names(net: Net) -> list[str]:
    if not len(table := net.get("wallboxes", ())):
        return []
    if "key" not in table:
        raise InputError("net.wallboxes is a table of your own, and pp_cpts needs that name. Rename yours.")
    return [label(name) for name in table["name"]]


def _rows(net: Net, wallboxes: str | int) -> pd.Index:
    """Merged nets may hold several of one name, or one twice."""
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


def _store(net: Net, added: Mapping[str, pd.DataFrame | None]) -> None:
    """Each log and sheet once, and only while a group uses it."""
    for name, column in _LIBRARIES.items():
        parts = [
            own[own["name"].isin(net.wallboxes[column])] for own in (net.get(name), added.get(name)) if own is not None
        ]
        if parts := [own for own in parts if len(own)]:
            net[name] = pd.concat(parts).drop_duplicates(["name", "row"], ignore_index=True)
        else:
            net.pop(name, None)
    if net.wallboxes.empty:
        del net["wallboxes"]
        net["load"] = net.load.drop(columns=[GROUP, FIRST, COUNT], errors="ignore")
