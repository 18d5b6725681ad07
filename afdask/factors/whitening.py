"""Remove the correlation between samples of one subject before factors are sought.

Such samples resemble each other in every gene, so each subject would otherwise pass for a broad factor.
"""

from dataclasses import dataclass

import numpy as np

from afdask.phenotypes.fitting.basis import indicator, residualise
from afdask.phenotypes.marginal.genes import column_lengths
from afdask.schema import Array

_MOST_CORRELATION = 0.99


def pair_products(unit: Array, subjects: Array) -> float:
    """Return the sum of the products of residuals, over all genes and all ordered pairs of samples of one subject.

    `unit` (sample, gene) has the genes' unit residuals, and `subjects` has the number of each sample's subject.
    """
    return float(np.square(indicator(subjects) @ unit).sum() - np.square(unit).sum())


@dataclass(frozen=True)
class Whitening:
    """A transform that shrinks each subject's mean, so that the samples of the average gene become uncorrelated.

    `kept` has the share of each subject's mean that remains, which is 1 for a subject with one sample. `basis` (sample,
    column) is an orthonormal basis of the covariates after the transform.
    """

    subjects: Array
    kept: Array
    basis: Array

    @classmethod
    def of(cls, subjects: Array, basis: Array, products: float) -> "Whitening":
        """Estimate the whitening from `products`, which is the mean of `pair_products` for one gene."""
        sizes = np.bincount(subjects)
        pairs = int(sizes @ (sizes - 1))
        correlation = np.clip(products * len(subjects) / pairs, 0, _MOST_CORRELATION) if pairs else 0.0
        kept = np.sqrt((1 - correlation) / (1 + correlation * (sizes - 1)))
        return cls(subjects, kept, np.linalg.qr(_scaling_means(basis, subjects, kept))[0])

    def apply(self, unit: Array) -> Array:
        """Return the whitened residuals (sample, gene), each scaled to unit length again."""
        if (self.kept == 1).all():
            return unit
        whitened = residualise(_scaling_means(unit, self.subjects, self.kept), self.basis)
        return whitened / column_lengths(whitened)

    def undo(self, scores: Array) -> Array:
        """Return whitened scores (sample, component) on the samples' original scale."""
        return _scaling_means(scores, self.subjects, 1 / self.kept)


def _scaling_means(values: Array, subjects: Array, factors: Array) -> Array:
    """Return `values` (sample, column) with each subject's mean multiplied by that subject's factor."""
    weights = (factors - 1) / np.bincount(subjects)
    return values + (indicator(subjects, weights[subjects]) @ values)[subjects]
