"""The two things that every format is opened as: a grid of measurements, or a table of text."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from afdask.errors import InputError
from afdask.formats.cells.numbers import NumberStyle, tidy
from afdask.formats.context import Context
from afdask.formats.files import File
from afdask.schema import Array
from afdask.storage.chunks import spans

# A piece holds about this many values, which bounds the memory of reading.
TILE_VALUES = 2**21
# The names of the rows are held in memory.
MAX_ROWS = 20_000_000
# A piece is known by the number of its run of rows, and by the place of its first column among those asked for.
Corner = tuple[int, int]


class Place(Enum):
    """Where tasks can get at some values."""

    # Only this process has them, as it has a pandas DataFrame.
    CLIENT = auto()
    # They are in files, which workers may see too.
    ANYWHERE = auto()
    # They are in the user's own Dask collection, which may live on the cluster.
    SCHEDULER = auto()


class Stored(NamedTuple):
    """What a format records of a column, beside its cells."""

    # No decimal option may change the text of such a column.
    is_number: bool = False
    # Those of a category, as the file lists them. It stays a category even if they look like numbers.
    levels: tuple[str, ...] = ()
    is_ordered: bool = False
    # The value that each level is the label of.
    codes: tuple[Any, ...] = ()
    # What to say after the column's name, if the column is used.
    notice: str = ""
    warning: str = ""

    def report(self, title: str, context: Context) -> None:
        if self.notice:
            context.notify(f"{title} {self.notice}")
        if self.warning:
            context.warn(f"{title} {self.warning}")


@dataclass
class Table:
    """A small table. `cells` gives one column as tidy text; `usual_mark` is as in `number_style`."""

    name: str
    header: list[str]
    cells: Callable[[int], list[str]]
    usual_mark: str | None = "."
    stored: dict[int, Stored] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.cells = cache(self.cells)

    @property
    def categorical(self) -> set[int]:
        return {column for column, stored in self.stored.items() if stored.levels}


class Labels(NamedTuple):
    """Some columns of a run of rows, as tidy text. `extent` is what the grid's `settled` wants to know of the run."""

    columns: list[list[str]]
    extent: Any = None


class Cells(NamedTuple):
    """A piece that has been opened.

    `numbers` returns its values (row, column), given the rows that go unused and so may hold words. It raises
    `BadCell`. Both count rows from the start of the run.
    """

    numbers: Callable[[Array], Array]
    labels: Any = None


class BadCell(Exception):
    """Text among the measurements. The caller knows what `row` and `column` stand for."""

    def __init__(self, row: int, column: int, text: str, advice: str) -> None:
        self.row, self.column, self.text, self.advice = row, column, text, advice


class Grid(ABC):
    """Named columns, of which a few hold labels and the rest numbers. Samples may run either way."""

    name: str
    header: list[str]
    # Further rows or levels of names, any of which may be the one that identifies the samples.
    other_headers: Sequence[list[str]] = ()
    # The columns that hold text, and the one that the format itself marks as naming the rows.
    text_columns: list[int]
    index_column: int | None = None
    # How many leading columns the format keeps apart from its matrix, such as the levels of an index.
    label_columns: int = 0
    # Other such columns, wherever they stand.
    key_columns: frozenset[int] = frozenset()
    usual_mark: str | None = "."
    # "columns" where the format fixes it, and the sample table that it carries, with a row for each of those columns.
    samples_in: str | None = None
    table: Table | None = None
    # The `Parts` of a file that may hold other tables too.
    parts: Any = None
    # False for arrays, which cannot be long tables.
    has_rows_of_cells = True
    # The columns after the labels, if the source holds them as a Dask array of numbers.
    dask_array: Any = None
    # Whether the option `layer` chose it among several.
    has_layers = False
    place = Place.CLIENT
    # For a store whose pieces are cheap to read again, a file by which a task can tell that it sees the store.
    store: File | None = None
    # The number of rows in each run. Where tasks read the labels, it is empty until they have.
    heights: Sequence[int] = ()

    @abstractmethod
    def pieces(self, labels: list[int], columns: Array) -> dict[Corner, Any]:
        """Return pieces that cover the rising `columns` once. Each is a function that opens it, or a ``Delayed`` one.

        If the columns `labels` are asked for, the first piece of each run has them, also when `columns` is empty.
        """

    def labels(self, columns: list[int]) -> list[list[str]]:
        """Return the whole of these columns as tidy text, in a grid whose `heights` are known from the start."""
        raise NotImplementedError

    def settled(self, columns: list[int], found: list[Labels | InputError]) -> list[Labels]:
        """Return the labels of each run, given what the tasks `found`. Runs with other labels are read again."""
        for outcome in found:
            if isinstance(outcome, InputError):
                raise outcome
        return [outcome for outcome in found if isinstance(outcome, Labels)]

    def expected_rows(self) -> int:
        """Return about how many rows there are, without reading them."""
        return sum(self.heights)

    def row_batches(self, columns: list[int]) -> Generator[pd.DataFrame]:
        """Yield these columns as they are stored, under their numbers and some rows at a time, if they are in rows."""
        raise NotImplementedError

    def dtype(self, columns: Array) -> Any:
        """float32 if these columns are stored so, and otherwise float64."""
        return np.float64


def require_few_rows(count: int, name: str) -> None:
    """Refuse a matrix before its rows are read. A few more than the limit may be comments or titles."""
    if count > 1.001 * MAX_ROWS:
        raise InputError(f"{name} has over {MAX_ROWS:,} rows, which is the limit for genes. Analyse a part of it.")


def bands(columns: Array, width: int) -> list[slice]:
    """Cut the columns into bands of this width. No columns give one empty band, for the labels."""
    return spans(len(columns), max(1, width)) or [slice(0, 0)]


def parse_cells(cells: Sequence[str], style: NumberStyle, place: Callable[[int], tuple[int, int]]) -> Array:
    """The cells as numbers. `place` gives the row and column of a cell from its position."""
    values = [style.parse(cell) for cell in cells]
    if None in values:
        at = values.index(None)
        raise BadCell(*place(at), tidy(cells[at]), style.advice(tidy(cells[at])))
    return np.array(values, dtype=np.float64)


def column_title(header: Sequence[str], column: int) -> str:
    """The name of a column, or its number where it has none."""
    return header[column] or f"column {column + 1}"
