"""Import a cohort into a Zarr store once, and open that store lazily many times."""

import json
import os
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import xarray as xr

from afdask.cohort.checked import CheckedCohort, Finish, Inputs, check_inputs
from afdask.cohort.context import CohortContext
from afdask.cohort.matrix.blocks import Blocks
from afdask.cohort.matrix.workplace import Workplace
from afdask.errors import InputError, option, some
from afdask.formats.files import OutOfReach, reaching
from afdask.runtime.graphs import tasks
from afdask.schema import COHORT, DESCRIPTION, Array, variable
from afdask.storage.blocks import BlockArray
from afdask.storage.chunks import spans
from afdask.storage.location import Location, Where
from afdask.storage.space import require_space
from afdask.storage.stores import SEAL, lazy_rows, read_dataset, write_dataset

KIND = "cohort"
# The folder within a store that holds an import's work in progress.
_INCOMING = ".incoming.partial"
_OWN_NAMES = {".zgroup", ".zattrs", SEAL}.union(*({name, *own.dims} for name, own in (COHORT | DESCRIPTION).items()))


def import_with(context: CohortContext, inputs: Inputs, store: Location, overwrite: bool, finish: Finish) -> xr.Dataset:
    """Write the cohort to the store, and return it opened from there."""
    scratch = context.scratch
    if scratch is None and store.is_local:
        context.scratch = Location.of(os.path.dirname(store.address))
    with reaching(store):
        _require_replaceable(store, overwrite, inputs[:2])
        existed = store.exists()
        (store / _INCOMING).remove()
    try:
        with context.cleanup:
            workplace = Workplace(context, scratch or store / _INCOMING, store)
            checked = check_inputs(inputs, workplace, context)
            require_space(store, checked.matrix.array.nbytes, "the cohort")
            with reaching(store):
                _write(checked, store, context, finish)
    except BaseException:
        with suppress(Exception):
            (store / _INCOMING if existed else store).discard()
        raise
    return open_cohort(store)


def open_cohort(store: Where) -> xr.Dataset:
    """Open a store that `import_cohort` finished.

    Parameters
    ----------
    store
        Its folder or URL.

    Returns
    -------
    xarray.Dataset
        The cohort. Its ``expression`` stays on disk, as a Dask array.

    Examples
    --------
    >>> import afdask, pandas as pd
    >>> matrix = pd.DataFrame([[7.1, 8.4, 6.2]], index=["TP53"], columns=["a", "b", "c"])
    >>> _ = afdask.import_cohort(matrix, pd.DataFrame({"bmi": [24, 27, 22]}, ["a", "b", "c"]), "bmi", out="c.zarr")
    >>> afdask.open_cohort("c.zarr").gene.item()
    'TP53'
    """
    location = Location.of(store)
    with reaching(location):
        mark = _import_mark(location / "expression")
        cohort = read_dataset(location, KIND, lazy=True)
        layout = json.loads((location / "expression" / ".zarray").read_bytes())
    array = BlockArray(location / "expression", tuple(layout["shape"]), tuple(layout["chunks"]), layout["dtype"])
    stored, blocks = cohort["expression"].variable, spans(array.shape[0], array.chunks[0])
    # Zarr would read a lost chunk as zeros, and `BlockArray` refuses to.
    is_raw = layout["compressor"] is None and array.chunks[1] == array.shape[1]
    readers = [partial(array.read, (at, 0)) if is_raw else stored[rows].to_numpy for at, rows in enumerate(blocks)]
    checking = [partial(_read_block, read, array.location, mark) for read in readers]
    lazy = lazy_rows(checking, [rows.stop - rows.start for rows in blocks], array.shape[1], array.dtype)
    return cohort.assign(expression=variable("expression", lazy))


def _import_mark(array: Location) -> bytes | None:
    """Return the attributes of a stored matrix, which hold a random number that is new with each import."""
    with suppress(FileNotFoundError, NotADirectoryError):
        return (array / ".zattrs").read_bytes()
    return None


def _require_same_import(array: Location, mark: bytes | None) -> None:
    """Refuse a stored matrix that was replaced or removed since its `mark` was read."""
    if _import_mark(array) != mark:
        raise OutOfReach(
            f"{array} was imported again or removed while it was in use, or a worker does not see it. Open the cohort "
            "again, from a place that all workers see, such as a shared file system or s3://."
        )


def _read_block(read: Callable[[], Array], array: Location, mark: bytes | None) -> Array:
    try:
        return read()
    finally:
        _require_same_import(array, mark)


def _write_block(block: Array, array: BlockArray, index: int, mark: bytes) -> None:
    _require_same_import(array.location, mark)
    array.write((index, 0), block)


def _write_blocks(matrix: Blocks, group: Location) -> xr.Variable:
    """Write the matrix into the Zarr group, and return a lazy variable that reads the written copy."""
    shape, dims = matrix.array.shape, COHORT["expression"].dims
    array = BlockArray.create(group, "expression", dims, shape, matrix.array.chunksize, matrix.array.dtype)
    mark = json.dumps({"_ARRAY_DIMENSIONS": dims, "import": uuid.uuid4().hex}).encode()
    (array.location / ".zattrs").write_bytes(mark)
    arguments = [(block, array, index, mark) for index, block in enumerate(matrix.lazy)]
    matrix.compute("Writing the cohort", tasks("writing", _write_block, arguments))
    readers = [partial(array.read, (index, 0)) for index in range(len(arguments))]
    return variable("expression", lazy_rows(readers, matrix.array.chunks[0], shape[1], array.dtype))


def _write(checked: CheckedCohort, store: Location, context: CohortContext, finish: Finish) -> None:
    """Write the cohort to the store.

    On a local disk an old cohort stays whole until the new matrix is written, because the old one may be the input.
    """
    staged = store.is_local and (store / SEAL).exists()
    cohort = checked.dataset(checked.matrix.array, context)

    try:
        if not staged:
            _empty_store(store)
        expression = _write_blocks(checked.matrix, store / _INCOMING if staged else store)
        cohort = finish(cohort.assign(expression=expression), checked, store / _INCOMING)
        if staged:
            _empty_store(store)
            for name in ("expression", ".zgroup"):
                os.rename((store / _INCOMING / name).address, (store / name).address)
        (store / _INCOMING).remove()
        write_dataset(cohort.drop_vars("expression"), store, KIND, append=True)
    except BaseException:
        with suppress(Exception):
            if not (store / SEAL).exists():
                _empty_store(store)
                (store / ".zattrs").remove()
        raise


def _empty_store(store: Location) -> None:
    """Empty the store's folder, but leave an attribute by which an interrupted import is recognised later.

    The folder itself stays, since it may be a link or a mount.
    """
    (store / SEAL).remove()
    (store / ".zattrs").write_bytes(json.dumps({"kind": KIND}).encode())
    for name in set(store.names()) - {".zattrs", _INCOMING}:
        (store / name).remove()


def _require_replaceable(store: Location, overwrite: bool, inputs: tuple[Any, ...]) -> None:
    """Refuse a store that holds other files, that is an input, or that holds a cohort which may not be overwritten."""
    names = [name for name in store.names() if not (name.startswith(".") and name.endswith(".partial"))]
    if store.exists() and not store.is_folder():
        raise InputError(f"{store} is a file. Choose a new folder for the cohort with {option('out')}.")
    if not names:
        return
    if foreign := [name for name in names if name not in _OWN_NAMES] if _kind(store) == KIND else names:
        raise InputError(
            f"{store} holds something other than a cohort ({some(foreign)}), and is never overwritten. "
            f"Choose a new or empty folder with {option('out')}."
        )
    for source in (each for given in inputs for each in (given if isinstance(given, list | tuple) else [given])):
        if isinstance(source, str | os.PathLike | Location) and _resolved(Location.of(source)) == _resolved(store):
            raise InputError(f"{store} is also the input. Choose another folder with {option('out')}.")
    if SEAL in names and not overwrite:
        raise InputError(
            f"{store} already holds a cohort. Open it with open_cohort (--cohort), or replace it with "
            "overwrite=True (--overwrite)."
        )


def _kind(store: Location) -> Any:
    """Return the kind of store that the folder's attributes declare, or None."""
    try:
        return json.loads((store / ".zattrs").read_bytes()).get("kind")
    except (FileNotFoundError, ValueError, AttributeError):
        return None


def _resolved(location: Location) -> str:
    return os.path.realpath(location.address) if location.is_local else repr(location)
