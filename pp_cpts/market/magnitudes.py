"""Warnings about a study's numbers that are allowed, but look as if they were in another unit.

Money is only ever compared with other money, so a study in any currency passes.
"""

from __future__ import annotations

import numpy as np

from pp_cpts.core.checks import Floats, listed
from pp_cpts.core.errors import warn
from pp_cpts.grid.reading.case import GridCase
from pp_cpts.model.elements.stations import warn_of_lookalike_operators
from pp_cpts.traffic.reading.inputs import TrafficInputs

_FAR_APART = 200  # prices per kWh and per MWh differ by 1,000, and real ones along the supply chain by far less
# The drivers' time that one charge may plausibly cost.
_LEAST_CHARGE_H = 0.02
_MOST_CHARGE_H = 100
_USUAL_CHARGE_MWH = (0.01, 0.2)  # a charge's energy is clipped to this, since a wrong one has its own warning
_LEAST_ENERGY_KWH = 0.5
_MOST_ENERGY_KWH = 2000
_PERIODS_IN_MINUTES = (15, 30, 60)
_LEAST_CHARGING_MIN = 1.5
_PEAK_IN_PERCENT = (50, 100)


def warn_of_wrong_units(traffic: TrafficInputs, cases: list[GridCase], fixed_tariff: Floats | None) -> None:
    warn_of_lookalike_operators(traffic.stations.table["operator"])
    mixed_prices = _describe_mixed_prices(_price_levels(traffic, cases, fixed_tariff))
    if mixed_prices:
        warn(mixed_prices)
    else:  # a wrong price would make the value of time look wrong too
        _warn_of_time_value(traffic)
    _warn_of_energies(traffic)
    _warn_of_times(traffic)
    _warn_of_profile(traffic)


def _price_levels(traffic: TrafficInputs, cases: list[GridCase], fixed_tariff: Floats | None) -> dict[str, float]:
    """Return the size of each kind of price that is in use, under the name that a warning gives it."""
    stations = traffic.stations
    demand = traffic.demand
    caps = ["max_price_per_mwh"]
    if fixed_tariff is None:
        caps += ["max_tariff_per_mwh", "max_mean_tariff_per_mwh"]
    levels = {}
    for cap in caps:
        levels[cap] = float(np.median(stations[cap]))
        lowest = stations[cap].argmin()
        if stations[cap][lowest] < levels[cap]:
            levels[f"{cap} of {stations.names[lowest]!r}"] = stations[cap][lowest]
    usual_price = "elsewhere_price_per_mwh" if demand.can_decline else "reference_price_per_mwh"
    levels[usual_price] = float(demand.usual_price_per_mwh.max())
    if fixed_tariff is not None:
        levels["the tariff"] = float(np.abs(fixed_tariff).max())
    for element, kind in (("ext_grid", "the wholesale price"), ("load", "the retail price")):
        prices = [case.injections.elements[element].varying("price_per_mwh", default=0.0) for case in cases]
        levels[f"{kind} ({element}.price_per_mwh)"] = float(np.abs(prices).max(initial=0))
    return {name: level for name, level in levels.items() if level > 0}


def _describe_mixed_prices(levels: dict[str, float]) -> str | None:
    """Return a warning's text if some prices are so far below the others that they look like prices per kWh."""
    if not levels:
        return None
    # A cap may be set far out of the way, so only the median level and real prices serve as a yardstick.
    median = sorted(levels.values())[len(levels) // 2]
    real_prices = [level for name, level in levels.items() if not name.startswith("max_")]
    yardstick = max([*real_prices, median])
    too_low = [f"{name} is at most {level:g}" for name, level in levels.items() if level * _FAR_APART < yardstick]
    if not too_low:
        return None
    return (
        f"Beside prices of {yardstick:g} per MWh, {' and '.join(too_low)}. That looks like a price per kWh: "
        "multiply it by 1,000."
    )


def _warn_of_time_value(traffic: TrafficInputs) -> None:
    """Warn if the price of a charge is worth absurdly little or much of the drivers' time."""
    classes = traffic.demand.classes
    price = float(traffic.demand.usual_price_per_mwh.max())
    charge_h = price * np.clip(classes.energy_mwh, *_USUAL_CHARGE_MWH) / classes.value_of_time_per_h
    is_plausible = charge_h.max() > _LEAST_CHARGE_H and charge_h.min() < _MOST_CHARGE_H
    if not price or is_plausible:
        return
    cause = "The prices look as if they were per kWh" if charge_h.max() < 1 else "They look like different currencies"
    warn(
        f"One charge costs about {price * classes.mean_energy_mwh:.3g}, beside a value_of_time_per_h of "
        f"{classes.value_of_time_per_h[0]:g}. {cause}: give prices per MWh, and all money in one currency."
    )


def _warn_of_energies(traffic: TrafficInputs) -> None:
    energy_kwh = 1000 * traffic.demand.classes.energy_mwh
    if energy_kwh.min() < _LEAST_ENERGY_KWH:
        warn(f"energy_kwh is {energy_kwh.min():g}, which looks like MWh. Give it in kWh.")
    if energy_kwh.max() > _MOST_ENERGY_KWH:
        warn(f"energy_kwh is {energy_kwh.max():g}, which looks like Wh. Give it in kWh.")


def _warn_of_times(traffic: TrafficInputs) -> None:
    period_h = traffic.demand.period_h
    if period_h in _PERIODS_IN_MINUTES:
        warn(f"period_h is {period_h:g}, which looks like minutes. Give hours.")
    charging_min = traffic.stations["charging_time_min"]
    is_too_short = (charging_min > 0) & (charging_min < _LEAST_CHARGING_MIN)
    if is_too_short.any():
        warn(
            f"The stations {listed(traffic.stations.names[is_too_short])} have a charging_time_min "
            f"under {_LEAST_CHARGING_MIN}, which looks like hours. Give minutes."
        )


def _warn_of_profile(traffic: TrafficInputs) -> None:
    peak = max(traffic.demand.profile.max(), traffic.demand.ev_profile.max())
    lowest, highest = _PEAK_IN_PERCENT
    if lowest <= peak <= highest:
        warn(f"The demand's profile reaches {peak:g}, which looks like percent. It is a factor on the trips.")
