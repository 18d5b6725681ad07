"""What the page's script reads: the genes' numbers, the strongest genes' samples, and the pathways' genes."""

import base64
import json
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import betaincinv

from afdask.association.settings import recorded_variants
from afdask.cohort.genes.symbols import is_placeholder
from afdask.phenotypes.marginal.tests import zscores
from afdask.phenotypes.types.families import family
from afdask.report.figures.colours import module_colour
from afdask.report.figures.selection import MOST_LEVELS, strongest_genes
from afdask.report.page.cohorts import forest_data
from afdask.report.tables import codings, gene_symbols, has_estimates, is_meta_analysis, log10_pvalues, ranking
from afdask.schema import Array, text_list

TABLE_GENES = 25_000
_TABLE_CELLS = 250_000  # Genes times phenotypes.
_COHORTS_IN_A_CELL = 6  # So many cohorts' z-scores take as many bytes as the rest of a cell.
_ANNOTATIONS_SHOWN = 3
_JUDGED_GENES = 500
_BY_SAMPLE = ("phenotype_value", "event", "entry_time")
_FLAGS = ("significant", "at_floor", "signed_weight", "confirmed", "effect_disagrees")
_NUMBERS = ("pvalue", "qvalue", "module", "membership", "evidence", "effect", "effect_se", "expression_slope")


def table_rows(result: xr.Dataset) -> Array:
    """Return the positions of the genes that the page lists, in order of p-value."""
    cells = result.sizes["phenotype"] * (1 + result.sizes.get("cohort", 0) // _COHORTS_IN_A_CELL)
    return ranking(result, most=min(TABLE_GENES, _TABLE_CELLS // cells))


def sampled_rows(result: xr.Dataset, rows: Array, cohort: xr.Dataset | None) -> Array:
    """Return the positions, within the page's `rows`, of the genes whose samples' values the page holds."""
    if cohort is None or "effect" not in result:
        return np.zeros(0, np.intp)
    strong = np.flatnonzero(np.isin(rows, strongest_genes(result)))
    return strong[cohort.indexes["gene"].get_indexer(result["gene"].values[rows[strong]]) >= 0]


def page_data(
    result: xr.Dataset, rows: Array, sampled: Array, cohort: xr.Dataset | None, top: pd.DataFrame | None
) -> str:
    """Return the data of the page's script, as JSON that is safe inside a script element.

    Arrays are encoded as base64, by gene and then by phenotype.
    """
    arrays = {name: _packed(result[name].values[rows], "i1") for name in _FLAGS if name in result}
    arrays |= {name: _packed(result[name].values[rows], "f4") for name in _NUMBERS if name in result}
    if has_estimates(result):
        arrays["log10_pvalue"] = _packed(log10_pvalues(result, rows), "f4")
    if "variability" in result:
        arrays["variability"] = _packed(np.round(100 * result["variability"].values[rows]), "i1")
    data: dict[str, Any] = {
        "genes": result["gene"].values[rows].tolist(),
        "annotations": _annotations(result, rows),
        "phenotypes": _phenotypes(result),
        "colours": [module_colour(number) for number in range(result.sizes.get("module_id", 0) + 1)],
        "pathways": [] if top is None else _pathway_rows(result, rows, top),
        "sampled": sampled.tolist(),
        "mostLevels": MOST_LEVELS,
        "samples": result.attrs.get("samples"),
    }
    if "effect" in result and (marked := needs_correlations(result)).any():
        correlations, degrees = _tested_correlations(result, rows, cohort)
        arrays["correlation"] = _packed(correlations, "f4")
        for at in np.flatnonzero(marked):
            data["phenotypes"][at]["degrees"] = degrees[at]
    if is_meta_analysis(result):
        data["cohorts"], forests = forest_data(result, rows)
        arrays |= {name: _packed(values, "f4") for name, values in forests.items()}
        data["phenotypes"] = [own | {"effect": "standardised effect"} for own in data["phenotypes"]]
    if cohort is not None and sampled.size:
        expression = cohort["expression"].sel(gene=result["gene"].values[rows[sampled]])
        arrays["expression"] = _packed(expression.values, "f4")
        arrays |= {name: _packed(cohort[name].values.T, "f4") for name in _BY_SAMPLE if name in cohort}
    return json.dumps(data | {"arrays": arrays}, separators=(",", ":"), default=int).replace("<", "\\u003c")


def _packed(values: Array, dtype: str) -> list[str]:
    with np.errstate(over="ignore"):
        return [dtype, base64.b64encode(values.astype(f"<{dtype}").tobytes()).decode()]


def _annotations(result: xr.Dataset, rows: Array) -> list[tuple[str, list[str]]]:
    """Return the titles and the cells of the annotations that the page shows.

    The first stands beside each gene's name. It is the symbol, or else the annotation that tells most genes apart.
    """
    if "gene_annotation" not in result:
        return []
    columns, symbols = result["gene_annotation"].values[rows[:_JUDGED_GENES]].T, gene_symbols(result)[rows]
    merits = [len({cell for cell in column if re.search(r"[^\W\d]", cell)}) for column in columns]
    best = np.argsort(np.negative(merits), kind="stable")[:_ANNOTATIONS_SHOWN]
    found = [
        (str(result["annotation"].values[at]), _cleared(result["gene_annotation"].values[rows, at])) for at in best
    ]
    if (named := symbols != result["gene"].values[rows]).any():
        first = np.where(named, symbols, "").tolist()
        found = [("symbol", first), *(each for each in found if each[1] != first)]
    return found[:_ANNOTATIONS_SHOWN]


def _cleared(cells: Array) -> list[str]:
    """Return the cells with their placeholders empty."""
    empty = set(filter(is_placeholder, set(cells)))
    return ["" if cell in empty else cell for cell in cells]


def _phenotypes(result: xr.Dataset) -> list[dict[str, Any]]:
    described: list[dict[str, Any]] = [{"name": str(name)} for name in result["phenotype"].values]
    if "phenotype_type" in result:
        kinds = map(family, result["phenotype_type"].values)
        for own, kind, coding in zip(described, kinds, codings(result), strict=True):
            own |= {"effect": kind.effect, "events": kind.has_events, "discrete": kind.is_discrete, "coding": coding}
    return described


def _pathway_rows(result: xr.Dataset, rows: Array, top: pd.DataFrame) -> list[list[int]]:
    """Return, for each row of `top`, the page's rows of the genes that the module shares with the pathway."""
    module = result["module"].values[rows]
    placed = np.flatnonzero(module)
    plain = result["gene_name" if "gene_name" in result else "gene"].values[rows[placed]]
    found: dict[tuple[int, str], set[int]] = {}
    for names in (plain, gene_symbols(result)[rows[placed]]):
        for row, number, name in zip(placed.tolist(), module[placed].tolist(), names, strict=True):
            found.setdefault((number, name.strip().casefold()), set()).add(row)
    return [
        sorted({row for name in genes.split(";") for row in found.get((number, name.strip().casefold()), ())})
        for number, genes in zip(top["module"], top["genes"], strict=True)
    ]


def needs_correlations(result: xr.Dataset) -> Array:
    """Mark the phenotypes that were tested on normal scores, or have a significant gene whose signs disagree."""
    marked = np.zeros(result.sizes["phenotype"], bool)
    if "phenotype_scored" in result:
        marked |= result["phenotype_scored"].values
    if "effect" in result:
        found = np.flatnonzero(result["significant"].values)
        disagrees = result.get("effect_disagrees")
        if disagrees is None:  # A result of format 1 lacks this variable.
            disagrees = result["effect"] * result["signed_weight"] < 0
        marked |= disagrees.values[found].any(axis=0)
    return marked


def _tested_correlations(result: xr.Dataset, rows: Array, excerpt: xr.Dataset | None) -> tuple[Array, Array]:
    """Return the partial correlations (genes, phenotypes) whose t-tests would give these genes' own p-values.

    Each phenotype's degrees of freedom are returned too. They count only the independent units, such as subjects.
    """
    columns = len(text_list(result.attrs.get("covariates")))
    columns = columns if excerpt is None else excerpt.sizes.get("covariate", columns)
    units = recorded_variants(result.attrs).model.independent_units(result.attrs)
    degrees = np.maximum(np.minimum(result["phenotype_samples"].values, units[0] if units else np.inf) - columns - 2, 2)
    evidence, direction = result["evidence"].values[rows], result["direction"].values[rows]
    # Wallace's approximation is good to three digits from 30 degrees of freedom, and is much quicker.
    squares = -np.expm1(-np.square(zscores(evidence, direction)) / (degrees - 0.5))
    few = degrees < 30
    squares[:, few] = 1 - betaincinv(degrees[few] / 2, 0.5, np.exp(-evidence[:, few]))
    return np.sqrt(squares) * direction, degrees
