"""This file opens delimited text and GCT files as a grid, in which each range of bytes is one run of rows."""

import math
import re
from collections.abc import Generator, Iterable
from functools import cached_property, partial
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from afdask.errors import InputError
from afdask.formats.cells.numbers import is_text, number_style, tidy_all
from afdask.formats.context import Context
from afdask.formats.grid import Corner, Grid, Labels, Place, Table
from afdask.formats.text.byte_ranges import ByteRange, RangeReader, batches
from afdask.formats.text.decoding import Cursor, Lines, plain_lines
from afdask.formats.text.delimited import Delimited
from afdask.formats.text.dialect import count_described, report_described
from afdask.schema import Array

_BATCH_CHARACTERS = 2**21
# A range of long rows is up to four times this size, so that it holds about `_RANGE_ROWS` of them.
RANGE_BYTES, _RANGE_ROWS = 2**23, 16
_GCT_VERSION = re.compile(r'\s*"?#1\.[23]"?[\s,;|"]*')


def gct_sizes(lines: Iterable[str]) -> tuple[int, list[int]] | None:
    """Return the number of the line on which a GCT file announces its sizes, and those sizes. Other text gives None."""
    first = list(islice(((number, line) for number, line in enumerate(lines, 1) if line.strip()), 2))
    if len(first) < 2 or not _GCT_VERSION.fullmatch(first[0][1]) or re.search(r'[^\d\s,;|"]', first[1][1]):
        return None
    sizes = list(map(int, re.findall(r"\d{1,12}", first[1][1])))
    return (first[1][0], sizes) if len(sizes) in (2, 4) else None


def text_grid(lines: Iterable[str], name: str, context: Context, separator: str | None = None) -> Grid:
    """Return the grid in delimited text. GCT 1.3 has annotations beside the matrix, and a sample table above it."""
    if (announced := gct_sizes(lines)) is None:
        return TextGrid(lines, name, context, separator)
    number, (rows, columns, *annotations) = announced
    grid = TextGrid(lines, name, context, separator, annotations[1] if annotations else None, skipped=number)
    grid.stated_rows = rows
    if not annotations:
        return grid
    first = 1 + annotations[0]
    if (found := sum(map(bool, grid.header[first:]))) != columns:
        raise InputError(
            f"{name}: line {number} announces {columns:,} samples after {annotations[0]:,} columns of annotations, "
            f"but the header has {found:,}. Correct that line."
        )
    grid.index_column, grid.key_columns = 0, range(first)
    grid.text_columns = sorted({*grid.text_columns, *grid.key_columns})
    if grid.other_headers:
        context.require_samples_in("columns", name, "a GCT file with a sample table")
        described = [grid.header, *grid.other_headers]
        cells = [["" if cell == "-666" else cell for cell in row[first:]] for row in described]  # GCT's missing value.
        grid.table = Table(name, [row[0] for row in described], cells.__getitem__, grid.usual_mark)
        grid.samples_in = "columns"
    return grid


class TextGrid(Grid):
    """The grid of delimited text. A plain file is read in place, and other `lines` are first written to one.

    The first `skipped` lines are no part of the table. The first `described` rows below the header describe the columns
    and are no measurements. By default, these are the rows that hold words where later rows hold numbers.
    """

    place = Place.ANYWHERE
    # The number of rows that the file announces.
    stated_rows: int | None = None

    def __init__(
        self,
        lines: Iterable[str],
        name: str,
        context: Context,
        separator: str | None = None,
        described: int | None = None,
        skipped: int = 0,
    ) -> None:
        self._text = text = Delimited(lines, name, context, separator, skipped)
        self.name, self.header, self.usual_mark = name, text.header, text.usual_mark
        self._context, self._lines = context, lines
        first = text.first_rows if described is None else list(islice(text.rows(), described + len(text.first_rows)))
        rows = [tidy_all(text.form.fields(record)) for record in first]
        count = count_described(rows) if described is None else described
        self.other_headers, self._preview = rows[:count], rows[count:]
        self._first_line = first[count].line if self._preview else None
        self._row_bytes = sum(len(record.text) + 1 for record in first[count:]) // max(1, len(self._preview)) or 1
        report_described(rows[:count], name, context)
        self.text_columns = [at for at in range(len(self.header)) if is_text(row[at] for row in self._preview)]

    def expected_rows(self) -> int:
        return sum(self.heights) or self._plain.file.size // self._row_bytes

    def pieces(self, labels: list[int], columns: Array) -> dict[Corner, Any]:
        reader = self._reader(self._plain.for_tasks(), labels, columns)
        return {(run, 0): partial(reader.open, own) for run, own in enumerate(self._ranges)}

    def settled(self, columns: list[int], found: list[Any]) -> list[Labels]:
        """Return the labels of each range, and record the byte and the line at which each range really starts.

        Each task assumed that the first line in its range starts a row. That is wrong if the line is inside a quoted
        field, and then the range does not begin where the range before it ended. Such a range is read again here. So is
        a range whose task failed, since only the client knows the line numbers and may guess a code page.
        """
        start, line = self._ranges[0].start, self._ranges[0].line
        settled, reader = [], self._reader(self._plain, columns, np.empty(0, int))
        for run, labels in enumerate(found):
            if isinstance(labels, InputError) or labels.extent.start != start:
                labels = reader.open(ByteRange(start, self._ranges[run].stop, line)).labels
            self._ranges[run] = own = labels.extent._replace(line=line)
            if own.has_remarks:
                self._text.report_remarks()
            start, line = own.stop, line + own.lines
            settled.append(labels)
        rows = sum(len(labels.columns[0]) for labels in settled)
        if self.stated_rows not in (None, rows):
            self._context.warn(
                f"{self.name} announces {self.stated_rows:,} rows, but has {rows:,}. Check that it is whole."
            )
        return settled

    def row_batches(self, columns: list[int]) -> Generator[pd.DataFrame]:
        names = [str(column) for column in range(len(self.header))]
        wanted = dict.fromkeys((names[column] for column in columns), pa.string())
        for batch in batches(islice(self._text.rows(), len(self.other_headers), None), _BATCH_CHARACTERS):
            data = "\n".join(record.text for record in batch).encode()
            try:
                if b' "' in data or b'\\"' in data:
                    raise pa.ArrowInvalid("Arrow reads such quotes in another way.")
                table = csv.read_csv(
                    pa.BufferReader(data),
                    csv.ReadOptions(column_names=names, use_threads=False),
                    csv.ParseOptions(delimiter=self._text.form.separator, newlines_in_values=True),
                    csv.ConvertOptions(column_types=wanted, include_columns=list(wanted)),
                )
                yield table.to_pandas(types_mapper=pd.ArrowDtype).set_axis(columns, axis=1)
            except pa.ArrowInvalid:
                yield pd.DataFrame([self._text.form.fields(record) for record in batch])[columns]

    def _reader(self, lines: Lines, labels: list[int], columns: Array) -> RangeReader:
        """Return the reader that tasks use for these columns, with the decimal mark that the first rows show."""
        cells = [row[column] for row in self._preview for column in columns[:5000].tolist()]
        style = number_style(cells, self.name, self._context.decimal, self.usual_mark)
        if cells and (style.stated or style.decimal == ","):
            self._context.notify(f'{self.name}: numbers were read with "{style.decimal}" as the decimal mark.')
        span = range(columns[0], columns[-1] + 1) if len(columns) else range(0)
        gaps = np.delete(np.arange(len(span)), columns - span.start)
        return RangeReader(lines, self._text.form, labels, span, gaps, style)

    @cached_property
    def _plain(self) -> Lines:
        return plain_lines(self._lines, self.name, self._row_bytes, self._context)

    @cached_property
    def _ranges(self) -> list[ByteRange]:
        """Equal ranges from the first row of measurements on. `settled` moves their ends to where rows start."""
        cursor, size = Cursor(self._plain, 0, 1), self._plain.file.size
        while cursor.line != self._first_line and cursor.skip():
            pass
        length = min(max(RANGE_BYTES, _RANGE_ROWS * self._row_bytes), 4 * RANGE_BYTES)
        start = cursor.start
        count = max(1, math.ceil((size - start) / length))
        cuts = pairwise(start + (size - start) * at // count for at in range(count + 1))
        return [ByteRange(begin, end, None if at else cursor.line) for at, (begin, end) in enumerate(cuts)]
