"""Tab-separated text that R, pandas and spreadsheets all read as it was meant."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from dask.delayed import Delayed

from afdask.runtime.graphs import tasks
from afdask.schema import Array, text_array
from afdask.storage.location import Location

_STARTS_A_FORMULA = r"^\s*[=+\-@]"
_HARMLESS = r"^\s*([+\-]|[+\-](\d+\.?\d*|\.\d+)([eE][+\-]?\d+)?)\s*$"
_NEEDS_QUOTES = r'[\t\r\n"]'


def tsv_bytes(frame: pd.DataFrame) -> bytes:
    """Return the columns of `frame`, without its index, as tab-separated UTF-8 text.

    Numbers keep all their digits, truth values are TRUE and FALSE, and missing values are NA. Text that a
    spreadsheet would run as a formula gets a leading apostrophe.
    """
    return _text(_batch(frame), header=True)


def tsv_pieces(blocks: Iterable[Mapping[str, Array]], scratch: Location) -> list[Delayed]:
    """Return lazy pieces of text that join into `tsv_bytes` of a large table, which arrives as `blocks` of rows.

    The blocks are written to the file `scratch`. A task reads one and turns its numbers into digits, the slow part.
    """
    places = []
    with scratch.writing() as file:
        for batch in map(_batch, blocks):
            start = file.tell()
            with pa.ipc.new_stream(file, batch.schema) as stream:
                stream.write(batch)
            places.append((scratch, start, file.tell()))
    return tasks("Table", _piece, places)


def _piece(file: Location, start: int, end: int) -> bytes:
    return _text(pa.ipc.open_stream(file.read_bytes(start, end)).read_next_batch(), header=start == 0)


def _batch(columns: Mapping[str, Array] | pd.DataFrame) -> pa.RecordBatch:
    return pa.record_batch([_column(np.asarray(values)) for _, values in columns.items()], list(map(str, columns)))


def _text(batch: pa.RecordBatch, header: bool) -> bytes:
    lines = ["\t".join(_cells(pa.array(batch.schema.names)).to_pylist()).encode()] if header else []
    rows = pc.binary_join_element_wise(*map(_cells, batch.columns), "\t")
    if len(rows):
        lines.append(pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "\n")[0].as_buffer())
    return b"\n".join([*lines, b""])


def _column(values: Array) -> pa.Array:
    """Return a column as numbers, truth values or text, with a null for each missing value."""
    if values.dtype.kind in "biuf":
        return pa.array(values, from_pandas=True)
    if pd.api.types.infer_dtype(values, skipna=False) == "string":
        return pa.array(values, pa.string())
    return pa.array(text_array(values), pa.string(), mask=pd.isna(values))


def _cells(column: pa.Array) -> pa.Array:
    """Return the text of each cell of a column, quoted where necessary."""
    if column.type == pa.bool_():
        return pc.if_else(column, "TRUE", "FALSE")
    text = column.cast(pa.string()).fill_null("NA")
    if column.type != pa.string():
        return text
    formula = pc.and_not(pc.match_substring_regex(text, _STARTS_A_FORMULA), pc.match_substring_regex(text, _HARMLESS))
    text = pc.if_else(formula, pc.binary_join_element_wise("'", text, ""), text)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, _NEEDS_QUOTES), quoted, text)
