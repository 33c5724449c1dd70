"""Each day's traffic. Days whose trips, drivers and tolls are the same are of one kind."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.horizon import Horizon
from pp_cpts.core.clock.series import read_values
from pp_cpts.model.elements.stations import Stations
from pp_cpts.model.road.demand import demand_arguments
from pp_cpts.model.road.links import PER_PERIOD_ATTRIBUTES, Road, directed_edges
from pp_cpts.traffic.reading.inputs import TrafficInputs, read_traffic_inputs

_VARYING = ("profile", "ev_profile", "reference_price_per_mwh", "price_sensitivity", "elsewhere_price_per_mwh")
_NO_TRIPS = 1e-9  # a factor for a day without any, which the solvers would refuse


def _mapped(settings: Any, change: Callable[[Any, str], Any]) -> Any:
    """With all that is given by period or by time changed, also within classes and choices."""
    if isinstance(settings, list):
        return [_mapped(part, change) for part in settings]
    if not isinstance(settings, dict):
        return settings
    return {
        name: change(part, name) if name in _VARYING and _varies(part) else _mapped(part, change)
        for name, part in settings.items()
    }


def _varies(value: Any) -> bool:
    return value is not None and not checks.is_number(value)


class DailyTraffic:
    def __init__(self, road: Road, stations: Stations, horizon: Horizon) -> None:
        """Every series is read for the whole horizon, so that a gap shows at once."""
        self._road, self._stations, self._horizon = road, stations, horizon
        self._checked: TrafficInputs | None = None
        series: list[np.ndarray] = []

        def on_horizon(given: Any, what: str) -> Floats:
            series.append(horizon.values(read_values(given, what), what))
            return series[-1]

        self._settings = _mapped(demand_arguments(road), on_horizon)
        self._links = [
            (tail, head, key, name, on_horizon(attributes[name], f"The {name} of the link {tail, head}"))
            for tail, head, key, attributes in directed_edges(road)
            for name in PER_PERIOD_ATTRIBUTES
            if _varies(attributes.get(name))
        ]
        self._listed_period = None
        if pd.notna(self._settings["trips"].get("period", [np.nan])).any():
            positions = horizon.positions(horizon.lists.n_periods, "The column period of the trips")
            series.append(positions.reshape(len(horizon.time), -1)[:, 0])
            self._listed_period = series[-1]
        keys = [b"".join(values[day].tobytes() for values in series) for day in horizon.days]
        self.kind_of_day = pd.factorize(np.array(keys, object))[0]

    def inputs(self, day: int) -> TrafficInputs:
        periods = self._horizon.days[day]
        clock, road = self._horizon.clock_of(periods), self._road.copy() if self._links else copy.copy(self._road)
        settings = _mapped(self._settings, lambda values, _: values[periods].tolist())
        name = "profile" if settings["ev_profile"] is None else "ev_profile"
        if not np.any(settings[name]):
            settings[name] = [_NO_TRIPS] * clock.n_periods
        if self._listed_period is not None:
            trips = settings["trips"]
            parts = [
                trips[trips["period"] == own].assign(period=at) for at, own in enumerate(self._listed_period[periods])
            ]
            settings["trips"] = pd.concat([trips[trips["period"].isna()], *parts], ignore_index=True)
        timing = {"start": stamps.written(clock.start), "n_periods": clock.n_periods, "period_h": clock.period_h}
        road.graph = road.graph | {"demand": road.graph["demand"] | settings | timing}
        for tail, head, key, attribute, values in self._links:
            road.edges[(tail, head, key) if road.is_multigraph() else (tail, head)][attribute] = values[periods]
        self._checked = read_traffic_inputs(road, self._stations, self._checked, in_game=True)
        return self._checked
