"""The answer of a replay."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pp_cpts.grid.limits.violations import element_name

_ELEMENTS_SHOWN = 6


@dataclass(eq=False, repr=False)
class RiskResult:
    """How often the grid's limits are broken when vehicles come one by one.

    Attributes
    ----------
    probability
        The share of the simulated days on which any limit is broken.
    overload_h, curtailed_mwh
        Expected over the result's horizon: the hours with a broken limit, and what limits on the draw throttle.
    energy_mwh, wait_min
        What drivers come for over the horizon, and their mean wait for a charger.
    wallbox_mwh, unmet_mwh, wallbox_peak_mw
        Of all wallboxes together, as means over the runs.
    intervals
        The low and the high end of the 95% confidence interval of each of those.
    elements
        A row for each limit that was ever broken, the most likely first: its probability with that interval, its
        overload_h, its worst value and the period of that, and the hours of the day in which it is at risk.
    peak_mw
        Run x station: the highest draw in any window.
    bills
        Station x the columns of a bill, as means over the runs. Demand charges fall on those peaks.
    """

    probability: float
    overload_h: float
    curtailed_mwh: float
    energy_mwh: float
    wait_min: float
    intervals: pd.DataFrame
    elements: pd.DataFrame
    peak_mw: pd.DataFrame
    bills: pd.DataFrame
    n_days: int
    window_min: float
    seed: int
    wallbox_mwh: float = 0.0
    unmet_mwh: float = 0.0
    wallbox_peak_mw: float = 0.0
    _source: Any = None  # the result and the shapes of the sessions, to replay the same vehicles again

    @property
    def runs(self) -> int:
        return len(self.peak_mw)

    def __repr__(self) -> str:
        return f"<RiskResult: a limit is broken on {self.probability:.1%} of {self.n_days:,} days>"

    def summary(self) -> str:
        """The result as text to print."""

        def figure(name: str, form: str) -> str:
            return f"{getattr(self, name):{form}} ({' to '.join(f'{end:{form}}' for end in self.intervals.loc[name])})"

        lines = [
            f"With vehicles coming at random, a limit is broken on {figure('probability', '.1%')} of the days, "
            f"for {figure('overload_h', ',.2f')} h over the horizon."
        ]
        for row in self.elements.head(_ELEMENTS_SHOWN).to_dict("records"):
            worst = (
                "no power flow"
                if row["limit"] == "power_flow"
                else f"{row['limit']} {row['bound']:g}, reaching {row['value']:.4g}"
            )
            lines.append(
                f"- {element_name(row)}: on {row['probability']:.1%} of the days, mostly at {row['hours']}; {worst}"
            )
        if len(self.elements) > _ELEMENTS_SHOWN:
            lines.append(f"- and {len(self.elements) - _ELEMENTS_SHOWN} more, listed in the table of elements")
        if self.peak_mw.size:
            lines += [f"Drivers come for {figure('energy_mwh', ',.2f')} MWh, and wait {figure('wait_min', '.1f')} min."]
        if self.wallbox_mwh:
            peak = figure("wallbox_peak_mw", ",.3f")
            lines.append(f"Wallboxes charge {figure('wallbox_mwh', ',.3f')} MWh, with a peak of {peak} MW.")
        if self.curtailed_mwh:
            lines.append(f"Limits on the draw curtail {figure('curtailed_mwh', ',.3f')} MWh.")
        lines.append(f"From {self.n_days:,} days in windows of {self.window_min:g} min, with 95% confidence intervals.")
        return "\n".join(textwrap.fill(line, 110) for line in lines)
