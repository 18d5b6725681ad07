"""The default way to modules: divide the genes in two, again and again, while the division survives resampling.

Each gene is described by its *profile*, the direction of its signed weights. The strong and the weak genes of one
module have about the same profile, so strength alone never divides them. Nothing here is drawn at random.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from afdask.modules.agreement import Agreement
from afdask.schema import Array

# About the z-score at which AFp gives a weight in half of the replicates.
_WEIGHT_FROM = 2.0
# The mean Jaccard indices from which Hennig (Computational Statistics and Data Analysis, 2007) takes a cluster to show
# a pattern, and to be stable. A division needs the second if the cosine between its sides is above `_ALIKE`.
_PATTERN, _STABLE, _ALIKE = 0.6, 0.75, 0.8
# A gene is left scattered if its cosine with the nearest module is this much below that of the module's median gene.
_SHORTFALL = 0.2
_ITERATIONS = 100


def divided_modules(zscores: Array, agreement: Agreement, min_size: int, merge: float) -> Array:
    """Return each gene's module, from 1 and with gaps, or 0 if it is scattered. `zscores` is (genes, phenotypes).

    A `merge` other than 0.5 lowers the stability that a division needs by its excess, or raises it by its shortfall.
    """
    profiles = _unit(ndtr(zscores - _WEIGHT_FROM) - ndtr(-zscores - _WEIGHT_FROM))
    groups = [np.arange(len(profiles))]
    centres = [np.zeros(profiles.shape[1])]  # The first stands for the scattered genes, so modules count from 1.
    while groups:
        genes = groups.pop()
        if len(genes) < min_size:
            continue
        side = _two_means(profiles[genes])
        one, other = (_unit(profiles[genes[each]].sum(axis=0)) for each in (side, ~side))
        needed = (_STABLE if one @ other > _ALIKE else _PATTERN) + 0.5 - merge
        fewest = min(side.sum(), (~side).sum())
        has_strays = 0 < fewest < min_size <= len(genes) - fewest  # They are set aside, so the rest can be divided.
        if has_strays or (fewest >= min_size and _survival(agreement, genes, side, one - other) >= needed):
            groups += [genes[side], genes[~side]]
        else:
            centres.append(_unit(profiles[genes].sum(axis=0)))
    cosines = profiles @ np.transpose(centres)
    module, nearest = cosines.argmax(axis=1), pd.Series(cosines.max(axis=1))
    module *= (nearest >= nearest.groupby(module).transform("median") - _SHORTFALL).to_numpy()
    return module * (np.bincount(module)[module] >= min_size)


def _two_means(profiles: Array) -> Array:
    """Mark one side of a division of these `profiles` by 2-means, which starts from their first principal axis."""
    centred = profiles - profiles.mean(axis=0)
    side = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0
    for _ in range(_ITERATIONS):
        before, side = side, profiles @ (_unit(side @ profiles) - _unit(~side @ profiles)) > 0
        if (side == before).all():
            break
    return side


def _survival(agreement: Agreement, genes: Array, side: Array, difference: Array) -> float:
    """Return the stability of the less stable side: its mean Jaccard index with the genes that replicates put there.

    A replicate puts a gene on the side whose profile is nearer to the gene's signed weights, or on neither if they
    tie. `difference` is the profile of the marked side less that of the other.
    """
    sides, total = np.array([side, ~side]), np.zeros(2)
    for patterns, which in map(agreement.weights, range(agreement.replicates)):
        leaning = (patterns @ difference)[which[genes]]
        put = np.array([leaning > 0, leaning < 0])
        total += (put & sides).sum(axis=1) / (put | sides).sum(axis=1)
    return float(total.min() / agreement.replicates)


def _unit(vectors: Array) -> Array:
    """Scale vectors along the last axis to length 1. A vector of zeros stays as it is."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)
