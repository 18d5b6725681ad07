"""These functions open Zarr stores that xarray, AnnData or afdask wrote. Tasks read the chunks where they are.

Two faults that Zarr and xarray would pass over in silence are checked first: lost chunks, and a fill value of 0.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from afdask.errors import InputError, counted
from afdask.formats.arrays.anndata_objects import stored_anndata_grid, stored_paths
from afdask.formats.arrays.xarray_objects import xarray_grid
from afdask.formats.context import Context
from afdask.formats.files import File, reaching, reading
from afdask.formats.grid import Grid, Place, require_few_rows
from afdask.storage.location import Location
from afdask.storage.stores import SEAL, zarr_store

_MOST_CHUNKS = 5_000_000


def zarr_grid(location: Location, name: str, context: Context) -> Grid:
    """Return the grid of a Zarr store, with a file by which each task can tell that it sees the store."""
    import zarr

    location.resolve()  # Refuses an address whose file system is not installed.
    guard = partial(_guard, location, name)
    with guard():
        root = zarr.open(zarr_store(location), mode="r")
        if not isinstance(root, zarr.Group):
            raise InputError(
                f"{name} is a bare Zarr array, without identifiers. Give it row and column names in an "
                "xarray DataArray, and pass or save that."
            )
        arrays = _safe_arrays(root, location, name)
        named = (array for path, array in arrays.items() if "/" not in path or path.startswith(("obs/", "var/")))
        require_few_rows(max((size for array in named for size in array.shape), default=0), name)
        if root.attrs.get("encoding-type") == "anndata":
            matrix, features = stored_paths(root, name, context.layer)
            # Names and the parts of a sparse matrix do not fill a chunk with the fill value, so none may be absent.
            whole = [f"{frame}/{root[frame].attrs.get('_index')}" for frame in (features, "obs") if frame in root]
            whole += [f"{matrix}/{part}" for part in ("data", "indices", "indptr")]
            for path, array in arrays.items():
                if f"{path}/".startswith((f"{matrix}/", f"{features}/", "obs/")) and array.dtype != bool:
                    _check_chunks(array, location, name, path in whole and array.chunks != (1,), context)
            grid = stored_anndata_grid(root, name, guard, context)
        else:
            grid = xarray_grid(_dataset(root, arrays, location, name, context), name, context, guard)
    marker = ".zgroup" if root.metadata.zarr_format == 2 else "zarr.json"
    grid.place, grid.store = Place.ANYWHERE, File.of(location / marker, name)
    return grid


@contextmanager
def _guard(location: Location, name: str) -> Iterator[None]:
    fix = "Write it again with their to_zarr() or write_zarr()."
    with reading(name, "a Zarr store of xarray or AnnData", fix), reaching(location):
        yield


def _dataset(root: Any, arrays: dict[str, Any], location: Location, name: str, context: Context) -> xr.Dataset:
    """Check a store that xarray or afdask wrote, and open it."""
    form = {"consolidated": location.address.startswith("http"), "zarr_format": root.metadata.zarr_format}
    stored = xr.open_zarr(zarr_store(location), chunks=None, decode_cf=False, **form)
    for path in map(str, stored.variables):
        if arrays[path].ndim == 1 or (arrays[path].ndim == 2 and context.layer in (None, path)):
            holds_names = path in stored.dims and arrays[path].chunks != (1,)
            _check_chunks(arrays[path], location, name, holds_names or root.attrs.get("kind") == "cohort", context)
    _settle_zero_fill(stored, root.metadata.zarr_format, name, context)
    return xr.decode_cf(stored)


def _safe_arrays(root: Any, location: Location, name: str) -> dict[str, Any]:
    """Return a store's arrays by their paths. Refuse a store that is unfinished or empty, or that holds a pickle."""
    if root.attrs.get("kind") == "cohort" and not (location / SEAL).exists():
        raise InputError(f"{name} is a cohort whose import never finished. Import it again.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Zarr warns of each stray file.
        members = root.members(max_depth=None)
    if not members:
        raise InputError(
            f"{name} holds no arrays that can be listed. On a web server, a store needs consolidated metadata."
        )
    for path, member in members:
        layout = member.metadata.to_dict()
        if "pickle" in str([layout.get(key) for key in ("filters", "compressor", "codecs")]).lower():
            raise InputError(
                f'{name}: "{path}" is stored as a pickle, which is never opened. Store it as numbers or text.'
            )
    return {path: member for path, member in members if hasattr(member, "shape")}


def _check_chunks(array: Any, store: Location, name: str, must_be_whole: bool, context: Context) -> None:
    """Raise an error if an array has lost chunks, and warn if it may have.

    Writers may omit a chunk that holds only the fill value, so an absent chunk is not always a lost one.
    """
    sizes = array.shards or array.chunks
    counts = [math.ceil(total / max(size, 1)) for total, size in zip(array.shape, sizes, strict=True)]
    if math.prod(counts) > _MOST_CHUNKS:
        raise InputError(
            f'{name}: "{array.path}" has {math.prod(counts):,} chunks, but the limit is {_MOST_CHUNKS:,}. '
            "Write it again with larger ones."
        )
    keys = {array.metadata.encode_chunk_key(index): index for index in itertools.product(*map(range, counts))}
    system, folder = (store / array.path).resolve()
    if store.address.startswith("http"):
        present = {key for key in keys if (store / array.path / key).exists()}
    else:
        present = keys.keys() & {path.removeprefix(folder).lstrip("/") for path in system.find(folder)}
    if len(present) == len(keys):
        return
    fill = np.zeros((), array.dtype)[()] if array.fill_value is None else array.fill_value

    def is_all_fill(key: str) -> bool:
        values = array[tuple(slice(at * size, (at + 1) * size) for at, size in zip(keys[key], sizes, strict=True))]
        return bool(np.all(values == fill if fill == fill else values != values))

    lack = f'{name}: "{array.path}" lacks {len(keys) - len(present):,} of its {counted(len(keys), "chunk")}'
    # A writer that stored a chunk of nothing but the fill value has omitted none, so the absent chunks are lost.
    if must_be_whole or any(map(is_all_fill, itertools.islice(sorted(present), 200))):
        raise InputError(f"{lack}, so part of it is lost. Copy the store again in full, or write it again.")
    shown = "missing" if fill != fill or isinstance(fill, str | bytes) else f"{fill}"
    context.warn(
        f"{lack}, whose values are read as {shown}. That is right if the writer omitted chunks that held nothing "
        "else; if the store was copied in part, copy it again."
    )


def _settle_zero_fill(stored: Any, zarr_format: int, name: str, context: Context) -> None:
    """Remove each ``_FillValue`` of 0 that does not mark missing values from a Dataset that is not yet decoded.

    In format 2 xarray keeps that marker as the array's fill value, whose default in other writers is also 0.
    """
    zero = {key: values for key, values in stored.variables.items() if values.attrs.get("_FillValue") in (0, "", b"")}
    by_default = zarr_format == 2 and any(key in stored.dims for key in zero)
    for key, values in zero.items():
        if key in stored.dims or values.dtype.kind not in "fiu":
            del values.attrs["_FillValue"]
        elif zarr_format == 2 and (by_default or np.isnan(values[(slice(1000),) * values.ndim].values).any()):
            del values.attrs["_FillValue"]
            context.notify(f"{name}: the fill value 0 was taken for Zarr's default, so zeros are values.")
        else:
            tell = context.warn if zarr_format == 2 else context.notify
            tell(
                f'{name}: "{key}" has the fill value 0, so its zeros are read as missing, as xarray reads them. If '
                "they are values, pass xarray.open_zarr(..., mask_and_scale=False) in place of the path."
            )
