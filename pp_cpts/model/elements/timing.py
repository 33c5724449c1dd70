"""A net's profiles on the periods of one run.

Besides the series that it stores, a net may follow the clock: each run then makes values for its own periods, from
SimBench's year or from standard load profiles. Stored series go before SimBench's, and both before standard profiles.
"""

from __future__ import annotations

import pandas as pd

from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.errors import Faults, InputError
from pp_cpts.model.elements import simbench, standard_profiles
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import BASE, Profile, Profiles, StoredProfiles, described


def follows_clock(net: Net) -> bool:
    """Tell whether each run makes some of the net's profiles for the times of its own clock."""
    return simbench.follows_clock(net) or standard_profiles.follows_clock(net)


def stop_following_clock(net: Net) -> None:
    simbench.stop_following_clock(net)
    standard_profiles.stop_following_clock(net)


def on_clock(net: Net, stored: StoredProfiles, clock: Clock) -> Profiles:
    """Give each profile, stored or following the clock, one value for each of the clock's periods."""
    profiles = stored_on_clock(stored, clock)
    if simbench.follows_clock(net):
        scenario, tables = simbench.clocked_profiles(net, profiles.clock)
        _fill_in(profiles, tables, scenario)
    if standard_profiles.follows_clock(net):
        p_mw_by_load = profiles.attached.get(("load", "p_mw"), {})
        with_series = pd.Index([row for row, profile in p_mw_by_load.items() if BASE in profile])
        _fill_in(profiles, standard_profiles.clocked_profiles(net, profiles.clock, with_series), BASE)
    return profiles


def stored_on_clock(stored: StoredProfiles, clock: Clock) -> Profiles:
    """Give each stored profile one value for each of the clock's periods.

    Series with times are cut and resampled. Where the clock has no start or zone, it takes theirs.
    """
    if stored.n_periods not in (None, clock.n_periods):
        raise InputError(
            f"The net's profiles have {stored.n_periods} periods, but the demand or load has {clock.n_periods}. "
            "Give both the same length."
        )
    clock = clock.meeting(stored.times)
    attached: dict[tuple[str, str], dict[int, Profile]] = {}
    faults = Faults()
    values_by_id: dict[int, Floats] = {}  # rows often share one series, which is resampled only once
    for key, profile_by_row in stored.attached.items():
        with faults.gather():
            for row, profile in profile_by_row.items():
                for scenario, series in profile.items():
                    if id(series) not in values_by_id:
                        values_by_id[id(series)] = clock.on_periods(series, described(*key))
                    attached.setdefault(key, {}).setdefault(row, {})[scenario] = values_by_id[id(series)]
    faults.raise_any()
    return Profiles(attached, clock)


def _fill_in(profiles: Profiles, tables: simbench.Tables, scenario: str) -> None:
    """Add the tables' columns to the profiles, wherever a row has no values for this scenario yet."""
    for key, table in tables.items():
        for row, values in zip(table.columns, table.to_numpy().T):
            profiles.attached.setdefault(key, {}).setdefault(row, {}).setdefault(scenario, values)
