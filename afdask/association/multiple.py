"""The corrections for many tests: over genes, and then over each significant gene's phenotypes."""

import numpy as np

from afdask.schema import Array


def qvalues(pvalues: Array) -> Array:
    """Return Benjamini-Hochberg adjusted p-values.

    SciPy and statsmodels have this function, but importing either takes a large part of a small analysis.
    """
    order = np.argsort(pvalues)[::-1]
    adjusted = np.empty(len(pvalues))
    adjusted[order] = np.minimum.accumulate(pvalues[order] * len(pvalues) / np.arange(len(pvalues), 0, -1))
    return np.maximum(adjusted, pvalues)  # Rounding may leave the largest a last digit below its p-value.


def confirmed(evidence: Array, significant: Array, alpha: float) -> Array:
    """Return which phenotypes of each significant gene pass Holm's procedure, given the `evidence` (genes, K).

    This is the second stage of Van den Berge et al., Genome Biology 2017.

    Such a gene is taken to have at least one true association, so the first multiplier is K − 1.
    """
    found, phenotypes = np.zeros(evidence.shape, dtype=bool), evidence.shape[1]
    genes = np.flatnonzero(significant)[:, None]
    order = np.argsort(-evidence[significant], axis=1, kind="stable")
    multipliers = np.minimum(np.arange(phenotypes, 0, -1), phenotypes - 1)
    passes = np.exp(-evidence[genes, order]) * multipliers <= alpha * significant.mean()
    found[genes, order] = np.logical_and.accumulate(passes, axis=1)
    return found
