"""Drivers as a planner would steer them: each also pays for the wait that it causes others at its station."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_cpts.core.checks import Floats
from pp_cpts.traffic.choice.coupled import ChoiceEquilibrium
from pp_cpts.traffic.choice.fixed_road import FixedRoad


class PlannedDrivers:
    """At the road costs of one equilibrium.

    Where classes value time differently, a wait counts at the lowest value. That keeps the planner's problem convex,
    and can only raise its value.
    """

    def __init__(self, at: ChoiceEquilibrium) -> None:
        inputs, pairs = at.drivers.inputs, at.drivers.pairs
        classes, legs_min = inputs.demand.classes, at.drivers.legs.on_all_legs(at.leg_min, np.inf).copy()
        self._least_per_h = classes.value_of_time_per_h.min()
        dearer = classes.value_of_time_per_h / self._least_per_h
        for row, factor in zip(legs_min, dearer):
            row *= factor
            pairs.legs(row).to_station[:] += (factor - 1) * inputs.stations["charging_time_min"]
        alike = classes._replace(
            value_of_time_per_h=np.full(len(dearer), self._least_per_h),
            elsewhere=[own._replace(time_min=own.time_min * factor) for own, factor in zip(classes.elsewhere, dearer)],
        )
        inputs = replace(inputs, demand=replace(inputs.demand, classes=alike))
        self._model = FixedRoad(inputs, pairs, legs_min, 0.0, pays_for_delay=True)
        self._on_the_road, self._flow = at.surplus - at.choices.surplus, at.choices.station_vph

    def at_cost(self, cost_per_mwh: Floats, windows: Sequence[slice]) -> tuple[float, Floats, list[Floats]]:
        """The most that charging is worth beyond this cost of energy, that load, and its slope in each window."""
        choices = self._model.settle(cost_per_mwh, 1e-9, self._flow)
        self._flow = choices.station_vph
        paid_for_delay = self._model.period_h * self._least_per_h / 60 * (choices.delay_min * self._flow).sum()
        return choices.surplus + paid_for_delay + self._on_the_road, choices.load_mw, choices.elasticities(windows)
