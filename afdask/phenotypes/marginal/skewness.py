"""A correction for a skewed gene against a skewed residual, as of a sparse species and a rare outcome.

Their correlation is then skewed too, and the t-test's far tail is several times too small.
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from afdask.schema import Array

# Up to this skewness of the statistic, the t-test is within 1.5 times of its level at 1e-4, and is left as it is.
HARMLESS = 0.1
# No gene that is clipped, and not too sparse to test, is more skewed.
MOST_GENE_SKEWNESS = 3.0


def skewness(values: Array, weights: Array) -> Array:
    """Of each column of `values` (n, g), with its rows repeated `weights` (n,) times; 0 for a constant."""
    shares, squares = (weights / weights.sum()).astype(values.dtype), np.square(values)
    return from_moments(shares @ values, shares @ squares, shares @ (squares * values))


def from_moments(mean: Array, second: Array, third: Array) -> Array:
    """The same, from moments about 0."""
    variance = second - mean**2
    third = third - 3 * mean * variance - mean**3
    cube = np.abs(variance) ** 1.5  # It underflows for a gene that is only rounding error in these samples.
    varies = (variance > 1e-4 * second) & (cube >= np.finfo(cube.dtype).tiny)
    return np.divide(third, cube, out=np.zeros_like(third), where=varies)


def allowing_for_skewness(evidence: Array, skew: Array) -> Array:
    """Evidence from both tails of a gamma law with the excess of `skew`, by Wilson and Hilferty's cube root.

    It is never raised.
    """
    chosen = (np.abs(skew) > HARMLESS + 1e-6) & (evidence > 1)
    z, excess = -ndtri_exp(-evidence[chosen].astype(np.float64) - math.log(2)), np.abs(skew[chosen]) - HARMLESS
    tails = [log_ndtr(-6 / side * (np.cbrt(1 + side * z / 2) - 1) - side / 6) for side in (excess, -excess)]
    corrected = evidence.copy()
    corrected[chosen] = np.minimum(evidence[chosen], -np.logaddexp(*tails))
    return corrected
