"""Write a Dataset in Zarr's format 2, laid out as xarray does it, whose own `to_zarr` is much slower."""

import json
import math
from typing import Any

import numpy as np
import xarray as xr

from afdask.storage.chunks import spans
from afdask.storage.location import Location

_CHUNK_BYTES = 2**22


def write_group(dataset: xr.Dataset, store: Location, kept: dict[str, Any], consolidated: str) -> None:
    """Write the variables, and last the `consolidated` metadata, which includes the documents `kept` in the store."""
    others = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
    documents = {".zgroup": {"zarr_format": 2}, ".zattrs": dataset.attrs | ({"coordinates": others} if others else {})}
    layouts = store.each(lambda name: _write_chunks(dataset.variables[name], store / str(name)), dataset.variables, 8)
    for (name, variable), layout in zip(dataset.variables.items(), layouts, strict=True):
        documents[f"{name}/.zarray"] = layout
        documents[f"{name}/.zattrs"] = variable.attrs | {"_ARRAY_DIMENSIONS": variable.dims}
    list(store.each(lambda name: _write_document(documents[name], store / name), documents))
    _write_document({"metadata": kept | documents, "zarr_consolidated_format": 1}, store / consolidated)


def _write_document(document: Any, file: Location) -> None:
    file.write_bytes(json.dumps(document, indent=2, default=lambda value: value.tolist()).encode())


def _write_chunks(variable: xr.Variable, folder: Location) -> dict[str, Any]:
    """Write an array in chunks of whole rows, which need no copy, and return the document that describes them."""
    from numcodecs import Blosc, VLenUTF8

    values = np.atleast_1d(variable.values)
    values = values.astype(object, copy=False) if values.dtype.kind in "UT" else values
    compressor, filters = Blosc("lz4"), [VLenUTF8()] if values.dtype == object else []
    rows = math.ceil(len(values) / math.ceil(values.nbytes / _CHUNK_BYTES)) if values.size else 1
    for number, span in enumerate(spans(len(values) if values.size else 0, rows)):
        chunk = np.ascontiguousarray(values[span])
        if len(chunk) < rows:  # The format stores the last chunk at full size.
            chunk = np.resize(chunk, (rows, *values.shape[1:]))
        content = compressor.encode(filters[0].encode(chunk) if filters else chunk)
        (folder / f"{number}{'.0' * (values.ndim - 1)}").write_bytes(content)
    return {
        "zarr_format": 2,
        "shape": variable.shape,
        "chunks": [rows, *(max(1, size) for size in values.shape[1:])][: variable.ndim],
        "dtype": values.dtype.str,
        "fill_value": "NaN" if values.dtype.kind == "f" else None,
        "order": "C",
        "filters": [codec.get_config() for codec in filters] or None,
        "compressor": compressor.get_config(),
    }
