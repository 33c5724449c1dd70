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
    """In the game, operators choose the prices, and can make use of the flaws of the paper's demand curve."""
    inputs = traffic.state.problem.inputs
    checks = [_overloads, _long_charges]
    if not inputs.demand.can_decline and inputs.ev_vph.any():
        checks += [_idle_stations, _no_demand, _trading_classes] if in_game else [_trading_classes]
    return [doubt for check in checks if (doubt := check(inputs, traffic))]


def _overloads(inputs: TrafficInputs, traffic: Equilibrium) -> str:
    saturation = traffic.station_vph / inputs.stations["capacity_vph"]
    if not (beyond := saturation > TANGENT_FROM).any():
        return ""
    return (
        f"The stations {listed(inputs.stations.names[beyond.any(axis=0)])} run at up to {saturation.max():.0%} "
        f"of their capacity in periods {numbered(np.flatnonzero(beyond.any(axis=1)), inputs.demand.clock.time)}. Above "
        f"{TANGENT_FROM:.0%} their queue time lies on a tangent, which understates it, and a visit already takes up to "
        f"{traffic.station_min[beyond].max():,.0f} minutes. Raise capacity_vph."
    ) + (
        ""
        if inputs.demand.can_decline
        else f" The paper's drivers wait however long it takes; with {_REMEDY} they go elsewhere."
    )


def _long_charges(inputs: TrafficInputs, traffic: Equilibrium) -> str:
    minutes, period_min = inputs.stations["charging_time_min"], 60 * inputs.demand.period_h
    if not (is_long := (minutes > period_min * (1 + 1e-9)) & traffic.station_vph.any(axis=0)).any():
        return ""
    return (
        f"At the stations {listed(inputs.stations.names[is_long])} a charge takes up to {minutes[is_long].max():g} "
        f"minutes, which outlasts a period of {period_min:g}. All its energy counts in the period of arrival, so "
        "the load comes too early and its peaks are too sharp. Use longer periods."
    )


def _idle_stations(inputs: TrafficInputs, traffic: Equilibrium) -> str:
    use = traffic.station_vph.sum(axis=0)
    if not (idle := use < _IDLE_SHARE * use.mean()).any():
        return ""
    # The demand if these stations asked what the others do.
    curve, in_line = DemandCurve(inputs), traffic.price[:, ~idle].mean(axis=1, keepdims=True)
    trips_vph = inputs.demand.classes.share[:, None] * inputs.ev_vph.sum(axis=1)
    moved = (np.abs(curve.scale(traffic.price) - curve.scale(in_line)) * trips_vph).sum() / use.sum()
    if moved < _NOTICEABLE:
        return ""
    return (
        f"The stations {listed(inputs.stations.names[idle])} are nearly idle, yet their prices move the demand at "
        f"all others by {moved:.0%}, since the paper's drivers follow the plain mean of all prices. Load and profits "
        f"may be far off. Remove those stations, or give {_REMEDY}."
    )


def _no_demand(inputs: TrafficInputs, traffic: Equilibrium) -> str:
    reference, mean_price = inputs.demand.reference_price_per_mwh, traffic.price.mean(axis=1)
    is_gone = (inputs.demand.classes.price_sensitivity * (mean_price / reference - 1) >= 1 - 1e-6).all(axis=0)
    if not len(periods := np.flatnonzero(is_gone & inputs.ev_vph.any(axis=1))):
        return ""
    return (
        f"No EV trip is left in periods {numbered(periods, inputs.demand.clock.time)}: a mean price of "
        f"{mean_price[periods[0]]:,.0f} is too far above the reference_price_per_mwh of {reference[periods[0]]:,.0f}. "
        f"Set that to the price at which ev_vph holds, or give {_REMEDY}."
    )


def _trading_classes(inputs: TrafficInputs, traffic: Equilibrium) -> str:
    has_equal_prices = (np.diff(np.sort(traffic.price, axis=1)) == 0).any()
    if not np.ptp(inputs.demand.classes.energy_mwh) or inputs.demand.dispersion or not has_equal_prices:
        return ""
    return (
        "EV classes that charge different amounts can trade places between stations of equal price, so "
        "the split of load among those stations may not be unique. A dispersion above 0 makes it so."
    )
