"""Every format is opened as one of the two classes here: a `Grid` of measurements, or a `Table` of text.

A grid may be too large for memory, so it is cut into pieces that tasks read. A run is a set of consecutive rows, a band
is a set of columns, and a piece is one band of one run. Labels are the columns that hold names or annotations. Text is
called tidy once it has been through `cells.numbers.tidy`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from afdask.errors import InputError
from afdask.formats.cells.numbers import NumberStyle, number_style, texts, tidy
from afdask.formats.context import Context
from afdask.formats.files import File
from afdask.schema import Array
from afdask.storage.chunks import spans

# A piece holds about this many values, which bounds the memory of reading.
TILE_VALUES = 2**21
# A long table is read in batches of this many rows.
BATCH_ROWS = 2**17
# The names of the rows are held in memory.
MAX_ROWS = 20_000_000
# The key of a piece: the number of its run of rows, and the position of its first column among those asked for.
Corner = tuple[int, int]


class Place(Enum):
    """Where a grid's values are, which decides who can read them."""

    # The values are in this process only, as those of a pandas DataFrame are.
    CLIENT = auto()
    # The values are in files, which workers may see too.
    ANYWHERE = auto()
    # The values are in the user's own Dask collection, which may live on the cluster.
    SCHEDULER = auto()


class Stored(NamedTuple):
    """What a format records of a column, beside its cells."""

    # Whether the column is stored as numbers, so that the option `decimal` does not apply to it.
    is_number: bool = False
    # The levels of a category, as the file lists them. The column stays a category even if they look like numbers.
    levels: tuple[str, ...] = ()
    is_ordered: bool = False
    # The stored value for which each level is the label.
    codes: tuple[Any, ...] = ()
    # What to say after the column's name, if the column is used.
    notice: str = ""
    warning: str = ""

    def report(self, title: str, context: Context) -> None:
        """Give the column's notice and warning, if it has any, after the column's `title`."""
        if self.notice:
            context.notify(f"{title} {self.notice}")
        if self.warning:
            context.warn(f"{title} {self.warning}")


@dataclass
class Table:
    """A table that fits in memory. `cells` returns one column as tidy text, given the column's number.

    `usual_mark` is the decimal mark to assume where no cell proves one, or None if both marks are in doubt.
    """

    name: str
    header: list[str]
    cells: Callable[[int], list[str]]
    usual_mark: str | None = "."
    stored: dict[int, Stored] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.cells = cache(self.cells)

    @property
    def categorical(self) -> set[int]:
        """The numbers of the columns that the file stores as categories."""
        return {column for column, stored in self.stored.items() if stored.levels}


class Labels(NamedTuple):
    """The label columns of one run as tidy text. `extent` is whatever else `Grid.settled` needs to know of the run."""

    columns: list[list[str]]
    extent: Any = None


class Cells(NamedTuple):
    """A piece of a grid that has been opened.

    `numbers` returns the piece's values, of shape (rows, columns), or raises `BadCell`. Its argument lists the rows
    that go unused and may therefore hold words. Rows are counted from the start of the run.
    """

    numbers: Callable[[Array], Array]
    labels: Any = None


class BadCell(Exception):
    """A cell among the measurements holds text. The caller turns `row` and `column` into names for the message."""

    def __init__(self, row: int, column: int, text: str, advice: str) -> None:
        self.row, self.column, self.text, self.advice = row, column, text, advice

    def error(self, cell: str) -> InputError:
        """Return the error for the user, given words that name the `cell`."""
        return InputError(f'{cell} is "{self.text[:60]}", which is not a number. {self.advice}')


class Grid(ABC):
    """Named columns, of which a few hold labels and the rest numbers. Samples may run either way."""

    name: str
    header: list[str]
    # Further rows or levels of names, any of which may be the one that identifies the samples.
    other_headers: Sequence[list[str]] = ()
    text_columns: list[int]
    # The text columns that the format keeps apart from its matrix, such as the levels of an index or the keys of
    # Parquet partitions, and the one that it marks as naming the rows.
    key_columns: Sequence[int] = ()
    index_column: int | None = None
    # The decimal mark to assume where no cell proves one, or None if the file gives reason to doubt both marks.
    usual_mark: str | None = "."
    # This is "columns" if the format says that the samples are in the columns.
    samples_in: str | None = None
    # The sample table that the file carries, with a row for each column of the matrix.
    table: Table | None = None
    # The `Parts` of a file that may hold other tables too.
    parts: Any = None
    # This is False for arrays, which cannot be long tables.
    has_rows_of_cells = True
    # The columns after the keys, if the source holds them as a Dask array of numbers.
    dask_array: Any = None
    # Whether the option `layer` applies to the source.
    has_layers = False
    place = Place.CLIENT
    # For a store whose pieces are cheap to read again, a file by which a task can tell that it sees the store.
    store: File | None = None
    # The number of rows in each run. Where tasks read the labels, it is empty until they have.
    heights: Sequence[int] = ()
    estimated_rows = 0

    @abstractmethod
    def pieces(self, labels: list[int], columns: Array) -> dict[Corner, Any]:
        """Return pieces that cover each of the sorted `columns` once, as functions that return `Cells`.

        A function may be wrapped in a ``Delayed``. If the columns `labels` are asked for, the first piece of each run
        has them, even when `columns` is empty.
        """

    def labels(self, columns: list[int]) -> list[list[str]]:
        """Return the whole of these columns as tidy text, in a grid whose `heights` are known from the start."""
        raise NotImplementedError

    def settled(self, columns: list[int], found: list[Labels | InputError]) -> list[Labels]:
        """Return the final labels of each run, given what the tasks `found`. A format may correct them here."""
        for outcome in found:
            if isinstance(outcome, InputError):
                raise outcome
        return [outcome for outcome in found if isinstance(outcome, Labels)]

    def expected_rows(self) -> int:
        """Return about how many rows there are, without reading them."""
        return sum(self.heights) or self.estimated_rows

    def row_batches(self, columns: list[int]) -> Generator[pd.DataFrame]:
        """Yield these columns of a long table in batches of rows, as they are stored and titled by their numbers."""
        raise NotImplementedError

    def is_float32(self, columns: Array) -> bool:
        """Return whether all these columns are stored as float32. Any others are read as float64."""
        return False


def require_few_rows(count: int, name: str) -> None:
    """Refuse a matrix with too many rows. A small excess passes, since `count` may include comments and titles."""
    if count > 1.001 * MAX_ROWS:
        raise InputError(f"{name} has over {MAX_ROWS:,} rows, which is the limit for genes. Analyse a part of it.")


def bands(columns: Array, width: int) -> list[slice]:
    """Return slices that cut the columns into bands of this width. No columns give one empty band, for the labels."""
    return spans(len(columns), max(1, width)) or [slice(0, 0)]


def parse_cells(cells: Sequence[str], style: NumberStyle, place: Callable[[int], tuple[int, int]]) -> Array:
    """Return the cells as numbers, or raise `BadCell`. `place` maps a cell's position to its row and column."""
    values = [style.parse(cell) for cell in cells]
    if None in values:
        at = values.index(None)
        raise BadCell(*place(at), tidy(cells[at]), style.advice(tidy(cells[at])))
    return np.array(values, dtype=np.float64)


def parse_column(values: Any, column: int, unused: Array, name: str, decimal: str | None) -> Array:
    """Return as numbers a column that is not stored so, such as one that pandas read as text for one stray word.

    The rows `unused` may hold words. `column` is the number of the column in the grid called `name`.
    """
    values = np.array(values, object)
    values[unused] = None
    cells = texts(values)
    written = [cell for cell, value in zip(cells, values, strict=True) if cell and isinstance(value, str)]
    style = number_style(written, name, decimal if len(written) == sum(map(bool, cells)) else None, ".")
    return parse_cells(cells, style, lambda at: (at, column))


def column_title(header: Sequence[str], column: int) -> str:
    """Return the name of a column, or its number if it has no name."""
    return header[column] or f"column {column + 1}"
