"""Telling raw counts, raw intensities and logarithms apart, to warn of a transform that does not suit them."""

from typing import NamedTuple

import numpy as np

from afdask.cohort.transforms import TRANSFORMS
from afdask.errors import option
from afdask.formats.context import Context
from afdask.schema import Array

# Genotypes and scores are whole numbers too, but never this large.
_LEAST_TOP_COUNT = 50
_LEAST_TOP_RAW = 1000
# Counts run down to 1. Intensities stop far above 0, at the limit of detection.
_LEAST_BESIDE_ZEROS, _LEAST_INTENSITY = 10, 1000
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
        totals = np.nansum(values, axis=0).clip(max=1e38).astype(np.float32) if top >= _LEAST_TOP_COUNT else None
        least = float(some.min(where=positive, initial=np.inf))
        return cls(*extremes, not (np.floor(some) < some).any(), least, zeros, some.size, totals)


def advise(tiles: list[tuple[int, ValueSummary]], source: str, transform: str, context: Context) -> None:
    """Warn if the transform does not suit the values. `tiles` has each tile's first sample and summary."""
    summaries, intensity = [summary for _, summary in tiles], option("transform", "intensity")
    top, least = max(each.top for each in summaries), min(each.least_positive for each in summaries)
    zeros, seen = sum(each.scattered_zeros for each in summaries), sum(each.seen for each in summaries)
    whole = all(each.is_whole for each in summaries)
    if min(each.bottom for each in summaries) < 0:
        return
    if zeros > 0.002 * seen and least >= _LEAST_BESIDE_ZEROS:
        if transform != "intensity" or top < _LEAST_TOP_COUNT:
            fix = f"Give {intensity}" if top >= _LEAST_TOP_COUNT else "These are logarithms, so leave such cells empty"
            context.warn(
                f"{source} has zeros beside values that are otherwise about {least:,.0f} or more, so 0 probably "
                f'means "not quantified". {fix}, or the zeros will be tested as measurements.'
            )
    elif top < _LEAST_TOP_COUNT:
        if not whole and TRANSFORMS[transform].takes_logarithms:
            context.warn(
                f"{source}: the largest value is {top:.3g}, so the values may be logarithms already. "
                f"If so, leave out {option('transform', transform)}."
            )
    elif least >= _LEAST_INTENSITY:
        if transform == "none":
            context.warn(
                f"{source} looks like raw intensities: values from about {least:,.0f} up to {top:,.0f}. They are "
                f"tested as they are unless you give {intensity}, or for read counts "
                f"{option('transform', 'counts')}."
            )
    elif transform in ("counts", "log-cpm"):
        return
    elif whole or (top >= _LEAST_TOP_RAW and transform != "intensity" and _totals_vary(tiles)):
        context.warn(
            f"{source} looks like raw read counts: {'whole numbers' if whole else 'estimates'} from 0 up to "
            f"{top:,.0f}. Sequencing depth is not accounted for unless you give {option('transform', 'counts')}."
            + ("" if whole else f" If they are intensities, give {intensity}.")
        )
    elif top >= _LEAST_TOP_RAW and transform == "none":
        context.notify(
            f"{source}: values reach {top:,.0f}, so they seem not to be logarithms. They are tested as they are. "
            f"For TPM or normalised values consider {option('transform', 'log2')}, and for estimated counts "
            f"{option('transform', 'counts')}."
        )


def _totals_vary(tiles: list[tuple[int, ValueSummary]]) -> bool:
    """Return whether the samples' totals vary, as those of libraries do and those of TPM do not."""
    totals = np.zeros(max(first + summary.samples for first, summary in tiles))
    for first, summary in tiles:
        totals[first : first + summary.samples] += 0 if summary.totals is None else summary.totals
    return bool(np.log(totals[totals > 0]).std() > 0.15)
