"""Simulated expression, block by block: in memory when small, and lazy when large."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from afdask.schema import Array
from afdask.storage.chunks import block_genes, spans

Block = Callable[[np.random.Generator, Array], Array]

_LAZY_FROM_VALUES = 2**24


def simulated_expression(block: Block, genes: int, samples: int, seed: int) -> Any:
    """Return a matrix (genes, samples), as a NumPy array if it is small and otherwise as a lazy Dask array.

    ``block(random, gene_numbers)`` returns the rows of some genes. Each block has a random stream of its own.
    """
    size = block_genes(samples)
    if genes * samples < _LAZY_FROM_VALUES:
        return np.vstack([_draw(block, seed, np.arange(span.start, span.stop)) for span in spans(genes, size)])
    import dask.array

    numbers = dask.array.arange(genes, chunks=size)
    return numbers.map_blocks(
        partial(_draw, block, seed), new_axis=1, chunks=(numbers.chunks[0], (samples,)), meta=np.empty((0, 0))
    )


def _draw(block: Block, seed: int, genes: Array) -> Array:
    return block(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1, int(genes[0])))), genes)
