"""Check a sheet's charges against each other, for gaps and for what is valid but can hardly be meant."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from pp_cpts.core.checks import Ints
from pp_cpts.core.errors import InputError
from pp_cpts.model.tariffs.charges import DemandCharge, EnergyCharge, use_bands
from pp_cpts.model.tariffs.hours import DAY_MIN, WEEKDAYS, time_of_day

# Real rates per MWh and per MW lie far above these, and real rates per kWh and per kW below them.
_MOST_PER_KWH = 1.0
_MOST_LEVIES_PER_KWH = 0.25
_MOST_PER_KW = {"day": 2, "month": 60, "year": 300}
_MOST_FEE_PER_KW = {"day": 10, "month": 300, "year": 3600}  # fees by step are commonly in kroner

_NO_CHARGE = -1


def refuse_uncovered_hours(energy: tuple[EnergyCharge, ...]) -> None:
    """Raise an error that names the first time at which none of the energy charges applies, if there are any."""
    if not energy:
        return
    for hours_of_use, month, in_force in _weeks(energy):
        is_covered = in_force != _NO_CHARGE
        if is_covered.all():
            continue
        day, start = np.argwhere(~is_covered)[0]
        end = start + np.append(is_covered[day, start:], True).argmax()
        band = f", at {hours_of_use:g} hours of use" if len(use_bands(energy)) > 1 else ""
        raise InputError(
            f"No energy charge covers {time_of_day(start)} to {time_of_day(end)} on {WEEKDAYS[day].title()}s in "
            f"month {month + 1}{band}. Begin with a charge for all hours, even one of 0."
        )


def idle_charges(energy: tuple[EnergyCharge, ...], demand: Sequence[DemandCharge]) -> Iterator[str]:
    """Describe each charge that never applies."""
    for kind, charges in (("Energy", energy), ("Demand", demand)):
        for number, charge in enumerate(charges, start=1):
            if not charge.in_week.any():
                yield f"{kind} charge {number} never applies: its hours and its days exclude each other. Correct them."
    if len(energy) < 2:
        return
    is_applied = np.zeros(len(energy), bool)
    for _, _, in_force in _weeks(energy):
        is_applied[in_force] = True
    for position, charge in enumerate(energy):
        if is_applied[position] or not charge.in_week.any():
            continue
        rate = "a series" if charge.series else f"{charge.per_mwh:g} per MWh"
        if sum(other.in_week.all() and other.in_year.all() and not other.use_limits for other in energy) > 1:
            remedy = "Charges for all hours do not add up: give one, with a point before its decimals."
        else:
            remedy = "Put the general charge first, and the exceptions after it."
        yield f"Energy charge {position + 1} ({rate}) never applies, as later ones override it at all times. {remedy}"


def unpaired_charges(demand: Sequence[DemandCharge]) -> Iterator[str]:
    """Describe each demand charge that seems meant to replace another by the hours of use, but adds to it."""
    if any(charge.from_hours_of_use for charge in demand) and any(charge.below_hours_of_use for charge in demand):
        return
    always = [(charge.per, charge.hours, charge.days, charge.months) for charge in demand if not charge.use_limits]
    for number, charge in enumerate(demand, start=1):
        if charge.use_limits and (charge.per, charge.hours, charge.days, charge.months) in always:
            missing = "below_hours_of_use" if charge.from_hours_of_use else "from_hours_of_use"
            yield (
                f"Demand charge {number} comes on top of one that applies at any hours of use. If it is to replace "
                f"that one, give that one {missing}={charge.use_limits[0]:g}."
            )


def wrong_units(energy: Sequence[EnergyCharge], demand: Sequence[DemandCharge], levies_per_mwh: float) -> Iterator[str]:
    """Describe each rate that is so low that it was probably given per kWh or kW."""
    rates = [np.abs(charge.series.values).max() if charge.series else abs(charge.per_mwh) for charge in energy]
    suspects = [
        ("The energy charges are at most", float(max(rates, default=0)), _MOST_PER_KWH, "Wh"),
        ("levies_per_mwh is", abs(levies_per_mwh), _MOST_LEVIES_PER_KWH, "Wh"),
    ]
    for charge in demand:
        suspects.append(
            (f"A demand charge per {charge.quoted_per} is", charge.per_mw, _MOST_PER_KW[charge.quoted_per], "W")
        )
    for what, rate, most, unit in suspects:
        if 0 < abs(rate) < most:
            yield f"{what} {rate:g}, which looks like a rate per k{unit}. Multiply it by 1,000 for M{unit}."
    for charge in demand:
        if len(charge.steps) > 1:
            top_mw, top_fee = charge.steps[-1]
            if 0 < top_fee / top_mw < _MOST_FEE_PER_KW[charge.quoted_per]:
                yield (
                    f"A demand charge's last step costs {top_fee:g} from {top_mw:g} MW, which looks like a peak in "
                    "kW. Divide the steps' peaks by 1,000 for MW."
                )


def _weeks(energy: tuple[EnergyCharge, ...]) -> Iterator[tuple[float, int, Ints]]:
    """Yield the hours of use, the month and the position of the charge in force, as weekday x minute.

    A month is passed over if it has the same charges as one before.
    """
    seen = set()
    for hours_of_use in use_bands(energy):
        in_band = [position for position, charge in enumerate(energy) if charge.applies_at(hours_of_use)]
        for month in range(12):
            positions = tuple(position for position in in_band if energy[position].in_year[month])
            if positions in seen:
                continue
            seen.add(positions)
            in_force = np.full((7, DAY_MIN), _NO_CHARGE)
            for position in positions:
                in_force[energy[position].in_week] = position
            yield hours_of_use, month, in_force
