"""Rectangles of a matrix, in whatever shape its source gave them, and the lazy array of whole rows that they make."""

import uuid
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from afdask.formats.files import OutOfReach, reaching
from afdask.schema import Array
from afdask.storage.blocks import read_values, write_values
from afdask.storage.location import Location
from afdask.storage.stores import lazy_rows

# One task puts together at most so many bytes of rows. It takes as many rows as make each of its readings worth while.
STRIPE_BYTES, _READING_BYTES = 2**27, 2**20


class Tile(NamedTuple):
    """A rectangle whose first value is at `row` and `column` of the matrix. `load` returns a span of its own rows."""

    shape: tuple[int, ...]
    load: Callable[[slice], Array]
    row: int = 0
    column: int = 0


def put(values: Array, folder: Location | None) -> Tile:
    """Keep the values in a new file in the folder, or in memory if there is none."""
    if folder is None:
        return Tile(values.shape, values.__getitem__)
    file = folder / uuid.uuid4().hex
    with reaching(file):
        write_values(file, values)
    return Tile(values.shape, partial(_from_file, file, values.dtype.str, values.shape[1]))


def joined(tiles: list[Tile], shape: tuple[int, int], dtype: Any, height: int, *, whole: bool = False) -> Any:
    """Return the matrix that the tiles cover as a Dask array, in chunks of `height` whole rows.

    With `whole`, a tile can only be read in full, so tasks take the rows that tiles have in common.
    """
    size = height * np.dtype(dtype).itemsize
    worthwhile = _READING_BYTES // (size * max(tile.shape[1] for tile in tiles))
    step = height * max(1, min(worthwhile, STRIPE_BYTES // 2 // (size * shape[1])))
    cuts = [*(sorted({tile.row for tile in tiles}) if whole else range(0, shape[0], step)), shape[0]]
    touching: list[list[Tile]] = [[] for _ in cuts[1:]]
    for tile in tiles:
        for stripe in touching[bisect_right(cuts, tile.row) - 1 : bisect_left(cuts, tile.row + tile.shape[0])]:
            stripe.append(tile)
    readers = [
        partial(_stripe, own, *rows, shape[1], dtype) for own, rows in zip(touching, pairwise(cuts), strict=True)
    ]
    return lazy_rows(readers, np.diff(cuts).tolist(), shape[1], dtype).rechunk((height, -1))


def _stripe(tiles: list[Tile], start: int, stop: int, width: int, dtype: Any) -> Array:
    stripe = np.empty((stop - start, width), dtype)
    for (height, across), load, row, column in tiles:
        first = max(start, row)
        values = load(slice(first - row, min(stop - row, height)))
        if len(tiles) == 1:
            return np.ascontiguousarray(values)
        stripe[first - start : first - start + len(values), column : column + across] = values
    return stripe


def _from_file(file: Location, dtype: str, width: int, rows: slice) -> Array:
    try:
        return read_values(file, dtype, rows.start * width, rows.stop * width).reshape(rows.stop - rows.start, width)
    except FileNotFoundError:
        raise OutOfReach(
            f"A task does not find {file}, which holds part of the expression. Read the cohort again, with scratch= "
            "(--scratch) a place that all workers see, such as a shared file system or s3://."
        ) from None
