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
from pp_cpts.model.wallboxes.habits import HABITS, habit_log
from pp_cpts.model.wallboxes.log import SessionLog, stored_log

BEHAVIOURS = ("immediate", "cheapest", "spread")
NUMBERS = {
    "power_kw": checks.Range("a number above 0 and at most 2,000", 0, 2000, high_allowed=True),
    "random_delay_min": checks.Range("a number from 0 to 1,440", 0, 1440, low_allowed=True, high_allowed=True),
    "seed": checks.Range("a whole number from 0 to 2^32", 0, 2**32, True, True, whole=True),
}
_CELL = 30_000  # a spreadsheet's cell holds 32,767 characters
_LOST = "select_subnet needs keep_everything_else=True"


@dataclass(frozen=True, eq=False)
class Group:
    row: int  # of net.wallboxes
    name: str
    log: SessionLog
    is_replayed: bool  # else the sessions stand as they are, and each user is one wallbox
    count: int  # as it was created
    power_kw: float
    shares: dict[str, float]
    tariff: Tariff | None
    random_delay_min: float
    seed: int
    loads: pd.DataFrame  # its rows of net.load: bus, first, count and in_service

    @cached_property
    def wallboxes(self) -> pd.DataFrame:
        """Those in service: their number in the group, their load, and its position among those in service."""
        loads = self.loads[self.loads["in_service"]]
        position = np.repeat(np.arange(len(loads)), loads["count"])
        number = loads["first"].to_numpy()[position] + pd.Series(position).groupby(position).cumcount().to_numpy()
        return pd.DataFrame({"number": number, "position": position, "bus": loads["bus"].to_numpy()[position]})

    def generator(self, *stream: int) -> np.random.Generator:
        """Groups of different names draw different users from one seed."""
        name = hashlib.sha256(checks.loose_label(self.name).encode()).digest()[:8]
        return np.random.default_rng([self.seed, *name, *stream])

    @cached_property
    def behaviour(self) -> Ints:
        """By number, as positions in BEHAVIOURS."""
        ends = np.cumsum([self.shares.get(name, 0.0) for name in BEHAVIOURS]) * self.count / sum(self.shares.values())
        in_order = np.searchsorted(ends[:-1], np.arange(self.count) + 0.5)
        return self.generator(0).permutation(in_order)

    @property
    def is_whole(self) -> bool:
        """Whether each wallbox that was created is there once, and all or none are in service."""
        loads = self.loads
        is_in_order = np.array_equal([*loads["first"], self.count], [0, *loads["count"].cumsum()])
        return is_in_order and loads["in_service"].nunique() == 1

    def arguments(self) -> dict[str, Any]:
        """Those of `create_wallboxes` that give it again, if it is whole."""
        buses, habit = self.loads["bus"].repeat(self.loads["count"]).to_numpy(), self.log.is_habit
        sessions = next(name for name in HABITS if habit_log(name) is self.log) if habit else self.log.sessions()
        if not self.is_replayed:
            sessions = pd.DataFrame(sessions).assign(bus=buses[self.log.user])
        return {"sessions": sessions, "buses": buses.tolist() if self.is_replayed else None} | self.settings()

    def settings(self) -> dict[str, Any]:
        behaviour = next(iter(self.shares)) if len(self.shares) == 1 else self.shares
        return {name: getattr(self, name) for name in ("name", *NUMBERS, "tariff")} | {"behaviour": behaviour}


def shares_of(behaviour: Any) -> dict[str, float]:
    """From a name, a dict of shares, or the text that `shares_as_text` gives."""
    if isinstance(behaviour, str) and "=" in behaviour:
        pairs = (part.partition("=") for part in behaviour.split(","))
        behaviour = {name.strip(): pd.to_numeric(share, errors="coerce") for name, _, share in pairs}
    shares = {
        checks.choice(name, "behaviour", BEHAVIOURS): checks.number(share, f"The share of {name!r}", checks.SHARE)
        for name, share in (behaviour.items() if isinstance(behaviour, (Mapping, pd.Series)) else [(behaviour, 1)])
    }
    if abs(sum(shares.values()) - 1) > 0.011:
        raise InputError(f"The behaviours' shares add up to {sum(shares.values()):g}. Make them add up to 1.")
    return {name: shares[name] for name in BEHAVIOURS if shares.get(name)}


def shares_as_text(shares: Mapping[str, float]) -> str:
    return next(iter(shares)) if len(shares) == 1 else ", ".join(f"{name}={own!r}" for name, own in shares.items())


def stored_tariff(sheet: Tariff) -> pd.DataFrame:
    """Its JSON in parts, each with a letter in front so that no spreadsheet takes it for a number or a formula."""
    text = json.dumps(dataclasses.asdict(sheet))
    parts = [f"j{text[first : first + _CELL]}j" for first in range(0, len(text), _CELL)]
    name = f"tariff_{hashlib.sha256(text.encode()).hexdigest()[:12]}"
    return pd.DataFrame({"name": name, "row": np.arange(len(parts)), "text": parts})


def _tariff(net: Net, name: Any) -> Tariff | None:
    if is_blank(name):
        return None
    parts = _rows(net, "cpts_tariff", name).drop_duplicates("row").sort_values("row")["text"]
    return rebuilt(json.loads("".join(part[1:-1] for part in parts)))


def _rows(net: Net, table: str, name: Any) -> pd.DataFrame:
    if table not in net or (rows := net[table][net[table]["name"] == name]).empty:
        raise InputError(f"net.{table} lacks {name!r}. Call update_wallboxes to set it ({_LOST}).")
    return rows


def read_groups(net: Net) -> list[Group]:
    """Those that have a load."""
    if not len(loads := net.load.loc[wallbox_loads(net)]):
        return []
    table = net["wallboxes"].drop_duplicates("key") if "key" in net.get("wallboxes", ()) else pd.DataFrame({"key": []})
    if len(orphans := loads.index[~loads[GROUP].isin(table["key"])]):
        raise InputError(
            f"net.load, rows {listed(orphans)} belong to wallboxes that are not in net.wallboxes. Drop those loads, "
            f"or restore the table ({_LOST})."
        )
    faults, groups = Faults(), []
    for row, cells in table[table["key"].isin(loads[GROUP])].iterrows():
        try:
            groups.append(_group(net, row, cells, loads[loads[GROUP] == cells["key"]]))
        except InputError as error:
            for fault in error.faults:
                faults.add(f"Wallboxes {label(cells['name'])!r}: {fault}")
    faults.raise_any()
    return groups


def _group(net: Net, row: Any, cells: pd.Series, loads: pd.DataFrame) -> Group:
    first, count = (checks.column(loads, name, "net.load", checks.NON_NEGATIVE).astype(int) for name in (FIRST, COUNT))
    if (first + count > cells["count"]).any():
        raise InputError(f"a load's {COUNT} goes beyond the group's. Give update_wallboxes the new buses.")
    if len(lost := loads.index[~loads["bus"].isin(net.bus.index)]):
        raise InputError(f"net.load, rows {listed(lost)} are at buses that are not in net.bus. Move or drop them.")
    places = {"bus": loads["bus"].astype(int), "first": first, "count": count}
    name, numbers = cells["sessions"], {own: checks.number(cells[own], own, NUMBERS[own]) for own in NUMBERS}
    return Group(
        row,
        label(cells["name"]),
        habit_log(name) if name in HABITS else stored_log(_rows(net, "cpts_session", name)),
        bool(checks.flag_in_words(cells["replayed"])),
        int(cells["count"]),
        numbers["power_kw"],
        shares_of(cells["behaviour"]),
        _tariff(net, cells["tariff"]),
        numbers["random_delay_min"],
        int(numbers["seed"]),
        pd.DataFrame(places | {"in_service": checks.flags(loads, "in_service", True)}).sort_values("first"),
    )
