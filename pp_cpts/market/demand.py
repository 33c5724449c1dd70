"""All that the market knows of traffic: prices go in, and loads with their derivatives come out.

Behind these protocols, the drivers reach Wardrop's user equilibrium or its logit form. This is the paper's privacy
boundary: no road crosses it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

from pp_cpts.core.budget import Budget
from pp_cpts.core.checks import Floats, Ints


class Sales(Protocol):
    """The load that answers one set of prices. Arrays are period x station, and matrices flatten them."""

    @property
    def price(self) -> Floats: ...

    @property
    def load_mw(self) -> Floats: ...


class Response(Sales, Protocol):
    """Sales, and how they change with the prices."""

    @property
    def station_vph(self) -> Floats:
        """The vehicles that come to charge."""

    @property
    def surplus(self) -> float:
        """The drivers' surplus over the horizon."""

    def surplus_gradient(self) -> Floats:
        """Return d surplus / d price."""

    def price_gradient(self, load_weight: Floats) -> Floats:
        """Return d sum(load_weight x load_mw) / d price, exactly."""

    def derivatives(self, load_weight: Floats, owner: Ints, windows: Sequence[slice]) -> list[tuple[Floats, Floats]]:
        """Return two matrices for each window of periods. They shape Newton steps, and need not be exact.

        The first is d load_mw / d price. Each row of the second is that row of the Hessian of the weighted
        loads at the stations that have the same `owner` as the row's own station.
        """


class DemandModel(Protocol):
    """Drivers who answer prices: the true ones, or a surrogate."""

    is_large: bool  # whether a gradient takes long enough to be worth a thread
    loosest_gap: float  # the roughest solve that still serves a Newton step far from the answer

    def respond(self, price: Floats, gap: float, near: Any = None, budget: Budget | None = None) -> Response:
        """Solve the drivers' equilibrium to a relative gap. `near` is an earlier response to start from."""

    def fork(self) -> DemandModel:
        """Return an independent copy."""

    def surrogate(self, at: Any, least_dispersion: float, most_pairs: int) -> DemandModel:
        """Return a smooth and cheap model of a sample of the same drivers, at the road costs of the response `at`."""


class Traffic(DemandModel, Protocol):
    """The true model, with the road."""

    has_kinks: bool  # whether the load is only piecewise smooth in the prices
    work_per_solve: float  # 1 for a tiny model
    loads_only: bool  # whether only the stations' loads need be exact

    @property
    def n_solves(self) -> int:
        """The number of solves so far, with those of its copies."""

    def fork(self, *, loads_only: bool | None = None) -> Any: ...
