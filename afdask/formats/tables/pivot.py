"""This file turns a long table, with one value on each row, into a grid. It works on disk, so any length fits."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from afdask.errors import InputError
from afdask.formats.arrays.xarray_objects import ArrayGrid
from afdask.formats.cells.missing import MISSING, report_words, words_met
from afdask.formats.cells.numbers import NumberStyle, as_text, number_style, texts
from afdask.formats.context import Context
from afdask.formats.grid import TILE_VALUES, BadCell, Grid, Table, column_title, parse_cells, require_few_rows
from afdask.schema import Array
from afdask.storage.location import Location
from afdask.storage.space import require_space

_ENTRY = np.dtype([("row", "i4"), ("column", "i4"), ("value", "f8")])


def pivot(
    long: Grid, rows: int, columns: int, values: int, notes: list[int], context: Context
) -> tuple[Grid, dict[str, str]]:
    """Return a long table as a grid, and the cells that were given two different values.

    `rows`, `columns` and `values` are the numbers of the long table's columns that hold the row names, the column names
    and the measurements. The columns `notes` become further labels of the rows. The second result maps the name of each
    column that has conflicting values to the name of one row in which they conflict.
    """
    folder = context.temporary_folder()
    row_codes: dict[str, int] = {}
    column_codes: dict[str, int] = {}
    noted: list[list[str]] = [[] for _ in notes]
    style, done = None, 0
    with (folder / "entries").open("wb") as file, words_met() as words:
        for batch in long.row_batches([rows, columns, values, *notes]):
            known = len(row_codes)
            entries = np.empty(len(batch), _ENTRY)
            entries["row"] = _coded(batch[rows], row_codes)
            entries["column"] = _coded(batch[columns], column_codes)
            if style is None and batch[values].dtype.kind not in "fiub":
                style = number_style(texts(batch[values][:20_000]), long.name, context.decimal, long.usual_mark)
            try:
                entries["value"] = _numbers(batch[values], style or NumberStyle())
            except BadCell as bad:
                raise InputError(
                    f'{long.name}: "{long.header[values]}" is "{bad.text[:60]}" in data row {done + bad.row + 1:,}, '
                    f"which is not a number. {bad.advice}"
                ) from None
            # A row of the grid takes its notes from the first line of the long table that names the row.
            codes, firsts = np.unique(entries["row"], return_index=True)
            for cells, note in zip(noted, notes, strict=True):
                cells += texts(batch[note].iloc[firsts[codes >= known]])
            file.write(entries.data)
            done += len(batch)
            require_few_rows(len(row_codes), long.name)
    report_words(words, long.name, context)
    row_names, column_names = list(row_codes), list(column_codes)
    matrix, repeats = _scatter(folder, (len(row_names), len(column_names)), row_codes.get("", -1))
    titles = [column_title(long.header, at) for at in (rows, *notes)]
    named = np.flatnonzero([bool(name) for name in row_names])
    if len(named) < len(row_names):
        context.notify(f'{long.name}: rows without a "{titles[0]}" went unread.')
    labels = Table(long.name, titles, lambda at: np.array([row_names, *noted][at], object)[named].tolist())

    def read(down: slice, across: slice) -> Array:
        return matrix[named[down], across]

    grid = ArrayGrid(long.name, labels, column_names, read, float, (1, matrix.shape[1]), context)
    grid.samples_in, grid.has_layers = "columns", True
    return grid, {column_names[column]: row_names[row] for column, row in repeats.items()}


def _coded(cells: pd.Series, codes: dict[str, int]) -> Array:
    """Return the code of each cell's text. A new text is added to `codes` with the next free number."""
    local, distinct = pd.factorize(cells, use_na_sentinel=False)
    return np.array([codes.setdefault(as_text(cell), len(codes)) for cell in distinct])[local]


def _numbers(cells: pd.Series, style: NumberStyle) -> Array:
    """Return the cells as float64. Arrow parses plain numbers, and `style` parses a batch that has anything else."""
    if cells.dtype.kind in "fiub":
        return cells.to_numpy(np.float64, na_value=np.nan)
    try:
        text = pa.array(cells, pa.string())
        if style.decimal == ".":
            missing = pc.is_in(pc.utf8_lower(text), pa.array(sorted(MISSING)))
            return pc.if_else(missing, None, text).cast(pa.float64()).to_numpy(zero_copy_only=False)
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        pass
    return parse_cells(texts(cells), style, lambda at: (at, 0))


def _scatter(folder: Path, shape: tuple[int, int], unnamed: int) -> tuple[Array, dict[int, int]]:
    """Return the entries in `folder` as a matrix on disk, and one row for each column that has conflicting values.

    Conflicts are ignored in the row `unnamed`, which collects the entries that name no row.
    """
    require_space(Location.of(folder), 9 * shape[0] * shape[1], "rearranging a long table")
    matrix = np.memmap(folder / "matrix", np.float64, "w+", shape=shape)
    filled = np.memmap(folder / "filled", bool, "w+", shape=shape)
    matrix[:] = np.nan
    repeats: dict[int, int] = {}
    for entries in _read_back(folder / "entries"):
        places = entries["row"], entries["column"]
        values, before = entries["value"], matrix[places]
        matrix[places] = values
        # A value may conflict with one from an earlier batch, or with one from this batch that overwrote it.
        again = (filled[places] & _differ(before, values)) | _differ(matrix[places], values)
        again &= places[0] != unnamed
        repeats.update(zip(places[1][again].tolist(), places[0][again].tolist(), strict=True))
        filled[places] = True
    return matrix, repeats


def _differ(one: Array, other: Array) -> Array:
    """Return where two arrays differ, with NaN equal to NaN. A protein's value may be repeated for each peptide."""
    return (one != other) & ~(np.isnan(one) & np.isnan(other))


def _read_back(path: Path) -> Iterator[Array]:
    """Yield the entries of a file in batches, and then delete the file."""
    with path.open("rb") as file:
        while len(entries := np.fromfile(file, _ENTRY, TILE_VALUES // 4)):
            yield entries
    path.unlink()
