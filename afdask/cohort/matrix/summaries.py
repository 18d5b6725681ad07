"""What the tasks that read a matrix note of its values, for the refusals and the checks."""

from typing import NamedTuple

import numpy as np

from afdask.schema import Array

# Genotypes and scores are whole numbers too, but never this large.
LEAST_TOP_COUNT = 50
_LOOKED_AT_VALUES = 2**16


class ValueSummary(NamedTuple):
    """What one tile (gene, sample) shows of a matrix's scale.

    `unmeasured` are the places of its samples without any value. The fields after that are left as they are where a
    value is negative. Of them only the samples' `totals` take all values, and the others the number `seen`.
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
        highest = np.fmax.reduce(values, axis=0)
        top, bottom = np.fmax.reduce(highest, initial=0), np.fmin.reduce(values, axis=None, initial=0)
        extremes = float(top), float(bottom), len(highest), np.flatnonzero(np.isnan(highest))
        if bottom < 0:
            return cls(*extremes)
        some = values[:: 1 + values.size // _LOOKED_AT_VALUES]
        positive = some > 0
        zeros = int(np.sum(some[positive.any(axis=1)][:, positive.any(axis=0)] == 0))
        totals = np.nansum(values, axis=0).clip(max=1e38).astype(np.float32) if top >= LEAST_TOP_COUNT else None
        least = float(some.min(where=positive, initial=np.inf))
        return cls(*extremes, not (np.floor(some) < some).any(), least, zeros, some.size, totals)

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
