"""Utilisation, the one measure of how near a grid is to its limits: 1 at an element's own limit, and more beyond.

A loading counts as its share of the loading allowed. A voltage counts as its distance from 1 pu, over the distance
that its limit allows. So 0.95 pu is 0.5 under a limit of 0.9, and 1 under a limit of 0.95.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats
from pp_cpts.grid.reading.feeder import RATED_ELEMENTS, bus_limits, max_loading
from pp_cpts.grid.reading.support import in_service
from pp_cpts.model.elements.net import Net

LIMIT_KEYS = ["element", "index", "limit"]  # the columns that tell one limit from another
_NARROWEST_ROOM_PU = 0.001  # a limit at or beyond 1 pu is measured from this far inside

Readings = dict[tuple[str, str], pd.DataFrame]  # period x index, by table and column of pandapower's results


def low_voltage_utilisation(vm_pu: Any, min_vm_pu: Any) -> Floats:
    """Measure voltages against their lower limits. Without a limit, which is 0 or less, it is 0."""
    room_pu = np.maximum(1 - min_vm_pu, _NARROWEST_ROOM_PU)
    with np.errstate(invalid="ignore"):
        return np.where(min_vm_pu > 0, np.maximum(1 + (min_vm_pu - vm_pu) / room_pu, 0), 0 * vm_pu)


def high_voltage_utilisation(vm_pu: Any, max_vm_pu: Any) -> Floats:
    """Measure voltages against their upper limits. Without a limit, which is infinite, it is 0."""
    room_pu = np.maximum(max_vm_pu - 1, _NARROWEST_ROOM_PU)
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(max_vm_pu), np.maximum(1 + (vm_pu - max_vm_pu) / room_pu, 0), 0 * vm_pu)


def utilisation_of_rows(violations: pd.DataFrame) -> Floats:
    """Measure each row of a table of broken limits. A period without a power flow is infinite."""
    value = violations["value"].to_numpy(float)
    bound = violations["bound"].to_numpy(float)
    limit = violations["limit"].to_numpy(object)
    with np.errstate(divide="ignore", invalid="ignore"):
        # A bound of 0, as on a source's export, has no size to measure by. There, 1 MW counts as the whole.
        by_share = 1 + np.abs(value - bound) / np.where(bound == 0, 1, np.abs(bound))
        by_voltage = [low_voltage_utilisation(value, bound), high_voltage_utilisation(value, bound)]
    utilisation = np.select([limit == "min_vm_pu", limit == "max_vm_pu"], by_voltage, by_share)
    return np.where(limit == "power_flow", np.inf, utilisation)


def worst_first(violations: pd.DataFrame) -> pd.DataFrame:
    return violations.iloc[np.argsort(-utilisation_of_rows(violations), kind="stable")]


def worst_by_limit(violations: pd.DataFrame, period_h: float = 1) -> pd.DataFrame:
    """Keep each broken limit's worst row, with the hours for which it is broken. The worst limit comes first."""
    ordered = worst_first(violations)
    hours = period_h * ordered.groupby(LIMIT_KEYS)["period"].transform("nunique")
    return ordered.assign(hours=hours.to_numpy()).drop_duplicates(LIMIT_KEYS, ignore_index=True)


@dataclass(frozen=True)
class GridLimits:
    """The limits on a net's loadings and voltages, by the index of each element."""

    max_loading_percent: dict[str, pd.Series]  # by table
    min_vm_pu: pd.Series
    max_vm_pu: pd.Series

    @classmethod
    def of(cls, net: Net) -> GridLimits:
        """Read them from the net's tables. A voltage that a source holds uses up nothing, so it gets no limit here."""
        band = bus_limits(net)
        is_held = band.index.isin(net.ext_grid["bus"][in_service(net.ext_grid)])
        is_held |= (band["min_vm_pu"] == band["max_vm_pu"]).to_numpy()
        return cls(
            max_loading_percent={element: max_loading(net[element], element) for element in RATED_ELEMENTS},
            min_vm_pu=band["min_vm_pu"].mask(is_held, 0.0),
            max_vm_pu=band["max_vm_pu"].mask(is_held, np.inf),
        )

    def utilisation(self, readings: Readings) -> dict[tuple[str, str], pd.DataFrame]:
        """Measure every reading. The tables are period x index, by element and limit."""
        vm_pu = readings["bus", "vm_pu"]
        low = low_voltage_utilisation(vm_pu.to_numpy(), self.min_vm_pu.reindex(vm_pu.columns).to_numpy())
        high = high_voltage_utilisation(vm_pu.to_numpy(), self.max_vm_pu.reindex(vm_pu.columns).to_numpy())
        tables = {
            ("bus", "min_vm_pu"): pd.DataFrame(low, vm_pu.index, vm_pu.columns),
            ("bus", "max_vm_pu"): pd.DataFrame(high, vm_pu.index, vm_pu.columns),
        }
        for element, allowed_percent in self.max_loading_percent.items():
            percent = readings.get((element, "loading_percent"))
            if percent is not None:
                tables[element, "max_loading_percent"] = percent / allowed_percent.reindex(percent.columns).to_numpy()
        return tables

    def max_utilisation(self, readings: Readings, violations: pd.DataFrame) -> Floats:
        """Find each period's highest utilisation. Other limits, such as a source's, count once they are broken."""
        highest = np.zeros(len(readings["bus", "vm_pu"]))
        for table in self.utilisation(readings).values():
            highest = np.fmax(highest, np.fmax.reduce(table.to_numpy(float), axis=1, initial=0))
        np.maximum.at(highest, violations["period"].to_numpy(int), utilisation_of_rows(violations))
        return highest
