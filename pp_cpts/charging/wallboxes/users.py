"""Which sessions each wallbox sees on a run's clock: those of the log as they stand, or a user's moved by weeks."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats, Ints, counted
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.stamps import DAY_S
from pp_cpts.core.errors import InputError, warn
from pp_cpts.model.wallboxes.groups import Group

_WEEK_S, _WEEKS_PER_YEAR, _HALF_HOUR_S = 7 * DAY_S, 365.2425 / 7, 1800
_SEASON_WEEKS = 4  # how far a replay may lie from the same week of the year
_OFFSETS = np.array(sorted(range(-26, 27), key=abs))
_OTHER_SEASON = "have no sessions in a season of the run, so the nearest season stands in"
_IN_STEP = (
    "are more than their log has users and weeks in a season, so some charge in step, and peaks are too high. "
    "Give a log with more users"
)


class Visits(NamedTuple):
    """The sessions that reach into a run. Times are in seconds from its start."""

    wallbox: Ints  # its number in the group, in rising order
    arrival_s: Ints
    departure_s: Ints
    energy_kwh: Floats


class Users:
    """A wallbox sees the same sessions on a day, whichever run that day is a part of."""

    def __init__(self, group: Group, clock: Clock) -> None:
        assert clock.start is not None
        self._group, self._log, self._zone = group, group.log, stamps.zone_name(clock.start.tz)
        self.start_s = int(stamps.seconds_of(pd.DatetimeIndex([clock.start]))[0])
        self.clock, self.length_s = clock, clock.n_periods * clock.period_s
        self.margin_s = DAY_S * (2 + int((group.log.departure_s - group.log.arrival_s).max()) // DAY_S)
        self._first_s = (self.start_s - self.margin_s) // DAY_S * DAY_S
        wall_s = np.arange(self._first_s, self.start_s + self.length_s + self.margin_s, _HALF_HOUR_S)
        placed = stamps.at_seconds(wall_s)
        if self._zone:
            placed = placed.tz_localize(stamps.zone_of(self._zone, placed), np.ones(len(placed), bool), "shift_forward")
        self._from_wall_s = stamps.seconds_of(placed) - wall_s - self.start_s
        self._end_s = int(wall_s[-1])

    def _on_clock(self, wall_s: Ints) -> Ints:
        return wall_s + self._from_wall_s.take((wall_s - self._first_s) // _HALF_HOUR_S, mode="clip")

    def _within(self, visits: Visits) -> Visits:
        is_in = (visits.departure_s > np.maximum(visits.arrival_s, 0)) & (visits.arrival_s < self.length_s)
        return Visits._make(part[is_in] for part in visits)

    @cached_property
    def _standing(self) -> Visits:
        log = self._log
        arrival_s, departure_s = (
            seconds - self.start_s if log.zone and self._zone else self._on_clock(log.wall_s(seconds))
            for seconds in (log.arrival_s, log.departure_s)
        )
        return Visits(log.user, arrival_s, np.maximum(departure_s, arrival_s + 1), log.energy_kwh)

    @cached_property
    def _own_tracks(self) -> tuple[Ints, Ints, set[str]]:
        users = self._group.generator(1).permutation(self._log.n_users)
        return self._tracks(users, np.tile(np.arange(len(_OFFSETS)), (len(users), 1)))

    @cached_property
    def planned(self) -> Visits:
        return self._replayed(*self._own_tracks[:2]) if self._group.is_replayed else self._within(self._standing)

    def check(self) -> None:
        """Say where the log does not fit the horizon."""
        name = self._group.name
        if self._group.is_replayed:
            for words in sorted(self._own_tracks[2]):
                warn(f"The wallboxes {name!r} {words}.")
            return
        every, n_played = self._standing, len(self.planned.wallbox)
        early_s, late_s = every.arrival_s.min(), self.length_s - every.departure_s.max()
        if max(early_s, late_s) >= self.length_s:
            raise InputError(
                f"The sessions of the wallboxes {name!r} run from {self._log.extent}, all outside the horizon. "
                "Change start, or give the wallboxes buses, so that the sessions are moved to it."
            )
        if n_outside := len(every.wallbox) - n_played:
            outside = counted(n_outside, "session")
            warn(f"The wallboxes {name!r} have {outside} outside the horizon, beside {n_played:,} that are played.")
        if max(early_s, late_s) > _WEEK_S:
            warn(f"The sessions of the wallboxes {name!r} run only from {self._log.extent}. Beyond, they are idle.")

    def drawn(self, generator: np.random.Generator) -> Visits:
        """With other users, in other weeks of the season."""
        order = np.tile(np.arange(len(_OFFSETS)), (self._log.n_users, 1))
        order[:, : self._n_near] = generator.permuted(order[:, : self._n_near], axis=1)
        visits = self._replayed(*self._tracks(generator.permutation(self._log.n_users), order)[:2])
        if self._group.is_replayed:
            return visits
        first_s, last_s = self._standing.arrival_s.min(), self._standing.arrival_s.max()
        is_in = (first_s - DAY_S / 2 < visits.arrival_s) & (visits.arrival_s < last_s + DAY_S / 2)
        return Visits._make(part[is_in] for part in visits)

    @property
    def _n_near(self) -> int:
        """Of the offsets. A habit knows no seasons."""
        return len(_OFFSETS) if self._log.is_habit else 2 * _SEASON_WEEKS + 1

    @cached_property
    def _weeks(self) -> _Weeks:
        log = self._log
        wall_s = log.wall_s(log.arrival_s)
        origin_s = int(wall_s.min()) // DAY_S * DAY_S
        week = np.maximum((wall_s - origin_s) // _WEEK_S, 0)
        n_weeks, by_user = int(week.max()) + 1, pd.Series(week).groupby(log.user)
        first, last = (own.to_numpy()[:, None] for own in (by_user.min(), by_user.max()))
        if log.is_habit or not self._group.is_replayed:  # there, a user's absence is a part of the load
            first, last = 0 * first, 0 * last + n_weeks - 1
        wanted = np.arange((self._first_s - origin_s) // _WEEK_S, (self._end_s - origin_s) // _WEEK_S + 1)
        around = np.arange(wanted[0] + _OFFSETS.min(), wanted[-1] + _OFFSETS.max() + 1)
        years = range(int((around[0] - n_weeks) // _WEEKS_PER_YEAR), int(around[-1] // _WEEKS_PER_YEAR) + 2)
        source = np.full((log.n_users, len(around)), -1)
        for year in sorted(years, key=abs, reverse=True):
            own = around - round(year * _WEEKS_PER_YEAR)
            source = np.where((first <= own) & (own <= last), own, source)
        is_cut = n_weeks > 1 and not log.is_habit and (wall_s.max() - origin_s) % _WEEK_S < 6 * DAY_S
        keys = log.user * n_weeks + week
        edges = np.searchsorted(np.maximum.accumulate(keys), np.arange(log.n_users * n_weeks + 1))
        return _Weeks(origin_s, wall_s, wanted, source, n_weeks, n_weeks - 1 if is_cut else -1, edges)

    def _tracks(self, users: Ints, order: Ints) -> tuple[Ints, Ints, set[str]]:
        """Wallbox x week of the run: the user and the week of the log. No two share both, while the log allows it.

        `order` gives each of the users its offsets. A wallbox keeps one user and one offset. Where that user has no
        record, one who is free stands in.
        """
        weeks, count = self._weeks, self._group.count
        n_near = min(self._n_near, 2 * (count // len(users)) + 2 * _SEASON_WEEKS + 1) * len(users)
        user, offset = np.tile(users, len(_OFFSETS)), _OFFSETS[order.T.ravel()]
        taken, remarks = np.empty((2, count, len(weeks.wanted)), np.int64), set()
        for column in range(len(weeks.wanted)):
            is_played = -_WEEK_S < weeks.origin_s + weeks.wanted[column] * _WEEK_S - self.start_s < self.length_s
            source = weeks.sources(user[:n_near], offset[:n_near], column)
            if not len(known := np.flatnonzero(source >= 0)):
                source = weeks.sources(user, offset, column)
                known = np.flatnonzero(source >= 0)
                known = known[np.abs(offset[known]) <= np.abs(offset[known]).min() + _SEASON_WEEKS]
                remarks |= {_OTHER_SEASON} if is_played else set()
            if is_played and len(known) < count:
                remarks.add(_IN_STEP)
            own, free = np.full(count, -1), known[known >= count]
            own[known[known < count]] = known[known < count]
            own[own < 0] = np.resize(np.append(free, known[known < count]), (own < 0).sum())
            taken[:, :, column] = user[own], source[own]
        return taken[0], taken[1], remarks

    def _replayed(self, user: Ints, source: Ints) -> Visits:
        log, weeks = self._log, self._weeks
        cell, shift_s = (user * weeks.n_weeks + source).ravel(), ((weeks.wanted - source) * _WEEK_S).ravel()
        size = weeks.edges[cell + 1] - weeks.edges[cell]
        track = np.repeat(np.arange(len(cell)), size)
        session = np.arange(len(track)) + (weeks.edges[cell] - (np.cumsum(size) - size))[track]
        wallbox, arrival_s = track // len(weeks.wanted), self._on_clock(weeks.wall_s[session] + shift_s[track])
        departure_s = arrival_s + (log.departure_s - log.arrival_s)[session]
        # Where one record gives way to another, a car leaves when the next one comes.
        seam = np.flatnonzero((np.diff(wallbox) == 0) & ((np.diff(session) != 1) | (np.diff(shift_s[track]) != 0)))
        departure_s[seam] = np.minimum(departure_s[seam], arrival_s[seam + 1])
        return self._within(Visits(wallbox, arrival_s, departure_s, log.energy_kwh[session]))


class _Weeks(NamedTuple):
    """Weeks count from the log's first day."""

    origin_s: int
    wall_s: Ints  # of each session's arrival
    wanted: Ints  # by the run
    source: Ints  # user x week around those: that user's week in the same season, or -1
    n_weeks: int
    cut: int  # the log's last week if it is not whole, which stands in for no other
    edges: Ints  # of the sessions, by user and week

    def sources(self, user: Ints, offset: Ints, column: int) -> Ints:
        source = self.source[user, column + offset - _OFFSETS.min()]
        return np.where((source == self.cut) & (offset != 0), -1, source)
