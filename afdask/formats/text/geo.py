"""This file reads GEO series matrix files, which have a table of values below lines of metadata that start with "!"."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

from afdask.errors import InputError, option, some
from afdask.formats.cells.numbers import is_number, tidy
from afdask.formats.context import Context
from afdask.formats.grid import Grid, Table
from afdask.formats.text.dialect import split
from afdask.formats.text.text_grid import TextGrid

_BEGIN, _END = "!series_matrix_table_begin", "!series_matrix_table_end"
_SAMPLE = "!Sample_"
# Where another "key: value" or "key=value" starts within a cell.
_NEXT_PAIR = re.compile(r"(?:(?<!\s)\s*+[;,|]\s*+| / |(?<=\d)\.? (?=\w+[:=]))(?=[^\W\d][^:=;,|]{0,60}(?::(?!//)|=))")


def is_series_matrix(lines: Iterable[str]) -> bool:
    """Return whether the lines start as a GEO series matrix does."""
    return any(line.lstrip('"').startswith(("!Series_", _SAMPLE)) for line in islice(lines, 3))


def series_grid(lines: Iterable[str], name: str, context: Context) -> Grid:
    """Return the grid of values, which carries the samples' characteristics as its table."""
    table, values = series_table(lines, name, context), _Values(lines, name)
    if len(list(islice(filter(str.strip, values), 2))) < 2:
        raise InputError(
            f"{name} describes its samples but holds no values, as is usual for sequencing studies. Give "
            f"the series' supplementary matrix as the expression, and this file as {option('samples')}."
        )
    context.require_samples_in("columns", name, "a GEO series matrix")
    grid = TextGrid(values, name, context, "\t")
    grid.samples_in, grid.table = "columns", table
    return grid


def series_table(lines: Iterable[str], name: str, context: Context) -> Table:
    """Return the sample table, with a column for each attribute and for each key of a "key: value" characteristic.

    GEO packs each sample's characteristics upwards, so one line may hold different keys. An attribute with several
    lines also has a column for each, such as ``description.2``, and one for each sample's last.
    """
    rows = [
        [tidy(cell) for cell in split(line, "\t")] for line in _metadata(lines) if line.lstrip('"').startswith(_SAMPLE)
    ]
    accessions = next((list(filter(None, row[1:])) for row in rows if row[0] == f"{_SAMPLE}geo_accession"), [])
    if not accessions:
        raise InputError(f"{name} has no tab-separated line {_SAMPLE}geo_accession. Download the series matrix again.")
    columns: dict[str, list[str]] = {"geo_accession": accessions}
    attributes = {row[0].removeprefix(_SAMPLE) for row in rows}
    spelling: dict[str, str] = {}
    doubled = {}
    lines_of = Counter(row[0] for row in rows)
    seen: Counter[str] = Counter()
    for label, *cells in rows:
        attribute = label.removeprefix(_SAMPLE)
        if len(cells) < len(accessions) or any(cells[len(accessions) :]):
            raise InputError(
                f"{name}: the line {label} has {len(cells):,} values for {len(accessions):,} samples. "
                "Download the series matrix again."
            )
        seen[label] += 1
        cells = cells[: len(accessions)]
        if lines_of[label] > 1 and attribute != "geo_accession" and not any(_pairs(attribute, cell) for cell in cells):
            columns[f"{attribute}.{seen[label]}"] = cells
            if not all(cells):
                own = (row for row in rows if row[0] == label)
                by_sample = list(zip(*own, strict=False))[1 : len(cells) + 1]
                columns[f"{attribute}.last"] = [next(filter(None, texts[::-1]), "") for texts in by_sample]
        for sample, cell in enumerate(cells):
            for key, value in _entries(attribute, cell, attributes):
                if not value or key == "geo_accession":
                    continue
                key = spelling.setdefault(key.casefold(), key)
                column = columns.setdefault(key, [""] * len(accessions))
                if column[sample] and column[sample] != value:
                    value = f"{column[sample]}; {value}"
                    if key not in attributes:
                        doubled[key] = True
                column[sample] = value
    if doubled:
        context.notify(f'{name}: samples have several values for {some(doubled)}, which were joined with ";".')
    return Table(name, list(columns), list(columns.values()).__getitem__)


def _entries(attribute: str, cell: str, attributes: set[str]) -> list[tuple[str, str]]:
    """Return the titles of the columns that one cell fills, each with its value.

    A key gets a suffix, as in "age (ch2)", if it is of the second channel or is also one of GEO's `attributes`.
    """
    suffix = attribute.rsplit("_", 1)[-1]
    pairs = [
        (f"{key} ({suffix})" if attribute.endswith("ch2") or key in attributes else key, value)
        for key, value in _pairs(attribute, cell)
    ]
    return pairs if pairs and attribute != "description" else [(attribute, cell), *pairs]


def _pairs(attribute: str, cell: str) -> list[tuple[str, str]]:
    """Return the keys and values in a cell. A description is free text, unless it has several pairs or one number."""
    pairs = _split_pairs(cell) if attribute.startswith(("characteristics", "description")) else []
    return [] if attribute == "description" and len(pairs) == 1 and not is_number(pairs[0][1]) else pairs


def _split_pairs(text: str) -> list[tuple[str, str]]:
    """Return the "key: value" and "key=value" pairs in a text.

    A key may hold separators, as in "sex (f=female, m=male): f", and a value may itself start a list of pairs.
    """
    pairs = []
    while mark := next((mark for mark in (": ", ":", "=") if mark in text), None):
        key, rest = text.split(mark, 1)
        value, text = [*_NEXT_PAIR.split(rest, maxsplit=1), ""][:2]
        value = re.sub(r";$|(?<=\d)\.$", "", value.strip())
        is_after_words = ";" in key and "(" not in key
        pairs.append(((key.rsplit(";", 1)[1] if is_after_words else key).strip(), value))
        if text and (inner := re.fullmatch(r"([^\W\d][^:=]*)(?:: |=)(.*)", value)):
            pairs.append((inner[1].strip(), inner[2].strip()))
    return pairs


def _metadata(lines: Iterable[str]) -> Iterator[str]:
    """Yield the lines above the table. A line that ends within quotes is joined to the next."""
    pieces: list[str] = []
    quotes = 0
    for line in lines:
        if quotes % 2 == 0 or line.lstrip('"').startswith("!"):
            yield " ".join(pieces)
            pieces, quotes = [], 0
        if line.lstrip('"').startswith(_BEGIN):
            return
        pieces.append(line)
        quotes += line.count('"')
    yield " ".join(pieces)


class _Values:
    """The lines of a series matrix, with those above its table made empty so that line numbers stay true."""

    def __init__(self, lines: Iterable[str], name: str) -> None:
        self._lines, self._name = lines, name

    def __iter__(self) -> Iterator[str]:
        inside = False
        for line in self._lines:
            start = line[:40].lstrip('"')
            if start.startswith(_END):
                return
            yield line if inside else ""
            inside = inside or start.startswith(_BEGIN)
        raise InputError(f"{self._name} ends before its line {_END}, so it was cut short. Download it again.")
