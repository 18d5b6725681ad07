"""Read the grid's numbers as a matrix (gene, sample), and refuse values that cannot be analysed."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from afdask.cohort.context import CohortContext
from afdask.cohort.matching.layout import Layout
from afdask.cohort.matrix.blocks import Blocks
from afdask.cohort.matrix.reading import Reader
from afdask.cohort.matrix.summaries import ValueSummary
from afdask.cohort.matrix.transforms import TRANSFORMS
from afdask.errors import InputError, option
from afdask.formats.grid import BadCell, Grid
from afdask.schema import Array
from afdask.storage.chunks import block_genes


def read_matrix(
    reader: Reader, layout: Layout, genes: Array, samples: Array, context: CohortContext
) -> tuple[Blocks, ValueSummary]:
    """Return the untransformed matrix and its summary. `genes` and `samples` are positions in the layout."""
    grid, transform = reader.grid, context.transform or "none"
    names = np.array(layout.samples, object)[samples]
    try:
        blocks, tiles = reader.matrix(*layout.in_grid(genes, samples))
    except BadCell as bad:
        raise bad.error(f"{grid.name}: {_cell_name(grid, layout, bad)}") from None
    for (_, load, row, column), summary in tiles:
        if _unusable(np.array([summary.top, summary.bottom]), transform).any():
            gene_names = np.array(layout.genes, object)[genes[row:]]
            _require_usable(load(slice(None)), grid.name, transform, gene_names, names[column:])
    whole = ValueSummary.joined([(tile.column, summary) for tile, summary in tiles])
    if grid.dask_array is not None:  # A sample may have values beyond the first block.
        return blocks.mapped(partial(_checked_block, grid.name, transform)), whole._replace(unmeasured=np.zeros(0, int))
    if len(whole.unmeasured) == len(names):
        raise InputError(f"{grid.name} holds no numbers: every value is missing. Check that it is the right input.")
    return blocks, whole


def _cell_name(grid: Grid, layout: Layout, bad: BadCell) -> str:
    """Return words that name a bad cell by its gene and sample."""
    row, heading = bad.row, grid.header[bad.column]
    if layout.gene_columns is None:
        return f'the value of gene "{layout.genes[row]}" (data row {row + 1:,}) in sample {heading}'
    sample = dict(zip(layout.places.tolist(), layout.samples, strict=True)).get(row)
    return f'the value of gene "{heading}" in data row {row + 1:,}' + (f" (sample {sample})" if sample else "")


def _unusable(values: Array, transform: str) -> Array:
    """Mark infinities, and negative values where logarithms are to be taken."""
    return np.isinf(values) | ((values < 0) & TRANSFORMS[transform].takes_logarithms)


def _require_usable(values: Array, source: str, transform: str, genes: Array | Sequence[int], samples: Any) -> None:
    """Refuse the first value (gene, sample) that cannot be analysed."""
    if (bad := _unusable(values, transform)).any():
        row, column = np.argwhere(bad)[0]
        value = values[row, column]
        fix = (
            "Correct it, or leave it missing. If it is the logarithm of 0, add 1 before taking logarithms."
            if np.isinf(value)
            else f"{transform} needs counts or intensities. If these are logarithms, leave out {option('transform')}."
        )
        raise InputError(f'{source}: gene "{genes[row]}" has the value {value:g} in sample {samples[column]}. {fix}')


def _checked_block(source: str, transform: str, block: Array, block_id: tuple[int, ...] = (0, 0)) -> Array:
    """Return the block, after refusing any unusable value in it.

    The error gives the gene and sample by number, because their names would make the task graph large.
    """
    first = block_id[0] * block_genes(block.shape[1]) + 1
    _require_usable(block, source, transform, range(first, first + len(block)), range(1, block.shape[1] + 1))
    return block
