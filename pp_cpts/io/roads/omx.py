"""Trip matrices in the Open Matrix format (OMX).

An OMX file is an HDF5 file with matrices in the group "data", and lookups, which list their zones, in "lookup".
"""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import Bools, Floats, counted, listed, shown
from pp_cpts.core.errors import InputError, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.io.roads.classes import trips_between_zones
from pp_cpts.io.roads.kinds import kind_of, wrong_kind
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike

MAX_CELLS = 25_000_000
_SINGLE_PRECISION = 1e-7
_AXIS_BY_DIM = {"0": 0, "row": 0, "1": 1, "col": 1}  # by the first three letters of a lookup's attribute DIM

Datasets = dict[str, Any]  # h5py's datasets by name


class _Matrix(NamedTuple):
    """A matrix as the file holds it."""

    name: str
    values: Floats  # origin x destination, NaN where a cell has no value
    origins: np.ndarray
    destinations: np.ndarray
    is_skim: bool  # whether it is marked as holding times or costs


@explaining_memory_errors(FILE_TOO_LARGE)
def read_omx(
    path: PathLike, matrix: str | None = None, *, lookup: str | None = None, ev_share: float = 0
) -> pd.DataFrame:
    """Read one matrix of an OMX file as trips for `set_demand`, in vehicles per hour. Needs the extra `[omx]`.

    Trips within a zone are left out, with a warning.

    Parameters
    ----------
    matrix, lookup
        The names of the matrix, and of the list that gives its zones as road nodes. Each may be left out if the file
        has only one. Without any lookup, zones count from 1.
    ev_share
        The part of every trip that is electric.
    """
    path = Path(path)
    ev_share = checks.number(ev_share, "ev_share", checks.SHARE)
    found = _read_file(path, matrix, lookup)
    where = f"{path.name}, matrix {found.name!r}"
    if found.is_skim:
        warn(f"{where} is marked as a skim, which holds times or costs. Its values are taken as trips all the same.")
    vph = found.values
    is_missing = np.isnan(vph)
    if is_missing.any():
        warn(f"{where}: {counted(int(is_missing.sum()), 'cell')} without a value count as no trips.")
        vph[is_missing] = 0
    wrong_cells = np.argwhere(~checks.NON_NEGATIVE.holds(vph))
    if len(wrong_cells):
        row, column = wrong_cells[0]
        pair = f"from {shown(found.origins[row])} to {shown(found.destinations[column])}"
        raise InputError(f"{where} has {vph[row, column]:g} trips {pair}. Give a matrix of vehicles per hour.")
    rows, columns = np.nonzero(vph)
    trips = pd.DataFrame(
        {"origin": found.origins[rows], "destination": found.destinations[columns], "vph": vph[rows, columns]}
    )
    return trips_between_zones(trips, ev_share, where)[0]


def _read_file(path: Path, matrix_name: str | None, lookup_name: str | None) -> _Matrix:
    kind = kind_of(path).kind
    if kind != "omx":
        raise wrong_kind(path, kind, "an OMX file")
    try:
        import h5py
    except ImportError:
        raise InputError("read_omx needs h5py. Install the extra pp_cpts[omx].") from None
    try:
        with h5py.File(path, "r") as file:
            return _read_matrix(file, matrix_name, lookup_name, path)
    except InputError:  # it is a ValueError too
        raise
    except (OSError, TypeError, ValueError, KeyError) as error:
        raise InputError(
            f"{path} is damaged, or packed in a way that OMX does not allow ({error}). Export it again."
        ) from error


def _read_matrix(file: Any, matrix_name: str | None, lookup_name: str | None, path: Path) -> _Matrix:
    matrices = _datasets(file.get("data"), n_axes=2)
    name = _chosen_name(matrices, matrix_name, "matrix", path)
    dataset = matrices[name]
    if dataset.size > MAX_CELLS:
        raise InputError(f"{path}: {name!r} has {dataset.size:,} cells, and the limit is {MAX_CELLS:,}. Merge zones.")
    origins, destinations = _zones(_datasets(file.get("lookup"), n_axes=1), lookup_name, dataset.shape, path)
    attributes = dict(dataset.attrs)
    values = np.array(dataset, dtype=float)
    values[_is_marked_missing(dataset[()], attributes.get("NA", np.nan))] = np.nan
    return _Matrix(name, values, origins, destinations, is_skim="SKIM" in str(attributes.get("MATRIXTYPE", "")))


def _datasets(group: Any, n_axes: int) -> Datasets:
    """Collect a group's datasets of so many axes. Links and external data are left out: they lead to other files."""
    import h5py

    datasets = {}
    for name in group or ():
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        member = group[name]
        if isinstance(member, h5py.Dataset) and member.ndim == n_axes and not member.external:
            datasets[name] = member
    return datasets


def _is_marked_missing(values: np.ndarray, mark: Any) -> Bools:
    """Find the cells that hold the mark for "no value". It may be text, and either may be in single precision."""
    number = pd.to_numeric(_attribute_text(mark), errors="coerce")
    return np.isclose(values, number, rtol=_SINGLE_PRECISION if values.dtype.kind == "f" else 0, atol=0)


def _attribute_text(attribute: Any) -> str:
    """Read an HDF5 attribute as text in lower case, be it a number, bytes, or an array of one of those."""
    first = np.ravel(attribute)[0]
    text = first.decode("utf-8", "replace") if isinstance(first, bytes) else checks.label(first)
    return text.strip().lower()


def _tied_axis(lookup: Any) -> int | None:
    """Return the axis of the matrix that a lookup is for, if its attribute DIM names one."""
    return _AXIS_BY_DIM.get(_attribute_text(lookup.attrs.get("DIM", ""))[:3])


def _chosen_name(datasets: Datasets, name: Any, what: str, path: Path) -> str:
    """Check the name of a matrix or a lookup. It may be left out where there is only one."""
    if not datasets:
        wanted = what if name is None else f"{what} {name!r}"
        raise InputError(f"{path} holds no {wanted}. Export it again as OMX.")
    if name is not None:
        return checks.choice(checks.label(name), what, list(datasets))
    if len(datasets) > 1:
        raise InputError(f"{path} holds {listed(datasets, 20)}. Name one as {what}.")
    return next(iter(datasets))


def _zones(lookups: Datasets, name: str | None, shape: tuple[int, int], path: Path) -> list[np.ndarray]:
    """Return the zone ids of the matrix's rows, and those of its columns."""
    if not lookups and name is None:
        warn(f"{path.name} has no lookup, so its zones are taken as the nodes 1 to {max(shape)}.")
        return [np.arange(1, size + 1) for size in shape]
    if name is not None:
        name = _chosen_name(lookups, name, "lookup", path)
        if len(lookups[name]) not in shape:
            raise InputError(
                f"{path}: the lookup {name!r} has {len(lookups[name])} zones, and the matrix {shape[0]} x {shape[1]}. "
                "Name another."
            )
    zones = []
    for axis, size in enumerate(shape):
        name_for_axis = _lookup_for_axis(lookups, name, axis, size, path)
        zones.append(_zone_ids(lookups[name_for_axis], name_for_axis, path))
    return zones


def _lookup_for_axis(lookups: Datasets, name: str | None, axis: int, size: int, path: Path) -> str:
    """Choose the lookup for the rows or for the columns. `name` is the user's choice, if there is one."""
    fitting = {key: lookup for key, lookup in lookups.items() if len(lookup) == size}
    if not fitting:
        raise InputError(f"{path} has no lookup for the matrix's {size} {('rows', 'columns')[axis]}. Export it again.")
    if name is None or name not in fitting:
        usable = {key: lookup for key, lookup in fitting.items() if _tied_axis(lookup) in (None, axis)}
        return _chosen_name(usable or fitting, None, "lookup", path)
    if _tied_axis(fitting[name]) in (None, axis):
        return name
    # The user's choice is tied to the other axis, and gives way only to a lookup that is tied to this one.
    tied_here = {key: lookup for key, lookup in fitting.items() if _tied_axis(lookup) == axis}
    return _chosen_name(tied_here, None, "lookup", path) if tied_here else name


def _zone_ids(lookup: Any, name: str, path: Path) -> np.ndarray:
    entries = [
        entry.decode("utf-8", "replace").strip() if isinstance(entry, bytes) else entry for entry in lookup[:].tolist()
    ]
    ids = pd.Series([cells.read_id(entry, ".") for entry in entries])
    if ids.duplicated().any():
        raise InputError(f"{path}: the lookup {name!r} repeats {listed(ids[ids.duplicated()])}. Name one of zone ids.")
    return ids.to_numpy()
