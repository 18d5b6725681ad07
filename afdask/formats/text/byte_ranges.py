"""What a task does with one range of the bytes of delimited text: it finds the rows, their labels and their numbers."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from afdask.formats.cells.numbers import NumberStyle, tidy_all
from afdask.formats.grid import Cells, Labels, parse_cells
from afdask.formats.text import dialect
from afdask.formats.text.decoding import Cursor, Lines
from afdask.formats.text.delimited import RowForm
from afdask.formats.text.dialect import Record
from afdask.formats.text.parsing import parse_run
from afdask.schema import Array

_PARSED_CHARACTERS = 2**18
# Gives for a number of leading fields what `RangeReader._cut` finds in each row.
_Cuts = Callable[[int], list[int | None]]


class ByteRange(NamedTuple):
    """The rows that begin from the byte `start` up to `stop`. The last of them may end beyond `stop`.

    `line` is the number of the line that begins at `start`. If it is None, `start` may be anywhere within a line.
    """

    start: int
    stop: int
    line: int | None


@dataclass(frozen=True)
class RangeReader:
    """Reads the columns `labels` as text, and as numbers those of `span` but for the places `gaps` in it.

    A span keeps the reader small however wide the file is.
    """

    lines: Lines
    form: RowForm
    labels: list[int]
    span: range
    gaps: Array
    style: NumberStyle

    def open(self, own: ByteRange) -> Cells:
        """Read the rows. Their extent is their first byte, their end, their lines, and whether any was a comment."""
        form, cursor = self.form, Cursor(self.lines, own.start - (own.line is None), own.line or 0)
        with self.lines.file.unchanged():
            if own.line is None:  # From the byte before, so that a line which begins exactly at the start is kept.
                cursor.skip()
            start, first = cursor.start, cursor.line
            found = dialect.records(cursor, form.found, form.name, first, lambda: cursor.start >= own.stop)
            records = list(found) if start < own.stop else []
        rows = [record for record in records if not form.is_remark(record)]
        extent = (start, cursor.start, cursor.line - first, len(rows) < len(records))
        cuts = cache(lambda fields: [self._cut(record.text, fields) for record in rows])
        labels = Labels(self._labels(rows, cuts), extent) if self.labels else None
        return Cells(partial(self._numbers, rows, cuts), labels)

    def _labels(self, rows: list[Record], cuts: _Cuts) -> list[list[str]]:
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
        values, row = np.empty((len(rows), len(self.span) - len(self.gaps))), 0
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
        columns, blank = np.delete(self.span, self.gaps).tolist(), set(unused.tolist())
        rows, width = enumerate(map(self.form.fields, batch), row), len(columns)
        cells = ["" if at in blank else fields[column] for at, fields in rows for column in columns]
        return parse_cells(cells, self.style, lambda at: (row + at // width, columns[at % width])).reshape(-1, width)

    def _cut(self, text: str, fields: int) -> int | None:
        """Return where the first few fields end. Return None if that, or the row's width, takes a full parse."""
        separator = self.form.separator
        if fields == 1 and text[0] not in '" ':
            cut = text.find(separator) + 1
        elif fields <= 64 and (front := _leading(separator, fields).match(text)) and '\\"' not in front[0]:
            cut = front.end()
        else:
            return None
        return cut if (cut or not fields) and text.count(separator, cut) == self.form.width - 1 - fields else None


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
