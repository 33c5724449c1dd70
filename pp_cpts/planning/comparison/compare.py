"""The user's entry to the comparison of remedies."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

from tqdm import tqdm

from pp_cpts.charging.vehicles import session_shapes
from pp_cpts.core import checks
from pp_cpts.core.budget import INTERRUPTED, Budget
from pp_cpts.core.clock.horizon import Horizon
from pp_cpts.core.errors import InputError, SolverError, warn
from pp_cpts.core.findings import Findings
from pp_cpts.core.tasks import Lost, check_executor, each
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.road.links import Road
from pp_cpts.model.wallboxes.groups import read_groups
from pp_cpts.planning.comparison.drivers import OTHER_DRIVERS
from pp_cpts.planning.comparison.remedies import REMEDIES, RUN_SETTINGS
from pp_cpts.planning.comparison.result import AS_GIVEN, Comparison
from pp_cpts.planning.comparison.rows import RemedyRow, try_remedy
from pp_cpts.planning.comparison.tables import Rows, comparison_of, faults_of
from pp_cpts.planning.comparison.trial import Arrivals, Baseline
from pp_cpts.planning.costs import Costs, checked_costs
from pp_cpts.simulate.replay.replay import most_runs
from pp_cpts.simulate.solving import progress_bar, solving
from pp_cpts.simulate.study.reading import TimeseriesOptions, read_long_study
from pp_cpts.simulate.study.study import Study
from pp_cpts.simulate.study.variants import DEMAND_KEYS, listed_variants
from pp_cpts.simulate.timeseries.audit import audit_days
from pp_cpts.simulate.timeseries.tables import timeseries_result

_MEAN_YEAR_H = 8766
_SAME_YEAR = 0.003  # as a share, so that 365 and 366 days both count as one year
_CLOCK_KEYS = ("start", "period_h", "n_periods")  # which all remedies must share
_VARIANT_KEYS = [
    *RUN_SETTINGS,
    *(name for name in DEMAND_KEYS if name not in _CLOCK_KEYS),
    *("stations", "wallboxes", "net", "investment", "years"),
]
# Every cost is counted against "nothing", so that is tried first; and then the longest, which spreads best on workers.
_TRIED_FIRST = ("nothing", "time_of_use")

Remedies = dict[str, Mapping[str, Any] | None]  # by name: the user's variant, or None for a built-in one


class _DriverCase(NamedTuple):
    """The study and the remedies for one kind of drivers."""

    study: Study
    remedies: Remedies


def compare_remedies(
    net: Net,
    road: Road | None,
    today: Any,
    start: Any = None,
    end: Any = None,
    costs: Costs | None = None,
    remedies: Iterable[Any] | Mapping[str, Mapping[str, Any]] | None = None,
    *,
    tolerance_h_per_year: float = 1,
    sensitivity: bool = True,
    runs: int | None = None,
    sessions: Any = None,
    game: str = "competitive",
    period_h: float | None = None,
    run_control: bool = False,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Size each remedy for an overload, judge all on the same random arrivals, and find the cheapest that works.

    It changes neither the net nor the road. On Ctrl-C it returns the remedies that are finished.

    Parameters
    ----------
    today
        The present tariff, as for `run_timeseries`.
    remedies
        A list of "reinforcement", "flexible_connection", "battery", "time_of_use" and "dimming"; by default all, the
        last only with wallboxes. A dict, alone or in that list, adds your own by name. Each is a variant as in
        `run_sweep`, which may also give another "net", an "investment" and its "years".
    tolerance_h_per_year
        The expected overload that a remedy may leave.
    sensitivity
        Whether to repeat it all for more and for less responsive drivers, which takes three times as long.
    runs, sessions, seed
        As in `assess_risk`. By default the runs make 1,000 days.
    start, end, game, period_h, run_control, executor, progress
        As in `run_timeseries`.
    """
    started = time.perf_counter()
    check_net(net)
    check_executor(executor)
    costs = checked_costs(costs)
    options = TimeseriesOptions(today, start, end, game, period_h, run_control, seed)
    tolerance_h_per_year = checks.number(tolerance_h_per_year, "tolerance_h_per_year", checks.NON_NEGATIVE)
    sensitivity = checks.flag(sensitivity, "sensitivity")
    budget = Budget()
    with solving() as notes:
        study = read_long_study(net, road, options)
        chosen = _chosen_remedies(net, remedies)
        runs = most_runs(len(study.horizon.days)) if runs is None else checks.whole_number(runs, "runs", 2)
        arrivals = Arrivals(session_shapes(sessions), runs, seed)
        cases = {AS_GIVEN: _DriverCase(study, chosen)}
        if sensitivity:
            cases |= _with_other_drivers(study, chosen)
        with progress_bar(progress, total=len(cases) * (1 + len(chosen)), unit=" runs") as bar:
            baselines = _run_baselines(cases, arrivals, costs, executor, budget, bar)
            rows = _try_remedies(cases, baselines, executor, budget, bar)
        baseline = baselines[AS_GIVEN]
        audits = audit_days(baseline.run, seed, budget)

    todays_result = timeseries_result(baseline.run, options, audits)
    years = _length_in_years(study.horizon)
    tolerance_h = tolerance_h_per_year * years
    comparison = comparison_of(baseline, todays_result, rows, years=years, tolerance_h=tolerance_h, notes=notes)
    comparison.runtime_s = time.perf_counter() - started
    # A broken limit is what a comparison is about, so only doubts about the answer are worth a warning.
    Findings(fault for fault in faults_of(rows) if fault.is_unsure).give_warnings()
    for note in notes:
        warn(note)
    return comparison


def _length_in_years(horizon: Horizon) -> float:
    years = horizon.n_periods * horizon.period_h / _MEAN_YEAR_H
    return 1.0 if abs(years - 1) < _SAME_YEAR else years


def _chosen_remedies(net: Net, remedies: Any) -> Remedies:
    """Read and check the argument `remedies`."""
    has_wallboxes = any(len(group.wallboxes) for group in read_groups(net))
    usual = [name for name in REMEDIES if name != "dimming" or has_wallboxes]
    if remedies is None or isinstance(remedies, Mapping):
        entries = [*usual, remedies or {}]
    elif isinstance(remedies, str):
        entries = [remedies]
    elif isinstance(remedies, Iterable):
        entries = list(remedies)
    else:
        raise InputError(f"remedies is {checks.shown(remedies)}. Give a list of names, or a dict of your own.")

    chosen: Remedies = {"nothing": None}
    for entry in entries:
        if isinstance(entry, Mapping):
            for name, variant in entry.items():
                _check_users_remedy(net, name, variant)
                chosen[checks.label(name)] = variant
        else:
            chosen[checks.choice(entry, "A remedy", list(REMEDIES))] = None
    return chosen


def _check_users_remedy(net: Net, name: Any, variant: Any) -> None:
    if name in REMEDIES or not isinstance(variant, Mapping):
        raise InputError(f"Give the remedy {name!r} a name of its own and a dict, such as {{'tariff': 50}}.")
    for key in variant:
        checks.choice(key, f"A setting of the remedy {name!r}", _VARIANT_KEYS)
    changes_to_net = {key: variant[key] for key in ("stations", "wallboxes") if key in variant}
    listed_variants([changes_to_net], variant.get("net", net))  # for its checks
    checks.number(variant.get("investment", 0), f"The investment of {name!r}", checks.NON_NEGATIVE)
    checks.number(variant.get("years", 1), f"The years of {name!r}", checks.POSITIVE)


def _with_other_drivers(study: Study, remedies: Remedies) -> dict[str, _DriverCase]:
    cases = {}
    for drivers, change in OTHER_DRIVERS.items():
        changed_study = change.on_study(study)
        if changed_study is not None:
            changed_remedies = {name: change.on_variant(variant) for name, variant in remedies.items()}
            cases[drivers] = _DriverCase(changed_study, changed_remedies)
    if not cases:
        warn("No other drivers were tried, since nobody in this study can shift a charge.")
    return cases


def _run_baselines(
    cases: dict[str, _DriverCase],
    arrivals: Arrivals,
    costs: Costs,
    executor: Executor | None,
    budget: Budget,
    bar: tqdm,
) -> dict[str, Baseline]:
    bar.set_description("today")
    driver_kinds = list(cases)
    tasks = ((case.study, arrivals, costs) for case in cases.values())
    baselines: dict[str, Baseline] = {}
    for position, baseline in each(executor, Baseline.of, tasks, budget):
        if isinstance(baseline, Lost):
            raise SolverError(f"The run without a remedy has no result, because {baseline.cause}.")
        baselines[driver_kinds[position]] = baseline
        bar.update()
    return baselines


def _try_remedies(
    cases: dict[str, _DriverCase], baselines: dict[str, Baseline], executor: Executor | None, budget: Budget, bar: tqdm
) -> dict[str, Rows]:
    """Try every remedy for every kind of drivers. After Ctrl-C, those that are left get rows that say so."""
    bar.set_description("remedies")
    names = list(cases[AS_GIVEN].remedies)
    order = [name for name in _TRIED_FIRST if name in names] + [name for name in names if name not in _TRIED_FIRST]
    keys = [(drivers, name) for drivers in cases for name in order]
    tasks = ((baselines[drivers], name, cases[drivers].remedies[name], drivers == AS_GIVEN) for drivers, name in keys)
    done: dict[tuple[str, str], RemedyRow] = {}
    try:
        for position, row in each(executor, try_remedy, tasks, budget):
            done[keys[position]] = RemedyRow.unfinished(row.cause) if isinstance(row, Lost) else row
            bar.update()
    except KeyboardInterrupt:
        if (AS_GIVEN, "nothing") not in done:
            raise
    nothing = done[AS_GIVEN, "nothing"]
    if nothing.risk is None:
        raise SolverError(f"The run without a remedy has no replay. {nothing.remarks[0]}")
    interrupted = RemedyRow.unfinished(INTERRUPTED)
    return {drivers: {name: done.get((drivers, name), interrupted) for name in names} for drivers in cases}
