"""The rows of `net.load` that stand for wallboxes: one for each group and bus."""

from __future__ import annotations

import pandas as pd

from pp_cpts.model.elements.net import Net

GROUP, FIRST, COUNT = "wallbox_group", "wallbox_first", "wallbox_count"  # the columns that tie a load to its wallboxes
KEY_PREFIX = "wallboxes_"


def wallbox_loads(net: Net) -> pd.Index:
    if GROUP not in net.load:
        return net.load.index[:0]
    return net.load.index[net.load[GROUP].astype(str).str.startswith(KEY_PREFIX)]


def by_bus(net: Net, by_load: pd.DataFrame) -> pd.DataFrame:
    buses = pd.Index(net.load["bus"][by_load.columns].to_numpy(int), name="bus")
    return by_load.T.groupby(buses).sum().T.astype(float)
