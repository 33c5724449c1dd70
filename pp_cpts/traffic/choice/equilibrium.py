"""The base classes of both driver models, and of their equilibria on the whole road."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.traffic.assignment.solver import Assignment


class Drivers:
    """A driver model's solver, and its count of solves. Each equilibrium is solved from the last."""

    loosest_gap = 0.0  # see `market.demand.DemandModel`; a road must always be solved well

    def __init__(self, solver: Assignment) -> None:
        self.solver = solver
        self.work_per_solve = solver.problem.work_per_search
        self.is_large = solver.problem.is_large
        self.loads_only = False  # whether a gap is that of the EVs, and the rest of the road may be rougher
        self._solves = [0]  # in a list, so that all copies share it

    @property
    def n_solves(self) -> int:
        return self._solves[0]

    def count_solve(self) -> None:
        self._solves[0] += 1

    def fork(self, *, loads_only: bool | None = None) -> Self:
        """Return a copy with routes of its own, so that parallel searches cannot affect each other."""
        twin = copy.copy(self)
        twin.solver = self.solver.fork()
        if loads_only is not None:
            twin.loads_only = loads_only
        return twin


class Equilibrium(ABC):
    """The drivers' equilibrium at one set of prices, which stays valid while the solver moves on.

    Arrays are period x station, unless named otherwise.
    """

    state: Assignment
    gaps: list[float]
    price: Floats
    class_vph: Floats  # EV class x period x station
    station_min: Floats
    class_elsewhere_vph: Floats  # EV class x preferred period

    @property
    def elsewhere_vph(self) -> Floats:
        """The EV trips that charge elsewhere, by preferred period."""
        return self.class_elsewhere_vph.sum(axis=0)

    @property
    def relative_gap(self) -> float:
        return self.gaps[-1]

    @property
    def station_vph(self) -> Floats:
        return self.class_vph.sum(axis=0)

    @property
    def load_mw(self) -> Floats:
        """The stations' loads (8)."""
        return np.einsum("c,cps", self.state.problem.inputs.demand.classes.energy_mwh, self.class_vph)

    def shifts(self) -> tuple[float, float]:
        """Count the vehicles per hour that leave in another period than they prefer, and the periods shifted."""
        return self.state.shifts()

    @property
    @abstractmethod
    def surplus(self) -> float:
        """The drivers' surplus over the horizon."""

    @abstractmethod
    def surplus_gradient(self) -> Floats:
        """Return d surplus / d price."""

    @abstractmethod
    def derivatives(self, load_weight: Floats, owner: Ints, windows: Sequence[slice]) -> list[tuple[Floats, Floats]]:
        """Return the matrices that shape the operators' Newton steps. See `market.demand.Response`."""

    @abstractmethod
    def load_change(self, price_change: Floats) -> Floats:
        """Multiply the elasticity matrix by a change of prices."""

    @abstractmethod
    def price_gradient(self, load_weight: Floats) -> Floats:
        """Return the gradient of a weighted sum of the loads by the prices."""

    @abstractmethod
    def elasticity(self) -> Floats:
        """Return d load / d price, with both flattened."""

    @property
    @abstractmethod
    def worst_residual(self) -> float:
        """The largest relative residual of the linear systems behind the derivatives so far."""

    @abstractmethod
    def tightened(self, gap: float) -> Equilibrium:
        """Return the same equilibrium, solved to this gap on a solver of its own."""
