"""The user's entry to a long run: the games day by day, the grid in bulk, and the audit of a few days."""

from __future__ import annotations

import contextlib
import time
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Floats, listed
from pp_cpts.core.errors import ConvergenceWarning, InfeasibleError, SolverError, warn
from pp_cpts.core.findings import Status
from pp_cpts.core.tasks import Lost, check_executor
from pp_cpts.market.money import Contract
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.links import Road
from pp_cpts.simulate.pricing.market import solving
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.results.timeseries import TimeseriesResult
from pp_cpts.simulate.timeseries.days import DailyGames
from pp_cpts.simulate.timeseries.grid import Block
from pp_cpts.simulate.timeseries.peaks import levels_of, solve_days
from pp_cpts.simulate.timeseries.study import LongStudy, TimeseriesOptions
from pp_cpts.simulate.timeseries.tables import charging_of, tabulate_days
from pp_cpts.traffic.choice.precompile import helping_to_compile

_N_SAMPLED, _NOT_CONVERGED = 2, "Not converged: "
_LOAD_TOLERANCE = 5e-3  # of the day's highest load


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
) -> TimeseriesResult:
    """Run many days at one tariff: the operators' prices, the drivers' load, the bills and the grid.

    It changes neither the net nor the road. On Ctrl-C it returns the days that are finished.

    Parameters
    ----------
    road
        None runs the net alone.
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
    """
    check_executor(executor)
    options = TimeseriesOptions(tariff, start, end, game, period_h, run_control, seed)
    result, faults, notes = solve_timeseries(net, road, options, executor, progress)
    for message in faults:
        warn(message, ConvergenceWarning)
    for message in notes:
        warn(message)
    return result


def solve_timeseries(
    net: Net, road: Road | None, options: TimeseriesOptions, executor: Executor | None, progress: bool | None = False
) -> tuple[TimeseriesResult, list[str], list[str]]:
    """With those of its messages that say why it has not converged, and those that are warnings."""
    started, budget = time.perf_counter(), Budget()
    with solving() as notes, contextlib.ExitStack() as stack:
        with helping_to_compile() as finish_compiling:
            study = LongStudy(net, road, options)
            finish_compiling()
        hidden = None if progress is None else not progress
        bar = stack.enter_context(tqdm(total=len(study.horizon.days), unit=" days", disable=hidden, leave=False))
        stack.enter_context(budget.catching_interrupt())
        result = _run_days(study, executor, budget, bar)
        bar.set_description("audit")
        audit_days(result, budget)
    faults = [message for message in result.messages if message.startswith(_NOT_CONVERGED)]
    result.messages[len(faults) : len(faults)] = notes
    result.runtime_s, result._is_interrupted = time.perf_counter() - started, budget.interrupted
    return result, faults, notes


def run_days(study: LongStudy, executor: Executor | None = None) -> TimeseriesResult:
    """All of them or none, and without the audits."""
    result = _run_days(study, executor, Budget(), tqdm(total=0, disable=True))
    if len(result.days) < len(study.horizon.days):
        raise SolverError(result.messages[0])
    return result


def _run_days(study: LongStudy, executor: Executor | None, budget: Budget, bar: tqdm) -> TimeseriesResult:
    causes: list[str] = []
    contract, games = _play(study, executor, budget, bar, causes)
    charging = charging_of(study, games)
    bar.set_description("grid")
    blocks = _carry(study, charging["draw_mw"], executor, budget, bar, causes)
    result = tabulate_days(study, contract, games, charging, blocks)
    if len(unsolved := result.days.index[~result.days["converged"]]):
        causes.append(f"the operators' first-order conditions do not hold on {listed(unsolved.strftime('%Y-%m-%d'))}")
    _add_faults(result, causes)
    return result


def _add_faults(result: TimeseriesResult, causes: list[str]) -> None:
    """They come first among the messages."""
    faults = [own for own in result.messages if own.startswith(_NOT_CONVERGED)]
    faults += [f"{_NOT_CONVERGED}{cause}." for cause in causes]
    result.converged, result.messages = not faults, list(dict.fromkeys([*faults, *result.messages]))


def _play(
    study: LongStudy, executor: Executor | None, budget: Budget, bar: tqdm, causes: list[str]
) -> tuple[Contract, DailyGames | None]:
    if study.traffic is None:
        return study.contract, None
    bar.set_description("prices")
    games, is_at_rest = DailyGames(study.traffic, study.options.game, executor, budget, bar), True

    def draw_under(contract: Contract) -> Floats:
        nonlocal is_at_rest
        # Under regulated prices, only a battery can answer a demand charge.
        can_answer = (study.options.game != "regulated") | (study.stations["battery_mw"] > 0)
        levels = [level for level in levels_of(contract.peaks, study.horizon) if can_answer[level.station]]
        is_at_rest = solve_days(games, levels, len(study.horizon.days), lambda number: study.day(number, contract))
        return 0 * contract.tariff if games.stop_cause else games.stacked("draw_mw")

    contract = study.contract.at_own_tiers(draw_under)
    if not games.answers:
        draw_under(contract)
    if not games.n_finished:
        raise (
            KeyboardInterrupt if budget.interrupted else SolverError(f"No day was solved, because {games.stop_cause}.")
        )
    if games.stop_cause:
        causes.append(f"the run returns the days that it has finished, because {games.stop_cause}")
    if not is_at_rest or (games.stop_cause and any(contract.peaks)):
        causes.append("the highest draws under the demand charges have not come to rest")
    return contract, games


def _carry(
    study: LongStudy, draw_mw: Floats, executor: Executor | None, budget: Budget, bar: tqdm, causes: list[str]
) -> list[Block]:
    blocks: list[Block] = []
    for block in study.grid.solve(draw_mw, executor, budget, bar):
        if isinstance(block, Lost):
            causes.append(f"the run returns the days that it has finished, because {block.cause}")
            break
        if block.failure:
            first = study.horizon.time[sum(len(earlier.loss_mw) for earlier in blocks)]
            causes.append(f"the dispatch of {first:%Y-%m-%d} is in doubt. {block.failure.rstrip('.')}")
        blocks.append(block)
    return blocks


def audit_days(result: TimeseriesResult, budget: Budget) -> None:
    """The days with the highest loading and the longest overload, and a sample of the rest."""
    days, generator, causes = result.days, np.random.default_rng(result.settings["seed"]), list[str]()
    highest, longest = days["max_loading_percent"].fillna(0), days["overload_h"]
    worst = pd.Index([highest.idxmax(), (longest if longest.any() else highest).idxmax()]).unique()
    rest = days.index.difference(worst)
    for date in [*worst, *rest[generator.permutation(len(rest))[:_N_SAMPLED]]]:
        if budget.spent:
            causes.append(f"the run returns the days that it has finished, because {budget.reason}")
            break
        periods = result._own_study().horizon.days[days.index.get_loc(date)]
        if result.vm_pu.iloc[periods].isna().all(axis=1).any():
            continue  # it is reported already
        try:
            audited = result.day(date)
        except (InfeasibleError, SolverError) as error:
            causes.append(f"the audit of {date:%Y-%m-%d} failed. {str(error).rstrip('.')}")
            continue
        days.loc[date, "audited"] = True
        if not getattr(audited, "grid", audited).exact:
            causes.append(f"pandapower's power flow does not confirm {date:%Y-%m-%d}")
        if isinstance(audited, PricingResult):
            wanted_mw = (result.load_mw + result.curtailed_mw).to_numpy()[periods]
            error_share = np.abs(audited.load_mw.to_numpy() - wanted_mw).max() / max(wanted_mw.max(), 1e-6)
            days.loc[date, ["regret_per_epsilon", "load_error"]] = (audited.regret / audited.epsilon).max(), error_share
            if audited.status not in (Status.CONVERGED, Status.LIMITS_BROKEN, Status.AC_MISMATCH):
                causes.append(f"the audit of {date:%Y-%m-%d} ends with {audited.status}. See that day's messages")
            elif error_share > _LOAD_TOLERANCE:
                causes.append(f"the audit of {date:%Y-%m-%d} finds loads that differ by {error_share:.1%}")
    _add_faults(result, causes)
