"""Decoding text files as people save them."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
import unicodedata
import zlib
from pathlib import Path

from pp_cpts.core.checks import likely
from pp_cpts.core.errors import InputError
from pp_cpts.io.reads import note_read

PathLike = str | os.PathLike[str]

WESTERN = "cp1252"  # the code page of Windows in western Europe and America
MAX_FILE_BYTES = 1_000_000_000
FILE_TOO_LARGE = "Reading needs more memory than is free. Cut the file down to what you need, or allow it more memory."
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP_MARK = b"\x1f\x8b"
_SAMPLED_BYTES = 200
_KOREAN_WORD = re.compile(rb"([\xb0-\xc8][\xa1-\xfe]){3}")  # in cp949. No western word has six such bytes in a row


def read_bytes(path: PathLike, first: int = -1) -> bytes:
    """Read a whole file, or only its `first` bytes."""
    path = Path(path)
    try:
        if first < 0 and path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is larger than the limit of 1 GB. Cut the data down to the study area.")
        with path.open("rb") as file:
            note_read(path)
            return file.read(first)
    except FileNotFoundError:
        neighbours = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"{path} does not exist.{likely(path.name, neighbours)} Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give a readable file.") from None


def read_text(path: PathLike, code_page: str = WESTERN) -> str:
    """Read a file's text, also gzipped, with \\n line ends. What is not Unicode is read in the code page."""
    content = _unpacked(read_bytes(path), path)
    for encoding in _likely_encodings(content[:_SAMPLED_BYTES], code_page):
        try:
            text = content.decode(encoding)
        except (UnicodeDecodeError, LookupError):
            continue
        text = text.replace("\ufeff", "").replace("\0", "").replace("\r\n", "\n").replace("\r", "\n")
        return unicodedata.normalize("NFC", text.rstrip("\x1a"))  # the mark with which DOS ends a file
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or {code_page}. Save it as UTF-8.")


def _likely_encodings(head: bytes, code_page: str) -> list[str]:
    marked = [encoding for mark, encoding in _BYTE_ORDER_MARKS if head.startswith(mark)]
    if marked:
        return marked
    if head.count(0) > len(head) / 10:  # in UTF-16, every other byte of plain letters is 0
        is_little_endian = head[1::2].count(0) > head[::2].count(0)
        return ["utf-16-le" if is_little_endian else "utf-16-be"]
    if code_page == WESTERN and _KOREAN_WORD.search(head):
        return ["utf-8", "cp949", code_page]
    return ["utf-8", code_page]


def _unpacked(content: bytes, path: PathLike) -> bytes:
    if not content.startswith(_GZIP_MARK):
        return content
    try:
        content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Get it again.") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of 1 GB. Cut the data down to the study area.")
    return content
