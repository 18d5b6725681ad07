"""Samples of one subject resemble each other in every gene, which would pass for one broad factor for each subject."""

from dataclasses import dataclass

import numpy as np

from afdask.phenotypes.fitting.basis import indicator, residualise
from afdask.phenotypes.marginal.genes import column_lengths
from afdask.schema import Array

_MOST_CORRELATION = 0.99


def pair_products(unit: Array, subjects: Array) -> float:
    """Return the sum, over unit genes (n, g) and ordered pairs of samples of one subject, of the pair's product."""
    return float(np.square(indicator(subjects) @ unit).sum() - np.square(unit).sum())


@dataclass(frozen=True)
class Whitening:
    """It leaves the share `kept` of each subject's mean, which makes the samples of the average gene uncorrelated.

    `basis` spans the covariates after that. A sample that is its own subject stays as it is.
    """

    subjects: Array
    kept: Array
    basis: Array

    @classmethod
    def of(cls, subjects: Array, basis: Array, products: float) -> "Whitening":
        """`products` is the mean over the genes of `pair_products`."""
        sizes = np.bincount(subjects)
        correlation = np.clip(products * len(subjects) / max(int(sizes @ (sizes - 1)), 1), 0, _MOST_CORRELATION)
        correlation *= sizes.max() > 1
        kept = np.sqrt((1 - correlation) / (1 + correlation * (sizes - 1)))
        return cls(subjects, kept, np.linalg.qr(_scaling_means(basis, subjects, kept))[0])

    def apply(self, unit: Array) -> Array:
        """Return unit residuals (n, g) after whitening."""
        if (self.kept == 1).all():
            return unit
        whitened = residualise(_scaling_means(unit, self.subjects, self.kept), self.basis)
        return whitened / column_lengths(whitened)

    def undo(self, scores: Array) -> Array:
        return _scaling_means(scores, self.subjects, 1 / self.kept)


def _scaling_means(values: Array, subjects: Array, factors: Array) -> Array:
    weights = (factors - 1) / np.bincount(subjects)
    return values + (indicator(subjects, weights[subjects]) @ values)[subjects]
