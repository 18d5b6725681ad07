"""Add hidden factors to a cohort's covariates, and tell the user what was found."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import count, islice
from typing import Any

import numpy as np
import xarray as xr

from afdask.errors import InputError, counted
from afdask.factors.controls import control_positions
from afdask.factors.rule import Factors
from afdask.factors.search import find_factors, spread_sample, stored_residuals, task_bytes
from afdask.formats.context import Context
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import covariate_basis, residualise
from afdask.phenotypes.fitting.fits import UnfittableError, fit_phenotypes, with_normal_scores
from afdask.phenotypes.marginal.genes import MOST_MISSING
from afdask.runtime.workspace import workspace
from afdask.schema import Array, require_cohort, text_array, text_list, variables
from afdask.storage.location import Where

_FEWEST_GENES, _ADVISED_GENES = 20, 100
# A factor with this correlation explains half of a phenotype's variance, and gets a warning.
_CLOSE_CORRELATION = 0.7
# Scores are rounded, because their last digits differ between processors and a run resumes only with equal covariates.
_DECIMALS = 4
_NOTICE = "Hidden factors: "


def add_factors(cohort: xr.Dataset, controls: Any = None, *, store: Where | None = None) -> xr.Dataset:
    """Find unrecorded batches in the expression, and add them as covariates.

    A factor is added if nearly all genes follow it. The phenotypes are not used. The rule can be wrong: it misses a
    batch that touches only half the genes, and it removes real biology that touches a third of them. So compare the
    findings with and without the factors, as the report of `run` does.

    Parameters
    ----------
    cohort
        From `read_cohort`, `open_cohort` or `simulate`. Hidden factors that it has already are replaced.
    controls
        Genes that you know to be unrelated to the phenotypes, 200 or more if you can: their names, or a text file with
        one on each line. Factors are then found among these genes alone, and may be narrower.
    store
        A folder or URL for scratch that all workers see; by default a temporary folder.

    Returns
    -------
    xarray.Dataset
        The cohort with a covariate for each factor, of which there may be none, and with ``factor_breadth``,
        ``factor_share`` and ``factor_correlation``.

    Examples
    --------
    >>> import afdask, numpy as np
    >>> cohort, random = afdask.simulate("IA"), np.random.default_rng(0)
    >>> batch = np.outer(random.uniform(-1, 1, 150), random.normal(size=100))
    >>> cohort["expression"].values = random.normal(size=(150, 100)) + batch
    >>> afdask.add_factors(cohort)["covariate"].values.tolist()
    ['hidden factor 1']
    """
    require_cohort(cohort, "add_factors")
    cohort, context = _before_factors(cohort), Context(has_options=False)
    design = Design.of(cohort)
    fits, basis = fit_phenotypes(with_normal_scores(design)[0]), covariate_basis(design.covariates)
    factors, genes = _search(cohort, controls, design, basis, store, context)
    scores = _standardised(factors.scores, basis)
    taken = set(cohort["covariate"].values)
    numbered = (f"hidden factor {number}" for number in count(1))
    names = list(islice((name for name in numbered if name not in taken), scores.shape[1]))
    covariates = np.hstack([design.covariates, scores])
    try:
        fit_phenotypes(replace(design, covariates=covariates))
    except UnfittableError as error:
        raise InputError(
            f"With {counted(len(names), 'hidden factor')} among the covariates, a phenotype cannot be tested. {error} "
            f"If the phenotype itself moves most genes, give control genes (--control-genes), or add no factors."
        ) from None
    correlation = np.column_stack([_correlations(scores[fit.samples], fit.basis, fit.residual) for fit in fits])
    _report(factors, names, correlation, design.names, genes, context)
    added = variables(
        covariate_value=covariates,
        factor_breadth=factors.breadth,
        factor_share=factors.share,
        factor_correlation=correlation,
    )
    coords = {"covariate": text_array([*cohort["covariate"].values, *names]), "factor": text_array(names)}
    return (
        cohort.drop_dims("covariate")
        .assign(added)
        .assign_coords(coords)
        .assign_attrs(
            covariates=[*text_list(cohort.attrs.get("covariates")), *names],
            factors_from=genes,
            notices=[*text_list(cohort.attrs.get("notices")), *context.notices],
        )
    )


def factor_names(cohort: xr.Dataset) -> list[str]:
    """Return the hidden factors that are among the cohort's covariates."""
    return [name for name in cohort.indexes.get("factor", ()) if name in cohort.indexes["covariate"]]


def without_factors(cohort: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """Return the cohort without these covariates."""
    return cohort.isel(covariate=~cohort.indexes["covariate"].isin(list(names)))


def _before_factors(cohort: xr.Dataset) -> xr.Dataset:
    """Return the cohort as it was before any hidden factors were added."""
    if "factor" not in cohort.dims:
        return cohort
    covariates = [name for name in text_list(cohort.attrs.get("covariates")) if name not in cohort.indexes["factor"]]
    notices = [text for text in text_list(cohort.attrs.get("notices")) if not text.startswith(_NOTICE)]
    return (
        without_factors(cohort, factor_names(cohort))
        .drop_dims("factor")
        .assign_attrs(covariates=covariates, notices=notices)
    )


def _search(
    cohort: xr.Dataset, controls: Any, design: Design, basis: Array, store: Where | None, context: Context
) -> tuple[Factors, str]:
    """Return the factors, and words such as "200 control genes" for the genes in which they were sought."""
    expression, samples = cohort["expression"].transpose("gene", "sample").data, len(basis)
    noun, positions = "gene", np.arange(len(expression))
    if controls is not None:
        noun, positions = "control gene", control_positions(cohort, controls, context)
    positions = spread_sample(positions)
    _require_genes(len(positions), noun)
    subjects = np.arange(samples) if design.subjects is None else design.subjects
    most_missing = float(cohort.attrs.get("max_missing", MOST_MISSING))
    needed = 12 * samples * len(positions), task_bytes(samples, len(positions), basis.shape[1])
    with workspace(store, *needed) as scratch:
        chosen = expression if len(positions) == len(expression) else expression[positions]
        blocks, whitening = stored_residuals(scratch, chosen, basis, subjects, most_missing)
        genes = sum(block.shape[1] for block in blocks)
        _require_genes(genes, noun)
        if genes < _ADVISED_GENES:
            context.warn(
                f"{_NOTICE}with only {counted(genes, noun)}, a factor's breadth and scores are rough, and part of a "
                "batch may stay in. Use 200 or more if you can."
            )
        return find_factors(scratch, blocks, whitening, controls is not None), counted(genes, noun)


def _require_genes(genes: int, noun: str) -> None:
    if genes < _FEWEST_GENES:
        raise InputError(
            f"Hidden factors cannot be found in {counted(genes, noun)}: they need at least {_FEWEST_GENES} that vary "
            "and have few gaps. Give more, or add no factors."
        )


def _standardised(scores: Array, basis: Array) -> Array:
    """Return the scores' residuals with unit variance, each with the sign that makes its skewness positive."""
    scores = residualise(scores, basis)
    scores *= np.where((scores**3).sum(axis=0) < 0, -1, 1) / scores.std(axis=0)
    return scores.round(_DECIMALS) + 0.0  # Adding 0 turns −0 into 0.


def _correlations(scores: Array, basis: Array, residual: Array) -> Array:
    """Return each factor's correlation with a phenotype's residual, given the recorded covariates."""
    scores = residualise(scores, basis)
    return residual @ scores / np.maximum(np.linalg.norm(residual) * np.linalg.norm(scores, axis=0), 1e-300)


def _report(
    factors: Factors, names: list[str], correlation: Array, phenotypes: tuple[str, ...], genes: str, context: Context
) -> None:
    """Say how many factors were added, and warn of each factor that closely follows a phenotype."""
    added = f"{len(names)} were added as covariates" if names else "none was added"
    added = "1 was added as a covariate" if len(names) == 1 else added
    text = f"{_NOTICE}{added}, of {counted(factors.components, 'component')} above the noise in {genes}."
    left = f" The broadest that was too narrow has a breadth of {factors.broadest_left:.2f}."
    context.notify(text + left if factors.broadest_left else text)
    for name, own in zip(names, correlation, strict=True):
        closest = np.argmax(np.abs(own))
        if abs(own[closest]) > _CLOSE_CORRELATION:
            context.warn(
                f'{_NOTICE}"{name}" has a correlation of {own[closest]:.2f} with "{phenotypes[closest]}". It may be '
                "that phenotype's own effect on most genes, and not a batch. Adjusting for it then hides real findings."
            )
