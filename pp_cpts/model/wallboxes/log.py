"""A log of sessions as arrays: checked from a user's table, and as a net stores it."""

from __future__ import annotations

import hashlib
import heapq
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Bools, Floats, Ints, counted, label, listed
from pp_cpts.core.clock import stamps
from pp_cpts.core.errors import InputError, warn

LONGEST_STAY_DAYS = 366
_REQUIRED = ("arrival", "departure", "energy_kwh")
_MOST_KWH = 2000  # a larger median is probably in Wh


@dataclass(frozen=True, eq=False)
class SessionLog:
    """Sessions as arrays, sorted by user and then by arrival. A user is whoever charges at one wallbox."""

    user: Ints  # counted from 0
    arrival_s: Ints  # since 1970: in UTC if there is a zone, else on the wall
    departure_s: Ints
    energy_kwh: Floats
    power_kw: Floats  # the session's highest; infinite where it is unknown
    zone: str
    user_names: np.ndarray | None  # by session; None for a habit

    @property
    def n_users(self) -> int:
        return int(self.user[-1]) + 1

    @property
    def is_habit(self) -> bool:
        return self.user_names is None

    @property
    def extent(self) -> str:
        """The span from the first arrival to the last departure, in words."""
        first, last = stamps.at_seconds(np.array([self.arrival_s.min(), self.departure_s.max()]), self.zone)
        return f"{stamps.written(first)} to {stamps.written(last)}"

    def sessions(self) -> pd.DataFrame:
        """Return the sessions as a table, as `read_sessions` does."""
        columns = {
            "arrival": stamps.at_seconds(self.arrival_s, self.zone),
            "departure": stamps.at_seconds(self.departure_s, self.zone),
            "energy_kwh": self.energy_kwh,
            "user": self.user_names,
        }
        return pd.DataFrame(columns | self._power_column())

    def stored(self) -> pd.DataFrame:
        """Return the rows for `net.cpts_session`, named by a digest of their values.

        Times are numbers there, since neither JSON nor Excel keeps several zones in a column.
        """
        numbers = {name: getattr(self, name) for name in ("user", "arrival_s", "departure_s", "energy_kwh")}
        numbers |= self._power_column()
        content = self.zone.encode() + b"".join(values.tobytes() for values in numbers.values())
        name = f"sessions_{hashlib.sha256(content).hexdigest()[:12]}"
        texts = {"user_name": self.user_names, "zone": self.zone or None}
        return pd.DataFrame({"name": name, "row": np.arange(len(self.user)), **numbers, **texts})

    def _power_column(self) -> dict[str, Floats]:
        """Return power_kw with blanks where it is unknown, or nothing if it is unknown throughout."""
        is_known = np.isfinite(self.power_kw)
        return {"power_kw": np.where(is_known, self.power_kw, np.nan)} if is_known.any() else {}


def stored_log(rows: pd.DataFrame) -> SessionLog:
    """Rebuild a log from its rows of `net.cpts_session`."""
    rows = rows.drop_duplicates("row").sort_values("row")  # merged nets may each bring the same log
    where = "net.cpts_session"
    zone = rows["zone"].iloc[0]
    return SessionLog(
        user=checks.column(rows, "user", where).astype(np.int64),
        arrival_s=checks.column(rows, "arrival_s", where).astype(np.int64),
        departure_s=checks.column(rows, "departure_s", where).astype(np.int64),
        energy_kwh=checks.column(rows, "energy_kwh", where),
        power_kw=_power_kw(rows, where),
        zone="" if checks.is_blank(zone) else str(zone),
        user_names=rows["user_name"].to_numpy(),
    )


def read_log(sessions: Any, stay_at_buses: bool) -> tuple[SessionLog, pd.Series]:
    """Check a user's table of sessions, and number its users.

    If the sessions stay at their buses, a user counts once at each bus, and the bus of each is returned too.
    """
    table, zone = _checked(sessions)
    if stay_at_buses and (lacks_bus := _is_blank(table["bus"])).any():
        raise InputError(f"sessions, rows {listed(table.index[lacks_bus])} have no bus. Fill it in, or drop them.")
    table = table.sort_values("arrival_s", kind="stable")
    table = table.assign(user=_with_unnamed_dealt_out(table))
    user = _user_numbers(table, stay_at_buses)
    order = np.argsort(user, kind="stable")
    table = table.iloc[order]
    log = SessionLog(
        user=user[order].astype(np.int64),
        arrival_s=table["arrival_s"].to_numpy(),
        departure_s=table["departure_s"].to_numpy(),
        energy_kwh=table["energy_kwh"].to_numpy(),
        power_kw=table["power_kw"].to_numpy(),
        zone=zone,
        user_names=table["user"].map(label).to_numpy(),
    )
    if len(overlapping := _overlapping_rows(table, log.user)):
        warn(
            f"{_overlap_in_words(overlapping)} Such sessions share their wallbox's power, so some may end short of "
            "their energy. Correct their times, or name each outlet in the column user. Without that column, the "
            "sessions are dealt out to as many wallboxes as they need."
        )
    return log, table["bus"].groupby(log.user).first() if stay_at_buses else pd.Series()


def _checked(sessions: Any) -> tuple[pd.DataFrame, str]:
    """Return the table with checked numbers and with its times in seconds, and its zone."""
    if not isinstance(sessions, pd.DataFrame) or sessions.empty or not set(_REQUIRED) <= set(sessions):
        raise InputError(
            f"sessions must be a table with {listed(_REQUIRED)}, as pp_cpts.read_sessions returns, or the name of a "
            "habit: 'home', 'work' or 'depot'."
        )
    if not all(pd.api.types.is_datetime64_any_dtype(sessions[name]) for name in ("arrival", "departure")):
        raise InputError("The sessions' arrival and departure are no timestamps. Convert them with pd.to_datetime.")
    arrival = pd.DatetimeIndex(sessions["arrival"])
    departure = pd.DatetimeIndex(sessions["departure"])
    if (arrival.tz is None) != (departure.tz is None):
        raise InputError("Only one of the sessions' arrival and departure has a time zone. Give it to both.")
    stay = departure - arrival
    for fault, is_wrong in (
        ("lack an arrival or a departure", stay.isna()),
        ("do not end after they begin", stay < pd.Timedelta(seconds=1)),
        (f"last more than {LONGEST_STAY_DAYS} days", stay > pd.Timedelta(days=LONGEST_STAY_DAYS)),
    ):
        if is_wrong.any():
            raise InputError(f"sessions, rows {listed(sessions.index[is_wrong])} {fault}. Correct or drop them.")
    energy_kwh = checks.column(sessions, "energy_kwh", "sessions", checks.NON_NEGATIVE)
    if np.median(energy_kwh) > _MOST_KWH:
        warn(f"The sessions take about {np.median(energy_kwh):,.0f} kWh each, which looks like Wh. Divide by 1,000.")
    table = sessions.assign(
        arrival_s=stamps.seconds_of(arrival),
        departure_s=stamps.seconds_of(departure),
        energy_kwh=energy_kwh,
        power_kw=_power_kw(sessions, "sessions"),
    )
    return table, stamps.zone_name(arrival.tz)


def _power_kw(table: pd.DataFrame, where: str) -> Floats:
    """Read the optional column power_kw. A meter that did not record it leaves a blank or a 0."""
    power_kw = checks.column(table, "power_kw", where, checks.NON_NEGATIVE_OR_INFINITE, default=np.inf)
    return np.where(power_kw > 0, power_kw, np.inf)


def _is_blank(column: pd.Series) -> Bools:
    return column.astype(object).map(checks.is_blank).to_numpy(bool)


def _user_numbers(table: pd.DataFrame, stay_at_buses: bool) -> Ints:
    """Number the users in the order of their first arrival, bus by bus if they stay there."""
    if not stay_at_buses:
        return pd.factorize(table["user"])[0]
    bus = pd.factorize(table["bus"])[0]
    user = table.groupby(["bus", "user"], sort=False, observed=True).ngroup().to_numpy()
    return np.unique(bus * len(table) + user, return_inverse=True)[1]


def _with_unnamed_dealt_out(table: pd.DataFrame) -> np.ndarray:
    """Return each session's user. Those without one are dealt out to as few made-up users as keep them apart.

    The table is sorted by arrival. Each session goes to the user at its bus who has been idle longest, or to a new one
    if all are busy. That is the greedy algorithm of interval partitioning.
    """
    users = table["user"].astype(object).to_numpy(copy=True) if "user" in table else np.full(len(table), None)
    is_unnamed = _is_blank(pd.Series(users))
    unnamed = table[is_unnamed]
    sites = pd.factorize(unnamed["bus"])[0] if "bus" in table else np.zeros(len(unnamed), int)
    queues: dict[int, list[tuple[int, int]]] = {}  # by site, a heap of when each made-up user leaves, and its number
    n_users = 0
    for row, site, arrival_s, departure_s in zip(
        np.flatnonzero(is_unnamed), sites, unnamed["arrival_s"], unnamed["departure_s"]
    ):
        queue = queues.setdefault(site, [])
        if queue and queue[0][0] <= arrival_s:
            number = heapq.heappop(queue)[1]
        else:
            n_users += 1
            number = n_users
        heapq.heappush(queue, (departure_s, number))
        users[row] = f"unnamed {number}"
    outcome = f"dealt out to {counted(n_users, 'made-up user')}, each with a wallbox of its own"
    if "user" in table and n_users:
        warn(f"sessions, rows {listed(unnamed.index)} have no user, so they are {outcome}. Fill it in, or drop them.")
    elif n_users > len(queues):
        warn(
            f"{_overlap_in_words(_overlapping_rows(unnamed, sites))} So the sessions are {outcome}. Add a column user "
            "to say who charges where."
        )
    return users


def _overlapping_rows(table: pd.DataFrame, wallbox: Ints) -> pd.Index:
    """Find the sessions that begin while an earlier one holds their wallbox. Each wallbox's are sorted by arrival."""
    busy_until_s = pd.Series(table["departure_s"].to_numpy()).groupby(wallbox).cummax()
    return table.index[table["arrival_s"].to_numpy() < busy_until_s.groupby(wallbox).shift().to_numpy()]


def _overlap_in_words(rows: pd.Index) -> str:
    return f"At one wallbox, {counted(len(rows), 'session')} would overlap an earlier one: rows {listed(rows)}."
