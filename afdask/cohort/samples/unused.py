"""Keep the columns of the sample table that the user did not name, so that the checks can look for confounders."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from afdask.cohort.matching.identifiers import is_nameless
from afdask.errors import InputError
from afdask.formats.cells.columns import read_column
from afdask.formats.cells.missing import MISSING_NUMBER, is_missing_number
from afdask.formats.context import Context
from afdask.formats.grid import Stored, Table
from afdask.schema import Array, text_array, variables

MOST_NAMED_LEVELS = 12
_IDENTIFIER = re.compile(
    r"(?:.*[\W_])?(?:id|no|nr|num|number|(?:bar)?code|index|row|sample|subject|patient)|(?-i:.*[a-z]I[Dd])",
    re.IGNORECASE,
)
# Text is slow to read as dates or as numbers with units, so a column with more different cells is taken for levels.
_MOST_PARSED = 1000

_USUAL_GAPS = pa.array(["", "NA"], pa.large_string())
_PLAIN = re.compile(r"^-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$")
# A column's type, its value for each sample, and its levels.
_Read = tuple[str, Array, list[str]]


def unused_columns(table: Table, used: Iterable[int], rows: Array, context: Context) -> dict[str, xr.Variable]:
    """Return the cohort's variables that hold the columns other than `used`, for these rows of the table.

    Identifiers, free text, constants and columns that are mostly empty are left out. The result may be empty.
    """
    quiet, found = replace(context, is_quiet=True, notices=[]), {}
    for at in sorted(set(range(len(table.header))).difference(used)):
        title = table.header[at]
        if not is_nameless(title) and table.header.count(title) == 1:
            kind, values, levels = _read(table, at, rows, quiet)
            if _is_informative(title, kind, values):
                found[title] = kind, values, json.dumps(levels if len(levels) <= MOST_NAMED_LEVELS else [])
    if not found:
        return {}
    kinds, columns, names = zip(*found.values(), strict=True)
    kept = variables(unused_value=np.array(columns).T, unused_type=text_array(kinds), unused_levels=text_array(names))
    return kept | {"unused": xr.Variable("unused", text_array(found))}


def _read(table: Table, at: int, rows: Array, context: Context) -> _Read:
    """Return a column's type, its values and its levels. A few words among numbers count as gaps."""
    cells = pa.array(table.cells(at), pa.large_string()).take(rows)
    is_category = at in table.stored and bool(table.stored[at].levels)
    if not is_category and (numbers := _plain_numbers(cells)) is not None:
        return "number", np.where(np.isfinite(numbers), numbers, np.nan), []
    encoded = cells.dictionary_encode()
    codes, distinct = encoded.indices.to_numpy(), encoded.dictionary.to_numpy(zero_copy_only=False)
    if len(distinct) > _MOST_PARSED:
        return _levels(codes, distinct, np.array([cell.casefold() not in MISSING_NUMBER for cell in distinct]))
    alone = Table(table.name, [""], lambda _: distinct.tolist(), table.usual_mark, {0: table.stored.get(at, Stored())})
    try:
        column = read_column(alone, 0, np.arange(len(distinct)), distinct, "", context)
    except InputError:  # Its decimal mark is unclear, which matters only once it is named.
        return _levels(codes, distinct, distinct != "")
    if is_category or 10 * column.text.sum() > len(distinct) or not column.has_numbers:
        return _levels(codes, distinct, column.present)
    if column.quantity is not None and column.quantity.problem:
        return _levels(codes, distinct, column.present)
    numbers = np.where(np.isfinite(column.numbers), column.numbers, np.nan)[codes]
    return "date" if column.quantity is not None and column.quantity.is_date else "number", numbers, []


def _plain_numbers(cells: pa.Array) -> Array | None:
    """Return the cells as numbers, or None unless nearly all that are not missing are plainly written numbers."""
    if not any(map(_PLAIN.match, first := cells[:20].to_pylist())) and not all(map(is_missing_number, first)):
        return None
    with suppress(pa.ArrowInvalid):
        return pc.if_else(pc.is_in(cells, _USUAL_GAPS), None, cells).cast("float64").to_numpy(zero_copy_only=False)
    is_plain = pc.match_substring_regex(cells, _PLAIN.pattern)
    others = pc.value_counts(cells.filter(pc.invert(is_plain))).to_pylist()
    if 50 * sum(each["counts"] for each in others if not is_missing_number(each["values"])) > len(cells):
        return None
    return pc.if_else(is_plain, cells, None).cast("float64").to_numpy(zero_copy_only=False)


def _levels(codes: Array, distinct: Array, present: Array) -> _Read:
    """Return a column of levels, with each sample's value as the number of its level in sorted order.

    `codes` gives each sample's position among the `distinct` cells, of which those marked `present` are levels.
    """
    order = np.flatnonzero(present)[np.argsort(distinct[present])]
    numbers = np.full(len(distinct), np.nan)
    numbers[order] = np.arange(len(order))
    return "levels", numbers[codes], distinct[order].tolist()


def _is_informative(title: str, kind: str, values: Array) -> bool:
    """Return whether a column could explain anything: it must vary, and be known for half of the samples.

    Levels, and whole numbers titled like identifiers, must also be shared with another sample by a tenth of the
    samples.
    """
    known = values[~np.isnan(values)]
    if 2 * len(known) < len(values) or known.min() == known.max():
        return False
    if kind != "levels" and not (_IDENTIFIER.fullmatch(title) and (known == known.round()).all()):
        return True
    sizes = np.bincount(known.astype(int)) if kind == "levels" else np.unique(known, return_counts=True)[1]
    return bool(10 * sizes[sizes > 1].sum() >= len(values))
