"""Stations as a connection request states them: so much energy a year, in sessions that arrive by a habit.

Their drivers do not answer prices, so there is no game. Their batteries answer the tariff as any operator's do.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_cpts.charging.sites.equipped import sites_of
from pp_cpts.core.checks import Floats, listed
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.horizon import Horizon
from pp_cpts.core.clock.series import Timed, Values, period_means, plain_values
from pp_cpts.core.clock.stamps import DAY_S, HOUR_S
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.market.money import Contract
from pp_cpts.model.elements.arrivals import FROM_PROFILE, weekly_weights
from pp_cpts.model.elements.equipment import Equipment
from pp_cpts.model.elements.profiles import BASE, Profiles, StoredProfiles
from pp_cpts.model.elements.request import refuse_beyond_chargers
from pp_cpts.model.elements.stations import Stations
from pp_cpts.simulate.stations.charging import Charging
from pp_cpts.simulate.stations.day import Day, DayAnswer
from pp_cpts.simulate.stations.peaks import LevelSearch, levels_of

_MEAN_YEAR_H = 8766.0
_SHORTEST_YEAR_S = 365 * DAY_S
_WEEK_S = 7 * DAY_S
_FIRST_MONDAY_S = 4 * DAY_S  # after the epoch
_HALF_HOUR_S = HOUR_S // 2  # some time zones are shifted by it


def requested_mw(stations: Stations, stored: StoredProfiles, profiles: Profiles, horizon: Horizon) -> Floats:
    """Spread each declared station's energy over the periods. The result is period x declared station."""
    series_by_row = stored.attached.get(("evcs", "arrivals"), {})
    from_road = stations.names[~stations.is_declared & stations.rows.isin(list(series_by_row))]
    if len(from_road):
        warn(f"The vehicles of {listed(from_road)} come from the road, so their profile of arrivals plays no part.")
    declared = stations.select(stations.is_declared)
    weights = np.empty((horizon.n_periods, len(declared)))
    faults = Faults()
    for position, (row, name) in enumerate(zip(declared.rows, declared.names)):
        with faults.gather():
            if row in series_by_row:
                series = series_by_row[row][BASE]
                on_periods = profiles.attached["evcs", "arrivals"][row][BASE]
                refuse_beyond_chargers(name, declared.table.iloc[position], plain_values(series))
                weights[:, position] = on_periods / _mean_of_year(series, horizon)
            else:
                weights[:, position] = _by_the_clock(declared.table["arrivals"].iloc[position], name, horizon)
    faults.raise_any()
    return weights * declared["energy_mwh_per_year"] / _hours_in_year(horizon)[:, None]


def _by_the_clock(cell: str, name: str, horizon: Horizon) -> Floats:
    if cell == FROM_PROFILE:
        raise InputError(f"Station {name!r} has lost the profile of its arrivals. Give update_evcs its arrivals anew.")
    if horizon.clock.start is None:
        raise InputError(
            f"Station {name!r} cannot be placed in time, since the study has no clock. Give it a start, such as "
            "'2024-06-12 Europe/Berlin', or set the station out of service."
        )
    weights = weekly_weights(cell)
    step_s = _WEEK_S // len(weights)
    wall_s = stamps.wall_of(horizon.clock.slices(min(step_s, _HALF_HOUR_S)))
    return period_means(weights[(wall_s - _FIRST_MONDAY_S) % _WEEK_S // step_s], horizon.n_periods)


def _mean_of_year(series: Values, horizon: Horizon) -> Floats:
    """Find a series' mean over each period's calendar year.

    Where it does not cover that year, its whole mean stands in. So a winter week keeps what it has above a summer's.
    """
    mean = np.full(horizon.n_periods, plain_values(series).mean())
    if not isinstance(series, Timed) or not series.times.has_dates:
        return mean
    years = pd.DatetimeIndex(series.times.index).year
    for year in horizon.time.year.unique():
        values = series.values[years == year]
        if len(values) * series.times.step_s >= _SHORTEST_YEAR_S and values.any():
            mean[horizon.time.year == year] = values.mean()
    return mean


def _hours_in_year(horizon: Horizon) -> Floats:
    """Give the length of each period's calendar year, so that a leap year gets the declared energy too."""
    if horizon.clock.start is None:
        return np.full(horizon.n_periods, _MEAN_YEAR_H)
    return 24.0 * (365 + horizon.time.is_leap_year)


def declared_charging(load_mw: Floats, equipment: Equipment, contract: Contract, horizon: Horizon) -> Charging:
    """Serve the requested load under a contract. All arguments are of the declared stations alone."""
    stations = equipment.stations
    has_battery = stations["battery_mw"] > 0
    plain = Charging.of_request(contract.tariff, load_mw, np.maximum(load_mw - equipment.pv_mw, 0), stations)

    def served_under(trial: Contract) -> Charging:
        if not has_battery.any():
            return replace(plain, tariff=trial.tariff)
        batteries = _with_batteries(
            load_mw[:, has_battery], equipment.select(has_battery), trial.select(has_battery), horizon
        )
        return Charging.side_by_side(batteries, replace(plain, tariff=trial.tariff).select(~has_battery), has_battery)

    contract = contract.at_own_tiers(lambda trial: served_under(trial).within(equipment.max_draw_mw).draw_mw)
    return served_under(contract).within(equipment.max_draw_mw).with_wanted(horizon.period_h)


def _with_batteries(load_mw: Floats, equipment: Equipment, contract: Contract, horizon: Horizon) -> Charging:
    days = _BatteryDays(load_mw, contract, horizon)
    if len(horizon.days) == 1:
        days.solve([0], lambda _: Day(contract.tariff, equipment, contract.peaks))
        return days.charging()
    search = LevelSearch(
        days,
        levels_of(contract.peaks, horizon),
        len(horizon.days),
        lambda day: Day.of(contract, equipment, horizon.days[day]),
    )
    if not search.run():
        warn(
            f"The highest draws of {listed(equipment.stations.names)} under their demand charges have not come to "
            "rest. Their bills are exact for the draw shown, but their batteries could lower them further."
        )
    return days.charging()


class _BatteryDays:
    """Schedules the batteries day by day, for a load that is given."""

    stop_cause = ""

    def __init__(self, load_mw: Floats, contract: Contract, horizon: Horizon) -> None:
        self._load_mw = load_mw
        self._horizon = horizon
        self._price_scale = max(float(np.abs(contract.tariff).max()), 1.0)
        self.answers: dict[int, DayAnswer] = {}

    def solve(self, numbers: Sequence[int], day_of: Callable[[int], Day]) -> None:
        for number in numbers:
            day = day_of(number)
            load_mw = self._load_mw[self._horizon.days[number]]
            typical_mw = self._load_mw.max(axis=0)
            sites = sites_of(day.equipment, day.peaks, self._horizon.period_h, self._price_scale, typical_mw)
            schedule = sites.schedule(day.tariff, load_mw)
            charging = replace(
                Charging.of_request(day.tariff, load_mw, schedule.draw_mw, day.equipment.stations),
                battery_mwh=np.asarray(schedule.battery_mwh),
                wear=np.asarray(schedule.wear),
            )
            has_peaks = any(day.peaks)
            peak_prices = sites.peak_prices(day.tariff, load_mw, None) if has_peaks else []
            self.answers[number] = DayAnswer(charging, schedule.marginal_per_mwh, peak_prices)

    def charging(self) -> Charging:
        return Charging.joined([self.answers[number].charging for number in range(len(self.answers))])
