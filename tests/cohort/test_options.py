"""Options that cannot apply, AnnData's raw matrix, rows that are no genes, and matrices with too many rows."""

import gzip

import anndata
import pandas as pd
import pytest
import scipy.sparse

from afdask import InputError
from afdask.formats import grid
from afdask.formats.text import decoding
from tests.cohort.made import assert_holds, make_expression, said

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def test_options_that_cannot_apply_are_refused(read, file, expression, samples):
    data = anndata.AnnData(expression.T, samples.set_index("id").loc[expression.columns])
    long = expression.rename_axis("gene").reset_index().melt("gene")
    names = "\t".join(expression.columns)
    series = f"!Sample_geo_accession\t{names}\n!series_matrix_table_begin\n{expression.to_csv(sep=chr(9))}"
    gct = f"#1.3\n8\t14\t0\t1\n{expression.to_csv(sep=chr(9))}"
    for source, options in [
        (data, {"samples": None, "samples_sheet": "a"}),
        (expression, {"samples": None, "samples_sheet": "a"}),
        (expression, {"samples_sheet": "a"}),
        (expression, {"sheet": "a"}),
        (expression, {"layer": "a"}),
        (expression.T, {"gene_column": "GENE1"}),
        (data, {"genes_in": "rows"}),
        (long, {"genes_in": "columns"}),
        (file(series + "!series_matrix_table_end\n", "geo"), {"genes_in": "columns"}),
        (file(gct, "gct"), {"genes_in": "columns"}),
    ]:
        with pytest.raises(InputError, match=f"(?s)(?=.*Leave).*{list(options)[-1]}="):
            read(source, **options)
    assert "--encoding) has no effect" in said(read(encoding="cp1251"))
    assert "no effect" not in said(read(samples=file(samples.to_csv()), encoding="cp1251"))


def test_sheets_of_the_matrixs_own_workbook(read, expression, samples, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        expression.to_excel(book, sheet_name="x")
        samples.iloc[:, :3].to_excel(book, sheet_name="a, b", index=False)
        samples.drop(columns=["size", "nodes"]).to_excel(book, sheet_name="c", index=False)
    assert_holds(read(path, None, sheet="x", samples_sheet=["a, b", "c"]), expression, samples)
    with pytest.raises(InputError, match=r'"a, b", "c".*--samples-sheet'):
        read(path, None, sheet="x")


@pytest.mark.parametrize("form", ["memory", "h5ad", "zarr"])
def test_the_raw_matrix_of_anndata_has_its_own_genes(form, read, expression, samples, tmp_path):
    data = anndata.AnnData(scipy.sparse.csr_matrix(expression.T), expression.T[[]], expression[[]])
    data.raw = data
    source = data = data[:, :4].copy()
    if form != "memory":
        getattr(data, f"write_{form}")(source := tmp_path / "a")
    assert_holds(read(source, layer="raw"), expression, samples)
    assert_holds(read(source), expression[:4], samples)
    with pytest.raises(InputError, match=r'no layer "counts".*"raw"'):
        read(source, layer="counts")


def test_tallies_and_spike_ins_are_left_out_wherever_they_stand(read):
    gone = [
        "_empty",
        "X_lowaqual",
        "__not_counted",
        "Unassigned_NoFeatures",
        "*",
        "ERCC-00130",
        "ERCC.00002",
        "SIRV101",
    ]
    gone += ["AFFX-BioB-5_at", "Spike-in_3", "POS_A(128)"]
    kept = ["ERCC1", "ERCC6L2", "Affx-1234", "Spike", "X_linked", "_1007_s_at", "POSTN", "N_acetylglycine"]
    names = [*kept, *gone, *(f"G{at}" for at in range(9))]
    cohort = read(make_expression(len(names)).set_axis(names))
    assert list(cohort.filtered_gene.values) == gone
    assert "a spike-in control" in said(cohort) and "a tally" in said(cohort)
    assert read(make_expression().set_axis([f"ERCC-0000{at}" for at in range(9)])).sizes["gene"] == 9


@pytest.mark.parametrize("form", ["gzip", "utf-16", "plain", "parquet"])
def test_too_many_rows_are_refused_before_the_end_of_the_file(form, read, file, expression, monkeypatch):
    """The packed files are cut short, which only a reader that reached their end would notice."""
    for module in (grid, decoding):
        monkeypatch.setattr(module, "MAX_ROWS", 1000)
    text = expression.to_csv() + expression.to_csv(header=False) * 3000
    content = {
        "gzip": lambda: gzip.compress(text.encode(), 1)[:-9],
        "utf-16": lambda: gzip.compress(text.encode("utf-16"), 1)[:-9],
        "plain": lambda: text + "a row,that,is,short\n",
        "parquet": lambda: make_expression(2000).to_parquet(),
    }
    with pytest.raises(InputError, match="over 1,000 rows"):
        read(file(content[form]()))
