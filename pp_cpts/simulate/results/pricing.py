"""The answer of the pricing game."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.charging.wallboxes.figures import wallboxes_in_words
from pp_cpts.core.clock.labels import by_clock
from pp_cpts.core.clock.stamps import written
from pp_cpts.core.findings import Findings, Status
from pp_cpts.core.transient import Transient
from pp_cpts.grid.limits.words import describe_violations
from pp_cpts.market.contracts import tariff_in_words
from pp_cpts.model.elements.net import Net
from pp_cpts.simulate.figures import weighted_mean
from pp_cpts.simulate.results.grid import GridResult
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.results.view import RunView, for_all_stations, restored_day_study
from pp_cpts.simulate.results.words import LINE_WIDTH, money_lines, note_lines, unsupplied_in_words
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.stations.charging import Charging
from pp_cpts.traffic.result import TrafficResult

_PERIODS_SHOWN = 14
_STATIONS_SHOWN = 8
_LEADING_FIGURES = ["dso_profit", "mean_price", "energy_mwh", "mean_tariff"]


@dataclass(eq=False, repr=False)
class PricingResult(RunView):
    """Tariffs, the prices that answer them, the load that follows, and how far to trust them.

    Attributes
    ----------
    tariff, price, load_mw
        Period x station.
    draw_mw, battery_mwh
        What each station draws from the grid, and what each battery holds at a period's end.
    bills
        Station x energy, demand, fixed, minimum, wholesale, levies and total.
    wallbox_mw, wallboxes
        Period x bus; and a row for each wallbox, with its energy, unmet energy and bill.
    stations
        Each station's operator, road_node, bus, energy_mwh and profit.
    operator_profit, dso_profit
        Over the horizon, from the true traffic and grid. With scenarios, the expectation.
    regret, epsilon
        By player: the largest gain found from changing its own prices, and the gain tolerated.
        Regret is NaN if the run was stopped before it was measured.
    converged, status, messages
        Whether the method met its stop rule, the first reason why not, and every warning about the result.
    figures
        What charging adds to the DSO's profit, the gain over the flat tariff, welfare, peak import, and more.
    max_utilisation
        By period: how near the grid is to its nearest limit in any scenario, with 1 at that limit.
    cycle, cycle_violations
        Where operators find no equilibrium: each figure's least and most along their cycle of best
        responses, and the limits that its loads break. Else None.
    risk
        The replay with random arrivals, after `max_risk` or on the command line. Else None.
    history
        A row per iteration.
    traffic, grid
        The drivers' equilibrium and the dispatch. With scenarios, `grid` is the most likely one's.
    grids, scenarios
        The dispatch in each scenario, and a table with a row of figures for each.
    settings, versions, traffic_solves, runtime_s
        What made the result, and what it took.
    """

    tariff: pd.DataFrame
    price: pd.DataFrame
    load_mw: pd.DataFrame
    stations: pd.DataFrame
    operator_profit: pd.Series
    dso_profit: float
    regret: pd.Series
    epsilon: pd.Series
    converged: bool
    messages: list[str]
    figures: pd.Series
    history: pd.DataFrame
    traffic: TrafficResult
    grids: dict[str, GridResult]
    scenarios: pd.DataFrame
    settings: dict[str, Any]
    versions: dict[str, str]
    traffic_solves: int
    runtime_s: float
    status: Status = Status.CONVERGED
    cycle: pd.DataFrame | None = None
    cycle_violations: pd.DataFrame | None = None
    battery_mwh: pd.DataFrame = field(default_factory=pd.DataFrame)
    bills: pd.DataFrame = field(default_factory=pd.DataFrame)
    risk: RiskResult | None = None
    wallboxes: pd.DataFrame = field(default_factory=pd.DataFrame)
    _kept: Transient[Run] = field(default_factory=Transient)

    def _take_verdict(self, findings: Findings) -> None:
        self.status = findings.status
        self.converged = findings.converged
        self.messages = findings.messages

    def _row(self) -> dict[str, Any]:
        return {
            "dso_profit": self.dso_profit,
            **{f"profit {name}": profit for name, profit in self.operator_profit.items()},
            **self.figures[_LEADING_FIGURES],
            **self.figures.drop(_LEADING_FIGURES),
            "max_regret": self.regret.max(),
            "grid_holds": all(grid.ac_feasible for grid in self.grids.values()),
            "converged": self.converged,
        }

    def _restored_run(self, net: Net | None) -> Run:
        weights = self.scenarios["weight"].to_dict()
        study = restored_day_study(net, self.grid._clock, self.draw_mw, weights, self.settings["tariff"])
        study = replace(study, game=self.settings["game"])
        flow_vph = self.traffic.station_flow_vph
        study = study.with_set_tariff(self.tariff[flow_vph.columns].to_numpy())
        on_road = replace(
            Charging.of_draw(self.tariff.to_numpy(), self.draw_mw.to_numpy()),
            price=self.price.to_numpy(),
            load_mw=self.load_mw.to_numpy(),
            battery_mwh=for_all_stations(self.battery_mwh, self.load_mw),
            driver_surplus=np.full(len(self.price), self.figures["driver_surplus"] / len(self.price)),
        ).select(~study.stations.is_declared)
        charging = study.with_declared(replace(on_road, flow_vph=flow_vph.to_numpy()))
        return Run(study, charging, [grid._restored_flows(study.draws.sales) for grid in self.grids.values()])

    @property
    def max_utilisation(self) -> pd.Series:
        by_scenario = pd.concat([grid.max_utilisation for grid in self.grids.values()], axis=1)
        return by_scenario.max(axis=1).rename("max_utilisation")

    @property
    def grid(self) -> GridResult:
        return self.grids[self.scenarios["weight"].idxmax()]

    @property
    def draw_mw(self) -> pd.DataFrame:
        """What each station draws from the grid. Without a battery or PV, that is its load."""
        return self.grid.load_mw

    @property
    def wallbox_mw(self) -> pd.DataFrame:
        return self.grid.wallbox_mw

    @property
    def mean_tariffs(self) -> pd.DataFrame:
        """Each station's plain mean tariff, and the one weighted by its draw, which is NaN without any."""
        energy_weighted = weighted_mean(self.tariff.to_numpy(), self.draw_mw.to_numpy())
        return pd.DataFrame({"plain": self.tariff.mean(), "energy_weighted": energy_weighted})

    @property
    def time(self) -> pd.DatetimeIndex | None:
        """When each period starts, or None without a clock."""
        return self.grid.time

    @property
    def violations(self) -> pd.DataFrame:
        """The broken grid limits of all scenarios."""
        tables = [grid.violations.assign(scenario=name) for name, grid in self.grids.items()]
        return pd.concat(tables, ignore_index=True)

    def __repr__(self) -> str:
        return (
            f"<PricingResult: {self.tariff.shape[1]} stations, {len(self.tariff)} periods, "
            f"DSO profit {self.dso_profit:,.0f}, converged={self.converged}>"
        )

    def summary(self) -> str:
        """Return the result as text to print."""
        settings = self.settings
        figures = self.figures
        setup = f"Method {settings['method']}, {settings['game']} game, tariff {tariff_in_words(settings['tariff'])}"
        served = f", {figures['served_share']:.0%} of the EV trips" if "served_share" in figures else ""
        lines = [
            f"{setup}: {self._verdict()} ({self.traffic_solves:,} traffic solves, {self.runtime_s:.1f} s)",
            *([] if self.time is None else [f"{len(self.time)} periods from {written(self.time[0])}"]),
            "",
            *money_lines(settings["tariff"], figures, self.stations, self.bills),
            "",
            f"Charging: {figures['energy_mwh']:,.1f} MWh{served}{self._mean_paid()}",
            *(textwrap.fill(sentence, LINE_WIDTH) for sentence in welfare_in_words(self)),
            *wallboxes_in_words(figures),
            f"Peak import {figures['peak_import_mw']:,.2f} MW, losses {figures['loss_mwh']:,.2f} MWh",
            self._regret_line(),
            self._grid_line() + unsupplied_in_words(figures),
            *([] if self.risk is None else [self.risk.summary()]),
            *(textwrap.fill(sentence, LINE_WIDTH) for sentence in cycle_in_words(self)),
            *self._table_lines(),
            *note_lines(self.messages),
        ]
        return "\n".join(lines)

    def _regret_line(self) -> str:
        by_player = [
            f"{name} not measured" if pd.isna(gain) else f"{name} {gain:.2f} (tolerated {self.epsilon[name]:.2f})"
            for name, gain in self.regret.items()
        ]
        return f"Regret: {', '.join(by_player)}"

    def _table_lines(self) -> list[str]:
        """Print the tariffs, prices and loads of the busiest stretch of periods."""
        load_of_stretch = self.load_mw.sum(axis=1).rolling(_PERIODS_SHOWN).sum().fillna(-1)
        end = max(int(load_of_stretch.to_numpy().argmax()) + 1, _PERIODS_SHOWN)
        lines = []
        if len(self.tariff) > _PERIODS_SHOWN:
            lines += ["", f"The busiest {_PERIODS_SHOWN} of the {len(self.tariff)} periods:"]
        for title, table in (("Tariff", self.tariff), ("Price", self.price), ("Load in MW", self.load_mw)):
            shown = by_clock(table, self.time).iloc[end - _PERIODS_SHOWN : end]
            lines += ["", title, shown.to_string(float_format="{:.2f}".format, max_cols=_STATIONS_SHOWN)]
        return lines

    def _verdict(self) -> str:
        if self.status == Status.LIMITS_BROKEN and (self.regret <= self.epsilon).all():
            return "the equilibrium was found, and the grid does NOT hold"
        if self.status == Status.RISK_TOO_HIGH:
            return "the equilibrium was found, and its risk is TOO HIGH"
        return "converged" if self.converged else f"NOT converged, {self.status.replace('_', ' ')}"

    def _mean_paid(self) -> str:
        price = self.figures["energy_weighted_price"]
        tariff = self.figures["energy_weighted_tariff"]
        paid = "" if np.isnan(price) else f", at a mean price of {price:.1f}, weighted by energy"
        return paid + ("" if np.isnan(tariff) else f"\nWeighted by energy, operators pay a mean tariff of {tariff:.1f}")

    def _grid_line(self) -> str:
        if not self.violations.empty:
            lines = describe_violations(self.violations, self.time)
            is_told = any(lines in message for message in self.messages)
            return "Grid: limits are BROKEN" + (", as noted below" if is_told else f"\n{lines}")
        if not all(grid.ac_feasible for grid in self.grids.values()):
            return "Grid: the AC power flow does NOT confirm the dispatch"
        return "Grid: all limits hold in an AC power flow, at the mean load"


def welfare_in_words(result: PricingResult) -> list[str]:
    """Say how much welfare a planner could add, where that is known."""
    gap = result.figures.get("welfare_gap")
    if pd.isna(gap):
        return []
    held = "With the roads' travel times held as they are here"
    objective = result.settings.get("objective")
    if (
        objective is not None
        and objective.goal == "welfare"
        and result.figures["objective"] != result.figures["welfare"]
    ):
        held += ", and the objective's extra costs counted"
    if not result.violations.empty:
        change = f"add at most {gap:,.2f} to" if gap >= 0 else f"give up at least {-gap:,.2f} of"
        return [f"{held}, a planner who kept the grid's limits would {change} welfare."]
    return [f"{held}, a planner who set every price could add at most {max(gap, 0):,.2f} to welfare."]


def cycle_in_words(result: PricingResult) -> list[str]:
    """Say what can still be decided where operators find no equilibrium."""
    if result.cycle is None:
        return []
    least, most = result.cycle.loc["charging_margin"]
    holds = result.cycle_violations is None
    sentences = [
        f"Along the operators' cycle of prices, charging adds {least:,.2f} to {most:,.2f} to the DSO's profit, and the "
        f"grid's limits {'hold' if holds else 'are BROKEN'}."
    ]
    if "gain_over_flat" in result.cycle.index and result.figures["gain_over_flat"] > 0:
        least, most = result.cycle.loc["gain_over_flat"]
        fate = "survives" if least > 0 else "may not survive"
        sentences.append(
            f"The gain over the flat tariff {fate} the cycle: it lies between {least:,.2f} and {most:,.2f}."
        )
    return sentences
