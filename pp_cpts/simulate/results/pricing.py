"""The answer of the pricing game."""

from __future__ import annotations

import textwrap
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.charging.wallboxes.result import wallboxes_in_words
from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.labels import by_clock
from pp_cpts.core.clock.stamps import written
from pp_cpts.core.errors import CptsWarning, warn
from pp_cpts.core.findings import Status
from pp_cpts.grid.limits.violations import describe_violations
from pp_cpts.market.contracts import is_network_tariff, tariff_in_words
from pp_cpts.simulate.results.grid import GridResult
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.traffic.result import TrafficResult

_PERIODS_SHOWN, _STATIONS_SHOWN = 14, 8
_NO_POWER_MW = 1e-6


@dataclass(eq=False, repr=False)
class PricingResult:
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
    _categories: dict[str, type[CptsWarning] | None] = field(default_factory=dict)

    def _note(self, message: str, category: type[CptsWarning] | None = CptsWarning) -> None:
        """Without a category, the message raises no warning."""
        if message not in self._categories:
            self.messages.append(message)
            self._categories[message] = category

    def _finish(self, notes: list[str], started: float) -> None:
        for note in notes:
            self._note(note)
        self.runtime_s = time.perf_counter() - started

    def _warn(self) -> None:
        for message, category in self._categories.items():
            if category is not None:
                warn(message, category)

    @property
    def grid(self) -> GridResult:
        return self.grids[self.scenarios["weight"].idxmax()]

    @property
    def draw_mw(self) -> pd.DataFrame:
        """Without a battery or PV, it is the load."""
        return self.grid.load_mw

    @property
    def wallbox_mw(self) -> pd.DataFrame:
        return self.grid.wallbox_mw

    @property
    def mean_tariffs(self) -> pd.DataFrame:
        """By station: the plain mean, and the one weighted by its draw, which is NaN without any."""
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
        """The result as text to print."""
        settings, figures = self.settings, self.figures
        tariff = tariff_in_words(settings["tariff"])
        served = f", {figures['served_share']:.0%} of the EV trips" if "served_share" in figures else ""
        lines = [
            f"Method {settings['method']}, {settings['game']} game, tariff {tariff}: "
            + self._verdict()
            + f" ({self.traffic_solves:,} traffic solves, {self.runtime_s:.1f} s)",
            *([] if self.time is None else [f"{len(self.time)} periods from {written(self.time[0])}"]),
            "",
            *money_lines(settings["tariff"], figures, self.operator_profit, self.bills),
            "",
            f"Charging: {figures['energy_mwh']:,.1f} MWh{served}{self._mean_paid()}",
            *(textwrap.fill(sentence, 110) for sentence in welfare_in_words(self)),
            *wallboxes_in_words(figures),
            f"Peak import {figures['peak_import_mw']:,.2f} MW, losses {figures['loss_mwh']:,.2f} MWh",
            "Regret: "
            + ", ".join(
                f"{name} not measured" if pd.isna(gain) else f"{name} {gain:.2f} (tolerated {self.epsilon[name]:.2f})"
                for name, gain in self.regret.items()
            ),
            self._grid_line(),
            *([] if self.risk is None else [self.risk.summary()]),
            *(textwrap.fill(sentence, 110) for sentence in cycle_in_words(self)),
        ]
        busiest = int(self.load_mw.sum(axis=1).rolling(_PERIODS_SHOWN).sum().fillna(-1).to_numpy().argmax())
        shown = slice(max(busiest + 1 - _PERIODS_SHOWN, 0), max(busiest + 1, _PERIODS_SHOWN))
        if len(self.tariff) > _PERIODS_SHOWN:
            lines += ["", f"The busiest {_PERIODS_SHOWN} of the {len(self.tariff)} periods:"]
        for title, table in (("Tariff", self.tariff), ("Price", self.price), ("Load in MW", self.load_mw)):
            text = (
                by_clock(table, self.time).iloc[shown].to_string(float_format="{:.2f}".format, max_cols=_STATIONS_SHOWN)
            )
            lines += ["", title, text]
        for message in self.messages:
            lines += ["", *(textwrap.fill(line, 110) for line in f"Note: {message}".splitlines())]
        return "\n".join(lines)

    def _verdict(self) -> str:
        if self.status == Status.LIMITS_BROKEN and (self.regret <= self.epsilon).all():
            return "the equilibrium was found, and the grid does NOT hold"
        if self.status == Status.RISK_TOO_HIGH:
            return "the equilibrium was found, and its risk is TOO HIGH"
        return "converged" if self.converged else f"NOT converged, {self.status.replace('_', ' ')}"

    def _mean_paid(self) -> str:
        price = weighted_mean(self.price.to_numpy().ravel(), self.load_mw.to_numpy().ravel())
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


def money_lines(tariff: Any, figures: pd.Series, operator_profit: pd.Series, bills: pd.DataFrame) -> list[str]:
    others = {f"{name} profit": profit for name, profit in operator_profit.items()}
    others["Levies, which are nobody's profit"] = bills["levies"].sum() or None
    money = {
        "Charging adds to the DSO's profit": figures.get("charging_margin"),
        "  of which the gain over the flat tariff": figures.get("gain_over_flat"),
        **others,
        "DSO profit, with all other loads": figures["dso_profit"],
    }
    if is_network_tariff(tariff):
        money = {
            "The network company's network revenue": figures["network_revenue"],
            "  less the cost of all the grid's losses": figures["grid_cost"],
            "Wholesale energy, bought by the operators": bills["wholesale"].sum(),
            **others,
        }
    width = max(map(len, money)) + 2
    return [f"{name:<{width}}{value:>z14,.2f}" for name, value in money.items() if value is not None]


def weighted_mean(values: Floats, power_mw: Floats) -> Floats:
    """Along the first axis. NaN where there is no power beyond rounding."""
    total_mw = power_mw.sum(axis=0)
    return (values * power_mw).sum(axis=0) / np.where(total_mw > _NO_POWER_MW, total_mw, np.nan)


def welfare_in_words(result: PricingResult) -> list[str]:
    if pd.isna(gap := result.figures.get("welfare_gap")):
        return []
    held = "With the roads' travel times held as they are here"
    if not result.violations.empty:
        change = f"add at most {gap:,.2f} to" if gap >= 0 else f"give up at least {-gap:,.2f} of"
        return [f"{held}, a planner who kept the grid's limits would {change} welfare."]
    return [f"{held}, a planner who set every price could add at most {max(gap, 0):,.2f} to welfare."]


def cycle_in_words(result: PricingResult) -> list[str]:
    """What can still be decided where operators find no equilibrium."""
    if result.cycle is None:
        return []
    (least, most), holds = result.cycle.loc["charging_margin"], result.cycle_violations is None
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
