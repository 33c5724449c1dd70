"""The answer of a long run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.charging.wallboxes.figures import wallboxes_in_words
from pp_cpts.core.checks import counted
from pp_cpts.core.clock.stamps import written
from pp_cpts.core.findings import Status
from pp_cpts.core.transient import Transient
from pp_cpts.grid.limits.utilisation import worst_by_limit
from pp_cpts.grid.limits.words import breach_in_words
from pp_cpts.market.contracts import tariff_in_words
from pp_cpts.model.elements.net import Net
from pp_cpts.simulate.flows import DISPATCH_TABLES, READING_TABLES, Flows
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.results.view import RunView, for_all_stations, run_of
from pp_cpts.simulate.results.words import money_lines, note_lines, unsupplied_in_words
from pp_cpts.simulate.run import Run
from pp_cpts.simulate.stations.charging import Charging
from pp_cpts.simulate.study.study import Study
from pp_cpts.simulate.timeseries.audit import day_in_full

_ELEMENTS_SHOWN = 6


@dataclass(eq=False, repr=False)
class TimeseriesResult(RunView):
    """Many days at one tariff. Tables have a row per period, indexed by its start.

    Attributes
    ----------
    tariff, price, load_mw, draw_mw, curtailed_mw, flow_vph, battery_mwh
        By station. What a limit on the draw has curtailed is in neither the load nor the draw.
    vm_pu, line_loading_percent, trafo_loading_percent, trafo3w_loading_percent, tap_pos, trafo3w_tap_pos
        By index. A period whose power flow has no solution is NaN.
    unit_mw, unit_mvar, unit_vm_pu
        By the element and index of each source and each dispatched unit.
    wallbox_mw, wallboxes
        By bus; and a row for each wallbox, with its energy, unmet energy and bill over the horizon.
    violations
        A row per broken limit and period, at the mean load.
    max_utilisation
        How near the grid is to its nearest limit, with 1 at that limit.
    bills, stations, operator_profit, figures
        Over the horizon.
    days
        A row of figures per day, with what the audit found on those that got one.
    converged, status, messages
        Whether every day was solved and every audit agreed, the first reason why not, and all notes on the run.
        An overload does not count against it.
    """

    tariff: pd.DataFrame
    price: pd.DataFrame
    load_mw: pd.DataFrame
    draw_mw: pd.DataFrame
    curtailed_mw: pd.DataFrame
    flow_vph: pd.DataFrame
    battery_mwh: pd.DataFrame
    vm_pu: pd.DataFrame
    line_loading_percent: pd.DataFrame
    trafo_loading_percent: pd.DataFrame
    trafo3w_loading_percent: pd.DataFrame
    tap_pos: pd.DataFrame
    trafo3w_tap_pos: pd.DataFrame
    unit_mw: pd.DataFrame
    unit_mvar: pd.DataFrame
    unit_vm_pu: pd.DataFrame
    import_mw: pd.Series
    loss_mw: pd.Series
    violations: pd.DataFrame
    bills: pd.DataFrame
    stations: pd.DataFrame
    operator_profit: pd.Series
    figures: pd.Series
    days: pd.DataFrame
    converged: bool
    messages: list[str]
    settings: dict[str, Any]
    versions: dict[str, str]
    runtime_s: float = 0.0
    risk: RiskResult | None = None  # from the command line
    wallbox_mw: pd.DataFrame = field(default_factory=pd.DataFrame)
    wallboxes: pd.DataFrame = field(default_factory=pd.DataFrame)
    max_utilisation: pd.Series = field(default_factory=pd.Series)
    status: Status = Status.CONVERGED
    _study: Study | Callable[[], Study] | None = None  # a result from a file reads it on first use
    _kept: Transient[Run] = field(default_factory=Transient)
    _days_in_full: dict[int, Any] = field(default_factory=dict)

    @property
    def time(self) -> pd.DatetimeIndex:
        return self.vm_pu.index

    @property
    def period_h(self) -> float:
        return float(self.settings["period_h"])

    @property
    def max_loading_percent(self) -> pd.Series:
        """The highest loading of any line or transformer, by period."""
        tables = self.line_loading_percent, self.trafo_loading_percent, self.trafo3w_loading_percent
        highest = np.max([table.to_numpy().max(axis=1, initial=0) for table in tables], axis=0)
        return pd.Series(highest, self.time, name="max_loading_percent")

    def day(self, date: Any) -> Any:
        """Solve one day in full, into an audited `PricingResult`; in a run without a road, into a `GridResult`.

        Its operators keep to the highest draws that they have chosen for the whole horizon.
        """
        run = run_of(self)
        number = run.study.horizon.day_number(date)
        if number not in self._days_in_full:
            self._days_in_full[number] = day_in_full(run, number)
        return self._days_in_full[number]

    def _row(self) -> dict[str, Any]:
        return {
            "dso_profit": self.figures["dso_profit"],
            **{f"profit {name}": profit for name, profit in self.operator_profit.items()},
            **self.figures,
            "grid_holds": self.violations.empty,
            "converged": self.converged,
        }

    def _restored_run(self, net: Net | None) -> Run:
        if callable(self._study):
            self._study = self._study().until(len(self.time))
        study = self._study
        assert isinstance(study, Study)
        charging = replace(
            Charging.of_draw(self.tariff.to_numpy(), self.draw_mw.to_numpy()),
            **{name: getattr(self, name).to_numpy() for name in ("price", "load_mw", "curtailed_mw", "flow_vph")},
            battery_mwh=for_all_stations(self.battery_mwh, self.load_mw),
            driver_surplus=np.full(len(self.time), self.figures["driver_surplus"] / len(self.time)),
        )
        resold = sum(draw.bill["wholesale"] for draw in study.draws.by_kind.values())
        flows = Flows(
            tables={name: getattr(self, name) for name in (*READING_TABLES, *DISPATCH_TABLES)},
            violations=self.violations.drop(columns="time"),
            import_mw=self.import_mw.to_numpy(),
            loss_mw=self.loss_mw.to_numpy(),
            unsupplied_mw=np.full(len(self.time), self.figures["unsupplied_mwh"] / (len(self.time) * self.period_h)),
            max_loading_percent=self.max_loading_percent.to_numpy(),
            max_utilisation=self.max_utilisation.to_numpy(),
            cost=self.figures["grid_cost"],
            retail_revenue=self.figures["retail_revenue"] - resold,
        )
        self._kept = Transient(Run(study, charging, [flows]))
        return run_of(self)

    def __repr__(self) -> str:
        sizes = f"{counted(len(self.days), 'day')}, {counted(self.price.shape[1], 'station')}"
        return f"<TimeseriesResult: {sizes}, converged={self.converged}>"

    def summary(self) -> str:
        """Return the result as text to print."""
        figures = self.figures
        verdict = "converged" if self.converged else "NOT converged"
        lines = [
            f"{counted(len(self.days), 'day')} from {written(self.time[0])}: {verdict} ({self.runtime_s:.1f} s)",
            *self._station_lines(),
            *wallboxes_in_words(figures),
            f"Peak import {figures['peak_import_mw']:,.2f} MW, losses {figures['loss_mwh']:,.1f} MWh",
            *grid_in_words(self),
            *([] if self.risk is None else [self.risk.summary()]),
            *note_lines(self.messages),
        ]
        return "\n".join(lines)

    def _station_lines(self) -> list[str]:
        if self.stations.empty:
            return []
        figures = self.figures
        tariff = self.settings["tariff"]
        game = f"{self.settings['game'].title()} game, tariff" if len(self.operator_profit) else "Tariff"
        price = "" if np.isnan(figures["mean_price"]) else f" at a mean price of {figures['mean_price']:.1f}"
        curtailed = f", and {figures['curtailed_mwh']:,.1f} curtailed" if figures["curtailed_mwh"] else ""
        return [
            "No tariff" if tariff is None else f"{game} {tariff_in_words(tariff)}",
            "",
            *money_lines(tariff, figures, self.stations, self.bills),
            "",
            f"Charging: {figures['energy_mwh']:,.1f} MWh{price}{curtailed}",
        ]


def grid_in_words(result: TimeseriesResult) -> list[str]:
    """Give a verdict on the grid, a line for each of the worst limits, and the extremes."""
    figures = result.figures
    extremes = (
        f"The highest loading is {figures['max_loading_percent']:.1f}%, and voltages lie between "
        f"{figures['min_vm_pu']:.3f} and {figures['max_vm_pu']:.3f} pu."
    )
    worst = worst_by_limit(result.violations, result.period_h)
    unsupplied = unsupplied_in_words(figures)
    if worst.empty:
        return [f"Grid: all limits hold at the mean load{unsupplied}.", extremes]
    days = counted(int((result.days["overload_h"] > 0).sum()), "day")
    lines = [f"Grid: at the mean load, limits are BROKEN for {figures['overload_h']:,g} h on {days}{unsupplied}."]
    for row in worst.head(_ELEMENTS_SHOWN).to_dict("records"):
        lines.append(f"- {breach_in_words(row)}, on {row['time']:%a %d %b %Y at %H:%M}; {row['hours']:,g} h in all")
    if len(worst) > _ELEMENTS_SHOWN:
        lines.append(f"- and {len(worst) - _ELEMENTS_SHOWN} more, listed in the table of violations")
    return [*lines, extremes]
