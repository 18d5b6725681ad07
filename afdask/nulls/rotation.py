"""The law of a gene's K correlations when its residual is rotated at random. Permutations tend to it as n grows."""

from dataclasses import dataclass

import numpy as np

from afdask.phenotypes.fitting.fits import null_residuals
from afdask.phenotypes.marginal.tests import MarginalTests
from afdask.schema import Array


@dataclass(frozen=True)
class RotationLaw:
    """The correlations are `loadings` (K, rank) times the first coordinates of a random unit vector.

    That vector has so many `dimensions`, and each correlation is t-tested on one fewer degrees of freedom.
    """

    loadings: Array
    dimensions: int

    @classmethod
    def of(cls, tests: MarginalTests) -> "RotationLaw":
        residuals = null_residuals(tests.fits, len(tests.basis))
        return cls.with_correlation(residuals @ residuals.T, len(tests.basis) - 1)

    @classmethod
    def with_correlation(cls, correlation: Array, dimensions: int) -> "RotationLaw":
        """Of all the loadings that give this law, take those in which coordinate k is most like phenotype k."""
        variances, axes = np.linalg.eigh(correlation)
        kept = variances > 1e-10
        loadings = axes[:, kept] * np.sqrt(variances[kept])
        left, _, right = np.linalg.svd(loadings[: kept.sum()])
        return cls(loadings @ (left @ right).T, max(dimensions, int(kept.sum()) + 2))

    @property
    def rank(self) -> int:
        return self.loadings.shape[1]

    @property
    def degrees(self) -> tuple[int, ...]:
        return (self.dimensions - 1,) * len(self.loadings)
