"""A random intercept for each subject, fitted to a phenotype's residual by restricted maximum likelihood."""

import numpy as np

from afdask.phenotypes.fitting.basis import indicator
from afdask.schema import Array

_LOG_RATIOS = (-9.0, 7.0)


def variance_ratio(residual: Array, basis: Array, subjects: Array) -> float:
    """Return the variance of the subjects' intercepts, divided by the variance of the errors.

    The model is that of a phenotype's `residual` (n,) on the covariates' `basis` (n, rank). `subjects` (n,) numbers
    each sample's subject from 0.
    """
    from scipy.optimize import minimize_scalar

    sizes, columns = np.bincount(subjects), np.column_stack([basis, residual / np.linalg.norm(residual)])
    means = indicator(subjects) @ columns / sizes[:, None]
    deviations = columns - means[subjects]
    within = deviations.T @ deviations + 1e-14 * np.eye(columns.shape[1])

    def deviance(log_ratio: float) -> float:
        inflation = 1 + np.exp(log_ratio) * sizes
        logs = 2 * np.log(np.diag(np.linalg.cholesky(within + (means.T * (sizes / inflation)) @ means)))
        return float(np.log(inflation).sum() + logs[:-1].sum() + (len(basis) - basis.shape[1]) * logs[-1])

    return float(np.exp(minimize_scalar(deviance, bounds=_LOG_RATIOS, options={"xatol": 1e-4}).x))
