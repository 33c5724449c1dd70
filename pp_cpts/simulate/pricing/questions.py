"""Questions about given prices and results: regret, best responses and payoffs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from pp_cpts.core import checks
from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.labels import numbered
from pp_cpts.core.errors import InputError
from pp_cpts.market.compile import game_of, sites_for
from pp_cpts.market.contracts import is_sheet
from pp_cpts.market.demand import Response, Traffic
from pp_cpts.market.effort import Solves
from pp_cpts.market.money import Contract
from pp_cpts.market.operators.deviations import Deviations
from pp_cpts.market.operators.game import ALLIANCE, STRATEGIC_GAMES, Game
from pp_cpts.market.operators.genetic import evolve
from pp_cpts.market.operators.newton import price_equilibrium
from pp_cpts.market.operators.regret import measure_regret
from pp_cpts.market.operators.tangent import Tangent
from pp_cpts.market.optimise import aem
from pp_cpts.market.options import EFFORT, Options, refuse_aem
from pp_cpts.model.elements.equipment import read_equipment
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import profile_times
from pp_cpts.model.elements.stations import Stations, read_stations
from pp_cpts.model.road.demand import read_demand
from pp_cpts.model.road.links import Road
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.results.rows import check_result
from pp_cpts.simulate.study.reading import read_day_study, read_traffic
from pp_cpts.traffic.choice.drivers import drivers_of

Table: TypeAlias = float | pd.DataFrame
HOLD, JOIN = "result", "alternative"


@dataclass(frozen=True, eq=False)
class BestResponse:
    """All prices after one player has changed its own, its profit there, and the traffic solves spent."""

    price: pd.DataFrame
    profit: float
    gain: float
    traffic_solves: int


@dataclass(frozen=True, eq=False)
class PayoffMatrix:
    """Profits when each operator keeps the result's prices or takes the alternative ones (Table 4).

    Attributes
    ----------
    profit
        A column per operator, and a row for each combination of their choices, "result" or "alternative".
        With more than four operators, only the rows in which none, one, all but one or all change.
    alternative_price
        Period x station.
    all_better_off
        Whether every operator earns more when all take the alternative (24).
    is_prisoners_dilemma
        Whether, besides, each then does better still by going back alone, and loses by going first.
    """

    profit: pd.DataFrame
    alternative_price: pd.DataFrame
    all_better_off: bool
    is_prisoners_dilemma: bool


def compute_regret(
    net: Net, road: Road, price: Table, tariff: Any, *, game: str = "competitive", effort: float = 1, seed: int = 0
) -> pd.Series:
    """The most that each player was found to gain by changing its own prices, within their bounds.

    The search covers the whole price box on the true traffic model. It gives a lower bound on the
    true regret, and a higher `effort` can only be expected to raise it.
    """
    effort, seed = checks.number(effort, "effort", EFFORT), checks.whole_number(seed, "seed")
    played, drivers, _, response, contract = _position(
        net, road, price, tariff, checks.choice(game, "game", STRATEGIC_GAMES)
    )
    gain = measure_regret(played, contract.tariff, response, Solves.of(effort, drivers), seed).gain
    return pd.Series(gain, pd.Index(list(played.players), name="player"), name="regret")


def best_response(
    net: Net,
    road: Road,
    operator: str,
    price: Table,
    tariff: Any,
    *,
    method: str = "gradient",
    generations: int = 200,
    population: int = 20,
    seed: int = 0,
) -> BestResponse:
    """One operator's best prices while the others keep theirs, starting from `price`.

    Parameters
    ----------
    operator
        Its name, or "alliance" for all operators together.
    method
        "gradient" ascends the true profit with exact gradients. "aem" repeats the paper's linearised
        step until prices change by less than 0.5%. "genetic" runs pymoo's genetic algorithm for
        `generations` of `population` points, and needs the extra `[genetic]`.
    """
    checks.choice(method, "method", ("gradient", "aem", "genetic"))
    sizes = (checks.whole_number(generations, "generations", 1), checks.whole_number(population, "population", 2))
    game, drivers, stations, start, contract = _position(net, road, price, tariff, "competitive")
    tariffs = contract.tariff
    players = {ALLIANCE: np.ones(tariffs.shape, dtype=bool), **dict(zip(game.players, game.owned))}
    own = players[checks.choice(checks.label(operator), "operator", list(players))]
    search = Deviations(game, tariffs, own, start)
    response = start
    if method == "aem":
        refuse_aem(bool(game.sites.is_equipped.any()))
        for _ in range(aem.MAX_ITERATIONS):
            previous, response = response, aem.operator_step(game, tariffs, own, response)
            if np.linalg.norm(response.price - previous.price) < aem.TOLERANCE * np.linalg.norm(previous.price):
                break
    else:
        if method == "gradient":
            if game.sites.is_equipped.any():
                alone = game.alone(own, start.price)
                search.earn(price_equilibrium(Tangent(alone, tariffs, start), tariffs, 1e-6).response.price[:, own[0]])
            search.ascend(search.best_price, Tangent(game, tariffs, start), 1e-9, 100)
        else:
            evolve(search, *sizes, checks.whole_number(seed, "seed"))
        response = search.best
    before, profit = (float(_earnings(game, contract, at)[own[0]].sum()) for at in (start, response))
    return BestResponse(stations.frame(response.price), profit, profit - before, drivers.n_solves)


def payoff_matrix(net: Net, road: Road, result: PricingResult, alternative_price: Table | None = None) -> PayoffMatrix:
    """The operators' payoffs between a result's prices and alternative ones, at the result's tariff.

    By default the alternative is searched for: the prices that raise the smallest relative gain most.
    """
    check_result(result, "result")
    tariff = result.settings["tariff"] if is_sheet(result.settings["tariff"]) else result.tariff
    game, _, stations, start, contract = _position(
        net, road, result.price, tariff, "competitive", result.settings["scenarios"]
    )
    if alternative_price is None:
        alternative = _better_for_all(game, contract.tariff, start)
    else:
        alternative = stations.array(
            read_stations(net).without_declared(alternative_price),
            "alternative_price",
            read_demand(road, profile_times(net)).clock,
            checks.NON_NEGATIVE,
        )
    n_players = len(game.players)
    alone = np.eye(n_players, dtype=bool)
    choices = np.array(
        list(np.ndindex(*[2] * n_players)) if n_players <= 4 else [[0] * n_players, *alone, *~alone, [1] * n_players],
        bool,
    )
    profits = {}
    for joining in choices:
        changed = np.any([own & joins for own, joins in zip(game.owned, joining)], axis=0)
        response = game.respond(np.where(changed, alternative, start.price))
        profits[tuple(joining)] = np.bincount(game.owner, _earnings(game, contract, response))
    none, everyone = profits[(False,) * n_players], profits[(True,) * n_players]
    all_better_off = bool((everyone > none + 1e-7 * np.abs(none).max()).all())
    tempted = all(
        profits[tuple(~only)][player] > everyone[player] and profits[tuple(only)][player] < none[player]
        for player, only in enumerate(alone)
    )
    rows = pd.MultiIndex.from_arrays(np.where(choices, JOIN, HOLD).T, names=list(game.players))
    table = pd.DataFrame(list(profits.values()), rows, pd.Index(list(game.players), name="profit of"))
    return PayoffMatrix(table, stations.frame(alternative), all_better_off, all_better_off and tempted)


def _earnings(game: Game, contract: Contract, response: Response) -> Floats:
    """By station, with all that its bill holds."""
    schedule = game.schedule(contract.tariff, response)
    return contract.accounts(response, schedule.draw_mw, schedule.wear).profit - (
        schedule.penalty + 0 * response.price
    ).sum(axis=0)


def _position(
    net: Net, road: Road, price: Table, tariff: Any, game: str, scenarios: Mapping[str, float] | None = None
) -> tuple[Game, Traffic, Stations, Response, Contract]:
    traffic = read_traffic(net, road)
    stations, demand = traffic.stations, traffic.demand
    all_stations = read_stations(net)
    prices = stations.array(all_stations.without_declared(price), "price", demand.clock, checks.NON_NEGATIVE)
    if is_sheet(tariff):  # only the grid tells its clock's zone and its wholesale price
        contract = read_day_study(net, road, Options(tariff=tariff, scenarios=scenarios)).game_contract
    else:
        contract = Contract.of_table(
            stations.array(all_stations.without_declared(tariff), "tariff", demand.clock), stations, demand.period_h
        )
    equipment, drivers = read_equipment(net, stations, demand.clock), drivers_of(traffic).fork(loads_only=True)
    played = game_of(traffic, drivers, equipment, contract.peaks, game, Budget())
    for period, station in np.argwhere((prices < played.low - 1e-9) | (prices > played.high + 1e-9)):
        raise InputError(
            f"price is {prices[period, station]:g} at {stations.names[station]!r} in period "
            f"{numbered([period], demand.clock.time)}, outside its bounds of {played.low[period, station]:g} to "
            f"{played.high[period, station]:g}. Change one of them."
        )
    response = played.respond(np.clip(prices, played.low, played.high))
    contract = contract.at_own_tiers(
        lambda trial: sites_for(traffic, equipment, trial.peaks).schedule(trial.tariff, response.load_mw).draw_mw
    )
    return replace(played, sites=sites_for(traffic, equipment, contract.peaks)), drivers, stations, response, contract


def _better_for_all(game: Game, tariff: Floats, start: Response) -> Floats:
    """(24), by maximising the smallest relative gain. The last variable is that gain, in percent."""
    before, span = game.profits(tariff, start), game.price_span
    percent = 100 / np.maximum(np.abs(before), max(0.01 * np.abs(before).mean(), 1e-9))
    best, best_gain, last = start, 0.0, start

    def respond(variables: Floats) -> Response:
        nonlocal best, best_gain, last
        price = np.clip(variables[:-1].reshape(tariff.shape) * span, game.low, game.high)
        if not np.array_equal(price, last.price):
            last = game.respond(price, 1e-8)
            if (gain := ((game.profits(tariff, last) - before) * percent).min()) > best_gain:
                best, best_gain = last, gain
        return last

    def surplus_gains(variables: Floats) -> Floats:
        return (game.profits(tariff, respond(variables)) - before) * percent - variables[-1]

    def jacobian(variables: Floats) -> Floats:
        response = respond(variables)
        cost = game.schedule(tariff, response).marginal_per_mwh
        rows = np.array([game.profit_gradient(own, cost, response).ravel() for own in game.owned])
        return np.column_stack([rows * span * percent[:, None], -np.ones(len(rows))])

    minimize(
        lambda variables: (-variables[-1], -np.eye(1, len(variables), len(variables) - 1)[0]),
        np.append(start.price.ravel() / span, 0.0),
        jac=True,
        method="SLSQP",
        bounds=[*zip(game.low.ravel() / span, game.high.ravel() / span), (None, None)],
        constraints={"type": "ineq", "fun": surplus_gains, "jac": jacobian},
        options={"maxiter": 60, "ftol": 1e-6},
    )
    return best.price
