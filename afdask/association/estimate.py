"""Estimate how long an analysis will take, from its shape and a brief timing of this machine."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from afdask.association.costs import Shape
from afdask.association.settings import SCHEMES, SEARCHES, Settings
from afdask.errors import counted, notify
from afdask.runtime.blas import single_threaded
from afdask.runtime.schedulers import cores

# Costs as multiples of this machine's time to sort one float32 value, from the benchmarks.
_PER_EXPRESSION_VALUE = 8
_PER_FITTED_VALUE = 25
_PER_SUM_IN_THE_TEST = 2.5
_PER_SPILLED_SUM = 3
_PER_SUM_IN_A_REPLICATE = 0.2
_PER_PHENOTYPE_FIT = 200_000
_PER_FAR_TAIL = 300_000
# Seconds for a multiplication and for a sorted value on a slow machine. Below a minute there, nothing is timed.
_SLOW = (1e-10, 3e-8)
_TYPICAL = (4e-11, 6e-9)
_LONG_SECONDS = 60


def likely_permutations(shape: Shape, settings: Settings) -> int:
    """Return about how many permutations will have been drawn when refinement ends.

    Refinement needs 40 permutations for each null row that has the largest sum of some subset.
    """
    topmost = settings.subsets.topmost_rows() if settings.method == "afp" else 0
    drawn = shape.permutations
    while settings.refine and drawn < min(40 * (1 + topmost), settings.max_permutations):
        drawn = min(2 * drawn, settings.max_permutations)
    return drawn


def processor_seconds(
    shape: Shape, settings: Settings, tests: int, replicates: int, speed: tuple[float, float] | None = None
) -> float:
    """Return the processor time for so many `tests` of the whole cohort, and so many bootstrap `replicates`.

    `speed` gives the seconds for one multiplication and for sorting one value. By default they are measured.
    """
    per_product, per_sort = speed or _speed()
    values, sums, columns = shape.genes * shape.samples, shape.rows * shape.subsets, shape.covariates + 2
    draws = tests * likely_permutations(shape, settings) + 0.7 * replicates * shape.permutations
    projections = (tests + replicates) * shape.phenotypes * columns * (values + 20 * shape.samples * columns)
    products = shape.genes * shape.phenotypes * draws * settings.scheme.products_per_value(shape.samples)
    products += projections + 10 * tests * shape.fitted * shape.genes * columns**2 * (shape.samples + columns)
    per_sum = tests * (_PER_SUM_IN_THE_TEST + _PER_SPILLED_SUM * (not shape.is_one_run))
    sorts = sums * (per_sum + _PER_SUM_IN_A_REPLICATE * replicates)
    sorts += values * (
        tests * (_PER_EXPRESSION_VALUE + _PER_FITTED_VALUE * shape.fitted) + replicates * settings.model.relative_cost
    )
    sorts += (tests + replicates) * shape.phenotypes * _PER_PHENOTYPE_FIT + tests * shape.subsets * _PER_FAR_TAIL
    return 1.3 * products * per_product + sorts * per_sort


def announce(shape: Shape, settings: Settings, tests: int = 1, replicates: int = 0) -> None:
    """Before work of over a minute, say how long it will take, and what would be quicker."""
    for message in shortcuts(shape, settings, tests, replicates):
        notify(message)
    if processor_seconds(shape, settings, tests, replicates, _SLOW) < _LONG_SECONDS:
        return
    seconds = processor_seconds(shape, settings, tests, replicates) / cores()
    if seconds >= _LONG_SECONDS:
        options = "--bootstraps or --permutations" if replicates else "--permutations"
        notify(f"This will take {time_text(seconds, cores())}. To shorten it, add workers or lower {options}.")


def shortcuts(shape: Shape, settings: Settings, tests: int, replicates: int) -> list[str]:
    """Return messages that recommend other settings, where those are safe for this shape and far quicker."""

    def seconds(**changes: Any) -> float:
        other = replace(settings, **changes)
        return processor_seconds(replace(shape, subsets=len(other.subsets)), other, tests, replicates, _TYPICAL)

    messages = []
    for family in SEARCHES.values():
        is_advised = family.advised_from is not None and family.advised_from <= shape.phenotypes
        if is_advised and len(fewer := family(shape.phenotypes)) < shape.subsets:
            messages.append(
                f"{shape.phenotypes} phenotypes have {shape.subsets - 1:,} subsets. --search {family.name} would try "
                f"{len(fewer) - 1:,} for each gene, with about the same power, and be roughly "
                f"{seconds() / seconds(subsets=fewer):,.0f} times as fast."
            )
    for other in SCHEMES:
        if not (settings.procedure.is_robust and other.stands_in_for(settings.scheme, shape.samples)):
            continue
        gain = seconds() / seconds(scheme=other(xr.Dataset(), settings.permutations))
        if gain >= 2 and seconds() >= _LONG_SECONDS / 6:
            messages.append(
                f"With {shape.samples:,} samples, --null {other.name} is safe, and roughly {gain:,.0f} times as fast."
            )
    return messages


def time_text(seconds: float, cores: int) -> str:
    """Return a duration on so many cores in words."""
    units = (("days", 86400), ("hours", 3600), ("minutes", 60))
    unit, length = next((each for each in units if seconds >= 2 * each[1]), ("seconds", 1))
    return f"roughly {seconds / length:,.0f} {unit} on {counted(cores, 'core')} like this machine's"


@cache
def _speed() -> tuple[float, float]:
    """Return this machine's seconds for one multiplication in a matrix product, and for sorting one value."""
    values = np.random.default_rng(0).random((512, 512), dtype=np.float32)
    with single_threaded():
        return _timed(lambda: values @ values) / 512**3, 1.3 * _timed(lambda: np.sort(values, axis=None)) / values.size


def _timed(work: Callable[[], object]) -> float:
    timings = []
    for _ in range(5):
        started = time.perf_counter()
        work()
        timings.append(time.perf_counter() - started)
    return min(timings)
