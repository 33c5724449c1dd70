"""The tables of a GMNS folder, as the specification, DTALite, osm2gmns and converters from OSMnx write them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.errors import InputError, warn
from pp_cpts.io.roads.kinds import kind_of, wrong_kind
from pp_cpts.io.roads.units import KMH, METRES, UNIT_BY_SPELLING, Measurement
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.sheets import Dialect, Reader, Schema, Sheet

ENDS = ["from_node_id", "to_node_id"]
# The columns of DTALite's volume-delay function (VDF) for its first period, and the road's attribute for each.
DELAY_COLUMNS = {
    "vdf_fftt": "free_flow_min",
    "vdf_cap": "capacity_vph",
    "vdf_alpha": "bpr_b",
    "vdf_beta": "bpr_power",
    "vdf_preload": "base_flow_vph",
    "vdf_toll": "toll",
}
LINK_NUMBERS = ("capacity", "lanes", "toll", *DELAY_COLUMNS)
OSMNX_COLUMNS = ("osmid", "highway", "maxspeed", "oneway", "access")  # some converters carry these along

_BLANKS = ("NaN", "nan", "NULL", "null", "NA", "<NA>")
_SHAPEFILE_LETTERS = 10  # a shapefile cuts its headings to this length
_UNREAD_FILES = {
    "movement": "turn bans and penalties",
    "link_tod": "changes by time of day",
    "segment": "changes within a link",
    "signal_timing_plan": "signal timings",
}
_LATER_DELAY_COLUMN = re.compile(r"vdf_(fftt|cap|alpha|beta)[2-9]")
_NUMBER_AND_UNIT = re.compile(r"([\d\s.,'’+-]*\d(?:e[+-]?\d+)?) ?([a-z/]+)")
_LIKE_A_NUMBER = re.compile(r"(?i)[\d\s.,'’+−-]+(e[+-]?\d+)?|[+-]?inf(inity)?")


def _or_none(read: Reader) -> Reader:
    """Let a reader take "none" for a blank. Not every column may: as `allowed_uses`, the word closes a link."""

    def read_or_none(cell: Any, decimal: str | None) -> Any:
        return None if str(cell).lower() == "none" else read(cell, decimal)

    return read_or_none


def _or_tag(read: Reader) -> Reader:
    """Let a reader of numbers pass other text on as it is, since it may be the value of an OpenStreetMap tag."""

    def read_or_tag(cell: Any, decimal: str | None) -> Any:
        try:
            return read(cell, decimal)
        except cells.CellError:
            if not isinstance(cell, str) or _LIKE_A_NUMBER.fullmatch(_split_unit(cell, KMH)[0]):
                raise
            return cell

    return read_or_tag


def _split_unit(cell: Any, unit_sizes: Mapping[str, float]) -> tuple[Any, float | None]:
    """Split a cell such as "25 mph" into its number and the size of its unit. Any other cell stays whole."""
    match = _NUMBER_AND_UNIT.fullmatch(cell.lower()) if isinstance(cell, str) else None
    if match and UNIT_BY_SPELLING.get(match[2]) in unit_sizes:
        return match[1], unit_sizes[UNIT_BY_SPELLING[match[2]]]
    return cell, None


def _measure(unit_sizes: Mapping[str, float]) -> Reader:
    """Make a reader of a number that may name its unit. It gives a list of one, since a tag may give several."""

    def read_measure(cell: Any, decimal: str | None) -> list[Measurement]:
        digits, unit_size = _split_unit(cell, unit_sizes)
        number = cells.read_number(digits, decimal)
        if not checks.NON_NEGATIVE.holds(number):
            raise cells.CellError("is below 0, or infinite. Correct it")
        return [Measurement(number, unit_size)]

    return read_measure


def _read_toll(cell: Any, decimal: str | None) -> float:
    """Read an amount, or OpenStreetMap's "no"."""
    return 0.0 if checks.flag_in_words(cell) is False else cells.read_number(cell, decimal)


def _schema(columns: dict[str, Reader], required: list[str], aliases: Mapping[str, str] | None = None) -> Schema:
    """Make a schema that also knows each heading as a shapefile cuts it. The first heading wins a short form."""
    headings = {name: name for name in columns} | dict(aliases or {})
    short_forms = {heading[:_SHAPEFILE_LETTERS].rstrip("_"): name for heading, name in reversed(headings.items())}
    numeric = ("length", "free_speed", "dir_flag", *LINK_NUMBERS)
    return Schema(columns, required, aliases=short_forms | headings, blanks=_BLANKS, numeric=numeric)


_NODE_COLUMNS: dict[str, Reader] = {
    "node_id": cells.read_id,
    "zone_id": cells.read_id,
    "node_type": cells.read_text,
    "x_coord": cells.read_number,
    "y_coord": cells.read_number,
}
_LINK_COLUMNS: dict[str, Reader] = {
    **dict.fromkeys(["link_id", *ENDS, "geometry_id"], cells.read_id),
    **dict.fromkeys(["capacity", *DELAY_COLUMNS, "dir_flag"], _or_none(cells.read_number)),
    "lanes": _or_none(_or_tag(cells.read_number)),
    "toll": _or_none(_read_toll),
    "length": _or_none(_measure(METRES)),
    "free_speed": _or_none(_or_tag(_measure(KMH))),
    "directed": _or_none(cells.read_flag),
    **dict.fromkeys(["name", "facility_type", "link_type_name", "allowed_uses", "geometry"], cells.read_text),
    **dict.fromkeys(["osm_way_id", *OSMNX_COLUMNS], cells.read_text),
}
_LINK_ALIASES = {f"{name}1": name for name in DELAY_COLUMNS} | {"wkt": "geometry"}
_DEMAND_COLUMNS: dict[str, Reader] = {
    "o_zone_id": cells.read_id,
    "d_zone_id": cells.read_id,
    "volume": cells.read_number,
}
_DEMAND_ALIASES = {
    "orig_taz": "o_zone_id",
    "dest_taz": "d_zone_id",
    "total": "volume",
    "origin": "o_zone_id",
    "destination": "d_zone_id",
}
SCHEMAS = {
    "config": _schema(dict.fromkeys(["long_length", "speed", "currency", "crs"], cells.read_text), []),
    "node": _schema(_NODE_COLUMNS, ["node_id"]),
    "link": _schema(_LINK_COLUMNS, ENDS, _LINK_ALIASES),
    "geometry": _schema({"geometry_id": cells.read_id, "geometry": cells.read_text}, ["geometry_id"]),
    "use_group": _schema(dict.fromkeys(["use_group", "uses"], cells.read_text), ["use_group"]),
    "demand": _schema(_DEMAND_COLUMNS, ["o_zone_id", "d_zone_id"], _DEMAND_ALIASES),
}


class Folder:
    """The CSV files of a GMNS folder, by their names in lower case and without the suffix."""

    def __init__(self, path: Path, dialect: Dialect) -> None:
        if path.is_file():
            raise wrong_kind(path, kind_of(path).kind, "a folder with node.csv and link.csv")
        self._path = path
        self._dialect = dialect
        self._files = {file.stem.lower(): file for file in sorted(path.glob("*")) if file.suffix.lower() == ".csv"}
        if unread := [f"{name}.csv ({content})" for name, content in _UNREAD_FILES.items() if name in self._files]:
            warn(f"{path}: these play no part in the road: {', '.join(unread)}.")

    def __contains__(self, name: str) -> bool:
        return name in self._files

    def read(self, name: str) -> tuple[Sheet, pd.DataFrame]:
        """Read a file into a table with every column of its schema, blank where the file lacks it."""
        sheet = Sheet(self._files.get(name, self._path / f"{name}.csv"), self._dialect)
        schema = SCHEMAS[name]
        header_position = sheet.header(schema)[0]
        headings = sheet.rows[header_position][1]
        if later := [heading for heading in headings if _LATER_DELAY_COLUMN.fullmatch(str(heading).lower())]:
            warn(f"{sheet.path}: only DTALite's first period is read, and not {checks.listed(later, 4)}.")
        table = sheet.table(schema, None)
        if name == "demand" and "volume" not in table:
            raise InputError(f"{sheet.path} has no column 'volume'. Add it.")
        return sheet, table.reindex(columns=list(schema.columns))

    def optional(self, name: str) -> pd.DataFrame:
        """Read a file that may be missing, in which case its table has no rows."""
        if name not in self:
            return pd.DataFrame(columns=list(SCHEMAS[name].columns))
        return self.read(name)[1]
