"""How a phenotype's variance follows the covariates, where its model does not say."""

import numpy as np

from afdask.phenotypes.fitting.likelihood import Poisson
from afdask.phenotypes.fitting.newton import fit_shared
from afdask.schema import Array

# Variances that differ by less than 3% are as good as constant. Only thousands of samples can show so little.
_IMMATERIAL = 0.03**2


def log_linear_variance(residual: Array, basis: Array) -> Array | None:
    """A log-linear fit to the squared residuals, shrunk towards a constant; None if it is shrunk all the way.

    The shrinkage follows Koenker's statistic, which averages the number of covariates if the variance is constant.
    It is mild: too much leaves the test inflated, and too little only adds some noise to it.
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
