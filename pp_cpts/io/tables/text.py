"""Decoding text files as people save them."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import unicodedata
import zlib
from pathlib import Path

from pp_cpts.core.checks import likely
from pp_cpts.core.errors import InputError

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 1_000_000_000
FILE_TOO_LARGE = "Reading needs more memory than is free. Cut the file down to what you need, or allow it more memory."
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, first: int = -1) -> bytes:
    path = Path(path)
    try:
        if first < 0 and path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is larger than the limit of 1 GB. Cut the data down to the study area.")
        with path.open("rb") as file:
            return file.read(first)
    except FileNotFoundError:
        neighbours = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"{path} does not exist.{likely(path.name, neighbours)} Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give a readable file.") from None


def read_text(path: PathLike, code_page: str = "cp1252") -> str:
    """A file's text with \\n line ends. What is neither UTF-8 nor UTF-16 is read in the code page."""
    content = _unpacked(read_bytes(path), path)
    marked = [encoding for mark, encoding in _MARKS if content.startswith(mark)]
    if not marked and b"\0" in content[:200]:
        marked = ["utf-16-le" if content[1:200:2].count(0) > content[:200:2].count(0) else "utf-16-be"]
    for encoding in marked or ["utf-8", code_page]:
        try:
            text = content.decode(encoding)
        except (UnicodeDecodeError, LookupError):
            continue
        text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
        return unicodedata.normalize("NFC", text)
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or {code_page}. Save it as UTF-8.")


def _unpacked(content: bytes, path: PathLike) -> bytes:
    if not content.startswith(b"\x1f\x8b"):
        return content
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Get it again.") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of 1 GB. Cut the data down to the study area.")
    return content
