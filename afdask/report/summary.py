"""A result or the findings of the checks in a few lines, for a terminal and for a notebook."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from afdask.association.settings import recorded_variants
from afdask.checks.findings import Review
from afdask.errors import counted
from afdask.modules.agreement import is_bootstrapped
from afdask.modules.intact import genes_tested, require_result, selection
from afdask.report.figures.selection import FEW_PHENOTYPES
from afdask.report.tables import named_patterns, omission_rows

_PATTERNS_SHOWN, _MODULES_SHOWN, _EXPLANATIONS_SHOWN = 5, 12, 15
_WIDTH = 110


@dataclass(frozen=True, repr=False)
class Summary:
    """The lines of a summary, as pairs of a heading and its text. An empty heading continues the one above."""

    lines: tuple[tuple[str, str], ...]

    def __repr__(self) -> str:
        width = max(len(heading) for heading, _ in self.lines)
        return "\n".join(printable(f"{heading:<{width}}  {text}") for heading, text in self.lines)

    def _repr_html_(self) -> str:
        cell = 'style="text-align: left; padding: 0.1em 0.6em"'
        rows = "".join(
            f"<tr><th {cell}>{html.escape(heading)}</th><td {cell}>{html.escape(text)}</td></tr>"
            for heading, text in self.lines
        )
        return f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'


def summary(result: xr.Dataset) -> Summary:
    """Summarise what was analysed and what was found.

    Parameters
    ----------
    result
        From `associate` or a later step.

    Returns
    -------
    Summary
        Print it, or leave it as the last line of a notebook cell.

    Examples
    --------
    >>> import afdask
    >>> result = afdask.associate(afdask.simulate("IA", 0.6), refine=False)
    >>> print(afdask.summary(result))
    Method  AFp, 100 permutations
    ...
    """
    require_result(result, "summary")
    attrs = result.attrs
    method, variants = method_name(result), recorded_variants(attrs)
    if attrs.get("permutations"):
        method += f", {counted(attrs['permutations'], variants.scheme.draw)}"
    if attrs.get("permutations_drawn", 0) > attrs.get("permutations", 0):
        method += f" ({attrs['permutations_drawn']:,} for the smallest p-values)"
    method += "".join(f", {label}" for label in (variants.procedure.label, variants.search.label) if label)
    if is_bootstrapped(result):
        noun = "replicate" if "cohort" in result.dims else "bootstrap replicate"
        method += f", {counted(result.sizes['replicate'], noun)}"
    lines = [("Method", method), ("Phenotypes", first_names(list(result["phenotype"].values)))]
    if scored := scored_phenotypes(result):
        lines.append(("On normal scores", first_names(scored)))
    if "factor" in result.dims:
        without = [f"; {row['found']:,} significant without" for row in omission_rows(result)[-1:]]
        lines.append(("Hidden factors", "".join([f"{result.sizes['factor'] or 'none'} added", *without])))
    if "cohort" in result.dims:
        lines.append(("Cohorts", first_names(list(result["cohort"].values))))
    if attrs.get("samples"):
        left_out = result.sizes.get("excluded_sample", 0)
        lines.append(("Samples", f"{attrs['samples']:,} used{from_units(result)}, {left_out:,} left out"))
    lines.append(("Genes", f"{genes_tested(result):,} tested, {result.sizes.get('excluded_gene', 0):,} left out"))
    if (review := Review.recorded(attrs)) is not None:
        places = [finding.where for finding in review.warnings]
        if len(places) > 3:
            places[3:] = ["and more"]
        lines.append(("Checks", f"{review.verdict}: {'; '.join(places)}" if places else review.verdict))
    if part := selection(result):
        lines.append(("Selection", f"the lines below count only {part}"))
    significant = int(result["significant"].values.sum())
    lines.append(("Significant", f"{counted(significant, 'gene')} at {threshold(result)}"))
    if significant and "confirmed" in result:
        confirmed = commonest(result, "confirmed", _PATTERNS_SHOWN)
        lines += _under(
            "Most confirmed", [f"{name}: {counted(genes, 'gene')}" for name, genes in confirmed] or ["none"]
        )
    if result.sizes["phenotype"] <= FEW_PHENOTYPES:
        heading, counts = "Commonest patterns", named_patterns(result, _PATTERNS_SHOWN)
    else:
        heading, counts = "Most weighted", commonest(result, "signed_weight", _PATTERNS_SHOWN)
    lines += _under(heading, [f"{name}: {counted(genes, 'gene')}" for name, genes in counts])
    if "module" in result:
        lines += _under("Modules", _modules(result, significant))
    return Summary(tuple(lines))


def review_text(review: Review) -> str:
    """Return the output of `afdask check`."""
    lines, wrapper = [review.outcome], textwrap.TextWrapper(_WIDTH, "  ", "  ", break_on_hyphens=False)
    for each in review.findings:
        lines += ["", f"{each.severity.capitalize()}: {each.where}", *wrapper.wrap(capitalised(each.described))]
        lines += wrapper.wrap(f"What to do: {each.advice}")
    if shown := review.explanations[:_EXPLANATIONS_SHOWN]:
        rows = [(each.phenotype, each.column, each.without, each.adjusted, each.own) for each in shown]
        table = pd.DataFrame(rows, columns=["phenotype", "column", "findings", "adjusted for it", "its own"])
        lines += ["", "What else could explain the findings (q < 0.05)", *table.to_string(index=False).split("\n")]
        if rest := len(review.explanations) - len(shown):
            lines.append(f"and {rest:,} more")
    return "\n".join(map(printable, lines))


def printable(text: str) -> str:
    """Return the text with spaces for its control characters, by which a name in a file could move a cursor."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def commonest(result: xr.Dataset, variable: str, most: int) -> list[tuple[str, int]]:
    """Return the `most` phenotypes for which `variable` is most often nonzero in significant genes, with the counts."""
    counts = np.count_nonzero(result[variable].values[result["significant"].values], axis=0)
    order = np.argsort(-counts, kind="stable")[:most]
    return [(str(result["phenotype"].values[at]), int(counts[at])) for at in order if counts[at]]


def scored_phenotypes(result: xr.Dataset) -> list[str]:
    """Return the names of the phenotypes that were tested on their normal scores."""
    return list(result["phenotype"].values[result["phenotype_scored"].values]) if "phenotype_scored" in result else []


def from_units(result: xr.Dataset) -> str:
    """Return words such as " from 12 subjects", or an empty string if the samples are independent."""
    units = recorded_variants(result.attrs).model.independent_units(result.attrs)
    return f" from {counted(*units)}" if units else ""


def first_names(names: list[str]) -> str:
    """Join the names with commas. Of many names, give the first eight and count the others."""
    return ", ".join(names) if len(names) <= FEW_PHENOTYPES else f"{', '.join(names[:8])} and {len(names) - 8} more"


def listed(words: list[str]) -> str:
    """Join words as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def method_name(result: xr.Dataset) -> str:
    method = str(result.attrs.get("method", "afp"))
    return {"afp": "AFp", "afz": "AFz", "fisher": "Fisher", "minp": "minP"}.get(method, method)


def threshold(result: xr.Dataset) -> str:
    """Return the rule that makes a gene significant, such as "q < 0.05"."""
    measure = "Bonferroni-adjusted p" if result.attrs.get("correction") == "bonferroni" else "q"
    return f"{measure} < {result.attrs.get('alpha', 0.05):g}"


def _modules(result: xr.Dataset, significant: int) -> list[str]:
    """Return a line for each of the first modules, and one for the significant genes that are in no module."""
    numbers, names = result["module_id"].values, result["module_name"].values
    if not numbers.size:
        return ["none"]
    sizes = np.bincount(result["module"].values, minlength=numbers.max() + 1)
    lines = [f"M{number} {name}: {counted(sizes[number], 'gene')}" for number, name in zip(numbers, names, strict=True)]
    if "module_stability" in result:
        lines = [
            f"{line}, stability {own:.2f}" for line, own in zip(lines, result["module_stability"].values, strict=True)
        ]
    del lines[_MODULES_SHOWN:]
    if numbers.size > _MODULES_SHOWN:
        lines.append(f"and {numbers.size - _MODULES_SHOWN:,} more")
    if scattered := significant - np.count_nonzero(result["module"].values[result["significant"].values]):
        lines.append(f"in no module: {counted(int(scattered), 'significant gene')}")
    return lines


def _under(heading: str, texts: list[str]) -> list[tuple[str, str]]:
    return [("" if number else heading, text) for number, text in enumerate(texts)]
