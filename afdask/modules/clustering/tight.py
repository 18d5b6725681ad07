"""Tight clustering (Tseng and Wong, Biometrics 2005): stable clusters one at a time, the rest scattered."""

from dataclasses import dataclass

import numpy as np

from afdask.modules.clustering.embedding import Rows
from afdask.modules.clustering.kmeans import group_sums, kmeans
from afdask.schema import Array

LOWEST_K = 5
_K_RANGE = 10
_CANDIDATES = 7
_JACCARD = 0.6


@dataclass(frozen=True)
class Search:
    """The parameters of a tight clustering: when it stops, and what counts as a cluster."""

    start_k: int
    min_size: int
    clusters: int | None = None
    remainder: float = 0.0  # Stop when under this share of the genes is left.
    alike: float | None = None  # Groups of one K-means run count as one from this cosine of their mean rows.


def tight_clusters(rows: Rows, search: Search, random: np.random.Generator) -> Array:
    """Return the cluster of each row, numbered from 1 in the order found, or 0 for a row that stays scattered."""
    labels = np.zeros(len(rows), np.int32)
    enough = max(search.min_size, search.remainder * rows.counts.sum())
    found = 0
    while found != search.clusters and rows.counts[labels == 0].sum() >= enough:
        left = np.flatnonzero(labels == 0)
        first_k = max(search.start_k - found, min(search.start_k, LOWEST_K))
        members = _stable_cluster(rows[left], first_k, search, random)
        if members is None:
            break
        found += 1
        labels[left[members]] = found
    return labels


def candidates(labels: Array, counts: Array) -> Array:
    """Return the largest disjoint sets of rows in which every pair is together in all runs, or in all but one.

    Labels are (runs, rows), and the result is (sets, rows) of truth values. The members of such a set can
    only disagree in one and the same run, so leaving out each run in turn finds every one.
    """
    multipliers = np.random.default_rng(0).integers(2**64, size=(len(labels), 1), dtype=np.uint64)
    terms = labels.astype(np.uint64) * multipliers
    _, first, signature = np.unique(terms.sum(axis=0), return_index=True, return_inverse=True)
    terms = terms[:, first]
    groups = np.unique((terms.sum(axis=0) - terms + multipliers * np.uint64(2**32)).ravel(), return_inverse=True)[1]
    free = np.bincount(signature, counts)
    chosen: list[Array] = []
    while len(chosen) < _CANDIDATES and free.any():
        largest = np.bincount(groups, np.tile(free, len(labels))).argmax()
        members = (groups.reshape(terms.shape) == largest).any(axis=0) & (free > 0)
        chosen.append(members[signature])
        free[members] = 0
    return np.array(chosen)


def _stable_cluster(rows: Rows, first_k: int, search: Search, random: np.random.Generator) -> Array | None:
    """Return the largest candidate with k + 1 centres that nearly equals a candidate with k, for the first such k."""
    before = _candidates_for(rows, first_k, search, random)
    for k in range(first_k + 1, search.start_k + _K_RANGE + 1):
        after = _candidates_for(rows, k, search, random)
        sizes = after @ rows.counts
        shared = (after * rows.counts.astype(float)) @ before.T
        jaccard = shared / (sizes[:, None] + before @ rows.counts - shared)
        stable = np.flatnonzero((jaccard.max(axis=1) >= _JACCARD) & (sizes >= search.min_size))
        if stable.size:
            return after[stable[0]]
        before = after
    return None


def _candidates_for(rows: Rows, k: int, search: Search, random: np.random.Generator) -> Array:
    weights = rows.subsamples(random)
    labels = kmeans(rows.points, weights, min(k, len(rows)), random)
    if search.alike is not None:
        labels = _join_alike(rows, weights, labels, search.alike)
    return candidates(labels, rows.counts)


def _join_alike(rows: Rows, weights: Array, labels: Array, alike: float) -> Array:
    """Undo the cuts that K-means makes, at random, through genes that are all alike when k is too large.

    Each group joins the largest one that has nearly its mean co-membership with all genes.
    """
    k = int(labels.max()) + 1
    sums = group_sums(np.column_stack([rows.points, rows.levels]), weights, labels, k)
    lengths = np.linalg.norm(sums, axis=2)
    directions = sums / np.maximum(lengths, 1e-20)[..., None]
    near = directions @ directions.transpose(0, 2, 1) >= alike
    runs = np.arange(len(labels))
    leader = np.full(lengths.shape, -1)
    for group in np.argsort(-lengths, axis=1, kind="stable").T:
        leads = leader[runs, group] < 0
        joining = (near[runs, group] | (np.arange(k) == group[:, None])) & (leader < 0) & leads[:, None]
        leader = np.where(joining, group[:, None], leader)
    return np.take_along_axis(leader, labels, axis=1)
