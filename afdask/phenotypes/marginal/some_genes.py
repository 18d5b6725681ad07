"""Read a sample of the genes, for the sample models and checks that must see the expression before the tests."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr

from afdask.errors import InputError
from afdask.runtime.compute import compute, is_remote
from afdask.runtime.progress import silent
from afdask.schema import Array

_RUNS, _GENES = 16, 256


def some_genes(cohort: xr.Dataset) -> Array:
    """Return the expression (g, n) of evenly spaced runs of genes."""
    expression = cohort["expression"].transpose("gene", "sample").data
    chosen = expression[gene_runs(len(expression), _GENES)]
    with readable_by_workers(), silent():
        return chosen if isinstance(chosen, np.ndarray) else compute("Some genes", [chosen])[0]


def gene_runs(genes: int, most: int) -> Array:
    """Return the positions of about `most` genes, in evenly spaced runs, so that few chunks of a matrix are read."""
    return np.concatenate([run[: -(-most // _RUNS)] for run in np.array_split(np.arange(genes), _RUNS)])


@contextmanager
def readable_by_workers() -> Iterator[None]:
    """Turn a remote worker's failure to read the expression into an `InputError` that says what to do."""
    try:
        yield
    except (FileNotFoundError, PermissionError) as error:
        if not is_remote():
            raise
        raise InputError(
            f"A worker cannot read the cohort's expression ({error.filename or 'not found'}). "
            "Import the cohort to a place that all workers see, or give read_cohort such a scratch folder."
        ) from None
