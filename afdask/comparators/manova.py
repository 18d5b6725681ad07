"""MANOVA: Wilks' lambda for the gene given the covariates, which is an exact F-test."""

import numpy as np
from scipy.special import betainc

from afdask.schema import Array


def manova_pvalues(correlation: Array, between: Array, degrees: int) -> Array:
    """Return the p-values (g,) of Wilks' lambda, which is 1 less a gene's squared multiple correlation.

    `correlation` (K, g) holds the genes' correlations with the phenotypes' residuals, and `between` (K, K) the
    correlations among those residuals. `degrees` is the number of samples, less the covariates and the intercept. A
    phenotype that the others determine adds no degree of freedom.
    """
    variances, axes = np.linalg.eigh(between)
    kept = variances > 1e-10
    explained = (np.square(axes[:, kept].T @ correlation) / variances[kept, None]).sum(axis=0)
    return betainc((degrees - kept.sum()) / 2, kept.sum() / 2, np.clip(1 - explained, 0, 1))
