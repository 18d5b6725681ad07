"""Estimate how a phenotype's variance depends on the covariates, for models that do not state the variance."""

import numpy as np

from afdask.phenotypes.fitting.likelihood import Poisson
from afdask.phenotypes.fitting.newton import fit_shared
from afdask.schema import Array

# Variances that differ by less than 3% are as good as constant. Only thousands of samples can show so little.
_IMMATERIAL = 0.03**2


def log_linear_variance(residual: Array, basis: Array) -> Array | None:
    """Return the variance (n,) of a `residual` in each sample, up to a factor, or None if it is about constant.

    The variance is a log-linear fit of the squared residuals on the covariates' `basis` (n, rank). The fit is shrunk
    towards a constant according to Koenker's statistic, whose mean under constant variance is the number of covariates.
    The shrinkage is mild, because too much leaves the test inflated, while too little only adds some noise.
    """
    samples, covariates = len(basis), basis.shape[1] - 1
    squares = residual**2 / np.mean(residual**2)
    explained = np.square(basis[:, 1:].T @ squares).sum()
    if explained <= covariates * max(squares.var(), 1e-9):
        return None
    kept = 1 - (covariates * squares.var() / explained) ** 2
    if kept**2 * explained / samples < _IMMATERIAL:
        return None
    shared = basis * np.sqrt(samples)
    fitted = fit_shared(Poisson(1 + kept * (squares - 1)), shared, np.zeros(covariates + 1), tolerance=1e-6)
    return None if fitted is None else np.exp(shared @ fitted)
