"""Trip matrices in the Open Matrix format (OMX)."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_cpts.core import checks
from pp_cpts.core.checks import counted, listed, shown
from pp_cpts.core.errors import InputError, warn
from pp_cpts.core.memory import explaining_memory_errors
from pp_cpts.io.roads.classes import trips_between_zones
from pp_cpts.io.roads.kinds import kind_of, wrong_kind
from pp_cpts.io.tables import cells
from pp_cpts.io.tables.text import FILE_TOO_LARGE, PathLike

MAX_CELLS = 25_000_000


@explaining_memory_errors(FILE_TOO_LARGE)
def read_omx(
    path: PathLike, matrix: str | None = None, *, lookup: str | None = None, ev_share: float = 0
) -> pd.DataFrame:
    """One matrix of an OMX file as trips for `set_demand`, in vehicles per hour. Needs the extra `[omx]`.

    Trips within a zone are left out, with a warning.

    Parameters
    ----------
    matrix, lookup
        The names of the matrix, and of the list that gives its zones as road nodes. Each may be left out if the file
        has only one. Without any lookup, zones count from 1.
    ev_share
        The part of every trip that is electric.
    """
    path, ev_share = Path(path), checks.number(ev_share, "ev_share", checks.SHARE)
    if (kind := kind_of(path)[0]) != "omx":
        raise wrong_kind(path, kind, "an OMX file")
    try:
        import h5py
    except ImportError:
        raise InputError("read_omx needs h5py. Install the extra pp_cpts[omx].") from None

    def datasets(group: Any, n_axes: int) -> dict[str, Any]:
        """Links and external data would lead to other files."""
        own = (name for name in group or () if isinstance(group.get(name, getlink=True), h5py.HardLink))
        found = {name: group[name] for name in own if isinstance(group[name], h5py.Dataset)}
        return {name: data for name, data in found.items() if data.ndim == n_axes and not data.external}

    try:
        with h5py.File(path, "r") as file:
            name, data = _chosen(datasets(file.get("data"), 2), matrix, "matrix", path)
            if data.size > MAX_CELLS:
                raise InputError(
                    f"{path}: {name!r} has {data.size:,} cells, and the limit is {MAX_CELLS:,}. Merge zones."
                )
            origins, destinations = _zones(datasets(file.get("lookup"), 1), lookup, data.shape, path)
            vph, attributes = np.array(data, dtype=float), dict(data.attrs)
            is_marked = _is_marked_missing(data[()], attributes.get("NA", np.nan))
    except InputError:
        raise
    except (OSError, TypeError, ValueError, KeyError) as error:
        raise InputError(
            f"{path} is damaged, or packed in a way that OMX does not allow ({error}). Export it again."
        ) from error
    where = f"{path.name}, matrix {name!r}"
    if "SKIM" in str(attributes.get("MATRIXTYPE", "")):
        warn(f"{where} is marked as a skim, which holds times or costs. Its values are taken as trips all the same.")
    if (missing := np.isnan(vph) | is_marked).any():
        warn(f"{where}: {counted(int(missing.sum()), 'cell')} without a value count as no trips.")
        vph[missing] = 0
    for row, column in np.argwhere(~checks.NON_NEGATIVE.holds(vph))[:1]:
        pair = f"from {shown(origins[row])} to {shown(destinations[column])}"
        raise InputError(f"{where} has {vph[row, column]:g} trips {pair}. Give a matrix of vehicles per hour.")
    rows, columns = np.nonzero(vph)
    trips = pd.DataFrame({"origin": origins[rows], "destination": destinations[columns], "vph": vph[rows, columns]})
    return trips_between_zones(trips, ev_share, where)[0]


def _is_marked_missing(values: np.ndarray, mark: Any) -> np.ndarray:
    """The matrix and its mark may each be in single precision, or the mark may be text."""
    number = pd.to_numeric(_text(mark), errors="coerce")
    return np.isclose(values, number, rtol=1e-7 if values.dtype.kind == "f" else 0, atol=0)


def _text(attribute: Any) -> str:
    first = np.ravel(attribute)[0]
    return (first.decode("utf-8", "replace") if isinstance(first, bytes) else checks.label(first)).strip().lower()


def _axis(lookup: Any) -> int | None:
    """Of the matrix, if the lookup's attribute DIM ties it to one."""
    return {"0": 0, "row": 0, "1": 1, "col": 1}.get(_text(lookup.attrs.get("DIM", ""))[:3])


def _chosen(found: dict[str, Any], name: Any, what: str, path: Path) -> tuple[str, Any]:
    if not found:
        raise InputError(f"{path} holds no {what}{'' if name is None else f' {name!r}'}. Export it again as OMX.")
    if name is None and len(found) > 1:
        raise InputError(f"{path} holds {listed(found, 20)}. Name one as {what}.")
    name = next(iter(found)) if name is None else checks.choice(checks.label(name), what, list(found))
    return name, found[name]


def _zones(lookups: dict[str, Any], name: str | None, shape: tuple[int, int], path: Path) -> list[np.ndarray]:
    """Of the rows and of the columns."""
    if not lookups and name is None:
        warn(f"{path.name} has no lookup, so its zones are taken as the nodes 1 to {max(shape)}.")
        return [np.arange(1, size + 1) for size in shape]
    if name is not None:
        name = _chosen(lookups, name, "lookup", path)[0]
        if len(lookups[name]) not in shape:
            raise InputError(
                f"{path}: the lookup {name!r} has {len(lookups[name])} zones, and the matrix {shape[0]} x {shape[1]}. "
                "Name another."
            )
    zones = []
    for axis, size in enumerate(shape):
        fitting = {key: data for key, data in lookups.items() if len(data) == size}
        if name in fitting and _axis(fitting[name]) not in (None, axis):
            # It is tied to the other axis, and gives way only to one that is tied to this.
            fitting = {key: data for key, data in fitting.items() if _axis(data) == axis} or {name: fitting[name]}
        elif name not in fitting:
            fitting = {key: data for key, data in fitting.items() if _axis(data) in (None, axis)} or fitting
        if not fitting:
            raise InputError(
                f"{path} has no lookup for the matrix's {size} {('rows', 'columns')[axis]}. Export it again."
            )
        key, data = _chosen(fitting, name if name in fitting else None, "lookup", path)
        texts = (
            value.decode("utf-8", "replace").strip() if isinstance(value, bytes) else value
            for value in data[:].tolist()
        )
        ids = pd.Series([cells.read_id(value, ".") for value in texts])
        if ids.duplicated().any():
            raise InputError(
                f"{path}: the lookup {key!r} repeats {listed(ids[ids.duplicated()])}. Name one of zone ids."
            )
        zones.append(ids.to_numpy())
    return zones
