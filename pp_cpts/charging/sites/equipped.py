"""Sites with a battery, PV, a limit on the draw or a demand charge, as the pricing game sees them.

An operator serves its load at least cost, by the quadratic programme in `programme`. What one more MWh of load costs it
is then not the tariff but the dual of that period's balance of power. This marginal cost depends on the load, and so
on all prices. It jumps where a battery runs out or a peak is reached, so that a Newton step in prices at fixed costs
would overshoot. The step is therefore found together with the schedules, in one problem that `interior` solves.

This module translates between the two sides. The game speaks of period x station, in MW and money. The programme
speaks of the equipped stations only, which it calls sites, as site x period and in scaled units.
"""

from __future__ import annotations

import copy
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from pp_cpts.charging.sites.interior import Pricing, QuadraticProgramme, Solution
from pp_cpts.charging.sites.plain import Conditions, Schedule, Sensitivities, Sites
from pp_cpts.charging.sites.programme import DRAW, OVERDRAW, OVERDRAW_PENALTY, STORED, SiteModel
from pp_cpts.charging.sites.programme import Peaks as Peaks
from pp_cpts.core.checks import Floats
from pp_cpts.core.errors import InputError, SolverError
from pp_cpts.model.elements.equipment import Equipment
from pp_cpts.model.tariffs.peaks import PADDING

WEAR = 0.002  # what the last MWh costs at a battery's full power, as a share of the highest price
# Prices aim this share inside a limit on the draw, and batteries half as far, since loads carry some rounding.
DRAW_MARGIN = 6e-5

# The matrices are dense, since a battery or a demand charge ties all periods together.
_MOST_PRICES = 2500
_MOST_PERIODS = 200

_SPREAD_PER_BARRIER = 10  # a smoothed battery's barrier weighs a tenth of the spread
_REMEMBERED_SCHEDULES = 17


def sites_of(equipment: Equipment, peaks: Peaks, period_h: float, highest_price: float, typical_mw: Floats) -> Sites:
    """Build the stations' sites, as plain ones if none has equipment. The last two arguments only set the scales."""
    if not has_equipment(equipment, peaks):
        return Sites(*equipment.pv_mw.shape)
    return EquippedSites(equipment, peaks, period_h, highest_price, typical_mw)


def has_equipment(equipment: Equipment, peaks: Peaks) -> bool:
    """Tell whether any station has equipment or a demand charge. If so, refuse a study that is too large."""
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
    """The sites of all stations, where some have equipment. `Sites` says what each public method gives."""

    def __init__(
        self, equipment: Equipment, peaks: Peaks, period_h: float, highest_price: float, typical_mw: Floats
    ) -> None:
        n_periods, n_stations = equipment.pv_mw.shape
        self.is_equipped = equipment.is_present | np.array([bool(charges) for charges in peaks])
        self.windows = [slice(0, n_periods)]
        self.has_limits = bool(np.isfinite(equipment.max_draw_mw).any())
        self.wear_per_mwh = WEAR * highest_price
        self._period_h = period_h
        self._price_unit = highest_price
        self._softness = 0.0
        self._model = SiteModel(equipment, peaks, self.is_equipped, typical_mw, period_h)
        self._schedules: dict[bytes, Schedule] = {}

        # For each balance, in the order of site x period: its place in a flattened period x station, and its unit.
        self._places = np.arange(n_periods * n_stations).reshape(n_periods, n_stations)[:, self.is_equipped].T.ravel()
        self._balance_unit_mw = np.repeat(self._model.unit_mw, n_periods, axis=0)
        self._is_plain_place = np.tile(~self.is_equipped, n_periods)

    def smoothed(self, spread_per_mwh: float) -> Sites:
        """Give the batteries more wear and a barrier at their bounds, so that they answer this spread gradually."""
        twin = copy.copy(self)
        twin.wear_per_mwh = max(spread_per_mwh, self.wear_per_mwh)
        twin._softness = spread_per_mwh / self._price_unit / _SPREAD_PER_BARRIER
        twin._schedules = {}
        return twin

    def schedule(self, tariff: Floats, load_mw: Floats) -> Schedule:
        key = tariff.tobytes() + load_mw.tobytes()
        schedule = self._schedules.get(key)
        if schedule is None:
            solution = Solution(self._programme(tariff, load_mw, DRAW_MARGIN / 2))
            if not (solution.is_accurate or self._softness):
                raise SolverError("The stations' schedules were not found. Check their equipment for extreme values.")
            schedule = self._schedule_of(solution, tariff, load_mw)
            # A new dict takes the old one's place, which other threads may be reading.
            self._schedules = dict([*list(self._schedules.items()), (key, schedule)][-_REMEMBERED_SCHEDULES:])
        return schedule

    def newton_step(self, tariff: Floats, load_mw: Floats, conditions: Conditions) -> tuple[Floats, Floats, Solution]:
        solution = self._solve_with_prices(tariff, load_mw, conditions)
        change = conditions.up.copy()
        change[conditions.is_free] = self._price_unit * solution.change
        return change, self._marginal_per_mwh(solution, tariff), solution

    def sensitivities(self, tariff: Floats, load_mw: Floats, conditions: Conditions, passed_on: float) -> Sensitivities:
        """Differentiate prices and schedules together. Each matrix here has a column for each tariff.

        A tariff acts in three ways. At an equipped site, it is the cost of the draw. At a plain one, it is the
        marginal cost in the prices' conditions. And where a price is held, it moves that price and so the loads.
        """
        model = self._model
        solution = self._solve_with_prices(tariff, load_mw, conditions)
        (elasticity,) = conditions.elasticity
        (by_cost,) = conditions.by_cost
        is_free = conditions.is_free.ravel()

        price = np.diag(np.where(is_free, 0.0, passed_on))
        pays_tariff = self._pays_tariff()
        x_by_tariff, price[is_free] = solution.sensitivity(
            cost_change=pays_tariff,
            rate_change=by_cost[is_free] * self._is_plain_place * _to_price_change(conditions),
            target_change=elasticity[self._places] @ price * self._price_unit / self._balance_unit_mw,
        )
        x_by_tariff /= self._price_unit

        load = elasticity @ price
        draw = load.copy()
        draw[self._places] = self._balance_unit_mw * (pays_tariff.T[self._places] @ x_by_tariff)
        wear_by_flow = self._in_money(self._curvature() * model.flows(solution.x))
        wear = wear_by_flow[model.is_used] @ x_by_tariff[: model.n_flows]
        demand_charges = (model.peak_per_mw * model.unit_mw[model.peak_site, 0]) @ x_by_tariff[model.n_flows :]
        return Sensitivities(
            price=[price],
            draw=[draw],
            load=[load],
            signal=[np.eye(tariff.size)],
            demand_charges=demand_charges.reshape(tariff.shape),
            wear=wear.reshape(tariff.shape),
        )

    def peak_prices(self, tariff: Floats, load_mw: Floats, solution: Solution | None) -> list[Floats]:
        """Sum the duals of each charge's metering windows, as its floor is the target of them all."""
        model = self._model
        if solution is None or solution.rows is not model.rows:
            solution = Solution(self._programme(tariff, load_mw, DRAW_MARGIN / 2))
        per_mw = -solution.duals[:, model.first_peak_row :] * self._price_unit * self._period_h
        prices = super().peak_prices(tariff, load_mw, solution)
        for station, rows, per_mw_by_row in zip(np.flatnonzero(self.is_equipped), model.peak_rows, per_mw):
            is_real = rows.charge != PADDING
            prices[station] = np.bincount(rows.charge[is_real], per_mw_by_row[is_real]).astype(float)
        return prices

    def possible_draw(self, load_mw: Any, margin: float) -> tuple[Any, Any, Any, list[Any]]:
        """Restate the balances, the storage and the bounds in cvxpy. Demand charges only move money, so stay out."""
        model = self._model
        flows = cp.Variable(model.n_flows, nonneg=True)

        n_rows = model.rows.matrix.shape[0]
        row_numbers = np.arange(n_rows).reshape(model.rows.shape)
        balances = row_numbers[:, : model.n_periods].ravel()
        kept = row_numbers[:, : model.first_peak_row].ravel()
        to_target = sparse.csr_array(
            (1 / self._balance_unit_mw[:, 0], (balances, self._places)), (n_rows, load_mw.size)
        )
        constraints = [model.rows.matrix[kept][:, : model.n_flows] @ flows == to_target[kept] @ load_mw]

        high = model.high.copy()
        high[:, DRAW] = model.limit * (1 - margin)
        high = high[model.is_used]
        bounded = np.flatnonzero(np.isfinite(high))
        if len(bounded):
            constraints.append(flows[bounded] <= high[bounded])

        site, kind, period = np.nonzero(model.is_used)
        unit_mw = model.unit_mw[site, 0]
        entries = self._places[site * model.n_periods + period], np.arange(model.n_flows)
        drawn_mw = np.where(np.isin(kind, [DRAW, OVERDRAW]), unit_mw, 0)
        to_draw_mw = sparse.csr_array((drawn_mw, entries), (load_mw.size, model.n_flows))
        draw_mw = to_draw_mw @ flows + cp.multiply(self._is_plain_place, load_mw)
        excess_mw = np.where(kind == OVERDRAW, unit_mw, 0) @ flows
        wear_per_square = self._in_money(self._curvature() / 2)[model.is_used]
        wear = cp.sum_squares(cp.multiply(np.sqrt(wear_per_square), flows))
        return draw_mw, excess_mw, wear, constraints

    def _solve_with_prices(self, tariff: Floats, load_mw: Floats, conditions: Conditions) -> Solution:
        """Solve for the schedules and the free prices' changes at once. Held prices have made their change before."""
        (elasticity,) = conditions.elasticity
        held_change = np.where(conditions.is_free, 0, conditions.up).ravel()
        pricing = self._pricing(tariff, conditions, held_change)
        load_mw = np.maximum(load_mw + (elasticity @ held_change).reshape(load_mw.shape), 0)
        programme = self._programme(tariff, load_mw, DRAW_MARGIN)
        near = conditions.near
        if near is not None and near.rows is self._model.rows:
            solution = Solution(programme, pricing, near)
            if solution.is_accurate:
                return solution
        return Solution(programme, pricing)

    def _pricing(self, tariff: Floats, conditions: Conditions, held_change: Floats) -> Pricing:
        """Restate the free prices' conditions in the solver's units, and with its sign: as slopes of a loss."""
        (jacobian,) = conditions.jacobian
        (by_cost,) = conditions.by_cost
        (elasticity,) = conditions.elasticity
        is_free = conditions.is_free.ravel()
        scale = _to_price_change(conditions)
        # The solver adds the equipped sites' marginal costs in full, so its rates are those at which they are 0.
        cost_change = np.where(self.is_equipped, 0, tariff) - conditions.marginal_per_mwh
        rates = conditions.rates.ravel() + by_cost @ cost_change.ravel() + jacobian @ held_change
        return Pricing(
            by_price=-scale * jacobian[np.ix_(is_free, is_free)],
            by_cost=-scale * by_cost[np.ix_(is_free, self._places)],
            on_load=elasticity[np.ix_(self._places, is_free)] * self._price_unit / self._balance_unit_mw,
            rates=scale[:, 0] * rates[is_free] / self._price_unit,
            low=conditions.down.ravel()[is_free] / self._price_unit,
            high=conditions.up.ravel()[is_free] / self._price_unit,
        )

    def _programme(self, tariff: Floats, load_mw: Floats, margin: float) -> QuadraticProgramme:
        return self._model.programme(
            tariff[:, self.is_equipped].T,
            load_mw[:, self.is_equipped].T,
            price_unit=self._price_unit,
            wear_per_mwh=self.wear_per_mwh,
            softness=self._softness,
            margin=margin,
        )

    def _schedule_of(self, solution: Solution, tariff: Floats, load_mw: Floats) -> Schedule:
        """Translate a solution back into MW and money."""
        model = self._model
        flows = model.flows(solution.x)
        draw_mw = np.maximum(flows[:, DRAW] + flows[:, OVERDRAW], 0) * model.unit_mw
        # Around a closed horizon only the level's changes are determined, so its lowest point counts as empty.
        stored = flows[:, STORED] - flows[:, STORED].min(axis=1, keepdims=True)
        peak_costs = model.peak_per_mw * solution.x[model.n_flows :]
        demand_charge = model.unit_mw[:, 0] * np.bincount(model.peak_site, peak_costs, model.n_sites)
        even_shares = np.full(model.n_periods, 1 / model.n_periods)
        wear = self._in_money(self._curvature() * flows**2 / 2).sum(axis=1)
        penalty = OVERDRAW_PENALTY * self._price_unit * self._period_h * model.unit_mw * flows[:, OVERDRAW]
        zeros = np.zeros(load_mw.shape)
        return Schedule(
            draw_mw=self._by_station(draw_mw, at_plain=load_mw),
            marginal_per_mwh=self._marginal_per_mwh(solution, tariff),
            battery_mwh=self._by_station(self._period_h * model.unit_mw * stored, at_plain=zeros),
            demand_charge=self._by_station(np.outer(demand_charge, even_shares), at_plain=zeros),
            wear=self._by_station(wear, at_plain=zeros),
            penalty=self._by_station(penalty, at_plain=zeros),
        )

    def _pays_tariff(self) -> Floats:
        """Build the matrix of variable x flattened tariff that is 1 where the variable pays that tariff."""
        model = self._model
        n_tariffs = len(self._is_plain_place)
        site, period = np.indices((model.n_sites, model.n_periods)).reshape(2, -1)
        pays = np.zeros((*model.is_used.shape, n_tariffs))
        pays[site, DRAW, period, self._places] = 1
        pays[site, OVERDRAW, period, self._places] = 1
        return np.vstack([pays[model.is_used], np.zeros((len(model.peak_site), n_tariffs))])

    def _curvature(self) -> Floats:
        return self._model.curvature(self.wear_per_mwh / self._price_unit)

    def _in_money(self, scaled_cost: Floats) -> Floats:
        """Convert costs by site x kind x period from the programme's units."""
        return scaled_cost * self._price_unit * self._period_h * self._model.unit_mw[:, :, None]

    def _marginal_per_mwh(self, solution: Solution, tariff: Floats) -> Floats:
        return self._by_station(self._price_unit * solution.marginal, at_plain=tariff)

    def _by_station(self, by_site: Floats, at_plain: Floats) -> Floats:
        """Turn site x period into period x station. Stations without equipment get their values from `at_plain`."""
        values = np.array(at_plain, dtype=float)
        values[:, self.is_equipped] = by_site.T
        return values


def _to_price_change(conditions: Conditions) -> Floats:
    """Return a column of factors that turn each free price's condition into the change in it that would meet it."""
    (jacobian,) = conditions.jacobian
    return -1 / jacobian.diagonal()[conditions.is_free.ravel(), None]
