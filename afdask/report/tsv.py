"""Tab-separated text that R, pandas and spreadsheets all read as it was meant."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dask.delayed import Delayed

from afdask.runtime.graphs import tasks
from afdask.schema import Array, text_array
from afdask.storage.location import Location
from afdask.storage.streams import writing

_STARTS_A_FORMULA = r"^\s*[=+\-@]"
_HARMLESS = r"^\s*([+\-]|[+\-](\d+\.?\d*|\.\d+)([eE][+\-]?\d+)?)\s*$"
_NEEDS_QUOTES = r'[\t\r\n"]'


def tsv_bytes(frame: pd.DataFrame) -> bytes:
    """Return the columns of `frame`, without its index, as tab-separated UTF-8 text.

    Numbers keep all their digits, truth values are TRUE and FALSE, and missing values are NA. Text that a
    spreadsheet would run as a formula gets a leading apostrophe.
    """
    return _text(frame, header=True)


def tsv_pieces(
    arrays: dict[str, Array], columns: Callable[[dict[str, Array]], Any], blocks: Iterable[Array], scratch: Location
) -> list[Delayed]:
    """Return lazy pieces of text that join into `tsv_bytes` of a large table.

    Each of the `blocks` holds the positions of some rows of the `arrays`. Those rows are written to the file `scratch`.
    A task reads them, makes their `columns`, and turns the numbers into digits, which is the slow part.
    """
    shapes = {name: values.shape[1:] for name, values in arrays.items()}
    lists = (pa.FixedSizeListArray.from_arrays(_column(each.ravel()), each[:1].size) for each in arrays.values())
    whole, arguments = pa.record_batch(list(lists), list(arrays)), []
    with writing(scratch) as file:
        for rows in blocks:
            start = file.tell()
            with pa.ipc.new_stream(file, whole.schema) as stream:
                stream.write(whole.take(rows))
            arguments.append((scratch, start, file.tell(), shapes, columns))
    return tasks("Table", _piece, arguments)


def _piece(file: Location, start: int, end: int, shapes: dict[str, Any], columns: Callable[..., Any]) -> bytes:
    """Return the text of the block of rows that lies between the bytes `start` and `end` of the scratch file."""
    block = pa.ipc.open_stream(file.read_bytes(start, end)).read_next_batch()
    arrays = {name: np.asarray(block[name].flatten()).reshape(-1, *shape) for name, shape in shapes.items()}
    return _text(columns(arrays), header=start == 0)


def _text(columns: Any, header: bool) -> bytes:
    lines = ["\t".join(_cells(text_array(columns)).to_pylist()).encode()] if header else []
    rows = pc.binary_join_element_wise(*(_cells(np.asarray(values)) for _, values in columns.items()), "\t")
    if len(rows):
        lines.append(pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "\n")[0].as_buffer())
    return b"\n".join([*lines, b""])


def _column(values: Array) -> pa.Array:
    if values.dtype.kind in "biuf":
        return pa.array(values)
    if pd.api.types.infer_dtype(values, skipna=False) == "string":
        return pa.array(values, pa.large_string())
    return pa.array(text_array(values), pa.large_string(), mask=pd.isna(values))


def _cells(values: Array) -> pa.Array:
    """Return the text of each cell of a column, quoted where necessary."""
    if values.dtype.kind == "b":
        return pc.if_else(pa.array(values), "TRUE", "FALSE")
    if values.dtype.kind in "iuf":
        return pa.array(values, from_pandas=True).cast(pa.string()).fill_null("NA")
    text = _column(values).cast(pa.string()).fill_null("NA")
    formula = pc.and_not(pc.match_substring_regex(text, _STARTS_A_FORMULA), pc.match_substring_regex(text, _HARMLESS))
    text = pc.if_else(formula, pc.binary_join_element_wise("'", text, ""), text)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, _NEEDS_QUOTES), quoted, text)
