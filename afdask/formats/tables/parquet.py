"""This file reads Parquet as a grid or as a table, from one file or from a folder of parts with different rows.

Two kinds of column are not in the parts themselves: the keys in the names of Hive-style folders, and a pandas index
that is a range.
"""

import itertools
import re
import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from afdask.errors import InputError, size_text, some
from afdask.formats.cells.numbers import is_text, texts, tidy
from afdask.formats.context import Context
from afdask.formats.files import PARQUET_ENDINGS, File, display_name, fetch, is_folder, reaching, reading
from afdask.formats.grid import (
    BATCH_ROWS,
    TILE_VALUES,
    Cells,
    Corner,
    Grid,
    Labels,
    Place,
    Table,
    bands,
    parse_column,
    require_few_rows,
)
from afdask.formats.tables.frames import frame_table
from afdask.schema import Array
from afdask.storage.location import Location

# The most columns, and the most column chunks, that one read takes.
_BAND_COLUMNS, _READ_CHUNKS = 2048, 2**14
# Arrow holds the footer, which describes each column of each row group, in about eight times its size.
MAX_FOOTER_BYTES = 400_000_000
# Workers may have little memory, so a file with a larger footer than this is read by the client.
_PORTABLE_FOOTER_BYTES = 30_000_000
_MOST_BARE_LEVELS = 3
# Hive, Athena and Trino give their parts no extension.
_HIVE_PART = re.compile(r"\d{6,}_[\w-]+|part[\w-]+")
_UNNAMED = ("__index_level_", "__null_dask_index__", "Unnamed: 0")
# The file that each thread of this process opened last, since a footer can take longer to parse than a piece.
_readers: dict[int, tuple[File, pq.ParquetFile]] = {}
_opening = threading.Lock()
# Arrow chooses columns by name, so each is known by its title and by how many before it share that.
_Column = tuple[str, int]
# The files of a table, each with the keys of its partition.
_Files = dict[File, dict[str, str]]


def parquet_files(folder: Location, name: str, context: Context) -> _Files:
    """Return the Parquet files in a folder and in its partitions, in the order of the numbers in their names."""
    with reaching(folder):
        files = list(_files(folder, {}))
        chosen = [(path, keys) for path, keys in files if display_name(path).lower().endswith(PARQUET_ENDINGS)]
        chosen = chosen or [(path, keys) for path, keys in files if _HIVE_PART.fullmatch(display_name(path))]
        if not chosen:
            raise InputError(
                f"{folder} is a folder, but neither a Zarr store nor the parts of a Parquet table. It holds "
                f"{some(sorted(folder.names()))}. Give the path of the file itself."
            )
    if others := sorted({display_name(path) for path, _ in files} - {display_name(path) for path, _ in chosen}):
        context.warn(f"{name}: files that are not named as Parquet went unread: {some(others)}.")
    return {fetch(path, context, by_range=True): keys for path, keys in chosen}


def _files(folder: Location, keys: dict[str, str]) -> Iterator[tuple[Location, dict[str, str]]]:
    """Yield each file below a folder, with the partition keys that the folders above the file give.

    A partition's folder is named ``key=value``. Where a folder holds only folders, their names may be bare values.
    """
    entries = [entry for entry in folder.names() if "=" in entry or not entry.startswith(("_", "."))]
    entries.sort(key=lambda entry: re.sub(r"\d+", lambda digits: digits[0].zfill(20), entry))
    bare = len(keys) < _MOST_BARE_LEVELS and all(is_folder(folder / entry) for entry in entries)
    for entry in entries:
        if bare or ("=" in entry and is_folder(folder / entry)):
            key, value = map(unquote, entry.split("=", 1) if "=" in entry else (f"folder {len(keys) + 1}", entry))
            yield from _files(folder / entry, {**keys, key: "" if value == "__HIVE_DEFAULT_PARTITION__" else value})
        else:
            yield folder / entry, keys


def parquet_table(files: _Files, name: str) -> Table:
    """Load all the files, and return them as one table."""
    tables = []
    for file, keys in files.items():
        with file.unchanged():
            table = _open(file).read()
            # Arrow restores an index that is a range from the metadata of one file, but not from those of several.
            index = _pandas_index(table.schema, len(table)) if len(files) > 1 else {}
            implied = {title: value for title, value in (index | keys).items() if not title.startswith(_UNNAMED)}
            tables.append(_completed(table, implied, 0))
    if not sum(map(len, tables)):
        raise InputError(f"{name} has no rows. Check that it is the right file.")
    with reading(name):
        return frame_table(pa.concat_tables(tables, promote_options="permissive").to_pandas(), name)


def _completed(table: pa.Table, implied: dict[str, Any], first_row: int) -> pa.Table:
    """Check rows of a file from `first_row` on, and add the `implied` columns: each has one value, or is a range."""
    table.validate(full=True)
    for title, value in implied.items():
        if value is not None and not table.schema.get_all_field_indices(title):
            is_range, rows = isinstance(value, range), len(table)
            cells = pa.array(value[first_row : first_row + rows]) if is_range else pa.repeat(value, rows)
            table = table.append_column(title, cells)
    return table


class _Run(NamedTuple):
    """Row groups of one file that are read together. `rows` are the numbers of their rows within the file."""

    file: File
    implied: dict[str, Any]
    groups: list[int]
    rows: range

    def read(self, wanted: list[_Column], convert: Callable[[Any], Any], height: int = 0) -> Iterator[list[Any]]:
        """Yield the result of `convert` for each of these Arrow columns: once, or for each batch of `height` rows."""
        titles, row = list(dict.fromkeys(title for title, _ in wanted)), self.rows.start
        implied = {title: value for title, value in self.implied.items() if title in titles}
        with self.file.unchanged():
            reader = _reader(self.file)
            if height:
                tables: Any = map(pa.table, reader.iter_batches(height, self.groups, titles, use_threads=False))
            else:
                tables = [reader.read_row_groups(self.groups, titles, use_threads=False)]
            for table in tables:
                table = _completed(table, implied, row)
                places, row = table.schema.get_all_field_indices, row + len(table)
                yield [convert(table.column(places(title)[repeat])) for title, repeat in wanted]
            if row != self.rows.stop:
                raise ValueError(f"it announces {self.rows.stop:,} rows where it has {row:,}")

    def bands(self, columns: Array) -> list[slice]:
        """Return slices that cut the columns into bands that are small enough to read at once."""
        return bands(columns, min(_BAND_COLUMNS, 2 * TILE_VALUES // len(self.rows)))

    def open(self, labels: list[_Column], values: list[_Column], columns: Array, name: str, decimal: Any) -> Cells:
        """Open one piece: read its `labels` now, and its `values`, which are these `columns` of the grid, on demand."""

        def numbers(unused: Array) -> Array:
            (found,) = self.read(values, _as_numpy)
            parsed = (
                parse_column(own, at, unused, name, decimal) if own.dtype == object else own
                for own, at in zip(found, columns, strict=True)
            )
            return np.array(list(parsed)).T

        return Cells(numbers, Labels(*self.read(labels, texts)) if labels else None)


class ParquetGrid(Grid):
    """The grid of a Parquet table. It is read in bands of columns, so large row groups need no more memory."""

    place = Place.ANYWHERE

    def __init__(self, files: _Files, name: str, context: Context) -> None:
        self.name, self._decimal = name, context.decimal
        context.cleanup.callback(_readers.clear)
        self._runs: list[_Run] = []
        first, schemas, indexes = next(iter(files)), list[pa.Schema](), []
        for file, keys in files.items():
            with file.unchanged():
                schema, about = _reader(file).schema_arrow, _reader(file).metadata
                heights = [about.row_group(group).num_rows for group in range(about.num_row_groups)]
                indexes.append(_pandas_index(schema, about.num_rows))
            if not schemas or not schema.equals(schemas[-1]):
                schemas.append(schema)
            is_other = schema is schemas[-1] and sorted(schema.names) != sorted(schemas[0].names)
            if is_other or keys.keys() != files[first].keys():
                raise InputError(
                    f"{name}: {file.name} has other columns than {first.name}. "
                    "Keep only the parts of one table in the folder."
                )
            self._runs += (
                _Run(file, indexes[-1] | keys, *own) for own in _runs(heights, min(len(schema), _BAND_COLUMNS))
            )
            if about.serialized_size > _PORTABLE_FOOTER_BYTES:
                self.place = Place.CLIENT
        stored, kinds = schemas[0].names, schemas[0].types
        if not self._runs or not stored:
            raise InputError(f"{name} has no rows. Check that it is the right file.")
        if any(map(pa.types.is_nested, kinds)):
            raise InputError(f"{name} has columns of lists or records. Save it with plain columns only.")
        implied = [
            title for title in self._runs[0].implied if all(run.implied.get(title) is not None for run in self._runs)
        ]
        titles = stored + [title for title in implied if title not in stored]
        # The titles of the columns that some file stores as anything but float32.
        self._wider = {field.name for own in schemas for field in own if field.type != pa.float32()}.union(implied)
        repeats: dict[str, Iterator[int]] = defaultdict(itertools.count)
        self._columns = [(title, next(repeats[title])) for title in titles]
        levels = [titles.index(title) for title in indexes[0] if title in titles]
        self.index_column, self.key_columns = next(iter(levels), None), [*levels, *range(len(stored), len(titles))]
        self.header = ["" if title.startswith(_UNNAMED) else tidy(title) for title in titles]
        self.text_columns = sorted({*self._holding_text(kinds), *self.key_columns})
        self.estimated_rows = sum(len(run.rows) for run in self._runs)

    def pieces(self, labels: list[int], columns: Array) -> dict[Corner, Any]:
        require_few_rows(self.estimated_rows, self.name)
        names, values = self._by_title(labels), self._by_title(columns.tolist())
        return {
            (number, band.start): partial(
                run.open, [] if band.start else names, values[band], columns[band], self.name, self._decimal
            )
            for number, run in enumerate(self._runs)
            for band in run.bands(columns)
        }

    def row_batches(self, columns: list[int]) -> Generator[pd.DataFrame]:
        for run in self._runs:
            for found in run.read(self._by_title(columns), lambda cells: cells.to_pandas(), BATCH_ROWS):
                yield pd.DataFrame(dict(zip(columns, found, strict=True)))

    def is_float32(self, columns: Array) -> bool:
        return self._wider.isdisjoint(title for title, _ in self._by_title(columns.tolist()))

    def _holding_text(self, kinds: list[pa.DataType]) -> Iterator[int]:
        """Yield the columns not stored as numbers whose first values are not numbers either."""
        others, run = np.flatnonzero([not _is_numeric(kind) for kind in kinds]), self._runs[0]
        for columns in (others[band].tolist() for band in run.bands(others)):
            (found,) = run.read(self._by_title(columns), lambda cells: is_text(texts(cells[:200])))
            yield from itertools.compress(columns, found)

    def _by_title(self, columns: list[int]) -> list[_Column]:
        return [self._columns[at] for at in columns]


def _as_numpy(cells: Any) -> Array:
    """Return an Arrow array of numbers as floats, and any other as objects."""
    if not _is_numeric(cells.type):
        return np.array(cells.to_pylist(), object)
    return np.asarray(cells if cells.type in (pa.float32(), pa.float64()) else cells.cast(pa.float64(), safe=False))


def _is_numeric(kind: pa.DataType) -> bool:
    types = pa.types
    return bool(types.is_floating(kind) or types.is_integer(kind) or types.is_boolean(kind) or types.is_null(kind))


def _pandas_index(schema: pa.Schema, rows: int) -> dict[str, range | None]:
    """Return the levels of the index that pandas saved: None for a stored column, and a range for any other."""
    levels: dict[str, range | None] = {}
    for level in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(level, str):
            levels[level] = None
            continue
        numbers = range(level["start"], level["stop"], level["step"])
        if len(numbers) == rows and (level["name"] is not None or numbers != range(rows)):
            levels[_UNNAMED[0] if level["name"] is None else str(level["name"])] = numbers
    return levels


def _reader(file: File) -> pq.ParquetFile:
    """Return this thread's reader of the file. The threads share one parsed footer."""
    with _opening:
        thread = threading.get_ident()
        held, reader = _readers.get(thread, (None, None))
        if held != file:
            footer = next((other.metadata for same, other in list(_readers.values()) if same == file), None)
            reader = _open(file, footer)
            _readers[thread] = file, reader
        return reader


def _open(file: File, footer: Any = None) -> pq.ParquetFile:
    """Open a Parquet file, unless its footer is too large for memory. A `footer` that is given is not parsed again."""
    stream = pa.OSFile(bytes(file.path)) if file.location.is_local else file.stream()
    stream.seek(max(0, file.size - 8))
    tail = stream.read(8)
    size = int.from_bytes(tail[:4], "little")
    if tail[4:] == b"PAR1" and MAX_FOOTER_BYTES < size < file.size:
        raise InputError(
            f"{file.name} has so many columns and row groups that their description takes {size_text(size)}, and the "
            f"limit is {size_text(MAX_FOOTER_BYTES)}. Save it with its longer side in rows and larger row groups."
        )
    limits = {"thrift_string_size_limit": MAX_FOOTER_BYTES, "thrift_container_size_limit": MAX_FOOTER_BYTES // 50}
    return pq.ParquetFile(stream, metadata=footer, pre_buffer=False, **limits)


def _runs(heights: list[int], width: int) -> Iterator[tuple[list[int], range]]:
    """Yield row groups that together are small enough to read at once, `width` columns at a time, and their rows."""
    groups: list[int] = []
    start = stop = 0
    for group, height in enumerate(heights):
        if groups and ((stop - start + height) * width > TILE_VALUES or len(groups) * width >= _READ_CHUNKS):
            yield groups, range(start, stop)
            groups, start = [], stop
        if height:
            groups.append(group)
            stop += height
    if groups:
        yield groups, range(start, stop)
