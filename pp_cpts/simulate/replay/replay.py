"""Replaying a result vehicle by vehicle, through the sites and the grid."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy.stats import binomtest
from scipy.stats import t as student

from pp_cpts.charging.sites.replay import served
from pp_cpts.charging.vehicles import SessionShapes, session_shapes
from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.clock.labels import spans
from pp_cpts.core.errors import InputError, collecting_warnings, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.core.threads import in_parallel, one_blas_thread
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.tariffs.billing import BILL_COLUMNS
from pp_cpts.simulate.replay.setting import Dispatched, Setting, read_setting
from pp_cpts.simulate.results.risk import RiskResult

_DAYS_PER_BATCH, _LEAST_DAYS, _MOST_DAYS = 200, 400, 1000
_PRECISION = 0.02  # half the width of the probability's interval
_MOST_WINDOWS = 200_000_000
_NODE_WINDOWS = 250_000  # in one bulk of power flows
_KEYS = ["element", "index", "name", "limit", "bound"]
_SUMS = ["energy_mwh", "curtailed_mwh", "n_vehicles", "wait_min"]
_PARKED = ("wallbox_mwh", "unmet_mwh", "wallbox_peak_mw")
_PARTS_AT_ONCE = 8
_WORST = {"excess": "max", "count": "sum"}


class _Batch(NamedTuple):
    by_day: pd.DataFrame  # a row for each run and day
    by_run: pd.DataFrame
    peak_mw: Floats
    bills: Floats  # summed over the runs
    broken: pd.DataFrame  # by limit and period: the worst value, and the windows in which it is broken
    days_broken: pd.Series  # by limit


class _Draws(NamedTuple):
    station_mw: Floats  # run x window x station
    wallbox_mw: Floats  # run x window x load
    by_run: pd.DataFrame


class Control(Protocol):
    """What the DSO does, window by window, where limits are broken."""

    def respond(self, snapshots: Snapshots, broken: pd.DataFrame) -> tuple[Ints, Snapshots] | None:
        """The rows that it changes, and what becomes of them. It gets each run's windows in their order."""


def assess_risk(
    net: Net, result: Any, runs: int | None = None, sessions: Any = None, window_min: float = 15, seed: int = 0
) -> RiskResult:
    """Replay a day's or a long run's result with vehicles that come one by one, and find how often a limit is broken.

    Prices, the dispatch and the taps stay as in the result. Wallboxes get other users in each run.

    Parameters
    ----------
    runs
        Of the whole horizon. By default they go on until the probability is known to 2 points, or for 1,000 days.
    sessions
        A table as from `read_sessions`, whose stays and energies are scaled to the study's means. By default, they
        spread as those of a real fast charger.
    window_min
        Limits and peaks are judged on the mean over such a window. It is fitted to divide the period.
    """
    check_net(net)
    runs, seed = None if runs is None else checks.whole_number(runs, "runs", 1), checks.whole_number(seed, "seed")
    with explaining_memory_errors(), one_blas_thread():
        replay = Replay(
            read_setting(net, result),
            session_shapes(sessions),
            checks.number(window_min, "window_min", checks.POSITIVE),
            seed,
        )
        return replace(replay.run(runs), _source=(result, replay.shapes))


def most_runs(n_days: int) -> int:
    """By default, of a horizon of so many days."""
    return max(-(-_MOST_DAYS // n_days), 2)


def windows_per_period(period_h: float, window_min: float) -> int:
    return max(round(60 * period_h / window_min), 1)


class Replay:
    def __init__(
        self, setting: Setting, shapes: SessionShapes, window_min: float, seed: int, control: Control | None = None
    ) -> None:
        period_min = 60 * setting.clock.period_h
        if window_min < 1:
            raise InputError(f"window_min is {window_min:g}. Give 1 or more.")
        self.per_period = windows_per_period(setting.clock.period_h, window_min)
        if not np.isclose(self.per_period * window_min, period_min):
            warn(
                f"No window of {window_min:g} min divides the period, so it is {period_min / self.per_period:.4g} min."
            )
        self.setting, self.shapes, self.seed, self.window_h = setting, shapes, seed, period_min / 60 / self.per_period
        self.queues, self.plans = setting.queues(), setting.plans(self.per_period)
        self.contract, self.day_of_window = (
            setting.contract(self.per_period),
            setting.day_of_period().repeat(self.per_period),
        )
        self.n_days, self._control = int(self.day_of_window[-1]) + 1, control
        clock = replace(setting.clock, n_periods=len(self.day_of_window), period_h=self.window_h)
        if setting.wallboxes and clock.period_s * self.per_period != setting.clock.period_s:
            raise InputError(
                f"Wallboxes need windows of whole seconds, not {3600 * self.window_h:g}. Change window_min."
            )
        with collecting_warnings():  # the run gave them
            self._schedules, self._window_s = setting.wallboxes.schedules(clock, setting.given_tariff), clock.period_s

    def run(self, runs: int | None) -> RiskResult:
        if (runs or 1) * len(self.day_of_window) > _MOST_WINDOWS:
            raise InputError(f"runs is {runs}, which makes more than {_MOST_WINDOWS:,} windows. Give fewer.")
        return self._result(list(self._batches(runs)))

    def broken_periods(self, runs: int) -> Ints:
        return np.unique(np.concatenate([batch.broken["period"].to_numpy(int) for batch in self._batches(runs)]))

    def spread_mw(self) -> Floats:
        """Period x station: the standard deviation of a window's draw."""
        draw_mw = self._at_stations(0, max(_MOST_DAYS // self.n_days, 50))[0]
        return np.sqrt(draw_mw.var(axis=0).reshape(-1, self.per_period, len(self.queues)).mean(axis=1))

    def _batches(self, runs: int | None) -> Iterator[_Batch]:
        size, n_runs, n_broken = max(_DAYS_PER_BATCH // self.n_days, 1), 0, 0
        most = runs or most_runs(self.n_days)
        while n_runs < most:
            yield (batch := self._batch(n_runs, min(size, most - n_runs)))
            n_runs, n_broken = n_runs + len(batch.by_run), n_broken + int((batch.by_day["overload_h"] > 0).sum())
            n_days = n_runs * self.n_days
            if runs is None and n_days >= _LEAST_DAYS and np.ptp(_wilson(n_broken, n_days)) < 2 * _PRECISION:
                return

    def _at_stations(self, first_run: int, n_runs: int) -> tuple[Floats, Floats]:
        """Run x window x station, and four sums by run. Each station has a stream of random numbers of its own."""
        n_windows, n_stations = len(self.day_of_window), len(self.queues)
        draw_mw, sums = np.empty((n_runs, n_windows, n_stations)), np.zeros((4, n_runs))
        for station, (queue, plan) in enumerate(zip(self.queues, self.plans)):
            generator = np.random.default_rng([self.seed, first_run, station + 1])
            load_mw, n_vehicles, wait_h = queue.replay(generator, self.shapes, n_runs, self.per_period)
            draw_mw[:, :, station], curtailed_mw = served(plan, load_mw)
            sums += [
                self.window_h * load_mw.sum(axis=1),
                self.window_h * curtailed_mw.sum(axis=1),
                n_vehicles,
                60 * wait_h,
            ]
        return draw_mw, sums

    def _draws(self, first_run: int, n_runs: int) -> _Draws:
        station_mw, sums = self._at_stations(first_run, n_runs)
        by_run, unmet_mwh = pd.DataFrame(sums.T, columns=_SUMS), np.zeros(n_runs)
        wallbox_mw = np.empty((n_runs, len(self.day_of_window), len(self.setting.wallboxes.buses)))
        for run in range(n_runs if self._schedules else 0):
            generator = np.random.default_rng([self.seed, first_run + run, 0, 1])
            loads, unmet = zip(*(own.by_load(own.users.drawn(generator), self._window_s) for own in self._schedules))
            wallbox_mw[run], unmet_mwh[run] = np.hstack(loads), sum(unmet)
        total_mw = wallbox_mw.sum(axis=2)
        by_run["wallbox_mwh"], by_run["wallbox_peak_mw"] = self.window_h * total_mw.sum(axis=1), total_mw.max(axis=1)
        return _Draws(station_mw, wallbox_mw, by_run.assign(unmet_mwh=unmet_mwh))

    def _batch(self, first_run: int, n_runs: int) -> _Batch:
        draws, weights, n_windows = self._draws(first_run, n_runs), self.setting.weights, len(self.day_of_window)
        scenario = np.random.default_rng([self.seed, first_run, 0]).choice(len(weights), n_runs, p=weights)
        wanted_mw, draw_mw = draws.station_mw.sum(axis=(1, 2)), draws.station_mw
        broken = pd.concat(
            table
            for number in np.unique(scenario).tolist()
            for grid in self.setting.grids(number)
            for table in self._violations(grid, np.flatnonzero(scenario == number), draws)
        )
        draws.by_run["curtailed_mwh"] += self.window_h * (wanted_mw - draw_mw.sum(axis=(1, 2)))
        run, window = np.divmod(broken["period"].to_numpy(), n_windows)
        broken = broken.assign(
            day=run * self.n_days + self.day_of_window[window], period=window // self.per_period, count=1
        )
        windows = broken.assign(window=window).drop_duplicates(["day", "window"])
        overload_h = self.window_h * np.bincount(windows["day"], minlength=n_runs * self.n_days)
        return _Batch(
            pd.DataFrame({"overload_h": overload_h, "day": np.tile(np.arange(self.n_days), n_runs)}),
            draws.by_run,
            draw_mw.max(axis=1, initial=0),
            np.sum([self.contract.bills(own) for own in draw_mw], axis=0),
            _worst(broken),
            broken.groupby(_KEYS)["day"].nunique(),
        )

    def _violations(self, grid: Dispatched, runs: Ints, draws: _Draws) -> Iterator[pd.DataFrame]:
        """Their periods count the windows of all runs. What a control curtails is taken off the draws."""
        windows = np.arange(grid.periods.start * self.per_period, grid.periods.stop * self.per_period)
        rows = (runs[:, None] * len(self.day_of_window) + windows).ravel()

        def solved(rows: Ints) -> tuple[Snapshots, pd.DataFrame]:
            run, window = np.divmod(rows, len(self.day_of_window))
            own = grid.snapshots.at(window // self.per_period - grid.periods.start)
            own = replace(own, draw_mw=draws.station_mw[run, window])
            own = own.plus(self.setting.wallboxes.buses, draws.wallbox_mw[run, window])
            return own, own.violations()

        parts = np.array_split(rows, min(-(-len(rows) * self.setting.n_nodes // _NODE_WINDOWS), len(rows)))
        for some in (parts[first : first + _PARTS_AT_ONCE] for first in range(0, len(parts), _PARTS_AT_ONCE)):
            for own, (snapshots, table) in zip(some, in_parallel(solved, some)):
                run, window = np.divmod(own, len(self.day_of_window))
                if self._control is not None and (answer := self._control.respond(snapshots, table)):
                    changed, after = answer
                    draws.station_mw[run[changed], window[changed]], left = after.draw_mw, after.violations()
                    yield left.assign(period=own[changed][left["period"]])
                    table = table[~table["period"].isin(changed)]
                yield table.assign(period=own[table["period"]])

    def _result(self, batches: list[_Batch]) -> RiskResult:
        by_day, by_run = (
            pd.concat([getattr(own, name) for own in batches], ignore_index=True) for name in ("by_day", "by_run")
        )
        n_runs, n_days, n_broken, names = (
            len(by_run),
            len(by_day),
            int((by_day["overload_h"] > 0).sum()),
            self.setting.stations.names,
        )
        n_vehicles = max(by_run["n_vehicles"].mean(), 1e-300)
        wait_min = by_run["wait_min"].mean() / n_vehicles
        # Days are independent, so their variances add up over the horizon.
        overload_h = by_day.groupby("day")["overload_h"].agg(["mean", "var"]).sum(skipna=False)
        errors = {
            "overload_h": (overload_h["mean"], np.sqrt(overload_h["var"] / n_runs)),
            **{name: (by_run[name].mean(), by_run[name].sem()) for name in ("curtailed_mwh", "energy_mwh")},
            **{name: (by_run[name].mean(), by_run[name].sem()) for name in _PARKED if self._schedules},
            "wait_min": (wait_min, (by_run["wait_min"] - wait_min * by_run["n_vehicles"]).sem() / n_vehicles),
        }
        freedom = dict.fromkeys(errors, n_runs - 1) | {"overload_h": (n_runs - 1) * self.n_days}
        ends = {
            name: np.maximum(mean + error * student.ppf([0.025, 0.975], freedom[name]), 0)
            for name, (mean, error) in errors.items()
        }
        return RiskResult(
            n_broken / n_days,
            **{name: float(mean) for name, (mean, _) in errors.items()},
            intervals=pd.DataFrame({"probability": _wilson(n_broken, n_days)} | ends, ["low", "high"]).T,
            elements=self._elements(batches, n_runs),
            peak_mw=pd.DataFrame(np.vstack([own.peak_mw for own in batches]), columns=names).rename_axis("run"),
            bills=pd.DataFrame(sum(own.bills for own in batches) / n_runs, names, list(BILL_COLUMNS)),
            n_days=n_days,
            window_min=60 * self.window_h,
            seed=self.seed,
        )

    def _elements(self, batches: list[_Batch], n_runs: int) -> pd.DataFrame:
        broken, clock, rows = _worst(pd.concat([own.broken for own in batches])), self.setting.clock, []
        days, time = pd.concat([own.days_broken for own in batches]).groupby(level=_KEYS).sum(), clock.time
        for keys, own in broken.groupby(_KEYS, sort=False):
            n_days, worst = n_runs * self.n_days, own.iloc[0]
            hours = self.window_h * own["count"].sum() / n_runs
            figures = days[keys] / n_days, *_wilson(int(days[keys]), n_days), hours, worst["value"], worst["period"]
            rows.append(
                (*keys, *figures, spans(own["period"].to_numpy(), time, clock.period_h, own["count"].to_numpy()))
            )
        columns = [*_KEYS, "probability", "low", "high", "overload_h", "value", "period", "hours"]
        table = pd.DataFrame(rows, columns=columns).sort_values(["probability", "overload_h"], ascending=False)
        return table.reset_index(drop=True)


def _worst(broken: pd.DataFrame) -> pd.DataFrame:
    """A row for each limit and period, the worst first."""
    ordered = broken.sort_values("excess", ascending=False, kind="stable")
    return ordered.groupby([*_KEYS, "period"], sort=False, as_index=False).agg(_WORST | {"value": "first"})


def _wilson(n_broken: int, n_days: int) -> tuple[float, float]:
    return binomtest(n_broken, n_days).proportion_ci(method="wilson")
