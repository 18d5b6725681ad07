"""The grid's numbers as the cohort's checked matrix, with genes down and the kept samples across."""

from functools import partial

import numpy as np

from afdask.cohort.blocks import Blocks
from afdask.cohort.context import CohortContext
from afdask.cohort.layout import Layout
from afdask.cohort.reading import BadValue, Reader, require_usable
from afdask.cohort.scale_advice import ValueSummary, advise
from afdask.cohort.transforms import TRANSFORMS
from afdask.errors import InputError, option, some
from afdask.formats.grid import BadCell, Grid
from afdask.schema import Array
from afdask.storage.chunks import block_genes


def read_matrix(reader: Reader, layout: Layout, genes: Array, samples: Array, context: CohortContext) -> Blocks:
    """Return the layout's `genes` and `samples`, given by their places, before any transform."""
    grid, transform = reader.grid, context.transform or "none"
    names = np.array(layout.samples, object)[samples]
    try:
        read = _as_given if grid.is_lazy else Reader.matrix
        blocks, summaries = read(reader, *layout.in_grid(genes, samples))
    except BadCell as bad:
        raise InputError(
            f'{grid.name}: {_cell_name(grid, layout, bad)} is "{bad.text[:60]}", which is not a number. {bad.advice}'
        ) from None
    except BadValue as bad:
        gene, sample, value = bad.args
        raise _refusal(grid.name, transform, layout.genes[genes[gene]], names[sample], value) from None
    measured = np.full(len(names), grid.is_lazy)
    for first, summary in summaries:
        measured[first : first + summary.samples] |= np.bincount(summary.unmeasured, minlength=summary.samples) == 0
    if not measured.any():
        raise InputError(f"{grid.name} holds no numbers: every value is missing. Check that it is the right input.")
    if not measured.all() and TRANSFORMS[transform].scales is None:
        context.warn(
            f"{grid.name}: samples without any value: {some(names[~measured])}. They will take "
            "each gene's mean; remove them from the sample table to leave them out."
        )
    advise(summaries, grid.name, transform, context)
    return blocks.mapped(partial(_checked_block, grid.name, transform)) if grid.is_lazy else blocks


def _as_given(
    reader: Reader, rows: Array, columns: Array, turned: bool
) -> tuple[Blocks, list[tuple[int, ValueSummary]]]:
    """The user's own Dask array is not read now, but for its first block."""
    array = reader.grid.lazy(columns)
    array = array if len(rows) == array.shape[0] else array[rows]
    array = (array.T if turned else array).astype(reader.grid.dtype(columns))
    blocks = Blocks(array.rechunk((block_genes(array.shape[1]), -1)), reader.workplace, is_users=True)
    (first,) = blocks.run("Reading the first genes", blocks.lazy[:1])
    require_usable(first, reader.takes_logarithms)
    return blocks, [(0, ValueSummary.of(first))]


def _cell_name(grid: Grid, layout: Layout, bad: BadCell) -> str:
    row, heading = bad.row, grid.header[bad.column]
    if layout.gene_columns is None:
        return f'the value of gene "{layout.genes[row]}" (data row {row + 1:,}) in sample {heading}'
    sample = dict(zip(layout.places.tolist(), layout.samples, strict=True)).get(row)
    return f'the value of gene "{heading}" in data row {row + 1:,}' + (f" (sample {sample})" if sample else "")


def _refusal(source: str, transform: str, gene: object, sample: object, value: float) -> InputError:
    fix = (
        "Correct it, or leave it missing. If it is the logarithm of 0, add 1 before taking logarithms."
        if np.isinf(value)
        else f"{transform} needs counts or intensities. If these are logarithms, leave out {option('transform')}."
    )
    return InputError(f'{source}: gene "{gene}" has the value {value:g} in sample {sample}. {fix}')


def _checked_block(source: str, transform: str, block: Array, block_id: tuple[int, ...] = (0, 0)) -> Array:
    """Tasks do not carry the names, which would make the graph large, so a bad value is named by number."""
    try:
        require_usable(block, TRANSFORMS[transform].takes_logarithms)
    except BadValue as bad:
        gene = block_id[0] * block_genes(block.shape[1]) + bad.args[0]
        raise _refusal(source, transform, gene + 1, bad.args[1] + 1, bad.args[2]) from None
    return block
