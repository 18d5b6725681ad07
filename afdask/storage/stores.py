"""Write and read whole Datasets as Zarr stores. They use Zarr's format 2, which readers in R can open too."""

import json
import math
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from afdask.errors import InputError
from afdask.schema import FORMAT_VERSION, VARIABLES, Array
from afdask.storage.location import Location
from afdask.storage.zarr_files import write_group

# The consolidated metadata is written last and removed first, so it marks a whole store without a rename.
SEAL = ".zmetadata"


def write_dataset(dataset: xr.Dataset, store: Location, kind: str, *, append: bool = False) -> None:
    """Write and seal a store, replacing what is there; with `append`, keep the arrays already in it."""
    (store / SEAL).remove()
    if not append:
        store.remove()
    kept = [f"{name}/{file}" for name in store.names() if name[0] != "." for file in (".zarray", ".zattrs")]
    documents = {name: json.loads((store / name).read_bytes()) for name in kept if (store / name).exists()}
    write_group(dataset.assign_attrs(format_version=FORMAT_VERSION, kind=kind), store, documents, SEAL)


def read_dataset(store: Location, kind: str, *, lazy: bool = False) -> xr.Dataset:
    """Open a sealed store of this `kind`. With `lazy`, ``expression`` is read only when it is indexed."""
    if not (store / SEAL).exists():
        cause = "is unfinished, or was not written by afdask" if store.exists() else "does not exist"
        raise InputError(f"{store} {cause}. Check the path, or write the {kind} again.")
    opened = xr.open_zarr(zarr_store(store), zarr_format=2, consolidated=True, mask_and_scale=False, chunks=None)
    if opened.attrs.get("kind") != kind:
        raise InputError(f"{store} is not an afdask {kind}. Check the path.")
    require_readable(store, opened.attrs.get("format_version"))
    documents = json.loads((store / SEAL).read_bytes())["metadata"]
    layouts = {name: documents[f"{name}/.zarray"] for name in opened.variables}
    _require_all_chunks(store, layouts)

    def loaded(name: Any) -> xr.Variable:
        values = opened.variables[name]
        described = {key: value for key, value in values.attrs.items() if key != "_FillValue"}
        if lazy and name == "expression":
            return values
        data = values.values.astype(object) if values.dtype.kind in "OUT" else values.values
        return xr.Variable(values.dims, data, described)

    return xr.Dataset(
        {name: loaded(name) for name in sorted(opened.data_vars, key=_declared_position)},
        {name: loaded(name) for name in opened.coords},
        {key: value for key, value in opened.attrs.items() if key != "kind"},
    )


def lazy_rows(readers: Sequence[Callable[[], Array]], heights: Sequence[int], width: int, dtype: Any) -> Any:
    """Return a Dask array whose chunks of whole rows are what the `readers` return.

    Its keys are new each time. Keys made from a path would let Dask answer with what that path held before.
    """
    import dask.array as da
    from dask.task_spec import Task

    name = f"expression-{uuid.uuid4().hex}"
    graph = {(name, at, 0): Task((name, at, 0), reader) for at, reader in enumerate(readers)}
    return da.Array(graph, name, (tuple(heights), (width,)), meta=np.empty((0, 0), dtype))


def zarr_store(store: Location) -> Any:
    """Return the Zarr store for a location.

    Given the bare address, Zarr would read some characters of a path as parts of a URL, and would cache listings.
    """
    from zarr.storage import LocalStore

    from afdask.storage.remote import RemoteStore

    if store.is_local:
        return LocalStore(store.address)
    store.resolve()  # Refuses an address whose file system is not installed.
    return RemoteStore.from_url(store.address, store.storage_options)


def _require_all_chunks(store: Location, layouts: dict[Any, Any]) -> None:
    """Refuse a store that lacks a chunk. afdask writes every chunk, and Zarr would read a lost one as zeros."""
    listings = store.each(lambda name: (store / str(name)).names(), layouts)
    for (name, layout), files in zip(layouts.items(), listings, strict=True):
        sizes = zip(layout["shape"], layout["chunks"], strict=True)
        expected = math.prod(math.ceil(total / max(size, 1)) for total, size in sizes)
        if sum(not file.startswith(".") for file in files) < expected:
            raise InputError(f'{store} has lost part of "{name}". Copy it again in full, or write it again.')


def _declared_position(name: Any) -> int:
    return [*VARIABLES, name].index(name)


def require_readable(store: Location, version: Any) -> None:
    """Refuse a store, manifest or checkpoint unless its format is this release's or an earlier one."""
    if type(version) is not int or version < 1:
        raise InputError(f"{store} is damaged: its format version is {version!r}. Copy it again, or write it again.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{store} has format version {version}, but this afdask reads up to {FORMAT_VERSION}. Upgrade afdask."
        )
