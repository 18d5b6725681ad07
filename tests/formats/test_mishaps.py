"""What libraries misread or die of: lost chunks, fill values, uncalculated formulas, stray cells, endless lines."""

import gzip
import json
import shutil

import anndata
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import xlsxwriter
from numpy.testing import assert_array_equal

from afdask import InputError, import_cohort
from afdask.cohort.genes.gmt import read_gene_sets
from afdask.formats.text import decoding
from tests.cohort.made import assert_holds, said

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def stored(frame, path, version, whole=False, **encoding):
    dataset = xr.DataArray(frame, dims=("gene", "sample")).to_dataset(name="x")
    dataset.to_zarr(
        path, zarr_format=version, encoding={"x": {"chunks": (3, 14), **encoding}}, write_empty_chunks=whole
    )
    return path


@pytest.mark.parametrize(("version", "chunk", "names"), [(2, "x/1.0", "gene/0"), (3, "x/c/1/0", "gene/c/0")])
def test_an_absent_chunk_is_reported_or_refused(version, chunk, names, read, expression, tmp_path):
    counts = expression.fillna(1).round().astype(int)
    counts.iloc[6:] = 0
    sparing, whole = stored(counts, tmp_path / "a", version), stored(counts, tmp_path / "b", version, whole=True)
    assert "lacks 1 of its 3 chunks, whose values are read as 0" in said(read(sparing))
    assert "chunk" not in said(read(whole))
    (whole / chunk).unlink()
    (sparing / names).unlink()
    for store in (whole, sparing):
        with pytest.raises(InputError, match="part of it is lost"):
            read(store)


def test_a_lost_chunk_of_a_cohort_or_of_anndata(read, expression, samples, tmp_path):
    import_cohort(expression, samples, "size", out=tmp_path / "a")
    (tmp_path / "a/expression/0.0").unlink()
    data = anndata.AnnData(expression.T)
    data.layers["sparse"] = scipy.sparse.csr_matrix(data.X)
    data.write_zarr(tmp_path / "b")
    for array in ("X", "layers/sparse/data"):
        next(path for path in (tmp_path / "b" / array).rglob("0*") if path.is_file()).unlink()
    assert '"X" lacks 1 of its 1 chunk' in said(read(tmp_path / "b"))
    for store, layer in (("a", None), ("b", "sparse")):
        with pytest.raises(InputError, match="part of it is lost"):
            read(tmp_path / store, layer=layer)


@pytest.mark.parametrize("version", [2, 3])
def test_a_fill_value_of_zero_marks_missing_values(version, read, expression, samples, tmp_path):
    cohort = read(stored(expression, tmp_path / "a", version, _FillValue=0))
    assert_holds(cohort, expression, samples)
    assert "zeros are read as missing" in said(cohort)


def test_zarrs_own_default_fill_marks_nothing(read, expression, samples, tmp_path):
    stored(expression.fillna(0), tmp_path / "a", 2)
    for array, fill in (("x", 0), ("gene", "")):
        description = tmp_path / "a" / array / ".zarray"
        description.write_text(json.dumps(json.loads(description.read_text()) | {"fill_value": fill}))
    assert_holds(read(tmp_path / "a"), expression.fillna(0), samples)


@pytest.mark.parametrize(("version", "inside"), [(2, "."), (3, "a")])
def test_a_zipped_store(version, inside, read, expression, samples, tmp_path):
    store = stored(expression, tmp_path / "a", version)
    archive = shutil.make_archive(tmp_path / "b", "zip", store if inside == "." else tmp_path, inside)
    assert_holds(read(archive), expression, samples)


@pytest.mark.parametrize("convert", [np.array, scipy.sparse.csc_matrix])
def test_h5ad_with_strings_of_fixed_length(convert, read, expression, samples, tmp_path):
    obs = samples.set_index("id").loc[expression.columns]
    anndata.AnnData(convert(expression.T.to_numpy()), obs, expression[[]]).write_h5ad(tmp_path / "a")

    def fix(_, element):
        for key, value in element.attrs.items():
            if isinstance(value, str) or value.dtype == object:
                element.attrs[key] = np.array(value, "S")

    with h5py.File(tmp_path / "a", "r+") as root:
        root.visititems(fix)
    assert_holds(read(tmp_path / "a", None), expression, samples)


def test_parquet_of_half_and_double_precision(read, file, expression):
    mixed = expression.astype({"MB-002": "float16", "MB-005": "float32"})
    assert_array_equal(read(file(mixed.to_parquet())).expression, mixed.astype(float))


def workbook(samples, path, edit):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for at, row in enumerate([samples.columns, *samples.to_numpy().tolist()]):
            sheet.write_row(at, 0, row)
        edit(sheet)
    return path


@pytest.mark.parametrize(("value", "warning"), [(0, '"B2" were saved without'), ("#SPILL!", "SPILL")])
def test_a_formula_without_a_value_is_missing(value, warning, read, expression, samples, tmp_path):
    cohort = read(
        samples=workbook(samples, tmp_path / "a", lambda sheet: sheet.write_formula("B2", "=1+2", None, value))
    )
    samples.loc[0, "size"] = np.nan
    assert_holds(cohort, expression, samples)
    assert warning in said(cohort)


def test_a_newer_error_as_excel_stores_it(read, expression, samples, tmp_path):
    book = openpyxl.load_workbook(workbook(samples, tmp_path / "a.xlsx", lambda sheet: None))
    book.active["B2"] = "#SPILL!"
    book.active["B2"].data_type = "e"
    book.active["B3"] = "=1+2"
    book.save(tmp_path / "a.xlsx")
    cohort = read(samples=tmp_path / "a.xlsx")
    samples.loc[:1, "size"] = np.nan
    assert_holds(cohort, expression, samples)
    assert '"#SPILL!" stand in "B2"' in said(cohort) and '"B3" were saved without' in said(cohort)


def test_calculated_formulas_keep_their_zeros(read, expression, samples, tmp_path):
    def calculate(sheet):
        for row, grade in enumerate(samples["grade"], 1):
            sheet.write_formula(row, 3, f"={grade}", None, grade)

    assert_holds(read(samples=workbook(samples, tmp_path / "a", calculate)), expression, samples)


@pytest.mark.parametrize("cell", ["XFD1048576", "XFD3", "A500000"])
def test_a_stray_cell_is_named(cell, read, expression, samples, tmp_path):
    cohort = read(samples=workbook(samples, tmp_path / "a", lambda sheet: sheet.write(cell, "x")))
    assert_holds(cohort, expression, samples)
    assert f'went unread: "{cell}"' in said(cohort)
    with pytest.raises(InputError, match=cell):
        read(samples=workbook(pd.DataFrame(), tmp_path / "b", lambda sheet: sheet.write(cell, "x")))


def test_cells_scattered_over_a_sheet_are_refused(read, tmp_path):
    def scatter(sheet):
        for step in range(160):
            sheet.write(900 * step, 99 * step, 1)

    with pytest.raises(InputError, match="no single table"):
        read(workbook(pd.DataFrame(), tmp_path / "a", scatter))


@pytest.mark.parametrize(
    ("byte", "message"), [(b"a", "a line of over 1,000 characters"), (b"\n", "over 50 empty lines")]
)
def test_endless_text_is_refused(byte, message, read, file, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_LINE_CHARACTERS", 1000)
    monkeypatch.setattr(decoding, "_MOST_EMPTY_LINES", 50)
    path = file(gzip.compress(byte * 10_000))
    for reader in (read, lambda path: read(samples=path), read_gene_sets):
        with pytest.raises(InputError, match=message):
            reader(path)


def test_a_quoted_field_of_any_length(read, file, expression, samples):
    assert_holds(
        read(samples=file(samples.assign(note=['a "b", ' * 20_000, *[""] * 13]).to_csv())), expression, samples
    )
