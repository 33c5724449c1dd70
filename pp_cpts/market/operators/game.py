"""The operators' game: who sets which prices, and within what."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_cpts.charging.sites.plain import Schedule, Sites
from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.market import money
from pp_cpts.market.demand import DemandModel, Response

STRATEGIC_GAMES = ("competitive", "cooperative")
GAMES = (*STRATEGIC_GAMES, "regulated")
ALLIANCE = "alliance"
GAP, TIGHT_GAP = 1e-8, 1e-10  # of the traffic, within a search and for a result
SMOOTH, SHARP = 0.06, 0.02  # the smoothing of surrogates, as shares of the price span
_WEAR_PER_SMOOTHING = 15.0  # a battery then needs a spread of 5% of the price span to reach full power, later 0.6%


@dataclass(frozen=True)
class Game:
    """Operators choose their prices between `low` and `high`. Arrays are period x station."""

    demand: DemandModel
    sites: Sites
    players: list[str]
    owner: Ints  # by station, a position in `players`
    low: Floats
    high: Floats
    period_h: float
    energy_mwh: float  # of a mean charge
    budget: Budget
    is_worth_threads: bool  # a small game runs mostly in Python, where threads only get in each other's way
    borrows_tangents: bool = False  # from a surrogate, where its own are dear and rough
    road_response: Floats | float = 0.0  # what a held road leaves out of the first-order conditions, per MW of load

    passed_on = 0.0  # of a change in the tariff, by a price at its bound
    precision = 1e-5  # of prices, as a share of their span

    def bounds(self, tariff: Floats) -> tuple[Floats, Floats]:
        return self.low, self.high

    def first_guess(self, tariff: Floats) -> Floats:
        return np.clip((np.clip(tariff, self.low, self.high) + self.high) / 2, *self.bounds(tariff))

    def tariff_for(self, price: Floats) -> Floats:
        """The tariff that brings prices nearest to these, if they are low."""
        return 0 * price

    @cached_property
    def price_span(self) -> float:
        """The scale on which prices move."""
        return float(max((self.high - self.low).max(), 1e-3 * self.high.max(), 1e-9))

    @cached_property
    def owned(self) -> list[Bools]:
        """For each player, its prices."""
        return [np.broadcast_to(self.owner == player, self.low.shape) for player in range(len(self.players))]

    def movers(self, tariff: Floats) -> list[int]:
        """The players who have a price to choose."""
        return np.unique(self.owner[np.less(*self.bounds(tariff)).any(axis=0)]).tolist()

    def fork(self) -> Game:
        return replace(self, demand=self.demand.fork())

    def surrogate(self, at: Response, smoothing: float, most_pairs: int) -> Game:
        """With the road held, and drivers who do not tell apart prices within this share of the span."""
        demand = self.demand.surrogate(at, smoothing * self.price_span * self.energy_mwh, most_pairs)
        return replace(self, demand=demand, borrows_tangents=False)

    def with_smooth_sites(self, smoothing: float) -> Game:
        return replace(self, sites=self.sites.smoothed(_WEAR_PER_SMOOTHING * smoothing**2 * self.price_span))

    def alone(self, own: Bools, price: Floats) -> Game:
        """The game in which only these prices move."""
        return replace(self, low=np.where(own, self.low, price), high=np.where(own, self.high, price))

    def respond(self, price: Floats, gap: float = GAP, near: Response | None = None) -> Response:
        self.budget.check()
        response = self.demand.respond(price, gap, near, self.budget)
        self.budget.check()  # a solve that was cut short is no equilibrium
        return response

    def schedule(self, tariff: Floats, response: Response) -> Schedule:
        return self.sites.schedule(tariff, response.load_mw)

    def earnings(self, tariff: Floats, response: Response) -> Floats:
        """What each station's operator maximises in each period: its profit, less the penalty on its limit."""
        schedule = self.schedule(tariff, response)
        return money.operator_profit(self.period_h, tariff, response, schedule) - schedule.penalty

    def profits(self, tariff: Floats, response: Response) -> Floats:
        return np.bincount(self.owner, self.earnings(tariff, response).sum(axis=0)).astype(float)

    def profit_gradient(self, own: Bools, cost: Floats, response: Response) -> Floats:
        """With respect to all prices, the rivals' too. `cost` is the marginal one: without equipment, the tariff."""
        return self.period_h * (response.load_mw * own + response.price_gradient((response.price - cost) * own))


@dataclass(frozen=True)
class RegulatedGame(Game):
    """Each price is the tariff plus a markup. `low` and `high` only give prices their scale."""

    markup_per_mwh: Floats | float = 0.0  # by station

    passed_on = 1.0
    precision = 1e-8  # these prices carry no rounding of their own

    def bounds(self, tariff: Floats) -> tuple[Floats, Floats]:
        return tariff + self.markup_per_mwh, tariff + self.markup_per_mwh

    def tariff_for(self, price: Floats) -> Floats:
        return price - self.markup_per_mwh
