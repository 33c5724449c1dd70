"""A price sheet as a picture."""

from __future__ import annotations

import calendar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pp_cpts.core import checks
from pp_cpts.core.errors import InputError
from pp_cpts.model.tariffs.sheet import Tariff
from pp_cpts.report.style import axes, plain

_DAYS = {"weekdays": range(5), "weekends": range(5, 7)}


def tariff_sheet(sheet: Tariff, days: str = "weekdays", ax: Axes | None = None) -> Axes:
    """The energy charge by hour and month, on "weekdays" or "weekends". A series shows as its means."""
    if not isinstance(sheet, Tariff):
        raise InputError(f"sheet is a {type(sheet).__name__}. Give a pp_cpts.Tariff.")
    dated = [charge.series.times for charge in sheet.energy if charge.series and charge.series.times.has_dates]
    first, last = dated[0].index[[0, -1]] if dated else pd.to_datetime(["2001-01-01 00:00", "2001-12-31 23:45"])
    time = pd.date_range(first, last, freq="15min")
    is_shown = time.dayofweek.isin(_DAYS[checks.choice(days, "days", list(_DAYS))])
    rates, time = sheet.per_mwh(time)[is_shown].round(6), time[is_shown]
    table = rates.groupby([4 * time.hour + time.minute // 15, time.month]).mean().unstack()
    table, ax = table.reindex(index=range(96), columns=range(1, 13)), axes(ax)
    mesh = ax.pcolormesh(np.arange(13), np.arange(97) / 4, table, cmap="YlOrRd")
    levels = np.unique(rates)
    have_room = np.diff(levels).min(initial=np.inf) > 0.04 * np.ptp(levels)
    ax.figure.colorbar(mesh, ax=ax, label="per MWh", ticks=levels if have_room else None)
    ax.set(ylabel="hour of the day", ylim=(24, 0), yticks=range(0, 25, 3))
    ax.set_xticks(np.arange(12) + 0.5, [name[0] for name in calendar.month_abbr[1:]])
    ax.set_title(f"{plain(sheet.name or 'Energy charge', 36)}, {days}", loc="left", fontweight="bold")
    return ax
