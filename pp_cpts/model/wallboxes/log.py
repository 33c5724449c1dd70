"""A log of sessions as arrays: from a user's table, from a made-up habit, and as a net stores it."""

from __future__ import annotations

import functools
import hashlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, Ints, counted, label, listed
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.stamps import DAY_S, HOUR_S
from pp_cpts.core.errors import InputError, warn

_MONDAY_S = 19_723 * DAY_S  # 1 January 2024
_HABIT_USERS, _HABIT_DAYS = 1000, 371
_MOST_KWH, _LONGEST_STAY_DAYS = 2000, 366


class _Habit(NamedTuple):
    """Pairs are for a weekday and for the weekend. Times are normal, in hours from the day's start."""

    probability: tuple[float, float]
    arrival_h: tuple[float, float]
    arrival_spread_h: float
    departure_h: tuple[float, float]  # by the day on which the car leaves
    departure_spread_h: float
    energy_kwh: float
    energy_spread: float  # lognormal, as a share of the mean


HABITS = {
    "home": _Habit((0.5, 0.5), (18, 17), 2.0, (31.5, 33.5), 0.8, 13, 0.6),
    "work": _Habit((0.6, 0), (8, 8), 0.8, (16.5, 16.5), 1.0, 10, 0.5),
    "depot": _Habit((0.95, 0), (17, 17), 1.0, (30, 30), 0.5, 40, 0.3),
}


@dataclass(frozen=True, eq=False)
class SessionLog:
    """Arrays run over the sessions, by user and then by arrival."""

    user: Ints  # counted from 0
    arrival_s: Ints  # since 1970: in UTC if there is a zone, else on the wall
    departure_s: Ints
    energy_kwh: Floats
    zone: str
    user_names: np.ndarray | None  # by session; None for a habit

    @property
    def n_users(self) -> int:
        return int(self.user[-1]) + 1

    @property
    def is_habit(self) -> bool:
        return self.user_names is None

    def wall_s(self, seconds: Ints) -> Ints:
        return stamps.wall_of(stamps.at_seconds(seconds, self.zone)) if self.zone else seconds

    @property
    def extent(self) -> str:
        first, last = stamps.at_seconds(np.array([self.arrival_s.min(), self.departure_s.max()]), self.zone)
        return f"{stamps.written(first)} to {stamps.written(last)}"

    def sessions(self) -> pd.DataFrame:
        """As `read_sessions` gives them."""
        times = {name: stamps.at_seconds(getattr(self, f"{name}_s"), self.zone) for name in ("arrival", "departure")}
        return pd.DataFrame(times | {"energy_kwh": self.energy_kwh, "user": self.user_names})

    def stored(self) -> pd.DataFrame:
        """Under a digest of the values. Times are numbers, since neither JSON nor Excel keeps several zones."""
        numbers = {name: getattr(self, name) for name in ("user", "arrival_s", "departure_s", "energy_kwh")}
        digest = hashlib.sha256(self.zone.encode() + b"".join(own.tobytes() for own in numbers.values())).hexdigest()
        texts = {"user_name": self.user_names, "zone": self.zone or None}
        return pd.DataFrame({"name": f"sessions_{digest[:12]}", "row": np.arange(len(self.user)), **numbers, **texts})


def stored_log(rows: pd.DataFrame) -> SessionLog:
    rows = rows.drop_duplicates("row").sort_values("row")  # merged nets may each bring the same log
    user, arrival_s, departure_s, energy_kwh = (
        checks.column(rows, name, "net.cpts_session") for name in ("user", "arrival_s", "departure_s", "energy_kwh")
    )
    zone = "" if checks.is_blank(rows["zone"].iloc[0]) else str(rows["zone"].iloc[0])
    whole = (own.astype(np.int64) for own in (user, arrival_s, departure_s))
    return SessionLog(next(whole), next(whole), next(whole), energy_kwh, zone, rows["user_name"].to_numpy())


@functools.cache
def habit_log(name: str) -> SessionLog:
    habit, generator = HABITS[name], np.random.default_rng(list(HABITS).index(name))
    is_weekend = (np.arange(_HABIT_DAYS + 1) % 7 >= 5).astype(int)
    user, day = np.nonzero(generator.random((_HABIT_USERS, _HABIT_DAYS)) < np.take(habit.probability, is_weekend[:-1]))
    early, late, size = np.clip(generator.standard_normal((3, len(day))), -2.5, 2.5)
    arrival_h = np.take(habit.arrival_h, is_weekend[day]) + habit.arrival_spread_h * early
    departure_h = np.take(habit.departure_h, is_weekend[day + int(habit.departure_h[0] // 24)])
    departure_h = departure_h + habit.departure_spread_h * late
    energy = np.exp(np.sqrt(np.log1p(habit.energy_spread**2)) * size)
    arrival_s, departure_s = (_MONDAY_S + DAY_S * day + (HOUR_S * h).astype(np.int64) for h in (arrival_h, departure_h))
    return SessionLog(user, arrival_s, departure_s, habit.energy_kwh * energy / energy.mean(), "", None)


def read_log(sessions: Any, stay_at_buses: bool) -> tuple[SessionLog, pd.Series]:
    """With the bus of each user, if the sessions stay at their buses. Users then count bus by bus."""
    table, zone = _checked(sessions)
    owners = [name for name in ("bus", "user") if name in table]
    owners = owners if stay_at_buses else owners[-1:]
    for name in owners:
        if (is_blank := table[name].map(checks.is_blank).astype(bool)).any():
            raise InputError(
                f"sessions, rows {listed(table.index[is_blank])} have no {name}. Fill it in, or drop them."
            )
    table = table.sort_values("arrival_s", kind="stable").assign(everyone=0)
    site = pd.factorize(table["bus"])[0] if stay_at_buses else np.zeros(len(table), int)
    own = table.groupby(owners or ["everyone"], sort=False, observed=True).ngroup().to_numpy()
    user = np.unique(site * len(table) + own, return_inverse=True)[1]
    table, user = table.iloc[np.argsort(user, kind="stable")], np.sort(user)
    names = table[owners[-1] if owners else "everyone"].astype(object).map(label).to_numpy()
    numbers = (table[name].to_numpy() for name in ("arrival_s", "departure_s", "energy_kwh"))
    log = SessionLog(user.astype(np.int64), next(numbers), next(numbers), next(numbers), zone, names)
    _warn_of_overlaps(log, table.index, "user" in table)
    return log, table["bus"].groupby(user).first() if stay_at_buses else pd.Series()


def _checked(sessions: Any) -> tuple[pd.DataFrame, str]:
    names = ["arrival", "departure", "energy_kwh"]
    if not isinstance(sessions, pd.DataFrame) or sessions.empty or not set(names) <= set(sessions):
        raise InputError(
            f"sessions must be a table with {listed(names)}, as pp_cpts.read_sessions returns, or one of "
            f"{listed(HABITS)}."
        )
    if not all(pd.api.types.is_datetime64_any_dtype(sessions[name]) for name in names[:2]):
        raise InputError("The sessions' arrival and departure are no timestamps. Convert them with pd.to_datetime.")
    arrival, departure = (pd.DatetimeIndex(sessions[name]) for name in names[:2])
    if (arrival.tz is None) != (departure.tz is None):
        raise InputError("Only one of the sessions' arrival and departure has a time zone. Give it to both.")
    for fault, is_wrong in (
        ("lack an arrival or a departure", arrival.isna() | departure.isna()),
        ("do not end after they begin", departure - arrival < pd.Timedelta(seconds=1)),
        (f"last more than {_LONGEST_STAY_DAYS} days", departure - arrival > pd.Timedelta(days=_LONGEST_STAY_DAYS)),
    ):
        if is_wrong.any():
            raise InputError(f"sessions, rows {listed(sessions.index[is_wrong])} {fault}. Correct or drop them.")
    energy_kwh = checks.column(sessions, "energy_kwh", "sessions", checks.NON_NEGATIVE)
    if np.median(energy_kwh) > _MOST_KWH:
        warn(f"The sessions take about {np.median(energy_kwh):,.0f} kWh each, which looks like Wh. Divide by 1,000.")
    seconds = {"arrival_s": stamps.seconds_of(arrival), "departure_s": stamps.seconds_of(departure)}
    return sessions.assign(energy_kwh=energy_kwh, **seconds), stamps.zone_name(arrival.tz)


def _warn_of_overlaps(log: SessionLog, rows: pd.Index, has_users: bool) -> None:
    busy_until_s = pd.Series(log.departure_s).groupby(log.user).cummax().to_numpy()
    if len(later := 1 + np.flatnonzero((log.arrival_s[1:] < busy_until_s[:-1]) & (np.diff(log.user) == 0))):
        remedy = "Correct their times" if has_users else "Add a column user, with a name for each wallbox"
        warn(
            f"At one wallbox, {counted(len(later), 'session')} would overlap an earlier one: rows "
            f"{listed(rows[later])}. Each is played on its own, so together they may pass power_kw. {remedy}."
        )
