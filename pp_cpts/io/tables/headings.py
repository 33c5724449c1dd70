"""What the heading of a column says about its times and its unit, for time series and logs of sessions alike.

A heading is split into words, and the words are looked up.
"""

from __future__ import annotations

import functools
import re
import zoneinfo
from typing import NamedTuple

START = "start"
END = "end"
KW_PER_UNIT = {"w": 1e-3, "kw": 1.0, "mw": 1e3}
KWH_PER_UNIT = {f"{unit}h": factor for unit, factor in KW_PER_UNIT.items()}

_WORDS = {
    START: "start starting begin beginning beginn anfang from von ab van fra från début debut desde inicio",
    END: "end ending ende stop bis to until till til tot slut slutt fin hasta he",  # HE is "hour ending"
    "hour": "hour hours hr he stunde hora ora heure uur time tunti",
    "date": "date datum day tag fecha data dato time timestamp zeit zeitpunkt zeitstempel uhrzeit epoch unix",
    "filler": "interval period delivery trade transaction local utc gmt",
}
_MEANINGS = {meaning: set(words.split()) for meaning, words in _WORDS.items()}
# Some markets glue words together in one case, as in INTERVALENDTIME. The short ones would be found everywhere.
_LONG_WORDS = {word for words in _MEANINGS.values() for word in words if len(word) > 2}
_GLUED = re.compile("|".join(sorted(_LONG_WORDS, key=len, reverse=True)))
_CAPITAL_STARTS_WORD = re.compile(r"(?<=[a-zäöü])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")

_UNIT_SPELLINGS = {
    "kwh": re.compile(r"(?i)kw[ ·⋅*_-]h(?![a-z])|kwh|(?<![a-z])k[ _-]wh|kilo[ _-]?watt[ _-]?(hours?|stunden?)"),
    "mwh": re.compile(r"MWh|(?i:(?<![a-z])m(w[ ·⋅*_-]h|[ _-]wh)(?![a-z])|mega[ _-]?watt[ _-]?(hours?|stunden?))"),
    "wh": re.compile(r"(?i)\bw[ ·⋅*-]h\b|watt[ _-]?(hours?|stunden?)"),
    "kw": re.compile(r"kW(?![a-z])|(?i:(?<![a-z])k[ _-]w(?![a-z])|kilowatts?)"),
}
# A unit within a rate is not the column's: ct/kWh, per kWh, kWh/100 km. But "Energy/kWh" is in kWh.
_UNIT = r"[km]?wh?(?![a-z])"
_RATE = re.compile(rf"(?i)(?<![a-z])((\w{{1,4}}|[€$£¢]) ?/ ?{_UNIT}|(per|pro|je)[ _]{_UNIT}|{_UNIT} ?(/|per ))")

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
_ZONE_OF_WORD = {word: zone for zone, words in _ZONES.items() for word in words.split()}
# People write these both for a fixed offset and for the clock on the wall, and some stand for several places.
_UNCLEAR_ZONE = re.compile(r"([ecmp]|a[ecw]|nz)[sd]t|[ijk]st")
_OFFSET = re.compile(r"(?:utc|gmt)[ _]?([+−-]) ?(\d\d?)(?::?(\d\d))?", re.IGNORECASE)
_PLACE = re.compile(r"[A-Z][a-z]+/[\w/-]+")
_known_places = functools.cache(zoneinfo.available_timezones)


class Heading(NamedTuple):
    """A heading's words, and what they say about the column's times."""

    words: list[str]
    side: str  # START, END or empty
    zone: str
    unclear_zone: str  # an abbreviation such as EST

    def names(self, meaning: str) -> bool:
        """Tell whether a word has the meaning "hour" or "date"."""
        return bool(_MEANINGS[meaning].intersection(self.words))

    @property
    def is_of_zones(self) -> bool:
        """Whether the column's cells name time zones."""
        return self.words in (["tz"], ["zeitzone"]) or "timezone" in "".join(self.words)


def words_of(text: str) -> list[str]:
    """Split a heading at anything but a letter, before a capital that begins a word, and around units."""
    for unit, spelling in _UNIT_SPELLINGS.items():
        text = spelling.sub(f" {unit} ", text)
    spaced = _CAPITAL_STARTS_WORD.sub(" ", text).casefold()
    words = []
    for word in re.findall(r"[^\W\d_]+", spaced):
        is_glued = not _GLUED.sub("", word)
        words += _GLUED.findall(word) if is_glued else [word]
    return words


def read_heading(text: str) -> Heading:
    words = words_of(text)
    sides = [side for side in (START, END) if _MEANINGS[side].intersection(words)]
    unclear_zone = next((word.upper() for word in words if _UNCLEAR_ZONE.fullmatch(word)), "")
    return Heading(words, sides[0] if len(sides) == 1 else "", _zone(text, words), unclear_zone)


def units_in(text: str) -> set[str]:
    """Find the units of power and energy that a heading gives its column, in lower case."""
    return {word for word in words_of(_RATE.sub(" ", text)) if word in KW_PER_UNIT or word in KWH_PER_UNIT}


def american_zone(abbreviation: str) -> str:
    """Name the place that an abbreviation such as PST or PDT means in North America, if any."""
    return _ZONE_OF_WORD.get(abbreviation[:-2].lower() + "pt", "")


def unclear_zone_note(what: str, name: str, abbreviation: str, zone: str) -> str:
    """Word the warning for times whose abbreviated zone does not suit the zone that they are read in."""
    return (
        f"{what}: {name!r} names the zone {abbreviation}, which {zone} is not in all the time. It is read in {zone}. "
        "Give file_tz to settle it."
    )


def _zone(text: str, words: list[str]) -> str:
    if offset := _OFFSET.search(text):
        sign, hours, minutes = offset.groups("00")
        return f"UTC{'+' if sign == '+' else '-'}{int(hours):02}:{minutes}"
    place = _PLACE.search(text)
    if place and place[0] in _known_places():
        return place[0]
    # Of GMT/BST, the one with summer time counts.
    zones = (_ZONE_OF_WORD[word] for word in words if word in _ZONE_OF_WORD)
    return min(zones, key=lambda zone: zone == "UTC", default="")
