"""Exact derivatives of an equilibrium with respect to costs and demand, from that one equilibrium.

With Z the swaps, H the arcs' slopes, dc the change in arc costs and B the change in demand loaded
onto the routes in use, the flows change by dx = B - Z (Z'HZ)^+ Z' (dc + H B). The sign ^+ is the pseudo-inverse.
"""

from __future__ import annotations

import numpy as np

from pp_cpts.core.checks import Floats
from pp_cpts.traffic.assignment.newton import build_system, solve_system
from pp_cpts.traffic.assignment.solver import Assignment
from pp_cpts.traffic.assignment.swaps import along_swaps, onto_arcs
from pp_cpts.traffic.assignment.ties import spanning_swaps

_RIDGE = 1e-11  # relative damping; it keeps rounding errors out of the null space of Z'HZ


class Sensitivity:
    """The first-order response of an equilibrium's flows to a change in the arcs' costs, at a fixed demand."""

    def __init__(self, state: Assignment, tolerance: float) -> None:
        self._slope = state.slope
        self._tolerance = tolerance
        self.worst_residual = 0.0
        swaps = spanning_swaps(state)
        self.arcs = swaps.arcs  # no other arc's flow can move
        self.n_entries = len(swaps.arc)
        slope = state.slope[swaps.arcs]
        damping = _RIDGE * along_swaps(swaps._replace(weight=swaps.weight**2), slope)
        is_free = np.ones(len(damping), dtype=bool)
        self._system = build_system(swaps, slope, is_free, damping, state.queue_span(swaps))

    def flow_changes(self, cost_changes: Floats) -> Floats:
        """Return the changes in the flows of `arcs`, for each row of changes in their costs."""
        swaps = self._system.swaps
        changes = np.empty(cost_changes.shape)
        for change, cost_change in zip(changes, np.ascontiguousarray(cost_changes)):
            force = along_swaps(swaps, cost_change)
            max_iterations = 200 + 2 * len(force)
            amount, residual = solve_system(self._system, force, self._tolerance, max_iterations)
            change[:] = -onto_arcs(swaps, amount)
            self.worst_residual = max(self.worst_residual, residual)
        return changes

    def flow_change(self, cost_change: Floats) -> Floats:
        """Return the change in all arcs' flows, for one change in their costs."""
        change = np.zeros_like(cost_change)
        change[self.arcs] = self.flow_changes(cost_change[None, self.arcs])[0]
        return change

    def time_change(self, added_flow: Floats) -> Floats:
        """Return how the arcs' times change with more flow on them, after drivers have made way."""
        return self._slope * (added_flow + self.flow_change(self._slope * added_flow))
