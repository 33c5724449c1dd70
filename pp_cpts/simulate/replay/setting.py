"""What a replay needs of a result and a net, whether the result is of a day or of a long run."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.charging.sites.replay import SitePlan
from pp_cpts.charging.vehicles import ChargerQueue
from pp_cpts.charging.wallboxes.result import WallboxLoad
from pp_cpts.charging.wallboxes.run import Wallboxes
from pp_cpts.core.checks import Floats, Ints, listed
from pp_cpts.core.clock.horizon import Horizon
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.errors import InputError, collecting_warnings, warn
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.grid.reading.case import GridCase, read_cases
from pp_cpts.grid.reading.support import in_service
from pp_cpts.market.compile import Compiled
from pp_cpts.market.contracts import contract_of, is_sheet, wholesale_at_stations, wholesale_prices
from pp_cpts.market.dso.step import Point
from pp_cpts.market.money import Contract
from pp_cpts.model.elements.equipment import Equipment
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import Profiles, read_profiles
from pp_cpts.model.elements.stations import Stations, read_stations
from pp_cpts.model.elements.timing import on_clock
from pp_cpts.model.elements.wallboxes import by_bus, wallbox_loads
from pp_cpts.simulate.results.grid import GridResult
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.results.timeseries import TimeseriesResult
from pp_cpts.simulate.timeseries.grid import DISPATCH_TABLES, HorizonGrid
from pp_cpts.simulate.timeseries.study import with_price

_SHORTEST_STAY_H = 1 / 60


class Dispatched(NamedTuple):
    """Some periods of the grid at the stations' mean draw, without the wallboxes."""

    periods: slice
    snapshots: Snapshots


@dataclass(frozen=True)
class Setting:
    """Arrays are period x station."""

    clock: Clock
    equipment: Equipment
    flow_vph: Floats
    load_mw: Floats  # that drivers want
    battery_mwh: Floats
    weights: Floats  # by scenario
    grids: Callable[[int], Iterator[Dispatched]]  # of a scenario
    n_nodes: int
    tariff: Any
    wholesale: Callable[[], Floats]
    wallboxes: Wallboxes
    given_tariff: Any  # which wallboxes without their own pay
    wallbox_mw: pd.DataFrame  # period x bus, as planned

    def at_mean_load(self) -> Iterator[Snapshots]:
        for scenario in range(len(self.weights)):
            for periods, snapshots in self.grids(scenario):
                yield snapshots.plus(self.wallbox_mw.columns, self.wallbox_mw.to_numpy()[periods])

    @property
    def stations(self) -> Stations:
        return self.equipment.stations

    def queues(self) -> list[ChargerQueue]:
        stay_h = np.maximum(self.stations["charging_time_min"] / 60, _SHORTEST_STAY_H)
        n_chargers = np.maximum(np.round(np.minimum(self.stations["capacity_vph"] * stay_h, 1e4)), 1).astype(int)
        if (is_other := n_chargers != self.stations["n_chargers"]).any():
            warn(
                f"The capacity_vph of {listed(self.stations.names[is_other])} does not fit their n_chargers, so they "
                f"are replayed with the {listed(n_chargers[is_other].tolist())} chargers that it needs."
            )
        energy_mwh = self.load_mw / np.maximum(self.flow_vph, 1e-300)
        parts = np.maximum(self.flow_vph, 0).T, energy_mwh.T, stay_h.tolist(), n_chargers.tolist()
        return [ChargerQueue(*own, self.clock.period_h) for own in zip(*parts)]

    def plans(self, per_period: int) -> list[SitePlan]:
        """Behind a limit, a battery keeps what its plan leaves unused as a reserve."""
        stations, share = self.stations, np.arange(1, per_period + 1)[:, None] / per_period
        has_limit = np.isfinite(self.equipment.max_draw_mw).any(axis=0)
        level = self.battery_mwh + np.where(
            has_limit, np.maximum(stations["battery_mwh"] - self.battery_mwh.max(axis=0), 0), 0
        )
        level = np.minimum(level, stations["battery_mwh"])
        before = np.roll(level, 1, axis=0)
        stored = (before[:, None] + share * (level - before)[:, None]).reshape(len(level) * per_period, -1)
        pv, limit = (np.repeat(own, per_period, axis=0) for own in (self.equipment.pv_mw, self.equipment.max_draw_mw))
        parts = (
            pv.T.copy(),
            limit.T.copy(),
            stored.T.copy(),
            stations["battery_mw"].tolist(),
            stations["battery_efficiency"].tolist(),
        )
        return [SitePlan(*own, self.clock.period_h / per_period) for own in zip(*parts)]

    def contract(self, per_period: int) -> Contract:
        """On the windows."""
        clock = replace(
            self.clock, n_periods=self.clock.n_periods * per_period, period_h=self.clock.period_h / per_period
        )
        tariff = (
            self.tariff if is_sheet(self.tariff) else self.stations.frame(np.repeat(self.tariff, per_period, axis=0))
        )
        return contract_of(tariff, self.stations, clock, lambda: np.repeat(self.wholesale(), per_period, axis=0))

    def day_of_period(self) -> Ints:
        """A horizon of up to 25 hours counts as one day."""
        if self.clock.n_periods * self.clock.period_h <= 25:
            return np.zeros(self.clock.n_periods, int)
        if self.clock.start is None:
            return (np.arange(self.clock.n_periods) * self.clock.period_h / 24 + 1e-9).astype(int)
        return Horizon(self.clock, self.clock).day_of_period


def read_setting(net: Net, result: Any) -> Setting:
    if not isinstance(result, (PricingResult, TimeseriesResult)):
        raise InputError(f"result is a {type(result).__name__}. Give one of run_pricing_equilibrium or run_timeseries.")
    stations = _stations_of(net, result)
    with collecting_warnings():  # the run gave them
        return _of_day(net, stations, result) if isinstance(result, PricingResult) else _of_days(net, stations, result)


def setting_of_point(market: Compiled, point: Point) -> Setting:
    """Within a search, where no bills are needed."""
    cases, response, inputs = [opf.case for opf in market.dso.supply.opfs], point.response, market.inputs
    planned_mw, whole = inputs.contract.wallboxes.load_mw, slice(0, cases[0].n_periods)
    snapshots = [
        Snapshots(case, own.load_mw, own.unit_power, own.vm_pu).plus(inputs.wallboxes.buses, -planned_mw.to_numpy())
        for case, own in zip(cases, point.grid.operations)
    ]
    return Setting(
        cases[0].profiles.clock,
        cases[0].equipment,
        response.station_vph,
        response.load_mw,
        point.schedule.battery_mwh + 0 * point.tariff,
        inputs.weights,
        lambda number: iter([Dispatched(whole, snapshots[number])]),
        cases[0].feeder.network.n_nodes,
        point.tariff,
        lambda: 0 * point.tariff,
        inputs.wallboxes,
        market.options.tariff,
        by_bus(cases[0].net, planned_mw),
    )


def _cases_of(net: Net, stations: Stations, grids: Sequence[GridResult]) -> list[GridCase]:
    """Without the wallboxes."""
    first = grids[0]
    clock = Clock(len(first.load_mw), first.period_h, None if first.time is None else first.time[0])
    profiles, typical_mw = _idle(net, on_clock(net, read_profiles(net), clock)), first.load_mw.max().to_numpy()
    return read_cases(net, stations, profiles, [grid.scenario for grid in grids], typical_mw, False)


def _as_dispatched(case: GridCase, grid: GridResult) -> Snapshots:
    table = grid.dispatch.pivot(index="period", columns=["element", "index"])
    tables = table["p_mw"], table["q_mvar"], table["vm_pu"], grid.tap_pos, grid.trafo3w_tap_pos
    return Snapshots.of_tables(case, grid.load_mw.to_numpy(), *tables)


def snapshots_of(net: Net, grid: GridResult) -> Snapshots:
    (case,) = _cases_of(net, _stations_of(net, grid), [grid])
    return _as_dispatched(case, grid).plus(grid.wallbox_mw.columns, grid.wallbox_mw.to_numpy())


def _stations_of(net: Net, result: PricingResult | TimeseriesResult | GridResult) -> Stations:
    stations, grid = read_stations(net), result.grid if isinstance(result, PricingResult) else result
    parked = net.load["bus"][wallbox_loads(net).intersection(in_service(net.load))]
    for what, is_same in (
        ("stations", stations.names.equals(grid.load_mw.columns)),
        ("wallboxes", set(parked) == set(grid.wallbox_mw.columns)),
        ("buses", set(net.bus.index) >= set(grid.vm_pu.columns)),
    ):
        if not is_same:
            raise InputError(f"The result belongs to another net: their {what} differ. Give the net that was run.")
    return stations


def _of_day(net: Net, stations: Stations, result: PricingResult) -> Setting:
    cases, weights = _cases_of(net, stations, list(result.grids.values())), result.scenarios["weight"].to_numpy()
    profiles, whole = cases[0].profiles, slice(0, len(result.price))
    grids = [Dispatched(whole, _as_dispatched(case, grid)) for case, grid in zip(cases, result.grids.values())]
    return Setting(
        profiles.clock,
        cases[0].equipment,
        result.traffic.station_flow_vph.to_numpy(),
        result.load_mw.to_numpy(),
        _batteries(result),
        weights,
        lambda scenario: iter([grids[scenario]]),
        cases[0].feeder.network.n_nodes,
        _tariff(result),
        lambda: wholesale_prices(cases, weights),
        Wallboxes(net, read_profiles(net), profiles),
        result.settings["tariff"],
        result.wallbox_mw,
    )


def _of_days(net: Net, stations: Stations, result: TimeseriesResult) -> Setting:
    horizon = Horizon(Clock(len(result.time), result.period_h, result.time[0], True), result._own_study().horizon.lists)
    stored = read_profiles(net)
    grid = HorizonGrid(with_price(net), stations, stored, horizon, result.load_mw.max().to_numpy(), False)
    grid.profiles = _idle(net, grid.profiles)

    def dispatched(periods: slice) -> Dispatched:
        tables = (getattr(result, name).iloc[periods] for name in DISPATCH_TABLES)
        return Dispatched(periods, Snapshots.of_tables(grid.case(periods), result.draw_mw.to_numpy()[periods], *tables))

    return Setting(
        horizon.clock,
        grid.equipment,
        result.flow_vph.to_numpy(),
        (result.load_mw + result.curtailed_mw).to_numpy(),
        _batteries(result),
        np.ones(1),
        lambda _: map(dispatched, grid.blocks),
        grid.first.feeder.network.n_nodes,
        _tariff(result),
        lambda: wholesale_at_stations(grid.first, grid.source_prices()),
        Wallboxes(net, stored, grid.profiles),
        result.settings["tariff"],
        result.wallbox_mw,
    )


def _idle(net: Net, profiles: Profiles) -> Profiles:
    return WallboxLoad(pd.DataFrame(0.0, range(profiles.clock.n_periods), wallbox_loads(net))).added_to(profiles)


def _batteries(result: PricingResult | TimeseriesResult) -> Floats:
    return result.battery_mwh.reindex_like(result.load_mw).astype(float).fillna(0).to_numpy()


def _tariff(result: PricingResult | TimeseriesResult) -> Any:
    return result.settings["tariff"] if is_sheet(result.settings["tariff"]) else result.tariff.to_numpy()
