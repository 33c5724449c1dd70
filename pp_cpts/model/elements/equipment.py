"""The stations' batteries, PV and draw limits, on the periods of one run."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pp_cpts.core.checks import Bools, Floats
from pp_cpts.core.clock.periods import Clock
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import BASE, NO_LIMIT_MW, Profiles, read_profiles
from pp_cpts.model.elements.stations import Stations
from pp_cpts.model.elements.timing import stored_on_clock

# A limit this high can only come from the stand-in for inf, perhaps averaged with real limits over a period.
_UNLIMITED_FROM_MW = NO_LIMIT_MW / 1000


@dataclass(frozen=True)
class Equipment:
    """The PV yield and the draw limit of each station in each period. The batteries are in `stations`."""

    stations: Stations
    pv_mw: Floats  # period x station
    max_draw_mw: Floats  # period x station, inf where there is no limit

    @classmethod
    def of(cls, stations: Stations, profiles: Profiles) -> Equipment:
        def by_period(column: str) -> Floats:
            static = np.tile(stations[column], (profiles.clock.n_periods, 1))
            return profiles.overlay("evcs", column, stations.rows, static, BASE)

        max_draw_mw = by_period("max_draw_mw")
        max_draw_mw = np.where(max_draw_mw < _UNLIMITED_FROM_MW, max_draw_mw, np.inf)
        return cls(stations, by_period("pv_mw"), max_draw_mw)

    def during(self, periods: slice) -> Equipment:
        return Equipment(self.stations, self.pv_mw[periods], self.max_draw_mw[periods])

    def select(self, is_kept: Bools) -> Equipment:
        return Equipment(self.stations.select(is_kept), self.pv_mw[:, is_kept], self.max_draw_mw[:, is_kept])

    @property
    def is_present(self) -> Bools:
        """Whether each station has PV, a draw limit or a battery, so that its operator has something to schedule."""
        has_pv = (self.pv_mw > 0).any(axis=0)
        has_limit = np.isfinite(self.max_draw_mw).any(axis=0)
        return has_pv | has_limit | (self.stations["battery_mw"] > 0)


def read_equipment(net: Net, stations: Stations, clock: Clock) -> Equipment:
    """Read the equipment for a run without the grid.

    The net's profiles are read only if a station has one, since the grid's profiles need not fit such a run's clock.
    """
    profiles = Profiles({}, clock)
    if net.evcs.filter(like="_profile").notna().any(axis=None):
        profiles = stored_on_clock(read_profiles(net), clock)
    return Equipment.of(stations, profiles)
