"""The HTML report: one file, with its pictures, style, script and data inside."""

import base64
import re
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from afdask.checks.findings import Review
from afdask.errors import counted
from afdask.modules.agreement import agreement_of, is_bootstrapped
from afdask.report import summary, tables
from afdask.report.figures.colours import module_colour
from afdask.report.figures.gallery import CAPTIONS, CHECKS, Picture
from afdask.report.figures.selection import FEW_PHENOTYPES
from afdask.report.page import prose
from afdask.report.page.cohorts import cohort_section
from afdask.report.page.components import components_data
from afdask.report.page.data import needs_correlations, page_data, sampled_rows, table_rows
from afdask.report.page.methods import methods, references
from afdask.schema import text_list
from afdask.version import __version__

_PATHWAYS_SHOWN, _PATHWAYS_ALWAYS_SHOWN = 10, 3
_NAMES_SHOWN = 20
_LINE_LETTERS = 110
_REASONS_SHOWN = 12
_FLAG = re.compile(r"(\(--[^()]*\))")  # The page keeps each command-line flag of some advice on one line.


def page_bytes(
    result: xr.Dataset,
    cohort: xr.Dataset | None,
    written: dict[str, pd.DataFrame | None],
    pictures: list[Picture],
    sample_values: bool,
) -> bytes:
    """Return the HTML report, given the cohort's excerpt and the tables and figures that are `written` beside it."""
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
        "first_names": summary.first_names,
        "capitalised": summary.capitalised,
        "split_at_flags": _FLAG.split,
        "colour": module_colour,
        "first_genes": _first_genes,
        "base64": lambda content: base64.b64encode(content).decode(),
    }
    pathways, modules, review = written["enrichment"], written["modules"], Review.recorded(result.attrs)
    paragraph, top = methods(result, pathways), None if pathways is None else _shown_pathways(pathways)
    rows, shown = table_rows(result), cohort if sample_values else None
    sampled, advice = sampled_rows(result, rows, shown), [each.message for each in review.findings] if review else []
    notices = text_list(result.attrs.get("notices")) + ([] if pathways is None else pathways.attrs.get("notices", []))
    page = environment.get_template("report.html").render(
        style=_joined("report.css"),
        script=_joined("data.js", "components.js", "forest.js", "gene.js", "volcano.js", "table.js"),
        version=__version__,
        result=result,
        excerpt=cohort,
        method=summary.method_name(result),
        threshold=summary.threshold(result),
        from_units=summary.from_units(result),
        estimated=tables.has_estimates(result),
        significant=int(result["significant"].values.sum()),
        cohorts=cohort_section(result),
        correlated=[str(name) for name in result["phenotype"].values[needs_correlations(result)]],
        readings=prose.readings(result),
        bootstrapped=is_bootstrapped(result),
        comembership=agreement_of(result, rows[:0]).meaning if is_bootstrapped(result) else "",
        sample_values=sample_values,
        sampled=sampled.size,
        findings=prose.findings(result, pathways),
        omissions=tables.omission_rows(result),
        review=review,
        components=components_data(shown, result),
        notices=[notice for notice in dict.fromkeys(notices) if notice not in advice],
        modules=None if modules is None else modules.to_dict("records"),
        finer_clusters=tables.has_finer_clusters(result),
        phenotypes=_phenotypes(result),
        checks=[picture for picture in pictures if picture.name in CHECKS],
        pictures=[picture for picture in pictures if picture.name not in CHECKS],
        captions=CAPTIONS,
        table_genes=rows.size,
        gene_data=page_data(result, rows, sampled, cohort, top),
        pathways=None if top is None else [group.to_dict("records") for _, group in top.groupby("module")],
        several_collections=pathways is not None and len(pathways.attrs.get("collections", [])) > 1,
        enriched_below=tables.ENRICHED_BELOW,
        left_out=_left_out(written["excluded"], sample_values),
        methods=paragraph,
        references=references(paragraph),
    )
    return page.encode()


def _joined(*names: str) -> str:
    return "\n".join((files("afdask.report") / "templates" / name).read_text("utf-8") for name in names)


def _shown_pathways(pathways: pd.DataFrame) -> pd.DataFrame:
    top = tables.top_pathways(pathways, _PATHWAYS_SHOWN)
    top = top[(top["qvalue"] < tables.ENRICHED_BELOW) | (top.groupby("module").cumcount() < _PATHWAYS_ALWAYS_SHOWN)]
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
        columns["coding"] = tables.codings(result)
    if "variability" in result:
        columns["variability"] = result["variability"].values[significant].sum(axis=0) / total
    columns |= {name: result[name].values.sum(axis=0) for name in ("confirmed", "effect_failed") if name in result}
    table = pd.DataFrame(columns).reset_index(names="number")
    if len(table) > FEW_PHENOTYPES:
        table = table.iloc[np.argsort(-np.count_nonzero(weights, axis=0), kind="stable")]
    return table.to_dict("records")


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
