"""Summarise a matrix's values while it is read, so that refusals and checks need no second pass."""

from typing import NamedTuple

import numpy as np

from afdask.schema import Array

# Genotypes and scores are whole numbers too, but never this large.
LEAST_TOP_COUNT = 50
_LOOKED_AT_VALUES = 2**16


class ValueSummary(NamedTuple):
    """A summary of the values in one tile (gene, sample), or in a whole matrix.

    `top` and `bottom` are the extremes of the values and 0. `unmeasured` are the positions of the samples without any
    value.

    The later fields describe counts and intensities, and keep their defaults if a value is negative. `totals` has each
    sample's sum over all genes. The others come from evenly spaced genes, which have `seen` values in all.
    `scattered_zeros` counts the zeros outside genes and samples that have nothing but zeros.
    """

    top: float
    bottom: float
    samples: int
    unmeasured: Array
    is_whole: bool = False
    least_positive: float = np.inf
    scattered_zeros: int = 0
    seen: int = 0
    totals: Array | None = None

    @classmethod
    def of(cls, values: Array) -> "ValueSummary":
        """Return the summary of one tile (gene, sample)."""
        highest = np.fmax.reduce(values, axis=0)
        top, bottom = np.fmax.reduce(highest, initial=0), np.fmin.reduce(values, axis=None, initial=0)
        extremes = float(top), float(bottom), len(highest), np.flatnonzero(np.isnan(highest))
        if bottom < 0:
            return cls(*extremes)
        some = values[:: 1 + values.size // _LOOKED_AT_VALUES]
        positive = some > 0
        zeros = int(np.sum(some[positive.any(axis=1)][:, positive.any(axis=0)] == 0))
        is_whole = not (np.floor(some) < some).any()
        # Even a tile of small values needs its totals, since it may hold the shallow samples of a matrix of counts.
        totals = np.fmax(values, 0).sum(axis=0).clip(max=1e38).astype(np.float32)
        least = float(some.min(where=positive, initial=np.inf))
        return cls(*extremes, is_whole, least, zeros, some.size, totals)

    @classmethod
    def joined(cls, tiles: list[tuple[int, "ValueSummary"]]) -> "ValueSummary":
        """Return the summary of a whole matrix, given each tile's first sample and summary."""
        parts, samples = [part for _, part in tiles], max(first + part.samples for first, part in tiles)
        measured, totals = np.zeros(samples, bool), np.zeros(samples)
        for first, part in tiles:
            measured[first + np.delete(np.arange(part.samples), part.unmeasured)] = True
            totals[first : first + part.samples] += 0 if part.totals is None else part.totals
        top, bottom = max(part.top for part in parts), min(part.bottom for part in parts)
        return cls(
            top,
            bottom,
            samples,
            np.flatnonzero(~measured),
            all(part.is_whole for part in parts),
            min(part.least_positive for part in parts),
            sum(part.scattered_zeros for part in parts),
            sum(part.seen for part in parts),
            totals if bottom >= 0 and top >= LEAST_TOP_COUNT else None,
        )
