"""aSPU (Zhang, Xu, Shen and Pan, NeuroImage 2014): the best of nine sums of powered scores.

One Gaussian null serves all genes. Part of it is drawn too wide and weighted back, so that p-values near a genome-wide
Bonferroni threshold are as precise as hundreds of millions of plain draws would make them. That gain fades as the
phenotypes grow in number.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from afdask.errors import counted, warn
from afdask.schema import Array

ASPU_METHODS = ("aspu-ind", "aspu-ex")
SMALLEST_PVALUE = 1e-10
# With more phenotypes than this, the wide draws carry little weight, and smaller p-values than this are unreliable.
_MOST_PRECISE_PHENOTYPES, _SMALLEST_RESOLVED = 16, 1e-4
# Equal parts of the draws have these standard deviations.
_WIDTHS = np.array([1, 1, 1, 1, 1.3, 1.6, 2.0, 2.5])


def draws_for(genes: int) -> int:
    """Return the number of null draws. Few `genes` need fewer, since no threshold then lies far out in the tail."""
    return 2**15 if genes <= 200 else 2**17


@lru_cache(maxsize=1)
def weighted_draws(phenotypes: int, count: int, seed: int) -> tuple[Array, Array]:
    """Return draws (K, count), and weights (count,) that sum to 1 and make them a standard normal sample."""
    random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, 1)))
    draws = random.standard_normal((phenotypes, count)) * np.resize(_WIDTHS, count)
    half_square = np.square(draws).sum(axis=0) / 2
    widths, parts = np.unique(_WIDTHS, return_counts=True)
    with np.errstate(over="ignore"):  # With hundreds of phenotypes, the widest draws rightly get the weight 0.
        mixture = (parts / widths**phenotypes) @ np.exp(np.outer(1 - widths**-2, half_square))
    return draws, (1 / mixture) / (1 / mixture).sum()


def precision_warnings(method: str, pvalues: Array, phenotypes: int) -> list[str]:
    """Warn if some of the genes' `pvalues` are smaller than the null can resolve with so many `phenotypes`."""
    unresolved = int(np.count_nonzero(pvalues < _SMALLEST_RESOLVED))
    if phenotypes <= _MOST_PRECISE_PHENOTYPES or not unresolved:
        return []
    return [
        warn(
            f"{method} gives {counted(unresolved, 'gene')} a p-value below {_SMALLEST_RESOLVED:g}. With {phenotypes} "
            "phenotypes, its simulated null is too coarse there, and such p-values can be far too small. Confirm "
            f"those genes with another method, or use at most {_MOST_PRECISE_PHENOTYPES} phenotypes."
        )
    ]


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
        draws, weights = weighted_draws(len(covariance), count, seed)
        inverse = np.linalg.pinv(working_correlation(covariance, exchangeable), hermitian=True)
        transform = inverse / np.sqrt(covariance.max())  # A common scale, so that eighth powers stay in range.
        variances, axes = np.linalg.eigh(covariance)
        sums = powered_sums(transform @ (axes * np.sqrt(np.maximum(variances, 0))) @ draws)
        tails = np.zeros((9, count + 1))
        smallest = np.ones(count)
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
