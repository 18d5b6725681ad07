"""Write and read ``scores.parquet``, the one file that a site sends. It holds nothing about any single sample."""

import json
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from afdask.errors import InputError
from afdask.formats.context import Context
from afdask.formats.files import fetch, file_format, reading
from afdask.schema import FORMAT_VERSION, Array, text_array, variables
from afdask.storage.location import Location
from afdask.storage.stores import require_readable

SCORES = "scores.parquet"
_KEY = b"afdask"
_DESCRIBED = (
    *("phenotype_type", "phenotype_coding", "phenotype_samples", "phenotype_effective_samples"),
    "zscore_correlation",
)
_RECORDED = ("afdask_version", "procedure", "null", "samples", "covariates", "transform", "permutations_digest")


def expression_digest(result: xr.Dataset) -> str:
    """Return the first part of a result's fingerprint, which tells whether two results are of one matrix.

    The other parts are not shared, since a small study's phenotypes could be found by trying values against them.
    """
    return str(result.attrs.get("fingerprint", "")).partition("-")[0]


def scores_bytes(result: xr.Dataset, symbols: Array) -> bytes:
    """Return the content of ``scores.parquet`` for the result of a run, whose genes have these `symbols`."""
    import pyarrow.parquet as pq

    genes, phenotypes = result["gene"].values, result["phenotype"].values.tolist()
    texts = {"gene": genes} | ({} if np.array_equal(symbols, genes) else {"symbol": symbols})
    texts |= {name: result[name].values for name in ("gene_name",) if name in result}
    columns = {name: pa.array(values, pa.string()) for name, values in texts.items()}
    columns |= {f"zscore_{name}": own for name, own in zip(phenotypes, result["zscore"].values.T, strict=True)}
    about: dict[str, Any] = {"format_version": FORMAT_VERSION, "fingerprint": expression_digest(result)}
    about |= {name: result.attrs[name] for name in _RECORDED if name in result.attrs}
    about |= {"phenotypes": phenotypes} | {name: result[name].values for name in _DESCRIBED if name in result}
    table = pa.table(columns, metadata={_KEY: json.dumps(about, default=lambda value: value.tolist())})
    pq.write_table(table, file := pa.BufferOutputStream(), use_dictionary=False, write_statistics=False)
    return file.getvalue().to_pybytes()


def open_scores(location: Location, context: Context) -> xr.Dataset | None:
    """Return the scores in a file that a run wrote, or None if it is some other file."""
    import pyarrow.parquet as pq

    if file_format(file := fetch(location, context, by_range=True)) != "parquet":
        return None
    with reading(file.name), file.stream() as stream:
        parquet = pq.ParquetFile(stream)
        if _KEY not in (metadata := parquet.schema_arrow.metadata or {}):
            return None
        table = parquet.read()
    try:
        about = json.loads(metadata[_KEY])
        require_readable(location, about["format_version"])
        return _dataset(table, about)
    except (KeyError, TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{file.name} has been changed since afdask wrote it. Ask for the file again, as its run wrote it."
        ) from None


def _dataset(table: pa.Table, about: dict[str, Any]) -> xr.Dataset:
    phenotypes = text_array(about["phenotypes"])
    data = {name: about[name] for name in _DESCRIBED if name in about}
    data["zscore"] = np.column_stack([table[f"zscore_{name}"].to_numpy() for name in phenotypes])
    coords = {"gene": table["gene"].to_numpy(), "phenotype": phenotypes, "other_phenotype": phenotypes}
    if "gene_name" in table.column_names:
        data["gene_name"] = table["gene_name"].to_numpy()
    if "symbol" in table.column_names:
        data["gene_annotation"], coords["annotation"] = table["symbol"].to_numpy()[:, None], text_array(["symbol"])
    return xr.Dataset(
        variables(**data), coords, {key: about[key] for key in ("fingerprint", *_RECORDED) if key in about}
    )
