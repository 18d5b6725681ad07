"""Each phenotype's coefficient in a linear model of a gene, such as a log fold change."""

from functools import cache

import numpy as np

from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import covariate_basis, residualise
from afdask.phenotypes.types.family import Observations
from afdask.schema import Array


def slope_weights(design: Design) -> Array:
    """Return the matrix (K, n) whose product with a gene is its least-squares slope on each phenotype.

    A slope is adjusted for the covariates, on the samples that have the phenotype. So the gene may be a residual.
    """

    @cache
    def basis_of(known: bytes) -> Array:
        return covariate_basis(design.covariates[np.frombuffer(known, bool)])

    weights = np.zeros(design.values.shape[::-1])
    for column, family in enumerate(design.families):
        known = ~np.isnan(design.values[:, column])
        samples, basis = np.flatnonzero(known), basis_of(known.tobytes())
        values, events = design.values[samples, column], design.events[samples, column]
        regressor = family.regressor(Observations(samples, values, events, basis, design.entries_of(column, samples)))
        if regressor is None:
            weights[column] = np.nan
        else:
            left = residualise(regressor - regressor.mean(), basis)
            weights[column, samples] = left / (left @ left)
    return weights
