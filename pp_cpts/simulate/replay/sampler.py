"""Random passes through a run's horizon: what the stations and the responsive loads draw in each window."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pp_cpts.charging.draws import joined_buses
from pp_cpts.charging.sites.replay import SitePlan, served
from pp_cpts.charging.vehicles import ChargerQueue, SessionShapes
from pp_cpts.core.checks import Floats, Ints, listed
from pp_cpts.core.errors import InputError, collecting_warnings, warn
from pp_cpts.simulate.run import Run

WINDOW_MIN = 15
_SHORTEST_STAY_H = 1 / 60
_MOST_CHARGERS = 10_000
_PASSES_FOR_A_SPREAD = 50  # at least; and enough for _DAYS_FOR_A_SPREAD
_DAYS_FOR_A_SPREAD = 1000


def private_seed(seed: int, stream: int) -> int:
    """Derive the seed of another stream of vehicles. Stream 0 is the user's own, which a final check uses."""
    return seed + (stream << 40)


def windows_per_period(period_h: float, window_min: float) -> int:
    return max(round(60 * period_h / window_min), 1)


@dataclass(frozen=True)
class StationSample:
    """The stations in some passes. The first two arrays are pass x window x station, and the rest pass x station."""

    draw_mw: Floats
    curtailed_mw: Floats  # what a limit denies the vehicles
    energy_mwh: Floats  # that they come for
    n_vehicles: Floats
    wait_h: Floats  # of all vehicles together


@dataclass(frozen=True)
class Passes:
    """Some random passes through the horizon."""

    stations: StationSample
    load_mw: Floats  # pass x window x the rows of the responsive loads
    unmet_mwh: Floats  # of those, by pass

    def __len__(self) -> int:
        return len(self.unmet_mwh)


class PassSampler:
    """Draws passes. Each has a number, and is the same whenever it is drawn in the same batch from the same seed.

    Each source of chance has a generator of its own, so that a change to one leaves the others alone. Their keys are
    [seed, first pass, 0] for the scenarios, [seed, first pass, 1 + station], and [seed, pass, 0, 1] for the wallboxes.
    """

    def __init__(self, run: Run, shapes: SessionShapes, window_min: float, seed: int) -> None:
        horizon = run.study.horizon
        self.per_period = _fitted_windows_per_period(horizon.period_h, window_min)
        self.window_h = horizon.period_h / self.per_period
        self.day_of_window = horizon.risk_day_of_period.repeat(self.per_period)
        self.load_buses = joined_buses([load.buses for load in run.study.loads])
        self._shapes = shapes
        self._seed = seed
        self._queues = _queues(run)
        self._plans = _site_plans(run, self.per_period)
        # A dispatch knows a station's load and not its vehicles, so that load is the same in every pass.
        given_mw = np.where(np.isnan(run.charging.flow_vph), run.charging.load_mw, 0)
        self._given_mw = given_mw.repeat(self.per_period, axis=0)
        if given_mw.any():
            warn(
                "The result knows the stations' load and not their vehicles, so that load is replayed as it is, and "
                "the risk is too low. To replay vehicles, give a result of run_pricing_equilibrium or run_timeseries."
            )
        clock = replace(horizon.clock, n_periods=self.n_windows, period_h=self.window_h)
        with collecting_warnings():  # the run gave them
            self._load_samplers = [load.sampler(clock, run.study.offer) for load in run.study.loads]

    @property
    def n_windows(self) -> int:
        return len(self.day_of_window)

    @property
    def n_days(self) -> int:
        return int(self.day_of_window[-1]) + 1

    def draw(self, first: int, count: int) -> Passes:
        """Draw the passes with the numbers from `first` on."""
        load_mw = np.empty((count, self.n_windows, len(self.load_buses)))
        unmet_mwh = np.zeros(count)
        for position in range(count if self._load_samplers else 0):
            generator = np.random.default_rng([self._seed, first + position, 0, 1])
            samples = [sample(generator) for sample in self._load_samplers]
            load_mw[position] = np.hstack([sample.load_mw for sample in samples])
            unmet_mwh[position] = sum(sample.unmet_mwh for sample in samples)
        return Passes(self._draw_stations(first, count), load_mw, unmet_mwh)

    def scenarios(self, first: int, count: int, weights: Floats) -> Ints:
        """Draw the grid's scenario for each of these passes."""
        return np.random.default_rng([self._seed, first, 0]).choice(len(weights), count, p=weights)

    def spread_mw(self) -> Floats:
        """Estimate the standard deviation of a window's draw, by period and station."""
        draw_mw = self._draw_stations(0, max(_DAYS_FOR_A_SPREAD // self.n_days, _PASSES_FOR_A_SPREAD)).draw_mw
        variance = draw_mw.var(axis=0).reshape(-1, self.per_period, len(self._queues))
        return np.sqrt(variance.mean(axis=1))

    def _draw_stations(self, first: int, count: int) -> StationSample:
        n_stations = len(self._queues)
        draw_mw, curtailed_mw = np.empty((2, count, self.n_windows, n_stations))
        sample = StationSample(draw_mw, curtailed_mw, *np.zeros((3, count, n_stations)))
        for station, (queue, plan) in enumerate(zip(self._queues, self._plans)):
            generator = np.random.default_rng([self._seed, first, station + 1])
            charged = queue.replay(generator, self._shapes, count, self.per_period)
            load_mw = charged.load_mw + self._given_mw[:, station]
            draw_mw[:, :, station], curtailed_mw[:, :, station] = served(plan, load_mw)
            sample.energy_mwh[:, station] = self.window_h * load_mw.sum(axis=1)
            sample.n_vehicles[:, station] = charged.n_vehicles
            sample.wait_h[:, station] = charged.wait_h
        return sample


def _fitted_windows_per_period(period_h: float, window_min: float) -> int:
    if window_min < 1:
        raise InputError(f"window_min is {window_min:g}. Give 1 or more.")
    per_period = windows_per_period(period_h, window_min)
    fitted_min = 60 * period_h / per_period
    if not np.isclose(fitted_min, window_min):
        warn(f"No window of {window_min:g} min divides the period, so it is {fitted_min:.4g} min.")
    return per_period


def _queues(run: Run) -> list[ChargerQueue]:
    """Set up each station's queue, with the flow of vehicles and the energy that the run has found."""
    stations = run.study.stations
    charging = run.charging
    is_rated = np.isfinite(stations["power_kw"])
    stay_h = np.maximum(stations["charging_time_min"] / 60, np.where(is_rated, 0, _SHORTEST_STAY_H))
    n_chargers = np.minimum(stations.chargers_in_use, _MOST_CHARGERS).astype(int)
    flow_vph = np.maximum(np.nan_to_num(charging.flow_vph), 0)
    is_other = (n_chargers != stations["n_chargers"]) & flow_vph.any(axis=0)
    if is_other.any():
        warn(
            f"The capacity_vph of {listed(stations.names[is_other])} does not fit their n_chargers, so they "
            f"are replayed with the {listed(n_chargers[is_other].tolist())} chargers that it needs."
        )
    wanted_mw = charging.load_mw + charging.curtailed_mw
    session_mwh = np.divide(wanted_mw, flow_vph, out=np.zeros_like(wanted_mw), where=flow_vph > 0)
    period_h = run.study.horizon.period_h
    return [
        ChargerQueue(
            flow_vph=flow_vph[:, station],
            session_mwh=session_mwh[:, station],
            stay_h=stay_h[station],
            n_chargers=n_chargers[station],
            rating_mw=stations["power_kw"][station] / 1000,
            period_h=period_h,
        )
        for station in range(len(stations))
    ]


def _site_plans(run: Run, per_period: int) -> list[SitePlan]:
    """Put each site's PV, limit and planned battery level onto the windows."""
    stations = run.study.stations
    equipment = run.study.grid.equipment
    planned_mwh = run.charging.battery_mwh
    # Behind a limit, a battery keeps what its plan leaves unused as a reserve.
    has_limit = np.isfinite(equipment.max_draw_mw).any(axis=0)
    reserve_mwh = np.where(has_limit, np.maximum(stations["battery_mwh"] - planned_mwh.max(axis=0), 0), 0)
    at_end_mwh = np.minimum(planned_mwh + reserve_mwh, stations["battery_mwh"])
    at_start_mwh = np.roll(at_end_mwh, 1, axis=0)
    elapsed = np.arange(1, per_period + 1) / per_period  # the share of its period that is over at each window's end
    return [
        SitePlan(
            pv_mw=equipment.pv_mw[:, station].repeat(per_period),
            max_draw_mw=equipment.max_draw_mw[:, station].repeat(per_period),
            stored_mwh=(at_start_mwh[:, [station]] + elapsed * (at_end_mwh - at_start_mwh)[:, [station]]).ravel(),
            battery_mw=float(stations["battery_mw"][station]),
            efficiency=float(stations["battery_efficiency"][station]),
            window_h=run.study.horizon.period_h / per_period,
        )
        for station in range(len(stations))
    ]
