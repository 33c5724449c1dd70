"""The user's entry to a long run: the games day by day, the grid in bulk, and the audit of a few days."""

from __future__ import annotations

import contextlib
import time
from concurrent.futures import Executor
from typing import Any

import numpy as np
from tqdm import tqdm

from pp_cpts.core import checks
from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Floats, counted, listed
from pp_cpts.core.clock.horizon import Calendar
from pp_cpts.core.clock.stamps import written
from pp_cpts.core.errors import SolverError, collecting_warnings
from pp_cpts.core.findings import Finding, Findings, Status
from pp_cpts.core.tasks import Lost, check_executor
from pp_cpts.market.money import Contract
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.links import Road
from pp_cpts.simulate.flows import Flows
from pp_cpts.simulate.results.timeseries import TimeseriesResult
from pp_cpts.simulate.results.view import run_of
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.solving import progress_bar, solving
from pp_cpts.simulate.stations.charging import Charging
from pp_cpts.simulate.stations.day import Day
from pp_cpts.simulate.stations.peaks import LevelSearch, levels_of
from pp_cpts.simulate.study.reading import TimeseriesOptions, read_long_study
from pp_cpts.simulate.study.study import Study
from pp_cpts.simulate.timeseries.audit import audit_days
from pp_cpts.simulate.timeseries.games import DailyGames
from pp_cpts.simulate.timeseries.grid import solve_grid
from pp_cpts.simulate.timeseries.tables import timeseries_result
from pp_cpts.traffic.choice.precompile import helping_to_compile

_NOT_AUDITED = "No day was audited, since audit=False. Neither pandapower nor a search for regret has checked this run."


def run_timeseries(
    net: Net,
    road: Road | None,
    tariff: Any = None,
    start: Any = None,
    end: Any = None,
    game: str = "competitive",
    period_h: float | None = None,
    executor: Executor | None = None,
    *,
    run_control: bool = False,
    seed: int = 0,
    progress: bool | None = None,
    audit: bool = True,
) -> TimeseriesResult:
    """Run many days at one tariff: the operators' prices, the drivers' load, the bills and the grid.

    It changes neither the net nor the road. On Ctrl-C it returns the days that are finished.

    Parameters
    ----------
    road
        None runs the net alone, with its declared stations and wallboxes.
    tariff
        A `Tariff` or one for each station, a number, a table by time, or "flat".
    start, end
        The end is not included. By default the study's own start, and a year later.
    game, run_control, progress
        As in `run_pricing_equilibrium`.
    period_h
        By default the demand's, or else the shortest step of the net's series.
    executor
        Spreads the days' games and dispatches. The result is the same without it.
    seed
        For the sample of days that are audited.
    audit
        Whether to check a few days by `pp.runpp`, and with a road by a search for regret.
    """
    check_executor(executor)
    options = TimeseriesOptions(tariff, start, end, game, period_h, run_control, seed)
    result = solve_timeseries(net, road, options, executor, progress, audit=checks.flag(audit, "audit"))
    run_of(result).findings.give_warnings()
    return result


def solve_timeseries(
    net: Net,
    road: Road | None,
    options: TimeseriesOptions,
    executor: Executor | None,
    shows_progress: bool | None = False,
    *,
    audit: bool = True,
) -> TimeseriesResult:
    """Read a long study, run it and audit it, without raising its warnings."""
    started = time.perf_counter()
    budget = Budget()
    with solving() as notes, contextlib.ExitStack() as stack:
        with helping_to_compile() if road is not None else contextlib.nullcontext(lambda: None) as finish_compiling:
            study = read_long_study(net, road, options)
            finish_compiling()
        bar = stack.enter_context(progress_bar(shows_progress, total=len(study.horizon.days), unit=" days"))
        stack.enter_context(budget.catching_interrupt())
        run = _run_days(study, executor, budget, bar)
        bar.set_description("audit")
        audits = audit_days(run, options.seed, budget) if audit else []
    run.findings.add_cautions(notes)
    run.findings.add_remarks([] if audit else [_NOT_AUDITED])
    result = timeseries_result(run, options, audits)
    result.runtime_s = time.perf_counter() - started
    return result


def run_days(study: Study, executor: Executor | None = None) -> Run:
    """Run all days of a study or none, without the audits."""
    run = _run_days(study, executor, Budget(), progress_bar(total=0))
    if run.study is not study:
        raise SolverError(run.findings.messages[0])
    return run


def _run_days(study: Study, executor: Executor | None, budget: Budget, bar: tqdm) -> Run:
    """Run the days in their order. If the run is stopped, its study is cut to the days that are finished."""
    findings = Findings()
    charging = study.with_declared(_play(study, executor, budget, bar, findings))
    bar.set_description("grid")
    blocks = _carry(_cut_short(study, len(charging.draw_mw)), charging.draw_mw, executor, budget, bar, findings)
    study = _cut_short(study, sum(flows.n_periods for flows in blocks))
    run = Run(study, charging.during(study.horizon.whole), [Flows.joined(blocks, study.horizon.time)], findings)
    findings.extend([*_findings_on(run), *run.remarks_on_study()])
    return run


def _cut_short(study: Study, n_periods: int) -> Study:
    shorter = study.until(n_periods)
    with collecting_warnings():  # the whole study gave them
        _ = shorter.draws
    return shorter


def _stopped(cause: str) -> Finding:
    return Finding.fault(Status.STOPPED, f"the run returns the days that it has finished, because {cause}")


def _play(study: Study, executor: Executor | None, budget: Budget, bar: tqdm, findings: Findings) -> Charging:
    """Play the operators' game on each day, at the tiers in which the stations end."""
    if study.traffic is None:
        tariff = study.game_contract.tariff
        return Charging.of_draw(tariff, np.zeros_like(tariff))
    equipment = study.grid.equipment.select(~study.stations.is_declared)
    days = study.horizon.days
    bar.set_description("prices")
    games = DailyGames(study.traffic, study.game, executor, budget, bar)
    # Under regulated prices, only a battery can answer a demand charge.
    can_answer = (study.game != "regulated") | (equipment.stations["battery_mw"] > 0)
    levels_rest = True

    def draw_under(contract: Contract) -> Floats:
        nonlocal levels_rest
        levels = [level for level in levels_of(contract.peaks, study.horizon) if can_answer[level.station]]
        search = LevelSearch(games, levels, len(days), lambda number: Day.of(contract, equipment, days[number]))
        levels_rest = search.run()
        return np.zeros_like(contract.tariff) if games.stop_cause else games.charging().draw_mw

    contract = study.game_contract.at_own_tiers(draw_under)
    if not games.answers:
        draw_under(contract)
    if not games.n_finished:
        if budget.interrupted:
            raise KeyboardInterrupt
        raise SolverError(f"No day was solved, because {games.stop_cause}.")
    if games.stop_cause:
        findings.add(_stopped(games.stop_cause))
    if not levels_rest or (games.stop_cause and any(contract.peaks)):
        findings.add_fault(Status.STOP_RULE_MISSED, "the highest draws under the demand charges have not come to rest")
    return games.charging().within(equipment.max_draw_mw)


def _carry(
    study: Study, draw_mw: Floats, executor: Executor | None, budget: Budget, bar: tqdm, findings: Findings
) -> list[Flows]:
    """Solve the grid for the draw, block by block, up to the first block that is lost."""
    blocks: list[Flows] = []
    for block in solve_grid(study, draw_mw, executor, budget, bar):
        if isinstance(block, Lost):
            findings.add(_stopped(block.cause))
            break
        if block.doubt:
            first = study.horizon.time[sum(flows.n_periods for flows in blocks)]
            cause = f"the dispatch of {first:%Y-%m-%d} is in doubt. {block.doubt.rstrip('.')}"
            findings.add_fault(Status.SOLVER_FAILED, cause)
        blocks.append(block.flows)
    return blocks


def _findings_on(run: Run) -> list[Finding]:
    study = run.study
    horizon = study.horizon
    findings = []
    unsettled = horizon.dates[np.unique(horizon.date_of_period[~run.charging.is_settled])]
    if len(unsettled):
        cause = f"the operators' first-order conditions do not hold on {listed(unsettled.strftime('%Y-%m-%d'))}"
        findings.append(Finding.fault(Status.NO_EQUILIBRIUM, cause))
    unsolved = horizon.time[np.isinf(run.max_utilisation)]
    if len(unsolved):
        findings.append(
            Finding.caution(
                f"The power flow has no solution in {counted(len(unsolved), 'period')}, the first at "
                f"{written(unsolved[0])}. Their voltages and loadings are NaN, and so may be the grid's costs."
            )
        )
    remarks = []
    road = study.road
    if road is not None and isinstance(horizon, Calendar) and horizon.lists.period_s != horizon.clock.period_s:
        remarks.append(f"The demand's shift_cost and max_shift count periods, which are now of {horizon.period_h:g} h.")
    if study.stations["demand_charge_per_mw"].any():
        remarks.append("A station's own demand_charge_per_mw is paid once, on the whole horizon's highest draw.")
    if road is not None and road.graph.get("synthetic_trips"):
        remarks.append(
            f"The trips are synthetic, from {road.graph['synthetic_trips']}. They are no counts of real traffic."
        )
    return [*findings, *map(Finding.remark, remarks)]
