"""What both driver models tell about an equilibrium on the whole road."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.traffic.assignment.solver import Assignment


class Equilibrium(ABC):
    """It stays valid while the solver moves on. Arrays are period x station, unless named otherwise."""

    state: Assignment
    gaps: list[float]
    price: Floats
    class_vph: Floats  # EV class first
    station_min: Floats
    elsewhere_vph: Floats  # by preferred period

    @property
    def relative_gap(self) -> float:
        return self.gaps[-1]

    @property
    def station_vph(self) -> Floats:
        return self.class_vph.sum(axis=0)

    @property
    def load_mw(self) -> Floats:
        """(8)."""
        return np.einsum("c,cps", self.state.problem.inputs.demand.classes.energy_mwh, self.class_vph)

    def shifts(self) -> tuple[float, float]:
        """The vehicles per hour that leave in another period than they prefer, and the periods that they shift."""
        return self.state.shifts()

    @property
    @abstractmethod
    def surplus(self) -> float:
        """The drivers' surplus over the horizon."""

    @abstractmethod
    def load_change(self, price_change: Floats) -> Floats:
        """The elasticity matrix times a change of prices."""

    @abstractmethod
    def price_gradient(self, load_weight: Floats) -> Floats:
        """The gradient of a weighted sum of the loads."""

    @abstractmethod
    def elasticity(self) -> Floats:
        """d load / d price, both flattened."""

    @property
    @abstractmethod
    def worst_residual(self) -> float:
        """Of the linear systems behind the derivatives so far."""

    @abstractmethod
    def tightened(self, gap: float) -> Equilibrium:
        """The same equilibrium, solved to this gap on a solver of its own."""
