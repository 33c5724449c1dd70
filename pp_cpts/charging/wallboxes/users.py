"""Which sessions each wallbox sees on a run's clock: those of the log as they stand, or a user's moved by weeks.

For a replay, the log is cut into weeks. In each week of the run, a wallbox plays one week of one user. That is the
user's week in the same season, moved by an offset of a few weeks so that two wallboxes of one user differ.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Bools, Floats, Ints, counted
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.stamps import DAY_S, HOUR_S
from pp_cpts.core.errors import InputError, warn
from pp_cpts.model.wallboxes.groups import Group

_HALF_HOUR_S = HOUR_S // 2  # every change of the clock falls on one
_WEEK_S = 7 * DAY_S
_WEEKS_PER_YEAR = 365.2425 / 7
_SEASON_WEEKS = 4  # how far a replay may lie from the same week of the year
_OFFSETS = np.array(sorted(range(-26, 27), key=abs))  # in weeks, the nearest first
_NO_WEEK = -1
_OTHER_SEASON = "have no sessions in a season of the run, so the nearest season stands in"
_IN_STEP = (
    "are more than their log has users and weeks in a season, so some charge in step, and peaks are too high. "
    "Give a log with more users"
)


class Visits(NamedTuple):
    """The sessions that reach into a run. Times are in seconds from its start, and a wallbox's stays never overlap."""

    wallbox: Ints  # its number in the group, in rising order
    arrival_s: Ints
    departure_s: Ints
    energy_kwh: Floats
    power_kw: Floats  # the highest that the log recorded; infinite where it is unknown

    def select(self, which: Bools | Ints) -> Visits:
        return Visits._make(part[which] for part in self)


class _Tracks(NamedTuple):
    """What each wallbox replays, as wallbox x week of the run."""

    user: Ints
    log_week: Ints
    remarks: set[str]  # where the log is too small, as the ends of sentences about the wallboxes


class _Weeks(NamedTuple):
    """A log cut into weeks, which count from its first day."""

    origin_s: int
    arrival_wall_s: Ints  # by session
    run_weeks: Ints  # those that the run touches
    same_season: Ints  # user x week around the run's: that user's week of the log in the same season, or _NO_WEEK
    n_weeks: int
    partial_week: int  # the log's last week if it is not whole, which stands in for no other
    edges: Ints  # where the sessions of each user and week begin

    def log_weeks(self, user: Ints, offset: Ints, run_week: int) -> Ints:
        """Return the week that each user plays at each offset, or _NO_WEEK. `run_week` is a place in `run_weeks`."""
        week = self.same_season[user, run_week + offset - _OFFSETS.min()]
        return np.where((week == self.partial_week) & (offset != 0), _NO_WEEK, week)


class Users:
    """A group's sessions on a clock. A wallbox sees the same sessions on a day, whichever run that day is a part of."""

    def __init__(self, group: Group, clock: Clock, share_a_connection: bool = False) -> None:
        assert clock.start is not None
        self._group = group
        self._log = group.log
        self._log_zone, self._run_zone = _zones_of_habits(group.log.zone, clock.start)
        self.clock = clock
        self.start_s = stamps.second_of(clock.start)
        self.length_s = clock.n_periods * clock.period_s
        longest_stay_days = int((group.log.departure_s - group.log.arrival_s).max()) // DAY_S
        self.margin_s = DAY_S * (longest_stay_days + 2)  # around the horizon; a day is for any zone's offset
        # Behind one connection, the cars of the horizon compete with those that leave before it or come after it.
        self._reach_s = self.margin_s - DAY_S if share_a_connection else 0
        self._first_wall_s = (self.start_s - self.margin_s) // DAY_S * DAY_S
        wall_s = np.arange(self._first_wall_s, self.start_s + self.length_s + self.margin_s, _HALF_HOUR_S)
        self._last_wall_s = int(wall_s[-1])
        instant_s = stamps.utc_seconds(wall_s, self._run_zone) if self._run_zone else wall_s
        self._wall_to_run_s = instant_s - wall_s - self.start_s  # by half hour

    @cached_property
    def planned(self) -> Visits:
        """The sessions that the run itself plays."""
        if self._group.is_replayed:
            return self._replayed(self._planned_tracks)
        return self._in_horizon(_one_at_a_time(self._as_they_stand, self._group.power_kw), self._reach_s)

    def drawn(self, generator: np.random.Generator) -> Visits:
        """Draw the sessions of a random run: other users, in other weeks of the season."""
        offset_order = self._nearest_offsets_first()
        in_season = slice(self._n_offsets_in_season)
        offset_order[:, in_season] = generator.permuted(offset_order[:, in_season], axis=1)
        visits = self._replayed(self._tracks(generator.permutation(self._log.n_users), offset_order))
        if self._group.is_replayed:
            return visits
        # Sessions as they stand leave the wallboxes idle beyond the log, and so must their draws.
        logged_s = self._as_they_stand.arrival_s
        is_after_first = visits.arrival_s > logged_s.min() - DAY_S / 2
        is_before_last = visits.arrival_s < logged_s.max() + DAY_S / 2
        return visits.select(is_after_first & is_before_last)

    def check(self) -> None:
        """Warn or refuse where the log does not fit the horizon."""
        name = self._group.name
        if self._log.zone == "UTC" and not self._run_zone:
            warn(
                f"The sessions of the wallboxes {name!r} are in UTC, and the run has no time zone, so they keep their "
                "hours in UTC. Give start its zone, as in '2024-06-12 Europe/Berlin'."
            )
        if self._group.is_replayed:
            for remark in sorted(self._planned_tracks.remarks):
                warn(f"The wallboxes {name!r} {remark}.")
            return
        logged = self._as_they_stand
        idle_s = max(logged.arrival_s.min(), self.length_s - logged.departure_s.max())
        if idle_s >= self.length_s:
            raise InputError(
                f"The sessions of the wallboxes {name!r} run from {self._log.extent}, all outside the horizon. "
                "Change start, or give the wallboxes buses, so that the sessions are moved to it."
            )
        n_played = len(self._in_horizon(logged).wallbox)
        if n_outside := len(logged.wallbox) - n_played:
            outside = counted(n_outside, "session")
            warn(f"The wallboxes {name!r} have {outside} outside the horizon, beside {n_played:,} that are played.")
        if idle_s > _WEEK_S:
            warn(f"The sessions of the wallboxes {name!r} run only from {self._log.extent}. Beyond, they are idle.")

    def _on_log_wall(self, seconds: Ints) -> Ints:
        return stamps.wall_of(stamps.at_seconds(seconds, self._log_zone)) if self._log_zone else seconds

    def _from_run_start(self, wall_s: Ints) -> Ints:
        half_hour = (wall_s - self._first_wall_s) // _HALF_HOUR_S
        return wall_s + self._wall_to_run_s.take(half_hour, mode="clip")

    def _in_horizon(self, visits: Visits, reach_s: int = 0) -> Visits:
        """Select the visits that reach into the horizon, when that is widened by `reach_s` at each end."""
        ends_after_start = visits.departure_s > np.maximum(visits.arrival_s, -reach_s)
        return visits.select(ends_after_start & (visits.arrival_s < self.length_s + reach_s))

    @cached_property
    def _as_they_stand(self) -> Visits:
        """All the log's sessions at their own times, also those that overlap or lie outside the horizon."""

        def on_clock(seconds: Ints) -> Ints:
            if self._log_zone and self._run_zone:
                return seconds - self.start_s
            return self._from_run_start(self._on_log_wall(seconds))

        log = self._log
        arrival_s = on_clock(log.arrival_s)
        departure_s = np.maximum(on_clock(log.departure_s), arrival_s + 1)  # the wall clock may have gone back
        return Visits(log.user, arrival_s, departure_s, log.energy_kwh, log.power_kw)

    @cached_property
    def _planned_tracks(self) -> _Tracks:
        users = self._group.generator(1).permutation(self._log.n_users)
        return self._tracks(users, self._nearest_offsets_first())

    def _nearest_offsets_first(self) -> Ints:
        return np.tile(np.arange(len(_OFFSETS)), (self._log.n_users, 1))

    @property
    def _n_offsets_in_season(self) -> int:
        return len(_OFFSETS) if self._log.is_habit else 2 * _SEASON_WEEKS + 1  # a habit knows no seasons

    @cached_property
    def _weeks(self) -> _Weeks:
        log = self._log
        wall_s = self._on_log_wall(log.arrival_s)
        origin_s = int(wall_s.min()) // DAY_S * DAY_S
        week = (wall_s - origin_s) // _WEEK_S
        n_weeks = int(week.max()) + 1
        run_weeks = np.arange((self._first_wall_s - origin_s) // _WEEK_S, (self._last_wall_s - origin_s) // _WEEK_S + 1)
        ends_early = n_weeks > 1 and not log.is_habit and (wall_s.max() - origin_s) % _WEEK_S < 6 * DAY_S
        user_and_week = np.maximum.accumulate(log.user * n_weeks + week)
        return _Weeks(
            origin_s=origin_s,
            arrival_wall_s=wall_s,
            run_weeks=run_weeks,
            same_season=self._weeks_in_same_season(week, run_weeks),
            n_weeks=n_weeks,
            partial_week=n_weeks - 1 if ends_early else _NO_WEEK,
            edges=np.searchsorted(user_and_week, np.arange(log.n_users * n_weeks + 1)),
        )

    def _weeks_in_same_season(self, week: Ints, run_weeks: Ints) -> Ints:
        """Find, for each user and each week around the run's, that week of the nearest year in the user's record."""
        log = self._log
        n_weeks = int(week.max()) + 1
        if log.is_habit or not self._group.is_replayed:  # there, a user's absence is a part of the load
            first = np.zeros((log.n_users, 1), int)
            last = first + n_weeks - 1
        else:
            by_user = pd.Series(week).groupby(log.user)
            first = by_user.min().to_numpy()[:, None]
            last = by_user.max().to_numpy()[:, None]
        around = np.arange(run_weeks[0] + _OFFSETS.min(), run_weeks[-1] + _OFFSETS.max() + 1)
        years_back = range(int((around[0] - n_weeks) // _WEEKS_PER_YEAR), int(around[-1] // _WEEKS_PER_YEAR) + 2)
        same_season = np.full((log.n_users, len(around)), _NO_WEEK)
        for years in sorted(years_back, key=abs, reverse=True):  # the nearest comes last, and so it stays
            moved = around - round(years * _WEEKS_PER_YEAR)
            same_season = np.where((first <= moved) & (moved <= last), moved, same_season)
        return same_season

    def _tracks(self, users: Ints, offset_order: Ints) -> _Tracks:
        """Deal out users and weeks to the wallboxes. No two share both, while the log allows it.

        The pairs of a user and an offset stand in a queue: all `users` at their first offset in `offset_order`, then
        all at their second, and so on. Each wallbox keeps the pair at its own number, where that has a record.
        """
        weeks = self._weeks
        count = self._group.count
        user = np.tile(users, len(_OFFSETS))
        offset = _OFFSETS[offset_order.T.ravel()]
        n_offsets = min(self._n_offsets_in_season, 2 * (count // len(users)) + 2 * _SEASON_WEEKS + 1)
        in_season = slice(n_offsets * len(users))
        shape = (count, len(weeks.run_weeks))
        tracks = _Tracks(np.empty(shape, np.int64), np.empty(shape, np.int64), set())
        for place, run_week in enumerate(weeks.run_weeks):
            is_played = -_WEEK_S < weeks.origin_s + run_week * _WEEK_S - self.start_s < self.length_s
            log_week = weeks.log_weeks(user[in_season], offset[in_season], place)
            recorded = np.flatnonzero(log_week != _NO_WEEK)
            if not len(recorded):
                log_week = weeks.log_weeks(user, offset, place)
                recorded = np.flatnonzero(log_week != _NO_WEEK)
                distance = np.abs(offset[recorded])
                recorded = recorded[distance <= distance.min() + _SEASON_WEEKS]
                if is_played:
                    tracks.remarks.add(_OTHER_SEASON)
            if is_played and len(recorded) < count:
                tracks.remarks.add(_IN_STEP)
            pair = _pair_of_each_wallbox(recorded, count)
            tracks.user[:, place] = user[pair]
            tracks.log_week[:, place] = log_week[pair]
        return tracks

    def _replayed(self, tracks: _Tracks) -> Visits:
        log = self._log
        weeks = self._weeks
        # A slot is one week of one wallbox, and it plays a block: one week of one user.
        block = (tracks.user * weeks.n_weeks + tracks.log_week).ravel()
        n_sessions = weeks.edges[block + 1] - weeks.edges[block]
        slot = np.repeat(np.arange(len(block)), n_sessions)
        first_of_slot = np.cumsum(n_sessions) - n_sessions
        session = np.arange(len(slot)) + (weeks.edges[block] - first_of_slot)[slot]
        wallbox = slot // len(weeks.run_weeks)
        shift_s = ((weeks.run_weeks - tracks.log_week) * _WEEK_S).ravel()[slot]
        arrival_s = self._from_run_start(weeks.arrival_wall_s[session] + shift_s)
        departure_s = arrival_s + (log.departure_s - log.arrival_s)[session]
        # Where one record gives way to another, a car leaves when the next one comes.
        changes_record = (np.diff(session) != 1) | (np.diff(shift_s) != 0)
        seam = np.flatnonzero((np.diff(wallbox) == 0) & changes_record)
        departure_s[seam] = np.minimum(departure_s[seam], arrival_s[seam + 1])
        visits = Visits(wallbox, arrival_s, departure_s, log.energy_kwh[session], log.power_kw[session])
        return self._in_horizon(_one_at_a_time(visits, self._group.power_kw), self._reach_s)


def _zones_of_habits(log_zone: str, start: pd.Timestamp) -> tuple[str, str]:
    """Return the zones whose wall clocks the drivers live by, in the log and in the run.

    A log from Oslo keeps its evenings in a run in New York. But UTC, or an offset that the other zone has in some
    season, is only a way to write times down, and so the other zone counts for both.
    """
    run_zone = stamps.zone_name(start.tz)
    if not log_zone or not run_zone:
        return log_zone, run_zone

    def only_writes_down(zone: str, place: str) -> bool:
        if not stamps.is_fixed_offset(zone):
            return False
        seasons_s = stamps.second_of(start) + 91 * DAY_S * np.arange(4)
        walls_s = (stamps.wall_of(stamps.at_seconds(seasons_s, name)) for name in (zone, place))
        return zone == "UTC" or bool(np.equal(*walls_s).any())

    if only_writes_down(log_zone, run_zone):
        return run_zone, run_zone
    if only_writes_down(run_zone, log_zone):
        return log_zone, log_zone
    return log_zone, run_zone


def _pair_of_each_wallbox(recorded: Ints, count: int) -> Ints:
    """Give each wallbox the pair at its own number if that is recorded, else a free one, and else a taken one."""
    taken = recorded[recorded < count]
    free = recorded[recorded >= count]
    pair = np.arange(count)
    lacks_record = np.ones(count, bool)
    lacks_record[taken] = False
    pair[lacks_record] = np.resize(np.append(free, taken), lacks_record.sum())
    return pair


def _one_at_a_time(visits: Visits, rating_kw: float) -> Visits:
    """Make the stays at each wallbox follow each other, so that together they cannot pass its rating.

    A stay ends when the next car comes. That one's stay then lasts until both have left, and takes over the energy that
    the first could not get in time at full power.
    """
    if not ((np.diff(visits.wallbox) == 0) & (visits.departure_s[:-1] > visits.arrival_s[1:])).any():
        return visits
    visits = visits.select(np.lexsort((visits.arrival_s, visits.wallbox)))  # a copy, which is changed below
    wallbox, arrival_s, departure_s, energy_kwh, power_kw = visits
    departure_s[:] = pd.Series(departure_s).groupby(wallbox).cummax()
    for earlier in np.flatnonzero((np.diff(wallbox) == 0) & (departure_s[:-1] > arrival_s[1:])):
        later = earlier + 1
        most_kw = min(rating_kw, power_kw[earlier])
        alone_h = (arrival_s[later] - arrival_s[earlier]) / HOUR_S
        shared_h = (departure_s[earlier] - arrival_s[later]) / HOUR_S
        handed_kwh = max(energy_kwh[earlier] - most_kw * alone_h, 0)
        if alone_h > 0:  # what would not have fitted into its own stay either remains unmet there
            handed_kwh = min(handed_kwh, most_kw * shared_h)
        departure_s[earlier] = arrival_s[later]
        energy_kwh[earlier] -= handed_kwh
        energy_kwh[later] += handed_kwh
        if handed_kwh > 0:
            power_kw[later] += power_kw[earlier]  # two cars charge at once
    return visits
