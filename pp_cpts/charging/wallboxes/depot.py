"""Load management for cars that share one connection, as in a depot or a car park. It knows their stays in advance.

Time is cut into intervals in which nothing changes, and the connection's room in each is shared out in three rounds:

1. Each car gets what it would draw alone, and where that is too much, the most urgent go first.
2. Each car makes up for what was held back, in its own manner: as early, as cheaply or as evenly as there is room.
3. If a car is still short, all give up their behaviours and delays as far as that helps it.

After the last round the flow is a maximum (see `flow.py`): no schedule delivers more energy.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pp_cpts.charging.wallboxes import flow
from pp_cpts.charging.wallboxes.charging import CHEAPEST, IMMEDIATE, SPREAD, Spells, Stays, Steps, plan_alone
from pp_cpts.core.checks import Floats, Ints
from pp_cpts.core.clock.stamps import DAY_S, HOUR_S
from pp_cpts.core.kernels import kernel
from pp_cpts.core.memory import refuse_beyond_memory

_LONGEST_INTERVAL_S = 300  # a car that is held back draws evenly within an interval
# Where the depot is never empty, it settles the arrivals of three weeks at a time, and sees those of a further week.
_SETTLED_S = 21 * DAY_S
_FORESEEN_S = 28 * DAY_S
_NO_WISHES = np.zeros(0)


class Managed(NamedTuple):
    """What the cars behind a connection charge."""

    load: Spells  # of all together
    charged_kwh: Floats  # by session, within the horizon
    unmet_kwh: Floats  # by session


class _Intervals(NamedTuple):
    """Spans of time in which no car comes, goes or changes its plan, and no price or limit changes."""

    length_s: Floats
    price_per_mwh: Floats
    wallbox_kw: Floats


class _Cars(NamedTuple):
    """Sessions, with their times as positions among the intervals."""

    arrival: Ints
    start: Ints  # after its delay
    departure: Ints
    power_kw: Floats
    behaviour: Ints


def manage(stays: Stays, price: Steps, power_kw: Steps, max_draw_kw: Steps, horizon_s: int) -> Managed:
    """Charge cars whose sum may at no moment pass `max_draw_kw`. The horizon runs from 0 to `horizon_s`."""
    by_arrival = np.argsort(stays.arrival_s, kind="stable")
    stays = Stays._make(part[by_arrival] for part in stays)
    plans, first_spell, unmet_kwh = plan_alone(stays, price, power_kw)
    edge_s = _edges_s(stays, plans, [price, power_kw, max_draw_kw], horizon_s)
    start_s = edge_s[:-1]
    intervals = _Intervals(np.diff(edge_s), price.at(start_s), power_kw.at(start_s))
    cars = _Cars(
        arrival=np.searchsorted(edge_s, stays.arrival_s),
        start=np.searchsorted(edge_s, stays.arrival_s + stays.delay_s),
        departure=np.searchsorted(edge_s, stays.departure_s),
        power_kw=np.minimum(stays.power_kw, power_kw.value.max()),
        behaviour=stays.behaviour,
    )
    limit_kws = max_draw_kw.at(start_s) * intervals.length_s
    is_in_horizon = (start_s >= 0) & (start_s < horizon_s)
    drawn_kws = np.zeros(len(start_s))
    charged_kws = np.zeros(len(by_arrival))

    for settled, foreseen in _batches(stays):
        span = slice(cars.arrival[foreseen.start], cars.departure[foreseen].max())
        if not is_in_horizon[span].any():
            continue
        batch = _counted_from(span.start, _Cars._make(part[foreseen] for part in cars))
        _check_memory(batch)
        wish_kws, need_kws = _wishes(batch, edge_s[span.start : span.stop + 1], plans, first_spell[foreseen.start :])
        room_kws = np.maximum(limit_kws[span] - drawn_kws[span], 0)
        network = flow.empty_network(batch.arrival, batch.departure, need_kws, room_kws)
        _share_out(network, batch, _Intervals._make(part[span] for part in intervals), wish_kws)
        n_settled = settled.stop - settled.start
        flow.add_charged(network, n_settled, is_in_horizon[span], drawn_kws[span], charged_kws[settled])
        short_kws = network.left_kws[:n_settled]
        unmet_kwh[settled] += np.where(short_kws > flow.NEGLIGIBLE_KWS, short_kws / HOUR_S, 0)

    as_given = np.argsort(by_arrival)
    load = Spells(start_s, edge_s[1:], drawn_kws / intervals.length_s)
    return Managed(load, charged_kws[as_given] / HOUR_S, unmet_kwh[as_given])


def _share_out(network: flow.FlowNetwork, cars: _Cars, intervals: _Intervals, wish_kws: Floats) -> None:
    """Run the three rounds."""
    by_time = np.arange(len(intervals.length_s))
    everybody = np.ones(network.n_cars, bool)
    flow.open_arcs(network, cars.start, cars.departure, cars.power_kw, intervals.wallbox_kw, intervals.length_s)
    flow.fill(network, by_time, everybody, cars.power_kw, wish_kws)

    need_kws = network.left_kws[: network.n_cars]  # a view, which follows the flow
    is_short = need_kws > flow.NEGLIGIBLE_KWS
    if not is_short.any():
        return
    by_price = np.argsort(intervals.price_per_mwh, kind="stable")
    for behaviour, order in ((IMMEDIATE, by_time), (CHEAPEST, by_price)):
        behaves_so = cars.behaviour == behaviour
        if is_short[behaves_so].any():
            flow.fill(network, order, behaves_so, cars.power_kw, _NO_WISHES)
    spreading = np.flatnonzero(is_short & (cars.behaviour == SPREAD))
    flow.fill_evenly(network, spreading[np.argsort(cars.departure[spreading], kind="stable")])

    if (need_kws > flow.NEGLIGIBLE_KWS).any():
        flow.open_arcs(network, cars.arrival, cars.start, cars.power_kw, intervals.wallbox_kw, intervals.length_s)
        order = by_price if (cars.behaviour == CHEAPEST).any() else by_time
        flow.fill(network, order, everybody, cars.power_kw, _NO_WISHES)


def _edges_s(stays: Stays, plans: Spells, step_functions: list[Steps], horizon_s: int) -> Floats:
    """Find the times at which the intervals begin and end."""
    first_s = stays.arrival_s.min(initial=0)
    last_s = stays.departure_s.max(initial=horizon_s)
    regular_s = np.arange(first_s - first_s % _LONGEST_INTERVAL_S, last_s, _LONGEST_INTERVAL_S)
    changes_s = [steps.edge_s[1:-1] for steps in step_functions]
    of_cars_s = [stays.arrival_s, stays.departure_s, plans.start_s, plans.end_s]
    return np.unique(np.concatenate([[0, horizon_s], regular_s, *changes_s, *of_cars_s]))


def _batches(stays: Stays) -> Iterator[tuple[slice, slice]]:
    """Split stays, sorted by arrival, wherever the depot is empty. Yield those to settle, and those to plan for."""
    n_stays = len(stays.arrival_s)
    occupied_until_s = np.maximum.accumulate(stays.departure_s)
    finds_it_empty = 1 + np.flatnonzero(stays.arrival_s[1:] >= occupied_until_s[:-1])
    first = 0
    for end in [*finds_it_empty, n_stays]:
        while first < end:
            first_s = stays.arrival_s[first]
            end_settled, end_foreseen = np.searchsorted(stays.arrival_s, [first_s + _SETTLED_S, first_s + _FORESEEN_S])
            if end_foreseen >= end:
                end_settled = end_foreseen = end
            yield slice(first, end_settled), slice(first, end_foreseen)
            first = end_settled


def _counted_from(interval: int, cars: _Cars) -> _Cars:
    return cars._replace(
        arrival=cars.arrival - interval, start=cars.start - interval, departure=cars.departure - interval
    )


def _check_memory(cars: _Cars) -> None:
    n_pairs = (cars.departure - cars.arrival).sum()
    what = f"The load management of {len(cars.arrival):,} overlapping sessions behind one max_draw_kw"
    refuse_beyond_memory(flow.BYTES_PER_PAIR * n_pairs, what, "Split the group, and its limit.")


@kernel
def _wishes(cars: _Cars, edge_s: Floats, plans: Spells, first_spell: Ints) -> tuple[Floats, Floats]:
    """Return the kWs that the cars would charge alone: in each interval of each stay in turn, and by car."""
    wish_kws = np.zeros((cars.departure - cars.arrival).sum())
    need_kws = np.zeros(len(cars.arrival))
    first_wish = 0
    for car in range(len(cars.arrival)):
        for spell in range(first_spell[car], first_spell[car + 1]):
            interval = np.searchsorted(edge_s, plans.start_s[spell])
            while edge_s[interval] < plans.end_s[spell]:
                energy_kws = plans.power_kw[spell] * (edge_s[interval + 1] - edge_s[interval])
                wish_kws[first_wish + interval - cars.arrival[car]] = energy_kws
                need_kws[car] += energy_kws
                interval += 1
        first_wish += cars.departure[car] - cars.arrival[car]
    return wish_kws, need_kws
