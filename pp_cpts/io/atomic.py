"""Writing files so that a failure or a kill leaves either all the old ones or all the new ones.

A save of several files works like a database's journal. It writes them into a draft folder, and commits by renaming
that to the pending folder. It then moves each file into place. Whoever finds a pending folder finishes those moves.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from pp_cpts.core.checks import listed
from pp_cpts.core.errors import InputError

_DRAFT = ".pp_cpts_draft_"
_PENDING = ".pp_cpts_pending"  # holds new/ with the files to move in, gone/ with the names to remove, and old/
_DISCARDED = ".pp_cpts_discarded_"

_UNCHANGED = "What was there is unchanged."
_UNFINISHED = "The new files are kept, and the next load moves them in."
_WAITING = "A save that broke off is waiting to be finished there."

_Move = tuple[Path, Path]  # from where, and to where


class WriteError(InputError):
    """The system refused a write. `cause` says why, and the message also says what state that left."""

    def __init__(self, cause: str, state: str = "") -> None:
        super().__init__(f"{cause} {state}".strip())
        self.cause = cause


def write_file(path: Path, content: bytes) -> None:
    """Create or replace one file, at once or not at all."""
    draft = path.with_name(f".{path.name}.{_unique_suffix()}")
    with _explaining(path, _UNCHANGED):
        try:
            _write_to_disk(draft, content)
            draft.replace(path)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()


def check_writable(folder: Path, names: Collection[str], owned: Collection[str]) -> None:
    """Refuse a folder that cannot be written to, or in which any of `names` is taken by a file that is not `owned`."""
    nearest = next(place for place in (folder, *folder.absolute().parents) if place.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} is not a folder that can be written to. Choose another place.")
    taken = [name for name in names if (folder / name).exists()]
    foreign = [name for name in taken if name not in owned or (folder / name).is_dir()]
    if foreign:
        raise InputError(
            f"{folder} already holds {listed(foreign)}, which pp_cpts did not write there and will not replace. "
            "Choose another folder, or move them away."
        )


def write_folder(folder: Path, files: Mapping[str, bytes], owned: Collection[str]) -> None:
    """Write `files` by their relative paths, and remove the `owned` ones that are not among them."""
    for place in {(folder / name).parent for name in [*files, *owned]}:
        finish_pending(place)
    check_writable(folder, files, owned)
    _commit(folder, files, gone=set(owned) - set(files))
    done: list[_Move] = []
    try:
        _move_in(folder, done)
    except OSError as error:
        _roll_back(folder, done)
        raise _cannot_write(folder, error, _UNCHANGED) from error
    with contextlib.suppress(OSError):  # the new state is whole, and the next load or save tidies up
        _discard_pending(folder)


def finish_pending(folder: Path) -> None:
    """Finish a save that broke off: the folder's own, or that of a result which holds the folder."""
    parent = Path(os.path.abspath(folder)).parent  # noqa: PTH100, since resolve() follows links
    for place in (parent, folder):
        if (place / _PENDING).is_dir():
            with _explaining(place, _WAITING):
                _move_in(place, [])
                _discard_pending(place)


def _commit(folder: Path, files: Mapping[str, bytes], gone: Collection[str]) -> None:
    """Write the draft, and make it the pending folder in one step."""
    draft = folder / f"{_DRAFT}{_unique_suffix()}"
    with _explaining(folder, _UNCHANGED):
        try:
            for name, content in files.items():
                _write_to_disk(draft / "new" / name, content)
            for name in gone:
                _write_to_disk(draft / "gone" / name, b"")
            draft.rename(folder / _PENDING)
        finally:
            _remove(draft)


def _move_in(folder: Path, done: list[_Move]) -> None:
    """Move the old files out and the pending ones in, noting each move. It may be repeated from any state."""
    pending = folder / _PENDING
    new = _files_in(pending / "new")
    for name in new + _files_in(pending / "gone"):
        moves = []
        if (folder / name).is_file():
            moves.append((folder / name, pending / "old" / name))
        if name in new:
            moves.append((pending / "new" / name, folder / name))
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
            done.append((source, target))


def _roll_back(folder: Path, done: list[_Move]) -> None:
    """Undo the moves. Each state on the way back is one of the way there, so after a kill they can be finished."""
    with _explaining(folder, _UNFINISHED):
        for source, target in reversed(done):
            target.replace(source)
        _discard_pending(folder)


def _files_in(folder: Path) -> list[Path]:
    """List the files at any depth, by relative path. A glob would pass over a folder that cannot be read."""
    if not folder.is_dir():
        return []
    names = []
    for path in folder.iterdir():
        if path.is_dir():
            names += [path.name / inner for inner in _files_in(path)]
        else:
            names.append(Path(path.name))
    return sorted(names)


def _discard_pending(folder: Path) -> None:
    # It is renamed first, since half a pending folder would look like a save to finish.
    (folder / _PENDING).rename(folder / f"{_DISCARDED}{_unique_suffix()}")
    with contextlib.suppress(OSError):
        for leftover in folder.glob(f"{_DISCARDED}*"):
            _remove(leftover)


def _write_to_disk(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _remove(folder: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(folder)


def _unique_suffix() -> str:
    return uuid.uuid4().hex[:8]


def _cannot_write(path: Path, error: OSError, state: str) -> WriteError:
    reason = error.strerror or error
    return WriteError(
        f"{path} cannot be written: {reason}. Close it in other programs, or choose another place.", state
    )


@contextlib.contextmanager
def _explaining(path: Path, state: str) -> Iterator[None]:
    """Turn an OSError of the block into a WriteError that tells of the state that it leaves."""
    try:
        yield
    except OSError as error:
        raise _cannot_write(path, error, state) from error
