"""Checks on `max_draw_kw`, the limit of a connection that a group of wallboxes shares."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import listed
from pp_cpts.core.errors import InputError, warn

LEAST_LIKELY_KW = 0.5  # a smaller rating or limit is probably in MW
_LEAST_LIKELY_SHARE = 0.002  # of the sum of the ratings; a limit in MW is at most about half of that
_LIMIT = checks.Range("a number of kW above 0, or None for no shared connection", 0, high_allowed=True)


def checked_limit(max_draw_kw: Any) -> float | None:
    """Return a limit in kW, or None if it is None or infinite."""
    if max_draw_kw is None:
        return None
    limit_kw = checks.number(max_draw_kw, "max_draw_kw", _LIMIT)
    return limit_kw if math.isfinite(limit_kw) else None


def refuse_several_buses(name: str, buses: pd.Series) -> None:
    if buses.nunique() > 1:
        raise InputError(
            f"The wallboxes {name!r} share one connection by their max_draw_kw, but stand at the buses "
            f"{listed(buses.unique())}. Put them at one bus, or make a group with its own limit for each bus."
        )


def warn_of_limit_in_mw(limit_kw: float, sum_of_ratings_kw: float, opening: str = "max_draw_kw is") -> None:
    if 0 < limit_kw < max(LEAST_LIKELY_KW, _LEAST_LIKELY_SHARE * sum_of_ratings_kw):
        warn(
            f"{opening} {limit_kw:g} for wallboxes of {sum_of_ratings_kw:,g} kW in all, which looks like MW. "
            "Multiply it by 1,000."
        )
