"""A study's grid over its whole horizon, from which the case of any periods and scenario is cut."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pp_cpts.charging.draws import Draws, with_load
from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.clock.horizon import Horizon
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.errors import Faults, InputError, collecting_warnings
from pp_cpts.grid.limits.utilisation import GridLimits
from pp_cpts.grid.reading.case import GridCase, read_cases
from pp_cpts.grid.reading.costs import priced_elements
from pp_cpts.model.elements.charging_rows import responsive_loads
from pp_cpts.model.elements.equipment import Equipment
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import BASE, Profile, Profiles, StoredProfiles, described, has_profile
from pp_cpts.model.elements.stations import Stations
from pp_cpts.model.elements.timing import on_clock

_NODE_PERIODS = 500_000  # in one block of power flows


@dataclass(frozen=True, eq=False)
class StudyGrid:
    """Profiles that the net stores are held for the whole horizon. Those that follow the clock are made on demand."""

    net: Net
    horizon: Horizon
    profiles: Profiles
    weights: Mapping[str, float]  # by scenario
    first_cases: list[GridCase]  # by scenario: the first day, with the responsive loads idle

    @property
    def first(self) -> GridCase:
        return self.first_cases[0]

    @property
    def stations(self) -> Stations:
        return self.first.stations

    @property
    def n_nodes(self) -> int:
        return self.first.feeder.network.n_nodes

    @cached_property
    def equipment(self) -> Equipment:
        return Equipment.of(self.stations, self.profiles)

    @cached_property
    def limits(self) -> GridLimits:
        return GridLimits.of(self.first.net)

    @property
    def blocks(self) -> list[slice]:
        """The horizon in parts whose power flows fit into memory at once."""
        return self.horizon.blocks(_NODE_PERIODS // self.n_nodes)

    def case(self, periods: slice, scenario: int = 0, draws: Draws | None = None) -> GridCase:
        """Cut out the case of some periods. Without `draws`, the responsive loads are idle."""
        is_idle = draws is None or not len(draws.buses)
        if is_idle and periods == self.horizon.days[0]:
            return self.first_cases[scenario]
        with collecting_warnings():  # the first cases gave them
            return self.first_cases[scenario].with_profiles(self.profiles_on(periods, draws))

    def cases(self, periods: slice, draws: Draws | None = None) -> list[GridCase]:
        return [self.case(periods, scenario, draws) for scenario in range(len(self.weights))]

    def case_at(self, day: slice, periods: Ints, draws: Draws) -> GridCase:
        """Cut out the first scenario's case of single periods within a day."""
        with collecting_warnings():  # the first cases gave them
            attached = _cut(self.profiles_on(day, draws), periods - day.start)
            return self.first.with_profiles(Profiles(attached, Clock(len(periods), self.horizon.period_h)))

    def profiles_on(self, periods: slice, draws: Draws | None = None) -> Profiles:
        profiles = idle_profiles(self.net, self.horizon, self.profiles, periods)
        return profiles if draws is None else draws.added_to(profiles, periods)

    def excerpt(self, horizon: Horizon, periods: slice) -> StudyGrid:
        """Give the grid of some periods alone, which make up `horizon`."""
        profiles = Profiles(_cut(self.profiles, periods), horizon.clock)
        return replace(self, horizon=horizon, profiles=profiles, first_cases=self.cases(periods))

    @cached_property
    def source_prices(self) -> Floats:
        """The price of each source's energy, period x source, as expected over the scenarios."""
        injections = self.first.injections
        expected = np.zeros((self.horizon.n_periods, len(injections.units)))
        for case, weight in zip(self.first_cases, self.weights.values()):
            prices = np.tile(case.costs["p"].linear[0], (self.horizon.n_periods, 1))
            for element in ("ext_grid", "gen"):
                units = injections.positions(element)
                rows = injections.units["index"][units]
                prices[:, units] = self.profiles.overlay(
                    element, "price_per_mwh", rows, prices[:, units], case.scenario
                )
            expected += weight * prices
        return expected[:, injections.units["source"]]

    def wholesale_at_stations(self) -> Floats:
        """Find the price of the imports that feed each station, period x station."""
        case = self.first
        sources = np.flatnonzero(case.injections.units["source"])
        curves = case.costs["p"]
        if curves.quadratic[sources].any() or np.isin(sources, curves.pieces[:, 0]).any():
            raise InputError(
                "The sheet adds the wholesale price, but the cost of an ext_grid is a curve and has no one price. Call "
                "set_profile(net, 'ext_grid', 'price_per_mwh', ...), and drop that row of its costs."
            )
        island_of_node = case.feeder.network.islands()
        source_nodes = case.injections.units["node"].to_numpy()[sources]
        feeds = island_of_node[source_nodes, None] == island_of_node[case.station_node]
        return self.source_prices @ (feeds / feeds.sum(axis=0))


def read_study_grid(
    net: Net,
    stations: Stations,
    profiles: Profiles,
    horizon: Horizon,
    weights: Mapping[str, float],
    typical_mw: Floats,
    run_control: bool,
) -> StudyGrid:
    """Check the grid on the horizon's first day. `typical_mw`, each station's likely load, scales the models."""
    without_series = copy.copy(net)
    without_series.pop("cpts_profile", None)  # each case that goes to an executor would carry them
    first_day = idle_profiles(net, horizon, profiles, horizon.days[0])
    cases = read_cases(without_series, stations, first_day, list(weights), typical_mw, run_control)
    return StudyGrid(net, horizon, profiles, weights, cases)


def profiles_on_horizon(stored: StoredProfiles, horizon: Horizon, weights: Mapping[str, float]) -> Profiles:
    """Read every stored series for the whole horizon, so that a gap shows at once."""
    needs_scenarios = list(weights) != [BASE]
    attached: dict[tuple[str, str], dict[int, Profile]] = {}
    values_by_series: dict[int, Floats] = {}  # rows often share one
    faults = Faults()
    for key, profile_by_row in stored.attached.items():
        with faults.gather():
            for row, profile in profile_by_row.items():
                for scenario, series in profile.items():
                    if scenario != BASE and not needs_scenarios:
                        continue
                    if id(series) not in values_by_series:
                        values_by_series[id(series)] = horizon.values(series, described(*key))
                    attached.setdefault(key, {}).setdefault(row, {})[scenario] = values_by_series[id(series)]
    faults.raise_any()
    return Profiles(attached, horizon.clock)


def with_road_stations_only(case: GridCase, declared_mw: Floats) -> GridCase:
    """Turn a case's declared stations into other load with this draw, as the pricing game sees them."""
    is_declared = case.stations.is_declared
    if not is_declared.any():
        return case
    declared = case.stations.select(is_declared)
    power = declared_mw * (1 + 1j * declared.mvar_per_mw)
    demand = case.injections.demand + (case.feeder.network.at_nodes(case.station_node[is_declared]) @ power.T).T
    return replace(
        case,
        stations=case.stations.on_road,
        station_node=case.station_node[~is_declared],
        typical_station_mw=case.typical_station_mw[~is_declared],
        injections=replace(case.injections, demand=demand),
        profiles=with_load(case.profiles, pd.Index(declared.loads), power, []),  # for the check by pandapower
    )


def with_price(net: Net) -> Net:
    """Give a net that has a wholesale price. A power flow needs none, so one without gets a copy that buys at 0."""
    has_column = net.ext_grid.get("price_per_mwh", pd.Series()).notna().any()
    has_series = any(has_profile(net, "ext_grid", "price_per_mwh", [row]) for row in net.ext_grid.index)
    if has_column or has_series or any(element == "ext_grid" for element, _ in priced_elements(net)):
        return net
    priced = copy.copy(net)
    priced["ext_grid"] = net.ext_grid.assign(price_per_mwh=0.0)
    return priced


def idle_profiles(net: Net, horizon: Horizon, profiles: Profiles, periods: slice) -> Profiles:
    """Cut periods out of the horizon's profiles, add those that follow the clock, and idle the responsive loads."""
    clock = horizon.clock_of(periods)
    stored = StoredProfiles(_cut(profiles, periods), None, {})  # type: ignore[arg-type]
    rows = responsive_loads(net)
    return with_load(on_clock(net, stored, clock), rows, np.zeros((clock.n_periods, len(rows))), [])


def _cut(profiles: Profiles, periods: slice | Ints) -> dict[tuple[str, str], dict[int, Profile]]:
    return {
        key: {row: {name: values[periods] for name, values in profile.items()} for row, profile in by_row.items()}
        for key, by_row in profiles.attached.items()
    }
