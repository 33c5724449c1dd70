"""What a run keeps of its power flows in one scenario."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.grid.flow.newton import Operation
from pp_cpts.grid.limits.snapshots import Snapshots
from pp_cpts.grid.limits.utilisation import GridLimits, Readings
from pp_cpts.grid.limits.violations import joined_violations, model_readings, unsolved_rows, violations_of
from pp_cpts.grid.reading.case import GridCase

# The names that results give to the readings.
READING_TABLES = {
    "vm_pu": ("bus", "vm_pu"),
    "line_loading_percent": ("line", "loading_percent"),
    "trafo_loading_percent": ("trafo", "loading_percent"),
    "trafo3w_loading_percent": ("trafo3w", "loading_percent"),
}
# What fixes a power flow beside the loads: the units' power and voltage by element and index, and the taps.
DISPATCH_TABLES = ("unit_mw", "unit_mvar", "unit_vm_pu", "tap_pos", "trafo3w_tap_pos")
_BY_PERIOD = ("import_mw", "loss_mw", "unsupplied_mw", "max_loading_percent", "max_utilisation")


@dataclass(frozen=True, eq=False)
class Flows:
    """The grid's state in each period. A period whose power flow has no solution is NaN."""

    tables: dict[str, pd.DataFrame]  # period x element, under the names of READING_TABLES and DISPATCH_TABLES
    violations: pd.DataFrame
    import_mw: Floats
    loss_mw: Floats
    unsupplied_mw: Floats  # of the loads that no source reaches
    max_loading_percent: Floats
    max_utilisation: Floats
    cost: float  # of generation and purchases
    retail_revenue: float  # from the loads that have a price_per_mwh

    @classmethod
    def of(cls, case: GridCase, operation: Operation, limits: GridLimits, readings: Readings | None = None) -> Flows:
        """Keep a solved power flow. Voltages and loadings are the model's own, unless `readings` are given."""
        readings = readings or model_readings(case, operation)
        violations = violations_of(case, operation, readings)
        unsolved = np.flatnonzero(np.isnan(operation.vm_pu).all(axis=1))
        if len(unsolved):
            violations = joined_violations([violations, unsolved_rows(unsolved)])
        tables = {name: readings[key].rename_axis(columns=key[0]) for name, key in READING_TABLES.items()}
        return cls(
            tables=tables | _dispatch_tables(case, operation),
            violations=violations,
            import_mw=operation.import_mw,
            loss_mw=operation.loss_mw,
            unsupplied_mw=case.unsupplied_mw,
            max_loading_percent=highest_loading_percent(readings),
            max_utilisation=limits.max_utilisation(readings, violations),
            cost=operation.cost,
            retail_revenue=operation.retail_revenue,
        )

    @classmethod
    def joined(cls, parts: Sequence[Flows], index: pd.Index) -> Flows:
        """Join the flows of blocks that follow each other. The parts give up their tables, which are large."""
        tables = {}
        for name, first_table in list(parts[0].tables.items()):
            values = np.concatenate([part.tables.pop(name).to_numpy() for part in parts])
            tables[name] = pd.DataFrame(values, index, first_table.columns, copy=False)
        firsts = np.cumsum([0, *(part.n_periods for part in parts)])
        shifted = [part.violations.assign(period=part.violations["period"] + at) for part, at in zip(parts, firsts)]
        return cls(
            tables=tables,
            violations=joined_violations(shifted).sort_values("period", kind="stable", ignore_index=True),
            cost=sum(part.cost for part in parts),
            retail_revenue=sum(part.retail_revenue for part in parts),
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in _BY_PERIOD},
        )

    @property
    def n_periods(self) -> int:
        return len(self.loss_mw)

    @property
    def readings(self) -> Readings:
        return {key: self.tables[name] for name, key in READING_TABLES.items()}

    @property
    def is_broken(self) -> np.ndarray:
        """Whether any limit is broken, by period."""
        return np.isin(np.arange(self.n_periods), self.violations["period"])

    def snapshots(self, case: GridCase, periods: slice | Ints, draw_mw: Floats) -> Snapshots:
        """Set up the power flows of some periods anew, on their case and with the units and taps as they were."""
        return Snapshots.of_tables(case, draw_mw, *(self.tables[name].iloc[periods] for name in DISPATCH_TABLES))


def without_shed_load(operation: Operation) -> Operation:
    """Blank the periods in which the stations got only a part of their load, since the whole has no power flow."""
    is_short = (operation.served_mw < operation.load_mw).any(axis=1)
    if not is_short.any():
        return operation
    blank = np.where(is_short, np.nan, 0)[:, None]
    return replace(operation, vm_pu=operation.vm_pu + blank, loading=operation.loading + blank)


def highest_loading_percent(readings: Readings) -> Floats:
    """Find each period's highest loading. It is NaN in a period without voltages."""
    vm_pu = readings["bus", "vm_pu"].to_numpy(float)
    highest = np.where(np.isnan(vm_pu).all(axis=1), np.nan, 0.0)
    for (_, column), table in readings.items():
        if column == "loading_percent":
            highest = np.maximum(highest, np.fmax.reduce(table.to_numpy(float), axis=1, initial=0))
    return highest


def _dispatch_tables(case: GridCase, operation: Operation) -> dict[str, pd.DataFrame]:
    units = case.injections.units
    columns = pd.MultiIndex.from_frame(units[["element", "index"]])
    no_taps = pd.DataFrame(index=range(case.n_periods))
    return {
        "unit_mw": pd.DataFrame(operation.unit_power.real, columns=columns),
        "unit_mvar": pd.DataFrame(operation.unit_power.imag, columns=columns),
        "unit_vm_pu": pd.DataFrame(operation.vm_pu[:, units["node"]], columns=columns),
        "tap_pos": case.taps["trafo"] if case.taps else no_taps,
        "trafo3w_tap_pos": case.taps["trafo3w"] if case.taps else no_taps,
    }
