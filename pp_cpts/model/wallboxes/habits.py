"""Made-up logs of sessions at home, at work and in a depot."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from pp_cpts.core.clock.stamps import DAY_S, HOUR_S
from pp_cpts.model.wallboxes.log import SessionLog

_MONDAY_S = 19_723 * DAY_S  # 1 January 2024
_N_USERS = 1000
_N_DAYS = 53 * 7
_MOST_DEVIATIONS = 2.5  # so that every car leaves after it came, and before it comes again


class _Habit(NamedTuple):
    """Pairs are for a weekday and for the weekend. Times are normally distributed, in hours from the day's start."""

    probability: tuple[float, float]  # of a session on a day
    arrival_h: tuple[float, float]
    arrival_spread_h: float
    departure_h: tuple[float, float]  # by the kind of day on which the car leaves
    departure_spread_h: float
    energy_kwh: float
    energy_spread: float  # lognormal, as a share of the mean


HABITS = {
    "home": _Habit(
        probability=(0.5, 0.5),
        arrival_h=(18, 17),
        arrival_spread_h=2.0,
        departure_h=(24 + 7.5, 24 + 9.5),
        departure_spread_h=0.8,
        energy_kwh=13,
        energy_spread=0.6,
    ),
    "work": _Habit(
        probability=(0.6, 0),
        arrival_h=(8, 8),
        arrival_spread_h=0.8,
        departure_h=(16.5, 16.5),
        departure_spread_h=1.0,
        energy_kwh=10,
        energy_spread=0.5,
    ),
    "depot": _Habit(
        probability=(0.95, 0),
        arrival_h=(17, 17),
        arrival_spread_h=1.0,
        departure_h=(24 + 6, 24 + 6),
        departure_spread_h=0.5,
        energy_kwh=40,
        energy_spread=0.3,
    ),
}


@functools.cache
def habit_log(name: str) -> SessionLog:
    """Draw a year of sessions of many users with this habit. It is the same log every time."""
    habit = HABITS[name]
    generator = np.random.default_rng(list(HABITS).index(name))
    is_weekend = (np.arange(_N_DAYS + 1) % 7 >= 5).astype(int)
    comes = generator.random((_N_USERS, _N_DAYS)) < np.take(habit.probability, is_weekend[:-1])
    user, day = np.nonzero(comes)
    deviations = np.clip(generator.standard_normal((3, len(day))), -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
    arrival_deviation, departure_deviation, energy_deviation = deviations
    departure_day = day + int(habit.departure_h[0] // 24)
    arrival_h = np.take(habit.arrival_h, is_weekend[day]) + habit.arrival_spread_h * arrival_deviation
    departure_h = np.take(habit.departure_h, is_weekend[departure_day]) + habit.departure_spread_h * departure_deviation
    relative_energy = np.exp(np.sqrt(np.log1p(habit.energy_spread**2)) * energy_deviation)
    midnight_s = _MONDAY_S + DAY_S * day
    return SessionLog(
        user=user,
        arrival_s=midnight_s + (HOUR_S * arrival_h).astype(np.int64),
        departure_s=midnight_s + (HOUR_S * departure_h).astype(np.int64),
        energy_kwh=habit.energy_kwh * relative_energy / relative_energy.mean(),
        power_kw=np.full(len(user), np.inf),
        zone="",
        user_names=None,
    )
