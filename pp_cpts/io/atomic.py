"""Writing files so that a failure or a kill leaves either the old ones or the new ones."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from pp_cpts.core.checks import listed
from pp_cpts.core.errors import InputError

# A complete set of new files waits here while it moves into place. Whoever finds it finishes the move.
_PENDING = ".pp_cpts_pending"
_DRAFT, _DISCARDED = ".pp_cpts_draft_", ".pp_cpts_discarded_"
_UNCHANGED, _UNFINISHED = "What was there is unchanged.", "The new files are kept, and the next load moves them in."

_Move = tuple[Path, Path]


def _cannot_write(path: Path, error: OSError, state: str) -> InputError:
    return InputError(
        f"{path} cannot be written: {error.strerror or error}. Close it in other programs, or choose another place. "
        f"{state}"
    )


@contextlib.contextmanager
def _explaining(path: Path, state: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _cannot_write(path, error, state) from error


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def write_file(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    with _explaining(path, _UNCHANGED):
        try:
            _write(draft, content)
            draft.replace(path)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()


def check_writable(folder: Path, names: Collection[str], owned: Collection[str]) -> None:
    """Refuse to replace anything but `owned`, the files that pp_cpts wrote there before."""
    nearest = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} is not a folder that can be written to. Choose another place.")
    if foreign := [
        name for name in names if (folder / name).exists() and (name not in owned or (folder / name).is_dir())
    ]:
        raise InputError(
            f"{folder} already holds {listed(foreign)}, which pp_cpts did not write there and will not replace. "
            "Choose another folder, or move them away."
        )


def write_folder(folder: Path, files: Mapping[str, bytes], owned: Collection[str]) -> None:
    """Write `files` by their relative paths, and remove the owned ones that are not among them."""
    for place in {(folder / name).parent for name in [*files, *owned]}:
        finish_pending(place)
    check_writable(folder, files, owned)
    draft = folder / f"{_DRAFT}{uuid.uuid4().hex[:8]}"
    with _explaining(folder, _UNCHANGED):
        try:
            for name, content in files.items():
                _write(draft / "new" / name, content)
            for name in set(owned) - set(files):
                _write(draft / "gone" / name, b"")
            draft.rename(folder / _PENDING)
        finally:
            _remove(draft)
    done: list[_Move] = []
    try:
        _move_in(folder, done)
    except OSError as error:
        # Each state on the way back is one of the way there, so a kill leaves a move that can be finished.
        with _explaining(folder, _UNFINISHED):
            for source, target in reversed(done):
                target.replace(source)
            _discard_pending(folder)
        raise _cannot_write(folder, error, _UNCHANGED) from error
    with contextlib.suppress(OSError):  # the new state is whole, and the next load or save tidies up
        _discard_pending(folder)


def finish_pending(folder: Path) -> None:
    """Finish a save that broke off: the folder's own, or that of a result which holds it."""
    for place in (Path(os.path.abspath(folder)).parent, folder):  # noqa: PTH100, since resolve() follows links
        if (place / _PENDING).is_dir():
            with _explaining(place, "A save that broke off is waiting to be finished there."):
                _move_in(place, [])
                _discard_pending(place)


def _move_in(folder: Path, done: list[_Move]) -> None:
    """It may be repeated from any state that it leaves."""
    pending = folder / _PENDING
    new = _files_in(pending / "new")
    for name in new + _files_in(pending / "gone"):
        moves = [(folder / name, pending / "old" / name)] if (folder / name).is_file() else []
        if name in new:
            moves.append((pending / "new" / name, folder / name))
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
            done.append((source, target))


def _files_in(folder: Path) -> list[Path]:
    """Unlike a glob, this does not pass over a folder that cannot be read."""
    if not folder.is_dir():
        return []
    inner = (
        [Path(path.name) / name for name in _files_in(path)] if path.is_dir() else [Path(path.name)]
        for path in folder.iterdir()
    )
    return sorted(name for names in inner for name in names)


def _discard_pending(folder: Path) -> None:
    """In one step, since half of it would look like a move to finish."""
    (folder / _PENDING).rename(folder / f"{_DISCARDED}{uuid.uuid4().hex[:8]}")
    with contextlib.suppress(OSError):
        for leftover in folder.glob(f"{_DISCARDED}*"):
            _remove(leftover)


def _remove(folder: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(folder)
