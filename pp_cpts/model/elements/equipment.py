"""What stands between a station's drivers and the grid, on the periods of one run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_cpts.core.checks import Bools, Floats
from pp_cpts.core.clock.periods import Clock
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import BASE, NO_LIMIT_MW, Profiles, read_profiles
from pp_cpts.model.elements.stations import Stations
from pp_cpts.model.elements.timing import on_clock


@dataclass(frozen=True)
class Equipment:
    stations: Stations
    pv_mw: Floats  # period x station
    max_draw_mw: Floats

    @classmethod
    def of(cls, stations: Stations, profiles: Profiles) -> Equipment:
        pv_mw, max_draw_mw = (
            profiles.overlay("evcs", name, stations.rows, np.tile(stations[name], (profiles.clock.n_periods, 1)), BASE)
            for name in ("pv_mw", "max_draw_mw")
        )
        return cls(stations, pv_mw, np.where(max_draw_mw < NO_LIMIT_MW / 1000, max_draw_mw, np.inf))

    @property
    def is_present(self) -> Bools:
        """By station: whether its operator has anything to schedule."""
        varying = ((self.pv_mw > 0) | np.isfinite(self.max_draw_mw)).any(axis=0)
        return varying | (self.stations["battery_mw"] > 0)


def read_equipment(net: Net, stations: Stations, clock: Clock) -> Equipment:
    """For a run without the grid, whose own profiles need not fit."""
    profiles = Profiles({}, clock)
    if net.evcs.filter(like="_profile").notna().any(axis=None):
        profiles = on_clock(net, read_profiles(net), clock)
    return Equipment.of(stations, profiles)
