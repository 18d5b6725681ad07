"""TATES (van der Sluis, Posthuma and Dolan, PLoS Genetics 2013): Simes' test with effective numbers of tests."""

import numpy as np

from afdask.schema import Array
from afdask.storage.chunks import spans

# The correlation of two p-values as a polynomial in that of the phenotypes, from the constant term up.
_PVALUE_CORRELATION = (-0.0008, -0.0023, 0.6226, 0.0149, 0.1095, -0.0219, 0.2179)
_BATCH_VALUES = 2**22


def tates_pvalues(evidence: Array, between: Array) -> Array:
    """Return the TATES p-values (g,), from the marginal `evidence` (K, g).

    `between` (K, K) holds the correlations among the phenotypes' residuals.
    """
    matrix = np.polynomial.polynomial.polyval(between, _PVALUE_CORRELATION)
    np.fill_diagonal(matrix, 1)
    order = np.argsort(-evidence, axis=0, kind="stable")
    ascending, total = np.exp(-np.take_along_axis(evidence, order, axis=0)), _effective_number(matrix)
    best = ascending[0] * total
    for size in range(2, len(matrix) + 1):
        # An effective number is at most the size and at most the total, so most genes need no eigenvalues.
        hopeful = np.flatnonzero(ascending[size - 1] * max(total / size, 1) < best)
        for genes in (hopeful[span] for span in spans(len(hopeful), max(1, _BATCH_VALUES // size**2))):
            sets, position = np.unique(np.sort(order[:size, genes].T), axis=0, return_inverse=True)
            effective = _effective_number(matrix[sets[:, :, None], sets[:, None, :]])[position.reshape(-1)]
            best[genes] = np.minimum(best[genes], ascending[size - 1, genes] * total / effective)
    return best


def _effective_number(matrices: Array) -> Array:
    """Return the effective number of independent tests, for each correlation matrix in `matrices` (..., m, m)."""
    return np.minimum(np.linalg.eigvalsh(matrices), 1).sum(axis=-1)
