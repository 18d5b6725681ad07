"""The figure of a cohort's phenotypes, samples, covariates and gaps, to look at before testing."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from afdask.errors import counted
from afdask.modules.expression import summaries
from afdask.phenotypes.fitting.basis import covariate_basis, residualise
from afdask.report.excerpt import overview_of, overview_request
from afdask.report.figures.colours import BLUE, GREY, VERMILION
from afdask.report.figures.docstrings import documented
from afdask.report.figures.sheet import DIVERGING, LINE_HEIGHT, TRACKS, Box, Sheet, ranks, spread
from afdask.report.figures.style import SMALL_FONT, WIDTH, label, shown, widest
from afdask.schema import Array, require

_BINS = 30
_OUTLYING = 5.0  # Robust standard deviations, on any component.
_OUTLIERS_NAMED = 8
_PHENOTYPES_SHOWN, _COVARIATES_SHOWN = 40, 12
_SAMPLES_HEIGHT = 2.75


@documented()
def cohort(cohort: xr.Dataset) -> Figure:
    """Draw the cohort's phenotypes, samples, covariates and gaps, to look at before testing.

    A: each phenotype's distribution, gaps and rank correlations. B: the samples' first two principal components, with
    outliers named. C: the components against the covariates. D: missing expression. B to D come from up to 2,000
    evenly spaced genes, standardised.
    """
    require(cohort, ["expression", "phenotype_value", "covariate_value", "event"], "plot.cohort", "read_cohort")
    cohort = cohort.transpose("gene", "sample", ...)
    return overview_figure(overview_of(cohort, *summaries(cohort, [overview_request(cohort)])))


def overview_figure(overview: xr.Dataset, *, samples: bool = True) -> Figure:
    """Draw what `overview_of` found. If `samples` is false, draw only panel A, which shows no single sample."""
    drawn = _phenotypes_to_draw(overview["every_phenotype"].values)
    names = [label(name, 28) for name in overview["phenotype"].values[drawn]]
    rows = len(names) * float(np.clip(2.4 / len(names), LINE_HEIGHT + 0.01, 0.28))
    bottom = 0.5 + _SAMPLES_HEIGHT * samples
    sheet = Sheet(WIDTH, bottom + rows + 0.45)
    _phenotypes(sheet, Box(widest(names, SMALL_FONT) + 0.25, bottom, 1.4, rows), names, drawn, overview)
    if samples:
        correlations = _component_correlations(overview)
        _samples(sheet, Box(0.35, 0.72, 1.75, 1.75), overview, correlations)
        _covariates(sheet, Box(4.3, 0.72, 0.9, 1.6), overview, correlations)
        _missing(sheet, Box(5.65, 0.72, 1.35, 1.75), overview)
    return sheet.figure


def outliers(scores: Array, covariates: Array) -> Array:
    """Return the positions of the samples that lie far out in some column of `scores`, the farthest first.

    What the covariates explain does not count, or a whole small batch would be outliers.
    """
    scores = residualise(scores, covariate_basis(covariates))
    apart = np.abs(scores - np.median(scores, axis=0))
    farthest = (apart / np.maximum(1.4826 * np.median(apart, axis=0), 1e-3)).max(axis=1)
    return np.argsort(-farthest, kind="stable")[: np.sum(farthest > _OUTLYING)]


def _phenotypes_to_draw(values: Array) -> Array:
    """Return the positions of the phenotypes to draw. Of many, they are those with most gaps or the heaviest tails."""
    table = pd.DataFrame(values)
    gaps = table.isna().sum().sort_values(ascending=False, kind="stable")
    tails = table.kurt().sort_values(ascending=False, kind="stable").index
    worst = [*gaps.index[gaps > 0][: _PHENOTYPES_SHOWN // 2], *tails]
    return np.sort(list(dict.fromkeys(worst))[:_PHENOTYPES_SHOWN])


def _phenotypes(sheet: Sheet, box: Box, names: list[str], drawn: Array, overview: xr.Dataset) -> None:
    """Draw panel A: a histogram of each phenotype at the positions `drawn`, and the rank correlations of all."""
    values, step = overview["every_phenotype"].values, box.height / len(names)
    is_part = drawn.size < values.shape[1]
    part = f": {drawn.size} of {values.shape[1]}, those with most gaps or the heaviest tails" if is_part else ""
    sheet.text(0.1, box.top + 0.3, f"A  Phenotypes{part}", fontweight="bold")
    sheet.row_names(box.left - 0.08, box, names, "right")
    notes = []
    for number, (column, events) in enumerate(zip(values.T[drawn], overview["event_count"].values[drawn], strict=True)):
        known = column[~np.isnan(column)]
        counts = np.histogram(known, _BINS)[0]
        sheet.bars(Box(box.left, box.top - (number + 0.9) * step, box.width, 0.8 * step), counts, BLUE)
        gaps = f", {column.size - known.size:,} missing" if known.size < column.size else ""
        extent = f"{_number(known.min())} to {_number(known.max())}" if known.size else "no value"
        if _is_indicator(known):  # A category's other levels are no gaps.
            extent, gaps = f"{known.sum():,.0f} of {known.size:,} are 1", ""
        notes.append(f"{extent}{f', {events:,.0f} events' if events else ''}{gaps}")
    sheet.row_names(box.right + 0.08, box, notes, "left")
    sheet.note(box.left, box.top + 0.1, f"Over {counted(len(values), 'sample')}")
    if len(names) > 1:
        left = box.right + widest([max(notes, key=len)], SMALL_FONT) + 0.45
        matrix = Box(left, box.bottom, min(box.height, max(0.6, WIDTH - 0.1 - left)), box.height)
        if is_part:
            matrix = matrix._replace(bottom=box.top - matrix.width, height=matrix.width)
        correlation = pd.DataFrame(values).rank().corr().to_numpy()
        sheet.heatmap(matrix, correlation, DIVERGING, -1, 1, "correlations")
        sheet.note(
            matrix.left,
            box.top + 0.1,
            f"All {values.shape[1]}, in their order" if is_part else "In the order of the rows",
        )
        sheet.scale(Box(left, matrix.bottom - 0.3, 1.0, 0.07), DIVERGING, ["−1", "0", "1"], "Rank correlation")


def _component_correlations(overview: xr.Dataset) -> Array:
    """Return the correlations (covariates, components) between the covariates and the principal components."""
    covariates = overview["every_covariate"].values - overview["every_covariate"].values.mean(axis=0)
    lengths = np.linalg.norm(covariates, axis=0) * np.sqrt(len(covariates))
    return covariates.T @ overview["every_component"].values / np.maximum(lengths, 1e-300)[:, None]


def _samples(sheet: Sheet, box: Box, overview: xr.Dataset, correlations: Array) -> None:
    """Draw panel B: the first two components, coloured by the covariate most correlated with them."""
    scores, shares = overview["every_component"].values, np.append(overview["component_share"].values, 0)
    plane = np.column_stack([scores, np.zeros(len(scores))])[:, :2]
    span = np.ptp(plane, axis=0)
    unit = 0.5 + 0.92 * (plane - plane.min(axis=0) - span / 2) / np.maximum(span, 1e-9)
    across, up = box.left + box.width * unit[:, 0], box.bottom + box.height * unit[:, 1]
    sheet.text(0.1, box.top + 0.18, "B  Samples", fontweight="bold")
    sheet.outline(box)
    sheet.note(box.left + box.width / 2, box.bottom - 0.1, f"PC1, {shares[0]:.0%}", ha="center")
    sheet.note(box.left - 0.1, box.bottom + box.height / 2, f"PC2, {shares[1]:.0%}", ha="center", rotation=90)
    colours: Array | str = GREY
    if len(correlations):
        best = np.square(correlations[:, :2]).sum(axis=1).argmax()
        covariate = overview["every_covariate"].values[:, [best]]
        colours = TRACKS(ranks(covariate)[:, 0])
        bar = Box(box.left + 0.4, 0.22, 0.95, 0.07)
        ends = ["no", "yes"] if _is_indicator(covariate) else ["low", "high"]
        sheet.scale(bar, TRACKS, ends, label(overview["covariate"].values[best], 26))
    sheet.dots(across, up, colours, 9 if len(scores) < 1000 else 2)
    far = outliers(scores, overview["every_covariate"].values)
    named = far[:_OUTLIERS_NAMED][np.argsort(up[far[:_OUTLIERS_NAMED]])]
    words = f"{shown(named.size, far.size, 'outlier')} named" if far.size else "No outlier"
    sheet.note(box.right, box.top + 0.08, words, ha="right")
    if named.size:
        heights = box.bottom + spread(up[named] - box.bottom, LINE_HEIGHT, box.height)
        leaders = [[(across[at], up[at]), (box.right + 0.05, y)] for at, y in zip(named, heights, strict=True)]
        sheet.lines(leaders, VERMILION)
        for name, y in zip(overview["every_sample"].values[named], heights, strict=True):
            sheet.note(box.right + 0.07, y, label(name, 15))


def _covariates(sheet: Sheet, box: Box, overview: xr.Dataset, correlations: Array) -> None:
    """Draw panel C: the correlations between the covariates and the components."""
    sheet.text(box.left - 0.9, box.top + 0.33, "C  Covariates", fontweight="bold")
    if not len(correlations):
        sheet.note(box.left - 0.9, box.top, "There are none.")
        return
    kept = np.sort(np.argsort(-np.abs(correlations).max(axis=1), kind="stable")[:_COVARIATES_SHOWN])
    height = min(box.height, 0.2 * kept.size)
    box = box._replace(bottom=box.top - height, height=height)
    sheet.heatmap(box, correlations[kept], DIVERGING, -1, 1, "covariates")
    sheet.row_names(box.left - 0.05, box, [label(name, 18) for name in overview["covariate"].values[kept]], "right")
    sheet.note(box.left + box.width / 2, box.top + 0.09, f"PC1 to PC{correlations.shape[1]}", ha="center")
    title = "Correlation"
    if kept.size < len(correlations):
        title += f", the {kept.size} strongest of {len(correlations):,}"
    sheet.scale(Box(box.left, box.bottom - 0.3, box.width, 0.07), DIVERGING, ["−1", "0", "1"], title)


def _missing(sheet: Sheet, box: Box, overview: xr.Dataset) -> None:
    """Draw panel D: the shares of missing expression, by sample and by gene."""
    by_gene, by_sample = overview["checked_missing"].values, overview["every_missing"].values
    sheet.text(box.left, box.top + 0.18, "D  Missing expression", fontweight="bold")
    is_part = by_gene.size < int(overview["cohort_genes"])
    share = f"{100 * by_gene.mean():.2g}% of values are missing" if by_gene.any() else "No value is missing"
    if is_part:
        share += f"\n(judged from a sample\nof {counted(by_gene.size, 'gene')})"
    sheet.note(box.left, box.top + 0.04, share, va="top")
    for place, (noun, shares) in enumerate({"sample": by_sample, "gene": by_gene}.items()):
        if shares.any():
            part = Box(box.left, box.bottom - 0.3 + 0.85 * place, box.width, 0.5)
            sheet.bars(part, np.histogram(shares, _BINS, (0, shares.max()))[0], GREY)
            sheet.note(part.left, part.bottom - 0.1, f"By {noun}: 0 to {100 * shares.max():.3g}%")


def _is_indicator(values: Array) -> bool:
    return np.unique(values).tolist() == [0, 1]


def _number(value: float) -> str:
    return (f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}").replace("-", "−")
