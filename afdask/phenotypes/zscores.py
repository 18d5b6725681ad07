"""Marginal tests as signed standard normal values."""

import math
from functools import cache

import numpy as np

from afdask.runtime.compiled import kernel
from afdask.schema import Array

_CELLS = 2048


def zscores(evidence: Array, direction: Array) -> Array:
    """Return the normal values with these signs whose two-sided p-values have this evidence, −log p.

    They are interpolated, which is several times as quick as SciPy's quantiles and agrees to seven digits or more.
    """
    found = np.empty(evidence.shape)
    flat = (np.require(each, kind, ["C", "W"]).reshape(-1) for each, kind in ((evidence, "f8"), (direction, "i1")))
    _interpolate(*flat, _cubics(), found.reshape(-1))
    return found


@cache
def _cubics() -> Array:
    """Return, for each even cell of x = s/(s + 4), a cubic for z/(s·x), where s is the root of the evidence.

    That ratio is smooth, and goes from 4√(π/2) to √2.
    """
    from scipy.special import ndtri_exp

    within = (np.polynomial.chebyshev.chebpts1(4) + 1) / 2
    x = (np.arange(_CELLS) + within[:, None]) / _CELLS
    root = 4 * x / (1 - x)
    ratio = -ndtri_exp(-(root**2) - math.log(2)) / (root * x)
    return np.ascontiguousarray(np.linalg.solve(np.vander(within), ratio).T)


@kernel
def _interpolate(evidence: Array, direction: Array, cubics: Array, found: Array) -> None:
    for at in range(found.size):
        root = math.sqrt(abs(evidence[at]))
        x = root / (root + 4)
        cell = int(x * _CELLS) if x < 1 else _CELLS - 1
        cubic, within = cubics[cell], x * _CELLS - cell
        ratio = ((cubic[0] * within + cubic[1]) * within + cubic[2]) * within + cubic[3]
        found[at] = direction[at] * root * x * ratio
