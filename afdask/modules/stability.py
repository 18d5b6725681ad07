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
    own = module[placed]
    sizes = np.bincount(own)
    sums = np.column_stack([np.bincount(own, each) for each in agreement.mean_weights[placed].T])
    centres = sums / np.maximum(sizes, 1)[:, None]  # The first is 0, and stands for no module.
    jaccard, stayed = np.zeros(module.max()), np.zeros(placed.size, np.int32)
    for replicate in range(agreement.replicates):
        patterns, which = agreement.weights(replicate, placed)
        put = (patterns @ centres.T - np.square(centres).sum(axis=1) / 2).argmax(axis=1).take(which)
        stayed += put == own
        table = np.bincount(own * len(sizes) + put, minlength=len(sizes) ** 2).reshape(len(sizes), -1)
        shared = table.diagonal()[1:]
        jaccard += shared / (sizes[1:] + table.sum(axis=0)[1:] - shared)
    membership[placed] = stayed / agreement.replicates
    return membership, jaccard / agreement.replicates
