"""A methods paragraph for a manuscript, from what the result records."""

import numpy as np
import pandas as pd
import xarray as xr

from afdask.association.settings import recorded_variants
from afdask.errors import counted
from afdask.modules.agreement import is_bootstrapped
from afdask.modules.intact import genes_tested
from afdask.phenotypes.types.families import family
from afdask.report.page.cohorts import cohort_methods
from afdask.report.summary import from_units, listed, method_name, scored_phenotypes, threshold
from afdask.report.tables import codings, has_estimates, is_meta_analysis
from afdask.schema import text_list
from afdask.version import __version__

_REFERENCES = {
    "Li et al., 2023": "Li Y, Fang Y, Chang H-C, Gorczyca M, Liu P, Tseng GC (2023). Adaptively integrative "
    "association between multivariate phenotypes and transcriptomic data for complex diseases. Genes 14(4):798. "
    "doi:10.3390/genes14040798",
    "Robinson and Oshlack, 2010": "Robinson MD, Oshlack A (2010). A scaling normalization method for differential "
    "expression analysis of RNA-seq data. Genome Biology 11:R25.",
    "Smyth, 2004": "Smyth GK (2004). Linear models and empirical Bayes methods for assessing differential expression "
    "in microarray experiments. Statistical Applications in Genetics and Molecular Biology 3:3.",
    "Tseng and Wong, 2005": "Tseng GC, Wong WH (2005). Tight clustering: a resampling-based approach for identifying "
    "stable and tight patterns in data. Biometrics 61(1):10–16. doi:10.1111/j.0006-341X.2005.031032.x",
    "Van den Berge et al., 2017": "Van den Berge K, Soneson C, Robinson MD, Clement L (2017). stageR: a general "
    "stage-wise method for controlling the gene-level false discovery rate in differential expression and "
    "differential transcript usage. Genome Biology 18:151.",
    "Yu et al., 2009": "Yu K, Li Q, Bergen AW, et al. (2009). Pathway analysis by adaptive combination of P-values. "
    "Genetic Epidemiology 33(8):700–709.",
}
_TRANSFORMS = {
    "counts": "Genes were kept if, in at least 20% of the samples, their counts per million reached those of 10 reads "
    "in the median library. Counts became log₂ counts per million, with library sizes scaled by TMM factors "
    "(Robinson and Oshlack, 2010).",
    "log2": "Each value x became log₂(x + 1).",
    "log-cpm": "Counts became log₂ counts per million, without filtering genes or correcting for composition.",
    "inverse-normal": "Each gene's values were replaced by the normal scores of their ranks.",
    "intensity": "Intensities of 0 were taken as missing and the others as their log₂, and each sample was centred on "
    "its median difference from the genes' medians.",
}
_CLUSTERINGS = {
    "tight": "tight clustering (Tseng and Wong, 2005)",
    "hierarchical": "Ward's hierarchical clustering",
    "kmeans": "K-means",
    "som": "a one-dimensional self-organising map",
}
_NAMED = 16


def methods(result: xr.Dataset, pathways: pd.DataFrame | None) -> str:
    """Return a methods paragraph that states the parameters that were used."""
    is_meta = is_meta_analysis(result)
    tests = cohort_methods(result) if is_meta else [*_marginal_tests(result), _null(result)]
    sentences = [*_data(result), *tests, *_combined_test(result)]
    if is_bootstrapped(result):
        count, units = result.sizes["replicate"], recorded_variants(result.attrs).scheme.bootstrap_units
        noisy = f"{counted(count, 'replicate')}, each of which added a draw from the null to every gene's z-scores"
        replicates = noisy if is_meta else f"{counted(count, 'bootstrap resample')} of {units}"
        cosine = "" if "pattern" in result else ", as the mean cosine of their signed weights,"
        sentences.append(
            f"The variability index of the weights and the co-membership of genes{cosine} were estimated from "
            f"{replicates}."
        )
    if "module" in result and result["significant"].values.sum() >= result.attrs.get("cluster_min_size", np.inf):
        sentences += _clustering(result)
    if "module_stability" in result and result.sizes["module_id"]:
        sentences.append(
            "A module's stability is its mean Jaccard index with the genes nearest to it in each resample."
        )
    if pathways is not None and len(pathways):
        attrs = pathways.attrs
        sources = listed([found["name"] for found in attrs.get("collections", [])])
        sizes = f" with {attrs['min_size']} to {attrs['max_size']} tested genes" if "min_size" in attrs else ""
        sentences.append(
            f"Each module was tested for enrichment in the gene sets{f' of {sources}' if sources else ''}{sizes}, "
            "by one-sided Fisher exact tests against the tested genes that occur in the collection, with "
            "Benjamini-Hochberg correction within each module."
        )
    has_seed = (is_meta or "effect" in result) and "seed" in result.attrs
    seed = f", with random seed {result.attrs['seed']}" if has_seed else ""
    version = result.attrs.get("afdask_version", __version__)
    return " ".join([*sentences, f"The analysis used afdask {version}{seed}."])


def references(paragraph: str) -> list[str]:
    """Return the full references of the works that the paragraph cites."""
    return [work for citation, work in _REFERENCES.items() if citation in paragraph]


def _named(names: list[str]) -> str:
    return listed(names) if len(names) <= _NAMED else counted(len(names), "phenotype")


def _data(result: xr.Dataset) -> list[str]:
    """Return the sentences on the genes, the samples, the phenotypes and the transform."""
    attrs, names = result.attrs, [str(name) for name in result["phenotype"].values]
    samples = f" in {counted(attrs['samples'], 'sample')}" if attrs.get("samples") else ""
    samples += from_units(result)
    named = f" ({listed(names)})" if len(names) <= _NAMED else ""
    sentences = [
        f"We tested {counted(genes_tested(result), 'gene')}{samples} for association with "
        f"{counted(len(names), 'phenotype')}{named} by the adaptively "
        f"weighted Fisher method {method_name(result)} (Li et al., 2023){recorded_variants(attrs).procedure.source}."
    ]
    if (transform := attrs.get("transform") or "none") != "none":
        sentences.append(_TRANSFORMS.get(transform, f"Expression was first given the {transform} transformation."))
    return sentences + _codings(result) + _gaps(result)


def _codings(result: xr.Dataset) -> list[str]:
    """Return a sentence on what the phenotypes' levels stand for, where their own values do not say."""
    if "phenotype_coding" not in result:
        return []
    described = zip(result["phenotype"].values, result["phenotype_type"].values, codings(result), strict=True)
    coded = [f"{name}, {coding}" for name, kind, coding in described if coding and not family(kind).has_events]
    return [f"Levels were coded as follows: {'; '.join(coded)}."] if 0 < len(coded) <= _NAMED else []


def _gaps(result: xr.Dataset) -> list[str]:
    """Return the sentences on missing phenotypes and missing expression."""
    attrs, sentences = result.attrs, []
    if "phenotype_samples" in result and (counts := result["phenotype_samples"].values).min() < attrs.get("samples", 0):
        extent = " to ".join(dict.fromkeys([f"{counts.min():,}", f"{counts.max():,}"]))
        sentences.append(f"Each phenotype was tested on the {extent} samples that had a value for it.")
    if "max_missing" in attrs:
        sentences.append(
            f"Genes missing in over {100 * attrs['max_missing']:g}% of the samples were not tested, and any other "
            "missing expression took its gene's mean."
        )
    return sentences


def _marginal_tests(result: xr.Dataset) -> list[str]:
    """Return the sentences on the test of each gene against each phenotype."""
    if "phenotype_type" not in result:
        return ["The marginal p-values and their null values were computed beforehand."]
    attrs, names, scored = result.attrs, result["phenotype"].values, scored_phenotypes(result)
    by_model: dict[str, list[str]] = {}
    for name, kind in zip(names, result["phenotype_type"].values, strict=True):
        model = "linear regression of normal scores" if name in scored else family(kind).model
        by_model.setdefault(model, []).append(name)
    models = "; ".join(f"{model} for {_named(own)}" for model, own in by_model.items())
    covariates = listed(text_list(attrs.get("covariates")))
    variants = recorded_variants(attrs)
    sentences = [
        f"Marginal p-values came from {variants.procedure.marginal_tests} ({models}), "
        f"{f'adjusted for {covariates}' if covariates else 'without covariates'}."
    ]
    if "factor" in result.dims:
        sentences.append(
            f"Hidden factors were sought among the varimax-rotated principal components of {attrs['factors_from']}, "
            "without the phenotypes, and those that nearly all of these genes followed became covariates "
            f"({result.sizes['factor'] or 'none'})."
        )
    if "phenotype_entry" in result:
        delayed = [f"{name} after {entry}" for name, entry in result["phenotype_entry"].to_series().items() if entry]
        sentences.append(f"Entry was delayed: samples were at risk for {listed(delayed)}.")
    if variants.procedure.is_robust and "expression_slope" in result:
        kinds = [kind for kind in dict.fromkeys(result["phenotype_type"].values) if family(kind).may_be_overdispersed]
        sentences += [f"Effects on {kind}s have sandwich standard errors, corrected for leverage." for kind in kinds]
    if scored:
        sentences.append(
            f"Normal scores replaced {_named(scored)} because the excess kurtosis of "
            f"{'its' if len(scored) == 1 else 'their'} residuals was above 1; effects are on the original scale."
        )
    return [*sentences, *variants.procedure.description, *variants.model.description(attrs)]


def _null(result: xr.Dataset) -> str:
    """Return the sentence on the null distribution."""
    attrs, scheme = result.attrs, recorded_variants(result.attrs).scheme
    first, drawn = attrs.get("permutations", 0), attrs.get("permutations_drawn", 0)
    draws = (scheme.description if "phenotype_type" in result else "{count}").format(count=counted(first, scheme.draw))
    extended = f", extended to {drawn:,} for the smallest p-values" if drawn > first else ""
    return f"The null distribution pooled {draws} over all genes{extended}."


def _combined_test(result: xr.Dataset) -> list[str]:
    """Return the sentences on the search over subsets, significance, weights and confirmation."""
    attrs, search = result.attrs, recorded_variants(result.attrs).search
    sentences = [search.description] if search.description else []
    if result["at_floor"].values.any():
        order = "p-values estimated by importance sampling" if has_estimates(result) else "their total evidence"
        sentences.append(f"Genes that beat the whole null share its smallest p-value, and were ranked by {order}.")
    control = "" if attrs.get("correction") == "bonferroni" else " (Benjamini-Hochberg)"
    sentences.append(
        f"Genes were called significant at {threshold(result)}{control}. A phenotype had weight 1 for a gene if "
        f"it was in the gene's best subset and its marginal p-value was at most {attrs.get('weight_cutoff', 0.1):g}."
    )
    if "confirmed" in result:
        sentences.append(
            "Within significant genes, phenotypes were confirmed by Holm's procedure at a level scaled by the share "
            "of significant genes (Van den Berge et al., 2017)."
        )
    return sentences


def _clustering(result: xr.Dataset) -> list[str]:
    """Return the sentences on how the modules were found, by the procedure that the result records."""
    attrs = result.attrs
    method, count, merge = attrs["cluster_method"], attrs.get("cluster_count"), attrs.get("cluster_merge")
    if attrs.get("cluster_search") == "dividing":
        return [
            "To form modules, the significant genes were divided repeatedly by 2-means on the directions of their "
            "expected signed weights, for as long as both sides of a division retained their genes in the replicates "
            f"(with merge = {merge:g}). Each gene then joined the nearest module. Genes far from every module, and "
            "genes and groups that false positives could account for, were left scattered."
        ]
    is_adaptive = attrs.get("cluster_search") == "adaptive"
    details = [f"starting from k = {attrs['cluster_start_k']}"] if method == "tight" else []
    if count:
        details.append(f"asking for {counted(count, 'cluster')}")
    elif method != "tight":
        details.append("with the number of clusters chosen by stability under subsampling")
    if attrs["cluster_seed"] != attrs.get("seed"):
        details.append(f"with random seed {attrs['cluster_seed']}")
    sentences = [
        "Significant genes were clustered on the leading principal components of their standardised "
        f"co-membership by {_CLUSTERINGS[method]}, {listed(details)}."
    ]
    if is_adaptive:
        until = "" if count else ", and clusters were extracted until none was stable"
        sentences.append(f"Near-identical K-means groups were counted as one{until}.")
    # With these arguments, release 0.1.0 merged clusters, and release 0.2.0, which added the stability, divided them.
    is_divided = is_adaptive and not count and "module_stability" in result
    if merge and is_divided:
        sentences.append(
            "Modules were formed by repeated 2-means division of the genes' expected signed weights, started from the "
            f"tight clusters, while the sides differed clearly and had a relative co-membership below {merge:g}."
        )
    elif merge:
        sentences.append(
            "Clusters were merged into modules by average linkage while their mean co-membership, relative to "
            f"the geometric mean of their own, was at least {merge:g}."
        )
    if is_adaptive and not count and merge:
        fringes = "Small fringes of a module were joined to it. " if not is_divided else ""
        sentences.append(
            f"{fringes}Loosely attached genes, and groups no larger than false positives could form, "
            "were left scattered."
        )
    return sentences
