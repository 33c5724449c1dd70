"""Everything that the model needs about a net in one scenario, validated and frozen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pp_cpts import _checks as checks
from pp_cpts._checks import Floats, Ints, listed
from pp_cpts.elements.evcs import Stations
from pp_cpts.elements.net import Net
from pp_cpts.elements.profiles import BASE, Profiles
from pp_cpts.errors import Faults, InputError
from pp_cpts.grid.costs import Curves, priced_elements, read_costs
from pp_cpts.grid.feeder import Feeder, build_feeder
from pp_cpts.grid.injections import Injections, read_injections, supplied_elements
from pp_cpts.grid.ppc import scratch_copy

MAX_BUS_PERIODS = 1_000_000  # buses x periods x scenarios
_PERCENT = checks.Range("a number from 0 to 100", 0, 100, low_allowed=True, high_allowed=True)
_EFFICIENCY = checks.Range("a number above 0 and at most 100", 0, 100, high_allowed=True)


@dataclass(frozen=True)
class GridCase:
    net: Net  # a private copy
    scenario: str
    period_h: float
    profiles: Profiles
    feeder: Feeder
    injections: Injections
    costs: dict[str, Curves]
    storage: pd.DataFrame  # by unit position: start_mwh, min_mwh, max_mwh, efficiency
    stations: Stations
    station_node: Ints
    typical_station_mw: Floats

    @property
    def n_periods(self) -> int:
        return len(self.injections.demand)

    @cached_property
    def node_mva(self) -> Floats:
        """The size of the power at each node. It only scales the model."""
        injections = self.injections
        size = np.abs(injections.demand).max(axis=0) + np.abs(self.feeder.circuit.shunt + self.feeder.branch_shunt)
        np.add.at(size, self.station_node, self.typical_station_mw)
        limits = np.abs(np.array(list(injections.limits.values())))
        unit_size = np.where(np.isfinite(limits), limits, 0).max(axis=(0, 1))
        unit_size[injections.positions("ext_grid")] = 0
        np.add.at(size, injections.units["node"], np.minimum(unit_size, 10 * size.sum() or np.inf))
        return size

    @cached_property
    def base_mva(self) -> float:
        """`net.sn_mva` may be far from the net's real size, so the largest feeder sets the base."""
        largest = max(self.feeder.downstream_sum(self.node_mva).max(initial=0), self.node_mva.max())
        return float(largest) or 1.0

    @cached_property
    def price_scale(self) -> float:
        """The size of the marginal costs, per MWh."""
        curves = self.costs["p"]
        ext_grids = self.injections.positions("ext_grid")
        marginal = np.abs(curves.linear).max(axis=0) + curves.quadratic * self.base_mva * 0.1
        np.maximum.at(marginal, curves.pieces[:, 0].astype(int), np.abs(curves.pieces[:, 1]))
        return float(marginal[ext_grids].max() or marginal.max() or 1.0)

    @cached_property
    def dearest_price(self) -> float:
        curves = self.costs["p"]
        return float(max(np.abs(curves.linear).max(), np.abs(curves.pieces[:, 1]).max(initial=0), self.price_scale))


def read_cases(
    net: Net,
    stations: Stations,
    profiles: Profiles,
    scenarios: Sequence[str],
    n_periods: int,
    period_h: float,
    typical_mw: Floats,
) -> list[GridCase]:
    """One case per scenario. They share the feeder."""
    size = len(net.bus) * n_periods * len(scenarios)
    if size > MAX_BUS_PERIODS:
        raise InputError(
            f"The grid has {size:,} buses x periods x scenarios, and the limit is {MAX_BUS_PERIODS:,}. "
            "Use fewer periods or scenarios, or study the feeders apart."
        )
    faults = Faults()
    if profiles.n_periods not in (None, n_periods):
        faults.add(
            f"The net's profiles have {profiles.n_periods} periods, but the demand or load has {n_periods}. "
            "Give both the same length."
        )
    for name in scenarios:
        if name != BASE and name not in profiles.scenarios:
            faults.add(
                f"The net has no profile for the scenario {name!r}.{checks.likely(name, profiles.scenarios)} Call "
                f"set_profile(..., scenario={name!r}), or name the base profiles with {BASE!r}."
            )
    with faults.gather():
        priced = priced_elements(net)
    readable = not faults.messages
    with faults.gather():
        feeder = build_feeder(net)
        station_node = feeder.circuit.nodes(stations.table["bus"])
        for name, bus in stations.table["bus"][station_node < 0].items():
            faults.add(
                f"Station {name!r} is at bus {bus}, which is unsupplied: it is out of service, or no ext_grid "
                "reaches it. Connect the bus, or move the station's load."
            )
        tables = supplied_elements(net, feeder.circuit)
        parts = []
        for name in scenarios if readable else ():
            injections = read_injections(tables, feeder.circuit, profiles, name, n_periods, priced)
            parts.append((name, injections, read_costs(net, injections), _storage(injections)))
    faults.raise_any()
    net = scratch_copy(net)
    return [
        GridCase(net, name, period_h, profiles, feeder, drawn, costs, storage, stations, station_node, typical_mw)
        for name, drawn, costs, storage in parts
    ]


def _storage(injections: Injections) -> pd.DataFrame:
    table = injections.elements["storage"].table[injections.elements["storage"].controllable]
    max_mwh = checks.column(table, "max_e_mwh", "net.storage (controllable)", checks.NON_NEGATIVE)
    min_mwh = checks.column(table, "min_e_mwh", "net.storage", checks.NON_NEGATIVE, 0.0)
    checks.ordered(min_mwh, max_mwh, ("min_e_mwh", "max_e_mwh"), "net.storage, row", table.index)
    half_full = 50 * (1 + np.divide(min_mwh, max_mwh, out=np.zeros(len(table)), where=max_mwh > 0))
    start_mwh = max_mwh * checks.column(table, "soc_percent", "net.storage", _PERCENT, half_full) / 100
    if (too_low := start_mwh < min_mwh - 1e-12).any():
        raise InputError(f"net.storage, rows {listed(table.index[too_low])} start below min_e_mwh. Raise soc_percent.")
    efficiency = checks.column(table, "efficiency_percent", "net.storage", _EFFICIENCY, 100.0)
    units = injections.positions("storage")
    return pd.DataFrame(
        {
            "start_mwh": start_mwh,
            "min_mwh": min_mwh,
            "max_mwh": max_mwh,
            # SimBench writes 0.95 for 95%.
            "efficiency": np.where(efficiency <= 1, efficiency, efficiency / 100),
        },
        units[injections.units["index"][units].isin(table.index)],
    )
