"""A study's wallboxes: a section [[wallboxes]] with the arguments of each group, and a table for each log.

The groups' loads stay in net.json as placeholders, so that they keep their indices and any columns of the user's.
"""

from __future__ import annotations

import copy
import inspect
import re
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.checks import label, listed, whole_number
from pp_cpts.core.clock import stamps
from pp_cpts.core.errors import Faults, InputError, collecting_warnings, warn
from pp_cpts.io.study.layout import NET_FILE, SETTINGS_FILE
from pp_cpts.io.study.series_files import SeriesFiles
from pp_cpts.io.study.settings import Settings, plain
from pp_cpts.io.study.tariff_files import with_sheets
from pp_cpts.io.tables.sessions import read_sessions
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.wallboxes import COUNT, FIRST, GROUP, wallbox_loads
from pp_cpts.model.wallboxes.create import DEFAULT_NAME, create_wallboxes, drop_wallboxes
from pp_cpts.model.wallboxes.groups import Group, read_groups

SAVED_SESSIONS = re.compile(r"saved_sessions_\d+\.(csv|xlsx)")
_SETTINGS = [*list(inspect.signature(create_wallboxes).parameters)[1:], "tz", "file_tz", "columns", "index"]


def wallbox_files(net: Net, table_format: str) -> tuple[Net, list[dict[str, Any]], dict[str, pd.DataFrame]]:
    """Split a net into one with placeholder loads, the groups' sections, and the tables of their logs.

    A group that no section can give stays in the net.
    """
    groups = _fit_for_sections(read_groups(net))
    if not groups:
        return net, [], {}
    is_in_order = [group.row for group in groups] == list(range(len(net.wallboxes)))
    sections = []
    tables: dict[str, pd.DataFrame] = {}
    for group in groups:
        section = {"name": group.name} | group.arguments() | {"in_service": bool(group.loads["in_service"].all())}
        sessions = section["sessions"]
        if isinstance(sessions, pd.DataFrame):
            times = {name: [time.isoformat(" ") for time in sessions[name]] for name in ("arrival", "departure")}
            table_name = f"saved_sessions_{len(tables) + 1}"
            tables[table_name] = sessions.assign(**times)
            section |= {"sessions": f"{table_name}.{table_format}", "tz": group.log.zone or None}
        sections.append(plain(section | {"index": None if is_in_order else group.row}))
    bare = copy.copy(net)
    _leave_placeholders(bare, groups)
    return bare, sections, tables


def read_wallbox_sections(settings: Settings, net: Net, files: SeriesFiles) -> None:
    """Create the study's groups on the net, in place of the net's own groups and of the placeholders."""
    sections = settings.values.get("wallboxes", [])
    if not isinstance(sections, list):
        raise InputError(f"{settings.where('wallboxes')}: each group of wallboxes starts with [[wallboxes]].")
    if sections:
        _give_way(net, sections)
    placeholders = _placeholders(net)
    if not sections and placeholders.empty:
        return
    net.load = net.load.drop(placeholders.index)
    other_loads = net.load.index
    faults = Faults()
    for number, section in enumerate(sections, 1):
        try:
            _create(net, settings.section(section, "wallboxes", _SETTINGS), settings, files)
        except InputError as error:
            for fault in error.faults:
                names_its_file = fault.startswith(str(files.folder))
                faults.add(fault if names_its_file else f"{settings.path}, wallboxes {number}: {fault}")
    faults.raise_any()
    if len(placeholders) and sections:
        _restore_places(net, placeholders, net.load.index.difference(other_loads))


def _fit_for_sections(groups: list[Group]) -> list[Group]:
    """Select the groups that a call of `create_wallboxes` gives again."""
    names = [group.name for group in groups]
    return [group for group in groups if group.is_whole and names.count(group.name) == 1]


def _leave_placeholders(net: Net, groups: list[Group]) -> None:
    """Drop the groups, but not their loads."""
    loads = {name: net[name] for name in ("load", "res_load")}
    net.update({name: table.copy() for name, table in loads.items()})
    for group in groups:
        drop_wallboxes(net, group.row)
    net.update(loads)


def _placeholders(net: Net) -> pd.DataFrame:
    """Return the wallbox loads whose group is not in the net."""
    loads = net.load.loc[wallbox_loads(net)]
    keys = net["wallboxes"].get("key", []) if "wallboxes" in net else []
    return loads[~loads[GROUP].isin(keys)] if len(loads) else loads


def _give_way(net: Net, sections: list[Any]) -> None:
    """Turn the net's own groups into placeholders, as when a reinforced net takes the place of net.json.

    A group that no section could give is one that a save left there. It stays, unless a section has its name.
    """
    without_placeholders = copy.copy(net)
    without_placeholders["load"] = net.load.drop(_placeholders(net).index)
    groups = read_groups(without_placeholders)
    names = {label(section.get("name", DEFAULT_NAME)) for section in sections if isinstance(section, dict)}
    fit = _fit_for_sections(groups)
    replaced = [group for group in groups if group in fit or group.name in names]
    if replaced:
        shown = listed([group.name for group in replaced])
        warn(f"{NET_FILE} has wallboxes of its own ({shown}), which those of {SETTINGS_FILE} replace.")
        _leave_placeholders(net, replaced)


def _create(net: Net, section: dict[str, Any], settings: Settings, files: SeriesFiles) -> None:
    sessions = section.pop("sessions", None)
    if not isinstance(sessions, str):
        raise InputError('sessions is missing. Give the name of a file, or "home", "work" or "depot".')
    zone = section.pop("tz", None)
    file_tz = section.pop("file_tz", None)
    columns = section.pop("columns", None)
    index = section.pop("index", None)
    log: Any = sessions
    names_a_file = "." in sessions
    if names_a_file:
        log = read_sessions(
            files.inside(sessions),
            stamps.zone_name(zone) or None,
            columns,
            dayfirst=files.dayfirst,
            decimal=None if SAVED_SESSIONS.fullmatch(sessions) else files.dialect.decimal,
            file_tz=file_tz,
        )
    elif zone or file_tz or columns:
        raise InputError("tz, file_tz and columns go with a file of sessions. Leave them out.")
    with collecting_warnings() as notes:
        row = create_wallboxes(net, log, **with_sheets(files.within(section), settings))
    for note in notes:
        warn(f"Wallboxes {net.wallboxes.at[row, 'name']!r}: {note}")
    if index is not None and whole_number(index, "index") not in net.wallboxes.index:
        net["wallboxes"] = net.wallboxes.rename(index={row: index})


def _restore_places(net: Net, placeholders: pd.DataFrame, new: pd.Index) -> None:
    """Give each new load the index and the other columns of the placeholder with its group and first wallbox."""
    identity = ["name", FIRST]
    made = net.load.loc[new]
    placeholders = placeholders.drop_duplicates(identity)
    position = pd.MultiIndex.from_frame(placeholders[identity]).get_indexer(pd.MultiIndex.from_frame(made[identity]))
    has_place = position >= 0
    fresh_columns = {name: made[name].to_numpy()[has_place] for name in ("bus", "in_service", GROUP, COUNT)}
    restored = placeholders.iloc[position[has_place]].assign(**fresh_columns)
    first_free = int(net.load.index.drop(new).append(placeholders.index).max()) + 1
    added = made[~has_place].set_axis(first_free + np.arange((~has_place).sum()))
    was_sorted = net.load.index.is_monotonic_increasing
    net.load = pd.concat([part for part in (net.load.drop(new), restored, added) if len(part)])
    if was_sorted:
        net.load = net.load.sort_index()
