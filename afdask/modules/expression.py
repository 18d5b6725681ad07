"""Read the expression of chosen genes, and reduce it where it is read."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from afdask.errors import InputError
from afdask.runtime.compute import compute
from afdask.runtime.graphs import task, tasks
from afdask.schema import Array

# The positions of some genes in a cohort, and a function of their expression (genes, samples).
Request = tuple[Array, Callable[[Array], Any]]
# The positions of a block's wanted genes, in order; its samples; and those genes' values.
Piece = tuple[Array, slice, Array]


def summaries(cohort: xr.Dataset, requests: Sequence[Request]) -> list[Any]:
    """Return the value of each request. Of a lazy cohort, one graph reads the blocks that are needed, each once."""
    expression = cohort["expression"].variable.transpose("gene", "sample")
    if expression.chunks is None or not requests:
        return [function(expression[genes].values) for genes, function in requests]
    matrix, wanted = expression.data, np.unique(np.concatenate([genes for genes, _ in requests]))
    tops, lefts = (np.cumsum([0, *sizes]) for sizes in matrix.chunks)
    held, blocks = np.split(wanted, np.searchsorted(wanted, tops[1:-1])), matrix.to_delayed(optimize_graph=False)
    arguments = [(block, held[row], tops[row], lefts[column]) for (row, column), block in np.ndenumerate(blocks)]
    picks = tasks("Expression-pick", _picked, arguments)
    # Dask joins each pick to the tasks that make its block, so a whole block is never kept or sent. It leaves an
    # alias under the pick's key, which would cost a task of its own.
    graph = matrix.__dask_optimize__(picks[0].dask, [pick.key for pick in picks])
    joined = HighLevelGraph.from_collections(layer := picks[0].key[0], graph)
    pieces = [Delayed(getattr(graph[pick.key], "target", pick.key), joined, layer=layer) for pick in picks]
    outputs = []
    for genes, function in requests:
        rows = set((np.searchsorted(tops, genes, side="right") - 1).tolist())
        needed = [piece for piece, (row, _) in zip(pieces, np.ndindex(blocks.shape), strict=True) if row in rows]
        outputs.append(task("Expression", _answered, function, genes, needed, matrix.shape[1], matrix.dtype))
    return compute("Expression", outputs)


def _picked(block: Array, genes: Array, top: int, left: int) -> Piece:
    return genes, slice(left, left + block.shape[1]), block[genes - top]


def _answered(function: Callable[[Array], Any], genes: Array, pieces: list[Piece], samples: int, dtype: Any) -> Any:
    expression, order = np.empty((genes.size, samples), dtype), np.argsort(genes)
    for held, columns, values in pieces:
        rows = order[slice(*np.searchsorted(genes, [held[0], held[-1] + 1], sorter=order))]
        expression[rows, columns] = values[np.searchsorted(held, genes[rows])]
    return function(expression)


def positions_in(cohort: xr.Dataset, result: xr.Dataset, rows: Array) -> Array:
    """Return where the cohort has the result's genes at `rows`, which are distinct."""
    names = result["gene"].values[rows]
    # The cohort's many names are looked up among these few, which is quicker than indexing them all.
    found = pd.Index(names, object).get_indexer(cohort.indexes["gene"])
    positions = np.flatnonzero(found >= 0)
    if (wrong := np.flatnonzero((counts := np.bincount(found[positions], minlength=names.size)) != 1)).size:
        raise InputError(
            f'The cohort {"repeats" if counts[wrong[0]] else "lacks"} the gene "{names[wrong[0]]}" of the result. '
            "Pass the cohort that the result was computed from."
        )
    return positions[np.argsort(found[positions])]
