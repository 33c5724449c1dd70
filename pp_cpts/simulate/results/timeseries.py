"""The answer of a long run."""

from __future__ import annotations

import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.charging.wallboxes.result import wallboxes_in_words
from pp_cpts.core.checks import counted
from pp_cpts.core.clock.stamps import written
from pp_cpts.core.errors import collecting_warnings
from pp_cpts.grid.limits.violations import element_in_words, worst_by_element
from pp_cpts.market.contracts import tariff_in_words
from pp_cpts.simulate.results.pricing import money_lines
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.simulate.timeseries.study import LongStudy

_ELEMENTS_SHOWN = 6


@dataclass(eq=False, repr=False)
class TimeseriesResult:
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
    bills, stations, operator_profit, figures
        Over the horizon.
    days
        A row of figures per day, with what the audit found on those that got one.
    converged, messages
        Whether every day was solved and every audit agreed. An overload is a finding, and does not count against it.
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
    _study: LongStudy | Callable[[], LongStudy] | None = None
    _is_interrupted: bool = False
    _audits: dict[int, Any] = field(default_factory=dict)

    @property
    def time(self) -> pd.DatetimeIndex:
        return self.vm_pu.index

    @property
    def period_h(self) -> float:
        return float(self.settings["period_h"])

    @property
    def max_loading_percent(self) -> pd.Series:
        """Of any line or transformer, by period."""
        tables = self.line_loading_percent, self.trafo_loading_percent, self.trafo3w_loading_percent
        highest = np.max([table.to_numpy().max(axis=1, initial=0) for table in tables], axis=0)
        return pd.Series(highest, self.time, name="max_loading_percent")

    def _own_study(self) -> LongStudy:
        if callable(self._study):
            with collecting_warnings():  # the run gave them
                self._study = self._study()
        assert isinstance(self._study, LongStudy)
        return self._study

    def day(self, date: Any) -> Any:
        """That day as an audited `PricingResult`; of a run without a road, as a `GridResult`.

        Its operators keep to the highest draws that they have chosen for the whole horizon.
        """
        study = self._own_study()
        if (number := study.horizon.day_number(date, len(self.days))) not in self._audits:
            self._audits[number] = study.audited(number, self.draw_mw.to_numpy())
        return self._audits[number]

    def __repr__(self) -> str:
        return f"<TimeseriesResult: {len(self.days)} days, {self.price.shape[1]} stations, converged={self.converged}>"

    def summary(self) -> str:
        """The result as text to print."""
        settings, figures = self.settings, self.figures
        verdict = "converged" if self.converged else "NOT converged"
        lines = [f"{counted(len(self.days), 'day')} from {written(self.time[0])}: {verdict} ({self.runtime_s:.1f} s)"]
        if len(self.operator_profit):
            curtailed = f", and {figures['curtailed_mwh']:,.1f} curtailed" if figures["curtailed_mwh"] else ""
            lines += [
                f"{settings['game'].title()} game, tariff {tariff_in_words(settings['tariff'])}",
                "",
                *money_lines(settings["tariff"], figures, self.operator_profit, self.bills),
                "",
                f"Charging: {figures['energy_mwh']:,.1f} MWh at a mean price of {figures['mean_price']:.1f}{curtailed}",
            ]
        lines += wallboxes_in_words(figures)
        lines += [f"Peak import {figures['peak_import_mw']:,.2f} MW, losses {figures['loss_mwh']:,.1f} MWh"]
        lines += [*grid_in_words(self), *([] if self.risk is None else [self.risk.summary()])]
        lines += [line for message in self.messages for line in ("", textwrap.fill(f"Note: {message}", 110))]
        return "\n".join(lines)


def grid_in_words(result: TimeseriesResult) -> list[str]:
    """A verdict, and a line for each of the worst elements."""
    figures, worst = result.figures, worst_by_element(result.violations, result.period_h)
    state = (
        f"The highest loading is {figures['max_loading_percent']:.1f}%, and voltages lie between "
        f"{figures['min_vm_pu']:.3f} and {figures['max_vm_pu']:.3f} pu."
    )
    if worst.empty:
        return ["Grid: all limits hold at the mean load.", state]
    days = counted(int((result.days["overload_h"] > 0).sum()), "day")
    lines = [f"Grid: at the mean load, limits are BROKEN for {figures['overload_h']:,g} h on {days}."]
    for row in worst.head(_ELEMENTS_SHOWN).to_dict("records"):
        lines.append(f"- {element_in_words(row)} on {row['time']:%a %d %b %Y at %H:%M}; {row['hours']:,g} h in all")
    if len(worst) > _ELEMENTS_SHOWN:
        lines.append(f"- and {len(worst) - _ELEMENTS_SHOWN} more, listed in the table of violations")
    return [*lines, state]
