"""The stations' side of a run: what they charge, draw and sell in each period."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from pp_cpts.charging.sites.plain import Schedule
from pp_cpts.core.checks import Bools, Floats
from pp_cpts.market.demand import Response
from pp_cpts.model.elements.stations import Stations
from pp_cpts.traffic.reading.inputs import TrafficInputs

_BY_STATION = ("tariff", "price", "load_mw", "draw_mw", "curtailed_mw", "flow_vph", "battery_mwh", "wear")
_TOTALS = ("driver_surplus", "wanted_vph", "wanted_mwh", "elsewhere_mwh")
_ROUNDING_MW = 1e-5  # a draw may pass its limit by this much


@dataclass(frozen=True, eq=False)
class Charging:
    """What happens at the stations. Arrays are period x station, and from the surplus on by period."""

    tariff: Floats  # the operators' cost of one more MWh
    price: Floats  # NaN at a declared station
    load_mw: Floats  # that drivers get
    draw_mw: Floats  # from the grid, after batteries and PV
    curtailed_mw: Floats  # that drivers want beside the load, but a limit on the draw denies
    flow_vph: Floats  # NaN where the load was given, and not its vehicles
    battery_mwh: Floats
    wear: Floats  # of the batteries, in money
    driver_surplus: Floats  # only the sum over a day means anything, as with elsewhere_mwh
    wanted_vph: Floats  # all EV trips that need a charge
    wanted_mwh: Floats
    elsewhere_mwh: Floats  # what drivers charge at other stations than the study's
    is_settled: Bools  # whether the operators' first-order conditions hold on that day

    @classmethod
    def of_game(
        cls, traffic: TrafficInputs, tariff: Floats, response: Response, schedule: Schedule, surplus: float
    ) -> Charging:
        """Describe one day on which the drivers have answered the operators' prices."""
        demand = traffic.demand
        by_station = np.zeros_like(tariff)
        wanted_vph = traffic.ev_vph.sum(axis=1)
        wanted_mwh = demand.period_h * demand.classes.mean_energy_mwh * wanted_vph
        unsold_mwh = wanted_mwh - demand.period_h * response.load_mw.sum(axis=1)
        return cls(
            tariff=tariff,
            price=response.price,
            load_mw=response.load_mw,
            draw_mw=schedule.draw_mw,
            curtailed_mw=by_station,
            flow_vph=response.station_vph,
            battery_mwh=by_station + schedule.battery_mwh,
            wear=by_station + schedule.wear,
            driver_surplus=np.full(len(tariff), surplus / len(tariff)),
            wanted_vph=wanted_vph,
            wanted_mwh=wanted_mwh,
            elsewhere_mwh=unsold_mwh * demand.can_decline,
            is_settled=np.ones(len(tariff), bool),
        )

    @classmethod
    def of_draw(cls, tariff: Floats, draw_mw: Floats) -> Charging:
        """Describe stations whose draw is given, and which have no drivers to sell to."""
        by_station = np.zeros_like(draw_mw)
        by_period = np.zeros(len(draw_mw))
        return cls(
            tariff=tariff,
            price=by_station,
            load_mw=draw_mw,
            draw_mw=draw_mw,
            curtailed_mw=by_station,
            flow_vph=np.where(draw_mw > 0, np.nan, 0.0),
            battery_mwh=by_station,
            wear=by_station,
            driver_surplus=by_period,
            wanted_vph=by_period,
            wanted_mwh=by_period,
            elsewhere_mwh=by_period,
            is_settled=np.ones(len(draw_mw), bool),
        )

    @classmethod
    def of_request(cls, tariff: Floats, load_mw: Floats, draw_mw: Floats, stations: Stations) -> Charging:
        """Describe declared stations, whose vehicles follow from their load and whose prices are unknown."""
        flow_vph = 1000 * load_mw / stations["session_kwh"]
        return replace(
            cls.of_draw(tariff, draw_mw), price=np.full_like(load_mw, np.nan), load_mw=load_mw, flow_vph=flow_vph
        )

    @classmethod
    def side_by_side(cls, first: Charging, second: Charging, is_first: Bools) -> Charging:
        """Merge two sets of stations over the periods of the first. `is_first` tells the places of its stations."""
        second = second.during(slice(0, len(first.tariff)))
        order = np.argsort(np.concatenate([np.flatnonzero(is_first), np.flatnonzero(~is_first)]))
        return cls(
            **{name: np.hstack([getattr(first, name), getattr(second, name)])[:, order] for name in _BY_STATION},
            **{name: getattr(first, name) + getattr(second, name) for name in _TOTALS},
            is_settled=first.is_settled & second.is_settled,
        )

    @classmethod
    def joined(cls, days: list[Charging]) -> Charging:
        return cls(*(np.concatenate([getattr(day, part.name) for day in days]) for part in fields(cls)))

    def during(self, periods: slice) -> Charging:
        return Charging(*(getattr(self, part.name)[periods] for part in fields(self)))

    def select(self, is_kept: Bools) -> Charging:
        """Keep some of the stations. The totals by period stay as they are."""
        return replace(self, **{name: getattr(self, name)[:, is_kept] for name in _BY_STATION})

    def within(self, max_draw_mw: Floats) -> Charging:
        """Curtail what prices and batteries leave above a limit on the draw."""
        excess_mw = self.draw_mw - max_draw_mw[: len(self.draw_mw)]
        curtailed_mw = np.where(excess_mw > _ROUNDING_MW, excess_mw, 0)
        load_mw = self.load_mw - curtailed_mw
        return replace(self, load_mw=load_mw, draw_mw=self.draw_mw - curtailed_mw, curtailed_mw=curtailed_mw)

    def with_wanted(self, period_h: float) -> Charging:
        """Count the vehicles that come as all that want to, since they have nowhere else to go."""
        wanted_mwh = period_h * (self.load_mw + self.curtailed_mw).sum(axis=1)
        return replace(self, wanted_vph=self.flow_vph.sum(axis=1), wanted_mwh=wanted_mwh)
