"""Finding the limits that a power flow breaks, as a table with a row for each limit and period."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats, Ints, is_blank
from pp_cpts.grid.flow.newton import Operation
from pp_cpts.grid.limits.utilisation import Readings
from pp_cpts.grid.reading.case import GridCase
from pp_cpts.grid.reading.feeder import RATED_ELEMENTS

VOLTAGE_TOLERANCE_PU = 1e-5
POWER_TOLERANCE = 5e-5  # of the base power
_LOADING_TOLERANCE_PERCENT = 0.01
_DRAW_TOLERANCE_MW = 1e-5
_COLUMN_TYPES = {
    "element": object,
    "index": np.int64,
    "name": object,
    "period": np.int64,
    "limit": object,
    "bound": float,
    "value": float,
    "excess": float,
}


class _Limited(NamedTuple):
    """One kind of limit on the rows of one table."""

    element: str
    limit: str
    values: pd.DataFrame  # period x index
    bounds: Floats  # by index, or period x index
    tolerance: float


def model_readings(case: GridCase, operation: Operation) -> Readings:
    """Turn our own power flow into the voltages and loadings that `pp.runpp` should give."""
    rated = case.feeder.rated
    node_of_bus = case.feeder.circuit.node_of_bus
    vm_pu = np.where(node_of_bus >= 0, operation.vm_pu[:, node_of_bus], np.nan)
    readings = {("bus", "vm_pu"): pd.DataFrame(vm_pu, columns=node_of_bus.index)}
    for element in RATED_ELEMENTS:
        index = case.net[element].index
        is_of_element = (rated["element"] == element).to_numpy()
        row_of_end = index.get_indexer(rated["index"][is_of_element])
        percent_at_ends = operation.loading.T[is_of_element] * rated["percent"].to_numpy()[is_of_element, None]
        # An element's loading is that of its fullest end. Each pass takes one end of every element.
        end_number = pd.Series(row_of_end).groupby(row_of_end).cumcount().to_numpy()
        percent = np.zeros((len(index), case.n_periods))
        for number in np.unique(end_number):
            rows = row_of_end[end_number == number]
            percent[rows] = np.maximum(percent[rows], percent_at_ends[end_number == number])
        readings[element, "loading_percent"] = pd.DataFrame(percent.T, columns=index)
    return readings


def violations_of(case: GridCase, operation: Operation, readings: Readings | None = None) -> pd.DataFrame:
    """List the broken limits. Voltages and loadings are judged by `readings` where those are given."""
    limited = [
        *_network_limits(case, readings or model_readings(case, operation)),
        *_generator_limits(case, operation),
        *_station_limits(case, operation),
    ]
    tables = [table for kind in limited if (table := _broken_rows(case, kind)) is not None]
    return pd.concat(tables, ignore_index=True).astype(_COLUMN_TYPES) if tables else no_violations()


def no_violations() -> pd.DataFrame:
    return pd.DataFrame({name: np.empty(0, kind) for name, kind in _COLUMN_TYPES.items()})


def joined_violations(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack tables of broken limits. The empty ones are left out, since pandas would take types from them."""
    filled = [table for table in tables if len(table)]
    return pd.concat(filled or tables[:1], ignore_index=True)


def unsolved_rows(periods: Ints) -> pd.DataFrame:
    """Make the rows for periods whose power flow has no solution."""
    cells = ("net", 0, "", periods, "power_flow", 0.0, np.nan, np.inf)
    return pd.DataFrame(dict(zip(_COLUMN_TYPES, cells)))


def _network_limits(case: GridCase, readings: Readings) -> Iterator[_Limited]:
    for element in RATED_ELEMENTS:
        bounds = case.feeder.max_loading_percent[element].to_numpy()
        percent = readings[element, "loading_percent"]
        yield _Limited(element, "max_loading_percent", percent, bounds, _LOADING_TOLERANCE_PERCENT)
    for limit, bounds_pu in case.feeder.bus_limits.items():
        yield _Limited("bus", str(limit), readings["bus", "vm_pu"], bounds_pu.to_numpy(), VOLTAGE_TOLERANCE_PU)


def _generator_limits(case: GridCase, operation: Operation) -> Iterator[_Limited]:
    """Give the limits of sources and gens, which can break them since they deliver what the grid leaves."""
    units = case.injections.units
    tolerance_mw = POWER_TOLERANCE * case.base_mva
    for element in ("ext_grid", "gen"):
        positions = case.injections.positions(element)
        if not len(positions):
            continue
        index = units["index"].to_numpy()[positions]
        p_mw = pd.DataFrame(operation.unit_power[:, positions].real, columns=index)
        q_mvar = pd.DataFrame(operation.unit_power[:, positions].imag, columns=index)
        for limit, bounds in case.injections.limits.items():
            power = p_mw if limit.endswith("p_mw") else q_mvar
            yield _Limited(element, limit, power, bounds[:, positions], tolerance_mw)
        rise_mw_per_h = pd.DataFrame(np.diff(p_mw, axis=0, prepend=p_mw[:1]) / case.period_h, columns=index)
        for limit, change in (("ramp_up_mw_per_h", rise_mw_per_h), ("ramp_down_mw_per_h", -rise_mw_per_h)):
            yield _Limited(element, limit, change, units[limit].to_numpy()[positions], tolerance_mw / case.period_h)


def _station_limits(case: GridCase, operation: Operation) -> Iterator[_Limited]:
    draw_mw = pd.DataFrame(operation.load_mw, columns=case.stations.rows)
    yield _Limited("evcs", "max_draw_mw", draw_mw, case.equipment.max_draw_mw, _DRAW_TOLERANCE_MW)
    unserved_mw = pd.DataFrame(operation.load_mw - operation.served_mw, columns=case.stations.loads)
    yield _Limited("load", "unserved_mw", unserved_mw, np.zeros(1), 0.0)


def _broken_rows(case: GridCase, limited: _Limited) -> pd.DataFrame | None:
    values, bounds = np.broadcast_arrays(limited.values.to_numpy(), limited.bounds)
    excess = bounds - values if limited.limit.startswith("min") else values - bounds
    position, period = np.nonzero(limited.tolerance < excess.T)
    if not len(period):
        return None
    index = limited.values.columns[position]
    names = case.net[limited.element]["name"][index.unique()].map(lambda name: "" if is_blank(name) else str(name))
    return pd.DataFrame(
        {
            "element": limited.element,
            "index": index,
            "name": names[index].to_numpy(),
            "period": period,
            "limit": limited.limit,
            "bound": bounds[period, position],
            "value": values[period, position],
            "excess": excess[period, position],
        }
    )
