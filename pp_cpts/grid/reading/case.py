"""Everything that the model needs about a net in one scenario, validated and frozen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from pp_cpts.core import checks
from pp_cpts.core.checks import Bools, Floats, Ints, listed
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.core.memory import refuse_beyond_memory
from pp_cpts.grid.reading.costs import Curves, priced_elements, read_costs
from pp_cpts.grid.reading.feeder import Feeder, build_feeder
from pp_cpts.grid.reading.injections import Injections, read_injections, supplied_elements, unsupplied_consumers
from pp_cpts.grid.reading.magnitudes import warn_of_wrong_units
from pp_cpts.grid.reading.network import Network, at_places
from pp_cpts.grid.reading.outages import cut_off_charging
from pp_cpts.grid.reading.ppc import scratch_copy
from pp_cpts.grid.reading.support import check_elements, element_name, tap_controllers
from pp_cpts.model.elements.equipment import Equipment
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import BASE, Profiles
from pp_cpts.model.elements.stations import Stations

MAX_BUS_PERIODS = 1_000_000  # buses x periods x scenarios
_BYTES_PER_BUS_PERIOD = 10_000  # measured; most of it is the conic solver's
VOLTAGE_WEIGHT = 10.0  # 0.1 pu outside the band counts as much as an overload by the whole base power
UNSERVED_WEIGHT = 100.0
Taps = dict[str, pd.DataFrame]  # period x index, for "trafo" and "trafo3w"
_BY_PERIOD = ("demand", "zip_demand", "held_vm_pu", "fixed_retail_per_h", "unit_retail_per_mwh", "unsupplied_mw")
_PERCENT = checks.Range("a number from 0 to 100", 0, 100, low_allowed=True, high_allowed=True)
_EFFICIENCY = checks.Range("a number above 0 and at most 100", 0, 100, high_allowed=True)


@dataclass(frozen=True)
class GridCase:
    net: Net  # a private copy
    scenario: str
    profiles: Profiles
    feeders: list[Feeder]  # by period; they differ only where taps move
    injections: Injections
    costs: dict[str, Curves]
    storage: pd.DataFrame  # by unit position: start_mwh, min_mwh, max_mwh, efficiency
    stations: Stations
    station_node: Ints
    typical_station_mw: Floats
    runs_control: bool
    taps: Taps | None = None  # where controllers have set them

    @property
    def n_periods(self) -> int:
        return len(self.injections.demand)

    @property
    def period_h(self) -> float:
        return self.profiles.clock.period_h

    @property
    def time(self) -> pd.DatetimeIndex | None:
        return self.profiles.clock.time

    @cached_property
    def equipment(self) -> Equipment:
        return Equipment.of(self.stations, self.profiles)

    @property
    def feeder(self) -> Feeder:
        return self.feeders[0]

    @cached_property
    def distinct_feeders(self) -> list[Feeder]:
        return list({id(feeder): feeder for feeder in self.feeders}.values())

    @cached_property
    def feeder_of_period(self) -> Ints:
        """Positions in `distinct_feeders`."""
        return pd.factorize(np.array([id(feeder) for feeder in self.feeders]))[0]

    @cached_property
    def network(self) -> Network:
        """Of all periods. The vectors of the models run over its nodes and branches, or over periods and units."""
        return Network.joined([feeder.network for feeder in self.feeders])

    def with_profiles(self, profiles: Profiles) -> GridCase:
        """The same net in other periods."""
        n_periods, tables = (
            profiles.clock.n_periods,
            {name: own.table for name, own in self.injections.elements.items()},
        )
        priced = priced_elements(self.net)
        injections = read_injections(self.net, tables, self.feeder.circuit, profiles, self.scenario, n_periods, priced)
        costs = read_costs(self.net, injections)
        return replace(self, profiles=profiles, feeders=[self.feeder] * n_periods, injections=injections, costs=costs)

    def at(self, periods: Ints) -> GridCase:
        """For the power flows of some periods, which may repeat."""
        arrays = {key: values[periods] for key, values in self._by_period().items()}
        return self._with_rows([self.feeders[period] for period in periods.tolist()], arrays)

    @staticmethod
    def joined(cases: Sequence[GridCase]) -> GridCase:
        """For the power flows of all their periods. They are of one net."""
        parts = [case._by_period() for case in cases]
        arrays = {key: np.concatenate([own[key] for own in parts]) for key in parts[0]}
        return cases[0]._with_rows([feeder for case in cases for feeder in case.feeders], arrays)

    def _by_period(self) -> dict[str, np.ndarray]:
        return {
            **{name: getattr(self.injections, name) for name in _BY_PERIOD},
            **self.injections.limits,
            **{name: curves.linear for name, curves in self.costs.items()},
            **{name: table.to_numpy() for name, table in (self.taps or {}).items()},
        }

    def _with_rows(self, feeders: list[Feeder], arrays: dict[str, Any]) -> GridCase:
        limits = {name: arrays[name] for name in self.injections.limits}
        return replace(
            self,
            profiles=Profiles({}, Clock(len(feeders), self.period_h)),
            feeders=feeders,
            injections=replace(self.injections, limits=limits, **{name: arrays[name] for name in _BY_PERIOD}),
            costs={name: replace(curves, linear=arrays[name]) for name, curves in self.costs.items()},
            taps=self.taps
            and {name: pd.DataFrame(arrays[name], columns=own.columns) for name, own in self.taps.items()},
        )

    def times(self, matrix: str, voltage: np.ndarray, rows: Ints | None = None) -> np.ndarray:
        """Each period's matrix of its `Network`, or these rows of it, times its voltages, which are period x node."""
        matrices = [getattr(feeder.network, matrix) for feeder in self.distinct_feeders]
        if rows is not None:
            used = np.unique(np.concatenate([own[rows].indices for own in matrices]))
            matrices, voltage = [own[rows][:, used] for own in matrices], voltage[:, used]
        if len(matrices) == 1:
            return (matrices[0] @ voltage.T).T
        product = np.empty((len(voltage), matrices[0].shape[0]), complex)
        for number, own in enumerate(matrices):
            product[self.feeder_of_period == number] = (own @ voltage[self.feeder_of_period == number].T).T
        return product

    def _at_nodes(self, nodes: Ints, weight: np.ndarray) -> sparse.csr_array:
        """From the nodes and weights of one period."""
        size = self.n_periods * self.feeder.network.n_nodes
        return at_places(self._in_all_periods(nodes), size, np.tile(weight, self.n_periods))

    def _in_all_periods(self, nodes: Ints) -> Ints:
        return (nodes + self.feeder.network.n_nodes * np.arange(self.n_periods)[:, None]).ravel()

    @cached_property
    def unit_node(self) -> Ints:
        return self._in_all_periods(self.injections.units["node"].to_numpy())

    @cached_property
    def unit_places(self) -> sparse.csr_array:
        """Node x unit: what each feeds in."""
        return self._at_nodes(self.injections.units["node"].to_numpy(), self.injections.units["sign"].to_numpy())

    @cached_property
    def load_like_places(self) -> sparse.csr_array:
        """The part of that which pandapower scales with the voltage-dependent loads at the same bus."""
        units = self.injections.units
        return self._at_nodes(units["node"].to_numpy(), (units["sign"] * units["load_like"]).to_numpy())

    @cached_property
    def station_places(self) -> sparse.csr_array:
        """Node x station: the complex power that each draws per MW."""
        return self._at_nodes(self.station_node, 1 + 1j * self.stations.mvar_per_mw)

    def demand(self, load_mw: Floats) -> np.ndarray:
        """Complex power by node: the stations and all that is no unit."""
        return self.injections.demand.ravel() + self.station_places @ load_mw.ravel()

    @cached_property
    def zip_demand(self) -> np.ndarray:
        """By node: the part of the demand to which the node's ZIP shares apply. All other load is constant power."""
        demand = np.zeros(self.injections.demand.shape, complex)
        demand[:, self.feeder.circuit.zip_nodes] = self.injections.zip_demand
        return demand.ravel()

    @cached_property
    def unsupplied_mw(self) -> Floats:
        """By period: the active power of the loads, motors and wards in service that no source reaches."""
        return self.injections.unsupplied_mw

    @cached_property
    def unsupplied_rows(self) -> list[str]:
        """The names of the elements in `unsupplied_mw`, such as "load 3 (bakery)"."""
        tables = unsupplied_consumers(self.net, self.feeder.circuit)
        return [element_name(self.net, element, row) for element, table in tables.items() for row in table.index]

    @cached_property
    def yielding_units(self) -> Ints:
        """The gens whose voltage gives way at their reactive limits, as under pandapower's `enforce_q_lims`."""
        units = self.injections.units
        beside_source = units["node"].isin(units["node"][units["source"]])
        is_holding = (units["element"] == "gen") & units["soft"] & ~beside_source
        return np.flatnonzero(is_holding & bool(self.feeder.circuit.options.get("enforce_q_lims")))

    @cached_property
    def firm_vm_pu(self) -> Floats:
        """Period x node: the held voltages that never give way, and NaN elsewhere."""
        held = self.injections.held_vm_pu.copy()
        held[:, self.injections.units["node"].to_numpy()[self.yielding_units]] = np.nan
        return held

    def voltage_band(self, margin: float = 0.0) -> tuple[Floats, Floats]:
        """By node. A held voltage within its band needs no limit; one outside must show as a violation."""
        low, high, held = self.network.min_vm_pu, self.network.max_vm_pu, self.firm_vm_pu.ravel()
        inward = np.where(low < high, margin / VOLTAGE_WEIGHT, 0.0)
        return (
            np.where((low <= 0) | (held >= low - 1e-9), -np.inf, low + inward),
            np.where((high >= 2) | (held <= high + 1e-9), np.inf, high - inward),
        )

    def unit_band(self, name: str, margin: float = 0.0) -> tuple[Floats, Floats, Bools]:
        """Period x unit, for "p_mw" or "q_mvar": the limits, and which of them are soft."""
        low, high = (self.injections.limits[f"{side}_{name}"] for side in ("min", "max"))
        soft = np.broadcast_to(self.injections.units["source" if name == "p_mw" else "soft"].to_numpy(), low.shape)
        inward = np.where(soft & (low < high), margin / 2 * self.base_mva, 0.0)
        inward[:, self.yielding_units] = 0.0  # to stand at their limits is no fault
        return low + inward, high - inward, soft

    @cached_property
    def energy_band(self) -> tuple[Floats, Floats]:
        """Period x storage, in MWh at the period's end."""
        low, high = (np.outer(np.ones(self.n_periods), self.storage[name]) for name in ("min_mwh", "max_mwh"))
        low[-1] = self.storage["start_mwh"]
        return low, high

    def wastes_energy(self, charge: Floats, discharge: Floats) -> Bools:
        """Period x storage, from per-unit powers: where one loses energy by going both ways at once."""
        efficiency = self.storage["efficiency"].to_numpy()
        return np.minimum(charge, discharge) * (1 / efficiency - efficiency) > 1e-6

    @cached_property
    def is_limiting(self) -> Bools:
        """By rated end. A rating far beyond the feeder's power is a placeholder, and would stall the solvers."""
        return self.network.ends.rating < 1e3 * self.base_mva

    @cached_property
    def _branch_mva(self) -> tuple[Floats, float]:
        """The size of the power in each branch of one period, and at the largest node. They only scale the models."""
        injections, network = self.injections, self.feeder.network
        size = np.abs(injections.demand).max(axis=0) + np.abs(network.shunt + network.branch_shunt)
        np.add.at(size, self.station_node, self.typical_station_mw)
        limits = np.abs(np.array(list(injections.limits.values())))
        unit_size = np.where(np.isfinite(limits), limits, 0).max(axis=(0, 1)) * ~injections.units["source"].to_numpy()
        np.add.at(size, injections.units["node"], np.minimum(unit_size, 10 * size.sum() or np.inf))
        if network.is_radial:
            return network.downstream_sum(size), size.max()
        # In a meshed net, units supply their surroundings, and little of the sum reaches the slack.
        least = np.median(size[size > 0]) if size.any() else 0.0
        return np.clip(network.downstream_sum(size), least, np.maximum(size.max(), least)), size.max()

    @cached_property
    def base_mva(self) -> float:
        """`net.sn_mva` may be far from the net's real size, so the largest feeder sets the base."""
        return float(max(self._branch_mva[0].max(initial=0), self._branch_mva[1])) or 1.0

    @property
    def branch_size(self) -> Floats:
        return np.maximum(self._branch_mva[0] / self.base_mva, 1e-3)

    @cached_property
    def price_scale(self) -> float:
        """The size of the marginal costs, per MWh."""
        curves = self.costs["p"]
        marginal = np.abs(curves.linear).max(axis=0) + curves.quadratic * self.base_mva * 0.1
        np.maximum.at(marginal, curves.pieces[:, 0].astype(int), np.abs(curves.pieces[:, 1]))
        return float(marginal[self.injections.units["source"].to_numpy()].max() or marginal.max() or 1.0)

    @property
    def money_scale(self) -> float:
        return self.price_scale * self.base_mva * self.period_h

    @cached_property
    def dearest_price(self) -> float:
        curves = self.costs["p"]
        return float(max(np.abs(curves.linear).max(), np.abs(curves.pieces[:, 1]).max(initial=0), self.price_scale))


def read_cases(
    net: Net,
    stations: Stations,
    profiles: Profiles,
    scenarios: Sequence[str],
    typical_mw: Floats,
    run_control: bool,
) -> list[GridCase]:
    """One case per scenario. They share the feeder."""
    n_periods = profiles.clock.n_periods
    size = len(net.bus) * n_periods * len(scenarios)
    if size > MAX_BUS_PERIODS:
        raise InputError(
            f"The grid has {size:,} buses x periods x scenarios, and the limit is {MAX_BUS_PERIODS:,}. "
            "Use fewer periods or scenarios, take one day of a long series with start, or study the feeders apart."
        )
    what = f"The grid of {len(net.bus):,} buses over {n_periods} periods"
    refuse_beyond_memory(_BYTES_PER_BUS_PERIOD * size, what)
    net, faults = scratch_copy(net), Faults()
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
        check_elements(net, run_control)
        feeder = build_feeder(net)
        station_node = feeder.circuit.nodes(stations.table["bus"])
        for fault in cut_off_charging(net, stations, feeder.circuit):
            faults.add(fault)
        tables = supplied_elements(net, feeder.circuit)
        parts = []
        for name in scenarios if readable else ():
            injections = read_injections(net, tables, feeder.circuit, profiles, name, n_periods, priced)
            parts.append((name, injections, read_costs(net, injections), _storage(injections)))
    faults.raise_any()
    warn_of_wrong_units(net, [part[1] for part in parts])
    feeders = [feeder] * n_periods
    runs_control = run_control and len(tap_controllers(net)) > 0
    return [
        GridCase(
            net,
            name,
            profiles,
            feeders,
            drawn,
            costs,
            storage,
            stations,
            station_node,
            typical_mw,
            runs_control,
        )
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
    units = injections.positions("storage")
    units = units[injections.units["index"][units].isin(table.index)]
    if (idle := ~(injections.limits["max_p_mw"][:, units] > 0).any(axis=0)).any():
        warn(
            f"net.storage, rows {listed(table.index[idle])} are controllable, but cannot charge: their max_p_mw is "
            "not above 0. They must end as full as they start, so they stay idle. Give max_p_mw."
        )
    efficiency = checks.column(table, "efficiency_percent", "net.storage", _EFFICIENCY, 100.0)
    return pd.DataFrame(
        {
            "start_mwh": start_mwh,
            "min_mwh": min_mwh,
            "max_mwh": max_mwh,
            # SimBench writes 0.95 for 95%.
            "efficiency": np.where(efficiency <= 1, efficiency, efficiency / 100),
        },
        units,
    )
