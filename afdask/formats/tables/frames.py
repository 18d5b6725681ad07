"""This file opens a pandas or Dask DataFrame as a grid or a table. The levels of its index are its first columns."""

import itertools
import zlib
from collections.abc import Generator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from afdask.errors import InputError
from afdask.formats.cells.numbers import as_text, is_text, texts
from afdask.formats.context import Context
from afdask.formats.grid import (
    BATCH_ROWS,
    TILE_VALUES,
    Cells,
    Corner,
    Grid,
    Labels,
    Place,
    Stored,
    Table,
    bands,
    parse_column,
)
from afdask.formats.text.dialect import count_described, report_described
from afdask.runtime.compute import compute
from afdask.runtime.graphs import task, tasks
from afdask.schema import Array
from afdask.storage.chunks import spans

_PREVIEW_ROWS = 200


def frame_table(frame: pd.DataFrame, name: str, stored: dict[int, Stored] | None = None) -> Table:
    """Return a DataFrame as a table. `stored` holds what a file says of some columns beyond their dtypes."""
    levels = frame.index.nlevels
    dtypes = [_column(frame, level).dtype for level in range(levels)] + list(frame.dtypes)
    known = dict(enumerate(map(_stored, dtypes))) | {levels + at: own for at, own in (stored or {}).items()}
    return Table(name, _header(frame), lambda at: texts(_column(frame, at)), stored=known)


def _stored(dtype: Any) -> Stored:
    if isinstance(dtype, pd.CategoricalDtype):
        return Stored(levels=tuple(texts(dtype.categories)), is_ordered=bool(dtype.ordered))
    return Stored(is_number=dtype.kind in "fiu")


class FrameGrid(Grid):
    """The grid of a pandas DataFrame. All its rows form one run."""

    index_column = 0

    def __init__(self, frame: pd.DataFrame, name: str, context: Context) -> None:
        self.name, self.header, self._decimal = name, _header(frame), context.decimal
        described, levels = _described_rows(frame), frame.columns.nlevels
        report_described(described, name, context)
        self.other_headers = [_header(frame, level) for level in range(levels) if levels > 1] + described
        self._frame, self._skipped, self._dtypes = frame.iloc[len(described) :], len(described), list(frame.dtypes)
        self.heights, self.key_columns = [len(self._frame)], range(frame.index.nlevels)
        head = self._frame.iloc[:_PREVIEW_ROWS]
        others = (at for at, dtype in enumerate(self._dtypes, len(self.key_columns)) if dtype.kind not in "fiu")
        self.text_columns = [*self.key_columns, *(at for at in others if is_text(texts(_column(head, at))))]

    def labels(self, columns: list[int]) -> list[list[str]]:
        return [texts(_column(self._frame, column)) for column in columns]

    def row_batches(self, columns: list[int]) -> Generator[pd.DataFrame]:
        return _batches(self._frame, columns)

    def is_float32(self, columns: Array) -> bool:
        return all(str(self._dtypes[at]).lower() == "float32" for at in columns - len(self.key_columns))

    def pieces(self, labels: list[int], columns: Array) -> dict[Corner, Any]:
        numbers = partial(_numbers, self._frame, self.name, self._decimal)
        cuts = bands(columns, TILE_VALUES // max(1, len(self._frame)))
        return {(0, band.start): partial(Cells, partial(numbers, columns[band])) for band in cuts}


class DaskFrameGrid(FrameGrid):
    """The grid of a Dask DataFrame, with a run for each partition. Its first rows decide which columns hold text."""

    place = Place.SCHEDULER

    def __init__(self, frame: Any, name: str, context: Context) -> None:
        self._parts, rows = frame.to_delayed(), 0
        while self._parts and not rows:
            ((rows, head),) = compute("Reading the first rows", [task("first rows", _head, self._parts[0])])
            self._parts = self._parts if rows else self._parts[1:]
        if not rows or head.empty:
            raise InputError("The expression is an empty DataFrame. Check how it was made.")
        super().__init__(head, name, context)
        self.heights, self.estimated_rows = (), rows * len(self._parts)
        # The columns of labels, and each partition's checksum of them, once they have been read.
        self._labels: list[int] = []
        self._checksums: list[int | None] = [None] * len(self._parts)

    def pieces(self, labels: list[int], columns: Array) -> dict[Corner, Any]:
        shared = (labels or self._labels, columns, self.name, self._decimal)
        arguments = [
            (_open_partition, part, 0 if run else self._skipped, self._checksums[run], *shared)
            for run, part in enumerate(self._parts)
        ]
        return {(run, 0): opener for run, opener in enumerate(tasks("partition", partial, arguments))}

    def settled(self, columns: list[int], found: list[Labels | InputError]) -> list[Labels]:
        """Return the labels, with the rows renumbered if a nameless index starts again in each partition."""
        settled = super().settled(columns, found)
        self._labels, self._checksums = columns, [labels.extent for labels in settled]
        indexes = [labels.columns[0] for labels in settled]
        is_numbered = self._frame.index.names == [None] and self._frame.index.dtype.kind in "iu"
        are_distinct = is_numbered and all(len(set(index)) == len(index) for index in indexes)
        if are_distinct and len(set().union(*indexes)) < sum(map(len, indexes)):
            numbers = itertools.count()
            for index in indexes:
                index[:] = [str(next(numbers)) for _ in index]
        return settled

    def row_batches(self, columns: list[int]) -> Generator[pd.DataFrame]:
        for run, part in enumerate(self._parts):
            yield from _batches(compute("Reading", [part])[0].iloc[0 if run else self._skipped :], columns)


def _head(frame: pd.DataFrame) -> tuple[int, pd.DataFrame]:
    """Return the number of rows in a partition, and its first rows."""
    return len(frame), frame.iloc[:_PREVIEW_ROWS].copy()


def _open_partition(
    frame: pd.DataFrame, skipped: int, checksum: int | None, labels: list[int], columns: Array, name: str, decimal: Any
) -> Cells:
    """Open a partition without its first `skipped` rows. Its labels must match the `checksum` of an earlier reading."""
    frame = frame.iloc[skipped:]
    found = [texts(_column(frame, column)) for column in labels]
    own = zlib.crc32(repr(found).encode())
    if checksum not in (None, own):
        raise InputError(
            f"{name} gave other rows, or another order, when it was computed again. Call its persist() first."
        )
    return Cells(partial(_numbers, frame, name, decimal, columns), Labels(found, own))


def _batches(frame: pd.DataFrame, columns: list[int]) -> Generator[pd.DataFrame]:
    whole = {column: _column(frame, column).array for column in columns}
    for rows in spans(len(frame), BATCH_ROWS):
        yield pd.DataFrame({column: cells[rows] for column, cells in whole.items()})


def _numbers(frame: pd.DataFrame, name: str, decimal: str | None, columns: Array, unused: Array) -> Array:
    """Return these columns as float64. Words in the `unused` rows are passed over."""
    part = frame.iloc[:, columns - frame.index.nlevels]
    numeric = np.array([dtype.kind in "fiub" for dtype in part.dtypes])
    values = np.empty(part.shape, order="F")
    values[:, numeric] = part.iloc[:, numeric].to_numpy(np.float64, na_value=np.nan)
    for at in np.flatnonzero(~numeric):
        values[:, at] = parse_column(part.iloc[:, at], columns[at], unused, name, decimal)
    return values


def _described_rows(frame: pd.DataFrame) -> list[list[str]]:
    """Return the first rows as text if they describe the columns. Such rows make pandas store most columns as text."""
    if frame.shape[1] <= 2 * sum(dtype.kind in "fiub" for dtype in frame.dtypes):
        return []
    first = frame.iloc[: max(3, min(50, 100_000 // frame.shape[1]))]
    labels = [texts(first.index.get_level_values(level)) for level in range(first.index.nlevels)]
    rows = [[*names, *texts(row)] for *names, row in zip(*labels, first.to_numpy(object), strict=True)]
    return rows[: count_described(rows)]


def _header(frame: pd.DataFrame, level: int | None = None) -> list[str]:
    """Return the titles of the index's levels, and then the names of the columns.

    If the names have several levels and no `level` is given, the first level that tells all columns apart is used. If
    there is none, the levels are joined.
    """
    levels = ["" if title is None else as_text(title) for title in frame.index.names]
    names = [texts(frame.columns.get_level_values(at)) for at in range(frame.columns.nlevels)]
    together = (" ".join(filter(None, parts)) for parts in zip(*names, strict=True))
    distinct = (own for own in names if len(set(own)) == len(own))
    columns = names[level] if level is not None else next(distinct, []) or list(together)
    # set_index(drop=False) leaves a column in the index too, and read_csv calls a nameless column "Unnamed: 0".
    return ["" if title in columns else title for title in levels] + [
        "" if column == "Unnamed: 0" else column for column in columns
    ]


def _column(frame: pd.DataFrame, at: int) -> Any:
    """Return a column by its number, counting the levels of the index first."""
    levels = frame.index.nlevels
    return frame.index.get_level_values(at) if at < levels else frame.iloc[:, at - levels]
