"""Cutting lines into cells, and finding the delimiter that does it."""

import csv
import re
from collections import Counter
from typing import NamedTuple

from circssm_jax.data.files import cells
from circssm_jax.errors import InputError

WHITESPACE = " "
_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_NAMES = {"tab": "\t", "\\t": "\t", "space": WHITESPACE, "whitespace": WHITESPACE}
_COMMENT = re.compile(rf"\s*\"?((?!{cells.SPREADSHEET_ERROR})#|//(?![/,;\t]|$)|%|!)+\s*")
_JOINS_WORDS = re.compile(r'["(\[:]')
_SAMPLE = 200

# A date with its time, a name with its bracketed unit, and a quoted text each count as one word.
_WORD = re.compile(
    r'"[^"]*"|\d+[-/.]\d+[-/.]\d+ \d\d?:\d\d\S*(?: [AP]M\b)?|[^\s(\[]+ ?[(\[][^)\]]*[)\]]|\S+'
)


class Row(NamedTuple):
    """The cells of one line of the file."""

    line: int
    cells: list[str]
    width: int  # the number of cells up to the last that is not empty
    comment: bool = False
    text: str = ""


def make_row(line: int, own: list[str], comment: bool = False, text: str = "") -> Row:
    """A row of these cells."""
    width = len(own)
    while width and not own[width - 1]:
        width -= 1
    return Row(line, own, width, comment, text)


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of a line."""
    if delimiter == WHITESPACE:
        if not _JOINS_WORDS.search(line):
            found = line.split()
        else:
            found = [word.strip('"') for word in _WORD.findall(line)]
    elif '"' not in line:
        found = line.split(delimiter)
    else:
        try:
            found = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]
    return list(map(str.strip if line.isascii() and "'" not in line else cells.tidy, found))


def _whole_records(lines: list[str]) -> list[tuple[int, str]]:
    """Number the lines, joining those that a quoted cell runs across."""
    if not any(line.count('"') % 2 for line in lines):
        return list(enumerate(lines, 1))
    records, index = [], 0
    while index < len(lines):
        end = index + 1
        if lines[index].count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*$', lines[index]):
            ahead = range(index + 1, min(index + 10, len(lines)))
            closing = next((i for i in ahead if '"' in lines[i]), index)
            if re.match(r'([^"]|"")*"([,;\t]|$)', lines[closing]):
                end = closing + 1
        records.append((index + 1, " ".join(lines[index:end])))
        index = end
    return records


def _find_delimiter(lines: list[str]) -> str:
    """The first delimiter that nearly all rows of data hold, judged from the end of the file."""
    sample = [line for line in lines[-50 * _SAMPLE :] if line.strip() and not _COMMENT.match(line)]
    sample = [line for line in sample[-_SAMPLE:] if re.search(r"\d", line)] or sample[-_SAMPLE:]
    # A preamble may outnumber the data, but its lines seldom start with a digit.
    numeric = [line for line in sample if re.match(r'\s*"?[-+]?\d', line)]
    if len(numeric) > 1 and numeric[-1] in sample[-3:]:
        sample = numeric
    sample = sample[len(sample) // 4 :]
    for delimiter in _DELIMITERS:
        rows = [split_line(line, delimiter) for line in sample]
        if sum(len(row) > 1 for row in rows) <= len(rows) / 2:
            continue
        if delimiter == "," and _commas_are_decimal(lines, sample):
            continue
        if delimiter == "\t" and all(" " in row[0] and "  " in "".join(row) for row in rows):
            return WHITESPACE
        return delimiter
    return ";"  # one column, whose commas may be decimal


def _commas_are_decimal(lines: list[str], sample: list[str]) -> bool:
    """Every comma stands between digits, and there is a header that has none."""
    words = [word for line in sample for word in split_line(line, WHITESPACE) if "," in word]
    if not all(cells.NUMBER.fullmatch(word) for word in words):
        return False
    first = next((i for i, line in enumerate(lines) if re.match(r"\s*[-+]?\d", line)), 0)
    header = next((line for line in reversed(lines[:first]) if line.strip()), None)
    width = Counter(len(split_line(line, WHITESPACE)) for line in sample).most_common(1)[0][0]
    return width > 1 and len(words) > len(sample) if header is None else "," not in header


def split_text(lines: list[str], delimiter: str | None) -> tuple[list[Row], str]:
    """Every line as a row, and the delimiter used."""
    records = _whole_records(lines)
    if re.match(r"\d{4}\w{6}\d{17}.[+-]\d{5}[+-]\d{6}", lines[0]):
        raise InputError(
            "it holds NOAA ISD's fixed-width records, which are not read: use ISD's CSV files"
        )
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):  # Excel's own marker
        records, delimiter = records[1:], delimiter or declared[1]
    if delimiter is None:
        delimiter = _find_delimiter([text for _, text in records])
    delimiter = _NAMES.get(delimiter, delimiter)
    if len(delimiter) != 1:
        raise InputError(
            f"the delimiter must be one character, 'tab' or 'space', not {delimiter!r}"
        )
    rows = []
    for number, text in records:
        if mark := _COMMENT.match(text):
            text = '"' * ('"' in mark[0]) + text[mark.end() :]
        rows.append(make_row(number, split_line(text, delimiter), bool(mark), text))
    return rows, delimiter


def realign(short: Row, full: Row) -> Row:
    """Place the words of a short row under those of a full one, if the table is aligned."""
    for edge in (re.Match.end, re.Match.start):
        places = [edge(word) for word in _WORD.finditer(full.text)]
        own = [edge(word) for word in _WORD.finditer(short.text)]
        if "  " in short.text and set(own) <= set(places):
            placed = dict(zip(own, short.cells, strict=True))
            return make_row(short.line, [placed.get(place, "") for place in places])
    return short
