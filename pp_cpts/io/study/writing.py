"""Writing a study folder: a net, a TOML file of settings, and tables that people edit in a spreadsheet."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from pp_cpts.core import checks
from pp_cpts.core.checks import FORMAT_VERSION
from pp_cpts.core.errors import InputError, collecting_warnings, warn
from pp_cpts.io.outputs import Claim, Output
from pp_cpts.io.study import net_tables, road_tables
from pp_cpts.io.study.folder import read_study
from pp_cpts.io.study.layout import (
    COMPARISON_SECTIONS,
    NET_FILE,
    SETTINGS_FILE,
    TABLE_FORMATS,
    TABLES,
    TARIFF_TABLE,
    is_study,
    table_path,
)
from pp_cpts.io.study.net_json import net_bytes
from pp_cpts.io.study.profile_tables import profile_frames
from pp_cpts.io.study.series_files import SAVED_SERIES
from pp_cpts.io.study.settings import Settings, plain, plain_options
from pp_cpts.io.study.wallbox_files import SAVED_SESSIONS, wallbox_files
from pp_cpts.io.tables.sheets import frame_bytes
from pp_cpts.io.tables.text import PathLike
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.road.demand import demand_arguments
from pp_cpts.model.road.links import Road, check_road

_SCHEMAS = {
    "links": road_tables.LINKS,
    "nodes": road_tables.NODES,
    "trips": road_tables.TRIPS,
    "stations": net_tables.STATIONS,
}
_KEPT_SECTIONS = ("horizon", *COMPARISON_SECTIONS)  # which no argument of `save_study` gives


def save_study(
    folder: PathLike,
    net: Net,
    road: Road | None,
    options: Mapping[str, Any] | None = None,
    *,
    table_format: str | None = None,
) -> None:
    """Write a study folder. An earlier study there is replaced at once or not at all; other files stay.

    Files of the earlier study that you have written or changed move to the subfolder "earlier". A warning tells
    of that, unless the new study says the same.

    Parameters
    ----------
    options
        Keyword arguments of `run_pricing_equilibrium`, for the [run] section. By default, an earlier
        study's [run] section is kept.
    table_format
        "csv" or "xlsx". By default each table keeps the format that it has in the folder, and new ones are CSV.
    """
    folder = Path(folder)
    if table_format is not None:
        checks.choice(table_format, "table_format", TABLE_FORMATS)
    check_net(net)
    earlier = Settings(folder / SETTINGS_FILE) if is_study(folder) else None
    earlier_sections = earlier.values if earlier else {}
    run_section = earlier_sections.get("run", {}) if options is None else options
    old_tables = _replaced_tables(folder, earlier, run_section) if earlier else {}
    formats = {name: path.suffix[1:].lower() for name, path in old_tables.items()}
    if table_format is not None:
        formats = dict.fromkeys(TABLES, table_format)
    files = study_files(net, road, run_section, formats, sections=_kept_sections(earlier_sections))

    output = Output(folder, "study")
    old_names = [SETTINGS_FILE, NET_FILE, *(path.name for path in old_tables.values())] if earlier else []
    output.digests = {name: output.digests.get(name) for name in old_names}
    output.check(files)
    has_users_files = any(output.claim(name) not in (None, Claim.OURS) for name in old_names)
    is_only_reformatted = has_users_files and _holds_same_study(folder, net, road, options)
    output.save(files, fixed=[*files, *old_names], warns_of_move=not is_only_reformatted)


def start_study(
    folder: Path, net: Net, options: Mapping[str, Any], table_format: str, sections: Mapping[str, Any]
) -> None:
    """Write a new study that has no road, and whose stations the user is still to enter."""
    files = study_files(net, None, options, dict.fromkeys(TABLES, table_format), sections=sections)
    output = Output(folder, "study")
    output.digests = {}
    output.check(files)
    output.save(files, fixed=list(files))


def _replaced_tables(folder: Path, earlier: Settings, options: Mapping[str, Any]) -> dict[str, Path]:
    """Find the earlier study's tables that a save replaces or removes."""
    found = {name: table_path(folder, name) for name in TABLES}
    paths = {name: path for name, path in found.items() if path is not None}
    for pattern in (SAVED_SERIES, SAVED_SESSIONS):
        paths |= {path.stem: path for path in folder.iterdir() if pattern.fullmatch(path.name)}
    # A tariff table is replaced only by a new one, and only if the study used it.
    used_table = earlier.values.get("run", {}).get("tariff") == TARIFF_TABLE
    if not used_table or not isinstance(options.get("tariff"), pd.DataFrame):
        paths.pop("tariff", None)
    return paths


def _holds_same_study(folder: Path, net: Net, road: Road | None, options: Mapping[str, Any] | None) -> bool:
    """Tell whether the folder says the same as these, as after loading it, so that only its layout would change."""
    try:
        with collecting_warnings():
            old = read_study(folder)
            if options is None:  # the [run] section is kept
                return study_files(old.net, old.road, {}) == study_files(net, road, {})
            return study_files(old.net, old.road, old.options) == study_files(net, road, options)
    except InputError:
        return False


def rewritten_files(folder: Path) -> dict[str, bytes] | None:
    """Give the files that a study's folder would be saved as, or None if it has faults."""
    try:
        with collecting_warnings():
            study = read_study(folder)
            return study_files(study.net, study.road, study.options, sections=_kept_sections(study.settings.values))
    except InputError:
        return None


def _kept_sections(sections: Mapping[str, Any]) -> dict[str, Any]:
    return {title: sections[title] for title in _KEPT_SECTIONS if title in sections}


def study_files(
    net: Net,
    road: Road | None,
    options: Mapping[str, Any],
    formats: Mapping[str, str] | None = None,
    *,
    sections: Mapping[str, Any] | None = None,
) -> dict[str, bytes]:
    """Give a study's files by name. `formats` goes by table, with CSV as the default; `sections` join study.toml."""
    check_net(net)
    formats = dict.fromkeys(TABLES, "csv") | dict(formats or {})
    settings: dict[str, Any] = {"format_version": FORMAT_VERSION}
    tables: dict[str, pd.DataFrame] = {}
    if road is not None:
        check_road(road)
        settings["road"] = _road_settings(road)
        tables |= road_tables.road_frames(road)
    tables["stations"] = net_tables.stations_frame(net, has_road=road is not None)
    tables |= profile_frames(net, formats["profiles"])
    if road is not None and "demand" in road.graph:
        demand = demand_arguments(road)
        tables["trips"] = demand.pop("trips")
        settings["demand"] = plain(demand)
    if isinstance(options.get("tariff"), pd.DataFrame):
        tables["tariff"] = net_tables.tariff_frame(net, options["tariff"])
        options = {**options, "tariff": TARIFF_TABLE}
    settings["run"] = plain_options(options)
    extra_columns = _extra_columns(tables)
    if extra_columns:
        settings["files"] = {"extra_columns": extra_columns}
    bare_net, groups, logs = wallbox_files(net_tables.bare_net(net), formats["profiles"])
    tables |= logs
    if groups:
        settings["wallboxes"] = groups
    settings |= plain(sections or {})

    files = {SETTINGS_FILE: tomli_w.dumps(settings).encode(), NET_FILE: net_bytes(bare_net)}
    for name, table in tables.items():
        is_companion = name not in TABLES  # saved series and sessions, which take the format of the profiles
        file_name = f"{name}.{formats['profiles' if is_companion else name]}"
        files[file_name] = frame_bytes(table, file_name, keep_types=not is_companion)
    return files


def _extra_columns(tables: Mapping[str, pd.DataFrame]) -> dict[str, list[str]]:
    """List the user's own columns by table, so that reading does not take them for misspellings."""
    extras = {
        name: [str(column) for column in tables[name] if column not in schema.columns]
        for name, schema in _SCHEMAS.items()
        if name in tables
    }
    return {name: columns for name, columns in extras.items() if columns}


def _road_settings(road: Road) -> dict[str, Any]:
    attributes = {}
    for name, value in road.graph.items():
        if name == "demand":
            continue
        try:
            tomli_w.dumps({name: plain(value)})
        except (TypeError, AttributeError):
            warn(f"road.graph[{name!r}] cannot be written as TOML, and is not saved.")
        else:
            attributes[name] = plain(value)
    kind = {"directed": road.is_directed(), "multigraph": road.is_multigraph()}
    return kind | ({"attributes": attributes} if attributes else {})
