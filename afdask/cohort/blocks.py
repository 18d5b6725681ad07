"""A lazy matrix in blocks of whole rows, and what transforms and readers do with one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from afdask.cohort.tiles import Tile, joined, put
from afdask.cohort.workplace import Workplace, run
from afdask.runtime.graphs import tasks
from afdask.schema import Array
from afdask.storage.chunks import block_genes, spans
from afdask.storage.location import Location

_BAND_VALUES = 2**21


@dataclass(frozen=True)
class Blocks:
    """`array` is a Dask array.

    It is computed in this process if `here`, and on the scheduler alone if it `is_users`, which may live on a cluster.
    """

    array: Any
    workplace: Workplace
    here: bool = False
    is_users: bool = False

    @cached_property
    def lazy(self) -> list[Any]:
        """A ``Delayed`` for each block."""
        return list(self.array.to_delayed(optimize_graph=False)[:, 0])

    def run(self, label: str, lazy: list[Any]) -> list[Any]:
        """Compute lazy values that follow from the blocks."""
        return run(label, lazy, here=self.here, insist=self.is_users)

    def each(self, label: str, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Return ``function(block, *arguments)`` of each block."""
        return self.run(label, tasks(label, function, [(block, *arguments) for block in self.lazy]))

    def mapped(self, function: Callable[..., Array], dtype: Any = None, width: int | None = None) -> "Blocks":
        """Apply a function lazily to each block. It keeps the rows, and may give another type or width."""
        chunks = (self.array.chunks[0], (width or self.array.shape[1],))
        meta = np.empty((0, 0), dtype or self.array.dtype)
        return replace(self, array=self.array.map_blocks(function, chunks=chunks, meta=meta))

    def rows(self, kept: Array, samples: int) -> "Blocks":
        """Return the rows marked as `kept`, in the blocks that suit so many samples."""
        import dask.array as da

        array = self.array
        if not kept.all():
            marks = da.from_array(kept[:, None], (array.chunks[0], 1))
            heights = np.add.reduceat(kept, np.cumsum([0, *array.chunks[0][:-1]]), dtype=int).tolist()
            meta = np.empty((0, 0), array.dtype)
            array = da.map_blocks(_marked_rows, array, marks, chunks=(tuple(heights), array.shape[1:]), meta=meta)
        return replace(self, array=array.rechunk((block_genes(samples), -1)))

    def turned(self, folder: Location | None) -> "Blocks":
        """Return the transpose, in blocks of whole samples. The matrix is read once, into the folder or into memory."""
        (genes, samples), workplace = self.array.shape, self.workplace
        height = max(1, _BAND_VALUES // genes)
        if folder is not None and self.is_users and workplace.refusal:  # The workers exchange the blocks themselves.
            return replace(self, array=self.array.T.rechunk((height, -1)))
        here = self.here or bool(folder and workplace.refusal)
        tiles = replace(self, here=here).each("Sorting the values by sample", _put_turned, folder)
        places = spans(genes, self.array.chunks[0][0])
        tiles = [tile._replace(column=place.start) for tile, place in zip(tiles, places, strict=True)]
        return Blocks(joined(tiles, (samples, genes), self.array.dtype, height), workplace, here or folder is None)

    def gathered(self) -> Array:
        """Return the whole matrix, in memory."""
        values = np.empty(self.array.shape, self.array.dtype)
        targets = (values[rows] for rows in spans(len(values), self.array.chunks[0][0]))
        run("Reading", tasks("gathering", np.copyto, zip(targets, self.lazy, strict=True)), here=True)
        return values


def _marked_rows(block: Array, marks: Array) -> Array:
    return block[marks[:, 0]]


def _put_turned(block: Array, folder: Location | None) -> Tile:
    return put(np.ascontiguousarray(block.T), folder)
