"""How operators run their batteries and PV within their connections, and what a load then costs them."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from pp_cpts._checks import Floats
from pp_cpts.elements.equipment import Equipment
from pp_cpts.errors import SolverError
from pp_cpts.market.operators.interior import Pricing, Programme, Rows, Solution

WEAR = 0.002  # what the last MWh costs at a battery's full power, as a share of the highest price
# Prices aim this far inside a limit on the draw, and batteries half as far, since loads carry some rounding.
DRAW_MARGIN = 6e-5
_OVERDRAW_COST = 10.0  # of the highest price
_LEAST_ROOM = 1e-7
_DRAW, _OVERDRAW, _PV, _CHARGE, _DISCHARGE, _STORED, _BELOW_PEAK, _PEAK = range(8)
_REMEMBERED = 16


class Schedule(NamedTuple):
    """Arrays are period x station. The last three are money, beside the tariff on the draw."""

    draw_mw: Floats
    marginal_per_mwh: Floats  # what more load would cost the operator
    battery_mwh: Floats | float = 0.0  # at the period's end
    demand_charge: Floats | float = 0.0
    wear: Floats | float = 0.0
    penalty: Floats | float = 0.0  # steers an operator to keep its limit, and is not paid


class Conditions(NamedTuple):
    """The operators' first-order conditions over the flattened prices, linearised at these marginal costs."""

    marginal_per_mwh: Floats
    rates: Floats
    jacobian: Floats
    by_cost: Floats
    elasticity: Floats
    down: Floats  # how far each price may move
    up: Floats
    near: Solution | None  # of similar conditions, to start from


class Sites:
    """The stations that have equipment. Variables are site x kind x period, in a unit of each site's own size."""

    def __init__(self, equipment: Equipment, period_h: float, highest_price: float, typical_mw: Floats) -> None:
        self.is_present, self._period_h, self._price = equipment.is_present, period_h, highest_price
        self.wear_per_mwh, own, stations = WEAR * highest_price, self.is_present, equipment.stations
        self.has_limits = bool(np.isfinite(equipment.max_draw_mw).any())
        size_mw = np.maximum(typical_mw, stations["battery_mw"])
        self._unit_mw = unit_mw = np.where(size_mw > 0, size_mw, np.maximum(equipment.pv_mw.max(axis=0), 1e-3))[
            own, None
        ]
        self._demand_charge = stations["demand_charge_per_mw"][own, None]
        self._limit, pv = (values[:, own].T / unit_mw for values in (equipment.max_draw_mw, equipment.pv_mw))
        self._power = stations["battery_mw"][own, None] / unit_mw
        self._high = np.zeros((len(pv), _PEAK + 1, pv.shape[1]))
        self._high[:, _DRAW], self._high[:, _PV] = np.inf, pv
        self._high[:, _OVERDRAW] = np.where(np.isfinite(self._limit), np.inf, 0)
        self._high[:, _CHARGE] = self._high[:, _DISCHARGE] = self._power
        self._high[:, _STORED] = stations["battery_mwh"][own, None] / unit_mw / period_h
        self._high[:, _BELOW_PEAK] = self._high[:, _PEAK, :1] = np.where(self._demand_charge > 0, np.inf, 0)
        self._used = self._high > 0
        blocks = list(map(self._equations, stations["battery_efficiency"][own], np.sign(self._demand_charge[:, 0])))
        self._rows = Rows(sparse.csc_array(sparse.block_diag(blocks))[:, self._used.ravel()], *pv.shape)
        self._places = np.arange(equipment.pv_mw.size).reshape(equipment.pv_mw.shape)[:, own].T.ravel()
        self._softness = 0.0
        self._known: dict[bytes, Schedule] = {}

    def smoothed(self, spread_per_mwh: float) -> Sites:
        """With more wear and a barrier at their limits, batteries answer a spread of this size gradually."""
        twin = copy.copy(self)
        twin.wear_per_mwh, twin._known = max(spread_per_mwh, self.wear_per_mwh), {}
        twin._softness = spread_per_mwh / self._price / 10
        return twin

    def _equations(self, efficiency: float, has_peak: float) -> sparse.csr_array:
        """One site's balance of power, of stored energy around the horizon, and of the draw below its peak."""
        n_periods = self._high.shape[2]
        one, none = sparse.eye_array(n_periods), sparse.csr_array((n_periods, n_periods))
        before = sparse.eye_array(n_periods, k=-1) + sparse.eye_array(n_periods, k=n_periods - 1)
        first = sparse.csr_array(np.tile(np.eye(1, n_periods), (n_periods, 1)))
        power = [one, one, one, -one, one, none, none, none]
        energy = [none, none, none, -efficiency * one, one / efficiency, one - before, none, none]
        peak = [one * has_peak, one * has_peak, none, none, none, none, one, -first]
        rows = [power, *[energy] * bool(self._power.any()), *[peak] * bool(self._demand_charge.any())]
        return sparse.block_array(rows, format="csr")

    def schedule(self, tariff: Floats, load_mw: Floats) -> Schedule:
        """The cheapest way to serve a load."""
        if (known := self._known.get(key := tariff.tobytes() + load_mw.tobytes())) is not None:
            return known
        solution = Solution(self._programme(tariff, load_mw, DRAW_MARGIN / 2))
        if not (solution.is_accurate or self._softness):
            raise SolverError("The stations' schedules were not found. Look for extreme values in their equipment.")
        x, hours = self._by_kind(solution.x), self._period_h
        draw_mw = self._by_station(np.maximum(x[:, _DRAW] + x[:, _OVERDRAW], 0) * self._unit_mw, load_mw)
        wear = self._bend() * x**2 / 2 * self._price * hours * self._unit_mw[:, :, None]
        charge = self._demand_charge * self._unit_mw * x[:, _PEAK, :1] / len(tariff) + 0 * x[:, _PEAK]
        penalty = _OVERDRAW_COST * self._price * hours * self._unit_mw * x[:, _OVERDRAW]
        stored_mwh = hours * self._unit_mw * (x[:, _STORED] - x[:, _STORED].min(axis=1, keepdims=True))
        others = (self._by_station(part, 0 * load_mw) for part in (stored_mwh, charge, wear.sum(axis=1), penalty))
        schedule = Schedule(draw_mw, self._by_station(self._price * solution.marginal, tariff), *others)
        self._known = dict([*list(self._known.items())[-_REMEMBERED:], (key, schedule)])
        return schedule

    def newton_step(self, tariff: Floats, load_mw: Floats, conditions: Conditions) -> tuple[Floats, Floats, Solution]:
        """The change in prices at which the conditions hold, with the marginal costs that go with it."""
        solution, change = self._cleared(tariff, load_mw, conditions)[0], conditions.up.copy()
        free = conditions.down < conditions.up
        change[free] = self._price * solution.change
        return change.reshape(tariff.shape), self._by_station(self._price * solution.marginal, tariff), solution

    def slopes(
        self, tariff: Floats, load_mw: Floats, conditions: Conditions, passed_on: float
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """By the flattened tariffs: d price, d draw, d demand charges and d wear. Held prices move by `passed_on`."""
        solution, scale = self._cleared(tariff, load_mw, conditions)
        free, size, hours = conditions.down < conditions.up, tariff.size, self._period_h
        unit_mw = np.repeat(self._unit_mw, len(tariff), axis=0)
        on_draw = np.zeros((*self._high.shape, size))
        sites, periods = np.indices(self._limit.shape).reshape(2, -1)
        on_draw[sites, _DRAW, periods, self._places] = on_draw[sites, _OVERDRAW, periods, self._places] = 1
        on_draw, price = on_draw[self._used], passed_on * np.diag(~free * 1.0)
        plain = conditions.by_cost[free] * np.tile(~self.is_present, len(tariff)) * scale
        held = conditions.elasticity[self._places] @ price * self._price / unit_mw
        by_tariff, price[free] = solution.sensitivity(on_draw, plain, held)
        by_tariff /= self._price
        draw = conditions.elasticity @ price
        draw[self._places] = unit_mw * (on_draw.T[self._places] @ by_tariff)
        money = np.zeros((2, *self._high.shape))
        money[0, :, _PEAK] = self._demand_charge
        money[1] = self._bend() * self._by_kind(solution.x) * self._price * hours
        charges, wear = (money * self._unit_mw[:, :, None])[:, self._used] @ by_tariff
        return price, draw, charges.reshape(tariff.shape), wear.reshape(tariff.shape)

    def _cleared(self, tariff: Floats, load_mw: Floats, conditions: Conditions) -> tuple[Solution, Floats]:
        """Also returns the factors that put each free price's condition in units of money."""
        marginal, rates, jacobian, by_cost, elasticity, down, up, near = conditions
        free, places = down < up, self._places
        held, scale = np.where(free, 0, up), -1 / jacobian.diagonal()[free, None]
        at_no_cost = tariff * ~self.is_present - marginal
        pricing = Pricing(
            -scale * jacobian[np.ix_(free, free)],
            -scale * by_cost[np.ix_(free, places)],
            elasticity[np.ix_(places, free)] * self._price / np.repeat(self._unit_mw, len(tariff), axis=0),
            scale[:, 0] * (rates + by_cost @ at_no_cost.ravel() + jacobian @ held)[free] / self._price,
            down[free] / self._price,
            up[free] / self._price,
        )
        load_mw = np.maximum(load_mw + (elasticity @ held).reshape(load_mw.shape), 0)
        programme = self._programme(tariff, load_mw, DRAW_MARGIN)
        solution = Solution(programme, pricing, near)
        return solution if solution.is_accurate or near is None else Solution(programme, pricing), scale

    def _programme(self, tariff: Floats, load_mw: Floats, margin: float) -> Programme:
        load, used = load_mw[:, self.is_present].T / self._unit_mw, self._used
        ample = 2 * (load.max(axis=1, keepdims=True) + 1) + self._power
        low, high, cost = (
            np.zeros(used.shape),
            np.where(np.isinf(self._high), ample[:, :, None], self._high),
            np.zeros(used.shape),
        )
        high[:, _DRAW] = np.minimum(ample, self._limit * (1 - margin))
        high[:, _BELOW_PEAK:] *= 2
        # Where a site has nothing to export, a floor under its draw would only hold up a step in its price.
        low[:, _DRAW] = np.where(used[:, _PV] | used[:, _DISCHARGE], -_LEAST_ROOM, -0.5)
        cost[:, _DRAW] = tariff[:, self.is_present].T / self._price
        cost[:, _OVERDRAW] = cost[:, _DRAW] + _OVERDRAW_COST
        cost[:, _PEAK] = self._demand_charge / self._price / self._period_h
        target, softness = np.zeros(self._rows.shape), np.zeros(used.shape)
        softness[:, _CHARGE : _STORED + 1] = self._softness * self._power[:, :, None]
        target[:, : len(tariff)] = load
        return Programme(
            self._rows, cost[used], self._bend()[used], target.ravel(), softness[used], low[used], high[used]
        )

    def _bend(self) -> Floats:
        bend = np.zeros(self._used.shape)
        bend[:, _CHARGE] = bend[:, _DISCHARGE] = self.wear_per_mwh / self._price / np.maximum(self._power, 1e-9)
        return bend

    def _by_kind(self, x: Floats) -> Floats:
        values = np.zeros(self._used.shape)
        values[self._used] = x
        return values

    def _by_station(self, by_site: Floats, others: Floats) -> Floats:
        values = np.array(others, dtype=float)
        values[:, self.is_present] = by_site.T
        return values
