"""The user's entry to the pricing game."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_cpts.core.budget import Budget
from pp_cpts.core.clock.labels import with_times
from pp_cpts.core.errors import ConvergenceWarning
from pp_cpts.core.findings import Fault, Status
from pp_cpts.core.tasks import check_executor
from pp_cpts.grid.limits.violations import element_name
from pp_cpts.market.audit.equilibrium import regret_at
from pp_cpts.market.compile import Compiled, compile_market
from pp_cpts.market.dso.objective import Objective
from pp_cpts.market.dso.tariffs import TariffRule
from pp_cpts.market.optimise.aem import run_aem
from pp_cpts.market.optimise.methods import dlmp_answer, fixed_answer, optimal_answer
from pp_cpts.market.optimise.search import optimise
from pp_cpts.market.options import Options
from pp_cpts.market.progress import Answer, Progress
from pp_cpts.model.elements.net import Net, stamp
from pp_cpts.model.road.links import Road
from pp_cpts.simulate.pricing.audit import audit
from pp_cpts.simulate.pricing.margins import within_risk
from pp_cpts.simulate.pricing.market import checked_inputs, progress_of, solving
from pp_cpts.simulate.replay.replay import assess_risk
from pp_cpts.simulate.results.pricing import PricingResult

_CHECKED_DAYS = 1000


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
    max_risk: float | None = None,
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
        Scales the DSO's restarts and the regret search. At 0 the DSO searches only from the flat tariff.
        The regret search is never shorter than at 1.
    regret_tolerance
        The share of its profit that a player may still be able to gain in a converged result.
    time_limit_s
        When it is over, or on Ctrl-C, the best point so far is returned with `converged=False`.
    executor
        Runs the DSO's starts in parallel. The result is the same without it.
    run_control
        Whether the net's tap controllers act in each period.
    max_risk
        The share of days on which a limit may be broken when vehicles come at random. The search keeps margins for
        it, and `result.risk` holds a fresh replay. A fixed tariff is only checked.
    """
    options = Options(**{name: value for name, value in locals().items() if name in Options.__annotations__})
    check_executor(executor)
    result = solve_pricing(net, road, options, progress, executor)
    net["res_evcs"] = _station_results(result)
    stamp(net)
    result._warn()
    return result


def solve_pricing(
    net: Net,
    road: Road,
    options: Options,
    shows_progress: bool | None = False,
    executor: Executor | None = None,
    *,
    interruptible: bool = True,
) -> PricingResult:
    """Compile, evaluate or optimise, and audit. With `interruptible`, Ctrl-C returns the best point."""
    started, hidden = time.perf_counter(), None if shows_progress is None else not shows_progress
    with solving() as notes, contextlib.ExitStack() as stack:
        inputs, budget = checked_inputs(net, road, options), Budget(options.time_limit_s)
        bar = stack.enter_context(tqdm(desc=options.method, unit=" steps", disable=hidden, leave=False))
        if interruptible:
            stack.enter_context(budget.catching_interrupt())
        market = compile_market(inputs, options, budget)
        progress = progress_of(market, bar)
        with progress.until_stopped():
            market = market.with_contract(inputs.contract.at_own_tiers(market.draw_under))
            progress.answer = _answer(market, progress, executor)
        result = audit(market, progress)
        if options.max_risk is not None and not budget.spent:
            add_risk(result, net, _CHECKED_DAYS)
    result._finish(notes, started)
    return result


def _answer(market: Compiled, progress: Progress, executor: Executor | None) -> Answer:
    options = market.options
    if options.method == "aem":
        run_aem(market.truth, progress, options.rule, int(options.seed))
        progress.announce("measuring regret")
        return Answer(progress.answer.point, regret=regret_at(market, progress.answer.point))
    if options.rule == "optimal":
        if options.max_risk is None:
            return optimal_answer(market, optimise(market, progress, executor), progress)
        answer = optimal_answer(*within_risk(market, options.max_risk, progress, executor), progress)
        cycle = [market.truth.at(own.tariff, own.response, own.grid) for own in answer.cycle]  # at the true limits
        return replace(answer, cycle=cycle)
    return dlmp_answer(market, progress) if options.rule == "dlmp" else fixed_answer(market, progress)


def add_risk(result: PricingResult, net: Net, runs: int | None = None) -> None:
    """Replay the result, and judge it by its `max_risk` if it has one."""
    result.risk = risk = assess_risk(net, result, runs, seed=result.settings["seed"])
    if (most := result.settings.get("max_risk")) is None or risk.probability <= most:
        return
    is_optimised = str(result.settings["tariff"]) == "optimal" and result.settings["method"] == "gradient"
    lead = "no allowed tariff was found that keeps" if is_optimised else "this tariff does not keep"
    worst = risk.elements.iloc[0].to_dict()
    fault = Fault(
        Status.RISK_TOO_HIGH,
        f"{lead} the risk within {most:.1%}. The {'least found' if is_optimised else 'risk'} is "
        f"{risk.probability:.1%}, and {element_name(worst)} decides it, mostly at {worst['hours']}",
    )
    result._note(fault.message(), ConvergenceWarning)
    result.status, result.converged = fault.status if result.converged else result.status, False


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
