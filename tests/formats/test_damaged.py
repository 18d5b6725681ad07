"""Damaged and extreme files, of the kinds that fuzzing found to crash, hang or exhaust a reader."""

import json
import struct
import zipfile

import anndata
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import scipy.sparse
import xarray as xr

from afdask import InputError
from afdask.formats import files
from afdask.formats.tables import separate_process as apart
from afdask.formats.text import delimited
from tests.cohort.made import assert_holds
from tests.formats.r_writer import data_frame, matrix, saved, sequence, serialised

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def test_an_spss_file_that_crashes_its_library(read, file, expression, samples, tmp_path):
    """Its value labels are for a variable that it does not have. Whether that is fatal depends on chance."""
    pyreadstat.write_sav(samples, tmp_path / "a", variable_value_labels={"grade": {1: "high"}})
    content = (tmp_path / "a").read_bytes().replace(struct.pack("<3i", 4, 1, 4), struct.pack("<3i", 4, 1, 65540))
    try:
        assert_holds(read(samples=file(content)), expression, samples)
    except InputError as refusal:
        assert "its reader crashed" in str(refusal)


def test_an_hdf5_file_that_its_library_never_finishes(read, file, expression, tmp_path, monkeypatch):
    monkeypatch.setattr(apart, "_SECONDS", 1)
    anndata.AnnData(expression.T).write_h5ad(tmp_path / "a")
    before, _, after = (tmp_path / "a").read_bytes().rpartition(struct.pack("<q", 4) + b"dict")
    with pytest.raises(InputError, match="may be damaged"):  # A string that claims to reach into its heap's free space.
        read(file(before + struct.pack("<q", 500) + b"dict" + after))


@pytest.mark.parametrize("part", ["indices", "indptr"])
def test_a_sparse_matrix_that_points_outside_itself(part, read, expression, tmp_path):
    anndata.AnnData(scipy.sparse.csr_matrix(expression.T), expression.T[[]], expression[[]]).write_h5ad(tmp_path / "a")
    with h5py.File(tmp_path / "a", "r+") as root:
        root["X"][part][3] = 2**30
    with pytest.raises(InputError, match="may be damaged"):
        read(tmp_path / "a")


def test_a_workbook_that_would_fill_the_memory(read, tmp_path):
    cell = '<table:table-cell office:value-type="float" office:value="1" table:number-columns-repeated="16000"/>'
    row = f'<table:table-row table:number-rows-repeated="1000000">{cell}</table:table-row>'
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f'<x><table:table table:name="a">{row}</table:table></x>')
    with pytest.raises(InputError, match="cannot be read as a workbook"):
        read(samples=tmp_path / "a")


def test_damaged_parquet(read, file, expression, samples):
    content = expression.to_parquet(compression=None, write_statistics=False)
    with pytest.raises(InputError, match="UTF8"):
        read(file(content.replace(b"GENE3", b"GENE\xff")))
    with pytest.raises(InputError, match="has no rows"):
        read(samples=file(samples[:0].to_parquet()), sample_column="id")
    table = pa.table(expression.reset_index()).append_column("when", pa.array([2**62] * 9, pa.timestamp("ms")))
    pq.write_table(table, path := file(b""))
    with pytest.raises(InputError, match="cannot be read"):
        read(path)
    # In the footer, 0x16 starts a count, and 0x12 is 9 and 0x14 is 10.
    with pytest.raises(InputError, match="announces 10 rows where it has 9"):
        read(file(content.replace(b"\x16\x12\x26", b"\x16\x14\x26")))


@pytest.mark.parametrize(
    ("shape", "chunks", "message"),
    [([10**11, 14], [9, 14], "over 20,000,000 rows"), ([9, 10**7], [1, 1], "chunks, but")],
)
def test_a_zarr_store_that_claims_to_be_vast(shape, chunks, message, read, expression, tmp_path):
    array = xr.DataArray(expression.to_numpy(), dims=("gene", "sample"), name="x")
    array.to_zarr(tmp_path / "a", zarr_format=2, consolidated=False)
    description = tmp_path / "a/x/.zarray"
    description.write_text(json.dumps(json.loads(description.read_text()) | {"shape": shape, "chunks": chunks}))
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a")


def test_damaged_r_objects(read, file, expression, samples):
    for content in (
        data_frame(samples, short=serialised([1, 2])),
        serialised([1.0, 2.0], dim=serialised([9, 14])),
        data_frame(pd.DataFrame(), a=sequence(1, 2**31 - 1)),
        matrix(expression)[:-40],
    ):
        with pytest.raises(InputError, match="cannot be read as an R data file"):
            read(file(saved(content)))


def test_r_byte_code_that_asks_for_gigabytes(read, file):
    """Byte code, of type 21, begins with its number of shared constants, for which rdata makes room at once."""
    content = struct.pack(">2i", 21, 2**29) + serialised([1]) + struct.pack(">i", 0)
    with pytest.raises(InputError, match="asks for far more memory"):
        read(file(saved(content, packed=False)))


def test_files_that_are_too_large_to_load(read, file, expression, samples, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_TABLE_CELLS", 100)
    with pytest.raises(InputError, match="over 12 rows, the limit for a table of 8 columns"):
        read(samples=file(samples.to_csv(index=False)))
    monkeypatch.setattr(files.psutil, "virtual_memory", lambda: pd.Series({"total": 3000}))
    with pytest.raises(InputError, match="unpacks to over 1 kB"):
        read(file(saved(matrix(expression))))


@pytest.mark.parametrize("run", ["1", "0", "abc"])
def test_a_very_long_cell_is_read_or_refused(run, read, file, expression, samples):
    """Each of these made a regular expression take the square of its length, which here is an hour or more."""
    cell = run * 400_000 + "1x"
    named = expression.rename(index={"GENE1": cell})
    assert_holds(read(file(named.T.to_csv())), named, samples)
    assert read(named.assign(**{cell: np.nan})).sizes["sample"] == 14
    with pytest.raises(InputError, match=r"^.{,400}$"):
        read(samples=samples.astype({"age": object}).replace({"age": {samples["age"][0]: cell}}))


def test_a_line_of_other_blanks_among_rows_parted_by_spaces(read, file, expression, samples):
    assert_holds(read(file(expression.rename_axis("id").to_csv(sep=" ", na_rep="NA") + "\f\n")), expression, samples)


def test_a_geo_cell_of_very_many_pairs(read, file, expression):
    cells = (f"size: {at}" + "".join(f"; k{key}: 1" for key in range(1500 * (at == 0))) for at in range(14))
    lines = [["!Sample_geo_accession", *expression], ["!Sample_characteristics_ch1", *cells]]
    cohort = read(samples=file("\n".join(map("\t".join, lines))), phenotypes="size", covariates=())
    assert cohort.phenotype_value.values.ravel().tolist() == list(range(14))


def test_a_long_tables_values_are_not_its_names(read, expression):
    long = expression.rename_axis("gene").reset_index().melt("gene")
    for layer in ("gene", "variable"):
        with pytest.raises(InputError, match="holds names"):
            read(long, layer=layer)
