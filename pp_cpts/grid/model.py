"""The multi-period branch-flow model (12)-(19) as cvxpy expressions.

Arrays are item x period. Powers are per unit on the case's base, and each branch's variables are
scaled by the power that it supplies, so that the cones of small and large branches look alike.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from pp_cpts._checks import Floats
from pp_cpts.grid.case import GridCase
from pp_cpts.grid.costs import Curves

Expression = Any

_VOLTAGE_WEIGHT = 10.0  # 0.1 pu outside the band counts as much as an overload by the whole base power
_UNSERVED_WEIGHT = 100.0
_IRRELEVANT_RATING = 1e3  # times the base power; such a limit is a placeholder


class Limits(enum.IntEnum):
    HARD = 0
    SOFT = 1  # voltages, loadings and the ext_grids' limits may be broken at a penalty
    SHEDDING = 2  # stations may also go unserved, for loads at which no power flow exists


@dataclass(frozen=True)
class ExtraCosts:
    """What the DSO minds beyond its bills."""

    peak_cost_per_mw: float = 0.0
    ramp_cost_per_mw: float = 0.0
    loss_price_per_mwh: float = 0.0


def _diagonal(values: Floats) -> sparse.csr_array:
    return sparse.diags_array(values, format="csr")


class BranchFlow:
    """The constraints and costs of one scenario, for a station x period load in MW.

    `margin` tightens the soft limits by that share, so that a load found by approximation still fits.
    """

    def __init__(self, case: GridCase, load_mw: Expression, limits: Limits, margin: float = 0.0) -> None:
        self.case, self._limits, self._margin = case, limits, margin
        feeder, base = case.feeder, case.base_mva
        n_periods, n_branches, n_units = case.n_periods, len(feeder.impedance), len(case.injections.units)
        self.constraints: list[Any] = []
        self._violations: list[Expression] = []
        self.impedance = feeder.impedance * base
        self.size = np.maximum(feeder.downstream_sum(case.node_mva) / base, 1e-3)

        self.voltage_sq = cp.Variable((feeder.n_nodes, n_periods))
        # A spare row keeps a net of one bus from having empty variables.
        self.p, self.q, self.current_sq = (cp.Variable((n_branches or 1, n_periods)) for _ in range(3))
        self.unit_p, self.unit_q = cp.Variable((n_units, n_periods)), cp.Variable((n_units, n_periods))
        self._leaving, self._arriving = feeder.at_nodes(feeder.from_node), feeder.at_nodes(feeder.to_node)
        self.sending = _diagonal(feeder.ratio**-2.0) @ self._leaving.T  # node voltage -> behind the ratio

        self.unserved_mw = self._unserved(load_mw)
        served = load_mw if self.unserved_mw is None else load_mw - self.unserved_mw
        self.active_balance = self._power_balance(self.p, self.unit_p, served, np.real)
        self.constraints += [self.active_balance, self._power_balance(self.q, self.unit_q, served, np.imag)]
        if n_branches:
            self.constraints += [self._voltage_drop(), self._current_cone()]
            self._loading_limits()
        self._voltage_limits()
        self._unit_limits(self.unit_p, "p_mw")
        self._unit_limits(self.unit_q, "q_mvar")
        self._ramp_limits()
        self._storage()

        hourly = self._cost(self.unit_p, case.costs["p"]) + self._cost(self.unit_q, case.costs["q"])
        self.cost = case.period_h * hourly
        self.violation_mwh = base * case.period_h * sum(self._violations, cp.Constant(0.0))
        is_import = (case.injections.units["element"] == "ext_grid").to_numpy()
        self.import_mw = (base * is_import) @ self.unit_p
        self.loss_mw = feeder.branch_shunt.real @ self.voltage_sq
        if n_branches:
            self.loss_mw += (base * self.impedance.real * self.size**2) @ self.current_sq

    def extra_cost(self, extras: ExtraCosts) -> Expression:
        cost = cp.Constant(0.0)
        if extras.peak_cost_per_mw:
            cost += extras.peak_cost_per_mw * cp.max(self.import_mw)
        if extras.ramp_cost_per_mw and self.case.n_periods > 1:
            cost += extras.ramp_cost_per_mw * cp.norm1(cp.diff(self.import_mw))
        if extras.loss_price_per_mwh:
            cost += extras.loss_price_per_mwh * self.case.period_h * cp.sum(self.loss_mw)
        return cost

    def _power_balance(self, flow: Expression, unit_power: Expression, load_mw: Expression, part: Any) -> Any:
        """(12) with `part` np.real and (13) with np.imag, with shunts added."""
        case, feeder, units = self.case, self.case.feeder, self.case.injections.units
        shunt = part(np.conj(feeder.circuit.shunt + feeder.branch_shunt)) / case.base_mva
        supply = feeder.at_nodes(units["node"].to_numpy(), units["sign"].to_numpy()) @ unit_power
        if len(self.size):
            supply += ((self._arriving - self._leaving) @ _diagonal(self.size)) @ flow
            supply -= (self._arriving @ _diagonal(part(self.impedance) * self.size**2)) @ self.current_sq
        if shunt.any():
            supply -= _diagonal(shunt) @ self.voltage_sq
        if (per_mw := part(1 + 1j * case.stations.mvar_per_mw)).any():
            supply -= feeder.at_nodes(case.station_node, per_mw / case.base_mva) @ load_mw
        return supply == part(case.injections.demand).T / case.base_mva

    def _voltage_drop(self) -> Any:
        """(14)."""
        drop = self.impedance * self.size
        return (self.sending - self._arriving.T) @ self.voltage_sq == (
            _diagonal(2 * drop.real) @ self.p
            + _diagonal(2 * drop.imag) @ self.q
            - _diagonal(np.abs(drop) ** 2) @ self.current_sq
        )

    def _current_cone(self) -> Any:
        """(15): the relaxation of current x voltage = power, all squared."""
        p, q, current, voltage = (
            cp.vec(part, order="F") for part in (self.p, self.q, self.current_sq, self.sending @ self.voltage_sq)
        )
        return cp.SOC(current + voltage, cp.vstack([2 * p, 2 * q, current - voltage]), axis=0)

    def _loading_limits(self) -> None:
        """(18) for currents, at both ends of each line and transformer, as pandapower measures them."""
        base, ends = self.case.base_mva, self.case.feeder.ends
        ends = ends[ends["max_current"] < _IRRELEVANT_RATING * base]
        if ends.empty:
            return
        branch, rating = ends["branch"].to_numpy(), ends["max_current"].to_numpy() / base
        with_voltage = ends["voltage_part"].to_numpy() / base / rating
        with_current = ends["series_part"].to_numpy() * self.size[branch] / rating
        cross = 2 * with_voltage * np.conj(with_current)

        def pick(weight: Floats) -> sparse.csr_array:
            return sparse.csr_array((weight, (np.arange(len(branch)), branch)), (len(branch), len(self.size)))

        loading_sq = (
            (pick(np.abs(with_voltage) ** 2) @ self.sending) @ self.voltage_sq
            + pick(np.abs(with_current) ** 2) @ self.current_sq
            + pick(cross.real) @ self.p
            - pick(cross.imag) @ self.q
        )
        bound = np.ones((len(branch), self.case.n_periods))
        self._soft_upper(loading_sq, bound - 2 * self._margin, bound * rating[:, None] / 2)

    def _voltage_limits(self) -> None:
        """(18) for voltages, and the set points of ext_grids and gens."""
        held = self.case.injections.held_vm_pu.T
        is_held = ~np.isnan(held)
        self._hard_range(self.voltage_sq, *(np.where(is_held, held**2, side) for side in (-np.inf, np.inf)))
        low, high = (limit[:, None] for limit in self.case.feeder.node_limits())
        # A held voltage within its band needs no limit; one outside must show as a violation.
        low = np.where((low <= 0) | (held >= low - 1e-9), -np.inf, low**2 + self._margin / 5)
        high = np.where((high >= 2) | (held <= high + 1e-9), np.inf, high**2 - self._margin / 5)
        weight = np.full(held.shape, _VOLTAGE_WEIGHT / 2)
        self._soft_upper(self.voltage_sq, high, weight)
        self._soft_upper(-self.voltage_sq, -low, weight)

    def _unit_limits(self, power: Expression, name: str) -> None:
        """(19)."""
        injections = self.case.injections
        low, high = (injections.limits[f"{side}_{name}"].T / self.case.base_mva for side in ("min", "max"))
        is_ext_grid = (injections.units["element"] == "ext_grid").to_numpy()
        soft = (injections.units["soft"].to_numpy() & (is_ext_grid | (name == "q_mvar")))[:, None]
        soft = soft & (self._limits > Limits.HARD)
        self._hard_range(power, np.where(soft, -np.inf, low), np.where(soft, np.inf, high))
        margin, weight = np.where(low < high, self._margin / 2, 0), np.ones(low.shape)
        self._soft_upper(power, np.where(soft, high - margin, np.inf), weight)
        self._soft_upper(-power, np.where(soft, -low - margin, np.inf), weight)

    def _ramp_limits(self) -> None:
        """(16)."""
        case, units = self.case, self.case.injections.units
        up, down = (
            np.tile(units[[name]].to_numpy() * case.period_h / case.base_mva, case.n_periods - 1)
            for name in ("ramp_up_mw_per_h", "ramp_down_mw_per_h")
        )
        if up.size:
            self._hard_range(cp.diff(self.unit_p, axis=1), -down, up)

    def _storage(self) -> None:
        """Stored energy stays within its bounds, and ends no lower than it starts."""
        case, storage = self.case, self.case.storage
        if storage.empty:
            return
        shape, units = (len(storage), case.n_periods), storage.index.to_numpy()
        self.charge, self.discharge = cp.Variable(shape, nonneg=True), cp.Variable(shape, nonneg=True)
        self.energy = cp.Variable(shape)
        start, low, high = (
            np.tile(storage[[name]].to_numpy() / case.base_mva, case.n_periods)
            for name in ("start_mwh", "min_mwh", "max_mwh")
        )
        efficiency = storage["efficiency"].to_numpy()
        gain = _diagonal(efficiency) @ self.charge - _diagonal(1 / efficiency) @ self.discharge
        before = self.energy @ sparse.eye_array(case.n_periods, k=1, format="csr") + start * np.eye(1, case.n_periods)
        self.constraints += [
            self.unit_p[units] == self.charge - self.discharge,
            self.energy == before + case.period_h * gain,
        ]
        low[:, -1] = start[:, -1]
        self._hard_range(self.energy, low, high)
        for power, sign, name in ((self.charge, 1, "max_p_mw"), (self.discharge, -1, "min_p_mw")):
            most = np.maximum(sign * case.injections.limits[name].T[units], 0) / case.base_mva
            self._hard_range(power, np.full(shape, -np.inf), most)

    def _cost(self, power: Expression, curves: Curves) -> Expression:
        """The costs in (11), per hour and summed over the periods."""
        base = self.case.base_mva
        cost = cp.Constant(curves.constant.sum() * self.case.n_periods)
        if curves.linear.any():
            cost += (base * curves.linear.T).ravel(order="F") @ cp.vec(power, order="F")
        if curves.quadratic.any():
            # Squares of per-unit size keep the cone well scaled when this cost enters a constraint.
            weight = curves.quadratic / curves.quadratic.max()
            squares = cp.sum_squares(_diagonal(np.sqrt(weight))[weight > 0] @ power)
            cost += base**2 * curves.quadratic.max() * squares
        if len(curves.pieces):
            unit, slope, offset = curves.pieces.T
            distinct, owner = np.unique(unit, return_inverse=True)
            scale = base * self.case.price_scale
            highest = cp.Variable((len(distinct), self.case.n_periods))
            pieces = _diagonal(slope * base / scale) @ power[unit.astype(int)]
            self.constraints.append(highest[owner] >= pieces + np.tile(offset[:, None] / scale, self.case.n_periods))
            cost += scale * cp.sum(highest)
        return cost

    def _unserved(self, load_mw: Expression) -> Expression | None:
        if self._limits < Limits.SHEDDING or not len(self.case.stations):
            return None
        unserved = cp.Variable(load_mw.shape, nonneg=True)
        self.constraints.append(unserved <= load_mw)
        self._violations.append(_UNSERVED_WEIGHT / self.case.base_mva * cp.sum(unserved))
        return unserved

    def _hard_range(self, values: Expression, low: Floats, high: Floats) -> None:
        """Equal bounds become an equation, which leaves an interior-point method an interior."""
        fixed = low == high
        if fixed.any():
            self.constraints.append(_selected(values, fixed) == low.T[fixed.T])
        if (bounded := np.isfinite(low) & ~fixed).any():
            self.constraints.append(_selected(values, bounded) >= low.T[bounded.T])
        if (bounded := np.isfinite(high) & ~fixed).any():
            self.constraints.append(_selected(values, bounded) <= high.T[bounded.T])

    def _soft_upper(self, values: Expression, high: Floats, weight: Floats) -> None:
        """`weight` turns an excess into the per-unit power that it counts as."""
        if not (bounded := np.isfinite(high)).any():
            return
        bound = high.T[bounded.T]
        if self._limits > Limits.HARD:
            excess = cp.Variable(len(bound), nonneg=True)
            self._violations.append(weight.T[bounded.T] @ excess)
            bound = bound + excess
        self.constraints.append(_selected(values, bounded) <= bound)


def _selected(values: Expression, mask: np.ndarray) -> Expression:
    flat = cp.vec(values, order="F")
    return flat if mask.all() else flat[np.flatnonzero(mask.T)]
