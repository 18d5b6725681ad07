"""Marginal tests as signed standard normal values."""

import numpy as np
from scipy.special import ndtri_exp

from afdask.schema import Array


def zscores(evidence: Array, direction: Array) -> Array:
    """Return the normal values with these signs whose two-sided p-values have this evidence, −log p."""
    return np.abs(ndtri_exp(-np.log(2) - evidence.astype(np.float64, copy=False))) * direction
