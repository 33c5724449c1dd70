"""A report as a file. It may lie anywhere, so it carries its own digest, in a comment on its last line."""

from __future__ import annotations

from pathlib import Path

from pp_cpts.core.errors import InputError, warn
from pp_cpts.io.atomic import finish_pending, write_file
from pp_cpts.io.outputs import EARLIER, digest_of, numbered_names

REPORT_FILE = "report.html"
_GENERATOR = b'<meta name="generator" content="pp_cpts'
_HEAD_BYTES = 1000  # within which a report names its generator
_SEAL = b"\n<!-- pp_cpts sha256 "


def sealed(page: bytes) -> bytes:
    """Return the page with its digest appended."""
    return page + _SEAL + digest_of(page).encode() + b" -->\n"


def is_report(path: Path) -> bool:
    return path.is_file() and _GENERATOR in path.read_bytes()[:_HEAD_BYTES]


def is_untouched(path: Path) -> bool | None:
    """Tell whether a report is as it was written, or None if it has no digest."""
    content = path.read_bytes()
    page, seal, _ = content.rpartition(_SEAL)
    return content == sealed(page) if seal else None


def check_report_path(path: Path) -> None:
    """Refuse a path that holds anything but a report which nobody is known to have changed."""
    finish_pending(path.parent)
    if not path.exists():
        return
    if not is_report(path):
        raise InputError(f"{path} exists and is no report of pp_cpts. Choose another name, or move it away.")
    if is_untouched(path) is False:
        raise InputError(
            f"{path} was changed after pp_cpts wrote it, and will not be replaced. Choose another name, or move "
            "it away."
        )


def save_report(path: Path, page: bytes) -> None:
    """Write a report. An earlier one without a digest is kept under another name."""
    check_report_path(path)
    if not path.exists() or is_untouched(path):
        write_file(path, sealed(page))
        return
    copies = (path.with_name(name) for name in numbered_names(f"{path.stem}.{EARLIER}", path.suffix))
    copy = next(copy for copy in copies if not copy.exists())
    write_file(copy, path.read_bytes())
    write_file(path, sealed(page))
    warn(f"The earlier {path} may hold changes of yours, and moved to {copy.name}.")
