"""Stores are written without the Zarr library, so it and xarray are the judges."""

import numpy as np
import pytest
import xarray as xr

from afdask.schema import FORMAT_VERSION, text_array
from afdask.storage import zarr_files
from afdask.storage.location import Location
from afdask.storage.stores import read_dataset, write_dataset


@pytest.mark.parametrize("chunk_bytes", [1, 20, 50, 2**22])
def test_xarray_reads_every_kind_of_variable_in_any_chunks(chunk_bytes, tmp_path, monkeypatch):
    monkeypatch.setattr(zarr_files, "_CHUNK_BYTES", chunk_bytes)
    names = text_array(["", "基因", "a\tb", "NaN", "0", "x" * 300, "é"])
    dataset = xr.Dataset(
        {
            "effect": (("gene", "phenotype"), np.array([[np.nan, *range(6)], [np.inf, *range(6)]]).T, {"about": "é"}),
            "replicate_weight": (("replicate", "gene", "phenotype"), np.arange(-35, 35, dtype="i1").reshape(5, 7, 2)),
            "significant": ("gene", np.arange(7) % 2 == 0),
            "gene_annotation": (("gene", "annotation"), np.array([names, names[::-1]]).T),
            "covariate_value": (("gene", "covariate"), np.zeros((7, 0))),
            "excluded_gene_reason": ("excluded_gene", text_array([])),
            "total": 3,
        },
        {"gene": names, "phenotype": ["a", "bc"], "chromosome": ("gene", np.arange(7))},
        {"seed": np.int64(0), "notices": [], "alpha": 0.05},
    )
    write_dataset(dataset, Location.of(tmp_path), "result")
    expected = dataset.assign_attrs(format_version=FORMAT_VERSION)
    for consolidated in (True, False):
        opened = xr.open_zarr(tmp_path, consolidated=consolidated)
        xr.testing.assert_identical(opened.compute(), expected.assign_attrs(kind="result"))
    stored = read_dataset(Location.of(tmp_path), "result")
    xr.testing.assert_identical(stored, expected)
    assert all(stored[name].dtype == values.dtype for name, values in dataset.items())
