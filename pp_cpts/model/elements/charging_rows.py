"""The rows of `net.load` whose power a run decides, so that no profile of the user's sets it."""

from __future__ import annotations

import pandas as pd

from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.stations import station_loads
from pp_cpts.model.elements.wallboxes import wallbox_loads

# A kind of responsive load writes its name into this column of its rows. Wallboxes have columns of their own.
KIND_COLUMN = "cpts_kind"


def responsive_loads(net: Net) -> pd.Index:
    """Return the rows that answer a tariff by themselves, and which the grid gets as profiles."""
    is_responsive = net.load.index.isin(wallbox_loads(net))
    if KIND_COLUMN in net.load:
        is_responsive |= net.load[KIND_COLUMN].notna().to_numpy()
    return net.load.index[is_responsive]


def charging_loads(net: Net) -> pd.Index:
    """Return the rows of the stations and of all responsive loads."""
    return net.load.index[net.load.index.isin([*station_loads(net), *responsive_loads(net)])]
