"""Run the comparators that need no permutations, on blocks of genes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from afdask.association.analysis import Analysis
from afdask.association.marginal import Marginal
from afdask.association.settings import Settings
from afdask.comparators.aspu import ASPU_METHODS, AspuNull, draws_for
from afdask.comparators.manova import manova_pvalues
from afdask.comparators.tates import tates_pvalues
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import covariate_basis
from afdask.phenotypes.fitting.fits import UnfittableError, fit_phenotypes
from afdask.phenotypes.types.family import PhenotypeFit
from afdask.runtime.compute import compute
from afdask.runtime.graphs import tasks
from afdask.schema import Array
from afdask.storage.chunks import spans
from afdask.storage.scratch import Scratch, ScratchArray

COMPLETE_SAMPLE_METHODS = ("manova", *ASPU_METHODS)
_BLOCK_GENES = 2**16


@dataclass(frozen=True)
class _Inputs:
    """What one method's tasks need.

    `values` (g, K) holds the marginal evidence for TATES, and the correlations for the other methods. `products` (K, K)
    is YᵀY for the phenotypes' residuals Y, which have `degrees` degrees of freedom.
    """

    values: ScratchArray
    products: Array
    degrees: int
    seed: int


def complete_samples(design: Design) -> Array:
    """Return the positions of the samples that have every phenotype."""
    return np.flatnonzero(~np.isnan(design.values).any(axis=1))


def obstacle(design: Design) -> str | None:
    """Return the reason why MANOVA and aSPU do not apply to this design, or None if they do."""
    for name, family in zip(design.names, design.families, strict=True):
        if not family.is_linear:
            return f'it needs continuous phenotypes, and "{name}" is {family.name}'
    complete = design.take(complete_samples(design))
    samples = len(complete.values)
    if samples == 0 or samples <= covariate_basis(complete.covariates).shape[1] + len(design.names):
        return f"it needs more samples with every phenotype than the {samples} that there are"
    try:
        fit_phenotypes(complete)
    except UnfittableError as error:
        return f"it cannot be fitted on the {samples} samples with every phenotype ({str(error).split('. ')[0]})"
    return None


def direct_pvalues(analysis: Analysis, methods: Sequence[str]) -> dict[str, Array]:
    """Return the tested genes' p-values for each of TATES, MANOVA and aSPU that is among the `methods`."""
    wanted, inputs = [method for method in methods if method in COMPLETE_SAMPLE_METHODS], {}
    tested, seed = analysis.marginal.genes, analysis.settings.seed
    with analysis.scratch.nested() as inner:
        if "tates" in methods:
            inputs["tates"] = _inputs(inner, tested.table["evidence"], tested.tests.fits, seed)
        if wanted:
            complete = _on_complete_samples(inner, analysis).genes
            correlation = complete.table["correlation"][:, np.searchsorted(complete.positions, tested.positions)]
            inputs |= dict.fromkeys(wanted, _inputs(inner, correlation, complete.tests.fits, seed))
        blocks = spans(len(tested.positions), _BLOCK_GENES)
        jobs = [(method, given, genes) for method, given in inputs.items() for genes in blocks]
        found = iter(compute("Other tests", tasks("Other tests", _test_block, jobs)))
    return {method: np.concatenate([next(found) for _ in blocks]) for method in inputs}


def _on_complete_samples(scratch: Scratch, analysis: Analysis) -> Marginal:
    """Return the plain marginal tests on the samples that have every phenotype.

    MANOVA and aSPU are defined on the data as they are, so they never use the robust procedure.
    """
    values = analysis.cohort["phenotype_value"]
    if not (analysis.settings.procedure.is_robust or values.isnull().any()):
        return analysis.marginal
    masked = analysis.cohort.assign(phenotype_value=values.where(values.notnull().all("phenotype")))
    return Analysis(scratch, masked, Settings.of(masked, robust=False)).marginal


def _inputs(scratch: Scratch, values: Array, fits: list[PhenotypeFit], seed: int) -> _Inputs:
    residuals = np.zeros((len(fits), 1 + max(fit.samples[-1] for fit in fits)))
    for row, fit in zip(residuals, fits, strict=True):
        row[fit.samples] = fit.residual
    return _Inputs(scratch.put(values.T), residuals @ residuals.T, fits[0].degrees + 1, seed)


def _test_block(method: str, given: _Inputs, genes: slice) -> Array:
    """Return one method's p-values for a block of `genes`."""
    values, lengths = given.values.get(genes).T, np.sqrt(np.diag(given.products))
    between = given.products / np.outer(lengths, lengths)
    if method == "tates":
        return tates_pvalues(values, between)
    if method == "manova":
        return manova_pvalues(values, between, given.degrees)
    null = AspuNull.of(
        given.products / given.degrees, method == "aspu-ex", draws_for(given.values.shape[0]), given.seed
    )
    return null.pvalues(values * lengths[:, None])
