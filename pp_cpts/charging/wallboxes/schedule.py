"""One group of wallboxes under one price sheet: the prices that its cars see, its load and its bills."""

from __future__ import annotations

import datetime as dt
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.charging.wallboxes.charging import SPREAD, Stays, Steps, charge, mean_kw, spare_time_s
from pp_cpts.charging.wallboxes.depot import manage
from pp_cpts.charging.wallboxes.figures import METER_COLUMNS, WALLBOX_COLUMNS
from pp_cpts.charging.wallboxes.users import Users, Visits
from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import Timed, Times
from pp_cpts.core.clock.stamps import DAY_S, HOUR_S
from pp_cpts.core.errors import warn
from pp_cpts.model.tariffs.billing import BILL_COLUMNS, Billing
from pp_cpts.model.tariffs.sheet import Tariff, billing_of
from pp_cpts.model.tariffs.timeline import Timeline
from pp_cpts.model.wallboxes.groups import BEHAVIOURS, Group

_CELLS_AT_ONCE = 8_000_000  # wallboxes x steps, when bills are worked out
_PRICE_DECIMALS = 9  # prices that differ by rounding alone count as equal
_DELAY_STREAM = 2  # among the group's streams of random numbers
_HASH_PRIME = 1_000_003


class Powers(NamedTuple):
    """The most that a group may draw, each as a number or a series."""

    power_kw: Timed | float  # at each wallbox
    max_draw_kw: Timed | float | None  # at the connection that they share; None if each has its own


class GroupSchedule:
    """One group under one sheet. Stays reach beyond the horizon, so its prices do too."""

    def __init__(
        self, group: Group, users: Users, sheet: Tariff | None, wholesale: list[Timed | float], powers: Powers
    ) -> None:
        self._group = group
        self.users = users
        self.sheet = sheet
        rules = sheet or Tariff()
        timeline = _timeline(users, rules, [*wholesale, *powers])
        energy_per_mwh = np.zeros(len(timeline.seconds))
        for energy_charge in rules.at_hours_of_use(0).energy:
            rate = _on_timeline(energy_charge.series or energy_charge.per_mwh, timeline)
            energy_per_mwh = np.where(timeline.under(energy_charge), rate, energy_per_mwh)
        wholesale_per_mwh = np.zeros(len(timeline.seconds))
        for price in wholesale:
            wholesale_per_mwh += _on_timeline(price, timeline) / len(wholesale)
        start_s = timeline.seconds - users.start_s
        self._slice_s = timeline.slice_s
        self._price = Steps.of(start_s, (energy_per_mwh + wholesale_per_mwh).round(_PRICE_DECIMALS))
        self._power_kw = Steps.of(start_s, _on_timeline(powers.power_kw, timeline))
        self._max_draw_kw = None
        if powers.max_draw_kw is not None:
            self._max_draw_kw = Steps.of(start_s, _on_timeline(powers.max_draw_kw, timeline))
        self._wholesale_per_mwh = wholesale_per_mwh[(start_s >= 0) & (start_s < users.length_s)]

    def by_load(self, visits: Visits, step_s: int) -> tuple[Floats, float]:
        """Charge the visits. Return the MW by step and row of `net.load`, and the MWh that stay unmet."""
        if self._max_draw_kw is not None:
            load_mw, _, unmet_mwh = self._managed(visits, step_s)
        else:
            position = self._group.wallboxes["position"].to_numpy()
            stays = self._stays(visits, self._group.wallboxes["number"].to_numpy(), position)
            load_mw, unmet_mwh = self._charged(stays, position[-1] + 1, step_s)
        return load_mw.T, float(unmet_mwh.sum())

    def billed(self) -> tuple[Floats, pd.DataFrame]:
        """Charge the planned visits. Return the MW by period and row, and a table with a row for each wallbox."""
        group = self._group
        numbers = group.wallboxes["number"].to_numpy()
        if self._max_draw_kw is not None:
            load_mw, meters = self._metered_together()
        else:
            meters = self._metered_alone(numbers)
            load_mw, _ = self.by_load(self.users.planned, self.users.clock.period_s)
        table = pd.DataFrame(meters, columns=METER_COLUMNS).assign(
            name=group.name,
            bus=group.wallboxes["bus"],
            behaviour=np.array(BEHAVIOURS, object)[group.behaviour[numbers]],
            power_kw=group.power_kw,
        )
        return load_mw, table[WALLBOX_COLUMNS]

    def _metered_alone(self, numbers: Ints) -> Floats:
        """Meter each wallbox alone, on steps as fine as its sheet needs. The columns are METER_COLUMNS."""
        step_s = self._slice_s
        billing = self._billing()
        n_cells = len(numbers) * (self.users.length_s // step_s)
        n_parts = min(int(np.ceil(n_cells / _CELLS_AT_ONCE)), len(numbers))
        rows = []
        for part in np.array_split(numbers, n_parts):
            stays = self._stays(self.users.planned, part, np.arange(len(part)))
            load_mw, unmet_mwh = self._charged(stays, len(part), step_s)
            rows.append(np.column_stack([load_mw.sum(axis=1) * step_s / HOUR_S, unmet_mwh, _bills(billing, load_mw)]))
        return np.vstack(rows)

    def _metered_together(self) -> tuple[Floats, Floats]:
        """Meter each connection, and share its bill out by energy, or equally if it draws none.

        Return the MW by period and connection, and METER_COLUMNS by wallbox.
        """
        load_mw, energy_mwh, unmet_mwh = self._managed(self.users.planned, self._slice_s)
        connection = self._group.wallboxes["position"].to_numpy()
        connection_mwh = np.bincount(connection, energy_mwh)[connection]
        equal_share = 1 / np.bincount(connection)[connection]
        share = np.divide(energy_mwh, connection_mwh, out=equal_share, where=connection_mwh > 0)
        bills = share[:, None] * _bills(self._billing(), load_mw)[connection]
        by_period_mw = load_mw.reshape(len(load_mw), self.users.clock.n_periods, -1).mean(axis=2)
        return by_period_mw.T, np.column_stack([energy_mwh, unmet_mwh, bills])

    def _billing(self) -> Billing | None:
        """Lay the sheet out on the meters' steps, if there is one."""
        if self.sheet is None:
            return None
        times = times_of(self.users.clock, self._slice_s)
        billing = billing_of(self.sheet, times, np.full(len(times), self._slice_s), self._wholesale_per_mwh)
        if billing.share_note:
            warn(billing.share_note)
        return billing

    def _managed(self, visits: Visits, step_s: int) -> tuple[Floats, Floats, Floats]:
        """Charge the visits under load management. Return connection x step in MW, and by wallbox MWh and unmet MWh.

        A connection is a row of `net.load`. A group has one, unless merged nets have each brought a copy of it.
        """
        assert self._max_draw_kw is not None
        length_s = self.users.length_s
        load_kw = []
        energy_kwh = []
        unmet_kwh = []
        for _, numbers in self._group.wallboxes.groupby("position")["number"]:
            stays = self._stays(visits, numbers.to_numpy(), np.arange(len(numbers)))
            managed = manage(stays, self._price, self._power_kw, self._max_draw_kw, length_s)
            load_kw.append(mean_kw(managed.load, float(step_s), length_s // step_s))
            energy_kwh.append(np.bincount(stays.row, managed.charged_kwh, len(numbers)))
            unmet_kwh.append(self._unmet_by_row(stays, managed.unmet_kwh, len(numbers)))
        return np.array(load_kw) / 1000, np.concatenate(energy_kwh) / 1000, np.concatenate(unmet_kwh) / 1000

    def _stays(self, visits: Visits, numbers: Ints, rows: Ints) -> Stays:
        """Pick the visits of the wallboxes with these numbers. Each wallbox adds its load to its entry of `rows`."""
        first = np.searchsorted(visits.wallbox, numbers)
        n_visits = np.searchsorted(visits.wallbox, numbers, "right") - first
        visits_before = np.cumsum(n_visits) - n_visits
        picked = np.arange(n_visits.sum()) + np.repeat(first - visits_before, n_visits)
        visits = Visits._make(part[picked] for part in visits)
        stays = Stays(
            row=np.repeat(rows, n_visits),
            arrival_s=visits.arrival_s.astype(float),
            departure_s=visits.departure_s.astype(float),
            energy_kwh=visits.energy_kwh,
            power_kw=visits.power_kw,
            behaviour=self._group.behaviour[visits.wallbox],
            delay_s=np.zeros(len(picked)),
        )
        if not self._group.random_delay_min:
            return stays
        delay_s = np.minimum(self._wished_delays_s(visits), spare_time_s(stays, self._power_kw))
        return stays._replace(delay_s=np.where(stays.behaviour == SPREAD, 0.0, delay_s))

    def _wished_delays_s(self, visits: Visits) -> Floats:
        """Draw each visit's random delay, whether or not its stay allows it."""
        group = self._group
        # A hash takes the place of a generator, so that a session's delay does not depend on the horizon.
        salt = group.generator(_DELAY_STREAM).integers(2**40)
        keys = (visits.arrival_s + self.users.start_s) * _HASH_PRIME + visits.wallbox + salt
        return 60 * group.random_delay_min * (pd.util.hash_array(keys) / 2.0**64)

    def _charged(self, stays: Stays, n_rows: int, step_s: int) -> tuple[Floats, Floats]:
        """Charge each car by itself. Return the MW by row and step, and the unmet MWh by row."""
        length_s = self.users.length_s
        load, unmet_kwh = charge(stays, self._price, self._power_kw, step_s, (n_rows, length_s // step_s))
        load /= 1000  # from kW to MW, in place since it is large
        return load, self._unmet_by_row(stays, unmet_kwh, n_rows) / 1000

    def _unmet_by_row(self, stays: Stays, unmet_kwh: Floats, n_rows: int) -> Floats:
        """Sum up the unmet kWh of the cars that leave within the horizon."""
        leaves_within = (stays.departure_s > 0) & (stays.departure_s <= self.users.length_s)
        return np.bincount(stays.row, unmet_kwh * leaves_within, n_rows).astype(float)


def _bills(billing: Billing | None, load_mw: Floats) -> Floats:
    """Bill meter x step as meter x BILL_COLUMNS, which are NaN without a sheet."""
    if billing is None:
        return np.full((len(load_mw), len(BILL_COLUMNS)), np.nan)
    return billing.bills(load_mw)


def times_of(clock: Clock, step_s: int) -> Times:
    """Cut a clock's span into equal steps."""
    assert clock.start is not None
    first_s = stamps.seconds_of(pd.DatetimeIndex([clock.start]))[0]
    return Times(first_s + np.arange(0, clock.n_periods * clock.period_s, step_s), stamps.zone_name(clock.start.tz))


def _timeline(users: Users, sheet: Tariff, others: list[Timed | float | None]) -> Timeline:
    """Cut the horizon and its margins into slices within which no price and no power changes."""
    steps_s = [users.clock.period_s]
    steps_s += [rule.step_s for rule in (*sheet.energy, *sheet.demand)]
    steps_s += [60 * demand_charge.window_min for demand_charge in sheet.demand]
    for series in (*others, *(energy_charge.series for energy_charge in sheet.energy)):
        if isinstance(series, Timed):
            steps_s += [int(series.times.step_s), int(series.times.seconds[0])]
    first = Times(np.array([users.start_s - users.margin_s]), times_of(users.clock, DAY_S).zone)
    holidays = [dt.date.fromisoformat(date) for date in sheet.holidays]
    return Timeline(first, np.array([users.length_s + 2 * users.margin_s]), steps_s, holidays)


def _on_timeline(series: Timed | float, timeline: Timeline) -> Floats:
    """Give a series' value in each slice. Beyond its ends, its first and its last day repeat."""
    if not isinstance(series, Timed):
        return np.full(len(timeline.seconds), series)
    times = series.times
    if times.zone and times.has_dates and timeline.zone:
        known_s = times.seconds
        wanted_s = timeline.seconds
    else:
        known_s = stamps.wall_of(times.index) if times.has_dates else times.seconds
        wanted_s = timeline.wall_s
    first_s = known_s.min()
    end_s = known_s.max() + (times.step_s or DAY_S)
    wanted_s = wanted_s - DAY_S * np.minimum((wanted_s - first_s) // DAY_S, 0)
    wanted_s = wanted_s - DAY_S * np.maximum((wanted_s - end_s) // DAY_S + 1, 0)
    order = np.argsort(known_s, kind="stable")
    latest_known = np.maximum(np.searchsorted(known_s[order], wanted_s, "right") - 1, 0)
    return series.values[order[latest_known]]
