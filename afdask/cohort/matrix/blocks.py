"""Hold a lazy matrix in blocks of whole rows, with the operations that readers and transforms need."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from afdask.cohort.matrix.tiles import Tile, joined, put
from afdask.cohort.matrix.workplace import Workplace, compute_in
from afdask.formats.grid import Place
from afdask.runtime.graphs import tasks
from afdask.schema import Array
from afdask.storage.chunks import block_genes, spans
from afdask.storage.location import Location

_BAND_VALUES = 2**21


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
