"""Logs of charging sessions."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, counted, listed, shown
from pp_cpts.core.clock import stamps
from pp_cpts.core.errors import InputError, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.headings import words_of
from pp_cpts.io.tables.sheets import Dialect, Sheet
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike
from pp_cpts.io.tables.timed_rows import serial_times

# By column, the words of its usual headings. Earlier groups come first.
_WORDS = {
    "arrival": [
        "arrival arrive arrived plugin connect connected ankunft",
        "start started begin beginn startzeit",
        "connection",
    ],
    "departure": [
        "departure depart plugout unplug unplugged disconnect disconnected abfahrt",
        "end ended stop ende endzeit",
    ],
    "energy_kwh": ["energy energie kwh wh mwh verbrauch energiemenge", "consumption delivered"],
    "user": ["user nutzer driver customer kunde", "rfid card vehicle"],
    "bus": ["bus"],
}
_REQUIRED = ("arrival", "departure", "energy_kwh")
_KWH = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
_BLANKS = {"", "na", "n/a", "nan", "nat", "null", "none", "-"}
_TITLE_ROWS, _SAMPLE = 20, 200


@explaining_memory_errors(FILE_TOO_LARGE)
def read_sessions(
    path: PathLike,
    tz: Any = None,
    columns: Mapping[str, str] | None = None,
    *,
    dayfirst: bool | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """A log from a CSV or xlsx file: arrival, departure and energy_kwh, with user and bus where it has them.

    Rows without an end, without energy or with a stay that is not above 0 are left out, and counted in a warning.

    Parameters
    ----------
    tz, dayfirst, decimal
        As in `read_time_series`.
    columns
        Headings by those names, where they are not found. A heading in Wh or MWh is converted.
    """
    sheet = Sheet(Path(path), Dialect(decimal and checks.choice(decimal, "decimal", [".", ","])))
    given = {
        checks.choice(name, "A name in columns", list(_WORDS)): heading for name, heading in (columns or {}).items()
    }
    first = int(np.argmax([_n_known(row, given) for _, row in sheet.rows[:_TITLE_ROWS]]))
    headings, body = [str(cell) for cell in sheet.rows[first][1]], sheet.rows[first + 1 :]
    rows = [row[: len(headings)] + [""] * (len(headings) - len(row)) for _, row in body]
    table = pd.DataFrame(rows, [number for number, _ in body], range(len(headings)), dtype=object)
    table = table.mask(table.map(lambda cell: cell is None or str(cell).lower() in _BLANKS))
    if table.empty:
        raise InputError(f"{sheet.path} has headings, but no sessions. Export it again.")
    for place, heading in enumerate(headings):
        is_time = any(heading == given.get(name) or _has(heading, " ".join(_WORDS[name])) for name in _REQUIRED[:2])
        filled = table[place].dropna()
        if is_time and (times := serial_times(filled.tolist())) and len({time.time() for time in times}) > 1:
            table[place] = pd.Series(times, filled.index, object)
    found = {name: _places(name, headings, table, given.get(name), sheet.path) for name in _WORDS}
    energy = found["energy_kwh"][0]
    sessions = pd.DataFrame(
        {name: _times(table[found[name]], f"{sheet.path}, {name}", tz, dayfirst) for name in _REQUIRED[:2]}
        | {"energy_kwh": _energy_kwh(sheet, table[energy], headings[energy])}
        | {name: table[found[name][0]] for name in ("user", "bus") if found[name]}
    )
    if "bus" in sessions:
        sessions["bus"] = sessions["bus"].map(lambda cell: cells.read_id(cell, "."), "ignore")
    return _usable(sessions, sheet.path)


def _has(heading: Any, words: str) -> bool:
    own = words_of(str(heading))
    return not {*own, *map(str.__add__, own, own[1:])}.isdisjoint(words.split())


def _n_known(row: list[Any], given: Mapping[str, str]) -> int:
    return sum(any(cell == given.get(name) or _has(cell, " ".join(_WORDS[name])) for cell in row) for name in _REQUIRED)


def _stamps(column: pd.Series) -> list[stamps.Stamp]:
    return [stamp for stamp in map(stamps.read_stamp, column.dropna().iloc[:_SAMPLE]) if stamp]


def _places(name: str, headings: list[str], table: pd.DataFrame, given: str | None, path: Path) -> list[int]:
    """One column, or for a time that of its date and that of its time of day."""
    if given is not None:
        return [headings.index(checks.choice(given, f"{path}: the column for {name}", headings))]
    for words in _WORDS[name]:
        places = [place for place, heading in enumerate(headings) if _has(heading, words)]
        if name in _REQUIRED[:2]:
            read = {place: _stamps(table[place]) for place in places}
            dated = [place for place in places if any(stamp.date for stamp in read[place])]
            timed = [place for place in places if any(stamp.second is not None for stamp in read[place])]
            if len(dated) == len(timed) == 1 and dated != timed:
                return dated + timed
            places = [place for place in dated if place in timed]
        if len(places) > 1:
            raise InputError(
                f"{path}: {listed(headings[place] for place in places)} could each be the {name}. Choose one, as in "
                f"columns={{{name!r}: {headings[places[0]]!r}}}."
            )
        if places:
            return places
    if name in _REQUIRED:
        raise InputError(f"{path} has no column for the {name} among {listed(headings)}. Name it in columns=.")
    return []


def _times(parts: pd.DataFrame, what: str, tz: Any, dayfirst: bool | None) -> pd.Series:
    filled = parts.dropna()
    texts = filled.iloc[:, 0]
    if filled.shape[1] > 1:
        texts = texts.astype(str).str.removesuffix(" 00:00:00") + " " + filled.iloc[:, 1].astype(str)
    read = []
    for row, cell in texts.items():
        if (stamp := stamps.read_stamp(cell)) is None or not stamp.date:
            raise InputError(f"{what}, row {row}: {shown(cell)} is no date and time. Correct it, or leave it empty.")
        read.append(stamp)
    index = stamps.stamps_index(read, what, dayfirst) if read else pd.DatetimeIndex([])
    if (zone := stamps.zone_name(tz)) and index.tz is None:
        rules = stamps.zone_of(zone, index)
        index = index.tz_localize(rules, ambiguous=np.ones(len(index), bool), nonexistent="shift_forward")
    return pd.Series(stamps.converted(index, zone) if zone else index, texts.index).reindex(parts.index)


def _energy_kwh(sheet: Sheet, column: pd.Series, heading: str) -> pd.Series:
    decimal, values = sheet.decimal(column.dropna()), {}
    for row, cell in column.dropna().items():
        try:
            values[row] = cells.read_number(cell, decimal)
        except cells.CellError as error:
            raise InputError(f"{sheet.path}, row {row}: {shown(cell)} {error}.") from None
    unit = next((unit for unit in ("kwh", "mwh", "wh") if _has(heading, unit)), None)
    energy = pd.Series(values, dtype=float).reindex(column.index) * _KWH[unit or "kwh"]
    if unit is None and energy.median() > 1000:
        warn(f"{sheet.path}: {heading!r} is about {energy.median():,.0f} per session, so it is read as Wh.")
        return energy / 1000
    return energy


def _usable(sessions: pd.DataFrame, path: Path) -> pd.DataFrame:
    zones = [sessions[name].dt.tz for name in _REQUIRED[:2]]
    if (zones[0] is None) != (zones[1] is None):
        raise InputError(f"{path}: only one of the arrival and the departure states its zone. Give tz.")
    energy_kwh: Floats = sessions["energy_kwh"].to_numpy()
    faults = {
        "no start": sessions["arrival"].isna(),
        "no end": sessions["departure"].isna(),
        "a stay of 0 or less": sessions["departure"] <= sessions["arrival"],
        "no energy": ~(np.isfinite(energy_kwh) & (energy_kwh > 0)),
    }
    cause = pd.Series(np.select(list(faults.values()), list(faults), ""), sessions.index)
    counts = ", ".join(f"{count:,} with {name}" for name, count in cause[cause != ""].value_counts().items())
    if not (cause == "").any():
        raise InputError(f"{path} holds no whole session ({counts or 'it has no rows'}). Check its columns.")
    if counts:
        warn(f"{path}: of {counted(len(cause), 'row')}, these are left out: {counts}.")
    return sessions[cause == ""].sort_values("arrival", kind="stable", ignore_index=True)
