"""What a net's elements draw and may deliver in each period of one scenario, read from their tables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Bools, Floats, Ints, flags, listed
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.grid.reading.network import at_places
from pp_cpts.grid.reading.ppc import Circuit
from pp_cpts.grid.reading.support import in_service
from pp_cpts.model.elements.charging_rows import responsive_loads
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import Profiles
from pp_cpts.model.elements.stations import station_loads

LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
RAMPS = ("ramp_up_mw_per_h", "ramp_down_mw_per_h")
_PLACEHOLDER = 1e6  # a limit this large means none, and would stall the solver
_ANY_LIMIT = checks.Range("a number", low_allowed=True, high_allowed=True)
_RAMP = checks.Range("a number of 0 or more", 0, low_allowed=True, high_allowed=True)
# +1 where pandapower counts power as generation, -1 where as consumption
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


@dataclass(frozen=True)
class Elements:
    """The supplied rows in service of one table, with profiles laid over their columns."""

    name: str
    table: pd.DataFrame
    nodes: Ints
    profiles: Profiles
    scenario: str
    n_periods: int
    options: dict[str, Any]  # of the power flow

    def static(self, attribute: str, allowed: checks.Range = checks.FINITE, default: object = None) -> Floats:
        return checks.column(self.table, attribute, f"net.{self.name}", allowed, default)

    def varying(self, attribute: str, allowed: checks.Range = checks.FINITE, default: object = None) -> Floats:
        """Period x row."""
        values = np.tile(self.static(attribute, allowed, default), (self.n_periods, 1))
        return self.profiles.overlay(self.name, attribute, self.table.index, values, self.scenario)

    def has_profile(self, attribute: str) -> Bools:
        rows = self.profiles.attached.get((self.name, attribute), {})
        return self.table.index.isin([row for row in rows if self.profiles.applies(rows[row], self.scenario)])

    @cached_property
    def is_source(self) -> Bools:
        """The slacks, which deliver whatever the rest of the grid leaves to them."""
        return (self.name == "ext_grid") | ((self.name == "gen") & flags(self.table, "slack", False))

    @cached_property
    def controllable(self) -> Bools:
        return np.where(
            self.is_source,
            flags(self.table, "controllable", False),
            flags(self.table, "controllable", self.name == "gen"),
        )

    @cached_property
    def set_point(self) -> np.ndarray:
        """Complex power by period and row, in the element's own sign."""
        if self.name == "ext_grid":
            return np.zeros((self.n_periods, len(self.table)), complex)
        if self.name.endswith("ward"):
            return self.varying("ps_mw") + 1j * self.varying("qs_mvar")
        scaling = self.varying("scaling", checks.NON_NEGATIVE, 1.0)
        if self.name == "motor":
            shaft_mw = self.varying("pn_mech_mw") * self.varying("loading_percent", default=100.0)
            tan_phi = np.tan(np.arccos(self.static("cos_phi", checks.POSITIVE_SHARE)))
            return scaling * shaft_mw / self.static("efficiency_percent", checks.POSITIVE) * (1 + 1j * tan_phi)
        if self.name.startswith("asymmetric"):
            phases = (self.varying(f"p_{phase}_mw") + 1j * self.varying(f"q_{phase}_mvar") for phase in "abc")
            return scaling * sum(phases)
        return scaling * (self._enforced("p_mw") + 1j * (0 if self.name == "gen" else self._enforced("q_mvar")))

    def _enforced(self, attribute: str) -> Floats:
        """With the options enforce_p_lims and enforce_q_lims, pp.runpp clips generators' set points."""
        if self.name not in ("gen", "sgen") or not self.options.get(f"enforce_{attribute[0]}_lims"):
            return self.varying(attribute)
        low, high = (self.varying(f"{side}_{attribute}", _ANY_LIMIT, np.nan) for side in ("min", "max"))
        return np.fmin(np.fmax(self.varying(attribute), low), high)


@dataclass(frozen=True)
class Injections:
    """Units are the elements whose power the model decides or prices. Arrays are period x unit or node."""

    units: pd.DataFrame  # element, index, node, sign, source, soft, load_like, and the ramps
    limits: dict[str, Floats]  # by the names in LIMITS, in each unit's own sign
    demand: np.ndarray  # complex net demand of all other elements
    zip_demand: np.ndarray  # period x ZIP node of the circuit: the part of `demand` to which its ZIP shares apply
    held_vm_pu: Floats  # NaN where the voltage is free
    fixed_retail_per_h: Floats  # by period
    unit_retail_per_mwh: Floats
    elements: dict[str, Elements]
    unsupplied_mw: Floats  # by period

    def positions(self, element: str) -> Ints:
        return np.flatnonzero(self.units["element"] == element)


def supplied_elements(net: Net, circuit: Circuit) -> dict[str, pd.DataFrame]:
    """The rows that take part. Rows in service that no ext_grid reaches are reported."""
    tables, cut_off = {}, []
    for element in _SIGNS:
        table = net[element].loc[in_service(net[element])]
        if element == "load":
            table = table.drop(station_loads(net), errors="ignore")
            if len(responsive := responsive_loads(net)) and "controllable" in table:
                table = table.assign(controllable=flags(table, "controllable", False) & ~table.index.isin(responsive))
        supplied = circuit.nodes(table["bus"]) >= 0
        tables[element] = table[supplied]
        if not supplied.all():
            cut_off.append(f"{element} {listed(table.index[~supplied])}")
    if cut_off:
        warn(f"These elements are at unsupplied buses and take no part, as in pp.runpp: {'; '.join(cut_off)}.")
    return tables


def read_injections(
    net: Net,
    tables: dict[str, pd.DataFrame],
    circuit: Circuit,
    profiles: Profiles,
    scenario: str,
    n_periods: int,
    priced: set[tuple[str, int]],
) -> Injections:
    """`priced` names the elements with a cost; they become units even where their power is fixed."""
    elements = {
        name: Elements(name, table, circuit.nodes(table["bus"]), profiles, scenario, n_periods, circuit.options)
        for name, table in tables.items()
    }
    demand = np.zeros((circuit.n_nodes, n_periods), complex)
    zip_nodes = circuit.zip_nodes
    zip_demand = np.zeros((len(zip_nodes), n_periods), complex)
    units, limits, retail = [], [], []
    fixed_retail = np.zeros(n_periods)
    faults = Faults()
    for name, group in elements.items():
        if group.table.empty:
            continue
        with faults.gather():
            is_unit = np.array([(name, index) in priced for index in group.table.index])
            is_unit |= name in ("ext_grid", "gen") or group.controllable & (name in ("sgen", "load", "storage"))
            demand -= at_places(group.nodes[~is_unit], circuit.n_nodes, _SIGNS[name]) @ group.set_point.T[~is_unit]
            is_responsive = group.table.index.isin(responsive_loads(net) if name == "load" else [])
            if len(zip_nodes):
                follows = ~is_unit & ~is_responsive
                places = at_places(group.nodes[follows], circuit.n_nodes, _SIGNS[name])[zip_nodes]
                zip_demand -= places @ group.set_point.T[follows]
            price = group.varying("price_per_mwh", default=0.0) if name == "load" else 0 * group.set_point.real
            fixed_retail += (price * group.set_point.real)[:, ~is_unit].sum(axis=1)
            if is_unit.any():
                limits.append(_with_capability_curves(net, group, _limits(group))[:, :, is_unit])
                rows = _unit_rows(group)
                rows["load_like"] &= ~is_responsive
                units.append(rows[is_unit])
                retail.append(price[:, is_unit])
    with faults.gather():
        held_vm_pu = _held_voltages(elements, circuit, n_periods)
    faults.raise_any()
    if len(xwards := elements["xward"].table):
        # The voltage source behind an extended ward delivers reactive power only.
        units.append(_unit_rows(elements["xward"]).assign(node=circuit.node_of_xward[xwards.index].to_numpy()))
        limits.append(np.array([0, 0, -np.inf, np.inf])[:, None, None] * np.ones((n_periods, len(xwards))))
        retail.append(np.zeros((n_periods, len(xwards))))
    return Injections(
        pd.concat(units, ignore_index=True),
        dict(zip(LIMITS, np.concatenate(limits, axis=2))),
        demand.T,
        zip_demand.T,
        held_vm_pu,
        fixed_retail,
        np.concatenate(retail, axis=1),
        elements,
        _unsupplied_mw(net, circuit, profiles, scenario, n_periods),
    )


def unsupplied_consumers(net: Net, circuit: Circuit) -> dict[str, pd.DataFrame]:
    """Return the loads, motors and wards in service that no source reaches, by table."""
    unsupplied_buses = circuit.node_of_bus.index[circuit.node_of_bus < 0]
    tables = {}
    for element in _CONSUMERS if len(unsupplied_buses) else ():
        table = net[element][net[element]["bus"].isin(unsupplied_buses)]
        if len(rows := in_service(table)):
            tables[element] = table.loc[rows]
    return tables


def _unsupplied_mw(net: Net, circuit: Circuit, profiles: Profiles, scenario: str, n_periods: int) -> Floats:
    """Return, by period, what the consumers that are cut off would draw at 1 pu."""
    total_mw = np.zeros(n_periods)
    for name, table in unsupplied_consumers(net, circuit).items():
        # pp.runpp never reads these rows, so a blank power is no fault.
        filled = table.fillna(dict.fromkeys(table.filter(regex="^[pq].*_(mw|mvar)$").columns, 0.0))
        group = Elements(name, filled, circuit.nodes(table["bus"]), profiles, scenario, n_periods, circuit.options)
        total_mw += group.set_point.real.sum(axis=1)
        if name.endswith("ward"):
            total_mw += group.static("pz_mw").sum()
    return total_mw


def _unit_rows(group: Elements) -> pd.DataFrame:
    ramps = {name: group.static(name, _RAMP, np.inf) for name in RAMPS}
    dispatched = group.controllable | group.is_source
    return pd.DataFrame(
        {
            "element": group.name,
            "index": group.table.index,
            "node": group.nodes,
            "sign": float(_SIGNS[group.name]),
            "source": group.is_source,
            # These take the reactive power that the grid leaves to them, so its limits can be broken like a line's.
            "soft": group.is_source | ((group.name in ("gen", "xward")) & ~group.controllable),
            "load_like": group.name in ("sgen", "load", "storage"),
            **{name: np.where(dispatched & (ramp < _PLACEHOLDER), ramp, np.inf) for name, ramp in ramps.items()},
        }
    )


def _limits(group: Elements) -> Floats:
    """Limit x period x row, with the documented defaults in place of missing limits."""
    given = np.array([group.varying(name, _ANY_LIMIT, np.nan) for name in LIMITS])
    p_mw, q_mvar = group.set_point.real, group.set_point.imag
    unlimited = np.full_like(p_mw, np.inf)
    reactive = [-unlimited, unlimited] if group.name in ("ext_grid", "gen") else [q_mvar, q_mvar]
    if group.name == "storage":
        rating = np.fmax(np.abs(p_mw).max(axis=0), group.static("sn_mva", default=np.nan)) + 0 * p_mw
        active = [-rating, rating]
    else:
        active = [np.minimum(p_mw, 0), np.maximum(p_mw, 0)]
    active = [np.where(group.is_source, sign * unlimited, limit) for sign, limit in zip((-1, 1), active)]
    default = np.array([*active, *reactive])
    for low in (0, 2):
        # A default must not cross the limit that was given on the other side.
        default[low], default[low + 1] = (np.fmin(default[low], given[low + 1]), np.fmax(default[low + 1], given[low]))
    limits = np.where(np.isnan(given), default, given)
    limits = np.where(np.abs(limits) >= _PLACEHOLDER, np.copysign(np.inf, limits), limits)
    if group.name != "ext_grid":
        fixed = ~group.controllable & ~group.is_source
        limits[:2, :, fixed] = p_mw[:, fixed]
        if group.name != "gen":
            limits[2:, :, fixed] = q_mvar[:, fixed]
    for low in (0, 2):
        names = (LIMITS[low], LIMITS[low + 1])
        checks.ordered(limits[low], limits[low + 1], names, f"net.{group.name}, row", group.table.index)
    if group.name in ("gen", "sgen", "load"):
        # A profile on a controllable unit is what is available: it may be curtailed, never exceeded.
        has_set_point = group.has_profile("p_mw") | (group.static("p_mw") > 0)
        follows = (group.has_profile("p_mw") | group.has_profile("scaling")) & ~group.is_source
        follows &= has_set_point | (np.isfinite(limits[1]) & (limits[1] > 0)).all(axis=0)
        rated_mw = np.where(np.isfinite(limits[1]), limits[1], 0) * group.varying("scaling", checks.NON_NEGATIVE, 1.0)
        limits[:2, :, follows] = np.minimum(limits[:2], np.where(has_set_point, p_mw, rated_mw))[:, :, follows]
    if group.name != "ext_grid":
        stuck = group.controllable & np.isnan(given[:2]).all(axis=(0, 1)) & (limits[:2] == 0).all(axis=(0, 1))
        if (stuck := stuck & ~group.has_profile("p_mw")).any():
            warn(
                f"net.{group.name}, rows {listed(group.table.index[stuck])} are controllable, but have neither "
                "a set point nor limits, so their active power stays at 0. Give min_p_mw and max_p_mw."
            )
    return limits


def _with_capability_curves(net: Net, group: Elements, limits: Floats) -> Floats:
    """A curve replaces the reactive limits by the narrowest that it gives over the unit's active range."""
    curved = flags(group.table, "reactive_capability_curve", False) & (group.controllable | (group.name == "gen"))
    table = net.get("q_capability_curve_table", pd.DataFrame(columns=["id_q_capability_curve", "p_mw"]))
    for position in np.flatnonzero(curved):
        row = group.table.iloc[position]
        points = table[table["id_q_capability_curve"].isin([row.get("id_q_capability_characteristic")])].sort_values(
            "p_mw"
        )
        if points.empty:
            raise InputError(
                f"net.{group.name}, row {row.name} has reactive_capability_curve set, but net.q_capability_curve_table "
                "holds no curve of its id_q_capability_characteristic. Add the curve, or switch it off."
            )
        corners = points["p_mw"].to_numpy(dtype=float)
        reached = np.clip(corners[:, None], limits[0, :, position], limits[1, :, position])
        limits[2, :, position] = np.interp(reached, corners, points["q_min_mvar"].to_numpy(dtype=float)).max(axis=0)
        limits[3, :, position] = np.interp(reached, corners, points["q_max_mvar"].to_numpy(dtype=float)).min(axis=0)
    if len(rows := group.table.index[curved & (limits[0] < limits[1]).any(axis=0)]):
        warn(
            f"net.{group.name}, rows {listed(rows)} have a reactive_capability_curve. They get its narrowest "
            "reactive range over all the active power that they may deliver."
        )
    return limits


def _held_voltages(elements: dict[str, Elements], circuit: Circuit, n_periods: int) -> Floats:
    held = np.full((n_periods, circuit.n_nodes), np.nan)
    for name in ("ext_grid", "gen", "xward"):
        group = elements[name]
        nodes = circuit.node_of_xward[group.table.index].to_numpy() if name == "xward" else group.nodes
        vm_pu = group.varying("vm_pu", checks.POSITIVE)
        for position in np.flatnonzero(~group.controllable):
            if (np.abs(held[:, nodes[position]] - vm_pu[:, position]) > 1e-9).any():
                raise InputError(
                    f"net.{name}, row {group.table.index[position]} holds its bus at another voltage than an "
                    "ext_grid or gen at the same bus. Give them the same vm_pu."
                )
            held[:, nodes[position]] = vm_pu[:, position]
    return held
