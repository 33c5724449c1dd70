"""Refusing a grid that is too large for the work asked of it, before that takes the memory."""

from __future__ import annotations

from pp_cpts.core.errors import InputError
from pp_cpts.core.memory import refuse_beyond_memory

MAX_BUS_PERIODS = 1_000_000  # buses x periods x scenarios, for an optimal power flow
# Measured bytes for each bus and period. Most of the OPF's are the conic solver's.
_POWER_FLOW_BYTES = 800
_JACOBIAN_BYTES = 2_000
_OPF_BYTES = 10_000


def refuse_large_power_flow(n_buses: int, n_periods: int, n_scenarios: int = 1) -> None:
    _refuse_beyond_memory(_POWER_FLOW_BYTES * n_scenarios, n_buses, n_periods)


def refuse_large_jacobian(n_buses: int, n_periods: int) -> None:
    _refuse_beyond_memory(_JACOBIAN_BYTES, n_buses, n_periods)


def refuse_large_opf(n_buses: int, n_periods: int, n_scenarios: int = 1) -> None:
    size = n_buses * n_periods * n_scenarios
    if size > MAX_BUS_PERIODS:
        raise InputError(
            f"The grid has {size:,} buses x periods x scenarios, and the limit for an optimal power flow is "
            f"{MAX_BUS_PERIODS:,}. Use fewer periods or scenarios, take one day of a long series with start, or "
            "study the feeders apart."
        )
    _refuse_beyond_memory(_OPF_BYTES * n_scenarios, n_buses, n_periods)


def _refuse_beyond_memory(bytes_each: int, n_buses: int, n_periods: int) -> None:
    refuse_beyond_memory(bytes_each * n_buses * n_periods, f"The grid of {n_buses:,} buses over {n_periods} periods")
