"""This package reads every input format, and this file tells which one an input has.

A matrix of measurements is opened as a `Grid`, whose numbers tasks read later. Any other table is opened as a `Table`
of text. Both are defined in ``grid.py``. Matching samples and genes is left to ``afdask.cohort``.
"""

import os
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from afdask.errors import InputError
from afdask.formats.arrays.anndata_objects import anndata_grid, h5ad_grid
from afdask.formats.arrays.xarray_objects import xarray_grid
from afdask.formats.arrays.zarr_stores import zarr_grid
from afdask.formats.context import Context
from afdask.formats.files import ZARR_MARKERS, File, display_name, fetch, file_format, is_folder, reaching, unzipped
from afdask.formats.grid import Grid, Table
from afdask.formats.parts import Parts, wanted_tables
from afdask.formats.tables.frames import DaskFrameGrid, FrameGrid, frame_table
from afdask.formats.tables.labelled import LabelledFile
from afdask.formats.tables.workbook import Workbook
from afdask.formats.text import geo
from afdask.formats.text.decoding import Lines
from afdask.formats.text.delimited import text_table
from afdask.formats.text.text_grid import gct_sizes, text_grid
from afdask.runtime.compute import compute
from afdask.storage.location import Location


class _Single(NamedTuple):
    """An input with one matrix or table, and the functions that open it. Without `table`, its grid may carry one."""

    name: str
    grid: Callable[[], Grid]
    table: Callable[[], Table] | None = None


def open_grid(source: Any, context: Context) -> Grid:
    """Return a matrix of measurements as a grid. The header has been read, but the numbers have not."""
    found = _identify(source, "the expression", context)
    if not (isinstance(found, Parts) and found.keyword == "sheet"):
        context.refuse("sheet", found.name)
    return found.grid()


def open_table(source: Any, role: str, context: Context) -> Table:
    """Return the one table of a source. `role` says in messages what the table is needed for."""
    return _table(_identify(source, role, context), role)


def sample_tables(sources: list[Any], context: Context) -> list[Table]:
    """Return the tables that describe the samples. A workbook or an R list may give several."""
    role = "the sample table"
    inputs = list(dict.fromkeys(_identify(source, role, context) for source in sources))
    wanted = wanted_tables([found for found in inputs if isinstance(found, Parts)], inputs[0].name, context)
    tables = (found.tables(wanted) if isinstance(found, Parts) else [_table(found, role)] for found in inputs)
    return [table for own in tables for table in own]


def _table(found: _Single | Parts, role: str) -> Table:
    table = found.grid().table if found.table is None else found.table()
    if table is None:
        raise InputError(f"{found.name} carries no table. For {role}, give a file or a DataFrame.")
    return table


def _identify(source: Any, role: str, context: Context) -> _Single | Parts:
    """Recognise the format of a path or of an object in memory. A file that serves twice is opened once."""
    if isinstance(source, str | os.PathLike | Location):
        if (location := Location.of(source)) not in context.opened:
            identify = _identify_folder if is_folder(location) else _identify_file
            context.opened[location] = identify(location, display_name(location), context)
        return context.opened[location]
    if isinstance(source, xr.DataArray | xr.Dataset):
        name = f"a {type(source).__name__}"
        return _Single(name, partial(xarray_grid, source, name, context))
    if all(hasattr(type(source), part) for part in ("obs", "var", "layers")):
        return _Single("an AnnData", partial(anndata_grid, source, context))
    # dask.dataframe is slow to import, and a caller who has such a frame has imported it already.
    if isinstance(source, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ())):
        name = "a Dask DataFrame"
        grid = partial(DaskFrameGrid, source, name, context)
        return _Single(name, grid, lambda: frame_table(compute("Reading", [source])[0], name))
    if isinstance(source, pd.Series):
        source = source.to_frame()
    elif hasattr(type(source), "to_pandas"):  # Arrow and Polars tables.
        source = source.to_pandas()
    if not isinstance(source, pd.DataFrame):
        fix = "Make a DataFrame of it" if isinstance(source, Mapping | list) else "Give a path or a pandas DataFrame"
        raise InputError(
            f"{role.capitalize()} cannot be of type {type(source).__name__}. {fix}, with identifiers: "
            "nothing is joined by position."
        )
    if source.empty:
        raise InputError(f"{role.capitalize()} is an empty DataFrame. Check how it was made.")
    name = "a DataFrame"
    return _Single(name, partial(FrameGrid, source, name, context), partial(frame_table, source, name))


def _identify_file(location: Location, name: str, context: Context) -> _Single | Parts:
    """Recognise the format of a file. A remote file is copied first, unless it is Parquet or plain text."""
    file = fetch(location, context, by_range=True)
    kind = file_format(file)
    if kind == "parquet":
        return _parquet(file, name, context)
    if not file.location.is_local and not (kind == "text" and Lines(file, context).is_plain):
        file = fetch(location, context)
    match kind:
        case "text":
            lines = Lines(file, context)
            given = (lines, name, context)
            if geo.is_series_matrix(lines):
                return _Single(name, partial(geo.series_grid, *given), partial(geo.series_table, *given))
            return _Single(name, partial(text_grid, *given), None if gct_sizes(lines) else partial(text_table, *given))
        case "folder":
            return _identify_folder(unzipped(file, context), name, context)
        case "hdf5":
            return _Single(name, partial(h5ad_grid, file, context))
        case "workbook":
            return Workbook(file, context)
        case "r":
            from afdask.formats.tables.r_files import RFile

            return RFile(file, context)
    return LabelledFile(file, kind, context)


def _identify_folder(location: Location, name: str, context: Context) -> _Single:
    """Recognise a folder as a Zarr store, or else as the parts of a Parquet table."""
    with reaching(location):
        if location.address.startswith("http") or ZARR_MARKERS.intersection(location.names()):
            return _Single(name, partial(zarr_grid, location, name, context))
    return _parquet(location, name, context)


def _parquet(source: File | Location, name: str, context: Context) -> _Single:
    from afdask.formats.tables.parquet import ParquetGrid, parquet_files, parquet_table

    files = {source: {}} if isinstance(source, File) else parquet_files(source, name, context)
    return _Single(name, partial(ParquetGrid, files, name, context), partial(parquet_table, files, name))
