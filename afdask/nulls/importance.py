"""Importance samples of the rotation law: null rows far out in its tail, each with the log of its weight.

The proposals draw points z with `rank` coordinates and any length. A point stands for the first coordinates of the
law's unit vector, which have the direction of z and the squared length 1 − exp(−|z|²/c). The constant c is chosen so
that, under the law, z is close to standard normal.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from afdask.nulls.rotation import RotationLaw
from afdask.phenotypes.marginal.evidence import exact_evidence
from afdask.schema import Array

# The variances of the proposals. The largest ones reach beyond a p-value of 1e-300.
_STRETCHES = 3 * 2.5 ** np.arange(8)
_FINER_STRETCHES = 1 + np.geomspace(0.3, 1800, 22)
# Along a chosen direction, a point's distance d has a density proportional to 1/(_NEAREST + d), up to _FARTHEST.
_NEAREST, _FARTHEST = 3, 45
# The spacing and the size of the table in which evidence is interpolated.
_STEP, _STEPS = 0.1, 4000


def towards(law: RotationLaw, members: Array, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Return the evidence (K, count) and log weights (count,) of rows in the tail of one subset's sum.

    `members` (K,) marks the subset's phenotypes. Half the proposals tilt the law by the members' sum of squares. The
    other half stretch all the members' axes alike, because far out in a small cohort one phenotype carries the sum.
    """
    _, singular, axes = np.linalg.svd(law.loadings[members])
    strength = np.zeros(law.rank)
    strength[: len(singular)] = (singular / singular[0]) ** 2
    precisions = np.vstack([1 - np.outer(1 - 1 / _STRETCHES, each) for each in (strength, strength > 1e-10)])
    points = random.standard_normal((law.rank, count))
    per_proposal = count // len(precisions)
    spanned = np.sum(strength > 1e-10)  # The members' correlations depend on only this many leading coordinates.
    lengths = np.tile(_even_lengths(spanned, per_proposal), len(precisions))
    points[:spanned] *= lengths / np.linalg.norm(points[:spanned], axis=0)
    points /= np.repeat(np.sqrt(precisions.T), per_proposal, 1)
    densities = (np.log(precisions).sum(axis=1)[:, None] - precisions @ points**2) / 2
    return _weighted(law, law.loadings @ axes.T, points, log_sum_exp(densities) - math.log(len(precisions)))


def all_round(law: RotationLaw, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Return the evidence (K, count) and log weights (count,) of rows in the tails of all the subsets' sums.

    Half the points have a random share of their coordinates stretched, which reaches the tails of unrelated phenotypes.
    The other half lie along directions that raise many related phenotypes at once.
    """
    shares = np.geomspace(1 / law.rank, 1, law.rank.bit_length())
    excess = np.outer(_FINER_STRETCHES - 1, shares * law.rank)
    offered = (excess > 3) & (excess < 2500)
    directions, chances = _strong_directions(law.loadings)

    points = random.standard_normal((law.rank, count))
    sparse, along = np.split(points, 2, axis=1)
    stretch, share = random.choice(np.argwhere(offered), count // 2).T
    sparse *= np.where(random.random(sparse.shape) < shares[share], np.sqrt(_FINER_STRETCHES[stretch]), 1)
    chosen, reach = random.choice(directions, count // 2, p=chances).T, math.log1p(_FARTHEST / _NEAREST)
    # Evidence is even in z, so one sign serves for both.
    along += chosen * (_NEAREST * np.expm1(reach * random.random(count // 2)) - (chosen * along).sum(axis=0))

    # Each point's weight needs its density under the mixture of all the proposals, whichever of them drew it.
    densities = []
    for part in np.array_split(points, max(1, points.size >> 16), axis=1):
        squares, places = np.square(part), np.abs(directions @ part)
        lines = places**2 / 2 - np.log((_NEAREST + places) * 2 * reach / math.sqrt(2 * math.pi) / chances[:, None])
        found = [log_sum_exp(np.where(places < _FARTHEST, lines, -1e300)) - squares.sum(axis=0) / 2]
        for variance, taken in zip(_FINER_STRETCHES, offered, strict=True):
            narrow = np.exp((squares * (1 / variance - 1) / 2).astype(np.float32))
            base = -squares.sum(axis=0) / (2 * variance) - math.log(offered.sum())
            for each in shares[taken].tolist():
                product = np.prod((1 - each) * narrow + each / math.sqrt(variance), axis=0, dtype=np.float64)
                found.append(base + np.log(product + 1e-300))
        densities.append(log_sum_exp(np.array(found)) - math.log(2))
    return _weighted(law, law.loadings, points, np.concatenate(densities))


def log_sum_exp(values: Array) -> Array:
    """Return log Σ exp(values) over the first axis, in float32, which is quicker than SciPy on small arrays."""
    largest = values.max(axis=0)
    return largest + np.log(np.exp(np.maximum(values - largest, -80), dtype=np.float32).sum(axis=0))


@lru_cache(maxsize=32)
def _even_lengths(dimensions: int, count: int) -> Array:
    """Return `count` evenly spaced quantiles of the length of a standard normal point in so many `dimensions`.

    A subset's sum depends mostly on this length, so fixed quantiles in place of random lengths reduce the error.
    """
    return np.sqrt(2 * special.gammaincinv(dimensions / 2, (np.arange(count) + 0.5) / count))


def _strong_directions(loadings: Array) -> tuple[Array, Array]:
    """Return unit directions (d, rank) that raise groups of related phenotypes, and their probabilities (d,).

    Starting from each phenotype, a few power iterations find the leading axis of its 1, 2, 4, ... closest relatives.
    The directions that raise their phenotypes most get the highest probabilities.
    """
    directions, chances = [], []
    for size in 2 ** np.arange(len(loadings).bit_length() + 1):
        axes = loadings
        for _ in range(4):
            raised = axes @ loadings.T
            raised *= np.argsort(np.argsort(-np.abs(raised), axis=1), axis=1) < size
            axes = raised @ loadings
            axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        strength = np.square(raised).sum(axis=1)
        chance = np.exp(-15 * strength.max() / strength)
        directions.append(axes[chance > 1e-3 * chance.max()])
        chances.append(chance[chance > 1e-3 * chance.max()] / chance.sum())
    return np.vstack(directions), np.concatenate(chances) / sum(map(np.sum, chances))


def _weighted(law: RotationLaw, loadings: Array, points: Array, log_density: Array) -> tuple[Array, Array]:
    """Return the evidence (K, count) of the `points` (rank, count), and the logs of their importance weights.

    `loadings` (K, rank) is the law's, in the points' coordinates. `log_density` (count,) is the proposal's log density
    at the points, without the normal distribution's powers of 2π.
    """
    first, rest = law.rank / 2, (law.dimensions - law.rank) / 2
    scale, squares = -law.rank / math.log1p(-law.rank / law.dimensions), np.square(points).sum(axis=0)
    shrink = -np.expm1(-squares / scale) / squares
    constant = math.lgamma(first + rest) - math.lgamma(rest) + first * math.log(2) - math.log(scale * points.shape[1])
    log_weights = constant + (first - 1) * np.log(shrink) - rest * squares / scale - log_density

    left = np.maximum(1 - np.square(loadings @ points) * shrink, 2.0**-52)
    place = np.minimum(np.sqrt(-law.dimensions * np.log(left)) / _STEP, _STEPS - 1)
    step, (start, slope) = place.astype(np.intp), _evidence_table(law.dimensions)
    return (start[step] + (place - step) * slope[step]).astype(np.float32), log_weights


@lru_cache(maxsize=8)
def _evidence_table(dimensions: int) -> tuple[Array, Array]:
    """Return a table of exact evidence and its successive differences, for linear interpolation.

    The table's steps are even in √(−dimensions · log(1 − ρ²)), which is close to |z|. Interpolation is used because
    exact evidence is slow to compute this far out in the tail.
    """
    correlations = np.sqrt(-np.expm1(-np.square(_STEP * np.arange(_STEPS + 1)) / dimensions))
    evidence = exact_evidence(correlations, dimensions - 1)
    return evidence, np.diff(evidence)
