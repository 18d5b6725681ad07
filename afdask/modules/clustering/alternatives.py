"""The clustering methods that place every gene, and the choice of their number of clusters by subsampling."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations

import numpy as np

from afdask.modules.clustering.embedding import Rows
from afdask.modules.clustering.kmeans import group_sums, kmeans, nearest_mean, self_organising_map
from afdask.schema import Array

# Yields labels (runs, rows) for each k in turn, given points, weights (runs, rows) and a generator.
Method = Callable[[Array, Array, Sequence[int], np.random.Generator], Iterator[Array]]

MOST_CLUSTERS = 15
TREE_GENES = 5_000
_AS_STABLE = 0.02
_STARTS = 10


def partition(rows: Rows, method: str, k: int, random: np.random.Generator) -> Array:
    """Return the cluster of each row, from 1. Of several random starts, the one with the least scatter is kept."""
    k = min(k, len(rows))
    starts = 1 if method == "hierarchical" else _STARTS
    weights = np.tile(rows.counts.astype(np.float32), (starts, 1))
    labels = next(METHODS[method](rows.points, weights, [k], random))
    sums = group_sums(np.column_stack([rows.points, np.ones(len(rows))]), weights, labels, k)
    explained = (np.square(sums[..., :-1]).sum(axis=2) / np.maximum(sums[..., -1], 1)).sum(axis=1)
    return labels[explained.argmax()] + 1


def most_stable_k(rows: Rows, method: str, random: np.random.Generator) -> int:
    """Return the number of clusters at which subsamples agree best, by the mean adjusted Rand index.

    Coarse partitions are stable whenever finer ones are, so near ties go to the largest k.
    """
    choices = range(2, min(MOST_CLUSTERS, len(rows)) + 1)
    if not choices:
        return 1
    stability = np.array(
        [
            np.mean([adjusted_rand(one, other, rows.counts) for one, other in combinations(labels, 2)])
            for labels in METHODS[method](rows.points, rows.subsamples(random), choices, random)
        ]
    )
    return choices[np.flatnonzero(stability >= stability.max() - _AS_STABLE)[-1]]


def adjusted_rand(one: Array, other: Array, counts: Array) -> float:
    """Return the adjusted Rand index of two labellings of rows, where each row stands for `counts` genes.

    The index is 1 for equal partitions, and about 0 by chance. scikit-learn's function takes no such weights.
    """

    def pairs(labels: Array) -> float:
        sizes = np.bincount(labels, counts)
        return float(sizes @ (sizes - 1))

    ones, others = pairs(one), pairs(other)
    chance = ones * others / pairs(np.zeros_like(one))
    best = (ones + others) / 2
    return (pairs(one * (other.max() + 1) + other) - chance) / (best - chance) if best > chance else 1.0


def _ward(points: Array, weights: Array, ks: Sequence[int], random: np.random.Generator) -> Iterator[Array]:
    """Yield a cut of Ward's tree for each k. The tree has a bounded size, and other rows join the nearest cluster."""
    from scipy.cluster import hierarchy

    # Time goes with the square of the leaves, so several trees together cost no more than a single full one.
    most = int(TREE_GENES / np.sqrt(len(weights)))
    leaves = [random.permutation(np.repeat(np.arange(len(points)), run.astype(int)))[:most] for run in weights]
    trees = [hierarchy.ward(points[chosen]) if chosen.size > 1 else None for chosen in leaves]
    in_tree = np.array([np.bincount(chosen, minlength=len(points)) for chosen in leaves], np.float32)
    for k in ks:
        labels = np.zeros(weights.shape, np.intp)
        for run, chosen, tree in zip(labels, leaves, trees, strict=True):
            if tree is not None:
                run[chosen] = hierarchy.fcluster(tree, k, "maxclust") - 1
        yield np.where(in_tree > 0, labels, nearest_mean(points, in_tree, labels, k))


def _for_each_k(
    fit: Callable[..., Array], points: Array, weights: Array, ks: Sequence[int], random: np.random.Generator
) -> Iterator[Array]:
    return (fit(points, weights, k, random) for k in ks)


METHODS: dict[str, Method] = {
    "hierarchical": _ward,
    "kmeans": partial(_for_each_k, kmeans),
    "som": partial(_for_each_k, self_organising_map),
}
