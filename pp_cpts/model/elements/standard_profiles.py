"""Standard load profiles on a net's loads: which load has which, and how it is scaled to the load.

A net stores only a code for each load. Every run reads the loads' sizes anew, and takes the values at its own clock.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import is_blank, listed
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.errors import Faults, InputError, warn
from pp_cpts.model.elements import simbench
from pp_cpts.model.elements.charging_rows import charging_loads
from pp_cpts.model.elements.net import Net, check_net, set_text, stamp
from pp_cpts.model.elements.profile_table import profile_links
from pp_cpts.model.elements.profiles import BASE, chosen_rows, read_profiles
from pp_cpts.model.elements.simbench import Tables
from pp_cpts.model.elements.standard_years import profile_code, shapes_on_clock

CODE_COLUMN = "cpts_standard_profile"
_ENERGY = "energy_kwh_per_year"
_PEAK = "p_mw"
_KWH_PER_MWH = 1000


def set_standard_profiles(
    net: Net,
    profile: str | Mapping[int, str | None] | pd.Series | None = "household",
    index: int | Iterable[int] | None = None,
) -> pd.DataFrame:
    """Let loads follow BDEW's standard load profiles, at the clock of each run.

    A profile is scaled to the load's `energy_kwh_per_year`, or else to its `p_mw` as the year's peak. The load keeps
    its power factor and its `scaling`. A load that has a series of `p_mw` keeps that instead.

    Parameters
    ----------
    profile
        A name such as "household", "commerce" or "agriculture", or a code such as "H0", "G1" or "H25". A dict or a
        Series gives one by index of `net.load`. None, or a blank, removes the standard profile.
    index
        The index of one load or of several, but no boolean mask. None means every load but those of stations and
        wallboxes.

    Returns
    -------
    pandas.DataFrame
        For each load that got one, its `profile`, and in `scaled_to` the column that gives its size.

    Examples
    --------
    >>> import pandapower.networks
    >>> net = pandapower.networks.case33bw()
    >>> net.load["energy_kwh_per_year"] = 300_000
    >>> set_standard_profiles(net, "commerce", index=[0, 1])
      profile            scaled_to
    0      G0  energy_kwh_per_year
    1      G0  energy_kwh_per_year
    """
    check_net(net)
    codes = _asked_codes(net, profile, index)
    wanted = codes.dropna()
    loads = _sized_loads(net, _without_own_series(wanted, loads_with_series(net)))
    if len(wanted) and loads.empty:
        raise InputError(
            "Each of these loads has a series of p_mw, which goes before a standard profile. Remove a stored one with "
            "set_profile(net, 'load', 'p_mw', None), and SimBench's by clearing net.load['profile']."
        )
    if len(loads) and loads["scaled_to"].isna().all():
        raise InputError(_no_size(loads.index) + " Give one of the two.")
    _tell_of_sizes(net, loads)

    set_text(net.load, codes.index, CODE_COLUMN, None)
    set_text(net.load, loads.index, CODE_COLUMN, loads["profile"])
    if not follows_clock(net):
        stop_following_clock(net)
    stamp(net)
    return loads[["profile", "scaled_to"]]


def _asked_codes(net: Net, profile: Any, index: Any) -> pd.Series:
    """Check the user's arguments, and return each chosen load's code, or None where it is to be removed."""
    if not isinstance(profile, (Mapping, pd.Series)):
        code = None if is_blank(profile) else profile_code(profile, "profile")
        rows = pd.Index(chosen_rows(net, "load", index, "index")).unique()
        return pd.Series([code] * len(rows), rows, object)
    if index is not None:
        raise InputError("profile names its loads itself. Leave out index.")
    name_by_row = dict(profile.items())
    if isinstance(profile, pd.Series):  # a column of net.load has cells for the stations and wallboxes too
        charging = set(charging_loads(net))
        name_by_row = {row: name for row, name in name_by_row.items() if row not in charging}
    rows = pd.Index(chosen_rows(net, "load", list(name_by_row), "The keys of profile"))
    return _codes_of(pd.Series(list(name_by_row.values()), rows, object), "The profile")


def _codes_of(names: pd.Series, what: str) -> pd.Series:
    """Turn names by load into codes, and blanks into None. Each wrong name is reported once."""
    faults = Faults()
    code_by_text: dict[str, str | None] = {}
    for row, name in names.items():
        if repr(name) not in code_by_text:
            code_by_text[repr(name)] = None
            with faults.gather():
                code_by_text[repr(name)] = None if is_blank(name) else profile_code(name, f"{what} of load {row}")
    faults.raise_any()
    return pd.Series([code_by_text[repr(name)] for name in names], names.index, object)


def loads_with_series(net: Net) -> pd.Index:
    """Return the loads that have a base profile of `p_mw`, stored or from SimBench."""
    stored = read_profiles(net).attached.get(("load", "p_mw"), {})
    return pd.Index([*(row for row, profile in stored.items() if BASE in profile), *simbench.clocked_loads(net)])


def _without_own_series(codes: pd.Series, with_series: pd.Index) -> pd.Series:
    has_series = codes.index.isin(with_series)
    if has_series.any():
        warn(f"net.load, rows {listed(codes.index[has_series])} keep their series of p_mw, and no standard profile.")
    return codes[~has_series]


def _sized_loads(net: Net, codes: pd.Series) -> pd.DataFrame:
    """Tabulate these loads' profiles and sizes. `scaled_to` is None for a load that has no size."""
    table = net.load.loc[codes.index]
    energy_kwh = checks.column(table, _ENERGY, "net.load", checks.NON_NEGATIVE, np.nan)
    p_mw = checks.column(table, "p_mw", "net.load", default=0.0)
    scaled_to = np.full(len(table), None)
    scaled_to[p_mw > 0] = _PEAK
    scaled_to[~np.isnan(energy_kwh)] = _ENERGY
    columns = {
        "profile": codes,
        "scaled_to": scaled_to,
        "energy_mwh": energy_kwh / _KWH_PER_MWH,
        "p_mw": p_mw,
        "q_mvar": checks.column(table, "q_mvar", "net.load", default=0.0),
        "scaling": checks.column(table, "scaling", "net.load", default=1.0),
    }
    return pd.DataFrame(columns, table.index)


def _no_size(rows: pd.Index) -> str:
    return f"net.load, rows {listed(rows)} have neither {_ENERGY} nor a p_mw above 0 to scale a standard profile to."


def _tell_of_sizes(net: Net, loads: pd.DataFrame) -> None:
    """Warn of each load that will not simply draw a stated energy in the shape of its profile."""
    has_no_size = loads["scaled_to"].isna()
    if has_no_size.any():
        warn(_no_size(loads.index[has_no_size]) + " They stay as they are.")
    by_peak = loads.index[loads["scaled_to"] == _PEAK]
    if len(by_peak):
        warn(
            f"net.load, rows {listed(by_peak)} have no {_ENERGY}, so their standard profiles are scaled to p_mw as "
            "the year's peak."
        )
    has_varying_scaling = loads.index.isin(profile_links(net, "load", "scaling").index) & ~has_no_size
    if has_varying_scaling.any():
        warn(
            f"net.load, rows {listed(loads.index[has_varying_scaling])} have a profile of scaling, which multiplies "
            "their standard profiles. If it is a load shape, remove it with set_profile(net, 'load', 'scaling', None)."
        )
    is_rescaled = (loads["scaled_to"] == _ENERGY) & (loads["scaling"] != 1) & ~has_varying_scaling
    if is_rescaled.any():
        warn(
            f"net.load, rows {listed(loads.index[is_rescaled])} draw their {_ENERGY} times their scaling, which is "
            "not 1. Set scaling to 1 for the energy as stated."
        )


def named_loads(net: Net) -> pd.Series:
    """Return the unchecked name of the standard profile of each load that has one."""
    if CODE_COLUMN not in net.load:
        return pd.Series(dtype=object)
    names = net.load[CODE_COLUMN].drop(charging_loads(net))
    return names[~names.map(is_blank).astype(bool)]


def follows_clock(net: Net) -> bool:
    """Tell whether some load has a standard profile."""
    return len(named_loads(net)) > 0


def stop_following_clock(net: Net) -> None:
    if CODE_COLUMN in net.load:
        del net.load[CODE_COLUMN]


def clocked_profiles(net: Net, clock: Clock, with_series: pd.Index) -> Tables:
    """Return the loads' power on the clock's periods. The loads `with_series` have a profile of `p_mw` already."""
    codes = _codes_of(named_loads(net), f"net.load: {CODE_COLUMN}")
    loads = _sized_loads(net, _without_own_series(codes, with_series))
    if clock.start is None:
        raise InputError(
            "The net's loads have standard profiles, which need a clock. Give start, such as '2025-01-15 "
            "Europe/Berlin', to the run or to the road's demand. Or remove them with set_standard_profiles(net, None)."
        )
    _tell_of_sizes(net, loads)
    loads = loads[loads["scaled_to"].notna()]
    shapes = shapes_on_clock(set(loads["profile"]), clock)
    p_mw = np.empty((len(loads), clock.n_periods))
    for position, load in enumerate(loads.itertuples()):
        shape = shapes[load.profile]
        if load.scaled_to == _ENERGY:
            p_mw[position] = load.energy_mwh * shape.mw_per_annual_mwh
        else:
            p_mw[position] = load.p_mw * shape.share_of_peak

    has_power_factor = (loads["p_mw"] > 0).to_numpy()
    mvar_per_mw = (loads["q_mvar"] / loads["p_mw"]).to_numpy()[has_power_factor]
    return {
        ("load", "p_mw"): pd.DataFrame(p_mw.T, columns=loads.index),
        ("load", "q_mvar"): pd.DataFrame(p_mw[has_power_factor].T * mvar_per_mw, columns=loads.index[has_power_factor]),
    }
