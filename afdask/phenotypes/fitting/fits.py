"""Fit each phenotype once on the covariates alone, and keep the residual that the tests use."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from afdask.errors import InputError
from afdask.phenotypes.design import Design
from afdask.phenotypes.types.continuous import Continuous
from afdask.phenotypes.types.family import Family, Observations, PhenotypeFit
from afdask.schema import Array

# A phenotype with less than this share of its spread left by the covariates is determined by them.
_DETERMINED = 1e-6

Fitter = Callable[[Family, Observations], PhenotypeFit | None]
_MOST_KURTOSIS = 1.0


class UnfittableError(InputError):
    """A phenotype's model has no usable fit on these samples."""


def plain_fit(family: Family, observed: Observations) -> PhenotypeFit | None:
    """Return the family's ordinary fit. This is the default `Fitter`."""
    return family.fit(observed)


def fit_phenotypes(design: Design, fitter: Fitter = plain_fit) -> list[PhenotypeFit]:
    """Return each phenotype's fit on the covariates, or raise `UnfittableError`."""
    fits = []
    for family, observed in design.observations():
        name, samples, basis = observed.name, observed.samples, observed.basis
        if obstacle := family.obstacle(observed):
            raise UnfittableError(obstacle)
        if len(samples) < basis.shape[1] + 2:
            raise UnfittableError(
                f'Phenotype "{name}" has {len(samples)} samples, too few for {basis.shape[1] - 1} covariate '
                "columns. Use fewer covariates, or leave it out."
            )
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


def normal_scores(values: Array) -> Array:
    """Return Blom's normal scores of each column. Ties share their mean rank, and missing values stay missing."""
    ranks = pd.DataFrame(values).rank().to_numpy()
    return ndtri((ranks - 0.375) / (np.count_nonzero(~np.isnan(values), axis=0) + 0.25))


def with_normal_scores(design: Design) -> tuple[Design, Array]:
    """Return the design with normal scores in place of heavy-tailed phenotypes, and a mask (K,) of those phenotypes.

    A phenotype is replaced if it is a quantity, such as a count, and its residual has an excess kurtosis above 1. Such
    tails would widen the null of every subset that holds the phenotype.
    """
    kurtosis = np.array(
        [np.mean(fit.residual**4) / np.mean(fit.residual**2) ** 2 - 3 for fit in fit_phenotypes(design)]
    )
    scored = (kurtosis > _MOST_KURTOSIS) & [own.is_quantity for own in design.families]
    families = tuple(Continuous() if marked else own for own, marked in zip(design.families, scored, strict=True))
    values = np.where(scored, normal_scores(design.values), design.values) if scored.any() else design.values
    return replace(design, families=families, values=values), scored
