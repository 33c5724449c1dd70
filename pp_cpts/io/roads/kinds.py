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
    words: str
    remedy: str
    pattern: bytes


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


def kind_of(path: Path) -> tuple[str, str]:
    """A key of KINDS or "", and the compression: "", ".gz" or ".bz2"."""
    head = read_bytes(path, _HEAD_BYTES)
    packing = ".gz" if head.startswith(b"\x1f\x8b") else ".bz2" if head.startswith(b"BZh") else ""
    if packing:
        try:
            with unpacked(path, packing) as file:
                head = file.read(_HEAD_BYTES)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path} is damaged or cut short ({error}). Fetch it again.") from error
    heads = (head, head.replace(b"\0", b""))  # the second for UTF-16
    found = (name for name, kind in KINDS.items() if any(re.search(kind.pattern, h, re.DOTALL) for h in heads))
    return next(found, ""), packing


def unpacked(path: Path, packing: str) -> Any:
    return gzip.open(path) if packing == ".gz" else bz2.open(path) if packing == ".bz2" else path.open("rb")


def wrong_kind(path: Path, kind: str, wanted: str) -> InputError:
    if kind:
        return InputError(f"{path} is {KINDS[kind].words}, and not {wanted}. {KINDS[kind].remedy}")
    return InputError(f"{path} is {'not' if path.stat().st_size else 'empty, and not'} {wanted}. Check the file.")


def refuse_other_kinds(path: Path, own: str, wanted: str) -> None:
    """For a reader that explains by itself what is wrong with a file of no known kind."""
    if (kind := kind_of(path)[0]) not in ("", own):
        raise wrong_kind(path, kind, wanted)
