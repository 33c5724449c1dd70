"""The stations' queues in balance with drivers who choose smoothly at fixed road costs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from pp_cpts._checks import Floats
from pp_cpts.traffic.banded import Banded, Feedback
from pp_cpts.traffic.curves import costs_and_slopes, curvatures

_NEWTON_STEPS = 60


class AtQueues(ABC):
    """What drivers choose if the queues hold the assumed flows. Arrays are period x station."""

    station_vph: Floats

    def __init__(self, queues: np.ndarray, assumed_vph: Floats, total_vph: float, pays_for_delay: bool = False) -> None:
        """With `pays_for_delay`, a visit also costs the minutes by which it delays the others."""
        self.assumed_vph, self._total_vph = assumed_vph, max(total_vph, 1e-300)
        minutes, slope = costs_and_slopes(queues, assumed_vph.ravel())
        self.station_min, self.wait_slope = minutes.reshape(assumed_vph.shape), slope.reshape(assumed_vph.shape)
        if pays_for_delay:
            bend = curvatures(queues, assumed_vph.ravel()).reshape(assumed_vph.shape)
            self.delay_min = assumed_vph * self.wait_slope
            self.station_min, self.wait_slope = (
                self.station_min + self.delay_min,
                2 * self.wait_slope + assumed_vph * bend,
            )

    @abstractmethod
    def assuming(self, assumed_vph: Floats, step: int) -> Self:
        """The same drivers at other queues, in this step of Newton's method."""

    @property
    @abstractmethod
    def jacobian(self) -> Banded:
        """d flow / d minutes of a visit, with the queues held."""

    @cached_property
    def feedback(self) -> Feedback:
        """From a change in the waits at fixed flows to the change that is left once drivers have reacted."""
        return Feedback(self.jacobian, self.wait_slope)

    @property
    def mismatch(self) -> float:
        return float(np.abs(self.station_vph - self.assumed_vph).sum() / self._total_vph)


Drivers = TypeVar("Drivers", bound=AtQueues)


def balanced(here: Drivers, tolerance: float) -> Drivers:
    """Newton's method. The excess flow is the gradient of a concave function of the waits, which each step raises."""
    for step in range(_NEWTON_STEPS):
        if here.mismatch <= tolerance:
            break
        excess = here.station_vph - here.assumed_vph
        direction, length = excess + here.jacobian @ here.feedback(here.wait_slope * excess), 1.0
        for _ in range(12):
            trial = here.assuming(np.maximum(here.assumed_vph + length * direction, 0), step)
            longer_wait = trial.station_min - here.station_min
            rate, end_rate = (
                abs((excess * longer_wait).sum()),
                ((trial.station_vph - trial.assumed_vph) * longer_wait).sum(),
            )
            if end_rate >= -0.7 * rate or trial.mismatch < 0.5 * here.mismatch:
                break
            length *= np.clip(rate / (rate - end_rate), 0.15, 0.6)
        if here.mismatch <= trial.mismatch < 1e-9:  # rounding has the last word
            break
        here = trial
    return here
