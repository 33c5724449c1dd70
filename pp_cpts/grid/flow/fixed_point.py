"""Many power flows on one network, by the implicit Z-bus method.

The admittance matrix is factorised once, as L U. Each iteration turns the powers into currents at the present
voltages, and solves for new voltages by forward and back substitution. Gens that hold a voltage then correct their
reactive power. This converges on all but heavily loaded nets, and says where it did not.

The kernel solves a tile of flows side by side, so that its innermost loops run in vector registers. For that it
keeps a complex value as two rows, real and imaginary, with a column for each flow of the tile.
"""

from __future__ import annotations

import contextlib
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import SuperLU, splu

from pp_cpts.core.checks import Bools, Floats, Ints
from pp_cpts.core.kernels import inlined, vector_kernel
from pp_cpts.core.threads import in_parallel, ranges
from pp_cpts.grid.reading.network import Network

_TILE = 32
_MOST_ITERATIONS = 50
_TOLERANCE_PU = 2e-11  # on the root mean square of the voltages' last change
_MOST_HELD = 200  # nodes whose voltage a gen holds; they are coupled by a dense matrix
_WORK_PER_VOLTAGE = 30  # a rough count of operations, by which the flows are shared out among threads
_LOAD_P, _LOAD_Q, _FED_P, _FED_Q = range(4)  # the rows of a node's powers in the kernel


class _Rows(NamedTuple):
    """A sparse complex matrix, in compressed rows."""

    first: Ints
    column: Ints
    value: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.sparray) -> _Rows:
        rows = sparse.csr_array(matrix, dtype=complex)
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data)


class _System(NamedTuple):
    """A factorised network.

    The factorisation orders the free nodes in two ways: its rows are the equations, and its columns the places of
    the voltages. The roots' voltages take the places after those.
    """

    node_of_place: Ints
    place_of_equation: Ints
    lower: _Rows  # L below its diagonal, which is 1
    upper: _Rows  # U above its diagonal
    to_roots: _Rows  # equation x place: the admittances to the roots
    inverse_pivot: np.ndarray  # of U's diagonal
    current_share: np.ndarray  # by equation
    impedance_share: np.ndarray
    held: Ints  # the equations of the nodes at which a gen holds the voltage
    mvar_per_pu: Floats  # held x held: the reactive power that raises those voltages


class FixedPoint:
    """The power flow solver for one network, and the nodes whose voltage is held."""

    def __init__(self, network: Network, is_held: Bools) -> None:
        self._system = None  # without one, every flow is left to Newton's method
        held_nodes = np.flatnonzero(is_held & ~network.is_root)
        if len(held_nodes) <= _MOST_HELD and not network.is_root.all():
            with contextlib.suppress(RuntimeError, np.linalg.LinAlgError):  # singular
                self._system = _factorise(network, held_nodes)

    def solve(self, zip_load: np.ndarray, constant_feed: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, Bools]:
        """Return the complex voltages, and which flows converged. Arrays are flow x node.

        `zip_load` is the power at 1 pu to which the nodes' ZIP shares apply, and `constant_feed` all other power.
        `given` holds the roots' voltages, and the magnitudes that are held.
        """
        voltage = np.array(given, complex, order="C")
        is_solved = np.zeros(len(given), bool)
        system = self._system
        if system is None:
            return voltage, is_solved
        zip_load = np.ascontiguousarray(zip_load, complex)
        constant_feed = np.ascontiguousarray(constant_feed, complex)

        def solve_some(flows: slice) -> None:
            _solve(system, zip_load[flows], constant_feed[flows], voltage[flows], is_solved[flows])

        shares = ranges(math.ceil(len(given) / _TILE), _WORK_PER_VOLTAGE * given.size)
        in_parallel(solve_some, [slice(tiles.start * _TILE, tiles.stop * _TILE) for tiles in shares])
        return voltage, is_solved


def _factorise(network: Network, held_nodes: Ints) -> _System:
    free = np.flatnonzero(~network.is_root)
    roots = np.flatnonzero(network.is_root)
    admittance = network.admittance
    # The pattern is symmetric. An ordering for that, and pivots that keep to the diagonal, leave the least fill-in.
    factor = splu(sparse.csc_matrix(admittance[free][:, free]), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    node_of_equation = free[np.argsort(factor.perm_r)]
    node_of_place = np.append(free[np.argsort(factor.perm_c)], roots)
    held = np.searchsorted(free, held_nodes)
    no_load_voltage = factor.solve(-(admittance[free][:, roots] @ np.exp(1j * network.root_angle[roots])))
    to_roots = sparse.hstack([sparse.csr_array((len(free), len(free))), admittance[node_of_equation][:, roots]])
    return _System(
        node_of_place=node_of_place.astype(np.int64),
        place_of_equation=np.argsort(node_of_place)[node_of_equation].astype(np.int64),
        lower=_Rows.of(sparse.tril(factor.L, -1)),
        upper=_Rows.of(sparse.triu(factor.U, 1)),
        to_roots=_Rows.of(to_roots),
        inverse_pivot=1 / factor.U.diagonal(),
        current_share=network.current_share[node_of_equation].astype(complex),
        impedance_share=network.impedance_share[node_of_equation].astype(complex),
        held=factor.perm_r[held].astype(np.int64),
        mvar_per_pu=np.ascontiguousarray(np.linalg.inv(_pu_per_mvar(factor, held, no_load_voltage))),
    )


def _pu_per_mvar(factor: SuperLU, held: Ints, no_load_voltage: np.ndarray) -> Floats:
    """Return how far a Mvar at each held node raises the voltage at each, in the net without load."""
    voltage = no_load_voltage[held]
    current_per_mvar = np.zeros((len(no_load_voltage), len(held)), complex)
    current_per_mvar[held, np.arange(len(held))] = -1j / np.conj(voltage)
    along_voltage = np.conj(voltage) / np.abs(voltage)
    return (factor.solve(current_per_mvar)[held] * along_voltage[:, None]).real


@vector_kernel
def _solve(
    system: _System, zip_load: np.ndarray, constant_feed: np.ndarray, result: np.ndarray, is_solved: Bools
) -> None:
    """Iterate each flow's voltages in `result` to their fixed point."""
    n_free = len(system.place_of_equation)
    voltage = np.empty((len(system.node_of_place), 2, _TILE))
    current = np.empty((n_free, 2, _TILE))
    power = np.empty((n_free, 4, _TILE))
    held_pu = np.empty((len(system.held), _TILE))
    lacking_pu = np.empty((len(system.held), _TILE))
    moved_sq = np.empty(_TILE)
    tolerance_sq = n_free * _TOLERANCE_PU**2
    for first in range(0, len(result), _TILE):
        for flow in range(_TILE):
            row = min(first + flow, len(result) - 1)  # the last flow fills up the last tile
            _copy_into_tile(system, zip_load[row], constant_feed[row], result[row], flow, power, voltage, held_pu)
        for iteration in range(_MOST_ITERATIONS):
            # The first round is without load, which gives the voltages the transformers' ratios and phase shifts.
            is_loaded = iteration > 0
            moved_sq[:] = 0.0 if is_loaded else 1.0
            _substitute_forward(system, is_loaded, power, voltage, current)
            _substitute_back(system, is_loaded, current, voltage, moved_sq)
            _hold_voltages(system, is_loaded, held_pu, voltage, lacking_pu, power, moved_sq)
            n_moving = 0
            for flow in range(_TILE):
                n_moving += not moved_sq[flow] < tolerance_sq  # true for NaN too
            if not n_moving:
                break
        for flow in range(min(_TILE, len(result) - first)):
            is_solved[first + flow] = moved_sq[flow] < tolerance_sq
            for place in range(n_free):
                node = system.node_of_place[place]
                result[first + flow, node] = complex(voltage[place, 0, flow], voltage[place, 1, flow])


@inlined
def _copy_into_tile(
    system: _System,
    zip_load: np.ndarray,
    constant_feed: np.ndarray,
    given: np.ndarray,
    flow: int,
    power: Floats,
    voltage: Floats,
    held_pu: Floats,
) -> None:
    """Copy one flow's arrays by node into its column of `power`, `voltage` and `held_pu`."""
    for place in range(len(system.node_of_place)):
        node = system.node_of_place[place]
        voltage[place, 0, flow] = given[node].real
        voltage[place, 1, flow] = given[node].imag
    for equation in range(len(system.place_of_equation)):
        node = system.node_of_place[system.place_of_equation[equation]]
        power[equation, _LOAD_P, flow] = zip_load[node].real
        power[equation, _LOAD_Q, flow] = zip_load[node].imag
        power[equation, _FED_P, flow] = constant_feed[node].real
        power[equation, _FED_Q, flow] = constant_feed[node].imag
    for number in range(len(system.held)):
        node = system.node_of_place[system.place_of_equation[system.held[number]]]
        held_pu[number, flow] = abs(given[node])


@inlined
def _substitute_forward(system: _System, is_loaded: bool, power: Floats, voltage: Floats, current: Floats) -> None:
    """Set `current` to the solution x of L x = I, where I is what the nodes inject at the present voltages."""
    for equation in range(len(system.place_of_equation)):
        if is_loaded:
            place = system.place_of_equation[equation]
            _inject(system, equation, power[equation], voltage[place], current[equation])
        else:
            current[equation] = 0.0
        _subtract_row(system.to_roots, equation, voltage, current[equation])
        _subtract_row(system.lower, equation, current, current[equation])


@inlined
def _substitute_back(system: _System, is_loaded: bool, current: Floats, voltage: Floats, moved_sq: Floats) -> None:
    """Solve U V = `current` for the voltages, and add the squares of their changes to `moved_sq`."""
    for place in range(len(system.place_of_equation) - 1, -1, -1):
        _subtract_row(system.upper, place, voltage, current[place])
        inverse = system.inverse_pivot[place]
        for flow in range(_TILE):
            real = inverse.real * current[place, 0, flow] - inverse.imag * current[place, 1, flow]
            imaginary = inverse.real * current[place, 1, flow] + inverse.imag * current[place, 0, flow]
            if is_loaded:
                moved_sq[flow] += (real - voltage[place, 0, flow]) ** 2
                moved_sq[flow] += (imaginary - voltage[place, 1, flow]) ** 2
            voltage[place, 0, flow] = real
            voltage[place, 1, flow] = imaginary


@inlined
def _hold_voltages(
    system: _System,
    is_loaded: bool,
    held_pu: Floats,
    voltage: Floats,
    lacking_pu: Floats,
    power: Floats,
    moved_sq: Floats,
) -> None:
    """Correct the gens' reactive power by what their voltages lack, and add the squares of that to `moved_sq`."""
    n_held = len(system.held)
    for number in range(n_held):
        at_gen = voltage[system.place_of_equation[system.held[number]]]
        for flow in range(_TILE):
            lacking_pu[number, flow] = held_pu[number, flow] - np.sqrt(at_gen[0, flow] ** 2 + at_gen[1, flow] ** 2)
            moved_sq[flow] += lacking_pu[number, flow] ** 2
    if is_loaded:
        for number in range(n_held):
            equation = system.held[number]
            for other in range(n_held):
                for flow in range(_TILE):
                    power[equation, _FED_Q, flow] += system.mvar_per_pu[number, other] * lacking_pu[other, flow]


@inlined
def _inject(system: _System, equation: int, power: Floats, voltage: Floats, current: Floats) -> None:
    """Set one node's current to conj(S / V), where S is the power that it feeds in at this voltage."""
    linear = system.current_share[equation]
    square = system.impedance_share[equation]
    for flow in range(_TILE):
        vm_sq = voltage[0, flow] ** 2 + voltage[1, flow] ** 2
        vm_pu = np.sqrt(vm_sq) if linear != 0 else 1.0  # the root is slow, and seldom needed
        p_factor = 1 + linear.real * (vm_pu - 1) + square.real * (vm_sq - 1)
        q_factor = 1 + linear.imag * (vm_pu - 1) + square.imag * (vm_sq - 1)
        p_mw = power[_FED_P, flow] - power[_LOAD_P, flow] * p_factor
        q_mvar = power[_FED_Q, flow] - power[_LOAD_Q, flow] * q_factor
        current[0, flow] = (p_mw * voltage[0, flow] + q_mvar * voltage[1, flow]) / vm_sq
        current[1, flow] = (p_mw * voltage[1, flow] - q_mvar * voltage[0, flow]) / vm_sq


@inlined
def _subtract_row(rows: _Rows, row: int, values: Floats, target: Floats) -> None:
    """Subtract one row of a matrix, times the complex `values`, from `target`."""
    for entry in range(rows.first[row], rows.first[row + 1]):
        value = rows.value[entry]
        column = rows.column[entry]
        for flow in range(_TILE):
            target[0, flow] -= value.real * values[column, 0, flow] - value.imag * values[column, 1, flow]
            target[1, flow] -= value.real * values[column, 1, flow] + value.imag * values[column, 0, flow]
