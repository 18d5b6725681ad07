"""Keep tiles, which are rectangles of the matrix in any shape, and join them into a lazy array of whole rows."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from afdask.formats.files import OutOfReach, reaching
from afdask.schema import Array
from afdask.storage.chunks import block_genes
from afdask.storage.location import Location
from afdask.storage.scratch import Scratch
from afdask.storage.stores import lazy_rows

# A stripe is the run of whole rows that one task puts together. This is its largest size.
STRIPE_BYTES = 2**27
# A stripe has enough rows, if they fit, to read this much from each tile at once.
_READING_BYTES = 2**20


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
