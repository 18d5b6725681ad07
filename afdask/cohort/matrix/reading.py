"""Read a grid with one task for each of its pieces.

A task reads its piece's labels. If the samples' columns are known beforehand, the task reads the numbers too. Which
rows are genes is known only from all the labels, so a piece that turns out to hold other rows is read again.
"""

import zlib
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from afdask.cohort.matrix.blocks import STRIPE_BYTES, Blocks, Tile, joined, put, stripe
from afdask.cohort.matrix.summaries import ValueSummary
from afdask.cohort.matrix.workplace import Workplace, compute_in, is_small
from afdask.errors import InputError
from afdask.formats.cells.missing import report_words, words_met
from afdask.formats.context import Context
from afdask.formats.files import File, OutOfReach
from afdask.formats.grid import BadCell, Cells, Corner, Grid, Labels, Place
from afdask.runtime.graphs import tasks
from afdask.schema import Array
from afdask.storage.chunks import block_genes
from afdask.storage.location import Location

# The tiles of a matrix, each with a summary of its values.
Tiles = list[tuple[Tile, ValueSummary]]


class _Target(NamedTuple):
    """How tasks store the numbers that they read. `transposed` says that the grid's rows are samples.

    Tiles go to the `folder`, or to memory if that is None. With `in_place`, tiles are not copied, and are read from the
    grid's own store whenever they are needed.
    """

    dtype: Any
    transposed: bool = False
    folder: Location | None = None
    in_place: bool = False


class _PieceResult(NamedTuple):
    """What a task found in its piece.

    `numbers` is a tile with its summary, or None. `fault` is the error that stopped the task, if any. `words` are the
    words that stood for missing numbers.
    """

    labels: Labels | None
    numbers: Any = None
    fault: Any = None
    words: frozenset[str] = frozenset()


class Reader:
    """Reads a grid in two steps: first its `labels`, and then its `matrix`."""

    def __init__(self, grid: Grid, workplace: Workplace, context: Context) -> None:
        self.grid, self.workplace, self._context = grid, workplace, context
        self._read_with_labels: dict[Corner, _PieceResult] = {}

    def labels(self, wanted: list[int], columns: Array | None = None) -> list[list[str]]:
        """Return the columns `wanted` as text. `columns` are the samples' columns, if they are known already."""
        if (grid := self.grid).heights:  # The labels are in memory.
            return grid.labels(wanted)
        columns, no_rows = (np.empty(0, int), None) if columns is None else (columns, np.empty(0, int))
        dtype = self._dtype(columns)
        self.workplace.make_room(grid.expected_rows() * len(columns) * dtype.itemsize, grid.place)
        pieces = {corner: (opener, no_rows) for corner, opener in grid.pieces(wanted, columns).items()}
        outcomes = self._read(pieces, _Target(dtype, folder=self.workplace.matrix_folder))
        found = [outcome.labels or outcome.fault for (_, column), outcome in outcomes.items() if column == 0]
        settled = grid.settled(wanted, found)
        grid.heights = [len(labels.columns[0]) for labels in settled]
        # A matrix that is larger than its first rows promised is read again, into a folder.
        if self.workplace.matrix_folder or is_small(sum(grid.heights) * len(columns) * dtype.itemsize):
            self._read_with_labels = {
                (run, column): outcome
                for (run, column), outcome in outcomes.items()
                if outcome.numbers and settled[run] is found[run]
            }
        return [list(chain.from_iterable(labels.columns[at] for labels in settled)) for at in range(len(wanted))]

    def matrix(self, rows: Array, columns: Array, transposed: bool) -> tuple[Blocks, Tiles]:
        """Return these rows and columns as a matrix (gene, sample), and its tiles. Raises `BadCell`."""
        workplace, dtype = self.workplace, self._dtype(columns)
        if self.grid.dask_array is not None:
            return self._from_dask_array(rows, columns, transposed)
        shape = (len(columns), len(rows)) if transposed else (len(rows), len(columns))
        size = shape[0] * shape[1] * dtype.itemsize
        if not (transposed or is_small(size)) and self._can_stay(shape[1] * dtype.itemsize):
            self._context.connect()
            with suppress(OutOfReach):  # The workers do not see the store, so it is copied.
                found = self._tiles(rows, columns, _Target(dtype, in_place=True), {})
                array = joined([tile for tile, _ in found], shape, dtype, whole=True)
                return Blocks(array, workplace, Place.ANYWHERE), found
        workplace.make_room(size, self.grid.place)
        found = self._tiles(rows, columns, _Target(dtype, transposed, workplace.matrix_folder), self._read_with_labels)
        return Blocks(joined([tile for tile, _ in found], shape, dtype), workplace, workplace.place(size)), found

    def few(self, rows: Array, columns: Array, transposed: bool) -> Array:
        """Return a few genes as an array (gene, sample) in memory. Raises `BadCell`."""
        genes, samples = (len(columns), len(rows)) if transposed else (len(rows), len(columns))
        found = self._tiles(rows, columns, _Target(self._dtype(columns), transposed), {})
        return stripe([tile for tile, _ in found], 0, genes, samples, np.float64)

    def _from_dask_array(self, rows: Array, columns: Array, transposed: bool) -> tuple[Blocks, Tiles]:
        """Return part of the user's own Dask array. Only the first block is read now, as the one tile."""
        array = self.grid.dask_array
        array = array if len(columns) == array.shape[1] else array[:, columns - len(self.grid.key_columns)]
        array = array if len(rows) == array.shape[0] else array[rows]
        array = (array.T if transposed else array).astype(self._dtype(columns))
        blocks = Blocks(array.rechunk((block_genes(array.shape[1]), -1)), self.workplace, Place.SCHEDULER)
        (first,) = blocks.compute("Reading the first genes", blocks.lazy[:1])
        return blocks, [(put(first, None), ValueSummary.of(first))]

    def _dtype(self, columns: Array) -> Any:
        return np.dtype(np.float32 if self.grid.is_float32(columns) else np.float64)

    def _can_stay(self, row_bytes: int) -> bool:
        """Return whether the matrix can be used from the grid's own store, without a copy.

        The store must not be temporary, and each of its runs of rows must fit in a task. A local store is copied if
        scratch is in an object store, since the workers then may not see this machine's disk.
        """
        store, scratch = self.grid.store, self._context.scratch
        if store is None or (store.location.is_local and scratch is not None and not scratch.is_local):
            return False
        is_temporary = any(map(store.path.is_relative_to, self._context.temporary_folders))
        return max(self.grid.heights) * row_bytes <= STRIPE_BYTES and not is_temporary

    def _tiles(self, rows: Array, columns: Array, target: _Target, known: dict[Corner, _PieceResult]) -> Tiles:
        """Return the tiles of these rows and columns, each with its position in the matrix.

        A piece whose result is `known` from reading the labels is not read again, if all its rows are wanted.
        """
        starts = np.cumsum([0, *self.grid.heights]).tolist()
        wanted = np.zeros(starts[-1], bool)
        wanted[rows] = True
        wanted_in_run = np.split(wanted, starts[1:-1])
        before = np.searchsorted(rows, starts).tolist()  # The number of wanted rows before each run.
        outcomes = {corner: outcome for corner, outcome in known.items() if wanted_in_run[corner[0]].all()}
        is_read = sum(np.prod(each.numbers[0].shape) for each in outcomes.values()) == len(rows) * len(columns)
        pieces = {
            corner: (opener, np.flatnonzero(~wanted_in_run[corner[0]]))
            for corner, opener in ({} if is_read else self.grid.pieces([], columns)).items()
            if corner not in outcomes and wanted_in_run[corner[0]].any()
        }
        outcomes |= self._read(pieces, target)
        report_words({word for each in outcomes.values() for word in each.words}, self.grid.name, self._context)
        found = []
        for (run, column), (_, numbers, fault, _) in sorted(outcomes.items()):
            if isinstance(fault, BadCell):
                fault.row += starts[run]
            if numbers is None:
                raise fault
            gene, sample = (column, before[run]) if target.transposed else (before[run], column)
            tile, summary = numbers
            found.append((tile._replace(row=gene, column=sample), summary))
        return found

    def _read(self, pieces: dict[Corner, tuple[Any, Any]], target: _Target) -> dict[Corner, _PieceResult]:
        """Run a task for each piece. A piece is given as the function that opens it, and the rows to leave out."""
        grid = self.grid
        place = Place.SCHEDULER if target.in_place else grid.place
        if place is Place.ANYWHERE:
            place = self.workplace.place(grid.expected_rows() * len(grid.header) * target.dtype.itemsize)
        lazy = tasks("Reading", _read_piece, [(*piece, target, grid.store) for piece in pieces.values()])
        return dict(zip(pieces, compute_in(place, "Reading", lazy), strict=True))


def _read_piece(opener: Any, unused: Array | None, target: _Target, store: File | None) -> _PieceResult:
    """Read a piece's labels, and its numbers too unless `unused` is None.

    Faults are returned, so that the client can report the first in the file, whichever task finished first.
    """
    labels = None
    try:
        cells = opener()
        labels = cells.labels
        with words_met() as words:
            if unused is None or not (values := _values(cells, unused, target)).size:
                return _PieceResult(labels)
        if target.in_place:
            tile = Tile(values.shape, partial(_read_again, opener, unused, target, store, zlib.crc32(values.data)))
        else:
            tile = put(values, target.folder)
        return _PieceResult(labels, (tile, ValueSummary.of(values)), words=frozenset(words))
    except OutOfReach:
        raise
    except (InputError, BadCell) as fault:
        return _PieceResult(labels, fault=fault.with_traceback(None))
    finally:
        if store is not None:
            store.require_unchanged()


def _values(cells: Cells, unused: Array, target: _Target) -> Array:
    """Return a piece's numbers (gene, sample), without its `unused` rows."""
    values = cells.numbers(unused)
    values = np.delete(values, unused, axis=0) if len(unused) else values
    return np.ascontiguousarray(values.T if target.transposed else values, target.dtype)


def _read_again(opener: Any, unused: Array, target: _Target, store: Any, checksum: int, rows: slice) -> Array:
    """Return rows of a tile that stayed in its store. Zarr reads a lost chunk as empty, hence the checksum."""
    values = _values(opener(), unused, target)
    if zlib.crc32(values.data) != checksum:
        raise OutOfReach(
            f"{store.name} has changed since the cohort was read from it, or a worker does not see it. Read the "
            "cohort again while the cluster is connected, or make a copy that lasts with import_cohort."
        )
    return values[rows]
