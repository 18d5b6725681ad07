"""These functions turn R's matrices and data frames, as rdata parses them, into DataFrames.

rdata's own conversion would lose columns that share a name, the shape of a matrix of text, and dates.
"""

import sys
import threading
import warnings
from contextlib import suppress
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, RObjectInfo, RObjectType, parse_data

from afdask.formats.grid import MAX_ROWS, Stored
from afdask.formats.tables.labelled import StoredFrame, with_labels

_VECTORS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.STR)
# The parser calls itself once for each object of a workspace.
DEEPEST_CALLS = 200_000
_parsing = threading.Lock()


def parse(data: bytes) -> RObject:
    """Return the object in an unpacked R file. The object of a workspace is a pairlist.

    R stores some vectors in a compact form, called ALTREP. rdata's own constructors for these would cut a descending
    sequence short, expand a sequence that nobody reads, and spell numbers differently from R.
    """
    constructors: dict[bytes, Any] = {
        **DEFAULT_ALTREP_MAP,
        b"compact_intseq": partial(_sequence, RObjectType.INT),
        b"compact_realseq": partial(_sequence, RObjectType.REAL),
        b"deferred_string": _as_character,
        b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"],
    }
    with _parsing, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About the file's extension, which says nothing here.
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(max(limit, DEEPEST_CALLS))
        try:
            return parse_data(data, altrep_constructor_dict=constructors).object
        finally:
            sys.setrecursionlimit(limit)


def _sequence(kind: RObjectType, state: RObject) -> tuple[RObjectInfo, Any]:
    """Return a compact sequence, such as 1:n, as a range, which takes no memory."""
    count, start, step = map(int, state.value)
    return RObjectInfo(kind, False, False, False, 0, 0), range(start, start + count * step, step)


def _as_character(state: RObject) -> tuple[RObjectInfo, Any]:
    """Return the text of numbers whose conversion by ``as.character`` R had put off."""
    numbers, scipen = state.value
    penalty = np.inf if numbers.info.type == RObjectType.INT else scipen.value[0]
    cells = [None if number != number else _spelled(number, penalty) for number in _values(numbers).tolist()]
    return RObjectInfo(RObjectType.STR, False, False, False, 0, 0), np.array(cells, object)


def _spelled(number: float, penalty: float) -> str:
    """Return a number as R spells it: up to 15 digits, with an exponent if that saves over `penalty` characters."""
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded, trim="-") if abs(number) < 1e15 else f"{number:.0f}"
    short = np.format_float_scientific(rounded, trim="-")
    return short if len(fixed) - len(short) > penalty else fixed


def pairs(node: RObject | None) -> dict[str, RObject]:
    """Return the parts of a pairlist, in which R keeps attributes and the objects of a workspace."""
    found = {}
    while node is not None and node.info.type == RObjectType.LIST:
        if node.tag is not None:
            found[_string(_resolved(node.tag).value) or ""] = _resolved(node.value[0])
        node = node.value[1]
    return found


def attribute(node: RObject, name: str, encoding: str | None = None) -> list[Any]:
    """Return an attribute that is a vector, or an empty list if there is none."""
    found = pairs(node.attributes).get(name)
    return list(_values(found, encoding)) if found is not None and found.info.type in _VECTORS else []


def kind(node: RObject) -> str:
    """Return "matrix", "data frame" or "list", or else the object's class."""
    classes = attribute(node, "class")
    if node.info.type in _VECTORS and len(attribute(node, "dim")) == 2:
        return "matrix"
    if node.info.type == RObjectType.VEC:
        return "data frame" if "data.frame" in classes else "list"
    if classes:
        return str(classes[0])
    return "vector" if node.info.type in _VECTORS else "object"


def elements(node: RObject, encoding: str | None = None) -> list[tuple[str, RObject]]:
    """Return the parts of a list, or the columns of a data frame, with their names."""
    names = attribute(node, "names", encoding) or [""] * len(node.value)
    return [(name or "", _resolved(part)) for name, part in zip(names, node.value, strict=True)]


def to_frame(node: RObject, encoding: str | None) -> StoredFrame:
    """Return a matrix or a data frame. Where R has no names, rows and columns are numbered from 0."""
    if kind(node) == "matrix":
        sides = pairs(node.attributes).get("dimnames")
        named = [None, None] if sides is None else [side for _, side in elements(sides)]
        rows, columns = (_values(side, encoding) if side and side.info.type in _VECTORS else None for side in named)
        values = _values(node, encoding).reshape(attribute(node, "dim"), order="F")
        return pd.DataFrame(values, rows, columns, copy=False), {}
    parts, nested = [], []
    for title, part in elements(node, encoding):
        if part.info.type in _VECTORS and attribute(part, "dim")[1:] in ([], [1]):
            parts.append((title, part))
        else:
            nested.append(title)
    if len({len(part.value) for _, part in parts}) > 1:
        raise ValueError("the columns of a data frame differ in length")
    found = [(title, *_column(part, encoding)) for title, part in parts]
    columns = [column.rename(title) for title, column, _ in found]
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    rows = attribute(node, "row.names", encoding)  # Automatic ones are stored as NA and their number.
    if len(rows) == len(frame) > 0 and not pd.isna(rows[0]):
        frame = frame.set_axis(rows)
    frame.attrs["unread"] = nested
    return frame, {at: own for at, (_, _, own) in enumerate(found) if own is not None}


def _column(node: RObject, encoding: str | None) -> tuple[pd.Series, Stored | None]:
    """Return a column of a data frame as its R class means it, with what its dtype cannot record."""
    values, classes = _values(node, encoding), attribute(node, "class")
    if "factor" in classes:
        levels = attribute(node, "levels", encoding)
        cells = np.array([None, *levels], object)[np.nan_to_num(values).astype(int)]
        return pd.Series(pd.Categorical(cells, pd.Series(levels).dropna().unique(), "ordered" in classes)), None
    if "integer64" in classes:
        whole = values.view(np.int64)  # R keeps these integers in the bits of doubles, and the lowest stands for NA.
        return pd.Series(whole, dtype="Int64").mask(whole == np.iinfo(np.int64).min), None
    if "Date" in classes:
        return _moments(86_400.0 * values), None
    if "POSIXct" in classes:
        with suppress(LookupError, ValueError, OSError, OverflowError):  # The zone is absent, empty or unknown.
            zone = ZoneInfo(attribute(node, "tzone")[0] or "")
            return _moments(values).dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None), None
        return _moments(values), Stored(notice="has date-times without a known time zone, which were read in UTC.")
    if node.info.type == RObjectType.LGL:
        return pd.Series(values).map({0: "FALSE", 1: "TRUE"}), None
    column = pd.Series(values)
    if "haven_labelled" in classes and (labels := pairs(node.attributes).get("labels")) is not None:
        column = column.mask(column.isin(attribute(node, "na_values")))
        if span := attribute(node, "na_range"):
            column = column.mask(column.between(*span))
        names = attribute(labels, "names", encoding)
        return with_labels(column, dict(zip(_values(labels, encoding), names, strict=False)))
    return column, None


def _moments(seconds: Any) -> pd.Series:
    """Return seconds since 1970 as date-times. Those outside the years 5 to 9999, such as Inf, are missing."""
    return pd.Series(np.where((seconds > -6.2e10) & (seconds < 2.5341e11), seconds, np.nan).astype("datetime64[s]"))


def _values(node: RObject, encoding: str | None = None) -> Any:
    """Return an R vector as a NumPy array, in which NA is NaN among numbers and None among text."""
    value = node.value
    if isinstance(value, range):
        if len(value) > MAX_ROWS:
            raise ValueError(f"a sequence has {len(value):,} values, but the limit is {MAX_ROWS:,}")
        return np.arange(value.start, value.stop, value.step).astype(
            int if node.info.type == RObjectType.INT else float
        )
    if isinstance(value, list):
        return np.array([_string(part, encoding) for part in value], object)
    return np.where(value.mask, np.nan, value.data) if np.ma.isMaskedArray(value) else value


def _string(node: RObject, encoding: str | None = None) -> str | None:
    """Return an R string, or None for NA. Text that is neither Latin-1 by its mark nor UTF-8 is read in `encoding`."""
    if node.value is None:
        return None
    try:
        return str(node.value.decode("latin-1" if node.info.gp & CharFlags.LATIN1 else "utf-8"))
    except UnicodeError:
        return str(node.value.decode(encoding or "cp1252", errors="replace"))


def _resolved(node: RObject) -> RObject:
    """Return the object that a reference points to, or the node itself if it is no reference."""
    return node.referenced_object or node
