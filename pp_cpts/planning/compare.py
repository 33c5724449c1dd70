"""The user's entry to the comparison of remedies."""

from __future__ import annotations

import copy
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from tqdm import tqdm

from pp_cpts.charging.vehicles import session_shapes
from pp_cpts.core import checks
from pp_cpts.core.budget import Budget
from pp_cpts.core.errors import ConvergenceWarning, InputError, SolverError, collecting_warnings, warn
from pp_cpts.core.tasks import Lost, check_executor, each
from pp_cpts.model.elements.net import Net, check_net
from pp_cpts.model.road.demand import demand_arguments, update_demand
from pp_cpts.model.road.links import Road
from pp_cpts.model.wallboxes.create import update_wallboxes
from pp_cpts.model.wallboxes.groups import read_groups
from pp_cpts.planning.costs import Costs, checked_costs
from pp_cpts.planning.remedies import REMEDIES, RUN_SETTINGS, Baseline
from pp_cpts.planning.result import AS_GIVEN, Comparison
from pp_cpts.planning.tables import RemedyRow, comparison_of, row_of, unfinished
from pp_cpts.planning.trial import Arrivals
from pp_cpts.planning.worst import WorstMoments
from pp_cpts.simulate.replay.replay import most_runs
from pp_cpts.simulate.solving import solving
from pp_cpts.simulate.study.reading import TimeseriesOptions, read_long_study, reread
from pp_cpts.simulate.study.study import Study
from pp_cpts.simulate.study.variants import DEMAND_KEYS, listed_variants
from pp_cpts.simulate.timeseries.audit import audit_days
from pp_cpts.simulate.timeseries.solve import run_days
from pp_cpts.simulate.timeseries.tables import timeseries_result

_YEAR_H = 8766
# The factor on the cost of shifting a trip; and the behaviour of wallboxes of which half turn to another.
_DRIVERS = {"more responsive": (1 / 3, "immediate", "cheapest"), "less responsive": (3, "cheapest", "immediate")}
_OWN_KEYS = [*RUN_SETTINGS, *(name for name in DEMAND_KEYS if name not in ("start", "period_h", "n_periods"))]
_OWN_KEYS += ["stations", "wallboxes", "net", "investment", "years"]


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
    costs, options = checked_costs(costs), TimeseriesOptions(today, start, end, game, period_h, run_control, seed)
    tolerance_h = checks.number(tolerance_h_per_year, "tolerance_h_per_year", checks.NON_NEGATIVE)
    others = _DRIVERS if checks.flag(sensitivity, "sensitivity") else {}
    hidden, budget = None if progress is None else not progress, Budget()
    with solving() as notes:
        scene = read_long_study(net, road, options)
        horizon, chosen = scene.horizon, _chosen(net, remedies)
        runs = most_runs(len(horizon.days)) if runs is None else checks.whole_number(runs, "runs", 2)
        arrivals = Arrivals(session_shapes(sessions), runs, seed)
        scenes = {AS_GIVEN: (scene, chosen)}
        for name, change in others.items():
            if (other := _with_drivers(scene, *change)) is not scene:
                scenes[name] = other, {own: _for_drivers(variant, change) for own, variant in chosen.items()}
        if others and len(scenes) == 1:
            warn("No other drivers were tried, since nobody in this study can shift a charge.")
        with tqdm(total=len(scenes) * (1 + len(chosen)), unit=" runs", disable=hidden, leave=False) as bar:
            baselines, rows = _solve(scenes, arrivals, costs, executor, budget, bar)
        audits = audit_days(baselines[AS_GIVEN].result, seed, budget)
    today = timeseries_result(baselines[AS_GIVEN].result, options, audits)
    share = len(horizon.time) * horizon.clock.period_h / _YEAR_H
    years = 1.0 if abs(share - 1) < 0.003 else share
    comparison = comparison_of(baselines[AS_GIVEN], today, rows, years, tolerance_h * years, notes)
    comparison.runtime_s = time.perf_counter() - started
    for message in comparison.messages:
        if message.startswith("Not converged"):
            warn(message, ConvergenceWarning)
    for note in notes:
        warn(note)
    return comparison


def _chosen(net: Net, remedies: Any) -> dict[str, Mapping[str, Any] | None]:
    """By name, with the variant of those that are the user's own."""
    usual = [name for name in REMEDIES if name != "dimming" or any(len(own.wallboxes) for own in read_groups(net))]
    if remedies is None or isinstance(remedies, Mapping):
        remedies = [*usual, remedies or {}]
    if not isinstance(remedies, Iterable):
        raise InputError(f"remedies is {checks.shown(remedies)}. Give a list of names, or a dict of your own.")
    chosen: dict[str, Mapping[str, Any] | None] = {"nothing": None}
    for entry in [remedies] if isinstance(remedies, str) else remedies:
        if not isinstance(entry, Mapping):
            chosen[checks.choice(entry, "A remedy", list(REMEDIES))] = None
        for name, variant in entry.items() if isinstance(entry, Mapping) else ():
            if name in REMEDIES or not isinstance(variant, Mapping):
                raise InputError(f"Give the remedy {name!r} a name of its own and a dict, such as {{'tariff': 50}}.")
            for key in variant:
                checks.choice(key, f"A setting of the remedy {name!r}", _OWN_KEYS)
            listed_variants(
                [{key: variant[key] for key in ("stations", "wallboxes") if key in variant}], variant.get("net", net)
            )
            checks.number(variant.get("investment", 0), f"The investment of {name!r}", checks.NON_NEGATIVE)
            checks.number(variant.get("years", 1), f"The years of {name!r}", checks.POSITIVE)
            chosen[checks.label(name)] = variant
    return chosen


def _with_drivers(study: Study, factor: float, behaviour: str, becomes: str) -> Study:
    """The study itself if that changes nothing."""
    road = study.road
    if road is not None and (demand := demand_arguments(road))["shift_cost"] and demand["max_shift"]:
        update_demand(road := copy.deepcopy(road), shift_cost=factor * demand["shift_cost"])
    net = _with_behaviour(study.net, behaviour, becomes)
    with collecting_warnings():
        return study if net is study.net and road is study.road else reread(study, net, road)


def _with_behaviour(net: Net, behaviour: str, becomes: str) -> Net:
    for group in (group for group in read_groups(net) if behaviour in group.shares and len(group.wallboxes)):
        net, half = copy.copy(net), group.shares[behaviour] / 2
        net["load"] = net.load.copy()
        shares = group.shares | {behaviour: half, becomes: min(group.shares.get(becomes, 0) + half, 1)}
        update_wallboxes(net, group.row, behaviour=shares)
    return net


def _for_drivers(variant: Any, change: tuple[float, str, str]) -> Any:
    """A net of the user's own has its own wallboxes, which must change alike."""
    if variant is None or "net" not in variant:
        return variant
    return {**variant, "net": _with_behaviour(variant["net"], *change[1:])}


def _solve(
    scenes: dict[str, tuple[Study, dict[str, Any]]],
    arrivals: Arrivals,
    costs: Costs,
    executor: Executor | None,
    budget: Budget,
    bar: tqdm,
) -> tuple[dict[str, Baseline], dict[str, dict[str, RemedyRow]]]:
    """Each kind of drivers' baseline, and its rows."""
    names, baselines, chosen = list(scenes), dict[str, Baseline](), scenes[AS_GIVEN][1]
    bar.set_description("today")
    for position, baseline in each(executor, _baseline, ((own, arrivals, costs) for own, _ in scenes.values()), budget):
        if isinstance(baseline, Lost):
            raise SolverError(f"The run without a remedy has no result, because {baseline.cause}.")
        baselines[names[position]] = baseline
        bar.update()
    bar.set_description("remedies")
    # Every cost is counted against "nothing", so that comes first; and then the longest, which spreads best.
    order = sorted(chosen, key=lambda name: {"nothing": 0, "time_of_use": 1}.get(name, 2))
    keys, done = [(drivers, name) for drivers in names for name in order], dict[tuple[str, str], RemedyRow]()
    tasks = ((baselines[drivers], name, scenes[drivers][1][name], drivers == AS_GIVEN) for drivers, name in keys)
    try:
        for position, row in each(executor, row_of, tasks, budget):
            done[keys[position]] = unfinished(row.cause) if isinstance(row, Lost) else row
            bar.update()
    except KeyboardInterrupt:
        if (AS_GIVEN, "nothing") not in done:
            raise
    if done[AS_GIVEN, "nothing"].risk is None:
        raise SolverError(f"The run without a remedy has no replay. {done[AS_GIVEN, 'nothing'].remarks[0]}")
    lacking = unfinished("it was interrupted (Ctrl-C)")
    return baselines, {drivers: {name: done.get((drivers, name), lacking) for name in chosen} for drivers in names}


def _baseline(study: Study, arrivals: Arrivals, costs: Costs) -> Baseline:
    with solving() as notes:
        run = run_days(study)
        worst = WorstMoments()
        for snapshots in run.at_mean_load():
            worst.respond(snapshots, snapshots.violations())
        sizing = arrivals.for_sizing().risk(run, worst)
    run.findings.add_cautions(notes)
    return Baseline(run, sizing, worst, arrivals, costs)
