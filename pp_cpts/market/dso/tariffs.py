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
_BISECTIONS = 50  # they narrow a tariff down to its rounding
_LEAST_SPAN = 1e-9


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
        object.__setattr__(self, "groups", _stored_groups(self.groups))
        object.__setattr__(self, "blocks", _stored_blocks(self.blocks))


def _stored_groups(groups: Any) -> str | dict[str, Hashable]:
    """Check a rule's groups, and return them as plain values that can be saved."""
    if isinstance(groups, (Mapping, pd.Series)):
        return {checks.label(name): _plain(group) for name, group in groups.items()}
    checks.choice(groups, "The tariff rule's groups", GROUPINGS)
    return groups


def _stored_blocks(blocks: Any) -> list[Hashable] | dict[str, Any] | None:
    """Check a rule's blocks, and return them as plain values that can be saved."""
    if blocks is None:
        return None
    timed = _timed_labels(blocks)
    if timed is not None:
        times, labels = timed
        return Timed(times, np.zeros(len(times))).plain() | {"values": labels}
    if isinstance(blocks, pd.Series):
        blocks = checks.in_period_order(blocks, "blocks")
    if np.ndim(np.array(blocks, dtype=object)) != 1 or any(isinstance(block, list) for block in blocks):
        raise InputError(f"blocks is {shown(blocks)}. Give one label per period, such as [0, 1, 1, 0].")
    return [_plain(block) for block in blocks]


def _timed_labels(blocks: Any) -> tuple[Times, list[Hashable]] | None:
    """Read the times and labels of a Series by time, or of its stored form. Return None for any other blocks."""
    # `read_values` takes only numbers, so each label's position stands in for it.
    if isinstance(blocks, Mapping):
        labels = list(blocks.get("values", ()))
        numbered_blocks = {**blocks, "values": list(range(len(labels)))} if "times" in blocks else blocks
    elif isinstance(blocks, pd.Series) and len(blocks) and time_index(blocks.index, "blocks") is not None:
        labels = list(blocks)
        numbered_blocks = pd.Series(range(len(blocks)), blocks.index)
    else:
        return None
    positions = read_values(numbered_blocks, "blocks")
    assert isinstance(positions, Timed)
    return positions.times, [_plain(labels[int(position)]) for position in positions.values]


def _block_labels(clock: Clock, blocks: Any) -> Sequence[Hashable]:
    """Return the label of each period's block."""
    if blocks is None:
        return range(clock.n_periods)
    timed = _timed_labels(blocks)
    if timed is None:
        return blocks
    times, labels = timed
    codes, names = pd.factorize(pd.Series(labels), use_na_sentinel=False)
    shares = clock.on_periods(Timed(times, np.eye(len(names))[codes]), "blocks")  # period x label
    mixed_periods = np.flatnonzero(shares.max(axis=1) < 1)
    if len(mixed_periods):
        raise InputError(
            f"blocks changes its label within period {numbered([mixed_periods[0]], clock.time)}. Let it change where "
            "a period begins, or use shorter periods."
        )
    return shares.argmax(axis=1).tolist()


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


@dataclass(frozen=True)
class TariffSpace:
    """The feasible set of the DSO's tariffs.

    The periods of a block and the stations of a group share one value. So a *tariff* is a period x station array, and
    the *level* behind it, which the DSO is free to choose, is a block x group array.
    """

    block: Ints  # by period
    group: Ints  # by station
    low: Floats  # by group
    high: Floats
    max_mean: Floats  # the cap on the plain mean over the periods
    # The cap on the mean weighted by the draw, by station. If it is given, `max_mean` only shapes the search's starts.
    max_paid_mean: Floats | None = None

    @cached_property
    def block_share(self) -> Floats:
        """Each block's share of the periods."""
        return np.bincount(self.block) / len(self.block)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a level."""
        return len(self.block_share), len(self.low)

    @property
    def span(self) -> float:
        """The widest range of any tariff, which is the scale on which tariffs move."""
        return float(max((self.high - self.low).max(), _LEAST_SPAN))

    @cached_property
    def spread_matrix(self) -> sparse.csr_array:
        """The matrix that turns a flattened level into its flattened tariff."""
        columns = self.tariff(np.arange(np.prod(self.shape)).reshape(self.shape)).ravel()
        return sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)))

    def tariff(self, level: np.ndarray) -> np.ndarray:
        return level[np.ix_(self.block, self.group)]

    def level(self, tariff: Floats) -> Floats:
        level = np.empty(self.shape)
        level[np.ix_(self.block, self.group)] = tariff
        return level

    def flat(self) -> Floats:
        """Return the highest tariff that is the same in all periods."""
        return self.tariff(np.tile(np.minimum(self.high, self.max_mean), (self.shape[0], 1)))

    def allowed(self, level: Floats) -> Floats:
        """Return the allowed tariff nearest to a level: each group's is lowered evenly until its plain mean fits."""
        return self._lowered(level, lambda trial: self.block_share @ trial <= self.max_mean)

    def capped(self, tariff: Floats, draw_mw: Floats) -> Floats:
        """Lower each group's tariff evenly until the mean that its stations pay on this draw fits, if it is capped."""
        cap = self.max_paid_mean
        if cap is None:
            return tariff

        def fits(level: Floats) -> Bools:
            station_pays_too_much = ((self.tariff(level) - cap) * draw_mw).sum(axis=0) > 0
            return np.bincount(self.group, station_pays_too_much) == 0

        return self._lowered(self.level(tariff), fits)

    def _lowered(self, level: Floats, fits: Callable[[Floats], Bools]) -> Floats:
        """Bisect for the least cut that makes each group's level fit, and return the tariff after that cut."""
        does_fit = fits(np.clip(level, self.low, self.high))
        too_little = np.zeros(len(self.low))
        enough = np.where(does_fit, 0, level.max(axis=0) - self.low)
        for _ in range(0 if does_fit.all() else _BISECTIONS):
            cut = (too_little + enough) / 2
            does_fit = fits(np.clip(level - cut, self.low, self.high))
            too_little = np.where(does_fit, too_little, cut)
            enough = np.where(does_fit, cut, enough)
        return self.tariff(np.clip(level - enough, self.low, self.high))


def build_space(case: GridCase, rule: TariffRule) -> TariffSpace:
    """Apply a rule to a study's periods and stations. A group keeps the bounds of all its stations."""
    table = case.stations.table
    block_labels = _block_labels(case.profiles.clock, rule.blocks)
    if len(block_labels) != case.n_periods:
        raise InputError(
            f"The tariff rule has {len(block_labels)} block labels, but the study has {case.n_periods} periods. "
            "Give one label per period."
        )
    group, _ = pd.factorize(_group_labels(case, rule.groups), use_na_sentinel=False)
    by_group = table.groupby(group)
    low = by_group["min_tariff_per_mwh"].max().to_numpy()
    high = by_group["max_tariff_per_mwh"].min().to_numpy()
    max_mean = by_group["max_mean_tariff_per_mwh"].min().to_numpy()
    impossible_groups = np.flatnonzero(low > np.minimum(high, max_mean))
    if len(impossible_groups):
        raise InputError(
            f"The stations {listed(table.index[group == impossible_groups[0]])} share a tariff, but no tariff is "
            "within the bounds of all of them. Widen their bounds, or group them otherwise."
        )
    block, _ = pd.factorize(pd.Series(block_labels), use_na_sentinel=False)
    max_paid_mean = case.stations["max_mean_tariff_per_mwh"] if rule.mean == "energy" else None
    return TariffSpace(block, group, low, high, max_mean, max_paid_mean)


def _group_labels(case: GridCase, groups: str | Mapping[str, Hashable]) -> pd.Series:
    """Return the label of each station's group."""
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
