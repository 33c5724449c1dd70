"""The driver model that a study asks for."""

from __future__ import annotations

from pp_cpts.traffic.choice.cheapest import PaperDrivers
from pp_cpts.traffic.choice.coupled import ChoosingDrivers
from pp_cpts.traffic.reading.inputs import TrafficInputs


def drivers_of(inputs: TrafficInputs) -> PaperDrivers | ChoosingDrivers:
    """Build the drivers with a `ChargingChoice` if the demand has one, and else the paper's."""
    return ChoosingDrivers(inputs) if inputs.demand.can_decline else PaperDrivers(inputs)
