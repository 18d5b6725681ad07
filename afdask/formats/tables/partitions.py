"""A Dask DataFrame as a grid, whose runs of rows are its partitions."""

import zlib
from collections.abc import Generator
from functools import partial
from typing import Any

import pandas as pd

from afdask.errors import InputError
from afdask.formats.context import Context
from afdask.formats.grid import Cells, Corner, Labels, Place
from afdask.formats.tables.frames import FrameGrid, column_of, frame_batches, frame_numbers, texts
from afdask.runtime.compute import compute
from afdask.runtime.graphs import task, tasks
from afdask.schema import Array

_PREVIEW_ROWS = 200


class PartitionGrid(FrameGrid):
    """The first rows say which columns hold text, as they do in a pandas DataFrame."""

    place = Place.SCHEDULER

    def __init__(self, frame: Any, name: str, context: Context) -> None:
        self._parts, rows = frame.to_delayed(), 0
        while self._parts and not rows:
            ((rows, head),) = compute("Reading the first rows", [task("first rows", _head, self._parts[0])])
            self._parts = self._parts if rows else self._parts[1:]
        if not rows or head.empty:
            raise InputError("The expression is an empty DataFrame. Check how it was made.")
        super().__init__(head, name, context)
        self.heights, self._expected_rows = (), rows * len(self._parts)
        self._is_numbered = head.index.names == [None] and head.index.dtype.kind in "iu"
        # The columns of labels, and each partition's checksum of them, once they have been read.
        self._labels: list[int] = []
        self._checksums: list[int | None] = [None] * len(self._parts)

    def expected_rows(self) -> int:
        return sum(self.heights) or self._expected_rows

    def pieces(self, labels: list[int], columns: Array) -> dict[Corner, Any]:
        shared = (labels or self._labels, columns, self.name, self._decimal)
        own = enumerate(zip(self._parts, self._checksums, strict=True))
        arguments = [(_cells, part, 0 if run else self._described, checksum, *shared) for run, (part, checksum) in own]
        return {(run, 0): opener for run, opener in enumerate(tasks("partition", partial, arguments))}

    def settled(self, columns: list[int], found: list[Labels | InputError]) -> list[Labels]:
        """Number the rows afresh if a nameless index repeats only across partitions, as Dask's own numbers do."""
        settled = super().settled(columns, found)
        self._labels, self._checksums = columns, [labels.extent for labels in settled]
        indexes, row = [labels.columns[0] for labels in settled], 0
        are_distinct = self._is_numbered and all(len(set(index)) == len(index) for index in indexes)
        if are_distinct and len(set().union(*indexes)) < sum(map(len, indexes)):
            for index in indexes:
                index[:], row = map(str, range(row, row + len(index))), row + len(index)
        return settled

    def row_batches(self, columns: list[int]) -> Generator[pd.DataFrame]:
        for run, part in enumerate(self._parts):
            yield from frame_batches(compute("Reading", [part])[0].iloc[0 if run else self._described :], columns)


def _head(frame: pd.DataFrame) -> tuple[int, pd.DataFrame]:
    return len(frame), frame.iloc[:_PREVIEW_ROWS].copy()


def _cells(
    frame: pd.DataFrame, skipped: int, checksum: int | None, labels: list[int], columns: Array, name: str, decimal: Any
) -> Cells:
    frame = frame.iloc[skipped:]
    found = [texts(column_of(frame, column)) for column in labels]
    own = zlib.crc32(repr(found).encode())
    if checksum not in (None, own):
        raise InputError(
            f"{name} gave other rows, or another order, when it was computed again. Call its persist() first."
        )
    return Cells(partial(frame_numbers, frame, name, decimal, columns), Labels(found, own))
