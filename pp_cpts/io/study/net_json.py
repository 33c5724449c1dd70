"""A net as pandapower JSON, with every digit kept, and with no code run on the way in."""

from __future__ import annotations

import enum
import functools
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp

# A file may name only classes that are loaded already, so pandapower's own are loaded here.
import pandapower.control
import pandapower.protection.protection_devices.fuse
import pandapower.protection.protection_devices.ocrelay
import pandapower.timeseries
import pandas as pd
from packaging.version import Version
from pandapower.io_utils import JSONSerializableClass

from pp_cpts.core.errors import InputError
from pp_cpts.io.tables.text import read_text
from pp_cpts.model.elements.net import Net, empty_net

_DATA_CLASSES = {
    "builtins": ("complex", "tuple", "set", "frozenset"),
    "numpy": ("array",),
    "networkx": ("MultiGraph",),
    "pandapower.auxiliary": ("pandapowerNet",),
    "geopandas.geodataframe": ("GeoDataFrame",),
    "shapely": ("Point", "LineString", "Polygon"),
}
_DATA_BASES = {
    "numpy": (np.number, np.bool_, np.str_),
    "pandas": (pd.DataFrame, pd.Series, pd.Index),
    "pandapower": (enum.Enum,),
}
_HARMLESS_FUNCTIONS = ("max", "min", "sum", "mean", "amax", "amin", "runpp")  # which an OutputWriter may name


def net_bytes(net: Net) -> bytes:
    """Write a net as JSON. `pp.to_json` rounds to 15 decimals and turns inf into NaN, so the floats go in again."""
    document = json.loads(pp.to_json(net))
    for name, entry in document["_object"].items():
        table = net[name]
        if not isinstance(table, pd.DataFrame) or table.empty or entry.get("orient") != "split":
            continue
        content = json.loads(entry["_object"])
        for column in np.flatnonzero(table.dtypes == np.float64):
            for row, value in zip(content["data"], table.iloc[:, column].tolist()):
                row[column] = None if np.isnan(value) else value
        entry["_object"] = json.dumps(content, separators=(",", ":"))
    return (json.dumps(document, indent=1) + "\n").encode()


def read_net(path: Path) -> Net:
    if path.suffix.lower() in (".p", ".pkl", ".xlsx"):
        raise InputError(f"{path} is not JSON. Open it with pandapower, and write it with pp.to_json.")
    return net_from_text(read_text(path), str(path))


def net_from_text(text: str, source: str) -> Net:
    """Build a net from pandapower JSON. `source` names the text in errors."""
    try:
        document = json.loads(text)
        _check_objects(document, source)
        net = _decoded(text, document)
        if isinstance(net, pp.pandapowerNet):
            _convert_format(net)
    except InputError:
        raise
    except Exception as error:  # pandapower lets through whatever a damaged file causes
        raise InputError(f"{source} is no pandapower net ({error}). Write it with pp.to_json.") from error
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"{source} is no pandapower net. Write it with pp.to_json.")
    return net


def _decoded(text: str, document: Any) -> Any:
    """Parse only the tables that differ from an empty net's. Most do not, and those would take most of the time."""
    is_net = isinstance(document, dict) and document.get("_class") == "pandapowerNet"
    holds_further_net = text.count("pandapowerNet") > 1  # which pandapower would pour into the same empty one
    if not is_net or not isinstance(document.get("_object"), dict) or holds_further_net:
        return pp.from_json_string(text, convert=False)
    empty = _empty_tables().items()
    entries = {name: entry for name, entry in document["_object"].items() if (name, entry) not in empty}
    return pp.from_json_string(json.dumps(document | {"_object": entries}), empty_dict_like_object=empty_net())


@functools.cache
def _empty_tables() -> dict[str, Any]:
    net = empty_net()
    entries = json.loads(pp.to_json(net))["_object"]
    return {name: entry for name, entry in entries.items() if isinstance(net[name], pd.DataFrame)}


def _convert_format(net: Net) -> None:
    """Bring the net to the installed pandapower's format."""
    # pandapower raised its format's number within a series of releases whose tables are alike, such as 3.5.
    installed = pp.__format_version__
    is_same_series = str(net.get("version")).split(".")[:2] == pp.__version__.split(".")[:2]
    if is_same_series and Version(str(net.get("format_version", installed))) > Version(installed):
        net.format_version = installed
    pp.convert_format(net)


def _check_objects(value: Any, source: str) -> None:
    """Refuse a file that names anything but data and loaded classes, since pandapower imports whatever it names."""
    if isinstance(value, list):
        for part in value:
            if isinstance(part, (list, dict)):
                _check_objects(part, source)
    elif isinstance(value, dict):
        if "_module" in value and "_class" in value:
            _check_object(value, source)
        _check_objects(list(value.values()), source)


def _check_object(entry: dict[str, Any], source: str) -> None:
    module = str(entry["_module"])
    name = str(entry["_class"])
    content = entry.get("_object")
    if not _is_allowed(module, name, content) or "engine" in entry:
        raise InputError(
            f"{source} is no pandapower net that is safe to open: it names {name!r} of the module {module!r}, "
            "and a study runs no code. Remove that object, or if it is your own class, import it first."
        )
    # Tables and controllers are JSON within JSON. pandas would also take the path of another file.
    if isinstance(content, str) and (name in ("DataFrame", "Series") or content.lstrip().startswith(("{", "["))):
        _check_objects(json.loads(content), source)


def _is_allowed(module: str, name: str, content: Any) -> bool:
    package = module.partition(".")[0]
    if name in _DATA_CLASSES.get(module, ()) or name == "method":
        return True
    if name == "function":
        return package in ("numpy", "pandapower") and module in sys.modules and content in _HARMLESS_FUNCTIONS
    kind = vars(sys.modules[module]).get(name) if module in sys.modules else None
    return isinstance(kind, type) and issubclass(kind, (JSONSerializableClass, *_DATA_BASES.get(package, ())))
