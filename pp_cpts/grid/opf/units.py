"""The units' limits, storage and costs, which every model of the network shares. Numbers are the paper's equations.

Vectors run over periods and, within each, over units. Powers are per unit on the case's base.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from pp_cpts.core.checks import Bools, Floats
from pp_cpts.grid.flow.operation import ramp_band_mw
from pp_cpts.grid.opf.programme import Expression, Programme
from pp_cpts.grid.reading.case import GridCase
from pp_cpts.grid.reading.costs import Curves
from pp_cpts.grid.reading.network import from_places


@dataclass(frozen=True)
class ExtraCosts:
    """What the distribution system operator (DSO) minds beyond its bills."""

    peak_cost_per_mw: float = 0.0  # of the highest import
    ramp_cost_per_mw: float = 0.0  # of each change in the import
    loss_price_per_mwh: float = 0.0
    import_cost_per_mwh: Floats | float = 0.0  # by period

    def of(self, import_mw: Floats, loss_mw: Floats, period_h: float) -> float:
        """Return the extra costs of these imports and losses by period."""
        ramp_mw = np.abs(np.diff(import_mw)).sum()
        return float(
            self.peak_cost_per_mw * import_mw.max()
            + self.ramp_cost_per_mw * ramp_mw
            + period_h * (self.loss_price_per_mwh * loss_mw + self.import_cost_per_mwh * import_mw).sum()
        )


def each_period(n_periods: int, matrix: sparse.sparray | Floats) -> sparse.csr_array:
    """Return the block-diagonal matrix that applies this one in each period."""
    return sparse.csr_array(sparse.kron(sparse.eye_array(n_periods), sparse.coo_array(matrix)))


def differences(n_periods: int, size: int) -> sparse.csr_array:
    """Return the matrix that gives the change of `size` items from each period to the next."""
    shape = ((n_periods - 1) * size, n_periods * size)
    return sparse.csr_array(sparse.eye_array(*shape, k=size) - sparse.eye_array(*shape))


class Units:
    """The variables and constraints of a case's units, added to a programme.

    Parameters
    ----------
    margin
        How far inside the soft limits to aim.
    start
        The complex power, as period x unit, from which a local solver sets out.
    direction
        Period x storage: 1 to only charge, -1 to only discharge, and 0 for either.

    Attributes
    ----------
    p, q
        The units' power.
    charge, discharge
        The storages' power, or None if there is no storage.
    net_cost
        The cost (11) over all periods, less the retail revenue.
    """

    def __init__(
        self,
        programme: Programme,
        case: GridCase,
        margin: float = 0.0,
        start: np.ndarray | None = None,
        direction: Floats | float = 0.0,
    ) -> None:
        self._programme = programme
        self._case = case
        injections = case.injections
        if start is None:
            start = np.zeros((case.n_periods, len(injections.units)))
        self.p = self._power("p_mw", start.real, margin)
        self.q = self._power("q_mvar", start.imag, margin)
        self._limit_ramps()
        self.charge: Expression = None
        self.discharge: Expression = None
        if len(case.storage):
            self._add_storage(direction)
        hourly = self._cost(self.p, case.costs["p"]) + self._cost(self.q, case.costs["q"])
        if injections.unit_retail_per_mwh.any():
            hourly = hourly - programme.dot(case.base_mva * injections.unit_retail_per_mwh.ravel(), self.p)
        self.net_cost = case.period_h * (hourly - injections.fixed_retail_per_h.sum())

    @cached_property
    def _import(self) -> Expression:
        """The sources' active power, by period."""
        is_source = self._case.injections.units["source"].to_numpy(dtype=float)[None]
        return self._programme.times(each_period(self._case.n_periods, is_source), self.p)

    def extra_cost(self, extras: ExtraCosts, loss_mw: Expression) -> Expression:
        """Model what `ExtraCosts.of` computes. `loss_mw` is summed over the periods."""
        programme = self._programme
        case = self._case
        n_periods = case.n_periods
        cost = extras.loss_price_per_mwh * case.period_h * loss_mw if extras.loss_price_per_mwh else 0.0
        if np.any(extras.import_cost_per_mwh):
            per_pu = np.full(n_periods, case.period_h * case.base_mva) * extras.import_cost_per_mwh
            cost = programme.dot(per_pu, self._import) + cost
        if extras.peak_cost_per_mw:
            peak = programme.free(1)
            programme.within(programme.times(np.ones((n_periods, 1)), peak) - self._import, 0.0, np.inf)
            cost = programme.dot(np.full(1, extras.peak_cost_per_mw * case.base_mva), peak) + cost
        if extras.ramp_cost_per_mw and n_periods > 1:
            ramp = programme.free(n_periods - 1)
            change = programme.times(differences(n_periods, 1), self._import)
            programme.within(ramp - change, 0.0, np.inf)
            programme.within(ramp + change, 0.0, np.inf)
            cost = programme.dot(np.full(n_periods - 1, extras.ramp_cost_per_mw * case.base_mva), ramp) + cost
        return cost

    def _power(self, name: str, start: Floats, margin: float) -> Expression:
        """Add the units' "p_mw" or "q_mvar" as a variable within its limits (19)."""
        base_mva = self._case.base_mva
        low_mw, high_mw, is_soft = self._case.unit_band(name, margin)
        is_soft = is_soft.ravel()
        band = (low_mw.ravel() / base_mva, high_mw.ravel() / base_mva)
        power = self._programme.variable(*_only_where(~is_soft, *band), start.ravel() / base_mva)
        self._programme.softly_within(power, *_only_where(is_soft, *band), weight=1.0)
        return power

    def _limit_ramps(self) -> None:
        """Limit the ramps (16). A slack takes what the grid leaves to it, so its ramps are soft."""
        case = self._case
        units = case.injections.units
        n_changes = case.n_periods - 1
        band = [np.tile(bound_mw / case.base_mva, n_changes) for bound_mw in ramp_band_mw(case)]
        if np.isfinite(band).any():
            change = self._programme.times(differences(case.n_periods, len(units)), self.p)
            is_soft = np.tile(units["source"].to_numpy(), n_changes)
            self._programme.within(change, *_only_where(~is_soft, *band))
            self._programme.softly_within(change, *_only_where(is_soft, *band), weight=1.0)

    def _add_storage(self, direction: Floats | float) -> None:
        """Split each storage's power into charge and discharge, and keep its energy within its band."""
        programme = self._programme
        case = self._case
        storage = case.storage
        units = storage.index.to_numpy()
        n_periods = case.n_periods
        size = n_periods * len(storage)

        def one_way(sign: int, limit: str) -> Expression:
            most = np.maximum(sign * case.injections.limits[limit][:, units], 0) / case.base_mva
            return programme.variable(np.zeros(size), np.where(direction == -sign, 0.0, most).ravel())

        self.charge = one_way(1, "max_p_mw")
        self.discharge = one_way(-1, "min_p_mw")
        of_storage = each_period(n_periods, from_places(units, len(case.injections.units)))
        programme.within(programme.times(of_storage, self.p) - self.charge + self.discharge, 0.0, 0.0)

        low, high = (bound_mwh.ravel() / case.base_mva for bound_mwh in case.energy_band)
        start = storage["start_mwh"].to_numpy() / case.base_mva
        energy = programme.variable(low, high, np.tile(start, n_periods))
        efficiency = np.tile(storage["efficiency"], n_periods)
        stored = programme.scaled(case.period_h * efficiency, self.charge)
        released = programme.scaled(case.period_h / efficiency, self.discharge)
        # The first period has none before it to rise from, so its row equals the energy at the start.
        rise = programme.times(sparse.eye_array(size) - sparse.eye_array(size, k=-len(storage)), energy)
        carried_in = np.pad(start, (0, size - len(start)))
        programme.within(rise - (stored - released), carried_in, carried_in)

    def _cost(self, power: Expression, curves: Curves) -> Expression:
        """Return the cost per hour, summed over the periods."""
        programme = self._programme
        base_mva = self._case.base_mva
        n_periods = self._case.n_periods
        cost = programme.dot(base_mva * curves.linear.ravel(), power) + curves.constant.sum() * n_periods
        if curves.quadratic.any():
            cost = cost + programme.sum_of_squares(np.tile(base_mva**2 * curves.quadratic, n_periods), power)
        if len(curves.pieces):
            cost = cost + self._piecewise_cost(power, curves)
        return cost

    def _piecewise_cost(self, power: Expression, curves: Curves) -> Expression:
        """Model piecewise linear costs by their epigraph: a variable for each unit that lies above all its pieces."""
        programme = self._programme
        base_mva = self._case.base_mva
        n_periods = self._case.n_periods
        scale = base_mva * self._case.price_scale
        unit, slope, offset = curves.pieces.T
        priced_units, owner = np.unique(unit, return_inverse=True)
        n_costs = n_periods * len(priced_units)
        scaled_cost = programme.free(n_costs)
        of_owner = each_period(n_periods, from_places(owner, len(priced_units)))
        slopes = each_period(n_periods, from_places(unit.astype(int), len(curves.constant), slope * base_mva / scale))
        above_slopes = programme.times(of_owner, scaled_cost) - programme.times(slopes, power)
        programme.within(above_slopes, np.tile(offset / scale, n_periods), np.inf)
        return programme.dot(np.full(n_costs, scale), scaled_cost)


def _only_where(applies: Bools, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Return bounds that are infinite wherever they do not apply."""
    return np.where(applies, low, -np.inf), np.where(applies, high, np.inf)
