"""This file opens a pandas DataFrame as a grid or as a table. The levels of its index count as its first columns."""

from abc import abstractmethod
from collections.abc import Generator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from afdask.errors import InputError, some
from afdask.formats.cells.numbers import as_text, is_text, number_style
from afdask.formats.context import Context
from afdask.formats.grid import TILE_VALUES, Cells, Corner, Grid, Stored, Table, bands, parse_cells
from afdask.formats.parts import Parts
from afdask.formats.text.described import count_described, report_described
from afdask.schema import Array
from afdask.storage.chunks import spans

# A DataFrame, and what its file records of some of its columns, by their places.
StoredFrame = tuple[pd.DataFrame, dict[int, Stored]]


def texts(values: Any) -> list[str]:
    """Return a Series, an Index or an array as tidy text."""
    return [as_text(value) for value in values.tolist()]


def frame_table(frame: pd.DataFrame, name: str, stored: dict[int, Stored] | None = None) -> Table:
    """Return a DataFrame as a table. `stored` holds what a file says of some columns beyond their dtypes."""
    levels = frame.index.nlevels
    dtypes = [column_of(frame, level).dtype for level in range(levels)] + list(frame.dtypes)
    known = dict(enumerate(map(_stored, dtypes))) | {levels + at: own for at, own in (stored or {}).items()}
    return Table(name, _header(frame), lambda at: texts(column_of(frame, at)), stored=known)


def _stored(dtype: Any) -> Stored:
    if isinstance(dtype, pd.CategoricalDtype):
        return Stored(levels=tuple(texts(dtype.categories)), is_ordered=bool(dtype.ordered))
    return Stored(is_number=dtype.kind in "fiu")


def parse_column(values: Any, name: str, decimal: str | None, column: int) -> Array:
    """Return as numbers a column that is not stored so, such as one that pandas read as text for one stray word."""
    cells = texts(values)
    written = [cell for cell, value in zip(cells, values.tolist(), strict=True) if isinstance(value, str)]
    style = number_style(written, name, decimal if len(written) == len(cells) else None, ".")
    return parse_cells(cells, style, lambda at: (at, column))


class FrameGrid(Grid):
    """The grid of a pandas DataFrame. All its rows form one run."""

    def __init__(self, frame: pd.DataFrame, name: str, context: Context) -> None:
        self.name, self.header = name, _header(frame)
        levels = frame.columns.nlevels
        self.other_headers = [_header(frame, level) for level in range(levels)] if levels > 1 else []
        described = _described_rows(frame)
        if described:
            report_described(described, name, context)
            self.other_headers = [*self.other_headers, *described]
            frame = frame.iloc[len(described) :]
        self._frame, self._decimal = frame, context.decimal
        self.heights, self._described = [len(frame)], len(described)
        self.label_columns = frame.index.nlevels
        self._dtypes = list(frame.dtypes)
        self.index_column = 0
        self.text_columns = list(range(self.label_columns)) + [
            self.label_columns + at
            for at, dtype in enumerate(self._dtypes)
            if dtype.kind not in "fiu" and is_text(texts(frame.iloc[:200, at]))
        ]

    def labels(self, columns: list[int]) -> list[list[str]]:
        return [texts(column_of(self._frame, column)) for column in columns]

    def row_batches(self, columns: list[int]) -> Generator[pd.DataFrame]:
        return frame_batches(self._frame, columns)

    def dtype(self, columns: Array) -> Any:
        single = all(str(self._dtypes[at]).lower() == "float32" for at in columns - self.label_columns)
        return np.float32 if single else np.float64

    def pieces(self, labels: list[int], columns: Array) -> dict[Corner, Any]:
        numbers = partial(frame_numbers, self._frame, self.name, self._decimal)
        cuts = bands(columns, TILE_VALUES // max(1, len(self._frame)))
        return {(0, band.start): partial(Cells, partial(numbers, columns[band])) for band in cuts}


class FrameParts(Parts):
    """A file whose parts a library loads as DataFrames."""

    @abstractmethod
    def frame(self, part: str) -> StoredFrame:
        """Return the named part as a DataFrame, with what the file records of its columns."""

    def grid(self, part: str) -> Grid:
        frame, stored = self._filled(part)
        for at, own in stored.items():
            own.report(f'{self.name}: "{frame.columns[at]}"', self.context)
        return FrameGrid(frame, self.name, self.context)

    def table(self, part: str) -> Table:
        frame, stored = self._filled(part)
        return frame_table(frame, self.name, stored)

    def _filled(self, part: str) -> StoredFrame:
        """Return a part as `frame` does, but refuse an empty one and report the columns that went unread."""
        frame, stored = self.frame(part)
        if frame.empty:
            which = f" ({part})" if part else ""
            raise InputError(f"{self.name} holds an empty table{which}. Check how it was made.")
        if unread := frame.attrs.pop("unread", None):
            self.context.notify(f"{self.name}: columns that hold lists or matrices went unread: {some(unread)}.")
        return frame, stored


def frame_batches(frame: pd.DataFrame, columns: list[int]) -> Generator[pd.DataFrame]:
    """Yield these columns of a DataFrame in batches of rows, titled by their numbers."""
    whole = {column: column_of(frame, column).array for column in columns}
    for rows in spans(len(frame), 2**17):
        yield pd.DataFrame({column: cells[rows] for column, cells in whole.items()})


def frame_numbers(frame: pd.DataFrame, name: str, decimal: str | None, columns: Array, unused: Array) -> Array:
    """Return these columns as float64. Words in the `unused` rows are passed over."""
    part = frame.iloc[:, columns - frame.index.nlevels]
    numeric = np.array([dtype.kind in "fiub" for dtype in part.dtypes])
    values = np.empty(part.shape, order="F")
    values[:, numeric] = part.iloc[:, numeric].to_numpy(np.float64, na_value=np.nan)
    for at in np.flatnonzero(~numeric):
        cells = part.iloc[:, at].to_numpy(object, copy=True)
        cells[unused] = None
        values[:, at] = parse_column(cells, name, decimal, columns[at])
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


def column_of(frame: pd.DataFrame, at: int) -> Any:
    """Return a column by its number, counting the levels of the index first."""
    levels = frame.index.nlevels
    return frame.index.get_level_values(at) if at < levels else frame.iloc[:, at - levels]
