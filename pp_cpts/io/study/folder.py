"""Reading a study folder, with all the faults of its files reported at once."""

from __future__ import annotations

import codecs
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import networkx as nx
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import listed
from pp_cpts.core.errors import Faults, InputError, collecting_warnings, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.io.atomic import finish_pending
from pp_cpts.io.study import net_tables, road_tables, standard_section
from pp_cpts.io.study.layout import (
    COMPARISON_SECTIONS,
    HORIZON_SETTINGS,
    NET_FILE,
    SETTINGS_FILE,
    TABLES,
    TARIFF_TABLE,
    has_no_road,
    table_path,
)
from pp_cpts.io.study.net_json import read_net
from pp_cpts.io.study.profile_tables import read_profile_table
from pp_cpts.io.study.series_files import SeriesFiles
from pp_cpts.io.study.settings import Settings, field_names
from pp_cpts.io.study.tariff_files import with_sheets
from pp_cpts.io.study.wallbox_files import read_wallbox_sections
from pp_cpts.io.tables.sheets import Dialect, Sheet
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike
from pp_cpts.market.options import Options
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import clear_profiles, read_profiles
from pp_cpts.model.road.demand import DEMAND_SETTINGS, SYNTHETIC, set_demand
from pp_cpts.model.road.links import Road
from pp_cpts.simulate.study.reading import check_parts, read_day_study

_SECTIONS = {
    "road": ["directed", "multigraph", "attributes"],
    "demand": [*DEMAND_SETTINGS, "ev_share"],
    "run": field_names(Options),
    "files": ["decimal", "code_page", "dayfirst", "max_snap_distance_m", "extra_columns"],
    "horizon": list(HORIZON_SETTINGS),
    standard_section.TITLE: standard_section.SETTINGS,
}
_MAX_SNAP_DISTANCE_M = 500


@dataclass
class StudyFolder:
    """What could be read of a study. A part with faults is None."""

    net: Net | None
    road: Road | None
    options: dict[str, Any]
    settings: Settings
    horizon: dict[str, Any] = field(default_factory=dict)


def load_study(folder: PathLike) -> tuple[Net, Road]:
    """Read the net and the road of a study folder. One InputError tells of all the faults in its files.

    A study of declared stations or wallboxes may have no road, which is then None.
    """
    study = read_study(folder)
    return study.net, study.road


def load_study_options(folder: PathLike) -> dict[str, Any]:
    """Read the study's [run] settings, as keyword arguments for `run_pricing_equilibrium`."""
    return read_study(folder).options


def read_study(folder: PathLike) -> StudyFolder:
    faults = Faults()
    study = _read(Path(folder), faults)
    faults.raise_any()
    return study


def read_other_net(folder: Path, net_file: Path) -> Net:
    """Read another net of a study. One that is bare, as net.json is, gets the study's stations and other tables."""
    net = read_net(net_file)
    if len(net.get("evcs", ())) or len(net.get("wallboxes", ())) or read_profiles(net).attached:
        return net
    faults = Faults()
    with collecting_warnings():  # the study gave them
        study = _read(folder, faults, net_file)
    faults.raise_any()
    return study.net


def check_study(folder: PathLike, adjust: Callable[[Net, Road, dict[str, Any]], dict[str, Any]]) -> StudyFolder:
    """Read a study and validate it for a day's run, raising all faults of both steps together.

    `adjust` gets the net, the road and the study's options. It may change the road, and returns the run's options.
    """
    if has_no_road(Path(folder)):
        raise InputError(
            f"{folder} has no road, so it has no prices to find. Run it with --start and --end, or add links.csv and "
            "trips.csv."
        )
    faults = Faults()
    study = _read(Path(folder), faults)
    from_file = study.options
    with faults.gather():
        study.options = adjust(study.net, study.road, from_file)
    validate = check_parts if faults.messages else read_day_study
    try:
        validate(study.net, study.road, Options(**study.options))
    except InputError as error:
        unchanged = [name for name, value in from_file.items() if study.options.get(name) is value]
        for fault in study.settings.located(error, unchanged).faults:
            faults.add(fault)
    faults.raise_any()
    return study


@explaining_memory_errors(FILE_TOO_LARGE)
def _read(folder: Path, faults: Faults, net_file: Path | None = None) -> StudyFolder:
    finish_pending(folder)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is not a study folder. Give the folder that holds it.")
    if not folder.exists():
        raise InputError(f"{folder} is not a study folder. Check the path, or start one with `pp-cpts init`.")
    settings = Settings(folder / SETTINGS_FILE)
    checks.check_version(settings.values.get("format_version"), str(settings.path))
    reader = _StudyReader(settings, _checked_sections(settings, faults), net_file or folder / NET_FILE)
    for step in reader.steps():
        with faults.gather():
            step()
    return reader.study


class _StudyReader:
    """Fills a `Study` step by step. A step whose net or road is missing still checks its own file."""

    def __init__(self, settings: Settings, sections: dict[str, dict[str, Any]], net_file: Path) -> None:
        self._net_file = net_file
        self.study = StudyFolder(None, None, {}, settings, sections["horizon"])
        self._folder = settings.path.parent
        self._sections = sections
        files = sections["files"]
        self._extra_columns = files.get("extra_columns", {})
        self._dialect = Dialect(files.get("decimal"), files.get("code_page", Dialect.code_page))
        self._series = SeriesFiles(self._folder, self._dialect, files.get("dayfirst"), sections["demand"].get("start"))

    def steps(self) -> list[Callable[[], None]]:
        return [
            self._net,
            self._road,
            self._demand,
            self._stations,
            self._wallboxes,
            self._profiles,
            self._standard_profiles,
            self._options,
        ]

    def _optional_sheet(self, name: str) -> Sheet | None:
        """Open a table if it is there. A near miss such as station.csv or stations.csv.txt counts as a fault."""
        is_misnamed = any(Path(other).stem.lower() in (name[:-1], f"{name}.csv") for other in self._other_files())
        return self._sheet(name) if table_path(self._folder, name) or is_misnamed else None

    def _sheet(self, name: str) -> Sheet:
        path = table_path(self._folder, name)
        if path is None:
            others = listed(self._other_files())
            raise InputError(f"{self._folder} has no {name}.csv or {name}.xlsx, only {others}. Add or rename it.")
        return Sheet(path, self._dialect)

    def _other_files(self) -> list[str]:
        paths = (path for path in self._folder.iterdir() if not path.name.startswith("."))
        return sorted(path.name for path in paths if path.stem.lower() not in TABLES)

    def _net(self) -> None:
        self.study.net = read_net(self._net_file)

    def _road(self) -> None:
        if has_no_road(self._folder):
            return
        section = self._sections["road"]
        self.study.road = road_tables.read_road(
            self._sheet("links"),
            self._optional_sheet("nodes"),
            self._extra_columns,
            directed=section.get("directed", True),
            multigraph=section.get("multigraph", False),
        )
        self.study.road.graph.update(section.get("attributes", {}))

    def _demand(self) -> None:
        sheet = self._sheet("trips") if "demand" in self.study.settings.values else self._optional_sheet("trips")
        if sheet is None:
            return
        arguments = self._series.within(self._sections["demand"])
        try:
            _set_demand_from(sheet, self.study.road, arguments, self._extra_columns.get("trips", []))
        except InputError as error:
            faults = (
                f"{sheet.path}{fault.removeprefix('trips')}" if fault.startswith("trips") else fault
                for fault in error.faults
            )
            raise self.study.settings.located(InputError(*faults), [*arguments, "ev_share"]) from None

    def _stations(self) -> None:
        sheet = self._optional_sheet("stations")
        if sheet is None:
            return
        net = self.study.net
        if net is not None and len(net.get("evcs", ())):
            warn(f"{NET_FILE} has stations of its own, which {sheet.path.name} replaces.")
        extras = self._extra_columns.get("stations", ())
        max_distance_m = self._sections["files"].get("max_snap_distance_m", _MAX_SNAP_DISTANCE_M)
        try:
            net_tables.read_station_table(sheet, net, self.study.road, extras, max_distance_m, self._series)
        except InputError:
            if net is not None:  # leave it free of stations, so that the grid can still be checked
                net.pop("evcs", None)
                net.load = net.load[net.load.get("evcs", pd.Series(index=net.load.index)).isna()]
            raise

    def _wallboxes(self) -> None:
        if self.study.net is not None:
            read_wallbox_sections(self.study.settings, self.study.net, self._series)

    def _profiles(self) -> None:
        sheet = self._optional_sheet("profiles")
        if sheet is None:
            return
        net = self.study.net
        if net is not None and read_profiles(net).attached:
            warn(f"{NET_FILE} has profiles of its own, which {sheet.path.name} replaces.")
            clear_profiles(net)
        try:
            read_profile_table(sheet, net, self._series)
        except InputError:
            self.study.net = None  # with half of its profiles, it would show faults that are not there
            raise

    def _standard_profiles(self) -> None:
        if self.study.net is None:
            return
        try:
            standard_section.apply_section(self.study.net, self._sections[standard_section.TITLE])
        except InputError as error:
            where = self.study.settings.where(standard_section.TITLE)
            raise InputError(*(f"{where}: {fault}" for fault in error.faults)) from None

    def _options(self) -> None:
        settings = self.study.settings
        net = self.study.net
        options = with_sheets(settings.with_objects(self._series.within(self._sections["run"])), settings)
        if options.get("tariff") == TARIFF_TABLE:
            del options["tariff"]
            if net is not None and "evcs" in net:
                options["tariff"] = net_tables.read_tariff_table(self._sheet("tariff"), net)
        self.study.options = options


def _set_demand_from(sheet: Sheet, road: Road | None, section: dict[str, Any], extra_columns: list[str]) -> None:
    arguments = {name: value for name, value in section.items() if name != "ev_share"}
    ev_share = checks.number(section["ev_share"], "ev_share", checks.SHARE) if "ev_share" in section else None
    faults = Faults()
    with faults.gather():
        trips = road_tables.read_trips(sheet, road, extra_columns, ev_share)
    if road is not None and not faults.messages:
        trips.attrs = {SYNTHETIC: road.graph[SYNTHETIC]} if SYNTHETIC in road.graph else {}
        set_demand(road, trips, **arguments)
        return
    # The settings can still be checked, on a placeholder trip.
    placeholder = pd.DataFrame({"origin": [0], "destination": [1], "gv_vph": [1], "ev_vph": [1]})
    with faults.gather():
        set_demand(nx.DiGraph([(0, 1)]), placeholder, **arguments)
    faults.raise_any()


def _checked_sections(settings: Settings, faults: Faults) -> dict[str, dict[str, Any]]:
    """Return each section's settings. Unknown or malformed ones are reported and left out."""
    # A name that two sections share has its home in the earlier one.
    homes = {name: title for title, names in reversed(_SECTIONS.items()) for name in names}
    with faults.gather():
        settings.section(settings.values, "", ["format_version", *_SECTIONS, "wallboxes", *COMPARISON_SECTIONS], homes)
    sections = {}
    for title, known in _SECTIONS.items():
        values = settings.values.get(title, {})
        with faults.gather():
            settings.section(values, title, known, homes)
        sections[title] = {name: values[name] for name in known if isinstance(values, dict) and name in values}
    for title, name, is_valid, expected in _FORMS:
        if name in sections[title] and not is_valid(sections[title][name]):
            value = sections[title].pop(name)
            faults.add(f"{settings.where(name)}: {name} is {value!r}. Give {expected}.")
    return sections


def _is_code_page(name: Any) -> bool:
    try:
        return isinstance(codecs.decode(b"a", name), str)
    except (LookupError, TypeError, ValueError):
        return False


def _is_lists_by_name(value: Any) -> bool:
    return isinstance(value, dict) and all(
        isinstance(names, list) and all(isinstance(name, str) for name in names) for names in value.values()
    )


# The settings that no later step validates: each one's section, name, test, and what to give.
_FORMS: list[tuple[str, str, Callable[[Any], bool], str]] = [
    ("road", "directed", lambda value: isinstance(value, bool), "true or false"),
    ("road", "multigraph", lambda value: isinstance(value, bool), "true or false"),
    ("road", "attributes", lambda value: isinstance(value, dict), "a section"),
    ("files", "decimal", lambda value: value in (".", ","), '"." or ","'),
    ("files", "dayfirst", lambda value: isinstance(value, bool), "true or false"),
    ("files", "code_page", _is_code_page, 'a code page such as "cp1250"'),
    ("files", "max_snap_distance_m", lambda value: checks.is_number(value) and value > 0, "a number above 0"),
    ("files", "extra_columns", _is_lists_by_name, "a list of column names for each table"),
]
