"""The tables of a GMNS folder, as the specification, DTALite and osm2gmns write them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.errors import InputError, warn
from pp_cpts.io.roads.kinds import kind_of, wrong_kind
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.sheets import Dialect, Reader, Schema, Sheet

METRES = {"mile": 1609.344, "km": 1000.0, "meter": 1.0, "foot": 0.3048}
KMH = {"mph": 1.609344, "kph": 1.0}
_SPELLINGS = {
    "mile": "mi miles",
    "km": "kilometer kilometre kilometers kilometres",
    "meter": "m metre meters metres",
    "foot": "ft feet",
    "kph": "km/h kmh kmph km/hr",
    "mph": "mi/h",
}
_UNIT_OF = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in (unit, *spellings.split())}
_BLANKS = ("NaN", "nan", "NULL", "NA")
_SHAPEFILE_LETTERS = 10
_UNREAD = {
    "movement": "turn bans and penalties",
    "link_tod": "changes by time of day",
    "segment": "changes within a link",
    "signal_timing_plan": "signal timings",
}
# DTALite's volume-delay function, by its first period.
DELAY_COLUMNS = {
    "vdf_fftt": "free_flow_min",
    "vdf_cap": "capacity_vph",
    "vdf_alpha": "bpr_b",
    "vdf_beta": "bpr_power",
    "vdf_preload": "base_flow_vph",
    "vdf_toll": "toll",
}
LINK_NUMBERS = ("capacity", "lanes", "toll", *DELAY_COLUMNS)


def unit_of(name: Any, argument: str, known: Mapping[str, float]) -> str:
    if name is None:
        raise InputError(
            f"config.csv gives no unit for {argument[:-5]}. Pass {argument}, one of {checks.listed(known)}."
        )
    return checks.choice(_UNIT_OF.get(str(name).lower(), str(name).lower()), argument, list(known))


def _measure(known: Mapping[str, float]) -> Reader:
    """Reads a number, which may have its own unit, as (number, the unit's size or None)."""

    def read(cell: Any, decimal: str | None) -> tuple[float, float | None]:
        found = re.fullmatch(r"(.*\d) ?([a-z/]+)", cell.lower()) if isinstance(cell, str) else None
        size = known.get(_UNIT_OF.get(found[2], "")) if found else None
        if not checks.NON_NEGATIVE.holds(number := cells.read_number(found[1] if found and size else cell, decimal)):
            raise cells.CellError("is below 0, or infinite. Correct it")
        return number, size

    return read


def _schema(columns: dict[str, Reader], required: list[str], aliases: Mapping[str, str] | None = None) -> Schema:
    aliases = {**{name: name for name in columns}, **(aliases or {})}
    cut = {name[:_SHAPEFILE_LETTERS].rstrip("_"): column for name, column in reversed(aliases.items())}
    return Schema(columns, required, cut | aliases, _BLANKS, numeric=("length", "free_speed"))


SCHEMAS = {
    "config": _schema(dict.fromkeys(["long_length", "speed", "currency", "crs"], cells.read_text), []),
    "node": _schema(
        {"node_id": cells.read_id, "zone_id": cells.read_id, "node_type": cells.read_text}
        | dict.fromkeys(["x_coord", "y_coord"], cells.read_number),
        ["node_id"],
    ),
    "link": _schema(
        dict.fromkeys(["link_id", "from_node_id", "to_node_id", "geometry_id"], cells.read_id)
        | dict.fromkeys([*LINK_NUMBERS, "dir_flag"], cells.read_number)
        | {"length": _measure(METRES), "free_speed": _measure(KMH), "directed": cells.read_flag}
        | dict.fromkeys(["facility_type", "link_type_name", "allowed_uses", "geometry", "osm_way_id"], cells.read_text),
        ["from_node_id", "to_node_id"],
        {f"{name}1": name for name in DELAY_COLUMNS} | {"wkt": "geometry"},
    ),
    "geometry": _schema({"geometry_id": cells.read_id, "geometry": cells.read_text}, ["geometry_id"]),
    "use_group": _schema(dict.fromkeys(["use_group", "uses"], cells.read_text), ["use_group"]),
    "demand": _schema(
        {"o_zone_id": cells.read_id, "d_zone_id": cells.read_id, "volume": cells.read_number},
        ["o_zone_id", "d_zone_id"],
        {"orig_taz": "o_zone_id", "dest_taz": "d_zone_id", "total": "volume"}
        | {"origin": "o_zone_id", "destination": "d_zone_id"},
    ),
}


class Folder:
    def __init__(self, path: Path, dialect: Dialect) -> None:
        if path.is_file():
            raise wrong_kind(path, kind_of(path)[0], "a folder with node.csv and link.csv")
        self._path, self._dialect = path, dialect
        self._files = {file.stem.lower(): file for file in sorted(path.glob("*")) if file.suffix.lower() == ".csv"}
        if unread := [f"{name}.csv ({effect})" for name, effect in _UNREAD.items() if name in self._files]:
            warn(f"{path}: these play no part in the road: {', '.join(unread)}.")

    def __contains__(self, name: str) -> bool:
        return name in self._files

    def read(self, name: str) -> tuple[Sheet, pd.DataFrame]:
        """The table has every column of its schema, blank where the file lacks it."""
        sheet, schema = Sheet(self._files.get(name, self._path / f"{name}.csv"), self._dialect), SCHEMAS[name]
        headings = sheet.rows[sheet.header(schema)[0]][1]
        if later := [cell for cell in headings if re.fullmatch(r"vdf_(fftt|cap|alpha|beta)[2-9]", str(cell).lower())]:
            warn(f"{sheet.path}: only DTALite's first period is read, and not {checks.listed(later, 4)}.")
        table = sheet.table(schema, None)
        if name == "demand" and "volume" not in table:
            raise InputError(f"{sheet.path} has no column 'volume'. Add it.")
        return sheet, table.reindex(columns=list(schema.columns))

    def optional(self, name: str) -> pd.DataFrame:
        return self.read(name)[1] if name in self else pd.DataFrame(columns=list(SCHEMAS[name].columns))
