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
from pp_cpts.core.clock.series import plain_values, read_values
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.model.elements.net import Net, check_net, empty_net, set_text, stamp
from pp_cpts.model.elements.profiles import set_profile
from pp_cpts.model.elements.request import (
    USUAL_VISIT_MIN,
    is_declared,
    is_series_by_time,
    refuse_beyond_chargers,
    request_cells,
    visit_min,
)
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

_LOAD_COLUMNS = ("bus", "in_service")  # the arguments of create_evcs that are stored in net.load, not in net.evcs
_LOOKS_LIKE_MW = 2  # as a charger's rating in kW
_USUAL_SESSION_KWH = (0.5, 2000)


def create_evcs(
    net: Net,
    bus: int,
    road_node: Hashable = None,
    operator: str | None = None,
    capacity_vph: float | None = None,
    *,
    name: str | None = None,
    charging_time_min: float = USUAL_VISIT_MIN,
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
    power_kw: float = np.inf,
    energy_mwh_per_year: float = 0,
    session_kwh: float = 0,
    arrivals: Any = None,
) -> int:
    """Add a charging station to the net, and return its index in `net.evcs`.

    Its vehicles come from a road, if it has a `road_node` and an `operator`. Or it is declared, as in a connection
    request: then it has an `energy_mwh_per_year`, and needs neither.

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
        Bounds on the tariff that the operator pays the distribution system operator (DSO), and on its mean over the
        periods.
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
        The battery's capacity, its power for charging and for discharging, and the efficiency of each of the two.
    power_kw
        Each charger's rating. No vehicle passes it, so a larger charge takes longer.
    energy_mwh_per_year, session_kwh
        What a declared station sells in a year, and in a mean session. Its vehicles charge at `power_kw`, unless a
        `charging_time_min` is given that takes longer.
    arrivals
        When they come: "highway" (the default), "retail" or "truck_stop" for made-up habits; weights for the hours of
        a day or a week; a series by time of day or by date; or a table as from `read_sessions`.

    Examples
    --------
    >>> import pandapower.networks
    >>> net = pandapower.networks.case33bw()
    >>> create_evcs(net, bus=17, road_node="B", operator="Volt", capacity_vph=20, name="market")
    0
    >>> create_evcs(net, 5, name="trucks", n_chargers=4, power_kw=400, energy_mwh_per_year=900, arrivals="truck_stop")
    1
    """
    arguments = dict(locals())
    check_net(net)
    names_in_use = station_names(net)
    _refuse_masks_as_place(bus, road_node)
    name = _default_name(operator, road_node, bus, names_in_use) if name is None else label(name)

    faults = Faults()
    with faults.gather():
        arguments |= _request_cells(arguments, name)
        numbers = _read_numbers(arguments, name)
    if not checks.is_number(bus) or bus not in net.bus.index:
        faults.add(f"Station {name!r}: bus {shown(bus)} is not in net.bus. Give the index of a bus.")
    is_in_service = checks.flag_in_words(in_service)
    if is_in_service is None:
        faults.add(f"Station {name!r}: in_service is neither true nor false. Give True or False.")
    if not name or name in names_in_use:
        faults.add(f"The station name {name!r} is empty or already in use. Give each station its own name.")
    faults.raise_any()
    row = _checked_row(name, road_node, arguments["operator"], numbers, arguments["arrivals"])
    if is_series_by_time(arrivals):
        series = read_values(arrivals, f"Station {name!r}: arrivals", checks.NON_NEGATIVE)
        refuse_beyond_chargers(name, numbers, plain_values(series))
    if power_kw < _LOOKS_LIKE_MW:
        warn(f"Station {name!r}: power_kw is {power_kw:g}, which looks like MW. Multiply it by 1,000.")
    if numbers["session_kwh"] and not _USUAL_SESSION_KWH[0] <= numbers["session_kwh"] <= _USUAL_SESSION_KWH[1]:
        warn(
            f"Station {name!r}: session_kwh is {numbers['session_kwh']:g}, which looks like MWh or Wh. Give it in kWh."
        )
    if _has_zip_loads(net, bus):
        warn_of_zip_neighbours(name, bus)

    stamp(net)
    load = pp.create_load(net, int(bus), p_mw=0.0, name=LOAD_NAME_PREFIX + name, in_service=is_in_service)
    set_text(net.load, load, "evcs", name)
    index = int(net.evcs.index.max()) + 1 if names_in_use else 0
    net["evcs"] = pd.concat([net.evcs, row.set_axis([index])]).fillna(LATER_DEFAULTS) if names_in_use else row
    if is_series_by_time(arrivals):
        set_profile(net, "evcs", "arrivals", arrivals, index)
    return index


def _request_cells(arguments: dict[str, Any], name: str) -> dict[str, Any]:
    try:
        return request_cells(arguments, name)
    except InputError as error:
        raise InputError(*(f"Station {name!r}: {fault}" for fault in error.faults)) from None


def _refuse_masks_as_place(bus: Any, road_node: Any) -> None:
    if checks.is_mask(bus):
        raise InputError("A station's bus is True, False or a mask of them. Give the index of one bus in net.bus.")
    # A tuple is one node, whatever it holds.
    if checks.is_mask(road_node) and not isinstance(road_node, tuple):
        raise InputError("A station's road_node is True, False or a mask of them. Give one node of the road.")


def _default_name(operator: Any, road_node: Any, bus: Any, names_in_use: list[str]) -> str:
    place = f"bus {label(bus)}" if road_node is None else label(road_node)
    stem = f"{'station' if operator is None else label(operator)} at {place}"
    candidates = itertools.chain([stem], (f"{stem} ({count})" for count in itertools.count(2)))
    return next(name for name in candidates if name not in names_in_use)


def _read_numbers(arguments: dict[str, Any], name: str) -> dict[str, Any]:
    """Check the numeric arguments of `create_evcs`, and fill in a capacity that was left out."""
    # The arguments' order is that of the columns in net.evcs.
    numbers = {column: value for column, value in arguments.items() if column in NUMBER_COLUMNS}
    faults = Faults()
    for column, value in numbers.items():
        if column == "capacity_vph" and value is None:
            continue
        with faults.gather():
            numbers[column] = checks.number(value, f"Station {name!r}: {column}", NUMBER_COLUMNS[column])
    faults.raise_any()
    if numbers["capacity_vph"] is None:
        if not visit_min(numbers):
            lacking = "power_kw" if is_declared(numbers) else "capacity_vph"
            raise InputError(
                f"Station {name!r}: charging_time_min is 0, so its chargers set no capacity. Give {lacking}."
            )
        numbers["capacity_vph"] = _chargers_vph(numbers)
    elif is_declared(numbers) and not np.isclose(numbers["capacity_vph"], _chargers_vph(numbers)):
        raise InputError(f"Station {name!r} is declared, so its chargers set its capacity. Leave out capacity_vph.")
    return numbers


def _chargers_vph(numbers: dict[str, Any]) -> float:
    """Return how many vehicles per hour a station's chargers can serve."""
    return 60 * numbers["n_chargers"] / visit_min(numbers) if visit_min(numbers) else np.inf


def _checked_row(
    name: str, road_node: Hashable, operator: Any, numbers: dict[str, float], arrivals: str
) -> pd.DataFrame:
    """Build a station's row of `net.evcs`, and check that its values fit each other."""
    # Tuples would not survive JSON or Excel, so the table holds their text.
    stored_node = label(road_node) if isinstance(road_node, (tuple, list)) else road_node
    row = pd.DataFrame([{"name": name, "road_node": stored_node, "operator": operator, **numbers}], [0], dtype=object)
    row = row.astype(dict.fromkeys(numbers, float))
    row["arrivals"] = arrivals
    check_rows(row.set_axis([name]))
    row["operator"] = label(operator)  # only after the check, since a blank would become the text "None"
    return row


def _has_zip_loads(net: Net, bus: int) -> bool:
    """Tell whether a load at the bus has a share of constant impedance (Z) or constant current (I)."""
    neighbours = net.load[(net.load["bus"] == bus) & checks.flags(net.load, "in_service", True)]
    shares_percent = neighbours.filter(regex="^const_[zi]_").astype(float).fillna(0)
    return bool(shares_percent.to_numpy().any())


def drop_evcs(net: Net, station: str | int) -> None:
    """Remove a station with its load and results. `station` is its name, or its index in `net.evcs`."""
    check_net(net)
    names = station_names(net)
    position = _find_station(net, names, station)
    # Loads and results go by name, so they stay if another station has the same one.
    if names.count(names[position]) == 1:
        lookup = Lookup(names)
        links = load_links(net)
        pp.toolbox.drop_elements(net, "load", links.index[lookup.positions(links) == position])
        if "res_evcs" in net:
            net["res_evcs"] = net.res_evcs[lookup.positions(net.res_evcs["name"]) != position]
    net["evcs"] = net.evcs.drop(net.evcs.index[position])


def update_evcs(net: Net, station: str | int, **changes: Any) -> None:
    """Change arguments of a station's `create_evcs` call, such as its bus or capacity, but not its name.

    A capacity that came from the chargers follows their number, and with several chargers their time.
    """
    stations = read_stations(net, in_service_only=False).table
    position = _find_station(net, list(stations.index), station)
    load = stations["load"].iloc[position]
    arguments = stations.drop(columns="load").astype(object).iloc[position].to_dict()
    arguments["in_service"] = checks.flags(net.load.loc[[load]], "in_service", True)[0]
    for column in changes:
        checks.choice(column, "A column of a station", list(arguments))
    changes = _implied_changes(arguments, changes) | changes

    # Creating the station anew on an empty net runs every check, and leaves this net whole if one fails.
    trial = empty_net()
    trial.bus = net.bus
    create_evcs(trial, name=stations.index[position], **arguments | changes)

    stamp(net)
    if "in_service" in changes:
        net.load["in_service"] = checks.flags(net.load, "in_service", True)  # a file may have left words in it
    for column in changes:
        if column in _LOAD_COLUMNS:
            _copy_cell(trial.load, net.load, load, column)
            continue
        if column not in net.evcs:  # an earlier format lacks it, so the other stations get its default
            net.evcs[column] = stations[column].set_axis(net.evcs.index)
        _copy_cell(trial.evcs, net.evcs, net.evcs.index[position], column)
    series = changes.get("arrivals") if is_series_by_time(changes.get("arrivals")) else None
    if series is not None or ("arrivals_profile" in net.evcs and trial.evcs.at[0, "arrivals"] != arguments["arrivals"]):
        set_profile(net, "evcs", "arrivals", series, net.evcs.index[position])


def _implied_changes(arguments: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Find the other arguments that must follow the user's changes."""
    if is_declared(arguments | changes):
        # Blank cells of a station that becomes declared get their defaults.
        return {"capacity_vph": None, "session_kwh": arguments["session_kwh"], "arrivals": arguments["arrivals"]}
    if is_declared(arguments):
        charging_time_min = arguments["charging_time_min"] or USUAL_VISIT_MIN
        return {"capacity_vph": None, "session_kwh": 0, "arrivals": None, "charging_time_min": charging_time_min}
    return {"capacity_vph": None} if _capacity_follows_chargers(arguments, changes) else {}


def _capacity_follows_chargers(arguments: dict[str, Any], changes: dict[str, Any]) -> bool:
    """Tell whether the changes resize the chargers of a station whose capacity came from them."""
    is_resized = "n_chargers" in changes or ("charging_time_min" in changes and arguments["n_chargers"] > 1)
    return is_resized and bool(np.isclose(arguments["capacity_vph"], _chargers_vph(arguments), rtol=1e-9))


def _copy_cell(source: pd.DataFrame, target: pd.DataFrame, row: int, column: str) -> None:
    """Copy a cell from a table of one row. The target column takes its type, so that it can hold the value."""
    target[column] = target[column].astype(source[column].dtype)
    target.at[row, column] = source[column].iloc[0]


def _find_station(net: Net, names: list[str], station: str | int) -> int:
    """Return the position in `net.evcs` of a station that is given by its name or its index."""
    if checks.is_mask(station):
        raise InputError("station is True, False or a mask of them. Give one name or one index from net.evcs.")
    if isinstance(station, str):
        position = Lookup(names).position(station)
    elif names and isinstance(station, Hashable):
        position = net.evcs.index.get_indexer([station])[0]
    else:
        position = -1
    if position < 0:
        raise InputError(
            f"There is no station {shown(station)}.{checks.likely(station, names)} "
            "Give a name or an index from net.evcs."
        )
    return position
