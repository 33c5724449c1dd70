"""The user's entry to the pricing game."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
import pandas as pd

from pp_cpts.core.budget import Budget
from pp_cpts.core.clock.labels import with_times
from pp_cpts.core.findings import Finding, Status
from pp_cpts.core.tasks import check_executor
from pp_cpts.grid.limits.words import element_name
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
from pp_cpts.simulate.pricing.audit import audit, finish, progress_of
from pp_cpts.simulate.pricing.margins import within_risk
from pp_cpts.simulate.replay.replay import Replay
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.results.view import run_of
from pp_cpts.simulate.solving import progress_bar, solving
from pp_cpts.simulate.study.reading import read_day_study
from pp_cpts.simulate.study.study import Study
from pp_cpts.traffic.choice.precompile import helping_to_compile

_CHECKED_DAYS = 1000  # of the replay that confirms max_risk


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
        "gradient", or "aem" for the paper's own method, Algorithm 1 of Lu et al. (2024).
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
    run_of(result).findings.give_warnings()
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
    """Read the study, find its prices, and audit them. With `interruptible`, Ctrl-C keeps the best point."""
    started = time.perf_counter()
    with solving() as notes, contextlib.ExitStack() as stack:
        study = day_study(net, road, options)
        budget = Budget(options.time_limit_s)
        bar = stack.enter_context(progress_bar(shows_progress, desc=options.method, unit=" steps"))
        if interruptible:
            stack.enter_context(budget.catching_interrupt())
        market = compile_market(study.market_inputs(), options, budget)
        progress = progress_of(market, bar)
        with progress.until_stopped():
            market = market.with_contract(study.game_contract.at_own_tiers(market.draw_under))
            progress.answer = _answer(study, market, progress, executor)
        result = audit(study, market, progress)
        if options.max_risk is not None and not budget.spent:
            run = run_of(result)
            result.risk = Replay(run, seed=int(options.seed)).risk(_CHECKED_DAYS)
            run.findings.extend(_risk_faults(result.risk, options))
    return finish(result, notes, started)


def day_study(net: Net, road: Road, options: Options) -> Study:
    """Read the study of a day. On a first run, the kernels are compiled meanwhile."""
    with helping_to_compile() as finish_compiling:
        study = read_day_study(net, road, options)
        finish_compiling()
    return study


def _answer(study: Study, market: Compiled, progress: Progress, executor: Executor | None) -> Answer:
    """Find the tariff and the operators' prices, by the method and the rule that the options name."""
    options = market.options
    if options.method == "aem":
        run_aem(market.truth, progress, options.rule, int(options.seed))
        progress.announce("measuring regret")
        return Answer(progress.answer.point, regret=regret_at(market, progress.answer.point))
    if options.rule == "dlmp":
        return dlmp_answer(market, progress)
    if options.rule != "optimal":
        return fixed_answer(market, progress)
    if options.max_risk is None:
        return optimal_answer(market, optimise(market, progress, executor), progress)
    with_margins, found = within_risk(study, market, options.max_risk, progress, executor)
    answer = optimal_answer(with_margins, found, progress)
    at_true_limits = [market.truth.at(point.tariff, point.response, point.grid) for point in answer.cycle]
    return replace(answer, cycle=at_true_limits)


def _risk_faults(risk: RiskResult, options: Options) -> Iterator[Finding]:
    assert options.max_risk is not None
    if risk.probability <= options.max_risk:
        return
    is_optimised = options.rule == "optimal" and options.method == "gradient"
    lead = "no allowed tariff was found that keeps" if is_optimised else "this tariff does not keep"
    worst = risk.elements.iloc[0].to_dict()
    yield Finding.fault(
        Status.RISK_TOO_HIGH,
        f"{lead} the risk within {options.max_risk:.1%}. The {'least found' if is_optimised else 'risk'} is "
        f"{risk.probability:.1%}, and {element_name(worst)} decides it, mostly at {worst['hours']}",
    )


def _station_results(result: PricingResult) -> pd.DataFrame:
    """Make `net.res_evcs`, which has a row for each station and period."""
    n_periods = len(result.tariff)
    names = result.tariff.columns
    columns = {
        "tariff_per_mwh": result.tariff,
        "price_per_mwh": result.price,
        "p_mw": result.load_mw,
        "flow_vph": pd.DataFrame(run_of(result).charging.flow_vph),
        "time_min": result.traffic.station_time_min.reindex(columns=names),
        "dlmp_per_mwh": result.grid.dlmp[result.stations["bus"]],
        "vm_pu": result.grid.vm_pu[result.stations["bus"]],
    }
    if not result.draw_mw.equals(result.load_mw):
        columns["draw_mw"] = result.draw_mw
    table = pd.DataFrame(
        {
            "name": np.repeat(names.to_numpy(), n_periods),
            "period": np.tile(np.arange(n_periods), len(names)),
            **{name: by_period.to_numpy().ravel(order="F") for name, by_period in columns.items()},
        }
    )
    return with_times(table, result.time)
