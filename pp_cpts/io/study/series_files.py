"""The files of time series that a study's settings and tables name."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.clock import stamps
from pp_cpts.core.errors import InputError, warn
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.headings import START
from pp_cpts.io.tables.row_times import Stated
from pp_cpts.io.tables.series import TimeTable, stated_times
from pp_cpts.io.tables.sheets import Dialect, Sheet

SAVED_SERIES = re.compile(r"saved_series_\d+\.(csv|xlsx)")
# The settings that name a series, and those that settle what the reader would guess; each with the reader of its cell.
SOURCE = dict.fromkeys(["file", "column", "tz"], cells.read_text)
HINTS = dict.fromkeys(["stamps", "time_column", "file_tz", "where"], cells.read_text) | {"hourly": cells.read_flag}


@dataclass
class SeriesFiles:
    """The files of time series in a study's folder, each read once. `start` is when the study begins, if known."""

    folder: Path
    dialect: Dialect = field(default_factory=Dialect)
    dayfirst: bool | None = None
    start: Any = None
    _tables: dict[tuple[Path, Stated, str], TimeTable] = field(default_factory=dict)

    def named(self, source: Mapping[str, Any]) -> pd.Series:
        """Read a series by its file and the arguments of `read_time_series`. `where` may be text, as Sequence=1."""
        for name in source:
            checks.choice(name, "A setting of a series", [*SOURCE, *HINTS])
        path = self.inside(source["file"])
        where = source.get("where")
        if isinstance(where, str):
            conditions = (text.partition("=") for text in where.split(cells.LIST_SEPARATOR))
            where = {column: value for column, _, value in conditions}
        known = {"stamps": START} if SAVED_SERIES.fullmatch(path.name) else {}
        given = {name: source[name] for name in ("tz", "stamps", "time_column", "file_tz") if name in source}
        stated = stated_times(dayfirst=self.dayfirst, **known | given)
        key = (path, stated, str(where))
        if key not in self._tables:
            self._tables[key] = TimeTable(Sheet(path, self.dialect), stated, where)
        series = self._tables[key].series(source.get("column"), source.get("hourly"))
        return self._around_start(series, path)

    def within(self, settings: Any) -> Any:
        """Return the settings with a series in place of each {file = ...}, at any depth."""
        if isinstance(settings, list):
            return [self.within(part) for part in settings]
        if not isinstance(settings, dict):
            return settings
        if "file" in settings:
            return self.named(settings)
        return {key: self.within(part) for key, part in settings.items()}

    def inside(self, name: Any) -> Path:
        """Return the path of a file that the study names, and refuse one outside its folder."""
        path = self.folder / str(name).replace("\\", "/")
        if not path.resolve().is_relative_to(self.folder.resolve()):
            raise InputError(f"the file {name!r} lies outside the study's folder. Copy it there.")
        return path

    def _around_start(self, series: pd.Series, path: Path) -> pd.Series:
        """Keep the stretch without gaps that holds the study's start.

        An export often lacks values far from the study's days, which should not stop the study.
        """
        if self.start is None or not series.hasnans or not isinstance(series.index, pd.DatetimeIndex):
            return series
        start = stamps.read_instant(self.start, "start")
        times = series.index
        if not (start.tz and times.tz):  # compare by the clock on the wall
            start = start.tz_localize(None)
            times = times.tz_localize(None)
        position = times.searchsorted(start, "right") - 1
        if position < 0 or np.isnan(series.iloc[position]):
            return series
        gaps_so_far = series.isna().cumsum().to_numpy()
        kept = series[(gaps_so_far == gaps_so_far[position]) & series.notna().to_numpy()]
        if len(kept) < series.count():
            first, last = (stamps.written(time) for time in kept.index[[0, -1]])
            warn(f"{path}: {series.name!r} has gaps, so only its values from {first} to {last} are used.")
        return kept
