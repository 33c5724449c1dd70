"""Questions about given prices and results: regret, best responses and payoffs."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from pp_cpts.core import checks
from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Bools, Floats
from pp_cpts.core.clock.labels import numbered
from pp_cpts.core.clock.periods import Clock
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
from pp_cpts.model.elements.stations import Stations, read_stations
from pp_cpts.model.road.links import Road
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.results.rows import check_result
from pp_cpts.simulate.study.reading import read_day_study, read_traffic
from pp_cpts.traffic.choice.drivers import drivers_of

Table: TypeAlias = float | pd.DataFrame
HOLD = "result"
JOIN = "alternative"

_MOST_PLAYERS_IN_FULL = 4  # with more, a payoff matrix leaves out most combinations
_PRICE_ROUNDING = 1e-9
_PROFIT_ROUNDING = 1e-7  # as a share of the largest profit
_NEWTON_TOLERANCE = 1e-6
_ASCENT_TOLERANCE = 1e-9
_ASCENT_STEPS = 100
_TRAFFIC_GAP = 1e-8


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


class _Position(NamedTuple):
    """A game at a user's prices, with the drivers' response to them."""

    game: Game
    drivers: Traffic
    stations: Stations
    clock: Clock
    response: Response
    contract: Contract

    def earnings(self, response: Response) -> Floats:
        """Work out each station's profit after its whole bill, and after the penalty on passing its limit."""
        schedule = self.game.schedule(self.contract.tariff, response)
        penalty = np.broadcast_to(schedule.penalty, response.price.shape).sum(axis=0)
        return self.contract.accounts(response, schedule.draw_mw, schedule.wear).profit - penalty


def compute_regret(
    net: Net, road: Road, price: Table, tariff: Any, *, game: str = "competitive", effort: float = 1, seed: int = 0
) -> pd.Series:
    """Search for the most that each player can gain by changing its own prices, within their bounds.

    The search covers the whole price box on the true traffic model. It gives a lower bound on the
    true regret, and a higher `effort` can only be expected to raise it.
    """
    effort = checks.number(effort, "effort", EFFORT)
    seed = checks.whole_number(seed, "seed")
    at = _position(net, road, price, tariff, checks.choice(game, "game", STRATEGIC_GAMES))
    regret = measure_regret(at.game, at.contract.tariff, at.response, Solves.of(effort, at.drivers), seed)
    return pd.Series(regret.gain, pd.Index(list(at.game.players), name="player"), name="regret")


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
    """Find one operator's best prices while the others keep theirs, starting from `price`.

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
    generations = checks.whole_number(generations, "generations", 1)
    population = checks.whole_number(population, "population", 2)
    at = _position(net, road, price, tariff, "competitive")
    everything = np.ones(at.contract.tariff.shape, dtype=bool)
    owned_by_player = {ALLIANCE: everything, **dict(zip(at.game.players, at.game.owned))}
    is_owned = owned_by_player[checks.choice(checks.label(operator), "operator", list(owned_by_player))]
    if method == "aem":
        response = _linearised_steps(at, is_owned)
    elif method == "gradient":
        response = _gradient_ascent(at, is_owned)
    else:
        search = Deviations(at.game, at.contract.tariff, is_owned, at.response)
        evolve(search, generations, population, checks.whole_number(seed, "seed"))
        response = search.best
    profit_before = float(at.earnings(at.response)[is_owned[0]].sum())
    profit = float(at.earnings(response)[is_owned[0]].sum())
    return BestResponse(at.stations.frame(response.price), profit, profit - profit_before, at.drivers.n_solves)


def _linearised_steps(at: _Position, is_owned: Bools) -> Response:
    """Repeat the operator's step of the paper's method, until its prices rest."""
    refuse_aem(bool(at.game.sites.is_equipped.any()))
    response = at.response
    for _ in range(aem.MAX_ITERATIONS):
        previous = response
        response = aem.operator_step(at.game, at.contract.tariff, is_owned, previous)
        if np.linalg.norm(response.price - previous.price) < aem.TOLERANCE * np.linalg.norm(previous.price):
            break
    return response


def _gradient_ascent(at: _Position, is_owned: Bools) -> Response:
    game = at.game
    tariff = at.contract.tariff
    search = Deviations(game, tariff, is_owned, at.response)
    if game.sites.is_equipped.any():
        # Equipment puts kinks into the profit, at which an ascent stalls. Newton's method gets past them.
        alone = Tangent(game.alone(is_owned, at.response.price), tariff, at.response)
        search.earn(price_equilibrium(alone, tariff, _NEWTON_TOLERANCE).response.price[:, is_owned[0]])
    search.ascend(search.best_price, Tangent(game, tariff, at.response), _ASCENT_TOLERANCE, _ASCENT_STEPS)
    return search.best


def payoff_matrix(net: Net, road: Road, result: PricingResult, alternative_price: Table | None = None) -> PayoffMatrix:
    """Tabulate the operators' payoffs between a result's prices and alternative ones, at the result's tariff.

    By default the alternative is searched for: the prices that raise the smallest relative gain most.
    """
    check_result(result, "result")
    tariff = result.settings["tariff"] if is_sheet(result.settings["tariff"]) else result.tariff
    at = _position(net, road, result.price, tariff, "competitive", result.settings["scenarios"])
    game = at.game
    if alternative_price is None:
        alternative = _better_for_all(game, at.contract.tariff, at.response)
    else:
        on_road = read_stations(net).without_declared(alternative_price)
        alternative = at.stations.array(on_road, "alternative_price", at.clock, checks.NON_NEGATIVE)

    n_players = len(game.players)
    choices = _choices(n_players)
    profits = {}
    for joins in choices:
        is_changed = np.any([is_owned & has_joined for is_owned, has_joined in zip(game.owned, joins)], axis=0)
        response = game.respond(np.where(is_changed, alternative, at.response.price))
        profits[tuple(joins)] = np.bincount(game.owner, at.earnings(response))
    if_none_joins = profits[(False,) * n_players]
    if_all_join = profits[(True,) * n_players]
    all_better_off = bool((if_all_join > if_none_joins + _PROFIT_ROUNDING * np.abs(if_none_joins).max()).all())
    all_tempted = all(
        profits[tuple(~only)][player] > if_all_join[player] and profits[tuple(only)][player] < if_none_joins[player]
        for player, only in enumerate(np.eye(n_players, dtype=bool))
    )
    rows = pd.MultiIndex.from_arrays(np.where(choices, JOIN, HOLD).T, names=list(game.players))
    table = pd.DataFrame(list(profits.values()), rows, pd.Index(list(game.players), name="profit of"))
    return PayoffMatrix(table, at.stations.frame(alternative), all_better_off, all_better_off and all_tempted)


def _choices(n_players: int) -> Bools:
    """List the combinations of a payoff matrix, as row x player: whether the player takes the alternative."""
    if n_players <= _MOST_PLAYERS_IN_FULL:
        return np.array(list(itertools.product([False, True], repeat=n_players)))
    only_one = np.eye(n_players, dtype=bool)
    return np.array([[False] * n_players, *only_one, *~only_one, [True] * n_players])


def _position(
    net: Net, road: Road, price: Table, tariff: Any, game: str, scenarios: Mapping[str, float] | None = None
) -> _Position:
    """Check a user's prices and tariff, and let the drivers answer them."""
    traffic = read_traffic(net, road)
    stations = traffic.stations
    clock = traffic.demand.clock
    all_stations = read_stations(net)
    prices = stations.array(all_stations.without_declared(price), "price", clock, checks.NON_NEGATIVE)
    if is_sheet(tariff):  # only the grid tells its clock's zone and its wholesale price
        contract = read_day_study(net, road, Options(tariff=tariff, scenarios=scenarios)).game_contract
    else:
        tariffs = stations.array(all_stations.without_declared(tariff), "tariff", clock)
        contract = Contract.of_table(tariffs, stations, clock.period_h)
    equipment = read_equipment(net, stations, clock)
    drivers = drivers_of(traffic).fork(loads_only=True)
    played = game_of(traffic, drivers, equipment, contract.peaks, game, Budget())
    is_outside = (prices < played.low - _PRICE_ROUNDING) | (prices > played.high + _PRICE_ROUNDING)
    if is_outside.any():
        period, station = np.argwhere(is_outside)[0]
        raise InputError(
            f"price is {prices[period, station]:g} at {stations.names[station]!r} in period "
            f"{numbered([period], clock.time)}, outside its bounds of {played.low[period, station]:g} to "
            f"{played.high[period, station]:g}. Change one of them."
        )
    response = played.respond(np.clip(prices, played.low, played.high))

    def draw_under(trial: Contract) -> Floats:
        return sites_for(traffic, equipment, trial.peaks).schedule(trial.tariff, response.load_mw).draw_mw

    contract = contract.at_own_tiers(draw_under)
    played = replace(played, sites=sites_for(traffic, equipment, contract.peaks))
    return _Position(played, drivers, stations, clock, response, contract)


def _better_for_all(game: Game, tariff: Floats, start: Response) -> Floats:
    """Search for the prices that raise the smallest relative gain of any player most: the paper's equation (24).

    SLSQP's variables are the prices over their span and, last, that gain in percent.
    """
    profits_before = game.profits(tariff, start)
    span = game.price_span
    least_profit = max(0.01 * np.abs(profits_before).mean(), 1e-9)  # so that a profit near 0 does not decide
    percent_per_money = 100 / np.maximum(np.abs(profits_before), least_profit)
    best = start
    best_gain = 0.0
    last = start

    def gains_percent(response: Response) -> Floats:
        return (game.profits(tariff, response) - profits_before) * percent_per_money

    def respond(variables: Floats) -> Response:
        nonlocal best, best_gain, last
        price = np.clip(variables[:-1].reshape(tariff.shape) * span, game.low, game.high)
        if not np.array_equal(price, last.price):
            last = game.respond(price, _TRAFFIC_GAP)
            gain = gains_percent(last).min()
            if gain > best_gain:
                best = last
                best_gain = gain
        return last

    def gains_above_smallest(variables: Floats) -> Floats:
        return gains_percent(respond(variables)) - variables[-1]

    def jacobian(variables: Floats) -> Floats:
        response = respond(variables)
        cost = game.schedule(tariff, response).marginal_per_mwh
        rows = np.array([game.profit_gradient(is_owned, cost, response).ravel() for is_owned in game.owned])
        return np.column_stack([rows * span * percent_per_money[:, None], -np.ones(len(rows))])

    slope = np.append(np.zeros(tariff.size), -1.0)
    minimize(
        lambda variables: (-variables[-1], slope),
        np.append(start.price.ravel() / span, 0.0),
        jac=True,
        method="SLSQP",
        bounds=[*zip(game.low.ravel() / span, game.high.ravel() / span), (None, None)],
        constraints={"type": "ineq", "fun": gains_above_smallest, "jac": jacobian},
        options={"maxiter": 60, "ftol": 1e-6},
    )
    return best.price
