"""A price sheet as a picture."""

from __future__ import annotations

import calendar

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pp_cpts.core import checks
from pp_cpts.core.errors import InputError
from pp_cpts.model.tariffs.charges import use_bands
from pp_cpts.model.tariffs.hours import DAY_NUMBERS
from pp_cpts.model.tariffs.sheet import Tariff
from pp_cpts.report.style import axes, plain, set_title

_QUARTERS_A_DAY = 96
_LEAST_TICK_GAP = 0.04  # as a share of the colour bar, so that labels do not overlap
_MOST_TITLE_LETTERS = 36


def tariff_sheet(sheet: Tariff, days: str = "weekdays", ax: Axes | None = None) -> Axes:
    """Draw the energy charge by hour and month, on "weekdays" or "weekends". A series shows as its means."""
    if not isinstance(sheet, Tariff):
        raise InputError(f"sheet is a {type(sheet).__name__}. Give a pp_cpts.Tariff.")
    checks.choice(days, "days", ["weekdays", "weekends"])
    time = _times_to_show(sheet)
    is_shown = time.dayofweek.isin(DAY_NUMBERS[days])
    rates = sheet.per_mwh(time)[is_shown].round(6)
    time = time[is_shown]
    table = rates.groupby([4 * time.hour + time.minute // 15, time.month]).mean().unstack()
    table = table.reindex(index=range(_QUARTERS_A_DAY), columns=range(1, 13))

    ax = axes(ax)
    mesh = ax.pcolormesh(np.arange(13), np.arange(_QUARTERS_A_DAY + 1) / 4, table, cmap="YlOrRd")
    levels = np.unique(rates)
    have_room = np.diff(levels).min(initial=np.inf) > _LEAST_TICK_GAP * np.ptp(levels)
    bands = use_bands(sheet.energy)
    label = f"per MWh, below {bands[1]:,g} hours of use" if len(bands) > 1 else "per MWh"
    ax.figure.colorbar(mesh, ax=ax, label=label, ticks=levels if have_room else None)
    ax.set(ylabel="hour of the day", ylim=(24, 0), yticks=range(0, 25, 3))
    ax.set_xticks(np.arange(12) + 0.5, [name[0] for name in calendar.month_abbr[1:]])
    name = plain(sheet.name or "Energy charge", _MOST_TITLE_LETTERS)
    set_title(ax, f"{name}, {days}")
    return ax


def _times_to_show(sheet: Tariff) -> pd.DatetimeIndex:
    """Return the quarter hours of the sheet's first dated series, or else those of a common year."""
    for charge in sheet.energy:
        if charge.series and charge.series.times.has_dates:
            index = charge.series.times.index
            return pd.date_range(index[0], index[-1], freq="15min")
    return pd.date_range("2001-01-01 00:00", "2001-12-31 23:45", freq="15min")
