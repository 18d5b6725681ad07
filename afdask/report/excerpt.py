"""The excerpt of a cohort: the small part that a report needs, taken in one reading and stored with the run.

Variables named ``every_...`` cover all samples. The others are named as in a cohort, and cover only the genes and
samples that are drawn.
"""

from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np
import xarray as xr

from afdask.modules.expression import Request
from afdask.modules.scores import MOST_VALUES, components, evenly, score_requests
from afdask.report.figures.selection import drawn_cohort, drawn_genes, strongest_genes
from afdask.report.page.components import colouring_columns
from afdask.schema import Array, text_list

_CHECKED_GENES = 2_000
_COMPONENTS = 5


def figure_cohort(cohort: xr.Dataset, result: xr.Dataset, inputs: Sequence[str] = ()) -> xr.Dataset:
    """Return the cohort's excerpt, in memory, which gives the same report as the whole cohort.

    `inputs` names any further input files, such as those of gene sets, for the report to list.
    """
    rows, scored = strongest_genes(result), []
    if "module" in result:
        rows, scored = np.union1d(rows, drawn_genes(result, scattered=False)[0]), score_requests(cohort, result)
    excerpt, (overview, *scores) = drawn_cohort(cohort, result, rows, [overview_request(cohort), *scored])
    excerpt = excerpt.merge(overview_of(cohort, overview)).assign(
        colouring_columns(cohort, overview["every_component"][1])
    )
    if scores:
        excerpt["every_score"] = ("every_sample", "module_id"), np.column_stack(scores)
    sources = [name for kind in ("expression", "samples") for name in text_list(cohort.attrs.get(f"{kind}_source"))]
    return excerpt.assign_attrs(date=date.today().isoformat(), inputs=list(dict.fromkeys([*sources, *inputs])))


def overview_request(cohort: xr.Dataset) -> Request:
    """Return the request for the samples' principal components and gaps, in some evenly spaced genes."""
    most = min(_CHECKED_GENES, max(100, MOST_VALUES // 2 // cohort.sizes["sample"]))
    return evenly(np.arange(cohort.sizes["gene"]), most), _overview


def _overview(expression: Array) -> dict[str, Any]:
    """Return the principal components and the shares of missing values of `expression` (genes, samples)."""
    scores, shares = components(expression, _COMPONENTS)
    missing = np.isnan(expression)
    return {
        "every_component": (("every_sample", "component"), scores),
        "every_missing": ("every_sample", missing.mean(axis=0)),
        "component_share": ("component", shares),
        "checked_missing": ("checked_gene", missing.mean(axis=1)),
    }


def overview_of(cohort: xr.Dataset, overview: dict[str, Any]) -> xr.Dataset:
    """Return what `plot.cohort` draws, given the answer to `overview_request`."""
    data = overview | {
        "every_phenotype": (("every_sample", "phenotype"), cohort["phenotype_value"].values),
        "every_covariate": (("every_sample", "covariate"), cohort["covariate_value"].values),
        "event_count": ("phenotype", np.nansum(cohort["event"].values, axis=0)),
        "cohort_genes": cohort.sizes["gene"],
    }
    coords = {name: cohort[name].values for name in ("phenotype", "covariate")}
    return xr.Dataset(data, coords | {"every_sample": cohort["sample"].values})
