"""The table of trips, validated against a road."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, Lookup, listed, shown
from pp_cpts.core.clock.periods import MAX_PERIODS
from pp_cpts.core.errors import Faults, InputError
from pp_cpts.model.road.links import Road

VEHICLE_COLUMNS = ("gv_vph", "ev_vph")  # gasoline and electric vehicles per hour
ALL_PERIODS = -1

_NODE_COLUMNS = ("origin", "destination")
_REQUIRED_COLUMNS = (*_NODE_COLUMNS, *VEHICLE_COLUMNS)
_COLUMNS = (*_REQUIRED_COLUMNS, "period")
_PERIOD = checks.Range(f"a whole number from 0 to {MAX_PERIODS - 1}", 0, MAX_PERIODS, low_allowed=True, whole=True)


def read_vehicles(trips: pd.DataFrame, column: str) -> Floats:
    return checks.column(trips, column, "trips", checks.NON_NEGATIVE)


def read_trips(road: Road, trips: Any) -> dict[str, np.ndarray]:
    """Return each column as an array. Nodes become positions in the road, and a blank period `ALL_PERIODS`."""
    if not isinstance(trips, pd.DataFrame) or trips.empty:
        raise InputError(
            "There is no demand: trips must be a DataFrame with at least one row, and the columns origin, "
            "destination, gv_vph and ev_vph."
        )
    _check_headings(trips)
    arrays: dict[str, np.ndarray] = {}
    faults = Faults()
    lookup = Lookup(road)
    for column in _NODE_COLUMNS:
        arrays[column] = lookup.positions(trips[column])
        unknown_nodes = trips[column][arrays[column] < 0]
        for row, node in unknown_nodes.iloc[: checks.MOST_FAULTY_ROWS].items():
            faults.add(
                f"trips, row {row}: {column} {shown(node)} is not a node of the road. Correct it, or add the node."
            )
    for column in VEHICLE_COLUMNS:
        with faults.gather():
            arrays[column] = read_vehicles(trips, column)
    with faults.gather():
        arrays["period"] = checks.column(trips, "period", "trips", _PERIOD, default=ALL_PERIODS).astype(np.int64)
    faults.raise_any()
    return arrays


def _check_headings(trips: pd.DataFrame) -> None:
    """Refuse a missing column, and one that looks like a misspelling of a column that is absent."""
    faults = Faults()
    absent = [column for column in _COLUMNS if column not in trips]
    for column in trips.columns.difference(_COLUMNS, sort=False):
        if suggestion := checks.likely(column, absent):
            faults.add(f"trips has a column {shown(column)}, which pp_cpts does not read.{suggestion}")
    for column in _REQUIRED_COLUMNS:
        if column in absent:
            faults.add(f"trips has no column {column!r}. It needs {listed(_REQUIRED_COLUMNS)}.")
    faults.raise_any()
