"""Sums of evidence over a block of subsets.

Every kernel takes the rows in strips, and goes through the same list of additions for each strip. A sum adds its terms
from the highest phenotype down, and starts from the terms that it shares with the subset before it. So a sum usually
costs one addition, and a row has the same float32 sum in every pass. An observed row equal to a null row ties with it.
"""

from functools import lru_cache

import numpy as np

from afdask.runtime.compiled import helper, kernel
from afdask.schema import Array
from afdask.subsets.family import SubsetFamily

# A strip is long enough that a subset's tables are used many times while they are in the cache.
STRIP_ROWS = 8192
# About what one core takes to form a sum and look it up in a table. It decides how work is cut into tasks.
SECONDS_PER_SUM = 1e-9


def split(block: range, size: int) -> list[range]:
    """Return the block in parts of at most `size` subsets, and at least one."""
    return [block[start : start + max(1, size)] for start in range(0, len(block), max(1, size))]


def additions(subsets: SubsetFamily, block: range) -> tuple[Array, Array]:
    """Return a kernel's list of additions, and room (terms, `STRIP_ROWS`) for the partial sums.

    An addition is three numbers: how many terms its sum has, which phenotype it adds, and the place in the block of
    the subset that it completes, or −1.
    """
    steps = _additions(subsets, block)
    return steps, np.zeros((steps[:, 0].max() + 1, STRIP_ROWS), dtype=np.float32)


@lru_cache(maxsize=64)
def _additions(subsets: SubsetFamily, block: range) -> Array:
    included = subsets.included(np.arange(block.start, block.stop))[:, ::-1]
    is_shared = np.logical_and.accumulate(included == np.roll(included, 1, axis=0), axis=1)
    terms = included.cumsum(axis=1)
    is_shared[0], is_last = False, terms == terms[:, -1:]
    place, term = np.nonzero(included & (is_last | ~is_shared))
    return np.column_stack(
        [terms[place, term], included.shape[1] - 1 - term, np.where(is_last[place, term], place, -1)]
    )


@helper
def add_term(tile: Array, start: int, step: Array, partial: Array) -> int:
    """Make one addition for the strip of `tile` (K, rows) that begins at row `start`, and return the strip's length."""
    earlier, values, sums = partial[step[0] - 1], tile[step[1]][start : start + STRIP_ROWS], partial[step[0]]
    for at in range(values.size):
        sums[at] = earlier[at] + values[at]
    return values.size


def subset_sums(subsets: SubsetFamily, block: range, *tiles: Array) -> Array:
    """Return all the sums (subsets, rows) of the rows of some float32 tiles (K, rows)."""
    sums, first = np.empty((len(block), sum(tile.shape[1] for tile in tiles)), dtype=np.float32), 0
    for tile in tiles:
        _write_sums(np.ascontiguousarray(tile), *additions(subsets, block), sums, first)
        first += tile.shape[1]
    return sums


def largest_scaled_sums(subsets: SubsetFamily, block: range, tile: Array, centre: Array, scale: Array) -> Array:
    """Return, for each row of `tile` (K, rows), the largest (sum − centre) × scale over the block's subsets."""
    largest = np.full(tile.shape[1], -np.inf, dtype=np.float32)
    _raise_to_scaled_sums(np.ascontiguousarray(tile), *additions(subsets, block), centre, scale, largest)
    return largest


def sort_sums(sums: Array) -> Array:
    """Sort the `sums` in place, and return them. Sums are not negative, so they can be sorted by their bits."""
    sums.view(np.uint32).sort()
    return sums


def least_by_size(subsets: SubsetFamily, floors: Array) -> Array:
    """Given a floor for each subset, return the lowest among the subsets of 1 to K phenotypes."""
    least = np.full(subsets.phenotypes + 1, np.inf)
    np.minimum.at(least, subsets.sizes(subsets.numbers), floors)
    return least[1:]


@kernel
def _write_sums(tile: Array, steps: Array, partial: Array, out: Array, first: int) -> None:
    """Write the sums of `tile` (K, rows) to `out` (subsets, all rows), from column `first` on.

    `steps` (additions, 3) and `partial` (terms, strip) are from `additions`.
    """
    for start in range(0, tile.shape[1], STRIP_ROWS):
        for step in steps:
            sums, place = partial[step[0]][: add_term(tile, start, step, partial)], step[2]
            if place >= 0:
                row = out[place][first + start :]
                for at in range(sums.size):
                    row[at] = sums[at]


@kernel
def _raise_to_scaled_sums(
    tile: Array, steps: Array, partial: Array, centre: Array, scale: Array, largest: Array
) -> None:
    """Raise `largest` (rows,) to the scaled sums of `tile` (K, rows). `centre` and `scale` are (subsets,).

    `steps` (additions, 3) and `partial` (terms, strip) are from `additions`.
    """
    for start in range(0, tile.shape[1], STRIP_ROWS):
        for step in steps:
            sums, place = partial[step[0]][: add_term(tile, start, step, partial)], step[2]
            if place >= 0:
                row, mean, factor = largest[start:], centre[place], scale[place]
                for at in range(sums.size):
                    scaled = (sums[at] - mean) * factor
                    row[at] = scaled if scaled > row[at] else row[at]
