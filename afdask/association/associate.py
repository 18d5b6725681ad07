"""`associate`: test every gene of a cohort against its phenotypes."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from afdask.association.analysis import Analysis, analysis_of
from afdask.association.below_floor import log_pvalues
from afdask.association.costs import Shape
from afdask.association.estimate import announce
from afdask.association.method import pooled_test
from afdask.association.outcome import Outcome
from afdask.association.result import floor_warnings, marginal_notices, result_dataset, settings_warnings, tested_axes
from afdask.association.settings import DEFAULTS, Settings
from afdask.phenotypes.marginal.genes import MOST_MISSING
from afdask.phenotypes.marginal.tests import zscores
from afdask.schema import DESCRIPTION, FORMAT_VERSION, require_cohort, text_array, text_list, variables
from afdask.storage.location import Where


def associate(
    cohort: xr.Dataset,
    method: str = "afp",
    permutations: Any = 100,
    seed: int = 0,
    *,
    procedure: str = "calibrated",
    refine: bool = True,
    max_permutations: int = 25_600,
    weight_cutoff: float = 0.1,
    alpha: float = 0.05,
    correction: str = "bh",
    robust: bool = True,
    search: str = "auto",
    null: str = "permutation",
    store: Where | None = None,
) -> xr.Dataset:
    """Test each gene against all the phenotypes at once, and say which of them carry the association.

    Parameters
    ----------
    cohort
        From `read_cohort`, `open_cohort` or `simulate`.
    method
        "afp", or "afz", which gives almost all its weight to the strongest phenotype.
    permutations
        How many to draw, or a (B, samples) array of 0-based permutations, which is used without refinement.
    seed
        With the same seed, results are the same on any number of threads or workers with one type of processor.
    procedure
        "calibrated", or "published" to reproduce the authors' R package with its faults.
    refine, max_permutations
        Draw more permutations for the smallest p-values, up to this many in all.
    weight_cutoff
        A phenotype gets no weight where the gene's marginal p-value is above this.
    alpha, correction
        A gene is significant at this level, after "bh" (Benjamini-Hochberg) or "bonferroni".
    robust
        Test skewed phenotypes on their normal scores, clip genes' outliers, allow for unequal variances, and leave
        out genes that vary in only a handful of samples. Effects stay on your scale. False gives the plain tests,
        which are too liberal for such data. The published procedure is never robust.
    search
        The subsets of the phenotypes that are searched: "all", for up to 16 phenotypes, or "ordered", which tries
        each gene's strongest one, two and so on, for up to 256. "auto" is the first that serves.
    null
        "permutation", or "gaussian", which draws the null from its law for large cohorts and reads no expression.
    store
        A folder or URL that all workers see. The call works in a folder of its own there, and leaves its null as
        ``null.zarr``. By default the null goes to a temporary folder, or to memory if it is small, and is removed.

    Returns
    -------
    xarray.Dataset
        A result over the tested genes, in input order.

    Examples
    --------
    >>> import afdask
    >>> result = afdask.associate(afdask.simulate("IB"))
    >>> result["signed_weight"].dims
    ('gene', 'phenotype')
    """
    require_cohort(cohort, "associate")
    settings = Settings.of(cohort, **{name: value for name, value in locals().items() if name in DEFAULTS})
    announce(Shape.of(cohort, settings), settings)
    with analysis_of(cohort, settings, store, effects=True, keeps_null=True) as analysis:
        return described(result_of(analysis), analysis)


def result_of(analysis: Analysis) -> xr.Dataset:
    """Test the genes of an analysis, and return the result without the description of the cohort."""
    settings, marginal, table = analysis.settings, analysis.marginal, analysis.marginal.genes.table
    notices = settings_warnings(settings, len(marginal.genes.positions)) + marginal_notices(analysis)
    outcome = pooled_test(analysis, settings.method)
    coords = {"gene": analysis.gene_names, "phenotype": text_array(marginal.design.names)}
    weight = outcome.weights(table["evidence"], settings)
    result = result_dataset(outcome, weight, table["evidence"], table["direction"], settings, coords)
    result = _with_law(result, analysis, outcome)
    effect = table["effect"].T
    effects = variables(
        effect=effect,
        effect_se=table["error"].T,
        effect_failed=np.isnan(effect),
        effect_disagrees=effect * result["signed_weight"].values < 0,
        expression_slope=table["slope"].T,
    )
    return result.assign(effects).assign_attrs(notices=notices + floor_warnings(outcome, settings.method))


def _with_law(result: xr.Dataset, analysis: Analysis, outcome: Outcome) -> xr.Dataset:
    """Estimate ``log10_pvalue`` for the genes at the floor, if the null's limiting distribution is known."""
    settings, floor = analysis.settings, result["at_floor"].values
    law = settings.scheme.law(analysis.marginal.genes) if settings.procedure.refines else None
    if law is None:
        return result
    result = result.assign_attrs(floor_estimated=1)
    if not floor.any():
        return result
    logs = result["log10_pvalue"].values.copy()
    estimates = log_pvalues(analysis, law, analysis.marginal_evidence[:, floor], outcome.score)
    logs[floor] = np.minimum(logs[floor], estimates / np.log(10))
    return result.assign(variables(log10_pvalue=logs))


def _with_scores(tests: xr.Dataset, analysis: Analysis) -> xr.Dataset:
    """Add the z-scores, their correlation and the effective sample sizes, which a meta-analysis needs.

    The `tests` may come from the checkpoint of an earlier release, which lacks all three.
    """
    settings, design = analysis.settings, analysis.marginal.design
    added = {
        "zscore": zscores(tests["evidence"].values.T, tests["direction"].values.T).T,
        "phenotype_effective_samples": design.effective_samples(),
    }
    if settings.procedure.refines:
        added["zscore_correlation"] = settings.scheme.zscore_correlation(analysis.scratch, analysis.marginal.genes)
        tests = tests.assign_coords(other_phenotype=tests["phenotype"].values)
    return tests.assign(variables(**added))


def described(tests: xr.Dataset, analysis: Analysis) -> xr.Dataset:
    """Return the tests with their z-scores and a description of the cohort: annotations, exclusions and notices."""
    cohort, marginal = analysis.cohort, analysis.marginal
    description = cohort[[name for name in DESCRIPTION if name in cohort]]
    description = description.isel(gene=marginal.genes.positions, missing_dims="ignore").compute().copy(deep=True)
    filtered = cohort["filtered_gene_reason"].to_series() if "filtered_gene_reason" in cohort else pd.Series()
    counted = variables(
        phenotype_scored=marginal.scored,
        phenotype_samples=np.count_nonzero(~np.isnan(marginal.design.values), axis=0),
        excluded_gene_reason=text_array([*marginal.excluded.values(), *filtered.values]),
    )
    if "evidence" in tests:  # A comparison of methods has none.
        tests = _with_scores(tests, analysis)
    return (
        tests.assign(counted)
        .assign(description.data_vars)
        .assign_coords(excluded_gene=text_array([*cohort["gene"].values[list(marginal.excluded)], *filtered.index]))
        .assign_attrs(
            tested_axes(tests.assign_coords(phenotype=text_array(marginal.design.names))),
            fingerprint=marginal.fingerprint,
            format_version=FORMAT_VERSION,
            samples=cohort.sizes["sample"],
            covariates=text_list(cohort.attrs.get("covariates")),
            **{name: value for name, value in cohort.attrs.items() if name in ("factors_from", "checks")},
            max_missing=float(cohort.attrs.get("max_missing", MOST_MISSING)),
            transform=cohort.attrs.get("transform", "none"),
            notices=[*text_list(cohort.attrs.get("notices")), *tests.attrs["notices"]],
        )
    )
