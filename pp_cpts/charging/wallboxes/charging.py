"""When each parked car charges. Every session stands alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.clock.stamps import HOUR_S
from pp_cpts.core.kernels import inner, kernel
from pp_cpts.model.wallboxes.groups import BEHAVIOURS

CHEAPEST, SPREAD = BEHAVIOURS.index("cheapest"), BEHAVIOURS.index("spread")


class Steps(NamedTuple):
    """A value that holds from each edge to the next. The outer edges are infinite."""

    edge_s: Floats
    value: Floats

    @classmethod
    def of(cls, start_s: Ints, value: Floats) -> Steps:
        changes = 1 + np.flatnonzero(np.diff(value))
        return cls(np.concatenate([[-np.inf], start_s[changes], [np.inf]]), value[np.append(0, changes)].astype(float))


class Stays(NamedTuple):
    """By session."""

    row: Ints  # of the result, to which it adds
    arrival_s: Floats
    departure_s: Floats
    energy_kwh: Floats
    behaviour: Ints
    delay_s: Floats


def charge(stays: Stays, price: Steps, power_kw: Steps, step_s: int, shape: tuple[int, int]) -> tuple[Floats, Floats]:
    """Row x step, the mean power in kW; and by session, the kWh that do not fit into its stay."""
    load_kw, unmet_kwh = np.zeros(shape), np.zeros(len(stays.row))
    _charge(stays, price, power_kw, float(step_s), load_kw, unmet_kwh)
    return load_kw, unmet_kwh


@inner
def _add(load_kw: Floats, first: float, end: float, power_kw: float) -> None:
    """The times count in steps."""
    for step in range(max(int(np.floor(first)), 0), min(int(np.ceil(end)), len(load_kw))):
        load_kw[step] += power_kw * (min(end, step + 1.0) - max(first, float(step)))


@kernel
def _charge(stays: Stays, price: Steps, power: Steps, step_s: float, load_kw: Floats, unmet_kwh: Floats) -> None:
    size = len(price.edge_s) + len(power.edge_s)
    start_s, end_s, most_kw, rank = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for own in range(len(stays.row)):
        behaviour, delay_s, departure_s = stays.behaviour[own], stays.delay_s[own], stays.departure_s[own]
        # Cut the stay where the power changes, or the price as this car sees it.
        time_s, n_parts = stays.arrival_s[own] + delay_s, 0
        at_price = np.searchsorted(price.edge_s, stays.arrival_s[own], side="right") - 1
        at_power = np.searchsorted(power.edge_s, time_s, side="right") - 1
        while time_s < departure_s:
            new_price_s = price.edge_s[at_price + 1] + delay_s if behaviour == CHEAPEST else np.inf
            start_s[n_parts], most_kw[n_parts] = time_s, power.value[at_power]
            rank[n_parts] = power.value[at_power] if behaviour == SPREAD else price.value[at_price]
            end_s[n_parts] = time_s = min(departure_s, new_price_s, power.edge_s[at_power + 1])
            at_price += time_s >= new_price_s
            at_power += time_s >= power.edge_s[at_power + 1]
            n_parts += 1
        left_kws, left_s = HOUR_S * stays.energy_kwh[own], departure_s - stays.arrival_s[own]
        for _ in range(n_parts):
            if left_kws < 1e-9:
                break
            part = np.argmin(rank[:n_parts])  # the earliest among equals
            rank[part], length_s = np.inf, end_s[part] - start_s[part]
            power_kw = min(most_kw[part], left_kws / left_s) if behaviour == SPREAD else most_kw[part]
            if power_kw > 0:
                used_s = min(length_s, left_kws / power_kw)
                _add(load_kw[stays.row[own]], start_s[part] / step_s, (start_s[part] + used_s) / step_s, power_kw)
                left_kws -= power_kw * used_s
            left_s -= length_s
        unmet_kwh[own] = left_kws / HOUR_S if left_kws > 1e-6 else 0.0
