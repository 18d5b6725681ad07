"""`combine`: AFp or AFz on p-values from the user's own models."""

import hashlib
from typing import Any

import numpy as np
import xarray as xr

from afdask.association.analysis import GivenEvidence
from afdask.association.costs import Shape
from afdask.association.method import pooled_test
from afdask.association.result import result_dataset, settings_warnings
from afdask.association.settings import Settings
from afdask.errors import InputError
from afdask.nulls.kept import keep_null, require_place_for_null
from afdask.nulls.null import Null, null_array
from afdask.nulls.tiles import Tile
from afdask.runtime.compute import compute
from afdask.runtime.graphs import task, tasks
from afdask.runtime.workspace import chunks_of, opened, workspace
from afdask.schema import MAX_PHENOTYPES, Array, text_array
from afdask.storage.location import Where

_DIMS = ("permutation", "gene", "phenotype")


def combine(
    observed_p: Any,
    null_p: Any,
    method: str = "afp",
    *,
    procedure: str = "calibrated",
    weight_cutoff: float = 0.1,
    alpha: float = 0.05,
    correction: str = "bh",
    search: str = "auto",
    store: Where | None = None,
) -> xr.Dataset:
    """Combine your own marginal p-values against your own permutation null.

    Nothing is refined, since no more permutations can be drawn.

    Parameters
    ----------
    observed_p
        (genes, phenotypes): an array, a DataFrame or a DataArray, whose labels are kept.
    null_p
        (permutations, genes, phenotypes), from NumPy, Dask, Zarr or xarray. Each permutation must be the same
        for all the phenotypes. Where both arguments label their phenotypes, they are matched by label.
    method, procedure, weight_cutoff, alpha, correction, search, store
        As in `associate`.

    Returns
    -------
    xarray.Dataset
        A result without effects. P-values carry no sign, so ``signed_weight`` equals ``weight``.

    Examples
    --------
    >>> import afdask, numpy as np
    >>> null = np.random.default_rng(0).random((5000, 2, 3))
    >>> afdask.combine([[1e-9, 0.9, 0.8], [0.5, 0.6, 0.7]], null)["weight"].values.tolist()
    [[1, 0, 0], [0, 0, 0]]
    """
    observed, genes, phenotypes = _labelled(observed_p)
    values = _null_array(
        null_p,
        observed.shape,
        phenotypes if hasattr(observed_p, "coords") or hasattr(observed_p, "columns") else None,
    )
    coords = {"gene": genes, "phenotype": phenotypes}
    labels = xr.Dataset(coords=coords)
    chosen = {"method": method, "procedure": procedure, "search": search, "permutations": len(values), "refine": False}
    settings = Settings.of(labels, **chosen, weight_cutoff=weight_cutoff, alpha=alpha, correction=correction)
    evidence = _evidence("observed_p", observed, (0, 0)).T
    shape, kept = Shape.of(labels, settings), require_place_for_null(store)
    tiling = settings.chunk_sizes.tiling(range(shape.permutations), shape.genes)
    with workspace(store, shape.scratch_bytes(), shape.task_bytes, on_disk=kept is not None) as scratch:
        null = Null(tiling, null_array(scratch, shape.phenotypes, tiling), None, settings.subsets.arrange)
        with scratch.nested() as inner:
            chunks = chunks_of(inner, values, (tiling.tile_draws, tiling.tile_genes, shape.phenotypes))
            samples = tasks(
                "Null", _store_tile, [(null, tile, chunks[(*tile.index[1:], 0)]) for tile in tiling.tiles()]
            )
            (sample,) = compute("Null", [task("Null-sample", np.hstack, samples)])
        notices = settings_warnings(settings, shape.genes)
        outcome = pooled_test(GivenEvidence(scratch, settings, evidence, null), method)
        keep_null(null, kept)
    digest = hashlib.sha256(evidence.tobytes() + sample.tobytes()).hexdigest()[:16]
    weight = outcome.weights(evidence, settings)
    result = result_dataset(outcome, weight, evidence, np.ones(evidence.shape, np.int8), settings, coords)
    return result.assign_attrs(fingerprint=digest, notices=notices)


def _labelled(observed_p: Any) -> tuple[Array, Array, Array]:
    """Check the observed p-values, and return them as (genes, K) with the names of the genes and the phenotypes."""
    if isinstance(observed_p, xr.DataArray) and set(observed_p.dims) == set(_DIMS[1:]):
        observed_p = observed_p.transpose(*_DIMS[1:])
    try:
        observed = np.asarray(observed_p, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"observed_p must hold numbers only ({error}). Move gene names to the index.") from None
    if observed.ndim != 2 or observed.size == 0:
        raise InputError(f"observed_p has shape {observed.shape}, but must be (genes, phenotypes), and not empty.")
    if observed.shape[1] > MAX_PHENOTYPES:
        raise InputError(
            f"observed_p has {observed.shape[1]} phenotypes, but at most {MAX_PHENOTYPES} can be combined. "
            "Transpose it if genes are its columns, or choose fewer phenotypes."
        )
    labelled = observed_p.to_pandas() if isinstance(observed_p, xr.DataArray) else observed_p
    genes, phenotypes = map(text_array, getattr(labelled, "axes", map(range, observed.shape)))
    for what, names in (("gene", genes), ("phenotype", phenotypes)):
        distinct, counts = np.unique(names.astype(str), return_counts=True)
        if counts.max() > 1:
            raise InputError(f'observed_p names the {what} "{distinct[counts.argmax()]}" twice. Make the names unique.')
    return observed, genes, phenotypes


def _null_array(null_p: Any, shape: tuple[int, ...], phenotypes: Array | None) -> Any:
    """Return the null p-values as a NumPy or Dask array (permutations, genes, K), in the order of `phenotypes`."""
    if isinstance(null_p, xr.DataArray):
        null_p = null_p.transpose(*_DIMS) if set(null_p.dims) == set(_DIMS) else null_p
        if phenotypes is not None and null_p.ndim == 3 and null_p.dims[2] in null_p.coords:
            own = list(text_array(null_p[null_p.dims[2]].values))
            if sorted(own) != sorted(phenotypes):
                raise InputError(
                    f"null_p has the phenotypes {', '.join(own)}, but observed_p has {', '.join(phenotypes)}. "
                    "Label them alike."
                )
            null_p = null_p[:, :, [own.index(name) for name in phenotypes]]
        null_p = null_p.data
    if not hasattr(null_p, "chunks"):
        null_p = np.asarray(null_p)
    elif not hasattr(null_p, "rechunk"):
        import dask.array

        null_p = dask.array.from_array(null_p, chunks=null_p.chunks or "auto")
    if null_p.ndim != 3 or null_p.shape[1:] != shape or len(null_p) == 0 or null_p.dtype.kind not in "fiu":
        raise InputError(
            f"null_p is an array of {null_p.dtype} with shape {null_p.shape}, but must hold numbers with shape "
            f"(permutations, {shape[0]}, {shape[1]}), to match observed_p."
        )
    return null_p


def _store_tile(null: Null, tile: Tile, chunk: Any) -> Array:
    """Store one tile of the user's null, and return its share of the null's sample."""
    assert null.stored is not None
    evidence = _evidence("null_p", opened(chunk), (tile.draws.start, tile.genes.start, 0))
    arranged = null.arrange(np.ascontiguousarray(evidence.transpose(2, 0, 1), dtype=np.float32))
    null.stored.write(tile.index, arranged)
    return null.sample(tile, arranged.reshape(len(arranged), -1))


def _evidence(name: str, pvalues: Array, origin: tuple[int, ...]) -> Array:
    """Return −log of the p-values, or refuse the argument `name` if a value is no p-value.

    A p-value of 0 counts as the smallest positive number. `origin` is the index of this block's first value in the
    whole array, for the message.
    """
    valid = (pvalues >= 0) & (pvalues <= 1)
    if not valid.all():
        where = np.argwhere(~valid)[0]
        raise InputError(
            f"{name}{(where + origin).tolist()} is {pvalues[tuple(where)]}, but p-values lie between 0 and 1. "
            "Pass p-values, not statistics or logarithms, and give 1 where a model could not be fitted."
        )
    return np.abs(np.log(np.maximum(pvalues.astype(np.float64), np.finfo(np.float64).smallest_subnormal)))
