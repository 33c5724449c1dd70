"""What the heading of a column in a log of sessions may stand for.

Each pattern applies to a heading's words in lower case, without accents and with single spaces between them. Where a
meaning has several patterns, a heading that fits an earlier one beats those that fit a later one.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from pp_cpts.core.clock.stamps import HOUR_S
from pp_cpts.io.tables.headings import KW_PER_UNIT, KWH_PER_UNIT, units_in, words_of


def _any_of(words: str) -> re.Pattern[str]:
    """Make a pattern for any of these whole words. In each, * stands for any letters and _ for an optional space."""
    alternatives = "|".join(words.split()).replace("*", r"\w*").replace("_", " ?")
    return re.compile(rf"\b(?:{alternatives})\b")


_STARTS = "start* *start begin* *beginn anfang* debut demarrage inicio inizio *시작*"
_ENDS = "end ende ended ending endzeit* ladeende stop* finish* until fin fine slutt* eind* *종료*"
_ARRIVAL = [
    _any_of("arriv* plug_in* plugged_in connect connected ankunft* angesteckt eingesteckt tilkoblet"),
    _any_of(_STARTS),
    _any_of("connection connectiontime created"),
]
_DEPARTURE = [
    _any_of("depart departure* departed plug_out* plugged_out unplug* disconnect* abfahrt* abgesteckt frakoblet"),
    _any_of(_ENDS),
]
_METER = _any_of("meter meterstart meterstop meterstand *zahler* *zaehler* reading register compteur malerstand")
_METER_START = _any_of(f"{_STARTS} meterstart initial first before")
_METER_END = _any_of(f"{_ENDS} meterstop endzahler* endzaehler* endstand final last after")
_ENERGY = [
    _any_of("*energy* energi* *energie kwh wh mwh *verbrauch lademenge strommenge 충전량 충전전력량"),
    _any_of("consumption consumed consommation consumo forbruk verbruik delivered geladen"),
    _any_of("demand"),
]
_DURATION = _any_of("duration *dauer duree varighet stay standzeit")
_SECONDS_PER_UNIT = {_any_of("s sec secs seconds sek"): 1, _any_of("min mins minutes minuten"): 60}
_SECONDS_PER_UNIT |= {_any_of("h hr hrs hours std stunden"): HOUR_S}
_POWER = _any_of("*power *leistung puissance effekt pmax")
_HIGHEST = _any_of("max* pmax peak highest spitzen* hochst* maks*")
_GLUED_ID = "(?:id|name|nr|nummer)?"
# Those who charge come before where they charge.
_USER = [
    _any_of(
        f"(?:user|nutzer|benutzer|driver|fahrer|customer|kunden?|client|participant|bruker|utilisateur){_GLUED_ID}"
    ),
    _any_of(f"(?:rfid|(?:start)?card|*karten?|badge|token|id_tag|chip){_GLUED_ID}"),
    _any_of(f"(?:vehicle|fahrzeug|car|vin|kennzeichen){_GLUED_ID}"),
    _any_of("identifier kennung"),
    _any_of(f"(?:cp|evse|charg(?:e|ing)_point|charge_box|charger|ladepunkt|wallbox|borne|lader|충전기){_GLUED_ID}"),
    _any_of(f"(?:station|ladestation){_GLUED_ID}"),
]
_BUS = _any_of("bus")

_MONEY = _any_of(
    "price* pricing cost* fee* tarif* rate billed revenue vat *preis* *kosten *betrag *gebuhr* entgelt mwst prix cout "
    "montant *pris kostnad prijs eur euro usd dollar* gbp chf nok ct cent* pence *요금 *금액"
)
_CURRENCY_SIGN = re.compile("[€$£¥₩]")
_OTHER_QUANTITY = _any_of("soc co ghg emission* saving* odometer mileage *kilometer* km mile* percent* prozent")
_WISH = _any_of("request* planned expected estimated target desired remaining needed")
_PART_OF_STAY = _any_of("active inactiv* idle done")
_PART_OF_ENERGY = _any_of(
    "solar* pv sonne* green eco *anteil share peak offpeak capacity *kapazitat size car_kwh max* min average avg mean "
    "loss* discharg* export* cumulative lifetime"
)
_ID = _any_of("id uid uuid guid no nr number nummer code key hash serial")
_NAME = _any_of("name names full nom label email e mail du de der of start charging charge ev auth* unique anonym* tag")
_TRAIT = _any_of(
    "*typ* postal zip plz postcode *model* make brand class category group *gruppe status state count inputs "
    "company operator address city country location power kw kwh wh time date"
)


def spelling(heading: str) -> str:
    """Spell a heading as the patterns expect it."""
    letters = unicodedata.normalize("NFD", " ".join(words_of(heading)))
    return unicodedata.normalize("NFC", "".join(letter for letter in letters if not unicodedata.combining(letter)))


def _rank(text: str, patterns: Sequence[re.Pattern[str]]) -> int | None:
    return next((rank for rank, pattern in enumerate(patterns) if pattern.search(text)), None)


def is_beside_the_point(heading: str) -> bool:
    """Tell whether a column holds money, a driver's wish or another quantity, whatever other words its heading has."""
    text = spelling(heading)
    has_sign = "%" in heading or _CURRENCY_SIGN.search(heading)
    return bool(has_sign or _MONEY.search(text) or _OTHER_QUANTITY.search(text) or _WISH.search(text))


def may_be_time(heading: str) -> bool:
    """Tell whether nothing in a heading speaks against the time of an arrival or a departure."""
    text = spelling(heading)
    is_other = any(pattern.search(text) for pattern in (_METER, _ENERGY[0], _DURATION, _PART_OF_STAY, _ID))
    return not (is_other or is_beside_the_point(heading))


def arrival_rank(heading: str) -> int | None:
    """Rank a heading as that of the arrival: 0 is best, and None means that it is not. The other ranks work alike."""
    if not may_be_time(heading) or departure_rank(heading) is not None:
        return None
    return _rank(spelling(heading), _ARRIVAL)


def departure_rank(heading: str) -> int | None:
    return _rank(spelling(heading), _DEPARTURE) if may_be_time(heading) else None


def duration_rank(heading: str) -> int | None:
    text = spelling(heading)
    is_part = _PART_OF_STAY.search(text) or re.search(r"\b(charg|lade)", text)
    return 0 if _DURATION.search(text) and not is_part and not is_beside_the_point(heading) else None


def seconds_per_unit(heading: str) -> int | None:
    """Return the seconds in the unit of time that a heading names."""
    text = spelling(heading)
    return next((seconds for pattern, seconds in _SECONDS_PER_UNIT.items() if pattern.search(text)), None)


def may_be_energy(heading: str) -> bool:
    """Tell whether nothing in a heading speaks against the whole energy of a session."""
    text = spelling(heading)
    units = units_in(heading)
    is_reading = any(pattern.search(text) for pattern in (_METER, _METER_START, _METER_END))
    is_other = any(pattern.search(text) for pattern in (_PART_OF_ENERGY, _DURATION, _ID))
    # A unit that is named, but is not the column's, belongs to a rate.
    is_power_or_rate = units.isdisjoint(KWH_PER_UNIT) and not {*KW_PER_UNIT, *KWH_PER_UNIT}.isdisjoint(text.split())
    return not (is_reading or is_other or is_power_or_rate or is_beside_the_point(heading))


def energy_rank(heading: str) -> int | None:
    return _rank(spelling(heading), _ENERGY) if may_be_energy(heading) else None


def first_reading_rank(heading: str) -> int | None:
    return _reading_rank(heading, _METER_START)


def last_reading_rank(heading: str) -> int | None:
    return _reading_rank(heading, _METER_END)


def _reading_rank(heading: str, side: re.Pattern[str]) -> int | None:
    text = spelling(heading)
    if not side.search(text) or is_beside_the_point(heading) or "batter" in text:
        return None
    return _rank(text, [_METER, _ENERGY[0]])


def power_rank(heading: str) -> int | None:
    """Rank a heading as that of a session's highest power. A mean power is not."""
    text = spelling(heading)
    if text == "power kw" and "_" in heading:  # our own name
        return 0
    units = units_in(heading)
    is_power = (_POWER.search(text) or not units.isdisjoint(KW_PER_UNIT)) and units.isdisjoint(KWH_PER_UNIT)
    return 1 if is_power and _HIGHEST.search(text) and not is_beside_the_point(heading) else None


def user_rank(heading: str) -> int | None:
    """Rank a heading as that of a driver, a car or a charger. Of one of those, an id beats a name."""
    text = spelling(heading)
    rank = _rank(text, _USER)
    if rank is None or not _is_only_a_name(text):
        return None
    return 2 * rank + (0 if _ID.search(text) else 1)


def may_be_user(heading: str) -> bool:
    """Tell whether a heading speaks of a driver, a car or a charger, and of no known trait of theirs."""
    text = spelling(heading)
    is_trait = _TRAIT.search(text) or is_beside_the_point(heading)
    return _rank(text, _USER) is not None and not is_trait


def _is_only_a_name(text: str) -> bool:
    if _TRAIT.search(text):
        return False
    for pattern in (*_USER, _ID, _NAME):
        text = pattern.sub("", text)
    return not text.strip()


def bus_rank(heading: str) -> int | None:
    text = spelling(heading)
    return 0 if _BUS.search(text) and not _TRAIT.search(text) else None
