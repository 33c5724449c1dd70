"""Each day's traffic. Days whose trips, drivers and tolls are the same are of one kind."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.horizon import Calendar
from pp_cpts.core.clock.series import read_values
from pp_cpts.model.elements.stations import Stations
from pp_cpts.model.road.demand import demand_arguments
from pp_cpts.model.road.links import PER_PERIOD_ATTRIBUTES, Road, directed_edges
from pp_cpts.traffic.reading.inputs import TrafficInputs, read_traffic_inputs

_VARYING = ("profile", "ev_profile", "reference_price_per_mwh", "price_sensitivity", "elsewhere_price_per_mwh")
_NO_TRIPS = 1e-9  # a factor for a day without any, which the solvers would refuse


class StudyTraffic(Protocol):
    """The traffic of a study, day by day."""

    @property
    def road(self) -> Road | None:
        """The study's own copy of the road, where it keeps one."""

    @property
    def kind_of_day(self) -> Ints: ...

    def inputs(self, day: int) -> TrafficInputs: ...


@dataclass(frozen=True)
class GivenTraffic:
    """The traffic of a study that is solved in one piece."""

    given: TrafficInputs
    road = None
    kind_of_day = np.zeros(1, int)

    def inputs(self, day: int) -> TrafficInputs:
        return self.given


class _LinkSeries(NamedTuple):
    edge: tuple[Any, ...]
    attribute: str
    values: Floats


class DailyTraffic:
    """The traffic of a long study. Every series is read for the whole horizon, so that a gap shows at once."""

    def __init__(self, road: Road, stations: Stations, calendar: Calendar) -> None:
        self.road = road
        self._stations = stations
        self._calendar = calendar
        self._last_inputs: TrafficInputs | None = None  # whose trips are known to have routes
        all_series: list[np.ndarray] = []

        def on_calendar(given: Any, what: str) -> Floats:
            all_series.append(calendar.values(read_values(given, what), what))
            return all_series[-1]

        self._settings = _with_series_changed(demand_arguments(road), on_calendar)
        self._link_series = [
            _LinkSeries(
                (tail, head, key) if road.is_multigraph() else (tail, head),
                name,
                on_calendar(attributes[name], f"The {name} of the link {tail, head}"),
            )
            for tail, head, key, attributes in directed_edges(road)
            for name in PER_PERIOD_ATTRIBUTES
            if _varies(attributes.get(name))
        ]
        self._trip_period: Ints | None = None  # by period: which of the periods that the trips name stands for it
        if pd.notna(self._settings["trips"].get("period", [np.nan])).any():
            positions = calendar.positions(calendar.lists.n_periods, "The column period of the trips")
            self._trip_period = positions.reshape(calendar.n_periods, -1)[:, 0]
            all_series.append(self._trip_period)
        fingerprints = [b"".join(values[day].tobytes() for values in all_series) for day in calendar.days]
        self.kind_of_day = pd.factorize(np.array(fingerprints, object))[0]

    def inputs(self, day: int) -> TrafficInputs:
        periods = self._calendar.days[day]
        road = self.road.copy() if self._link_series else copy.copy(self.road)
        road.graph = road.graph | {"demand": road.graph["demand"] | self._demand_on(periods)}
        for edge, attribute, values in self._link_series:
            road.edges[edge][attribute] = values[periods]
        self._last_inputs = read_traffic_inputs(road, self._stations, self._last_inputs, in_game=True)
        return self._last_inputs

    def _demand_on(self, periods: slice) -> dict[str, Any]:
        clock = self._calendar.clock_of(periods)
        settings = _with_series_changed(self._settings, lambda values, _: values[periods].tolist())
        ev_profile = "profile" if settings["ev_profile"] is None else "ev_profile"
        if not np.any(settings[ev_profile]):
            settings[ev_profile] = [_NO_TRIPS] * clock.n_periods
        if self._trip_period is not None:
            trips = settings["trips"]
            by_period = [
                trips[trips["period"] == listed].assign(period=period)
                for period, listed in enumerate(self._trip_period[periods])
            ]
            settings["trips"] = pd.concat([trips[trips["period"].isna()], *by_period], ignore_index=True)
        timing = {"start": stamps.written(clock.start), "n_periods": clock.n_periods, "period_h": clock.period_h}
        return settings | timing


def _with_series_changed(settings: Any, change: Callable[[Any, str], Any]) -> Any:
    """Apply `change` to every setting that is given by period or by time, also within classes and choices."""
    if isinstance(settings, list):
        return [_with_series_changed(part, change) for part in settings]
    if not isinstance(settings, dict):
        return settings
    return {
        name: change(part, name) if name in _VARYING and _varies(part) else _with_series_changed(part, change)
        for name, part in settings.items()
    }


def _varies(value: Any) -> bool:
    return value is not None and not checks.is_number(value)
