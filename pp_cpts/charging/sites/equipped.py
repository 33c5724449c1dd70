"""How operators run their batteries and PV within their connections, and what a load then costs them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from pp_cpts.charging.sites.interior import Pricing, QuadraticProgramme, Rows, Solution
from pp_cpts.charging.sites.plain import Conditions, Schedule, Sensitivities, Sites
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import InputError, SolverError
from pp_cpts.model.elements.equipment import Equipment
from pp_cpts.model.tariffs.peaks import PeakCharge, peak_rows

WEAR = 0.002  # what the last MWh costs at a battery's full power, as a share of the highest price
# Prices aim this far inside a limit on the draw, and batteries half as far, since loads carry some rounding.
DRAW_MARGIN = 6e-5
_MOST_PRICES, _MOST_PERIODS = 2500, 200  # the matrices couple all prices
_OVERDRAW_COST = 10.0  # of the highest price
_LEAST_ROOM = 1e-7
_DRAW, _OVERDRAW, _PV, _CHARGE, _DISCHARGE, _STORED = _KINDS = range(6)
_REMEMBERED = 16

Peaks = Sequence[Sequence[PeakCharge]]  # by station


def sites_of(equipment: Equipment, peaks: Peaks, period_h: float, highest_price: float, typical_mw: Floats) -> Sites:
    if not has_equipment(equipment, peaks):
        return Sites(*equipment.pv_mw.shape)
    return EquippedSites(equipment, peaks, period_h, highest_price, typical_mw)


def has_equipment(equipment: Equipment, peaks: Peaks) -> bool:
    """Refuses a study that is too large for it."""
    if not (equipment.is_present.any() or any(peaks)):
        return False
    for size, limit, what in (
        (equipment.pv_mw.size, _MOST_PRICES, "prices, with batteries, PV, limits or demand charges among them"),
        (len(equipment.pv_mw), _MOST_PERIODS, "periods, with batteries, PV, limits or demand charges in them"),
    ):
        if size > limit:
            raise InputError(
                f"The study has {size:,} {what}, and the limit is {limit:,}. Use fewer periods, merge stations, or "
                "let run_timeseries solve it day by day."
            )
    return True


class EquippedSites(Sites):
    """Variables are site x kind x period and then those of the peaks, in a unit of each site's own size."""

    def __init__(
        self, equipment: Equipment, peaks: Peaks, period_h: float, highest_price: float, typical_mw: Floats
    ) -> None:
        (n_periods, _), stations = equipment.pv_mw.shape, equipment.stations
        self.is_equipped = own = equipment.is_present | np.array([bool(charges) for charges in peaks])
        self.windows = [slice(0, n_periods)]  # a battery or a demand charge ties all periods together
        self.has_limits = bool(np.isfinite(equipment.max_draw_mw).any())
        self.wear_per_mwh, self._period_h, self._price = WEAR * highest_price, period_h, highest_price
        size_mw = np.maximum(typical_mw, stations["battery_mw"])
        self._unit_mw = unit_mw = np.where(size_mw > 0, size_mw, equipment.pv_mw.max(axis=0) + 1e-3)[own, None]
        self._limit, pv = (values[:, own].T / unit_mw for values in (equipment.max_draw_mw, equipment.pv_mw))
        self._power = stations["battery_mw"][own, None] / unit_mw
        self._high = np.zeros((len(pv), len(_KINDS), n_periods))
        self._high[:, _DRAW], self._high[:, _PV] = np.inf, pv
        self._high[:, _OVERDRAW] = np.where(np.isfinite(self._limit), np.inf, 0)
        self._high[:, _CHARGE] = self._high[:, _DISCHARGE] = self._power
        self._high[:, _STORED] = stations["battery_mwh"][own, None] / unit_mw / period_h
        self._used = self._high > 0

        n_rows = max(sum(len(charge.day) for charge in charges) for charges in peaks)
        self._peaks = [peak_rows(peaks[station], n_periods, n_rows) for station in np.flatnonzero(own).tolist()]
        self._peak_site = np.repeat(np.arange(len(pv)), [len(rows.per_mw) for rows in self._peaks])
        self._peak_per_mw = np.concatenate([rows.per_mw for rows in self._peaks])
        self._floors = np.array([rows.floor_mw for rows in self._peaks]) / unit_mw
        on_draw = (rows.on_draw for rows in self._peaks)
        blocks = list(map(self._equations, stations["battery_efficiency"][own], on_draw))
        above = blocks[0].shape[0] - n_rows
        for_peaks = [
            sparse.vstack([sparse.csr_array((above, rows.on_variables.shape[1])), rows.on_variables])
            for rows in self._peaks
        ]
        matrix = [sparse.csc_array(sparse.block_diag(blocks))[:, self._used.ravel()], sparse.block_diag(for_peaks)]
        self._rows = Rows(sparse.csc_array(sparse.hstack(matrix)), *pv.shape)
        self._places = np.arange(equipment.pv_mw.size).reshape(equipment.pv_mw.shape)[:, own].T.ravel()
        self._softness = 0.0
        self._known: dict[bytes, Schedule] = {}

    def _equations(self, efficiency: float, in_peaks: sparse.csr_array) -> sparse.csr_array:
        """One site's balance of power, of stored energy around the horizon, and of the draw below its peaks."""
        n_periods = self._high.shape[2]
        one, none = sparse.eye_array(n_periods), sparse.csr_array((n_periods, n_periods))
        before = sparse.eye_array(n_periods, k=-1) + sparse.eye_array(n_periods, k=n_periods - 1)
        rows = [[one, one, one, -one, one, none]]
        if self._power.any():
            rows.append([none, none, none, -efficiency * one, one / efficiency, one - before])
        return sparse.block_array([*rows, [in_peaks, in_peaks, None, None, None, None]], format="csr")

    def smoothed(self, spread_per_mwh: float) -> Sites:
        """With more wear and a barrier at their limits, batteries answer a spread of this size gradually."""
        twin = copy.copy(self)
        twin.wear_per_mwh, twin._known = max(spread_per_mwh, self.wear_per_mwh), {}
        twin._softness = spread_per_mwh / self._price / 10
        return twin

    def schedule(self, tariff: Floats, load_mw: Floats) -> Schedule:
        if (known := self._known.get(key := tariff.tobytes() + load_mw.tobytes())) is not None:
            return known
        solution = Solution(self._programme(tariff, load_mw, DRAW_MARGIN / 2))
        if not (solution.is_accurate or self._softness):
            raise SolverError("The stations' schedules were not found. Check their equipment for extreme values.")
        (x, of_peaks), hours = self._by_kind(solution.x), self._period_h
        draw_mw = self._by_station(np.maximum(x[:, _DRAW] + x[:, _OVERDRAW], 0) * self._unit_mw, load_mw)
        wear = self._curvature() * x**2 / 2 * self._price * hours * self._unit_mw[:, :, None]
        charge = self._unit_mw[:, 0] * np.bincount(self._peak_site, self._peak_per_mw * of_peaks, len(x))
        spread = np.outer(charge.astype(float), np.full(len(tariff), 1 / len(tariff)))
        penalty = _OVERDRAW_COST * self._price * hours * self._unit_mw * x[:, _OVERDRAW]
        stored_mwh = hours * self._unit_mw * (x[:, _STORED] - x[:, _STORED].min(axis=1, keepdims=True))
        others = (self._by_station(part, 0 * load_mw) for part in (stored_mwh, spread, wear.sum(axis=1), penalty))
        schedule = Schedule(draw_mw, self._by_station(self._price * solution.marginal, tariff), *others)
        self._known = dict([*list(self._known.items())[-_REMEMBERED:], (key, schedule)])
        return schedule

    def newton_step(self, tariff: Floats, load_mw: Floats, conditions: Conditions) -> tuple[Floats, Floats, Solution]:
        solution, change = self._cleared(tariff, load_mw, conditions)[0], conditions.up.flatten()
        change[(conditions.down < conditions.up).ravel()] = self._price * solution.change
        return change.reshape(tariff.shape), self._by_station(self._price * solution.marginal, tariff), solution

    def sensitivities(self, tariff: Floats, load_mw: Floats, conditions: Conditions, passed_on: float) -> Sensitivities:
        (solution, scale), (elasticity,), size = (
            self._cleared(tariff, load_mw, conditions),
            conditions.elasticity,
            tariff.size,
        )
        free, unit_mw = (conditions.down < conditions.up).ravel(), np.repeat(self._unit_mw, len(tariff), axis=0)
        by_kind = np.zeros((*self._high.shape, size))
        sites, periods = np.indices(self._limit.shape).reshape(2, -1)
        by_kind[sites, _DRAW, periods, self._places] = by_kind[sites, _OVERDRAW, periods, self._places] = 1
        on_draw = np.vstack([by_kind[self._used], np.zeros((len(self._peak_site), size))])
        price = np.diag(np.where(free, 0.0, passed_on))
        plain = conditions.by_cost[0][free] * np.tile(~self.is_equipped, len(tariff)) * scale
        by_tariff, price[free] = solution.sensitivity(
            on_draw, plain, elasticity[self._places] @ price * self._price / unit_mw
        )
        by_tariff /= self._price
        draw = (load := elasticity @ price).copy()
        draw[self._places] = unit_mw * (on_draw.T[self._places] @ by_tariff)
        worn = (
            self._curvature() * self._by_kind(solution.x)[0] * self._price * self._period_h * self._unit_mw[:, :, None]
        )
        n_own = int(self._used.sum())
        charges = (self._peak_per_mw * self._unit_mw[self._peak_site, 0]) @ by_tariff[n_own:]
        wear = worn[self._used] @ by_tariff[:n_own]
        return Sensitivities(
            [price], [draw], [load], [np.eye(size)], charges.reshape(tariff.shape), wear.reshape(tariff.shape)
        )

    def peak_prices(self, tariff: Floats, load_mw: Floats, solution: Solution | None) -> list[Floats]:
        if solution is None or solution.rows is not self._rows:
            solution = Solution(self._programme(tariff, load_mw, DRAW_MARGIN / 2))
        duals = -solution.duals[:, solution.duals.shape[1] - self._floors.shape[1] :] * self._price * self._period_h
        prices = super().peak_prices(tariff, load_mw, solution)
        for station, rows, own in zip(np.flatnonzero(self.is_equipped), self._peaks, duals):
            prices[station] = np.bincount(rows.charge + 1, own, 1)[1:].astype(float)
        return prices

    def possible_draw(self, load_mw: Any, margin: float) -> tuple[Any, Any, Any, list[Any]]:
        """Demand charges only move money, and play no part."""
        n_own, (n_sites, n_rows), n_periods = int(self._used.sum()), self._rows.shape, self._high.shape[2]
        site, kind, period = np.nonzero(self._used)
        high, unit_mw = self._high.copy(), self._unit_mw[site, 0]
        high[:, _DRAW] = self._limit * (1 - margin)
        rows = np.arange(n_sites * n_rows).reshape(n_sites, n_rows)[:, : n_rows - self._floors.shape[1]]
        balances = (rows[:, :n_periods].ravel(), self._places)
        served = sparse.csr_array((np.repeat(1 / self._unit_mw, n_periods), balances), (n_sites * n_rows, load_mw.size))
        x, bounded = cp.Variable(n_own, nonneg=True), np.flatnonzero(np.isfinite(high[self._used]))
        constraints = [self._rows.matrix[rows.ravel()][:, :n_own] @ x == served[rows.ravel()] @ load_mw]
        constraints += [x[bounded] <= high[self._used][bounded]] if len(bounded) else []
        places = (self._places[site * n_periods + period], np.arange(n_own))
        drawn = sparse.csr_array((np.where(kind <= _OVERDRAW, unit_mw, 0), places), (load_mw.size, n_own))
        draw_mw = drawn @ x + cp.multiply(np.tile(~self.is_equipped, n_periods), load_mw)
        worn = self._curvature()[self._used] / 2 * self._price * self._period_h * unit_mw
        wear = cp.sum_squares(cp.multiply(np.sqrt(worn), x))
        return draw_mw, np.where(kind == _OVERDRAW, unit_mw, 0) @ x, wear, constraints

    def _cleared(self, tariff: Floats, load_mw: Floats, conditions: Conditions) -> tuple[Solution, Floats]:
        """Also returns the factors that put each free price's condition in units of money."""
        marginal, rates, (jacobian,), (by_cost,), (elasticity,), down, up, near = conditions
        free, places = (down < up).ravel(), self._places
        held, scale = np.where(free, 0, up.ravel()), -1 / jacobian.diagonal()[free, None]
        at_no_cost = np.where(self.is_equipped, 0, tariff) - marginal
        pricing = Pricing(
            -scale * jacobian[np.ix_(free, free)],
            -scale * by_cost[np.ix_(free, places)],
            elasticity[np.ix_(places, free)] * self._price / np.repeat(self._unit_mw, len(tariff), axis=0),
            scale[:, 0] * (rates.ravel() + by_cost @ at_no_cost.ravel() + jacobian @ held)[free] / self._price,
            down.ravel()[free] / self._price,
            up.ravel()[free] / self._price,
        )
        load_mw = np.maximum(load_mw + (elasticity @ held).reshape(load_mw.shape), 0)
        programme = self._programme(tariff, load_mw, DRAW_MARGIN)
        solution = Solution(programme, pricing, near if near is not None and near.rows is self._rows else None)
        return solution if solution.is_accurate or near is None else Solution(programme, pricing), scale

    def _programme(self, tariff: Floats, load_mw: Floats, margin: float) -> QuadraticProgramme:
        load, used = load_mw[:, self.is_equipped].T / self._unit_mw, self._used
        ample = 2 * (load.max(axis=1, keepdims=True) + 1) + self._power
        low, cost, softness = np.zeros((3, *used.shape))
        high = np.where(np.isinf(self._high), ample[:, :, None], self._high)
        high[:, _DRAW] = np.minimum(ample, self._limit * (1 - margin))
        # Where a site has nothing to export, a floor under its draw would only hold up a step in its price.
        low[:, _DRAW] = np.where(used[:, _PV] | used[:, _DISCHARGE], -_LEAST_ROOM, -0.5)
        cost[:, _DRAW] = tariff[:, self.is_equipped].T / self._price
        cost[:, _OVERDRAW] = cost[:, _DRAW] + _OVERDRAW_COST
        softness[:, _CHARGE : _STORED + 1] = self._softness * self._power[:, :, None]
        target, none = np.zeros(self._rows.shape), np.zeros(len(self._peak_site))
        target[:, : len(tariff)], target[:, target.shape[1] - self._floors.shape[1] :] = load, self._floors
        highest_peak = 2 * ample[:, 0] + self._floors.max(axis=1, initial=0)
        return QuadraticProgramme(
            self._rows,
            np.append(cost[used], self._peak_per_mw / self._price / self._period_h),
            np.append(self._curvature()[used], none),
            target.ravel(),
            np.append(softness[used], none),
            np.append(low[used], none),
            np.append(high[used], highest_peak[self._peak_site]),
        )

    def _curvature(self) -> Floats:
        curvature = np.zeros(self._used.shape)
        curvature[:, _CHARGE] = curvature[:, _DISCHARGE] = (
            self.wear_per_mwh / self._price / np.maximum(self._power, 1e-9)
        )
        return curvature

    def _by_kind(self, x: Floats) -> tuple[Floats, Floats]:
        values, n_own = np.zeros(self._used.shape), len(x) - len(self._peak_site)
        values[self._used] = x[:n_own]
        return values, x[n_own:]

    def _by_station(self, by_site: Floats, others: Floats) -> Floats:
        values = np.array(others, dtype=float)
        values[:, self.is_equipped] = by_site.T
        return values
