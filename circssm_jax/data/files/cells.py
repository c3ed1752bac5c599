"""What a single cell of text is."""

import functools
import re
import unicodedata

from circssm_jax.data.quantities import compass

VARIABLE = frozenset(["vrb", "var", "variable", "variabel", "variabile", "variável", "umlaufend"])
CALM = frozenset(["calm", "calme", "calma", "calmo", "still", "windstille", "windstil", "静穏"])
SPREADSHEET_ERROR = (
    r"#(?:N/A|NV\b|DIV/0!|VALUE!|WERT!|REF!|NUM!|NAME\?|NULL!|SPILL!|#{3,}(?=[,;\t]))"
)
_MISSING = re.compile(
    rf"|n/?a|<na>|nan|nat|null|none|missing|mm?|[-/*]+|[.?×]|#+|{SPREADSHEET_ERROR}", re.IGNORECASE
)

NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?\s*(°|º|˚|deg)?")
CLOCK = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
ZONED_CLOCK = re.compile(r"\d{1,2}[:h]?\d\d(:\d\d)? ?(UTC|GMT|Z)|\d\d?h\d\d", re.IGNORECASE)
PACKED_WIND = re.compile(r"(\d{3}),(\w),(\w),(\d{4}),\w")
"""NOAA's Integrated Surface Database: direction, its quality, the kind of wind, and speed."""

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}|\d{{8}}[T _:-]\d|\d{{4}}-\d\d$|\d{{4}}[年년] ?\d|"
    rf"\d{{4}}([ _])\d\d?\2\d\d?(\D|$)|\d\d?([ _])\d\d?\4\d{{4}}|\d{{4}}[-/ ]{_MONTH}[-/ ]\d|"
    rf"(\w{{3}},? )?(\d\d?[-/ ]?{_MONTH}[-/ ,]*\d|{_MONTH} \d\d?,? \d)",
    re.IGNORECASE,
)
_UNITS = re.compile(
    r"[\[({].*[\])}]|[°%].?|.+/.+|-+|=+|deg\w*|rad(ians?)?|utc|gmt|lst|yr|mo|dy|hr?|mn|min|s|sec|m|"
    r"[kcm]m|ft|nmi|kts?|knots|mph|[hk]pa|mbar|mb|ts|rn|avg|smp|std|max|tot|wvc|units?|"
    r"[ymdhs:.\- ]{8,}|iso ?8601|(degrees?|grad)[ _]?\w*",
    re.IGNORECASE,
)


def tidy(cell: str) -> str:
    """A cell without padding, quotes left by a splitter, or typographic minus signs."""
    cell = cell.strip()
    if cell.isascii():
        return cell.removeprefix("'") if cell[1:2].isdigit() else cell
    cell = unicodedata.normalize("NFC", cell).replace("\u2212", "-").replace("\u2013", "-")
    return re.sub("[\u00a0\u202f]", " ", cell).replace("\u200b", "").replace("\u2014", "-").strip()


@functools.lru_cache(4096)
def kind(cell: str) -> str:
    """One of "missing", "number", "date", "clock", "packed", "compass" and "text"."""
    word = cell.lower()
    if _MISSING.fullmatch(cell) or word in VARIABLE or word in CALM:
        return "missing"
    if NUMBER.fullmatch(cell):
        return "number"
    if CLOCK.fullmatch(cell) or ZONED_CLOCK.fullmatch(cell):
        return "clock"
    if _DATE.match(cell):
        return "date"
    if PACKED_WIND.fullmatch(cell):
        return "packed"
    # One foreign letter, or a word such as "No", is more likely a name or a flag.
    foreign = len(cell) > 1 and cell.isupper() and compass.could_be_point(cell)
    return "compass" if foreign or compass.point(cell) is not None else "text"


def is_unit(cell: str) -> bool:
    """Whether a cell looks like an entry of a row of units."""
    return bool(_UNITS.fullmatch(cell))


def plain_name(name: str) -> str:
    """A column's name without case, padding or a bracketed unit."""
    return " ".join(re.sub(r"[(\[].*[)\]]", " ", name).casefold().replace("_", " ").split())
