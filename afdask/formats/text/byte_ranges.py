"""This file holds the work of a task on one range of bytes of delimited text: finding rows, labels and numbers."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from afdask.formats.cells.numbers import NumberStyle, tidy_all
from afdask.formats.grid import Cells, Labels, parse_cells
from afdask.formats.text import dialect
from afdask.formats.text.decoding import Cursor, Lines
from afdask.formats.text.delimited import RowForm
from afdask.formats.text.dialect import Record
from afdask.schema import Array

_PARSED_CHARACTERS = 2**18
_SWAPPED_MARKS = bytes.maketrans(b",.", b".,")
# Given a number of leading fields, such a function returns the result of `RangeReader._cut` for each row.
_Cuts = Callable[[int], list[int | None]]


class ByteRange(NamedTuple):
    """The rows that begin from the byte `start` up to `stop`. The last of them may end beyond `stop`.

    `line` is the number of the line that begins at `start`. If it is None, `start` may be anywhere within a line.
    Once the range has been read, `lines` is its number of lines, and `has_remarks` says whether any was a comment.
    """

    start: int
    stop: int
    line: int | None
    lines: int = 0
    has_remarks: bool = False


@dataclass(frozen=True)
class RangeReader:
    """A reader of the columns `labels` as text, and of the columns in `span` as numbers.

    `gaps` are the positions within `span` that are left out. A span with gaps is sent to each task in place of a list
    of columns, since it stays small however wide the file is.
    """

    lines: Lines
    form: RowForm
    labels: list[int]
    span: range
    gaps: Array
    style: NumberStyle

    def open(self, own: ByteRange) -> Cells:
        """Read the rows that begin in a range, and return their labels and a function that parses their numbers."""
        form = self.form
        with self.lines.file.unchanged():
            if own.line is None:
                # Skip to the next line from the byte before, so that a line which begins exactly at the start is kept.
                cursor = Cursor(self.lines, own.start - 1, 0)
                cursor.skip()
            else:
                cursor = Cursor(self.lines, own.start, own.line)
            start, first = cursor.start, cursor.line
            found = dialect.records(cursor, form.found, form.name, first, lambda: cursor.start >= own.stop)
            records = list(found) if start < own.stop else []
        rows = [record for record in records if not form.is_remark(record)]
        extent = ByteRange(start, cursor.start, own.line, cursor.line - first, has_remarks=len(rows) < len(records))
        cuts = cache(lambda fields: [self._cut(record.text, fields) for record in rows])
        labels = Labels(self._labels(rows, cuts), extent) if self.labels else None
        return Cells(partial(self._numbers, rows, cuts), labels)

    def _labels(self, rows: list[Record], cuts: _Cuts) -> list[list[str]]:
        """Return the label columns as tidy text. A row is split in full only where its quotes or width require that."""
        found: list[list[str]] = [[] for _ in self.labels]
        last, separator = self.form.width - 1, self.form.separator
        leading = max((at + 1 for at in self.labels if at < last), default=1)
        for record, cut in zip(rows, cuts(leading), strict=True):
            if cut is None or (last in self.labels and '"' in record.text[cut:]):
                fields = self.form.fields(record)
            else:
                fields = [*dialect.split(record.text[:cut], separator), record.text[record.text.rfind(separator) + 1 :]]
            for cells, column in zip(found, self.labels, strict=True):
                cells.append(fields[column if column < last else -1])
        return list(map(tidy_all, found))

    def _numbers(self, rows: list[Record], cuts: _Cuts, unused: Array) -> Array:
        """Return the rows' values, of shape (rows, columns). The rows `unused` may hold words."""
        values = np.empty((len(rows), len(self.span) - len(self.gaps)))
        row = 0
        for batch in batches(rows, _PARSED_CHARACTERS):
            parsed = self._parse_quickly(batch, cuts(self.span.start)[row : row + len(batch)])
            values[row : row + len(batch)] = self._parse_slowly(batch, row, unused) if parsed is None else parsed
            row += len(batch)
        return values

    def _parse_quickly(self, batch: list[Record], cuts: list[int | None]) -> Array | None:
        """Parse the rows' numbers as one long column, which costs the same at any width. Return None on any doubt."""
        form, span, separator = self.form, self.span, self.form.separator
        runs = [
            separator.join(form.fields(record)[span.start : span.stop])
            if cut is None
            else record.text[cut:].rsplit(separator, form.width - span.stop)[0]
            for record, cut in zip(batch, cuts, strict=True)
        ]
        values = parse_run(separator.join([*runs, ""]).encode(), separator.encode(), self.style)
        if values is None or len(values) != len(batch) * len(span):
            return None
        values = values.reshape(len(batch), -1)
        return np.delete(values, self.gaps, axis=1) if len(self.gaps) else values

    def _parse_slowly(self, batch: list[Record], row: int, unused: Array) -> Array:
        """Parse a batch that starts at `row` cell by cell, which handles every spelling and locates a bad cell."""
        columns, blank = np.delete(self.span, self.gaps).tolist(), set(unused.tolist())
        rows, width = enumerate(map(self.form.fields, batch), row), len(columns)
        cells = ["" if at in blank else fields[column] for at, fields in rows for column in columns]
        return parse_cells(cells, self.style, lambda at: (row + at // width, columns[at % width])).reshape(-1, width)

    def _cut(self, text: str, fields: int) -> int | None:
        """Return the position after the first `fields` fields of a row, or None if the row must be split in full."""
        separator = self.form.separator
        front = _leading(separator, fields).match(text) if fields <= 64 else None
        if front is None or '\\"' in front[0]:
            return None
        is_whole = text.count(separator, front.end()) == self.form.width - 1 - fields
        return front.end() if is_whole else None


def batches(records: Iterable[Record], characters: int) -> Iterator[list[Record]]:
    """Yield the records in lists of about so many characters."""
    batch, size = [], 0
    for record in records:
        batch.append(record)
        size += len(record.text)
        if size >= characters:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


@cache
def _leading(separator: str, fields: int) -> re.Pattern[str]:
    return re.compile(f"(?:{dialect.field_pattern(separator)}{re.escape(separator)}){{{fields}}}")


def parse_run(data: bytes, separator: bytes, style: NumberStyle) -> Array | None:
    """Return the cells of `data` as numbers, or None if any cell must be parsed by itself.

    Each cell ends with the separator. Arrow parses the cells without copying them: it sees `data` as an array of
    strings in which every second string, the gap between two cells, is null.
    """
    if len(separator) > 1:
        return None
    letters = np.frombuffer(data, np.uint8)
    stops = np.flatnonzero(letters == separator[0])
    offsets = np.zeros(2 * len(stops) + 1, np.int32)
    starts, ends = offsets[:-1:2], offsets[1::2]
    ends[:], offsets[2::2] = stops, stops + 1
    for padding in b' "':
        if padding in data:
            starts += (letters[starts] == padding) & (starts < ends)
            ends -= (letters[ends - 1] == padding) & (starts < ends)
    last = letters[ends - 1]
    plain = (last >= ord("0")) & (last <= ord("9"))
    numbers = data if style.decimal == "." else data.translate(_SWAPPED_MARKS)
    try:
        cast = _string_array(numbers, offsets, plain).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    values = np.frombuffer(cast.buffers()[1], np.float64, len(cast))[::2].copy()
    if not plain.all():  # Cells that do not end in a digit are mostly spellings of a missing value.
        others = _string_array(data, offsets, ~plain).drop_null().dictionary_encode()
        parsed = list(map(style.parse, others.dictionary.to_pylist()))
        if None in parsed:
            return None
        values[~plain] = np.array(parsed)[others.indices.to_numpy()]
    return values


def _string_array(data: bytes, offsets: Array, wanted: Array) -> pa.StringArray:
    """Return `data`, cut at `offsets` into cells and gaps, as strings that are null except for the `wanted` cells."""
    valid = np.zeros(2 * len(wanted), bool)
    valid[::2] = wanted
    buffers = map(pa.py_buffer, (offsets, data, np.packbits(valid, bitorder="little")))
    return pa.StringArray.from_buffers(len(valid), *buffers)
