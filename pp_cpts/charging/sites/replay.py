"""How a site serves a load that differs from the one that its operator planned for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Floats
from pp_cpts.core.kernels import kernel


class SitePlan(NamedTuple):
    """One site's equipment, and the plan for its battery. Arrays are by metering window."""

    pv_mw: Floats
    max_draw_mw: Floats
    stored_mwh: Floats  # planned, at the window's end
    battery_mw: float
    efficiency: float  # of charging, and again of discharging
    window_h: float


def served(plan: SitePlan, load_mw: Floats) -> tuple[Floats, Floats]:
    """Return the draw and the curtailed load, both as pass x window, like `load_mw`.

    At the limit on the draw, the battery helps first, and then the chargers throttle.
    """
    wanted_mw = load_mw - plan.pv_mw
    if plan.battery_mw:
        _add_battery(plan, wanted_mw)
    draw_mw = np.clip(wanted_mw, 0, plan.max_draw_mw)
    curtailed_mw = np.maximum(wanted_mw - plan.max_draw_mw, 0)
    return draw_mw, curtailed_mw


@kernel
def _add_battery(plan: SitePlan, wanted_mw: Floats) -> None:
    """Add the battery's charging power to the wanted draw, in place.

    The battery makes for its planned level, as far as the limit allows and without feeding the grid. Each pass begins
    at the level at which the one before ended.
    """
    efficiency = plan.efficiency
    stored_mwh = plan.stored_mwh[-1]
    for number in range(wanted_mw.shape[0]):
        for window in range(wanted_mw.shape[1]):
            net_load_mw = wanted_mw[number, window]
            planned_gain_mw = (plan.stored_mwh[window] - stored_mwh) / plan.window_h
            power_mw = max(planned_gain_mw / efficiency, planned_gain_mw * efficiency)  # with the losses either way
            power_mw = min(power_mw, plan.max_draw_mw[window] - net_load_mw, plan.battery_mw)
            most_discharge_mw = min(plan.battery_mw, max(net_load_mw, 0.0), stored_mwh * efficiency / plan.window_h)
            power_mw = max(power_mw, -most_discharge_mw)
            stored_mwh += plan.window_h * min(power_mw * efficiency, power_mw / efficiency)
            wanted_mw[number, window] += power_mw
