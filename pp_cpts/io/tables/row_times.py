"""When each row of a time series starts to hold. Every guess on the way is tested against the data.

The steps are: choose the columns that give the times, tell whether they mark starts or ends, place them in a zone, sort
them, and repeat hours that stand among quarter hours.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Ints, listed
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.dates import date_readings
from pp_cpts.core.clock.series import Times, unevenness
from pp_cpts.core.clock.stamps import DAY_S, HOUR_S, Stamp, read_stamp, split_range
from pp_cpts.core.errors import InputError, warn
from pp_cpts.io.tables.headings import END, START, Heading, read_heading, unclear_zone_note
from pp_cpts.io.tables.sheets import cell_at
from pp_cpts.io.tables.steps import in_finest_steps, in_likeliest_zone, n_uneven_steps, starts_in_zone, usual_step_s
from pp_cpts.io.tables.time_cells import BOTH, DATE, TIME, first_stamp
from pp_cpts.io.tables.timed_rows import TimedRows

_HOUR = re.compile(r"h?(\d\d?)[ab*x]?(?: ?[-–] ?(\d\d?))?")  # 7, H7, the repeated 3B, or 07 - 08
_MOST_HOURS_OF_A_DAY = 25
_SAMPLED_CELLS = 200
_MOST_DUPLICATES_LEFT = 0.01  # a column that tells rows apart still leaves the repeated hour of autumn
_SETTLE_SIDE = "Give stamps='start' or stamps='end' to settle it."


@dataclass(frozen=True)
class Stated:
    """What the user has said about a file's times. The rest is guessed."""

    tz: str = ""
    dayfirst: bool | None = None
    stamps: str | None = None
    time_column: Sequence[str] = ()
    file_tz: str = ""


class _Source(NamedTuple):
    """Columns that give a time: one, or a date and then its time or hour."""

    places: tuple[int, ...]
    heading: Heading


class RowTimes:
    """The times of a table's rows. `index` holds them in order, and `rows` the position of each in the table's body."""

    def __init__(self, table: TimedRows, stated: Stated) -> None:
        self._table = table
        self._stated = stated
        self._what = str(table.path)
        self.hour_places = _hour_places(table)
        sources = self._sources()
        self._source, self._rivals = self._best_and_rivals(self._named_by_user(sources))
        self._others = [source for source in sources if source is not self._source]
        self._name = " ".join(table.headings[place] for place in self._source.places)
        self._dayfirst = stated.dayfirst
        if stated.dayfirst is None and "mtu" in self._source.heading.words:  # ENTSO-E's "market time unit"
            self._dayfirst = True
        self._file_zone = stated.file_tz or self._source.heading.zone or _zone_in_column(table) or stated.tz
        self.index, self.rows = self._read()

    def text(self, row: int) -> str:
        """Return a row's time as the file writes it."""
        return " ".join(str(cell_at(self._table.body[row][1], place)) for place in self._source.places)

    def _sources(self) -> list[_Source]:
        """List the columns, and the pairs of columns, that could give the times."""
        kinds = self._table.kinds
        dates = [place for place, kind in kinds.items() if kind == DATE]
        within_day = [place for place, kind in kinds.items() if kind == TIME] or self.hour_places
        found: list[tuple[int, ...]] = [(place,) for place, kind in kinds.items() if kind == BOTH]
        if dates and within_day:
            for place in within_day:
                nearest_date = max((date for date in dates if date < place), default=dates[0])
                found.append((nearest_date, place))
        else:  # in a short file, a column of times may hold nothing but midnights
            found += [(date,) for date in dates if ":" in str(self._table.column(date)[0])]
        return [self._source_at(places) for places in sorted(found or [(place,) for place in kinds])]

    def _source_at(self, places: tuple[int, ...]) -> _Source:
        """Read a pair's headings as one. Where they differ, that of the time counts."""
        names = [self._table.headings[place] for place in places]
        of_time = read_heading(names[-1])
        joint = read_heading(" ".join(names))
        return _Source(places, joint._replace(side=of_time.side or joint.side, zone=of_time.zone or joint.zone))

    def _named_by_user(self, sources: list[_Source]) -> list[_Source]:
        places = [*self._table.kinds, *self.hour_places]
        named = {self._table.place_of(name, places, "time_column") for name in self._stated.time_column}
        candidates = [source for source in sources if named <= set(source.places)]
        if not candidates:
            raise InputError(f"{self._what}: time_column must name one column, or a date and its time.")
        return candidates

    def _best_and_rivals(self, candidates: list[_Source]) -> tuple[_Source, list[_Source]]:
        """Choose the source of the times, and list those that have as good a claim."""
        sides = [END, "", START] if self._stated.stamps == END else [START, "", END]

        def rank(source: _Source) -> tuple[int, bool]:
            # A column that states its zone leaves no doubt about the file's, nor about a repeated hour.
            return sides.index(source.heading.side), not (self._stated.tz and source.heading.zone)

        best = min(candidates, key=rank)
        rivals = [
            source
            for source in candidates
            if source is not best and rank(source) == rank(best) and source.heading.zone == best.heading.zone
        ]
        return best, rivals

    def _read(self) -> tuple[pd.Index, Ints]:
        starts, ends = self._stamps()
        self._refuse_invalid_dates(starts)
        wall_s = stamps.wall_seconds(starts, self._what, self._dayfirst)
        ends = ends or self._ends_in_another_column()
        self._warn_of_rivals(wall_s)
        rows: Ints = np.arange(len(starts))
        lengths_s = np.array([((end.second or 0) - (start.second or 0)) % DAY_S for start, end in zip(starts, ends)])
        is_newest_first = wall_s[0] > wall_s[-1] and starts[0].date
        if is_newest_first:
            rows = rows[::-1]
            starts = starts[::-1]
            lengths_s = lengths_s[::-1]
        step_s = usual_step_s(wall_s) or (HOUR_S if self._counts_hours else 0)
        marks_ends = not ends and self._side(starts, wall_s, step_s) == END
        shift = pd.Timedelta(seconds=step_s if marks_ends else 0)
        index = stamps.stamps_index(starts, self._what, self._dayfirst)
        if isinstance(index, pd.TimedeltaIndex):
            return index - shift, rows
        return self._in_order(self._placed(index, starts, shift), rows, lengths_s)

    def _in_order(self, index: pd.DatetimeIndex, rows: Ints, lengths_s: Ints) -> tuple[pd.DatetimeIndex, Ints]:
        """Sort the times, and drop those that the clock skips. `lengths_s` is empty unless the file gives ends."""
        instants = index if index.tz else in_likeliest_zone(index)
        order = np.flatnonzero(~index.isna())
        order = order[np.argsort(instants.asi8[order], kind="stable")]
        instants = instants[order]
        rows = rows[order]
        if instants.has_duplicates:
            raise self._duplicates_error(index[order], rows)
        if len(lengths_s):
            instants, rows = in_finest_steps(instants, rows, lengths_s[order])
        return (instants if index.tz else instants.tz_localize(None)).rename("time"), rows

    @property
    def _counts_hours(self) -> bool:
        return self._source.places[-1] in self.hour_places

    def _stamps(self) -> tuple[list[Stamp], list[Stamp]]:
        """Read each row's time, and its end if every cell is a range."""
        *date_places, time_place = self._source.places
        starts: list[Stamp] = []
        ends: list[Stamp] = []
        date = ""
        for position, (number, row) in enumerate(self._table.body):
            cell = cell_at(row, time_place)
            start, *end = _hours(cell) if self._counts_hours else map(read_stamp, split_range(cell))
            if date_places:
                date_cell = cell_at(row, date_places[0])
                if date_cell != "":  # a date may stand in the first row of its day alone
                    day = read_stamp(date_cell)
                    date = day.date if day else ""
                start = start._replace(date=date) if start and date else None
            if start is None:
                raise InputError(f"{self._what}, row {number}: {self.text(position)!r} is not a time. Correct it.")
            starts.append(start)
            ends += filter(None, end)
        return starts, ends if len(ends) == len(starts) else []

    def _refuse_invalid_dates(self, starts: list[Stamp]) -> None:
        days = date_readings({start.date for start in starts} - {""}, self._what, self._dayfirst)[0]
        for (number, _), start in zip(self._table.body, starts):
            if start.date and days[start.date] is None:
                raise InputError(
                    f"{self._what}, row {number}: {start.date!r} is no date in the order of the others. Correct it."
                )

    def _ends_in_another_column(self) -> list[Stamp]:
        heading = self._source.heading
        if END in (heading.side, self._stated.stamps):
            return []
        for other in self._others:
            if other.heading.side == END and other.heading.zone in ("", heading.zone):
                found = [read_stamp(cell) for cell in self._table.column(other.places[-1])]
                return [stamp for stamp in found if stamp] if all(found) else []
        return []

    def _warn_of_rivals(self, wall_s: Ints) -> None:
        """Warn that another column may be the true one, unless it holds the same times or the ends of the steps."""
        for rival in self._rivals:
            rival_stamps = map(first_stamp, self._table.column(rival.places[-1]))
            later_s = [((stamp.second or 0) - second) % DAY_S for stamp, second in zip(rival_stamps, wall_s) if stamp]
            if later_s and np.median(later_s) not in (0, usual_step_s(wall_s) % DAY_S):
                warn(
                    f"{self._what}: the times are taken from {self._name!r}, though "
                    f"{self._table.headings[rival.places[-1]]!r} holds others. Name the right one as time_column."
                )

    def _side(self, starts: list[Stamp], wall_s: Ints, step_s: int) -> str:
        """Tell whether the times mark the START or the END of their steps."""
        if self._stated.stamps:
            return self._stated.stamps
        named_side = self._source.heading.side
        where = f"{self._what}: the times under {self._name!r}"
        if self._counts_hours and not named_side:
            return _side_of_hours(starts, where)
        if not 0 < step_s < DAY_S:
            return named_side or START
        first_s = wall_s.min() % DAY_S
        last_s = wall_s.max() % DAY_S
        if named_side != END and first_s == step_s and last_s == 0:
            warn(
                f"{where} begin one step after midnight and end on it, as times do that mark the end of each step. "
                f"They are read as starts. {_SETTLE_SIDE}"
            )
        if named_side == END and first_s == 0 and (last_s == DAY_S - step_s or self._counts_hours):
            warn(
                f"{where} are read as the ends of their steps, by that heading, but begin at midnight as starts do. "
                f"{_SETTLE_SIDE}"
            )
        return named_side or START

    def _placed(self, index: pd.DatetimeIndex, starts: list[Stamp], shift: pd.Timedelta) -> pd.DatetimeIndex:
        """Move the times back by `shift` to the starts of their steps, in the user's zone or else the file's."""
        zone = self._stated.tz or self._file_zone
        if index.tz is not None:
            return stamps.converted(index - shift, zone) if zone else index - shift
        if not zone:
            return self._starts_on_the_wall(index, starts, shift)
        placed = starts_in_zone(index, shift, self._file_zone)
        if self._counts_hours:
            placed = min(placed, self._by_elapsed_hours(index, starts, shift), key=n_uneven_steps)
        self._warn_of_zone(placed)
        return stamps.converted(placed, zone)

    def _starts_on_the_wall(self, wall: pd.DatetimeIndex, starts: list[Stamp], shift: pd.Timedelta) -> pd.DatetimeIndex:
        """Shift times that have no zone, under the usual rule of clock changes that leaves their steps most even."""
        if self._counts_hours and max(start.second or 0 for start in starts) > DAY_S:
            raise InputError(f"{self._what} has a day of 25 hours, which needs a time zone. Give tz.")
        if not pd.Timedelta(0) < shift < pd.Timedelta(days=1):
            return wall - shift
        readings = [wall - shift, *(starts_in_zone(wall, shift, zone) for zone in stamps.USUAL_ZONES)]
        return min(readings, key=n_uneven_steps).tz_localize(None)

    def _by_elapsed_hours(self, wall: pd.DatetimeIndex, starts: list[Stamp], shift: pd.Timedelta) -> pd.DatetimeIndex:
        """Place hours that are numbered straight through the day, up to 23 or 25 when the clock changes."""
        since_midnight = pd.to_timedelta([start.second for start in starts], unit="s")
        rules = stamps.zone_of(self._file_zone, wall)
        midnights = (wall - since_midnight).tz_localize(rules, nonexistent="shift_forward")
        return midnights + (since_midnight - shift)

    def _warn_of_zone(self, index: pd.DatetimeIndex) -> None:
        """Warn where the times contradict the zone in their heading."""
        heading = self._source.heading
        known = index.dropna()
        if self._stated.file_tz or not len(known):
            return
        if heading.unclear_zone and not heading.zone and set(known.strftime("%Z")) != {heading.unclear_zone}:
            warn(unclear_zone_note(self._what, self._name, heading.unclear_zone, self._file_zone))
        elif stamps.is_fixed_offset(heading.zone) and in_likeliest_zone(known.tz_localize(None)).tz is not None:
            warn(
                f"{self._what}: {self._name!r} names the zone {heading.zone}, but its times skip or repeat an hour as "
                f"summer time does. It is read in {self._file_zone}. Give file_tz to settle it."
            )

    def _duplicates_error(self, index: pd.DatetimeIndex, rows: Ints) -> InputError:
        """Make the error for repeated times. It names a column that tells their rows apart, if one does."""
        table = self._table
        error = unevenness(Times(stamps.seconds_of(index), stamps.zone_name(index.tz)), self._what)
        most_rows_per_time = index.value_counts().max()
        for place in set(range(len(table.headings))) - {*table.kinds, *self.hour_places}:
            values = pd.Index(table.column(place), dtype=object)[rows].map(checks.label)
            is_category = values.nunique() <= most_rows_per_time and len(index) > 2
            if is_category and pd.MultiIndex.from_arrays([index, values]).duplicated().mean() < _MOST_DUPLICATES_LEFT:
                return InputError(
                    f"{error} The column {table.headings[place]!r} tells such rows apart by {listed(values.unique())}, "
                    f"so choose with where={ {table.headings[place]: values[0]} }."
                )
        return InputError(f"{error} If a column tells such rows apart, choose with where={{heading: value}}.")


def _zone_in_column(table: TimedRows) -> str:
    """Return the zone that a column of zones gives every row, or none."""
    for place, name in enumerate(table.headings):
        if read_heading(name).is_of_zones:
            zones = {read_heading(str(cell)).zone for cell in set(table.column(place))}
            return zones.pop() if len(zones) == 1 else ""
    return ""


def _side_of_hours(starts: list[Stamp], where: str) -> str:
    """Tell whether numbered hours mark the START or the END: they run from 0 to 23, or from 1 to 24."""
    hours = {(start.second or 0) // HOUR_S for start in starts}
    if min(hours) == 0:
        return START
    if max(hours) >= 24:
        return END
    side = END if min(hours) == 1 else START
    warn(
        f"{where} show neither the hour 0 nor 24, so they may count from either. The hour {min(hours)} is "
        f"taken to {side} at {min(hours):02}:00. {_SETTLE_SIDE}"
    )
    return side


def _hour_places(table: TimedRows) -> list[int]:
    """Find the columns that give a date its hour as a number."""
    if set(table.kinds.values()) != {DATE}:
        return []
    # With one row a day, hours are a value, such as those of sunshine.
    date_columns = [table.column(place) for place in table.kinds]
    has_days_in_parts = len(table.body) == 1 or any(
        len(set(dates)) < len(dates) or "" in dates for dates in date_columns
    )
    places = []
    for place, name in enumerate(table.headings):
        heading = read_heading(name)
        found = [_hours(cell) for cell in table.column(place)[:_SAMPLED_CELLS]]
        are_hours = 2 * sum(hours[0] is not None for hours in found) > len(found)
        are_ranges = len(found[0]) > 1
        is_one_word = len(heading.words) == 1
        is_named = heading.names("hour") or (heading.side and is_one_word)
        is_count = is_named and (has_days_in_parts or is_one_word)
        if place not in table.kinds and are_hours and (are_ranges or is_count):
            places.append(place)
    return places


def _hours(cell: object) -> list[Stamp | None]:
    """Read an hour of the day, and its end if the cell is a range. Any other cell gives [None]."""
    found = _HOUR.fullmatch(checks.loose_label(cell).lower())
    if not found or int(found[1]) > _MOST_HOURS_OF_A_DAY:
        return [None]
    return [Stamp("", int(hour) * HOUR_S, None) for hour in found.groups() if hour]
