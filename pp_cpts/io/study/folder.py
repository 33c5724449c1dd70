"""Study folders: a net, a TOML file of settings, and tables that people edit in a spreadsheet."""

from __future__ import annotations

import codecs
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import networkx as nx
import pandas as pd
import tomli_w

from pp_cpts.core import checks
from pp_cpts.core.checks import FORMAT_VERSION, listed
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.io.atomic import finish_pending, write_folder
from pp_cpts.io.study import net_tables, road_tables
from pp_cpts.io.study.net_json import net_bytes, read_net
from pp_cpts.io.study.profile_tables import SAVED_SERIES, SeriesFiles, profile_frames, read_profile_table
from pp_cpts.io.study.settings import Settings, field_names, plain, plain_options
from pp_cpts.io.study.tariff_files import with_sheets
from pp_cpts.io.study.wallbox_files import SAVED_SESSIONS, read_wallbox_sections, wallbox_files
from pp_cpts.io.tables.sheets import Dialect, Sheet, frame_bytes
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike
from pp_cpts.market.options import Options, check_parts, read_inputs
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.elements.profiles import clear_profiles, read_profiles
from pp_cpts.model.elements.wallboxes import wallbox_loads
from pp_cpts.model.road.demand import DEMAND_SETTINGS, SYNTHETIC, demand_arguments, set_demand
from pp_cpts.model.road.links import Road, check_road

SETTINGS_FILE, NET_FILE = "study.toml", "net.json"
_TABLES = ("links", "nodes", "trips", "stations", "profiles", "tariff")
_SCHEMAS = {
    "links": road_tables.LINKS,
    "nodes": road_tables.NODES,
    "trips": road_tables.TRIPS,
    "stations": net_tables.STATIONS,
}
_FORMATS = ("csv", "xlsx")
_TARIFF_TABLE = "table"
_OF_COMPARISON = ("costs", "compare")
_SECTIONS = {
    "road": ["directed", "multigraph", "attributes"],
    "demand": [*DEMAND_SETTINGS, "ev_share"],
    "run": field_names(Options),
    "files": ["decimal", "code_page", "dayfirst", "max_snap_distance_m", "extra_columns"],
}


@dataclass
class Study:
    """What could be read. A part with faults is None."""

    net: Net | None
    road: Road | None
    options: dict[str, Any]
    settings: Settings


def load_study(folder: PathLike) -> tuple[Net, Road]:
    """The net and the road of a study folder. Raises one InputError with all the faults in its files.

    A study of wallboxes may have no road, which is then None.
    """
    study = read_study(folder)
    return study.net, study.road


def load_study_options(folder: PathLike) -> dict[str, Any]:
    """The study's [run] settings, as keyword arguments for `run_pricing_equilibrium`."""
    return read_study(folder).options


def save_study(
    folder: PathLike,
    net: Net,
    road: Road | None,
    options: Mapping[str, Any] | None = None,
    *,
    table_format: str | None = None,
) -> None:
    """Write a study folder. An earlier study there is replaced at once or not at all; other files stay.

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
        checks.choice(table_format, "table_format", _FORMATS)
    owned, kept = dict[str, str](), dict[str, Any]()
    if is_study(folder):
        owned = {name: path.name for name in _TABLES if (path := _table_path(folder, name))}
        for pattern in (SAVED_SERIES, SAVED_SESSIONS):
            owned |= {path.stem: path.name for path in folder.iterdir() if pattern.fullmatch(path.name)}
        sections = Settings(folder / SETTINGS_FILE).values
        earlier, kept = sections.get("run", {}), {name: sections[name] for name in _OF_COMPARISON if name in sections}
        options = earlier if options is None else options
        # A tariff table is replaced only by a new one, and only if the study used it.
        if earlier.get("tariff") != _TARIFF_TABLE or not isinstance(options.get("tariff"), pd.DataFrame):
            owned.pop("tariff", None)
    formats = {name: table_format or Path(owned.get(name, "_.csv")).suffix[1:].lower() for name in _TABLES}
    files = study_files(net, road, options or {}, formats)
    files[SETTINGS_FILE] += b"\n" + tomli_w.dumps(kept).encode() if kept else b""
    write_folder(folder, files, [SETTINGS_FILE, NET_FILE, *owned.values()] if is_study(folder) else [])


def is_study(folder: Path) -> bool:
    finish_pending(folder)
    return (folder / SETTINGS_FILE).is_file() and "format_version" in Settings(folder / SETTINGS_FILE).values


def study_files(
    net: Net, road: Road | None, options: Mapping[str, Any], formats: Mapping[str, str] | None = None
) -> dict[str, bytes]:
    check_net(net)
    formats = {name: (formats or {}).get(name, "csv") for name in _TABLES}
    settings, tables = dict[str, Any](format_version=FORMAT_VERSION), dict[str, pd.DataFrame]()
    if road is not None or not len(wallbox_loads(net)):
        check_road(road)
        settings["road"], tables = _road_settings(road), road_tables.road_frames(road)
    tables |= {"stations": net_tables.stations_frame(net), **profile_frames(net, formats["profiles"])}
    if road is not None and "demand" in road.graph:
        demand = demand_arguments(road)
        tables["trips"] = demand.pop("trips")
        settings["demand"] = plain(demand)
    if isinstance(tariff := options.get("tariff"), pd.DataFrame):
        tables["tariff"] = net_tables.tariff_frame(net, tariff)
        options = {**options, "tariff": _TARIFF_TABLE}
    settings["run"] = plain_options(options)
    extras = {
        name: [str(column) for column in tables[name] if column not in schema.columns]
        for name, schema in _SCHEMAS.items()
        if name in tables
    }
    if any(extras.values()):
        settings["files"] = {"extra_columns": {name: columns for name, columns in extras.items() if columns}}
    bare, groups, logs = wallbox_files(net_tables.bare_net(net), formats["profiles"])
    settings, tables = settings | ({"wallboxes": groups} if groups or road is None else {}), tables | logs
    files = {SETTINGS_FILE: tomli_w.dumps(settings).encode(), NET_FILE: net_bytes(bare)}
    for name, table in tables.items():
        file_name = f"{name}.{formats.get(name, formats['profiles'])}"
        files[file_name] = frame_bytes(table, file_name, keep_types=not name.startswith("saved"))
    return files


def _road_settings(road: Road) -> dict[str, Any]:
    attributes = {}
    for name, value in road.graph.items():
        try:
            if name != "demand":
                tomli_w.dumps({name: plain(value)})
                attributes[name] = plain(value)
        except (TypeError, AttributeError):
            warn(f"road.graph[{name!r}] cannot be written as TOML, and is not saved.")
    kind = {"directed": road.is_directed(), "multigraph": road.is_multigraph()}
    return kind | ({"attributes": attributes} if attributes else {})


def _table_path(folder: Path, name: str) -> Path | None:
    found = [path for path in sorted(folder.iterdir()) if path.name.lower() in [f"{name}.{kind}" for kind in _FORMATS]]
    if len(found) > 1:
        raise InputError(
            f"{folder} holds both {found[0].name} and {found[1].name}. Remove the one that is out of date."
        )
    return found[0] if found else None


def has_only_wallboxes(folder: Path) -> bool:
    if not is_study(folder) or any(_table_path(folder, name) for name in ("links", "nodes", "trips")):
        return False
    return "wallboxes" in Settings(folder / SETTINGS_FILE).values


def read_study(folder: PathLike) -> Study:
    faults = Faults()
    study = _read(Path(folder), faults)
    faults.raise_any()
    return study


def check_study(folder: PathLike, adjust: Callable[[Net, Road, dict[str, Any]], dict[str, Any]]) -> Study:
    """Read a study and validate it for a run, raising all faults of both steps together.

    `adjust` gets the net, the road and the study's options. It may change the road, and returns the run's options.
    """
    if has_only_wallboxes(Path(folder)):
        raise InputError(
            f"{folder} has wallboxes and no road, so it has no prices to find. Run it with --start and --end."
        )
    faults = Faults()
    study = _read(Path(folder), faults)
    from_file = study.options
    with faults.gather():
        study.options = adjust(study.net, study.road, from_file)
    try:
        (check_parts if faults.messages else read_inputs)(study.net, study.road, Options(**study.options))
    except InputError as error:
        unchanged = [name for name, value in from_file.items() if study.options.get(name) is value]
        for fault in study.settings.located(error, unchanged).faults:
            faults.add(fault)
    faults.raise_any()
    return study


@explaining_memory_errors(FILE_TOO_LARGE)
def _read(folder: Path, faults: Faults) -> Study:
    finish_pending(folder)
    if not folder.is_dir():
        remedy = (
            "Give the folder that holds it." if folder.exists() else "Check the path, or start one with `pp-cpts init`."
        )
        raise InputError(f"{folder} is not a study folder. {remedy}")
    settings = Settings(folder / SETTINGS_FILE)
    checks.check_version(settings.values.get("format_version"), str(settings.path))
    sections = _sections(settings, faults)
    files, extras = sections["files"], sections["files"].get("extra_columns", {})
    dialect = Dialect(files.get("decimal"), files.get("code_page", Dialect.code_page))

    def sheet(name: str, needed: bool = False) -> Any:
        path = _table_path(folder, name)
        if path is None:
            others = [other.name for other in folder.iterdir() if other.stem.lower() not in _TABLES]
            if needed or any(Path(other).stem.lower() in (name[:-1], f"{name}.csv") for other in others):
                raise InputError(
                    f"{folder} has no {name}.csv or {name}.xlsx, only {listed(sorted(others))}. Add or rename it."
                )
        return None if path is None else Sheet(path, dialect)

    study = Study(None, None, {}, settings)
    series = SeriesFiles(folder, dialect, files.get("dayfirst"), sections["demand"].get("start"))
    with faults.gather():
        study.net = read_net(folder / NET_FILE)
    with faults.gather():
        kind = sections["road"].get("directed", True), sections["road"].get("multigraph", False)
        if not has_only_wallboxes(folder):
            study.road = road_tables.read_road(sheet("links", True), sheet("nodes"), extras, *kind)
            study.road.graph.update(sections["road"].get("attributes", {}))
    with faults.gather():
        if trips := sheet("trips", "demand" in settings.values):
            _read_demand(study, trips, series.within(sections["demand"]), extras.get("trips", ()))
    with faults.gather():
        if stations := sheet("stations"):
            _read_stations(study, stations, extras.get("stations", ()), files.get("max_snap_distance_m", 500))
    with faults.gather():
        if study.net is not None:
            read_wallbox_sections(settings, study.net, series)
    with faults.gather():
        if profiles := sheet("profiles"):
            if study.net is not None and read_profiles(study.net).attached:
                warn(f"{NET_FILE} has profiles of its own, which {profiles.path.name} replaces.")
                clear_profiles(study.net)
            try:
                read_profile_table(profiles, study.net, series)
            except InputError:
                study.net = None
                raise
    with faults.gather():
        options = with_sheets(settings.with_objects(series.within(sections["run"])), settings)
        if options.get("tariff") == _TARIFF_TABLE:
            del options["tariff"]
            if study.net is not None and "evcs" in study.net:
                options["tariff"] = net_tables.read_tariff_table(sheet("tariff", True), study.net)
        study.options = options
    return study


def _read_stations(study: Study, sheet: Sheet, extras: list[str], max_distance_m: float) -> None:
    if study.net is not None and len(study.net.get("evcs", ())):
        warn(f"{NET_FILE} has stations of its own, which {sheet.path.name} replaces.")
    try:
        net_tables.read_station_table(sheet, study.net, study.road, extras, max_distance_m)
    except InputError:
        if study.net is not None:  # leave it free of stations, so that the grid can still be checked
            study.net.pop("evcs", None)
            study.net.load = study.net.load[study.net.load.get("evcs", pd.Series(index=study.net.load.index)).isna()]
        raise


def _read_demand(study: Study, sheet: Sheet, arguments: dict[str, Any], extras: list[str]) -> None:
    arguments = dict(arguments)
    try:
        ev_share = (
            checks.number(arguments.pop("ev_share"), "ev_share", checks.SHARE) if "ev_share" in arguments else None
        )
        faults = Faults()
        with faults.gather():
            trips = road_tables.read_trips(sheet, study.road, extras, ev_share)
        if faults.messages or study.road is None:
            # The settings can still be checked, on a placeholder trip.
            with faults.gather():
                set_demand(*_placeholder_demand(), **arguments)
            faults.raise_any()
        else:
            trips.attrs = {name: study.road.graph[name] for name in [SYNTHETIC] if name in study.road.graph}
            set_demand(study.road, trips, **arguments)
    except InputError as error:
        error = InputError(
            *(str(sheet.path) + fault[5:] if fault.startswith("trips") else fault for fault in error.faults)
        )
        raise study.settings.located(error, [*arguments, "ev_share"]) from None


def _placeholder_demand() -> tuple[Road, pd.DataFrame]:
    return nx.DiGraph([(0, 1)]), pd.DataFrame({"origin": [0], "destination": [1], "gv_vph": [1], "ev_vph": [1]})


def _sections(settings: Settings, faults: Faults) -> dict[str, dict[str, Any]]:
    """Each section's settings. Unknown or malformed ones are reported and left out."""
    homes = {name: title for title, names in _SECTIONS.items() for name in names}
    with faults.gather():
        settings.section(settings.values, "", ["format_version", *_SECTIONS, "wallboxes", *_OF_COMPARISON], homes)
    sections = {}
    for title, known in _SECTIONS.items():
        values = settings.values.get(title, {})
        with faults.gather():
            settings.section(values, title, known, homes)
        sections[title] = {name: values[name] for name in known if isinstance(values, dict) and name in values}
    for title, name, is_valid, expected in (
        ("road", "directed", lambda value: isinstance(value, bool), "true or false"),
        ("road", "multigraph", lambda value: isinstance(value, bool), "true or false"),
        ("road", "attributes", lambda value: isinstance(value, dict), "a section"),
        ("files", "decimal", lambda value: value in (".", ","), '"." or ","'),
        ("files", "dayfirst", lambda value: isinstance(value, bool), "true or false"),
        ("files", "code_page", _is_code_page, 'a code page such as "cp1250"'),
        ("files", "max_snap_distance_m", lambda value: checks.is_number(value) and value > 0, "a number above 0"),
        ("files", "extra_columns", _lists_by_name, "a list of column names for each table"),
    ):
        if name in sections[title] and not is_valid(sections[title][name]):
            faults.add(f"{settings.where(name)}: {name} is {sections[title].pop(name)!r}. Give {expected}.")
    return sections


def _is_code_page(name: Any) -> bool:
    try:
        return isinstance(codecs.decode(b"a", name), str)
    except (LookupError, TypeError, ValueError):
        return False


def _lists_by_name(value: Any) -> bool:
    return isinstance(value, dict) and all(
        isinstance(names, list) and all(isinstance(name, str) for name in names) for names in value.values()
    )
