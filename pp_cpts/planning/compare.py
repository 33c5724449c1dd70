"""The user's entry to the comparison of remedies."""

from __future__ import annotations

import copy
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_cpts import _checks as checks
from pp_cpts._budget import Budget
from pp_cpts._tasks import Lost, check_executor, each
from pp_cpts.elements.net import Net, check_net
from pp_cpts.errors import ConvergenceWarning, CptsError, InputError, SolverError, warn
from pp_cpts.grid.checks.risk import RiskResult
from pp_cpts.grid.checks.violations import element_name
from pp_cpts.market.market import solving
from pp_cpts.planning.costs import Costs, checked_costs
from pp_cpts.planning.remedies import REMEDIES, RUN_SETTINGS, Problem, own_remedy
from pp_cpts.planning.result import AS_GIVEN, Comparison, cheapest
from pp_cpts.planning.trial import PARTIES, WINDOW_MIN, Arrivals, Scene, audited, gains, worth_of_energy
from pp_cpts.planning.worst import WorstMoments
from pp_cpts.risk.setting import read_setting
from pp_cpts.risk.vehicles import session_shapes
from pp_cpts.road.demand import demand_arguments, update_demand
from pp_cpts.road.links import Road
from pp_cpts.sweep.variants import DEMAND_KEYS, listed_variants
from pp_cpts.timeseries.study import LongStudy, TimeseriesOptions
from pp_cpts.wallboxes.create import update_wallboxes
from pp_cpts.wallboxes.groups import read_groups

_REPLAYED_DAYS, _YEAR_H = 1000, 8766
# The factor on the cost of shifting a trip; and the behaviour of wallboxes of which half turn to another.
_DRIVERS = {"more responsive": (1 / 3, "immediate", "cheapest"), "less responsive": (3, "cheapest", "immediate")}
_OWN_KEYS = [*RUN_SETTINGS, *(name for name in DEMAND_KEYS if name not in ("start", "period_h", "n_periods"))]
_OWN_KEYS += ["stations", "wallboxes", "net", "investment", "years"]
_FIGURES = ["overload_h", "investment", "annual_cost", "curtailed_mwh"]
_MONEY = ["network_revenue", "operator_profit", "driver_surplus"]


class _Row(NamedTuple):
    """What a task returns of one remedy."""

    figures: dict[str, float]
    gains: pd.Series
    measure: str
    remarks: list[str]
    risk: RiskResult | None
    detail: Any
    faults: list[str]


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
        horizon, chosen = LongStudy(net, road, options).horizon, _chosen(net, remedies)
        runs = max(-(-_REPLAYED_DAYS // len(horizon.days)), 2) if runs is None else checks.whole_number(runs, "runs", 2)
        arrivals, scene = Arrivals(session_shapes(sessions), runs, seed), Scene(net, road, options)
        scenes = {AS_GIVEN: scene} | {name: _with_drivers(scene, *change) for name, change in others.items()}
        with tqdm(total=len(scenes) * (1 + len(chosen)), unit=" runs", disable=hidden, leave=False) as bar:
            problems, rows = _solve(scenes, chosen, arrivals, costs, executor, budget, bar)
    share = len(horizon.time) * horizon.clock.period_h / _YEAR_H
    years = 1.0 if abs(share - 1) < 0.003 else share
    comparison = _comparison(problems[AS_GIVEN], rows, years, tolerance_h * years, notes)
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


def _with_drivers(scene: Scene, factor: float, behaviour: str, becomes: str) -> Scene:
    net, road = copy.copy(scene.net), copy.deepcopy(scene.road)
    net["load"] = net.load.copy()
    if road is not None:
        update_demand(road, shift_cost=factor * demand_arguments(road)["shift_cost"])
    for group in read_groups(net):
        half = group.shares.get(behaviour, 0) / 2
        shares = group.shares | {behaviour: half, becomes: min(group.shares.get(becomes, 0) + half, 1)}
        update_wallboxes(net, group.row, behaviour=shares)
    return scene._replace(net=net, road=road)


def _solve(
    scenes: dict[str, Scene],
    chosen: dict[str, Any],
    arrivals: Arrivals,
    costs: Costs,
    executor: Executor | None,
    budget: Budget,
    bar: tqdm,
) -> tuple[dict[str, Problem], dict[str, dict[str, _Row]]]:
    """Each kind of drivers' problem, and its rows."""
    names, problems = list(scenes), dict[str, Problem]()
    bar.set_description("today")
    for position, problem in each(executor, _problem, ((own, arrivals, costs) for own in scenes.values()), budget):
        if isinstance(problem, Lost):
            raise SolverError(f"The run without a remedy has no result, because {problem.cause}.")
        problems[names[position]] = problem
        bar.update()
    audited(problems[AS_GIVEN].result)
    bar.set_description("remedies")
    # Every cost is counted against "nothing", so that comes first; and then the longest, which spreads best.
    order = sorted(chosen, key=lambda name: {"nothing": 0, "time_of_use": 1}.get(name, 2))
    keys, done = [(drivers, name) for drivers in names for name in order], dict[tuple[str, str], _Row]()
    tasks = ((problems[drivers], name, chosen[name], drivers == AS_GIVEN) for drivers, name in keys)
    try:
        for position, row in each(executor, _tried, tasks, budget):
            done[keys[position]] = _unfinished(row.cause) if isinstance(row, Lost) else row
            bar.update()
    except KeyboardInterrupt:
        if (AS_GIVEN, "nothing") not in done:
            raise
    if done[AS_GIVEN, "nothing"].risk is None:
        raise SolverError(f"The run without a remedy has no replay. {done[AS_GIVEN, 'nothing'].remarks[0]}")
    lacking = _unfinished("it was interrupted (Ctrl-C)")
    return problems, {drivers: {name: done.get((drivers, name), lacking) for name in chosen} for drivers in names}


def _problem(scene: Scene, arrivals: Arrivals, costs: Costs) -> Problem:
    with solving():  # its warnings are the caller's own
        result, worst = scene.run(), WorstMoments()
        for snapshots in read_setting(scene.net, result).at_mean_load():
            worst.respond(snapshots, snapshots.violations())
        return Problem(scene, result, arrivals.for_sizing().risk(scene.net, result, worst), worst, arrivals, costs)


def _tried(problem: Problem, name: str, variant: Mapping[str, Any] | None, in_full: bool) -> _Row:
    """In full, a new run gets its audits, and the row keeps the replay and the details."""
    try:
        with solving():
            tried = REMEDIES[name](problem) if variant is None else own_remedy(problem, variant)
            result, risk = tried.result, replace(tried.risk, _source=None)
            if in_full and result is not problem.result:
                audited(result)
            earned, lost_mwh = (
                gains(result, risk, problem.costs, problem.result),
                risk.curtailed_mwh - result.figures["curtailed_mwh"],
            )
            revenue = result.figures["network_revenue"] - lost_mwh * result.bills["energy"].sum() / max(
                result.figures["energy_mwh"], 1e-12
            )
    except CptsError as error:
        return _failed(str(error))
    unmet_mwh = max(result.figures["unmet_mwh"] - problem.result.figures["unmet_mwh"], 0)
    figures = {"overload_h": risk.overload_h, "investment": tried.investment, "annuity": tried.annuity}
    figures |= {"curtailed_mwh": risk.curtailed_mwh + unmet_mwh}
    figures |= dict(zip(_MONEY, (revenue, earned["operators"], earned["drivers"])))
    faults = [] if result.converged or (name != "nothing" and result is problem.result) else result.messages[:1]
    return _Row(figures, earned, tried.measure, tried.remarks, risk, tried.detail if in_full else None, faults)


def _failed(reason: str) -> _Row:
    return _Row({}, pd.Series(np.nan, PARTIES), "", [reason], None, None, [])


def _unfinished(cause: str) -> _Row:
    return _failed(f"It was not finished, because {cause}.")._replace(faults=[f"Not converged: {cause}."])


def _tables(rows: dict[str, _Row], years: float, tolerance_h: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The remedies' figures, and who pays."""
    table = pd.DataFrame([row.figures for row in rows.values()], list(rows), [*_FIGURES, *_MONEY, "annuity"], float)
    paid = pd.DataFrame({name: (rows["nothing"].gains - row.gains) / years for name, row in rows.items()}).T
    paid["dso"] += table["annuity"]
    table["annual_cost"] = paid.sum(axis=1, skipna=False)
    table["holds"] = (table["overload_h"] <= tolerance_h) & table["annual_cost"].notna()
    table["measure"] = [row.measure for row in rows.values()]
    table["reason"] = ["" if holds else _reason(row) for row, holds in zip(rows.values(), table["holds"])]
    return table.rename_axis("remedy"), paid.rename_axis("remedy")


def _reason(row: _Row) -> str:
    if row.risk is None or row.risk.elements.empty:
        return " ".join(row.remarks)
    worst = row.risk.elements.iloc[0].to_dict()
    where = "without a power flow" if worst["limit"] == "power_flow" else f"at {element_name(worst)}"
    return " ".join([f"It leaves {row.risk.overload_h:,.2f} h of overload, mostly {where}.", *row.remarks])


def _comparison(
    problem: Problem, rows: dict[str, dict[str, _Row]], years: float, tolerance_h: float, notes: list[str]
) -> Comparison:
    tables, own = {drivers: _tables(own, years, tolerance_h) for drivers, own in rows.items()}, rows[AS_GIVEN]
    table, who_pays = tables[AS_GIVEN]
    faults = [
        f"{fault} That concerns {name!r}{'' if drivers == AS_GIVEN else f' with {drivers} drivers'}."
        for drivers, by_name in rows.items()
        for name, row in by_name.items()
        for fault in row.faults
    ]
    risks = {name: row.risk for name, row in own.items() if row.risk is not None}
    problem.result.risk = risks["nothing"] = replace(
        risks["nothing"], _source=(problem.result, problem.arrivals.shapes)
    )
    doubts = [
        f"The overload of {name!r} is too near the tolerance for {risk.n_days:,} days to tell. Give more runs."
        for name, risk in risks.items()
        if risk.intervals.at["overload_h", "low"] < tolerance_h < risk.intervals.at["overload_h", "high"]
    ]
    remarks = [own for own in problem.result.messages if not own.startswith("Not converged")]
    return Comparison(
        table,
        cheapest(table),
        tolerance_h,
        years,
        who_pays,
        pd.concat({drivers: own[[*_FIGURES, "holds"]] for drivers, (own, _) in tables.items()}, names=["drivers"]),
        {name: row.detail for name, row in own.items() if row.detail is not None},
        risks,
        problem.result,
        problem.costs,
        _assumptions(problem, table, years, len(rows) > 1),
        not faults,
        list(dict.fromkeys([*faults, *doubts, *notes, *remarks])),
        0.0,
    )


def _assumptions(problem: Problem, table: pd.DataFrame, years: float, has_other_drivers: bool) -> list[str]:
    costs, result, usual = problem.costs, problem.result, Costs(problem.costs.area)
    prices = {
        "reinforcement": f"a cable {costs.lv_cable_per_km:,.0f} per km at low and {costs.mv_cable_per_km:,.0f} "
        f"at medium voltage, for {costs.cable_years:g} years; a transformer {costs.lv_transformer:,.0f}, or from high "
        f"voltage {costs.hv_transformer:,.0f}, for {costs.transformer_years:g}",
        "battery": f"a battery {costs.battery_per_mwh:,.0f} per MWh and {costs.battery_per_mw:,.0f} per MW, for "
        f"{costs.battery_years:g}, with no other earnings",
        "flexible_connection": f"a station's control {costs.control_per_station:,.0f}, for {costs.control_years:g}",
        "dimming": f"a wallbox's control {costs.control_per_wallbox:,.0f}, for {costs.control_years:g}",
    }
    listed = "; ".join(words for name, words in prices.items() if name in table.index and table.at[name, "measure"])
    source = "Defaults are eDisGo's after dena (2012) for the grid, and else made up."
    is_own = all(
        getattr(costs, name) != getattr(usual, name)
        for name in ("lv_cable_per_km", "mv_cable_per_km", "battery_per_mwh")
    )
    sentences = [
        f"The annual cost is the annuity at {costs.interest_rate:.1%} plus the welfare lost against doing nothing"
        + (
            "."
            if years == 1
            else f", scaled from {checks.counted(len(result.days), 'day')} as if all the year were alike."
        ),
        f"Each remedy is sized to cure the worst of {problem.sizing.n_days:,} days of random arrivals, and judged on "
        f"as many others, by windows of {WINDOW_MIN} minutes. The load does not grow.",
        *([f"Costs: {listed}.{'' if is_own else f' {source}'}"] if listed else []),
    ]
    worth, others = [], []
    if problem.scene.road is not None:
        worth.append(
            f"A curtailed MWh is worth {worth_of_energy(result).sum():,.0f} to drivers, operators and the DSO."
        )
        shift_cost = demand_arguments(problem.scene.road)["shift_cost"]
        others.append(f"a third or three times the cost of {shift_cost:g} for shifting a trip")
    if len(result.wallboxes):
        worth.append(f"A MWh that a wallbox leaves unmet costs {costs.unmet_per_mwh:,.0f}.")
        others.append("half of the wallboxes that charge on arrival seeking the cheapest hours, or the reverse")
    if pd.isna(result.figures["grid_cost"]):
        worth.append("Energy and losses are not counted, for want of a wholesale price or of a power flow.")
    sentences += [" ".join(worth)] if worth else []
    return sentences + (
        [f"More and less responsive means {', and '.join(others)}."] if has_other_drivers and others else []
    )
