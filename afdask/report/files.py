"""Write a result's tables, figures and report to its folder."""

import uuid
from collections.abc import Callable

import pandas as pd
import xarray as xr

from afdask.meta.scores_file import SCORES, scores_bytes
from afdask.modules.intact import require_all_genes, require_result
from afdask.modules.scores import score_table
from afdask.report.excerpt import figure_cohort
from afdask.report.figures import gallery
from afdask.report.page.cohorts import unmatched_table
from afdask.report.page.factors import factor_scores
from afdask.report.page.render import page_bytes
from afdask.report.tables import (
    SYMBOL,
    excluded_table,
    gene_symbols,
    gene_text,
    module_table,
    ranking,
    require_pathways,
)
from afdask.report.tsv import tsv_bytes
from afdask.runtime.compute import compute
from afdask.storage.checkpoints import Checkpoints
from afdask.storage.location import Location
from afdask.storage.streams import writing


def write_outputs(
    result: xr.Dataset,
    out: Location,
    *,
    cohort: xr.Dataset | None = None,
    pathways: pd.DataFrame | None = None,
    pdf: bool = False,
    scratch: Location | None = None,
    guard: Callable[[], None] = lambda: None,
) -> None:
    """Write the files of the steps that ran, and remove the files of other steps, which would be out of date.

    The old report is removed first and the new one is written last, so a folder with a report has all the files that
    match it. `cohort` may be an excerpt, whose attributes say how the run was made and whether to show `sample_values`.

    Tasks make the figures and the text of the gene table from files in `scratch`, which by default is `out`. Only this
    process writes the outputs. It first calls `guard`, which raises an error if the folder may not be written.
    """
    require_result(result, "The report")
    require_all_genes(result, "The report", "it describes the whole study")
    if cohort is not None and "covariate_value" in cohort:
        cohort = figure_cohort(cohort, result)
    sample_values = cohort is None or bool(cohort.attrs.get("sample_values", True))
    if pathways is not None:
        require_pathways(pathways, "The report")
    result, scratch = result.assign({SYMBOL: ("gene", gene_symbols(result))}), (scratch or out) / uuid.uuid4().hex
    try:
        order = ranking(result)
        figures = gallery.pictures(result, order, cohort, pathways, sample_values, pdf, Checkpoints(scratch))
        made = compute("Tables and figures", [*figures, *gene_text(result, order, scratch / "genes.arrows")])
    finally:
        scratch.discard()
    pictures, pieces = made[: len(figures)], made[len(figures) :]
    excluded, modules = excluded_table(result), module_table(result) if "module" in result else None
    tables = {"excluded": excluded, "modules": modules, "module_scores": _scores(cohort), "enrichment": pathways}
    tables |= {"factor_scores": factor_scores(result, cohort), "unmatched": unmatched_table(result)}
    files = dict.fromkeys(f"figures/{name}.{kind}" for name in gallery.CAPTIONS for kind in ("png", "pdf"))
    files |= {f"figures/{each.name}.{kind}": getattr(each, kind) for each in pictures for kind in ("png", "pdf")}
    files |= {f"{name}.tsv": None if table is None else tsv_bytes(table) for name, table in tables.items()}
    files[SCORES] = scores_bytes(result, result[SYMBOL].values) if "phenotype_effective_samples" in result else None
    files["report.html"] = page_bytes(result, cohort, pathways, modules, excluded, pictures, sample_values)

    guard()
    (out / "report.html").remove()
    with writing(out / "genes.tsv") as file:
        file.writelines(pieces)
    for name, content in files.items():
        if content is None:
            (out / name).remove()
        else:
            (out / name).write_bytes(content)


def _scores(cohort: xr.Dataset | None) -> pd.DataFrame | None:
    if cohort is None or "every_score" not in cohort:
        return None
    return score_table(cohort["every_score"].values, cohort["every_sample"].values).reset_index()
