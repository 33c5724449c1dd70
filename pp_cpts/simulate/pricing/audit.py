"""From the search's answer to the result: the true road, the AC check, the figures and the verdict."""

from __future__ import annotations

import copy
import time
from dataclasses import replace

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_cpts.core.budget import OutOfTime
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import SolverError
from pp_cpts.core.findings import Finding
from pp_cpts.core.transient import Transient
from pp_cpts.grid.limits.utilisation import LIMIT_KEYS, GridLimits, worst_first
from pp_cpts.grid.limits.violations import joined_violations
from pp_cpts.market.audit.welfare import welfare_gap
from pp_cpts.market.compile import Compiled
from pp_cpts.market.contracts import is_sheet
from pp_cpts.market.dso.step import Point
from pp_cpts.market.dso.supply import Supply
from pp_cpts.market.operators.game import TIGHT_GAP
from pp_cpts.market.operators.regret import stakes
from pp_cpts.market.progress import Answer, Progress, Snapshot
from pp_cpts.simulate.dispatch import CheckedDispatch
from pp_cpts.simulate.pricing.figures import DayFigures, in_order
from pp_cpts.simulate.pricing.points import run_at
from pp_cpts.simulate.pricing.verdict import findings_on
from pp_cpts.simulate.results.grid import grid_result
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.results.stations import bill_table, operator_profit, station_table
from pp_cpts.simulate.results.versions import versions
from pp_cpts.simulate.results.view import run_of
from pp_cpts.simulate.results.wallboxes import wallbox_table
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.solving import progress_bar
from pp_cpts.simulate.stations.charging import Charging
from pp_cpts.simulate.study.study import Study
from pp_cpts.traffic.choice.coupled import ChoiceEquilibrium
from pp_cpts.traffic.choice.equilibrium import Equilibrium
from pp_cpts.traffic.result import tabulate

_TRUSTED_GAP = 1e4 * TIGHT_GAP  # a traffic equilibrium that is further off counts as a fault
_CYCLE_GAP = 100 * TIGHT_GAP
_SAME_DRAW = 1e-3  # of the highest draw


def progress_of(market: Compiled, bar: tqdm | None = None) -> Progress:
    game = market.truth.game
    operators = market.inputs.traffic.stations.table["operator"]
    return Progress(Answer(market.start), operators, game.period_h, game.budget, progress_bar() if bar is None else bar)


def audit(study: Study, market: Compiled, progress: Progress) -> PricingResult:
    """Solve the search's answer exactly, check it, and tabulate it. `finish` then gives the result its verdict."""
    progress.announce("AC check")
    answer = progress.answer
    game = market.truth.game
    tariff = answer.point.tariff
    traffic = _on_whole_road(market, answer.point, TIGHT_GAP)
    if market.options.method == "gradient" or not progress.rows:
        progress.log("final", Snapshot.of(market.truth.point(tariff, traffic, answer.point.grid), game.period_h))

    charging = Charging.of_game(market.inputs.traffic, tariff, traffic, game.schedule(tariff, traffic), traffic.surplus)
    supply = market.dso.supply.with_taps_for(charging.draw_mw)
    dispatches = _checked_dispatches(supply, answer, charging.draw_mw, study.grid.limits)
    study = study.with_set_tariff(tariff)
    run = Run(study, study.with_declared(charging), [checked.flows for checked in dispatches])

    idle_mw = np.zeros_like(charging.draw_mw)
    day_figures = DayFigures(supply, supply.with_taps_for(idle_mw).least_cost(idle_mw).operations)
    figures = day_figures.overall(run, traffic)
    cycle, cycle_violations = _along_cycle(run.study, market, answer, day_figures, figures)
    _add_gain_over_flat(figures, cycle, answer, supply)
    if isinstance(traffic, ChoiceEquilibrium):  # only the surplus of drivers who can charge elsewhere has a zero
        _add_welfare_bound(figures, run, replace(market, dso=replace(market.dso, supply=supply)), traffic, dispatches)

    stations = study.stations
    players = pd.Index(game.players, name="player")
    grids = [grid_result(run.in_scenario(number), checked) for number, checked in enumerate(dispatches)]
    result = PricingResult(
        tariff=stations.frame(run.charging.tariff),
        price=stations.frame(run.charging.price),
        load_mw=stations.frame(run.charging.load_mw),
        stations=station_table(run).drop(columns="peak_mw"),
        operator_profit=operator_profit(run),
        dso_profit=float(figures["dso_profit"]),
        regret=pd.Series(np.nan if answer.regret is None else answer.regret.gain, players, name="regret"),
        epsilon=pd.Series(
            market.options.regret_tolerance * stakes(game.profits(tariff, traffic)), players, name="epsilon"
        ),
        converged=False,
        messages=[],
        figures=in_order(figures),
        history=pd.DataFrame(progress.rows).rename_axis("iteration"),
        traffic=tabulate(traffic, _TRUSTED_GAP),
        grids={grid.scenario: grid for grid in grids},
        scenarios=day_figures.by_scenario(run).assign(ac_feasible=[grid.ac_feasible for grid in grids]),
        settings=copy.deepcopy(vars(market.options)),
        versions=versions(),
        traffic_solves=market.drivers.n_solves,
        runtime_s=0.0,
        cycle=cycle,
        cycle_violations=cycle_violations,
        battery_mwh=stations.frame(run.charging.battery_mwh).loc[:, stations["battery_mwh"] > 0],
        bills=bill_table(run),
        wallboxes=wallbox_table(run.study),
        _kept=Transient(run),
    )
    if is_sheet(market.options.tariff):
        _shift_history_to_bills(result)
    run.findings.extend(findings_on(result, market, traffic, dispatches, progress.faults))
    run.findings.add_remarks(progress.remarks)
    run.findings.extend(run.remarks_on_study())
    return result


def finish(result: PricingResult, notes: list[str], started: float) -> PricingResult:
    """Add the warnings that were gathered on the way, and give the result its verdict and its runtime."""
    findings = run_of(result).findings
    findings.add_cautions(notes)
    result._take_verdict(findings)
    result.runtime_s = time.perf_counter() - started
    return result


def _on_whole_road(market: Compiled, point: Point, gap: float) -> Equilibrium:
    """Solve the traffic at a point's prices, with every link exact and not only the stations' loads."""
    game = market.truth.game
    # Only a run that was stopped within its very first solve is spared an exact one.
    budget = game.budget if game.budget.spent and point is market.start else None
    price = np.clip(point.response.price, *game.bounds(point.tariff))
    return market.drivers.fork(loads_only=False).respond(price, gap, point.response, budget)


def _checked_dispatches(supply: Supply, answer: Answer, draw_mw: Floats, limits: GridLimits) -> list[CheckedDispatch]:
    dispatches = [opf.dispatch(draw_mw) for opf in supply.opfs]
    # At a limit, a fixed load has a whole range of DLMPs. Those of the clearing are the ones that make it fit.
    clearing = answer.clearing
    if clearing is not None and np.abs(clearing.draw_mw - draw_mw).max() <= _SAME_DRAW * draw_mw.max():
        dispatches = [replace(dispatch, dlmp=dlmp) for dispatch, dlmp in zip(dispatches, clearing.dlmps)]
    return [CheckedDispatch.of(opf, dispatch, limits) for opf, dispatch in zip(supply.opfs, dispatches)]


def _along_cycle(
    study: Study, market: Compiled, answer: Answer, day_figures: DayFigures, figures: pd.Series
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """Find each figure's least and most along the operators' cycle, and the worst of each limit that it breaks."""
    if not answer.cycle:
        return None, None
    along = [figures]
    violations = []
    for point in answer.cycle:
        traffic = _on_whole_road(market, point, _CYCLE_GAP)
        run = run_at(study, market, replace(point, response=traffic), traffic.surplus)
        along.append(day_figures.overall(run, traffic))
        violations += [flows.violations for flows in run.flows]
    table = pd.concat(along, axis=1)
    worst = worst_first(joined_violations(violations)).drop_duplicates([*LIMIT_KEYS, "period"])
    return (
        pd.DataFrame({"least": table.min(axis=1), "most": table.max(axis=1)}),
        worst.sort_values(["element", "index", "period"], ignore_index=True) if len(worst) else None,
    )


def _add_gain_over_flat(figures: pd.Series, cycle: pd.DataFrame | None, answer: Answer, supply: Supply) -> None:
    if answer.flat is None:
        return
    flat = answer.flat.point
    gain = 0.0
    gain_along_cycle = np.zeros(2)
    if flat is not answer.point:
        # The answer is at the cheapest dispatch, so the flat tariff must be too.
        cheapest = supply.with_taps_for(flat.schedule.draw_mw).least_cost(flat.schedule.draw_mw, flat.grid)
        flat_profit = flat.profit + flat.grid.net_cost - cheapest.net_cost
        gain = figures["dso_profit"] - flat_profit
        if cycle is not None:
            flat_profits = [flat_profit, *(point.profit for point in answer.flat.cycle)]
            gain_along_cycle = cycle.loc["dso_profit"] - [max(flat_profits), min(flat_profits)]
    figures["gain_over_flat"] = gain
    if cycle is not None:
        cycle.loc["gain_over_flat"] = gain_along_cycle


def _add_welfare_bound(
    figures: pd.Series, run: Run, market: Compiled, traffic: ChoiceEquilibrium, dispatches: list[CheckedDispatch]
) -> None:
    game = market.truth.game
    gap = np.nan
    reason = "no charging load keeps the grid's limits"
    try:
        game.budget.check()
        worth = traffic.surplus + float(run.accounts.income[~run.study.stations.is_declared].sum())
        gap = welfare_gap(game, market.dso, traffic, worth, [checked.dispatch for checked in dispatches])
    except SolverError as error:
        reason = str(error).rstrip(".")
    except OutOfTime:
        reason = "the run was stopped"
    figures["welfare_bound"] = figures["welfare"] + gap
    figures["welfare_gap"] = gap
    if np.isnan(gap):
        run.findings.add(Finding.remark(f"There is no welfare_bound, since {reason}."))


def _shift_history_to_bills(result: PricingResult) -> None:
    """Let the history end at the true profits. Under a sheet, the search's steps knew only its marginal rates."""
    final = {f"profit {name}": profit for name, profit in result.operator_profit.items()}
    for column, profit in (final | {"dso_profit": result.dso_profit}).items():
        result.history[column] += profit - result.history[column].iloc[-1]
