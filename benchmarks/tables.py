"""Rows of the validation page's tables: means over seeded data sets, with their standard errors."""

import logging
import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr

from afdask import AfdaskWarning
from afdask.association.analysis import Analysis
from afdask.association.settings import Settings
from afdask.runtime.compute import compute
from afdask.runtime.graphs import tasks
from afdask.storage.scratch import Scratch


def inline(cohort: xr.Dataset, **keywords: object) -> Analysis:
    """An analysis that runs within the calling task."""
    return Analysis(Scratch(), cohort, Settings.of(cohort, **keywords))


def heading(*columns: str) -> None:
    logging.getLogger("afdask").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", AfdaskWarning)
    print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def row(name: str, task: Callable[[int], object], datasets: int) -> None:
    lazy = tasks("Data sets", task, [(number,) for number in range(datasets)])
    found = np.array(compute("Data sets", lazy), dtype=float)
    errors = found.std(axis=0, ddof=1) / np.sqrt(datasets)
    cells = [
        f"{mean:.{3 if abs(mean) < 0.3 else 2}f} ± {error:.{3 if abs(mean) < 0.3 else 2}f}"
        for mean, error in zip(found.mean(axis=0), errors, strict=True)
    ]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
