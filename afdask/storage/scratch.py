"""Intermediate values that tasks share. They lie in a scratch folder, or in memory where tasks share a process."""

import math
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np

from afdask.schema import Array
from afdask.storage.blocks import BlockArray, UnevenBlocks, read_spans, read_values, write_values
from afdask.storage.location import Location
from afdask.storage.space import free_bytes

T = TypeVar("T")

# Smaller values travel with the tasks, which saves a request. Objects are few beside arrays, so they may be larger.
_SMALL_ARRAY_BYTES, _SMALL_OBJECT_BYTES = 2**14, 2**16
_ALIGNMENT = 64


@dataclass(frozen=True)
class ScratchArray:
    """An array that tasks read, and must not change. Its `place` is a file, or the array itself in memory."""

    place: Location | Array
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def get(self, rows: slice = slice(None)) -> Array:
        """Return the array, or a span of its first axis."""
        if not isinstance(self.place, Location):
            return np.require(self.place[rows], requirements=["A", "W"])  # Dask may deliver it as neither.
        return read_values(self.place, self.dtype, *self._span(rows)).reshape(-1, *self.shape[1:])

    def _span(self, rows: slice) -> tuple[int, int]:
        start, stop, _ = rows.indices(self.shape[0])
        return start * math.prod(self.shape[1:]), stop * math.prod(self.shape[1:])


def get_all(wanted: Sequence[tuple[ScratchArray, slice]]) -> list[Array]:
    """Return a span of each of several arrays of one type. An object store is asked for all of them at once."""
    stored = [(array.place, *array._span(rows)) for array, rows in wanted if isinstance(array.place, Location)]
    found = iter(read_spans(stored, wanted[0][0].dtype))
    return [
        next(found).reshape(-1, *array.shape[1:]) if isinstance(array.place, Location) else array.get(rows)
        for array, rows in wanted
    ]


@dataclass(frozen=True)
class ScratchObject(Generic[T]):
    """An object that tasks read, such as the fits on many samples.

    Only the raw `numbers` of its arrays go to scratch. Its `outline` travels with the tasks, so no pickle is stored.
    """

    outline: bytes
    lengths: tuple[int, ...]
    numbers: ScratchArray

    def get(self) -> T:
        """Return the object. From a large local file, only the arrays that the caller touches are read."""
        numbers, lengths = self.numbers.get(), np.array(self.lengths, dtype=np.int64)
        numbers = numbers.copy() if numbers.ctypes.data % 16 else numbers  # Unaligned arrays round differently.
        starts = pairwise([0, *np.cumsum(lengths + -lengths % _ALIGNMENT)])
        parts = [numbers[start:stop][:length] for (start, stop), length in zip(starts, lengths, strict=True)]
        return pickle.loads(self.outline, buffers=parts)


@dataclass(frozen=True)
class MemoryArray:
    """The counterpart of `BlockArray` for tasks that share this process."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    blocks: dict[tuple[int, ...], Array] = field(default_factory=dict)
    ahead = 0

    def write(self, index: tuple[int, ...], block: Array) -> None:
        self.blocks[index] = np.ascontiguousarray(block)

    def read(self, index: tuple[int, ...]) -> Array:
        return self.blocks[index]

    def each(self, read: Callable[[Any], T], items: Iterable[Any], readers: int = 1) -> Iterator[T]:
        return map(read, items)

    def remove(self) -> None:
        self.blocks.clear()


Blocks = BlockArray | MemoryArray


@dataclass(frozen=True)
class Scratch:
    """The place for intermediate values: a `folder` that belongs to one call, or memory if there is no folder.

    Every value gets a new name. So a task that runs twice, or late, never writes over what another task reads.
    """

    folder: Location | None = None

    @property
    def is_remote(self) -> bool:
        return self.folder is not None and not self.folder.is_local

    def room(self) -> float:
        """Return how many bytes one graph may fill: half of what is free on the disk."""
        return math.inf if self.folder is None else free_bytes(self.folder) / 2

    def put(self, values: Array, small_bytes: int = _SMALL_ARRAY_BYTES) -> ScratchArray:
        """Store an array, which the caller must not change afterwards."""
        if self.folder is None or values.nbytes <= small_bytes:
            return ScratchArray(np.ascontiguousarray(values), values.shape, values.dtype)
        write_values(file := self.folder / uuid.uuid4().hex, values)
        return ScratchArray(file, values.shape, values.dtype)

    def each(self, store: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
        """Yield ``store(item)`` for each item. Uploads go on while the next two items are computed."""
        return map(store, items) if self.folder is None else self.folder.each(store, items, 2)

    def put_object(self, value: T) -> ScratchObject[T]:
        """Store an object that holds large arrays, for tasks to read."""
        buffers: list[pickle.PickleBuffer] = []
        outline = pickle.dumps(value, 5, buffer_callback=buffers.append)
        parts = [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers]
        padded = [piece for part in parts for piece in (part, np.zeros(-len(part) % _ALIGNMENT, np.uint8))]
        return ScratchObject(outline, tuple(map(len, parts)), self.put(np.concatenate(padded), _SMALL_OBJECT_BYTES))

    def chunked(self, name: str, dims: tuple[str, ...], shape: tuple[int, ...], chunks: tuple[int, ...]) -> Blocks:
        """Return an empty float32 array for tasks to fill. In a folder, it is a Zarr group of its own."""
        if self.folder is None:
            return MemoryArray(shape, chunks)
        return BlockArray.create(self.folder / f"{name}-{uuid.uuid4().hex}.zarr", name, dims, shape, chunks, np.float32)

    def uneven(self, largest: tuple[int, int]) -> Blocks:
        """Return a place for float32 blocks that have the rows of the shape `largest`, and at most its columns."""
        if self.folder is None:
            return MemoryArray(largest, largest)
        return UnevenBlocks(self.folder / uuid.uuid4().hex / "blocks", largest, largest, "<f4")

    @contextmanager
    def nested(self) -> Iterator["Scratch"]:
        """Yield scratch within this one that is removed on leaving."""
        if self.folder is None:
            yield self
            return
        with temporary(self.folder) as folder:
            yield Scratch(folder)


@contextmanager
def temporary(parent: Location) -> Iterator[Location]:
    """Yield the name of a new folder in `parent`, which is removed on leaving."""
    folder = parent / f"afdask-{uuid.uuid4().hex}"
    try:
        yield folder
    finally:
        folder.discard()
