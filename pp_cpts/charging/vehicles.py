"""Vehicles that arrive at random, queue for a charger, and charge at even power."""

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

# Of 1,878 sessions at a Swiss fast charger (DESL-EPFL, Level-3-EV-charging-dataset).
_STAY_SPREAD, _ENERGY_SPREAD, _CORRELATION = 0.55, 0.60, 0.63
_WARM_UP_H = 24.0


class SessionShapes(NamedTuple):
    """Stays and energies, each over its mean."""

    stay: Floats
    energy: Floats


@functools.cache
def _usual_shapes() -> SessionShapes:
    spread = np.array([_STAY_SPREAD, _ENERGY_SPREAD])
    covariance = np.log1p(np.outer(spread, spread) * [[1, _CORRELATION], [_CORRELATION, 1]])
    draws = np.exp(np.linalg.cholesky(covariance) @ np.random.default_rng(0).standard_normal((2, 20_000)))
    return SessionShapes(*draws / draws.mean(axis=1, keepdims=True))


def session_shapes(sessions: Any) -> SessionShapes:
    if sessions is None:
        return _usual_shapes()
    names = ["arrival", "departure", "energy_kwh"]
    if not isinstance(sessions, pd.DataFrame) or sessions.empty or not set(names) <= set(sessions):
        raise InputError(f"sessions must be a table with {checks.listed(names)}, as pp_cpts.read_sessions returns.")
    if not all(pd.api.types.is_datetime64_any_dtype(sessions[name]) for name in names[:2]):
        raise InputError("The sessions' arrival and departure are no timestamps. Convert them with pd.to_datetime.")
    table = sessions.assign(stay_h=(sessions["departure"] - sessions["arrival"]) / pd.Timedelta(hours=1))
    stay_h, energy_kwh = (checks.column(table, name, "sessions", checks.POSITIVE) for name in ("stay_h", "energy_kwh"))
    if stay_h.mean() > 4:
        warn(
            f"The sessions last {stay_h.mean():.1f} h on average, as those of parked cars do. Scaled to the stations' "
            "charging time, their short stays become high peaks. Use a fast charger's log."
        )
    return SessionShapes(stay_h / stay_h.mean(), energy_kwh / energy_kwh.mean())


@kernel
def _starts(arrival: Floats, stay: Floats, free_at: Floats) -> None:
    """First come, first served. Each arrival becomes the time at which it gets a charger."""
    for vehicle in range(len(arrival)):
        charger = 0
        for other in range(len(free_at)):
            if free_at[other] < free_at[charger]:
                charger = other
            if free_at[charger] <= arrival[vehicle]:
                break
        arrival[vehicle] = max(arrival[vehicle], free_at[charger])
        free_at[charger] = arrival[vehicle] + stay[vehicle]


def mean_power(start: Floats, end: Floats, power: Floats, n_windows: int) -> Floats:
    """By window, of charges whose times count in windows."""

    def from_on(time: Floats) -> Floats:
        window = (time := np.clip(time, 0, n_windows)).astype(np.int64)
        whole = np.bincount(window + 1, power, n_windows + 2).cumsum()
        return whole[:n_windows] + np.bincount(window, power * (window + 1 - time), n_windows + 1)[:n_windows]

    return np.maximum(from_on(start) - from_on(end), 0)


class Replayed(NamedTuple):
    load_mw: Floats  # run x window
    n_vehicles: Floats  # by run
    wait_h: Floats  # by run, in all


@dataclass(frozen=True)
class ChargerQueue:
    """One station. Arrays are by period."""

    flow_vph: Floats
    energy_mwh: Floats  # of a mean charge
    stay_h: float
    n_chargers: int
    period_h: float

    def replay(self, generator: np.random.Generator, shapes: SessionShapes, n_runs: int, per_period: int) -> Replayed:
        """The runs follow each other, so what one's vehicles charge after its end falls on the next one's start."""
        n_periods, window_h = len(self.flow_vph), self.period_h / per_period
        periods = np.arange(-int(np.ceil(_WARM_UP_H / self.period_h)), n_runs * n_periods)
        period = np.repeat(periods, generator.poisson(self.period_h * self.flow_vph[periods % n_periods]))
        arrival_h = np.sort(period + generator.random(len(period))) * self.period_h
        session = generator.integers(len(shapes.stay), size=len(period))
        stay_h, energy_mwh = (
            self.stay_h * shapes.stay[session],
            self.energy_mwh[period % n_periods] * shapes.energy[session],
        )
        _starts(start_h := arrival_h.copy(), stay_h, np.full(self.n_chargers, -1e300))
        load_mw = mean_power(
            start_h / window_h, (start_h + stay_h) / window_h, energy_mwh / stay_h, n_runs * n_periods * per_period
        )
        run, wait_h = period[period >= 0] // n_periods, (start_h - arrival_h)[period >= 0]
        counts, waits = (np.bincount(run, weights, n_runs).astype(float) for weights in (None, wait_h))
        return Replayed(load_mw.reshape(n_runs, -1), counts, waits)
