"""When each parked car charges, if no other car is in its way.

A stay is cut into parts, within which neither the price nor the car's highest power changes. The car's behaviour ranks
the parts, and it charges in one after the other until it has its energy. `depot.py` starts from these plans where cars
share a connection.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.clock.stamps import HOUR_S
from pp_cpts.core.kernels import enlarged, inlined, inner, kernel
from pp_cpts.model.wallboxes.groups import BEHAVIOURS

IMMEDIATE = BEHAVIOURS.index("immediate")
CHEAPEST = BEHAVIOURS.index("cheapest")
SPREAD = BEHAVIOURS.index("spread")
_FULL_KWS = 1e-9  # a car that lacks less stops charging
_ROUNDING_KWS = 1e-6  # a smaller shortfall is not reported as unmet


class Steps(NamedTuple):
    """A step function of time: each value holds from its edge to the next. The outer edges are infinite."""

    edge_s: Floats
    value: Floats

    @classmethod
    def of(cls, start_s: Ints, value: Floats) -> Steps:
        """Join the slices that start at these times, wherever neighbours have the same value."""
        changes = 1 + np.flatnonzero(value[1:] != value[:-1])
        edge_s = np.concatenate([[-np.inf], start_s[changes], [np.inf]])
        return cls(edge_s, value[np.append(0, changes)].astype(float))

    def at(self, time_s: Floats) -> Floats:
        return self.value[np.searchsorted(self.edge_s, time_s, side="right") - 1]


class Stays(NamedTuple):
    """The sessions to be charged, with an entry for each. Times are in seconds from the run's start."""

    row: Ints  # of the result, to which the session adds its load
    arrival_s: Floats
    departure_s: Floats
    energy_kwh: Floats
    power_kw: Floats  # the most that the car takes; infinite where only its wallbox limits it
    behaviour: Ints  # a position in BEHAVIOURS
    delay_s: Floats  # by which the car starts later, and sees each change of price later


class Spells(NamedTuple):
    """Spans of time in which a constant power is drawn."""

    start_s: Floats
    end_s: Floats
    power_kw: Floats


class _Parts(NamedTuple):
    """Working space for the parts of one stay."""

    start_s: Floats
    end_s: Floats
    most_kw: Floats
    rank: Floats  # the car takes the lowest first, and the earliest among equals


def charge(stays: Stays, price: Steps, power_kw: Steps, step_s: int, shape: tuple[int, int]) -> tuple[Floats, Floats]:
    """Charge each car by itself. Return the mean kW as row x step, and by session the kWh that do not fit its stay."""
    load_kw = np.zeros(shape)
    unmet_kwh = _charge(stays, price, power_kw, float(step_s), load_kw)
    return load_kw, unmet_kwh


@kernel
def _charge(stays: Stays, price: Steps, power: Steps, step_s: float, load_kw: Floats) -> Floats:
    parts, plan = _working_space(price, power)
    unmet_kwh = np.zeros(len(stays.row))
    for session in range(len(stays.row)):
        n_parts = _cut_stay(stays, session, price, power, parts)
        n_spells, unmet_kwh[session] = _plan_stay(stays, session, parts, n_parts, plan)
        _add_spells(load_kw[stays.row[session]], step_s, plan, n_spells)
    return unmet_kwh


@kernel
def plan_alone(stays: Stays, price: Steps, power: Steps) -> tuple[Spells, Ints, Floats]:
    """Plan each car by itself. Return all spells, where those of each session begin, and its unmet kWh."""
    parts, plan = _working_space(price, power)
    n_sessions = len(stays.row)
    unmet_kwh = np.zeros(n_sessions)
    first_spell = np.zeros(n_sessions + 1, np.int64)
    start_s = np.empty(n_sessions)
    end_s = np.empty(n_sessions)
    power_kw = np.empty(n_sessions)
    count = 0
    for session in range(n_sessions):
        n_parts = _cut_stay(stays, session, price, power, parts)
        n_spells, unmet_kwh[session] = _plan_stay(stays, session, parts, n_parts, plan)
        if count + n_spells > len(start_s):
            size = 2 * (count + n_spells)
            start_s = enlarged(start_s, size)
            end_s = enlarged(end_s, size)
            power_kw = enlarged(power_kw, size)
        for spell in range(n_spells):
            start_s[count] = plan.start_s[spell]
            end_s[count] = plan.end_s[spell]
            power_kw[count] = plan.power_kw[spell]
            count += 1
        first_spell[session + 1] = count
    return Spells(start_s[:count], end_s[:count], power_kw[:count]), first_spell, unmet_kwh


@kernel
def mean_kw(spells: Spells, step_s: float, n_steps: int) -> Floats:
    """Sum spells up to the mean power in each step."""
    load_kw = np.zeros(n_steps)
    _add_spells(load_kw, step_s, spells, len(spells.start_s))
    return load_kw


@kernel
def spare_time_s(stays: Stays, power: Steps) -> Floats:
    """Find how long each car can wait after its arrival, and still get its energy at full power."""
    spare_s = np.zeros(len(stays.row))
    for session in range(len(stays.row)):
        # Charge backwards from the departure.
        time_s = stays.departure_s[session]
        left_kws = HOUR_S * stays.energy_kwh[session]
        power_step = np.searchsorted(power.edge_s, time_s, side="right") - 1
        while left_kws > 0 and time_s > stays.arrival_s[session]:
            power_kw = min(power.value[power_step], stays.power_kw[session])
            step_start_s = max(power.edge_s[power_step], stays.arrival_s[session])
            possible_kws = power_kw * (time_s - step_start_s)
            time_s = time_s - left_kws / power_kw if possible_kws > left_kws else step_start_s
            left_kws -= possible_kws
            power_step -= 1
        spare_s[session] = max(time_s - stays.arrival_s[session], 0.0)
    return spare_s


@inner
def _working_space(price: Steps, power: Steps) -> tuple[_Parts, Spells]:
    """Make room for the parts and the spells of any one stay."""
    size = len(price.edge_s) + len(power.edge_s)
    parts = _Parts(np.empty(size), np.empty(size), np.empty(size), np.empty(size))
    return parts, Spells(np.empty(size), np.empty(size), np.empty(size))


@inlined
def _cut_stay(stays: Stays, session: int, price: Steps, power: Steps, parts: _Parts) -> int:
    """Cut a stay where the power changes, or the price as this car sees it. Fill `parts`, and return their number."""
    behaviour = stays.behaviour[session]
    delay_s = stays.delay_s[session]
    departure_s = stays.departure_s[session]
    time_s = stays.arrival_s[session] + delay_s
    price_step = np.searchsorted(price.edge_s, stays.arrival_s[session], side="right") - 1
    power_step = np.searchsorted(power.edge_s, time_s, side="right") - 1
    n_parts = 0
    while time_s < departure_s:
        new_price_s = price.edge_s[price_step + 1] + delay_s if behaviour == CHEAPEST else np.inf
        new_power_s = power.edge_s[power_step + 1]
        most_kw = min(power.value[power_step], stays.power_kw[session])
        parts.start_s[n_parts] = time_s
        time_s = min(departure_s, new_price_s, new_power_s)
        parts.end_s[n_parts] = time_s
        parts.most_kw[n_parts] = most_kw
        # "spread" takes the weakest parts first, so that the others can make up for what those cannot give.
        # "immediate" never sees a new price, so its parts all rank alike.
        parts.rank[n_parts] = most_kw if behaviour == SPREAD else price.value[price_step]
        n_parts += 1
        if time_s >= new_price_s:
            price_step += 1
        if time_s >= new_power_s:
            power_step += 1
    return n_parts


@inlined
def _plan_stay(stays: Stays, session: int, parts: _Parts, n_parts: int, plan: Spells) -> tuple[int, float]:
    """Charge in the parts by their rank. Fill `plan`, and return the number of its spells and the unmet kWh."""
    left_kws = HOUR_S * stays.energy_kwh[session]
    left_s = stays.departure_s[session] - stays.arrival_s[session]
    n_spells = 0
    for _ in range(n_parts):
        if left_kws < _FULL_KWS:
            break
        part = np.argmin(parts.rank[:n_parts])
        parts.rank[part] = np.inf  # it is taken
        length_s = parts.end_s[part] - parts.start_s[part]
        power_kw = parts.most_kw[part]
        if stays.behaviour[session] == SPREAD:
            power_kw = min(power_kw, left_kws / left_s)
        if power_kw > 0:
            used_s = min(length_s, left_kws / power_kw)
            plan.start_s[n_spells] = parts.start_s[part]
            plan.end_s[n_spells] = min(parts.start_s[part] + used_s, parts.end_s[part])
            plan.power_kw[n_spells] = power_kw
            n_spells += 1
            left_kws -= power_kw * used_s
        left_s -= length_s
    unmet_kwh = left_kws / HOUR_S if left_kws > _ROUNDING_KWS else 0.0
    return n_spells, unmet_kwh


@inlined
def _add_spells(load_kw: Floats, step_s: float, spells: Spells, n_spells: int) -> None:
    """Add the first spells to the mean power of the steps that they cover. What lies beyond the steps is left out."""
    for spell in range(n_spells):
        start = spells.start_s[spell] / step_s
        end = spells.end_s[spell] / step_s
        for step in range(max(int(np.floor(start)), 0), min(int(np.ceil(end)), len(load_kw))):
            covered_share = min(end, step + 1.0) - max(start, float(step))
            load_kw[step] += spells.power_kw[spell] * covered_share
