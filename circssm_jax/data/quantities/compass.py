"""Compass points in the languages that stations write them in."""

import functools
import re
from collections.abc import Iterable

from circssm_jax.data.units import COMPASS_POINTS
from circssm_jax.errors import InputError, one_of

# The letters for north, east, south and west; and what a heading in the language may hold.
_LANGUAGES = {
    "en": (("n", "e", "s", "w"), r"$^"),
    "de": (("n", "o", "s", "w"), r"richtung"),
    "nl": (("n", "o", "z", "w"), r"richting"),
    "fr": (("n", "e", "s", "o"), r"\bvent\b"),
    "es": (("n", "e", "s", "o"), r"direcci|viento|rumbo"),
    "pt": (("n", "el", "s", "o"), r"dire[çc]+[ãa]o|vento"),
    "it": (("n", "e", "s", "o"), r"direzione"),
    "sv": (("n", "oöø", "s", "v"), r"riktning"),
    "no": (("n", "øöoa", "s", "v"), r"retning"),
    "da": (("n", "øöo", "s", "v"), r"retning"),
    "is": (("n", "a", "s", "v"), r"átt"),
}
# Whole words mean the same in every language. Finnish has one for each of eight points.
_WORDS = {
    "NE": "koillinen",
    "SE": "kaakko",
    "SW": "lounas",
    "NW": "luode",
    "N": "north noorden noord norden nordur norður norte nord norr nor pohjoinen 北",
    "E": "east oosten oost osten öster austur leste este aust est ost øst öst itä 東",
    "S": "south zuiden zuid süden söder suður süd sued sud sur sul syd sør etelä 南",
    "W": "westen west ouest oeste ovest väster vestur vest väst länsi 西",
}
_LETTERS = {word: letters for letters, words in _WORDS.items() for word in words.split()}
_ANY_WORD = "|".join(sorted(_LETTERS, key=len, reverse=True))


@functools.lru_cache(4096)
def point(cell: str, language: str = "en") -> int | None:
    """Which of the 16 points a cell names, such as "NNE", "north-east" or "Südwest"."""
    text = re.sub(r"[-\s.]|[)\]]$", "", cell.lower()) if len(cell) < 25 else ""
    if re.fullmatch(f"(?:{_ANY_WORD})+", text):
        words = re.fullmatch(f"({_ANY_WORD})({_ANY_WORD})?({_ANY_WORD})?", text)
        letters = "".join(_LETTERS[word] for word in words.groups() if word) if words else ""
    else:
        own = zip(_LANGUAGES[language][0], "NESW", strict=True)
        meaning = {letter: english for spellings, english in own for letter in spellings}
        letters = "".join(meaning.get(letter, "?") for letter in text)
    return COMPASS_POINTS.index(letters) if letters in COMPASS_POINTS else None


def could_be_point(cell: str) -> bool:
    """Whether any language reads the cell as a compass point."""
    return any(point(cell, language) is not None for language in _LANGUAGES)


def read_points(
    cells: Iterable[str], heading: str, language: str | None, earlier: list[str] | None = None
) -> tuple[dict[str, int | None], list[str]]:
    """The point of each cell, in the language that reads most of them; and all that read them so.

    O is east in some languages and west in others, so only the whole column can tell, or the
    languages that an `earlier` file left.
    """
    if language is not None:
        one_of("language", language, _LANGUAGES)
    cells = list(cells)
    readings = {
        name: tuple(point(cell, name) for cell in cells)
        for name in ([language] if language else earlier or _LANGUAGES)
    }
    fewest = min(points.count(None) for points in readings.values())
    best = {name: points for name, points in readings.items() if points.count(None) == fewest}
    named = {name: best[name] for name in best if re.search(_LANGUAGES[name][1], heading.lower())}
    choices = {best["en"]} if "en" in best else set((named or best).values())
    if len(choices) > 1:
        raise InputError(
            f"the compass points in {heading!r} could be in any of {', '.join(best)}, which "
            "disagree on whether O is east or west: say which with the language option"
        )
    points = choices.pop()
    return dict(zip(cells, points, strict=True)), [name for name in best if best[name] == points]
