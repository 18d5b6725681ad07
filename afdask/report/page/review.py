"""What the checks found, as the terminal and the report show it."""

import re
import textwrap
from typing import Any

import pandas as pd
import xarray as xr

from afdask.checks.findings import Finding, Review
from afdask.errors import counted

_WIDTH = 110
# Advice is split at its command-line flags, so that the page can keep each flag on one line.
_FLAG = re.compile(r"(\(--[^()]*\))")
_EXPLANATIONS_PRINTED = 15


def verdict(review: Review) -> str:
    """Return how many warnings and notices there are, in words."""
    warnings = len(review.warnings)
    notices = len(review.findings) - warnings
    text = counted(warnings, "warning") if warnings else "no warning"
    return f"{text} and {counted(notices, 'notice')}" if notices else text


def scope(review: Review) -> str:
    """Return a sentence on what the checks looked at."""
    columns = f", and {counted(review.columns, 'unused column')} of the sample table" if review.columns else ""
    return f"They looked at {counted(review.genes, 'gene')} in {counted(review.samples, 'sample')}{columns}."


def review_text(review: Review) -> str:
    """Return the output of `afdask check`."""
    parts = [f"The checks gave {verdict(review)}. {scope(review)}", *map(_finding_text, review.findings)]
    if shown := review.explanations[:_EXPLANATIONS_PRINTED]:
        rows = [(each.phenotype, each.column, each.without, each.adjusted, each.own) for each in shown]
        table = pd.DataFrame(rows, columns=["phenotype", "column", "findings", "adjusted for it", "its own"])
        rest = f"\nand {len(review.explanations) - len(shown):,} more" if len(review.explanations) > len(shown) else ""
        parts.append(f"What else could explain the findings (q < 0.05)\n{table.to_string(index=False)}{rest}")
    # A name from an input file must not move the terminal's cursor.
    return "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in "\n\n".join(parts))


def _finding_text(finding: Finding) -> str:
    lines = [
        textwrap.fill(text, _WIDTH, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False)
        for text in (_capitalised(finding.described), f"What to do: {finding.advice}")
    ]
    return "\n".join([f"{finding.severity.capitalize()}: {finding.where}", *lines])


def _capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def review_section(result: xr.Dataset, sample_values: bool) -> dict[str, Any] | None:
    """Return what the page shows of the checks, or None if the result has no review.

    Without `sample_values`, the findings lose their examples, which name samples.
    """
    if (review := Review.recorded(result.attrs)) is None:
        return None
    return {
        "verdict": verdict(review),
        "scope": scope(review),
        "warnings": len(review.warnings),
        "findings": [
            vars(each)
            | {"what": _capitalised(each.described if sample_values else each.what), "advice": _FLAG.split(each.advice)}
            for each in review.findings
        ],
        "explanations": review.explanations,
        "columns": review.columns,
        "messages": {each.message for each in review.findings},
    }
