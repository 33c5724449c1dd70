"""Power flows that stand alone, with the units and the taps as some result has set them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.grid.flow.bulk import bulk_operation
from pp_cpts.grid.flow.newton import Operation, PowerFlow
from pp_cpts.grid.limits.taps import with_taps
from pp_cpts.grid.limits.violations import unsolved_rows, violations_of
from pp_cpts.grid.reading.case import VOLTAGE_WEIGHT, GridCase

_NO_FLOW_USE = 10.0


@dataclass(frozen=True)
class Snapshots:
    """Arrays have a row for each."""

    case: GridCase
    draw_mw: Floats  # by station
    unit_power: np.ndarray
    vm_pu: Floats

    @classmethod
    def of_tables(cls, case: GridCase, draw_mw: Floats, *tables: pd.DataFrame) -> Snapshots:
        """From the units' active and reactive power and voltage, and the two tables of taps."""
        units = case.injections.units
        columns = pd.MultiIndex.from_frame(units[["element", "index"]])
        p_mw, q_mvar, at_units = (table.reindex(columns=columns).to_numpy(float) for table in tables[:3])
        vm_pu = np.ones((case.n_periods, case.feeder.network.n_nodes))
        vm_pu[:, units["node"]] = np.nan_to_num(at_units, nan=1.0)
        taps = {name: table for name, table in zip(("trafo", "trafo3w"), tables[3:]) if table.size}
        return cls(with_taps(case, taps) if taps else case, draw_mw, np.nan_to_num(p_mw + 1j * q_mvar), vm_pu)

    @classmethod
    def joined(cls, parts: Sequence[Snapshots]) -> Snapshots:
        arrays = (np.vstack([getattr(own, name) for own in parts]) for name in ("draw_mw", "unit_power", "vm_pu"))
        return cls(GridCase.joined([own.case for own in parts]), *arrays)

    def __len__(self) -> int:
        return len(self.draw_mw)

    def at(self, rows: Ints) -> Snapshots:
        return Snapshots(self.case.at(rows), self.draw_mw[rows], self.unit_power[rows], self.vm_pu[rows])

    def with_demand(self, demand: np.ndarray) -> Snapshots:
        return replace(self, case=replace(self.case, injections=replace(self.case.injections, demand=demand)))

    def scaled(self, share: Floats) -> Snapshots:
        """Return the snapshots with all load but the units' times a share, which is row x 1."""
        injections = self.case.injections
        injections = replace(injections, demand=share * injections.demand, zip_demand=share * injections.zip_demand)
        return replace(self, case=replace(self.case, injections=injections), draw_mw=share * self.draw_mw)

    def plus(self, buses: pd.Series | pd.Index, load_mw: np.ndarray) -> Snapshots:
        """With more load, which is row x bus and may be complex. That at an unsupplied bus takes no part."""
        if not len(buses):
            return self
        nodes, network = self.case.feeder.circuit.nodes(pd.Series(buses)), self.case.feeder.network
        added_mw = network.at_nodes(nodes[nodes >= 0]) @ load_mw.T[nodes >= 0]
        return self.with_demand(self.case.injections.demand + added_mw.T)

    def operation(self) -> Operation:
        return bulk_operation(PowerFlow(self.case), self.draw_mw, self.unit_power, self.vm_pu)

    def voltage_band(self) -> tuple[Floats, Floats]:
        """By node. Taps do not change it, and so one row serves all."""
        return self.case.at(np.zeros(1, int)).voltage_band()

    def use(self, operation: Operation | None = None) -> Floats:
        """Row x limit, with 1 at the limit: loadings, low voltages and the sources' import. 0.1 pu counts as 1."""
        operation, case = operation or self.operation(), self.case
        is_source = case.injections.units["source"].to_numpy()
        beyond_mw = (operation.unit_power.real - case.injections.limits["max_p_mw"])[:, is_source]
        beyond = VOLTAGE_WEIGHT * (self.voltage_band()[0] - operation.vm_pu), beyond_mw / case.base_mva
        return np.hstack([operation.loading, *(np.maximum(1 + own, 0) for own in beyond)])

    def highest_use(self, operation: Operation | None = None) -> Floats:
        """By row. A high voltage counts only once it breaks its limit, since more load lowers it."""
        operation = operation or self.operation()
        too_high = VOLTAGE_WEIGHT * (operation.vm_pu - self.voltage_band()[1]).max(axis=1)
        highest = np.maximum(self.use(operation).max(axis=1), np.where(too_high > 1e-4, 1 + too_high, 0))
        return np.nan_to_num(highest, nan=_NO_FLOW_USE)

    def violations(self, operation: Operation | None = None) -> pd.DataFrame:
        """Of the grid's limits. Ramps need an order in time, and are not judged."""
        operation = operation or self.operation()
        table = violations_of(self.case, operation)
        table = table[(table["element"] != "evcs") & ~table["limit"].str.startswith("ramp")]
        if len(unsolved := np.flatnonzero(np.isnan(operation.vm_pu[:, 0]))):
            table = pd.concat([own for own in (table, unsolved_rows(unsolved)) if len(own)])
        return table.reset_index(drop=True)
