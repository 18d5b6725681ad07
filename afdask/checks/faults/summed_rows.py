"""Check for rows that are sums of other rows, as in a table of microbes that has every taxonomic rank."""

import re
from collections.abc import Iterator

import numpy as np

from afdask.checks.findings import NOTICE, Finding
from afdask.checks.study import Inputs, Study
from afdask.errors import some
from afdask.schema import Array

_FEWEST_SAMPLES, _SAMPLES, _MOST_PARTS = 8, 40, 60
# The `_LARGEST` rows are tried as sums, and about `_TRIED` others. The first `_TOTALS` are also tried as the sums of
# a run of neighbouring rows.
_LARGEST, _TOTALS, _TRIED = 10, 3, 20
# What rounding may leave of a sum, as a share of its standard deviation.
_ROUNDING = 0.01
_LINEAGE = re.compile(r"(.+?)\s*[|;][^|;]+")


def summed_rows(study: Study, inputs: Inputs) -> Iterator[Finding]:
    """Yield a notice if the names or the values of some rows show that they are sums of others."""
    values = np.nan_to_num(inputs.values[:, :: -(-inputs.values.shape[1] // _SAMPLES)].astype(np.float64))
    if values.shape[1] < _FEWEST_SAMPLES or values.min() < 0:
        return
    order = np.argsort(-values.sum(axis=1), kind="stable")
    tried = sorted({*range(min(_LARGEST, len(order))), *range(0, len(order) // 2, 1 + len(order) // 2 // _TRIED)})
    ranked = np.asfortranarray(values[order])  # So that one sample is compared quickly in all rows.
    tried = [at for at in tried if _is_telling(at, ranked)]
    found = _parents(values, inputs.genes) or [
        inputs.genes[order[at]]
        for at in tried
        if _is_sum(ranked[at], ranked[at + 1 :]) or (at < _TOTALS and _is_total(order[at], values))
    ]
    if found:
        yield Finding(
            study.matrix_name,
            f"some rows are sums of other rows, such as {some(found, 3)}. So one finding can appear several times, "
            "as a species does within its genus and its family.",
            "Keep the rows of one level only, such as the species.",
            severity=NOTICE,
        )


def _is_telling(at: int, ranked: Array) -> bool:
    """Return whether the row at this position is worth trying as a sum.

    The row must vary. It must also have no near-copy, since a near-copy and any small row would seem to add up to it.
    """
    row, beside = ranked[at], ranked[max(0, at - 1) : at + 2]
    copies = (np.abs(beside - row).sum(axis=1) <= 0.03 * row.sum()).sum()
    return bool(copies == 1 and np.median(row) > 0 and len(np.unique(row)) >= _FEWEST_SAMPLES)


def _parents(values: Array, names: list[str]) -> list[str]:
    """Return the rows whose names begin the names of others, as in lineages, and that hold at least their sum."""
    places, sums = {name: at for at, name in enumerate(names)}, dict[int, Array]()
    for at, name in enumerate(names):
        if ("|" in name or ";" in name) and (parts := _LINEAGE.fullmatch(name)) and parts[1] in places:
            sums[places[parts[1]]] = sums.get(places[parts[1]], 0) + values[at]
    found = [names[at] for at in sorted(sums) if (values[at] >= 0.98 * sums[at] - 1e-4).all() and sums[at].any()]
    return found if 2 * len(found) > max(3, len(sums)) else []


def _is_sum(row: Array, smaller: Array) -> bool:
    """Return whether taking away the largest rows that fit, one after another, leaves nothing of the row."""
    slack, parts, fits = _ROUNDING * row.std(), 0, np.ones(len(smaller), bool)
    while np.abs(row).max() > slack:
        fits &= (smaller <= row + slack).all(axis=1)
        if not fits.any() or parts == _MOST_PARTS:
            return False
        largest = fits.argmax()
        row, fits[largest], parts = row - smaller[largest], False, parts + 1
    return parts > 1


def _is_total(at: int, values: Array) -> bool:
    """Return whether the row at this position is the sum of a run of neighbouring rows."""
    row, slack = values[at], _ROUNDING * values[at].std()
    sums = np.vstack([np.zeros_like(row), np.cumsum(np.delete(values, at, axis=0), axis=0)])
    running = sums.mean(axis=1)
    stops = np.searchsorted(running, running + row.mean() - slack / 2).clip(max=len(running) - 1)
    is_run = stops > np.arange(len(running)) + 1
    return bool(((np.abs(sums[stops] - sums - row) <= slack).all(axis=1) & is_run).any())
