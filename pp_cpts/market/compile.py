"""From a day's checked inputs to the objects that every later step works with. What varies is chosen here, once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pp_cpts.charging.sites.equipped import Peaks, sites_of
from pp_cpts.charging.sites.plain import Sites
from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Floats
from pp_cpts.grid.opf.dispatch import opf_of
from pp_cpts.grid.opf.solvers import choose_solver
from pp_cpts.grid.reading.case import GridCase
from pp_cpts.market.demand import Response, Traffic
from pp_cpts.market.dso.objective import Objective, extra_costs
from pp_cpts.market.dso.step import Dso, Point
from pp_cpts.market.dso.supply import Supply
from pp_cpts.market.dso.tariffs import TariffSpace
from pp_cpts.market.effort import SEARCHED_PAIRS, Effort
from pp_cpts.market.model import MarketModel
from pp_cpts.market.money import Contract, LoadRevenue, have_same_peaks
from pp_cpts.market.operators.game import ALLIANCE, GAP, SHARP, SMOOTH, Game, RegulatedGame
from pp_cpts.market.operators.newton import Stage, continuation
from pp_cpts.market.operators.warm import HeldRoadOperators, Operators
from pp_cpts.market.options import Options
from pp_cpts.model.elements.equipment import Equipment
from pp_cpts.traffic.choice.drivers import drivers_of
from pp_cpts.traffic.reading.inputs import TrafficInputs

_FIRST_GAP = 1e-9  # of the traffic equilibrium at the first guess of the prices
# Up to this much work per traffic solve and this many prices, threads made games 10 to 20% slower.
_THREADED_WORK = 3
_THREADED_PRICES = 100
_LEAST_TYPICAL_USE = 0.1  # of the stations' likely load; it keeps the money scale up where few come at first


@dataclass(frozen=True)
class Inputs:
    """All that the market of one day needs to know of a study."""

    traffic: TrafficInputs
    cases: list[GridCase]  # by scenario
    weights: Floats
    space: TariffSpace
    contract: Contract  # with the fixed tariff, or else with the flat one
    load_revenue: LoadRevenue


@dataclass(frozen=True)
class Compiled:
    """A market that is ready to be searched: the drivers, the operators' game at each fidelity, and the DSO."""

    inputs: Inputs
    options: Options
    drivers: Traffic
    stages: list[Stage]  # from the smoothest surrogate to the true game
    dso: Dso
    effort: Effort
    start: Point  # of the true model, at the first tariff and a guess of the prices

    @property
    def surrogates(self) -> list[MarketModel]:
        return [MarketModel(game, self.dso, tolerance, self.effort.steps) for game, tolerance, _ in self.stages[:-1]]

    @cached_property
    def sharp(self) -> MarketModel:
        """The surrogate that comes nearest to the truth."""
        game = self.truth.game.surrogate(self.start.response, SHARP, SEARCHED_PAIRS).with_smooth_sites(SHARP)
        return MarketModel(game, self.dso, _tolerance_at(SHARP), self.effort.steps)

    @property
    def truth(self) -> MarketModel:
        return MarketModel(self.stages[-1].game, self.dso, self.stages[-1].tolerance, self.effort.true_steps)

    def with_contract(self, contract: Contract) -> Compiled:
        inputs = replace(self.inputs, contract=contract)
        market = replace(self, inputs=inputs, start=replace(self.start, tariff=contract.tariff))
        if have_same_peaks(contract, self.inputs.contract):
            return market
        sites = sites_for(inputs.traffic, inputs.cases[0].equipment, contract.peaks)
        stages = [stage.with_sites(sites) for stage in self.stages]
        return replace(market, stages=stages, dso=replace(market.dso, sites=sites))

    def with_cases(self, cases: list[GridCase]) -> Compiled:
        """Put the market onto the same grid with other loads."""
        opfs = [opf_of(case, opf.solver, opf.extras) for case, opf in zip(cases, self.dso.supply.opfs)]
        supply = replace(self.dso.supply, opfs=opfs).with_taps_for(self.start.schedule.draw_mw)
        return replace(self, inputs=replace(self.inputs, cases=cases), dso=replace(self.dso, supply=supply))

    def with_load_revenue(self, load_revenue: LoadRevenue) -> Compiled:
        inputs = replace(self.inputs, load_revenue=load_revenue)
        return replace(self, inputs=inputs, dso=replace(self.dso, load_revenue=load_revenue))

    def draw_under(self, contract: Contract) -> Floats:
        """Find the stations' draw in the operators' equilibrium under a contract."""
        found = continuation(self.with_contract(contract).stages, contract.tariff, self.start.response)
        return found.tangent.game.schedule(contract.tariff, found.response).draw_mw

    def fork(self) -> Compiled:
        """Make a copy whose traffic can be solved beside this one's."""
        return replace(self, stages=[stage._replace(game=stage.game.fork()) for stage in self.stages])


def compile_market(inputs: Inputs, options: Options, budget: Budget) -> Compiled:
    objective = options.objective or Objective()
    first_case = inputs.cases[0]
    tariff = inputs.contract.tariff

    drivers = drivers_of(inputs.traffic)
    game = game_of(inputs.traffic, drivers, first_case.equipment, inputs.contract.peaks, options.game, budget)
    effort = Effort.of(options.effort, drivers, bool(game.sites.is_equipped.any()))
    stages, response = stages_of(game, drivers, tariff, effort)
    drivers.loads_only = objective.goal != "welfare"  # nothing else depends on more than the stations' loads
    schedule = game.schedule(tariff, response)

    solver = choose_solver(options.solver)
    opfs = [opf_of(case, solver, extra_costs(objective, case.profiles.clock)) for case in inputs.cases]
    # A limit on the draw is the DSO's concern only where operators cannot set prices to keep it.
    max_draw_mw = first_case.equipment.max_draw_mw if game.passed_on else np.inf
    supply = Supply(opfs, inputs.weights, objective, max_draw_mw).with_taps_for(schedule.draw_mw)
    least_mw = _LEAST_TYPICAL_USE * len(tariff) * first_case.typical_station_mw.sum()
    typical_mwh = game.period_h * max(response.load_mw.sum(), least_mw, 1e-6)
    money_scale = typical_mwh * max(inputs.space.high.mean(), 1e-9) / 2
    dso = Dso(supply, game.sites, inputs.space, game.period_h, solver, money_scale, inputs.load_revenue)

    start = dso.assess(tariff, response, schedule, supply.least_cost(schedule.draw_mw))
    return Compiled(inputs, options, drivers, stages, dso, effort, start)


def game_of(
    traffic: TrafficInputs, drivers: Traffic, equipment: Equipment, peaks: Peaks, kind: str, budget: Budget
) -> Game:
    """Set up the operators' game of one of the kinds in GAMES."""
    demand = traffic.demand
    stations = traffic.stations
    lowest_price = np.tile(stations["min_price_per_mwh"], (demand.n_periods, 1))
    highest_price = np.tile(stations["max_price_per_mwh"], (demand.n_periods, 1))
    operators = np.full(len(stations), ALLIANCE) if kind == "cooperative" else stations.table["operator"]
    owner, players = pd.factorize(operators)
    is_worth_threads = drivers.work_per_solve > _THREADED_WORK or lowest_price.size > _THREADED_PRICES
    game = (RegulatedGame if kind == "regulated" else Game)(
        drivers,
        sites_for(traffic, equipment, peaks),
        list(map(str, players)),
        owner,
        lowest_price,
        highest_price,
        demand.period_h,
        demand.classes.mean_energy_mwh,
        budget,
        is_worth_threads,
    )
    return replace(game, markup_per_mwh=stations["markup_per_mwh"]) if isinstance(game, RegulatedGame) else game


def sites_for(traffic: TrafficInputs, equipment: Equipment, peaks: Peaks) -> Sites:
    demand = traffic.demand
    stations = traffic.stations
    typical_vph = np.minimum(stations["capacity_vph"], traffic.ev_vph.sum(axis=1).max() / len(stations))
    highest_price = max(stations["max_price_per_mwh"].max(), 1e-9)
    return sites_of(equipment, peaks, demand.period_h, highest_price, demand.classes.mean_energy_mwh * typical_vph)


def stages_of(game: Game, drivers: Traffic, tariff: Floats, effort: Effort) -> tuple[list[Stage], Response]:
    """Build the surrogates of a game, and then the game itself.

    The surrogates hold the road's costs as they are at a first guess of the prices. The drivers' response to that
    guess is returned too.
    """
    response = drivers.respond(game.first_guess(tariff), _FIRST_GAP, budget=game.budget)
    truth = replace(game, borrows_tangents=not effort.true_steps)
    is_equipped = game.sites.is_equipped.any()
    stages = []
    for smoothing in (SMOOTH, SHARP) if truth.borrows_tangents or is_equipped else (SMOOTH,):
        tolerance = _tolerance_at(smoothing) if is_equipped or drivers.has_kinks else game.precision
        surrogate = game.surrogate(response, smoothing, SEARCHED_PAIRS)
        stages.append(Stage(surrogate, tolerance, smoothing).with_sites(game.sites))
    return [*stages, Stage(truth, game.precision, 0.0)], response


def _tolerance_at(smoothing: float) -> float:
    """Give the tolerance of a surrogate that smooths over kinks. A finer search would be wasted on it."""
    return smoothing**2 / 10


def warm_operators(
    drivers: Traffic, stages: list[Stage], near: Response, tolerance: float, load_error: float, gap: float = GAP
) -> Operators:
    """Choose the operators that answer one tariff after another, each from the last answer."""
    if drivers.has_kinks:
        return Operators(stages, near)
    return HeldRoadOperators(stages, near, tolerance, load_error, gap)
