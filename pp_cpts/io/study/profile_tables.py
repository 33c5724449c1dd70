"""A study's profiles as tables: a row per profile, or a row per time. A row may also name a file of its own."""

from __future__ import annotations

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.series import Timed, Times, Values
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.headings import START
from pp_cpts.io.tables.row_times import Stated
from pp_cpts.io.tables.series import TimeTable, stated_times
from pp_cpts.io.tables.sheets import Dialect, Schema, Sheet, normal
from pp_cpts.model.elements.charging_rows import charging_loads
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import ATTRIBUTES, BASE, read_profiles, set_profile

SAVED_SERIES = re.compile(r"saved_series_\d+\.(csv|xlsx)")
_TARGET = dict.fromkeys(["element", "attribute", "index", "scenario"], cells.read_text)
_SOURCE = dict.fromkeys(["file", "column", "tz"], cells.read_text)
_GUESSES = dict.fromkeys(["stamps", "time_column", "file_tz", "where"], cells.read_text) | {"hourly": cells.read_flag}
_HEADING = re.compile(rf"({'|'.join(ATTRIBUTES)})[\s./:]+(?:(all|[\d|]+)[\s./:]+)?(\w+)(?:\s*@\s*(.+))?", re.IGNORECASE)
_ALL = "all"
_INDICES_PER_CELL = 1000  # a spreadsheet's cell holds 32,767 characters


class _Entry(NamedTuple):
    where: str
    element: str
    attribute: str
    rows: str
    scenario: str | None
    values: Any


@dataclass
class SeriesFiles:
    """The files of time series in a study's folder, each read once."""

    folder: Path
    dialect: Dialect
    dayfirst: bool | None
    start: Any
    _tables: dict[tuple[Path, Stated, str], TimeTable] = field(default_factory=dict)

    def named(self, source: Mapping[str, Any]) -> pd.Series:
        """From a file's name and the arguments of `read_time_series`. `where` may be text such as Sequence=1."""
        for name in source:
            checks.choice(name, "A setting of a series", [*_SOURCE, *_GUESSES])
        path, where = self.inside(source["file"]), source.get("where")
        if isinstance(where, str):
            where = dict(pair.partition("=")[::2] for pair in where.split(cells.LIST_SEPARATOR))
        known = {"stamps": START} if SAVED_SERIES.fullmatch(path.name) else {}
        given = {name: source[name] for name in ("tz", "stamps", "time_column", "file_tz") if name in source}
        stated = stated_times(dayfirst=self.dayfirst, **known | given)
        if (key := (path, stated, str(where))) not in self._tables:
            self._tables[key] = TimeTable(Sheet(path, self.dialect), stated, where)
        return self._around_start(self._tables[key].series(source.get("column"), source.get("hourly")), path)

    def within(self, settings: Any) -> Any:
        """The settings, with its series in place of each {file = ...}."""
        if isinstance(settings, list):
            return [self.within(part) for part in settings]
        if not isinstance(settings, dict):
            return settings
        return (
            self.named(settings) if "file" in settings else {key: self.within(part) for key, part in settings.items()}
        )

    def inside(self, name: Any) -> Path:
        path = self.folder / str(name).replace("\\", "/")
        if not path.resolve().is_relative_to(self.folder.resolve()):
            raise InputError(f"the file {name!r} lies outside the study's folder. Copy it there.")
        return path

    def _around_start(self, series: pd.Series, path: Path) -> pd.Series:
        """An export often lacks values far from the study's days, which should not stop the study."""
        if self.start is None or not series.hasnans or not isinstance(series.index, pd.DatetimeIndex):
            return series
        start = stamps.read_instant(self.start, "start")
        start = start if start.tz and series.index.tz else start.tz_localize(None)
        place = (series.index if start.tz else series.index.tz_localize(None)).searchsorted(start, "right") - 1
        stretch = series.isna().cumsum().to_numpy()
        kept = series[(stretch == stretch[place]) & series.notna().to_numpy()]
        if place < 0 or np.isnan(series.iloc[place]):
            return series
        if len(kept) < series.count():
            first, last = (stamps.written(time) for time in kept.index[[0, -1]])
            warn(f"{path}: {series.name!r} has gaps, so only its values from {first} to {last} are used.")
        return kept


def profile_frames(net: Net, table_format: str) -> dict[str, pd.DataFrame]:
    """The table "profiles", and one of values for each set of times."""
    stored, rows = read_profiles(net), []
    by_times: dict[Times, dict[str, Any]] = {}
    for element, attribute, index, scenario, series in _distinct(net, stored.attached):
        row = {"element": element, "attribute": attribute, "index": index, "scenario": scenario}
        if isinstance(series, Timed):
            columns = by_times.setdefault(series.times, {"time": series.times.texts()})
            columns[name := f"{element}.{attribute} #{len(columns)}"] = series.values
            file = f"saved_series_{list(by_times).index(series.times) + 1}.{table_format}"
            zone = series.times.zone if series.times.has_dates else None
            rows.append(row | {"file": file, "column": name, "tz": zone or None})
        else:
            rows.append(row | {str(period): value for period, value in enumerate(series)})
    periods = map(str, range(stored.n_periods or (not by_times)))
    table = pd.DataFrame(rows, columns=[*_TARGET, *(_SOURCE if by_times else ()), *periods], dtype=object)
    table.columns = [int(name) if name.isdigit() else name for name in table]
    series_tables = {f"saved_series_{n}": pd.DataFrame(columns) for n, columns in enumerate(by_times.values(), 1)}
    return {"profiles": table, **series_tables}


def _distinct(net: Net, attached: Any) -> Iterator[tuple[str, str, Any, str | None, Values]]:
    """Each series once, with the rows that share it."""
    for (element, attribute), by_row in attached.items():
        everyone = set(net[element].index) - set(charging_loads(net) if element == "load" else ())
        users, series_of = defaultdict(list), {}
        for row, profile in by_row.items():
            for scenario, series in profile.items():
                content = (series.times, series.values.tobytes()) if isinstance(series, Timed) else series.tobytes()
                users[scenario, content].append(row)
                series_of[scenario, content] = series
        for key, indices in users.items():
            parts = (indices[first : first + _INDICES_PER_CELL] for first in range(0, len(indices), _INDICES_PER_CELL))
            groups = [part[0] if len(part) == 1 else cells.LIST_SEPARATOR.join(map(str, part)) for part in parts]
            for group in [_ALL] if set(indices) == everyone else groups:
                yield element, attribute, group, None if key[0] == BASE else key[0], series_of[key]


def read_profile_table(sheet: Sheet, net: Net | None, files: SeriesFiles) -> None:
    """Without a net, only the table itself is checked."""
    faults = Faults()
    by_profile = sheet.header(Schema(_TARGET, ()))[1] > 1
    entries = list(_rows_as_profiles(sheet, files, faults) if by_profile else _columns_as_profiles(sheet, files))
    seen: dict[tuple[str, str, str | None, str], str] = {}
    for entry in entries if net is not None else ():
        target = (normal(entry.element), normal(entry.attribute), entry.scenario)
        parts = [re.sub(r"[.,]0$", "", part) for part in re.split(r"[|\s]+", entry.rows.lower()) if part]
        try:
            if parts != [_ALL] and not all(part.isdecimal() for part in parts):
                raise InputError(f"index is {entry.rows!r}. Write 'all', one index, or several with | between them.")
            for part in parts:
                if (earlier := seen.setdefault((*target, part), entry.where)) != entry.where:
                    raise InputError(
                        f"{target[0]} {part} already has a profile of {target[1]} in {earlier}. Remove one."
                    )
            if parts == [_ALL] and any(key[:3] == target and key[3] != _ALL for key in seen):
                raise InputError("this one for 'all' would replace an earlier one for single elements. Put it first.")
            index = None if parts == [_ALL] else [int(part) for part in parts]
            set_profile(net, *target[:2], entry.values, index, scenario=entry.scenario)
        except InputError as error:
            for fault in error.faults:
                faults.add(f"{sheet.path}, {entry.where}: {fault}")
    faults.raise_any()


def _rows_as_profiles(sheet: Sheet, files: SeriesFiles, faults: Faults) -> Iterator[_Entry]:
    headings = sheet.rows[sheet.header(Schema(_TARGET, ()))[0]][1]
    aliases, times = _period_headings(sheet, headings)
    periods = [str(period) for period in range(len(aliases))]
    has_files = "file" in map(normal, headings)
    if not periods and not has_files:
        raise InputError(
            f"{sheet.path}: the header needs element, attribute and index, then the periods 0, 1, 2 and so on, "
            "their times, or the column file."
        )
    columns = _TARGET | _SOURCE | _GUESSES | dict.fromkeys(periods, cells.read_number)
    table = sheet.table(Schema(columns, [*list(_TARGET)[:3], *([] if has_files else periods)], aliases))
    for number, row in table.to_dict("index").items():
        source = {name: row[name] for name in _SOURCE | _GUESSES if row.get(name) is not None}
        values = pd.Series([row[name] for name in periods], times, dtype=float)
        try:
            if source and ("file" not in source or values.count()):
                raise InputError("give either values, or a file with its column and tz.")
            values = files.named(source) if source else values
        except InputError as error:
            for fault in error.faults:
                faults.add(f"{sheet.path}, row {number}: {fault}")
            continue
        yield _Entry(f"row {number}", row["element"], row["attribute"], row["index"], row.get("scenario"), values)


def _period_headings(sheet: Sheet, headings: list[Any]) -> tuple[dict[str, str], pd.Index | None]:
    """Each period's number by its heading, and their times if the headings are such."""
    timed = {normal(cell): stamp for cell in headings if (stamp := stamps.read_stamp(stamps.split_range(cell)[0]))}
    if timed:
        index = stamps.stamps_index(list(timed.values()), f"{sheet.path}, header")
        return {name: str(period) for period, name in enumerate(timed)}, index
    periods = {}
    for cell in headings:
        with contextlib.suppress(cells.CellError):
            periods[normal(cell)] = checks.label(cells.read_number(cell, "."))
    if sorted(periods.values(), key=float) != [str(period) for period in range(len(periods))]:
        raise InputError(f"{sheet.path}: the header must count the periods 0, 1, 2 and so on, or give their times.")
    return periods, None


def _columns_as_profiles(sheet: Sheet, files: SeriesFiles) -> Iterator[_Entry]:
    headings = next((row for _, row in sheet.rows[:30] if any(_HEADING.fullmatch(str(cell)) for cell in row)), None)
    if headings is None:
        raise InputError(
            f"{sheet.path} needs a row per profile under the headings element, attribute and index, or a row per "
            "time under headings such as time, ext_grid.price_per_mwh and load.3.p_mw."
        )
    if normal(headings[0]) == "period":
        names = {normal(cell): cells.read_text(cell) for cell in headings[1:]}
        schema = Schema(dict.fromkeys(["period", *names], cells.read_number), ["period", *names])
        table = sheet.table(schema).astype(float).set_index("period")
        columns = {heading: table[name] for name, heading in names.items()}
    else:
        times = TimeTable(
            sheet, Stated(dayfirst=files.dayfirst, stamps=START if normal(headings[0]) == START else None)
        )
        columns = {times.headings[place]: times.series_at(place) for place in times.value_places}
    for heading, values in columns.items():
        if not (found := _HEADING.fullmatch(heading)):
            raise InputError(
                f"{sheet.path}: the heading {heading!r} names no profile. Write element.attribute or "
                "element.index.attribute, such as load.3.p_mw."
            )
        yield _Entry(f"column {heading!r}", found[1], found[3], found[2] or _ALL, found[4], values)
