"""Writing files so that a failure or a kill leaves either the old ones or the new ones."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from pp_cpts._checks import listed
from pp_cpts.errors import InputError

# A complete set of new files waits here while it moves into place. Whoever finds it finishes the move.
_PENDING = ".pp_cpts_pending"


@contextlib.contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror or error}. Close it in other programs, or choose another "
            "place. What was there is unchanged."
        ) from error


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def write_file(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    with _explaining(path):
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
    check_writable(folder, files, owned)
    draft = folder / f".pp_cpts_draft_{uuid.uuid4().hex[:8]}"
    with _explaining(folder):
        finish_pending(folder)
        try:
            for name, content in files.items():
                _write(draft / "new" / name, content)
            for name in set(owned) - set(files):
                _write(draft / "gone" / name, b"")
            draft.rename(folder / _PENDING)
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        try:
            finish_pending(folder)
        except OSError:
            _take_back(folder, files)
            raise


def _files_in(folder: Path) -> list[Path]:
    return sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file())


def finish_pending(folder: Path) -> None:
    pending = folder / _PENDING
    if not pending.is_dir():
        return
    new = _files_in(pending / "new")
    for name in new + _files_in(pending / "gone"):
        if (folder / name).is_file():
            (pending / "old" / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).replace(pending / "old" / name)
        if name in new:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (pending / "new" / name).replace(folder / name)
    shutil.rmtree(pending)


def _take_back(folder: Path, names: Collection[str]) -> None:
    pending = folder / _PENDING
    for name in names:
        if not (pending / "new" / name).exists():
            (folder / name).unlink()
    for old in _files_in(pending / "old"):
        (pending / "old" / old).replace(folder / old)
    shutil.rmtree(pending)
