"""Evidence, minus the log p-value of a correlation's two-sided t-test, computed in log space."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from afdask.runtime.compiled import helper, kernel
from afdask.schema import Array

_DEGREE = 11
_STRIP = 1024
# The polynomial serves correlations up to this t, and up to this size; the rest are computed exactly.
_LARGEST_T = 4.8
_LARGEST_CORRELATION = 0.55
# From here float32 cannot tell a correlation from 1, while its last digit can halve the evidence.
_PERFECT = 1 - 5e-6


def exact_evidence(correlation: Array, degrees: float) -> Array:
    """Evidence in float64. It is finite and ordered for any correlation, ±1 included."""
    flat = np.array(correlation, dtype=np.float64).reshape(-1)
    _exact_in_place(flat, degrees / 2, _log_beta(degrees))
    return flat.reshape(np.shape(correlation))


def evidence_of(correlation: Array, degrees: Sequence[float]) -> Array:
    """For (K, g) with each row's own degrees of freedom: exact from float64, and quick from float32."""
    if correlation.dtype == np.float64:
        return np.stack([exact_evidence(row, each) for row, each in zip(correlation, degrees, strict=True)])
    return rows_to_evidence(np.array(correlation, order="C"), degrees)


def rows_to_evidence(correlation: Array, degrees: Sequence[float]) -> Array:
    """`evidence_in_place` for (K, ...) with each row's own degrees of freedom."""
    for row, each in zip(correlation, degrees, strict=True):
        evidence_in_place(row, each)
    return correlation


def evidence_in_place(correlation: Array, degrees: float) -> Array:
    """Turn a contiguous float32 array of correlations into evidence, within 1e-6 of the exact value's size.

    A correlation within rounding of ±1 counts as perfect, so that such null rows tie with a gene that is.
    """
    limit, coefficients = _polynomial(degrees)
    _fast_in_place(correlation.reshape(-1), limit, coefficients, degrees / 2, _log_beta(degrees))
    return correlation


def wald_evidence(z: Array) -> Array:
    """The evidence of a two-sided z-test; 0 where the fit gave no z."""
    from scipy.special import log_ndtr

    return np.nan_to_num(np.maximum(-math.log(2) - log_ndtr(-np.abs(z)), 0.0))


def _log_beta(degrees: float) -> float:
    return math.lgamma(degrees / 2) + math.lgamma(0.5) - math.lgamma(degrees / 2 + 0.5)


@lru_cache(maxsize=1024)
def _polynomial(degrees: float) -> tuple[np.float32, tuple[np.float32, ...]]:
    """The range of |ρ| served, and evidence/|ρ| on it as a polynomial on [-1, 1], highest power first."""
    limit = np.float32(min(_LARGEST_CORRELATION, _LARGEST_T / math.sqrt(degrees + _LARGEST_T**2)))

    positions = chebyshev.chebpts1(_DEGREE + 1)
    sizes = (positions + 1) / 2 * float(limit)
    powers = chebyshev.cheb2poly(chebyshev.chebfit(positions, exact_evidence(sizes, degrees) / sizes, _DEGREE))
    padded = np.pad(powers, (0, _DEGREE + 1 - len(powers)))
    return limit, tuple(padded[::-1].astype(np.float32))


@helper
def _beta_fraction(a: float, b: float, x: float) -> float:
    """The continued fraction of the incomplete beta function (DLMF 8.17.22), by Lentz's recurrence."""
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
    """The p-value is the regularised incomplete beta function I(1 − ρ²; degrees/2, 1/2)."""
    square = correlation * correlation
    if square > 1 - 2.0**-52:
        square = 1 - 2.0**-52
    log_front = half * math.log1p(-square) + 0.5 * math.log(square) - log_beta
    if square > 1.5 / (half + 2.5):
        return -log_front - math.log(_beta_fraction(half, 0.5, 1 - square) / half)
    return -math.log1p(-2 * math.exp(log_front) * _beta_fraction(0.5, half, square))


@kernel
def _exact_in_place(values: Array, half: float, log_beta: float) -> None:
    for index in range(values.size):
        values[index] = _exact(values[index], half, log_beta)


@kernel
def _fast_in_place(
    values: Array, limit: np.float32, coefficients: tuple[np.float32, ...], half: float, log_beta: float
) -> None:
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
            strip[index] = total * size if size <= limit else -size  # Negative marks those left to do.
            beyond |= size > limit
        if beyond:
            for index in range(strip.size):
                if strip[index] < 0:
                    strip[index] = _exact(1.0 if -strip[index] > _PERFECT else np.float64(strip[index]), half, log_beta)
