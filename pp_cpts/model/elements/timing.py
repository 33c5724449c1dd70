"""A net's profiles on the periods of one run."""

from __future__ import annotations

from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.errors import Faults, InputError
from pp_cpts.model.elements import simbench
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import Profiles, StoredProfiles, described


def on_clock(net: Net, stored: StoredProfiles, clock: Clock) -> Profiles:
    """Series with times are cut and resampled. Where the clock has no start or zone, they give it theirs."""
    if stored.n_periods not in (None, clock.n_periods):
        raise InputError(
            f"The net's profiles have {stored.n_periods} periods, but the demand or load has {clock.n_periods}. "
            "Give both the same length."
        )
    clock, faults = clock.meeting(stored.times), Faults()
    profiles = Profiles({}, clock)
    if simbench.follows_clock(net):
        scenario, tables = simbench.clocked_profiles(net, clock)
        for key, table in tables.items():
            profiles.attached[key] = {row: {scenario: values} for row, values in zip(table, table.to_numpy().T)}
    known = {}  # rows often share one series
    for key, by_row in stored.attached.items():
        with faults.gather():
            for row, profile in by_row.items():
                for scenario, series in profile.items():
                    if id(series) not in known:
                        known[id(series)] = clock.on_periods(series, described(*key))
                    profiles.attached.setdefault(key, {}).setdefault(row, {})[scenario] = known[id(series)]
    faults.raise_any()
    return profiles
