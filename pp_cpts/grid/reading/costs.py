"""Cost curves per hour, from `net.poly_cost`, `net.pwl_cost` and the ext_grids' wholesale prices."""

from __future__ import annotations

import ast
from dataclasses import dataclass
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
_PRICED_ELEMENTS = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")


@dataclass(frozen=True)
class Curves:
    """The cost of one kind of power, in each unit's own sign."""

    constant: Floats  # by unit
    linear: Floats  # period x unit
    quadratic: Floats  # by unit
    pieces: Floats  # rows of unit, slope and offset; a unit pays the largest of its pieces

    def of(self, power: Floats) -> float:
        """Per hour, summed over a period x unit array."""
        cost = (self.constant + (self.linear + self.quadratic * power) * power).sum()
        unit, slope, offset = self.pieces.T
        for owner in np.unique(unit):
            cost += (power[:, [int(owner)]] * slope[unit == owner] + offset[unit == owner]).max(axis=1).sum()
        return float(cost)


def priced_elements(net: Net) -> set[tuple[str, int]]:
    """The elements that have a cost. Refuses rows that repeat or point nowhere."""
    faults = Faults()
    seen: dict[tuple[str, int, str], str] = {}
    for table in ("poly_cost", "pwl_cost"):
        for row, cost in net[table].iterrows():
            where, element, index = f"net.{table}, row {row}", cost["et"], cost["element"]
            if element not in _PRICED_ELEMENTS or index not in net[element].index:
                faults.add(f"{where} is the cost of {element} {shown(index)}, which does not exist. Drop the row.")
                continue
            key = (element, int(index), cost.get("power_type", "p"))
            if key in seen:
                faults.add(f"{where} repeats the cost of {element} {index} in {seen[key]}. Drop one of them.")
            seen[key] = where
    faults.raise_any()
    return {key[:2] for key in seen}


def read_costs(net: Net, injections: Injections) -> dict[str, Curves]:
    """Curves for "p" and "q"."""
    units = injections.units
    position = {key: unit for unit, key in enumerate(zip(units["element"], units["index"]))}
    poly_unit = np.array([position.get(key, -1) for key in zip(net.poly_cost["et"], net.poly_cost["element"])], int)
    poly, poly_unit = net.poly_cost[poly_unit >= 0], poly_unit[poly_unit >= 0]
    ext_grids = np.flatnonzero(units["source"])
    prices = [injections.elements[name].varying("price_per_mwh", default=np.nan) for name in ("ext_grid", "gen")]
    wholesale = np.hstack(prices)[:, ext_grids]  # these two tables lead the units, with all their rows
    has_price = ~np.isnan(wholesale).any(axis=0)

    curves = {}
    _warn_of_turned_signs(poly[poly["et"].isin(["load", "storage"])], injections)
    for power, names in _POLY_COLUMNS.items():
        terms = np.zeros((3, len(units)))
        for degree, name in enumerate(names):
            convex = checks.Range("0 or more, so that the cost is convex", 0, low_allowed=True)
            allowed = convex if degree == 2 else checks.FINITE
            terms[degree, poly_unit] = checks.column(poly, name, "net.poly_cost", allowed, 0.0)
        pieces = [
            (position[cost["et"], cost["element"]], *piece)
            for row, cost in net.pwl_cost[net.pwl_cost["power_type"] == power].iterrows()
            if (cost["et"], cost["element"]) in position
            for piece in _pieces(cost["points"], row)
        ]
        linear = np.tile(terms[1], (len(wholesale), 1))
        if power == "p":
            linear[:, ext_grids[has_price]] = wholesale[:, has_price]
            kept = [piece for piece in pieces if piece[0] not in ext_grids[has_price]]
            if len(kept) < len(pieces):
                warn("An ext_grid has both price_per_mwh and a row in net.pwl_cost. The price is used.")
            pieces = kept
            costed = has_price | np.isin(ext_grids, [*poly_unit, *(piece[0] for piece in pieces)])
            if not costed.all():
                raise InputError(
                    *(
                        f"net.{element}, rows {checks.listed(rows['index'])} have no wholesale price. Call "
                        f"set_profile(net, {element!r}, 'price_per_mwh', [...]), or add a poly_cost."
                        for element, rows in units.iloc[ext_grids[~costed]].groupby("element")
                    )
                )
        curves[power] = Curves(terms[0], linear, terms[2], np.array(pieces).reshape(-1, 3))
    return curves


def _warn_of_turned_signs(costs: pd.DataFrame, injections: Injections) -> None:
    is_curved = costs.reindex(columns=[names[2] for names in _POLY_COLUMNS.values()]).fillna(0).to_numpy().any(axis=1)
    for element, own in costs[is_curved].groupby("et"):
        group = injections.elements[element]
        if len(rows := own.index[own["element"].isin(group.table.index[group.controllable])]):
            warn(
                f"net.poly_cost, rows {checks.listed(rows)}: the cost of a {element} is taken as written, "
                "cp1 p + cp2 p^2. pp.runopp turns the sign of cp2 for it, and so may find another dispatch."
            )


def _pieces(points: Any, row: int) -> list[tuple[float, float]]:
    """Slopes and offsets from pandapower's [[from, to, slope], ...]; the first piece runs through 0."""
    try:
        # Excel stores the list as text.
        start, end, slope = np.array(ast.literal_eval(points) if isinstance(points, str) else points, float).T
        valid = np.isfinite([start, end, slope]).all() and (start < end).all() and (start[1:] == end[:-1]).all()
    except (ValueError, TypeError, SyntaxError, IndexError):
        valid = False
    if not valid:
        raise InputError(f"net.pwl_cost, row {row}: points is {points}. Give adjoining [from, to, slope] pieces.")
    if (np.diff(slope) < 0).any():
        raise InputError(f"net.pwl_cost, row {row}: its slopes fall, so the cost is not convex. Make them rise.")
    offset = np.append(0, np.cumsum(-np.diff(slope) * start[1:]))
    return list(zip(slope, offset))
