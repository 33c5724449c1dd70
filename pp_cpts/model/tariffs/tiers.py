"""Tiered rates, under which each part of an amount pays the rate of the tier that it lies in."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pp_cpts.core.checks import Floats

Tiers = Sequence[
    tuple[Floats | float, float]
]  # pairs of a limit and the rate above it; no limit lies below an earlier one


def tiered_cost(amount: Floats, first_rate: float, tiers: Tiers) -> Floats:
    cost = first_rate * amount
    rate_below = first_rate
    for limit, rate in tiers:
        cost = cost + (rate - rate_below) * np.maximum(amount - limit, 0)
        rate_below = rate
    return cost


def last_rate(amount: Floats, first_rate: float, tiers: Tiers) -> Floats:
    """Find the rate of the tier in which an amount ends."""
    found = np.full(np.shape(amount), first_rate)
    for limit, rate in tiers:
        found = np.where(amount > limit, rate, found)
    return found
