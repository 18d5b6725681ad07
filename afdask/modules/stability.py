"""How well modules recur when the samples are resampled."""

import numpy as np

from afdask.modules.agreement import Agreement
from afdask.modules.dividing import centres_of, nearest
from afdask.schema import Array


def stability(points: Array, agreement: Agreement, module: Array) -> tuple[Array, Array]:
    """Each gene's membership, and each module's stability. Modules count from 1 without gaps.

    A replicate puts each gene of a module in the module whose mean of `points` is nearest to its signed weights, or in
    none if no weight at all is nearer. Membership is the share of replicates that put the gene in its own module.
    Stability is the mean Jaccard index between the module and the genes put in it.
    """
    membership, placed = np.zeros(module.size), np.flatnonzero(module)
    if not placed.size:
        return membership, np.zeros(0)
    centres = np.vstack([np.zeros(points.shape[1]), centres_of(points, module)])
    own = module[placed]
    sizes, jaccard = np.bincount(own)[1:], np.zeros(module.max())
    for replicate in range(agreement.replicates):
        patterns, which = agreement.weights(replicate)
        put = nearest(patterns, centres)[which[placed]]
        membership[placed] += put == own
        shared = np.bincount(own, put == own)[1:]
        jaccard += shared / (sizes + np.bincount(put, minlength=len(centres))[1:] - shared)
    return membership / agreement.replicates, jaccard / agreement.replicates
