"""The operators' game: who sets which prices within which bounds, and what each earns by them."""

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
GAP = 1e-8  # the relative gap to which the traffic is solved within a search
TIGHT_GAP = 1e-10  # and for a result
# The smoothing of the two surrogates: the difference in price that their drivers barely notice, of the price span.
SMOOTH = 0.06
SHARP = 0.02
# To reach full power, a battery then needs a spread of 5% of the price span, and 0.6% in the sharp surrogate.
_WEAR_PER_SMOOTHING = 15.0


@dataclass(frozen=True)
class Game:
    """A game in which each player chooses its prices between `low` and `high`. Arrays are period x station."""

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

    passed_on = 0.0  # the share of a change in the tariff that a price at its bound follows
    precision = 1e-5  # of prices, as a share of their span

    def bounds(self, tariff: Floats) -> tuple[Floats, Floats]:
        """Return the lowest and the highest prices that are allowed under a tariff."""
        return self.low, self.high

    def first_guess(self, tariff: Floats) -> Floats:
        """Return prices halfway between the tariff and their cap."""
        halfway = (np.clip(tariff, self.low, self.high) + self.high) / 2
        return np.clip(halfway, *self.bounds(tariff))

    def tariff_for(self, price: Floats) -> Floats:
        """Return the tariff that brings prices nearest to these low ones. Free operators add a margin, so it is 0."""
        return 0 * price

    @cached_property
    def price_span(self) -> float:
        """The widest range of any price, which is the scale on which prices move. It is never 0."""
        return float(max((self.high - self.low).max(), 1e-3 * self.high.max(), 1e-9))

    @cached_property
    def owned(self) -> list[Bools]:
        """A mask of its own prices for each player."""
        return [np.broadcast_to(self.owner == player, self.low.shape) for player in range(len(self.players))]

    def movers(self, tariff: Floats) -> list[int]:
        """Return the players who have a price to choose."""
        low, high = self.bounds(tariff)
        has_choice = (low < high).any(axis=0)
        return np.unique(self.owner[has_choice]).tolist()

    def fork(self) -> Game:
        """Return the game with its own copy of the traffic, for another thread."""
        return replace(self, demand=self.demand.fork())

    def surrogate(self, at: Response, smoothing: float, most_pairs: int) -> Game:
        """Return a smooth and cheap likeness of the game, with the road's costs held as they are at a response.

        Its drivers barely tell apart prices within the share `smoothing` of the span. They are a sample of at most
        `most_pairs` origin-destination pairs.
        """
        demand = self.demand.surrogate(at, smoothing * self.price_span * self.energy_mwh, most_pairs)
        return replace(self, demand=demand, borrows_tangents=False)

    def with_smooth_sites(self, smoothing: float) -> Game:
        """Return the game with more wear on its batteries, which makes their draw smoother in the tariffs."""
        return replace(self, sites=self.sites.smoothed(_WEAR_PER_SMOOTHING * smoothing**2 * self.price_span))

    def alone(self, owned: Bools, price: Floats) -> Game:
        """Return the game in which only the `owned` prices move, and all others stay at `price`."""
        return replace(self, low=np.where(owned, self.low, price), high=np.where(owned, self.high, price))

    def respond(self, price: Floats, gap: float = GAP, near: Response | None = None) -> Response:
        """Solve the drivers' user equilibrium at these prices. Raises OutOfTime."""
        self.budget.check()
        response = self.demand.respond(price, gap, near, self.budget)
        self.budget.check()  # a solve that was cut short is no equilibrium
        return response

    def schedule(self, tariff: Floats, response: Response) -> Schedule:
        """Return the sites' cheapest way to serve the response's load."""
        return self.sites.schedule(tariff, response.load_mw)

    def earnings(self, tariff: Floats, response: Response) -> Floats:
        """Return what each station's operator maximises in each period: its profit, less the penalty on its limit."""
        schedule = self.schedule(tariff, response)
        return money.operator_profit(self.period_h, tariff, response, schedule) - schedule.penalty

    def profits(self, tariff: Floats, response: Response) -> Floats:
        """Return each player's earnings over the horizon."""
        return np.bincount(self.owner, self.earnings(tariff, response).sum(axis=0)).astype(float)

    def profit_gradient(self, owned: Bools, cost: Floats, response: Response) -> Floats:
        """Return the gradient of one player's profit in all prices, its rivals' too.

        `cost` is the marginal cost of load. At a site without equipment, that is the tariff.
        """
        margin = (response.price - cost) * owned
        return self.period_h * (response.load_mw * owned + response.price_gradient(margin))


@dataclass(frozen=True)
class RegulatedGame(Game):
    """A game without choices: each price is the tariff plus a markup. `low` and `high` only give prices their scale."""

    markup_per_mwh: Floats | float = 0.0  # by station

    passed_on = 1.0
    precision = 1e-8  # these prices carry no rounding of their own

    def bounds(self, tariff: Floats) -> tuple[Floats, Floats]:
        return tariff + self.markup_per_mwh, tariff + self.markup_per_mwh

    def tariff_for(self, price: Floats) -> Floats:
        return price - self.markup_per_mwh
