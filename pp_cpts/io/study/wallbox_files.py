"""A study's wallboxes: a section [[wallboxes]] with the arguments of each group, and a table for each log."""

from __future__ import annotations

import copy
import inspect
import re
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.checks import whole_number
from pp_cpts.core.clock import stamps
from pp_cpts.core.errors import Faults, InputError, collecting_warnings, warn
from pp_cpts.io.study.profile_tables import SeriesFiles
from pp_cpts.io.study.settings import Settings, plain
from pp_cpts.io.study.tariff_files import with_sheets
from pp_cpts.io.tables.sessions import read_sessions
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.wallboxes import COUNT, FIRST, GROUP, wallbox_loads
from pp_cpts.model.wallboxes.create import create_wallboxes, drop_wallboxes
from pp_cpts.model.wallboxes.groups import read_groups

SAVED_SESSIONS = re.compile(r"saved_sessions_\d+\.(csv|xlsx)")
_KNOWN = [*list(inspect.signature(create_wallboxes).parameters)[1:], "tz", "file_tz", "columns", "index"]


def wallbox_files(net: Net, table_format: str) -> tuple[Net, list[dict[str, Any]], dict[str, pd.DataFrame]]:
    """The net with only their loads, the sections, and the tables. What no section can give stays in the net."""
    every, sections, tables = read_groups(net), list[Any](), dict[str, pd.DataFrame]()
    names = [group.name for group in every]
    if not (groups := [group for group in every if group.is_whole and names.count(group.name) == 1]):
        return net, [], {}
    is_in_order = [group.row for group in groups] == list(range(len(net.wallboxes)))
    bare = copy.copy(net)
    bare["load"], bare["res_load"] = net.load.copy(), net.res_load.copy()
    for group in groups:
        section = {"name": group.name} | group.arguments() | {"in_service": bool(group.loads["in_service"].all())}
        if isinstance(sessions := section["sessions"], pd.DataFrame):
            times = {name: [time.isoformat(" ") for time in sessions[name]] for name in ("arrival", "departure")}
            tables[name := f"saved_sessions_{len(tables) + 1}"] = sessions.assign(**times)
            section |= {"sessions": f"{name}.{table_format}", "tz": group.log.zone or None}
        sections.append(plain(section | {"index": None if is_in_order else group.row}))
        drop_wallboxes(bare, group.row)
    bare["load"], bare["res_load"] = net.load, net.res_load
    return bare, sections, tables


def read_wallbox_sections(settings: Settings, net: Net, files: SeriesFiles) -> None:
    """They take the places of the loads that were saved for them."""
    sections, faults = settings.values.get("wallboxes", []), Faults()
    if not isinstance(sections, list):
        raise InputError(f"{settings.where('wallboxes')}: each group of wallboxes starts with [[wallboxes]].")
    loads = wallbox_loads(net)
    if not len(loads) and not sections:
        return
    keys = net["wallboxes"].get("key", []) if "wallboxes" in net else []
    saved = net.load.loc[loads[~net.load[GROUP][loads].isin(keys)]] if len(loads) else net.load[:0]
    net.load = net.load.drop(saved.index)
    others = net.load.index
    for number, section in enumerate(sections, 1):
        try:
            _create(net, settings.section(section, "wallboxes", _KNOWN), settings, files)
        except InputError as error:
            for fault in error.faults:
                faults.add(
                    fault if fault.startswith(str(files.folder)) else f"{settings.path}, wallboxes {number}: {fault}"
                )
    faults.raise_any()
    if len(saved) and sections:
        _restore_places(net, saved, net.load.index.difference(others))


def _create(net: Net, section: dict[str, Any], settings: Settings, files: SeriesFiles) -> None:
    if not isinstance(sessions := section.pop("sessions", None), str):
        raise InputError('sessions is missing. Give the name of a file, or "home", "work" or "depot".')
    zone, columns, index = (section.pop(name, None) for name in ("tz", "columns", "index"))
    file_tz = section.pop("file_tz", None)
    log: Any = sessions
    if "." in sessions:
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


def _restore_places(net: Net, saved: pd.DataFrame, new: pd.Index) -> None:
    """A load of the same group and first wallbox gets its earlier index and other columns back."""
    made, saved = net.load.loc[new], saved.drop_duplicates(["name", FIRST])
    earlier = pd.MultiIndex.from_frame(saved[["name", FIRST]]).get_indexer(
        pd.MultiIndex.from_frame(made[["name", FIRST]])
    )
    kept = saved.iloc[earlier[earlier >= 0]].assign(
        **{name: made[name].to_numpy()[earlier >= 0] for name in ("bus", "in_service", GROUP, COUNT)}
    )
    first_free = int(net.load.index.drop(new).append(saved.index).max()) + 1
    added = made[earlier < 0].set_axis(first_free + np.arange((earlier < 0).sum()))
    is_sorted = net.load.index.is_monotonic_increasing
    net.load = pd.concat([part for part in (net.load.drop(new), kept, added) if len(part)])
    net.load = net.load.sort_index() if is_sorted else net.load
