"""The arrivals and departures of a log of sessions. Stamps and zones follow the rules of time series.

A row's zone is the first of: its stamp's offset, `file_tz`, its heading's, that in a column of zones, and `tz`.
"""

from __future__ import annotations

import datetime as dt
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats
from pp_cpts.core.clock import dates, stamps
from pp_cpts.core.clock.dates import DateReading
from pp_cpts.core.clock.stamps import DAY_S, HOUR_S, Stamp
from pp_cpts.core.errors import InputError, warn
from pp_cpts.io.tables import log_headings
from pp_cpts.io.tables.headings import END, START, Heading, american_zone, read_heading, unclear_zone_note
from pp_cpts.io.tables.log_columns import Places
from pp_cpts.io.tables.log_table import LogTable
from pp_cpts.io.tables.row_times import Stated
from pp_cpts.io.tables.time_cells import plain_number

# The zeros of Unix, Go, SQL and spreadsheets, which stand for a session that has not ended or a clock that was not set.
_PLACEHOLDER = re.compile(r"(0000|0001|1899|1900|9999)\D.*|.*\D(0001|1899|1900|9999)|1970\D0?1\D0?1|0?1\D0?1\D1970")
_BLANKS = {"", "0", 0}
_ODD_STAY_S = 27 * DAY_S  # a night becomes about a month where day and month are mistaken for each other
_FEWEST_ODD_STAYS = 3  # that are evidence of such a mistake
_CLOCK_DURATION = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d)(?:\.\d+)?)?")


class LogTimes(NamedTuple):
    """The times of each row of a log. One is NaT where its cell is blank or unreadable."""

    arrival: pd.DatetimeIndex
    departure: pd.DatetimeIndex
    unreadable: dict[int, str]  # what such a cell holds, by the position of its row


class _TimeColumn:
    """The stamps of the arrivals or of the departures, with what the file says of their zones."""

    def __init__(self, table: LogTable, places: Places, side: str) -> None:
        self.name = " ".join(table.headings[place] for place in places)
        self.heading = read_heading(" ".join(table.titles[place] for place in places))
        self.cells = list(zip(*map(table.time_cells, places)))
        self.stamps = [_joint_stamp(cells) for cells in self.cells]
        self._blank_placeholders()
        self.offset_s = np.array([stamp and stamp.offset_s for stamp in self.stamps], float)
        self.zone_cells = _zone_cells(table, side)

    def _blank_placeholders(self) -> None:
        """Blank the dates that programs write for "none", unless the log truly begins in 1970."""
        texts = {stamp.date for stamp in self.stamps if stamp}
        placeholders = set(filter(_PLACEHOLDER.fullmatch, texts))
        if any(text.startswith("1970") for text in texts - placeholders):
            return
        for row, stamp in enumerate(self.stamps):
            if stamp and stamp.date in placeholders:
                self.stamps[row] = None
                self.cells[row] = ("",)

    def take_dates_of(self, other: _TimeColumn) -> None:
        pairs = zip(self.stamps, other.stamps)
        self.stamps = [stamp._replace(date=dated.date) if stamp and dated else None for stamp, dated in pairs]

    def wall_s(self, days: DateReading) -> Floats:
        """Return the wall times, with NaN where there is none."""
        day = np.array([stamp and days.get(stamp.date) for stamp in self.stamps], float)
        return day * DAY_S + np.array([stamp and (stamp.second or 0) for stamp in self.stamps], float)

    def unreadable(self, wall_s: Floats) -> dict[int, str]:
        """Return the text of each row that has no time, though it is not blank."""
        without_time = (int(row) for row in np.flatnonzero(np.isnan(wall_s)))
        filled = (row for row in without_time if _BLANKS.isdisjoint(self.cells[row]))
        return {row: " ".join(map(str, self.cells[row])) for row in filled}


def read_log_times(table: LogTable, places: dict[str, Places], stated: Stated) -> LogTimes:
    what = str(table.path)
    arrivals = _TimeColumn(table, places["arrival"], START)
    if not places["departure"]:
        return _times_from_stays(table, arrivals, places["duration"][0], stated)
    departures = _TimeColumn(table, places["departure"], END)
    shares_date = places["departure"][0] == places["arrival"][0]
    lacks_date = shares_date or not any(stamp and stamp.date for stamp in departures.stamps)
    if lacks_date:
        departures.take_dates_of(arrivals)
    days = _days([arrivals, departures], what, stated.dayfirst)
    arrival_wall_s = arrivals.wall_s(days)
    departure_wall_s = departures.wall_s(days)
    if lacks_date:
        stay_s = _durations_s(table, places["duration"][0]) if places["duration"] else np.nan
        departure_wall_s += DAY_S * _nights(departure_wall_s - arrival_wall_s, stay_s)
    unreadable = departures.unreadable(departure_wall_s) | arrivals.unreadable(arrival_wall_s)
    zones = _Zones([arrivals, departures], [arrival_wall_s, departure_wall_s], stated, what)
    arrival_s = zones.seconds(arrivals, arrival_wall_s)
    departure_s = zones.seconds(departures, departure_wall_s)
    # In the hour that comes twice, a car that seems to leave before it came has left in winter time.
    if (is_early := departure_s < arrival_s).any():
        departure_s[is_early] = zones.seconds(departures, departure_wall_s, prefers_summer=False)[is_early]
    return LogTimes(zones.index(arrival_s), zones.index(departure_s), unreadable)


def _times_from_stays(table: LogTable, arrivals: _TimeColumn, duration_place: int, stated: Stated) -> LogTimes:
    what = str(table.path)
    stay_s = _durations_s(table, duration_place)
    if np.isnan(stay_s).all():
        raise InputError(
            f"{what} has no column for the departure, and {table.headings[duration_place]!r} does not tell its unit. "
            "Add (h), (min) or (s) to that heading, or name the departure with columns={'departure': heading}."
        )
    wall_s = arrivals.wall_s(_days([arrivals], what, stated.dayfirst))
    zones = _Zones([arrivals], [wall_s], stated, what)
    arrival_s = zones.seconds(arrivals, wall_s)
    return LogTimes(zones.index(arrival_s), zones.index(arrival_s + stay_s), arrivals.unreadable(wall_s))


def _joint_stamp(cells: tuple[Any, ...]) -> Stamp | None:
    """Read one cell, or a date and its time of day."""
    first = stamps.read_stamp(cells[0])
    if len(cells) == 1 or first is None:
        return first
    time = stamps.read_stamp(cells[1])
    if time is None or time.second is None or not first.date:
        return None
    return time._replace(date=first.date)


def _nights(same_day_stay_s: Floats, stated_stay_s: Floats | float) -> Floats:
    """Count the midnights within stays that end at a time of day: one if that is earlier, or as the duration says."""
    return np.fmax(same_day_stay_s < 0, np.round((stated_stay_s - same_day_stay_s) / DAY_S))


def _durations_s(table: LogTable, place: int) -> Floats:
    """Read a column of stays, as h:mm:ss or as numbers in the heading's unit. Any other cell is NaN."""
    title = table.titles[place]
    unit_s = log_headings.seconds_per_unit(title) or np.nan
    counts_minutes = re.search(r"(?<![h:])mm?:ss", title.lower())

    def seconds(cell: Any) -> float:
        if isinstance(cell, dt.timedelta):
            return cell.total_seconds()
        if found := _CLOCK_DURATION.fullmatch(str(cell)):
            hours, minutes, rest = map(int, found.groups("0"))
            return (hours * HOUR_S + minutes * 60 + rest) / (60 if counts_minutes else 1)
        number = plain_number(cell)
        return np.nan if number is None or not np.isfinite(number) else number * unit_s

    return np.array([seconds(cell) for cell in table.column(place)], float).round()


def _days(columns: list[_TimeColumn], what: str, dayfirst: bool | None) -> DateReading:
    """Read the dates of both columns in one order of day and month. Where they leave it open, the stays may tell."""

    def n_odd_stays(days: DateReading) -> int:
        stay_s = columns[-1].wall_s(days) - columns[0].wall_s(days)
        return int(((stay_s < -DAY_S) | (stay_s > _ODD_STAY_S)).sum())

    texts = {stamp.date for column in columns for stamp in column.stamps if stamp and stamp.date}
    readings = dates.date_readings(texts, what, dayfirst)
    n_odd = [n_odd_stays(days) for days in readings]
    if len(readings) > 1 and n_odd.count(0) != 1:
        raise dates.ambiguous_order(readings, what)
    days = readings[int(np.argmin(n_odd))]
    if min(n_odd) < _FEWEST_ODD_STAYS:
        return days
    swapped = dates.with_day_and_month_swapped(days)
    if 2 * n_odd_stays(swapped) > min(n_odd):
        return days
    if dayfirst:
        return swapped
    warn(
        f"{what}: {min(n_odd):,} stays last a month or more, or end before they begin, and most would not with day "
        "and month swapped. So the program that wrote the file has probably mistaken them up to the 12th of each "
        "month. The dates are read as they stand. Give dayfirst=True to swap them back."
    )
    return days


def _zone_cells(table: LogTable, side: str) -> pd.Series:
    """Return each row's cell in the column of zones for this side. A blank one takes that of its neighbour."""
    headings = {place: read_heading(table.titles[place]) for place in table.places}
    places = [place for place, heading in headings.items() if heading.is_of_zones and table.sample(place)]
    if not places:
        return pd.Series("", range(len(table.body)))
    place = min(places, key=lambda place: headings[place].side != side)
    cells = pd.Series(table.column(place), dtype=object).astype("string")
    return cells.mask(cells == "").ffill().bfill().astype(object)


class _Zones:
    """Places a log's wall times in their zones. `result` is the zone of the returned table, and may be none."""

    def __init__(self, columns: list[_TimeColumn], walls_s: list[Floats], stated: Stated, what: str) -> None:
        self._stated = stated
        self._what = what
        self._cells = {cell: read_heading(cell) for column in columns for cell in column.zone_cells.unique()}
        # Where only one heading names a zone, it holds for the other too.
        self._headed_zone = next(filter(None, (column.heading.zone for column in columns)), "")
        wall_s = np.concatenate(walls_s)
        offset_s = np.concatenate([column.offset_s for column in columns])
        has_offset = ~np.isnan(wall_s + offset_s)
        usual_cell = self._cells[columns[0].zone_cells.mode()[0]]
        self._local_zone = usual_cell.zone or american_zone(usual_cell.unclear_zone)
        states_a_zone = has_offset.any() or self._headed_zone or any(cell.zone for cell in self._cells.values())
        self.result = stated.tz or stated.file_tz
        if not self.result and states_a_zone:
            self.result = self._local_zone or self._headed_zone
        if not self.result and states_a_zone:
            if not has_offset.any() or (has_offset != ~np.isnan(wall_s)).any():
                raise InputError(f"{what}: only some of the times state their zone. Give that of the others as tz.")
            self.result = stamps.zone_with_offsets(wall_s[has_offset], offset_s[has_offset])

    def seconds(self, column: _TimeColumn, wall_s: Floats, *, prefers_summer: bool = True) -> Floats:
        """Return the seconds since 1970: in UTC, or on the wall if the result has no zone."""
        if not self.result:
            return wall_s.copy()
        seconds = wall_s - column.offset_s
        lacks_offset = np.isnan(column.offset_s) & ~np.isnan(wall_s)
        for text, cell in self._cells.items():
            rows = lacks_offset & (column.zone_cells == text).to_numpy()
            if rows.any():
                zone = self._zone_of_rows(column, cell, wall_s[rows])
                is_summer_time = prefers_summer and not cell.unclear_zone.endswith("ST")  # standard time
                seconds[rows] = stamps.utc_seconds(wall_s[rows], zone, is_summer_time)
        return seconds

    def _zone_of_rows(self, column: _TimeColumn, cell: Heading, wall_s: Floats) -> str:
        shared_zone = "" if "local" in column.heading.words else self._headed_zone
        if zone := self._stated.file_tz or column.heading.zone or cell.zone or shared_zone:
            return zone
        zone = self._stated.tz or self._local_zone
        if not zone:
            raise InputError(f"{self._what}: {column.name!r} does not state its zone, as the others do. Give tz.")
        if heading_abbreviation := column.heading.unclear_zone:
            if _abbreviations(wall_s, zone) != {heading_abbreviation}:
                warn(unclear_zone_note(self._what, column.name, heading_abbreviation, zone))
        # Some exports write the abbreviation of the day of the export on every row, so any season may bear it out.
        elif cell.unclear_zone and cell.unclear_zone not in _abbreviations(wall_s[0] + DAY_S * np.arange(365), zone):
            warn(unclear_zone_note(self._what, column.name, cell.unclear_zone, zone))
        return zone

    def index(self, seconds: Floats) -> pd.DatetimeIndex:
        is_known = np.abs(seconds) < pd.Timestamp.max.timestamp()
        return stamps.at_seconds(np.where(is_known, seconds, 0), self.result).where(is_known)


def _abbreviations(wall_s: Floats, zone: str) -> set[str]:
    noons_s = np.unique(wall_s // DAY_S) * DAY_S + 12 * HOUR_S
    return set(stamps.at_seconds(stamps.utc_seconds(noons_s, zone), zone).strftime("%Z"))
