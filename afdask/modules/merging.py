"""Merge clusters into modules, and number both. Labels count from 1, and 0 is a scattered gene."""

import numpy as np

from afdask.modules.agreement import Agreement
from afdask.schema import Array


def merge_clusters(agreement: Agreement, cluster: Array, threshold: float) -> Array:
    """Return each gene's module, after merging the two most similar groups until none reach the `threshold`."""
    if not cluster.any():
        return cluster
    sums, sizes = agreement.pair_sums(cluster), np.bincount(cluster)[1:].astype(np.float64)
    module = np.arange(sizes.size)
    while True:
        similarity = np.triu(agreement.similarity(sums, sizes), 1)
        if similarity.max() < threshold:
            return np.concatenate([[0], module + 1])[cluster]
        kept, joined = np.unravel_index(similarity.argmax(), similarity.shape)
        for totals in (sums, sums.T, sizes):
            totals[kept] += totals[joined]
            totals[joined] = 0
        module[module == joined] = kept


def renumber(labels: Array, within: Array | None = None) -> Array:
    """Return labels from 1 without gaps, with the largest group first.

    With `within`, the groups are ordered by those outer labels first, and then by size.
    """
    present, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    outer = np.zeros(present.size) if within is None else within[first]
    order = np.lexsort((first, -sizes, outer))
    ranked = present[order][present[order] > 0]
    numbers = np.zeros(labels.max(initial=0) + 1, np.int32)
    numbers[ranked] = np.arange(1, ranked.size + 1)
    return numbers[labels]
