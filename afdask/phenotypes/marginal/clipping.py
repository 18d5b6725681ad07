"""Clip the outliers of gene residuals, so that all genes have similar tails in the pooled null."""

import math

import numpy as np

from afdask.runtime.compiled import helper, kernel
from afdask.schema import Array

_CAP = 3.0
_ROUNDS = 5
# A gene is clipped again only if its largest value exceeds the cap by more than this factor.
_SLACK = 1.01
_STRIP = 256  # The kernel works on this many genes at a time.


def clip_genes(unit: Array, basis: Array) -> tuple[Array, Array]:
    """Return the clipped residuals (n, g), of unit length, and each gene's number of carriers (g,).

    The residuals in `unit` (n, g) are clipped at 3 standard deviations and regressed on the covariates' `basis` (n,
    rank) again, up to five times. The number of carriers, (Σe²)²/Σe⁴, says how many samples carry the gene's variation.
    For Gaussian noise it is n/3.
    """
    clipped, fourth = np.empty(unit.shape), np.zeros(unit.shape[1])
    state, removed = np.zeros((3, unit.shape[1])), np.empty((basis.shape[1], _STRIP))
    cap = _CAP / math.sqrt(len(unit))
    _clip(np.ascontiguousarray(unit), np.ascontiguousarray(basis), cap, clipped, fourth, state, removed)
    return clipped, np.divide(1, fourth, out=fourth, where=fourth > 0)


def fewest_carriers(samples: int) -> float:
    """Return the fewest carriers that a gene needs to be tested.

    Clipping does not help a gene with fewer, and its few carriers may well all have extreme phenotypes by chance.
    """
    return min(10, samples / 8)


@kernel
def _clip(unit: Array, basis: Array, cap: float, out: Array, fourth: Array, state: Array, removed: Array) -> None:
    """Write the clipped residuals into `out` (n, g), and their sums of fourth powers into `fourth` (g,).

    - `unit` (n, g) holds the gene residuals, which are orthogonal to the covariates' `basis` (n, rank).
    - `cap` is the largest absolute value allowed, as a share of the residual's length.
    - `state` (3, g) is working space for each gene's largest absolute value, sum of squares and clipping bound.
    - `removed` (rank, _STRIP) is working space for the coefficients, on the basis, of the amounts that are cut off.

    `fourth` and `state` must start at zero. Few values are cut, so the residuals are made orthogonal to the basis again
    by adding back the fit of the amounts cut off, which is quicker than a whole regression.
    """
    samples, genes = unit.shape
    for first in range(0, genes, _STRIP):
        strip = slice(first, min(first + _STRIP, genes))
        peak, square, bound = state[0][strip], state[1][strip], state[2][strip]
        for sample in range(samples):
            source, row = unit[sample][strip], out[sample][strip]
            for at in range(row.size):
                row[at] = source[at]
            _update_peak_and_square(row, peak, square)
        for _ in range(_ROUNDS):
            beyond = False
            for at in range(bound.size):
                limit = cap * math.sqrt(square[at])
                bound[at] = limit if peak[at] > limit * _SLACK else np.inf
                beyond |= bound[at] < np.inf
            if not beyond:
                break
            for at in range(bound.size):
                peak[at] = square[at] = 0
                for axis in range(len(removed)):
                    removed[axis, at] = 0
            for sample in range(samples):
                _clip_sample(out[sample][strip], bound, basis[sample], removed)
            for sample in range(samples):
                row = out[sample][strip]
                for axis in range(len(removed)):
                    amounts, loading = removed[axis], basis[sample, axis]
                    for at in range(row.size):
                        row[at] += amounts[at] * loading
                _update_peak_and_square(row, peak, square)
        scale, powers = bound, fourth[strip]
        for at in range(scale.size):
            scale[at] = 1 / math.sqrt(square[at]) if square[at] > 0 else 0
        for sample in range(samples):
            row = out[sample][strip]
            for at in range(row.size):
                row[at] *= scale[at]
                powers[at] += (row[at] * row[at]) ** 2


@helper
def _update_peak_and_square(row: Array, peak: Array, square: Array) -> None:
    """Update the genes' largest absolute values `peak` (g,) and sums of squares (g,) with one sample's `row` (g,)."""
    for at in range(row.size):
        size = abs(row[at])
        peak[at] = size if size > peak[at] else peak[at]
        square[at] += size * size


@helper
def _clip_sample(row: Array, bound: Array, loadings: Array, removed: Array) -> None:
    """Clip one sample's values `row` (g,) in place, at plus or minus each gene's `bound` (g,).

    The amounts cut off, times the sample's row of the basis, `loadings` (rank,), are added to `removed` (rank, g).
    """
    count = 0
    for at in range(row.size):
        count += abs(row[at]) > bound[at]
    at = 0
    for _ in range(count):
        while not abs(row[at]) > bound[at]:
            at += 1
        value, row[at] = row[at], math.copysign(bound[at], row[at])
        for axis in range(len(removed)):
            removed[axis, at] += (value - row[at]) * loadings[axis]
