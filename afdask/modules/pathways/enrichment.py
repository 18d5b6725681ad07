"""Pathway enrichment: each module against each gene set, by Fisher's exact test."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln

from afdask.association.multiple import qvalues
from afdask.errors import notify, require_whole, warn
from afdask.modules.intact import require_all_genes, require_result
from afdask.modules.pathways.gene_sets import Collection, GeneSets, match_genes
from afdask.schema import Array

_MIN_SIZE, _MAX_SIZE = 5, 500

COLUMNS = {
    "module": "int64",
    **dict.fromkeys(["module_name", "collection", "pathway"], "object"),
    **dict.fromkeys(["overlap", "module_size", "set_size", "universe"], "int64"),
    **dict.fromkeys(["fold_enrichment", "pvalue", "qvalue"], "float64"),
    "genes": "object",
}


def enrich(
    result: xr.Dataset,
    gene_sets: GeneSets,
    gene_names: Any = None,
    *,
    min_size: int = _MIN_SIZE,
    max_size: int = _MAX_SIZE,
) -> pd.DataFrame:
    """Test each module for over-representation in each gene set.

    Parameters
    ----------
    result
        From `find_modules`.
    gene_sets
        A GMT file, a list of them, or a mapping from the names of sets to their symbols.
        Each file has its own universe: the tested genes that occur in it.
    gene_names
        A table's path, a DataFrame or a mapping that translates the result's genes, such as probes, into symbols.
    min_size, max_size
        Sets with this many genes in the universe are tested.

    Returns
    -------
    pandas.DataFrame
        A row for every test, by module and then p-value. ``attrs`` holds the counts of matched genes.

    Examples
    --------
    >>> import afdask
    >>> result = afdask.associate(cohort := afdask.simulate("IA", 0.6), refine=False)
    >>> result = afdask.find_modules(afdask.bootstrap(cohort, result, 5))
    >>> sorted(set(afdask.enrich(result, {"a": result.gene[:50].values, "b": result.gene[50:].values})["pathway"]))
    ['a', 'b']
    """
    require_result(result, "enrich", ["module", "module_name"], "find_modules")
    require_all_genes(result, "enrich", "modules are compared with all of them")
    min_size = require_whole("min_size", min_size, 1)
    max_size = require_whole("max_size", max_size, min_size)
    (symbols, symbol_of_gene, translated), collections = match_genes(result, gene_sets, gene_names, min_size, max_size)
    tables = []
    for module, name in zip(result["module_id"].values, result["module_name"].values, strict=True):
        inside = np.zeros(len(symbols), bool)
        inside[symbol_of_gene[result["module"].values == module]] = True
        tests = [_test(collection, inside, symbols) for collection in collections]
        table = pd.DataFrame({column: np.concatenate([test[column] for test in tests]) for column in tests[0]})
        table = table.sort_values("pvalue", kind="stable")
        tables.append(table.assign(module=module, module_name=name, qvalue=qvalues(table["pvalue"].values)))
    pathways = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
    pathways = pathways.reindex(columns=list(COLUMNS)).astype(COLUMNS)
    translation = [f"The table of gene names has a symbol for {translated:,} of {symbol_of_gene.size:,} tested genes."]
    matches = [(warn if found.is_poor else notify)(found.notice) for found in collections]
    pathways.attrs = {
        "symbols": len(symbols),
        "min_size": min_size,
        "max_size": max_size,
        "collections": [
            {
                "name": found.name,
                "matched": int(found.universe.sum()),
                "sets": found.sets_read,
                "sets_tested": len(found.pathways),
            }
            for found in collections
        ],
        "notices": matches if gene_names is None else translation + matches,
    }
    return pathways


def check_gene_sets(gene_sets: GeneSets, genes: xr.Dataset | Iterable[str], gene_names: Any = None) -> None:
    """Raise, before the long work, any error that `enrich` would raise. `genes` is a cohort, or its genes' names."""
    match_genes(genes, gene_sets, gene_names, _MIN_SIZE, _MAX_SIZE)


def fisher_pvalues(overlaps: Array, set_sizes: Array, module_size: int, universe: int) -> Array:
    """Return the hypergeometric chance of an overlap at least as large as the one observed, for each set.

    scipy.stats has this distribution, but importing it would take most of the time of `enrich`.
    """
    pvalues, log_factorial = np.ones(len(overlaps)), gammaln(np.arange(1, universe + 2))
    for size in np.unique(set_sizes):
        least = max(0, size + module_size - universe)
        shared = np.arange(least, min(size, module_size) + 1)
        cells = [shared, size - shared, module_size - shared, universe - module_size - size + shared]
        log_ways = -log_factorial[cells].sum(axis=0)
        tails = np.cumsum(np.exp(log_ways - log_ways.max())[::-1])[::-1]
        pvalues[set_sizes == size] = tails[overlaps[set_sizes == size] - least] / tails[0]
    return pvalues


def _test(collection: Collection, inside: Array, symbols: Array) -> dict[str, Array]:
    """Return the table's columns for the tests of one module, whose symbols are `inside`, against one collection."""
    columns = np.flatnonzero(inside & collection.universe)
    columns = columns[np.argsort(symbols[columns])]
    shared = collection.members[:, columns].sorted_indices()
    overlaps, sizes = np.diff(shared.indptr), np.diff(collection.members.indptr)
    universe = int(collection.universe.sum())
    names = symbols[columns][shared.indices].tolist()
    lists = np.full(len(sizes), "", object)
    starts, stops = shared.indptr[:-1][overlaps > 0].tolist(), shared.indptr[1:][overlaps > 0].tolist()
    lists[overlaps > 0] = [";".join(names[start:stop]) for start, stop in zip(starts, stops, strict=True)]
    return {
        "collection": np.array([collection.name], object).repeat(len(sizes)),
        "pathway": collection.pathways,
        "overlap": overlaps,
        "module_size": np.full(len(sizes), columns.size),
        "set_size": sizes,
        "universe": np.full(len(sizes), universe),
        "fold_enrichment": overlaps / sizes * universe / max(1, columns.size),
        "pvalue": fisher_pvalues(overlaps, sizes, columns.size, universe),
        "genes": lists,
    }
