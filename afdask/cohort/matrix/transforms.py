"""Define the transforms of the expression, each on a block (gene, sample). Missing values stay missing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from afdask.cohort.matrix.blocks import Blocks
from afdask.cohort.matrix.normalisation import Scales, library_sizes, median_offsets, tmm_sizes
from afdask.schema import Array


@dataclass(frozen=True)
class Transform:
    """One choice of the option `transform`.

    `formula` takes a block and a number for each sample, such as its library size. `scales` computes those numbers from
    the whole matrix, and is None if the formula needs none.
    """

    formula: Callable[[Array, Any], Array] | None
    scales: Callable[[Blocks], Scales] | None = None
    takes_logarithms: bool = True

    def apply(self, block: Array, samples: Array | None = None, of_sample: Array | None = None) -> Array:
        """Return the transformed block in the block's type, with only the `samples` marked if they are given."""
        block = block if samples is None or samples.all() else block[:, samples]
        if self.formula is None:
            return block
        return np.ascontiguousarray(self.formula(block.astype(np.float64), of_sample), block.dtype)


def _log2(values: Array, _: None) -> Array:
    return np.log2(values + 1)


def _log_cpm(counts: Array, sizes: Array) -> Array:
    return np.log2((counts + 0.5) / (sizes + 1) * 1e6)


def _centred_log2(intensities: Array, offsets: Array) -> Array:
    return np.log2(np.where(intensities > 0, intensities, np.nan)) - offsets


def _inverse_normal(values: Array, _: None) -> Array:
    """Return Blom's normal scores of each gene's ranks. Ties share their mean rank."""
    from scipy.special import ndtri

    ranks = pd.DataFrame(values).rank(axis=1).to_numpy()
    present = np.count_nonzero(~np.isnan(values), axis=1, keepdims=True)
    return ndtri((ranks - 0.375) / (present + 0.25))


TRANSFORMS = {
    "none": Transform(None, takes_logarithms=False),
    "counts": Transform(_log_cpm, tmm_sizes),
    "intensity": Transform(_centred_log2, median_offsets),
    "log2": Transform(_log2),
    "log-cpm": Transform(_log_cpm, library_sizes),
    "inverse-normal": Transform(_inverse_normal, takes_logarithms=False),
}
