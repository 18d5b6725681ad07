"""A result as tables: genes, what was left out, modules and signed patterns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from afdask.cohort.genes import symbols as side_files
from afdask.errors import InputError
from afdask.meta.cohorts import lacking_genes
from afdask.modules.agreement import agreement_of, is_bootstrapped
from afdask.modules.intact import require_result, selection
from afdask.modules.naming import minority_weights
from afdask.modules.pathways.enrichment import COLUMNS
from afdask.report.tsv import tsv_pieces
from afdask.schema import Array, pattern_name, text_array
from afdask.storage.chunks import spans
from afdask.storage.location import Location

ENRICHED_BELOW = 0.05  # The q-value of a pathway.
SYMBOL = "reported_symbol"  # While a report is made, this variable keeps `gene_symbols`, which are slow to find.
_TOP_GENES = 10
_BLOCK_PAIRS = 50_000  # Genes times phenotypes.
_APPENDED = ("log10_pvalue", "membership")
_APPENDED_BY_PHENOTYPE = ("zscore", "expression_slope")
_ALLELES = ("effect_allele", "other_allele")
_BY_GENE = ("gene", "pvalue", "qvalue", "significant", "at_floor", "cluster", "module")
_BY_PHENOTYPE = {"weight": "signed_weight", "p": "marginal_pvalue", "effect": "effect", "variability": "variability"}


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
    return gene_table(result, ranking(result))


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


def gene_table(result: xr.Dataset, rows: Array) -> pd.DataFrame:
    """Return the rows of the gene table for the genes at these positions."""
    arrays, columns = _gene_sources(result)
    return pd.DataFrame(columns({name: values[rows] for name, values in arrays.items()}))


def gene_blocks(result: xr.Dataset, order: Array) -> list[Array]:
    """Cut the `ranking` of all genes into blocks whose rows of the gene table take a few megabytes."""
    return [order[rows] for rows in spans(order.size, _BLOCK_PAIRS // result.sizes["phenotype"])]


def gene_text(result: xr.Dataset, order: Array, scratch: Location) -> list[Delayed]:
    """Return the lazy pieces of ``genes.tsv``, given the `ranking` of all genes and a file for the tasks to read."""
    return tsv_pieces(*_gene_sources(result), gene_blocks(result, order), scratch)


def _gene_sources(result: xr.Dataset) -> tuple[dict[str, Array], Callable[[dict[str, Array]], dict[str, Array]]]:
    """Return the variables behind the gene table, and the function that makes its columns from any rows of them."""
    names = (
        *_BY_GENE,
        *_BY_PHENOTYPE.values(),
        *_APPENDED,
        *_APPENDED_BY_PHENOTYPE,
        "confirmed",
        "effect_disagrees",
        "heterogeneity_pvalue",
        "gene_name",
        "gene_annotation",
    )
    arrays = {name: result[name].values for name in names if name in result and result[name].size}
    arrays |= {name: result[name].values for name in _ALLELES if name in result}
    if "cohort_zscore" in result:
        arrays["cohorts"] = (~lacking_genes(result)).sum(axis=0, dtype=np.int16)
    titles = list(map(str, result["annotation"].values)) if "gene_annotation" in arrays else []
    return arrays, partial(_gene_columns, list(result["phenotype"].values), titles)


def _gene_columns(phenotypes: list[str], titles: list[str], arrays: dict[str, Array]) -> dict[str, Array]:
    """Return the gene table's columns, in order, from some rows of the `arrays`. `titles` names the annotations."""
    columns = {name: arrays[name] for name in _BY_GENE if name in arrays}
    present = {prefix: arrays[name] for prefix, name in _BY_PHENOTYPE.items() if name in arrays}
    if "variability" in present:  # So that 0.0784 does not read 0.07840000000000004.
        present["variability"] = present["variability"].round(14)
    for number, phenotype in enumerate(phenotypes):
        columns |= {f"{prefix}_{phenotype}": values[:, number] for prefix, values in present.items()}
    # Newer columns follow, so that those above keep their places.
    columns |= {name: arrays[name] for name in _APPENDED if name in arrays}
    if "confirmed" in arrays:
        columns |= zip((f"confirmed_{phenotype}" for phenotype in phenotypes), arrays["confirmed"].T, strict=True)
    if "effect_disagrees" in arrays:
        columns["signs_differ"] = np.count_nonzero(arrays["effect_disagrees"], axis=1) > 0
    for name in (name for name in _APPENDED_BY_PHENOTYPE if name in arrays):
        columns |= zip((f"{name}_{phenotype}" for phenotype in phenotypes), arrays[name].T, strict=True)
    if "cohorts" in arrays:
        columns["cohorts"] = arrays["cohorts"]
        titled = (f"heterogeneity_{phenotype}" for phenotype in phenotypes)
        columns |= zip(titled, arrays["heterogeneity_pvalue"].T, strict=True)
    described = {name: arrays[name] for name in ("gene_name", *_ALLELES) if name in arrays}
    described |= {title: arrays["gene_annotation"][:, at] for at, title in enumerate(titles)}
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
