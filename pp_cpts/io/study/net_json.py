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

_DATA = {
    "builtins": ("complex", "tuple", "set", "frozenset"),
    "networkx": ("MultiGraph",),
    "pandapower.auxiliary": ("pandapowerNet",),
    "geopandas.geodataframe": ("GeoDataFrame",),
    "shapely": ("Point", "LineString", "Polygon"),
}
_HARMLESS_FUNCTIONS = ("max", "min", "sum", "mean", "amax", "amin", "runpp")  # which an OutputWriter may name


def net_bytes(net: Net) -> bytes:
    """`pp.to_json` rounds to 15 decimals and turns inf into NaN, so the floats are put in again."""
    document = json.loads(pp.to_json(net))
    for name, entry in document["_object"].items():
        table = net[name]
        if not isinstance(table, pd.DataFrame) or table.empty or entry.get("orient") != "split":
            continue
        content = json.loads(entry["_object"])
        for place in np.flatnonzero(table.dtypes == np.float64):
            for row, value in zip(content["data"], table.iloc[:, place].tolist()):
                row[place] = None if np.isnan(value) else value
        entry["_object"] = json.dumps(content, separators=(",", ":"))
    return (json.dumps(document, indent=1) + "\n").encode()


def read_net(path: Path) -> Net:
    if path.suffix.lower() in (".p", ".pkl", ".xlsx"):
        raise InputError(f"{path} is not JSON. Open it with pandapower, and write it with pp.to_json.")
    text = read_text(path)
    try:
        _check_objects(document := json.loads(text), path)
        if isinstance(net := _decoded(text, document), pp.pandapowerNet):
            _convert(net)
    except InputError:
        raise
    except Exception as error:  # pandapower lets through whatever a damaged file causes
        raise InputError(f"{path} is no pandapower net ({error}). Write it with pp.to_json.") from error
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"{path} is no pandapower net. Write it with pp.to_json.")
    return net


def _decoded(text: str, document: Any) -> Any:
    """Most tables of a net are as in an empty one, and parsing those would take most of the time."""
    is_net = isinstance(document, dict) and document.get("_class") == "pandapowerNet"
    # pandapower would pour a net within the net into the same empty one.
    if not is_net or not isinstance(document.get("_object"), dict) or text.count("pandapowerNet") > 1:
        return pp.from_json_string(text, convert=False)
    own = {name: entry for name, entry in document["_object"].items() if (name, entry) not in _empty_tables().items()}
    return pp.from_json_string(json.dumps(document | {"_object": own}), empty_dict_like_object=empty_net())


@functools.cache
def _empty_tables() -> dict[str, Any]:
    entries = json.loads(pp.to_json(net := empty_net()))["_object"]
    return {name: entry for name, entry in entries.items() if isinstance(net[name], pd.DataFrame)}


def _convert(net: Net) -> None:
    """pandapower raised its format's number within a series of releases whose tables are alike, such as 3.5."""
    own = pp.__format_version__
    is_alike = str(net.get("version")).split(".")[:2] == pp.__version__.split(".")[:2]
    if is_alike and Version(str(net.get("format_version", own))) > Version(own):
        net.format_version = own
    pp.convert_format(net)


def _check_objects(value: Any, path: Path) -> None:
    """pandapower imports whatever module the file names, so the file may name only data and classes already loaded."""
    if isinstance(value, list):
        for part in value:
            if isinstance(part, (list, dict)):
                _check_objects(part, path)
    elif isinstance(value, dict):
        if "_module" in value and "_class" in value:
            module, name, content = str(value["_module"]), str(value["_class"]), value.get("_object")
            if not _is_allowed(module, name, content) or "engine" in value:
                raise InputError(
                    f"{path} is no pandapower net that is safe to open: it names {name!r} of the module {module!r}, "
                    "and a study runs no code. Remove that object, or if it is your own class, import it first."
                )
            # Tables and controllers are JSON within JSON. pandas would also take the path of another file.
            if isinstance(content, str) and (
                name in ("DataFrame", "Series") or content.lstrip().startswith(("{", "["))
            ):
                _check_objects(json.loads(content), path)
        _check_objects(list(value.values()), path)


def _is_allowed(module: str, name: str, content: Any) -> bool:
    package = module.partition(".")[0]
    if name in _DATA.get(module, ()) or name == "method" or (module, name) == ("numpy", "array"):
        return True
    if name == "function":
        return package in ("numpy", "pandapower") and module in sys.modules and content in _HARMLESS_FUNCTIONS
    kind = vars(sys.modules[module]).get(name) if module in sys.modules else None
    bases = {
        "numpy": (np.number, np.bool_, np.str_),
        "pandas": (pd.DataFrame, pd.Series, pd.Index),
        "pandapower": (enum.Enum,),
    }
    return isinstance(kind, type) and issubclass(kind, (JSONSerializableClass, *bases.get(package, ())))
