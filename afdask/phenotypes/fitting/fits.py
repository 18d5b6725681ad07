"""Fit each phenotype once on the covariates alone, and keep the residual that the tests use."""

from collections.abc import Callable

import numpy as np

from afdask.errors import InputError
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import covariate_basis
from afdask.phenotypes.types.family import Family, Observations, PhenotypeFit
from afdask.schema import Array

# A phenotype with less than this share of its spread left by the covariates is determined by them.
_DETERMINED = 1e-6

Fitter = Callable[[Family, Observations], PhenotypeFit | None]


class UnfittableError(InputError):
    """A phenotype's model has no usable fit on these samples."""


def plain_fit(family: Family, observed: Observations) -> PhenotypeFit | None:
    """Return the family's ordinary fit. This is the default `Fitter`."""
    return family.fit(observed)


def fit_phenotypes(design: Design, fitter: Fitter = plain_fit) -> list[PhenotypeFit]:
    """Return each phenotype's fit on the covariates, or raise `UnfittableError`.

    Phenotypes that are missing in the same samples share one basis object.
    """
    bases: dict[bytes, Array] = {}
    fits = []
    for column, (name, family) in enumerate(zip(design.names, design.families, strict=True)):
        samples = np.flatnonzero(~np.isnan(design.values[:, column]))
        values, events = design.values[samples, column], design.events[samples, column]
        entries = design.entries_of(column, samples)
        if obstacle := family.obstacle(name, values, events, entries):
            raise UnfittableError(obstacle)
        if samples.tobytes() not in bases:
            bases[samples.tobytes()] = covariate_basis(design.covariates[samples])
        basis = bases[samples.tobytes()]
        if len(samples) < basis.shape[1] + 2:
            raise UnfittableError(
                f'Phenotype "{name}" has {len(samples)} samples, too few for {basis.shape[1] - 1} covariate '
                "columns. Use fewer covariates, or leave it out."
            )
        observed = Observations(samples, values, events, basis, entries)
        fit = fitter(family, observed)
        if fit is None or not np.linalg.norm(fit.residual) > _DETERMINED * family.spread(observed):
            columns = basis.shape[1] - 1
            message = (
                f'The covariates determine phenotype "{name}", so nothing is left for genes to explain. '
                "Remove the covariate that stands in for it, or leave the phenotype out."
            )
            if columns > 1 and len(samples) < 5 * columns:
                message += (
                    f" In only {len(samples)} samples, {columns} covariate columns can do that by chance: use fewer."
                )
            raise UnfittableError(message)
        fits.append(fit)
    return fits


def null_residuals(fits: list[PhenotypeFit], samples: int) -> Array:
    """Return the residuals (K, n) that the null permutes: centred, of unit length, and 0 where missing."""
    filled = np.zeros((len(fits), samples))
    for row, fit in zip(filled, fits, strict=True):
        centred = fit.null_residual - fit.null_residual.mean()
        row[fit.samples] = centred / np.linalg.norm(centred)
    return filled
