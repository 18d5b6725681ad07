"""What the outputs of a meta-analysis say of its cohorts: their sizes, gaps, correlations and heterogeneity."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from afdask.association.multiple import qvalues
from afdask.errors import counted
from afdask.meta.cohorts import lacking_genes
from afdask.meta.testing import ROWS_PER_DRAW
from afdask.report.figures.selection import FEW_PHENOTYPES
from afdask.report.tables import is_meta_analysis
from afdask.schema import Array

_HETEROGENEOUS_BELOW = 0.05


def heterogeneous(result: xr.Dataset) -> Array:
    """Mark the pairs (genes, phenotypes) on which the cohorts disagree.

    Only the weighted phenotypes of significant genes are tested, and a pair is marked at q < 0.05.
    """
    rows = np.flatnonzero(result["significant"].values)
    pvalues, marked = result["heterogeneity_pvalue"].values[rows], np.zeros(result["weight"].shape, bool)
    genes, phenotypes = np.nonzero((result["weight"].values[rows] != 0) & ~np.isnan(pvalues))
    marked[rows[genes], phenotypes] = qvalues(pvalues[genes, phenotypes]) < _HETEROGENEOUS_BELOW
    return marked


def cohort_findings(result: xr.Dataset) -> list[str]:
    """Return the sentence on heterogeneity, if there is anything to say."""
    if not is_meta_analysis(result) or result.sizes["cohort"] < 2 or not result["significant"].values.any():
        return []
    if not (genes := int(heterogeneous(result).any(axis=1).sum())):
        return ["No significant gene shows that the cohorts disagree on a phenotype that it has weight on."]
    return [
        f"For {counted(genes, 'significant gene')}, the cohorts disagree on a phenotype with a weight, by more than "
        f"chance (q < {_HETEROGENEOUS_BELOW}). The gene table marks these with ≠. Look at their forest plots."
    ]


def cohort_section(result: xr.Dataset) -> dict[str, Any] | None:
    """Return what the section on the cohorts shows, or None for the result of one study."""
    if not is_meta_analysis(result):
        return None
    phenotypes, rows = result["phenotype"].values, np.flatnonzero(result["significant"].values)
    weights, zscores = result["signed_weight"].values[rows], result["cohort_zscore"].values[:, rows]
    cohorts = []
    for at, (name, is_lacking) in enumerate(zip(result["cohort"].values, lacking_genes(result), strict=True)):
        samples, turned = result["cohort_samples"].values[at], (zscores[at] * weights)[weights != 0]
        has, turned = samples != 0, turned[~np.isnan(turned)]
        sizes = dict.fromkeys(f"{size:,.0f}" for size in (samples[has].min(), samples[has].max()))
        correlation = result["cohort_correlation"].values[at][np.ix_(has, has)]
        cohorts.append(
            {
                "name": name,
                "samples": "unknown" if np.isnan(samples).any() else " to ".join(sizes),
                "genes": int((~is_lacking).sum()),
                "lacks": list(phenotypes[~has]),
                "agreeing": np.mean(turned > 0) if turned.size else None,
                "estimated_from": int(result["cohort_correlation_features"].values[at]),
                "correlation": dict(zip(phenotypes[has], correlation, strict=True)),
            }
        )
    pvalues = result["heterogeneity_pvalue"].values
    compared, small = (~np.isnan(pvalues)).sum(axis=0), (pvalues < 0.05).sum(axis=0)
    columns = {"name": phenotypes, "compared": compared, "share": small / np.maximum(compared, 1)}
    table = pd.DataFrame(columns | {"marked": heterogeneous(result).sum(axis=0)})
    return {"rows": cohorts, "heterogeneity": table[compared > 0].to_dict("records"), "most": FEW_PHENOTYPES}


def cohort_methods(result: xr.Dataset) -> list[str]:
    """Return the sentences of the methods on how the cohorts were combined, and on the null."""
    estimated = int(np.count_nonzero(result["cohort_correlation_features"].values))
    is_sized = not np.isnan(result["cohort_samples"].values).any()
    sentences = [
        f"The z-scores of {counted(result.sizes['cohort'], 'cohort')} were combined for each gene and phenotype, "
        f"{'weighted by the square roots of their effective sample sizes' if is_sized else 'with equal weights'}, and "
        "their heterogeneity was tested by a χ² test.",
        f"The null distribution was {result.attrs['permutations'] * ROWS_PER_DRAW:,} draws of normal z-scores, with "
        "the correlation between phenotypes that follows from those of the cohorts which had the gene.",
    ]
    if estimated:
        sentences.append(
            f"For {counted(estimated, 'cohort')}, that correlation was estimated from the z-scores between −2 and 2, "
            "allowing for their selection."
        )
    if result.attrs["refine"]:
        sentences.append("The smallest p-values were estimated by importance sampling.")
    return sentences


def forest_data(result: xr.Dataset, rows: Array) -> tuple[list[dict[str, Any]], dict[str, Array]]:
    """Return the cohorts, and the arrays from which the page draws the effects of the genes at these `rows`.

    A standardised effect is a z-score divided by the root of its samples. Unknown sizes count as 1.
    """
    samples, zscores = np.nan_to_num(result["cohort_samples"].values, nan=1), result["cohort_zscore"].values[:, rows]
    with np.errstate(divide="ignore"):
        errors = (samples[:, None] * ~np.isnan(zscores)).sum(axis=0) ** -0.5
    arrays = {
        "cohort_zscore": zscores,
        "effect": result["zscore"].values[rows] * errors,
        "effect_se": errors,
        "log10_heterogeneity": np.log10(np.maximum(result["heterogeneity_pvalue"].values[rows], 1e-300)),
        "heterogeneous": heterogeneous(result)[rows],
    }
    cohorts = zip(result["cohort"].values, samples.tolist(), strict=True)
    return [{"name": name, "samples": own} for name, own in cohorts], arrays
