"""Turn the tiers of a record's rate period into a first rate and pairs of a limit and the rate above it.

A record gives each tier's rate with its upper end. Energy tiers in kWh per kW of the month's peak are called blocks.
A block that is followed by tiers in kWh is only their heading: they divide it, and its own rate is not used.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

from pp_cpts.core.errors import InputError
from pp_cpts.io.urdb.record import Record, read_number

_TIER_UNITS = {"kwh": "mwh", "kwh daily": "mwh_per_day", "kwh/kw": "mwh_per_mw", "kwh/kw daily": "mwh_per_mw_and_day"}
_ENDLESS = 1e9  # no meter reaches so many kWh or kW, and records write such numbers for "no limit"
_BY_HAND = "Write the sheet as a Tariff, whose tier_unit takes a unit for each limit."


class _Tier(NamedTuple):
    rate: float  # per kWh or kW
    end: float  # in its unit, or inf
    unit: str

    @property
    def is_block(self) -> bool:
        return "/kw" in self.unit


def demand_rates(
    given: list[Record], structure: str, kw_per_unit: float, times_a_month: float, notes: list[str]
) -> Record:
    """Return `per_mw` and `tiers` of a DemandCharge, and add to `notes` what a user should know."""
    tiers = _read(given, structure)
    _check_ends(tiers, structure, notes)
    to_per_mw = 1000 / kw_per_unit * times_a_month
    pairs = [(kw_per_unit / 1000 * below.end, to_per_mw * above.rate) for below, above in itertools.pairwise(tiers)]
    return {"per_mw": to_per_mw * tiers[0].rate, "tiers": pairs}


def energy_rates(given: list[Record], notes: list[str]) -> Record:
    """Return `per_mwh`, `tiers` and `tier_unit` of an EnergyCharge, and add to `notes` what a user should know."""
    tiers = _read(given, "energyratestructure")
    if len(tiers) > 1 and tiers[-2].is_block and math.isfinite(tiers[-2].end) and not tiers[-1].is_block:
        tiers[-1] = tiers[-1]._replace(unit=tiers[-2].unit)
        notes.append(
            "The last energy tier is in kWh, and the one before it in kWh/kW. It is billed as the next block, "
            "where PySAM takes it for a part of the one before."
        )
    tiers = _without_heading(tiers)
    _check_ends(tiers, "energyratestructure", notes)
    limited = tiers[:-1]
    for tier in limited:
        if tier.unit not in _TIER_UNITS:
            raise InputError(f"energyratestructure has a tier in the unknown unit {tier.unit!r}. {_BY_HAND}")
    _refuse_crossing_ends(limited)
    if any(tier.rate < 0 for tier in tiers):
        notes.append("An energy rate is below 0. It is paid out even where PySAM stops a month's energy charge at 0.")
    pairs = [
        ((1 if below.is_block else 1e-3) * below.end, 1000 * above.rate) for below, above in itertools.pairwise(tiers)
    ]
    units = [_TIER_UNITS[tier.unit] for tier in limited]
    return {"per_mwh": 1000 * tiers[0].rate, "tiers": pairs, "tier_unit": units or "mwh"}


def _read(given: list[Record], structure: str) -> list[_Tier]:
    tiers = []
    for tier in given:
        rate = sum(read_number(tier.get(part), f"{structure}: {part}") for part in ("rate", "adj"))
        end = read_number(tier.get("max"), f"{structure}: max") or math.inf
        tiers.append(_Tier(rate, end, str(tier.get("unit") or "kWh").lower()))
    return tiers


def _without_heading(tiers: list[_Tier]) -> list[_Tier]:
    """Put the tiers that divide the first block in its place. The last of them ends where the block does."""
    if all(tier.is_block for tier in tiers) or not any(tier.is_block for tier in tiers[:-1]):
        return tiers
    heading = tiers[0]
    nested = list(itertools.takewhile(lambda tier: not tier.is_block, tiers[1:]))
    later = tiers[1 + len(nested) :]
    if heading.is_block and heading.end >= _ENDLESS and not later:
        return nested
    if not (heading.is_block and later and all(tier.is_block for tier in later)):
        raise InputError(
            "energyratestructure mixes tiers in kWh and in kWh/kW, and their limits can be read in several ways. "
            f"Tiers in kWh may only divide the first of several blocks in kWh/kW. {_BY_HAND}"
        )
    if nested[-1].end >= _ENDLESS:
        return [*nested[:-1], heading._replace(rate=nested[-1].rate), *later]
    # Where the nested tiers run out before the block does, the next block's rate begins early.
    return [*nested, heading._replace(rate=later[0].rate), *later]


def _check_ends(tiers: list[_Tier], structure: str, notes: list[str]) -> None:
    if any(math.isinf(tier.end) for tier in tiers[:-1]):
        raise InputError(f"{structure} has a tier without a max before its last one. Give it its limit.")
    if tiers[-1].end < _ENDLESS:
        notes.append(f"The last tier of {structure} has a max. Its rate goes on above it, where PySAM bills nothing.")


def _refuse_crossing_ends(tiers: list[_Tier]) -> None:
    """Refuse ends of one kind that do not rise in the shortest and the longest month, as some may count per day."""
    for days, is_block in itertools.product((28, 31), (False, True)):
        ends = [tier.end * (days if "daily" in tier.unit else 1) for tier in tiers if tier.is_block == is_block]
        if any(below >= above for below, above in itertools.pairwise(ends)):
            raise InputError(
                f"energyratestructure has tiers whose max does not rise in a month of {days} days. Correct it."
            )
