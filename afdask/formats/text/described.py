"""Rows just below a matrix's header that describe its columns: annotations, types, units, or other names."""

import re

from afdask.errors import counted, some
from afdask.formats.cells.missing import MISSING_NUMBER
from afdask.formats.cells.numbers import is_number
from afdask.formats.context import Context

# What stands for a measurement that failed, and so marks a gene.
_FAILED = re.compile(
    r"[<>≤≥].*|#\S+[!?]|n\.?[dq]\.?|b[dl]?l?o?[dlq]|[lu]?lo[dq]|oor.*|undet.*|(?:not|below|above) .*", re.IGNORECASE
)
# So many rows of numbers, such as ages, may stand before a row of words.
_MOST_NUMERIC = 3


def count_described(rows: list[list[str]]) -> int:
    """Count the first tidy rows that are no measurements: all down to the last with words in place of numbers."""
    last = ([at for at, cell in enumerate(row[:300]) if at and is_number(cell)] for row in rows[-5:])
    numeric = max(last, key=len)
    count = 0
    for number, row in enumerate(rows[:-1]):
        words = [row[at] for at in numeric if row[at].casefold() not in MISSING_NUMBER]
        wordy = bool(words) and not any(map(is_number, words)) and not all(map(is_failure, words))
        wordy = wordy or (not words and row[0].casefold() in ("", "unit", "units") and _is_blank(row[1:]))
        if wordy and (number == count or len(set(words)) > 1):
            count = number + 1
        elif number >= count + _MOST_NUMERIC:
            break
    return count if len(numeric) > 1 else 0


def report_described(rows: list[list[str]], name: str, context: Context) -> None:
    if rows:
        context.notify(
            f"{name}: {counted(len(rows), 'row')} of annotations, types or units below the header, not taken for "
            f"measurements: {some(next(filter(None, row), '') for row in rows)}."
        )


def is_failure(cell: str) -> bool:
    return bool(_FAILED.fullmatch(cell))


def _is_blank(cells: list[str]) -> bool:
    return all(cell.casefold() in MISSING_NUMBER for cell in cells)
