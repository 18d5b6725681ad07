"""A block of expression to unit residuals on the covariates, with the genes that cannot be tested."""

from dataclasses import dataclass

import numpy as np

from afdask.schema import Array

MOST_MISSING = 0.2


@dataclass(frozen=True)
class GeneResiduals:
    """`unit` is (n, g), with columns of length 1, or 0 for genes that are not `tested`.

    `length` is each residual's length on the gene's own scale, `size` bounds the gene's values, and `missing`
    counts its gaps.
    """

    unit: Array
    length: Array
    size: Array
    missing: Array
    constant: Array
    tested: Array


def gene_residuals(expression: Array, basis: Array, most_missing: float = MOST_MISSING) -> GeneResiduals:
    """Fill the gaps of `expression` (g, n) with each gene's mean, and regress it on `basis` (n, rank)."""
    samples = expression.shape[1]
    centred = np.array(expression.T, dtype=np.float64, order="C")
    missing, totals = np.zeros(len(expression), dtype=np.int64), centred.sum(axis=0)
    gaps = np.isnan(centred) if np.isnan(totals).any() else None
    if gaps is not None:
        centred[gaps] = 0
        missing, totals = gaps.sum(axis=0), centred.sum(axis=0)
    mean = totals / np.maximum(samples - missing, 1)
    centred -= mean
    if gaps is not None:
        centred[gaps] = 0
    spread = column_lengths(centred)
    centred -= basis @ (basis.T @ centred)
    length = column_lengths(centred)
    rounding = 1e-13 * np.abs(mean) * np.sqrt(samples)
    tested = (length > 1e-7 * spread + rounding) & (missing / samples <= most_missing)
    centred *= np.divide(1, length, out=np.zeros_like(length), where=tested)
    return GeneResiduals(centred, length, np.abs(mean) + spread, missing, spread <= rounding, tested)


def exclusion_reason(missing: int, constant: bool, samples: int, most_missing: float) -> str:
    """Why a gene is not tested, in words."""
    if missing / samples > most_missing:
        return f"missing in {missing} of {samples} samples, over {100 * most_missing:g}%"
    return "constant" if constant else "no variance left after regression on the covariates"


def column_lengths(values: Array) -> Array:
    return np.sqrt(np.einsum("ig,ig->g", values, values))
