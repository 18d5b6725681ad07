"""`comembership`: how well two genes' signed weights agree over the bootstrap replicates."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from afdask.errors import InputError, suggest
from afdask.modules.agreement import agreement_of, require_bootstrapped
from afdask.schema import Array

_CHUNK_GENES = 2048


def comembership(result: xr.Dataset, genes: Iterable[Any] | None = None) -> xr.DataArray:
    """Return the share of replicates in which two genes have the same signed weights, for each pair of genes.

    With more than 16 phenotypes it is the mean cosine of their signed weights, from −1 to 1.

    Parameters
    ----------
    result
        From `bootstrap`.
    genes
        Names of tested genes, or a true or false value for each. By default the significant genes.

    Returns
    -------
    xarray.DataArray
        float32 (gene, other_gene). It is lazy, so ``.to_zarr`` writes any size.

    Examples
    --------
    >>> import afdask
    >>> result = afdask.associate(cohort := afdask.simulate("IA", 0.6), refine=False)
    >>> afdask.comembership(afdask.bootstrap(cohort, result, 5), result["gene"][:3]).shape
    (3, 3)
    """
    import dask.array as da

    require_bootstrapped(result, "comembership")
    rows = _positions(result, result["significant"].values if genes is None else genes)
    agreement = agreement_of(result, rows)
    kind, phenotypes = type(agreement), agreement.phenotypes
    values = da.from_array(agreement.values, chunks=(-1, _CHUNK_GENES, -1)[: agreement.values.ndim])

    def block(left: Array, right: Array) -> Array:
        return kind(left, phenotypes).block(kind(right, phenotypes))

    ours, theirs = "rik"[: values.ndim], "rjk"[: values.ndim]
    meta = np.empty((0, 0), np.float32)
    shares = da.blockwise(block, "ij", values, ours, values, theirs, concatenate=True, align_arrays=False, meta=meta)
    names = result["gene"].values[rows]
    about = {"description": agreement.meaning}
    return xr.DataArray(shares, [("gene", names), ("other_gene", names)], name="comembership", attrs=about)


def _positions(result: xr.Dataset, genes: Any) -> Array:
    """Return the positions in the result of `genes`, which are names, or a true or false value for each gene."""
    wanted = np.atleast_1d(np.asarray(genes if hasattr(genes, "dtype") or isinstance(genes, str) else [*genes]))
    tested = result.indexes["gene"]
    if wanted.dtype == bool:
        if wanted.shape != tested.shape:
            raise InputError(
                f"genes has {wanted.size:,} true or false values, but the result has {tested.size:,} genes. "
                "Give one for each tested gene, or a list of names."
            )
        if isinstance(genes, xr.DataArray) and "gene" in genes.indexes:  # It may be in another order.
            return _positions(result, genes["gene"].values[wanted])
        return np.flatnonzero(wanted)
    rows = tested.get_indexer([str(name) for name in wanted])
    if (rows < 0).any():
        name = str(wanted[rows < 0][0])
        if name in result.indexes.get("excluded_gene", ()):
            reason = result["excluded_gene_reason"].sel(excluded_gene=name).item()
            raise InputError(f'genes holds "{name}", which was not tested ({reason}). Leave it out.')
        raise InputError(f'genes holds "{name}", which is not a gene of the result.{suggest(name, tested)}')
    return rows
