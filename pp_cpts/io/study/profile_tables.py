"""A study's profiles as tables: a row per profile, or a row per time. A row may also name a file of its own."""

from __future__ import annotations

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.series import Timed, Times, Values
from pp_cpts.core.errors import Faults, InputError
from pp_cpts.io.study.series_files import HINTS, SOURCE, SeriesFiles
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.headings import START
from pp_cpts.io.tables.row_times import Stated
from pp_cpts.io.tables.series import TimeTable
from pp_cpts.io.tables.sheets import Schema, Sheet, normal
from pp_cpts.model.elements.charging_rows import charging_loads
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import ATTRIBUTES, BASE, read_profiles, set_profile

_REQUIRED = ["element", "attribute", "index"]
_TARGET = dict.fromkeys([*_REQUIRED, "scenario"], cells.read_text)  # the columns that say what a profile sets
# A heading such as load.3.p_mw @ winter, in which the index and the scenario are optional.
_HEADING = re.compile(
    rf"(?P<element>{'|'.join(ATTRIBUTES)})[\s./:]+(?:(?P<index>all|[\d|]+)[\s./:]+)?"
    r"(?P<attribute>\w+)(?:\s*@\s*(?P<scenario>.+))?",
    re.IGNORECASE,
)
_ALL = "all"
_INDICES_PER_CELL = 1000  # a spreadsheet's cell holds 32,767 characters
_HEADER_WITHIN_ROWS = 30


class _Entry(NamedTuple):
    """One profile of the table, in either layout."""

    where: str  # its row or column, for messages
    element: str
    attribute: str
    rows: str  # "all", or indices of the element's table
    scenario: str | None
    values: Any


def profile_frames(net: Net, table_format: str) -> dict[str, pd.DataFrame]:
    """Give the table "profiles", and a table of values for each set of times that its rows name."""
    stored = read_profiles(net)
    rows = []
    columns_by_times: dict[Times, dict[str, Any]] = {}
    for target, series in _distinct_series(net, stored.attached):
        if not isinstance(series, Timed):
            rows.append(target | {str(period): value for period, value in enumerate(series)})
            continue
        columns = columns_by_times.setdefault(series.times, {"time": series.times.texts()})
        heading = f"{target['element']}.{target['attribute']} #{len(columns)}"
        columns[heading] = series.values
        file_number = list(columns_by_times).index(series.times) + 1
        zone = series.times.zone if series.times.has_dates else None
        rows.append(
            target | {"file": f"saved_series_{file_number}.{table_format}", "column": heading, "tz": zone or None}
        )
    # A table that names no file needs at least one period to be valid.
    n_periods = stored.n_periods or (0 if columns_by_times else 1)
    headings = [*_TARGET, *(SOURCE if columns_by_times else ()), *map(str, range(n_periods))]
    table = pd.DataFrame(rows, columns=headings, dtype=object)
    table.columns = [int(name) if name.isdigit() else name for name in table]
    frames = {"profiles": table}
    for number, columns in enumerate(columns_by_times.values(), 1):
        frames[f"saved_series_{number}"] = pd.DataFrame(columns)
    return frames


def _distinct_series(net: Net, attached: Any) -> Iterator[tuple[dict[str, Any], Values]]:
    """Yield each series once, after the cells that say which rows of the net share it."""
    for (element, attribute), profile_by_row in attached.items():
        every_row = set(net[element].index) - set(charging_loads(net) if element == "load" else ())
        rows_of = defaultdict(list)
        series_of = {}
        for row, profile in profile_by_row.items():
            for scenario, series in profile.items():
                content = (series.times, series.values.tobytes()) if isinstance(series, Timed) else series.tobytes()
                rows_of[scenario, content].append(row)
                series_of[scenario, content] = series
        for (scenario, content), rows in rows_of.items():
            target = {"element": element, "attribute": attribute, "scenario": None if scenario == BASE else scenario}
            for cell in [_ALL] if set(rows) == every_row else _index_cells(rows):
                yield target | {"index": cell}, series_of[scenario, content]


def _index_cells(rows: list[Any]) -> list[Any]:
    parts = (rows[first : first + _INDICES_PER_CELL] for first in range(0, len(rows), _INDICES_PER_CELL))
    return [part[0] if len(part) == 1 else cells.LIST_SEPARATOR.join(map(str, part)) for part in parts]


def read_profile_table(sheet: Sheet, net: Net | None, files: SeriesFiles) -> None:
    """Set the table's profiles on the net. Without a net, only check the table."""
    faults = Faults()
    _, n_known_headings = sheet.header(Schema(_TARGET, ()))
    has_row_per_profile = n_known_headings > 1
    entries = list(
        _rows_as_profiles(sheet, files, faults) if has_row_per_profile else _columns_as_profiles(sheet, files)
    )
    taken: dict[tuple[str, str, str | None], dict[str, str]] = defaultdict(dict)
    for entry in entries if net is not None else ():
        entry = entry._replace(element=normal(entry.element), attribute=normal(entry.attribute))
        try:
            index = _take_rows(entry, taken[entry.element, entry.attribute, entry.scenario])
            set_profile(net, entry.element, entry.attribute, entry.values, index, scenario=entry.scenario)
        except InputError as error:
            for fault in error.faults:
                faults.add(f"{sheet.path}, {entry.where}: {fault}")
    faults.raise_any()


def _take_rows(entry: _Entry, taken: dict[str, str]) -> list[int] | None:
    """Return the entry's indices, or None for all. `taken` tells where each got a profile, to refuse a second."""
    words = [word for word in re.split(r"[|\s]+", entry.rows.lower()) if word]
    indices = [re.sub(r"[.,]0$", "", word) for word in words]  # a spreadsheet may write 3 as 3.0
    is_for_all = indices == [_ALL]
    if not is_for_all and not all(index.isdecimal() for index in indices):
        raise InputError(f"index is {entry.rows!r}. Write 'all', one index, or several with | between them.")
    for index in indices:
        earlier = taken.setdefault(index, entry.where)
        if earlier != entry.where:
            raise InputError(
                f"{entry.element} {index} already has a profile of {entry.attribute} in {earlier}. Remove one."
            )
    if is_for_all and len(taken) > 1:
        raise InputError("this one for 'all' would replace an earlier one for single elements. Put it first.")
    return None if is_for_all else [int(index) for index in indices]


def _rows_as_profiles(sheet: Sheet, files: SeriesFiles, faults: Faults) -> Iterator[_Entry]:
    header_position, _ = sheet.header(Schema(_TARGET, ()))
    _, headings = sheet.rows[header_position]
    period_by_heading, times = _period_headings(sheet, headings)
    periods = [str(period) for period in range(len(period_by_heading))]
    has_files = "file" in map(normal, headings)
    if not periods and not has_files:
        raise InputError(
            f"{sheet.path}: the header needs element, attribute and index, then the periods 0, 1, 2 and so on, "
            "their times, or the column file."
        )
    columns = _TARGET | SOURCE | HINTS | dict.fromkeys(periods, cells.read_number)
    required = _REQUIRED if has_files else [*_REQUIRED, *periods]
    table = sheet.table(Schema(columns, required, period_by_heading))
    for number, row in table.to_dict("index").items():
        source = {name: row[name] for name in SOURCE | HINTS if row.get(name) is not None}
        values = pd.Series([row[name] for name in periods], times, dtype=float)
        try:
            if source and ("file" not in source or values.count()):
                raise InputError("give either values, or a file with its column and tz.")
            if source:
                values = files.named(source)
        except InputError as error:
            for fault in error.faults:
                faults.add(f"{sheet.path}, row {number}: {fault}")
            continue
        yield _Entry(f"row {number}", row["element"], row["attribute"], row["index"], row.get("scenario"), values)


def _period_headings(sheet: Sheet, headings: list[Any]) -> tuple[dict[str, str], pd.Index | None]:
    """Return each period's number by its heading, and the periods' times if the headings are times."""
    read = {normal(cell): stamps.read_stamp(stamps.split_range(cell)[0]) for cell in headings}
    timed = {name: stamp for name, stamp in read.items() if stamp}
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
    first_rows = (row for _, row in sheet.rows[:_HEADER_WITHIN_ROWS])
    headings = next((row for row in first_rows if any(_HEADING.fullmatch(str(cell)) for cell in row)), None)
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
        stated = Stated(dayfirst=files.dayfirst, stamps=START if normal(headings[0]) == START else None)
        times = TimeTable(sheet, stated)
        columns = {times.headings[place]: times.series_at(place) for place in times.value_places}
    for heading, values in columns.items():
        parts = _HEADING.fullmatch(heading)
        if not parts:
            raise InputError(
                f"{sheet.path}: the heading {heading!r} names no profile. Write element.attribute or "
                "element.index.attribute, such as load.3.p_mw."
            )
        rows = parts["index"] or _ALL
        yield _Entry(f"column {heading!r}", parts["element"], parts["attribute"], rows, parts["scenario"], values)
