"""The study that a long run brings along. Saved beside the run, it can be run again, or can audit any day."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pp_cpts.core.findings import Status
from pp_cpts.io.study.folder import load_study
from pp_cpts.io.study.layout import HORIZON_SETTINGS, NET_FILE, SETTINGS_FILE
from pp_cpts.io.study.net_json import read_net
from pp_cpts.io.study.writing import study_files
from pp_cpts.simulate.results.timeseries import TimeseriesResult
from pp_cpts.simulate.results.view import run_of
from pp_cpts.simulate.study.reading import TimeseriesOptions, read_long_study
from pp_cpts.simulate.study.study import Study


def planned_end(run: TimeseriesResult) -> str:
    """Return the end of the horizon that was asked for. An interrupted run's own settings end earlier."""
    study = run_of(run).study
    return (study.whole or study).horizon.end


def is_whole(run: TimeseriesResult) -> bool:
    return run.status != Status.STOPPED


def long_study_files(run: TimeseriesResult, sections: Mapping[str, Any]) -> dict[str, bytes]:
    """Give the files of the run's study, with its tariff under [run], its [horizon], and any further sections."""
    study = run_of(run).study
    options = run.settings | {"end": planned_end(run)}
    horizon = {name: options.pop(name) for name in HORIZON_SETTINGS}
    return study_files(study.net, study.road, options, sections={"horizon": horizon, **sections})


def attach_study(run: TimeseriesResult, folder: Path, end: str) -> None:
    """Let a loaded run read its study from that folder when it first needs it."""
    options = replace(TimeseriesOptions(**run.settings), end=end)
    run._study = partial(_read_long_study, folder.resolve(), options)


def _read_long_study(folder: Path, options: TimeseriesOptions) -> Study:
    if (folder / SETTINGS_FILE).exists():
        return read_long_study(*load_study(folder), options)
    return read_long_study(
        read_net(folder / NET_FILE), None, options
    )  # up to format 6, a run without a road saved only this
