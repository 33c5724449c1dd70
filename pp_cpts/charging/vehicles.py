"""Vehicles that arrive at random, queue for a charger, and charge at even power.

This is an M/G/n queue: arrivals are a Poisson process whose rate changes by period, and stays follow a log's spread.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import InputError, warn
from pp_cpts.core.kernels import kernel

# Of 1,878 sessions at a Swiss fast charger (DESL-EPFL, Level-3-EV-charging-dataset): the standard deviations of the
# stay and the energy over their means, and the correlation of the two.
_STAY_SPREAD = 0.55
_ENERGY_SPREAD = 0.60
_CORRELATION = 0.63
_USUAL_SESSIONS = 20_000
_PARKED_STAY_H = 4  # a log with longer stays is not one of fast charging
_WARM_UP_H = 24.0  # so that the first pass begins with a queue like any other


class SessionShapes(NamedTuple):
    """Sessions to draw from. Each has its stay and its energy over the mean of all."""

    stay: Floats
    energy: Floats


@functools.cache
def _usual_shapes() -> SessionShapes:
    """Draw sessions from a log-normal distribution with the spreads of a real fast charger."""
    spread = np.array([_STAY_SPREAD, _ENERGY_SPREAD])
    covariance = np.log1p(np.outer(spread, spread) * [[1, _CORRELATION], [_CORRELATION, 1]])
    normal = np.random.default_rng(0).standard_normal((2, _USUAL_SESSIONS))
    draws = np.exp(np.linalg.cholesky(covariance) @ normal)
    return SessionShapes(*draws / draws.mean(axis=1, keepdims=True))


def session_shapes(sessions: Any) -> SessionShapes:
    """Take the shapes of a user's log, or without one the usual shapes."""
    if sessions is None:
        return _usual_shapes()
    names = ["arrival", "departure", "energy_kwh"]
    if not isinstance(sessions, pd.DataFrame) or sessions.empty or not set(names) <= set(sessions):
        raise InputError(f"sessions must be a table with {checks.listed(names)}, as pp_cpts.read_sessions returns.")
    if not all(pd.api.types.is_datetime64_any_dtype(sessions[name]) for name in ("arrival", "departure")):
        raise InputError("The sessions' arrival and departure are no timestamps. Convert them with pd.to_datetime.")
    table = sessions.assign(stay_h=(sessions["departure"] - sessions["arrival"]) / pd.Timedelta(hours=1))
    stay_h = checks.column(table, "stay_h", "sessions", checks.POSITIVE)
    energy_kwh = checks.column(table, "energy_kwh", "sessions", checks.POSITIVE)
    if stay_h.mean() > _PARKED_STAY_H:
        warn(
            f"The sessions last {stay_h.mean():.1f} h on average, as those of parked cars do. Scaled to the stations' "
            "charging time, their short stays become high peaks. Use a fast charger's log."
        )
    return SessionShapes(stay_h / stay_h.mean(), energy_kwh / energy_kwh.mean())


class Replayed(NamedTuple):
    """One station in some passes through its horizon."""

    load_mw: Floats  # pass x window
    n_vehicles: Floats  # by pass
    wait_h: Floats  # by pass, of all its vehicles together


@dataclass(frozen=True)
class ChargerQueue:
    """One station's chargers, and the vehicles that come to them."""

    flow_vph: Floats  # by period
    session_mwh: Floats  # by period, of a mean session
    stay_h: float  # of a mean session, where the rating does not make it longer
    n_chargers: int
    rating_mw: float  # of each charger
    period_h: float

    def replay(self, generator: np.random.Generator, shapes: SessionShapes, n_passes: int, per_period: int) -> Replayed:
        """Draw passes that follow each other, so what vehicles charge after the end of one falls on the next."""
        n_periods = len(self.flow_vph)
        periods = np.arange(-int(np.ceil(_WARM_UP_H / self.period_h)), n_passes * n_periods)
        n_arrivals = generator.poisson(self.period_h * self.flow_vph[periods % n_periods])
        period = np.repeat(periods, n_arrivals)  # by vehicle, like all that follows
        arrival_h = np.sort(period + generator.random(len(period))) * self.period_h
        session = generator.integers(len(shapes.stay), size=len(period))
        energy_mwh = self.session_mwh[period % n_periods] * shapes.energy[session]
        stay_h = np.maximum(self.stay_h * shapes.stay[session], energy_mwh / self.rating_mw)
        start_h = _first_come_first_served(arrival_h, stay_h, np.full(self.n_chargers, -np.inf))

        window_h = self.period_h / per_period
        power_mw = np.divide(energy_mwh, stay_h, out=np.zeros(len(period)), where=stay_h > 0)
        load_mw = mean_power(
            start_h / window_h, (start_h + stay_h) / window_h, power_mw, n_passes * n_periods * per_period
        )
        is_counted = period >= 0
        pass_of_vehicle = period[is_counted] // n_periods
        return Replayed(
            load_mw=load_mw.reshape(n_passes, -1),
            n_vehicles=np.bincount(pass_of_vehicle, minlength=n_passes).astype(float),
            wait_h=np.bincount(pass_of_vehicle, (start_h - arrival_h)[is_counted], n_passes).astype(float),
        )


@kernel
def _first_come_first_served(arrival: Floats, stay: Floats, free_at: Floats) -> Floats:
    """Find when each vehicle gets a charger. `free_at` holds when each charger is free, and is changed."""
    start = arrival.copy()
    for vehicle in range(len(arrival)):
        charger = 0
        for other in range(len(free_at)):
            if free_at[other] < free_at[charger]:
                charger = other
            if free_at[charger] <= arrival[vehicle]:
                break
        start[vehicle] = max(arrival[vehicle], free_at[charger])
        free_at[charger] = start[vehicle] + stay[vehicle]
    return start


def mean_power(start: Floats, end: Floats, power: Floats, n_windows: int) -> Floats:
    """Average the power of charges over each window. Their times count in windows."""

    def as_if_on_from(time: Floats) -> Floats:
        time = np.clip(time, 0, n_windows)
        window = time.astype(np.int64)
        in_later_windows = np.bincount(window + 1, power, n_windows + 2).cumsum()
        in_first_window = np.bincount(window, power * (window + 1 - time), n_windows + 1)
        return in_later_windows[:n_windows] + in_first_window[:n_windows]

    return np.maximum(as_if_on_from(start) - as_if_on_from(end), 0)
