"""Exact derivatives of an equilibrium with respect to costs and demand, from that one equilibrium.

With Z the swaps, H the arcs' slopes, dc the change in arc costs and B the change in demand loaded
onto the routes in use, the flows change by dx = B - Z (Z'HZ)^+ Z' (dc + H B).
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
    """How an equilibrium's flows answer a change in the arcs' costs, at a fixed demand."""

    def __init__(self, state: Assignment, tolerance: float) -> None:
        self._slope, self._tolerance = state.slope, tolerance
        self.worst_residual = 0.0
        swaps = spanning_swaps(state)
        self.arcs, self.n_entries = swaps.arcs, len(swaps.arc)  # no other arc's flow can move
        slope = state.slope[swaps.arcs]
        damping = _RIDGE * along_swaps(swaps._replace(weight=swaps.weight**2), slope)
        everything = np.ones(len(damping), dtype=bool)
        self._system = build_system(swaps, slope, everything, damping, state.queue_span(swaps))

    def flow_changes(self, cost_changes: Floats) -> Floats:
        """For each row of changes in the costs of `arcs`, the changes in their flows."""
        swaps, changes = self._system.swaps, np.empty(cost_changes.shape)
        for change, cost_change in zip(changes, np.ascontiguousarray(cost_changes)):
            force = along_swaps(swaps, cost_change)
            amount, residual = solve_system(self._system, force, self._tolerance, 200 + 2 * len(force))
            change[:], self.worst_residual = -onto_arcs(swaps, amount), max(self.worst_residual, residual)
        return changes

    def flow_change(self, cost_change: Floats) -> Floats:
        """The same for one change, over all arcs."""
        change = np.zeros_like(cost_change)
        change[self.arcs] = self.flow_changes(cost_change[None, self.arcs])[0]
        return change

    def time_change(self, added_flow: Floats) -> Floats:
        """How the arcs' times change with more flow on them, after drivers have made way."""
        return self._slope * (added_flow + self.flow_change(self._slope * added_flow))
