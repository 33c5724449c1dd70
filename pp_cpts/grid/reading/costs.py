"""The units' cost curves per hour, from `net.poly_cost`, `net.pwl_cost` and the sources' wholesale prices."""

from __future__ import annotations

import ast
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Floats, shown
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.grid.reading.injections import Injections
from pp_cpts.model.elements.net import Net

_POLY_COLUMNS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
_CONVEX = checks.Range("0 or more, so that the cost is convex", 0, low_allowed=True)
_PRICED_ELEMENTS = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")
_SAME_COST = 1e-9  # two pieces this close meet at a corner


@dataclass(frozen=True)
class Curves:
    """The cost of one kind of power, in each unit's own sign: a polynomial plus a piecewise linear part."""

    constant: Floats  # by unit
    linear: Floats  # period x unit
    quadratic: Floats  # by unit
    pieces: Floats  # rows of unit, slope and offset; a unit pays the largest of its pieces

    def of(self, power: Floats) -> float:
        """Return the cost per hour of a period x unit array of powers, summed over both."""
        cost = (self.constant + (self.linear + self.quadratic * power) * power).sum()
        for _, _, by_piece in self._piecewise(power):
            cost += by_piece.max(axis=1).sum()
        return float(cost)

    def marginal(self, power: Floats) -> Floats:
        """Return the slope of the cost at each power. At a corner, that is the mean of the two slopes."""
        marginal = self.linear + 2 * self.quadratic * power
        for unit, slopes, by_piece in self._piecewise(power):
            is_active = by_piece >= by_piece.max(axis=1, keepdims=True) - _SAME_COST
            marginal[:, unit] += is_active @ slopes / is_active.sum(axis=1)
        return marginal

    def _piecewise(self, power: Floats) -> list[tuple[int, Floats, Floats]]:
        """List each unit that has pieces, with their slopes and their values as period x piece."""
        found = []
        for unit in np.unique(self.pieces[:, 0]).astype(int):
            _, slopes, offsets = self.pieces[self.pieces[:, 0] == unit].T
            found.append((unit, slopes, power[:, [unit]] * slopes + offsets))
        return found


def priced_elements(net: Net) -> set[tuple[str, int]]:
    """Return the elements that have a cost, and refuse rows of costs that repeat or point nowhere."""
    faults = Faults()
    seen: dict[tuple[str, int, str], str] = {}
    for table in ("poly_cost", "pwl_cost"):
        for row, cost in net[table].iterrows():
            where = f"net.{table}, row {row}"
            element = cost["et"]
            index = cost["element"]
            if element not in _PRICED_ELEMENTS or index not in net[element].index:
                faults.add(f"{where} is the cost of {element} {shown(index)}, which does not exist. Drop the row.")
                continue
            key = (element, int(index), cost.get("power_type", "p"))
            if key in seen:
                faults.add(f"{where} repeats the cost of {element} {index} in {seen[key]}. Drop one of them.")
            seen[key] = where
    faults.raise_any()
    return {(element, index) for element, index, _ in seen}


def read_costs(net: Net, injections: Injections) -> dict[str, Curves]:
    """Return the curves of active ("p") and reactive ("q") power."""
    units = injections.units
    unit_of = {key: unit for unit, key in enumerate(zip(units["element"], units["index"]))}
    poly = _rows_of_units(net.poly_cost, unit_of)
    piecewise = _rows_of_units(net.pwl_cost, unit_of)
    _warn_of_turned_signs(poly[poly["et"].isin(["load", "storage"])], injections)
    active = _with_wholesale_prices(_curves("p", poly, piecewise, injections), poly, injections)
    return {"p": active, "q": _curves("q", poly, piecewise, injections)}


def _rows_of_units(costs: pd.DataFrame, unit_of: dict[tuple[str, int], int]) -> pd.DataFrame:
    """Keep the costs of elements that take part, and add each one's position among the units as `unit`."""
    unit = np.array([unit_of.get(key, -1) for key in zip(costs["et"], costs["element"])], int)
    return costs.assign(unit=unit)[unit >= 0]


def _curves(power: str, poly: pd.DataFrame, piecewise: pd.DataFrame, injections: Injections) -> Curves:
    terms = np.zeros((3, len(injections.units)))
    for degree, name in enumerate(_POLY_COLUMNS[power]):
        allowed = _CONVEX if degree == 2 else checks.FINITE
        terms[degree, poly["unit"].to_numpy()] = checks.column(poly, name, "net.poly_cost", allowed, 0.0)
    constant, linear, quadratic = terms
    pieces = [
        (cost["unit"], slope, offset)
        for row, cost in piecewise[piecewise["power_type"] == power].iterrows()
        for slope, offset in _pieces(cost["points"], row)
    ]
    n_periods = len(injections.demand)
    return Curves(constant, np.tile(linear, (n_periods, 1)), quadratic, np.array(pieces).reshape(-1, 3))


def _with_wholesale_prices(curves: Curves, poly: pd.DataFrame, injections: Injections) -> Curves:
    """Let a source's `price_per_mwh` replace its linear term and its pieces. Refuse a source without any cost."""
    units = injections.units
    sources = np.flatnonzero(units["source"])
    # These two tables lead the units, with all their rows.
    prices = [injections.elements[name].varying("price_per_mwh", default=np.nan) for name in ("ext_grid", "gen")]
    wholesale = np.hstack(prices)[:, sources]
    has_price = ~np.isnan(wholesale).any(axis=0)
    linear = curves.linear.copy()
    linear[:, sources[has_price]] = wholesale[:, has_price]

    piece_unit = curves.pieces[:, 0]
    is_replaced = np.isin(piece_unit, sources[has_price])
    if is_replaced.any():
        warn("An ext_grid has both price_per_mwh and a row in net.pwl_cost. The price is used.")
    has_cost = has_price | np.isin(sources, [*poly["unit"], *piece_unit])
    if not has_cost.all():
        raise InputError(
            *(
                f"net.{element}, rows {checks.listed(rows['index'])} have no wholesale price. Call "
                f"set_profile(net, {element!r}, 'price_per_mwh', [...]), or add a poly_cost."
                for element, rows in units.iloc[sources[~has_cost]].groupby("element")
            )
        )
    return replace(curves, linear=linear, pieces=curves.pieces[~is_replaced])


def _warn_of_turned_signs(costs: pd.DataFrame, injections: Injections) -> None:
    quadratic_columns = [names[2] for names in _POLY_COLUMNS.values()]
    is_curved = costs.reindex(columns=quadratic_columns).fillna(0).to_numpy().any(axis=1)
    for element, curved in costs[is_curved].groupby("et"):
        group = injections.elements[element]
        rows = curved.index[curved["element"].isin(group.table.index[group.controllable])]
        if len(rows):
            warn(
                f"net.poly_cost, rows {checks.listed(rows)}: the cost of a {element} is taken as written, "
                "cp1 p + cp2 p^2. pp.runopp turns the sign of cp2 for it, and so may find another dispatch."
            )


def _pieces(points: Any, row: int) -> list[tuple[float, float]]:
    """Turn pandapower's [[from, to, slope], ...] into slopes and offsets. The first piece runs through 0."""
    try:
        as_list = ast.literal_eval(points) if isinstance(points, str) else points  # Excel stores the list as text
        start, end, slope = np.array(as_list, float).T
        is_valid = np.isfinite([start, end, slope]).all() and (start < end).all() and (start[1:] == end[:-1]).all()
    except (ValueError, TypeError, SyntaxError, IndexError):
        is_valid = False
    if not is_valid:
        raise InputError(f"net.pwl_cost, row {row}: points is {points}. Give adjoining [from, to, slope] pieces.")
    if (np.diff(slope) < 0).any():
        raise InputError(f"net.pwl_cost, row {row}: its slopes fall, so the cost is not convex. Make them rise.")
    offset = np.append(0, np.cumsum(-np.diff(slope) * start[1:]))
    return list(zip(slope, offset))
