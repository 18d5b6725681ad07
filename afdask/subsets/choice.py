"""The choice of each gene's best subset."""

import numpy as np

from afdask.runtime.compiled import kernel
from afdask.schema import Array

# One subset for one gene. A small `key` is good: it is AFp's count, or minus AFz's z. `total` is the gene's sum.
CANDIDATE = np.dtype([("key", "f8"), ("gene", "i4"), ("subset", "i4"), ("size", "i4"), ("total", "f4")])


def candidates(block: range, sizes: Array, keys: Array, sums: Array, chosen: Array, first_gene: int = 0) -> Array:
    """Return the `chosen` entries of `keys` and `sums` as candidates. All three are (subsets of the block, genes)."""
    entries = np.flatnonzero(chosen)
    places, genes = np.divmod(entries, chosen.shape[1])
    columns = keys.take(entries), first_gene + genes, block.start + places, sizes[places], sums.take(entries)
    return np.rec.fromarrays(columns, dtype=CANDIDATE).view(CANDIDATE, np.ndarray)


def no_choice(genes: int) -> Array:
    """Return, for each gene, a candidate that any other beats."""
    best = np.zeros(genes, dtype=CANDIDATE)
    best["key"], best["gene"] = np.inf, np.arange(genes)
    return best


def better_of(best: Array, others: Array) -> Array:
    """Return each gene's best candidate, given one for each gene in `best` and any number of `others`."""
    best = best.copy()
    keep_best(best, others)
    return best


@kernel
def keep_best(best: Array, others: Array) -> None:
    """Replace each gene's candidate in `best` (genes,) by any of the `others` (candidates,) that has a smaller key.

    Ties go to the largest subset, then to the largest sum, and then to the subset with the lowest number.
    """
    for at in range(others.size):
        new = others[at]
        old = best[new.gene]
        if (new.key, old.size, old.total, new.subset) < (old.key, new.size, new.total, old.subset):
            best[new.gene] = new
