"""All that the sites could do behind their meters, in cvxpy. `operators.sites` tells what operators choose."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from pp_cpts.elements.equipment import Equipment
from pp_cpts.grid.programme import Expression


class Meters:
    """For a flattened period x station load."""

    def __init__(self, equipment: Equipment, period_h: float, load_mw: Expression) -> None:
        (n_periods, n_stations), self._max_draw_mw = equipment.pv_mw.shape, equipment.max_draw_mw.ravel()
        power_mw, size_mwh, efficiency = (
            np.tile(equipment.stations[f"battery_{name}"], n_periods) for name in ("mw", "mwh", "efficiency")
        )
        charging, discharging, solar, level = shares = [cp.Variable(load_mw.size, nonneg=True) for _ in range(4)]
        own_mw = cp.multiply(power_mw, discharging - charging) + cp.multiply(equipment.pv_mw.ravel(), solar)
        gained_mw = cp.multiply(power_mw * efficiency, charging) - cp.multiply(power_mw / efficiency, discharging)
        before = np.roll(np.arange(load_mw.size), n_stations)
        self.draw_mw = load_mw - own_mw
        self.worn_mwh = period_h / 2 * cp.sum_squares(cp.multiply(np.sqrt(np.tile(power_mw, 2)), cp.hstack(shares[:2])))
        self.constraints = [cp.multiply(size_mwh, level - level[before]) == period_h * gained_mw]
        self.constraints += [share <= 1 for share in shares]
        if len(supplied := np.flatnonzero(power_mw + equipment.pv_mw.ravel())):
            self.constraints.append(self.draw_mw[supplied] >= 0)

    def overdraw_mw(self, margin: float) -> Expression:
        """Where there is a limit, by how much the draw exceeds it."""
        limited = np.flatnonzero(np.isfinite(self._max_draw_mw))
        return self.draw_mw[limited] - (1 - margin) * self._max_draw_mw[limited] if len(limited) else cp.Constant(-1)
