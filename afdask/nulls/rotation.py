"""The law of a gene's K correlations when its residual is rotated at random. Permutations tend to it as n grows."""

from dataclasses import dataclass

import numpy as np

from afdask.phenotypes.fitting.fits import null_residuals
from afdask.phenotypes.marginal.tests import MarginalTests
from afdask.schema import Array


@dataclass(frozen=True)
class RotationLaw:
    """The law of K correlations that are `loadings` (K, rank) times the first coordinates of a random unit vector.

    The vector is uniform on the sphere in so many `dimensions`. Each t-test has ``dimensions - 1`` degrees of freedom.
    """

    loadings: Array
    dimensions: int

    @classmethod
    def of(cls, tests: MarginalTests) -> "RotationLaw":
        """Return the law that the permutations of these `tests` tend to."""
        residuals = null_residuals(tests.fits, len(tests.basis))
        return cls.with_correlation(residuals @ residuals.T, len(tests.basis) - 1)

    @classmethod
    def with_correlation(cls, correlation: Array, dimensions: int) -> "RotationLaw":
        """Return the law under which the K statistics have this `correlation` (K, K).

        Many loadings give the same law. Those are chosen in which coordinate k is most like phenotype k.
        """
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
