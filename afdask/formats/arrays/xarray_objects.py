"""This file holds the grid for any labelled two-dimensional array, and opens xarray objects as such a grid."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from afdask.errors import InputError, option, some, suggest
from afdask.formats.cells.numbers import texts
from afdask.formats.context import Context
from afdask.formats.grid import TILE_VALUES, Cells, Corner, Grid, Table, parse_column
from afdask.formats.tables.frames import frame_table
from afdask.schema import Array
from afdask.storage.chunks import spans

# A guard surrounds each read of stored values, and turns a failure into a message for the user.
Guard = Callable[[], AbstractContextManager[None]]

_SAMPLE_DIMS = {"sample", "samples", "obs", "subject", "subjects", "patient", "patients"}
_FEATURE_DIMS = {"gene", "genes", "var", "feature", "features", "probe", "probes"}


class ArrayGrid(Grid):
    """A grid whose first columns are those of the table `labels`, and whose others are those of a matrix.

    `read` returns a block of the matrix, given a slice of rows and a slice of columns. `grain` is the shape of the
    chunks in which the matrix is stored. Pieces follow those chunks, so that each chunk is read about once.
    """

    has_rows_of_cells, index_column = False, 0

    def __init__(
        self,
        name: str,
        labels: Table,
        columns: list[str],
        read: Callable[[slice, slice], Any],
        dtype: Any,
        grain: tuple[int, int],
        context: Context,
    ) -> None:
        if np.dtype(dtype).kind not in "fiubOUST":
            raise InputError(f"{name} holds values of type {dtype}. Give a matrix of real numbers.")
        self.name, self.header = name, labels.header + columns
        self.text_columns = self.key_columns = list(range(len(labels.header)))
        self._labels, self._read, self._dtype, self._decimal = labels, read, dtype, context.decimal
        self._shape = (len(labels.cells(0)), len(columns))
        height, self._width = _tile_shape(self._shape, grain)
        self._runs = spans(self._shape[0], height)
        self.heights = [rows.stop - rows.start for rows in self._runs]

    def labels(self, columns: list[int]) -> list[list[str]]:
        return [self._labels.cells(column) if column in self.text_columns else [] for column in columns]

    def is_float32(self, columns: Array) -> bool:
        return bool(self._dtype == np.float32)

    def pieces(self, labels: list[int], columns: Array) -> dict[Corner, Any]:
        places = columns - len(self.key_columns)
        pieces = {}
        for across in spans(self._shape[1], self._width):
            start, stop = np.searchsorted(places, [across.start, across.stop]).tolist()
            if start == stop:
                continue
            wanted = (places[start:stop] - across.start, columns[start:stop], self.name, self._decimal)
            for run, rows in enumerate(self._runs):
                pieces[run, start] = partial(Cells, partial(_numbers, partial(self._read, rows, across), *wanted))
        return pieces


def _numbers(read: Callable[[], Any], places: Array, columns: Array, name: str, decimal: Any, unused: Array) -> Array:
    """Return the columns at `places` of the block that `read` gives. `columns` are their numbers in the grid."""
    values = np.asarray(read())
    values = values if len(places) == values.shape[1] else values[:, places]
    if values.dtype.kind in "fiub":
        return values
    return np.array([parse_column(own, at, unused, name, decimal) for own, at in zip(values.T, columns, strict=True)]).T


def _tile_shape(shape: tuple[int, int], grain: tuple[int, int]) -> tuple[int, int]:
    """Return the shape of a piece: as many whole stored chunks as fit in `TILE_VALUES`, across first and then down.

    `grain` is the shape of a stored chunk. A very large chunk is read in several pieces.
    """
    height, width = (max(1, min(size, total)) for size, total in zip(grain, shape, strict=True))
    if height * width > 8 * TILE_VALUES:
        return max(1, 8 * TILE_VALUES // width), width
    width *= max(1, min(math.ceil(shape[1] / width), TILE_VALUES // (height * width)))
    return height * max(1, TILE_VALUES // (height * width)), width


def xarray_grid(source: xr.DataArray | xr.Dataset, name: str, context: Context, guard: Guard = nullcontext) -> Grid:
    """Return the grid of a DataArray, or of one matrix in a Dataset.

    Variables along the samples make the sample table, and variables along the features make the annotations.
    """
    array = _matrix(source, name, context.layer) if isinstance(source, xr.Dataset) else source
    if array.ndim != 2:
        raise InputError(f"{name} has the dimensions {some(array.dims)}. Give a matrix, which has two.")
    first, second = (str(dim).lower() for dim in array.dims)
    # The array is `turned` if its samples are in rows. That is `known` if the user or a dimension's name says so.
    turned = first in _SAMPLE_DIMS or second in _FEATURE_DIMS
    known = turned or first in _FEATURE_DIMS or second in _SAMPLE_DIMS
    if context.samples_in is not None:
        turned, known = context.samples_in == "rows", True
    if not known:  # The dimension that alone carries variables is taken to be that of the samples.
        turned = _along(source, array.dims[0]).shape[1] > 0 and _along(source, array.dims[1]).shape[1] == 0
    dims = array.dims[::-1] if turned else array.dims
    down, across = (_along(source, dim) for dim in dims)
    for dim in dims[1:] if known else dims:
        if dim not in array.coords:
            raise InputError(
                f'{name} has no identifiers along "{dim}", and samples are never joined by position. '
                f"Add them with assign_coords({dim}=...)."
            )

    read = partial(_read_variable, array.variable, turned, guard)  # Without the names, which tasks need not carry.
    stored = array.encoding.get("preferred_chunks", {})
    grain = [stored.get(dim, size) for dim, size in zip(dims, (1, len(across)), strict=True)]
    labels = frame_table(down, name)
    grid = ArrayGrid(name, labels, texts(across.index), read, array.dtype, (grain[0], grain[1]), context)
    grid.samples_in, grid.has_layers = "columns" if known else None, isinstance(source, xr.Dataset)
    grid.table = frame_table(across, name) if across.shape[1] else None
    if array.chunks is not None and array.dtype.kind in "fiub":
        grid.dask_array = array.data.T if turned else array.data
    return grid


def _read_variable(variable: xr.Variable, turned: bool, guard: Guard, rows: slice, columns: slice) -> Array:
    """Return a block of a matrix, or of its transpose if the matrix is `turned`."""
    with guard():  # Sliced before it is turned, since xarray turns a stored array by indexing each value.
        return variable[columns, rows].to_numpy().T if turned else variable[rows, columns].to_numpy()


def _along(source: xr.DataArray | xr.Dataset, dim: Any) -> pd.DataFrame:
    """Return the variables that lie along one dimension alone, as a DataFrame indexed by that dimension."""
    held = source.variables if isinstance(source, xr.Dataset) else source.coords
    along = {str(name): held[name] for name in held if held[name].dims == (dim,) and name != dim}
    columns = {name: own.data if str(own.dtype) == "category" else own.values for name, own in along.items()}
    index = pd.Index(source[dim].values, name=str(dim) if dim in source.coords else None)
    return pd.DataFrame(columns, index=index)


def _matrix(dataset: xr.Dataset, name: str, layer: str | None) -> xr.DataArray:
    """Return the matrix that `layer` names, or else the one called "expression", or else the only one."""
    matrices = [str(key) for key, values in dataset.data_vars.items() if values.ndim == 2]
    if layer is None and (len(matrices) == 1 or "expression" in matrices):
        layer = "expression" if "expression" in matrices else matrices[0]
    if layer not in matrices:
        raise InputError(
            f"{name} holds these matrices: {some(matrices, 10)}. Name the one with the measurements with "
            f"{option('layer')}.{suggest(layer or '', matrices)}"
        )
    return dataset[layer]
