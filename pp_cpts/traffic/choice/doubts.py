"""Warnings about loads that are computed correctly, but may mislead."""

from __future__ import annotations

import numpy as np

from pp_cpts.core.checks import listed
from pp_cpts.core.clock.labels import numbered
from pp_cpts.traffic.assignment.curves import TANGENT_FROM
from pp_cpts.traffic.choice.curve import DemandCurve
from pp_cpts.traffic.choice.equilibrium import Equilibrium
from pp_cpts.traffic.reading.inputs import TrafficInputs

_REMEDY = "choice=pp_cpts.ChargingChoice(...) in set_demand"
_IDLE_SHARE = 0.05  # of a mean station's visits
_NOTICEABLE = 0.01  # of the demand


def doubts_about(traffic: Equilibrium, *, in_game: bool = False) -> list[str]:
    """List the warnings about an equilibrium.

    There are more in the game, where operators choose the prices and can exploit the paper's demand curve.
    """
    inputs = traffic.state.problem.inputs
    checks = [_overloads, _long_charges]
    if not inputs.demand.can_decline and inputs.ev_vph.any():
        if in_game:
            checks += [_idle_stations, _no_demand]
        checks.append(_trading_classes)
    doubts = [check(inputs, traffic) for check in checks]
    return [doubt for doubt in doubts if doubt is not None]


def _overloads(inputs: TrafficInputs, traffic: Equilibrium) -> str | None:
    saturation = traffic.station_vph / inputs.stations["capacity_vph"]
    is_overloaded = saturation > TANGENT_FROM
    if not is_overloaded.any():
        return None
    stations = listed(inputs.stations.names[is_overloaded.any(axis=0)])
    periods = numbered(np.flatnonzero(is_overloaded.any(axis=1)), inputs.demand.clock.time)
    doubt = (
        f"The stations {stations} run at up to {saturation.max():.0%} of their capacity in periods {periods}. Above "
        f"{TANGENT_FROM:.0%} their queue time lies on a tangent, which understates it, and a visit already takes up to "
        f"{traffic.station_min[is_overloaded].max():,.0f} minutes. Raise capacity_vph."
    )
    if not inputs.demand.can_decline:
        doubt += f" The paper's drivers wait however long it takes; with {_REMEDY} they go elsewhere."
    return doubt


def _long_charges(inputs: TrafficInputs, traffic: Equilibrium) -> str | None:
    charging_min = inputs.stations["charging_time_min"]
    period_min = 60 * inputs.demand.period_h
    is_long = (charging_min > period_min * (1 + 1e-9)) & traffic.station_vph.any(axis=0)
    if not is_long.any():
        return None
    return (
        f"At the stations {listed(inputs.stations.names[is_long])} a charge takes up to "
        f"{charging_min[is_long].max():g} minutes, which outlasts a period of {period_min:g}. All its energy counts "
        "in the period of arrival, so the load comes too early and its peaks are too sharp. Use longer periods."
    )


def _idle_stations(inputs: TrafficInputs, traffic: Equilibrium) -> str | None:
    visits = traffic.station_vph.sum(axis=0)
    is_idle = visits < _IDLE_SHARE * visits.mean()
    if not is_idle.any():
        return None
    # Compare with the demand if these stations asked what the others do.
    curve = DemandCurve(inputs)
    busy_price = traffic.price[:, ~is_idle].mean(axis=1, keepdims=True)
    trips_vph = inputs.demand.classes.share[:, None] * inputs.ev_vph.sum(axis=1)
    moved_share = (np.abs(curve.scale(traffic.price) - curve.scale(busy_price)) * trips_vph).sum() / visits.sum()
    if moved_share < _NOTICEABLE:
        return None
    return (
        f"The stations {listed(inputs.stations.names[is_idle])} are nearly idle, yet their prices move the demand at "
        f"all others by {moved_share:.0%}, since the paper's drivers follow the plain mean of all prices. Load and "
        f"profits may be far off. Remove those stations, or give {_REMEDY}."
    )


def _no_demand(inputs: TrafficInputs, traffic: Equilibrium) -> str | None:
    reference = inputs.demand.reference_price_per_mwh
    mean_price = traffic.price.mean(axis=1)
    lost_share = inputs.demand.classes.price_sensitivity * (mean_price / reference - 1)  # class x period
    periods = np.flatnonzero((lost_share >= 1 - 1e-6).all(axis=0) & inputs.ev_vph.any(axis=1))
    if not len(periods):
        return None
    return (
        f"No EV trip is left in periods {numbered(periods, inputs.demand.clock.time)}: a mean price of "
        f"{mean_price[periods[0]]:,.0f} is too far above the reference_price_per_mwh of {reference[periods[0]]:,.0f}. "
        f"Set that to the price at which ev_vph holds, or give {_REMEDY}."
    )


def _trading_classes(inputs: TrafficInputs, traffic: Equilibrium) -> str | None:
    has_equal_prices = (np.diff(np.sort(traffic.price, axis=1)) == 0).any()
    if not np.ptp(inputs.demand.classes.energy_mwh) or inputs.demand.dispersion or not has_equal_prices:
        return None
    return (
        "EV classes that charge different amounts can trade places between stations of equal price, so "
        "the split of load among those stations may not be unique. A dispersion above 0 makes it so."
    )
