"""Drivers as a planner would steer them: each also pays for the wait that it causes others at its station."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pp_cpts.core.checks import Floats
from pp_cpts.traffic.choice.coupled import ChoiceEquilibrium
from pp_cpts.traffic.choice.fixed_road import FixedRoad

_GAP = 1e-9


class PlannedDrivers:
    """The system optimum of the queues, at the road costs of one equilibrium.

    Where classes value time differently, a wait counts at the lowest value. That keeps the planner's problem convex,
    and can only raise its value.
    """

    def __init__(self, at: ChoiceEquilibrium) -> None:
        inputs = at.drivers.inputs
        pairs = at.drivers.pairs
        classes = inputs.demand.classes
        self._least_value_per_h = classes.value_of_time_per_h.min()

        # All classes get the lowest value of time. Their other times are stretched, so that they cost the same money.
        stretches = classes.value_of_time_per_h / self._least_value_per_h
        legs_min = at.drivers.legs.on_all_legs(at.leg_min, np.inf).copy()
        elsewhere = []
        for class_min, option, stretch in zip(legs_min, classes.elsewhere, stretches):
            class_min *= stretch
            pairs.legs(class_min).to_station[:] += (stretch - 1) * inputs.stations["charging_time_min"]
            elsewhere.append(option._replace(time_min=option.time_min * stretch))
        classes = classes._replace(
            value_of_time_per_h=np.full(len(stretches), self._least_value_per_h), elsewhere=elsewhere
        )
        inputs = replace(inputs, demand=replace(inputs.demand, classes=classes))

        self._model = FixedRoad(inputs, pairs, legs_min, least_dispersion=0.0, pays_for_delay=True)
        self._road_surplus = at.surplus - at.choices.surplus
        self._last_vph = at.choices.station_vph

    def at_cost(self, cost_per_mwh: Floats, windows: Sequence[slice]) -> tuple[float, Floats, list[Floats]]:
        """Return the most that charging is worth beyond this cost of energy, that load, and its slope by window."""
        choices = self._model.settle(cost_per_mwh, _GAP, self._last_vph)
        self._last_vph = choices.station_vph
        # What drivers pay for the delay is a transfer, and no loss of welfare.
        delay_min_per_h = (choices.delay_min * choices.station_vph).sum()
        paid_for_delay = self._model.period_h * self._least_value_per_h / 60 * delay_min_per_h
        worth = choices.surplus + paid_for_delay + self._road_surplus
        return worth, choices.load_mw, choices.elasticities(windows)
