"""Write a result's tables, figures and report to its folder."""

import uuid
from collections.abc import Callable

import pandas as pd
import xarray as xr

from afdask.meta.scores_file import SCORES, scores_bytes
from afdask.modules.scores import score_table
from afdask.report import tables
from afdask.report.figures import gallery
from afdask.report.page.render import page_bytes
from afdask.report.tsv import tsv_bytes, tsv_pieces
from afdask.runtime.compute import compute
from afdask.storage.checkpoints import Checkpoints
from afdask.storage.location import Location


def write_outputs(
    result: xr.Dataset,
    out: Location,
    cohort: xr.Dataset | None = None,
    pathways: pd.DataFrame | None = None,
    pdf: bool = False,
    scratch: Location | None = None,
    guard: Callable[[], None] = lambda: None,
) -> None:
    """Write the files of the steps that ran, and remove the files of other steps, which would be out of date.

    The old report is removed first and the new one is written last, so a folder with a report has all the files that
    match it. `cohort` is an excerpt, whose attributes say how the run was made and whether to show `sample_values`.

    Tasks make the figures and the text of the gene table from files in `scratch`, which by default is `out`. Only this
    process writes the outputs. It first calls `guard`, which raises an error if the folder may not be written.
    """
    symbols = tables.gene_symbols(result)
    result = result.assign({tables.SYMBOL: ("gene", symbols)})
    scratch, order = (scratch or out) / uuid.uuid4().hex, tables.ranking(result)
    sample_values = cohort is None or bool(cohort.attrs.get("sample_values", True))
    try:
        figures = gallery.pictures(result, order, cohort, pathways, sample_values, pdf, Checkpoints(scratch))
        genes = tsv_pieces(tables.gene_blocks(result, order), scratch / "genes.arrows")
        made = compute("Tables and figures", [*figures, *genes])
    finally:
        scratch.discard()
    pictures, pieces = made[: len(figures)], made[len(figures) :]
    others = _other_tables(result, cohort) | {"enrichment": pathways}
    files = dict.fromkeys(f"figures/{name}.{kind}" for name in gallery.CAPTIONS for kind in ("png", "pdf"))
    files |= {f"figures/{each.name}.{kind}": getattr(each, kind) for each in pictures for kind in ("png", "pdf")}
    files |= {f"{name}.tsv": None if table is None else tsv_bytes(table) for name, table in others.items()}
    files[SCORES] = scores_bytes(result, symbols) if "phenotype_effective_samples" in result else None
    files["report.html"] = page_bytes(result, cohort, others, pictures, sample_values)

    guard()
    (out / "report.html").remove()
    with (out / "genes.tsv").writing() as file:
        file.writelines(pieces)
    for name, content in files.items():
        if content is None:
            (out / name).remove()
        else:
            (out / name).write_bytes(content)


def _other_tables(result: xr.Dataset, cohort: xr.Dataset | None) -> dict[str, pd.DataFrame | None]:
    """Return the small tables by the names of their files, with None for those of steps that did not run."""
    module_scores = factor_scores = None
    if cohort is not None and "every_score" in cohort:
        module_scores = score_table(cohort["every_score"].values, cohort["every_sample"].values).reset_index()
    if cohort is not None and result.sizes.get("factor"):
        covariates = cohort["every_covariate"].to_pandas().rename_axis(index="sample", columns=None)
        factor_scores = covariates.filter(items=result["factor"].values).reset_index()
    return {
        "excluded": tables.excluded_table(result),
        "modules": tables.module_table(result) if "module" in result else None,
        "unmatched": tables.unmatched_table(result),
        "module_scores": module_scores,
        "factor_scores": factor_scores,
    }
