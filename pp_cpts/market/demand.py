"""All that the market knows of traffic. This is the paper's privacy boundary: no road crosses it."""

from __future__ import annotations

from typing import Any, Protocol

from pp_cpts._budget import Budget
from pp_cpts._checks import Floats


class Response(Protocol):
    """The load that answers one set of prices. Arrays are period x station, and matrices flatten them."""

    price: Floats
    load_mw: Floats

    @property
    def surplus(self) -> float:
        """The drivers' surplus over the horizon."""

    def surplus_gradient(self) -> Floats:
        """d surplus / d price."""

    def price_gradient(self, load_weight: Floats) -> Floats:
        """d sum(load_weight x load_mw) / d price."""

    def derivatives(self, load_weights: list[Floats]) -> tuple[Floats, list[Floats]]:
        """d load_mw / d price, and the Hessian of each weighted sum of loads."""


class DemandModel(Protocol):
    n_solves: int
    work_per_solve: float  # 1 for a tiny model; searches shorten as it grows

    def respond(self, price: Floats, gap: float, near: Any = None, budget: Budget | None = None) -> Response:
        """`near` is an earlier response to start from."""

    def fork(self) -> DemandModel:
        """An independent copy with no solves counted."""
