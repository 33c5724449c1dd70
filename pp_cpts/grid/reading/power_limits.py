"""The range of active and reactive power that each unit may take in each period.

Limits are held in one array of limit x period x row, whose first axis runs over `LIMITS`.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, flags, listed
from pp_cpts.core.errors import InputError, warn
from pp_cpts.grid.reading.elements import ANY_LIMIT, Elements
from pp_cpts.model.elements.net import Net

LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
PLACEHOLDER = 1e6  # a limit this large means none, and would stall the solver
_MIN_P, _MAX_P, _MIN_Q, _MAX_Q = range(4)
_ACTIVE = slice(_MIN_P, _MAX_P + 1)
_REACTIVE = slice(_MIN_Q, _MAX_Q + 1)
_PAIRS = ((_MIN_P, _MAX_P), (_MIN_Q, _MAX_Q))


def read_power_limits(net: Net, group: Elements) -> Floats:
    """Return the limits of all rows of a table. A row whose power is fixed has its set point for both limits."""
    given = np.array([group.varying(name, ANY_LIMIT, np.nan) for name in LIMITS])
    limits = np.where(np.isnan(given), _default_limits(group, given), given)
    limits = np.where(np.abs(limits) >= PLACEHOLDER, np.copysign(np.inf, limits), limits)
    _fix_at_set_points(group, limits)
    for low, high in _PAIRS:
        names = (LIMITS[low], LIMITS[high])
        checks.ordered(limits[low], limits[high], names, f"net.{group.name}, row", group.table.index)
    if group.name in ("gen", "sgen", "load"):
        _cap_at_profiles(group, limits)
    if group.name != "ext_grid":
        _warn_of_stuck_units(group, given, limits)
    _apply_capability_curves(net, group, limits)
    return limits


def _default_limits(group: Elements, given: Floats) -> Floats:
    """Return what stands in for missing limits, as the manual lists it."""
    p_mw = group.set_point.real
    default = np.empty(given.shape)
    if group.name == "storage":
        rating_mw = np.fmax(np.abs(p_mw).max(axis=0), group.static("sn_mva", default=np.nan))
        default[_MIN_P] = -rating_mw
        default[_MAX_P] = rating_mw
    else:
        default[_MIN_P] = np.where(group.is_source, -np.inf, np.minimum(p_mw, 0))
        default[_MAX_P] = np.where(group.is_source, np.inf, np.maximum(p_mw, 0))
    if group.name in ("ext_grid", "gen"):
        default[_MIN_Q] = -np.inf
        default[_MAX_Q] = np.inf
    else:
        default[_REACTIVE] = group.set_point.imag
    for low, high in _PAIRS:  # a default must not cross the limit that was given on the other side
        default[low] = np.fmin(default[low], given[high])
        default[high] = np.fmax(default[high], given[low])
    return default


def _fix_at_set_points(group: Elements, limits: Floats) -> None:
    is_fixed = ~group.controllable & ~group.is_source
    limits[_ACTIVE, :, is_fixed] = group.set_point.real[:, is_fixed]
    if group.name != "gen":  # a gen holds its voltage instead
        limits[_REACTIVE, :, is_fixed] = group.set_point.imag[:, is_fixed]


def _cap_at_profiles(group: Elements, limits: Floats) -> None:
    """Take a profile on a controllable unit as what is available: it may be curtailed, but never exceeded.

    A profile of `scaling` scales the unit's set point, or its `max_p_mw` if it has none.
    """
    max_p_mw = limits[_MAX_P]
    has_set_point = group.has_profile("p_mw") | (group.static("p_mw") > 0)
    has_rating = (np.isfinite(max_p_mw) & (max_p_mw > 0)).all(axis=0)
    has_profile = group.has_profile("p_mw") | group.has_profile("scaling")
    is_capped = has_profile & ~group.is_source & (has_set_point | has_rating)
    rated_mw = np.where(np.isfinite(max_p_mw), max_p_mw, 0) * group.varying("scaling", checks.NON_NEGATIVE, 1.0)
    available_mw = np.where(has_set_point, group.set_point.real, rated_mw)
    limits[_ACTIVE, :, is_capped] = np.minimum(limits[_ACTIVE], available_mw)[:, :, is_capped]


def _warn_of_stuck_units(group: Elements, given: Floats, limits: Floats) -> None:
    has_no_limits = np.isnan(given[_ACTIVE]).all(axis=(0, 1))
    stays_at_zero = (limits[_ACTIVE] == 0).all(axis=(0, 1))
    is_stuck = group.controllable & has_no_limits & stays_at_zero & ~group.has_profile("p_mw")
    if is_stuck.any():
        warn(
            f"net.{group.name}, rows {listed(group.table.index[is_stuck])} are controllable, but have neither "
            "a set point nor limits, so their active power stays at 0. Give min_p_mw and max_p_mw."
        )


def _apply_capability_curves(net: Net, group: Elements, limits: Floats) -> None:
    """Replace a unit's reactive limits by the narrowest that its curve gives over its active range."""
    has_curve = flags(group.table, "reactive_capability_curve", False) & (group.controllable | (group.name == "gen"))
    for position in np.flatnonzero(has_curve).tolist():
        points = _capability_curve(net, group, position)
        corner_mw, q_min_mvar, q_max_mvar = points[["p_mw", "q_min_mvar", "q_max_mvar"]].to_numpy(dtype=float).T
        reached_mw = np.clip(corner_mw[:, None], limits[_MIN_P, :, position], limits[_MAX_P, :, position])
        limits[_MIN_Q, :, position] = np.interp(reached_mw, corner_mw, q_min_mvar).max(axis=0)
        limits[_MAX_Q, :, position] = np.interp(reached_mw, corner_mw, q_max_mvar).min(axis=0)
    is_narrowed = has_curve & (limits[_MIN_P] < limits[_MAX_P]).any(axis=0)
    if is_narrowed.any():
        warn(
            f"net.{group.name}, rows {listed(group.table.index[is_narrowed])} have a reactive_capability_curve. They "
            "get its narrowest reactive range over all the active power that they may deliver."
        )


def _capability_curve(net: Net, group: Elements, position: int) -> pd.DataFrame:
    unit = group.table.iloc[position]
    curves = net.get("q_capability_curve_table", pd.DataFrame(columns=["id_q_capability_curve", "p_mw"]))
    points = curves[curves["id_q_capability_curve"].isin([unit.get("id_q_capability_characteristic")])]
    if points.empty:
        raise InputError(
            f"net.{group.name}, row {unit.name} has reactive_capability_curve set, but net.q_capability_curve_table "
            "holds no curve of its id_q_capability_characteristic. Add the curve, or switch it off."
        )
    return points.sort_values("p_mw")
