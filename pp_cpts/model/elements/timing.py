"""A net's profiles on the periods of one run."""

from __future__ import annotations

from pp_cpts.core.checks import Floats
from pp_cpts.core.clock.periods import Clock
from pp_cpts.core.errors import Faults, InputError
from pp_cpts.model.elements import simbench
from pp_cpts.model.elements.net import Net
from pp_cpts.model.elements.profiles import Profile, Profiles, StoredProfiles, described


def on_clock(net: Net, stored: StoredProfiles, clock: Clock) -> Profiles:
    """Give each profile one value for each of the clock's periods.

    Series with times are cut and resampled. Where the clock has no start or zone, it takes theirs.
    """
    if stored.n_periods not in (None, clock.n_periods):
        raise InputError(
            f"The net's profiles have {stored.n_periods} periods, but the demand or load has {clock.n_periods}. "
            "Give both the same length."
        )
    clock = clock.meeting(stored.times)
    # SimBench's values come first, so that the net's stored profiles overwrite them.
    attached = _simbench_profiles(net, clock) if simbench.follows_clock(net) else {}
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


def _simbench_profiles(net: Net, clock: Clock) -> dict[tuple[str, str], dict[int, Profile]]:
    scenario, tables = simbench.clocked_profiles(net, clock)
    return {
        key: {row: {scenario: values} for row, values in zip(table.columns, table.to_numpy().T)}
        for key, table in tables.items()
    }
