"""What a task does with one range of the bytes of delimited text: it finds the rows, their labels and their numbers."""

import re
from collections.abc import Iterable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from afdask.formats import dialect
from afdask.formats.cells import NumberStyle, tidy
from afdask.formats.decoding import Cursor, Lines
from afdask.formats.delimited import RowForm
from afdask.formats.dialect import Record
from afdask.formats.grid import Cells, Labels, parse_cells
from afdask.formats.numbers import parse_run
from afdask.schema import Array

_PARSED_CHARACTERS = 2**18


class ByteRange(NamedTuple):
    """The rows that begin from the byte `start` up to `stop`. The last of them may end beyond `stop`.

    `line` is the number of the line that begins at `start`. If it is None, `start` may be anywhere within a line.
    """

    start: int
    stop: int
    line: int | None


class Extent(NamedTuple):
    """The bytes and the number of lines that the rows of a range turned out to take, and whether any was a comment."""

    start: int
    stop: int
    lines: int
    has_remarks: bool


class Wanted(NamedTuple):
    """The columns of numbers, which are those of `span` without the places `gaps` in it. This is small at any width."""

    span: range
    gaps: Array
    style: NumberStyle

    @classmethod
    def of(cls, columns: Array, style: NumberStyle) -> "Wanted":
        span = range(columns[0], columns[-1] + 1) if len(columns) else range(0)
        return cls(span, np.delete(np.arange(len(span)), columns - span.start), style)


def open_range(lines: Lines, form: RowForm, labels: list[int], wanted: Wanted, span: ByteRange) -> Cells:
    """Read the rows of a range, and split off the columns `labels`."""
    cursor = Cursor(lines, span.start - (span.line is None), span.line or 0)
    with lines.file.unchanged():
        if span.line is None:  # From the byte before, so that a line which begins exactly at the start is kept.
            cursor.skip()
        start, first = cursor.start, cursor.line
        found = dialect.records(cursor, form.found, form.name, first, lambda: cursor.start >= span.stop)
        records = list(found) if start < span.stop else []
    rows = [record for record in records if not form.is_remark(record)]
    extent = Extent(start, cursor.start, cursor.line - first, len(rows) < len(records))
    return Cells(partial(_numbers, rows, form, wanted), Labels(_labels(rows, form, labels), extent) if labels else None)


def batches(records: Iterable[Record], characters: int) -> Iterator[list[Record]]:
    batch, size = [], 0
    for record in records:
        batch.append(record)
        size += len(record.text)
        if size >= characters:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _labels(rows: list[Record], form: RowForm, columns: list[int]) -> list[list[str]]:
    found: list[list[str]] = [[] for _ in columns]
    width, separator = form.width, form.separator
    leading = max((at + 1 for at in columns if at < width - 1), default=1)
    for record in rows:
        text, cut = record.text, _cut(record.text, separator, leading)
        if cut is None or (
            width - 1 in columns and ('"' in text[cut:] or text.count(separator, cut) != width - leading - 1)
        ):
            fields = form.fields(record)
        else:
            fields = [*dialect.split(text[:cut], separator), text[text.rfind(separator) + 1 :]]
        for cells, column in zip(found, columns, strict=True):
            cells.append(tidy(fields[column if column < width - 1 else -1]))
    return found


def _numbers(rows: list[Record], form: RowForm, wanted: Wanted, unused: Array) -> Array:
    values, row = np.empty((len(rows), len(wanted.span) - len(wanted.gaps))), 0
    for batch in batches(rows, _PARSED_CHARACTERS):
        parsed = _parse_quickly(batch, form, wanted)
        values[row : row + len(batch)] = _parse_slowly(batch, form, wanted, row, unused) if parsed is None else parsed
        row += len(batch)
    return values


def _parse_quickly(batch: list[Record], form: RowForm, wanted: Wanted) -> Array | None:
    """Parse the rows' numbers as one long column, which costs the same at any width. Return None on any doubt."""
    span, separator = wanted.span, form.separator
    runs = []
    for record in batch:
        cut = _cut(record.text, separator, span.start)
        if cut is not None and record.text.count(separator, cut) == form.width - 1 - span.start:
            runs.append(record.text[cut:].rsplit(separator, form.width - span.stop)[0])
        else:
            runs.append(separator.join(form.fields(record)[span.start : span.stop]))
    values = parse_run(separator.join([*runs, ""]).encode(), separator.encode(), wanted.style)
    if values is None or len(values) != len(batch) * len(span):
        return None
    values = values.reshape(len(batch), -1)
    return np.delete(values, wanted.gaps, axis=1) if len(wanted.gaps) else values


def _parse_slowly(batch: list[Record], form: RowForm, wanted: Wanted, row: int, unused: Array) -> Array:
    columns, blank = np.delete(wanted.span, wanted.gaps).tolist(), set(unused.tolist())
    rows, width = enumerate(map(form.fields, batch), row), len(columns)
    cells = ["" if at in blank else fields[column] for at, fields in rows for column in columns]
    return parse_cells(cells, wanted.style, lambda at: (row + at // width, columns[at % width])).reshape(-1, width)


def _cut(text: str, separator: str, fields: int) -> int | None:
    """Return where the first few fields end, or None where it takes a full parse to tell."""
    if fields == 1 and text[0] not in '" ':
        return text.find(separator) + 1 or None
    front = _leading(separator, fields).match(text) if fields <= 64 else None
    return None if front is None or '\\"' in front[0] else front.end()


@cache
def _leading(separator: str, fields: int) -> re.Pattern[str]:
    return re.compile(f"(?:{dialect.field_pattern(separator)}{re.escape(separator)}){{{fields}}}")
