"""A result as tables: its genes, modules and signed patterns, its hidden factors, and what was left out."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from afdask.cohort.genes import symbols as side_files
from afdask.errors import InputError
from afdask.meta.cohorts import lacking_genes
from afdask.modules.agreement import agreement_of, is_bootstrapped
from afdask.modules.intact import require_result, selection
from afdask.modules.naming import minority_weights
from afdask.modules.pathways.enrichment import COLUMNS
from afdask.schema import ALL_FACTORS, Array, pattern_name, text_array
from afdask.storage.chunks import spans

ENRICHED_BELOW = 0.05  # The q-value of a pathway.
SYMBOL = "reported_symbol"  # While a report is made, this variable keeps `gene_symbols`, which are slow to find.
_TOP_GENES = 10
_BLOCK_PAIRS = 50_000  # Genes times phenotypes.


def to_frame(result: xr.Dataset) -> pd.DataFrame:
    """Return the gene table, as in ``genes.tsv``.

    Parameters
    ----------
    result
        From `associate` or a later step.

    Returns
    -------
    pandas.DataFrame
        A row for each tested gene, the smallest p-value first.

    Examples
    --------
    >>> import afdask
    >>> result = afdask.associate(afdask.simulate("IA", 0.6), refine=False)
    >>> list(afdask.to_frame(result).columns[:3])
    ['gene', 'pvalue', 'qvalue']
    """
    require_result(result, "to_frame")
    return pd.DataFrame(gene_columns(result, ranking(result)))


def log10_pvalues(result: xr.Dataset, rows: Array | slice = slice(None)) -> Array:
    """Return log₁₀ p of the genes at these positions. Below the floor it is their estimate, if the result has one."""
    plain = np.maximum(result["pvalue"].values[rows], 1e-300)
    np.log10(plain, out=plain)
    return np.fmin(result["log10_pvalue"].values[rows], plain, out=plain) if has_estimates(result) else plain


def has_estimates(result: xr.Dataset) -> bool:
    """Return whether ``log10_pvalue`` holds estimates, and not bounds, for the genes that beat the whole null."""
    return "log10_pvalue" in result and bool(result.attrs.get("floor_estimated"))


def ranking(result: xr.Dataset, among: Array | None = None, most: int | None = None) -> Array:
    """Return the genes' positions in order of p-value. Genes at the floor go by estimate, and ties by total evidence.

    Only the genes that the mask `among` marks are ranked, and only the first `most` are returned.
    """
    chosen = slice(None) if among is None else np.flatnonzero(among)
    rows = np.arange(result.sizes["gene"])[chosen]
    first = log10_pvalues(result, chosen) if has_estimates(result) else result["pvalue"].values[chosen]
    if most is not None and most < rows.size:
        leading = first <= np.partition(first, most)[most]
        rows, first = rows[leading], first[leading]
    order = np.argsort(first)  # A stable sort is slower, and only the ties need one.
    rises = np.diff(first[order], prepend=-np.inf, append=np.inf) > 0
    tied = ~(rises[:-1] & rises[1:])
    ties = np.sort(order[tied])
    order[tied] = ties[np.lexsort((-result["evidence"].values[rows[ties]].sum(axis=1), first[ties]))]
    return rows[order[:most]]


def gene_symbols(result: xr.Dataset) -> Array:
    """Return each gene's symbol, or its own name if it has no symbol."""
    if SYMBOL in result:
        return result[SYMBOL].values
    genes, symbols = result["gene"].values, side_files.gene_symbols(result)
    return text_array(map(symbols.get, genes, genes)) if symbols else genes


def significant_noun(result: xr.Dataset) -> str:
    """Return the noun for a count of significant genes, which says so if the result is a selection of the genes."""
    return "selected significant gene" if selection(result) else "significant gene"


def gene_blocks(result: xr.Dataset, order: Array) -> Iterator[dict[str, Array]]:
    """Yield the `gene_columns` in blocks of a few megabytes, given the `ranking` of all genes."""
    for rows in spans(order.size, _BLOCK_PAIRS // result.sizes["phenotype"]):
        yield gene_columns(result, order[rows])


def gene_columns(result: xr.Dataset, rows: Array) -> dict[str, Array]:
    """Return the gene table's columns, in order, for the genes at these positions."""

    def by_gene(*names: str) -> dict[str, Array]:
        return {name: result[name].values[rows] for name in names if name in result}

    def by_phenotype(**variables: str) -> dict[str, Array]:
        """Return a column PREFIX_PHENOTYPE for each phenotype, and within it for each keyword PREFIX=variable."""
        held = {prefix: result[name].values[rows] for prefix, name in variables.items() if name in result}
        if "variability" in held:  # So that 0.0784 does not read 0.07840000000000004.
            held["variability"] = held["variability"].round(14)
        phenotypes = enumerate(result["phenotype"].values)
        return {f"{prefix}_{name}": values[:, at] for at, name in phenotypes for prefix, values in held.items()}

    columns = by_gene("gene", "pvalue", "qvalue", "significant", "at_floor", "cluster", "module")
    columns |= by_phenotype(weight="signed_weight", p="marginal_pvalue", effect="effect", variability="variability")
    # Newer columns follow, so that those above keep their places.
    columns |= by_gene("log10_pvalue", "membership") | by_phenotype(confirmed="confirmed")
    if "effect_disagrees" in result:
        columns["signs_differ"] = np.asarray(result["effect_disagrees"].values[rows].any(axis=1))
    columns |= by_phenotype(zscore="zscore") | by_phenotype(expression_slope="expression_slope")
    if is_meta_analysis(result):
        columns["cohorts"] = (~np.isnan(result["cohort_zscore"].values[:, rows])).any(axis=2).sum(0, dtype=np.int16)
        columns |= by_phenotype(heterogeneity="heterogeneity_pvalue")
    described = by_gene("gene_name", "effect_allele", "other_allele")
    if "gene_annotation" in result:
        described |= zip(map(str, result["annotation"].values), result["gene_annotation"].values[rows].T, strict=True)
    for name, values in described.items():
        while name in columns:
            name = f"input_{name}"
        columns[name] = values
    return columns


def codings(result: xr.Dataset) -> list[str]:
    """Return the text that explains each phenotype's levels, which is empty where the values explain themselves."""
    plain = ('1 = "1", 0 = "0"', '1 = "1.0", 0 = "0.0"')
    return ["" if coding in plain else coding for coding in result["phenotype_coding"].values]


def excluded_table(result: xr.Dataset) -> pd.DataFrame:
    """Return the samples and the genes that were left out, each with its reason."""
    columns: dict[str, list[str]] = {"kind": [], "name": [], "reason": []}
    for kind in ("sample", "gene"):
        if (reasons := result.get(f"excluded_{kind}_reason")) is not None:
            columns["kind"] += [kind] * reasons.size
            columns["name"] += reasons[f"excluded_{kind}"].values.tolist()
            columns["reason"] += reasons.values.tolist()
    return pd.DataFrame(columns, dtype=object)


def is_meta_analysis(result: xr.Dataset) -> bool:
    """Return whether the result combines several cohorts' z-scores."""
    return "cohort_zscore" in result


def unmatched_table(result: xr.Dataset) -> pd.DataFrame | None:
    """Return a row for each phenotype and each gene that a cohort lacks, or None for the result of one study."""
    if not is_meta_analysis(result):
        return None
    lacking = {"phenotype": result["cohort_samples"].values == 0, "gene": lacking_genes(result)}
    found = {kind: np.nonzero(marks) for kind, marks in lacking.items()}
    return pd.concat(
        pd.DataFrame({"kind": kind, "name": result[kind].values[rows], "lacking_in": result["cohort"].values[cohorts]})
        for kind, (cohorts, rows) in found.items()
    )


def omission_rows(result: xr.Dataset) -> list[dict[str, Any]]:
    """Return a row for each test without some hidden factors: its findings, and how they differ from the run's."""
    if "findings_without" not in result:
        return []
    total, only = int(result["significant"].values.sum()), result["factor"].values[0]
    columns = (result[name].values.tolist() for name in ("omission", "findings_without", "findings_shared"))
    return [
        {
            "name": only if name == ALL_FACTORS and result.sizes["factor"] == 1 else name,
            "found": found,
            "shared": shared,
            "extra": found - shared,
            "lacking": total - shared,
        }
        for name, found, shared in zip(*columns, strict=True)
    ]


def has_finer_clusters(result: xr.Dataset) -> bool:
    """Return whether some module holds several clusters. With the default procedure, each module is one cluster."""
    if "module" not in result:
        return False
    module, cluster = result["module"].values, result["cluster"].values
    return np.unique(cluster[module > 0]).size > np.unique(module[module > 0]).size


def module_table(result: xr.Dataset) -> pd.DataFrame:
    """Return a row for each module, with its size, its consensus pattern, and how firmly its genes hold to that."""
    order = ranking(result, result["module"].values > 0)
    module_of_gene, symbols = result["module"].values[order], gene_symbols(result)
    weights = [f"weight_{name}" for name in result["phenotype"].values]
    rows = []
    for at, module in enumerate(result["module_id"].values):
        if (members := order[module_of_gene == module]).size:
            pattern = result["module_pattern"].values[at]
            clusters = np.unique(result["cluster"].values[members]).size
            exact = (result["signed_weight"].values[members] == pattern).all(axis=1).mean()
            together = agreement_of(result, members).affinity().mean() if is_bootstrapped(result) else np.nan
            top = [";".join(names[members[:_TOP_GENES]]) for names in (result["gene"].values, symbols)]
            stability = result["module_stability"].values[at] if "module_stability" in result else np.nan
            name = result["module_name"].values[at]
            also = minority_weights(result["signed_weight"].values[members], pattern, result["phenotype"].values)
            rows.append((module, name, members.size, clusters, exact, together, *pattern, *top, also, stability))
    names = ["module", "name", "genes", "clusters", "share_with_pattern", "comembership", *weights]
    table = pd.DataFrame(rows, columns=[*names, "top_genes", "top_symbols", "also", "stability"])
    return table if "module_stability" in result else table.drop(columns="stability")


def pattern_counts(result: xr.Dataset, most: int, phenotypes: Array | slice = slice(None)) -> tuple[Array, Array, int]:
    """Return the significant genes' commonest patterns (most, phenotypes), their counts, and the number of patterns."""
    weights = result["signed_weight"].values[result["significant"].values][:, phenotypes]
    weights = weights[np.lexsort(weights.T)]
    starts = np.flatnonzero(np.diff(weights, axis=0, prepend=2).any(axis=1))
    counts = np.diff(starts, append=len(weights))
    order = np.argsort(-counts, kind="stable")[:most]
    return weights[starts[order]], counts[order], starts.size


def named_patterns(result: xr.Dataset, most: int) -> list[tuple[str, int]]:
    """Return the commonest signed patterns in words, each with its number of significant genes."""
    patterns, counts, _ = pattern_counts(result, most)
    names = (pattern_name(pattern, result["phenotype"].values) for pattern in patterns)
    return list(zip(names, counts.tolist(), strict=True))


def require_pathways(pathways: Any, step: str) -> pd.DataFrame:
    """Return the argument `pathways`, refusing all but a table such as `enrich` returns."""
    if not isinstance(pathways, pd.DataFrame):
        raise InputError(f"{step} needs the DataFrame that enrich returns, but got a {type(pathways).__name__}.")
    if missing := [name for name in COLUMNS if name not in pathways]:
        raise InputError(f'{step} needs the column "{missing[0]}" of the DataFrame that enrich returns.')
    return pathways


def top_pathways(pathways: pd.DataFrame, most: int) -> pd.DataFrame:
    """Return each module's `most` pathways with the smallest p-values, among those that share a gene with it."""
    overlapping = pathways[pathways["overlap"] > 0].sort_values(["module", "pvalue"], kind="stable")
    return overlapping.groupby("module").head(most)
