"""A market that is compiled once, and answers one tariff after another."""

from __future__ import annotations

import copy
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.charging.sites.plain import Schedule
from pp_cpts.core import checks
from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import ConvergenceWarning, InputError, warn
from pp_cpts.core.memory import explaining_memory_errors, refuse_beyond_memory
from pp_cpts.core.threads import one_blas_thread
from pp_cpts.market.audit.equilibrium import verified
from pp_cpts.market.compile import Compiled, compile_market, warm_operators
from pp_cpts.market.dso.objective import Objective
from pp_cpts.market.dso.supply import GridCost
from pp_cpts.market.effort import Effort
from pp_cpts.market.money import Accounts, Contract
from pp_cpts.market.operators.newton import PriceEquilibrium, price_equilibrium
from pp_cpts.market.operators.tangent import Tangent
from pp_cpts.market.options import TARIFF_RULES, Options
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.links import Road
from pp_cpts.simulate.ledger import Ledger
from pp_cpts.simulate.pricing.audit import audit, finish, progress_of
from pp_cpts.simulate.pricing.solve import day_study
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.results.view import run_of
from pp_cpts.simulate.solving import solving
from pp_cpts.simulate.stations.charging import Charging
from pp_cpts.simulate.study.study import Study

_TOLERANCE = 2e-7  # of prices as a share of their span: fine enough for a user's finite differences
_LOAD_ERROR = 3e-4  # that a held road may cause, as a share of the highest load
_BYTES_PER_DERIVATIVE = 200.0
_DIFFERENCE = 1e-3  # of the price span


class Market:
    """A net and a road, validated and compiled once. Later changes to them do not reach it. It can be pickled.

    The arguments are those of `run_pricing_equilibrium`. An objective's extra costs steer the grid's dispatch.

    Examples
    --------
    >>> import pp_cpts
    >>> market = pp_cpts.Market(*pp_cpts.networks.nguyen_dupuis_case18())
    >>> round(market.evaluate(120).dso_profit)
    5959
    """

    def __init__(
        self,
        net: Net,
        road: Road,
        game: str = "competitive",
        *,
        objective: Objective | None = None,
        scenarios: Mapping[str, float] | None = None,
        solver: str | None = None,
        run_control: bool = False,
    ) -> None:
        options = Options(
            game=game, tariff="flat", objective=objective, scenarios=scenarios, solver=solver, run_control=run_control
        )
        with solving() as self._notes:
            self._study = day_study(net, road, options)
            market = compile_market(self._study.market_inputs(), options, Budget())
            near = market.start.response
            self._operators = warm_operators(market.drivers, market.stages, near, _TOLERANCE, _LOAD_ERROR)
            self._operators.answer(market.start.tariff)
        self._compiled = market
        self._grid = market.start.grid
        for note in self._notes:
            warn(note)

    def __repr__(self) -> str:
        n_periods, n_stations = self._compiled.start.tariff.shape
        return f"<Market: {n_stations} stations, {n_periods} periods, {self._compiled.options.game} game>"

    def evaluate(self, tariff: Any) -> Outcome:
        """Find the operators' and the drivers' answer to a number, a period x station table, sheets, or "flat".

        It starts from the last answer, and checks only that no operator gains by a small change. `audit` does the rest.
        """
        _check_is_fixed(tariff)
        study = self._study.with_tariff(copy.copy(tariff))
        contract = study.game_contract
        self._compiled = self._compiled_for(study)
        self._study = study
        with explaining_memory_errors(), one_blas_thread():
            contract = contract.at_own_tiers(lambda trial: self._answer(trial)[1].draw_mw)
            found, schedule = self._answer(contract)
            supply = self._compiled.dso.supply.with_taps_for(schedule.draw_mw)
            self._grid = supply.least_cost(schedule.draw_mw, self._grid)
        outcome = Outcome(self, study, contract, found, schedule, self._grid)
        if not outcome.converged:
            warn(
                "The operators' first-order conditions do not hold at this tariff, so the outcome is rough, and "
                "load_by_tariff() may be far off. The paper's drivers often cause that: give set_demand a "
                "ChargingChoice or a dispersion, or call audit to find what the operators do.",
                ConvergenceWarning,
            )
        return outcome

    def _compiled_for(self, study: Study) -> Compiled:
        """Put the market under the other charging of the study with another tariff."""
        market = self._compiled.with_load_revenue(study.load_revenue)
        is_alike = np.array_equal(study.draws.load_mw, self._study.draws.load_mw)
        if study.stations.is_declared.any():
            is_alike &= np.array_equal(study.declared.draw_mw, self._study.declared.draw_mw)
        return market if is_alike else market.with_cases(study.game_cases())

    def _answer(self, contract: Contract) -> tuple[PriceEquilibrium, Schedule]:
        sites_before = self._compiled.dso.sites
        self._compiled = self._compiled.with_contract(contract)
        if self._compiled.dso.sites is not sites_before:
            self._operators.equip(self._compiled.dso.sites)
        found = self._operators.answer(contract.tariff)
        return found, found.tangent.game.schedule(contract.tariff, found.response)

    def audit(
        self, outcome: Outcome, *, effort: float = 1, seed: int = 0, regret_tolerance: float = 1e-3
    ) -> PricingResult:
        """Check an outcome as `run_pricing_equilibrium` would: on the true road, for regret, and by `pp.runpp`."""
        if not isinstance(outcome, Outcome):
            raise InputError(f"outcome is a {type(outcome).__name__}. Give what this market's evaluate returned.")
        if outcome._market is not self:
            raise InputError("The outcome belongs to another market. Audit it there, or evaluate its tariff here.")
        started = time.perf_counter()
        study = outcome._study
        changes = {"tariff": study.tariff, "effort": effort, "seed": seed, "regret_tolerance": regret_tolerance}
        options = replace(self._compiled.options, **changes)
        options.raise_faults()
        market = self._compiled_for(study).with_contract(outcome._contract).fork()
        is_equipped = bool(market.dso.sites.is_equipped.any())
        market = replace(market, options=options, effort=Effort.of(effort, market.drivers, is_equipped))
        tariff = outcome._contract.tariff
        solves_before = market.drivers.n_solves
        with solving() as notes:
            progress = progress_of(market)
            response = self._operators.on_true_road(tariff, outcome._found).response
            point = progress.keep("operators", market.truth.at(tariff, response, outcome._grid))
            progress.answer = verified(market, point, progress)
            result = audit(study, market, progress)
        result.traffic_solves -= solves_before
        findings = run_of(result).findings
        findings.add_cautions(notes)
        findings.add_remarks(self._notes)  # they were given as warnings when the market was made
        findings.give_warnings()
        return finish(result, [], started)


def _check_is_fixed(tariff: Any) -> None:
    if tariff is None:
        raise InputError("tariff is None. Give a number, a table, a pp_cpts.Tariff or 'flat'.")
    if not isinstance(tariff, str) or checks.choice(tariff, "tariff", TARIFF_RULES) == "flat":
        return
    raise InputError(
        f"evaluate takes a fixed tariff, and {tariff!r} is a rule that has to be searched for. Call "
        f"run_pricing_equilibrium(net, road, tariff={tariff!r}), whose result.tariff can then be evaluated."
    )


@dataclass(eq=False, repr=False)
class Outcome:
    """A market's answer to one tariff. Tables are period x the road's stations, and profits are over the horizon."""

    _market: Market
    _study: Study
    _contract: Contract
    _found: PriceEquilibrium
    _schedule: Schedule
    _grid: GridCost

    def __repr__(self) -> str:
        return f"<Outcome: DSO profit {self.dso_profit:,.0f}, highest loading {self.max_loading_percent:.1f}%>"

    def _frame(self, values: Floats) -> pd.DataFrame:
        return self._study.stations.on_road.frame(values)

    @cached_property
    def _accounts(self) -> Accounts:
        return self._contract.accounts(self._found.response, self._schedule.draw_mw, self._schedule.wear)

    @property
    def tariff(self) -> pd.DataFrame:
        return self._frame(self._contract.tariff)

    @property
    def price(self) -> pd.DataFrame:
        return self._frame(self._found.response.price)

    @property
    def load_mw(self) -> pd.DataFrame:
        return self._frame(self._found.response.load_mw)

    @property
    def draw_mw(self) -> pd.DataFrame:
        return self._frame(self._schedule.draw_mw)

    @property
    def operator_profit(self) -> pd.Series:
        operators = self._study.stations.on_road.table["operator"]
        return pd.Series(self._accounts.profit, operators.index, name="profit").groupby(operators, sort=False).sum()

    @property
    def dso_profit(self) -> float:
        """The DSO's profit. With scenarios, its expectation."""
        study = self._study
        accounts = self._accounts
        if study.stations.is_declared.any():
            on_road = Charging.of_draw(self._contract.tariff, self._schedule.draw_mw)
            accounts = study.accounts(study.with_declared(on_road))
        ledgers = [Ledger.of(study, accounts, np.nan, operation) for operation in self._grid.operations]
        return float(self._study.weights @ [ledger.dso_profit for ledger in ledgers])

    @property
    def max_loading_percent(self) -> float:
        """The highest loading at the mean load in any scenario. It is infinite where the draw has no power flow."""
        if any((operation.served_mw < operation.load_mw).any() for operation in self._grid.operations):
            return np.inf
        allowed_percent = self._study.grid.first.feeder.rated["percent"].to_numpy()
        return max(float((operation.loading * allowed_percent).max(initial=0)) for operation in self._grid.operations)

    @property
    def converged(self) -> bool:
        """Whether the operators' first-order conditions hold. Among kinks, that means within 1% of the price span."""
        return bool(self._market._operators.has_converged(self._found))

    def load_by_tariff(self) -> pd.DataFrame:
        """Differentiate `load_mw` by the tariff. Loads run down and tariffs across, both by (period, station)."""
        tariff = self._contract.tariff
        near = self._found.tangent
        refuse_beyond_memory(_BYTES_PER_DERIVATIVE * tariff.size**2, f"The derivatives by {tariff.size:,} tariffs")
        game = replace(near.game.fork(), sites=near.game.sites.in_one_window())
        with explaining_memory_errors(), one_blas_thread():
            tangent = Tangent(game, tariff, near.response, near.cost)
            if self._market._operators.has_exact_tangent(self._found):
                slopes = tangent.sensitivities().load[0]
            else:
                slopes = _central_differences(tangent, tariff, _DIFFERENCE * game.price_span)
        axis = pd.MultiIndex.from_product([self.tariff.index, self.tariff.columns])
        return pd.DataFrame(slopes, axis, axis)


def _central_differences(tangent: Tangent, tariff: Floats, step: float) -> Floats:
    """Differentiate the flattened loads by the flattened tariffs, by solving the operators' game at each step."""
    columns = []
    for unit in np.eye(tariff.size):
        change = step * unit.reshape(tariff.shape)
        up, down = (price_equilibrium(tangent, tariff + way * change, 1e-8).response.load_mw for way in (1, -1))
        columns.append((up - down).ravel() / (2 * step))
    return np.column_stack(columns)
