"""The interface of loads that answer a tariff by themselves, such as wallboxes.

To the rest of the package such a load is power at some rows of `net.load`, and a bill. `kinds.py` lists the kinds.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Bools, Floats
from pp_cpts.core.clock.periods import Clock
from pp_cpts.model.elements.profiles import BASE, Profiles
from pp_cpts.model.tariffs.billing import BILL_COLUMNS
from pp_cpts.model.tariffs.sheet import Tariff


class Offer(NamedTuple):
    """What a run charges the loads that have no tariff of their own."""

    sheet: Tariff | None = None
    is_mean: bool = False  # whether the sheet is only the mean of the stations' tariffs, and so hides their shape


@dataclass(frozen=True, eq=False)
class Draw:
    """What one kind of load draws and pays in a run."""

    buses: pd.Series  # by row of net.load
    load_mw: Floats  # period x those rows
    meters: pd.DataFrame  # a row each, with energy_mwh, unmet_mwh and BILL_COLUMNS. A bill is NaN without a tariff
    is_billed: Bools  # by row of net.load. The other rows pay their own price_per_mwh, as any load does
    pays_offer: Bools  # by meter
    figures: Mapping[str, float] = field(default_factory=dict)  # for the result's own

    @cached_property
    def bill(self) -> pd.Series:
        """The sum of the meters' bills that are known."""
        return self.meters[list(BILL_COLUMNS)].sum()

    def by_bus(self) -> pd.DataFrame:
        """Sum the load by bus, with a row per period."""
        buses, position = np.unique(self.buses.to_numpy(int), return_inverse=True)
        load_mw = np.zeros((len(buses), len(self.load_mw)))
        np.add.at(load_mw, position, self.load_mw.T)
        return pd.DataFrame(load_mw.T, columns=pd.Index(buses, name="bus"))


class Sample(NamedTuple):
    """One random run of a kind of load."""

    load_mw: Floats  # window x row of net.load
    unmet_mwh: float


Sampler = Callable[[np.random.Generator], Sample]


class ResponsiveLoad(Protocol):
    """All loads of one kind in a net, on the clock of a study."""

    name: str  # of the kind
    party: str  # who pays for it, in the ledger
    buses: pd.Series  # by row of net.load, for the rows in service

    def answer(self, clock: Clock, offer: Offer) -> Draw:
        """Work out the load and the bills, on the study's clock or on that of some of its days."""

    def power_mw(self, clock: Clock, offer: Offer) -> tuple[Floats, Bools]:
        """Work out only the load, period x row, and tell which rows pay the offer. A search calls this often."""

    def sampler(self, clock: Clock, offer: Offer) -> Sampler:
        """Prepare random runs, on a clock whose periods are the windows of a replay."""


@dataclass(frozen=True, eq=False)
class Draws:
    """The draws of all kinds of responsive load in one run."""

    n_periods: int
    by_kind: Mapping[str, Draw] = field(default_factory=dict)

    @cached_property
    def buses(self) -> pd.Series:
        return joined_buses([draw.buses for draw in self.by_kind.values()])

    @cached_property
    def load_mw(self) -> Floats:
        """Period x the rows of `buses`."""
        parts = [draw.load_mw for draw in self.by_kind.values() if draw.load_mw.size]
        return parts[0] if len(parts) == 1 else np.hstack([np.zeros((self.n_periods, 0)), *parts])

    @property
    def sales(self) -> float:
        """What a DSO that sells energy receives from them: their bills without the levies."""
        return float(sum(draw.bill["total"] - draw.bill["levies"] for draw in self.by_kind.values()))

    @property
    def pays_offer(self) -> bool:
        return any(draw.pays_offer.any() for draw in self.by_kind.values())

    @cached_property
    def offered_mwh(self) -> float:
        """The energy that pays the run's offer."""
        return sum(draw.meters["energy_mwh"][draw.pays_offer].sum() for draw in self.by_kind.values())

    def added_to(self, profiles: Profiles, periods: slice = slice(None)) -> Profiles:
        """Hand the grid some periods of the draws, as profiles that replace whatever else their rows hold."""
        billed_rows = [row for draw in self.by_kind.values() for row in draw.buses.index[draw.is_billed]]
        return with_load(profiles, self.buses.index, self.load_mw[periods], billed_rows)


def joined_buses(parts: list[pd.Series]) -> pd.Series:
    filled = [part for part in parts if len(part)]
    return pd.concat(filled) if filled else pd.Series(dtype=int)


def with_load(profiles: Profiles, rows: pd.Index, power: np.ndarray, billed_rows: list[int]) -> Profiles:
    """Give rows of `net.load` their complex power, period x row. The ledger bills `billed_rows`, and not the grid."""
    if not len(rows):
        return profiles
    zeros = np.zeros(len(power))
    added = {
        "p_mw": dict(zip(rows, power.real.T)),
        "q_mvar": dict(zip(rows, power.imag.T)) if np.iscomplexobj(power) else dict.fromkeys(rows, zeros),
        "scaling": dict.fromkeys(rows, zeros + 1),
        "price_per_mwh": dict.fromkeys(billed_rows, zeros),
    }
    attached = dict(profiles.attached)
    for column, values_by_row in added.items():
        others = {row: profile for row, profile in attached.get(("load", column), {}).items() if row not in rows}
        attached["load", column] = others | {row: {BASE: values} for row, values in values_by_row.items()}
    return replace(profiles, attached=attached)
