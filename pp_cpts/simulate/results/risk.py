"""The answer of a replay."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from pp_cpts.charging.vehicles import SessionShapes
from pp_cpts.core.checks import counted
from pp_cpts.core.errors import InputError
from pp_cpts.core.transient import Transient
from pp_cpts.grid.limits.words import breach_in_words, element_name
from pp_cpts.model.elements.net import Net
from pp_cpts.simulate.results.view import RunView
from pp_cpts.simulate.results.words import wrapped
from pp_cpts.simulate.run import Run

STATION_COLUMNS = ["energy_mwh", "curtailed_mwh", "curtailed_h", "wait_min", "peak_mw"]
_ELEMENTS_SHOWN = 6


@dataclass(eq=False, repr=False)
class RiskResult(RunView):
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
    stations
        By station, as means over the runs: the energy that its drivers come for, what is curtailed of it and for how
        many hours, their wait, and its highest draw.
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
    stations: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=STATION_COLUMNS, dtype=float))
    # These two let a plan replay the very same vehicles.
    _kept: Transient[Run] = field(default_factory=Transient)
    _shapes: Transient[SessionShapes] = field(default_factory=Transient)

    @property
    def runs(self) -> int:
        return len(self.peak_mw)

    def __repr__(self) -> str:
        return f"<RiskResult: a limit is broken on {self.probability:.1%} of {counted(self.n_days, 'day')}>"

    def _restored_run(self, net: Net | None) -> Run:
        raise InputError(
            "A risk from a file or a pickle cannot replay its vehicles. Call assess_risk again, and give its result."
        )

    def _row(self) -> dict[str, Any]:
        names = ("probability", "overload_h", "energy_mwh", "curtailed_mwh", "wait_min")
        return {name: getattr(self, name) for name in names}

    def summary(self) -> str:
        """Return the result as text to print."""
        lines = [
            f"With vehicles coming at random, a limit is broken on {self._figure('probability', '.1%')} of the days, "
            f"for {self._figure('overload_h', ',.2f')} h over the horizon."
        ]
        for row in self.elements.head(_ELEMENTS_SHOWN).to_dict("records"):
            when = f"on {row['probability']:.1%} of the days, mostly at {row['hours']}"
            lines.append(f"- {element_name(row)}: {when}. At worst, {breach_in_words(row, subject='it')}")
        if len(self.elements) > _ELEMENTS_SHOWN:
            lines.append(f"- and {len(self.elements) - _ELEMENTS_SHOWN} more, listed in the table of elements")
        if self.peak_mw.size:
            energy = self._figure("energy_mwh", ",.2f")
            lines.append(f"Drivers come for {energy} MWh, and wait {self._figure('wait_min', '.1f')} min.")
        for name, station in self.stations[self.stations["curtailed_mwh"] > 0].head(_ELEMENTS_SHOWN).iterrows():
            lines.append(
                f"- {name}: {station['curtailed_mwh']:,.3f} of {station['energy_mwh']:,.2f} MWh are curtailed, in "
                f"{station['curtailed_h']:,.2f} h"
            )
        if self.wallbox_mwh:
            peak = self._figure("wallbox_peak_mw", ",.3f")
            lines.append(f"Wallboxes charge {self._figure('wallbox_mwh', ',.3f')} MWh, with a peak of {peak} MW.")
        if self.curtailed_mwh:
            lines.append(f"Limits on the draw curtail {self._figure('curtailed_mwh', ',.3f')} MWh.")
        days = counted(self.n_days, "day")
        lines.append(f"From {days} in windows of {self.window_min:g} min, with 95% confidence intervals.")
        return "\n".join(wrapped(lines))

    def _figure(self, name: str, form: str) -> str:
        """Write a figure with its confidence interval."""
        low, high = self.intervals.loc[name]
        return f"{getattr(self, name):{form}} ({low:{form}} to {high:{form}})"
