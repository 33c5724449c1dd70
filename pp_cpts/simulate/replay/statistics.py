"""From the passes of a replay to probabilities and means, each with its 95% confidence interval."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import binomtest
from scipy.stats import t as student

from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.labels import spans
from pp_cpts.grid.limits.utilisation import worst_first
from pp_cpts.market.money import Contract
from pp_cpts.model.tariffs.billing import BILL_COLUMNS
from pp_cpts.simulate.replay.sampler import Passes, PassSampler
from pp_cpts.simulate.results.risk import STATION_COLUMNS, RiskResult
from pp_cpts.simulate.study.study import Study

_LEAST_DAYS = 400
_PRECISION = 0.02  # half the width of the probability's interval, at which a replay may stop
_CURTAILED_MW = 1e-6  # from here on, a window counts as curtailed
_LIMIT = ["element", "index", "name", "limit", "bound"]
_ELEMENT_COLUMNS = [*_LIMIT, "probability", "low", "high", "overload_h", "value", "period", "hours"]


@dataclass(frozen=True)
class Tally:
    """What is kept of one batch of passes."""

    overload_h: Floats  # pass x day
    by_station: dict[str, Floats]  # pass x station: energy, curtailment, vehicles, waits and the peak
    of_loads: dict[str, Floats]  # by pass: the responsive loads' energy, unmet energy and peak
    bills: Floats  # station x BILL_COLUMNS, summed over the passes
    broken: pd.DataFrame  # by limit and period: the worst value, and the count of windows in which it is broken
    days_broken: pd.Series  # by limit

    @classmethod
    def of(cls, passes: Passes, broken: pd.DataFrame, sampler: PassSampler, contract: Contract) -> Tally:
        """Sum up a batch. The column "slot" of its broken limits counts the windows of all its passes."""
        stations = passes.stations
        window_h = sampler.window_h
        position, window = np.divmod(broken["slot"].to_numpy(int), sampler.n_windows)
        day = position * sampler.n_days + sampler.day_of_window[window]  # counted through the batch
        _, first_rows = np.unique(broken["slot"].to_numpy(int), return_index=True)
        broken_windows = np.bincount(day[first_rows], minlength=len(passes) * sampler.n_days)
        broken = broken.assign(day=day, period=window // sampler.per_period, count=1)
        total_load_mw = passes.load_mw.sum(axis=2)
        return cls(
            overload_h=np.reshape(window_h * broken_windows, (len(passes), sampler.n_days)).astype(float),
            by_station={
                "energy_mwh": stations.energy_mwh,
                "curtailed_mwh": window_h * stations.curtailed_mw.sum(axis=1),
                "curtailed_h": window_h * (stations.curtailed_mw > _CURTAILED_MW).sum(axis=1),
                "n_vehicles": stations.n_vehicles,
                "wait_h": stations.wait_h,
                "peak_mw": stations.draw_mw.max(axis=1, initial=0),
            },
            of_loads={
                "wallbox_mwh": window_h * total_load_mw.sum(axis=1),
                "unmet_mwh": passes.unmet_mwh,
                "wallbox_peak_mw": total_load_mw.max(axis=1),
            },
            bills=np.sum([contract.bills(draw_mw) for draw_mw in stations.draw_mw], axis=0),
            broken=_worst_by_period(broken),
            days_broken=broken.groupby(_LIMIT)["day"].nunique(),
        )


class _Estimate(NamedTuple):
    """A mean, with its standard error and the degrees of freedom of that."""

    mean: float
    error: float
    freedom: int

    @classmethod
    def of(cls, by_pass: Floats) -> _Estimate:
        return cls(float(by_pass.mean()), float(pd.Series(by_pass).sem()), len(by_pass) - 1)

    @property
    def interval(self) -> Floats:
        return np.maximum(self.mean + self.error * student.ppf([0.025, 0.975], self.freedom), 0)


def is_precise(tallies: Sequence[Tally]) -> bool:
    """Tell whether the probability of a broken limit is known well enough to stop."""
    is_broken = np.vstack([tally.overload_h for tally in tallies]) > 0
    return is_broken.size >= _LEAST_DAYS and np.ptp(_wilson(int(is_broken.sum()), is_broken.size)) < 2 * _PRECISION


def risk_result(tallies: Sequence[Tally], study: Study, sampler: PassSampler, seed: int) -> RiskResult:
    overload_h = np.vstack([tally.overload_h for tally in tallies])
    by_station = {name: np.vstack([tally.by_station[name] for tally in tallies]) for name in tallies[0].by_station}
    n_passes = len(overload_h)
    n_broken = int((overload_h > 0).sum())
    estimates = {
        "overload_h": _overload_h(overload_h),
        **{name: _Estimate.of(by_station[name].sum(axis=1)) for name in ("curtailed_mwh", "energy_mwh")},
    }
    for name in tallies[0].of_loads if study.loads else ():
        estimates[name] = _Estimate.of(np.concatenate([tally.of_loads[name] for tally in tallies]))
    estimates["wait_min"] = _wait_min(by_station["wait_h"].sum(axis=1), by_station["n_vehicles"].sum(axis=1))
    means: dict[str, Any] = {name: estimate.mean for name, estimate in estimates.items()}
    intervals = {"probability": np.array(_wilson(n_broken, overload_h.size))}
    intervals |= {name: estimate.interval for name, estimate in estimates.items()}
    names = study.stations.names
    return RiskResult(
        probability=n_broken / overload_h.size,
        **means,
        intervals=pd.DataFrame(intervals, ["low", "high"]).T,
        elements=_elements(tallies, n_passes, study, sampler),
        peak_mw=pd.DataFrame(by_station["peak_mw"], columns=names).rename_axis("run"),
        bills=pd.DataFrame(sum(tally.bills for tally in tallies) / n_passes, names, list(BILL_COLUMNS)),
        n_days=overload_h.size,
        window_min=60 * sampler.window_h,
        seed=seed,
        stations=_stations(by_station, names),
    )


def _overload_h(by_pass_and_day: Floats) -> _Estimate:
    """Estimate the hours of overload in a horizon. Its days are treated as independent, so their variances add up."""
    n_passes, n_days = by_pass_and_day.shape
    variance = by_pass_and_day.var(axis=0, ddof=1).sum() if n_passes > 1 else np.nan
    return _Estimate(float(by_pass_and_day.sum() / n_passes), np.sqrt(variance / n_passes), (n_passes - 1) * n_days)


def _wait_min(wait_h: Floats, n_vehicles: Floats) -> _Estimate:
    """Estimate the mean wait of a vehicle. It is a ratio of two means, so its error is that of the residuals."""
    mean_vehicles = max(n_vehicles.mean(), 1e-300)
    wait_min = 60 * float(wait_h.mean()) / mean_vehicles
    residuals = _Estimate.of(60 * wait_h - wait_min * n_vehicles)
    return _Estimate(wait_min, residuals.error / mean_vehicles, residuals.freedom)


def _stations(by_station: dict[str, Floats], names: pd.Index) -> pd.DataFrame:
    means = pd.DataFrame({name: values.mean(axis=0) for name, values in by_station.items()}, names)
    means["wait_min"] = 60 * means["wait_h"] / means["n_vehicles"].clip(lower=1e-300)
    return means[STATION_COLUMNS]


def _elements(tallies: Sequence[Tally], n_passes: int, study: Study, sampler: PassSampler) -> pd.DataFrame:
    """Tabulate each limit that was ever broken, the most likely first."""
    broken = _worst_by_period(pd.concat([tally.broken for tally in tallies]))
    days_broken = pd.concat([tally.days_broken for tally in tallies]).groupby(level=_LIMIT).sum()
    n_days = n_passes * sampler.n_days
    time = study.horizon.clock.time
    rows = []
    for limit, by_period in broken.groupby(_LIMIT, sort=False):
        worst = by_period.iloc[0]
        counts = by_period["count"].to_numpy()
        probability = days_broken[limit] / n_days, *_wilson(int(days_broken[limit]), n_days)
        hours_of_day = spans(by_period["period"].to_numpy(), time, study.horizon.period_h, counts)
        overload_h = sampler.window_h * counts.sum() / n_passes
        rows.append((*limit, *probability, overload_h, worst["value"], worst["period"], hours_of_day))
    table = pd.DataFrame(rows, columns=_ELEMENT_COLUMNS)
    return table.sort_values(["probability", "overload_h"], ascending=False, ignore_index=True)


def _worst_by_period(broken: pd.DataFrame) -> pd.DataFrame:
    """Merge the rows of each limit and period into one, with the worst value and the sum of the counts."""
    by_limit_and_period = worst_first(broken).groupby([*_LIMIT, "period"], sort=False, as_index=False)
    return by_limit_and_period.agg({"count": "sum", "value": "first"})


def _wilson(n_broken: int, n_days: int) -> tuple[float, float]:
    """Give Wilson's interval for a probability, which also holds near 0 and 1."""
    return binomtest(n_broken, n_days).proportion_ci(method="wilson")
