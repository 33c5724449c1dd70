"""A run: what became of a study. A day, a long run and a dispatch all give one, and risk and planning take one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np

from pp_cpts.charging.sites.plain import Schedule
from pp_cpts.core.checks import Bools, Floats, listed
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.core.findings import Finding, Findings
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.market.demand import Response
from pp_cpts.market.money import Accounts
from pp_cpts.model.elements.net import Net
from pp_cpts.simulate.flows import Flows
from pp_cpts.simulate.ledger import Ledger
from pp_cpts.simulate.study.reading import belongs_to_another_net, on_other_net
from pp_cpts.simulate.study.study import Study
from pp_cpts.traffic.reading.inputs import TrafficInputs


@dataclass(frozen=True, eq=False)
class Charging:
    """What happens at the stations. Arrays are period x station, and from the surplus on by period."""

    tariff: Floats  # the operators' cost of one more MWh
    price: Floats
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
    def joined(cls, days: list[Charging]) -> Charging:
        return cls(*(np.concatenate([getattr(day, part.name) for day in days]) for part in fields(cls)))

    def during(self, periods: slice) -> Charging:
        return Charging(*(getattr(self, part.name)[periods] for part in fields(self)))


@dataclass(frozen=True, eq=False)
class Run:
    """A study with its stations' charging, the power flows of each scenario, and all that speaks against them."""

    study: Study
    charging: Charging
    flows: list[Flows]  # by scenario
    findings: Findings = field(default_factory=Findings)

    @cached_property
    def accounts(self) -> Accounts:
        return self.study.contract.accounts(self.charging, self.charging.draw_mw, self.charging.wear)

    @cached_property
    def ledgers(self) -> list[Ledger]:
        """The money of each scenario."""
        surplus = float(self.charging.driver_surplus.sum())
        return [Ledger.of(self.study, self.accounts, surplus, flows) for flows in self.flows]

    @property
    def max_utilisation(self) -> Floats:
        """The highest utilisation of any limit in any scenario, by period."""
        return np.max([flows.max_utilisation for flows in self.flows], axis=0)

    def in_scenario(self, scenario: int) -> Run:
        """Give the run as if it had only one of its scenarios."""
        case = self.study.grid.first_cases[scenario]
        grid = replace(self.study.grid, weights={case.scenario: 1.0}, first_cases=[case])
        study = replace(self.study, grid=grid, known_draws=self.study.draws)
        return Run(study, self.charging, [self.flows[scenario]], self.findings)

    def snapshots(self, periods: slice, scenario: int = 0) -> Snapshots:
        """Set up the power flows of some periods anew, at the stations' mean draw and without the responsive loads."""
        case = self.study.grid.case(periods, scenario)
        return self.flows[scenario].snapshots(case, periods, self.charging.draw_mw[periods])

    def at_mean_load(self) -> Iterator[Snapshots]:
        """Set up all of the run's power flows anew, scenario by scenario and block by block."""
        draws = self.study.draws
        for scenario in range(len(self.flows)):
            for periods in self.study.grid.blocks:
                yield self.snapshots(periods, scenario).plus(draws.buses, draws.load_mw[periods])

    def remarks_on_study(self) -> Iterator[Finding]:
        """List what a reader of the figures should know of the study, however it was simulated."""
        study = self.study
        yield from map(Finding.remark, study.contract.notes)
        unsupplied_mwh = study.horizon.period_h * max(flows.unsupplied_mw.sum() for flows in self.flows)
        if unsupplied_mwh > 0:
            yield Finding.remark(
                f"No source reaches {unsupplied_mwh:,.4g} MWh of load, at {listed(study.grid.first.unsupplied_rows)}. "
                "The DSO neither buys nor sells that energy, so its profit and welfare do not compare with those of a "
                "whole net. Check in_service and the switches."
            )
        if study.offer.is_mean and study.draws.pays_offer:
            yield Finding.remark(
                f"Wallboxes without a tariff of their own pay the mean of the stations' tariffs, "
                f"{self.charging.tariff.mean():,.2f} per MWh."
            )
        if len(study.stations) and study.offer.sheet is None and study.tariff is not None and study.draws.pays_offer:
            yield Finding.remark(
                "The stations' sheets differ, so wallboxes without a tariff of their own pay none of them. The DSO's "
                "profit lacks their bills. Give them a tariff."
            )

    def on(self, net: Net) -> Run:
        """Put the run's charging, dispatch and taps onto a net that may have other lines, limits and loads.

        Its flows stay those of the net that was run, so only its snapshots tell of the other one.
        """
        with collecting_warnings():  # the run gave them
            study = on_other_net(self.study, net)
        buses_run = {kind: set(draw.buses) for kind, draw in self.study.draws.by_kind.items()}
        buses_given = {load.name: set(load.buses) for load in study.loads}
        for kind in buses_run.keys() | buses_given.keys():
            if buses_run.get(kind) != buses_given.get(kind):
                raise belongs_to_another_net(kind)
        if not self.flows[0].tables["vm_pu"].columns.isin(net.bus.index).all():
            raise belongs_to_another_net("buses")
        return replace(self, study=replace(study, known_draws=self.study.draws))
