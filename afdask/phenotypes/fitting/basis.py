"""Regression on the covariates."""

from typing import Any

import numpy as np

from afdask.schema import Array

# A covariate with less than this share of its spread left by the others is redundant.
_REDUNDANT = 1e-9


def covariate_basis(covariates: Array) -> Array:
    """Return orthonormal columns (n, rank) that span the intercept and the covariates (n, M).

    The first column is the intercept. The tests depend only on the span, so redundant covariates are dropped here.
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
    """Return the least-squares residuals of `values` (n, ...) on the orthonormal `basis` (n, rank)."""
    return values - basis @ (basis.T @ values)


def indicator(groups: Array, weights: Array | None = None, count: int | None = None) -> Any:
    """Return the sparse matrix (count, n) that sums the rows of each group, each row times its weight.

    `groups` (n,) numbers each row's group from 0. By default the weights are 1, and `count` is the number of groups.
    """
    from scipy.sparse import csr_array

    entries = np.ones(len(groups)) if weights is None else weights
    return csr_array((entries, (groups, np.arange(len(groups)))), (count or groups.max() + 1, len(groups)))
