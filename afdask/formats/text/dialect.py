"""These functions split delimited text into rows, and find its form from the first lines.

The form is the separator, the header, and the rows below the header that describe its columns, such as units.
"""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from afdask.errors import InputError, counted, some
from afdask.formats.cells.missing import MISSING_NUMBER
from afdask.formats.cells.numbers import is_number, tidy_all
from afdask.formats.context import Context

SPACES = " "
SEPARATORS = ("\t", ";", ",", "|", SPACES)
COMMENTS = ("#", '"#', "```", "~~~")
_QUOTED = r'"(?:[^"]|"")*+"'
_WORD = re.compile(rf"{_QUOTED}|\S+")
_DECLARED = re.compile(r'"?sep=(.)"?\s*$')
_LONGEST_FIELD_LINES = 200
# The rows in which QIIME 2 gives the columns' types, and Perseus their annotations.
_DIRECTIVE = re.compile(r'"?#(?:q2:|sk:|!\{)', re.IGNORECASE)
_COMMENTED_HEADER = re.compile(r"#\s?(?:sample|otu|feature)[ _-]?id", re.IGNORECASE)
# These words stand for a measurement that failed, so a row of them is a gene and no annotation.
_FAILED = re.compile(
    r"[<>≤≥].*|#\S+[!?]|n\.?[dq]\.?|b[dl]?l?o?[dlq]|[lu]?lo[dq]|oor.*|undet.*|(?:not|below|above) .*", re.IGNORECASE
)
# At most this many annotation rows of numbers, such as ages, may stand before an annotation row of words.
_MOST_NUMERIC = 3


class Record(NamedTuple):
    """One row, and the number of the line on which it starts."""

    line: int
    text: str


def split(text: str, separator: str) -> list[str]:
    """Return the fields of a row, without their quotes."""
    if separator == SPACES:
        text, separator = tabbed(text), "\t"
    if '"' not in text:
        return text.split(separator)
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # A field longer than Python's parser takes.
        fields = re.findall(f"({field_pattern(separator)})(?:{re.escape(separator)}|$)", text + separator)[:-1]
        return [field.strip()[1:-1].replace('""', '"') if field.lstrip()[:1] == '"' else field for field in fields]


def tabbed(text: str) -> str:
    """Return a row whose fields are separated by runs of spaces, with one tab in place of each run."""
    return "\t".join(_WORD.findall(text) if '"' in text else text.split())


def field_pattern(separator: str) -> str:
    """Return a regular expression for one whole field. It does not match a field whose quote is left open."""
    other = f"[^{re.escape(separator)}]"
    return rf'(?: *+{_QUOTED}{other}*+|(?! *"){other}*+)'


def is_comment(text: str) -> bool:
    return text.startswith(COMMENTS)


def is_directive(text: str) -> bool:
    return bool(_DIRECTIVE.match(text))


def records(
    lines: Iterable[str], separator: str, name: str, first: int = 1, is_done: Callable[[], bool] = lambda: False
) -> Iterator[Record]:
    """Yield the rows that hold anything, from the line numbered `first`. A quoted field may span lines.

    `is_done` is asked after each row or empty line whether to stop there.
    """
    field = field_pattern(separator)
    closed = re.compile(f"{field}(?:{re.escape(separator)}{field})*+")
    numbered, blank = enumerate(lines, first), separator + ' \t"\x00\xa0'
    for number, text in numbered:
        if '"' in text and text.count('"') % 2 and not is_comment(text):
            while not closed.fullmatch(text):
                at, more = next(numbered, (None, ""))
                if at is None or at - number > _LONGEST_FIELD_LINES:
                    raise InputError(f"{name}: line {number} opens a quote that is never closed. Close or remove it.")
                text += "\n" + more
        if separator == SPACES:
            text = tabbed(text)
        if text.lstrip(blank):
            yield Record(number, text)
        if is_done():
            return


def find_separator(lines: list[str]) -> str:
    """Return the separator that gives most of the text one number of fields.

    A line such as "sep=;" decides at once, and a tab that fits is preferred. Among other separators that fit, the one
    that yields the most numbers is taken.
    """
    if lines and (declared := _DECLARED.match(lines[0])):
        return declared[1]
    lines = [line for line in lines if not is_comment(line)] or lines
    total = sum(map(len, lines))
    fits = {}
    for separator in SEPARATORS:
        if not any(separator in line for line in lines):
            continue
        widths = [len(split(line, separator)) for line in lines]
        width = _usual_width(widths)
        agreeing = [line for line, found in zip(lines, widths, strict=True) if found == width > 1]
        share = sum(map(len, agreeing)) / total
        if separator == "\t" and (share > 0.5 or min(widths) > 1):
            return separator
        numbers = sum(is_number(cell) for line in agreeing[-5:] for cell in split(line, separator)[:200])
        fits[separator] = (share > 0.5, numbers, share)
    spaced = fits.pop(SPACES, None)
    best = max(fits, key=lambda separator: fits[separator], default=None)
    if best is None:
        return SPACES if spaced and spaced[0] else ","
    return SPACES if spaced and spaced[0] and spaced[:2] > fits[best][:2] else best


def find_header(head: list[Record], separator: str, name: str, context: Context) -> tuple[int, list[str]]:
    """Return the position of the header among the first records, and a name for each field of the rows below.

    The header is the first of these that is found: a comment that starts with a known title such as "#SampleID"; a row
    of names that is wider than most rows; a comment just above the data that names every column; the first row of the
    usual width that is not a title.
    """
    rows = [tidy_all(split(record.text, separator)) for record in head]
    plain = [at for at, record in enumerate(head) if not is_comment(record.text)]
    if not plain:
        raise InputError(f"{name} holds no table. Check that it is the right file, and that it is whole.")
    width = _usual_width([len(rows[at]) for at in plain])
    fitting = [at for at in plain if len(rows[at]) >= max(width - 1, 1) and not any(rows[at][width:])]
    fitting = [at for at in fitting if not _DECLARED.match(head[at].text)] or plain
    for at in range(plain[0]):
        if len(rows[at]) >= width > 1 and _COMMENTED_HEADER.fullmatch(rows[at][0]) and not _repeats(rows, at, plain[0]):
            return at, [rows[at][0].lstrip("# "), *rows[at][1:]]
    for at in plain[:12]:  # A header above rows that are mostly shorter, perhaps below titles.
        if len(distinct := set(rows[at])) > width and _all_names(rows[at]):
            return at, rows[at]
        if len(distinct - {""}) > 2 or not _all_names(rows[at]) or len(rows[at]) == width <= 3:
            break
    found = _below_titles(head, rows, fitting)
    commented = _commented_header(head, rows, found, width)
    if commented is not None:
        found = commented
        rows[found][0] = rows[found][0].lstrip("# ")
    names, below = rows[found][:width], [row for row in rows[found + 1 :] if len(row) == width]
    if len(names) == width - 1:  # R leaves out the name of the column of row names.
        if names[-1] and not any(row[-1] for row in below):
            raise InputError(
                f"{name}: the header (line {head[found].line}) has one field fewer than the rows, and these "
                "end with an empty field, so the names could belong one column to either side. Add a "
                "separator to the header: at its start if the first column has no name, else at its end."
            )
        context.notify(
            f"{name}: the header has one field fewer than the rows, as R writes it, so the first column was "
            f'taken for row names and "{names[0]}" for the name of the second.'
        )
        names.insert(0, "")
    return found, names


def _commented_header(head: list[Record], rows: list[list[str]], found: int, width: int) -> int | None:
    """Return the position of the comment that is the real header, if the row `found` is data like the rows below."""

    def is_commented(at: int) -> bool:
        return at >= 0 and is_comment(head[at].text)

    above = found - 1
    while is_commented(above) and (len(rows[above]) < width or is_directive(head[above].text)):
        above -= 1
    if not is_commented(above):
        return None
    if is_commented(above - 1) and len(set(rows[above])) < len(set(rows[above - 1])) == width:
        above -= 1  # A comment whose cells repeat is a row of types or units below the header.
    names_every_column = len(rows[above]) == width and all(rows[above][1:])
    return above if names_every_column and not _all_names(rows[found]) and _like_data(rows[found:]) else None


def _repeats(rows: list[list[str]], comment: int, plain: int) -> bool:
    """Return whether the row `comment` only announces the header in the row `plain`, as in cBioPortal's files."""
    titles = [re.sub(r"[\W_]", "", rows[at][0]).casefold() for at in (comment, plain)]
    return titles[0] == titles[1] or (plain - comment >= 4 and _all_names(rows[plain]) and "patientid" in titles)


def _usual_width(widths: list[int]) -> int:
    """Return the number of fields that accounts for the most separators among rows of these widths."""
    counts = Counter(widths)
    return max(counts, key=lambda width: ((width - 1) * counts[width], width))


def _all_names(row: list[str]) -> bool:
    return not any(map(is_number, row))


def _like_data(rows: list[list[str]]) -> bool:
    """Return whether the first row is written like the next rows, and not like sample numbers above fractions."""
    first, *others = (any("." in cell or "," in cell for cell in row[1:200]) for row in rows[:4])
    return first or not any(others)


def _below_titles(head: list[Record], rows: list[list[str]], fitting: list[int]) -> int:
    """Return the first position in `fitting` whose row is not a title, export details or a row of group names."""
    used = len({column for at in fitting[-5:] for column, cell in enumerate(rows[at]) if cell})
    for place, at in enumerate(fitting[:-1]):
        filled = [cell for cell in rows[at] if cell]
        following = rows[fitting[place + 1]]
        lacks_corner = not rows[at][0] or len(rows[at]) < len(following)
        is_title = len(filled) <= 2 and len(filled) < (used - 1 if lacks_corner else used)
        if is_title or (len(set(filled)) <= used / 2 < len(set(following)) and _all_names(following)):
            continue
        if used <= 3 and (later := _after_gap(head, rows, fitting[place:][:12])) is not None:
            return later
        return at
    return fitting[-1]


def _after_gap(head: list[Record], rows: list[list[str]], fitting: list[int]) -> int | None:
    """Return the position of a row of names that has an empty line above it and numbers below it, or None.

    In a narrow table, details such as "Exported,Monday" have as many fields as the header, so only the gap tells.
    """
    for at, following in pairwise(fitting[1:]):
        named = _all_names(rows[at]) and not any(cell.casefold() in MISSING_NUMBER for cell in rows[at][1:])
        if head[at].line > head[at - 1].line + 1 and named and not _all_names(rows[following]):
            return at
    return None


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
            wordy = row[0].casefold() in ("", "unit", "units") and MISSING_NUMBER.issuperset(map(str.casefold, row[1:]))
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
