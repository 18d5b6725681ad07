"""The default way to modules: divide the genes in two, again and again, while the division survives resampling.

Each gene is described by its *profile*, the direction of its signed weights. The strong and the weak genes of one
module have about the same profile, so strength alone never divides them. Nothing here is drawn at random.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr

from afdask.modules.agreement import Agreement
from afdask.schema import Array

# About the z-score at which AFp gives a weight in half of the replicates.
_WEIGHT_FROM = 2.0
# A gene is left scattered if the replicates seldom give it the weights that its z-scores suggest: that is, if the inner
# product of its profile with its mean signed weights over the replicates is below this.
_BORNE_OUT = 0.5
# The least and the most retention that a division may need. A cut through pure noise can retain 0.75.
_LEAST_NEEDED, _MOST_NEEDED = 0.78, 0.9
# A gene is left scattered if its cosine with the nearest module is this much below that of the module's median gene.
_SHORTFALL = 0.2
_ITERATIONS = 100
_TIE = 1e-9


def divided_modules(zscores: Array, agreement: Agreement, eligible: Array, min_size: int, merge: float) -> Array:
    """Return each gene's module, from 1 and with gaps, or 0 if it is scattered. `zscores` is (genes, phenotypes).

    Only the `eligible` genes are placed. A `merge` above 0.5 lowers the retention that a division needs by half of its
    excess, and one below 0.5 raises it likewise.
    """
    profiles = _unit(ndtr(zscores - _WEIGHT_FROM) - ndtr(-zscores - _WEIGHT_FROM))
    eligible = eligible & ((agreement.mean_weights * profiles).sum(axis=1) >= _BORNE_OUT)
    groups = [np.flatnonzero(eligible)]
    centres = [np.zeros(profiles.shape[1])]  # The first stands for the scattered genes, so modules count from 1.
    while groups:
        genes = groups.pop()
        if len(genes) < min_size:
            continue
        own = profiles[genes]
        for side in _proposals(own, min_size):
            if _survives(agreement, genes, side, _retention_needed(own, side) + (0.5 - merge) / 2):
                groups += [genes[side], genes[~side]]
                break
        else:
            centres.append(_unit(own.sum(axis=0)))
    cosines = profiles @ np.transpose(centres)
    module, nearest = cosines.argmax(axis=1) * eligible, pd.Series(cosines.max(axis=1))
    module *= (nearest >= nearest.groupby(module).transform("median") - _SHORTFALL).to_numpy()
    return module * (np.bincount(module)[module] >= min_size)


def _proposals(profiles: Array, min_size: int) -> Iterator[Array]:
    """Mark one side of up to two divisions. 2-means starts from the first principal axis, then from the farthest genes.

    The second start finds a small module beside a large one, whose own spread decides the principal axis.
    """
    total = profiles.sum(axis=0)
    axis = np.linalg.eigh(profiles.T @ profiles - np.outer(total, total) / len(profiles))[1][:, -1]
    first = _two_means(profiles, total, profiles @ axis > total @ axis / len(profiles))
    yield first
    closeness = profiles @ total
    second = _two_means(profiles, total, closeness <= np.partition(closeness, min_size - 1)[min_size - 1])
    if 0 < np.count_nonzero(first != second) < len(profiles):
        yield second


def _two_means(profiles: Array, total: Array, side: Array) -> Array:
    """Move each gene to the side with the nearer mean profile until none moves. `total` is the sum of the profiles."""
    for _ in range(_ITERATIONS):
        marked = side @ profiles
        before, side = side, profiles @ (_unit(marked) - _unit(total - marked)) > 0
        if (side == before).all():
            break
    return side


def _retention_needed(profiles: Array, side: Array) -> float:
    """Return the retention that a division needs.

    A group whose profiles vary smoothly has no real border, yet most of its genes may stay on their side of a cut. So
    more is needed the more alike the two sides' mean profiles are, and the more unequal the sides are in size.
    """
    cosine = _unit(side @ profiles) @ _unit(~side @ profiles)
    return float(np.clip(cosine + (side.mean() - 0.5) ** 2, _LEAST_NEEDED, _MOST_NEEDED))


def _survives(agreement: Agreement, genes: Array, side: Array, needed: float) -> bool:
    """Return whether the retention of both sides, less its standard error over their genes, reaches what is `needed`.

    A side's retention is the share of its genes that stay on it, averaged over the replicates.
    """
    if side.all() or not side.any():
        return False
    number, stayed = side.astype(np.intp), np.zeros(len(genes), np.int32)
    spare = (1 - needed) * agreement.replicates * np.bincount(number)  # How often each side may still lose a gene.
    for replicate in range(agreement.replicates):
        patterns, which = agreement.weights(replicate, genes)
        cell = number * len(patterns) + which
        counts = np.bincount(cell, minlength=2 * len(patterns)).reshape(2, -1)
        stays = _stays(patterns.astype(np.float32), counts.astype(np.float32))
        stayed += stays.take(cell)
        spare -= counts.sum(axis=1, where=~stays)
        if min(spare) < 0:
            return False
    shares = (stayed[each] / agreement.replicates for each in (side, ~side))
    return all(share.mean() - share.std() / np.sqrt(share.size) >= needed for share in shares)


def _stays(patterns: Array, counts: Array) -> Array:
    """Return whether a gene with each pattern would stay on each side in one replicate, as (2, patterns).

    `patterns` (patterns, phenotypes) are signed weights, and `counts` (2, patterns) the genes of each side that have
    them. A gene stays if its cosine with the sum of its side's other genes is above that with the other side's sum.
    """
    sums = counts @ patterns
    products, squares = sums @ patterns.T, np.square(sums, dtype=np.float64).sum(axis=1, keepdims=True)
    own = np.einsum("ij,ij->i", patterns, patterns)
    with_all = products / np.sqrt(np.maximum(squares, 1))
    with_others = (products - own) / np.sqrt(np.maximum(squares - 2 * products + own, 1))
    return with_others > with_all[::-1] + _TIE


def _unit(vectors: Array) -> Array:
    """Scale vectors along the last axis to length 1. A vector of zeros stays as it is."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)
