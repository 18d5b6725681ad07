"""What Zarr and xarray would misread without a word: lost chunks, and a fill value of 0."""

import itertools
import math
from typing import Any

import numpy as np

from afdask.errors import InputError, counted
from afdask.formats.context import Context
from afdask.storage.location import Location

_MOST_CHUNKS = 5_000_000


def check_chunks(array: Any, store: Location, name: str, must_be_whole: bool, context: Context) -> None:
    """Writers may omit a chunk that holds only the fill value, so one that is absent is not always lost."""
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
    # A writer that stored one empty chunk omitted none.
    if must_be_whole or any(map(is_all_fill, itertools.islice(sorted(present), 200))):
        raise InputError(f"{lack}, so part of it is lost. Copy the store again in full, or write it again.")
    shown = "missing" if fill != fill or isinstance(fill, str | bytes) else f"{fill}"
    context.warn(
        f"{lack}, whose values are read as {shown}. That is right if the writer omitted chunks that held nothing "
        "else; if the store was copied in part, copy it again."
    )


def settle_zero_fill(stored: Any, zarr_format: int, name: str, context: Context) -> None:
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
