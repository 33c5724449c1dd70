"""When each row of an export starts to hold. Every guess on the way is tested against the data."""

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
from pp_cpts.core.clock.series import Times, unevenness
from pp_cpts.core.clock.stamps import DAY_S, HOUR_S, Stamp, read_stamp, split_range
from pp_cpts.core.errors import InputError, warn
from pp_cpts.io.tables.headings import END, START, Heading, read_heading
from pp_cpts.io.tables.timed_rows import TimedRows, cell_at

_HOUR = re.compile(r"h?(\d\d?)[ab*x]?(?: ?[-–] ?(\d\d?))?")  # 7, H7, the repeated 3B, or 07 - 08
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
    """`index` holds the times in order, and `rows` the position of each among the rows of data."""

    def __init__(self, table: TimedRows, stated: Stated) -> None:
        self._table, self._stated, self._what = table, stated, str(table.path)
        self.hour_places = _hour_places(table)
        self._source, self._others = self._chosen(self._sources())
        self._name = " ".join(table.headings[place] for place in self._source.places)
        self._dayfirst = True if stated.dayfirst is None and "mtu" in self._source.heading.words else stated.dayfirst
        self._zone = stated.file_tz or self._source.heading.zone or stated.tz
        self.index, self.rows = self._read()

    def text(self, row: int) -> str:
        return " ".join(str(cell_at(self._table.body[row][1], place)) for place in self._source.places)

    def _sources(self) -> list[_Source]:
        kinds, headings = self._table.kinds, self._table.headings
        dates = [place for place, kind in kinds.items() if kind == "date"]
        within_day = [place for place, kind in kinds.items() if kind == "time"] or self.hour_places
        found: list[tuple[int, ...]] = [(place,) for place, kind in kinds.items() if kind == "both"]
        if dates and within_day:
            found += [(max((date for date in dates if date < place), default=dates[0]), place) for place in within_day]
        else:  # in a short file, a column of times may hold nothing but midnights
            found += [(date,) for date in dates if ":" in str(self._table.column(date)[0])]
        sources = []
        for places in sorted(found or [(place,) for place in kinds]):
            own, whole = (read_heading(" ".join(headings[place] for place in some)) for some in (places[-1:], places))
            sources.append(_Source(places, whole._replace(side=own.side or whole.side, zone=own.zone or whole.zone)))
        return sources

    def _chosen(self, sources: list[_Source]) -> tuple[_Source, list[_Source]]:
        """The source of the times, and the others."""
        candidates = sources
        if self._stated.time_column:
            places = [*self._table.kinds, *self.hour_places]
            named = {self._table.place_of(name, places, "time_column") for name in self._stated.time_column}
            if not (candidates := [source for source in sources if named <= set(source.places)]):
                raise InputError(f"{self._what}: time_column must name one column, or a date and its time.")

        def rank(source: _Source) -> tuple[int, bool]:
            # A column that states its zone leaves no doubt about the file's, nor about a repeated hour.
            order = [END, "", START] if self._stated.stamps == END else [START, "", END]
            return order.index(source.heading.side), not (self._stated.tz and source.heading.zone)

        best = min(candidates, key=rank)
        self._rivals = [
            source
            for source in candidates
            if source is not best and rank(source) == rank(best) and source.heading.zone == best.heading.zone
        ]
        return best, [source for source in sources if source is not best]

    def _read(self) -> tuple[pd.Index, Ints]:
        starts, ends = self._stamps(self._source)
        rows: Ints = np.arange(len(starts))
        wall_s = stamps.wall_seconds(starts, self._what, self._dayfirst)
        ends = ends or self._ends()
        self._warn_of_rivals(wall_s)
        lengths_s = np.array([((end.second or 0) - (start.second or 0)) % DAY_S for start, end in zip(starts, ends)])
        if wall_s[0] > wall_s[-1] and starts[0].date:  # newest first
            rows, starts, wall_s, lengths_s = rows[::-1], starts[::-1], wall_s[::-1], lengths_s[::-1]
        step_s = Times(np.sort(wall_s), "").step_s or (HOUR_S if self._counts_hours else 0)
        shift_s = step_s if not ends and self._side(starts, wall_s, step_s) == END else 0
        index = stamps.stamps_index(starts, self._what, self._dayfirst)
        if isinstance(index, pd.TimedeltaIndex):
            return index - pd.Timedelta(seconds=shift_s), rows
        index = self._placed(index, starts, shift_s)
        absolute = index if index.tz else _in_likeliest_zone(index)
        order = np.flatnonzero(~index.isna())
        order = order[np.argsort(absolute.asi8[order], kind="stable")]
        if absolute[order].has_duplicates:
            raise self._duplicates(index[order], rows[order])
        starts_at, rows = (
            _in_finest_steps(absolute[order], rows[order], lengths_s[order]) if ends else (absolute[order], rows[order])
        )
        return (starts_at if index.tz else starts_at.tz_localize(None)).rename("time"), rows

    @property
    def _counts_hours(self) -> bool:
        return self._source.places[-1] in self.hour_places

    def _stamps(self, source: _Source) -> tuple[list[Stamp], list[Stamp]]:
        """Each row's time, and its end where the cell is a range."""
        *date_place, place = source.places
        starts, ends, date = [], list[Stamp](), ""
        for number, row in self._table.body:
            cell = cell_at(row, place)
            stamp, *end = _hours(cell) if place in self.hour_places else map(read_stamp, split_range(cell))
            if date_place:  # a date may stand in the first row of its day alone
                day = read_stamp(cell_at(row, date_place[0]))
                date = day.date if day else date if cell_at(row, date_place[0]) == "" else ""
                stamp = stamp._replace(date=date) if stamp and date else None
            if stamp is None:
                text = " ".join(str(cell_at(row, own)) for own in source.places)
                raise InputError(f"{self._what}, row {number}: {text!r} is not a time. Correct it.")
            starts.append(stamp)
            ends += filter(None, end)
        return starts, ends if len(ends) == len(starts) else []

    def _ends(self) -> list[Stamp]:
        """From a column of their own, beside one of starts."""
        own = self._source.heading
        for other in self._others:
            is_partner = other.heading.side == END and other.heading.zone in ("", own.zone)
            if is_partner and END not in (own.side, self._stated.stamps):
                found = [read_stamp(cell) for cell in self._table.column(other.places[-1])]
                return [stamp for stamp in found if stamp] if all(found) else []
        return []

    def _warn_of_rivals(self, wall_s: Ints) -> None:
        """Another column may be the true one, unless it holds the same times or the ends of the steps."""
        for rival in self._rivals:
            other = [read_stamp(split_range(cell)[0]) for cell in self._table.column(rival.places[-1])]
            later_s = [((stamp.second or 0) - own) % DAY_S for stamp, own in zip(other, wall_s) if stamp]
            if later_s and np.median(later_s) not in (0, Times(np.sort(wall_s), "").step_s % DAY_S):
                warn(
                    f"{self._what}: the times are taken from {self._name!r}, though "
                    f"{self._table.headings[rival.places[-1]]!r} holds others. Name the right one as time_column."
                )

    def _side(self, starts: list[Stamp], wall_s: Ints, step_s: int) -> str:
        """Whether the times mark the start or the end of their steps."""
        if self._stated.stamps:
            return self._stated.stamps
        named, where = self._source.heading.side, f"{self._what}: the times under {self._name!r}"
        if self._counts_hours and not named:
            hours = {(stamp.second or 0) // HOUR_S for stamp in starts}
            side = END if min(hours) == 1 or (min(hours) > 0 and max(hours) >= 24) else START
            if min(hours) > 0 and max(hours) < 24:
                warn(
                    f"{where} show neither the hour 0 nor 24, so they may count from either. The hour {min(hours)} is "
                    f"taken to {side} at {min(hours):02}:00. {_SETTLE_SIDE}"
                )
            return side
        first_s, last_s = wall_s.min() % DAY_S, wall_s.max() % DAY_S
        if named != END and 0 < step_s < DAY_S and (first_s, last_s) == (step_s, 0):
            warn(
                f"{where} begin one step after midnight and end on it, as times do that mark the end of each step. "
                f"They are read as starts. {_SETTLE_SIDE}"
            )
        if named == END and 0 < step_s < DAY_S and first_s == 0 and (last_s == DAY_S - step_s or self._counts_hours):
            warn(
                f"{where} are read as the ends of their steps, by that heading, but begin at midnight as starts do. "
                f"{_SETTLE_SIDE}"
            )
        return named or START

    def _placed(self, index: pd.DatetimeIndex, starts: list[Stamp], shift_s: int) -> pd.DatetimeIndex:
        """In the user's zone or else the file's, and moved to the starts."""
        shift = pd.Timedelta(seconds=shift_s)
        if index.tz is not None:
            index -= shift
            return stamps.converted(index, self._stated.tz or self._zone) if self._zone else index
        if self._counts_hours and (counted := self._by_elapsed_hours(index, starts, shift)) is not None:
            index = counted
        elif self._zone:
            index = _started(index, shift, self._zone)
        elif shift_s and shift_s < DAY_S:
            readings = [index - shift, *(_started(index, shift, zone) for zone in stamps.USUAL_ZONES)]
            return min(readings, key=_n_uneven_steps).tz_localize(None)
        else:
            return index - shift
        self._warn_of_zone(index)
        return stamps.converted(index, self._stated.tz or self._zone)

    def _by_elapsed_hours(
        self, wall: pd.DatetimeIndex, starts: list[Stamp], shift: pd.Timedelta
    ) -> pd.DatetimeIndex | None:
        """Some markets number the hours of a day straight through, up to 23 or 25 when the clock changes."""
        since_midnight = pd.to_timedelta([stamp.second for stamp in starts], unit="s")
        if not self._zone:
            if since_midnight.max() > pd.Timedelta(days=1):
                raise InputError(f"{self._what} has a day of 25 hours, which needs a time zone. Give tz.")
            return None
        days = (wall - since_midnight).tz_localize(stamps.zone_of(self._zone, wall), nonexistent="shift_forward")
        elapsed = days + (since_midnight - shift)
        return elapsed if _n_uneven_steps(elapsed) < _n_uneven_steps(_started(wall, shift, self._zone)) else None

    def _warn_of_zone(self, index: pd.DatetimeIndex) -> None:
        heading, known = self._source.heading, index.dropna()
        if self._stated.file_tz or not len(known):
            return
        if heading.unclear_zone and not heading.zone and set(known.strftime("%Z")) != {heading.unclear_zone}:
            cause = f"names the zone {heading.unclear_zone}, which {self._zone} is not in all the time"
        elif heading.zone.startswith("UTC") and _in_likeliest_zone(known.tz_localize(None)).tz is not None:
            cause = f"names the zone {heading.zone}, but its times skip or repeat an hour as summer time does"
        else:
            return
        warn(f"{self._what}: {self._name!r} {cause}. It is read in {self._zone}. Give file_tz to settle it.")

    def _duplicates(self, index: pd.DatetimeIndex, rows: Ints) -> InputError:
        error, table = unevenness(Times(stamps.seconds_of(index), stamps.zone_name(index.tz)), self._what), self._table
        for place in set(range(len(table.headings))) - {*table.kinds, *self.hour_places}:
            values = pd.Index(table.column(place), dtype=object)[rows].map(checks.label)
            is_telling = values.nunique() <= index.value_counts().max() and len(index) > 2
            if is_telling and pd.MultiIndex.from_arrays([index, values]).duplicated().mean() < 0.01:
                return InputError(
                    f"{error} The column {table.headings[place]!r} tells such rows apart by {listed(values.unique())}, "
                    f"so choose with where={ {table.headings[place]: values[0]} }."
                )
        return InputError(f"{error} If a column tells such rows apart, choose with where={{heading: value}}.")


def _hour_places(table: TimedRows) -> list[int]:
    """The columns that give a date its hour as a number."""
    if set(table.kinds.values()) != {"date"}:
        return []
    places = []
    for place, name in enumerate(table.headings):
        heading, found = read_heading(name), [_hours(cell) for cell in table.column(place)[:200]]
        are_hours = 2 * sum(hours[0] is not None for hours in found) > len(found)
        is_named = heading.names("hour") or (heading.side and len(heading.words) == 1)
        # One row a day means that the hours are a value, such as those of sunshine.
        has_days_in_parts = len(found) == 1 or any(
            len(set(dates := table.column(date))) < len(dates) or "" in dates for date in table.kinds
        )
        is_count = is_named and (has_days_in_parts or len(heading.words) == 1)
        if place not in table.kinds and are_hours and (len(found[0]) > 1 or is_count):
            places.append(place)
    return places


def _hours(cell: object) -> list[Stamp | None]:
    """An hour of the day, and its end if it is a range."""
    found = _HOUR.fullmatch(checks.loose_label(cell).lower())
    if not found or int(found[1]) > 25:
        return [None]
    return [Stamp("", int(hour) * HOUR_S, None) for hour in found.groups() if hour]


def _n_uneven_steps(index: pd.DatetimeIndex) -> int:
    seconds = np.sort(stamps.seconds_of(index.dropna()))
    return int((np.diff(seconds) != Times(seconds, "").step_s).sum() + index.isna().sum())


def _started(wall: pd.DatetimeIndex, shift: pd.Timedelta, zone: str) -> pd.DatetimeIndex:
    """Where the clock jumps from 02:00 to 03:00, some files end the step before at 02:00 and others at 03:00."""
    by_wall = stamps.in_zone(wall - shift, zone)
    if not pd.Timedelta(0) < shift < pd.Timedelta(days=1):
        return by_wall
    return min(by_wall, stamps.in_zone(wall, zone) - shift, key=_n_uneven_steps)


def _in_likeliest_zone(wall: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Under the usual rule of clock changes that explains a skipped or repeated hour, if one does."""
    if not _n_uneven_steps(wall):
        return wall
    return min([wall, *stamps.placements(wall)], key=lambda placed: (placed.has_duplicates, _n_uneven_steps(placed)))


def _in_finest_steps(index: pd.DatetimeIndex, rows: Ints, lengths_s: Ints) -> tuple[pd.DatetimeIndex, Ints]:
    """Where a market went from hours to quarter hours, each hour is repeated."""
    # At a change of the clock, a row's start and end on the wall are an hour more or less apart than in truth.
    to_next_s = np.diff(stamps.seconds_of(index), append=stamps.seconds_of(index[-1:]) + lengths_s[-1])
    is_at_change = np.isin((lengths_s - to_next_s) % DAY_S, (HOUR_S, DAY_S - HOUR_S))
    offsets_s = stamps.wall_of(index) - stamps.seconds_of(index)
    is_at_change &= np.diff(offsets_s, append=offsets_s[-1]) != 0
    lengths_s = np.where(is_at_change, to_next_s, lengths_s)
    if not 0 < (finest_s := lengths_s.min()) < HOUR_S or (lengths_s % finest_s).any():
        return index, rows
    counts = np.where(lengths_s > HOUR_S, 1, lengths_s // finest_s)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return index.repeat(counts) + pd.to_timedelta(within * finest_s, unit="s"), rows.repeat(counts)
