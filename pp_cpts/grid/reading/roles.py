"""Which of the units' powers the power flow solves for, and which are left for a dispatch to choose."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pp_cpts.core.checks import Bools, Ints
from pp_cpts.grid.reading.injections import Injections
from pp_cpts.grid.reading.network import Network


class UnitRoles(NamedTuple):
    """The units that balance their nodes, in the order of those nodes, and the controls: all else that may move."""

    balances_p: Ints  # the first source at each root
    balances_q: Ints  # those, and the first unit at each other node whose voltage is held
    controls_p: Bools  # by unit
    controls_q: Bools
    controls_vm: Bools  # by node: the roots whose voltage is free

    @property
    def has_controls(self) -> bool:
        return bool(self.controls_p.any() or self.controls_q.any() or self.controls_vm.any())


def unit_roles(injections: Injections, network: Network) -> UnitRoles:
    node = injections.units["node"].to_numpy()
    is_source = injections.units["source"].to_numpy()
    is_soft = injections.units["soft"].to_numpy()

    def first_at_each_node(units: Ints) -> Ints:
        return units[np.unique(node[units], return_index=True)[1]]

    def controls(name: str, has_soft_limits: Bools, balancing: Ints) -> Bools:
        has_range = (injections.limits[f"min_{name}"] < injections.limits[f"max_{name}"]).any(axis=0)
        is_control = has_range | has_soft_limits
        is_control[balancing] = False
        return is_control

    sources = np.flatnonzero(is_source)
    balances_p = first_at_each_node(sources)
    balances_q = first_at_each_node(np.append(sources, np.flatnonzero(is_soft & ~is_source)))
    return UnitRoles(
        balances_p=balances_p,
        balances_q=balances_q,
        controls_p=controls("p_mw", is_source, balances_p),
        controls_q=controls("q_mvar", is_soft, balances_q),
        controls_vm=network.is_root & np.isnan(injections.held_vm_pu[0]),
    )
