"""The stations' queues in balance with drivers who choose smoothly at fixed road costs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Self, TypeVar

import numpy as np

from pp_cpts.core.checks import Floats
from pp_cpts.traffic.assignment.banded import Banded, Feedback
from pp_cpts.traffic.assignment.curves import costs_and_slopes, curvatures

_NEWTON_STEPS = 60


class AtQueues(ABC):
    """What drivers choose if the queues hold the assumed flows. Arrays are period x station."""

    station_vph: Floats
    borrowed: Any = None  # nearby drivers whose derivatives led here

    def __init__(self, queues: np.ndarray, assumed_vph: Floats, total_vph: float, pays_for_delay: bool = False) -> None:
        """With `pays_for_delay`, a visit also costs the minutes by which it delays the others."""
        self.assumed_vph, self._total_vph = assumed_vph, max(total_vph, 1e-300)
        minutes, slope = costs_and_slopes(queues, assumed_vph.ravel())
        self.station_min, self.wait_slope = minutes.reshape(assumed_vph.shape), slope.reshape(assumed_vph.shape)
        if pays_for_delay:
            second = curvatures(queues, assumed_vph.ravel()).reshape(assumed_vph.shape)
            self.delay_min = assumed_vph * self.wait_slope
            self.station_min, self.wait_slope = (
                self.station_min + self.delay_min,
                2 * self.wait_slope + assumed_vph * second,
            )

    @abstractmethod
    def assuming(self, assumed_vph: Floats, step: int) -> Self:
        """The same drivers at other queues, in this step of Newton's method."""

    @property
    @abstractmethod
    def jacobian(self) -> Banded:
        """d flow / d minutes of a visit, with the queues held."""

    @property
    @abstractmethod
    def feedback(self) -> Feedback:
        """From a change in the waits at fixed flows to the change that is left once drivers have reacted."""

    def direction(self, other: AtQueues) -> Floats:
        """Newton's for the other's queues, by our derivatives."""
        excess = other.station_vph - other.assumed_vph
        return excess + self.jacobian @ self.feedback(self.wait_slope * excess)

    def stepped(self, direction: Floats, length: float) -> Floats:
        return np.maximum(self.assumed_vph + length * direction, 0)

    @property
    def mismatch(self) -> float:
        return float(np.abs(self.station_vph - self.assumed_vph).sum() / self._total_vph)


Queued = TypeVar("Queued", bound=AtQueues)


def balanced(here: Queued, tolerance: float, borrowed: Queued | None = None) -> Queued:
    """Newton's method. The excess flow is the gradient of a concave function of the waits, which each step raises.

    Derivatives cost more than a step, the more so the more stations there are. So those of `borrowed`, and later of an
    earlier step, serve for as long as the mismatch falls quickly.
    """
    quickly = min(0.03 + 0.004 * here.assumed_vph.shape[1], 0.3)
    for step in range(_NEWTON_STEPS):
        if here.mismatch <= tolerance:
            break
        trial = None if borrowed is None else here.assuming(here.stepped(borrowed.direction(here), 1.0), step)
        if trial is None or trial.mismatch > quickly * here.mismatch:
            here = borrowed = trial if trial is not None and trial.mismatch < 0.5 * here.mismatch else here
            if here.mismatch <= tolerance:
                break
            trial = _newton_step(here, step)
            if here.mismatch <= trial.mismatch < 1e-9:  # rounding has the last word
                break
            borrowed = borrowed if trial.mismatch < quickly * here.mismatch else None
        here = trial
    here.borrowed = borrowed
    if borrowed is not None:  # a lender has derivatives of its own, and a chain of them would never be freed
        borrowed.borrowed = None
    return here


def _newton_step(here: Queued, step: int) -> Queued:
    excess, direction, length = here.station_vph - here.assumed_vph, here.direction(here), 1.0
    for _ in range(12):
        trial = here.assuming(here.stepped(direction, length), step)
        longer_wait = trial.station_min - here.station_min
        rate = abs((excess * longer_wait).sum())
        end_rate = ((trial.station_vph - trial.assumed_vph) * longer_wait).sum()
        if end_rate >= -0.7 * rate or trial.mismatch < 0.5 * here.mismatch:
            break
        length *= np.clip(rate / (rate - end_rate), 0.15, 0.6)
    return trial
