"""The wallboxes of a net, validated. A row of `net.wallboxes` is a group, and its loads say how many stand where."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Ints, is_blank, label, listed
from pp_cpts.core.errors import Faults, InputError
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.wallboxes import COUNT, FIRST, GROUP, wallbox_loads
from pp_cpts.model.tariffs.sheet import Tariff, rebuilt
from pp_cpts.model.wallboxes.connection import checked_limit
from pp_cpts.model.wallboxes.habits import HABITS, habit_log
from pp_cpts.model.wallboxes.log import SessionLog, stored_log

BEHAVIOURS = ("immediate", "cheapest", "spread")
NUMBERS = {
    "power_kw": checks.Range("a number above 0 and at most 2,000", 0, 2000, high_allowed=True),
    "random_delay_min": checks.Range("a number from 0 to 1,440", 0, 1440, low_allowed=True, high_allowed=True),
    "seed": checks.Range("a whole number from 0 to 2^32", 0, 2**32, low_allowed=True, high_allowed=True, whole=True),
}
_SHARE_TOLERANCE = 0.011  # three thirds may be written as 0.33 each
_CELL_LENGTH = 30_000  # a spreadsheet's cell holds 32,767 characters
_HOW_TABLES_GET_LOST = "select_subnet needs keep_everything_else=True"


@dataclass(frozen=True, eq=False)
class Group:
    """The wallboxes of one call of `create_wallboxes`. They are numbered from 0, bus by bus."""

    row: int  # of net.wallboxes
    name: str
    log: SessionLog
    is_replayed: bool  # else the sessions stand as they are, and each user is one wallbox
    count: int  # as it was created
    power_kw: float
    shares: dict[str, float]  # of the wallboxes, by behaviour
    tariff: Tariff | None
    random_delay_min: float
    seed: int
    max_draw_kw: float | None  # of the connection that they share, if they do
    loads: pd.DataFrame  # its rows of net.load: bus, the number of the first wallbox, their count, and in_service

    @cached_property
    def wallboxes(self) -> pd.DataFrame:
        """A row for each wallbox in service: its number in the group, its load's position among those, and its bus."""
        loads = self.loads[self.loads["in_service"]]
        position = np.repeat(np.arange(len(loads)), loads["count"])
        number_at_load = pd.Series(position).groupby(position).cumcount().to_numpy()
        number = loads["first"].to_numpy()[position] + number_at_load
        return pd.DataFrame({"number": number, "position": position, "bus": loads["bus"].to_numpy()[position]})

    def generator(self, *stream: int) -> np.random.Generator:
        """Start a stream of random numbers. The name enters it, so that two groups with one seed draw other users."""
        name_digest = hashlib.sha256(checks.loose_label(self.name).encode()).digest()[:8]
        return np.random.default_rng([self.seed, *name_digest, *stream])

    @cached_property
    def behaviour(self) -> Ints:
        """Each wallbox's behaviour, as a position in BEHAVIOURS. The shares are kept as nearly as the count allows."""
        shares = [self.shares.get(name, 0.0) for name in BEHAVIOURS]
        ends = np.cumsum(shares) * self.count / sum(self.shares.values())
        in_order = np.searchsorted(ends[:-1], np.arange(self.count) + 0.5)
        return self.generator(0).permutation(in_order)

    @property
    def is_whole(self) -> bool:
        """Whether each wallbox that was created is there once, and all or none are in service."""
        loads = self.loads
        is_in_order = np.array_equal([*loads["first"], self.count], [0, *loads["count"].cumsum()])
        return is_in_order and loads["in_service"].nunique() == 1

    def arguments(self) -> dict[str, Any]:
        """Return the arguments of `create_wallboxes` that give the group again, if it is whole."""
        buses = self.loads["bus"].repeat(self.loads["count"]).to_numpy()
        sessions: str | pd.DataFrame
        if self.log.is_habit:
            sessions = next(name for name in HABITS if habit_log(name) is self.log)
        elif self.is_replayed:
            sessions = self.log.sessions()
        else:
            sessions = self.log.sessions().assign(bus=buses[self.log.user])
        return {"sessions": sessions, "buses": buses.tolist() if self.is_replayed else None} | self.settings()

    def settings(self) -> dict[str, Any]:
        """Return the arguments of `create_wallboxes` that say neither who charges nor where."""
        behaviour = next(iter(self.shares)) if len(self.shares) == 1 else self.shares
        names = ("name", *NUMBERS, "tariff", "max_draw_kw")
        return {name: getattr(self, name) for name in names} | {"behaviour": behaviour}


def shares_of(behaviour: Any) -> dict[str, float]:
    """Read the shares of the behaviours from a name, a dict, or the text that `shares_as_text` writes."""
    if isinstance(behaviour, str) and "=" in behaviour:
        pairs = (part.partition("=") for part in behaviour.split(","))
        behaviour = {name.strip(): pd.to_numeric(share, errors="coerce") for name, _, share in pairs}
    given = behaviour.items() if isinstance(behaviour, (Mapping, pd.Series)) else [(behaviour, 1)]
    shares = {
        checks.choice(name, "behaviour", BEHAVIOURS): checks.number(share, f"The share of {name!r}", checks.SHARE)
        for name, share in given
    }
    if abs(sum(shares.values()) - 1) > _SHARE_TOLERANCE:
        raise InputError(f"The behaviours' shares add up to {sum(shares.values()):g}. Make them add up to 1.")
    return {name: shares[name] for name in BEHAVIOURS if shares.get(name)}


def shares_as_text(shares: Mapping[str, float]) -> str:
    if len(shares) == 1:
        return next(iter(shares))
    return ", ".join(f"{name}={share!r}" for name, share in shares.items())


def stored_tariff(sheet: Tariff) -> pd.DataFrame:
    """Return the rows for `net.cpts_tariff`: the sheet's JSON, in parts that fit a spreadsheet's cell.

    Each part stands between two letters, so that no spreadsheet trims it, or takes it for a number or a formula.
    """
    text = json.dumps(dataclasses.asdict(sheet))
    parts = [f"j{text[first : first + _CELL_LENGTH]}j" for first in range(0, len(text), _CELL_LENGTH)]
    name = f"tariff_{hashlib.sha256(text.encode()).hexdigest()[:12]}"
    return pd.DataFrame({"name": name, "row": np.arange(len(parts)), "text": parts})


def _tariff(net: Net, name: Any) -> Tariff | None:
    if is_blank(name):
        return None
    parts = _stored_rows(net, "cpts_tariff", name).drop_duplicates("row").sort_values("row")["text"]
    return rebuilt(json.loads("".join(part[1:-1] for part in parts)))


def _stored_rows(net: Net, table: str, name: Any) -> pd.DataFrame:
    if table not in net or not (net[table]["name"] == name).any():
        raise InputError(f"net.{table} lacks {name!r}. Call update_wallboxes to set it ({_HOW_TABLES_GET_LOST}).")
    return net[table][net[table]["name"] == name]


def read_groups(net: Net) -> list[Group]:
    """Check and return the net's groups of wallboxes that have a load."""
    loads = net.load.loc[wallbox_loads(net)]
    if not len(loads):
        return []
    has_table = "key" in net.get("wallboxes", ())
    table = net["wallboxes"].drop_duplicates("key") if has_table else pd.DataFrame({"key": []})
    orphans = loads.index[~loads[GROUP].isin(table["key"])]
    if len(orphans):
        raise InputError(
            f"net.load, rows {listed(orphans)} belong to wallboxes that are not in net.wallboxes. Drop those loads, "
            f"or restore the table ({_HOW_TABLES_GET_LOST})."
        )
    faults = Faults()
    groups = []
    for row, cells in table[table["key"].isin(loads[GROUP])].iterrows():
        try:
            groups.append(_group(net, row, cells, loads[loads[GROUP] == cells["key"]]))
        except InputError as error:
            for fault in error.faults:
                faults.add(f"Wallboxes {label(cells['name'])!r}: {fault}")
    faults.raise_any()
    return groups


def _group(net: Net, row: Any, cells: pd.Series, loads: pd.DataFrame) -> Group:
    places = _checked_loads(net, loads, cells["count"])
    numbers = {name: checks.number(cells[name], name, allowed) for name, allowed in NUMBERS.items()}
    log_name = cells["sessions"]
    limit_cell = cells.get("max_draw_kw")  # a table has the column only once a group has had a limit
    return Group(
        row=row,
        name=label(cells["name"]),
        log=habit_log(log_name) if log_name in HABITS else stored_log(_stored_rows(net, "cpts_session", log_name)),
        is_replayed=bool(checks.flag_in_words(cells["replayed"])),
        count=int(cells["count"]),
        power_kw=numbers["power_kw"],
        shares=shares_of(cells["behaviour"]),
        tariff=_tariff(net, cells["tariff"]),
        random_delay_min=numbers["random_delay_min"],
        seed=int(numbers["seed"]),
        max_draw_kw=None if is_blank(limit_cell) else checked_limit(limit_cell),
        loads=places,
    )


def _checked_loads(net: Net, loads: pd.DataFrame, n_wallboxes: int) -> pd.DataFrame:
    first = checks.column(loads, FIRST, "net.load", checks.NON_NEGATIVE).astype(int)
    count = checks.column(loads, COUNT, "net.load", checks.NON_NEGATIVE).astype(int)
    if (first + count > n_wallboxes).any():
        raise InputError(f"a load's {COUNT} goes beyond the group's. Give update_wallboxes the new buses.")
    without_bus = loads.index[~loads["bus"].isin(net.bus.index)]
    if len(without_bus):
        raise InputError(
            f"net.load, rows {listed(without_bus)} are at buses that are not in net.bus. Move or drop them."
        )
    in_service = checks.flags(loads, "in_service", True)
    columns = {"bus": loads["bus"].astype(int), "first": first, "count": count, "in_service": in_service}
    return pd.DataFrame(columns).sort_values("first")
