"""The HTML report: one file, with its pictures, style, script and data inside."""

import base64
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from afdask.errors import counted
from afdask.modules.agreement import agreement_of, is_bootstrapped
from afdask.report.figures.colours import module_colour
from afdask.report.figures.gallery import CAPTIONS, CHECKS, Picture
from afdask.report.figures.selection import FEW_PHENOTYPES
from afdask.report.page import prose
from afdask.report.page.cohorts import cohort_findings, cohort_section, is_meta_analysis
from afdask.report.page.components import components_data
from afdask.report.page.data import page_data, sampled_rows, table_rows
from afdask.report.page.effects import needs_correlations
from afdask.report.page.factors import factor_findings, factor_rows, omission_rows
from afdask.report.page.methods import methods, references
from afdask.report.page.review import review_section
from afdask.report.summary import first_names, from_units, method_name, threshold
from afdask.report.tables import ENRICHED_BELOW, codings, has_estimates, has_finer_clusters, top_pathways
from afdask.schema import Array, text_list
from afdask.version import __version__

_PATHWAYS_SHOWN, _PATHWAYS_ALWAYS_SHOWN = 10, 3
_NAMES_SHOWN = 20
_LINE_LETTERS = 110
_REASONS_SHOWN = 12


def page_bytes(
    result: xr.Dataset,
    cohort: xr.Dataset | None,
    pathways: pd.DataFrame | None,
    modules: pd.DataFrame | None,
    excluded: pd.DataFrame,
    pictures: list[Picture],
    sample_values: bool,
) -> bytes:
    """Return the HTML report, given the cohort's excerpt and the tables and figures that are written beside it."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("afdask.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
        optimized=False,  # It is compiled for one use.
    )
    environment.filters |= {
        "show": format,
        "counted": counted,
        "first_names": first_names,
        "colour": module_colour,
        "first_genes": _first_genes,
        "base64": lambda content: base64.b64encode(content).decode(),
    }
    paragraph = methods(result, pathways)
    top = None if pathways is None else _shown_pathways(pathways)
    rows, shown = table_rows(result), cohort if sample_values else None
    notices = text_list(result.attrs.get("notices")) + ([] if pathways is None else pathways.attrs.get("notices", []))
    sampled, review = sampled_rows(result, rows, shown), review_section(result, sample_values)
    page = environment.get_template("report.html").render(
        style=_joined("report.css"),
        script=_joined("data.js", "components.js", "forest.js", "gene.js", "volcano.js", "table.js"),
        method=method_name(result),
        threshold=threshold(result),
        version=__version__,
        tested=result.sizes["gene"],
        samples=result.attrs.get("samples"),
        from_units=from_units(result),
        bounded=result["at_floor"].values.any(),
        estimated=has_estimates(result),
        significant=int(result["significant"].values.sum()),
        signed="effect" in result or is_meta_analysis(result),
        cohorts=cohort_section(result),
        correlated=[str(name) for name in result["phenotype"].values[needs_correlations(result)]],
        readings=prose.readings(result),
        bootstrapped=is_bootstrapped(result),
        comembership=agreement_of(result, rows[:0]).meaning if is_bootstrapped(result) else "",
        has=set(result.data_vars),
        made=(result if cohort is None else cohort).attrs,
        scored=cohort is not None and "every_score" in cohort,
        sample_values=sample_values,
        sampled=sampled.size,
        sampled_samples=0 if shown is None else shown.sizes["sample"],
        phenotype_names=first_names(list(result["phenotype"].values)),
        findings=prose.findings(result, pathways) + factor_findings(result) + cohort_findings(result),
        factors=factor_rows(result) if "factor" in result.dims else None,
        factors_from=result.attrs.get("factors_from"),
        omissions=omission_rows(result),
        review=review,
        components=components_data(shown, result),
        notices=[notice for notice in dict.fromkeys(notices) if review is None or notice not in review["messages"]],
        modules=None if modules is None else modules.to_dict("records"),
        divided=result.attrs.get("cluster_search") == "dividing",
        finer_clusters=has_finer_clusters(result),
        phenotypes=_phenotypes(result),
        checks=[picture for picture in pictures if picture.name in CHECKS],
        pictures=[picture for picture in pictures if picture.name not in CHECKS],
        captions=CAPTIONS,
        table_genes=rows.size,
        gene_data=page_data(result, rows, sampled, cohort, top),
        pathways=None if top is None else [group.to_dict("records") for _, group in top.groupby("module")],
        several_collections=pathways is not None and len(pathways.attrs.get("collections", [])) > 1,
        enriched_below=ENRICHED_BELOW,
        left_out=_left_out(excluded, sample_values),
        methods=paragraph,
        references=references(paragraph),
    )
    return page.encode()


def _joined(*names: str) -> str:
    return "\n".join((files("afdask.report") / "templates" / name).read_text("utf-8") for name in names)


def _shown_pathways(pathways: pd.DataFrame) -> pd.DataFrame:
    top = top_pathways(pathways, _PATHWAYS_SHOWN)
    top = top[(top["qvalue"] < ENRICHED_BELOW) | (top.groupby("module").cumcount() < _PATHWAYS_ALWAYS_SHOWN)]
    return top.assign(place=range(len(top)))


def _first_genes(names: str) -> str:
    """Return as many of the names as fill about a line. They arrive with semicolons between them."""
    return ", ".join(
        (names if len(names) <= _LINE_LETTERS else names[: _LINE_LETTERS + 1].rsplit(";", 1)[0]).split(";")
    )


def _phenotypes(result: xr.Dataset) -> list[dict[str, Any]]:
    """Return a row for each phenotype, with its type and the shares of the significant genes that give it a weight.

    If the phenotypes are many, the most often weighted come first.
    """
    significant = result["significant"].values
    total = max(1, significant.sum())
    weights = result["signed_weight"].values[significant]
    columns = {
        "name": result["phenotype"].values,
        "positive": (weights > 0).sum(axis=0) / total,
        "negative": (weights < 0).sum(axis=0) / total,
    }
    for name in ("type", "samples", "scored", "entry"):
        if f"phenotype_{name}" in result:
            columns[name] = result[f"phenotype_{name}"].values
    if "phenotype_coding" in result:
        columns["coding"] = codings(result)
    if "variability" in result:
        columns["variability"] = result["variability"].values[significant].sum(axis=0) / total
    if "confirmed" in result:
        columns["confirmed"] = _counts(result["confirmed"].values)
    if "effect_failed" in result:
        columns["failed"] = _counts(result["effect_failed"].values)
    table = pd.DataFrame(columns).reset_index(names="number")
    if len(table) > FEW_PHENOTYPES:
        table = table.iloc[np.argsort(-np.count_nonzero(weights, axis=0), kind="stable")]
    return table.to_dict("records")


def _counts(marks: Array) -> Array:
    """Count the marked genes of each phenotype. Marks are rare, so this is much quicker than a sum."""
    return np.bincount(np.flatnonzero(marks) % marks.shape[1], minlength=marks.shape[1])


def _left_out(excluded: pd.DataFrame, sample_values: bool) -> list[dict[str, Any]]:
    """Return a row for each common reason why samples or genes were left out, with its count and first names."""
    rows = []
    for kind, table in excluded.groupby("kind", sort=False):
        common = table["reason"].value_counts().index[:_REASONS_SHOWN]
        reasons = table["reason"].where(table["reason"].isin(common), "other reasons")
        for reason, names in table["name"].groupby(reasons, sort=False):
            first = names.head(_NAMES_SHOWN).tolist() if sample_values or kind != "sample" else []
            rows.append({"kind": kind, "reason": reason, "count": len(names), "names": first})
    return rows
