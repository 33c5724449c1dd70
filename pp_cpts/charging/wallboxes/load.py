"""A net's wallboxes as a responsive load: which tariff each group answers, and what all draw and pay."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_cpts.charging.draws import Draw, Offer, Sample, Sampler, joined_buses
from pp_cpts.charging.wallboxes.figures import WALLBOXES, no_wallboxes, wallbox_figures
from pp_cpts.charging.wallboxes.schedule import GroupSchedule, Powers, times_of
from pp_cpts.charging.wallboxes.users import Users
from pp_cpts.core import checks
from pp_cpts.core.checks import Bools, Floats, listed
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import Timed, resampled
from pp_cpts.core.clock.stamps import DAY_S, HOUR_S
from pp_cpts.core.errors import InputError, warn
from pp_cpts.core.memory import refuse_beyond_memory
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import BASE, Profiles, StoredProfiles
from pp_cpts.model.wallboxes.connection import refuse_several_buses, warn_of_limit_in_mw
from pp_cpts.model.wallboxes.groups import Group, read_groups

_BYTES_PER_ROW_PERIOD = 32.0  # the load, and the copies that the grid makes of it


class Wallboxes:
    """The wallboxes in service, on the clock of a study."""

    name = WALLBOXES
    party = "wallbox_users"

    def __init__(self, net: Net, stored: StoredProfiles, profiles: Profiles) -> None:
        self.groups = [group for group in read_groups(net) if len(group.wallboxes)]
        self.clock = profiles.clock
        if self.groups and self.clock.start is None:
            raise InputError(
                f"The wallboxes {listed(group.name for group in self.groups)} cannot be placed in time, since the "
                "study has no clock. Give it a start, such as '2024-06-12 Europe/Berlin', or set them out of service."
            )
        self.buses = joined_buses([_buses_in_service(group) for group in self.groups])
        self._powers = [_powers(stored, profiles, group) for group in self.groups]
        self._import_prices = _import_prices(net, stored, profiles) if self.groups else []
        self._users: dict[tuple[int, Clock], Users] = {}  # by group and clock; they do not depend on the tariff

    def without_tariffs(self) -> Wallboxes:
        """Give a copy in which no group has a tariff of its own."""
        bare = copy.copy(self)
        bare.groups = [replace(group, tariff=None) for group in self.groups]
        return bare

    def answer(self, clock: Clock, offer: Offer) -> Draw:
        what = f"The load of wallboxes at {len(self.buses):,} buses"
        needed_bytes = _BYTES_PER_ROW_PERIOD * len(self.buses) * clock.n_periods
        refuse_beyond_memory(needed_bytes, what, "Use longer periods, or fewer days.")
        loads_mw = [np.zeros((clock.n_periods, 0))]
        is_billed = [np.zeros(0, bool)]
        tables = []
        pays_offer = [np.zeros(0, bool)]
        for group, schedule in zip(self.groups, self.schedules(clock, offer)):
            if clock == self.clock:
                schedule.users.check()
            load_mw, table = schedule.billed()
            loads_mw.append(load_mw)
            is_billed.append(np.full(load_mw.shape[1], schedule.sheet is not None))
            tables.append(table)
            pays_offer.append(np.full(len(table), group.tariff is None))
        wallboxes = pd.concat(tables, ignore_index=True).rename_axis("wallbox") if tables else no_wallboxes()
        load_mw = np.hstack(loads_mw)
        figures = wallbox_figures(wallboxes, load_mw)
        return Draw(self.buses, load_mw, wallboxes, np.concatenate(is_billed), np.concatenate(pays_offer), figures)

    def power_mw(self, clock: Clock, offer: Offer) -> tuple[Floats, Bools]:
        schedules = self.schedules(clock, offer)
        loads_mw = [schedule.by_load(schedule.users.planned, clock.period_s)[0] for schedule in schedules]
        is_offered = [group.tariff is None for group in self.groups]
        return np.hstack(loads_mw), np.repeat(is_offered, [load_mw.shape[1] for load_mw in loads_mw])

    def sampler(self, clock: Clock, offer: Offer) -> Sampler:
        if not np.isclose(clock.period_s, HOUR_S * clock.period_h, rtol=1e-9):
            raise InputError(
                f"Wallboxes need windows of whole seconds, not {HOUR_S * clock.period_h:g}. Change window_min."
            )
        schedules = self.schedules(clock, offer)

        def sample(generator: np.random.Generator) -> Sample:
            by_group = [schedule.by_load(schedule.users.drawn(generator), clock.period_s) for schedule in schedules]
            loads_mw, unmet_mwh = zip(*by_group)
            return Sample(np.hstack(loads_mw), sum(unmet_mwh))

        return sample

    def schedules(self, clock: Clock, offer: Offer) -> list[GroupSchedule]:
        """Put each group under its own tariff, or else under the run's offer."""
        schedules = []
        for group, powers in zip(self.groups, self._powers):
            sheet = group.tariff or offer.sheet
            sees_no_signal = group.tariff is None and (offer.sheet is None or offer.is_mean)
            if sees_no_signal and "cheapest" in group.shares:
                warn(
                    f"The wallboxes {group.name!r} seek the cheapest hours, but neither they nor the run have a price "
                    "sheet, so they charge on arrival. Give them a tariff."
                )
            adds_wholesale = sheet is not None and sheet.wholesale
            if adds_wholesale and not self._import_prices:
                raise InputError(
                    f"The sheet of the wallboxes {group.name!r} adds the wholesale price, and the net has none. Call "
                    "set_profile(net, 'ext_grid', 'price_per_mwh', ...)."
                )
            if (group.row, clock) not in self._users:
                self._users[group.row, clock] = Users(group, clock, share_a_connection=powers.max_draw_kw is not None)
            wholesale = self._import_prices if adds_wholesale else []
            schedules.append(GroupSchedule(group, self._users[group.row, clock], sheet, wholesale, powers))
        return schedules


def _buses_in_service(group: Group) -> pd.Series:
    return group.loads["bus"][group.loads["in_service"]]


def _powers(stored: StoredProfiles, profiles: Profiles, group: Group) -> Powers:
    """Find a group's rating and its limit. A profile replaces the number."""
    power_kw = _series(stored, profiles, "wallboxes", "power_kw", group.row) or group.power_kw
    limit_kw = _series(stored, profiles, "wallboxes", "max_draw_kw", group.row)
    if limit_kw is not None:
        given = stored.attached["wallboxes", "max_draw_kw"][group.row][BASE]
        if isinstance(given, Timed) and not given.times.has_dates and len(given) * given.times.step_s == DAY_S:
            limit_kw = given  # its mean over a period would let a finer window pass it
        what = f"The profile of max_draw_kw of the wallboxes {group.name!r}"
        warn_of_limit_in_mw(limit_kw.values.max(), group.count * group.power_kw, f"{what} reaches")
    max_draw_kw = limit_kw or group.max_draw_kw
    if max_draw_kw is not None:
        refuse_several_buses(group.name, group.loads.drop_duplicates("first")["bus"])  # merged copies may stand apart
    return Powers(power_kw, max_draw_kw)


def _series(stored: StoredProfiles, profiles: Profiles, element: str, column: str, row: int) -> Timed | None:
    """Find a row's profile. One with dates is taken as the user gave it, since stays reach beyond the horizon."""
    values = profiles.attached.get((element, column), {}).get(row, {}).get(BASE)
    if values is None:
        return None
    clock = profiles.clock
    assert clock.start is not None
    given = stored.attached[element, column][row][BASE]
    if isinstance(given, Timed) and given.times.has_dates:
        _, first_lacking = resampled(given, clock.start, clock.period_s, clock.n_periods)
        if first_lacking is None:
            return given
    return Timed(times_of(clock, clock.period_s), values)


def _import_prices(net: Net, stored: StoredProfiles, profiles: Profiles) -> list[Timed | float]:
    """Find the wholesale price of each ext_grid in service that has one."""
    sources = net.ext_grid[checks.flags(net.ext_grid, "in_service", True)]
    linear_costs = net.poly_cost[net.poly_cost["et"] == "ext_grid"].groupby("element")["cp1_eur_per_mw"].first()
    by_cost = linear_costs.reindex(sources.index).to_numpy()
    constant_prices = checks.column(sources, "price_per_mwh", "net.ext_grid", default=by_cost)
    prices: list[Timed | float] = []
    for row, constant_price in zip(sources.index, constant_prices):
        series = _series(stored, profiles, "ext_grid", "price_per_mwh", row)
        if series or not np.isnan(constant_price):
            prices.append(series or constant_price)
    return prices
