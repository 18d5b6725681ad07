"""Build the cohort Dataset from plain arrays."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from afdask.schema import FORMAT_VERSION, Array, text_array, variables
from afdask.storage.chunks import block_genes


def assemble_cohort(
    expression: Any,
    *,
    genes: Iterable[Any],
    samples: Iterable[Any],
    phenotypes: Iterable[str],
    types: Iterable[str],
    values: Array,
    events: Array | None = None,
    entries: Array | None = None,
    covariates: Array | None = None,
    covariate_names: Iterable[str] = (),
) -> xr.Dataset:
    """Return a cohort that holds these arrays, which are neither parsed nor checked.

    `expression` is (gene, sample), from NumPy or Dask. `values`, `events` and `entries` are (sample, phenotype).
    `covariates` is (sample, covariate), without an intercept.
    """
    count, width = np.shape(values)
    names = text_array(covariate_names)
    if hasattr(expression, "rechunk"):
        expression = expression.rechunk((block_genes(count), -1))
    return xr.Dataset(
        variables(
            expression=expression,
            phenotype_value=values,
            event=np.full((count, width), np.nan) if events is None else events,
            **({} if entries is None else {"entry_time": entries}),
            covariate_value=np.empty((count, 0)) if covariates is None else covariates,
            phenotype_type=text_array(types),
            phenotype_coding=text_array([""] * width),
            excluded_sample_reason=text_array(()),
        ),
        coords={
            "gene": text_array(genes),
            "sample": text_array(samples),
            "phenotype": text_array(phenotypes),
            "covariate": names,
            "excluded_sample": text_array(()),
        },
        attrs={
            "format_version": FORMAT_VERSION,
            "notices": [],
            "transform": "none",
            "covariates": list(names),
            "expression_source": "an array",
            "samples_source": "an array",
        },
    )
