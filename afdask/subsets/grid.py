"""A fixed grid of cells for each subset's sums, and histograms on that grid.

A sum s falls in cell ⌊cells · s / (s + middle)⌋, where `middle` is a little above the subset's usual sum. So the
grid covers every value, is finest where most close calls are, and is known before any of the null is drawn. A larger
sum never has an earlier cell. A grid may also have a *floor* for each subset, and all the sums up to the floor's cell
then count as one cell, which need not be filled.

Results never depend on the grid, which only decides how fast they are found.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv

from afdask.runtime.compiled import helper, kernel
from afdask.schema import Array
from afdask.subsets.family import SubsetFamily
from afdask.subsets.sums import STRIP_ROWS, add_term, additions

_UNBOUNDED = 2**52


@dataclass(frozen=True)
class Grid:
    """The cells in which null sums are counted: `cells` of them for each subset whose number is in `block`.

    Each subset's floor is placed so that about the fraction `share` of its null sums lie above it. With a `share` of 1
    the floors are 0, and every sum is counted.
    """

    subsets: SubsetFamily
    block: range
    cells: int
    share: float = 1.0

    @property
    def lowest(self) -> Array:
        """The floors (K,) of the subsets of 1 to K phenotypes. A sum of independent evidence has a gamma law."""
        return gammainccinv(np.arange(1, self.subsets.phenotypes + 1), self.share).astype(np.float32)

    @property
    def scales(self) -> Array:
        """Each subset's middle and floor: (subsets, 2)."""
        return np.column_stack([self.middles, self.lowest[self.subsets.sizes(self.block) - 1]])

    @property
    def middles(self) -> Array:
        """Each subset's middle: (subsets,). A null sum of m phenotypes has the mean m."""
        return (self.subsets.sizes(self.block) + 2).astype(np.float32)

    def occupancy(self, sums: Array, offsets: Array) -> Array:
        """Return the histogram of some float32 `sums`. Those of the block's i-th subset start at ``offsets[i]``."""
        histogram = self.empty_histogram()
        _count_cells(sums, offsets, self.scales, histogram)
        return histogram

    def empty_histogram(self) -> Array:
        return np.zeros((len(self.block), self.cells), dtype=np.uint32)

    def add_to_histogram(self, tile: Array, histogram: Array) -> None:
        """Count the sums of the rows of `tile` (K, rows) into `histogram` (subsets, cells), whatever the floors."""
        _add_to_histogram(tile, *self.kernel_arguments(), histogram)

    def bounds(self, reaching: Array, sums: Array) -> tuple[Array, Array]:
        """Return the fewest and the most null sums that can reach each of the `sums` (subsets, genes).

        `reaching` is from `rows_from_each_cell`.
        """
        fewest, most = np.empty((2, *sums.shape), dtype=np.int64)
        _write_bounds(sums, self.scales, reaching, fewest, most)
        return fewest, most

    def floors(self, reaching: Array, ranks: Array) -> Array:
        """Return sums (subsets, ranks) a little below the null sums of these `ranks`, where 1 is the largest."""
        cells = np.array([np.searchsorted(-own[1:], -ranks, side="right") for own in reaching])
        return (self.middles[:, None] * np.maximum(cells - 0.01, 0) / (self.cells - cells)).astype(np.float32)

    def kernel_arguments(self) -> tuple[Array, Array, Array, Array]:
        """Return the block's `additions` with their room, the `scales`, and room for a strip's cells."""
        return *additions(self.subsets, self.block), self.scales, np.zeros(STRIP_ROWS, dtype=np.uint32)


def rows_from_each_cell(histogram: Array) -> Array:
    """Return how many sums lie in each cell or above it: (subsets, cells + 1), ending with 0."""
    reaching = np.zeros((len(histogram), histogram.shape[1] + 1), dtype=np.int64)
    np.cumsum(histogram[:, ::-1], axis=1, out=reaching[:, -2::-1])
    return reaching


@helper
def _cell(value: np.float32, middle: np.float32, floor: np.float32, cells: np.float32) -> np.uint32:
    """Return the cell of a sum. Each operation keeps or reverses the order of any two values, even after rounding."""
    position = cells - cells * middle / ((value if value > floor else floor) + middle)
    last = cells - np.float32(1)
    return np.uint32(np.int32(position if position < last else last))


@helper
def find_cells(sums: Array, middle: np.float32, floor: np.float32, cells: int, out: Array) -> None:
    """Write the cell of each of one subset's `sums` (rows,) to the start of `out`."""
    for at in range(sums.size):
        out[at] = _cell(sums[at], middle, floor, np.float32(cells))


@kernel
def _count_cells(sums: Array, offsets: Array, scales: Array, histogram: Array) -> None:
    """Count `sums` (all,) into `histogram` (subsets, cells), given where each subset's start and the `Grid.scales`."""
    for place in range(len(histogram)):
        middle, floor = scales[place, 0], scales[place, 1]
        for at in range(offsets[place], offsets[place + 1]):
            histogram[place, _cell(sums[at], middle, floor, np.float32(histogram.shape[1]))] += np.uint32(1)


@kernel
def _add_to_histogram(tile: Array, steps: Array, partial: Array, scales: Array, cells: Array, histogram: Array) -> None:
    """Count the sums of `tile` (K, rows) into `histogram` (subsets, cells). The rest are `Grid.kernel_arguments`."""
    for start in range(0, tile.shape[1], STRIP_ROWS):
        for step in steps:
            sums, place = partial[step[0]][: add_term(tile, start, step, partial)], step[2]
            if place >= 0:
                counts = histogram[place]
                find_cells(sums, scales[place, 0], np.float32(0), counts.size, cells)
                for at in range(sums.size):
                    counts[cells[at]] += np.uint32(1)


@kernel
def _write_bounds(sums: Array, scales: Array, reaching: Array, fewest: Array, most: Array) -> None:
    """Fill `fewest` and `most` for the `sums`, all three (subsets, genes), from `reaching` (subsets, cells + 1)."""
    cells = reaching.shape[1] - 1
    for place in range(len(sums)):
        middle, floor, above = scales[place, 0], scales[place, 1], reaching[place]
        bottom, low, high = _cell(floor, middle, floor, np.float32(cells)), fewest[place], most[place]
        find_cells(sums[place], middle, floor, cells, low)
        for gene in range(low.size):
            cell = np.uint64(low[gene])
            low[gene], high[gene] = above[cell + np.uint64(1)], above[cell] + _UNBOUNDED * (cell == bottom)
