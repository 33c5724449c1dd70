"""Many power flows on one network: its admittances are factorised once, and the currents iterated to a fixed point.

This is the implicit Z-bus method. It converges on all but heavily loaded nets, and says where it did not.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.core.kernels import inlined, vector_kernel
from pp_cpts.core.threads import in_parallel, ranges
from pp_cpts.grid.reading.network import Network

_TILE = 32  # flows that are solved side by side, in vector registers
_MOST_ITERATIONS, _TOLERANCE_PU = 50, 2e-11
_MOST_HELD = 200  # nodes whose voltage a gen holds; they are coupled by a dense matrix


class _Rows(NamedTuple):
    """A sparse complex matrix."""

    first: Ints
    column: Ints
    value: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.sparray) -> _Rows:
        rows = sparse.csr_array(matrix, dtype=complex)
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data)


class _System(NamedTuple):
    """Voltages run over the free nodes in the factor's order, and then over the roots."""

    node: Ints  # by voltage
    voltage: Ints  # by equation: that of its node
    lower: _Rows  # below the diagonal, which is 1
    upper: _Rows  # above the diagonal, over the voltages
    to_roots: _Rows
    inverse_pivot: np.ndarray
    current_share: np.ndarray  # by equation
    impedance_share: np.ndarray
    held: Ints  # the equations of the nodes at which a gen holds the voltage
    mvar_per_pu: Floats  # held x held


class FixedPoint:
    """For one network, and the nodes whose voltage is held. Arrays are flow x node."""

    def __init__(self, network: Network, is_held: Bools) -> None:
        self._held_nodes = np.flatnonzero(is_held & ~network.is_root)
        try:
            self._system = _factorised(network, self._held_nodes) if len(self._held_nodes) <= _MOST_HELD else None
        except (RuntimeError, np.linalg.LinAlgError):  # singular, which leaves every flow to Newton's method
            self._system = None

    def solve(self, drawn: np.ndarray, fed: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, Bools]:
        """The complex voltages, and which flows converged.

        `drawn` is the power at 1 pu of all that follows the voltage as loads do, and `fed` that of the gens.
        `given` holds the roots' voltages, and the magnitudes that are held.
        """
        voltage, solved = np.array(given, complex, order="C"), np.zeros(len(given), bool)
        if (system := self._system) is not None:
            drawn, fed = (np.ascontiguousarray(part, complex) for part in (drawn, fed))
            tiles = ranges(-(-len(given) // _TILE), 30 * given.size)
            parts = [slice(some.start * _TILE, some.stop * _TILE) for some in tiles]
            in_parallel(lambda part: _solve(system, drawn[part], fed[part], voltage[part], solved[part]), parts)
        return voltage, solved


def _factorised(network: Network, held_nodes: Ints) -> _System:
    free, roots, admittance = np.flatnonzero(~network.is_root), np.flatnonzero(network.is_root), network.admittance
    if not len(free):
        raise RuntimeError
    factor = splu(sparse.csc_matrix(admittance[free][:, free]), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    by_equation, by_voltage = free[np.argsort(factor.perm_r)], np.append(free[np.argsort(factor.perm_c)], roots)
    # Reactive power moves the held voltages by the reactances between their nodes, turned by the phase shifts.
    places = np.searchsorted(free, held_nodes)
    idle = factor.solve(-(admittance[free][:, roots] @ np.exp(1j * network.root_angle[roots])))[places]
    unit = np.zeros((len(free), len(places)), complex)
    unit[places, np.arange(len(places))] = -1j / np.conj(idle)
    pu_per_mvar = (factor.solve(unit)[places] * (np.conj(idle) / np.abs(idle))[:, None]).real
    to_roots = sparse.hstack([sparse.csr_array((len(free), len(free))), admittance[by_equation][:, roots]])
    return _System(
        by_voltage.astype(np.int64),
        np.argsort(by_voltage)[by_equation].astype(np.int64),
        _Rows.of(sparse.tril(factor.L, -1)),
        _Rows.of(sparse.triu(factor.U, 1)),
        _Rows.of(to_roots),
        1 / factor.U.diagonal(),
        network.current_share[by_equation].astype(complex),
        network.impedance_share[by_equation].astype(complex),
        factor.perm_r[places].astype(np.int64),
        np.ascontiguousarray(np.linalg.inv(pu_per_mvar)),
    )


@inlined
def _subtract_row(rows: _Rows, row: int, values: Floats, target: Floats) -> None:
    """Complex values lie as (real, imaginary) x flow."""
    for entry in range(rows.first[row], rows.first[row + 1]):
        real, imaginary, other = rows.value[entry].real, rows.value[entry].imag, rows.column[entry]
        for flow in range(_TILE):
            target[0, flow] -= real * values[other, 0, flow] - imaginary * values[other, 1, flow]
            target[1, flow] -= real * values[other, 1, flow] + imaginary * values[other, 0, flow]


@inlined
def _inject(system: _System, equation: int, power: Floats, voltage: Floats, current: Floats) -> None:
    """`power` holds what is drawn and what is fed, each active and reactive."""
    linear, square = system.current_share[equation], system.impedance_share[equation]
    for flow in range(_TILE):
        vm_sq = voltage[0, flow] ** 2 + voltage[1, flow] ** 2
        vm_pu = np.sqrt(vm_sq) if linear != 0 else 1.0
        p_mw = power[2, flow] - power[0, flow] * (1 + linear.real * (vm_pu - 1) + square.real * (vm_sq - 1))
        q_mvar = power[3, flow] - power[1, flow] * (1 + linear.imag * (vm_pu - 1) + square.imag * (vm_sq - 1))
        current[0, flow] = (p_mw * voltage[0, flow] + q_mvar * voltage[1, flow]) / vm_sq
        current[1, flow] = (p_mw * voltage[1, flow] - q_mvar * voltage[0, flow]) / vm_sq


@vector_kernel
def _solve(system: _System, drawn: np.ndarray, fed: np.ndarray, result: np.ndarray, solved: Bools) -> None:
    n_free, held = len(system.voltage), system.held
    voltage, current = np.empty((len(system.node), 2, _TILE)), np.empty((n_free, 2, _TILE))
    power, moved_sq = np.empty((n_free, 4, _TILE)), np.empty(_TILE)
    held_pu, lacking_pu = np.empty((len(held), _TILE)), np.empty((len(held), _TILE))
    for first in range(0, len(result), _TILE):
        for flow in range(_TILE):
            row = min(first + flow, len(result) - 1)
            for place in range(len(system.node)):
                given = result[row, system.node[place]]
                voltage[place, 0, flow], voltage[place, 1, flow] = given.real, given.imag
            for equation in range(n_free):
                node = system.node[system.voltage[equation]]
                power[equation, 0, flow], power[equation, 1, flow] = drawn[row, node].real, drawn[row, node].imag
                power[equation, 2, flow], power[equation, 3, flow] = fed[row, node].real, fed[row, node].imag
            for number in range(len(held)):
                held_pu[number, flow] = abs(result[row, system.node[system.voltage[held[number]]]])
        for iteration in range(_MOST_ITERATIONS):
            for equation in range(n_free):
                if iteration:
                    _inject(system, equation, power[equation], voltage[system.voltage[equation]], current[equation])
                else:  # the idle net's voltages carry the transformers' ratios and phase shifts
                    current[equation] = 0.0
                _subtract_row(system.to_roots, equation, voltage, current[equation])
                _subtract_row(system.lower, equation, current, current[equation])
            moved_sq[:] = 0.0 if iteration else 1.0
            for place in range(n_free - 1, -1, -1):
                _subtract_row(system.upper, place, voltage, current[place])
                real, imaginary = system.inverse_pivot[place].real, system.inverse_pivot[place].imag
                for flow in range(_TILE):
                    new_real = real * current[place, 0, flow] - imaginary * current[place, 1, flow]
                    new_imaginary = real * current[place, 1, flow] + imaginary * current[place, 0, flow]
                    if iteration:
                        moved_sq[flow] += (new_real - voltage[place, 0, flow]) ** 2
                        moved_sq[flow] += (new_imaginary - voltage[place, 1, flow]) ** 2
                    voltage[place, 0, flow], voltage[place, 1, flow] = new_real, new_imaginary
            for number in range(len(held)):
                own = voltage[system.voltage[held[number]]]
                for flow in range(_TILE):
                    lacking_pu[number, flow] = held_pu[number, flow] - np.sqrt(own[0, flow] ** 2 + own[1, flow] ** 2)
                    moved_sq[flow] += lacking_pu[number, flow] ** 2
            for number in range(len(held) if iteration else 0):
                for other in range(len(held)):
                    for flow in range(_TILE):
                        power[held[number], 3, flow] += system.mvar_per_pu[number, other] * lacking_pu[other, flow]
            n_moving = 0
            for flow in range(_TILE):
                n_moving += not moved_sq[flow] < n_free * _TOLERANCE_PU**2
            if not n_moving:
                break
        for flow in range(min(_TILE, len(result) - first)):
            solved[first + flow] = moved_sq[flow] < n_free * _TOLERANCE_PU**2
            for place in range(n_free):
                result[first + flow, system.node[place]] = complex(voltage[place, 0, flow], voltage[place, 1, flow])
