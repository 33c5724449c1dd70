"""The user's entry to the pricing game."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Mapping
from concurrent.futures import Executor

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from pp_cpts._budget import Budget, OutOfTime
from pp_cpts._memory import explaining_memory_errors
from pp_cpts._tasks import check_executor
from pp_cpts.clock.labels import with_times
from pp_cpts.elements.net import Net, stamp
from pp_cpts.errors import collecting_warnings
from pp_cpts.grid.opf import Opf
from pp_cpts.grid.solvers import choose_solver
from pp_cpts.market.dso.climb import Market
from pp_cpts.market.dso.objective import Objective, extra_costs
from pp_cpts.market.dso.step import Dso, Point
from pp_cpts.market.dso.supply import Supply
from pp_cpts.market.dso.tariffs import TariffRule
from pp_cpts.market.effort import Effort
from pp_cpts.market.methods.aem import run_aem
from pp_cpts.market.methods.record import Outcome, Record
from pp_cpts.market.methods.search import Search
from pp_cpts.market.operators.game import TIGHT_GAP
from pp_cpts.market.operators.regret import measure_regret
from pp_cpts.market.options import Inputs, Options, game_of, read_inputs
from pp_cpts.market.outcome import build_result
from pp_cpts.market.result import PricingResult
from pp_cpts.road.links import Road
from pp_cpts.traffic.precompile import helping_to_compile

_PRECISION, _REGULATED_PRECISION = 1e-5, 1e-8  # see `Market`; regulated prices carry no rounding of their own
_FIRST_GAP = 1e-9


def run_pricing_equilibrium(
    net: Net,
    road: Road,
    *,
    method: str = "gradient",
    game: str = "competitive",
    tariff: str | float | pd.DataFrame = "optimal",
    seed: int = 0,
    solver: str | None = None,
    progress: bool | None = None,
    objective: Objective | None = None,
    tariff_rule: TariffRule | None = None,
    scenarios: Mapping[str, float] | None = None,
    effort: float = 1,
    regret_tolerance: float = 1e-3,
    time_limit_s: float | None = None,
    executor: Executor | None = None,
    run_control: bool = False,
) -> PricingResult:
    """Find the DSO's tariffs, the operators' prices and the drivers' load, and check the grid under them.

    Writes `net.res_evcs`, and changes nothing else in the net or the road.

    Parameters
    ----------
    method
        "gradient", or "aem" for Algorithm 1 of Lu et al. (2024).
    game
        "competitive"; "cooperative" for one alliance of all operators; or "regulated", where each price is the
        tariff plus the station's `markup_per_mwh`, whatever its price bounds.
    tariff
        "optimal"; "dlmp"; "flat" for the highest constant tariff allowed; a number; or a period x station
        DataFrame. The stations' tariff bounds bind only "optimal" and "flat".
    seed
        For AEM's trial tariffs, and the random starts of the regret search.
    solver
        "CLARABEL" or "MOSEK". By default MOSEK where it has a licence, else Clarabel.
    progress
        Whether to show progress. By default, only on a terminal.
    objective, tariff_rule
        What the DSO maximises (by default its profit), and which tariffs must be equal.
    scenarios
        Weights by the names given to `set_profile`; "base" stands for the base profiles.
    effort
        Scales the DSO's multi-start and the regret search. At 0 the DSO climbs once, from the flat tariff.
        The regret search is never shorter than at 1.
    regret_tolerance
        The share of its profit that a player may still be able to gain in a converged result.
    time_limit_s
        When it is over, or on Ctrl-C, the best point so far is returned with `converged=False`.
    executor
        Runs the DSO's starts in parallel. The result is the same without it.
    run_control
        Whether the net's tap controllers act in each period.
    """
    options = Options(
        method,
        game,
        tariff,
        seed,
        solver,
        objective,
        tariff_rule,
        scenarios,
        effort,
        regret_tolerance,
        time_limit_s,
        run_control,
    )
    check_executor(executor)
    result = solve_pricing(net, road, options, progress, executor)
    net["res_evcs"] = _station_results(result)
    stamp(net)
    result._warn()
    return result


@explaining_memory_errors()
def solve_pricing(
    net: Net,
    road: Road,
    options: Options,
    progress: bool | None = False,
    executor: Executor | None = None,
    *,
    interruptible: bool = True,
) -> PricingResult:
    """The run without its side effects. With `interruptible`, Ctrl-C returns the best point."""
    started = time.perf_counter()
    hidden = None if progress is None else not progress
    with collecting_warnings(unless_failed=True) as notes:
        with helping_to_compile() as finish_compiling:
            inputs, budget = read_inputs(net, road, options), Budget(options.time_limit_s)
            finish_compiling()
        # The market's matrices are small, and BLAS threads would only compete with the traffic's.
        with (
            tqdm(desc=options.method, unit=" steps", disable=hidden, leave=False) as bar,
            threadpool_limits(1),
            budget.catching_interrupt() if interruptible else contextlib.nullcontext(),
        ):
            result = _solve(inputs, options, budget, bar, executor)
    for note in notes:
        result._note(note)
    result.runtime_s = time.perf_counter() - started
    return result


def _solve(inputs: Inputs, options: Options, budget: Budget, bar: tqdm, executor: Executor | None) -> PricingResult:
    market, start = _first_point(inputs, options, budget)
    game, seed = market.game, int(options.seed)
    effort = Effort.of(options.effort, game.demand, game.sites is not None)
    record = Record(game, inputs.traffic.stations.table["operator"], bar, Outcome(start))
    try:
        if options.method == "aem":
            run_aem(market, record, options.rule, seed)
            record.announce("measuring regret")
            point = record.answer.point
            regret = measure_regret(game, point.tariff, point.response, effort.in_check, seed)
            record.answer = Outcome(point, regret=regret)
        else:
            search = Search(market, start, record, effort, options.regret_tolerance, seed, executor)
            {"optimal": search.optimal, "dlmp": search.dlmp}.get(options.rule, search.fixed)()
        budget.check()
    except OutOfTime:
        record.stop_early()
    record.announce("AC check")
    answer, game.demand.loads_only = record.answer.point, False
    # Only a run stopped within its very first solve is spared a last, exact one.
    unfinished = budget if budget.spent and answer is start else None
    price = game.first_guess(answer.tariff) if game.is_regulated else answer.response.price
    traffic = game.demand.respond(price, TIGHT_GAP, answer.response, unfinished)
    if options.method == "gradient" or record.history().empty:
        record.log("final", market.point(answer.tariff, traffic, answer.bill))
    return build_result(inputs, options, record, market.dso, traffic)


def _first_point(inputs: Inputs, options: Options, budget: Budget) -> tuple[Market, Point]:
    """The true market, and its point at a guess of the prices."""
    game, solver, objective = (
        game_of(inputs.traffic, inputs.cases[0].equipment, options.game, budget),
        choose_solver(options.solver),
        options.objective or Objective(),
    )
    # The whole road is solved tightly once. After that, only welfare depends on more than the stations' loads.
    game.demand.loads_only = False
    response = game.demand.respond(game.first_guess(inputs.tariff), _FIRST_GAP, budget=budget)
    game.demand.loads_only = objective.goal != "welfare"
    opfs = [Opf(case, solver, extra_costs(objective)) for case in inputs.cases]
    schedule = game.schedule(inputs.tariff, response)
    max_draw_mw = inputs.cases[0].equipment.max_draw_mw if game.is_regulated else np.inf
    supply = Supply(opfs, inputs.weights, objective, max_draw_mw).with_taps_for(schedule.draw_mw)
    typical_mwh = game.period_h * max(
        response.load_mw.sum(), 0.1 * len(game.low) * inputs.cases[0].typical_station_mw.sum(), 1e-6
    )
    dso = Dso(supply, inputs.space, game.period_h, solver, typical_mwh * max(inputs.space.high.mean(), 1e-9) / 2)
    first = dso.assess(inputs.tariff, response, schedule, supply.best_bill(schedule.draw_mw))
    return Market(game, dso, _REGULATED_PRECISION if game.is_regulated else _PRECISION), first


def _station_results(result: PricingResult) -> pd.DataFrame:
    n_periods, names = len(result.tariff), result.tariff.columns
    columns = {
        "tariff_per_mwh": result.tariff,
        "price_per_mwh": result.price,
        "p_mw": result.load_mw,
        "flow_vph": result.traffic.station_flow_vph,
        "time_min": result.traffic.station_time_min,
        "dlmp_per_mwh": result.grid.dlmp[result.stations["bus"]],
        "vm_pu": result.grid.vm_pu[result.stations["bus"]],
    }
    if not result.draw_mw.equals(result.load_mw):
        columns["draw_mw"] = result.draw_mw
    table = pd.DataFrame(
        {
            "name": np.repeat(names.to_numpy(), n_periods),
            "period": np.tile(np.arange(n_periods), len(names)),
            **{name: table.to_numpy().ravel(order="F") for name, table in columns.items()},
        }
    )
    return with_times(table, result.time)
