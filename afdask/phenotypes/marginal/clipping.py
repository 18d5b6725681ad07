"""Gene residuals with their outliers clipped, so that every gene is like the others in the pooled null."""

import math

import numpy as np

from afdask.runtime.compiled import helper, kernel
from afdask.schema import Array

_CAP = 3.0
_ROUNDS = 5
# Past the cap by less than this, a value is not worth another round.
_SLACK = 1.01
_STRIP = 256


def clip_genes(unit: Array, basis: Array) -> tuple[Array, Array]:
    """Clip unit residuals (n, g) at 3 standard deviations and regress them on `basis` again, up to five times.

    Also gives the number of samples that carry each gene's variation: (Σe²)²/Σe⁴, a third of them for Gaussian noise.
    """
    clipped, fourth = np.empty(unit.shape), np.zeros(unit.shape[1])
    room = np.zeros((3, unit.shape[1])), np.empty((basis.shape[1], _STRIP))
    _clip(np.ascontiguousarray(unit), np.ascontiguousarray(basis), _CAP / math.sqrt(len(unit)), clipped, fourth, *room)
    return clipped, np.divide(1, fourth, out=fourth, where=fourth > 0)


def fewest_carriers(samples: int) -> float:
    """With fewer, clipping changes nothing, and the chance that they all meet extreme phenotypes is not small."""
    return min(10, samples / 8)


@kernel
def _clip(unit: Array, basis: Array, cap: float, out: Array, fourth: Array, state: Array, removed: Array) -> None:
    """The genes of a strip go side by side. What clipping removes is sparse, so only its own fit is added back."""
    samples, genes = unit.shape
    for first in range(0, genes, _STRIP):
        strip = slice(first, min(first + _STRIP, genes))
        peak, square, bound = state[0][strip], state[1][strip], state[2][strip]
        for sample in range(samples):
            source, row = unit[sample][strip], out[sample][strip]
            for at in range(row.size):
                row[at] = source[at]
            _measure(row, peak, square)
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
                _cut(out[sample][strip], bound, basis[sample], removed)
            for sample in range(samples):
                row = out[sample][strip]
                for axis in range(len(removed)):
                    amounts, loading = removed[axis], basis[sample, axis]
                    for at in range(row.size):
                        row[at] += amounts[at] * loading
                _measure(row, peak, square)
        scale, powers = bound, fourth[strip]
        for at in range(scale.size):
            scale[at] = 1 / math.sqrt(square[at]) if square[at] > 0 else 0
        for sample in range(samples):
            row = out[sample][strip]
            for at in range(row.size):
                row[at] *= scale[at]
                powers[at] += (row[at] * row[at]) ** 2


@helper
def _measure(row: Array, peak: Array, square: Array) -> None:
    for at in range(row.size):
        size = abs(row[at])
        peak[at] = size if size > peak[at] else peak[at]
        square[at] += size * size


@helper
def _cut(row: Array, bound: Array, loadings: Array, removed: Array) -> None:
    """Clip one sample's values, and add what is cut off to each gene's regression on the covariates."""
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
