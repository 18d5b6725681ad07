"""A scaled inverse chi-squared prior for the genes' variances (Smyth, 2004), fitted to the moments of their logs."""

import numpy as np
from scipy import special

from afdask.phenotypes.fitting.basis import covariate_basis
from afdask.phenotypes.marginal.genes import gene_residuals
from afdask.schema import Array

# The prior has at most this many degrees of freedom. Genes whose variances seem more alike than that, as after
# standardising, have correlations that hide the differences. A stronger prior would make small p-values too small.
_MOST_DEGREES = 30.0
_FEWEST_GENES, _FEW_VALUES = 3, 12


def variance_prior(log_squares: Array, degrees: int) -> tuple[float, float]:
    """Return the prior's degrees of freedom and the log of its scale.

    `log_squares` (g,) holds the logs of the genes' residual sums of squares, each on `degrees` degrees of freedom. The
    variance of these logs is raised by its standard error, so that a few genes cannot seem to agree by chance.
    """
    from scipy.optimize import brentq

    if len(log_squares) < _FEWEST_GENES:
        return 0.0, 0.0
    variance = log_squares.var(ddof=1) * (1 + np.sqrt(2 / (len(log_squares) - 1)))
    excess, half = variance - special.polygamma(1, degrees / 2), degrees * len(log_squares) / 2
    if excess > special.polygamma(1, half):
        half = brentq(lambda value: special.polygamma(1, value) - excess, 1e-4, half)
    centre = log_squares.mean() - special.digamma(degrees / 2) + special.digamma(half) - np.log(2 * half)
    return min(2 * float(half), _MOST_DEGREES), float(centre)


def suits_a_prior(expression: Array) -> bool:
    """Return whether genes (g, n) can be taken as Gaussian with variances of their own.

    They cannot if most take only a few distinct values, or if their variances differ far less than chance alone would
    make them, as after scaling each gene or taking its normal scores.
    """
    samples = expression.shape[1]
    with np.errstate(invalid="ignore", over="ignore"):  # The marginal tests refuse infinite values, and say where.
        genes = gene_residuals(expression, covariate_basis(np.empty((samples, 0))))
    if genes.tested.sum() < _FEWEST_GENES or samples < 2:
        return False
    distinct = np.median([len(np.unique(gene)) for gene in expression[genes.tested]])
    variance = np.var(2 * np.log(genes.length[genes.tested]), ddof=1)
    return bool(distinct > min(2 * samples / 3, _FEW_VALUES) and variance > special.polygamma(1, (samples - 1) / 2) / 2)
