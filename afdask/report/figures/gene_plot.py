"""The figure of one gene against each phenotype."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from afdask.errors import InputError, notify, require_whole, some, suggest
from afdask.modules.expression import positions_in, summaries
from afdask.modules.intact import require_result
from afdask.phenotypes.types.families import family
from afdask.report.figures import style
from afdask.report.figures.colours import GREY, INK, NEGATIVE, POSITIVE
from afdask.report.figures.docstrings import documented
from afdask.report.figures.selection import MOST_LEVELS
from afdask.report.figures.style import SMALL_FONT, label, shown, write
from afdask.report.tables import gene_symbols, has_estimates, ranking
from afdask.schema import Array, require

_COLUMNS = 4
_ACROSS, _DOWN = 1.95, 2.45


@documented("gene = result['gene'].values[0]")
def gene(cohort: xr.Dataset, result: xr.Dataset, gene: str, most: int = 12) -> Figure:
    """Draw one gene against each phenotype, or against the `most` phenotypes with the smallest p-values.

    The samples are drawn without adjustment. Times to an event are Kaplan-Meier curves, for expression above and up to
    its median. Above each panel are the adjusted effect with its 95% interval, the p-value, the weight and its
    variability.
    """
    require(cohort, ["expression", "phenotype_value", "event"], "plot.gene", "read_cohort")
    require_result(result, "plot.gene", ["effect", "phenotype_type"])
    row = _row_of(result, str(gene))
    if lacking := set(result["phenotype"].values) - set(cohort["phenotype"].values):
        raise InputError(f"The cohort lacks the phenotype {some(lacking)}. Pass the cohort of the result.")
    (expression,) = summaries(cohort, [(positions_in(cohort, result, np.array([row])), np.ravel)])
    own = result.isel(gene=row)
    drawn = np.sort(np.argsort(-own["evidence"].values, kind="stable")[: require_whole("most", most, 1)])
    columns = min(_COLUMNS, drawn.size) if drawn.size not in (5, 6, 9) else 3
    height = _DOWN * -(-drawn.size // columns) + 0.5
    figure = style.new_figure(max(4.4, _ACROSS * columns + 0.15), height)
    name = " ".join(dict.fromkeys([gene_symbols(result)[row], own["gene"].item()]))
    write(figure, 0.1, height - 0.15, label(name, 44), fontweight="bold", fontsize=style.FONT + 1)
    total = result.sizes["phenotype"]
    part = f"; {shown(drawn.size, total, 'phenotype')}" if drawn.size < total else ""
    write(figure, 0.1, height - 0.33, _overall(own) + part)
    for place, number in enumerate(drawn):
        pair = own.isel(phenotype=number)
        down, across = divmod(place, columns)
        left, bottom = 0.55 + _ACROSS * across, height - 0.5 - _DOWN * (down + 1) + 0.45
        axes = style.add_axes(figure, left, bottom, _ACROSS - 0.55, 1.2)
        _panel(axes, pair, cohort.sel(phenotype=pair["phenotype"].item()), expression)
        write(figure, left - 0.4, bottom + 1.88, label(pair["phenotype"].item(), 22), fontweight="bold")
        write(figure, left - 0.4, bottom + 1.79, _numbers(pair), fontsize=SMALL_FONT - 0.5, va="top")
    return figure


def kaplan_meier(times: Array, events: Array, entries: Array | None = None) -> tuple[Array, Array]:
    """Return the distinct times from 0, or from the first of the `entries`, and the share without an event after each.

    An entry is NaN where the sample was at risk from the start.
    """
    distinct, which, leaving = np.unique(times, return_inverse=True, return_counts=True)
    at_risk = len(times) - np.cumsum(leaving) + leaving
    start = 0.0
    if entries is not None and (delayed := np.sort(entries[~np.isnan(entries)])).size:
        start, at_risk = delayed[0], at_risk - (delayed.size - np.searchsorted(delayed, distinct))
    return np.append(start, distinct), np.append(1, np.cumprod(1 - np.bincount(which, events) / at_risk))


def _row_of(result: xr.Dataset, name: str) -> int:
    """Return the position of the gene that has this name or symbol."""
    genes = result.indexes["gene"]
    if name in genes:
        return int(genes.get_loc(name))
    if (rows := ranking(result, gene_symbols(result) == name)).size:
        if rows.size > 1:
            notify(f'"{name}" is the symbol of {some(genes[rows])}. The first, with the smallest p-value, is drawn.')
        return int(rows[0])
    if name in result.indexes.get("excluded_gene", ()):
        raise InputError(f'"{name}" was not tested: {result["excluded_gene_reason"].sel(excluded_gene=name).item()}.')
    raise InputError(f'"{name}" is not a gene of the result.{suggest(name, genes)}')


def _overall(own: xr.Dataset) -> str:
    """Return the line under the title, with the gene's p-value, q-value and module."""
    sign = "≤" if own["at_floor"] else "="
    estimated = own["at_floor"] and has_estimates(own)
    text = f"p {sign} {own['pvalue']:.2g}" + (f" (estimated log₁₀ p {own['log10_pvalue']:.1f})" if estimated else "")
    text += f", q {sign} {own['qvalue']:.2g}"
    if own.get("module", 0):
        text += f", M{own['module'].item()}" + (f", membership {own['membership']:.2f}" if "membership" in own else "")
    return text


def _numbers(pair: xr.Dataset) -> str:
    """Return the lines above a panel: the effect, p-value and weight of one `pair` of a gene and a phenotype."""
    effect, error = pair["effect"].item(), 1.96 * pair["effect_se"].item()
    interval = f"{effect:.3g} ({effect - error:.3g} to {effect + error:.3g})" if np.isfinite(effect) else "no fit"
    weight = f"weight {('−1', '0', '+1')[pair['signed_weight'].item() + 1]}"
    weight += f", variability {pair['variability']:.2f}" if "variability" in pair else ""
    marks = ", confirmed" if pair.get("confirmed", 0) else ""
    marks += ", signs differ" if pair.get("effect_disagrees", 0) else ""
    pvalue = f"p = {pair['marginal_pvalue']:.2g}" if pair["marginal_pvalue"] > 1e-300 else "p < 1e-300"
    return "\n".join([label(family(pair["phenotype_type"].item()).effect, 34), interval, pvalue + marks, weight])


def _panel(axes: Axes, pair: xr.Dataset, samples: xr.Dataset, expression: Array) -> None:
    """Draw a gene's `expression` against one phenotype, as survival curves, dots by level, or dots with a line."""
    kind, values = family(pair["phenotype_type"].item()), samples["phenotype_value"].values
    known = ~np.isnan(values) & ~np.isnan(expression)
    values, expression = values[known], expression[known]
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    axes.tick_params(labelsize=SMALL_FONT)
    if kind.has_events:
        high = expression > np.median(expression)
        outcome = [values, *(samples[name].values[known] for name in ("event", "entry_time") if name in samples)]
        for chosen, colour, name in ((high, POSITIVE, "high"), (~high, NEGATIVE, "low")):
            curve = kaplan_meier(*(part[chosen] for part in outcome))
            axes.step(*curve, where="post", color=colour, lw=1, label=name)
        axes.legend(frameon=False, fontsize=SMALL_FONT, handlelength=1, borderaxespad=0, labelspacing=0.1)
        axes.set(ylim=(0, 1.03), xlabel="Time", ylabel="Without event")
        return
    levels, across = np.unique(values), values
    if kind.is_discrete and levels.size <= MOST_LEVELS:
        across = values + np.random.default_rng(0).uniform(-0.2, 0.2, values.size)
        medians = [np.median(expression[values == level]) for level in levels]
        axes.hlines(medians, levels - 0.32, levels + 0.32, color=INK, linewidth=1.2, zorder=3)
        axes.set_xticks(levels)
    elif levels.size > 1:
        line = np.polynomial.Polynomial.fit(values, expression, 1)
        axes.plot(levels[[0, -1]], line(levels[[0, -1]]), color=INK, linewidth=1, zorder=3)
    colour = (NEGATIVE, GREY, POSITIVE)[pair["signed_weight"].item() + 1]
    axes.plot(across, expression, "o", color=colour, markersize=2.4, markeredgewidth=0, alpha=0.6, label="samples")
    axes.set_ylabel("Expression")
    axes.set_xlabel(label(pair["phenotype_coding"].item(), 30) if "phenotype_coding" in pair else "", size=SMALL_FONT)
