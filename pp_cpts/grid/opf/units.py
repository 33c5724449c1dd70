"""The units' limits (16), (19), storage and costs (11), which every model of the network shares.

Vectors run over periods and, within each, over units. Powers are per unit on the case's base.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.checks import Floats
from pp_cpts.grid.opf.programme import Expression, Programme
from pp_cpts.grid.reading.case import GridCase
from pp_cpts.grid.reading.costs import Curves
from pp_cpts.grid.reading.network import from_places


@dataclass(frozen=True)
class ExtraCosts:
    """What the DSO minds beyond its bills."""

    peak_cost_per_mw: float = 0.0
    ramp_cost_per_mw: float = 0.0
    loss_price_per_mwh: float = 0.0
    import_cost_per_mwh: Floats | float = 0.0  # by period

    def of(self, import_mw: Floats, loss_mw: Floats, period_h: float) -> float:
        ramp_mw = np.abs(np.diff(import_mw)).sum()
        return float(
            self.peak_cost_per_mw * import_mw.max()
            + self.ramp_cost_per_mw * ramp_mw
            + period_h * (self.loss_price_per_mwh * loss_mw + self.import_cost_per_mwh * import_mw).sum()
        )


def each_period(n_periods: int, matrix: sparse.sparray | Floats) -> sparse.csr_array:
    return sparse.csr_array(sparse.kron(sparse.eye_array(n_periods), sparse.coo_array(matrix)))


def differences(n_periods: int, size: int) -> sparse.csr_array:
    """From each period to the next, for so many items."""
    rows, columns = (n_periods - 1) * size, n_periods * size
    return sparse.csr_array(sparse.eye_array(rows, columns, k=size) - sparse.eye_array(rows, columns))


class Units:
    """`margin` tightens the soft limits. `direction` is period x storage: 1 to only charge, -1 to only discharge."""

    def __init__(
        self,
        programme: Programme,
        case: GridCase,
        margin: float = 0.0,
        start: np.ndarray | None = None,
        direction: Floats | float = 0.0,
    ) -> None:
        self._programme, self._case = programme, case
        base, injections = case.base_mva, case.injections
        start = np.zeros(injections.limits["min_p_mw"].shape) if start is None else start
        self.p, self.q = self._power("p_mw", start.real, margin), self._power("q_mvar", start.imag, margin)
        self._ramp_limits()
        storage: tuple[Expression, Expression] = self._storage(direction) if len(case.storage) else (None, None)
        self.charge, self.discharge = storage
        hourly = self._cost(self.p, case.costs["p"]) + self._cost(self.q, case.costs["q"])
        if injections.unit_retail_per_mwh.any():
            hourly = hourly - programme.dot(base * injections.unit_retail_per_mwh.ravel(), self.p)
        self.net_cost = case.period_h * (hourly - injections.fixed_retail_per_h.sum())

    @cached_property
    def _import(self) -> Expression:
        is_source = self._case.injections.units["source"].to_numpy(dtype=float)[None]
        return self._programme.times(each_period(self._case.n_periods, is_source), self.p)

    def extra_cost(self, extras: ExtraCosts, loss_mw: Expression) -> Expression:
        """`loss_mw` is summed over the periods."""
        programme, case = self._programme, self._case
        cost = extras.loss_price_per_mwh * case.period_h * loss_mw if extras.loss_price_per_mwh else 0.0
        if np.any(extras.import_cost_per_mwh):
            per_pu = np.full(case.n_periods, case.period_h * case.base_mva) * extras.import_cost_per_mwh
            cost = programme.dot(per_pu, self._import) + cost
        if extras.peak_cost_per_mw:
            peak = programme.free(1)
            programme.within(programme.times(np.ones((case.n_periods, 1)), peak) - self._import, 0.0, np.inf)
            cost = programme.dot(np.full(1, extras.peak_cost_per_mw * case.base_mva), peak) + cost
        if extras.ramp_cost_per_mw and case.n_periods > 1:
            ramp, change = (
                programme.free(case.n_periods - 1),
                programme.times(differences(case.n_periods, 1), self._import),
            )
            programme.within(ramp - change, 0.0, np.inf)
            programme.within(ramp + change, 0.0, np.inf)
            cost = programme.dot(np.full(case.n_periods - 1, extras.ramp_cost_per_mw * case.base_mva), ramp) + cost
        return cost

    def _power(self, name: str, start: Floats, margin: float) -> Expression:
        """(19)."""
        low, high, soft = (part.ravel() for part in self._case.unit_band(name, margin))
        low, high = low / self._case.base_mva, high / self._case.base_mva
        hard = np.where(soft, -np.inf, low), np.where(soft, np.inf, high)
        power = self._programme.variable(*hard, start.ravel() / self._case.base_mva)
        self._programme.softly_within(power, np.where(soft, low, -np.inf), np.where(soft, high, np.inf), 1.0)
        return power

    def _ramp_limits(self) -> None:
        """(16). A slack takes what the grid leaves to it, so its ramps are soft."""
        case, units = self._case, self._case.injections.units
        up, down = (
            np.tile(units[name].to_numpy() * case.period_h / case.base_mva, case.n_periods - 1)
            for name in ("ramp_up_mw_per_h", "ramp_down_mw_per_h")
        )
        if np.isfinite([up, down]).any():
            change = self._programme.times(differences(case.n_periods, len(units)), self.p)
            soft = np.tile(units["source"].to_numpy(), case.n_periods - 1)
            self._programme.within(change, np.where(soft, -np.inf, -down), np.where(soft, np.inf, up))
            self._programme.softly_within(change, np.where(soft, -down, -np.inf), np.where(soft, up, np.inf), 1.0)

    def _storage(self, direction: Floats | float) -> tuple[Expression, Expression]:
        """Stored energy stays within its bounds, and ends no lower than it starts."""
        programme, case, storage = self._programme, self._case, self._case.storage
        n_periods, units, size = case.n_periods, storage.index.to_numpy(), case.n_periods * len(storage)

        def one_way(sign: int, limit: str) -> Expression:
            most = np.maximum(sign * case.injections.limits[limit][:, units], 0) / case.base_mva
            return programme.variable(np.zeros(size), np.where(direction == -sign, 0.0, most).ravel())

        charge, discharge = one_way(1, "max_p_mw"), one_way(-1, "min_p_mw")
        own = each_period(n_periods, from_places(units, len(case.injections.units)))
        programme.within(programme.times(own, self.p) - charge + discharge, 0.0, 0.0)
        low, high = (bound.ravel() / case.base_mva for bound in case.energy_band)
        start, efficiency = storage["start_mwh"].to_numpy() / case.base_mva, np.tile(storage["efficiency"], n_periods)
        energy = programme.variable(low, high, np.tile(start, n_periods))
        gain = programme.scaled(case.period_h * efficiency, charge) - programme.scaled(
            case.period_h / efficiency, discharge
        )
        rise = programme.times(sparse.eye_array(size) - sparse.eye_array(size, k=-len(storage)), energy)
        before = np.pad(start, (0, size - len(start)))
        programme.within(rise - gain, before, before)
        return charge, discharge

    def _cost(self, power: Expression, curves: Curves) -> Expression:
        """Per hour, and summed over the periods."""
        programme, base, n_periods = self._programme, self._case.base_mva, self._case.n_periods
        cost = programme.dot(base * curves.linear.ravel(), power) + curves.constant.sum() * n_periods
        if curves.quadratic.any():
            cost = cost + programme.sum_of_squares(np.tile(base**2 * curves.quadratic, n_periods), power)
        if len(curves.pieces):
            unit, slope, offset = curves.pieces.T
            distinct, owner = np.unique(unit, return_inverse=True)
            scale, highest = base * self._case.price_scale, programme.free(n_periods * len(distinct))
            pieces = from_places(unit.astype(int), len(curves.constant), slope * base / scale)
            above = programme.times(each_period(n_periods, from_places(owner, len(distinct))), highest)
            programme.within(
                above - programme.times(each_period(n_periods, pieces), power),
                np.tile(offset / scale, n_periods),
                np.inf,
            )
            cost = cost + programme.dot(np.full(n_periods * len(distinct), scale), highest)
        return cost
