"""The names of a study folder's files, and how to tell what a folder holds."""

from __future__ import annotations

from pathlib import Path

from pp_cpts.core.errors import InputError
from pp_cpts.io.atomic import finish_pending
from pp_cpts.io.study.settings import Settings

SETTINGS_FILE = "study.toml"
NET_FILE = "net.json"
ROAD_TABLES = ("links", "nodes", "trips")
TABLES = (*ROAD_TABLES, "stations", "profiles", "tariff")
TABLE_FORMATS = ("csv", "xlsx")
TARIFF_TABLE = "table"  # as the tariff under [run], it stands for the table "tariff"
HORIZON_SETTINGS = ("start", "end", "period_h")
COMPARISON_SECTIONS = ("costs", "compare")


def is_study(folder: Path) -> bool:
    finish_pending(folder)
    return (folder / SETTINGS_FILE).is_file() and "format_version" in Settings(folder / SETTINGS_FILE).values


def has_no_road(folder: Path) -> bool:
    """Tell whether the study is meant to have none, and has not merely lost its tables."""
    if not is_study(folder) or any(table_path(folder, name) for name in ROAD_TABLES):
        return False
    return not Settings(folder / SETTINGS_FILE).values.keys() & {"road", "demand"}


def has_horizon(folder: Path) -> bool:
    """Tell whether the study is one of many days."""
    return is_study(folder) and "horizon" in Settings(folder / SETTINGS_FILE).values


def table_path(folder: Path, name: str) -> Path | None:
    """Find the file of a table, in either format and in any case."""
    file_names = [f"{name}.{table_format}" for table_format in TABLE_FORMATS]
    found = [path for path in sorted(folder.iterdir()) if path.name.lower() in file_names]
    if len(found) > 1:
        raise InputError(
            f"{folder} holds both {found[0].name} and {found[1].name}. Remove the one that is out of date."
        )
    return found[0] if found else None
