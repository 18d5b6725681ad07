"""Files of raw numbers, and Zarr arrays made of them, which tasks write and read a block at a time."""

import json
import math
import os
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from afdask.schema import Array
from afdask.storage.location import Location, read_ranges

T = TypeVar("T")

# From an object store, a task fetches up to so many bytes, and so many chunks, before it needs them.
_AHEAD_BYTES, _MOST_AHEAD = 2**24, 8
_MAP_FROM_BYTES = 2**20
# Python keeps a file descriptor for each memory map, and a process may be allowed only 256.
_MOST_MAPS = 64
_maps: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()


def read_values(file: Location, dtype: Any, start: int = 0, stop: int | None = None) -> Array:
    """Return the values `start` to `stop` of a file of raw numbers.

    A large local file is mapped into memory, unless too many others are mapped already.
    """
    width = np.dtype(dtype).itemsize
    if stop == start:
        return np.empty(0, dtype)
    if not file.is_local:
        data = file.read_bytes(start * width, None if stop is None else stop * width)
        return np.frombuffer(data, dtype).copy()
    count = (os.path.getsize(file.address) // width if stop is None else stop) - start
    if count * width < _MAP_FROM_BYTES or len(_maps) >= _MOST_MAPS:
        return np.fromfile(file.address, dtype, count, offset=start * width)
    # Copy-on-write, since compiled kernels would otherwise be built again for read-only arrays.
    mapped = np.memmap(file.address, dtype, "c", start * width, (count,))
    _maps[id(mapped)] = mapped
    return np.asarray(mapped)


def read_spans(spans: Sequence[tuple[Location, int, int]], dtype: Any) -> list[Array]:
    """Return the values from a start to a stop of each of several files. An object store sends them side by side."""
    if all(file.is_local for file, *_ in spans):
        return [read_values(file, dtype, start, stop) for file, start, stop in spans]
    width = np.dtype(dtype).itemsize
    found = iter(read_ranges([(file, start * width, stop * width) for file, start, stop in spans if stop > start]))
    return [np.frombuffer(next(found) if stop > start else b"", dtype) for _, start, stop in spans]


def write_values(file: Location, values: Array) -> None:
    """Write the raw numbers of an array, in C order."""
    file.write_bytes(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)


@dataclass(frozen=True)
class BlockArray:
    """An uncompressed Zarr array in a group, read and written by whole chunks.

    Going to the chunk files directly makes each write atomic, lets local reads be memory maps, and turns
    a missing chunk into an error, where the Zarr library would return fill values.
    """

    location: Location
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str

    @classmethod
    def create(
        cls,
        group: Location,
        name: str,
        dims: tuple[str, ...],
        shape: tuple[int, ...],
        chunks: tuple[int, ...],
        dtype: Any,
    ) -> "BlockArray":
        """Write an array's metadata, and return the array. Blocks may be written first, if the shape is known late."""
        array = cls(group / name, shape, chunks, np.dtype(dtype).str)
        layout = {"shape": shape, "chunks": chunks, "dtype": array.dtype, "order": "C", "fill_value": None}
        documents = [
            (group / ".zgroup", {"zarr_format": 2}),
            (array.location / ".zarray", {"zarr_format": 2, "compressor": None, "filters": None, **layout}),
            (array.location / ".zattrs", {"_ARRAY_DIMENSIONS": dims}),
        ]
        list(group.each(lambda pair: pair[0].write_bytes(json.dumps(pair[1], default=int).encode()), documents))
        return array

    def write(self, index: tuple[int, ...], block: Array) -> None:
        """Store the chunk at `index`, padding one at the edge to full size as Zarr requires."""
        if block.shape != self.chunks:
            block = np.pad(block, [(0, full - size) for full, size in zip(self.chunks, block.shape, strict=True)])
        write_values(self._file(index), block.astype(self.dtype, copy=False))

    def read(self, index: tuple[int, ...]) -> Array:
        """Return the chunk at `index`, C-contiguous and without padding. Callers must not change the values."""
        block = read_values(self._file(index), self.dtype).reshape(self.chunks)
        extent = zip(self.shape, self.chunks, index, strict=True)
        return np.ascontiguousarray(block[tuple(slice(total - size * at) for total, size, at in extent)])

    @property
    def ahead(self) -> int:
        """The number of further chunks that are worth fetching along with one."""
        chunk_bytes = max(1, math.prod(self.chunks) * np.dtype(self.dtype).itemsize)
        return 0 if self.location.is_local else min(_MOST_AHEAD, _AHEAD_BYTES // chunk_bytes)

    def each(self, read: Callable[[Any], T], items: Iterable[Any], readers: int = 1) -> Iterator[T]:
        """Yield ``read(item)``, which reads one chunk, for each item.

        From an object store, later chunks are fetched early. Where a task has several `readers`, they share that limit.
        """
        return self.location.each(read, items, self.ahead // readers)

    @property
    def group(self) -> Location:
        return Location(self.location.address.rpartition("/")[0])

    def remove(self) -> None:
        self.group.discard()

    def _file(self, index: tuple[int, ...]) -> Location:
        return self.location / ".".join(map(str, index))


class UnevenBlocks(BlockArray):
    """Blocks that all have ``chunks[0]`` rows but differ in their number of columns, as files of raw numbers.

    The files have no Zarr metadata, so only this class can read them.
    """

    def write(self, index: tuple[int, ...], block: Array) -> None:
        write_values(self._file(index), block.astype(self.dtype, copy=False))

    def read(self, index: tuple[int, ...]) -> Array:
        return read_values(self._file(index), self.dtype).reshape(self.chunks[0], -1)
