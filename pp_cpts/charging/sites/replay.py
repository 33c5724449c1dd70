"""How a site serves a load that differs from the one that its operator planned for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Floats
from pp_cpts.core.kernels import kernel


class SitePlan(NamedTuple):
    """Arrays are by window."""

    pv_mw: Floats
    max_draw_mw: Floats
    stored_mwh: Floats  # planned, at the window's end
    battery_mw: float
    efficiency: float
    window_h: float


def served(plan: SitePlan, load_mw: Floats) -> tuple[Floats, Floats]:
    """The draw and what is curtailed, run x window. At the limit the battery helps first, then chargers throttle."""
    wanted_mw = load_mw - plan.pv_mw
    if plan.battery_mw:
        _add_battery(plan, wanted_mw)
    return np.clip(wanted_mw, 0, plan.max_draw_mw), np.maximum(wanted_mw - plan.max_draw_mw, 0)


@kernel
def _add_battery(plan: SitePlan, wanted_mw: Floats) -> None:
    """It makes for its planned level, as far as the limit allows and without feeding the grid."""
    stored_mwh, efficiency = plan.stored_mwh[-1], plan.efficiency
    for run in range(wanted_mw.shape[0]):
        for window in range(wanted_mw.shape[1]):
            gain_mw, own_mw = (plan.stored_mwh[window] - stored_mwh) / plan.window_h, wanted_mw[run, window]
            power_mw = min(max(gain_mw / efficiency, gain_mw * efficiency), plan.max_draw_mw[window] - own_mw)
            power_mw = max(min(power_mw, plan.battery_mw), -plan.battery_mw, min(-own_mw, 0.0))
            power_mw = max(power_mw, -stored_mwh * efficiency / plan.window_h)
            stored_mwh += plan.window_h * min(power_mw * efficiency, power_mw / efficiency)
            wanted_mw[run, window] += power_mw
