"""aSPU (Zhang, Xu, Shen and Pan, NeuroImage 2014): the best of nine sums of powered scores.

One Gaussian null serves all genes. Part of it is drawn far out in the tails and weighted back, so that it resolves
p-values which would otherwise take billions of draws.
"""

from dataclasses import dataclass

import numpy as np

from afdask.schema import Array

ASPU_METHODS = ("aspu-ind", "aspu-ex")
SMALLEST_PVALUE, _DECADES = 1e-10, 10
# With up to so many phenotypes, equal parts of the draws have these standard deviations. With more, a wide draw is far
# out in every phenotype at once, and so misses the likely ways to a large statistic.
_MOST_FOR_WIDENING, _WIDTHS = 10, np.array([1, 1, 1, 1, 1.3, 1.6, 2.0, 2.5])
# In each decade of a statistic's tail, so many Markov chains give ten draws each, which lie so many steps apart.
_CHAINS, _STEPS = 150, 2


def draws_for(genes: int) -> int:
    """Return the number of null draws. Few `genes` need fewer, since no threshold then lies far out in the tail."""
    return 2**15 if genes <= 200 else 2**17


def weighted_null(factor: Array, count: int, seed: int) -> tuple[Array, Array]:
    """Return the `powered_sums` (9, D) of draws of which `count` / 2 are plain, and weights (D,) that sum to 1.

    With those weights, the draws are a sample of the scores ``factor @ z``, where z (K,) is standard normal.
    """
    random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, 1)))
    if len(factor) <= _MOST_FOR_WIDENING:
        sums, density = _widened(factor, random.standard_normal((len(factor), count)))
    else:
        sums, density = _with_tails(factor @ random.standard_normal((len(factor), count // 2)), random)
    return sums, (1 / density) / (1 / density).sum()


def _widened(factor: Array, normal: Array) -> tuple[Array, Array]:
    """Return the statistics of the `normal` draws (K, D) after widening, and their density relative to the null's."""
    draws = normal * np.resize(_WIDTHS, normal.shape[1])
    half_square = np.square(draws).sum(axis=0) / 2
    widths, parts = np.unique(_WIDTHS, return_counts=True)
    return powered_sums(factor @ draws), (parts / widths ** len(draws)) @ np.exp(np.outer(1 - widths**-2, half_square))


def _with_tails(plain: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Return the statistics of the `plain` scores (K, D) and of draws from the tails, and their relative density.

    The tails are reached by multilevel splitting. The top tenth of a statistic's draws start Markov chains that keep
    the null's law, but may not fall below the least of them. The top tenth of those chains' draws start the next ones.
    """
    found, bounds, noise = [powered_sums(plain)], np.empty((9, _DECADES)), plain.T.copy()
    for statistic in range(9):
        scores, sums = plain[:, : 10 * _CHAINS], found[0][:, : 10 * _CHAINS]
        for decade in range(_DECADES):
            top = np.argsort(sums[statistic])[-_CHAINS:]
            bound = bounds[statistic, decade] = sums[statistic, top[0]]
            # Deeper in the tail, only shorter steps stay above the bound.
            step, at, own, states = 0.7 / np.sqrt(decade + 1), scores[:, top], sums[:, top], []
            for picks in random.integers(len(noise), size=(10 * _STEPS, _CHAINS)):
                tried = np.sqrt(1 - step**2) * at + step * noise[picks].T
                reached = powered_sums(tried)
                stays = reached[statistic] >= bound
                at, own = np.where(stays, tried, at), np.where(stays, reached, own)
                states.append((at, own))
            scores, sums = map(np.hstack, zip(*states[_STEPS - 1 :: _STEPS], strict=True))
            found.append(sums)
    sums = np.hstack(found)
    # A draw could have come from the plain sample, or from any chain whose bound it reaches.
    by_bounds = np.append(0, np.cumsum(10 * _CHAINS * 10.0 ** np.arange(1, _DECADES + 1)))
    passed = [np.searchsorted(own, row, side="right") for own, row in zip(bounds, sums, strict=True)]
    return sums, len(noise) + by_bounds[passed].sum(axis=0)


def working_correlation(covariance: Array, exchangeable: bool) -> Array:
    """Return the identity (K, K), with the phenotypes' mean correlation off the diagonal if `exchangeable`."""
    size = len(covariance)
    if not exchangeable or size == 1:
        return np.eye(size)
    deviations = np.sqrt(np.diag(covariance))
    mean = ((covariance / np.outer(deviations, deviations)).sum() - size) / (size * (size - 1))
    return np.where(np.eye(size, dtype=bool), 1.0, mean)


def powered_sums(scores: Array) -> Array:
    """Return the absolute statistics SPU(1) to SPU(8) and SPU(∞), as (9, m), of the `scores` (K, m)."""
    sums = np.empty((9, scores.shape[1]))
    power = scores.copy()
    for row in sums[:8]:
        power.sum(axis=0, out=row)
        power *= scores
    np.abs(scores, out=power).max(axis=0, out=sums[8])
    return np.abs(sums, out=sums)


@dataclass(frozen=True)
class AspuNull:
    """The null distribution of aSPU, from D weighted draws.

    - `transform` (K, K) applies the inverse of the working correlation to the scores.
    - `sums` (9, D) holds the draws' SPU statistics, each row sorted. `tails` (9, D + 1) holds the total weight of the
      draws from each position on, which is that statistic's p-value.
    - `smallest` (D,) holds each draw's smallest p-value, sorted. `below` (D + 1,) holds the total weight of the draws
      before each position.
    """

    transform: Array
    sums: Array
    tails: Array
    smallest: Array
    below: Array

    @classmethod
    def of(cls, covariance: Array, exchangeable: bool, count: int, seed: int) -> "AspuNull":
        """Return the null, from `count` draws, of scores Yᵀe that have this `covariance` (K, K)."""
        inverse = np.linalg.pinv(working_correlation(covariance, exchangeable), hermitian=True)
        transform = inverse / np.sqrt(covariance.max())  # A common scale, so that eighth powers stay in range.
        variances, axes = np.linalg.eigh(covariance)
        sums, weights = weighted_null(transform @ (axes * np.sqrt(np.maximum(variances, 0))), count, seed)
        tails, smallest = np.zeros((9, len(weights) + 1)), np.ones(len(weights))
        for values, tail in zip(sums, tails, strict=True):
            order = np.argsort(values)
            values[:] = values[order]
            tail[-2::-1] = np.cumsum(weights[order[::-1]])
            smallest[order] = np.minimum(smallest[order], tail[:-1])
        order = np.argsort(smallest)
        return cls(transform, sums, tails, smallest[order], np.append(0, np.cumsum(weights[order])))

    def pvalues(self, scores: Array) -> Array:
        """Return the aSPU p-values (g,) of the genes' `scores` Yᵀe (K, g)."""
        observed = powered_sums(self.transform @ scores)
        each = [
            tail[np.searchsorted(null, own)] for null, tail, own in zip(self.sums, self.tails, observed, strict=True)
        ]
        pvalue = self.below[np.searchsorted(self.smallest, np.min(each, axis=0), side="right")]
        return np.clip(pvalue, SMALLEST_PVALUE, 1)
