"""What every addition to a net shares: the type check and the format stamp."""

from __future__ import annotations

from typing import Any

import pandapower as pp
import pandas as pd

from pp_cpts._checks import FORMAT_VERSION, check_version
from pp_cpts.errors import InputError

Net = Any  # a pandapowerNet, whose tables are dynamic attributes

_VERSION_KEY = "cpts_format_version"


def check_net(net: Net) -> None:
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"net is a {type(net).__name__}. Give a pandapower net, and check the order of the arguments.")
    check_version(net.get(_VERSION_KEY, FORMAT_VERSION), "The net")


def stamp(net: Net) -> None:
    net[_VERSION_KEY] = FORMAT_VERSION


def set_text(table: pd.DataFrame, rows: Any, name: str, text: Any) -> None:
    """Write text into a column that may be missing, or that a spreadsheet left numeric."""
    table[name] = table[name].astype(object) if name in table else pd.Series(None, table.index, object)
    table.loc[rows, name] = text
