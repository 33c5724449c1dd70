"""The operators' game: who sets which prices, and what they earn (3)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pp_cpts._budget import Budget
from pp_cpts._checks import Bools, Floats
from pp_cpts.elements.evcs import Stations
from pp_cpts.market.demand import DemandModel, Response

GAMES = ("competitive", "cooperative")
ALLIANCE = "alliance"
TIGHT_GAP = 1e-10
SMALL_WORK = 3  # per solve; below it, precision is cheap


@dataclass(frozen=True)
class Game:
    demand: DemandModel
    players: dict[str, Bools]  # the prices that each sets, period x station
    low: Floats
    high: Floats
    period_h: float
    budget: Budget

    @property
    def price_span(self) -> float:
        """The scale on which prices move."""
        return float(max((self.high - self.low).max(), 1e-3 * self.high.max(), 1e-9))

    def fork(self) -> Game:
        return replace(self, demand=self.demand.fork())

    def respond(self, price: Floats, gap: float = TIGHT_GAP, near: Response | None = None) -> Response:
        self.budget.check()
        response = self.demand.respond(price, gap, near, self.budget)
        self.budget.check()  # a solve that was cut short is no equilibrium
        return response

    def profit(self, own: Bools, tariff: Floats, price: Floats, load_mw: Floats) -> float:
        return float(self.period_h * ((price - tariff) * load_mw)[own].sum())

    def profits(self, tariff: Floats, response: Response) -> Floats:
        return np.array([self.profit(own, tariff, response.price, response.load_mw) for own in self.players.values()])

    def profit_gradient(self, own: Bools, tariff: Floats, response: Response) -> Floats:
        """With respect to all prices, the rivals' too."""
        return self.period_h * (response.load_mw * own + response.price_gradient((response.price - tariff) * own))


def operators_of(stations: Stations, n_periods: int) -> dict[str, Bools]:
    operator = np.tile(stations.table["operator"].to_numpy(), (n_periods, 1))
    return {name: operator == name for name in stations.table["operator"].unique()}


def build_game(
    demand: DemandModel, stations: Stations, n_periods: int, period_h: float, game: str, budget: Budget
) -> Game:
    low, high = (np.tile(stations[f"{side}_price_per_mwh"], (n_periods, 1)) for side in ("min", "max"))
    players = operators_of(stations, n_periods) if game == "competitive" else {ALLIANCE: np.ones(low.shape, bool)}
    return Game(demand, players, low, high, period_h, budget)
