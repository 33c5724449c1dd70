"""Price sheets in TOML, and the files that a setting or a flag may name as the tariff."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pp_cpts.core.checks import FORMAT_VERSION, check_version
from pp_cpts.core.errors import InputError, collecting_warnings, warn
from pp_cpts.io.study.series_files import SeriesFiles
from pp_cpts.io.study.settings import Settings
from pp_cpts.io.urdb.sheet import read_urdb
from pp_cpts.model.tariffs.sheet import Tariff, built

_SHEET_SETTINGS = {field.name for field in dataclasses.fields(Tariff)}


def names_a_sheet(value: Any) -> bool:
    """Tell whether a value is the name of a TOML or JSON file."""
    return isinstance(value, str) and value.lower().endswith((".toml", ".json"))


def read_sheet(path: Path) -> Any:
    """Read a sheet or a dict of sheets by station from TOML, or a record of the Utility Rate Database from JSON."""
    if path.suffix.lower() == ".json":
        return read_urdb(path)
    settings = Settings(path)
    check_version(settings.values.pop("format_version", FORMAT_VERSION), str(path))
    if not settings.values:
        raise InputError(f"{path} is empty. Give it a sheet's settings, such as energy = 95.3.")
    files = SeriesFiles(path.parent)
    return sheets_of(files.within(settings.values), settings, lambda name: read_urdb(files.inside(name)))


def with_sheets(options: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """Return runner options in which each tariff's section, or the file that it names, has become a sheet."""
    groups = options.get("wallboxes")
    if isinstance(groups, Mapping):  # a variant may give each group of wallboxes a tariff of its own
        groups = {
            name: with_sheets(group, settings) if isinstance(group, dict) else group for name, group in groups.items()
        }
        options = options | {"wallboxes": groups}
    if "tariff" not in options:
        return options
    files = SeriesFiles(settings.path.parent)
    return options | {"tariff": sheets_of(options["tariff"], settings, lambda name: read_sheet(files.inside(name)))}


def sheets_of(value: Any, settings: Settings, read: Callable[[str], Any]) -> Any:
    """Turn a section or a file's name into a sheet, or into a dict of sheets by station.

    `read` opens a file by its name. Any other tariff, such as a number, passes as it is.
    """
    if not isinstance(value, Mapping):
        return read(value) if names_a_sheet(value) else value
    holds_only_sections = all(isinstance(part, Mapping) or names_a_sheet(part) for part in value.values())
    if holds_only_sections and value.keys() - _SHEET_SETTINGS:
        return {station: sheets_of(part, settings, read) for station, part in value.items()}
    where = f"{settings.path}, tariff"
    try:
        with collecting_warnings() as doubts:
            sheet = built(Tariff, value)
    except InputError as error:
        raise InputError(*(f"{where}: {fault}" for fault in error.faults)) from None
    for doubt in doubts:
        warn(f"{where}: {doubt}")
    return sheet
