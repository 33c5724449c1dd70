"""The sizes of a case's powers and prices. They only scale the models, so that solvers see numbers near 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Floats, Ints
from pp_cpts.grid.reading.costs import Curves
from pp_cpts.grid.reading.injections import Injections
from pp_cpts.grid.reading.network import Network

_MOST_UNIT_OVER_DEMAND = 10  # a unit with far wider limits than the whole demand will not use them
_TYPICAL_OUTPUT = 0.1  # of the base power; a quadratic cost is judged there


class PowerSizes(NamedTuple):
    """The size of the power in each branch of one period, and the base power of the models."""

    branch_mva: Floats
    base_mva: float


def power_sizes(network: Network, injections: Injections, station_node: Ints, station_mw: Floats) -> PowerSizes:
    """Estimate the flows. The largest sets the base, since `net.sn_mva` may be far from the net's real size."""
    node_mva = np.abs(injections.demand).max(axis=0) + np.abs(network.shunt + network.branch_shunt)
    np.add.at(node_mva, station_node, station_mw)
    limits = np.abs(np.array(list(injections.limits.values())))
    unit_mva = np.where(np.isfinite(limits), limits, 0).max(axis=(0, 1)) * ~injections.units["source"].to_numpy()
    most_unit_mva = _MOST_UNIT_OVER_DEMAND * node_mva.sum() or np.inf
    np.add.at(node_mva, injections.units["node"], np.minimum(unit_mva, most_unit_mva))

    branch_mva = network.downstream_sum(node_mva)
    if not network.is_radial:
        # In a meshed net, units supply their surroundings, and little of the sum reaches the slack.
        median_mva = np.median(node_mva[node_mva > 0]) if node_mva.any() else 0.0
        branch_mva = np.clip(branch_mva, median_mva, np.maximum(node_mva.max(), median_mva))
    largest_mva = float(max(branch_mva.max(initial=0), node_mva.max()))
    return PowerSizes(branch_mva, base_mva=largest_mva or 1.0)


def price_size(curves: Curves, injections: Injections, base_mva: float) -> float:
    """Estimate the marginal cost per MWh: that of the dearest source, or if sources are free, of any unit."""
    marginal = np.abs(curves.linear).max(axis=0) + curves.quadratic * base_mva * _TYPICAL_OUTPUT
    unit, slope, _ = curves.pieces.T
    np.maximum.at(marginal, unit.astype(int), np.abs(slope))
    return float(marginal[injections.units["source"].to_numpy()].max() or marginal.max() or 1.0)
