"""A net's wallboxes on the clock of a run: their prices, their load and their bills."""

from __future__ import annotations

import copy
import datetime as dt
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.charging.wallboxes.charging import SPREAD, Stays, Steps, charge
from pp_cpts.charging.wallboxes.result import WALLBOX_COLUMNS, WallboxLoad
from pp_cpts.charging.wallboxes.users import Users, Visits
from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, Ints, listed
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import Timed, Times, resampled
from pp_cpts.core.clock.stamps import DAY_S, HOUR_S
from pp_cpts.core.errors import InputError, warn
from pp_cpts.core.memory import refuse_beyond_memory
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import BASE, Profiles, StoredProfiles
from pp_cpts.model.tariffs.billing import BILL_COLUMNS
from pp_cpts.model.tariffs.sheet import Tariff, billing_of
from pp_cpts.model.tariffs.timeline import Timeline
from pp_cpts.model.wallboxes.groups import BEHAVIOURS, Group, read_groups

_CELLS_AT_ONCE = 8_000_000  # wallboxes x steps


def shared_sheet(tariff: Any) -> Tariff | None:
    """The run's tariff, if it is one that wallboxes can pay too."""
    return tariff if isinstance(tariff, Tariff) else Tariff(tariff) if checks.is_number(tariff) else None


class Wallboxes:
    """Those in service. Its methods take the run's clock, or that of some of its periods."""

    def __init__(self, net: Net, stored: StoredProfiles, profiles: Profiles) -> None:
        self.groups = [group for group in read_groups(net) if len(group.wallboxes)]
        self.clock, self._users = profiles.clock, dict[tuple[int, Clock], Users]()
        if self.groups and self.clock.start is None:
            raise InputError(
                f"The wallboxes {listed(group.name for group in self.groups)} cannot be placed in time, since the "
                "study has no clock. Give it a start, such as '2024-06-12 Europe/Berlin', or set them out of service."
            )
        loads = [group.loads[group.loads["in_service"]] for group in self.groups]
        self.buses = pd.concat([own["bus"] for own in loads]) if loads else pd.Series(dtype=int)  # by row of net.load
        self.power_kw = [self._series(stored, profiles, "wallboxes", "power_kw", own.row) for own in self.groups]
        self._import_prices = self._read_import_prices(net, stored, profiles) if self.groups else []

    def __bool__(self) -> bool:
        return bool(self.groups)

    def _series(self, stored: StoredProfiles, profiles: Profiles, element: str, name: str, row: int) -> Timed | None:
        """As the user gave it, where it reaches beyond the horizon as the stays do."""
        if (values := profiles.attached.get((element, name), {}).get(row, {}).get(BASE)) is None:
            return None
        clock, own = self.clock, stored.attached[element, name][row][BASE]
        assert clock.start is not None
        if (
            isinstance(own, Timed)
            and own.times.has_dates
            and resampled(own, clock.start, clock.period_s, clock.n_periods)[1] is None
        ):
            return own
        return Timed(_times(clock, clock.period_s), values)

    def _read_import_prices(self, net: Net, stored: StoredProfiles, profiles: Profiles) -> list[Timed | float]:
        sources = net.ext_grid[checks.flags(net.ext_grid, "in_service", True)]
        costs = net.poly_cost[net.poly_cost["et"] == "ext_grid"].groupby("element")["cp1_eur_per_mw"].first()
        fixed = checks.column(sources, "price_per_mwh", "net.ext_grid", default=costs.reindex(sources.index).to_numpy())
        series = [self._series(stored, profiles, "ext_grid", "price_per_mwh", row) for row in sources.index]
        return [own or price for own, price in zip(series, fixed) if own or not np.isnan(price)]

    def without_tariffs(self) -> Wallboxes:
        bare = copy.copy(self)
        bare.groups = [replace(group, tariff=None) for group in self.groups]
        return bare

    def schedules(self, clock: Clock, tariff: Any) -> list[GroupSchedule]:
        sheet, schedules = shared_sheet(tariff), []
        for group, power_kw in zip(self.groups, self.power_kw):
            own = group.tariff or sheet
            if own is None and "cheapest" in group.shares and not (isinstance(tariff, str) and tariff == "flat"):
                warn(
                    f"The wallboxes {group.name!r} seek the cheapest hours, but neither they nor the run have a price "
                    "sheet, so they charge on arrival. Give them a tariff."
                )
            if own is not None and own.wholesale and not self._import_prices:
                raise InputError(
                    f"The sheet of the wallboxes {group.name!r} adds the wholesale price, and the net has none. Call "
                    "set_profile(net, 'ext_grid', 'price_per_mwh', ...)."
                )
            wholesale = self._import_prices if own is not None and own.wholesale else []
            if (group.row, clock) not in self._users:
                self._users[group.row, clock] = Users(group, clock)
            schedules.append(GroupSchedule(group, self._users[group.row, clock], own, wholesale, power_kw))
        return schedules

    def charged(self, clock: Clock, tariff: Any) -> WallboxLoad:
        if not self.groups:
            return WallboxLoad()
        what = f"The load of wallboxes at {len(self.buses):,} buses"
        refuse_beyond_memory(32.0 * len(self.buses) * clock.n_periods, what, "Use longer periods, or fewer days.")
        schedules = self.schedules(clock, tariff)
        for schedule in schedules if clock == self.clock else ():
            schedule.users.check()
        loads, tables = zip(*(schedule.billed() for schedule in schedules))
        sold = [
            (own["total"] - own["levies"]).sum(skipna=False) / max(own["energy_mwh"].sum(), 1e-12) for own in tables
        ]
        price = pd.Series(np.repeat(sold, [own.shape[1] for own in loads]), self.buses.index).dropna()
        table = pd.concat(tables, ignore_index=True).rename_axis("wallbox")
        return WallboxLoad(pd.DataFrame(np.hstack(loads), columns=self.buses.index), price, table)


def _times(clock: Clock, step_s: int) -> Times:
    assert clock.start is not None
    first_s = stamps.seconds_of(pd.DatetimeIndex([clock.start]))[0]
    return Times(first_s + np.arange(0, clock.n_periods * clock.period_s, step_s), stamps.zone_name(clock.start.tz))


def _values(series: Timed | float, timeline: Timeline) -> Floats:
    """By slice. Beyond the series' ends, its first and its last day repeat."""
    if not isinstance(series, Timed):
        return np.full(len(timeline.seconds), series)
    times, wanted_s = series.times, timeline.seconds
    known_s = times.seconds
    if not (times.zone and times.has_dates and timeline.zone):
        known_s, wanted_s = stamps.wall_of(times.index) if times.has_dates else known_s, timeline.wall_s
    order = np.argsort(known_s, kind="stable")
    first_s, end_s = known_s.min(), known_s.max() + (times.step_s or DAY_S)
    wanted_s = wanted_s - DAY_S * np.minimum((wanted_s - first_s) // DAY_S, 0)
    wanted_s = wanted_s - DAY_S * np.maximum((wanted_s - end_s) // DAY_S + 1, 0)
    return series.values[order[np.maximum(np.searchsorted(known_s[order], wanted_s, "right") - 1, 0)]]


class GroupSchedule:
    """One group under one sheet. Stays reach beyond the horizon, so its prices do too."""

    def __init__(
        self, group: Group, users: Users, sheet: Tariff | None, wholesale: list[Timed | float], power_kw: Timed | None
    ) -> None:
        self._group, self._clock, self._sheet, self.users = group, users.clock, sheet, users
        clock, rules = users.clock, sheet or Tariff()
        series = [*wholesale, power_kw, *(charge.series for charge in rules.energy)]
        steps_s = [clock.period_s, *(charge.step_s for charge in (*rules.energy, *rules.demand))]
        steps_s += [60 * charge.window_min for charge in rules.demand]
        steps_s += [
            int(step) for own in series if isinstance(own, Timed) for step in (own.times.step_s, own.times.seconds[0])
        ]
        first = Times(np.array([users.start_s - users.margin_s]), _times(clock, DAY_S).zone)
        holidays = [dt.date.fromisoformat(date) for date in rules.holidays]
        timeline = Timeline(first, np.array([users.length_s + 2 * users.margin_s]), steps_s, holidays)
        per_mwh, bought = np.zeros(len(timeline.seconds)), np.zeros(len(timeline.seconds))
        for own in rules.energy:
            per_mwh = np.where(timeline.under(own), _values(own.series or own.per_mwh, timeline), per_mwh)
        for price in wholesale:
            bought += _values(price, timeline) / len(wholesale)
        start_s, self._slice_s = timeline.seconds - users.start_s, timeline.slice_s
        self._price = Steps.of(start_s, (per_mwh + bought).round(9))
        self._power_kw = Steps.of(start_s, _values(power_kw or group.power_kw, timeline))
        self._wholesale = bought[(start_s >= 0) & (start_s < users.length_s)]

    def _stays(self, visits: Visits, numbers: Ints, rows: Ints) -> Stays:
        """Of the wallboxes with these numbers, each of which adds to its row."""
        group, first = self._group, np.searchsorted(visits.wallbox, numbers)
        size = np.searchsorted(visits.wallbox, numbers, "right") - first
        own = np.arange(size.sum()) + np.repeat(first - (np.cumsum(size) - size), size)
        wallbox, arrival_s, departure_s, energy_kwh, _ = visits.select(own)
        behaviour, delay_s = group.behaviour[wallbox], np.zeros(len(own))
        if group.random_delay_min:
            # By a hash, so that a session's delay does not depend on the horizon.
            keys = (arrival_s + self.users.start_s) * 1_000_003 + wallbox + group.generator(2).integers(2**40)
            wish_s = 60 * group.random_delay_min * (pd.util.hash_array(keys) / 2.0**64)
            spare_s = departure_s - arrival_s - HOUR_S * energy_kwh / self._power_kw.value.max()
            delay_s = np.where(behaviour == SPREAD, 0.0, np.clip(spare_s, 0, wish_s))
        times = arrival_s.astype(float), departure_s.astype(float)
        return Stays(np.repeat(rows, size), *times, energy_kwh, behaviour, delay_s)

    def _charged(self, stays: Stays, n_rows: int, step_s: int) -> tuple[Floats, Floats]:
        """Row x step in MW, and by row the unmet MWh of the cars that leave within the horizon."""
        shape = n_rows, self.users.length_s // step_s
        load_kw, unmet_kwh = charge(stays, self._price, self._power_kw, step_s, shape)
        load_kw /= 1000
        return load_kw, np.bincount(stays.row, unmet_kwh * (stays.departure_s <= self.users.length_s), n_rows) / 1000

    def by_load(self, visits: Visits, step_s: int) -> tuple[Floats, float]:
        """Step x load in MW, and the unmet MWh."""
        wallboxes = self._group.wallboxes
        stays = self._stays(visits, wallboxes["number"].to_numpy(), position := wallboxes["position"].to_numpy())
        load_mw, unmet_mwh = self._charged(stays, position[-1] + 1, step_s)
        return load_mw.T, float(unmet_mwh.sum())

    def billed(self) -> tuple[Floats, pd.DataFrame]:
        """Period x load in MW, and a row for each wallbox, which has a meter of its own."""
        group, visits, step_s, sheet = self._group, self.users.planned, self._slice_s, self._sheet
        numbers, times = group.wallboxes["number"].to_numpy(), _times(self._clock, step_s)
        billing = sheet and billing_of(sheet, times, np.full(len(times), step_s), self._wholesale)
        if billing and billing.share_note:
            warn(billing.share_note)
        rows = []
        for some in np.array_split(numbers, min(-(-len(numbers) * len(times) // _CELLS_AT_ONCE), len(numbers))):
            load_mw, unmet_mwh = self._charged(self._stays(visits, some, np.arange(len(some))), len(some), step_s)
            bills = [billing.bill(own).sum(axis=0) if billing else [np.nan] * len(BILL_COLUMNS) for own in load_mw]
            rows.append(np.column_stack([load_mw.sum(axis=1) * step_s / HOUR_S, unmet_mwh, bills]))
        table = pd.DataFrame(np.vstack(rows), columns=WALLBOX_COLUMNS[4:]).assign(
            name=group.name,
            bus=group.wallboxes["bus"],
            behaviour=np.array(BEHAVIOURS, object)[group.behaviour[numbers]],
            power_kw=group.power_kw,
        )
        return self.by_load(visits, self._clock.period_s)[0], table[WALLBOX_COLUMNS]
