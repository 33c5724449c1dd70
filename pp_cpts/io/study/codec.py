"""Results as JSON and back, exactly. Only the classes listed here are ever built from a file."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.clock import stamps
from pp_cpts.core.findings import Status
from pp_cpts.market.dso.objective import Objective
from pp_cpts.market.dso.tariffs import TariffRule
from pp_cpts.model.tariffs.charges import DemandCharge, EnergyCharge
from pp_cpts.model.tariffs.sheet import Tariff, rebuilt
from pp_cpts.simulate.results.grid import GridResult
from pp_cpts.simulate.results.pricing import PricingResult
from pp_cpts.simulate.results.risk import RiskResult
from pp_cpts.traffic.result import TrafficResult

_KINDS = (
    PricingResult,
    TrafficResult,
    GridResult,
    Objective,
    TariffRule,
    Tariff,
    EnergyCharge,
    DemandCharge,
    RiskResult,
)
_CLASSES = {kind.__name__: kind for kind in _KINDS}


def encode(value: Any) -> Any:
    """Anything but text, numbers, lists and None becomes {"type": ..., "value": ...}."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return _tagged("float", repr(value))
    if isinstance(value, Status):
        return _tagged("status", value.value)
    if value is None or isinstance(value, (str, int, float)):
        return value
    if isinstance(value, (list, range)):
        return [encode(part) for part in value]
    if isinstance(value, tuple):
        return _tagged("tuple", encode(list(value)))
    if isinstance(value, dict):
        return _tagged("dict", [[encode(key), encode(part)] for key, part in value.items()])
    if isinstance(value, np.ndarray):
        is_plain = value.dtype.kind in "iub" or (value.dtype.kind == "f" and np.isfinite(value).all())
        return _tagged(
            "array",
            [
                value.dtype.str if value.dtype.kind in "iubf" else "O",
                value.tolist() if is_plain else encode(list(value)),
            ],
        )
    if isinstance(value, pd.DatetimeIndex):
        return _tagged("times", [value.name, stamps.zone_name(value.tz), stamps.seconds_of(value).tolist()])
    if isinstance(value, pd.TimedeltaIndex):
        return _tagged("times of day", [value.name, stamps.seconds_of(value).tolist()])
    if isinstance(value, pd.Index):
        levels = [encode(value.get_level_values(level).to_numpy()) for level in range(value.nlevels)]
        return _tagged("index", [encode(list(value.names)), levels])
    if isinstance(value, pd.Series):
        return _tagged("series", encode([value.name, value.index, value.to_numpy()]))
    if isinstance(value, pd.DataFrame):
        columns = [column.to_numpy() for _, column in value.items()]
        return _tagged("table", encode([value.index, value.columns, columns]))
    if type(value).__name__ in _CLASSES:
        names = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
        return _tagged(type(value).__name__, {name: encode(getattr(value, name)) for name in names})
    return str(value)  # a node id of a class of the user's own


def _tagged(kind: str, value: Any) -> dict[str, Any]:
    return {"type": kind, "value": value}


def decode(data: Any) -> Any:
    if isinstance(data, list):
        return [decode(part) for part in data]
    if not isinstance(data, dict):
        return data
    kind = data["type"]
    if kind in _CLASSES:
        fields = {name: decode(part) for name, part in data["value"].items()}
        return rebuilt(fields) if kind == "Tariff" else _CLASSES[kind](**fields)
    value = decode(data["value"])
    if kind == "array":
        return np.fromiter(value[1], value[0], len(value[1]))
    if kind == "index":
        names, levels = value
        if len(levels) > 1:
            return pd.MultiIndex.from_arrays(levels, names=names)
        return pd.Index(levels[0], name=names[0], tupleize_cols=False)
    if kind == "times":
        return pd.DatetimeIndex(stamps.at_seconds(value[2], value[1]), name=value[0])
    if kind == "times of day":
        return pd.to_timedelta(value[1], unit="s").rename(value[0])
    if kind == "series":
        return pd.Series(value[2], value[1], name=value[0])
    if kind == "table":
        return pd.DataFrame(dict(enumerate(value[2])), value[0]).set_axis(value[1], axis=1)
    return {"float": float, "tuple": tuple, "dict": dict, "status": Status}[kind](value)
