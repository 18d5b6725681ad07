"""These functions find the rows below a matrix's header that describe its columns, such as annotations or units."""

import re

from afdask.errors import counted, some
from afdask.formats.cells.missing import MISSING_NUMBER
from afdask.formats.cells.numbers import is_number
from afdask.formats.context import Context

# These words stand for a measurement that failed, so a row of them is a gene and no annotation.
_FAILED = re.compile(
    r"[<>≤≥].*|#\S+[!?]|n\.?[dq]\.?|b[dl]?l?o?[dlq]|[lu]?lo[dq]|oor.*|undet.*|(?:not|below|above) .*", re.IGNORECASE
)
# At most this many annotation rows of numbers, such as ages, may stand before an annotation row of words.
_MOST_NUMERIC = 3


def count_described(rows: list[list[str]]) -> int:
    """Return how many leading rows are no measurements: all down to the last that has words in place of numbers."""
    # The columns of measurements are those that hold numbers in the fullest of the last rows.
    last = ([at for at, cell in enumerate(row[:300]) if at and is_number(cell)] for row in rows[-5:])
    numeric = max(last, key=len)
    count = 0
    for number, row in enumerate(rows[:-1]):
        words = [row[at] for at in numeric if row[at].casefold() not in MISSING_NUMBER]
        if words:
            wordy = not any(map(is_number, words)) and not all(map(is_failure, words))
        else:  # A row of units may be empty.
            wordy = row[0].casefold() in ("", "unit", "units") and _is_blank(row[1:])
        if wordy and (number == count or len(set(words)) > 1):
            count = number + 1
        elif number >= count + _MOST_NUMERIC:
            break
    return count if len(numeric) > 1 else 0


def report_described(rows: list[list[str]], name: str, context: Context) -> None:
    """Tell the user which rows were not taken for measurements."""
    if rows:
        context.notify(
            f"{name}: {counted(len(rows), 'row')} of annotations, types or units below the header, not taken for "
            f"measurements: {some(next(filter(None, row), '') for row in rows)}."
        )


def is_failure(cell: str) -> bool:
    """Return whether a cell stands for a measurement that failed, as "<0.5" and "undetermined" do."""
    return bool(_FAILED.fullmatch(cell))


def _is_blank(cells: list[str]) -> bool:
    return all(cell.casefold() in MISSING_NUMBER for cell in cells)
