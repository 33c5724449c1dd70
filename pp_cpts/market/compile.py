"""From validated inputs to the objects that every later step works with. What varies is chosen here, once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.charging.sites.equipped import Peaks, sites_of
from pp_cpts.charging.sites.plain import Sites
from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.grid.opf.dispatch import opf_of
from pp_cpts.grid.opf.solvers import choose_solver
from pp_cpts.market.demand import Response, Traffic
from pp_cpts.market.dso.objective import Objective, extra_costs
from pp_cpts.market.dso.step import Dso, Point
from pp_cpts.market.dso.supply import Supply
from pp_cpts.market.effort import SEARCHED_PAIRS, Effort
from pp_cpts.market.model import MarketModel
from pp_cpts.market.money import Contract, have_same_peaks
from pp_cpts.market.operators.game import ALLIANCE, SHARP, SMOOTH, Game, RegulatedGame
from pp_cpts.market.operators.newton import Stage, continuation
from pp_cpts.market.operators.warm import HeldRoadOperators, Operators
from pp_cpts.market.options import Inputs, Options
from pp_cpts.model.elements.equipment import Equipment
from pp_cpts.traffic.choice.drivers import drivers_of
from pp_cpts.traffic.reading.inputs import TrafficInputs

_FIRST_GAP = 1e-9
_THREADED_WORK, _THREADED_PRICES = 3, 100  # up to both, threads made games 10 to 20% slower


@dataclass(frozen=True)
class Compiled:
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
        return MarketModel(game, self.dso, SHARP**2 / 10, self.effort.steps)

    @property
    def truth(self) -> MarketModel:
        return MarketModel(self.stages[-1].game, self.dso, self.stages[-1].tolerance, self.effort.true_steps)

    def with_contract(self, contract: Contract) -> Compiled:
        market = replace(self, inputs=replace(self.inputs, contract=contract))
        market = replace(market, start=replace(self.start, tariff=contract.tariff))
        if contract.wallboxes is not self.inputs.contract.wallboxes:
            market = market._with_wallboxes()
        if have_same_peaks(contract, self.inputs.contract):
            return market
        sites = sites_for(self.inputs.traffic, self.inputs.cases[0].equipment, contract.peaks)
        stages = [stage.with_sites(sites) for stage in self.stages]
        return replace(market, stages=stages, dso=replace(market.dso, sites=sites))

    def _with_wallboxes(self) -> Compiled:
        parked, supply = self.inputs.contract.wallboxes, self.dso.supply
        with collecting_warnings():  # the first cases gave them
            cases = [case.with_profiles(parked.added_to(case.profiles)) for case in self.inputs.cases]
        supply = replace(supply, opfs=[opf_of(case, opf.solver, opf.extras) for case, opf in zip(cases, supply.opfs)])
        dso = replace(self.dso, supply=supply.with_taps_for(self.start.schedule.draw_mw))
        return replace(self, inputs=replace(self.inputs, cases=cases), dso=dso)

    def draw_under(self, contract: Contract) -> Floats:
        found = continuation(self.with_contract(contract).stages, contract.tariff, self.start.response)
        return found.tangent.game.schedule(contract.tariff, found.response).draw_mw

    def fork(self) -> Compiled:
        return replace(self, stages=[stage._replace(game=stage.game.fork()) for stage in self.stages])


def compile_market(inputs: Inputs, options: Options, budget: Budget) -> Compiled:
    objective, case, tariff = options.objective or Objective(), inputs.cases[0], inputs.contract.tariff
    drivers = drivers_of(inputs.traffic)
    game = game_of(inputs.traffic, drivers, case.equipment, inputs.contract.peaks, options.game, budget)
    effort = Effort.of(options.effort, drivers, bool(game.sites.is_equipped.any()))
    stages, response = stages_of(game, drivers, tariff, effort)
    drivers.loads_only = objective.goal != "welfare"  # nothing else depends on more than the stations' loads

    solver, schedule = choose_solver(options.solver), game.schedule(tariff, response)
    opfs = [opf_of(case, solver, extra_costs(objective, case.profiles.clock)) for case in inputs.cases]
    # A limit on the draw is the DSO's concern only where operators cannot set prices to keep it.
    max_draw_mw = case.equipment.max_draw_mw if game.passed_on else np.inf
    supply = Supply(opfs, inputs.weights, objective, max_draw_mw).with_taps_for(schedule.draw_mw)
    typical_mwh = game.period_h * max(response.load_mw.sum(), 0.1 * len(tariff) * case.typical_station_mw.sum(), 1e-6)
    money_scale = typical_mwh * max(inputs.space.high.mean(), 1e-9) / 2
    dso = Dso(supply, game.sites, inputs.space, game.period_h, solver, money_scale)
    start = dso.assess(tariff, response, schedule, supply.least_cost(schedule.draw_mw))
    return Compiled(inputs, options, drivers, stages, dso, effort, start)


def game_of(
    traffic: TrafficInputs, drivers: Traffic, equipment: Equipment, peaks: Peaks, kind: str, budget: Budget
) -> Game:
    demand, stations = traffic.demand, traffic.stations
    low, high = (np.tile(stations[f"{side}_price_per_mwh"], (demand.n_periods, 1)) for side in ("min", "max"))
    owner, names = pd.factorize(
        np.full(len(stations), ALLIANCE) if kind == "cooperative" else stations.table["operator"]
    )
    is_worth_threads = drivers.work_per_solve > _THREADED_WORK or low.size > _THREADED_PRICES
    parts: tuple[Any, ...] = (drivers, sites_for(traffic, equipment, peaks), list(map(str, names)), owner, low, high)
    parts += (demand.period_h, demand.classes.mean_energy_mwh, budget, is_worth_threads)
    return (
        replace(RegulatedGame(*parts), markup_per_mwh=stations["markup_per_mwh"])
        if kind == "regulated"
        else Game(*parts)
    )


def sites_for(traffic: TrafficInputs, equipment: Equipment, peaks: Peaks) -> Sites:
    demand, stations = traffic.demand, traffic.stations
    typical_vph = np.minimum(stations["capacity_vph"], traffic.ev_vph.sum(axis=1).max() / len(stations))
    highest_price = max(stations["max_price_per_mwh"].max(), 1e-9)
    return sites_of(equipment, peaks, demand.period_h, highest_price, demand.classes.mean_energy_mwh * typical_vph)


def stages_of(game: Game, drivers: Traffic, tariff: Floats, effort: Effort) -> tuple[list[Stage], Response]:
    """The surrogates and then the game. They hold the road as it is at a guess of the prices, which is returned."""
    response = drivers.respond(game.first_guess(tariff), _FIRST_GAP, budget=game.budget)
    truth, is_equipped = replace(game, borrows_tangents=not effort.true_steps), game.sites.is_equipped.any()
    stages = []
    for smoothing in (SMOOTH, SHARP) if truth.borrows_tangents or is_equipped else (SMOOTH,):
        # Where it stands for kinks, a finer search would be wasted.
        tolerance = smoothing**2 / 10 if is_equipped or drivers.has_kinks else game.precision
        stages.append(
            Stage(game.surrogate(response, smoothing, SEARCHED_PAIRS), tolerance, smoothing).with_sites(game.sites)
        )
    return [*stages, Stage(truth, game.precision, 0.0)], response


def warm_operators(
    drivers: Traffic, stages: list[Stage], near: Response, tolerance: float, load_error: float
) -> Operators:
    return Operators(stages, near) if drivers.has_kinks else HeldRoadOperators(stages, near, tolerance, load_error)
