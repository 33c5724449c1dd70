"""The tariffs that the DSO may set: bounds (20), the cap on their mean (21), and a regulator's rules."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from pp_cpts.core import checks
from pp_cpts.core.checks import Bools, Floats, Ints, Lookup, listed, shown
from pp_cpts.core.clock.labels import numbered
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.clock.series import Timed, Times, read_values, time_index
from pp_cpts.core.errors import InputError
from pp_cpts.grid.reading.case import GridCase

GROUPINGS = ("station", "bus", "feeder", "operator", "all")
MEANS = ("plain", "energy")


@dataclass(frozen=True)
class TariffRule:
    """Ties tariffs together, as regulators do.

    Parameters
    ----------
    groups
        Which stations share a tariff: "station" (none do), "bus", "feeder" (those that one ext_grid
        supplies), "operator", "all", or a mapping from each station's name to a group label.
    blocks
        A label for each period, or a Series of labels by time. Periods with the same label share a tariff.
    mean
        Which mean `max_mean_tariff_per_mwh` caps: the "plain" one over the periods, or with "energy" the one
        weighted by each station's draw, which is what its operator pays per MWh.

    Examples
    --------
    >>> rule = TariffRule(groups="feeder", blocks=["night", "day", "day", "night"])
    """

    groups: str | Mapping[str, Hashable] = "station"
    blocks: Sequence[Hashable] | pd.Series | Mapping[str, Any] | None = None
    mean: str = "plain"

    def __post_init__(self) -> None:
        checks.choice(self.mean, "The tariff rule's mean", MEANS)
        if isinstance(self.groups, (Mapping, pd.Series)):
            object.__setattr__(
                self, "groups", {checks.label(name): _plain(group) for name, group in self.groups.items()}
            )
        else:
            checks.choice(self.groups, "The tariff rule's groups", GROUPINGS)
        if (timed := _timed_labels(self.blocks)) is not None:
            times, labels = timed
            object.__setattr__(self, "blocks", Timed(times, np.zeros(len(times))).plain() | {"values": labels})
        elif self.blocks is not None:
            if isinstance(self.blocks, pd.Series):
                object.__setattr__(self, "blocks", checks.in_period_order(self.blocks, "blocks"))
            if np.ndim(np.array(self.blocks, dtype=object)) != 1 or any(
                isinstance(block, list) for block in self.blocks
            ):
                raise InputError(f"blocks is {shown(self.blocks)}. Give one label per period, such as [0, 1, 1, 0].")
            object.__setattr__(self, "blocks", [_plain(block) for block in self.blocks])


def _timed_labels(blocks: Any) -> tuple[Times, list[Hashable]] | None:
    """From a Series with times, or from its stored form."""
    if isinstance(blocks, Mapping):
        labels = list(blocks.get("values", ()))
        places = read_values({**blocks, "values": list(range(len(labels)))} if "times" in blocks else blocks, "blocks")
    elif isinstance(blocks, pd.Series) and len(blocks) and time_index(blocks.index, "blocks") is not None:
        labels, places = list(blocks), read_values(pd.Series(range(len(blocks)), blocks.index), "blocks")
    else:
        return None
    assert isinstance(places, Timed)
    return places.times, [_plain(labels[int(position)]) for position in places.values]


def _blocks_on(clock: Clock, blocks: Any) -> Sequence[Hashable]:
    if (timed := _timed_labels(blocks)) is None:
        return range(clock.n_periods) if blocks is None else blocks
    codes, names = pd.factorize(pd.Series(timed[1]), use_na_sentinel=False)
    shares = clock.on_periods(Timed(timed[0], np.eye(len(names))[codes]), "blocks")
    for period in np.flatnonzero(shares.max(axis=1) < 1)[:1]:
        raise InputError(
            f"blocks changes its label within period {numbered([period], clock.time)}. Let it change where a period "
            "begins, or use shorter periods."
        )
    return shares.argmax(axis=1).tolist()


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


@dataclass(frozen=True)
class TariffSpace:
    """A tariff is free by block and group. Such a block x group array is called a level here."""

    block: Ints  # by period
    group: Ints  # by station
    low: Floats  # by group
    high: Floats
    max_mean: Floats
    max_paid_mean: Floats | None = None  # by station. If given, the plain mean's cap only shapes the search's starts.

    @cached_property
    def block_share(self) -> Floats:
        return np.bincount(self.block) / len(self.block)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.block_share), len(self.low)

    @property
    def span(self) -> float:
        return float(max((self.high - self.low).max(), 1e-9))

    @cached_property
    def spread_matrix(self) -> sparse.csr_array:
        """Flattened tariffs from flattened levels."""
        columns = self.tariff(np.arange(np.prod(self.shape)).reshape(self.shape)).ravel()
        return sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)))

    def tariff(self, level: np.ndarray) -> np.ndarray:
        return level[np.ix_(self.block, self.group)]

    def level(self, tariff: Floats) -> Floats:
        level = np.empty(self.shape)
        level[np.ix_(self.block, self.group)] = tariff
        return level

    def flat(self) -> Floats:
        """The highest tariff that is the same in all periods."""
        return self.tariff(np.tile(np.minimum(self.high, self.max_mean), (self.shape[0], 1)))

    def allowed(self, level: Floats) -> Floats:
        """The tariff nearest to a level: each group's is lowered evenly until its plain mean fits."""
        return self._lowered(level, lambda trial: self.block_share @ trial <= self.max_mean)

    def capped(self, tariff: Floats, draw_mw: Floats) -> Floats:
        """The same for the mean that operators pay on this draw, where that is capped."""
        if (cap := self.max_paid_mean) is None:
            return tariff

        def fits(level: Floats) -> Bools:
            return np.bincount(self.group, ((self.tariff(level) - cap) * draw_mw).sum(axis=0) > 0) == 0

        return self._lowered(self.level(tariff), fits)

    def _lowered(self, level: Floats, fits: Callable[[Floats], Bools]) -> Floats:
        is_low = fits(np.clip(level, self.low, self.high))
        least, most = np.zeros(len(self.low)), np.where(is_low, 0, level.max(axis=0) - self.low)
        for _ in range(0 if is_low.all() else 50):
            middle = (least + most) / 2
            is_low = fits(np.clip(level - middle, self.low, self.high))
            least, most = np.where(is_low, least, middle), np.where(is_low, middle, most)
        return self.tariff(np.clip(level - most, self.low, self.high))


def build_space(case: GridCase, rule: TariffRule) -> TariffSpace:
    table = case.stations.table
    blocks = _blocks_on(case.profiles.clock, rule.blocks)
    if len(blocks) != case.n_periods:
        raise InputError(
            f"The tariff rule has {len(blocks)} block labels, but the study has {case.n_periods} periods. "
            "Give one label per period."
        )
    group = pd.factorize(_group_labels(case, rule.groups), use_na_sentinel=False)[0]
    by_group = table.groupby(group)
    low = by_group["min_tariff_per_mwh"].max().to_numpy()
    high, max_mean = (by_group[name].min().to_numpy() for name in ("max_tariff_per_mwh", "max_mean_tariff_per_mwh"))
    for crossed in np.flatnonzero(low > np.minimum(high, max_mean)):
        raise InputError(
            f"The stations {listed(table.index[group == crossed])} share a tariff, but no tariff is within the "
            "bounds of all of them. Widen their bounds, or group them otherwise."
        )
    paid = case.stations["max_mean_tariff_per_mwh"] if rule.mean == "energy" else None
    return TariffSpace(pd.factorize(pd.Series(blocks), use_na_sentinel=False)[0], group, low, high, max_mean, paid)


def _group_labels(case: GridCase, groups: str | Mapping[str, Hashable]) -> pd.Series:
    table = case.stations.table
    if isinstance(groups, str):
        labels = {
            "station": table.index,
            "bus": case.station_node,
            "feeder": case.feeder.network.islands()[case.station_node],
            "operator": table["operator"],
            "all": np.zeros(len(table)),
        }
        return pd.Series(labels[groups])
    position = Lookup(table.index).positions(pd.Series(list(groups), dtype=object))
    if sorted(position) != list(range(len(table))):
        raise InputError(
            f"The tariff rule groups the stations {listed(groups)}. Name each station in service once: "
            f"{listed(table.index)}."
        )
    return pd.Series(list(groups.values()), position).sort_index()
