"""Sorted thresholds for each subset, indexed by their cells, so that a null sum finds its place in a few steps."""

import numpy as np

from afdask.runtime.compiled import helper, kernel
from afdask.schema import Array
from afdask.subsets.grid import Grid, find_cells
from afdask.subsets.sums import STRIP_ROWS, add_term

_GROUP = 8


class Thresholds:
    """The float32 `values` of the i-th subset of the grid's block ascend from position ``offsets[i]``."""

    def __init__(self, grid: Grid, values: Array, offsets: Array) -> None:
        self._arguments, self._values = grid.kernel_arguments(), np.require(values, requirements=["C", "W"])
        # For each subset and cell, with an empty cell at the end: its thresholds' number, and the first one's position.
        self._sizes = np.pad(grid.occupancy(self._values, offsets), [(0, 0), (0, 1)])
        self._starts = np.cumsum(self._sizes, dtype=np.uint32).reshape(self._sizes.shape) - self._sizes
        self._is_used = (self._sizes > 0).view(np.uint8)
        self._hits = np.zeros(STRIP_ROWS + _GROUP, dtype=np.uint32)

    def count(self, tile: Array, counts: Array) -> None:
        """Add each sum of `tile` (K, rows) to the count of the highest threshold of its own cell that it reaches."""
        _count(tile, *self._arguments, self._hits, self._values, self._starts, self._is_used, counts)

    def reaching(self, counts: Array) -> Array:
        """From `count`'s counts, return how many sums of each threshold's own cell reach that threshold."""
        before = np.append(0, np.cumsum(counts, dtype=np.int64))
        return np.repeat(before[self._starts + self._sizes].ravel(), self._sizes.ravel()) - before[:-1]

    def raise_levels(self, tile: Array, levels: Array) -> None:
        """Raise the level of each row of `tile` (K, rows) to the most thresholds that one of its sums reaches."""
        _raise_levels(tile, *self._arguments, self._hits, self._values, self._starts, levels)


@helper
def _reached(value: np.float32, values: Array, start: np.uint64, stop: np.uint64) -> np.uint64:
    """Return the position after the last threshold, from `start` to `stop`, that is at most `value`.

    There is at least one to search. Each step halves their number whatever it finds, so it needs no branch.
    """
    size = stop - start
    while size > np.uint64(1):
        half = size >> np.uint64(1)
        start += half * np.uint64(values[start + half] <= value)
        size -= half
    return start + np.uint64(values[start] <= value)


@kernel
def _count(
    tile: Array,
    steps: Array,
    partial: Array,
    scales: Array,
    cells: Array,
    hits: Array,
    values: Array,
    starts: Array,
    is_used: Array,
    counts: Array,
) -> None:
    """Add the sums of `tile` (K, rows) to `counts` (thresholds,). The next four arrays are `Grid.kernel_arguments`.

    `values` is (thresholds,). `starts` and `is_used` are (subsets, cells + 1), and say where each cell's thresholds
    begin and whether it has any. Most sums are in cells without one. They are passed over in groups, and the others
    are listed in `hits`, which has room for a strip.
    """
    for start in range(0, tile.shape[1], STRIP_ROWS):
        for step in steps:
            sums, place = partial[step[0]][: add_term(tile, start, step, partial)], step[2]
            if place < 0 or starts[place, 0] == starts[place, -1]:
                continue
            used, first, found = is_used[place], starts[place], np.uint64(0)
            find_cells(sums, scales[place, 0], scales[place, 1], first.size - 1, cells)
            for at in range(sums.size, min(sums.size + _GROUP, STRIP_ROWS)):
                cells[at] = first.size - 1
            for group in range(0, sums.size, _GROUP):
                some, any_used = cells[group:], np.uint8(0)
                for at in range(_GROUP):
                    any_used |= used[some[at]]
                if any_used:
                    for at in range(_GROUP):
                        hits[found] = group + at
                        found += used[some[at]]
            for hit in range(found):
                cell = cells[hits[hit]]
                low = np.uint64(first[cell])
                reached = _reached(sums[hits[hit]], values, low, np.uint64(first[cell + np.uint32(1)]))
                counts[reached - np.uint64(reached > low)] += np.uint32(reached > low)


@kernel
def _raise_levels(
    tile: Array,
    steps: Array,
    partial: Array,
    scales: Array,
    cells: Array,
    hits: Array,
    values: Array,
    starts: Array,
    levels: Array,
) -> None:
    """Raise the `levels` (rows,) of the rows of `tile` (K, rows). The other arrays are those of `_count`.

    A first sweep raises each level as far as the cells alone show. Few sums can then raise a level further.
    """
    for start in range(0, tile.shape[1], STRIP_ROWS):
        row = levels[start:]
        for sweep in range(2):
            for step in steps:
                sums, place = partial[step[0]][: add_term(tile, start, step, partial)], step[2]
                if place < 0:
                    continue
                first, base, found = starts[place], starts[place, 0], np.uint64(0)
                find_cells(sums, scales[place, 0], scales[place, 1], first.size - 1, cells)
                if sweep == 0:
                    for at in range(sums.size):
                        row[at] = max(row[at], np.uint32(first[cells[at]] - base))
                    continue
                for at in range(sums.size):
                    hits[found] = at
                    found += np.uint64(np.uint32(first[cells[at] + np.uint32(1)] - base) > row[at])
                for hit in range(found):
                    own = hits[hit]
                    low, high = np.uint64(first[cells[own]]), np.uint64(first[cells[own] + np.uint32(1)])
                    row[own] = max(row[own], np.uint32(_reached(sums[own], values, low, high) - base))
