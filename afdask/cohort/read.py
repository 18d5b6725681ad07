"""Read a cohort without storing it: into memory if the matrix is small, and lazily otherwise."""

from typing import Any

import xarray as xr

from afdask.cohort.checked import Finish, Names, check_inputs
from afdask.cohort.context import CohortContext
from afdask.cohort.matrix.workplace import Workplace, is_small


def read_with(context: CohortContext, inputs: tuple[Any, Any, Names, Names], finish: Finish) -> xr.Dataset:
    """Return the cohort made from the `inputs`, which are the expression, samples, phenotypes and covariates."""
    with context.cleanup:
        workplace = Workplace(context, context.scratch)
        checked = check_inputs(*inputs, workplace, context)
        matrix = checked.matrix
        is_held = is_small(matrix.array.nbytes) and checked.grid.dask_array is None
        cohort = finish(checked.dataset(matrix.gathered() if is_held else matrix.array, context), checked, None)
        workplace.is_kept = not is_held
        return cohort
