"""The one entry point to every format: what users have, opened as a `Grid` or as a `Table`."""

import os
import sys
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from afdask.errors import InputError, option
from afdask.formats import gct, geo
from afdask.formats.annotated import anndata_grid, h5ad_grid
from afdask.formats.arrays import xarray_grid
from afdask.formats.context import Context
from afdask.formats.decoding import Lines
from afdask.formats.delimited import text_table
from afdask.formats.files import ZARR_MARKERS, display_name, fetch, file_format, is_folder, reaching, unzipped
from afdask.formats.frames import FrameGrid, frame_table
from afdask.formats.grid import Grid, Table
from afdask.formats.labelled import labelled_frame
from afdask.formats.partitions import PartitionGrid
from afdask.formats.text import TextGrid
from afdask.formats.workbook import sheet_lines
from afdask.formats.zarr_stores import zarr_grid
from afdask.runtime.compute import compute
from afdask.storage.location import Location

_LAYERED = ("anndata", "xarray", "hdf5", "zarr", "r")


def open_grid(source: Any, context: Context) -> Grid:
    """The measurements, with their header read and their numbers not yet."""
    kind, name, source = _identify(source, "the expression", context)
    refuse_unused("sheet", kind == "workbook", name, context)
    grid = _grid(kind, name, source, context)
    grid.has_layers = kind in _LAYERED and not isinstance(source, xr.DataArray)
    return grid


def open_tables(sources: list[Any], context: Context, role: str = "the sample table") -> list[Table]:
    """Tables, whole. From a format that holds measurements too, it is the sample table that they carry."""
    found = [_identify(source, role, context) for source in sources]
    refuse_unused("samples_sheet", any(kind in ("workbook", "r") for kind, _, _ in found), found[0][1], context)
    tables = []
    for kind, name, source in found:
        if (table := _table(kind, name, source, context)) is None:
            raise InputError(f"{name} carries no table. For {role}, give a file or a DataFrame.")
        tables.append(table)
    return tables


def _table(kind: str, name: str, source: Any, context: Context) -> Table | None:
    match kind:
        case "frame":
            return frame_table(source, name)
        case "partitions":
            return frame_table(compute("Reading", [source])[0], name)
        case "parquet":
            from afdask.formats.parquet import parquet_table

            return parquet_table(source, name)
        case "r":
            from afdask.formats.r_files import r_table

            return r_table(source, context)
        case "workbook":
            return text_table(sheet_lines(source, "samples_sheet", context), name, context, "\t")
        case "geo":
            return geo.series_table(source, name, context)
        case "text":
            return text_table(source, name, context)
    return _grid(kind, name, source, context).table


def _grid(kind: str, name: str, source: Any, context: Context) -> Grid:
    match kind:
        case "frame":
            return FrameGrid(source, name, context)
        case "partitions":
            return PartitionGrid(source, name, context)
        case "xarray":
            return xarray_grid(source, name, context)
        case "anndata":
            return anndata_grid(source, context)
        case "hdf5":
            return h5ad_grid(source, context)
        case "zarr":
            return zarr_grid(source, name, context)
        case "parquet":
            from afdask.formats.parquet import ParquetGrid

            return ParquetGrid(source, name, context)
        case "workbook":
            lines = sheet_lines(source, "sheet", context)
            return (gct.gct_grid if gct.is_gct(lines) else TextGrid)(lines, name, context, "\t")
        case "r":
            from afdask.formats.r_files import r_grid

            return r_grid(source, context)
        case "gct":
            return gct.gct_grid(source, name, context)
        case "geo":
            return geo.series_grid(source, name, context)
    return TextGrid(source, name, context)


def _identify(source: Any, role: str, context: Context) -> tuple[str, str, Any]:
    """The format, the name for messages, and what that format's reader takes."""
    if isinstance(source, str | os.PathLike | Location):
        return _identify_stored(Location.of(source), context)
    if isinstance(source, xr.DataArray | xr.Dataset):
        return "xarray", f"a {type(source).__name__}", source
    if all(hasattr(type(source), part) for part in ("obs", "var", "layers")):
        return "anndata", "an AnnData", source
    if isinstance(source, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ())):  # It is slow to import.
        return "partitions", "a Dask DataFrame", source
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
    return "frame", "a DataFrame", source


def _identify_stored(location: Location, context: Context) -> tuple[str, str, Any]:
    name = display_name(location)
    if is_folder(location):
        return _identify_folder(location, name, context)
    kind = file_format(file := fetch(location, context, by_range=True))
    if not file.location.is_local and kind != "parquet" and not (kind == "text" and Lines(file, context).is_plain):
        file = fetch(location, context)
    match kind:
        case "parquet":
            from afdask.formats.parquet import Part

            return kind, name, [Part(file, {})]
        case "folder":
            return _identify_folder(unzipped(file, context), name, context)
        case "sav" | "por" | "dta" | "xport" | "sas7bdat":
            return "frame", name, labelled_frame(file, kind, context)
        case "text":
            lines = Lines(file, context)
            return "geo" if geo.is_series_matrix(lines) else "gct" if gct.is_gct(lines) else kind, name, lines
    return kind, name, file


def _identify_folder(location: Location, name: str, context: Context) -> tuple[str, str, Any]:
    with reaching(location):
        if location.address.startswith("http") or ZARR_MARKERS.intersection(location.names()):
            return "zarr", name, location
    from afdask.formats.parquet import parquet_parts

    return "parquet", name, parquet_parts(location, context)


def refuse_unused(keyword: str, applies: bool, name: str, context: Context) -> None:
    if getattr(context, keyword) is not None and not applies:
        noun = keyword.rsplit("_", 1)[-1]
        raise InputError(f"{option(keyword)} was given, but {name} has no {noun}s. Leave it out.")
