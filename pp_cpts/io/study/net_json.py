"""A net as pandapower JSON, with every digit kept."""

from __future__ import annotations

import json
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from pp_cpts.elements.net import Net
from pp_cpts.errors import InputError
from pp_cpts.io.tables.text import read_text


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
    text = read_text(path)
    try:
        net = pp.from_json_string(text, convert=True)
    except Exception as error:  # pandapower lets through whatever a damaged file causes
        raise InputError(f"{path} is no pandapower net ({error}). Write it with pp.to_json.") from error
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"{path} is no pandapower net. Write it with pp.to_json.")
    return net
