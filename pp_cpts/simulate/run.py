"""A run: what became of a study. A day, a long run and a dispatch all give one, and risk and planning take one."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pp_cpts.core.checks import Floats, listed
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.core.findings import Finding, Findings
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.market.money import Accounts
from pp_cpts.model.elements.net import Net
from pp_cpts.simulate.flows import Flows
from pp_cpts.simulate.ledger import Ledger
from pp_cpts.simulate.stations.charging import Charging
from pp_cpts.simulate.study.reading import belongs_to_another_net, on_other_net
from pp_cpts.simulate.study.study import Study


@dataclass(frozen=True, eq=False)
class Run:
    """A study with its stations' charging, the power flows of each scenario, and all that speaks against them."""

    study: Study
    charging: Charging
    flows: list[Flows]  # by scenario
    findings: Findings = field(default_factory=Findings)

    @cached_property
    def accounts(self) -> Accounts:
        return self.study.accounts(self.charging)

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
        declared = study.stations.names[study.stations.is_declared]
        if len(declared) and study.tariff is None:
            yield Finding.remark(f"No tariff was given, so the bills of {listed(declared)} are 0.")
        if len(declared) and study.set_tariff is not None:
            yield Finding.remark(
                f"The declared stations {listed(declared)} take no part in the game, and pay the mean of its tariffs."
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
