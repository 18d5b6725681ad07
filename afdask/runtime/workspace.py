"""The scratch space of one call, and the chunks of its inputs as tasks get them."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed
from dask.task_spec import Alias, Task

from afdask.errors import option
from afdask.runtime.blas import single_threaded
from afdask.runtime.compute import is_remote, prepared_workers
from afdask.runtime.graphs import tasks
from afdask.schema import Array
from afdask.storage.chunks import spans
from afdask.storage.location import Location, Where
from afdask.storage.scratch import Scratch, temporary
from afdask.storage.space import require_space

# Up to this many bytes, threads keep intermediate arrays in memory.
_MEMORY_BYTES = 200_000_000
_FILES_PER_TASK = 64


@contextmanager
def workspace(store: Where | None, scratch_bytes: int, task_bytes: int, *, on_disk: bool = False) -> Iterator[Scratch]:
    """Yield the scratch of one call, after checking that the disk has room and that the workers can do the work.

    It is a new folder in `store`, or in the system's temporary folder, and is removed on leaving. Threads keep
    small scratch in memory, unless it must be `on_disk`.
    """
    with single_threaded():
        if not (on_disk or is_remote()) and scratch_bytes <= _MEMORY_BYTES:
            yield Scratch()
            return
        parent = Location.of(tempfile.gettempdir() if store is None else store)
        require_space(parent, scratch_bytes, f"the work in progress, which grows with {option('permutations')},")
        with temporary(parent) as folder:
            if store is None:
                os.mkdir(folder.address, mode=0o700)  # Other users of the machine share this parent.
            with prepared_workers(folder, task_bytes):
                yield Scratch(folder)


def removal(scratch: Scratch) -> list[Delayed]:
    """Return lazy tasks that delete the files now in a scratch folder, since a disk is slow to free gigabytes.

    An object store has no limit of room, and deletes the whole folder quickly when the scratch is left.
    """
    folder = None if scratch.is_remote else scratch.folder
    files = [] if folder is None else [folder / name for name in folder.names()]
    return tasks("Removal", _remove, [(files[span],) for span in spans(len(files), _FILES_PER_TASK)])


def _remove(files: list[Location]) -> None:
    for file in files:
        file.discard()


def chunks_of(scratch: Scratch, array: Any, chunks: tuple[int, ...]) -> dict[tuple[int, ...], Any]:
    """Return the chunks of a NumPy or Dask array by their index, as arguments that a task passes to `opened`.

    Other processes get NumPy chunks through scratch, so that the chunks stay out of the graph.
    """
    if not isinstance(array, np.ndarray):
        lazy = array.rechunk(chunks).to_delayed()
        graph = dict(lazy.flat[0].dask)
        return {index: _reader(graph, lazy[index]) for index in np.ndindex(lazy.shape)}
    cuts = [spans(total, size) for total, size in zip(array.shape, chunks, strict=True)]
    parts = {
        index: array[tuple(cut[at] for cut, at in zip(cuts, index, strict=True))]
        for index in np.ndindex(*map(len, cuts))
    }
    return {index: scratch.put(part).get for index, part in parts.items()} if is_remote() else parts


def opened(chunk: Any) -> Array:
    """Return the values of a chunk from `chunks_of`."""
    return np.asarray(chunk() if callable(chunk) else chunk)


def _reader(graph: dict[Any, Any], chunk: Delayed) -> Any:
    """Turn a chunk that needs no other task into a function. The task that uses the chunk then reads it."""
    node = graph.get(chunk.key)
    node = graph.get(node.target) if isinstance(node, Alias) else node
    return partial(node) if isinstance(node, Task) and not node.dependencies else chunk
