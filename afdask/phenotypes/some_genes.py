"""A few hundred genes, read ahead of the tests where a sample model must know what the genes are like."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr

from afdask.errors import InputError
from afdask.runtime.compute import compute, is_remote
from afdask.runtime.progress import silent
from afdask.schema import Array

_RUNS, _RUN_GENES = 16, 16


def some_genes(cohort: xr.Dataset) -> Array:
    """Return the expression (g, n) of evenly spaced runs of genes, so that few chunks of a large matrix are read."""
    expression = cohort["expression"].transpose("gene", "sample").data
    runs = np.array_split(np.arange(len(expression)), _RUNS)
    chosen = expression[np.concatenate([run[:_RUN_GENES] for run in runs])]
    with readable_by_workers(), silent():
        return chosen if isinstance(chosen, np.ndarray) else compute("Some genes", [chosen])[0]


@contextmanager
def readable_by_workers() -> Iterator[None]:
    """Explain a worker's failure to read the expression."""
    try:
        yield
    except (FileNotFoundError, PermissionError) as error:
        if not is_remote():
            raise
        raise InputError(
            f"A worker cannot read the cohort's expression ({error.filename or 'not found'}). "
            "Import the cohort to a place that all workers see, or give read_cohort such a scratch folder."
        ) from None
