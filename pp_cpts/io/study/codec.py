"""Results as JSON and back, exactly.

Text, finite numbers, lists and None are stored as they are. Anything else becomes {"type": ..., "value": ...}. An
object is stored by its fields, except those whose names start with an underscore. Only the classes that `kinds.py`
lists are ever built from a file.
"""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_cpts.core.clock import stamps
from pp_cpts.core.findings import Status
from pp_cpts.io.study.kinds import STORED_CLASSES
from pp_cpts.io.study.net_json import net_bytes, net_from_text
from pp_cpts.model.tariffs.sheet import rebuilt

Arrays = dict[str, np.ndarray]

_CLASSES = {kind.__name__: kind for kind in STORED_CLASSES}
_NUMERIC = "iubf"  # NumPy's kinds of integers, flags and floats
_LARGE = 200  # numbers; from about here, an entry in a compressed archive is smaller than their text


def encode(value: Any, arrays: Arrays | None = None) -> Any:
    """Turn a value into what JSON can hold. Given `arrays`, large blocks of numbers go there, and JSON names them."""
    if isinstance(value, (np.datetime64, pd.Timestamp)) or value is pd.NaT:
        return _tagged("instant", _encode_instants(pd.DatetimeIndex([value]), None))
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return _tagged("float", repr(value))
    if isinstance(value, Status):
        return _tagged("status", value.value)
    if value is None or isinstance(value, (str, int, float)):
        return value
    if type(value) in STORED_CLASSES:
        fields = stored_fields(value)
        return _tagged(type(value).__name__, {name: encode(part, arrays) for name, part in fields.items()})
    if isinstance(value, pp.pandapowerNet):
        return _tagged("net", json.dumps(json.loads(net_bytes(value))))
    if isinstance(value, (list, range)):
        return [encode(part, arrays) for part in value]
    if isinstance(value, tuple):
        return _tagged("tuple", encode(list(value), arrays))
    if isinstance(value, dict):
        return _tagged("dict", [encode([key, part], arrays) for key, part in value.items()])
    if isinstance(value, np.ndarray):
        return _encode_array(value, arrays)
    if isinstance(value, pd.Index):
        return _encode_index(value, arrays)
    if isinstance(value, pd.Series):
        return _tagged("series", [*encode([value.name, value.index], arrays), _encode_column(value, arrays)])
    if isinstance(value, pd.DataFrame):
        return _encode_table(value, arrays)
    if type(value).__module__.startswith("pp_cpts."):
        raise TypeError(f"{type(value).__name__} cannot be stored. Add it to the parts in io/study/kinds.py.")
    return str(value)  # a node id of a class of the user's own


def decode(data: Any, arrays: Mapping[str, np.ndarray] | None = None) -> Any:
    """Rebuild what `encode` gave."""
    if isinstance(data, list):
        return [decode(part, arrays) for part in data]
    if not isinstance(data, dict):
        return data
    tag = data["type"]
    if tag in _CLASSES:
        fields = {name: decode(part, arrays) for name, part in data["value"].items()}
        return rebuilt(fields) if tag == "Tariff" else _CLASSES[tag](**fields)
    if tag == "stored array":
        return (arrays or {})[data["value"]]
    return _BUILDERS[tag](decode(data["value"], arrays))


def stored_fields(value: Any) -> dict[str, Any]:
    """Return the public fields of a dataclass or a named tuple."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if field.init]
    else:
        names = value._fields
    return {name: getattr(value, name) for name in names if not name.startswith("_")}


def _tagged(tag: str, value: Any) -> dict[str, Any]:
    return {"type": tag, "value": value}


def _encode_array(array: np.ndarray, arrays: Arrays | None) -> dict[str, Any]:
    if array.dtype.kind not in _NUMERIC:
        return _tagged("array", ["O", encode(list(array), arrays)])
    if arrays is not None and array.size >= _LARGE:
        key = f"array_{len(arrays)}"
        arrays[key] = array
        return _tagged("stored array", key)
    if array.ndim != 1:
        return _tagged("block", [list(array.shape), _encode_array(array.ravel(), None)])
    numbers = array.tolist()
    return _tagged("array", [array.dtype.str, numbers if np.isfinite(array).all() else encode(numbers)])


def _encode_instants(times: pd.DatetimeIndex, arrays: Arrays | None) -> dict[str, Any]:
    """Store times to the tick, with the missing ones. The "times" of an index are whole seconds without a gap."""
    return _tagged("instants", [stamps.zone_name(times.tz), times.unit, _encode_array(times.asi8, arrays)])


def _encode_column(column: pd.Series | pd.Index, arrays: Arrays | None) -> dict[str, Any]:
    if column.dtype.kind == "M":
        return _encode_instants(pd.DatetimeIndex(column), arrays)
    return _encode_array(column.to_numpy(), arrays)


def _encode_index(index: pd.Index, arrays: Arrays | None) -> dict[str, Any]:
    if isinstance(index, pd.DatetimeIndex):
        return _tagged("times", [index.name, stamps.zone_name(index.tz), encode(stamps.seconds_of(index), arrays)])
    if isinstance(index, pd.TimedeltaIndex):
        return _tagged("times of day", [index.name, stamps.seconds_of(index).tolist()])
    levels = [_encode_column(index.get_level_values(level), arrays) for level in range(index.nlevels)]
    return _tagged("index", [encode(list(index.names)), levels])


def _encode_table(table: pd.DataFrame, arrays: Arrays | None) -> dict[str, Any]:
    axes = encode([table.index, table.columns], arrays)
    if arrays is not None and table.size >= _LARGE and (table.dtypes == np.float64).all():
        return _tagged("table of floats", [*axes, _encode_array(table.to_numpy(), arrays)])
    return _tagged("table", [*axes, [_encode_column(column, arrays) for _, column in table.items()]])


def _array(dtype: str, items: list[Any]) -> np.ndarray:
    return np.fromiter(items, dtype, len(items))  # np.array would make tuples a second axis


def _instants(zone: str, unit: str, ticks: np.ndarray) -> pd.DatetimeIndex:
    times = pd.DatetimeIndex(ticks.view(f"M8[{unit}]"))
    return stamps.converted(times.tz_localize("UTC"), zone) if zone else times


def _index(names: list[Any], levels: list[Any]) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], name=names[0], tupleize_cols=False)


def _table(index: pd.Index, headings: pd.Index, columns: list[Any]) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)), index).set_axis(headings, axis=1)


_BUILDERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "tuple": tuple,
    "dict": dict,
    "status": Status,
    "net": lambda text: net_from_text(text, "The result's net"),
    "array": lambda parts: _array(*parts),
    "block": lambda parts: parts[1].reshape(parts[0]),
    "instant": lambda times: times[0],
    "instants": lambda parts: _instants(*parts),
    "times": lambda parts: pd.DatetimeIndex(stamps.at_seconds(parts[2], parts[1]), name=parts[0]),
    "times of day": lambda parts: pd.to_timedelta(parts[1], unit="s").rename(parts[0]),
    "index": lambda parts: _index(*parts),
    "series": lambda parts: pd.Series(parts[2], index=parts[1], name=parts[0]),
    "table": lambda parts: _table(*parts),
    "table of floats": lambda parts: pd.DataFrame(parts[2], index=parts[0], columns=parts[1]),
}
