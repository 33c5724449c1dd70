"""The paper's elastic demand (5)-(7): EV trips follow the plain mean of the prices. Arrays are class x period."""

from __future__ import annotations

import numpy as np

from pp_cpts.core.checks import Floats
from pp_cpts.traffic.reading.inputs import TrafficInputs


class DemandCurve:
    """A linear demand curve for each class and period. Its scale is the factor on the EV trips as given.

    Under a `ChargingChoice` the trips that need a charge are fixed, and the scale is always 1.
    """

    def __init__(self, inputs: TrafficInputs) -> None:
        demand = inputs.demand
        classes = demand.classes
        self._reference = demand.reference_price_per_mwh
        self._sensitivity = np.where(demand.can_decline, 0, classes.price_sensitivity)
        self._per_sensitivity = np.divide(1, self._sensitivity, out=0 * self._sensitivity, where=self._sensitivity > 0)
        self._n_stations = max(len(inputs.stations), 1)
        # What the unscaled trips would pay per hour at the reference price.
        self._money = np.outer(classes.share * classes.energy_mwh, inputs.ev_vph.sum(axis=1) * self._reference)

    def scale(self, price: Floats) -> Floats:
        """Return the factor on the trips, at these prices by period and station."""
        mean_price = price.mean(axis=1) if price.size else self._reference
        return np.maximum(1 - self._sensitivity * (mean_price / self._reference - 1), 0)

    def slope(self, scale: Floats) -> Floats:
        """Return d scale / d one price of the period."""
        return -self._sensitivity / self._reference * (scale > 0) / self._n_stations

    def benefit(self, scale: Floats) -> float:
        """Return the area under the curve in money per hour, counted from the reference price."""
        return float((self._money * (scale - (1 - scale) ** 2 * self._per_sensitivity / 2)).sum())

    def marginal_benefit(self, scale: Floats) -> Floats:
        """Return d benefit / d scale."""
        return self._money * (1 + (1 - scale) * self._per_sensitivity)
