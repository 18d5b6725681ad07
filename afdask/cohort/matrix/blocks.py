"""Keep tiles, which are rectangles of the matrix in any shape, and join them into lazy blocks of whole rows."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from afdask.cohort.matrix.workplace import Workplace, compute_in
from afdask.formats.files import OutOfReach, reaching
from afdask.formats.grid import Place
from afdask.runtime.graphs import tasks
from afdask.schema import Array
from afdask.storage.chunks import block_genes, spans
from afdask.storage.location import Location
from afdask.storage.scratch import Scratch
from afdask.storage.stores import lazy_rows

# A stripe is the run of whole rows that one task puts together. This is its largest size.
STRIPE_BYTES = 2**27
# A stripe has enough rows, if they fit, to read this much from each tile at once.
_READING_BYTES = 2**20
# A block of whole samples holds about this many values.
_BAND_VALUES = 2**21


class Tile(NamedTuple):
    """A rectangle whose first value is at `row` and `column` of the matrix. `load` returns a span of its own rows."""

    shape: tuple[int, ...]
    load: Callable[[slice], Array]
    row: int = 0
    column: int = 0


def put(values: Array, folder: Location | None) -> Tile:
    """Return a tile of these values, kept in a new file in the folder, or in memory if the folder is None."""
    if folder is None:
        return Tile(values.shape, values.__getitem__)
    with reaching(folder):
        return Tile(values.shape, Scratch(folder).put(values, small_bytes=0).get)


def joined(tiles: list[Tile], shape: tuple[int, int], dtype: Any, height: int = 0, *, whole: bool = False) -> Any:
    """Return the matrix that the tiles cover as a Dask array, in chunks of `height` rows or else in blocks of genes.

    `whole` says that a tile can only be read in full. Stripes then start where the tiles start.
    """
    height = height or block_genes(shape[1])
    size = height * np.dtype(dtype).itemsize
    worthwhile = _READING_BYTES // (size * max(tile.shape[1] for tile in tiles))
    step = height * max(1, min(worthwhile, STRIPE_BYTES // 2 // (size * shape[1])))
    cuts = [*(sorted({tile.row for tile in tiles}) if whole else range(0, shape[0], step)), shape[0]]
    touching: list[list[Tile]] = [[] for _ in cuts[1:]]
    for tile in tiles:
        for own in touching[bisect_right(cuts, tile.row) - 1 : bisect_left(cuts, tile.row + tile.shape[0])]:
            own.append(tile)
    readers = [partial(stripe, own, *rows, shape[1], dtype) for own, rows in zip(touching, pairwise(cuts), strict=True)]
    return lazy_rows(readers, np.diff(cuts).tolist(), shape[1], dtype).rechunk((height, -1), method="tasks")


def stripe(tiles: list[Tile], start: int, stop: int, width: int, dtype: Any) -> Array:
    """Return the rows from `start` to `stop` of the matrix, put together from the tiles that touch them."""
    rows = np.empty((stop - start, width), dtype)
    for (height, across), load, row, column in tiles:
        first = max(start, row)
        try:
            values = load(slice(first - row, min(stop - row, height)))
        except FileNotFoundError as error:
            raise OutOfReach(
                f"A task does not find {error.filename or error}, which holds part of the expression. Read the cohort "
                "again, with scratch= (--scratch) a place that all workers see, such as a shared file system or s3://."
            ) from None
        if len(tiles) == 1:
            return np.ascontiguousarray(values, dtype)
        rows[first - start : first - start + len(values), column : column + across] = values
    return rows


@dataclass(frozen=True)
class Blocks:
    """A Dask `array` that is chunked by rows only. `place` says where its blocks can be computed."""

    array: Any
    workplace: Workplace
    place: Place

    @cached_property
    def lazy(self) -> list[Any]:
        """A ``Delayed`` for each block."""
        return list(self.array.to_delayed(optimize_graph=False)[:, 0])

    def compute(self, label: str, lazy: list[Any]) -> list[Any]:
        """Compute lazy values that depend on the blocks, in a place that can reach the blocks."""
        return compute_in(self.place, label, lazy)

    def each(self, label: str, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return ``function(block, *arguments)`` of each block."""
        return self.compute(label, tasks(label, function, [(block, *arguments) for block in self.lazy]))

    def mapped(self, function: Callable[..., Array], dtype: Any = None, width: int | None = None) -> "Blocks":
        """Apply a function lazily to each block. The function must keep the rows, but may change the type or width."""
        chunks = (self.array.chunks[0], (width or self.array.shape[1],))
        meta = np.empty((0, 0), dtype or self.array.dtype)
        return replace(self, array=self.array.map_blocks(function, chunks=chunks, meta=meta))

    def rows(self, kept: Array, samples: int) -> "Blocks":
        """Return the rows marked as `kept`, in blocks of the height that suits a matrix with `samples` columns."""
        import dask.array as da

        array = self.array
        if not kept.all():
            marks = da.from_array(kept[:, None], (array.chunks[0], 1))
            heights = np.add.reduceat(kept, np.cumsum([0, *array.chunks[0][:-1]]), dtype=int).tolist()
            meta = np.empty((0, 0), array.dtype)
            array = da.map_blocks(_marked_rows, array, marks, chunks=(tuple(heights), array.shape[1:]), meta=meta)
        return replace(self, array=array.rechunk((block_genes(samples), -1), method="tasks"))

    @contextmanager
    def by_sample(self) -> Iterator["Blocks"]:
        """Yield the transpose (sample, gene), in blocks of whole samples.

        A large matrix is transposed through a temporary folder. If the matrix is small, or the workers cannot see the
        folder, Dask rechunks the matrix instead.
        """
        array, folder = self.array, self.workplace.folder(self.array.nbytes, "normalising the samples")
        height = max(1, _BAND_VALUES // array.shape[0])
        if folder is None or (self.place is not Place.CLIENT and self.workplace.obstacle):
            yield replace(self, array=array.T.rechunk((height, -1), method=None if folder else "tasks"))
            return
        tiles = self.each("Sorting the values by sample", _put_transposed, folder)
        tiles = [tile._replace(column=at * array.chunksize[0]) for at, tile in enumerate(tiles)]
        yield replace(self, array=joined(tiles, array.shape[::-1], array.dtype, height))
        folder.discard()

    def gathered(self) -> Array:
        """Return the whole matrix, in memory."""
        values = np.empty(self.array.shape, self.array.dtype)
        targets = (values[rows] for rows in spans(len(values), self.array.chunksize[0]))
        compute_in(Place.CLIENT, "Reading", tasks("gathering", np.copyto, zip(targets, self.lazy, strict=True)))
        return values


def _marked_rows(block: Array, marks: Array) -> Array:
    return block[marks[:, 0]]


def _put_transposed(block: Array, folder: Location) -> Tile:
    return put(block.T, folder)
