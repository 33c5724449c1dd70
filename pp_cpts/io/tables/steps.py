"""The steps of an export across changes of the clock. Of several readings, that with the most even steps is right."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Ints
from pp_cpts.core.clock import stamps
from pp_cpts.core.clock.series import Times
from pp_cpts.core.clock.stamps import DAY_S, HOUR_S


def usual_step_s(seconds: Ints) -> int:
    """Return the most frequent step between times in any order, or 0 for a single time."""
    return Times(np.sort(seconds), "").step_s


def n_uneven_steps(index: pd.DatetimeIndex) -> int:
    """Count the steps that differ from the usual one, and the times that the clock skips."""
    known = Times(np.sort(stamps.seconds_of(index.dropna())), "")
    return known.n_uneven_steps + int(index.isna().sum())


def starts_in_zone(wall: pd.DatetimeIndex, shift: pd.Timedelta, zone: str) -> pd.DatetimeIndex:
    """Place wall times in a zone, and move them back by `shift` from the ends of their steps to the starts."""
    shifted_first = stamps.in_zone(wall - shift, zone)
    if not pd.Timedelta(0) < shift < pd.Timedelta(days=1):
        return shifted_first
    # Where the clock jumps from 02:00 to 03:00, some files end the step before at 02:00 and others at 03:00.
    placed_first = stamps.in_zone(wall, zone) - shift
    return min(shifted_first, placed_first, key=n_uneven_steps)


def in_likeliest_zone(wall: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Place wall times under the usual rule of clock changes that explains a skipped or repeated hour, if one does."""
    if not n_uneven_steps(wall):
        return wall
    return min([wall, *stamps.placements(wall)], key=lambda placed: (placed.has_duplicates, n_uneven_steps(placed)))


def in_finest_steps(index: pd.DatetimeIndex, rows: Ints, lengths_s: Ints) -> tuple[pd.DatetimeIndex, Ints]:
    """Repeat each hour's row in the finest step, where a market went from hours to quarter hours."""
    lengths_s = _true_lengths_s(index, lengths_s)
    finest_s = lengths_s.min()
    if not 0 < finest_s < HOUR_S or (lengths_s % finest_s).any():
        return index, rows
    counts = np.where(lengths_s > HOUR_S, 1, lengths_s // finest_s)
    part_of_row = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return index.repeat(counts) + pd.to_timedelta(part_of_row * finest_s, unit="s"), rows.repeat(counts)


def _true_lengths_s(index: pd.DatetimeIndex, wall_lengths_s: Ints) -> Ints:
    """Correct the rows at a change of the clock, whose start and end on the wall are an hour more or less apart."""
    seconds = stamps.seconds_of(index)
    to_next_s = np.diff(seconds, append=seconds[-1] + wall_lengths_s[-1])
    is_an_hour_off = np.isin((wall_lengths_s - to_next_s) % DAY_S, (HOUR_S, DAY_S - HOUR_S))
    offsets_s = stamps.wall_of(index) - seconds
    is_at_change = np.diff(offsets_s, append=offsets_s[-1]) != 0
    return np.where(is_an_hour_off & is_at_change, to_next_s, wall_lengths_s)
