"""What a net's elements draw and may deliver in each period of one scenario, read from their tables.

A unit is an element whose power the model decides or prices. All other elements are summed into a demand by node.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Bools, Floats, Ints, flags, listed
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.grid.reading.elements import Elements
from pp_cpts.grid.reading.network import at_places
from pp_cpts.grid.reading.power_limits import LIMITS, PLACEHOLDER, read_power_limits
from pp_cpts.grid.reading.ppc import Circuit
from pp_cpts.grid.reading.support import in_service
from pp_cpts.model.elements.charging_rows import responsive_loads
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import Profiles
from pp_cpts.model.elements.stations import station_loads

RAMPS = ("ramp_up_mw_per_h", "ramp_down_mw_per_h")
_RAMP = checks.Range("a number of 0 or more", 0, low_allowed=True, high_allowed=True)
_SAME_VM_PU = 1e-9
# +1 where pandapower counts power as generation, -1 where as consumption. The units keep this order.
_SIGNS = {
    "ext_grid": 1,
    "gen": 1,
    "sgen": 1,
    "asymmetric_sgen": 1,
    "load": -1,
    "storage": -1,
    "motor": -1,
    "ward": -1,
    "xward": -1,
    "asymmetric_load": -1,
}
_CONSUMERS = ("load", "motor", "ward", "xward", "asymmetric_load")
_LOAD_LIKE = ("sgen", "load", "storage")  # the units that pandapower sums into their bus's load


@dataclass(frozen=True)
class Injections:
    """The units of a net with their limits, and the demand of its other elements. Arrays are period x unit or node.

    Attributes
    ----------
    units
        A row per unit, with its element, index, node, sign and ramps, and three flags. A `source` is a slack. A
        `soft` unit takes the reactive power that the grid leaves to it, so that its limits can be broken like a
        line's. A `load_like` unit follows the voltage by the ZIP shares of its node, as it does in `pp.runpp`.
    demand
        The complex net demand at 1 pu of all elements but the units and the stations.
    zip_demand
        Period x ZIP node of the circuit: the part of `demand` to which the node's ZIP shares apply. The rest is
        constant power, and so is whatever is added to `demand` later.
    """

    units: pd.DataFrame
    limits: dict[str, Floats]  # by the names in LIMITS, in each unit's own sign
    demand: np.ndarray
    zip_demand: np.ndarray
    held_vm_pu: Floats  # NaN where the voltage is free
    fixed_retail_per_h: Floats  # by period: what the loads that are no units pay
    unit_retail_per_mwh: Floats
    elements: dict[str, Elements]
    unsupplied_mw: Floats  # by period

    def positions(self, element: str) -> Ints:
        """Return the positions of one table's units among all units."""
        return np.flatnonzero(self.units["element"] == element)


class _TableUnits(NamedTuple):
    """The units of one table."""

    rows: pd.DataFrame
    limits: Floats  # limit x period x unit
    retail_per_mwh: Floats


def supplied_elements(net: Net, circuit: Circuit) -> dict[str, pd.DataFrame]:
    """Return the rows that take part, by table, and warn of rows in service that no source reaches."""
    tables = {}
    cut_off = []
    for element in _SIGNS:
        table = net[element].loc[in_service(net[element])]
        if element == "load":
            table = table.drop(station_loads(net), errors="ignore")
            is_responsive = table.index.isin(responsive_loads(net))
            if is_responsive.any() and "controllable" in table:  # their profiles hold, whatever the flag says
                table = table.assign(controllable=flags(table, "controllable", False) & ~is_responsive)
        is_supplied = circuit.nodes(table["bus"]) >= 0
        tables[element] = table[is_supplied]
        if not is_supplied.all():
            cut_off.append(f"{element} {listed(table.index[~is_supplied])}")
    if cut_off:
        warn(f"These elements are at unsupplied buses and take no part, as in pp.runpp: {'; '.join(cut_off)}.")
    return tables


def unsupplied_consumers(net: Net, circuit: Circuit) -> dict[str, pd.DataFrame]:
    """Return the loads, motors and wards in service that no source reaches, by table."""
    unsupplied_buses = circuit.node_of_bus.index[circuit.node_of_bus < 0]
    if unsupplied_buses.empty:
        return {}
    tables = {element: net[element].loc[in_service(net[element])] for element in _CONSUMERS}
    cut_off = {element: table[table["bus"].isin(unsupplied_buses)] for element, table in tables.items()}
    return {element: table for element, table in cut_off.items() if len(table)}


def read_injections(
    net: Net,
    tables: dict[str, pd.DataFrame],
    circuit: Circuit,
    profiles: Profiles,
    scenario: str,
    priced: set[tuple[str, int]],
) -> Injections:
    """Read the tables from `supplied_elements`. The `priced` elements become units even if their power is fixed."""
    n_periods = profiles.clock.n_periods
    elements = {name: _elements(name, table, circuit, profiles, scenario) for name, table in tables.items()}
    zip_nodes = circuit.zip_nodes
    # Only at ZIP nodes does it matter which loads draw constant power.
    constant_loads = responsive_loads(net) if len(zip_nodes) else pd.Index([])
    demand = np.zeros((circuit.n_nodes, n_periods), complex)
    zip_demand = np.zeros((len(zip_nodes), n_periods), complex)
    fixed_retail_per_h = np.zeros(n_periods)
    units = []
    faults = Faults()
    for name, group in elements.items():
        if group.table.empty:
            continue
        with faults.gather():
            is_unit = _is_unit(group, priced)
            is_constant = group.table.index.isin(constant_loads) & (name == "load")
            demand += _demand_of(group, ~is_unit, circuit.n_nodes)
            if len(zip_nodes):
                zip_demand += _demand_of(group, ~is_unit & ~is_constant, circuit.n_nodes)[zip_nodes]
            p_mw = group.set_point.real
            retail_per_mwh = group.varying("price_per_mwh", default=0.0) if name == "load" else np.zeros(p_mw.shape)
            fixed_retail_per_h += (retail_per_mwh * p_mw)[:, ~is_unit].sum(axis=1)
            if is_unit.any():
                limits = read_power_limits(net, group)
                rows = _unit_rows(group, is_load_like=~is_constant & (name in _LOAD_LIKE))
                units.append(_TableUnits(rows[is_unit], limits[:, :, is_unit], retail_per_mwh[:, is_unit]))
    with faults.gather():
        held_vm_pu = _held_voltages(elements, circuit, n_periods)
    faults.raise_any()
    if len(elements["xward"].table):
        units.append(_xward_sources(elements["xward"], circuit))
    return Injections(
        units=pd.concat([part.rows for part in units], ignore_index=True),
        limits=dict(zip(LIMITS, np.concatenate([part.limits for part in units], axis=2))),
        demand=demand.T,
        zip_demand=zip_demand.T,
        held_vm_pu=held_vm_pu,
        fixed_retail_per_h=fixed_retail_per_h,
        unit_retail_per_mwh=np.concatenate([part.retail_per_mwh for part in units], axis=1),
        elements=elements,
        unsupplied_mw=_unsupplied_mw(net, circuit, profiles, scenario),
    )


def _elements(name: str, table: pd.DataFrame, circuit: Circuit, profiles: Profiles, scenario: str) -> Elements:
    nodes = circuit.nodes(table["bus"])
    return Elements(name, table, nodes, profiles, scenario, profiles.clock.n_periods, circuit.options)


def _is_unit(group: Elements, priced: set[tuple[str, int]]) -> Bools:
    has_cost = np.array([(group.name, index) in priced for index in group.table.index])
    is_dispatched = group.controllable & (group.name in _LOAD_LIKE)
    return has_cost | is_dispatched | (group.name in ("ext_grid", "gen"))


def _demand_of(group: Elements, is_counted: Bools, n_nodes: int) -> np.ndarray:
    """Sum the complex power that some rows draw, as node x period."""
    return at_places(group.nodes[is_counted], n_nodes, -_SIGNS[group.name]) @ group.set_point.T[is_counted]


def _unit_rows(group: Elements, is_load_like: Bools | bool) -> pd.DataFrame:
    """Describe every row of a table as `Injections.units` does."""
    is_dispatched = group.controllable | group.is_source
    holds_voltage = (group.name in ("gen", "xward")) & ~group.controllable
    ramps = {name: group.static(name, _RAMP, np.inf) for name in RAMPS}
    return pd.DataFrame(
        {
            "element": group.name,
            "index": group.table.index,
            "node": group.nodes,
            "sign": float(_SIGNS[group.name]),
            "source": group.is_source,
            "soft": group.is_source | holds_voltage,
            "load_like": is_load_like,
            **{name: np.where(is_dispatched & (ramp < PLACEHOLDER), ramp, np.inf) for name, ramp in ramps.items()},
        }
    )


def _xward_sources(xwards: Elements, circuit: Circuit) -> _TableUnits:
    """Return the voltage sources behind extended wards, as units that deliver reactive power only."""
    nodes = circuit.node_of_xward[xwards.table.index].to_numpy()
    shape = (xwards.n_periods, len(nodes))
    return _TableUnits(
        rows=_unit_rows(xwards, is_load_like=False).assign(node=nodes),
        limits=np.array([np.full(shape, limit) for limit in (0.0, 0.0, -np.inf, np.inf)]),
        retail_per_mwh=np.zeros(shape),
    )


def _held_voltages(elements: dict[str, Elements], circuit: Circuit, n_periods: int) -> Floats:
    held_pu = np.full((n_periods, circuit.n_nodes), np.nan)
    for name in ("ext_grid", "gen", "xward"):
        group = elements[name]
        nodes = circuit.node_of_xward[group.table.index].to_numpy() if name == "xward" else group.nodes
        vm_pu = group.varying("vm_pu", checks.POSITIVE)
        for position in np.flatnonzero(~group.controllable):
            if (np.abs(held_pu[:, nodes[position]] - vm_pu[:, position]) > _SAME_VM_PU).any():
                raise InputError(
                    f"net.{name}, row {group.table.index[position]} holds its bus at another voltage than an "
                    "ext_grid or gen at the same bus. Give them the same vm_pu."
                )
            held_pu[:, nodes[position]] = vm_pu[:, position]
    return held_pu


def _unsupplied_mw(net: Net, circuit: Circuit, profiles: Profiles, scenario: str) -> Floats:
    """Return, by period, what the consumers that are cut off would draw at 1 pu."""
    total_mw = np.zeros(profiles.clock.n_periods)
    for name, table in unsupplied_consumers(net, circuit).items():
        # These rows take no part in the power flow, so a blank power is no fault.
        power_columns = table.filter(regex="^[pq].*_(mw|mvar)$").columns
        group = _elements(name, table.fillna(dict.fromkeys(power_columns, 0.0)), circuit, profiles, scenario)
        total_mw += group.set_point.real.sum(axis=1)
        if name.endswith("ward"):
            total_mw += group.static("pz_mw").sum()
    return total_mw
