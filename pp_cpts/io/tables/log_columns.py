"""Choosing the columns of a log of sessions, by their headings and their cells. A doubt becomes a question."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import listed, shown
from pp_cpts.core.clock.stamps import read_stamp
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.io.tables import log_headings
from pp_cpts.io.tables.headings import END, START, read_heading
from pp_cpts.io.tables.log_table import LogTable
from pp_cpts.io.tables.time_cells import BOTH, DATE, TIME, is_figure

# The positions of the columns that give one of ours: none, one, a date and its time, or a meter's two readings.
Places: TypeAlias = tuple[int, ...]
Named: TypeAlias = dict[str, tuple[str, ...]]  # the headings that the user gave, by our name
Ranking: TypeAlias = Callable[[str], int | None]

NAMES = ("arrival", "departure", "energy_kwh", "user", "bus", "power_kw", "duration")
_OPTIONAL = ("user", "bus", "power_kw", "duration")
_MAY_BE_PAIRS = ("arrival", "departure", "energy_kwh", "user")
_TIME_RANKINGS = {"arrival": log_headings.arrival_rank, "departure": log_headings.departure_rank}
UNIT_IN_CELL = re.compile(r"(?i) ?([km]?wh?)$")


def checked_columns(columns: Any) -> Named:
    """Check the argument `columns` of `read_sessions`."""
    if not isinstance(columns, Mapping | None):
        raise InputError(f"columns is {shown(columns)}. Give headings by name, as in {{'arrival': 'Plugged in'}}.")
    named: Named = {}
    for name, given in (columns or {}).items():
        checks.choice(name, "A name in columns", NAMES)
        if name in _OPTIONAL and (given is None or (isinstance(given, str) and not given)):
            named[name] = ()
            continue
        headings = tuple(given) if isinstance(given, (list, tuple)) else (given,)
        lengths = (1, 2) if name in _MAY_BE_PAIRS else (1,)
        if len(headings) not in lengths or not all(isinstance(heading, str) for heading in headings):
            pair = ", or a list of two" if name in _MAY_BE_PAIRS else ""
            raise InputError(f"columns[{name!r}] is {shown(given)}. Give a heading{pair}.")
        named[name] = headings
    return named


class ColumnFinder:
    """Finds the places of our columns in a log. What the user has named is never guessed."""

    def __init__(self, table: LogTable, named: Named, has_tz: bool) -> None:
        self._table = table
        self._named = named
        self._has_tz = has_tz
        self._given = {name: tuple(self._place(name, heading) for heading in named[name]) for name in named}
        taken = {place for places in self._given.values() for place in places}
        self._free = [place for place in table.places if place not in taken]

    def find(self) -> dict[str, Places]:
        """Return the places by name. The departure may be a time of day alone, or be left to the duration."""
        duration = self._duration()
        finders: dict[str, Callable[[], Places]] = {
            "arrival": lambda: self._time("arrival", is_required=True),
            "departure": lambda: self._time("departure", is_required=not duration),
            "energy_kwh": self._energy,
            "user": self._user,
            "bus": lambda: self._one_of("bus", self._best(log_headings.bus_rank, self._free)),
            "power_kw": self._power,
        }
        found = {"duration": duration}
        faults = Faults()
        for name, finder in finders.items():
            with faults.gather():
                is_settled = name in self._given and name not in _TIME_RANKINGS
                found[name] = self._given[name] if is_settled else finder()
                if name == "departure":  # "Car connected" is no user
                    times = found.get("arrival", ()) + found[name]
                    self._free = [place for place in self._free if place not in times]
        faults.raise_any()
        return found

    def _place(self, name: str, heading: str) -> int:
        headings = self._table.headings
        alike = [place for place, other in enumerate(headings) if other.casefold() == heading.strip().casefold()]
        if len(alike) == 1:
            return alike[0]
        return headings.index(checks.choice(heading, f"{self._table.path}: the column for {name}", headings))

    def _tiers(self, ranking: Ranking, places: Iterable[int]) -> list[list[int]]:
        """Group the filled columns whose headings fit by their rank, the best first."""
        by_rank: dict[int, list[int]] = {}
        for place in places:
            rank = ranking(self._table.titles[place])
            if rank is not None and self._table.sample(place):
                by_rank.setdefault(rank, []).append(place)
        return [by_rank[rank] for rank in sorted(by_rank)]

    def _best(self, ranking: Ranking, places: Iterable[int]) -> list[Places]:
        return [(place,) for tier in self._tiers(ranking, places)[:1] for place in tier]

    def _one_of(self, name: str, candidates: Sequence[Places]) -> Places:
        """Return the only candidate, or none. Several are a question, unless they hold the same cells."""
        contents = [[self._table.column(place) for place in places] for places in candidates]
        if any(content != contents[0] for content in contents):
            raise InputError(f"{self._table.path}: {self._question(name, candidates)}")
        return candidates[0] if candidates else ()

    def _question(self, name: str, candidates: Sequence[Places]) -> str:
        options = [[self._table.headings[place] for place in places] for places in candidates]
        answers = " or ".join(self._advice(name, headings) for headings in options)
        verb = "could each be" if len(options) > 1 else "may be"
        return f"{listed(map(_as_given, options))} {verb} the {name}. Choose with {answers}."

    def _advice(self, name: str, headings: Sequence[str]) -> str:
        """Write the argument that names these headings, together with all that the user has named so far."""
        columns = {key: _as_given(value) for key, value in {**self._named, name: headings}.items()}
        return f"columns={columns}"

    def _missing(self, name: str, content: str, candidates: Sequence[int], other_way: str = "") -> InputError:
        table = self._table
        if not candidates:
            return InputError(
                f"{table.path} has no column for the {name} among {listed(table.headings, 40)}. Add one, or name it "
                f"with columns={{{name!r}: heading}}{other_way}."
            )
        return InputError(
            f"{table.path} has no column for the {name} that is known by its heading. These hold {content}: "
            f"{listed((table.headings[place] for place in candidates), 20)}. If one is the {name}, name it with "
            f"columns={{{name!r}: heading}}{other_way}."
        )

    def _time(self, name: str, *, is_required: bool) -> Places:
        if name in self._given:
            return self._given_time(name)
        tiers = self._tiers(_TIME_RANKINGS[name], self._free)
        for tier in tiers:
            if candidates := self._dates_with_times(tier):
                return self._one_of(name, self._in_the_better_zone(candidates))
        fitting = [place for tier in tiers for place in tier]
        halves = self._of_kind(TIME, fitting) or self._of_kind(DATE, fitting)
        if halves:
            return self._one_of(name, [self._completed(name, place) for place in halves])
        if not is_required:
            return ()
        with_times = [place for place in self._without_a_side() if self._table.kind(place)]
        # "From" and "to" may as well bound a bill or a booking.
        side = START if name == "arrival" else END
        on_side = [place for place in with_times if read_heading(self._table.titles[place]).side == side]
        if candidates := self._dates_with_times(on_side):
            question = self._question(name, candidates)
            raise InputError(f"{self._table.path} has no column for the {name} with a plain heading. {question}")
        other_way = ", or the stay with columns={'duration': heading}" if name == "departure" else ""
        raise self._missing(name, "times", with_times, other_way)

    def _given_time(self, name: str) -> Places:
        places = self._given[name]
        kinds = [self._table.kind(place) for place in places]
        if len(places) == 1:
            return self._completed(name, places[0]) if kinds[0] in (DATE, TIME) else places
        if kinds.count(TIME) != 1:
            raise InputError(
                f"{self._table.path}: {listed(self._named[name])} are not a date and a time of day, such as 17:30. "
                f"Name such a pair for the {name}, or one column with both."
            )
        return places[::-1] if kinds[0] == TIME else places

    def _of_kind(self, kind: str, places: Iterable[int]) -> list[int]:
        return [place for place in places if self._table.kind(place) == kind]

    def _without_a_side(self) -> list[int]:
        """List the columns that could hold times, and are named neither for the arrival nor for the departure."""
        titles = self._table.titles
        return [
            place
            for place in self._free
            if log_headings.may_be_time(titles[place])
            and all(ranking(titles[place]) is None for ranking in _TIME_RANKINGS.values())
        ]

    def _dates_with_times(self, places: list[int]) -> list[Places]:
        if whole := self._of_kind(BOTH, places):
            return [(place,) for place in whole]
        dates = self._of_kind(DATE, places)
        times = self._of_kind(TIME, places)
        if len(dates) == len(times):
            return list(zip(dates, times))
        return [(date, time) for date in dates for time in times]

    def _in_the_better_zone(self, candidates: list[Places]) -> list[Places]:
        """Prefer times that state their zone if there is a tz to convert them to, and else those on the wall."""
        return [places for places in candidates if any(map(self._states_zone, places)) == self._has_tz] or candidates

    def _states_zone(self, place: int) -> bool:
        stamps = map(read_stamp, self._table.sampled_times(place))
        has_offsets = any(stamp and stamp.offset_s is not None for stamp in stamps)
        return has_offsets or bool(read_heading(self._table.titles[place]).zone)

    def _completed(self, name: str, place: int) -> Places:
        """Find the time of day that goes with a column of dates, or the date that goes with one of times."""
        table = self._table
        same_side = [other for tier in self._tiers(_TIME_RANKINGS[name], self._free) for other in tier]
        neutral = self._without_a_side()
        if table.kind(place) == DATE:
            next_column = [other for other in neutral if other == place + 1]
            times = self._of_kind(TIME, same_side) or self._of_kind(TIME, next_column)
            if times:
                return self._one_of(name, [(place, time) for time in times])
            if any(stamp and stamp.second is not None for stamp in map(read_stamp, table.sample(place))):
                return (place,)  # in a short log, all may be at midnight
            lacking = "time of day"
        else:
            dates = self._of_kind(DATE, same_side) or self._of_kind(BOTH, same_side)
            if not dates and name == "departure":
                previous_column = [other for other in neutral if other == place - 1]
                return (*self._of_kind(DATE, previous_column), place)
            dates = dates or self._of_kind(DATE, neutral) or self._of_kind(BOTH, neutral)
            if place - 1 in dates:
                return (place - 1, place)
            if dates:
                return self._one_of(name, [(date, place) for date in dates])
            lacking = "date"
        raise InputError(
            f"{table.path}: {table.headings[place]!r} gives the {name} no {lacking}. Name a pair of columns, with "
            f"columns={{{name!r}: [heading of the date, heading of the time]}}."
        )

    def _numeric(self) -> list[int]:
        def holds_numbers(place: int) -> bool:
            sample = self._table.sample(place)
            n_figures = sum(is_figure(UNIT_IN_CELL.sub("", str(cell))) for cell in sample)
            return n_figures > 0 and 2 * n_figures >= len(sample)

        return [place for place in self._free if holds_numbers(place)]

    def _energy(self) -> Places:
        """Find the column of the energy, or else those of the meter's first and last reading."""
        numeric = self._numeric()
        if candidates := self._best(log_headings.energy_rank, numeric):
            return self._one_of("energy_kwh", candidates)
        firsts = self._best(log_headings.first_reading_rank, numeric)
        lasts = self._best(log_headings.last_reading_rank, numeric)
        if firsts and len(firsts) == len(lasts) and firsts != lasts:
            return self._one_of("energy_kwh", [first + last for first, last in zip(firsts, lasts)])
        possible = [place for place in numeric if log_headings.may_be_energy(self._table.titles[place])]
        raise self._missing("energy_kwh", "numbers", possible, ", or a meter's two readings as a list")

    def _duration(self) -> Places:
        if "duration" in self._given:
            return self._given["duration"]
        candidates = self._best(log_headings.duration_rank, self._free)
        return candidates[0] if len(candidates) == 1 else ()

    def _power(self) -> Places:
        candidates = self._best(log_headings.power_rank, self._numeric())
        if len(candidates) > 1:  # the sessions can do without it
            warn(f"{self._table.path}: {self._question('power_kw', candidates)} Until then, none is read.")
            return ()
        return candidates[0] if candidates else ()

    def _user(self) -> Places:
        """Find the column that names a driver, a car or a charger. One that is mostly blank yields to a fuller one."""
        table = self._table
        tiers = self._tiers(log_headings.user_rank, self._free)
        mostly_filled = [[place for place in tier if self._share_filled(place) >= 0.5] for tier in tiers]
        places = next(filter(None, [*mostly_filled, *tiers]), [])
        # Two columns that group the sessions alike are as good as one.
        groupings = {pd.factorize(pd.Series(table.column(place), dtype=object))[0].tobytes() for place in places}
        if len(groupings) == 1:
            return (places[0],)
        if places:
            raise InputError(f"{table.path}: {self._question('user', [(place,) for place in places])}")
        doubtful = [place for place in self._free if log_headings.may_be_user(table.titles[place])]
        if candidates := [(place,) for place in doubtful if table.sample(place)]:
            question = self._question("user", candidates)
            otherwise = self._advice("user", ())
            raise InputError(f"{table.path}: {question} If none names a car or a charger, give {otherwise}.")
        return ()

    def _share_filled(self, place: int) -> float:
        column = self._table.column(place)
        return 1 - column.count("") / len(column)


def _as_given(headings: Sequence[str]) -> str | list[str] | None:
    if len(headings) == 1:
        return headings[0]
    return list(headings) or None
