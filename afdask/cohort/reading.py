"""A grid, read by one task for each piece.

A task reads its piece's labels and, where the columns of the samples are known beforehand, its numbers too. Which rows
are genes is known only from all the labels, so a piece that turns out to hold other rows is read again.
"""

import math
import zlib
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from afdask.cohort.blocks import Blocks
from afdask.cohort.context import CohortContext
from afdask.cohort.scale_advice import ValueSummary
from afdask.cohort.tiles import STRIPE_BYTES, Tile, joined, put
from afdask.cohort.transforms import TRANSFORMS
from afdask.cohort.workplace import Workplace, is_small, run
from afdask.errors import InputError, notify
from afdask.formats.files import File, OutOfReach
from afdask.formats.grid import BadCell, Cells, Grid, Labels, Piece
from afdask.runtime.graphs import tasks
from afdask.schema import Array
from afdask.storage.chunks import block_genes
from afdask.storage.location import Location

_NONE = np.empty(0, np.intp)


class BadValue(Exception):
    """An infinity, or a negative value where logarithms are to be taken. Its arguments are gene, sample and value."""


class _Order(NamedTuple):
    """What all the tasks of one reading are told. With `turned`, the grid's rows are samples."""

    dtype: Any
    turned: bool
    takes_logarithms: bool
    store: File | None
    folder: Location | None = None
    in_place: bool = False


class _Outcome(NamedTuple):
    labels: Labels | None = None
    tile: Tile | None = None
    summary: ValueSummary | None = None
    fault: Any = None


class Reader:
    """Reads first the `labels` of a grid, and then its `matrix`."""

    def __init__(self, grid: Grid, workplace: Workplace, context: CohortContext) -> None:
        self.grid, self.workplace, self._context = grid, workplace, context
        self.takes_logarithms = TRANSFORMS[context.transform or "none"].takes_logarithms
        # The columns that were read with the labels, where they went, and the outcomes by run and first column.
        self._early: tuple[Array, Location | None, dict[tuple[int, int], _Outcome]] = (_NONE, None, {})

    def labels(self, wanted: list[int], columns: Array | None) -> list[list[str]]:
        """Return the whole of the columns `wanted`. `columns` are those of the samples, if that is known."""
        grid = self.grid
        if grid.heights is not None:
            return grid.labels(wanted)
        numbers = _NONE if columns is None else columns
        pieces, order = list(grid.pieces(wanted, numbers)), self._order(numbers, turned=False)
        size = grid.expected_rows() * (len(numbers) or len(grid.header)) * order.dtype.itemsize
        folder, here = self._place(size)
        outcomes = self._read(
            pieces, [None if columns is None else _NONE] * len(pieces), order._replace(folder=folder), here
        )
        first = [outcome for piece, outcome in zip(pieces, outcomes, strict=True) if piece.band.start == 0]
        settled = grid.settled(wanted, [outcome.labels or outcome.fault for outcome in first])
        grid.heights = [len(labels.columns[0]) for labels in settled]
        sound = {
            (piece.run, piece.band.start): outcome._replace(labels=None)
            for piece, outcome in zip(pieces, outcomes, strict=True)
            if outcome.tile and settled[piece.run] is first[piece.run].labels
        }
        self._early = numbers, folder, sound
        found: list[list[str]] = [[] for _ in wanted]
        for labels in settled:
            for cells, more in zip(found, labels.columns, strict=True):
                cells += more
        return found

    def matrix(self, rows: Array, columns: Array, turned: bool) -> tuple[Blocks, list[tuple[int, ValueSummary]]]:
        """Return these rows and columns as a matrix (gene, sample), and each tile's first sample and summary.

        Raises `BadCell` with a place in the grid, and `BadValue` with a place in the matrix.
        """
        order, (early_columns, folder, early) = self._order(columns, turned), self._early
        shape = (len(columns), len(rows)) if turned else (len(rows), len(columns))
        size, found = shape[0] * shape[1] * order.dtype.itemsize, None
        if self._can_stay(columns, shape[1], order) and not is_small(size):
            self._context.connect()
            with suppress(OutOfReach):  # The workers do not see the store, so it is copied.
                found = self._tiles(rows, columns, order._replace(in_place=True), {}, here=False)
        whole, here = found is not None, False
        if found is None:
            if not np.array_equal(columns, early_columns) or (folder is None and not is_small(size)):
                folder, early = self._place(size)[0], {}
            self.workplace.matrix_folder, here = folder, folder is None or bool(self.workplace.refusal)
            found = self._tiles(rows, columns, order._replace(folder=folder), early, here)
        self._early = (_NONE, None, {})
        array = joined([tile for tile, _ in found], shape, order.dtype, block_genes(shape[1]), whole=whole)
        return Blocks(array, self.workplace, here), [(tile.column, summary) for tile, summary in found]

    def few(self, rows: Array, columns: Array, turned: bool) -> Array:
        """Return a few genes (gene, sample) in memory, whatever their values. Raises `BadCell`."""
        order = self._order(columns, turned)._replace(takes_logarithms=False)
        values = np.empty((len(columns), len(rows)) if turned else (len(rows), len(columns)))
        here = is_small(sum(self.grid.heights or ()) * len(self.grid.header) * order.dtype.itemsize)
        for ((height, width), load, row, column), _ in self._tiles(rows, columns, order, {}, here):
            values[row : row + height, column : column + width] = load(slice(None))
        return values

    def _order(self, columns: Array, turned: bool) -> _Order:
        dtype = np.dtype(self.grid.dtype(columns) if len(columns) else np.float64)
        return _Order(dtype, turned, self.takes_logarithms, self.grid.store)

    def _place(self, size: int) -> tuple[Location | None, bool]:
        """Return the folder for a matrix of this size, and whether its tasks must run in this process."""
        folder = self.workplace.folder(size, "the expression matrix")
        refusal = None if folder is None else self.workplace.refusal
        if refusal and (self.workplace.store is None or self.grid.needs_scheduler):
            raise refusal
        if refusal:
            notify(f"{refusal} Meanwhile this process reads the expression, which is slower.")
        return folder, folder is None or bool(refusal)

    def _can_stay(self, columns: Array, samples: int, order: _Order) -> bool:
        """Whether to read a store in place. Scratch in an object store says that workers may not see this disk."""
        store, scratch = self.grid.store, self._context.scratch
        if store is None or (store.location.is_local and scratch is not None and not scratch.is_local):
            return False
        bands = (piece.band.stop - piece.band.start for piece in self.grid.pieces([], columns))
        genes = max(bands if order.turned else self.grid.heights or ())
        is_temporary = any(map(store.path.is_relative_to, self._context.temporary_folders))
        return genes * samples * order.dtype.itemsize <= STRIPE_BYTES and not is_temporary

    def _tiles(
        self, rows: Array, columns: Array, order: _Order, early: dict[tuple[int, int], _Outcome], here: bool
    ) -> list[tuple[Tile, ValueSummary]]:
        starts = np.cumsum([0, *(self.grid.heights or ())]).tolist()
        before = np.searchsorted(rows, starts).tolist()
        unused = np.delete(np.arange(starts[-1]), rows)
        of_run = np.split(unused, np.searchsorted(unused, starts[1:-1]))
        outcomes = {key: outcome for key, outcome in early.items() if not len(of_run[key[0]])}
        is_read = sum(math.prod(each.tile.shape) for each in outcomes.values() if each.tile) == len(rows) * len(columns)
        pieces = [
            piece
            for piece in (() if is_read else self.grid.pieces([], columns))
            if before[piece.run] < before[piece.run + 1] and (piece.run, piece.band.start) not in outcomes
        ]
        again = self._read(pieces, [of_run[piece.run] - starts[piece.run] for piece in pieces], order, here)
        outcomes |= {(piece.run, piece.band.start): outcome for piece, outcome in zip(pieces, again, strict=True)}
        found = []
        for (number, band), (_, tile, summary, fault) in sorted(outcomes.items()):
            gene, sample = (band, before[number]) if order.turned else (before[number], band)
            if isinstance(fault, BadCell):
                raise BadCell(starts[number] + fault.row, fault.column, fault.text, fault.advice)
            if isinstance(fault, BadValue):
                raise BadValue(gene + fault.args[0], sample + fault.args[1], fault.args[2])
            if tile is None or summary is None:
                raise fault
            found.append((tile._replace(row=gene, column=sample), summary))
        return found

    def _read(self, pieces: list[Piece], unused: list[Any], order: _Order, here: bool) -> list[_Outcome]:
        grid = self.grid
        lazy = tasks(
            "Reading", _read_piece, [(piece.open, own, order) for piece, own in zip(pieces, unused, strict=True)]
        )
        here = (here or not grid.is_portable) and not grid.needs_scheduler
        return run("Reading", lazy, here=here, insist=grid.needs_scheduler or order.in_place) if lazy else []


def require_usable(values: Array, takes_logarithms: bool) -> None:
    """Raise `BadValue` for the first value (gene, sample) that cannot be analysed."""
    if (bad := np.isinf(values) | ((values < 0) & takes_logarithms)).any():
        row, column = np.argwhere(bad)[0].tolist()
        raise BadValue(row, column, float(values[row, column]))


def _read_piece(opener: Any, unused: Array | None, order: _Order) -> _Outcome:
    """Faults are returned, so that the client can report the first in the file, whichever task finished first."""
    outcome = _Outcome()
    try:
        cells = opener()
        outcome = _Outcome(cells.labels)
        if unused is not None and (values := _values(cells, unused, order)).size:
            summary = ValueSummary.of(values)
            if np.isinf([summary.top, summary.bottom]).any() or (summary.bottom < 0 and order.takes_logarithms):
                require_usable(values, order.takes_logarithms)
            if order.in_place:
                tile = Tile(values.shape, partial(_read_again, opener, unused, order, zlib.crc32(values.data)))
            else:
                tile = put(values, order.folder)
            outcome = _Outcome(cells.labels, tile, summary)
    except OutOfReach:
        raise
    except (InputError, BadCell, BadValue) as fault:
        outcome = outcome._replace(fault=fault.with_traceback(None))
    if order.store is not None:
        order.store.require_unchanged()
    return outcome


def _values(cells: Cells, unused: Array, order: _Order) -> Array:
    values = cells.numbers(unused)
    values = np.delete(values, unused, axis=0) if len(unused) else values
    return np.ascontiguousarray(values.T if order.turned else values, order.dtype)


def _read_again(opener: Any, unused: Array, order: _Order, checksum: int, rows: slice) -> Array:
    """Zarr reads a chunk that it does not find as empty, so the values themselves must show that all is as it was."""
    values = _values(opener(), unused, order)
    if order.store is not None and zlib.crc32(values.data) != checksum:
        raise OutOfReach(
            f"{order.store.name} has changed since the cohort was read from it, or a worker does not see it. Read the "
            "cohort again while the cluster is connected, or make a copy that lasts with import_cohort."
        )
    return values[rows]
