"""How well modules recur when the samples are resampled."""

import numpy as np

from afdask.modules.agreement import Agreement
from afdask.schema import Array


def stability(agreement: Agreement, module: Array) -> tuple[Array, Array]:
    """Return each gene's membership, and each module's stability. Modules count from 1 without gaps.

    A module's centre is the mean of its genes' signed weights over all the replicates. A replicate puts each gene of a
    module in the module whose centre is nearest to the gene's signed weights, or in none if 0 is nearer. Membership is
    the share of replicates that put the gene in its own module. Stability is the mean Jaccard index between the module
    and the genes that are put in it.
    """
    membership, placed = np.zeros(module.size), np.flatnonzero(module)
    if not placed.size:
        return membership, np.zeros(0)
    replicates, own = range(agreement.replicates), module[placed]
    sizes, total = np.bincount(own), np.zeros((placed.size, agreement.phenotypes), np.int32)
    for patterns, which in map(agreement.weights, replicates):
        total += patterns.take(which[placed], axis=0)
    centres = (
        np.column_stack([np.bincount(own, each) for each in total.T]) / np.maximum(sizes, 1)[:, None] / len(replicates)
    )
    jaccard = np.zeros(module.max())
    for patterns, which in map(agreement.weights, replicates):
        put = (patterns @ centres.T - np.square(centres).sum(axis=1) / 2).argmax(axis=1)[which[placed]]
        membership[placed] += put == own
        shared = np.bincount(own, put == own)[1:]
        jaccard += shared / (sizes[1:] + np.bincount(put, minlength=len(centres))[1:] - shared)
    return membership / len(replicates), jaccard / len(replicates)
