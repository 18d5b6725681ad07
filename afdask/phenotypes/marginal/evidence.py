"""Turn correlations into evidence, which is minus the log p-value of the two-sided t-test.

The arithmetic is in log space, so that p-values too small for a float keep their order.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from afdask.runtime.compiled import helper, kernel
from afdask.schema import Array

_DEGREE = 11
_STRIP = 1024
# A polynomial approximates the evidence up to this t and this absolute correlation. Beyond either, it is exact.
_LARGEST_T = 4.8
_LARGEST_CORRELATION = 0.55
# A larger float32 correlation counts as 1, because rounding in its last digit can halve the evidence.
_PERFECT = 1 - 5e-6


def exact_evidence(correlation: Array, degrees: float) -> Array:
    """Return the evidence of each correlation in float64. It is finite even for a correlation of ±1."""
    flat = np.array(correlation, dtype=np.float64).reshape(-1)
    _exact_in_place(flat, degrees / 2, _log_beta(degrees))
    return flat.reshape(np.shape(correlation))


def evidence_of(correlation: Array, degrees: Sequence[float]) -> Array:
    """Return the evidence of correlations (K, g), where each row has its own `degrees` of freedom.

    Correlations in float64 get `exact_evidence`, and those in float32 get the approximation of `evidence_in_place`.
    """
    if correlation.dtype == np.float64:
        return np.stack([exact_evidence(row, each) for row, each in zip(correlation, degrees, strict=True)])
    return rows_to_evidence(np.array(correlation, order="C"), degrees)


def rows_to_evidence(correlation: Array, degrees: Sequence[float]) -> Array:
    """Overwrite float32 correlations (K, ...) with their evidence. Each row has its own `degrees` of freedom."""
    for row, each in zip(correlation, degrees, strict=True):
        evidence_in_place(row, each)
    return correlation


def evidence_in_place(correlation: Array, degrees: float) -> Array:
    """Overwrite a contiguous float32 array of correlations with their evidence, to a relative error of 1e-6.

    A correlation within rounding of ±1 counts as perfect, so that perfect null rows tie with a perfect gene.
    """
    limit, coefficients = _polynomial(degrees)
    _fast_in_place(correlation.reshape(-1), limit, coefficients, degrees / 2, _log_beta(degrees))
    return correlation


def wald_evidence(z: Array) -> Array:
    """Return the evidence of two-sided z-tests, with 0 where z is NaN because the fit failed."""
    from scipy.special import log_ndtr

    return np.nan_to_num(np.maximum(-math.log(2) - log_ndtr(-np.abs(z)), 0.0))


def _log_beta(degrees: float) -> float:
    """Return the log of the beta function B(degrees/2, 1/2)."""
    return math.lgamma(degrees / 2) + math.lgamma(0.5) - math.lgamma(degrees / 2 + 0.5)


@lru_cache(maxsize=1024)
def _polynomial(degrees: float) -> tuple[np.float32, tuple[np.float32, ...]]:
    """Return the largest |ρ| that is approximated, and the coefficients of a polynomial for evidence/|ρ|.

    The polynomial's argument runs from −1 at ρ = 0 to 1 at that limit. The highest power comes first.
    """
    limit = np.float32(min(_LARGEST_CORRELATION, _LARGEST_T / math.sqrt(degrees + _LARGEST_T**2)))

    positions = chebyshev.chebpts1(_DEGREE + 1)
    sizes = (positions + 1) / 2 * float(limit)
    powers = chebyshev.cheb2poly(chebyshev.chebfit(positions, exact_evidence(sizes, degrees) / sizes, _DEGREE))
    padded = np.pad(powers, (0, _DEGREE + 1 - len(powers)))
    return limit, tuple(padded[::-1].astype(np.float32))


@helper
def _beta_fraction(a: float, b: float, x: float) -> float:
    """Return the continued fraction of the incomplete beta function (DLMF 8.17.22), by Lentz's recurrence."""
    upper = 1.0
    lower = value = 1 / (1 - (a + b) * x / (a + 1))
    for index in range(2, 5000):
        m = index // 2
        top = -(a + m) * (a + b + m) if index % 2 else m * (b - m)
        term = top * x / ((a + index - 1) * (a + index))
        lower = 1 / (1 + term * lower)
        upper = 1 + term / upper
        value *= upper * lower
        if index % 2 and abs(upper * lower - 1) < 1e-14:
            break
    return value


@helper
def _exact(correlation: float, half: float, log_beta: float) -> float:
    """Return the evidence of one correlation ρ. `half` is half the degrees of freedom, and `log_beta` is `_log_beta`.

    The p-value is the regularised incomplete beta function I(1 − ρ²; half, 1/2).
    """
    square = correlation * correlation
    if square > 1 - 2.0**-52:
        square = 1 - 2.0**-52
    log_front = half * math.log1p(-square) + 0.5 * math.log(square) - log_beta
    if square > 1.5 / (half + 2.5):
        return -log_front - math.log(_beta_fraction(half, 0.5, 1 - square) / half)
    return -math.log1p(-2 * math.exp(log_front) * _beta_fraction(0.5, half, square))


@kernel
def _exact_in_place(values: Array, half: float, log_beta: float) -> None:
    """Overwrite the float64 correlations in `values` (m,) with their exact evidence."""
    for index in range(values.size):
        values[index] = _exact(values[index], half, log_beta)


@kernel
def _fast_in_place(
    values: Array, limit: np.float32, coefficients: tuple[np.float32, ...], half: float, log_beta: float
) -> None:
    """Overwrite the float32 correlations in `values` (m,) with their evidence.

    `limit` and `coefficients` come from `_polynomial`. A first loop, which the compiler can vectorise, applies the
    polynomial. A second loop computes the few correlations beyond the limit exactly.
    """
    scale = np.float32(2) / limit
    for start in range(0, values.size, _STRIP):
        strip = values[start : start + _STRIP]
        beyond = False
        for index in range(strip.size):
            size = abs(strip[index])
            position = size * scale - np.float32(1)
            total = coefficients[0]
            for power in range(1, _DEGREE + 1):
                total = total * position + coefficients[power]
            strip[index] = total * size if size <= limit else -size  # A negative value awaits the second loop.
            beyond |= size > limit
        if beyond:
            for index in range(strip.size):
                if strip[index] < 0:
                    strip[index] = _exact(1.0 if -strip[index] > _PERFECT else np.float64(strip[index]), half, log_beta)
