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
from pp_cpts.elements.net import Net, stamp
from pp_cpts.errors import ConvergenceWarning, CptsWarning, InputError, collecting_warnings, warn
from pp_cpts.grid.run import dispatch_grid
from pp_cpts.grid.solvers import choose_solver
from pp_cpts.market.dso.climb import assess_response
from pp_cpts.market.dso.objective import Objective
from pp_cpts.market.dso.step import Dso
from pp_cpts.market.dso.supply import GridSupply
from pp_cpts.market.dso.tariffs import TariffRule
from pp_cpts.market.methods.aem import run_aem
from pp_cpts.market.methods.record import Record
from pp_cpts.market.methods.search import GradientMethod
from pp_cpts.market.operators.equilibrium import first_guess
from pp_cpts.market.operators.game import TIGHT_GAP, build_game, operators_of
from pp_cpts.market.operators.regret import search_regret
from pp_cpts.market.options import Inputs, Options, read_inputs
from pp_cpts.market.outcome import NO_EQUILIBRIUM, NOT_CONVERGED, build_result
from pp_cpts.market.result import PricingResult
from pp_cpts.road.links import Road
from pp_cpts.traffic.choice.cheapest import Drivers

_AEM_REGRET_EFFORT = 0.3  # AEM ends far from an equilibrium, which a short search already shows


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
) -> PricingResult:
    """Find the DSO's tariffs, the operators' prices and the drivers' load, and check the grid under them.

    Writes `net.res_evcs`, and changes nothing else in the net or the road.

    Parameters
    ----------
    method
        "gradient", or "aem" for Algorithm 1 of Lu et al. (2024).
    game
        "competitive", or "cooperative" for one alliance of all operators.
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
    regret_tolerance
        The share of its profit that a player may still be able to gain in a converged result.
    time_limit_s
        When it is over, or on Ctrl-C, the best point so far is returned with `converged=False`.
    executor
        Runs the DSO's starts in parallel. The result is the same without it.
    """
    options = Options(
        method, game, tariff, seed, solver, objective, tariff_rule, scenarios, effort, regret_tolerance, time_limit_s
    )
    check_executor(executor)
    result = solve_pricing(net, road, options, progress, executor)
    net["res_evcs"] = _station_results(result)
    stamp(net)
    for message in result.messages:
        # AEM's stop rule never claimed an equilibrium, so its regret is a note and not a warning.
        if not (method == "aem" and message.startswith(NO_EQUILIBRIUM.capitalize())):
            warn(message, ConvergenceWarning if message.startswith(NOT_CONVERGED) else CptsWarning)
    return result


def check_executor(executor: object) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise InputError("executor must be a concurrent.futures.Executor; for Dask, give client.get_executor().")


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
    with collecting_warnings() as input_notes:
        inputs = read_inputs(net, road, options)
    budget = Budget(options.time_limit_s)
    hidden = None if progress is None else not progress
    # The market's matrices are small, and BLAS threads would only compete with the traffic's.
    with (
        tqdm(desc=options.method, unit=" steps", disable=hidden, leave=False) as bar,
        threadpool_limits(1),
        budget.catching_interrupt() if interruptible else contextlib.nullcontext(),
    ):
        result = _solve(inputs, options, budget, bar, executor)
    result.runtime_s = time.perf_counter() - started
    result.messages += input_notes
    return result


def _solve(inputs: Inputs, options: Options, budget: Budget, bar: tqdm, executor: Executor | None) -> PricingResult:
    demand, stations = inputs.problem.demand, inputs.problem.stations
    solver, objective = choose_solver(options.solver), options.objective or Objective()
    drivers = Drivers(inputs.problem)
    game = build_game(drivers, stations, demand.n_periods, demand.period_h, options.game, budget)
    record = Record(game, operators_of(stations, demand.n_periods), bar)
    record.announce("first traffic solve")
    start = drivers.respond(first_guess(game, inputs.tariff), 1e-8, budget=budget)

    typical_mw = max(inputs.cases[0].typical_station_mw.sum(), 1e-6)
    money_scale = demand.period_h * demand.n_periods * typical_mw * max(inputs.space.high.mean(), 1.0) / 2
    supply = GridSupply(inputs.cases, inputs.weights, objective, solver)
    dso = Dso(supply, inputs.space, objective, demand.period_h, solver, money_scale)
    record.answer = assess_response(game, dso, inputs.tariff, start)
    if not np.isfinite(record.answer.merit):
        for case in inputs.cases:
            dispatch_grid(case, start.load_mw, solver)  # raises the error that explains why
    try:
        if options.method == "aem":
            run_aem(game, dso, record, inputs.tariff, options.rule, start, int(options.seed))
            answer = record.answer.reaction
            record.announce("measuring regret")
            exact = game.respond(answer.price, near=answer.response)
            effort = _AEM_REGRET_EFFORT * options.effort
            record.regret = search_regret(game, answer.tariff, exact, effort, int(options.seed))
        else:
            search = GradientMethod(
                game, dso, record, options.regret_tolerance, options.effort, int(options.seed), executor
            )
            if options.rule == "optimal":
                search.optimal(start)
            else:
                (search.dlmp if options.rule == "dlmp" else search.fixed)(inputs.tariff, start)
            budget.check()
    except OutOfTime:
        record.stop_early()
    if options.method == "gradient" or record.history().empty:
        record.log("final", record.answer)
    record.announce("AC check")
    answer = record.answer.reaction
    # Only a run stopped within its very first solve is spared a last, exact one.
    unfinished = budget if answer.response is start and start.state.relative_gap > 1e-8 else None
    response = drivers.respond(answer.price, TIGHT_GAP, answer.response, unfinished)
    return build_result(inputs, options, record, response, solver)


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
    return pd.DataFrame(
        {
            "name": np.repeat(names.to_numpy(), n_periods),
            "period": np.tile(np.arange(n_periods), len(names)),
            **{name: table.to_numpy().ravel(order="F") for name, table in columns.items()},
        }
    )
