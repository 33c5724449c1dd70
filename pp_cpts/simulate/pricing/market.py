"""A market that is compiled once, and answers one tariff after another."""

from __future__ import annotations

import contextlib
import copy
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from pp_cpts.charging.sites.plain import Schedule
from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import InputError, collecting_warnings, warn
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
from pp_cpts.market.options import Inputs, Options, read_contract, read_inputs
from pp_cpts.market.progress import Answer, Progress
from pp_cpts.model.elements.net import Net
from pp_cpts.model.road.links import Road
from pp_cpts.simulate.pricing.audit import audit
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.traffic.choice.precompile import helping_to_compile

_TOLERANCE = 2e-7  # of prices as a share of their span: fine enough for a user's finite differences
_LOAD_ERROR = 3e-4  # that a held road may cause, as a share of the highest load
_DIFFERENCE = 1e-3  # of the price span


def checked_inputs(net: Net, road: Road, options: Options) -> Inputs:
    """On a first run, the kernels are compiled meanwhile."""
    with helping_to_compile() as finish_compiling:
        inputs = read_inputs(net, road, options)
        finish_compiling()
    return inputs


def progress_of(market: Compiled, bar: tqdm) -> Progress:
    game, operators = market.truth.game, market.inputs.traffic.stations.table["operator"]
    return Progress(Answer(market.start), operators, game.period_h, game.budget, bar)


@contextlib.contextmanager
def solving() -> Iterator[list[str]]:
    """Gathers the warnings. The market's matrices are small, and BLAS threads would only compete with the traffic's."""
    with explaining_memory_errors(), collecting_warnings(unless_failed=True) as notes, one_blas_thread():
        yield notes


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
            self._compiled = market = compile_market(checked_inputs(net, road, options), options, Budget())
            self._operators = warm_operators(
                market.drivers, market.stages, market.start.response, _TOLERANCE, _LOAD_ERROR
            )
            self._operators.answer(market.start.tariff)
        self._grid = market.start.grid
        for note in self._notes:
            warn(note)

    def __repr__(self) -> str:
        n_periods, n_stations = self._compiled.start.tariff.shape
        return f"<Market: {n_stations} stations, {n_periods} periods, {self._compiled.options.game} game>"

    def evaluate(self, tariff: Any) -> Outcome:
        """The operators' and the drivers' answer to a number, a period x station table, sheets, or "flat".

        It starts from the last answer, and checks only that no operator gains by a small change. `audit` does the rest.
        """
        inputs = self._compiled.inputs
        contract, parked = read_contract(tariff, inputs.cases, inputs.weights, inputs.space), inputs.contract.wallboxes
        if any(group.tariff is None for group in inputs.wallboxes.groups):
            parked = inputs.wallboxes.charged(inputs.wallboxes.clock, tariff)
        contract = replace(contract, wallboxes=parked)
        with explaining_memory_errors(), one_blas_thread():
            contract = contract.at_own_tiers(lambda trial: self._answer(trial)[1].draw_mw)
            found, schedule = self._answer(contract)
            supply = self._compiled.dso.supply.with_taps_for(schedule.draw_mw)
            self._grid = supply.least_cost(schedule.draw_mw, self._grid)
        return Outcome(self, copy.copy(tariff), contract, found, schedule, self._grid)

    def _answer(self, contract: Contract) -> tuple[PriceEquilibrium, Schedule]:
        before, self._compiled = self._compiled.dso.sites, self._compiled.with_contract(contract)
        if self._compiled.dso.sites is not before:
            self._operators.equip(self._compiled.dso.sites)
        found = self._operators.answer(contract.tariff)
        return found, found.tangent.game.schedule(contract.tariff, found.response)

    def audit(
        self, outcome: Outcome, *, effort: float = 1, seed: int = 0, regret_tolerance: float = 1e-3
    ) -> PricingResult:
        """What `run_pricing_equilibrium` returns: on the true road, with regret, the AC check and the welfare bound."""
        if not isinstance(outcome, Outcome):
            raise InputError(f"outcome is a {type(outcome).__name__}. Give what this market's evaluate returned.")
        if outcome._market is not self:
            raise InputError("The outcome belongs to another market. Audit it there, or evaluate its tariff here.")
        changes = {"tariff": outcome._given, "effort": effort, "seed": seed, "regret_tolerance": regret_tolerance}
        (options := replace(self._compiled.options, **changes)).raise_faults()
        started, market = time.perf_counter(), self._compiled.with_contract(outcome._contract).fork()
        counts = Effort.of(effort, market.drivers, bool(market.dso.sites.is_equipped.any()))
        market = replace(market, options=options, effort=counts)
        tariff, n_before = outcome._contract.tariff, market.drivers.n_solves
        with solving() as notes:
            progress = progress_of(market, tqdm(disable=True))
            response = self._operators.on_true_road(tariff, outcome._found).response
            point = progress.keep("operators", market.truth.at(tariff, response, outcome._grid))
            progress.answer = verified(market, point, progress)
            result = audit(market, progress)
        result.traffic_solves -= n_before
        result._finish(notes, started)
        result._warn()
        result.messages += [note for note in self._notes if note not in result.messages]
        return result


@dataclass(eq=False, repr=False)
class Outcome:
    """A market's answer to one tariff. Tables are period x station, and profits are over the horizon."""

    _market: Market
    _given: Any
    _contract: Contract
    _found: PriceEquilibrium
    _schedule: Schedule
    _grid: GridCost

    def __repr__(self) -> str:
        return f"<Outcome: DSO profit {self.dso_profit:,.0f}, highest loading {self.max_loading_percent:.1f}%>"

    def _frame(self, values: Floats) -> pd.DataFrame:
        return self._market._compiled.inputs.traffic.stations.frame(values)

    @cached_property
    def _accounts(self) -> Accounts:
        return self._contract.accounts(self._found.response, self._schedule)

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
        operators = self._market._compiled.inputs.traffic.stations.table["operator"]
        return pd.Series(self._accounts.profit, operators.index, name="profit").groupby(operators, sort=False).sum()

    @property
    def dso_profit(self) -> float:
        """With scenarios, the expectation."""
        profits = [
            self._contract.dso_profit(self._accounts.network_revenue, operation) for operation in self._grid.operations
        ]
        return float(self._market._compiled.inputs.weights @ profits)

    @property
    def max_loading_percent(self) -> float:
        """At the mean load, over all scenarios. It is infinite where the draw has no power flow."""
        if any((operation.served_mw < operation.load_mw).any() for operation in self._grid.operations):
            return np.inf
        percent = self._market._compiled.inputs.cases[0].feeder.rated["percent"].to_numpy()
        return max(float((operation.loading * percent).max(initial=0)) for operation in self._grid.operations)

    @property
    def converged(self) -> bool:
        """Whether the operators' first-order conditions hold. Among kinks, that means within 1% of the price span."""
        return bool(self._market._operators.has_converged(self._found))

    def load_by_tariff(self) -> pd.DataFrame:
        """d load_mw / d tariff: loads down the rows and tariffs across, both by (period, station)."""
        tariff, near = self._contract.tariff, self._found.tangent
        refuse_beyond_memory(200.0 * tariff.size**2, f"The derivatives by {tariff.size:,} tariffs")
        game = replace(near.game.fork(), sites=near.game.sites.in_one_window())
        with explaining_memory_errors(), one_blas_thread():
            tangent = Tangent(game, tariff, near.response, near.cost)
            if self._market._operators.has_exact_tangent(self._found):
                slopes = tangent.sensitivities().load[0]
            else:
                size = _DIFFERENCE * game.price_span
                changes = (size * unit.reshape(tariff.shape) for unit in np.eye(tariff.size))
                loads = [
                    [
                        price_equilibrium(tangent, tariff + sign * change, 1e-8).response.load_mw.ravel()
                        for sign in (1, -1)
                    ]
                    for change in changes
                ]
                slopes = np.array([(up - down) / (2 * size) for up, down in loads]).T
        axis = pd.MultiIndex.from_product([self.tariff.index, self.tariff.columns])
        return pd.DataFrame(slopes, axis, axis)
