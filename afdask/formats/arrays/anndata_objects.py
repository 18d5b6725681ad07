"""These functions read AnnData from memory, from an h5ad file or from Zarr. Its ``obs`` is the sample table."""

from collections.abc import Iterable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from afdask.errors import InputError, option, some, suggest
from afdask.formats.arrays.xarray_objects import ArrayGrid, Guard
from afdask.formats.cells.numbers import as_text, texts
from afdask.formats.context import Context
from afdask.formats.files import File, reading, require_library
from afdask.formats.grid import Grid
from afdask.formats.tables.frames import frame_table
from afdask.formats.tables.separate_process import run_apart, try_hdf5


def anndata_grid(data: Any, context: Context) -> Grid:
    """Return the grid of an AnnData object."""
    name = "an AnnData"
    path = _matrix_path(data.layers.keys(), getattr(data, "raw", None) is not None, name, context.layer)
    holder = data.raw if path == "raw/X" else data
    matrix = data.layers[context.layer] if path.startswith("layers") else holder.X
    obs, var = (frame if isinstance(frame, pd.DataFrame) else frame.to_memory() for frame in (data.obs, holder.var))
    return _grid(name, matrix, obs, var, nullcontext, context)


def h5ad_grid(file: File, context: Context) -> Grid:
    """Return the grid of an h5ad file. Another process tries the file first, since damage can make HDF5 hang."""
    import h5py

    with reading(file.name):
        run_apart(try_hdf5, file.path, ("obs", "var", "X", "layers", "raw"))
        root = context.cleanup.enter_context(h5py.File(file.path, "r"))
    return stored_anndata_grid(root, file.name, file.unchanged, context)


def stored_anndata_grid(root: Any, name: str, guard: Guard, context: Context) -> Grid:
    """Return the grid of an HDF5 or Zarr group. Only ``obs`` and ``var`` are loaded; `guard` surrounds each read."""
    require_library("anndata", "anndata", name)
    from anndata.io import read_elem, sparse_dataset

    with guard():
        if any(part not in root or _element_kind(root[part]) != "dataframe" for part in ("obs", "var")):
            raise InputError(
                f"{name} is not AnnData, or is from a version before 0.7. Load it with the tool that wrote "
                "it, and save it with a current AnnData's write_h5ad()."
            )
        path, features = stored_paths(root, name, context.layer)
        matrix = root.get(path)
        if matrix is not None and _element_kind(matrix) in ("csr_matrix", "csc_matrix"):
            matrix = sparse_dataset(matrix)
        return _grid(name, matrix, read_elem(root["obs"]), read_elem(root[features]), guard, context)


def stored_paths(root: Any, name: str, layer: str | None) -> tuple[str, str]:
    """Return where a group keeps the chosen matrix, and the table of its features."""
    path = _matrix_path(root.get("layers", {}).keys(), "raw/X" in root, name, layer)
    return path, "raw/var" if path == "raw/X" else "var"


def _element_kind(element: Any) -> str:
    """Return the kind of a stored element. R's libraries write text of a fixed length, which h5py gives as bytes."""
    return as_text(np.ravel(element.attrs.get("encoding-type", ""))[0])


def _matrix_path(layers: Iterable[str | None], has_raw: bool, name: str, layer: str | None) -> str:
    """Return the place of the matrix that `layer` names. ``.raw`` is "raw" too, unless a layer has that name."""
    paths = {"raw": "raw/X", ".raw": "raw/X"} if has_raw else {}
    paths |= {key: f"layers/{key}" for key in layers if key}
    if layer is not None and layer not in paths:
        raise InputError(
            f'{name} has no layer "{layer}".{suggest(layer, paths)} Choose one of {some(paths, 10)} with '
            f"{option('layer')}, or leave that out to use X."
        )
    return "X" if layer is None else paths[layer]


def _dense(block: Any) -> Any:
    return block.toarray() if hasattr(block, "toarray") else np.asarray(block)


def _read(matrix: Any, guard: Guard, features: slice, samples: slice) -> Any:
    """Return a block of a (samples, features) matrix as a dense array of shape (features, samples)."""
    with guard():
        layout = getattr(matrix, "format", "")  # Only a sparse matrix has one.
        if not layout:
            return _dense(matrix[samples, features]).T
        block = matrix[:, features] if layout == "csc" else matrix[samples, :]
        block.check_format(full_check=True)  # SciPy trusts the indices, and damaged ones would crash it.
        return _dense(block[samples, :] if layout == "csc" else block[:, features]).T


def _grid(name: str, matrix: Any, obs: Any, var: Any, guard: Guard, context: Context) -> Grid:
    """Return the transpose of AnnData's matrix as a grid, with ``var`` as its labels and ``obs`` as its table."""
    context.require_samples_in("rows", name, "AnnData")
    if matrix is None:
        raise InputError(f"{name} has no X. Name the layer that holds the measurements with {option('layer')}.")
    if tuple(matrix.shape) != (len(obs), len(var)):
        raise InputError(f"{name} has a matrix that does not fit its obs and var. Write it again.")
    lazy = hasattr(matrix, "dask")
    grain = (1, len(obs)) if getattr(matrix, "format", "") == "csc" else (len(var), 1)
    if not lazy and getattr(matrix, "chunks", None):
        grain = matrix.chunks[::-1]
    labels = frame_table(var.rename_axis(var.index.name or "var_names"), name)
    grid = ArrayGrid(name, labels, texts(obs.index), partial(_read, matrix, guard), matrix.dtype, grain, context)
    grid.samples_in, grid.has_layers = "columns", True
    grid.table = frame_table(obs.rename_axis(obs.index.name or "obs_names"), name)
    if lazy:
        grid.dask_array = matrix.map_blocks(_dense, meta=np.empty((0, 0), matrix.dtype)).T
    return grid
