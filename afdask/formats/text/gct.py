"""This file reads GCT files. Version 1.3 has annotation columns beside the matrix, and a sample table above it."""

import re
from collections.abc import Iterable
from itertools import islice

from afdask.errors import InputError
from afdask.formats.context import Context
from afdask.formats.grid import Grid
from afdask.formats.text.text_grid import TextGrid

_VERSION = re.compile(r'\s*"?#1\.[23]"?[\s,;|"]*')


def is_gct(lines: Iterable[str]) -> bool:
    """Return whether the lines start as a GCT file does, with a version and then the sizes."""
    first = list(islice(filter(str.strip, lines), 2))
    return len(first) == 2 and bool(_VERSION.fullmatch(first[0])) and len(_sizes(first[1])) in (2, 4)


def text_grid(lines: Iterable[str], name: str, context: Context, separator: str | None = None) -> Grid:
    """Return the grid in delimited text, with or without the two first lines of a GCT file."""
    if not is_gct(lines):
        return TextGrid(lines, name, context, separator)
    # The second line that is not empty announces the sizes.
    number, line = next(islice((pair for pair in enumerate(lines, 1) if pair[1].strip()), 1, None))
    rows, columns, *annotations = _sizes(line)
    grid = TextGrid(lines, name, context, separator, annotations[1] if annotations else None, skipped=number)
    grid.stated_rows = rows
    if annotations:
        grid.label_columns = 1 + annotations[0]
        if (found := sum(map(bool, grid.header[grid.label_columns :]))) != columns:
            raise InputError(
                f"{name}: line {number} announces {columns:,} samples after {annotations[0]:,} columns of annotations, "
                f"but the header has {found:,}. Correct that line."
            )
        grid.text_columns = sorted({*grid.text_columns, *range(grid.label_columns)})
        grid.index_column, grid.table = 0, grid.described_table(missing="-666")
    if grid.table:
        context.require_samples_in("columns", name, "a GCT file with a sample table")
        grid.samples_in = "columns"
    return grid


def _sizes(line: str) -> list[int]:
    """Return the whole numbers on a line, or an empty list if the line holds anything else."""
    return [] if re.search(r'[^\d\s,;|"]', line) else [int(size) for size in re.findall(r"\d{1,12}", line)]
