"""Zarr stores that xarray, AnnData or afdask wrote. Tasks read them where they are, a few chunks at a time."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import xarray as xr

from afdask.errors import InputError
from afdask.formats.arrays.anndata_objects import stored_anndata_grid, stored_paths
from afdask.formats.arrays.xarray_objects import xarray_grid
from afdask.formats.arrays.zarr_checks import check_chunks, settle_zero_fill
from afdask.formats.context import Context
from afdask.formats.files import File, reaching, reading
from afdask.formats.grid import Grid, Place, require_few_rows
from afdask.storage.location import Location
from afdask.storage.stores import SEAL, zarr_store


def zarr_grid(location: Location, name: str, context: Context) -> Grid:
    grid = _grid(location, name, context)
    with reaching(location):
        mark = next(file for file in (location / ".zgroup", location / "zarr.json") if file.exists())
    grid.place, grid.store = Place.ANYWHERE, File.of(mark, name)
    return grid


@contextmanager
def _guard(location: Location, name: str) -> Iterator[None]:
    fix = "Write it again with their to_zarr() or write_zarr()."
    with reading(name, "a Zarr store of xarray or AnnData", fix), reaching(location):
        yield


def _grid(location: Location, name: str, context: Context) -> Grid:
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
            used = (*stored_paths(root, name, context.layer), "obs")
            whole = [f"{frame}/{root[frame].attrs.get('_index')}" for frame in used[1:] if frame in root]
            whole += [f"{used[0]}/{part}" for part in ("data", "indices", "indptr")]
            for path, array in arrays.items():
                if f"{path}/".startswith(tuple(f"{part}/" for part in used)) and array.dtype != bool:
                    check_chunks(array, location, name, path in whole and array.chunks != (1,), context)
            return stored_anndata_grid(root, name, guard, context)
        consolidated, version = location.address.startswith("http"), root.metadata.zarr_format
        stored = xr.open_zarr(
            zarr_store(location), chunks=None, consolidated=consolidated, zarr_format=version, decode_cf=False
        )
        for path in map(str, stored.variables):
            if arrays[path].ndim == 1 or (arrays[path].ndim == 2 and context.layer in (None, path)):
                names = path in stored.dims and arrays[path].chunks != (1,)
                check_chunks(arrays[path], location, name, names or root.attrs.get("kind") == "cohort", context)
        settle_zero_fill(stored, version, name, context)
        return xarray_grid(xr.decode_cf(stored), name, context, guard)


def _safe_arrays(root: Any, location: Location, name: str) -> dict[str, Any]:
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
