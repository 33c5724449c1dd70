"""The quadratic programme by which operators serve a given load at least cost, at all sites that have equipment.

In each period t, a site chooses six variables, each between 0 and what its equipment allows:

    draw       from the grid, within the connection's limit; it costs the tariff
    overdraw   beyond that limit; it also costs a penalty, and is there so that every load has a schedule
    pv         the part of the solar power that is used; nothing is exported, so the rest is curtailed
    charge, discharge, stored      the battery's powers, and its level at the period's end

Three families of equations tie them together:

    balance    draw + overdraw + pv - charge + discharge = load
    storage    stored[t] - stored[t - 1] = efficiency * charge - discharge / efficiency, around the horizon
    peaks      each metered draw lies below the peak that a demand charge bills, as `peak_rows` writes it

Charging and discharging also cost wear, which grows with the square of the power. Without it, a battery would jump
from idle to full power at the slightest spread of tariffs, and the DSO's search would have no derivatives to follow.

To keep all numbers near 1, power is measured in a unit of each site's own size, energy in that unit times a period,
and money per MWh in the highest price. The vector x holds site x kind x period, less the variables that a site lacks,
and then each site's variables for its peaks.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sparse

from pp_cpts.charging.sites.interior import QuadraticProgramme, Rows
from pp_cpts.core.checks import Bools, Floats
from pp_cpts.model.elements.equipment import Equipment
from pp_cpts.model.tariffs.peaks import PeakCharge, peak_rows

DRAW, OVERDRAW, PV, CHARGE, DISCHARGE, STORED = _KINDS = range(6)
OVERDRAW_PENALTY = 10.0  # as a multiple of the highest price

_LEAST_UNIT_MW = 1e-3
_LEAST_POWER = 1e-9  # keeps a site without a battery from dividing by 0
_LEAST_ROOM = 1e-7  # lets a draw of 0 lie strictly within its bounds
_AMPLE_ROOM = 0.5

Peaks = Sequence[Sequence[PeakCharge]]  # by station


class SiteModel:
    """What stays the same in the programme whatever the tariff and the load: its variables, bounds and equations.

    Attributes
    ----------
    unit_mw
        Each site's unit of power, as a column.
    limit
        The limit on the draw, as site x period.
    high, is_used
        The variables' upper bounds, and which of them exist, as site x kind x period.
    n_flows
        How many of those exist. In x, the variables for the peaks follow them.
    peak_site, peak_per_mw
        The site and the rate of each variable for the peaks.
    """

    def __init__(
        self, equipment: Equipment, peaks: Peaks, is_equipped: Bools, typical_mw: Floats, period_h: float
    ) -> None:
        stations = equipment.stations
        self.n_periods = len(equipment.pv_mw)
        self._period_h = period_h

        size_mw = np.maximum(typical_mw, stations["battery_mw"])
        self.unit_mw = np.where(size_mw > 0, size_mw, equipment.pv_mw.max(axis=0) + _LEAST_UNIT_MW)[is_equipped, None]
        self.n_sites = len(self.unit_mw)
        self.limit = equipment.max_draw_mw[:, is_equipped].T / self.unit_mw
        self._battery_power = stations["battery_mw"][is_equipped, None] / self.unit_mw

        self.high = np.zeros((self.n_sites, len(_KINDS), self.n_periods))
        self.high[:, DRAW] = np.inf  # its limit comes later, with a margin
        self.high[:, OVERDRAW] = np.where(np.isfinite(self.limit), np.inf, 0)
        self.high[:, PV] = equipment.pv_mw[:, is_equipped].T / self.unit_mw
        self.high[:, CHARGE] = self.high[:, DISCHARGE] = self._battery_power
        self.high[:, STORED] = stations["battery_mwh"][is_equipped, None] / self.unit_mw / period_h
        self.is_used = self.high > 0
        self.n_flows = int(self.is_used.sum())

        # The solver needs the same number of equations for each site, so those with fewer peaks are padded.
        self.n_peak_rows = max(sum(len(charge.day) for charge in charges) for charges in peaks)
        self.peak_rows = [
            peak_rows(peaks[station], self.n_periods, self.n_peak_rows)
            for station in np.flatnonzero(is_equipped).tolist()
        ]
        self.peak_site = np.repeat(np.arange(self.n_sites), [len(rows.per_mw) for rows in self.peak_rows])
        self.peak_per_mw = np.concatenate([rows.per_mw for rows in self.peak_rows])
        self._floors = np.array([rows.floor_mw for rows in self.peak_rows]) / self.unit_mw

        self.rows = Rows(self._matrix(stations["battery_efficiency"][is_equipped]), self.n_sites, self.n_periods)
        self.first_peak_row = self.rows.shape[1] - self.n_peak_rows

    def programme(
        self, tariff: Floats, load_mw: Floats, *, price_unit: float, wear_per_mwh: float, softness: float, margin: float
    ) -> QuadraticProgramme:
        """Fill in a tariff and a load, both as site x period.

        `price_unit` is the highest price. `softness` weighs a barrier at the batteries' bounds, and `margin` is the
        share by which the draw stays below its limit.
        """
        is_used = self.is_used
        load = load_mw / self.unit_mw
        # The solver needs finite bounds. No schedule comes near this one.
        ample = 2 * (load.max(axis=1, keepdims=True) + 1) + self._battery_power
        high = np.where(np.isinf(self.high), ample[:, :, None], self.high)
        high[:, DRAW] = np.minimum(ample, self.limit * (1 - margin))
        highest_peak = 2 * ample[:, 0] + self._floors.max(axis=1, initial=0)

        # Where a site has nothing to export, a floor under its draw would only hold up a step in its price.
        low = np.zeros(is_used.shape)
        could_export = is_used[:, PV] | is_used[:, DISCHARGE]
        low[:, DRAW] = np.where(could_export, -_LEAST_ROOM, -_AMPLE_ROOM)

        cost = np.zeros(is_used.shape)
        cost[:, DRAW] = tariff / price_unit
        cost[:, OVERDRAW] = cost[:, DRAW] + OVERDRAW_PENALTY
        barrier = np.zeros(is_used.shape)
        barrier[:, [CHARGE, DISCHARGE, STORED]] = softness * self._battery_power[:, :, None]

        target = np.zeros(self.rows.shape)
        target[:, : self.n_periods] = load
        target[:, self.first_peak_row :] = self._floors

        zero_for_peaks = np.zeros(len(self.peak_site))
        return QuadraticProgramme(
            rows=self.rows,
            cost=np.append(cost[is_used], self.peak_per_mw / price_unit / self._period_h),
            curvature=np.append(self.curvature(wear_per_mwh / price_unit)[is_used], zero_for_peaks),
            target=target.ravel(),
            softness=np.append(barrier[is_used], zero_for_peaks),
            low=np.append(low[is_used], zero_for_peaks),
            high=np.append(high[is_used], highest_peak[self.peak_site]),
        )

    def curvature(self, wear: float) -> Floats:
        """Return the cost's second derivatives, as site x kind x period. `wear` is its slope at full power."""
        curvature = np.zeros(self.is_used.shape)
        curvature[:, CHARGE] = curvature[:, DISCHARGE] = wear / np.maximum(self._battery_power, _LEAST_POWER)
        return curvature

    def flows(self, x: Floats) -> Floats:
        """Unpack x into site x kind x period, without the variables for the peaks."""
        flows = np.zeros(self.is_used.shape)
        flows[self.is_used] = x[: self.n_flows]
        return flows

    def _matrix(self, efficiencies: Floats) -> sparse.csc_array:
        """Assemble the equations of all sites, with a column for each entry of x."""
        on_flows = [self._on_flows(efficiency, rows.on_draw) for efficiency, rows in zip(efficiencies, self.peak_rows)]
        n_other_rows = on_flows[0].shape[0] - self.n_peak_rows
        on_peaks = [
            sparse.vstack([sparse.csr_array((n_other_rows, len(rows.per_mw))), rows.on_variables])
            for rows in self.peak_rows
        ]
        on_used_flows = sparse.csc_array(sparse.block_diag(on_flows))[:, self.is_used.ravel()]
        return sparse.csc_array(sparse.hstack([on_used_flows, sparse.block_diag(on_peaks)]))

    def _on_flows(self, efficiency: float, metered: sparse.csr_array) -> sparse.csr_array:
        """Write one site's equations of balance, storage and peaks, with a block of columns for each kind."""
        n_periods = self.n_periods
        one = sparse.eye_array(n_periods)
        zero = sparse.csr_array((n_periods, n_periods))
        period_before = sparse.eye_array(n_periods, k=-1) + sparse.eye_array(n_periods, k=n_periods - 1)
        balance = [one, one, one, -one, one, zero]
        storage = [zero, zero, zero, -efficiency * one, one / efficiency, one - period_before]
        peaks = [metered, metered, None, None, None, None]
        families = [balance, storage, peaks] if self._battery_power.any() else [balance, peaks]
        return sparse.block_array(families, format="csr")
