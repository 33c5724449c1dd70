"""The operators' game: who sets which prices, and what they earn (3)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pp_cpts._budget import Budget
from pp_cpts._checks import Bools, Floats, Ints
from pp_cpts.market.demand import Response, Sales
from pp_cpts.market.operators.sites import Schedule, Sites

STRATEGIC_GAMES = ("competitive", "cooperative")
GAMES = (*STRATEGIC_GAMES, "regulated")
ALLIANCE = "alliance"
GAP, TIGHT_GAP = 1e-8, 1e-10  # of the traffic, within a search and for a result
SMOOTH, SHARP = 0.06, 0.02  # the smoothing of stand-ins, as shares of the price span
_PRICES_PER_WINDOW = 150  # matrices couple the periods of one window, and their cost grows with the cube of this


@dataclass(frozen=True)
class Game:
    """Arrays are period x station."""

    demand: Any  # a Traffic, or its stand-in
    players: list[str]
    owner: Ints  # by station, a position in `players`
    low: Floats
    high: Floats
    period_h: float
    energy_mwh: float  # of a mean charge
    budget: Budget
    sites: Sites | None = None
    markup_per_mwh: Floats | None = None  # by station, where prices are regulated
    is_worth_threads: bool = True  # a small game runs mostly in Python, where threads only get in each other's way

    @property
    def is_regulated(self) -> bool:
        return self.markup_per_mwh is not None

    @cached_property
    def price_span(self) -> float:
        """The scale on which prices move."""
        return float(max((self.high - self.low).max(), 1e-3 * self.high.max(), 1e-9))

    @cached_property
    def windows(self) -> list[slice]:
        n_periods = len(self.low)
        if self.sites is not None:  # a battery or a demand charge ties all periods together
            return [slice(0, n_periods)]
        edges = np.linspace(0, n_periods, min(-(-self.low.size // _PRICES_PER_WINDOW), n_periods) + 1).astype(int)
        return [slice(first, end) for first, end in zip(edges, edges[1:])]

    @property
    def owned(self) -> list[Bools]:
        """For each player, the prices that it sets."""
        return [np.broadcast_to(self.owner == player, self.low.shape) for player in range(len(self.players))]

    def fork(self) -> Game:
        return replace(self, demand=self.demand.fork())

    def smoothed(self, at: Response, share: float, most_pairs: int) -> Game:
        """The game on a stand-in whose drivers do not tell apart prices within this share of the span."""
        return replace(self, demand=self.demand.stand_in(at, share * self.price_span * self.energy_mwh, most_pairs))

    def alone(self, own: Bools, price: Floats) -> Game:
        """The game in which only these prices move."""
        return replace(self, low=np.where(own, self.low, price), high=np.where(own, self.high, price))

    def respond(self, price: Floats, gap: float = GAP, near: Response | None = None) -> Response:
        self.budget.check()
        response = self.demand.respond(price, gap, near, self.budget)
        self.budget.check()  # a solve that was cut short is no equilibrium
        return response

    def schedule(self, tariff: Floats, response: Sales) -> Schedule:
        load_mw = response.load_mw
        return Schedule(load_mw, tariff) if self.sites is None else self.sites.schedule(tariff, load_mw)

    def earnings(self, tariff: Floats, response: Sales) -> Floats:
        """Each station's profit in each period, less the penalty on a draw above its limit."""
        draw_mw, _, _, demand_charge, wear, penalty = self.schedule(tariff, response)
        return self.period_h * (response.price * response.load_mw - tariff * draw_mw) - (demand_charge + wear + penalty)

    def profits(self, tariff: Floats, response: Sales) -> Floats:
        return np.bincount(self.owner, self.earnings(tariff, response).sum(axis=0)).astype(float)

    def profit_gradient(self, own: Bools, cost: Floats, response: Response) -> Floats:
        """With respect to all prices, the rivals' too. `cost` is the marginal one: without equipment, the tariff."""
        return self.period_h * (response.load_mw * own + response.price_gradient((response.price - cost) * own))

    def first_guess(self, tariff: Floats) -> Floats:
        """A regulated price needs no second one."""
        if self.markup_per_mwh is not None:
            return tariff + self.markup_per_mwh
        return (np.clip(tariff, self.low, self.high) + self.high) / 2
