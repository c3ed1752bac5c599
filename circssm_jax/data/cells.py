"""What a single cell of text is."""

import re
import unicodedata

from circssm_jax.data.units import COMPASS_POINTS

MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "missing", "m", "mm"}
    | {"-", "--", "---", ".", "?", "*", "**", "***", "///"}
)
VARIABLE = frozenset(["vrb", "var", "variable"])
CALM = frozenset(["calm"])

NUMBER = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?\s*(°|º|˚|deg)?")
CLOCK = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}|\d{{8}}[T _]\d|\d{{4}}-\d\d$|"
    rf"(\w{{3}},? )?(\d\d?[- ]?{_MONTH}[- ,]*\d|{_MONTH} \d\d?,? \d)",
    re.IGNORECASE,
)
_UNITS = re.compile(
    r"[\[({].*[\])}]|[°%].?|.+/.+|-+|=+|deg\w*|rad(ians?)?|utc|gmt|lst|yr|mo|dy|hr?|mn|min|s|sec|m|"
    r"[kcm]m|ft|nmi|kts?|knots|mph|[hk]pa|mbar|mb|ts|rn|avg|smp|units?|[ymdhs:.\- ]{8,}|"
    r"iso ?8601|(degrees?|grad)[ _]?\w*",
    re.IGNORECASE,
)
_SPELLED = {"north": "N", "east": "E", "south": "S", "west": "W", "-": "", " ": ""}


def tidy(cell: str) -> str:
    """A cell without padding, quotes left by a splitter, or typographic minus signs."""
    cell = cell.strip()
    if cell.isascii():
        return cell.removeprefix("'") if cell[1:2].isdigit() else cell
    cell = unicodedata.normalize("NFC", cell).replace("\u2212", "-").replace("\u2013", "-")
    return re.sub("[\u00a0\u202f]", " ", cell).replace("\u200b", "").strip()


def compass_index(cell: str) -> int | None:
    """Which of the 16 points a cell names, such as "NNE" or "north-east"."""
    word = cell.lower()
    for long, short in _SPELLED.items():
        word = word.replace(long, short)
    return COMPASS_POINTS.index(word.upper()) if word.upper() in COMPASS_POINTS else None


def kind(cell: str) -> str:
    """One of "missing", "number", "date", "clock", "compass" and "text"."""
    word = cell.lower()
    if word in MISSING or word in VARIABLE or word in CALM:
        return "missing"
    if NUMBER.fullmatch(cell):
        return "number"
    if CLOCK.fullmatch(cell):
        return "clock"
    if _DATE.match(cell):
        return "date"
    return "text" if compass_index(cell) is None else "compass"


def is_unit(cell: str) -> bool:
    """Whether a cell looks like an entry of a row of units."""
    return bool(_UNITS.fullmatch(cell))


def plain_name(name: str) -> str:
    """A column's name without case, padding or a bracketed unit."""
    return " ".join(re.sub(r"[(\[].*[)\]]", " ", name).casefold().replace("_", " ").split())
