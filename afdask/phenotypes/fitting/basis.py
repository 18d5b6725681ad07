"""Regression on the covariates."""

from typing import Any

import numpy as np

from afdask.schema import Array

# A covariate with less than this share of its spread left by the others is redundant.
_REDUNDANT = 1e-9


def covariate_basis(covariates: Array) -> Array:
    """Orthonormal columns (n, rank) that span the intercept, which is the first, and the covariates.

    Only the span matters to every test, so covariates that are redundant on these samples drop out here.
    """
    samples = len(covariates)
    intercept = np.full((samples, 1), samples**-0.5)
    varying = covariates[:, np.ptp(covariates, axis=0) > 0]
    if varying.shape[1] == 0:
        return intercept
    centred = varying - varying.mean(axis=0)
    centred -= centred.mean(axis=0)  # Again, for covariates such as dates, whose mean dwarfs their spread.
    vectors, singular, _ = np.linalg.svd(centred / np.linalg.norm(centred, axis=0), full_matrices=False)
    return np.hstack([intercept, vectors[:, singular > _REDUNDANT][:, : samples - 1]])


def residualise(values: Array, basis: Array) -> Array:
    """What least squares on `basis` leaves of each column of `values`."""
    return values - basis @ (basis.T @ values)


def indicator(groups: Array, weights: Array | None = None, count: int | None = None) -> Any:
    """The sparse matrix (groups, n) that adds up the rows of each group, times their `weights`."""
    from scipy.sparse import csr_array

    entries = np.ones(len(groups)) if weights is None else weights
    return csr_array((entries, (groups, np.arange(len(groups)))), (count or groups.max() + 1, len(groups)))
