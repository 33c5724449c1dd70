"""Everything that the models need about a net in one scenario, checked and frozen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from pp_cpts.core import checks
from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.errors import Faults
from pp_cpts.grid.reading.costs import Curves, priced_elements, read_costs
from pp_cpts.grid.reading.feeder import Feeder, build_feeder
from pp_cpts.grid.reading.injections import Injections, read_injections, supplied_elements, unsupplied_consumers
from pp_cpts.grid.reading.magnitudes import warn_of_wrong_units
from pp_cpts.grid.reading.network import Network, at_places
from pp_cpts.grid.reading.outages import cut_off_charging
from pp_cpts.grid.reading.ppc import scratch_copy
from pp_cpts.grid.reading.roles import UnitRoles, unit_roles
from pp_cpts.grid.reading.scales import PowerSizes, power_sizes, price_size
from pp_cpts.grid.reading.size import refuse_large_opf, refuse_large_power_flow
from pp_cpts.grid.reading.storage import read_storage
from pp_cpts.grid.reading.support import check_elements, element_name, tap_controllers
from pp_cpts.model.elements.equipment import Equipment
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import BASE, Profiles
from pp_cpts.model.elements.stations import Stations

VOLTAGE_WEIGHT = 10.0  # 0.1 pu outside the band counts as much as an overload by the whole base power
UNSERVED_WEIGHT = 100.0  # a MW that a station does not get counts as much as an overload by 100 MW
Taps = dict[str, pd.DataFrame]  # period x index, for "trafo" and "trafo3w"

# The fields of `Injections` that have a row for each period.
_BY_PERIOD = ("demand", "zip_demand", "held_vm_pu", "fixed_retail_per_h", "unit_retail_per_mwh", "unsupplied_mw")
_ROUNDING_PU = 1e-9
_NO_LIMIT_VM_PU = 2.0
_PLACEHOLDER_RATING = 1e3  # times the base power
_LEAST_BRANCH_SIZE = 1e-3  # of the base power
_LEAST_WASTE_PU = 1e-6


@dataclass(frozen=True)
class GridCase:
    """A net over some periods of one scenario.

    Flat vectors run over the periods and, within each, over its nodes, branches, units or stations.
    """

    net: Net  # a private copy
    scenario: str
    profiles: Profiles
    feeders: list[Feeder]  # by period; they differ only where taps move
    injections: Injections
    costs: dict[str, Curves]  # for "p" and "q"
    storage: pd.DataFrame  # by unit position: start_mwh, min_mwh, max_mwh, efficiency
    stations: Stations
    station_node: Ints
    typical_station_mw: Floats
    runs_control: bool  # whether tap controllers act
    taps: Taps | None = None  # where controllers have set them

    # Periods

    @property
    def n_periods(self) -> int:
        return len(self.injections.demand)

    @property
    def period_h(self) -> float:
        return self.profiles.clock.period_h

    @property
    def time(self) -> pd.DatetimeIndex | None:
        return self.profiles.clock.time

    def with_profiles(self, profiles: Profiles) -> GridCase:
        """Read the same net in other periods."""
        tables = {name: group.table for name, group in self.injections.elements.items()}
        priced = priced_elements(self.net)
        injections = read_injections(self.net, tables, self.feeder.circuit, profiles, self.scenario, priced)
        feeders = [self.feeder] * profiles.clock.n_periods
        costs = read_costs(self.net, injections)
        return replace(self, profiles=profiles, feeders=feeders, injections=injections, costs=costs)

    def at(self, periods: Ints) -> GridCase:
        """Pick some periods, which may repeat. The new case has no clock and no profiles, so it serves power flows."""
        arrays = {key: values[periods] for key, values in self._by_period().items()}
        return self._with_rows([self.feeders[period] for period in periods.tolist()], arrays)

    @staticmethod
    def joined(cases: Sequence[GridCase]) -> GridCase:
        """Put the periods of several cases of one net in a row. Like `at`, this serves power flows."""
        parts = [case._by_period() for case in cases]
        arrays = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        return cases[0]._with_rows([feeder for case in cases for feeder in case.feeders], arrays)

    def _by_period(self) -> dict[str, np.ndarray]:
        """Collect all arrays that have a row for each period."""
        return {
            **{name: getattr(self.injections, name) for name in _BY_PERIOD},
            **self.injections.limits,
            **{name: curves.linear for name, curves in self.costs.items()},
            **{name: table.to_numpy() for name, table in (self.taps or {}).items()},
        }

    def _with_rows(self, feeders: list[Feeder], arrays: dict[str, Any]) -> GridCase:
        """Build a case from arrays like those of `_by_period`."""
        limits = {name: arrays[name] for name in self.injections.limits}
        taps = self.taps
        if taps:
            taps = {name: pd.DataFrame(arrays[name], columns=table.columns) for name, table in taps.items()}
        return replace(
            self,
            profiles=Profiles({}, Clock(len(feeders), self.period_h)),
            feeders=feeders,
            injections=replace(self.injections, limits=limits, **{name: arrays[name] for name in _BY_PERIOD}),
            costs={name: replace(curves, linear=arrays[name]) for name, curves in self.costs.items()},
            taps=taps,
        )

    # The network

    @property
    def feeder(self) -> Feeder:
        """The first period's feeder, which serves for all that taps do not change."""
        return self.feeders[0]

    @cached_property
    def distinct_feeders(self) -> list[Feeder]:
        return list({id(feeder): feeder for feeder in self.feeders}.values())

    @cached_property
    def feeder_of_period(self) -> Ints:
        """Each period's position in `distinct_feeders`."""
        return pd.factorize(np.array([id(feeder) for feeder in self.feeders]))[0]

    @cached_property
    def network(self) -> Network:
        """The networks of all periods, side by side."""
        return Network.joined([feeder.network for feeder in self.feeders])

    def times(self, matrix: str, voltage: np.ndarray, rows: Ints | None = None) -> np.ndarray:
        """Multiply period x node voltages by the named matrix of each period's `Network`, or by these rows of it."""
        matrices = [getattr(feeder.network, matrix) for feeder in self.distinct_feeders]
        if rows is not None:
            used_nodes = np.unique(np.concatenate([whole[rows].indices for whole in matrices]))
            matrices = [whole[rows][:, used_nodes] for whole in matrices]
            voltage = voltage[:, used_nodes]
        if len(matrices) == 1:
            return (matrices[0] @ voltage.T).T
        product = np.empty((len(voltage), matrices[0].shape[0]), complex)
        for number, of_feeder in enumerate(matrices):
            periods = self.feeder_of_period == number
            product[periods] = (of_feeder @ voltage[periods].T).T
        return product

    # What stands at the nodes

    @cached_property
    def equipment(self) -> Equipment:
        return Equipment.of(self.stations, self.profiles)

    @cached_property
    def roles(self) -> UnitRoles:
        return unit_roles(self.injections, self.feeder.network)

    @cached_property
    def unit_node(self) -> Ints:
        """The node of each unit, as a flat vector."""
        return self._in_all_periods(self.injections.units["node"].to_numpy())

    @cached_property
    def unit_places(self) -> sparse.csr_array:
        """The node x unit matrix that turns the units' power, in their own signs, into what is fed in."""
        units = self.injections.units
        return self._at_nodes(units["node"].to_numpy(), units["sign"].to_numpy())

    @cached_property
    def load_like_places(self) -> sparse.csr_array:
        """The part of `unit_places` to which the nodes' ZIP shares apply."""
        units = self.injections.units
        return self._at_nodes(units["node"].to_numpy(), (units["sign"] * units["load_like"]).to_numpy())

    @cached_property
    def station_places(self) -> sparse.csr_array:
        """The node x station matrix of the complex power that each station draws per MW."""
        return self._at_nodes(self.station_node, 1 + 1j * self.stations.mvar_per_mw)

    def _at_nodes(self, nodes: Ints, weight: np.ndarray) -> sparse.csr_array:
        """Build the node x item matrix of all periods from the nodes and weights of one."""
        size = self.n_periods * self.feeder.network.n_nodes
        return at_places(self._in_all_periods(nodes), size, np.tile(weight, self.n_periods))

    def _in_all_periods(self, nodes: Ints) -> Ints:
        return (nodes + self.feeder.network.n_nodes * np.arange(self.n_periods)[:, None]).ravel()

    def demand(self, load_mw: Floats) -> np.ndarray:
        """Return the complex power at 1 pu of the stations and of all that is no unit, as a flat vector."""
        return self.injections.demand.ravel() + self.station_places @ load_mw.ravel()

    @cached_property
    def zip_demand(self) -> np.ndarray:
        """The part of `demand` to which the nodes' ZIP shares apply. All other load is constant power."""
        demand = np.zeros(self.injections.demand.shape, complex)
        demand[:, self.feeder.circuit.zip_nodes] = self.injections.zip_demand
        return demand.ravel()

    @cached_property
    def unsupplied_mw(self) -> Floats:
        """The active power, by period, of the loads, motors and wards in service that no source reaches."""
        return self.injections.unsupplied_mw

    @cached_property
    def unsupplied_rows(self) -> list[str]:
        """The names of the elements in `unsupplied_mw`, such as "load 3 (bakery)"."""
        tables = unsupplied_consumers(self.net, self.feeder.circuit)
        return [element_name(self.net, element, row) for element, table in tables.items() for row in table.index]

    # Limits

    @cached_property
    def yielding_units(self) -> Ints:
        """The gens whose voltage gives way at their reactive limits, as under pandapower's `enforce_q_lims`."""
        units = self.injections.units
        is_beside_source = units["node"].isin(units["node"][units["source"]])
        holds_voltage = (units["element"] == "gen") & units["soft"] & ~is_beside_source
        return np.flatnonzero(holds_voltage & bool(self.feeder.circuit.options.get("enforce_q_lims")))

    @cached_property
    def firm_vm_pu(self) -> Floats:
        """Period x node: the held voltages that never give way, and NaN elsewhere."""
        held_pu = self.injections.held_vm_pu.copy()
        held_pu[:, self.injections.units["node"].to_numpy()[self.yielding_units]] = np.nan
        return held_pu

    def voltage_band(self, margin: float = 0.0) -> tuple[Floats, Floats]:
        """Return the lowest and highest voltages as flat vectors, narrowed by a margin.

        A held voltage within its band gets no limit. One outside keeps it, and so shows as a violation.
        """
        low = np.concatenate([feeder.network.min_vm_pu for feeder in self.feeders])
        high = np.concatenate([feeder.network.max_vm_pu for feeder in self.feeders])
        held = self.firm_vm_pu.ravel()
        inward = np.where(low < high, margin / VOLTAGE_WEIGHT, 0.0)
        needs_no_low = (low <= 0) | (held >= low - _ROUNDING_PU)
        needs_no_high = (high >= _NO_LIMIT_VM_PU) | (held <= high + _ROUNDING_PU)
        return np.where(needs_no_low, -np.inf, low + inward), np.where(needs_no_high, np.inf, high - inward)

    def unit_band(self, name: str, margin: float = 0.0) -> tuple[Floats, Floats, Bools]:
        """Return the limits of "p_mw" or "q_mvar" and which are soft, as period x unit. A margin narrows soft ones."""
        low = self.injections.limits[f"min_{name}"]
        high = self.injections.limits[f"max_{name}"]
        flag = "source" if name == "p_mw" else "soft"
        is_soft = np.broadcast_to(self.injections.units[flag].to_numpy(), low.shape)
        inward = np.where(is_soft & (low < high), margin / 2 * self.base_mva, 0.0)
        inward[:, self.yielding_units] = 0.0  # to stand at their limits is no fault
        return low + inward, high - inward, is_soft

    @cached_property
    def energy_band(self) -> tuple[Floats, Floats]:
        """The least and most MWh at each period's end, as period x storage. The last is at least the start."""
        low = np.outer(np.ones(self.n_periods), self.storage["min_mwh"])
        high = np.outer(np.ones(self.n_periods), self.storage["max_mwh"])
        low[-1] = self.storage["start_mwh"]
        return low, high

    def wastes_energy(self, charge: Floats, discharge: Floats) -> Bools:
        """Tell where a storage loses energy by going both ways at once. Arrays are period x storage, per unit."""
        efficiency = self.storage["efficiency"].to_numpy()
        return np.minimum(charge, discharge) * (1 / efficiency - efficiency) > _LEAST_WASTE_PU

    @cached_property
    def is_limiting(self) -> Bools:
        """Whether each end's rating is real. A placeholder, far beyond the base power, would stall the solvers."""
        rating = np.concatenate([feeder.network.ends.rating for feeder in self.feeders])
        return rating < _PLACEHOLDER_RATING * self.base_mva

    # Scales

    @cached_property
    def _power_sizes(self) -> PowerSizes:
        return power_sizes(self.feeder.network, self.injections, self.station_node, self.typical_station_mw)

    @property
    def base_mva(self) -> float:
        return self._power_sizes.base_mva

    @property
    def branch_size(self) -> Floats:
        """The size of the power in each branch of one period, as a share of the base power."""
        return np.maximum(self._power_sizes.branch_mva / self.base_mva, _LEAST_BRANCH_SIZE)

    @cached_property
    def price_scale(self) -> float:
        """The size of the marginal costs, per MWh."""
        return price_size(self.costs["p"], self.injections, self.base_mva)

    @property
    def money_scale(self) -> float:
        """The size of one period's cost."""
        return self.price_scale * self.base_mva * self.period_h

    @cached_property
    def dearest_price(self) -> float:
        """The largest price per MWh of any unit in any period, without its sign."""
        curves = self.costs["p"]
        _, slope, _ = curves.pieces.T
        return float(max(np.abs(curves.linear).max(), np.abs(slope).max(initial=0), self.price_scale))


def read_cases(
    net: Net,
    stations: Stations,
    profiles: Profiles,
    scenarios: Sequence[str],
    typical_mw: Floats,
    run_control: bool,
) -> list[GridCase]:
    """Check a net, and read one case for each scenario. `typical_mw` is the size of each station's load."""
    n_periods = profiles.clock.n_periods
    refuse_large_power_flow(len(net.bus), n_periods, len(scenarios))
    net = scratch_copy(net)
    faults = Faults()
    for name in scenarios:
        if name != BASE and name not in profiles.scenarios:
            faults.add(
                f"The net has no profile for the scenario {name!r}.{checks.likely(name, profiles.scenarios)} Call "
                f"set_profile(..., scenario={name!r}), or name the base profiles with {BASE!r}."
            )
    with faults.gather():
        priced = priced_elements(net)
    readable_scenarios = [] if faults.messages else scenarios

    cases = []
    with faults.gather():
        check_elements(net, run_control)
        feeder = build_feeder(net)
        for fault in cut_off_charging(net, stations, feeder.circuit):
            faults.add(fault)
        tables = supplied_elements(net, feeder.circuit)
        for name in readable_scenarios:
            injections = read_injections(net, tables, feeder.circuit, profiles, name, priced)
            case = GridCase(
                net=net,
                scenario=name,
                profiles=profiles,
                feeders=[feeder] * n_periods,
                injections=injections,
                costs=read_costs(net, injections),
                storage=read_storage(injections),
                stations=stations,
                station_node=feeder.circuit.nodes(stations.table["bus"]),
                typical_station_mw=typical_mw,
                runs_control=run_control and len(tap_controllers(net)) > 0,
            )
            cases.append(case)
    faults.raise_any()
    if any(case.roles.has_controls for case in cases):
        refuse_large_opf(len(net.bus), n_periods, len(scenarios))
    warn_of_wrong_units(net, [case.injections for case in cases])
    return cases
