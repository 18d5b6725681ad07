"""The figures with a row for each gene."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from afdask.errors import InputError, some
from afdask.modules.agreement import require_bootstrapped
from afdask.modules.intact import require_result
from afdask.modules.scores import standardised
from afdask.report.figures import selection
from afdask.report.figures.colours import GREY, module_colour
from afdask.report.figures.docstrings import CLUSTERED, documented
from afdask.report.figures.sheet import DIVERGING, LINE_HEIGHT, SEQUENTIAL, SIGNS, TRACKS, Box, Group, Sheet, ranks
from afdask.report.figures.style import NO_GENES, SMALL_FONT, WIDTH, label, message_figure, shown, widest
from afdask.report.tables import gene_symbols, has_finer_clusters, significant_noun
from afdask.schema import Array, require

_EVIDENCE_CUT = 10
_EXPRESSION_CUT = 3
_NAMED_GENES = 32
_STRIP_ROOM = 0.35
_FOOT = 0.75
_EVIDENCE_COLUMNS = 36


@documented(CLUSTERED)
def comembership(result: xr.Dataset) -> Figure:
    """Draw the co-membership of the significant genes, with their modules on the left.

    If some module holds several clusters, the clusters and their sizes are marked on the right.
    """
    require_bootstrapped(result, "plot.comembership")
    return comembership_figure(result, selection.drawn_comembership(result))


def comembership_figure(result: xr.Dataset, matrix: Array) -> Figure:
    """Draw the `matrix` that `drawn_comembership` computed. The result need not hold its replicates."""
    rows, total = selection.drawn_genes(result, scattered=True)
    if not total:
        return message_figure(NO_GENES)
    modules = _module_groups(result, rows, named=True)
    clusters = _cluster_groups(result, rows) if has_finer_clusters(result) else []
    genes = [] if modules else _gene_labels(result, rows)
    left, right = _margin(modules) + widest(genes, SMALL_FONT), _margin(clusters)
    side = max(2.0, _height(rows)) if genes else max(3.5, min(5.0, WIDTH - left - right))
    sheet = Sheet(left + side + right, side + _FOOT + 0.3)
    box = Box(left, _FOOT, side, side)
    colours, low, ticks = (DIVERGING, -1, ["−1", "0", "1"]) if matrix.min() < 0 else (SEQUENTIAL, 0, ["0", "0.5", "1"])
    sheet.heatmap(box, matrix, colours, low, 1, "comembership")
    sheet.row_names(box.left - 0.05, box, genes, "right")
    if modules:
        sheet.strip(box, modules)
        sheet.text(box.left - 0.03, box.top + 0.12, "Module", ha="right")
    if clusters:
        sheet.strip(box, clusters, on_left=False)
        sheet.text(box.right + 0.03, box.top + 0.12, "Cluster: genes")
    start = 0.0
    for number, drawn, _ in _runs(result, "module", rows):
        length = side * drawn / rows.size
        if number:
            sheet.outline(Box(box.left + start, box.top - start - length, length, length), GREY)
        start += length
    sheet.scale(Box(box.right - 1.4, 0.25, 1.4, 0.09), colours, ticks, "Co-membership")
    sheet.note(box.left, box.bottom - 0.13, shown(rows.size, total, significant_noun(result)))
    return sheet.figure


@documented()
def signed_evidence(result: xr.Dataset) -> Figure:
    """Draw each significant gene's −log10 p for each phenotype, signed by its direction and cut at ±10."""
    require_result(result, "plot.signed_evidence")
    rows, total = selection.drawn_genes(result, scattered=True)
    if not total:
        return message_figure(NO_GENES)
    modules = _module_groups(result, rows, named=True)
    columns = selection.drawn_phenotypes(result, _EVIDENCE_COLUMNS)
    phenotypes, genes = _phenotype_labels(result, columns), _gene_labels(result, rows)
    upright = columns.size > selection.FEW_PHENOTYPES
    slant = (1 if upright else 0.72) * widest(phenotypes, SMALL_FONT)
    box = Box(_margin(modules), _FOOT, max(2.4, (LINE_HEIGHT if upright else 0.24) * columns.size), _height(rows))
    beyond = max(0 if upright else slant - box.width / columns.size / 2, widest(genes, SMALL_FONT))
    sheet = Sheet(box.right + beyond + 0.2, box.top + slant + 0.25)
    values = (result["evidence"].values[rows] * result["direction"].values[rows])[:, columns] / np.log(10)
    sheet.heatmap(box, values, DIVERGING, -_EVIDENCE_CUT, _EVIDENCE_CUT, "signed evidence")
    sheet.column_names(box, phenotypes, upright=upright)
    sheet.row_names(box.right + 0.05, box, genes, "left")
    if modules:
        sheet.strip(box, modules)
        sheet.divide(box, modules)
    middle = box.left + box.width / 2
    sheet.scale(Box(middle - 0.8, 0.22, 1.6, 0.09), DIVERGING, _cut_ticks(_EVIDENCE_CUT), "Signed −log₁₀ p")
    caption = shown(rows.size, total, significant_noun(result)) + _some_phenotypes(result, columns)
    sheet.note(middle, box.bottom - 0.12, caption, ha="center")
    return sheet.figure


@documented(CLUSTERED)
def modules(cohort: xr.Dataset, result: xr.Dataset) -> Figure:
    """Draw the modules' genes in three panels: expression under the phenotypes, variability, and signed weights.

    Expression is standardised by gene and not adjusted for covariates. Samples are ordered by their mean
    over the first module. If there is no module, the significant genes are drawn.
    """
    require(cohort, ["expression", "phenotype_value"], "plot.modules", "read_cohort")
    require_result(result, "plot.modules", ["module", "variability"], "find_modules")
    if lacking := set(result["phenotype"].values) - set(cohort["phenotype"].values):
        raise InputError(f"The cohort lacks the phenotype {some(lacking)}. Pass the cohort of the result.")
    rows, total = selection.drawn_genes(result, scattered=False)
    if not total:
        return message_figure(NO_GENES)
    columns = selection.drawn_phenotypes(result, selection.FEW_PHENOTYPES)
    small = selection.drawn_cohort(cohort, result, rows)[0].sel(phenotype=result["phenotype"].values[columns])
    groups = _module_groups(result, rows, named=False)
    expression = standardised(small["expression"].sel(gene=result["gene"].values[rows]).values)
    order = np.argsort(np.nansum(expression[: groups[0].rows if groups else None], axis=0), kind="stable")
    track_names, tracks = _tracks(small)
    phenotypes, genes = _phenotype_labels(result, columns), _gene_labels(result, rows)

    left = max(_margin(groups), widest(track_names, SMALL_FONT) + 0.15)
    narrow, right = max(0.8, 0.125 * len(phenotypes)), widest(genes, SMALL_FONT) + 0.2
    main = Box(left, _FOOT, max(3.0, WIDTH - left - 2 * (narrow + 0.2) - right), _height(rows))
    variability = main._replace(left=main.right + 0.2, width=narrow)
    weights = variability._replace(left=variability.right + 0.2)
    above = main._replace(bottom=main.top + 0.05, height=LINE_HEIGHT * len(tracks))
    heading = main.top + max(above.height, widest(phenotypes, SMALL_FONT)) + 0.2
    sheet = Sheet(weights.right + right, heading + 0.15)

    sheet.heatmap(main, expression[:, order], DIVERGING, -_EXPRESSION_CUT, _EXPRESSION_CUT, "expression")
    sheet.heatmap(above, tracks[:, order], TRACKS, 0, 1, "phenotypes")
    sheet.divide(above, [Group(1, name, "") for name in track_names])
    sheet.row_names(above.left - 0.05, above, track_names, "right")
    sheet.heatmap(variability, result["variability"].values[rows][:, columns], SEQUENTIAL, 0, 1, "variability")
    sheet.heatmap(weights, result["signed_weight"].values[rows][:, columns], SIGNS, -1.5, 1.5, "signed weights")
    sheet.row_names(weights.right + 0.05, weights, genes, "left")
    for box, title in ((main, "A  Expression"), (variability, "B  Variability"), (weights, "C  Weights")):
        sheet.text(box.left, heading, title, fontweight="bold")
        if box is not main:
            sheet.column_names(box, phenotypes)
        if groups:
            sheet.divide(box, groups)
    if groups:
        sheet.strip(main, groups)

    samples = shown(order.size, result.attrs.get("samples") or cohort.sizes["sample"], "sample")
    caption = f"{shown(rows.size, total, 'gene')} × {samples}{_some_phenotypes(result, columns)}"
    sheet.note(main.left + main.width / 2, main.bottom - 0.12, caption, ha="center")
    bar = Box(main.left + 0.1, 0.22, 1.1, 0.09)
    sheet.scale(bar, DIVERGING, _cut_ticks(_EXPRESSION_CUT), "Expression (z-score)")
    sheet.scale(bar._replace(left=main.right - 1.25), TRACKS, ["low", "high"], "Phenotype (rank)")
    sheet.scale(bar._replace(left=variability.left, width=narrow), SEQUENTIAL, ["0", "0.5", "1"], "Variability")
    sheet.scale(bar._replace(left=weights.left, width=narrow), SIGNS, ["−1", "0", "+1"], "Signed weight")
    return sheet.figure


def _runs(result: xr.Dataset, name: str, rows: Array) -> list[tuple[int, int, int]]:
    """Return the number, the rows drawn and the significant genes of each module or cluster, from the top down.

    `name` is "module" or "cluster", and `rows` holds the positions of the genes that are drawn.
    """
    if name not in result or not result[name].values[rows].any():
        return []
    labels = result[name].values
    drawn, sizes = np.bincount(labels[rows]), np.bincount(labels[result["significant"].values])
    return [(int(number), int(drawn[number]), int(sizes[number])) for number in pd.unique(labels[rows])]


def _module_groups(result: xr.Dataset, rows: Array, *, named: bool) -> list[Group]:
    """Return the modules as labelled groups of rows. With `named`, each label includes the module's name."""
    groups = []
    for number, drawn, size in _runs(result, "module", rows):
        name = f" {label(result['module_name'].sel(module_id=number).item(), 52)}" if named and number else ""
        groups.append(Group(drawn, f"{f'M{number}' if number else 'none'} ({size:,}){name}", module_colour(number)))
    return groups


def _cluster_groups(result: xr.Dataset, rows: Array) -> list[Group]:
    """Return the clusters as labelled groups of rows, in two alternating greys."""
    return [
        Group(drawn, f"C{number}: {size:,}", "#AAAAAA" if number % 2 else "#555555")
        if number
        else Group(drawn, f"none: {size:,}", module_colour(0))
        for number, drawn, size in _runs(result, "cluster", rows)
    ]


def _margin(groups: list[Group]) -> float:
    """Return the width in inches that a strip of groups needs, with its labels and a heading."""
    return max(0.95, widest((group.label for group in groups), SMALL_FONT) + _STRIP_ROOM) if groups else 0.2


def _height(rows: Array) -> float:
    return min(4.2, max(0.6, 0.16 * rows.size))


def _phenotype_labels(dataset: xr.Dataset, columns: Array | slice) -> list[str]:
    return [label(name, 24) for name in dataset["phenotype"].values[columns]]


def _some_phenotypes(result: xr.Dataset, columns: Array) -> str:
    total = result.sizes["phenotype"]
    return f"; {shown(columns.size, total, 'phenotype')}" if columns.size < total else ""


def _gene_labels(result: xr.Dataset, rows: Array) -> list[str]:
    return [label(name, 24) for name in gene_symbols(result)[rows]] if rows.size <= _NAMED_GENES else []


def _cut_ticks(cut: int) -> list[str]:
    return [f"≤−{cut}", "0", f"≥{cut}"]


def _tracks(cohort: xr.Dataset) -> tuple[list[str], Array]:
    """Return the names and the ranks (tracks, samples) of the phenotypes, from 0 to 1 and NaN where missing.

    A time to an event has a second track for its events.
    """
    names, tracks = [], []
    for number, name in enumerate(_phenotype_labels(cohort, slice(None))):
        names.append(name)
        tracks.append(cohort["phenotype_value"].values[:, number])
        if "event" in cohort and not np.isnan(event := cohort["event"].values[:, number]).all():
            names.append(f"{name} event")
            tracks.append(event)
    return names, ranks(np.transpose(tracks)).T
