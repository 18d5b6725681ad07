"""From tight clusters to modules that another seed finds again.

Real genes lie on a continuum, in which tight clusters and their merges fall differently for each seed. So modules are
made from the top down, where the choices are few and clear. Tight clusters propose each division, the co-membership
must bear it out, and the border is drawn through the genes' expected weights, which have hardly any Monte Carlo noise.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri, ndtri_exp

from afdask.modules.agreement import Agreement
from afdask.modules.scores import evenly
from afdask.schema import Array

_LEAST_THRESHOLD = 1.8  # The z at which AFp gives a weight in half of the replicates. Real cohorts have 1.7 to 2.5.
_FITTED_WEIGHTS = 10_000
_MISFIT = 0.2
# What two sides must differ by at merge=0.5. Distances are between expected weights, so 1 is one whole weight.
_DISTANCE = 0.7
_GAIN = 0.04  # The sum of squares that a division explains, for each significant gene.
_USUAL_WEIGHTS = 3.0  # Where genes have more than this on average, the gain must grow in proportion.
_GAP = 6.0  # In standard deviations. The halves of a normal group are 2.7 apart, and of a uniform one 3.5.
_REACH = 2.0  # A gene this many times as far from its centre as the median one, and beyond _DISTANCE, is scattered.
# A group stands apart at this many times its mean co-membership with the other genes, or that which chance gives.
_APART, _BY_CHANCE = 3.0, 0.02
_ITERATIONS = 100


def expected_weights(result: xr.Dataset, rows: Array, agreement: Agreement) -> Array:
    """The mean signed weights (genes, phenotypes) that endless replicates would give.

    A replicate's z is about normal around the observed z, with variance 1, and gets a weight beyond a threshold.
    That one number is fitted to the replicates. Where they contradict the model, as with AFz, whose phenotypes
    compete, their own mean is taken.
    """
    z = -ndtri_exp(-result["evidence"].values[rows] - np.log(2)) * result["direction"].values[rows]
    total, weighted = np.zeros(z.shape, np.int32), 0
    for patterns, which in map(agreement.weights, range(agreement.replicates)):
        total += (weights := patterns.take(which, axis=0))
        weighted += int(np.count_nonzero(weights))
    mean = total / agreement.replicates
    noise = (weighted / agreement.replicates / z.size - np.mean(mean**2)) / max(1, agreement.replicates - 1)

    thresholds = max(_LEAST_THRESHOLD, -ndtri(result.attrs.get("weight_cutoff", 0.1) / 2)) + np.arange(0, 1, 0.02)
    some = evenly(np.arange(len(z)), _FITTED_WEIGHTS // z.shape[1])
    misfits = [np.mean((mean[some] - _mean_weights(z[some], threshold)) ** 2) for threshold in thresholds]
    return _mean_weights(z, thresholds[np.argmin(misfits)]) if min(misfits) - noise <= _MISFIT**2 else mean


def _mean_weights(z: Array, threshold: float) -> Array:
    return ndtr(z - threshold) - ndtr(-z - threshold)


def divide(points: Array, agreement: Agreement, cluster: Array, merge: float) -> Array:
    """Each gene's module, from 1 and with gaps; 0 if it is far from all. `points` are the expected weights."""
    if not cluster.any():
        return cluster
    cores = centres_of(points, cluster)
    core_of_gene = nearest(points, cores)
    module = np.zeros(len(points), np.int32)
    groups = [np.arange(len(points))]
    while groups:
        genes = groups.pop()
        side = _division(points, agreement, genes, cores[np.unique(core_of_gene[genes])], merge)
        if side is None:
            module[genes] = module.max() + 1
        else:
            groups += [genes[side], genes[~side]]
    centres = centres_of(points, _rejoin(points, agreement, module, merge))
    own = nearest(points, centres)
    distances = np.linalg.norm(points - centres[own], axis=1)
    medians = pd.Series(distances).groupby(own).transform("median").to_numpy()
    return (own + 1) * (distances <= np.maximum(_DISTANCE, _REACH * medians))


def clusters_within(points: Array, agreement: Agreement, cluster: Array, module: Array, min_size: int) -> Array:
    """The tight clusters, cut at the modules' borders, and joined by the nearest of their module's other genes.

    Among few and weak genes the tight search ends early. So a module without `min_size` genes of one tight cluster
    is a cluster itself if the co-membership sets it apart, and gets 0 if not.
    """
    within = np.zeros_like(cluster)
    for number in np.unique(module[module > 0]):
        genes = np.flatnonzero(module == number)
        kept = cluster[genes] * (np.bincount(cluster[genes])[cluster[genes]] >= min_size)
        if kept.any():
            joined = np.unique(kept[kept > 0])[nearest(points[genes], centres_of(points[genes], kept))]
            within[genes] = within.max() + np.where(kept, kept, joined)
        elif genes.size >= min_size and _stands_apart(agreement, module == number):
            within[genes] = within.max() + 1
    return within


def _stands_apart(agreement: Agreement, inside: Array) -> bool:
    size = int(inside.sum())
    own, *others = agreement.pair_sums(2 - inside)[0]
    outside = sum(others) / (size * max(1, inside.size - size))
    return bool(own / (size * (size - 1)) >= _APART * max(outside, _BY_CHANCE))


def centres_of(points: Array, labels: Array) -> Array:
    """The mean point under each label above 0 that occurs, in their order."""
    return np.array([points[labels == label].mean(axis=0) for label in np.unique(labels[labels > 0])])


def nearest(points: Array, centres: Array) -> Array:
    return (points @ centres.T - np.square(centres).sum(axis=1) / 2).argmax(axis=1)


def _division(points: Array, agreement: Agreement, genes: Array, cores: Array, merge: float) -> Array | None:
    """Which of the `genes` go to one side, or None if they are one module.

    The best division is taken if it matters to the whole. Any other needs a gap, as around a small distinct module.
    """
    centred = points[genes] - points[genes].mean(axis=0)
    sides = _two_means(centred, cores - points[genes].mean(axis=0))
    sizes = sides.sum(axis=1)
    pairs = sizes * (genes.size - sizes) / genes.size
    differences = sides @ centred / pairs[:, None]
    squares = np.square(differences).sum(axis=1)
    strictness = 2 * (1 - merge)
    needed = strictness * _GAIN * max(len(points), np.square(points).sum() / _USUAL_WEIGHTS)
    for rank, at in enumerate(np.argsort(-pairs * squares, kind="stable")):
        if squares[at] <= strictness * _DISTANCE**2:
            continue
        gain = pairs[at] * squares[at]
        variance = (np.square(centred @ differences[at]).sum() / squares[at] - gain) / genes.size
        if (rank == 0 and gain >= needed) or squares[at] >= _GAP**2 * variance:
            labels = np.zeros(len(points), np.int32)
            labels[genes] = 1 + sides[at]
            if _similarities(agreement, labels)[0, 1] < merge:
                return sides[at]
    return None


def _two_means(centred: Array, cores: Array) -> Array:
    """The distinct divisions (divisions, genes) at which 2-means settles, starting from each core against the mean."""
    one, other = cores.copy(), np.zeros_like(cores)
    sides = np.zeros((len(cores), len(centred)), bool)
    moving = np.arange(len(cores))
    for _ in range(_ITERATIONS):
        border = (np.square(one[moving]) - np.square(other[moving])).sum(axis=1, keepdims=True) / 2
        found = (one[moving] - other[moving]) @ centred.T > border
        changed = (found != sides[moving]).any(axis=1) & found.any(axis=1) & ~found.all(axis=1)
        moving, found = moving[changed], found[changed]
        if not moving.size:
            break
        sides[moving] = found
        sums, sizes = found @ centred, found.sum(axis=1, keepdims=True)
        one[moving], other[moving] = sums / sizes, -sums / (len(centred) - sizes)
    distinct = {side.tobytes(): side for side in sides ^ sides[:, :1] if side.any()}
    return np.array([*distinct.values()], bool).reshape(-1, len(centred))


def _rejoin(points: Array, agreement: Agreement, module: Array, merge: float) -> Array:
    """Join modules that are alike by both measures: an early border can run through a module."""
    while module.max() > 1:
        centres = centres_of(points, module)
        squares = np.square(centres[:, None] - centres).sum(axis=2)
        alike = np.triu((squares <= 2 * (1 - merge) * _DISTANCE**2) & (_similarities(agreement, module) >= merge), 1)
        if not alike.any():
            break
        kept, joined = np.add(np.unravel_index(np.where(alike, squares, np.inf).argmin(), alike.shape), 1)
        module = np.where(module == joined, kept, module - (module > joined))
    return module


def _similarities(agreement: Agreement, labels: Array) -> Array:
    return agreement.similarity(agreement.pair_sums(labels), np.bincount(labels)[1:])
