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
_CHARGE_IN_HOURS = (0.02, 100)  # the drivers' time that one charge may plausibly cost


def warn_of_wrong_units(traffic: TrafficInputs, cases: list[GridCase], fixed_tariff: Floats | None) -> None:
    warn_of_lookalike_operators(traffic.stations.table["operator"])
    if not _has_mixed_prices(_price_levels(traffic, cases, fixed_tariff)):
        _warn_of_time_value(traffic)
    demand, minutes = traffic.demand, traffic.stations["charging_time_min"]
    energy_kwh = 1000 * demand.classes.energy_mwh
    for is_suspect, text in (
        (energy_kwh.min() < 0.5, f"energy_kwh is {energy_kwh.min():g}, which looks like MWh. Give it in kWh."),
        (energy_kwh.max() > 2000, f"energy_kwh is {energy_kwh.max():g}, which looks like Wh. Give it in kWh."),
        (demand.period_h in (15, 30, 60), f"period_h is {demand.period_h:g}, which looks like minutes. Give hours."),
        (
            ((minutes > 0) & (minutes < 1.5)).any(),
            f"The stations {listed(traffic.stations.names[(minutes > 0) & (minutes < 1.5)])} have a charging_time_min "
            "under 1.5, which looks like hours. Give minutes.",
        ),
        (
            50 <= (factor := max(demand.profile.max(), demand.ev_profile.max())) <= 100,
            f"The demand's profile reaches {factor:g}, which looks like percent. It is a factor on the trips.",
        ),
    ):
        if is_suspect:
            warn(text)


def _price_levels(traffic: TrafficInputs, cases: list[GridCase], fixed_tariff: Floats | None) -> dict[str, float]:
    """The size of each kind of price that is in use."""
    stations, demand, levels = traffic.stations, traffic.demand, {}
    for name in ("max_price_per_mwh", "max_tariff_per_mwh", "max_mean_tariff_per_mwh")[
        : 3 if fixed_tariff is None else 1
    ]:
        levels[name] = float(np.median(stations[name]))
        lowest = stations[name].argmin()
        if stations[name][lowest] < levels[name]:
            levels[f"{name} of {stations.names[lowest]!r}"] = stations[name][lowest]
    levels["elsewhere_price_per_mwh" if demand.can_decline else "reference_price_per_mwh"] = float(
        demand.usual_price_per_mwh.max()
    )
    if fixed_tariff is not None:
        levels["the tariff"] = float(np.abs(fixed_tariff).max())
    for element, what in (("ext_grid", "the wholesale price"), ("load", "the retail price")):
        prices = [case.injections.elements[element].varying("price_per_mwh", default=0.0) for case in cases]
        levels[f"{what} ({element}.price_per_mwh)"] = float(np.abs(prices).max(initial=0))
    return {name: level for name, level in levels.items() if level > 0}


def _has_mixed_prices(levels: dict[str, float]) -> bool:
    """A cap may be set far out of the way, so only the median level and real prices serve as a yardstick."""
    ranked = sorted(levels.values())
    real = [level for name, level in levels.items() if not name.startswith("max_")]
    yardstick = max([*real, *ranked[len(ranked) // 2 :][:1]], default=0.0)
    if low := [f"{name} is at most {level:g}" for name, level in levels.items() if level * _FAR_APART < yardstick]:
        warn(
            f"Beside prices of {yardstick:g} per MWh, {' and '.join(low)}. That looks like a price per kWh: "
            "multiply it by 1,000."
        )
    return bool(low)


def _warn_of_time_value(traffic: TrafficInputs) -> None:
    classes, price = traffic.demand.classes, float(traffic.demand.usual_price_per_mwh.max())
    hours = price * np.clip(classes.energy_mwh, 0.01, 0.2) / classes.value_of_time_per_h
    if price and not (_CHARGE_IN_HOURS[0] < hours.max() and hours.min() < _CHARGE_IN_HOURS[1]):
        cause = "The prices look as if they were per kWh" if hours.max() < 1 else "They look like different currencies"
        warn(
            f"One charge costs about {price * classes.mean_energy_mwh:.3g}, beside a value_of_time_per_h of "
            f"{classes.value_of_time_per_h[0]:g}. {cause}: give prices per MWh, and all money in one currency."
        )
