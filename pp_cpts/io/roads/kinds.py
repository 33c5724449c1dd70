"""Telling what a file is from its content, so that a file of the wrong kind is named as such."""

from __future__ import annotations

import bz2
import gzip
import re
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from pp_cpts.core.errors import InputError
from pp_cpts.io.tables.text import read_bytes


class Kind(NamedTuple):
    """A kind of file: how to name it, what to do with it, and what its first bytes show."""

    words: str
    remedy: str
    pattern: bytes


class Content(NamedTuple):
    """What a file turned out to be."""

    kind: str  # a key of KINDS, or "" if none fits
    compression: str  # "", ".gz" or ".bz2"


# The first kind that fits counts.
KINDS = {
    "pbf": Kind("an OpenStreetMap extract", "Read it with read_osm.", rb"\A.{4}\n\tOSMHeader"),
    "omx": Kind("an HDF5 file, such as an OMX matrix", "Read it with read_omx.", rb"\A\x89HDF"),
    "zip": Kind("a zip archive or a workbook", "Unpack it, or export the data.", rb"\APK\x03\x04"),
    "sqlite": Kind("a GeoPackage or another SQLite database", "Export the road as GMNS.", rb"\ASQLite format"),
    "shapefile": Kind("a shapefile", "Export the road as GMNS.", rb"\A\0\0'\n"),
    "change": Kind("a file of OpenStreetMap changes", "Download an extract instead.", rb"<osmChange"),
    "osm": Kind("an OpenStreetMap extract", "Read it with read_osm.", rb"<osm[\s>]"),
    "graphml": Kind("a GraphML file", "Read it with read_osmnx.", rb"<graphml"),
    "html": Kind("a web page", "The download may have failed: fetch it again.", rb"(?i)<html|<!doctype html"),
    "net": Kind("a pandapower net", "Give the road's file instead.", rb"pandapowerNet"),
    "json": Kind("JSON, such as GeoJSON", "Export the data as OSM XML or PBF.", rb"\A(\xef\xbb\xbf)?\s*[\[{]"),
    "tntp": Kind("a TNTP file", "Read it with read_tntp.", rb"(?i)<NUMBER OF|<END OF METADATA"),
}
_HEAD_BYTES = 4096
_COMPRESSION_MARKS = {".gz": b"\x1f\x8b", ".bz2": b"BZh"}


def kind_of(path: Path) -> Content:
    """Tell a file's kind and compression from its first bytes."""
    head = read_bytes(path, _HEAD_BYTES)
    compression = next((suffix for suffix, mark in _COMPRESSION_MARKS.items() if head.startswith(mark)), "")
    if compression:
        try:
            with unpacked(path, compression) as file:
                head = file.read(_HEAD_BYTES)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is damaged or cut short ({error}). Fetch it again.") from error
    head_if_utf16 = head.replace(b"\0", b"")
    for name, kind in KINDS.items():
        if any(re.search(kind.pattern, text, re.DOTALL) for text in (head, head_if_utf16)):
            return Content(name, compression)
    return Content("", compression)


def unpacked(path: Path, compression: str) -> Any:
    """Open a file for reading its bytes without the compression."""
    if compression == ".gz":
        return gzip.open(path)
    if compression == ".bz2":
        return bz2.open(path)
    return path.open("rb")


def wrong_kind(path: Path, kind: str, wanted: str) -> InputError:
    """Make the error for a file that is not what a reader wants, naming what it is instead."""
    if kind:
        return InputError(f"{path} is {KINDS[kind].words}, and not {wanted}. {KINDS[kind].remedy}")
    if path.stat().st_size == 0:
        return InputError(f"{path} is empty, and not {wanted}. Check the file.")
    return InputError(f"{path} is not {wanted}. Check the file.")


def refuse_other_kinds(path: Path, expected_kind: str, wanted: str) -> None:
    """Refuse a file of another known kind. One of no known kind passes, so that its reader can say what is wrong."""
    kind = kind_of(path).kind
    if kind not in ("", expected_kind):
        raise wrong_kind(path, kind, wanted)
