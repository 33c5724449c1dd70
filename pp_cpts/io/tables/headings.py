"""What the heading of a column says about its times. It is split into words, and each known word has one meaning."""

from __future__ import annotations

import re
import zoneinfo
from typing import NamedTuple

START, END = "start", "end"
_WORDS = {
    START: "start starting begin beginning beginn anfang from von ab van fra från début debut desde inicio",
    END: "end ending ende bis to until till til tot slut fin hasta he",
    "hour": "hour hours hr he stunde hora ora heure uur time tunti",
    "date": "date datum day tag fecha data dato time timestamp zeit zeitpunkt zeitstempel uhrzeit",
    "filler": "interval period delivery trade local utc gmt",
}
_MEANINGS = {meaning: set(words.split()) for meaning, words in _WORDS.items()}
# Some markets glue words together in one case, as in INTERVALENDTIME. The short ones would be found everywhere.
_GLUED = re.compile("|".join(sorted({w for ws in _MEANINGS.values() for w in ws if len(w) > 2}, key=len, reverse=True)))
_ZONES = {
    "UTC": "utc gmt zulu",
    "Europe/Berlin": "cet cest mez mesz",
    "Europe/Helsinki": "eet eest",
    "Europe/Lisbon": "wet",
    "Europe/London": "bst",
    "America/New_York": "ept",
    "America/Chicago": "cpt",
    "America/Denver": "mpt",
    "America/Los_Angeles": "ppt",
}
_ZONE_OF = {word: zone for zone, words in _ZONES.items() for word in words.split()}
# People write these both for a fixed offset and for the clock on the wall, and some stand for several places.
_UNCLEAR_ZONE = re.compile(r"([ecmp]|a[ecw]|nz)[sd]t|[ijk]st")
_OFFSET = re.compile(r"(?:utc|gmt)[ _]?([+−-]) ?(\d\d?)(?::?(\d\d))?", re.IGNORECASE)


class Heading(NamedTuple):
    words: list[str]
    side: str  # START, END or empty
    zone: str
    unclear_zone: str

    def names(self, meaning: str) -> bool:
        """Whether a word has the meaning "hour" or "date"."""
        return bool(_MEANINGS[meaning].intersection(self.words))


def words_of(text: str) -> list[str]:
    """Split at anything but a letter, and before a capital that begins a word."""
    spaced = re.sub(r"(?<=[a-zäöü])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", text).casefold()
    words = re.findall(r"[^\W\d_]+", spaced)
    return [part for word in words for part in ([word] if _GLUED.sub("", word) else _GLUED.findall(word))]


def read_heading(text: str) -> Heading:
    words = words_of(text)
    sides = [side for side in (START, END) if _MEANINGS[side].intersection(words)]
    unclear = next((word.upper() for word in words if _UNCLEAR_ZONE.fullmatch(word)), "")
    return Heading(words, sides[0] if len(sides) == 1 else "", _zone(text, words), unclear)


def _zone(text: str, words: list[str]) -> str:
    if offset := _OFFSET.search(text):
        return f"UTC{'+' if offset[1] == '+' else '-'}{int(offset[2]):02}:{offset[3] or '00'}"
    if (named := re.search(r"[A-Z][a-z]+/[\w/-]+", text)) and named[0] in zoneinfo.available_timezones():
        return named[0]
    # Of GMT/BST, the one with summer time counts.
    return min((_ZONE_OF[word] for word in words if word in _ZONE_OF), key=lambda zone: zone == "UTC", default="")
