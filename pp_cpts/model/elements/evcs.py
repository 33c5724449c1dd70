"""Adding, changing and removing charging stations."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Lookup, label, shown
from pp_cpts.core.errors import Faults, InputError
from pp_cpts.model.elements.net import Net, check_net, empty_net, set_text, stamp
from pp_cpts.model.elements.stations import (
    LATER_DEFAULTS,
    LOAD_NAME_PREFIX,
    NUMBER_COLUMNS,
    check_rows,
    load_links,
    read_stations,
    station_names,
    warn_of_zip_neighbours,
)


def create_evcs(
    net: Net,
    bus: int,
    road_node: Hashable,
    operator: str,
    capacity_vph: float | None = None,
    *,
    name: str | None = None,
    charging_time_min: float = 30,
    queue_factor: float = 0.8,
    min_price_per_mwh: float = 150,
    max_price_per_mwh: float = 250,
    min_tariff_per_mwh: float = 80,
    max_tariff_per_mwh: float = 180,
    max_mean_tariff_per_mwh: float = 120,
    power_factor: float = 1,
    attraction: float = 0,
    in_service: bool = True,
    n_chargers: int = 1,
    markup_per_mwh: float = 0,
    demand_charge_per_mw: float = 0,
    max_draw_mw: float = np.inf,
    battery_mwh: float = 0,
    battery_mw: float = 0,
    battery_efficiency: float = 0.95,
    pv_mw: float = 0,
) -> int:
    """Add a charging station to the net, and return its index in `net.evcs`.

    Parameters
    ----------
    bus, road_node
        Where the station draws its power, and where drivers reach it.
    operator
        The company that sets the station's price.
    capacity_vph
        The most vehicles per hour that the whole site serves. By default, what its chargers can.
    charging_time_min, queue_factor, n_chargers
        t0, J and n of a visit's time, t0 (1 + J u^(sqrt(2 n + 2) - 1) / (n (1 - u))) at u = flow / capacity.
    name
        A unique name. By default it is made of the operator and the road node.
    min_price_per_mwh, max_price_per_mwh
        Bounds on the price that drivers pay.
    min_tariff_per_mwh, max_tariff_per_mwh, max_mean_tariff_per_mwh
        Bounds on the tariff that the operator pays the DSO, and on its mean over the periods.
    power_factor
        cos(phi) of the station's load, inductive.
    attraction
        What a visit is worth to a driver, in money, beside its time and price.
    markup_per_mwh
        With `game="regulated"`, the price is the tariff plus this.
    demand_charge_per_mw
        What the operator pays the DSO for the site's highest draw over the study's periods.
    max_draw_mw, pv_mw
        The most that the site may draw from the grid, and what its PV yields. Each may have a profile.
    battery_mwh, battery_mw, battery_efficiency
        What its battery holds, its power each way, and the share that is left of each way.

    Examples
    --------
    >>> import pandapower.networks
    >>> net = pandapower.networks.case33bw()
    >>> create_evcs(net, bus=17, road_node="B", operator="Volt", capacity_vph=20, name="market")
    0
    """
    numbers = {column: value for column, value in dict(locals()).items() if column in NUMBER_COLUMNS}
    check_net(net)
    taken = station_names(net)
    name = _default_name(operator, road_node, taken) if name is None else label(name)
    faults = Faults()
    for column, value in numbers.items():
        with faults.gather():
            if value is not None or column != "capacity_vph":
                numbers[column] = checks.number(value, f"Station {name!r}: {column}", NUMBER_COLUMNS[column])
    if capacity_vph is None and not faults.messages:
        numbers["capacity_vph"] = _chargers_vph(numbers)
        if not charging_time_min:
            faults.add(f"Station {name!r}: charging_time_min is 0, so its chargers set no capacity. Give capacity_vph.")
    if not checks.is_number(bus) or bus not in net.bus.index:
        faults.add(f"Station {name!r}: bus {shown(bus)} is not in net.bus. Give the index of a bus.")
    if (is_in_service := checks.flag_in_words(in_service)) is None:
        faults.add(f"Station {name!r}: in_service is neither true nor false. Give True or False.")
    if not name or name in taken:
        faults.add(f"The station name {name!r} is empty or already in use. Give each station its own name.")
    faults.raise_any()
    # Tuples would not survive JSON or Excel, so the table holds their text.
    node = label(road_node) if isinstance(road_node, (tuple, list)) else road_node
    row = pd.DataFrame([{"name": name, "road_node": node, "operator": operator, **numbers}], dtype=object)
    row = row.astype(dict.fromkeys(numbers, float))
    check_rows(row.set_axis([name]))
    row["operator"] = label(operator)

    if _has_zip_loads(net, bus):
        warn_of_zip_neighbours(name, bus)
    stamp(net)
    load = pp.create_load(net, int(bus), p_mw=0.0, name=LOAD_NAME_PREFIX + name, in_service=is_in_service)
    set_text(net.load, load, "evcs", name)
    index = int(net.evcs.index.max()) + 1 if taken else 0
    row = row.set_axis([index])
    net["evcs"] = pd.concat([net.evcs, row]).fillna(LATER_DEFAULTS) if taken else row
    return index


def _chargers_vph(numbers: dict[str, Any]) -> float:
    return 60 * numbers["n_chargers"] / numbers["charging_time_min"] if numbers["charging_time_min"] else np.inf


def drop_evcs(net: Net, station: str | int) -> None:
    """Remove a station with its load and results. `station` is its name, or its index in `net.evcs`."""
    check_net(net)
    names = station_names(net)
    position = _position(net, names, station)
    lookup = Lookup(names)
    if names.count(names[position]) == 1:
        links = load_links(net)
        loads = links.index[lookup.positions(links) == position]
        pp.toolbox.drop_elements(net, "load", loads)
        if "res_evcs" in net:
            net["res_evcs"] = net.res_evcs[lookup.positions(net.res_evcs["name"]) != position]
    net["evcs"] = net.evcs.drop(net.evcs.index[position])


def update_evcs(net: Net, station: str | int, **changes: Any) -> None:
    """Change arguments of a station's `create_evcs` call, such as its bus or capacity, but not its name.

    A capacity that came from the chargers follows their number, and with several chargers their time.
    """
    table = read_stations(net, in_service_only=False).table
    position = _position(net, list(table.index), station)
    row, load = net.evcs.index[position], table["load"].iloc[position]
    arguments = table.drop(columns="load").astype(object).iloc[position].to_dict() | {
        "in_service": checks.flags(net.load.loc[[load]], "in_service", True)[0]
    }
    for name in changes:
        checks.choice(name, "A column of a station", list(arguments))
    resized = "n_chargers" in changes or ("charging_time_min" in changes and arguments["n_chargers"] > 1)
    if resized and np.isclose(arguments["capacity_vph"], _chargers_vph(arguments), rtol=1e-9):
        changes.setdefault("capacity_vph", None)
    # Creating it anew on an empty net runs every check, and leaves this net whole if one fails.
    trial = empty_net()
    trial.bus = net.bus
    create_evcs(trial, name=table.index[position], **arguments | changes)
    stamp(net)
    for name in changes:
        target, index, source = (
            (net.load, load, trial.load) if name in ("bus", "in_service") else (net.evcs, row, trial.evcs)
        )
        if name == "in_service":
            target[name] = checks.flags(target, name, True)
        target[name] = (target[name] if name in target else table[name].set_axis(target.index)).astype(
            source[name].dtype
        )
        target.at[index, name] = source[name].iloc[0]


def _position(net: Net, names: list[str], station: str | int) -> int:
    if isinstance(station, str):
        position = Lookup(names).position(station)
    else:
        position = net.evcs.index.get_indexer([station])[0] if names else -1
    if position < 0:
        raise InputError(
            f"There is no station {shown(station)}.{checks.likely(station, names)} "
            "Give a name or an index from net.evcs."
        )
    return position


def _default_name(operator: Any, road_node: Any, taken: list[str]) -> str:
    stem = f"{label(operator)} at {label(road_node)}"
    candidates = itertools.chain([stem], (f"{stem} ({count})" for count in itertools.count(2)))
    return next(name for name in candidates if name not in taken)


def _has_zip_loads(net: Net, bus: int) -> bool:
    neighbours = net.load[(net.load["bus"] == bus) & checks.flags(net.load, "in_service", True)]
    return bool(neighbours.filter(regex="^const_[zi]_").astype(float).fillna(0).to_numpy().any())
