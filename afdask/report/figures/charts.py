"""The figures that summarise many genes: evidence, p-values, signed patterns, pathways, and other methods."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from afdask.errors import counted, require_whole
from afdask.modules.intact import require_all_genes, require_result
from afdask.report import tables
from afdask.report.figures import style
from afdask.report.figures.colours import BLUE, GREEN, GREY, INK, NEGATIVE, ORANGE, PALETTE, POSITIVE, module_colour
from afdask.report.figures.docstrings import CLUSTERED, documented
from afdask.report.figures.selection import MOST_DOTS, drawn_phenotypes, drawn_pvalues
from afdask.report.figures.sheet import Box, Sheet
from afdask.report.figures.style import FONT, SMALL_FONT, add_axes, label, widest, write
from afdask.report.summary import threshold
from afdask.schema import Array, require

_MODULES_DRAWN = 10
# Where a study has many phenotypes, the figures of evidence and of patterns draw only so many.
_EVIDENCE_ROWS, _PATTERN_COLUMNS = 16, 8
_MINUS_LOG_P = "−log₁₀ p"
_DASHES = ("-", "--", ":")


@documented()
def evidence(result: xr.Dataset) -> Figure:
    """Draw the significant genes' −log10 p for each phenotype, as a box plot over dots coloured by signed weight."""
    require_result(result, "plot.evidence")
    significant = result["significant"].values
    if not significant.any():
        return style.message_figure(style.NO_GENES)
    drawn_rows = drawn_phenotypes(result, _EVIDENCE_ROWS)
    values = result["evidence"].values[significant][:, drawn_rows] / np.log(10)
    weights = result["signed_weight"].values[significant][:, drawn_rows]
    names = [label(name) for name in result["phenotype"].values[drawn_rows]]
    places = np.arange(len(names))
    left, height = widest(names) + 0.2, 0.42 * len(names) + 0.1
    figure = style.new_figure(left + 4.0, height + 0.8)
    axes = add_axes(figure, left, 0.45, 3.8, height)

    # The dots are taken evenly through each phenotype's sorted values, so that the smallest and the largest are drawn.
    drawn = np.argsort(values, axis=0, kind="stable")[_spaced(len(values), MOST_DOTS)]
    across, signs = np.take_along_axis(values, drawn, 0), np.take_along_axis(weights, drawn, 0)
    jitter = np.random.default_rng(0).uniform(-0.33, 0.33, across.shape)
    # Positive weights go above the line and negative ones below, so that neither hides the other.
    up = places + np.where(signs, -signs * np.abs(jitter), jitter)
    size = 1.6 if len(values) > 100 else 3.5
    for sign, colour, name in ((-1, NEGATIVE, "Weight −1"), (0, GREY, "0"), (1, POSITIVE, "+1")):
        _dots(axes, across[signs == sign], up[signs == sign], colour, size, name).set_alpha(0.6)
    for place, column in enumerate(values.T):
        _box(axes, place, column)

    axes.set(xlim=(0, max(1.0, values.max()) * 1.03), ylim=(len(names) - 0.4, -0.6))
    axes.set_yticks(places, names)
    _finish_x(axes, f"{_MINUS_LOG_P} of the phenotype alone, {counted(len(values), tables.significant_noun(result))}")
    _note_phenotypes(figure, result, drawn_rows, 0.1, height + 0.68)
    _legend(axes, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, markerscale=4.5 / size)
    return figure


@documented()
def qq(result: xr.Dataset) -> Figure:
    """Draw the genes' p-values against those that are expected if no gene is associated.

    Genes that beat the whole null are marked. They stand at their estimate, or without one at the bound.
    """
    require_result(result, "plot.qq")
    require_all_genes(result, "plot.qq", "the expected p-values are those of all of them")
    return qq_figure(drawn_pvalues(result, tables.ranking(result)))


def qq_figure(drawn: xr.Dataset) -> Figure:
    """Draw the Q-Q plot of the points that `drawn_pvalues` chose."""
    expected, observed = drawn["expected"].values, drawn["observed"].values
    significant, at_floor = drawn["significant"].values, drawn["at_floor"].values
    estimated = drawn.attrs["floor_estimated"]
    figure = style.new_figure(3.6, 3.5)
    axes = add_axes(figure, 0.5, 0.45, 2.95, 2.55)
    axes.plot([0, expected[0]], [0, expected[0]], color=INK, linewidth=0.6, linestyle="--")
    kinds = (
        (~significant & ~at_floor, GREY, "o", "Not significant"),
        (significant & ~at_floor, GREEN, "o", threshold(drawn)),
        (at_floor, INK, "^", f"Beat the whole null: p is {'an estimate' if estimated else 'a bound'}"),
    )
    for chosen, colour, marker, name in kinds:
        if chosen.any():
            _dots(axes, expected[chosen], observed[chosen], colour, 2.8, name).set_marker(marker)
    axes.set(xlim=(0, expected[0] * 1.04), ylim=(0, max(expected[0], observed[0]) * 1.04))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.set_ylabel(f"Observed {_MINUS_LOG_P}", fontsize=FONT)
    _finish_x(axes, f"Expected {_MINUS_LOG_P}, {counted(drawn.attrs['genes'], 'gene')}")
    _legend(axes, loc="lower left", bbox_to_anchor=(0, 1), markerscale=1.6)
    return figure


@documented()
def histogram(result: xr.Dataset) -> Figure:
    """Draw a histogram of the genes' p-values. Unassociated genes make it flat, and associations add a peak at 0."""
    require_result(result, "plot.histogram")
    require_all_genes(result, "plot.histogram", "its shape means something only for all of them")
    return histogram_figure(drawn_pvalues(result, tables.ranking(result)))


def histogram_figure(drawn: xr.Dataset) -> Figure:
    """Draw the histogram of the p-values that `drawn_pvalues` counted."""
    counts = drawn["counts"].values
    sheet, box = Sheet(3.0, 2.0), Box(0.6, 0.42, 2.25, 1.45)
    sheet.bars(box, counts, BLUE)
    flat = box.bottom + box.height * counts.mean() / counts.max()
    sheet.lines([[(box.left, box.top), box[:2], (box.right, box.bottom)]], width=0.6)
    sheet.lines([[(box.left, flat), (box.right, flat)]], ORANGE, 0.9)
    for share, tick in ((0, "0"), (0.5, "0.5"), (1, "1")):
        sheet.text(box.left + share * box.width, box.bottom - 0.09, tick, ha="center")
    sheet.text(box.left - 0.05, box.top, f"{counts.max():,}", ha="right")
    sheet.text(box.left - 0.05, box.bottom, "0", ha="right")
    sheet.text(box.left - 0.3, box.bottom + box.height / 2, "Genes", ha="center", rotation=90)
    sheet.text(box.left + box.width / 2, 0.14, f"p-value, {counted(int(counts.sum()), 'gene')}", ha="center")
    return sheet.figure


@documented()
def patterns(result: xr.Dataset, most: int = 15) -> Figure:
    """Draw how many significant genes have each of the `most` commonest signed patterns."""
    require_result(result, "plot.patterns")
    if not result["significant"].values.any():
        return style.message_figure(style.NO_GENES)
    columns = drawn_phenotypes(result, _PATTERN_COLUMNS)
    signs, counts, distinct = tables.pattern_counts(result, require_whole("most", most, 1), columns)
    names = [label(name, 24) for name in result["phenotype"].values[columns]]
    step, height = 0.19, 0.17 * max(2, len(counts))
    left = 0.2 + step * len(names)
    figure = style.new_figure(left + 2.9, 0.45 + height + max(0.35, widest(names, SMALL_FONT) + 0.15))
    axes = add_axes(figure, left, 0.45, 2.7, height)
    places = np.arange(len(counts))
    _bars(axes, places, counts, ["#555555"] * len(counts), [f"{count:,}" for count in counts])
    axes.set_ylim(max(2, len(counts)) - 0.5, -0.5)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    axes.set_xlabel(
        f"{tables.significant_noun(result).capitalize()}s ({len(counts)} of {counted(distinct, 'pattern')})",
        fontsize=FONT,
    )

    across = 0.12 + step * (np.arange(len(names)) + 0.5)
    up = 0.45 + height - 0.17 * (places + 0.5)
    marks = ((1, POSITIVE, "^", 6.0, "Weight +1"), (-1, NEGATIVE, "v", 6.0, "−1"), (0, "#CCCCCC", "o", 2.5, "0"))
    for sign, colour, marker, size, name in marks:
        row, column = np.nonzero(signs == sign)
        dots = _dots(axes, across[column] / figure.get_figwidth(), up[row] / figure.get_figheight(), colour, size, name)
        dots.set(marker=marker, transform=figure.transFigure)
    for x, name in zip(across, names, strict=True):
        write(figure, x, 0.5 + height, name, fontsize=SMALL_FONT, rotation=90, rotation_mode="anchor")
    _legend(axes, loc="lower right", bbox_to_anchor=(1, 1), ncols=3)
    _note_phenotypes(figure, result, columns, 0.1, 0.3)
    return figure


@documented(CLUSTERED, "pathways = afdask.enrich(result, {'a': result.gene[:50].values, 'b': result.gene[50:].values})")
def pathways(pathways: pd.DataFrame, most: int = 5) -> Figure:
    """Draw the `most` pathways with the smallest p-values in each of the first ten modules."""
    top = tables.top_pathways(tables.require_pathways(pathways, "plot.pathways"), require_whole("most", most, 1))
    if top.empty:
        return style.message_figure("No module shares a gene with a tested pathway, so there is nothing to draw.")
    numbers = top["module"].unique()
    top = top[top["module"].isin(numbers[:_MODULES_DRAWN])]
    first = ~top["module"].duplicated().to_numpy()
    places = np.arange(len(top)) + 1.4 * np.cumsum(first)
    names = [label(name, 64) for name in top["pathway"]]
    headings = [f"M{row.module}  {label(row.module_name, 80)}" for row in top[first].itertuples()]
    left, height = max(2.0, widest(names, SMALL_FONT)) + 0.2, 0.145 * (places[-1] + 0.8)
    figure = style.new_figure(max(left + 3.1, 1.15 * widest(headings) + 0.2), height + 0.75)
    axes = add_axes(figure, left, 0.6, 2.9, height)
    enriched = top["qvalue"].to_numpy() < tables.ENRICHED_BELOW
    colours = [module_colour(module) for module in np.where(enriched, top["module"], 0)]
    notes = [f"{row.overlap}/{row.set_size}, q = {row.qvalue:.2g}" for row in top.itertuples()]
    _bars(axes, places, _minus_log10(top["pvalue"].to_numpy()), colours, notes)
    axes.set_ylim(places[-1] + 0.8, 0)
    axes.spines["left"].set_visible(False)
    up = 0.6 + height - 0.145 * places
    for y, name in zip(up, names, strict=True):
        write(figure, left - 0.05, y, name, ha="right", fontsize=SMALL_FONT)
    for y, heading in zip(up[first], headings, strict=True):
        write(figure, 0.1, y + 0.155, heading, fontweight="bold")
    _finish_x(axes, _MINUS_LOG_P)
    note = f"Genes in the module / in the pathway. Pale bars have q ≥ {tables.ENRICHED_BELOW}."
    if numbers.size > _MODULES_DRAWN:
        note += f" {_MODULES_DRAWN} of {numbers.size} modules."
    write(figure, left + 2.9, 0.12, note, ha="right", fontsize=SMALL_FONT)
    return figure


@documented("comparison = afdask.compare(cohort, ['tates', 'manova'])")
def overlap(comparison: xr.Dataset, most: int = 20) -> Figure:
    """Draw how many genes each combination of methods finds, for the `most` commonest combinations."""
    require(comparison, ("significant", "method"), "plot.overlap", "compare")
    significant = comparison["significant"].values
    combinations, counts = np.unique(significant[significant.any(axis=1)], axis=0, return_counts=True)
    if len(counts) == 0:
        return style.message_figure(style.NO_GENES)
    shown = np.argsort(-counts, kind="stable")[:most]
    totals = zip(comparison["method"].values, significant.sum(axis=0), strict=True)
    names = [f"{method} ({total:,})" for method, total in totals]
    left, rows = max(0.7, widest(names) + 0.2), 0.2 * len(names)
    width = min(style.WIDTH - left - 0.1, max(2.5, 0.32 * len(shown)))
    figure = style.new_figure(left + width + 0.1, rows + 2.5)
    bars, dots = add_axes(figure, left, rows + 0.4, width, 1.9), add_axes(figure, left, 0.35, width, rows)
    places = np.arange(len(shown))
    drawn = bars.bar(places, counts[shown], color=BLUE, width=0.7)
    bars.bar_label(drawn, [f"{count:,}" for count in counts[shown]], fontsize=SMALL_FONT, padding=1)
    bars.set(xlim=(-0.6, len(shown) - 0.4), xticks=[], ylabel="Significant genes")
    for place, found in zip(places, combinations[shown], strict=True):
        dots.plot(np.full(len(names), place), range(len(names)), "o", color="#DDDDDD", markersize=6)
        dots.plot(np.full(found.sum(), place), np.flatnonzero(found), "o-", color=INK, markersize=6, linewidth=1)
    dots.set(xlim=bars.get_xlim(), ylim=(len(names) - 0.5, -0.5), xticks=[])
    dots.set_yticks(range(len(names)), names)
    dots.tick_params(length=0)
    dots.spines[:].set_visible(False)
    rest = len(counts) - len(shown)
    note = f"; {counts.sum() - counts[shown].sum():,} more genes in {rest} rarer combinations" if rest else ""
    write(figure, left + width / 2, 0.17, f"Found by exactly these methods{note}", ha="center")
    return figure


@documented("check = afdask.check_calibration(cohort, 2, refine=False)")
def calibration(check: xr.Dataset) -> Figure:
    """Draw a Q-Q plot of the shuffled p-values, for the combined test and for each phenotype's marginal test."""
    require(check, ("observed_pvalue", "expected_pvalue"), "plot.calibration", "check_calibration")
    names = [label(name) for name in check["phenotype"].values]
    figure = style.new_figure(4.6 + widest([*names, "combined test"]), 3.9)
    axes = add_axes(figure, 0.6, 0.5, 3.2, 3.0)
    expected = -np.log10(check["expected_pvalue"].values)
    axes.plot([0, expected.max()], [0, expected.max()], color=GREY, linewidth=0.8)
    colours = [colour for colour in PALETTE if colour != INK]
    lines = []
    for at, observed in enumerate(_minus_log10(check["phenotype_observed_pvalue"].values)):
        dash, colour = divmod(at, len(colours))
        lines += axes.plot(expected, observed, _DASHES[dash % len(_DASHES)], color=colours[colour], linewidth=1)
    lines[:0] = axes.plot(expected, -np.log10(check["observed_pvalue"].values), color=INK, linewidth=2)
    axes.set(xlabel="Expected −log10 p", ylabel="Observed −log10 p, median over the shuffles", xlim=0, ylim=0)
    title = f"{check.attrs['shuffles']} shuffles, {check.attrs['procedure']} procedure: {check.attrs['verdict']}"
    axes.set_title(title, fontsize=FONT + 1, loc="left")
    axes.legend(lines, ["combined test", *names], fontsize=FONT, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _note_phenotypes(figure: Figure, result: xr.Dataset, drawn: Array, x: float, y: float) -> None:
    """Write on the figure how many phenotypes are drawn, unless all are."""
    if drawn.size < result.sizes["phenotype"]:
        write(figure, x, y, style.shown(drawn.size, result.sizes["phenotype"], "phenotype"), fontsize=SMALL_FONT)


def _minus_log10(pvalues: Array) -> Array:
    return -np.log10(np.maximum(pvalues, 1e-300))


def _spaced(total: int, most: int) -> Array:
    """Return at most `most` evenly spaced positions below `total`, including the first and the last."""
    return np.linspace(0, total - 1, min(total, most)).round().astype(int)


def _dots(axes: Axes, across: Array, up: Array, colour: str, size: float, name: str) -> Line2D:
    look = {"color": colour, "markersize": size, "markeredgewidth": 0, "clip_on": False}
    return axes.add_line(Line2D(across, up, linestyle="none", marker="o", label=name, **look))  # type: ignore[arg-type]


def _box(axes: Axes, place: float, values: Array) -> None:
    """Draw a box plot of the values as one broken line, with whiskers of at most 1.5 interquartile ranges."""
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
    near = values[(low - 1.5 * (high - low) <= values) & (values <= high + 1.5 * (high - low))]
    across = [near.min(), low, np.nan, low, low, high, high, low, np.nan, median, median, np.nan, high, near.max()]
    up = np.array([0, 0, 0, -1, 1, 1, -1, -1, 0, -1, 1, 0, 0, 0])
    axes.add_line(Line2D(across, place + 0.2 * up, color=INK, linewidth=0.8, label="_box"))


def _bars(axes: Axes, places: Array, lengths: Array, colours: list[str], notes: list[str]) -> None:
    """Draw horizontal bars, with a note at the end of each."""
    corners = [
        [(0, y - 0.38), (x, y - 0.38), (x, y + 0.38), (0, y + 0.38)] for x, y in zip(lengths, places, strict=True)
    ]
    axes.add_collection(PolyCollection(corners, facecolors=colours, linewidths=0), autolim=False)
    inches = axes.bbox.width / axes.figure.dpi
    limit = max(1.0, lengths.max()) * inches / (inches - widest([max(notes, key=len)], SMALL_FONT) - 0.06)
    for x, y, note in zip(lengths, places, notes, strict=True):
        axes.text(x + 0.04 * limit / inches, y, note, va="center", fontsize=SMALL_FONT, color=INK)
    axes.set_xlim(0, limit)
    axes.set_yticks([])


def _finish_x(axes: Axes, title: str) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.set_xlabel(title, fontsize=FONT)


def _legend(axes: Axes, **place: Any) -> None:
    place |= {"borderaxespad": 0, "handletextpad": 0.1, "columnspacing": 0.8, "labelspacing": 0.25}
    axes.legend(frameon=False, fontsize=SMALL_FONT, **place)
