"""Figures of a comparison of methods and of a calibration check."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from afdask.report.figures.colours import BLUE, GREY, INK, PALETTE
from afdask.report.figures.style import (
    FONT,
    NO_GENES,
    SMALL_FONT,
    WIDTH,
    add_axes,
    label,
    message_figure,
    new_figure,
    widest,
    write,
)
from afdask.schema import require

_DASHES = ("-", "--", ":")


def overlap(comparison: xr.Dataset, most: int = 20) -> Figure:
    """Draw how many genes each combination of methods finds, for the `most` commonest combinations.

    Parameters
    ----------
    comparison
        From `compare`.
    most
        The number of bars.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import afdask
    >>> figure = afdask.plot.overlap(afdask.compare(afdask.simulate("IB"), ["tates", "manova"]))
    """
    require(comparison, ("significant", "method"), "plot.overlap", "compare")
    significant = comparison["significant"].values
    combinations, counts = np.unique(significant[significant.any(axis=1)], axis=0, return_counts=True)
    if len(counts) == 0:
        return message_figure(NO_GENES)
    shown = np.argsort(-counts, kind="stable")[:most]
    totals = zip(comparison["method"].values, significant.sum(axis=0), strict=True)
    names = [f"{method} ({total:,})" for method, total in totals]
    left, rows = max(0.7, widest(names) + 0.2), 0.2 * len(names)
    width = min(WIDTH - left - 0.1, max(2.5, 0.32 * len(shown)))
    figure = new_figure(left + width + 0.1, rows + 2.5)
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


def calibration(check: xr.Dataset) -> Figure:
    """Draw a Q-Q plot of the shuffled p-values, for the combined test and for each phenotype's marginal test.

    Parameters
    ----------
    check
        From `check_calibration`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import afdask
    >>> figure = afdask.plot.calibration(afdask.check_calibration(afdask.simulate("IA"), 2, refine=False))
    """
    require(check, ("observed_pvalue", "expected_pvalue"), "plot.calibration", "check_calibration")
    names = [label(name) for name in check["phenotype"].values]
    figure = new_figure(4.6 + widest([*names, "combined test"]), 3.9)
    axes = add_axes(figure, 0.6, 0.5, 3.2, 3.0)
    expected = -np.log10(check["expected_pvalue"].values)
    axes.plot([0, expected.max()], [0, expected.max()], color=GREY, linewidth=0.8)
    colours = [colour for colour in PALETTE if colour != INK]
    lines = []
    for at, observed in enumerate(-np.log10(np.maximum(check["phenotype_observed_pvalue"].values, 1e-300))):
        dash, colour = divmod(at, len(colours))
        lines += axes.plot(expected, observed, _DASHES[dash % len(_DASHES)], color=colours[colour], linewidth=1)
    lines[:0] = axes.plot(expected, -np.log10(check["observed_pvalue"].values), color=INK, linewidth=2)
    axes.set(xlabel="Expected −log10 p", ylabel="Observed −log10 p, median over the shuffles", xlim=0, ylim=0)
    title = f"{check.attrs['shuffles']} shuffles, {check.attrs['procedure']} procedure: {check.attrs['verdict']}"
    axes.set_title(title, fontsize=FONT + 1, loc="left")
    axes.legend(lines, ["combined test", *names], fontsize=FONT, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure
