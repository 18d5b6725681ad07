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

from afdask.errors import InputError, option
from afdask.formats.arrays.anndata_objects import anndata_grid, h5ad_grid
from afdask.formats.arrays.xarray_objects import xarray_grid
from afdask.formats.arrays.zarr_stores import zarr_grid
from afdask.formats.context import Context
from afdask.formats.files import ZARR_MARKERS, File, display_name, fetch, file_format, is_folder, reaching, unzipped
from afdask.formats.grid import Grid, Table
from afdask.formats.parts import Parts, wanted_tables
from afdask.formats.tables.frames import FrameGrid, frame_table
from afdask.formats.tables.labelled import LabelledFile
from afdask.formats.tables.partitions import PartitionGrid
from afdask.formats.tables.workbook import Workbook
from afdask.formats.text import gct, geo
from afdask.formats.text.decoding import Lines
from afdask.formats.text.delimited import text_table
from afdask.runtime.compute import compute
from afdask.storage.location import Location


class _Input(NamedTuple):
    """An input whose format is known, with the functions that open it as a grid and as a table.

    If `table` is None, the input's table is the one that its grid carries. `keyword` is the option that chooses among
    the input's matrices, and `parts` is set for a file that may hold several tables.
    """

    name: str
    grid: Callable[[], Grid]
    table: Callable[[], Table] | None = None
    keyword: str = ""
    parts: Parts | None = None

    def only_table(self, role: str) -> Table:
        """Return the input's one table. `role` says in messages what the table is needed for."""
        table = self.table() if self.table else self.grid().table
        if table is None:
            raise InputError(f"{self.name} carries no table. For {role}, give a file or a DataFrame.")
        return table


def open_grid(source: Any, context: Context) -> Grid:
    """Return a matrix of measurements as a grid. The header has been read, but the numbers have not."""
    found = _identify(source, "the expression", context)
    refuse_unused("sheet", found.keyword == "sheet", found.name, context)
    grid = found.grid()
    grid.has_layers = found.keyword == "layer"
    return grid


def open_tables(sources: list[Any], context: Context, role: str = "the sample table") -> list[Table]:
    """Return each source as one whole table. A source that also holds measurements gives its sample table."""
    inputs = [_identify(source, role, context) for source in sources]
    refuse_unused("samples_sheet", any(found.parts for found in inputs), inputs[0].name, context)
    return [found.only_table(role) for found in inputs]


def sample_tables(sources: list[Any], context: Context) -> list[Table]:
    """Return the tables that describe the samples. A workbook or an R list may give several."""
    inputs = [_identify(source, "the sample table", context) for source in sources]
    files = list(dict.fromkeys(found.parts for found in inputs if found.parts))
    refuse_unused("samples_sheet", bool(files), inputs[0].name, context)
    wanted = wanted_tables(context.samples_sheet, files)
    tables = []
    for found in inputs:
        if found.parts is None:
            tables.append(found.only_table("the sample table"))
        elif found.parts in files:
            files.remove(found.parts)  # A file that was given twice is read once.
            tables += found.parts.chosen_tables(wanted)
    return tables


def carried_tables(grid: Grid, context: Context) -> list[Table]:
    """Return the tables that describe the samples in the matrix's own file."""
    parts = grid.parts
    refuse_unused("samples_sheet", parts is not None, grid.name, context)
    if parts is not None and (context.samples_sheet is not None or parts.likely_tables()):
        return parts.chosen_tables(wanted_tables(context.samples_sheet, [parts]))
    if grid.table is None:
        raise InputError(
            f"{grid.name} carries no sample table. "
            f"Give one, with the phenotypes and covariates, as {option('samples')}."
        )
    return [grid.table]


def _identify(source: Any, role: str, context: Context) -> _Input:
    """Recognise the format of a path or of an object in memory. `role` names the input in messages."""
    if isinstance(source, str | os.PathLike | Location):
        location = Location.of(source)
        identify = _identify_folder if is_folder(location) else _identify_file
        return identify(location, display_name(location), context)
    if isinstance(source, xr.DataArray | xr.Dataset):
        name = f"a {type(source).__name__}"
        keyword = "layer" if isinstance(source, xr.Dataset) else ""
        return _Input(name, partial(xarray_grid, source, name, context), keyword=keyword)
    if all(hasattr(type(source), part) for part in ("obs", "var", "layers")):
        return _Input("an AnnData", partial(anndata_grid, source, context), keyword="layer")
    # dask.dataframe is slow to import, and a caller who has such a frame has imported it already.
    if isinstance(source, getattr(sys.modules.get("dask.dataframe"), "DataFrame", ())):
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
    name = "a DataFrame"
    return _Input(name, partial(FrameGrid, source, name, context), partial(frame_table, source, name))


def _identify_file(location: Location, name: str, context: Context) -> _Input:
    """Recognise the format of a file. A remote file is copied first, unless it is Parquet or plain text."""
    file = fetch(location, context, by_range=True)
    kind = file_format(file)
    if kind == "parquet":
        return _parquet(file, name, context)
    if not file.location.is_local and not (kind == "text" and Lines(file, context).is_plain):
        file = fetch(location, context)
    match kind:
        case "folder":
            return _identify_folder(unzipped(file, context), name, context)
        case "hdf5":
            return _Input(name, partial(h5ad_grid, file, context), keyword="layer")
        case "text":
            lines = Lines(file, context)
            given = (lines, name, context)
            if geo.is_series_matrix(lines):
                return _Input(name, partial(geo.series_grid, *given), partial(geo.series_table, *given))
            table = None if gct.is_gct(lines) else partial(text_table, *given)
            return _Input(name, partial(gct.text_grid, *given), table)
    if location not in context.opened:
        context.opened[location] = _open_parts(file, kind, context)
    parts = context.opened[location]
    return _Input(name, parts.chosen_grid, parts.chosen_table, parts.keyword, parts)


def _open_parts(file: File, kind: str, context: Context) -> Parts:
    """Open an R file, a workbook, or a file of SPSS, Stata or SAS."""
    if kind == "r":
        from afdask.formats.tables.r_files import RFile

        return RFile(file, context)
    return Workbook(file, context) if kind == "workbook" else LabelledFile(file, kind, context)


def _identify_folder(location: Location, name: str, context: Context) -> _Input:
    """Recognise a folder as a Zarr store, or else as the parts of a Parquet table."""
    with reaching(location):
        if location.address.startswith("http") or ZARR_MARKERS.intersection(location.names()):
            return _Input(name, partial(zarr_grid, location, name, context), keyword="layer")
    return _parquet(location, name, context)


def _parquet(source: File | Location, name: str, context: Context) -> _Input:
    """Return the input for one Parquet file or for a folder of them."""
    from afdask.formats.tables.parquet import ParquetGrid, Part, parquet_parts, parquet_table

    parts = [Part(source, {})] if isinstance(source, File) else parquet_parts(source, name, context)
    return _Input(name, partial(ParquetGrid, parts, name, context), partial(parquet_table, parts, name))


def refuse_unused(keyword: str, applies: bool, name: str, context: Context) -> None:
    """Raise an error if the user gave the option `keyword` although it does not apply to the input `name`."""
    if getattr(context, keyword) is not None and not applies:
        noun = keyword.rsplit("_", 1)[-1]
        raise InputError(f"{option(keyword)} was given, but {name} has no {noun}s. Leave it out.")
