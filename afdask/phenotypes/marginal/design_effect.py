"""Estimate design effects, which correct a t-test when a gene's spread differs between samples.

A design effect is the true variance of a gene's statistic, divided by the variance that the t-test assumes.
"""

import numpy as np
from scipy.special import betainc

from afdask.runtime.compiled import kernel
from afdask.schema import Array

# A sample with more leverage, such as the only case, has no residual that could show its spread.
MOST_LEVERAGE = 0.95
# A test is left as it is unless its mean design effect is this far from 1, or the genes' own differ by this much.
_LEAST_SHIFT, _LEAST_SCATTER = 0.04, 0.05
# `trust` is the share of the estimates' variance between genes that is not sampling error. The sampling error is known
# only roughly, so a share below this one is no evidence that the genes differ.
_LEAST_TRUST = 0.15
_LEAST_EFFECT = 0.05
_TIE_SAMPLES = 12
_STRIP = 256  # The kernel works on this many genes at a time.


def design_effects(residuals: Array, direction: Array, basis: Array, assumed: Array | None = None) -> Array:
    """Return an array (2, g) of each gene's design effect and the sampling variance of that estimate.

    The genes' `residuals` (n, g) and the phenotype's unit residual, `direction` (n,), are orthogonal to the covariates'
    `basis` (n, rank). Take a gene's squared, externally studentised residuals. The estimate is 1, plus their mean
    weighted by the phenotype's squared residuals, less their plain mean. So it is exactly 1 for two groups of equal
    size, which need no correction.

    A test that already weights the samples passes the residual sums of squares (g,) that it has `assumed`. The design
    effect is then relative to that test.
    """
    samples, degrees = len(direction), len(direction) - basis.shape[1] - 1
    if degrees < 4:
        return np.repeat([[1.0], [0.0]], residuals.shape[1], axis=1)
    shares = direction**2
    free = 1 - shares - np.square(basis).sum(axis=1)
    inverse = np.divide(1, free, out=np.zeros(samples), where=free > 1 - MOST_LEVERAGE)
    weights = np.column_stack([direction, inverse, shares, (shares - 1 / samples) ** 2 * inverse])
    product = direction @ residuals
    left = np.maximum(np.einsum("ig,ig->g", residuals, residuals) - product**2, 1e-12)
    sums = np.zeros((4, residuals.shape[1]))
    _sum_studentised_squares(np.require(residuals, np.float64, ["C", "W"]), weights, product, left, sums)
    weighted, doubt, first, second = sums
    # The variance of a square is its mean square, less the share that the square of its mean makes up.
    doubt *= 1 - np.divide(first**2, samples * second, out=np.ones_like(first), where=second > 0)
    usual, mean_share = _mean_ratio(degrees), shares[inverse > 0].mean()
    ratio = 1.0 if assumed is None else (left + 1e-9) / (np.maximum(assumed, left / 20) + 1e-9)
    return np.stack([(1 + (weighted - mean_share * first) / usual) * ratio, doubt * (ratio / usual) ** 2])


def have_ties(genes: Array) -> Array:
    """Return whether each of the `genes` (n, g) often repeats its values, judged on a few evenly spaced samples."""
    some = np.sort(genes[:: max(1, len(genes) // _TIE_SAMPLES)].T, axis=1)
    return np.mean(np.diff(some, axis=1) < 1e-9, axis=1) >= 0.5


def is_shifted(mean: float, error: float) -> bool:
    """Return whether a `mean` design effect differs from 1 both materially and by over three standard errors."""
    return abs(mean - 1) > max(_LEAST_SHIFT, 3 * error)


def share_of_degrees(effect: float, direction: Array) -> float:
    """Return the share of its degrees of freedom that a gene's variance keeps, given its design `effect`.

    With unequal spreads, a few noisy samples dominate the estimate of the variance. The share follows from
    Satterthwaite's rule, for variances that are linear in the square of the phenotype's unit residual, `direction`.
    """
    return 1 / (1 + (effect - 1) ** 2 / max(float(np.var(len(direction) * direction**2)), 1.0))


def shrunk(
    effects: Array, doubts: Array, typical: Array | slice, direction: Array, degrees: int
) -> tuple[Array, int] | None:
    """Return the design effects (g,) shrunk towards the `typical` genes' mean, and the new degrees of freedom.

    `effects` and their sampling variances, `doubts` (g,), come from `design_effects`. A constant gene has the effect
    NaN, and is given the mean. Return None if the spreads are so nearly equal that the test needs no correction.
    """
    known, doubts = (each[typical][~np.isnan(effects[typical])].astype(np.float64) for each in (effects, doubts))
    if len(known) < 2:
        return None
    mean, variance, doubt = float(known.mean()), float(known.var(ddof=1)), float(doubts.mean())
    trust = 1 - doubt / max(variance, doubt, 1e-12)
    is_scattered = trust > max(_LEAST_TRUST, 4 / len(known) ** 0.5) and trust * variance > _LEAST_SCATTER**2
    if not (is_scattered or is_shifted(mean, (max(variance, doubt) / len(known)) ** 0.5)):
        return None
    mean = max(mean, _LEAST_EFFECT)
    effects = np.nan_to_num(effects, nan=mean)
    # No estimate is lowered by over half a standard error, which protects the few genes unlike the rest.
    lowest = np.maximum(effects - doubt**0.5 / 2, _LEAST_EFFECT)
    # A shrunk estimate keeps some error, which costs further degrees of freedom.
    kept = 1 / (1 / (degrees * share_of_degrees(mean, direction)) + trust * doubt / (2 * mean**2))
    return np.maximum(mean + trust * (effects - mean), lowest), max(1, round(kept))


def _mean_ratio(degrees: int) -> float:
    """Return the expected ratio in `_sum_studentised_squares`, for Gaussian noise with equal spreads.

    One square's share of the residual sum of squares then has a beta distribution.
    """
    half = (degrees - 1) / 2
    return float(betainc(1.5, half - 1, 0.5) / (degrees - 3) + 2 * (1 - betainc(1.5, half, 0.5)) / degrees)


@kernel
def _sum_studentised_squares(residuals: Array, weights: Array, product: Array, left: Array, sums: Array) -> None:
    """Divide each squared residual by the sum of the gene's other squared residuals, and sum these ratios.

    - `residuals` (n, g) holds the genes' residuals on the covariates.
    - `weights` (n, 4) holds, for each sample, the phenotype's unit residual d, then 1/(1 − leverage), then d², and last
      (d² − 1/n)²/(1 − leverage).
    - `product` (g,) is each gene's product with d, and `left` (g,) is its sum of squares after regression on d.
    - `sums` (4, g) must start at zero. Its rows receive the sum of the ratios weighted by d², the sum of their squares
      weighted by the last column of `weights`, and the plain sums of the ratios and of their squares.

    The divisor is at least half of `left`, so that one outlier cannot decide the estimate.
    """
    for start in range(0, residuals.shape[1], _STRIP):
        strip = slice(start, min(start + _STRIP, residuals.shape[1]))
        own, total = product[strip], left[strip]
        weighted, doubt, first, second = sums[0][strip], sums[1][strip], sums[2][strip], sums[3][strip]
        for sample in range(len(residuals)):
            row, given = residuals[sample][strip], weights[sample]
            direction, inverse, share, unevenness = given[0], given[1], given[2], given[3]
            for gene in range(row.size):
                square = (row[gene] - direction * own[gene]) ** 2 * inverse
                half = total[gene] / 2
                ratio = square / (total[gene] - (square if square < half else half))
                weighted[gene] += share * ratio
                doubt[gene] += unevenness * ratio * ratio
                first[gene] += ratio
                second[gene] += ratio * ratio
