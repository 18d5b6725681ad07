"""Which figures a result has, with their captions, and the tasks that draw them."""

import gc
import threading
from dataclasses import dataclass

import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from afdask.modules.agreement import is_bootstrapped
from afdask.report.figures.selection import drawn_comembership, drawn_pvalues
from afdask.report.tables import SYMBOL, top_pathways
from afdask.runtime.graphs import tasks
from afdask.schema import Array
from afdask.storage.checkpoints import Checkpoints

_DRAWING = threading.Lock()  # matplotlib is not safe in several threads at once.
_PATHWAYS_DRAWN = 5
_DRAWN_VARIABLES = (
    *("pvalue", "log10_pvalue", "qvalue", "significant", "signed_weight", "evidence", "direction", "variability"),
    *("cluster", "module", "module_name", SYMBOL),
)
CHECKS = ("cohort", "histogram", "qq")
CAPTIONS = {
    "cohort": (
        "The cohort",
        "Look for skewed phenotypes, large gaps, and phenotypes that repeat each other. Among the samples, look for "
        "groups that no covariate explains, and for outliers: samples over 5 robust standard deviations out on one of "
        "the first five principal components (PC) of the standardised genes, beyond what the covariates explain.",
    ),
    "histogram": (
        "P-value histogram",
        "Without association the bars would follow the line. Associations add a peak at 0 to a flat rest. "
        "A hump in the middle or at 1 points to a missing covariate.",
    ),
    "modules": (
        "Genes by module",
        "A: expression, standardised by gene and not adjusted for covariates, under each phenotype's ranks. "
        "Samples are ordered by their mean over the first module. Missing expression is grey, and missing "
        "phenotypes are white. B: the variability of each weight. C: the signed weights.",
    ),
    "comembership": (
        "Co-membership",
        "How well two genes' signed weights agree over the bootstrap replicates. "
        "Each module is named on the left, with its number of genes, and outlined on the diagonal.",
    ),
    "pathways": ("Top pathways", "The pathways with the smallest p-values in each module."),
    "signed_evidence": (
        "Signed evidence",
        "Each significant gene against each phenotype alone: −log₁₀ p with the sign of the association, cut at ±10.",
    ),
    "patterns": ("Signed patterns", "How many significant genes have each of the commonest signed patterns."),
    "evidence": (
        "Evidence by phenotype",
        "Boxes show the quartiles of all significant genes. Dots show the genes, evenly thinned if there are "
        "many, coloured by their signed weight: positive above the line, and negative below.",
    ),
    "qq": (
        "Q-Q plot",
        "Observed against expected p-values. Without association the points follow the dashed line, "
        "though correlated genes can stray from it together.",
    ),
}


@dataclass(frozen=True)
class Picture:
    """A drawn figure, as the content of its PNG and PDF files, with its width in inches."""

    name: str
    png: bytes
    inches: float
    pdf: bytes | None


def pictures(
    result: xr.Dataset,
    order: Array,
    cohort: xr.Dataset | None,
    pathways: pd.DataFrame | None,
    sample_values: bool,
    pdf: bool,
    scratch: Checkpoints,
) -> list[Delayed]:
    """Return a lazy `Picture` for each figure that has something to show.

    `order` is the `ranking` of all genes, and `cohort` is the excerpt that `figure_cohort` takes. What the figures need
    is saved to `scratch` for the tasks to read. Of the result, that is little more than the significant genes.
    """
    genes = result[[name for name in _DRAWN_VARIABLES if name in result]].isel(gene=result["significant"].values)
    genes.attrs["genes"] = found = genes.sizes["gene"]
    top = None if pathways is None else top_pathways(pathways, _PATHWAYS_DRAWN).assign(genes="")
    has = {
        "cohort": cohort is not None and "every_component" in cohort,
        "modules": found and sample_values and cohort is not None and "module" in result,
        "comembership": found and is_bootstrapped(result),
        "pathways": top is not None and not top.empty,
        **dict.fromkeys(["signed_evidence", "patterns", "evidence"], found),
        **dict.fromkeys(["histogram", "qq"], True),
    }
    datasets = {"genes": genes, "pvalues": drawn_pvalues(result, order), "cohort": cohort}
    if has["comembership"]:
        datasets["comembership"] = genes.assign(matrix=(("row", "column"), drawn_comembership(result)))
    for name, dataset in datasets.items():
        if dataset is not None:
            scratch.save_dataset(name, dataset)
    return tasks("Figure", _picture, [(name, scratch, top, sample_values, pdf) for name in has if has[name]])


def _picture(name: str, scratch: Checkpoints, top: pd.DataFrame | None, sample_values: bool, pdf: bool) -> Picture:
    """Draw the figure of this `name` from the datasets that `pictures` saved. `top` holds the pathways to draw."""

    def stored(name: str) -> xr.Dataset:
        if (dataset := scratch.load_dataset(name)) is None:
            raise FileNotFoundError(f"{scratch.folder} has lost what the figures need. Run the same command again.")
        return dataset

    with _DRAWING:
        # Imported here, so that only a process that draws waits for matplotlib.
        from afdask.report.figures import charts, cohort_plot, heatmaps, style

        figure = {
            "cohort": lambda: cohort_plot.overview_figure(stored("cohort"), samples=sample_values),
            "modules": lambda: heatmaps.modules(stored("cohort"), stored("genes")),
            "comembership": lambda: heatmaps.comembership_figure(own := stored(name), own["matrix"].values),
            "pathways": lambda: charts.pathways(top, _PATHWAYS_DRAWN),
            "signed_evidence": lambda: heatmaps.signed_evidence(stored("genes")),
            "patterns": lambda: charts.patterns(stored("genes")),
            "evidence": lambda: charts.evidence(stored("genes")),
            "histogram": lambda: charts.histogram_figure(stored("pvalues")),
            "qq": lambda: charts.qq_figure(stored("pvalues")),
        }[name]()
        pixels, document = style.pixels_of(figure), style.figure_bytes(figure, "pdf") if pdf else None
        dpi, inches = figure.dpi, figure.get_figwidth()
        del figure
        # A figure is a cycle of references, and holds megabytes of pixels. Older objects would be slow to search.
        gc.collect(0)
    return Picture(name, style.png_bytes(pixels, dpi), inches, document)
