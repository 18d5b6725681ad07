"""Correct the test of a skewed gene against a skewed residual, such as a sparse species against a rare outcome.

The correlation of the two is skewed too, and the t-test's smallest p-values are then several times too small.
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from afdask.schema import Array

# Up to this skewness of the statistic, the t-test is within 1.5 times of its level at 1e-4, and is left as it is.
HARMLESS = 0.1
# This bounds the skewness of any gene that has been clipped and is not too sparse to test.
MOST_GENE_SKEWNESS = 3.0


def skewness(values: Array, weights: Array) -> Array:
    """Return the skewness of each column of `values` (n, g), where row i counts ``weights[i]`` times."""
    shares, squares = (weights / weights.sum()).astype(values.dtype), np.square(values)
    return from_moments(shares @ values, shares @ squares, shares @ (squares * values))


def from_moments(mean: Array, second: Array, third: Array) -> Array:
    """Return the skewness from the first three moments about zero. A constant has the skewness 0."""
    variance = second - mean**2
    third = third - 3 * mean * variance - mean**3
    cube = np.abs(variance) ** 1.5  # It underflows for a gene that is only rounding error in these samples.
    varies = (variance > 1e-4 * second) & (cube >= np.finfo(cube.dtype).tiny)
    return np.divide(third, cube, out=np.zeros_like(third), where=varies)


def allowing_for_skewness(evidence: Array, skew: Array) -> Array:
    """Return the `evidence`, lowered where the statistic's skewness `skew` exceeds `HARMLESS`.

    The two arrays have the same shape. The corrected p-value is the sum of both tails of a gamma distribution whose
    skewness is that excess, by Wilson and Hilferty's cube-root approximation. Evidence is never raised.
    """
    chosen = (np.abs(skew) > HARMLESS + 1e-6) & (evidence > 1)
    z, excess = -ndtri_exp(-evidence[chosen].astype(np.float64) - math.log(2)), np.abs(skew[chosen]) - HARMLESS
    tails = [log_ndtr(-6 / side * (np.cbrt(1 + side * z / 2) - 1) - side / 6) for side in (excess, -excess)]
    corrected = evidence.copy()
    corrected[chosen] = np.minimum(evidence[chosen], -np.logaddexp(*tails))
    return corrected
