"""Price sheets in TOML, and the files that a setting or a flag may name as the tariff."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pp_cpts.core.checks import FORMAT_VERSION, check_version
from pp_cpts.core.errors import InputError
from pp_cpts.io.study.profile_tables import SeriesFiles
from pp_cpts.io.study.settings import Settings
from pp_cpts.io.tables.sheets import Dialect
from pp_cpts.io.urdb import read_urdb
from pp_cpts.model.tariffs.sheet import Tariff, built


def names_a_sheet(value: Any) -> bool:
    return isinstance(value, str) and value.lower().endswith((".toml", ".json"))


def read_sheet(path: Path) -> Any:
    """A sheet or one for each station from TOML, or a record of the Utility Rate Database."""
    if path.suffix.lower() == ".json":
        return read_urdb(path)
    settings, files = Settings(path), SeriesFiles(path.parent, Dialect(), None, None)
    check_version(settings.values.pop("format_version", FORMAT_VERSION), str(path))
    if not settings.values:
        raise InputError(f"{path} is empty. Give it a sheet's settings, such as energy = 95.3.")
    return sheets_of(files.within(settings.values), settings, lambda name: read_urdb(files.inside(name)))


def with_sheets(options: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """Runner options in which the tariff's section, or the file that it names, has become a sheet."""
    files = SeriesFiles(settings.path.parent, Dialect(), None, None)
    if isinstance(groups := options.get("wallboxes"), Mapping):  # of a variant
        groups = {name: with_sheets(own, settings) if isinstance(own, dict) else own for name, own in groups.items()}
        options = options | {"wallboxes": groups}
    if "tariff" not in options:
        return options
    return options | {"tariff": sheets_of(options["tariff"], settings, lambda name: read_sheet(files.inside(name)))}


def sheets_of(value: Any, settings: Settings, read: Callable[[str], Any]) -> Any:
    """Any other tariff passes as it is."""
    if not isinstance(value, Mapping):
        return read(value) if names_a_sheet(value) else value
    is_nested = all(isinstance(part, Mapping) or names_a_sheet(part) for part in value.values())
    if is_nested and value.keys() - {field.name for field in dataclasses.fields(Tariff)}:
        return {station: sheets_of(part, settings, read) for station, part in value.items()}
    try:
        return built(Tariff, value)
    except InputError as error:
        raise InputError(*(f"{settings.path}, tariff: {fault}" for fault in error.faults)) from None
