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
from afdask.formats.cells.numbers import as_text, is_text, tidy
from afdask.formats.context import Context
from afdask.formats.files import PARQUET_ENDINGS, File, display_name, fetch, is_folder, reaching, reading
from afdask.formats.grid import TILE_VALUES, Cells, Corner, Grid, Labels, Place, Table, bands, require_few_rows
from afdask.formats.tables.frames import frame_table, parse_column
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


class Part(NamedTuple):
    """A file, and the columns that it does not store: for each title, the one value of all rows or their range."""

    file: File
    implied: dict[str, Any]

    def columns(self, table: pa.Table, first_row: int, wanted: list[_Column]) -> list[Any]:
        """Return these columns as Arrow arrays, given a table of the stored ones that starts at `first_row`."""
        found, places = [], table.schema.get_all_field_indices
        for title, repeat in wanted:
            if stored := places(title):
                found.append(table.column(stored[repeat]))
            elif isinstance(value := self.implied[title], range):
                found.append(pa.array(value[first_row : first_row + len(table)]))
            else:
                found.append(pa.repeat(value, len(table)))
        return found


def parquet_parts(folder: Location, name: str, context: Context) -> list[Part]:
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
    return [Part(fetch(path, context, by_range=True), keys) for path, keys in chosen]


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


def parquet_table(parts: list[Part], name: str) -> Table:
    """Load all the parts, and return them as one table."""
    tables = []
    with reading(name):
        for file, keys in parts:
            with file.unchanged():
                table = _open(file).read()
                table.validate(full=True)
            # Arrow restores an index that is a range from the metadata of one file, but not from those of several.
            index = _pandas_index(table.schema, len(table)) if len(parts) > 1 else {}
            part = Part(file, index | keys)
            for title in part.implied:
                if title not in table.column_names and not title.startswith(_UNNAMED):
                    table = table.append_column(title, part.columns(table, 0, [(title, 0)])[0])
            tables.append(table)
        if not sum(map(len, tables)):
            raise InputError(f"{name} has no rows. Check that it is the right file.")
        return frame_table(pa.concat_tables(tables, promote_options="permissive").to_pandas(), name)


class _Run(NamedTuple):
    """Row groups of one part that are read together. `rows` are the numbers of their rows within the part."""

    part: Part
    groups: list[int]
    rows: range

    def read(self, wanted: list[_Column], convert: Callable[[Any], Any] = lambda cells: cells) -> list[Any]:
        """Read these columns as Arrow arrays, and return the result of `convert` for each."""
        with self.part.file.unchanged():
            table = _reader(self.part.file).read_row_groups(self.groups, _titles(wanted), use_threads=False)
            table.validate(full=True)
            _require_rows(len(table), len(self.rows))
            return list(map(convert, self.part.columns(table, self.rows.start, wanted)))

    def bands(self, columns: Array) -> list[slice]:
        """Return slices that cut the columns into bands that are small enough to read at once."""
        return bands(columns, min(_BAND_COLUMNS, 2 * TILE_VALUES // len(self.rows)))


class ParquetGrid(Grid):
    """The grid of a Parquet table. It is read in bands of columns, so large row groups need no more memory."""

    place = Place.ANYWHERE

    def __init__(self, parts: list[Part], name: str, context: Context) -> None:
        self.name, self._decimal = name, context.decimal
        context.cleanup.callback(_readers.clear)
        self._parts: list[Part] = []
        self._runs: list[_Run] = []
        # The titles of the columns that some part stores as anything but float32.
        self._wider: set[str] = set()
        schema, indexes = None, []
        for file, keys in parts:
            with file.unchanged():
                own, about = _reader(file).schema_arrow, _reader(file).metadata
                heights = [about.row_group(group).num_rows for group in range(about.num_row_groups)]
                indexes.append(_pandas_index(own, about.num_rows))
            is_new = schema is None or not own.equals(schema)
            schema = own if schema is None else schema
            if (is_new and sorted(own.names) != sorted(schema.names)) or keys.keys() != parts[0].implied.keys():
                raise InputError(
                    f"{name}: {file.name} has other columns than {parts[0].file.name}. "
                    "Keep only the parts of one table in the folder."
                )
            if is_new:
                self._wider.update(field.name for field in own if not pa.types.is_float32(field.type))
            self._parts.append(Part(file, indexes[-1] | keys))
            self._runs += _runs(self._parts[-1], heights, min(len(own), _BAND_COLUMNS))
            if about.serialized_size > _PORTABLE_FOOTER_BYTES:
                self.place = Place.CLIENT
        assert schema is not None
        if not self._runs or not schema.names:
            raise InputError(f"{name} has no rows. Check that it is the right file.")
        if any(map(pa.types.is_nested, schema.types)):
            raise InputError(f"{name} has columns of lists or records. Save it with plain columns only.")
        implied = [
            title
            for title in self._parts[0].implied
            if title not in schema.names and all(part.implied.get(title) is not None for part in self._parts)
        ]
        self._wider.update(implied)
        titles = [*schema.names, *implied]
        repeats: dict[str, Iterator[int]] = defaultdict(itertools.count)
        self._columns = [(title, next(repeats[title])) for title in titles]
        levels = [titles.index(title) for title in indexes[0] if title in titles]
        self.index_column = levels[0] if levels else None
        self.key_columns = frozenset({*levels, *range(len(schema), len(titles))})
        self.header = ["" if title.startswith(_UNNAMED) else tidy(title) for title in titles]
        self.text_columns = sorted({*self._holding_text(schema), *self.key_columns})

    def expected_rows(self) -> int:
        return sum(len(run.rows) for run in self._runs)

    def pieces(self, labels: list[int], columns: Array) -> dict[Corner, Any]:
        require_few_rows(self.expected_rows(), self.name)
        names, values = self._by_title(labels), self._by_title(columns.tolist())
        return {
            (number, band.start): partial(
                _cells, run, [] if band.start else names, values[band], columns[band], self.name, self._decimal
            )
            for number, run in enumerate(self._runs)
            for band in run.bands(columns)
        }

    def row_batches(self, columns: list[int]) -> Generator[pd.DataFrame]:
        for part in self._parts:
            row, wanted = 0, self._by_title(columns)
            with part.file.unchanged():
                for batch in _open(part.file).iter_batches(2**17, columns=_titles(wanted), use_threads=False):
                    batch.validate(full=True)
                    found = zip(columns, part.columns(pa.table(batch), row, wanted), strict=True)
                    yield pd.DataFrame({at: cells.to_pandas() for at, cells in found})
                    row += len(batch)
                _require_rows(row, sum(len(run.rows) for run in self._runs if run.part is part))

    def dtype(self, columns: Array) -> Any:
        return np.float32 if self._wider.isdisjoint(_titles(self._by_title(columns.tolist()))) else np.float64

    def _holding_text(self, schema: pa.Schema) -> Iterator[int]:
        """Yield the columns not stored as numbers whose first values are not numbers either."""
        others = np.flatnonzero([not _is_numeric(kind) for kind in schema.types])
        run = self._runs[0]
        for columns in (others[band].tolist() for band in run.bands(others)):
            found = zip(columns, run.read(self._by_title(columns), lambda cells: _texts(cells[:200])), strict=True)
            yield from (at for at, cells in found if is_text(cells))

    def _by_title(self, columns: list[int]) -> list[_Column]:
        """Return the keys by which Arrow finds the columns that have these numbers."""
        return [self._columns[at] for at in columns]


def _titles(columns: list[_Column]) -> list[str]:
    return list(dict.fromkeys(title for title, _ in columns))


def _cells(run: _Run, labels: list[_Column], values: list[_Column], columns: Array, name: str, decimal: Any) -> Cells:
    """Open one piece: read its `labels` now, and its `values`, which are these `columns` of the grid, on demand."""

    def numbers(_: Array) -> Array:
        found = zip(run.read(values, _as_numpy), columns, strict=True)
        return np.array([parse_column(own, name, decimal, at) if own.dtype == object else own for own, at in found]).T

    return Cells(numbers, Labels(run.read(labels, _texts)) if labels else None)


def _as_numpy(cells: Any) -> Array:
    """Return an Arrow array of numbers as floats, and any other as objects."""
    if not _is_numeric(cells.type):
        return np.array(cells.to_pylist(), object)
    return np.asarray(cells if cells.type in (pa.float32(), pa.float64()) else cells.cast(pa.float64(), safe=False))


def _require_rows(found: int, announced: int) -> None:
    if found != announced:
        raise ValueError(f"it announces {announced:,} rows where it has {found:,}")


def _texts(cells: Any) -> list[str]:
    """Return an Arrow array as tidy text."""
    return list(map(as_text, cells.to_pylist()))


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


def _runs(part: Part, heights: list[int], width: int) -> Iterator[_Run]:
    """Yield runs of row groups that together are small enough to read at once, `width` columns at a time."""
    groups: list[int] = []
    start = stop = 0
    for group, height in enumerate(heights):
        if groups and ((stop - start + height) * width > TILE_VALUES or len(groups) * width >= _READ_CHUNKS):
            yield _Run(part, groups, range(start, stop))
            groups, start = [], stop
        if height:
            groups.append(group)
            stop += height
    if groups:
        yield _Run(part, groups, range(start, stop))
