"""The one entry point to every format: what users have, opened as a `Grid` or as a `Table`."""

import os
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from afdask.errors import InputError, option
from afdask.formats import gct, geo
from afdask.formats.annotated import anndata_grid, h5ad_grid
from afdask.formats.arrays import xarray_grid
from afdask.formats.context import Context
from afdask.formats.decoding import Lines
from afdask.formats.delimited import text_table
from afdask.formats.files import ZARR_MARKERS, File, display_name, fetch, file_format, is_folder, reaching, unzipped
from afdask.formats.frames import FrameGrid, frame_table
from afdask.formats.grid import Grid, Table
from afdask.formats.labelled import labelled_frame
from afdask.formats.partitions import PartitionGrid
from afdask.formats.text import TextGrid
from afdask.formats.workbook import sheet_lines
from afdask.formats.zarr_stores import zarr_grid
from afdask.runtime.compute import compute
from afdask.storage.location import Location


class _Input(NamedTuple):
    """An input whose format is known, with the functions that open it as the one thing or as the other.

    Without `table`, its table is the one that its grid carries. `options` are those that choose among its contents.
    """

    name: str
    grid: Callable[[], Grid]
    table: Callable[[], Table] | None = None
    options: tuple[str, ...] = ()


def open_grid(source: Any, context: Context) -> Grid:
    """Return the measurements, with their header read and their numbers not yet."""
    found = _identify(source, "the expression", context)
    refuse_unused("sheet", "sheet" in found.options, found.name, context)
    grid = found.grid()
    grid.has_layers = "layer" in found.options
    return grid


def open_tables(sources: list[Any], context: Context, role: str = "the sample table") -> list[Table]:
    """Return each source as a whole table. Of a format that holds measurements too, that is its sample table."""
    inputs = [_identify(source, role, context) for source in sources]
    refuse_unused("samples_sheet", any("samples_sheet" in found.options for found in inputs), inputs[0].name, context)
    tables = []
    for found in inputs:
        if (table := found.table() if found.table else found.grid().table) is None:
            raise InputError(f"{found.name} carries no table. For {role}, give a file or a DataFrame.")
        tables.append(table)
    return tables


def _identify(source: Any, role: str, context: Context) -> _Input:
    if isinstance(source, str | os.PathLike | Location):
        location = Location.of(source)
        return (_folder if is_folder(location) else _file)(location, display_name(location), context)
    if isinstance(source, xr.DataArray | xr.Dataset):
        name, options = f"a {type(source).__name__}", ("layer",) if isinstance(source, xr.Dataset) else ()
        return _Input(name, partial(xarray_grid, source, name, context), options=options)
    if all(hasattr(type(source), part) for part in ("obs", "var", "layers")):
        return _Input("an AnnData", partial(anndata_grid, source, context), options=("layer",))
    if isinstance(source, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ())):  # It is slow to import.
        name = "a Dask DataFrame"
        grid = partial(PartitionGrid, source, name, context)
        return _Input(name, grid, lambda: frame_table(compute("Reading", [source])[0], name))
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
    return _frame(source, "a DataFrame", context)


def _file(location: Location, name: str, context: Context) -> _Input:
    """Tasks read Parquet and plain text where they are. Any other remote file is copied first."""
    kind = file_format(file := fetch(location, context, by_range=True))
    if kind == "parquet":
        return _parquet(file, name, context)
    if not file.location.is_local and not (kind == "text" and Lines(file, context).is_plain):
        file = fetch(location, context)
    match kind:
        case "folder":
            return _folder(unzipped(file, context), name, context)
        case "hdf5":
            return _Input(name, partial(h5ad_grid, file, context), options=("layer",))
        case "workbook":
            return _Input(
                name,
                lambda: _text_grid(sheet_lines(file, "sheet", context), name, context, "\t"),
                lambda: text_table(sheet_lines(file, "samples_sheet", context), name, context, "\t"),
                ("sheet", "samples_sheet"),
            )
        case "r":
            from afdask.formats.r_files import r_grid, r_table

            options = ("layer", "samples_sheet")
            return _Input(name, partial(r_grid, file, context), partial(r_table, file, context), options)
        case "text":
            given = (lines := Lines(file, context), name, context)
            if geo.is_series_matrix(lines):
                return _Input(name, partial(geo.series_grid, *given), partial(geo.series_table, *given))
            return _Input(name, partial(_text_grid, *given), None if gct.is_gct(lines) else partial(text_table, *given))
    return _frame(labelled_frame(file, kind, context), name, context)


def _folder(location: Location, name: str, context: Context) -> _Input:
    with reaching(location):
        if location.address.startswith("http") or ZARR_MARKERS.intersection(location.names()):
            return _Input(name, partial(zarr_grid, location, name, context), options=("layer",))
    return _parquet(location, name, context)


def _parquet(source: File | Location, name: str, context: Context) -> _Input:
    from afdask.formats.parquet import ParquetGrid, Part, parquet_parts, parquet_table

    parts = [Part(source, {})] if isinstance(source, File) else parquet_parts(source, name, context)
    return _Input(name, partial(ParquetGrid, parts, name, context), partial(parquet_table, parts, name))


def _frame(frame: pd.DataFrame, name: str, context: Context) -> _Input:
    return _Input(name, partial(FrameGrid, frame, name, context), partial(frame_table, frame, name))


def _text_grid(lines: Any, name: str, context: Context, separator: str | None = None) -> Grid:
    return (gct.gct_grid if gct.is_gct(lines) else TextGrid)(lines, name, context, separator)


def refuse_unused(keyword: str, applies: bool, name: str, context: Context) -> None:
    if getattr(context, keyword) is not None and not applies:
        noun = keyword.rsplit("_", 1)[-1]
        raise InputError(f"{option(keyword)} was given, but {name} has no {noun}s. Leave it out.")
