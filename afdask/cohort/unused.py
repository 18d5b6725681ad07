"""The columns of the sample table that the user did not name. The cohort keeps them for the checks."""

import json
import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from afdask.cohort.identifiers import is_nameless
from afdask.errors import InputError
from afdask.formats.columns import read_column
from afdask.formats.context import Context
from afdask.formats.grid import Table
from afdask.formats.missing import MISSING_NUMBER
from afdask.schema import Array, text_array, variables

MOST_NAMED_LEVELS = 12
_IDENTIFIER = re.compile(
    r"(?:.*[\W_])?(?:id|no|nr|num|number|(?:bar)?code|index|row|sample|subject|patient)|(?-i:.*[a-z]I[Dd])",
    re.IGNORECASE,
)
# Text is slow to read as dates or as numbers with units, so a column with more different cells is taken for levels.
_MOST_PARSED = 1000

_Read = tuple[str, Array, list[str]]


def unused_columns(table: Table, used: Iterable[int], rows: Array, context: Context) -> dict[str, xr.Variable]:
    """Return the variables that hold the other columns for these rows, or none if there is no such column.

    Identifiers, free text, constants and columns that are mostly empty are left out.
    """
    quiet, found = replace(context, is_quiet=True, notices=[]), {}
    for at in sorted(set(range(len(table.header))).difference(used)):
        title = table.header[at]
        if not is_nameless(title) and table.header.count(title) == 1:
            kind, values, levels = _read(table, at, rows, quiet)
            if _is_telling(title, kind, values):
                found[title] = kind, values, json.dumps(levels if len(levels) <= MOST_NAMED_LEVELS else [])
    if not found:
        return {}
    kinds, columns, names = zip(*found.values(), strict=True)
    kept = variables(unused_value=np.array(columns).T, unused_type=text_array(kinds), unused_levels=text_array(names))
    return kept | {"unused": xr.Variable("unused", text_array(found))}


def _read(table: Table, at: int, rows: Array, context: Context) -> _Read:
    """Return a column's type, its values and its levels. A few words among numbers count as gaps."""
    cells = np.array(table.cells(at), object)[rows]
    is_category = at in table.stored and bool(table.stored[at].levels)
    if not is_category and (numbers := _plain_numbers(cells)) is not None:
        return "number", numbers, []
    codes, distinct = pd.factorize(cells)
    if len(distinct) > _MOST_PARSED:
        return _levels(codes, distinct, np.array([cell.casefold() not in MISSING_NUMBER for cell in distinct]))
    try:
        column = read_column(table, at, rows[np.unique(codes, return_index=True)[1]], distinct, "", context)
    except InputError:  # Its decimal mark is unclear, which matters only once it is named.
        return _levels(codes, distinct, distinct != "")
    if is_category or 10 * column.text.sum() > len(distinct) or not column.has_numbers:
        return _levels(codes, distinct, column.present)
    if column.quantity is not None and column.quantity.problem:
        return _levels(codes, distinct, column.present)
    numbers = np.where(np.isfinite(column.numbers), column.numbers, np.nan)[codes]
    return "date" if column.quantity is not None and column.quantity.is_date else "number", numbers, []


def _plain_numbers(cells: Array) -> Array | None:
    """Return the cells as numbers, quickly, if nearly all that are not missing are written plainly."""
    for part in (cells[:100], cells):  # The first cells spare most columns of text the rest.
        numbers = np.asarray(pd.to_numeric(part, errors="coerce"), np.float64)
        odd = pd.Series(part[np.isnan(numbers)], dtype=object).value_counts() if np.isnan(numbers).any() else {}
        if 50 * sum(count for cell, count in odd.items() if cell.casefold() not in MISSING_NUMBER) > len(part):
            return None
    return np.where(np.isfinite(numbers), numbers, np.nan) if not np.isnan(numbers).all() else None


def _levels(codes: Array, distinct: Array, present: Array) -> _Read:
    """Return the sorted levels among the `distinct` cells that are `present`, and each sample's level."""
    order = np.flatnonzero(present)[np.argsort(distinct[present])]
    numbers = np.full(len(distinct), np.nan)
    numbers[order] = np.arange(len(order))
    return "levels", numbers[codes], distinct[order].tolist()


def _is_telling(title: str, kind: str, values: Array) -> bool:
    known = values[~np.isnan(values)]
    if 2 * len(known) < len(values) or known.min() == known.max():
        return False
    if kind != "levels" and not (_IDENTIFIER.fullmatch(title) and (known == known.round()).all()):
        return True
    sizes = np.unique(known, return_counts=True)[1]
    return bool(10 * sizes[sizes > 1].sum() >= len(values))
