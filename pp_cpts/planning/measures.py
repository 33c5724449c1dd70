"""What can be done to one line or transformer, from pandapower's standard types, and what that costs."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pp_cpts.model.elements.net import Net, empty_net, set_text
from pp_cpts.planning.costs import Costs

HIGH_VOLTAGE_KV = 60
_NO_RATING_KA = 50  # from here on, it is a placeholder
_TAN_PHI = 0.3  # weighs the reactance in a line's voltage drop
# A new transformer keeps the old one's ratio, phase shift and taps, so that it fits where that stood.
_TAKEN_OVER = {
    "line": ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "max_i_ka", "type", "q_mm2", "alpha"),
    "trafo": ("sn_mva", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent"),
}


class Measure(NamedTuple):
    element: str
    row: int
    std_type: str | None  # None adds more of what is there
    parallel: int
    investment: float
    rating: float  # each over what is there now
    impedance: float

    @property
    def place(self) -> tuple[str, int]:
        return self.element, self.row


def standard_types(net: Net, element: str) -> dict[str, dict[str, Any]]:
    return empty_net().std_types[element] | net.std_types.get(element, {})


class Catalogue:
    def __init__(self, net: Net, costs: Costs) -> None:
        self._net, self._costs = net, costs
        self._types = {element: standard_types(net, element) for element in _TAKEN_OVER}
        self._known: dict[tuple[str, int], list[Measure]] = {}

    def options(self, element: str, row: int) -> list[Measure]:
        """The cheapest first, and of those the one with the least losses. None more than doubles the units."""
        if (element, row) not in self._known:
            found = self._options(element, row) if element in _TAKEN_OVER else []
            self._known[element, row] = sorted(found, key=lambda own: (own.investment, own.impedance, -own.rating))
        return self._known[element, row]

    def _options(self, element: str, row: int) -> Iterator[Measure]:
        old = self._net[element].loc[row]
        n_old, (rating, impedance) = int(old["parallel"]), _strength(element, old)
        fitting = self._cables(old) if element == "line" else self._transformers(old)
        for name, kind in {None: old, **fitting}.items():
            if (price := self._price(element, old, kind)) is None:
                continue
            new_rating, new_impedance = _strength(element, kind)
            for count in range(1 if name else n_old + 1, 2 * n_old + 1):
                stronger, stiffer = new_rating * count / (rating * n_old), new_impedance * n_old / (impedance * count)
                is_rated = element == "trafo" or rating < _NO_RATING_KA
                if (stronger >= 1 or not is_rated) and (stronger > 1 or stiffer < 1):
                    yield Measure(
                        element, row, name, count, price * (count if name else count - n_old), stronger, stiffer
                    )

    def _cables(self, line: Any) -> dict[str | None, Any]:
        """Those of the lowest rated voltage that fits."""
        bus_kv = self._net.bus.at[line["from_bus"], "vn_kv"]
        rated = {name: _rated_kv(name, kind) for name, kind in self._types["line"].items() if kind.get("type") != "ol"}
        lowest = min((kv for kv in rated.values() if 0.9 * bus_kv <= kv <= max(2 * bus_kv, 1)), default=None)
        return {name: self._types["line"][name] for name, kv in rated.items() if kv == lowest}

    def _transformers(self, trafo: Any) -> dict[str | None, Any]:
        if trafo.get("tap_dependency_table") is True:
            return {}  # its impedance stands in a table of its own
        return {
            name: kind
            for name, kind in self._types["trafo"].items()
            if all(abs(kind[side] / trafo[side] - 1) < 0.06 for side in ("vn_hv_kv", "vn_lv_kv"))
        }

    def _price(self, element: str, old: Any, kind: Any) -> float | None:
        costs = self._costs
        if element == "trafo":
            is_high = old["vn_hv_kv"] >= HIGH_VOLTAGE_KV
            price, size_mva = (costs.hv_transformer, 40) if is_high else (costs.lv_transformer, 0.63)
            return price * max(kind["sn_mva"] / size_mva, 1)
        bus_kv = self._net.bus.at[old["from_bus"], "vn_kv"]
        level = "lv" if bus_kv <= 1 else "mv" if bus_kv < HIGH_VOLTAGE_KV else "hv"
        per_km = getattr(costs, f"{level}_cable_per_km")
        return None if per_km is None else per_km * old["length_km"]

    def applied(self, net: Net, measures: Iterable[Measure]) -> Net:
        """A copy that shares all but its lines, transformers and standard types."""
        built = copy.copy(net)
        built["line"], built["trafo"] = net.line.copy(), net.trafo.copy()
        built["std_types"] = {element: dict(kinds) for element, kinds in net.std_types.items()}
        for element, row, name, parallel, *_ in measures:
            table = built[element]
            table.at[row, "parallel"] = parallel
            if name is None:
                continue
            kind = built.std_types.setdefault(element, {})[name] = self._types[element][name]
            for column, value in (
                {own: kind[own] for own in _TAKEN_OVER[element] if own in kind} | {"std_type": name}
            ).items():
                if isinstance(value, str):
                    set_text(table, row, column, value)
                elif column in table:
                    table[column] = np.where(table.index == row, value, table[column].astype(float))
        return built


def _strength(element: str, kind: Any) -> tuple[float, float]:
    """One unit's rating, and a measure of its voltage drop."""
    if element == "trafo":
        return kind["sn_mva"], (kind["vkr_percent"] + _TAN_PHI * kind["vk_percent"]) / kind["sn_mva"]
    return kind["max_i_ka"], max(kind["r_ohm_per_km"] + _TAN_PHI * kind["x_ohm_per_km"], 1e-12)


def _rated_kv(name: str, kind: dict[str, Any]) -> float:
    """Between phases, as in "12/20 kV". NaN if the type does not tell."""
    if found := re.search(r"/\s*(\d+(?:\.\d+)?)\s*kV", name):
        return float(found[1])
    return 1.0 if kind.get("voltage_rating") == "LV" or name.startswith("NAYY") else np.nan
