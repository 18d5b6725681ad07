"""Estimate each gene's coefficient in each phenotype's model, and each phenotype's slope in a model of the gene."""

import numpy as np

from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import indicator, residualise
from afdask.phenotypes.fitting.newton import FullModel, maximise
from afdask.phenotypes.marginal.correlation import Correlations
from afdask.phenotypes.types.family import PhenotypeFit
from afdask.schema import Array
from afdask.storage.chunks import spans

# A batch has at most this many values in one (samples, genes) array, so that the array fits the processor's cache.
_BATCH_VALUES = 80_000
# A batch has at most this many values in one (samples, genes, coefficients) array.
_MOST_VALUES = 2**22
# A sample that is alone in its level of a covariate has a leverage of 1, and a score of 0 but for rounding.
_LEAST_LEFT = 1e-4
# A level of a covariate that has only zeros, or no cases, has less than this share of the information.
_NO_INFORMATION = 1e-10


def fit_effects(
    genes: Array, fits: list[PhenotypeFit], tests: Correlations, subjects: Array | None = None
) -> tuple[Array, Array]:
    """Return the effects and standard errors (K, g) of the `genes` (n, g), with NaN where a fit fails.

    `tests` holds the same genes' correlations with the phenotypes, from which least-squares effects follow directly.
    Adding covariates to a gene does not change its coefficient, so `genes` may be residuals. If `subjects` (n,) is
    given, the standard errors of the maximum-likelihood fits are clustered by subject.
    """
    effect, error = np.full((2, *tests.correlation.shape), np.nan)
    for row, fit in enumerate(fits):
        varying = np.flatnonzero(tests.length[row])
        length, correlation = tests.length[row, varying], tests.correlation[row, varying]
        if fit.model is None:
            ratio = np.linalg.norm(fit.residual) / length
            effect[row, varying] = correlation * ratio
            error[row, varying] = np.sqrt((1 - correlation**2) / fit.degrees) * ratio
            continue
        scale = np.sqrt(len(fit.samples)) / length
        values = min(_BATCH_VALUES, _MOST_VALUES // (len(fit.model.start) + 1))
        for batch in spans(len(varying), max(4, values // len(fit.samples))):
            columns = varying[batch]
            standard = genes[:, columns][fit.model.samples] * scale[batch]
            effect[row, columns], error[row, columns] = _fit_batch(fit.model, standard, subjects) * scale[batch]
    return effect, error


def _fit_batch(model: FullModel, genes: Array, subjects: Array | None) -> Array:
    """Return the effects and standard errors, stacked as (2, g), of `genes` (rows, g) that have unit variance."""
    at, error, converged = maximise(model.likelihood, model.shared, genes, model.start, tolerance=1e-9)
    if converged.any() and (subjects is not None or model.has_sandwich_errors):
        error[converged] = _sandwich_error(model, genes[:, converged], at[converged], subjects)
    return np.where(converged, [at[:, -1], error], np.nan)


def _sandwich_error(model: FullModel, genes: Array, at: Array, subjects: Array | None) -> Array:
    """Return the sandwich standard errors (g,) of the `genes` (rows, g) at their coefficients `at` (g, q).

    The independent units are the subjects if there are any, and otherwise the samples. If the model
    `corrects_leverage`, each unit's score is divided by 1 − its leverage, which for samples is the HC3 estimate.
    Otherwise the squared score is divided by 1 − the unit's share of the information on the gene's coefficient.
    """
    information = model.likelihood.derivatives(model.shared, genes, at)[2]
    covariance = np.linalg.pinv(information, _NO_INFORMATION, hermitian=True)
    scores, weight, step = model.likelihood.influence(model.shared, genes, at, covariance[:, -1])
    units = indicator(model.samples if subjects is None else subjects[model.samples])
    weighted_step = weight * step
    scores, shares = units @ scores, units @ (weighted_step * step)
    if not model.corrects_leverage:
        return np.sqrt(np.sum(scores**2 / np.maximum(1 - shares / covariance[:, -1, -1], 0.05), axis=0))
    # A unit's leverage is that of the combination of its rows that enters its score.
    rows = np.stack([units @ (weighted_step * column) for column in (*model.shared.T[:, :, None], genes)]).T
    leverage = np.einsum("guq,guq->ug", rows @ covariance, rows) / np.maximum(shares, np.finfo(float).tiny)
    return np.linalg.norm(scores / np.maximum(1 - leverage, _LEAST_LEFT), axis=0)


def slope_weights(design: Design) -> Array:
    """Return the matrix (K, n) whose product with a gene is its least-squares slope on each phenotype.

    Such a slope, for example a log fold change, is adjusted for the covariates, on the samples that have the phenotype.
    So the gene may be a residual.
    """
    weights = np.zeros(design.values.shape[::-1])
    for row, (family, observed) in zip(weights, design.observations(), strict=True):
        if (regressor := family.regressor(observed)) is None:
            row[:] = np.nan
        else:
            left = residualise(regressor - regressor.mean(), observed.basis)
            row[observed.samples] = left / (left @ left)
    return weights
