"""The tally: for each of some limits t, the number of null rows whose own T is at most t.

A null row has T ≤ t exactly when, in some subset, its sum is above the (t + 1)-th largest. A row's *level* is the
number of limits for which that holds. Levels are counted, and no rank is ever sent back to a row.
"""

import math

import numpy as np
from dask.delayed import Delayed

from afdask.nulls.null import Null
from afdask.nulls.tiles import ChunkSizes, Part
from afdask.runtime.graphs import combined, task, tasks
from afdask.runtime.schedulers import cores, task_count
from afdask.schema import Array
from afdask.storage.chunks import power_of_two_below, spans
from afdask.storage.scratch import ScratchArray
from afdask.subsets.family import SubsetFamily
from afdask.subsets.grid import Grid
from afdask.subsets.sums import SECONDS_PER_SUM
from afdask.subsets.thresholds import Thresholds

# Indexing a threshold costs about as much as placing this many sums, so a task needs enough rows to repay it,
# unless a core would then stand idle.
_ROWS_PER_LIMIT = 4


def tally(
    null: Null, sizes: ChunkSizes, subsets: SubsetFamily, thresholds: dict[range, ScratchArray], limits: int
) -> Delayed:
    """Return the lazy number of rows within each limit, from each block's thresholds (subsets, ascending limits)."""
    count = task_count(3 * SECONDS_PER_SUM * null.rows * len(subsets), len(null.tiling) * len(thresholds))
    parts = min(count, len(null.tiling), max(cores(), null.rows // (_ROWS_PER_LIMIT * limits)))
    most_rows = min(2 * sizes.run_rows, sizes.held_values // subsets.phenotypes)
    parts, blocks = max(parts, null.tiling.parts_of(most_rows)), list(thresholds.items())
    cells = min(sizes.most_cells, power_of_two_below(limits // 2))
    groups = [blocks[span] for span in spans(len(blocks), math.ceil(len(blocks) / max(1, count // parts)))]
    by_part = [
        combined(
            "Tally",
            np.maximum,
            tasks("Tally", _levels, [(null, subsets, group, cells, (number, parts)) for group in groups]),
        )
        for number in range(parts)
    ]
    counted = tasks("Tally-levels", np.bincount, [(levels, None, limits + 1) for levels in by_part])
    return task("Tally-total", _within_each_limit, combined("Tally", np.add, counted))


def _levels(
    null: Null, subsets: SubsetFamily, blocks: list[tuple[range, ScratchArray]], cells: int, part: Part
) -> Array:
    tiles = [evidence for _, evidence in null.read(part)]
    levels = [np.zeros(tile.shape[1], dtype=np.uint32) for tile in tiles]
    for block, stored in blocks:
        above = np.maximum(stored.get()[:, ::-1], np.float32(-1))
        above.view(np.int32)[:] += 1  # The next float32 up. A threshold past the null's end stays negative.
        np.maximum(above, 0, out=above)
        thresholds = Thresholds(Grid(subsets, block, cells), above.ravel(), above.shape[1] * np.arange(len(block) + 1))
        for tile, reached in zip(tiles, levels, strict=True):
            thresholds.raise_levels(tile, reached)
    return np.concatenate(levels)


def _within_each_limit(rows_by_level: Array) -> Array:
    return np.cumsum(rows_by_level[:0:-1])
