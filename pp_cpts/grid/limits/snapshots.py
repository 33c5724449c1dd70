"""Power flows that stand alone, with the units and the taps as some run has set them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.grid.flow.bulk import bulk_operation
from pp_cpts.grid.flow.newton import Operation, PowerFlow
from pp_cpts.grid.limits.taps import with_taps
from pp_cpts.grid.limits.utilisation import high_voltage_utilisation, low_voltage_utilisation
from pp_cpts.grid.limits.violations import joined_violations, unsolved_rows, violations_of
from pp_cpts.grid.reading.case import GridCase

_NO_FLOW_UTILISATION = 10.0  # finite, so that a search can still compare
_BROKEN = 1.0001


@dataclass(frozen=True)
class Snapshots:
    """Moments of one grid, in no order in time. Every array has a row for each."""

    case: GridCase
    draw_mw: Floats  # by station
    unit_power: np.ndarray  # complex, by unit
    vm_pu: Floats  # by node: the voltages that the units set, and a first guess elsewhere

    @classmethod
    def of_tables(
        cls,
        case: GridCase,
        draw_mw: Floats,
        unit_mw: pd.DataFrame,
        unit_mvar: pd.DataFrame,
        unit_vm_pu: pd.DataFrame,
        tap_pos: pd.DataFrame,
        trafo3w_tap_pos: pd.DataFrame,
    ) -> Snapshots:
        """Set a case's units and taps from a run's tables. A unit that they lack stands as near to 0 as it may."""
        units = case.injections.units
        columns = pd.MultiIndex.from_frame(units[["element", "index"]])
        p_mw, q_mvar, at_units_pu = (
            table.reindex(columns=columns).to_numpy(float) for table in (unit_mw, unit_mvar, unit_vm_pu)
        )
        vm_pu = np.ones((case.n_periods, case.feeder.network.n_nodes))
        vm_pu[:, units["node"]] = np.nan_to_num(at_units_pu, nan=1.0)
        taps = {element: table for element, table in (("trafo", tap_pos), ("trafo3w", trafo3w_tap_pos)) if table.size}
        return cls(with_taps(case, taps) if taps else case, draw_mw, np.nan_to_num(p_mw + 1j * q_mvar), vm_pu)

    @classmethod
    def joined(cls, parts: Sequence[Snapshots]) -> Snapshots:
        arrays = (np.vstack([getattr(part, name) for part in parts]) for name in ("draw_mw", "unit_power", "vm_pu"))
        return cls(GridCase.joined([part.case for part in parts]), *arrays)

    def __len__(self) -> int:
        return len(self.draw_mw)

    def at(self, rows: Ints) -> Snapshots:
        return Snapshots(self.case.at(rows), self.draw_mw[rows], self.unit_power[rows], self.vm_pu[rows])

    def scaled(self, share: Floats) -> Snapshots:
        """Return the snapshots with all load but the units' times a share, which is row x 1."""
        injections = self.case.injections
        injections = replace(injections, demand=share * injections.demand, zip_demand=share * injections.zip_demand)
        return replace(self, case=replace(self.case, injections=injections), draw_mw=share * self.draw_mw)

    def plus(self, buses: pd.Series | pd.Index, load_mw: np.ndarray) -> Snapshots:
        """Add load of constant power, which is row x bus and may be complex. An unsupplied bus takes none."""
        if not len(buses):
            return self
        nodes = self.case.feeder.circuit.nodes(pd.Series(buses))
        added_mw = self.case.feeder.network.at_nodes(nodes[nodes >= 0]) @ load_mw.T[nodes >= 0]
        injections = replace(self.case.injections, demand=self.case.injections.demand + added_mw.T)
        return replace(self, case=replace(self.case, injections=injections))

    def operation(self) -> Operation:
        """Solve the power flows. One without a solution is NaN."""
        return bulk_operation(PowerFlow(self.case), self.draw_mw, self.unit_power, self.vm_pu)

    def voltage_band(self) -> tuple[Floats, Floats]:
        """Give each node's voltage limits. Taps do not change them, so one row serves all."""
        return self.case.at(np.zeros(1, int)).voltage_band()

    def utilisation(self, operation: Operation | None = None) -> Floats:
        """Measure the limits that more load strains, row x limit: loadings, low voltages and the sources' import."""
        operation = operation or self.operation()
        is_source = self.case.injections.units["source"].to_numpy()
        beyond_mw = (operation.unit_power.real - self.case.injections.limits["max_p_mw"])[:, is_source]
        by_import = np.maximum(1 + beyond_mw / self.case.base_mva, 0)
        by_voltage = low_voltage_utilisation(operation.vm_pu, self.voltage_band()[0])
        return np.hstack([operation.loading, by_voltage, by_import])

    def highest_utilisation(self, operation: Operation | None = None) -> Floats:
        """Find each row's highest utilisation. A high voltage counts only once it is broken, since load lowers it."""
        operation = operation or self.operation()
        by_high_voltage = high_voltage_utilisation(operation.vm_pu, self.voltage_band()[1]).max(axis=1)
        highest = np.maximum(self.utilisation(operation).max(axis=1), by_high_voltage * (by_high_voltage > _BROKEN))
        return np.nan_to_num(highest, nan=_NO_FLOW_UTILISATION)

    def violations(self, operation: Operation | None = None) -> pd.DataFrame:
        """List the grid's broken limits. Ramps need an order in time, and are not judged."""
        operation = operation or self.operation()
        table = violations_of(self.case, operation)
        table = table[(table["element"] != "evcs") & ~table["limit"].str.startswith("ramp")]
        unsolved = np.flatnonzero(np.isnan(operation.vm_pu[:, 0]))
        return joined_violations([table, unsolved_rows(unsolved)])
