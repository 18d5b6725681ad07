"""Delimited text as a grid, whose runs of rows are ranges of bytes."""

import math
from collections.abc import Generator, Iterable, Iterator
from functools import cached_property, partial
from itertools import islice, pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from afdask.errors import InputError
from afdask.formats.byte_ranges import ByteRange, Wanted, batches, open_range
from afdask.formats.cells import NumberStyle, is_text, number_style, tidy
from afdask.formats.context import Context
from afdask.formats.decoding import Cursor, Lines
from afdask.formats.delimited import Delimited
from afdask.formats.described import count_described, report_described
from afdask.formats.grid import Grid, Labels, Piece, Table
from afdask.schema import Array

_BATCH_CHARACTERS = 2**21
# A range of long rows is up to four times this size, so that it holds about `_RANGE_ROWS` of them.
RANGE_BYTES, _RANGE_ROWS = 2**23, 16


class TextGrid(Grid):
    """A plain file is read where it is. Any other `lines` are first written to a plain temporary file.

    The first `described` rows say something of each column, and are no measurements. By default they are those
    that hold words where the others hold numbers.
    """

    is_portable = True
    # The number of rows that the file announces.
    stated_rows: int | None = None

    def __init__(
        self,
        lines: Iterable[str],
        name: str,
        context: Context,
        separator: str | None = None,
        described: int | None = None,
    ) -> None:
        self._text = text = Delimited(lines, name, context, separator)
        self.name, self.header, self.usual_mark = name, text.header, text.usual_mark
        self._context, self._lines, self._fields = context, lines, text.form.fields
        first = text.first_rows if described is None else list(islice(text.rows(), described + len(text.first_rows)))
        rows = [self._fields(record) for record in first]
        count = count_described(rows) if described is None else described
        self._described, self._preview = rows[:count], rows[count:]
        self._first_line = first[count].line if self._preview else None
        self._row_bytes = sum(len(record.text) + 1 for record in first[count:]) // max(1, len(self._preview)) or 1
        report_described(self._described, name, context)
        self.other_headers = [list(map(tidy, row)) for row in self._described]
        self.text_columns = [
            column for column in range(len(self.header)) if is_text(tidy(row[column]) for row in self._preview)
        ]

    def described_table(self, missing: str) -> Table | None:
        """The rows of annotations as a table, with a row for each column of the matrix."""
        if not self._described:
            return None
        rows = [[tidy(cell) for cell in row] for row in (self.header, *self._described)]
        cells = [["" if cell == missing else cell for cell in row[self.label_columns :]] for row in rows]
        return Table(self.name, [row[0] for row in rows], cells.__getitem__, self.usual_mark)

    def expected_rows(self) -> int:
        return sum(self.heights) if self.heights else self._plain.file.size // self._row_bytes

    def pieces(self, labels: list[int], columns: Array) -> Iterator[Piece]:
        cells = [tidy(row[column]) for row in self._preview for column in columns[:5000].tolist()]
        style = number_style(cells, self.name, self._context.decimal, self.usual_mark) if cells else NumberStyle()
        if style.stated or style.decimal == ",":
            self._context.notify(f'{self.name}: numbers were read with "{style.decimal}" as the decimal mark.')
        opener = partial(open_range, self._plain.for_tasks(), self._text.form, labels, Wanted.of(columns, style))
        return (Piece(run, slice(0, len(columns)), partial(opener, span)) for run, span in enumerate(self._ranges))

    def settled(self, columns: list[int], found: list[Labels | InputError]) -> list[Labels]:
        """Each task took the first line in its range for the start of a row, and did not know that line's number.

        A range must begin where the one before it ended. One that does not, since it began within a quoted field, is
        read again here. So is one that failed, which gives the error its line number, or has the code page guessed.
        """
        start, _, line = self._ranges[0]
        settled, nothing = [], Wanted.of(np.empty(0, int), NumberStyle())
        for run, labels in enumerate(found):
            if isinstance(labels, InputError) or labels.extent.start != start:
                exact = ByteRange(start, self._ranges[run].stop, line)
                labels = open_range(self._plain, self._text.form, columns, nothing, exact).labels  # type: ignore[assignment]
            assert isinstance(labels, Labels) and line is not None
            if labels.extent.has_remarks:
                self._text.report_remarks()
            self._ranges[run] = ByteRange(start, labels.extent.stop, line)
            start, line = labels.extent.stop, line + labels.extent.lines
            settled.append(labels)
        if self.stated_rows not in (None, rows := sum(len(labels.columns[0]) for labels in settled)):
            self._context.warn(
                f"{self.name} announces {self.stated_rows:,} rows, but has {rows:,}. Check that it is whole."
            )
        return settled

    def row_batches(self, columns: list[int]) -> Generator[pd.DataFrame]:
        names = [str(column) for column in range(len(self.header))]
        wanted = dict.fromkeys((names[column] for column in columns), pa.string())
        for batch in batches(islice(self._text.rows(), len(self._described), None), _BATCH_CHARACTERS):
            data = "\n".join(record.text for record in batch).encode()
            try:
                if b' "' in data or b'\\"' in data:
                    raise pa.ArrowInvalid("Arrow reads such quotes in another way.")
                table = csv.read_csv(
                    pa.BufferReader(data),
                    csv.ReadOptions(column_names=names, use_threads=False),
                    csv.ParseOptions(delimiter=self._text.separator, newlines_in_values=True),
                    csv.ConvertOptions(column_types=wanted, include_columns=list(wanted)),
                )
                yield table.to_pandas(types_mapper=pd.ArrowDtype).set_axis(columns, axis=1)
            except pa.ArrowInvalid:
                yield pd.DataFrame([self._fields(record) for record in batch])[columns]

    @cached_property
    def _plain(self) -> Lines:
        whole = getattr(self._lines, "whole", self._lines)
        if isinstance(whole, Lines) and whole.is_plain:
            return whole
        return Lines.copied(self._lines, self.name, self._context)

    @cached_property
    def _ranges(self) -> list[ByteRange]:
        """Equal ranges from the first row of measurements on. `settled` moves their ends to where rows start."""
        cursor, size = Cursor(self._plain, 0, 1), self._plain.file.size
        while cursor.line != self._first_line and cursor.skip():
            pass
        length = min(max(RANGE_BYTES, _RANGE_ROWS * self._row_bytes), 4 * RANGE_BYTES)
        start, count = cursor.start, max(1, math.ceil((size - cursor.start) / length))
        cuts = pairwise(start + (size - start) * at // count for at in range(count + 1))
        return [ByteRange(begin, end, None if at else cursor.line) for at, (begin, end) in enumerate(cuts)]
