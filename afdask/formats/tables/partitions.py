"""This file opens a Dask DataFrame as a grid, in which each partition is one run of rows."""

import itertools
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
    """The grid of a Dask DataFrame. Its first rows decide which columns hold text."""

    place = Place.SCHEDULER

    def __init__(self, frame: Any, name: str, context: Context) -> None:
        self._parts = frame.to_delayed()
        rows = 0
        while self._parts and not rows:
            ((rows, head),) = compute("Reading the first rows", [task("first rows", _head, self._parts[0])])
            if not rows:
                self._parts = self._parts[1:]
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
        arguments = [
            (_cells, part, self._described if run == 0 else 0, self._checksums[run], *shared)
            for run, part in enumerate(self._parts)
        ]
        return {(run, 0): opener for run, opener in enumerate(tasks("partition", partial, arguments))}

    def settled(self, columns: list[int], found: list[Labels | InputError]) -> list[Labels]:
        """Return the labels, with the rows renumbered if a nameless index starts again in each partition."""
        settled = super().settled(columns, found)
        self._labels, self._checksums = columns, [labels.extent for labels in settled]
        indexes = [labels.columns[0] for labels in settled]
        are_distinct = self._is_numbered and all(len(set(index)) == len(index) for index in indexes)
        if are_distinct and len(set().union(*indexes)) < sum(map(len, indexes)):
            numbers = itertools.count()
            for index in indexes:
                index[:] = [str(next(numbers)) for _ in index]
        return settled

    def row_batches(self, columns: list[int]) -> Generator[pd.DataFrame]:
        for run, part in enumerate(self._parts):
            (frame,) = compute("Reading", [part])
            yield from frame_batches(frame.iloc[self._described :] if run == 0 else frame, columns)


def _head(frame: pd.DataFrame) -> tuple[int, pd.DataFrame]:
    """Return the number of rows in a partition, and its first rows."""
    return len(frame), frame.iloc[:_PREVIEW_ROWS].copy()


def _cells(
    frame: pd.DataFrame, skipped: int, checksum: int | None, labels: list[int], columns: Array, name: str, decimal: Any
) -> Cells:
    """Open a partition without its first `skipped` rows. Its labels must match the `checksum` of an earlier reading."""
    frame = frame.iloc[skipped:]
    found = [texts(column_of(frame, column)) for column in labels]
    own = zlib.crc32(repr(found).encode())
    if checksum not in (None, own):
        raise InputError(
            f"{name} gave other rows, or another order, when it was computed again. Call its persist() first."
        )
    return Cells(partial(frame_numbers, frame, name, decimal, columns), Labels(found, own))
