"""What columns and months are called, in the main European languages."""

import functools
import re
import unicodedata

from jaxgrid.core.numerals import Cell
from jaxgrid.core.text import loosely


def plain(name: Cell) -> str:
    """In lower case without accents or punctuation, and with dateRep as two words."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name) if isinstance(name, str) else name
    letters = unicodedata.normalize("NFKD", loosely(spaced))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


def _compounds(ending: str) -> frozenset[str]:
    """German joins its words: Meldewoche, Berichtsjahr."""
    beginnings = "melde berichts kalender erkrankungs sterbe diagnose impf proben ref"
    return frozenset(beginning + ending for beginning in beginnings.split())


DATE = _set("date dates datum fecha data dato daterep pvm") | _compounds("datum")
DAY = _set("day days tag jour dia giorno dag dzien den paiva")
WEEK = _set(
    "week weeks wk epiweek isoweek yearweek mmwr woche kw mw semaine semana "
    "settimana vecka uge uke viikko tydzien tyden"
) | _compounds("woche")
MONTH = _set("month months yearmonth monat mois mes mese maand manad maned miesiac kuukausi")
MONTH |= _compounds("monat")
YEAR = _set("year yr epiyear isoyear jahr annee an ano anno jaar ar aar rok vuosi")
YEAR |= _compounds("jahr")
TIME = _set("time t zeit temps tiempo tempo tijd") | DATE | DAY | WEEK | MONTH
SITE = _set(
    "site place location district region patch node town city county municipality kreis landkreis "
    "ort stadt bundesland commune ville departement provincia municipio comune regione gemeente"
)
#: Labels of the rows and columns that sum up the others.
TOTALS = _set(
    "total totals sum all mean average gesamt insgesamt summe totale totaal totalt totaux ensemble "
    "suma somma soma razem ogolem celkem yhteensa"
) | {"grand total", "total general", "i alt"}
#: Columns of numbers that are no counts.
NOT_COUNTS = YEAR | _set(
    "id uid age alter edad eta idade leeftijd "
    "lat latitude lon long longitude fips zip code index unnamed"
)

#: Those whose names for the months are read.
LANGUAGES = ("en", "en_GB", "de", "de_AT", "fr", "es", "it", "nl", "pt", "sv", "da", "nb")


@functools.cache
def months() -> dict[str, int]:
    """Each month's number, by its `plain` names and their short forms."""
    from babel.dates import get_month_names  # it takes a tenth of a second

    numbers = {"maerz": 3, "mrz": 3}  # as typewriters and Excel spell März
    for language in LANGUAGES:
        for width in ("wide", "abbreviated"):
            for context in ("format", "stand-alone"):
                for number, name in get_month_names(width, context, language).items():
                    numbers[plain(name)] = number
    return numbers


def says(name: Cell, words: frozenset[str]) -> bool:
    """Whether a column's name holds one of the words."""
    return not words.isdisjoint(plain(name).split())


def is_total(cell: Cell) -> bool:
    """Whether a cell is a word for the total."""
    return isinstance(cell, str) and plain(cell) in TOTALS


UNKNOWN = {"unknown", "unbekannt", "inconnu", "desconocido", "sconosciuto", "onbekend", "missing"}


def is_all_groups(cell: object) -> bool:
    """Whether it is that, or a word for all ages."""
    return is_total(cell) or plain(cell) in {"all", "all ages", "allages", "alle", "tous ages"}
