"""Check for a value that recurs in the matrix, far from its genes' other values, as a code for "no signal" does."""

from collections.abc import Iterator

import numpy as np

from afdask.checks.findings import Finding
from afdask.checks.study import Inputs, Study
from afdask.cohort.matrix.summaries import LEAST_TOP_COUNT
from afdask.schema import Array

_MOST_VALUES = 200_000
_LEAST_REPEATS, _EXTREMES, _COMMON = 3, 3, 0.003
# In most of its cells, a code is this many standard deviations from the gene's mean, and from its nearest value.
_FROM_MEAN, _FROM_NEAREST = 3.5, 1.25


def matrix_codes(study: Study, inputs: Inputs) -> Iterator[Finding]:
    """Yield a warning if the matrix, as it was read, seems to hold codes for missing values."""
    values = inputs.values[:: 1 + inputs.values.size // _MOST_VALUES].astype(np.float64)
    suspects = _repeated(values)
    others = np.where(np.isin(values, suspects), np.nan, values) if suspects else values
    codes = [code for code in suspects if _stands_out(code, values, others) and _is_far(code, values, others)]
    if study.transform == "intensity" or np.fmax.reduce(others, axis=None) >= LEAST_TOP_COUNT:
        codes = [code for code in codes if code]  # A zero among counts or intensities is a matter of the transform.
    if codes:
        rest = values[~np.isin(values, codes)]
        named = " and ".join(f"{code:g}" for code in codes)
        yield Finding(
            study.matrix_name,
            f"{100 * np.isin(values, codes).mean():.2g}% of the values are exactly {named}, far from their genes' "
            f"other values, which run from {np.nanmin(rest):.3g} to {np.nanmax(rest):.3g}. So {named} probably "
            'means "not quantified", but it is tested as a measurement.',
            "If it is a code, leave such cells empty.",
        )


def _repeated(values: Array) -> list[float]:
    """Return the candidate codes: extreme values, and the commonest one, that recur and are not steps of a scale."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) < 3:
        return []
    places = range(len(distinct))
    found = []
    for at in sorted({*places[:_EXTREMES], *places[-_EXTREMES:], int(counts.argmax())}):
        if _LEAST_REPEATS <= counts[at] < counts.sum() / 2 and not _is_step(at, distinct, counts):
            found.append(float(distinct[at]))
    return found


def _is_step(at: int, distinct: Array, counts: Array) -> bool:
    """Return whether the value `distinct[at]` is one step of a scale, such as that of counts or genotypes.

    On a scale, the value is one of three that are about evenly spaced, and its neighbour among them is common too.
    """
    for first, neighbour in ((at, at + 1), (at - 2, at - 1), (at - 1, at - 1), (at - 1, at + 1)):
        if 0 <= first < len(distinct) - 2 and 10 * counts[neighbour] >= counts[at]:
            lower, upper = np.diff(distinct[first : first + 3])
            if 1 / 3 <= lower / upper <= 3:
                return True
    return False


def _stands_out(code: float, values: Array, others: Array) -> bool:
    """Return whether the `code` is common, or well beyond all `others`. A few values cut off at a limit are neither."""
    low, high = np.fmin.reduce(others, axis=None), np.fmax.reduce(others, axis=None)
    return bool(np.mean(values == code) >= _COMMON or max(low - code, code - high) > (high - low) / 4)


def _is_far(code: float, values: Array, others: Array) -> bool:
    """Return whether most cells that hold the code lie far from the `others` of their gene."""
    cells, known = (values == code).sum(axis=1), (~np.isnan(others)).sum(axis=1)
    judged = (cells > 0) & (known >= max(3, values.shape[1] / 4))
    if not judged.any():
        return False
    others, cells = others[judged], cells[judged]
    spread = np.nanstd(others, axis=1, ddof=1)
    spread = np.maximum(spread, np.median(spread) / 2)
    apart = np.abs(np.nanmean(others, axis=1) - code) > _FROM_MEAN * spread
    apart &= (np.nanmin(np.abs(others - code), axis=1) > _FROM_NEAREST * spread) & (spread > 0)
    return bool(cells[apart].sum() >= max(_LEAST_REPEATS, cells.sum() / 2))
