"""How profiles are stored in a net.

`net.cpts_profile` holds the values under a name, and the element's column `<attribute>_profile` holds that name, so the
link follows the element through reindexing. The name is a digest of the values, so the profiles of two merged nets
cannot collide. Times are stored as seconds and a zone, since neither JSON nor Excel keeps timestamps in several zones.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core.checks import Floats, is_blank, label
from pp_cpts.core.clock.series import Timed, Times, Values, plain_values
from pp_cpts.model.elements.net import Net, stamp

_SET_POINTS = ("p_mw", "q_mvar", "scaling")
_LIMITS = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar")
# The columns that may have a profile, by table.
ATTRIBUTES = {
    "ext_grid": ("price_per_mwh", "vm_pu", *_LIMITS),
    "load": (*_SET_POINTS, *_LIMITS, "price_per_mwh"),
    "sgen": (*_SET_POINTS, *_LIMITS),
    "gen": ("p_mw", "vm_pu", "scaling", *_LIMITS, "price_per_mwh"),
    "storage": (*_SET_POINTS, *_LIMITS),
    "motor": ("scaling", "loading_percent"),
    "evcs": ("pv_mw", "max_draw_mw", "arrivals"),
    "wallboxes": ("power_kw", "max_draw_kw"),
}

Stored = dict[str, Values]  # one profile: its series by scenario
Library = dict[Any, Stored]  # all profiles of a net, by name


def profile_links(net: Net, element: str, attribute: str) -> pd.Series:
    """Return the profile's name for each row that has a profile of this attribute."""
    names = net[element].get(f"{attribute}_profile", pd.Series(dtype=object))
    return names[~names.map(is_blank).astype(bool)]


def all_profile_links(net: Net) -> Iterator[tuple[str, str, pd.Series]]:
    """Yield the element, the attribute and the `profile_links` of each column of links in the net."""
    for element, attributes in ATTRIBUTES.items():
        for attribute in attributes:
            if f"{attribute}_profile" in net.get(element, ()):
                yield element, attribute, profile_links(net, element, attribute)


def profile_name(profile: Stored) -> str:
    """Name a profile by a digest of its scenarios, values and times."""
    digest = hashlib.sha256()
    for scenario, series in sorted(profile.items()):
        digest.update(scenario.encode() + plain_values(series).tobytes())
        if isinstance(series, Timed):
            digest.update(series.times.zone.encode() + series.times.seconds.tobytes())
    return "profile_" + digest.hexdigest()[:12]


def read_library(net: Net) -> Library:
    """Read `net.cpts_profile`. Series with equal times share one `Times` object."""
    library: Library = {}
    if "cpts_profile" not in net:
        return library
    table = net.cpts_profile.drop_duplicates(["name", "scenario", "period"]).sort_values("period")
    values = _numbers_or_nan(table, "value")
    time_s = _numbers_or_nan(table, "time_s")
    distinct_times: dict[tuple[str, bytes], Times] = {}
    for (name, scenario), positions in table.groupby(["name", "scenario"], sort=False).indices.items():
        series: Values = values[positions]
        if not np.isnan(time_s[positions[0]]):
            zone = table["zone"].iloc[positions[0]]
            times = Times(time_s[positions].astype(np.int64), "" if is_blank(zone) else str(zone))
            times = distinct_times.setdefault((times.zone, times.seconds.tobytes()), times)
            series = Timed(times, values[positions])
        library.setdefault(name, {})[label(scenario)] = series
    return library


def _numbers_or_nan(table: pd.DataFrame, column: str) -> Floats:
    cells = table.get(column, pd.Series(np.nan, table.index))
    return pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float)


def write_library(net: Net, library: Library) -> None:
    """Replace `net.cpts_profile` by those profiles of the library that some row links to."""
    linked = {name for _, _, links in all_profile_links(net) for name in links}
    keys = [(name, scenario) for name in sorted(linked & set(library)) for scenario in sorted(library[name])]
    all_series = [library[name][scenario] for name, scenario in keys]
    lengths = [len(series) for series in all_series]

    def once_per_value(texts: list[Any]) -> np.ndarray:
        return np.repeat(np.array(texts, dtype=object), lengths)

    # Each concatenation starts with an empty array, since there may be no series.
    columns = {
        "name": once_per_value([name for name, _ in keys]),
        "scenario": once_per_value([scenario for _, scenario in keys]),
        "period": np.concatenate([np.arange(length, dtype=np.int64) for length in [0, *lengths]]),
        "value": np.concatenate([np.zeros(0), *map(plain_values, all_series)]),
    }
    if any(isinstance(series, Timed) for series in all_series):
        columns["time_s"] = np.concatenate([_seconds_or_nan(series) for series in all_series]).astype(float)
        columns["zone"] = once_per_value([_zone_or_none(series) for series in all_series])
    net["cpts_profile"] = pd.DataFrame(columns)
    stamp(net)


def _seconds_or_nan(series: Values) -> np.ndarray:
    return series.times.seconds if isinstance(series, Timed) else np.full(len(series), np.nan)


def _zone_or_none(series: Values) -> str | None:
    if isinstance(series, Timed) and series.times.zone:
        return series.times.zone
    return None
