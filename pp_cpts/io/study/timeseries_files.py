"""A long run's files: its large tables as arrays, the rest as JSON, and its study, to audit any day."""

from __future__ import annotations

import dataclasses
import io
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.io.study.codec import decode, encode
from pp_cpts.io.study.folder import NET_FILE, SETTINGS_FILE, load_study, study_files
from pp_cpts.io.study.net_json import net_bytes, read_net
from pp_cpts.io.tables.sheets import frame_bytes
from pp_cpts.simulate.results.timeseries import TimeseriesResult
from pp_cpts.simulate.timeseries.study import LongStudy, TimeseriesOptions

ARRAYS_FILE = "tables.npz"
_FOR_PEOPLE = ("tariff", "price", "load_mw", "draw_mw", "bills", "days", "violations", "figures", "operator_profit")


def timeseries_files(result: TimeseriesResult) -> tuple[dict[str, bytes], dict[str, bytes], Any]:
    """Its own files, those of its study, and the content of its JSON file."""
    fields = {own.name: getattr(result, own.name) for own in dataclasses.fields(result) if not own.name.startswith("_")}
    timed = {
        name: table for name, table in fields.items() if isinstance(table, pd.DataFrame) and table.index.name == "time"
    }
    np.savez_compressed(arrays := io.BytesIO(), **{name: table.to_numpy(float) for name, table in timed.items()})
    names = [*_FOR_PEOPLE, *(("wallbox_mw", "wallboxes") if len(result.wallboxes) else ())]
    files = {f"{name}.csv": frame_bytes(_flat(name, fields[name]), ".csv") for name in names}
    study, settings = result._own_study(), result.settings
    run = {
        name: settings[name]
        for name in ("tariff", "game", "run_control")
        if not isinstance(settings[name], pd.DataFrame)
    }
    inputs = {NET_FILE: net_bytes(study.net)} if study.road is None else study_files(study.net, study.road, run)
    fields |= {"violations": result.violations.drop(columns="time")}
    content = {
        "time": result.time,
        "columns": {name: table.columns for name, table in timed.items()},
        "fields": {name: value for name, value in fields.items() if name not in timed},
        "end": study.horizon.end,
    }
    return files | {ARRAYS_FILE: arrays.getvalue()}, inputs, encode(content)


def _flat(name: str, table: pd.DataFrame | pd.Series) -> pd.DataFrame:
    frame = pd.DataFrame(table.rename_axis("figure") if name == "figures" else table)
    frame = frame.reset_index(drop=frame.index.name is None, allow_duplicates=True)
    return frame.apply(lambda column: column.astype(str) if column.dtype.kind == "M" else column)


def read_timeseries(folder: Path, inputs: Path, encoded: Any) -> TimeseriesResult:
    content = decode(encoded)
    time, fields = content["time"], content["fields"]
    with np.load(folder / ARRAYS_FILE) as arrays:
        tables = {name: pd.DataFrame(arrays[name], time, columns) for name, columns in content["columns"].items()}
    fields["violations"].insert(4, "time", time[fields["violations"]["period"]])
    options = TimeseriesOptions(**fields["settings"] | {"end": content["end"]})
    return TimeseriesResult(**tables, **fields, _study=partial(_study, inputs.resolve(), options))


def _study(folder: Path, options: TimeseriesOptions) -> LongStudy:
    net, road = load_study(folder) if (folder / SETTINGS_FILE).exists() else (read_net(folder / NET_FILE), None)
    return LongStudy(net, road, options)
