"""Balance the stations' queues with drivers who choose smoothly at fixed road costs.

Assumed flows give the waits, and at those waits drivers choose their flows. Newton's method finds the fixed point at
which both agree. The excess of chosen over assumed flow is the gradient of a concave function of the waits, and a line
search makes each step raise that function.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Self, TypeVar

import numpy as np

from pp_cpts.core.checks import Floats
from pp_cpts.traffic.assignment.banded import Banded, Feedback
from pp_cpts.traffic.assignment.curves import costs_and_slopes, curvatures

_NEWTON_STEPS = 60
_ROUNDING_MISMATCH = 1e-9  # below it, a step that gains nothing ends the search
_CLEAR_GAIN = 0.5  # a step that cuts the mismatch to this share is always taken

_LINE_SEARCH_STEPS = 12
_MOST_OVERSHOOT = 0.7  # how steeply the function may fall at a step's end, relative to its rise at the start
_BACKTRACKING = (0.15, 0.6)  # the least and the most of a step that one cut leaves


class AtQueues(ABC):
    """What drivers choose if the queues hold the assumed flows. Arrays are period x station."""

    station_vph: Floats  # the flows that they choose
    borrowed: Any = None  # nearby drivers whose derivatives led here

    def __init__(self, queues: np.ndarray, assumed_vph: Floats, total_vph: float, pays_for_delay: bool = False) -> None:
        """Compute the stations' times. With `pays_for_delay`, a visit also costs the delay that it causes others."""
        self.assumed_vph = assumed_vph
        self._total_vph = max(total_vph, 1e-300)
        minutes, slope = costs_and_slopes(queues, assumed_vph.ravel())
        self.station_min = minutes.reshape(assumed_vph.shape)
        self.wait_slope = slope.reshape(assumed_vph.shape)
        if pays_for_delay:
            wait_curvature = curvatures(queues, assumed_vph.ravel()).reshape(assumed_vph.shape)
            self.delay_min = assumed_vph * self.wait_slope
            self.station_min = self.station_min + self.delay_min
            self.wait_slope = 2 * self.wait_slope + assumed_vph * wait_curvature

    @abstractmethod
    def assuming(self, assumed_vph: Floats, step: int) -> Self:
        """Return the same drivers at other queues, in this step of Newton's method."""

    @property
    @abstractmethod
    def jacobian(self) -> Banded:
        """The matrix d flow / d minutes of a visit, with the queues held."""

    @property
    @abstractmethod
    def feedback(self) -> Feedback:
        """The map from a change in the waits at fixed flows to the change that is left once drivers have reacted."""

    @property
    def excess_vph(self) -> Floats:
        """The chosen flows less the assumed ones."""
        return self.station_vph - self.assumed_vph

    @property
    def mismatch(self) -> float:
        """The share of all vehicles by which chosen and assumed flows differ."""
        return float(np.abs(self.excess_vph).sum() / self._total_vph)

    def newton_direction(self, excess_vph: Floats) -> Floats:
        """Return the change in the assumed flows that removes this excess, to first order."""
        return excess_vph + self.jacobian @ self.feedback(self.wait_slope * excess_vph)

    def stepped(self, direction: Floats, length: float, step: int) -> Self:
        """Return the same drivers at assumed flows that lie so far along a direction."""
        return self.assuming(np.maximum(self.assumed_vph + length * direction, 0), step)


Queued = TypeVar("Queued", bound=AtQueues)


def balanced(here: Queued, tolerance: float, lender: Queued | None = None) -> Queued:
    """Find the drivers whose mismatch is within the tolerance, by Newton's method from `here`.

    Derivatives cost more than a step, the more so the more stations there are. So those of `lender`, and later of an
    earlier step, serve for as long as the mismatch falls quickly. That is the chord method.
    """
    n_stations = here.assumed_vph.shape[1]
    quick_fall = min(0.03 + 0.004 * n_stations, 0.3)
    for step in range(_NEWTON_STEPS):
        if here.mismatch <= tolerance:
            break
        if lender is not None:
            trial = here.stepped(lender.newton_direction(here.excess_vph), 1.0, step)
            if trial.mismatch <= quick_fall * here.mismatch:
                here = trial
                continue
            if trial.mismatch < _CLEAR_GAIN * here.mismatch:
                here = trial
        lender = here
        if here.mismatch <= tolerance:
            break
        trial = _newton_step(here, step)
        if here.mismatch <= trial.mismatch < _ROUNDING_MISMATCH:
            break
        if not trial.mismatch < quick_fall * here.mismatch:
            lender = None
        here = trial
    here.borrowed = lender
    if lender is not None:  # a lender has derivatives of its own, and a chain of them would never be freed
        lender.borrowed = None
    return here


def _newton_step(here: Queued, step: int) -> Queued:
    """Take a step with fresh derivatives, and cut it back until it does not overshoot."""
    excess_vph = here.excess_vph
    direction = here.newton_direction(excess_vph)
    length = 1.0
    for _ in range(_LINE_SEARCH_STEPS):
        trial = here.stepped(direction, length, step)
        extra_wait_min = trial.station_min - here.station_min
        start_rate = abs((excess_vph * extra_wait_min).sum())
        end_rate = (trial.excess_vph * extra_wait_min).sum()
        if end_rate >= -_MOST_OVERSHOOT * start_rate or trial.mismatch < _CLEAR_GAIN * here.mismatch:
            break
        length *= np.clip(start_rate / (start_rate - end_rate), *_BACKTRACKING)
    return trial
