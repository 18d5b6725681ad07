"""Read the expression of chosen genes, and summarise it in the tasks that read it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from afdask.errors import InputError
from afdask.runtime.compute import compute
from afdask.runtime.graphs import tasks
from afdask.runtime.schedulers import task_spans
from afdask.runtime.workspace import chunks_of, opened
from afdask.schema import Array
from afdask.storage.chunks import block_genes
from afdask.storage.scratch import Scratch

# The positions of some genes in a cohort, and a function of their expression (genes, samples).
Request = tuple[Array, Callable[[Array], Any]]
# About how long a block takes to read, and the most that a task reads.
_SECONDS, _MOST_BLOCKS = 0.01, 8


def summaries(cohort: xr.Dataset, requests: Sequence[Request]) -> list[Any]:
    """Apply each request's function to the expression of its genes, and return the values.

    For a lazy cohort, one graph reads each block of genes that is needed, once.
    """
    expression = cohort["expression"].variable.transpose("gene", "sample")
    if expression.chunks is None or not any(genes.size for genes, _ in requests):
        return [function(expression[genes].values) for genes, function in requests]
    size, wanted = block_genes(expression.shape[1]), np.unique(np.concatenate([genes for genes, _ in requests]))
    chunks = chunks_of(Scratch(), expression.data, (size, expression.shape[1]))
    numbers, starts = np.unique(wanted // size, return_index=True)
    blocks, rows = [chunks[number, 0] for number in numbers.tolist()], np.split(wanted % size, starts[1:])
    groups = task_spans(len(blocks), len(blocks) * _SECONDS, _MOST_BLOCKS)
    picks = tasks("Expression", _picked, [(rows[group], *blocks[group]) for group in groups])
    asked = [(function, np.searchsorted(wanted, genes), picks) for genes, function in requests]
    return compute("Expression", tasks("Summaries", _answered, asked))


def _picked(rows: list[Array], *blocks: Any) -> Array:
    return np.concatenate([opened(block)[own] for block, own in zip(blocks, rows, strict=True)])


def _answered(function: Callable[[Array], Any], rows: Array, picks: list[Array]) -> Any:
    """Apply `function` to some rows of expression.

    `rows` are positions in the arrays `picks` laid end to end. Those arrays are not joined, since they may be large.
    """
    expression, start = np.empty((len(rows), picks[0].shape[1]), picks[0].dtype), 0
    for pick in picks:
        inside = (start <= rows) & (rows < start + len(pick))
        expression[inside], start = pick[rows[inside] - start], start + len(pick)
    return function(expression)


def positions_in(cohort: xr.Dataset, result: xr.Dataset, rows: Array) -> Array:
    """Return where the cohort has the result's genes at `rows`, which are distinct."""
    names = result["gene"].values[rows]
    # The cohort's many names are looked up among these few, which is quicker than indexing them all.
    found = pd.Index(names, object).get_indexer(cohort.indexes["gene"])
    positions = np.flatnonzero(found >= 0)
    counts = np.bincount(found[positions], minlength=names.size)
    if (wrong := np.flatnonzero(counts != 1)).size:
        raise InputError(
            f'The cohort {"repeats" if counts[wrong[0]] else "lacks"} the gene "{names[wrong[0]]}" of the result. '
            "Pass the cohort that the result was computed from."
        )
    return positions[np.argsort(found[positions])]
