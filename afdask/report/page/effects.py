"""The size of an association as it was tested, for phenotypes whose effects can disagree with their tests."""

import numpy as np
import xarray as xr
from scipy.special import betaincinv

from afdask.association.settings import recorded_variants
from afdask.phenotypes.marginal.tests import zscores
from afdask.schema import Array, text_list


def needs_correlations(result: xr.Dataset) -> Array:
    """Mark the phenotypes that were tested on normal scores, or have a significant gene whose signs disagree."""
    marked = np.zeros(result.sizes["phenotype"], bool)
    if "phenotype_scored" in result:
        marked |= result["phenotype_scored"].values
    if "effect" in result:
        found = np.flatnonzero(result["significant"].values)
        disagrees = result.get("effect_disagrees")
        if disagrees is None:  # A result of format 1 lacks this variable.
            disagrees = result["effect"] * result["signed_weight"] < 0
        marked |= disagrees.values[found].any(axis=0)
    return marked


def degrees_of_freedom(result: xr.Dataset, excerpt: xr.Dataset | None) -> Array:
    """Return the degrees of freedom of each phenotype's test, counting only the independent units."""
    columns = len(text_list(result.attrs.get("covariates")))
    columns = columns if excerpt is None else excerpt.sizes.get("covariate", columns)
    units = recorded_variants(result.attrs).model.independent_units(result.attrs)
    return np.maximum(np.minimum(result["phenotype_samples"].values, units[0] if units else np.inf) - columns - 2, 2)


def tested_correlations(result: xr.Dataset, rows: Array, degrees: Array) -> Array:
    """Return the partial correlations (genes, phenotypes) whose t-tests would give these genes' own p-values."""
    evidence, direction = result["evidence"].values[rows], result["direction"].values[rows]
    # Wallace's approximation is good to three digits from 30 degrees of freedom, and is much quicker.
    squares = -np.expm1(-np.square(zscores(evidence, direction)) / (degrees - 0.5))
    few = degrees < 30
    squares[:, few] = 1 - betaincinv(degrees[few] / 2, 0.5, np.exp(-evidence[:, few]))
    return np.sqrt(squares) * direction
