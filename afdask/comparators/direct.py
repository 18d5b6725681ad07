"""The comparators that need no permutations: MANOVA, TATES, and the tasks that run them and aSPU."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc

from afdask.association.analysis import Analysis
from afdask.association.marginal import Marginal
from afdask.association.settings import Settings
from afdask.comparators.aspu import ASPU_METHODS, AspuNull, draws_for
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
# The correlation of two p-values as a polynomial in that of the phenotypes, from the constant term up.
_PVALUE_CORRELATION = (-0.0008, -0.0023, 0.6226, 0.0149, 0.1095, -0.0219, 0.2179)
_BATCH_VALUES = 2**22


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


def manova_pvalues(correlation: Array, between: Array, degrees: int) -> Array:
    """Return the exact p-values (g,) of Wilks' lambda, which is 1 less a gene's squared multiple correlation.

    `correlation` (K, g) holds the genes' correlations with the phenotypes' residuals, and `between` (K, K) the
    correlations among those residuals. `degrees` is the number of samples, less the covariates and the intercept. A
    phenotype that the others determine adds no degree of freedom.
    """
    variances, axes = np.linalg.eigh(between)
    kept = variances > 1e-10
    explained = (np.square(axes[:, kept].T @ correlation) / variances[kept, None]).sum(axis=0)
    return betainc((degrees - kept.sum()) / 2, kept.sum() / 2, np.clip(1 - explained, 0, 1))


def tates_pvalues(evidence: Array, between: Array) -> Array:
    """Return the TATES p-values (g,), from the marginal `evidence` (K, g).

    TATES (van der Sluis, Posthuma and Dolan, PLoS Genetics 2013) is Simes' test with effective numbers of tests.
    `between` (K, K) holds the correlations among the phenotypes' residuals.
    """
    matrix = np.polynomial.polynomial.polyval(between, _PVALUE_CORRELATION)
    np.fill_diagonal(matrix, 1)
    order = np.argsort(-evidence, axis=0, kind="stable")
    ascending, total = np.exp(-np.take_along_axis(evidence, order, axis=0)), _effective_number(matrix)
    best = ascending[0] * total
    for size in range(2, len(matrix) + 1):
        # An effective number is at most the size and at most the total, so most genes need no eigenvalues.
        hopeful = np.flatnonzero(ascending[size - 1] * max(total / size, 1) < best)
        for genes in (hopeful[span] for span in spans(len(hopeful), max(1, _BATCH_VALUES // size**2))):
            sets, position = np.unique(np.sort(order[:size, genes].T), axis=0, return_inverse=True)
            effective = _effective_number(matrix[sets[:, :, None], sets[:, None, :]])[position.reshape(-1)]
            best[genes] = np.minimum(best[genes], ascending[size - 1, genes] * total / effective)
    return best


def _effective_number(matrices: Array) -> Array:
    """Return the effective number of independent tests, for each correlation matrix in `matrices` (..., m, m)."""
    return np.minimum(np.linalg.eigvalsh(matrices), 1).sum(axis=-1)
