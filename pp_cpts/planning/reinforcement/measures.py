"""What can be done to one line or transformer, from pandapower's standard types, and what that costs."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.model.elements.net import Net, empty_net, set_text
from pp_cpts.planning.costs import Costs

HIGH_VOLTAGE_KV = 60
_MOST_LOW_VOLTAGE_KV = 1
_LV_TRANSFORMER_MVA = 0.63  # up to these sizes, a transformer has the price that Costs states
_HV_TRANSFORMER_MVA = 40
_SAME_RATED_VOLTAGE = 0.06  # the share by which a new transformer's may differ from the old one's
_SAME_VOLTAGE_LEVEL = 0.8  # likewise, for a type that lends only its rating and impedance
_SIDES = ("vn_hv_kv", "vn_lv_kv")
_LEAST_CABLE_KV_RATIO = 0.9  # a cable's rated voltage over its bus's
_MOST_CABLE_KV_RATIO = 2
_MOST_NEW_UNITS = {"line": 6, "trafo": 3}  # at one place, unless more lie there already
_NO_RATING_KA = 50  # from here on, it is a placeholder
_TAN_PHI = 0.3  # weighs the reactance in a line's voltage drop
# A new transformer keeps the old one's ratio, phase shift and taps, so that it fits where that stood.
_TAKEN_OVER = {
    "line": ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka", "type", "q_mm2", "alpha"),
    "trafo": ("sn_mva", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent"),
}
# What else describes a type. Where the new type does not state it, the old value must not stay.
_OF_OLD_TYPE = {
    "line": ("g_us_per_km", "r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "g0_us_per_km", "endtemp_degree"),
    "trafo": ("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
}

Place = tuple[str, int]  # a table of the net, and an index in it


class Measure(NamedTuple):
    """One way to strengthen a line or a transformer."""

    element: str
    row: int
    std_type: str | None  # None adds more of what is there
    parallel: int  # the number of units afterwards
    investment: float
    rating: float  # as a multiple of the present one
    impedance: float  # likewise

    @classmethod
    def none_at(cls, place: Place) -> Measure:
        """Make the measure that leaves an element as it is."""
        return cls(*place, std_type=None, parallel=0, investment=0, rating=1, impedance=1)

    @property
    def place(self) -> Place:
        return self.element, self.row


class _Prices(NamedTuple):
    """What new units cost at one place. Further cables share the first one's trench."""

    first: float
    further: float


class Catalogue:
    """The measures that a net's elements allow, from pandapower's standard types and the net's own."""

    def __init__(self, net: Net, costs: Costs) -> None:
        self._net = net
        self._costs = costs
        built_in = empty_net().std_types
        self._types = {element: built_in[element] | net.std_types.get(element, {}) for element in _TAKEN_OVER}
        self._lowest_kv_in_use = _lowest_kv_in_use(net)
        self._options_at: dict[Place, list[Measure]] = {}

    def options(self, place: Place) -> list[Measure]:
        """List an element's measures, the cheapest first, and of equally dear ones that with the least losses."""
        if place not in self._options_at:
            element, row = place
            measures = self._measures(element, row) if element in _TAKEN_OVER else []
            self._options_at[place] = sorted(
                measures, key=lambda measure: (measure.investment, measure.impedance, -measure.rating)
            )
        return self._options_at[place]

    def applied(self, net: Net, measures: Iterable[Measure]) -> Net:
        """Build the measures into a copy of the net, which shares all but lines, transformers and standard types."""
        built = copy.copy(net)
        built["line"] = net.line.copy()
        built["trafo"] = net.trafo.copy()
        built["std_types"] = {element: dict(types) for element, types in net.std_types.items()}
        for measure in measures:
            built[measure.element].at[measure.row, "parallel"] = measure.parallel
            if measure.std_type is not None:
                self._change_type(built, measure.place, measure.std_type)
        return built

    def _change_type(self, net: Net, place: Place, name: str) -> None:
        element, row = place
        table = net[element]
        data = self._types[element].get(name) or self._fitting_transformers(table.loc[row])[name]
        net.std_types.setdefault(element, {})[name] = data
        cells = {column: data[column] for column in _TAKEN_OVER[element] if column in data}
        for column in _OF_OLD_TYPE[element]:
            cells[column] = data.get(column, 0.0 if column.startswith("g") else np.nan)  # a power flow needs g
        for column, value in (cells | {"std_type": name}).items():
            if isinstance(value, str):
                set_text(table, row, column, value)
            elif column in table:
                table[column] = np.where(table.index == row, value, table[column].astype(float))

    def _measures(self, element: str, row: int) -> Iterator[Measure]:
        """Yield all that makes an element stronger or stiffer: more units of its type, or units of another."""
        old = self._net[element].loc[row]
        n_old = int(old["parallel"])
        old_rating, old_impedance = _strength(element, old)
        is_rated = element == "trafo" or old_rating < _NO_RATING_KA
        fitting = self._fitting_cables(old) if element == "line" else self._fitting_transformers(old)
        for name, data in {None: old, **fitting}.items():
            prices = self._cable_prices(old) if element == "line" else self._transformer_prices(old, data)
            if prices is None:
                continue
            unit_rating, unit_impedance = _strength(element, data)
            n_kept = 0 if name else n_old
            for n_units in range(n_kept + 1, n_kept + max(_MOST_NEW_UNITS[element], 2 * n_old) + 1):
                rating = unit_rating * n_units / (old_rating * n_old)
                impedance = unit_impedance * n_old / (old_impedance * n_units)
                is_no_weaker = rating >= 1 or not is_rated
                if is_no_weaker and (rating > 1 or impedance < 1):
                    investment = prices.first + prices.further * (n_units - n_kept - 1)
                    yield Measure(element, row, name, n_units, investment, rating, impedance)

    def _fitting_cables(self, line: pd.Series) -> dict[str | None, Any]:
        """Select the cable types of the lowest rated voltage that fits the line."""
        bus_kv = self._net.bus.at[line["from_bus"], "vn_kv"]
        least_kv = _LEAST_CABLE_KV_RATIO * bus_kv
        most_kv = max(_MOST_CABLE_KV_RATIO * bus_kv, _MOST_LOW_VOLTAGE_KV)
        cables = {name: data for name, data in self._types["line"].items() if data.get("type") != "ol"}
        rated_kv = {name: _rated_kv(name, data) for name, data in cables.items()}
        lowest_kv = min((kv for kv in rated_kv.values() if least_kv <= kv <= most_kv), default=None)
        fitting: dict[str | None, Any] = {name: data for name, data in cables.items() if rated_kv[name] == lowest_kv}
        # A type whose name hides its voltage fits where the net itself uses it at such a voltage.
        for name, data in cables.items():
            if np.isnan(rated_kv[name]) and least_kv <= self._lowest_kv_in_use.get(name, np.nan) <= most_kv:
                fitting[name] = data
        return fitting

    def _fitting_transformers(self, trafo: pd.Series) -> dict[str | None, Any]:
        if trafo.get("tap_dependency_table") is True:
            return {}  # its impedance stands in a table of its own
        types = self._types["trafo"]
        fitting: dict[str | None, Any] = {
            name: data for name, data in types.items() if _ratio_apart(data, trafo) < _SAME_RATED_VOLTAGE
        }
        if any(data["sn_mva"] > trafo["sn_mva"] for data in fitting.values()):
            return fitting
        # No larger type has this ratio, so those of the nearest ratio are wound for it.
        nearest = min(_ratio_apart(data, trafo) for data in types.values())
        ratio = {side: float(trafo[side]) for side in _SIDES}
        for data in types.values():
            if _ratio_apart(data, trafo) == nearest < _SAME_VOLTAGE_LEVEL:
                fitting[f"{data['sn_mva']:g} MVA {trafo['vn_hv_kv']:g}/{trafo['vn_lv_kv']:g} kV"] = data | ratio
        return fitting

    def _cable_prices(self, line: pd.Series) -> _Prices | None:
        """Price cables along the line. There are none at a voltage for which there is no cost."""
        costs = self._costs
        bus_kv = self._net.bus.at[line["from_bus"], "vn_kv"]
        if bus_kv <= _MOST_LOW_VOLTAGE_KV:
            per_km = _Prices(costs.lv_cable_per_km, costs.lv_extra_cable_per_km)
        elif bus_kv < HIGH_VOLTAGE_KV:
            per_km = _Prices(costs.mv_cable_per_km, costs.mv_extra_cable_per_km)
        elif costs.hv_cable_per_km is not None:
            per_km = _Prices(costs.hv_cable_per_km, costs.hv_cable_per_km)
        else:
            return None
        return _Prices(per_km.first * line["length_km"], min(per_km) * line["length_km"])

    def _transformer_prices(self, old: pd.Series, data: Any) -> _Prices:
        if old["vn_hv_kv"] >= HIGH_VOLTAGE_KV:
            price = self._costs.hv_transformer * max(data["sn_mva"] / _HV_TRANSFORMER_MVA, 1)
        else:
            price = self._costs.lv_transformer * max(data["sn_mva"] / _LV_TRANSFORMER_MVA, 1)
        return _Prices(price, price)


def _lowest_kv_in_use(net: Net) -> pd.Series:
    """Find the lowest voltage at which the net uses each type of line."""
    return net.line["from_bus"].map(net.bus["vn_kv"]).groupby(net.line["std_type"]).min()


def _ratio_apart(data: Any, trafo: pd.Series) -> float:
    """Measure how far a type's rated voltages lie from a transformer's, as a share of those."""
    return max(abs(data[side] / trafo[side] - 1) for side in _SIDES)


def _strength(element: str, data: Any) -> tuple[float, float]:
    """Return one unit's rating, and an impedance that is in proportion to its voltage drop."""
    if element == "trafo":
        return data["sn_mva"], (data["vkr_percent"] + _TAN_PHI * data["vk_percent"]) / data["sn_mva"]
    return data["max_i_ka"], max(data["r_ohm_per_km"] + _TAN_PHI * data["x_ohm_per_km"], 1e-12)


def _rated_kv(name: str, data: dict[str, Any]) -> float:
    """Read a cable type's rated voltage between phases, as the 20 of "12/20 kV". It is NaN if the type hides it."""
    stated = re.search(r"/\s*(\d+(?:\.\d+)?)\s*kV", name)
    if stated:
        return float(stated[1])
    is_low_voltage = data.get("voltage_rating") == "LV" or name.startswith("NAYY")
    return _MOST_LOW_VOLTAGE_KV if is_low_voltage else np.nan
