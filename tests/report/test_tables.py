"""The tables and the summary, read back by other means."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import afdask
from afdask.report import tables
from afdask.report.tsv import tsv_bytes, tsv_pieces
from afdask.runtime.compute import compute
from afdask.schema import text_array, variables
from afdask.storage.location import Location
from tests.modules.made_up import naive_comembership, result_of


def cells(content):
    return list(csv.reader(io.StringIO(content.decode(), newline=""), delimiter="\t"))


def read(path):
    return pd.read_csv(path, sep="\t", dtype={"gene": str}, float_precision="round_trip")


@given(st.lists(st.tuples(st.text("=+-@ \t\r\n\"'1.eA基"), st.floats(), st.integers(-9, 9), st.booleans()), min_size=1))
def test_any_table_reads_back_and_no_text_is_a_formula(rows):
    header, *lines = cells(tsv_bytes(pd.DataFrame(rows, columns=["=name", "x", "n", "flag"])))
    assert header == ["'=name", "x", "n", "flag"]
    for (name, x, n, flag), line in zip(rows, lines, strict=True):
        is_number = pd.notna(pd.to_numeric(name.strip(), errors="coerce")) and " " not in name.strip()
        if name.strip()[:1] in tuple("=+-@") and name.strip() not in ("+", "-") and not is_number:
            assert line[0] == "'" + name
        else:
            assert line[0] == name
        assert line[1] == "NA" if np.isnan(x) else float(line[1]) == x
        assert line[2:] == [str(n), str(flag).upper()]


@given(
    st.lists(st.tuples(st.sampled_from([0, 0.1, 0.2, 1]), st.integers(0, 2), st.booleans()), min_size=1, max_size=40),
    st.integers(0, 12),
)
def test_genes_go_by_pvalue_then_evidence_then_position(genes, most):
    pvalue, evidence, among = map(np.array, zip(*genes, strict=True))
    result = xr.Dataset(variables(pvalue=pvalue, evidence=evidence[:, None]))
    expected = sorted(range(len(genes)), key=lambda at: (pvalue[at], -evidence[at]))
    assert tables.ranking(result).tolist() == expected
    assert tables.ranking(result, most=most).tolist() == expected[:most]
    assert tables.ranking(result, among, most).tolist() == [at for at in expected if among[at]][:most]


def test_blocks_of_rows_join_without_a_seam(study, monkeypatch, tmp_path):
    notes = np.array([["=a\tb", None, "é"] * 133, range(399)], object).T
    result = study.result.assign(variables(gene_annotation=notes)).assign_coords(annotation=["note", "gene"])
    monkeypatch.setattr(tables, "_BLOCK_PAIRS", 250)
    pieces = compute(
        "Test", tsv_pieces(tables.gene_blocks(result, tables.ranking(result)), Location.of(tmp_path / "rows"))
    )
    assert len(pieces) == 8 and b"".join(pieces) == tsv_bytes(afdask.to_frame(result))
    assert tsv_bytes(pd.DataFrame(columns=["a", "b"])) == b"a\tb\n"


def test_the_gene_table_holds_the_result_in_order(study):
    frame = afdask.to_frame(study.result)
    each = {"weight": "signed_weight", "p": "marginal_pvalue", "effect": "effect", "variability": "variability"}
    first = ["gene", "pvalue", "qvalue", "significant", "at_floor", "cluster", "module"]
    newer = ["log10_pvalue", "membership", *(f"confirmed_{name}" for name in study.phenotypes), "signs_differ"]
    newer += [f"{prefix}_{name}" for prefix in ("zscore", "expression_slope") for name in study.phenotypes]
    assert list(frame) == first + [f"{prefix}_{name}" for name in study.phenotypes for prefix in each] + newer
    assert list(frame["gene"][frame["signs_differ"]]) == study.genes[:1]
    assert set(frame["gene"]) == set(study.result["gene"].values) >= set(study.genes)
    ordered = study.result.sel(gene=frame["gene"].to_numpy())
    keys = list(zip(ordered["log10_pvalue"].values, -ordered["evidence"].values.sum(axis=1), strict=True))
    assert keys == sorted(keys) and frame["at_floor"].sum() > 1
    for name in first[1:] + newer[:2]:
        np.testing.assert_array_equal(frame[name], ordered[name])
    for prefix, name in (each | {name: name for name in ("confirmed", "zscore", "expression_slope")}).items():
        np.testing.assert_allclose(frame.filter(regex=f"^{prefix}_"), ordered[name], rtol=1e-12)
    assert not {"cluster", "module", "variability_days"} & set(afdask.to_frame(study.tested))


def test_the_file_is_the_frame_with_formulas_disarmed(study):
    expected = afdask.to_frame(study.result).replace({"gene": {"=1+1": "'=1+1", "@x": "'@x"}})
    pd.testing.assert_frame_equal(read(study.out / "genes.tsv"), expected, check_dtype=False, check_exact=True)
    for file in study.out.glob("*.tsv"):
        assert not [cell for line in cells(file.read_bytes()) for cell in line if re.match(r"[=+@]|-\D", cell)]


def test_annotations_follow_and_never_replace_a_column():
    result = result_of(np.zeros((2, 2), int), pvalue=[0.5, 0.1]).assign_coords(annotation=text_array(["pvalue", "chr"]))
    frame = afdask.to_frame(result.assign(variables(gene_annotation=[["x", "1"], ["y", "2"]])))
    assert frame[["pvalue", "input_pvalue", "chr"]].values.tolist() == [[0.1, "y", "2"], [0.5, "x", "1"]]


def test_what_was_left_out_is_listed_with_its_reason(study):
    table = read(study.out / "excluded.tsv")
    assert table[["kind", "name"]].values.tolist() == [["sample", "S002"], ["gene", "G400"]]
    assert "age" in table["reason"][0] and table["reason"][1] == study.result["excluded_gene_reason"].item()


def test_the_module_table_describes_each_module(study):
    table, result = read(study.out / "modules.tsv"), study.result
    assert list(table["module"]) == list(result["module_id"].values) != []
    for row, pattern in zip(table.itertuples(), table.filter(like="weight_").to_numpy(), strict=True):
        members = result.isel(gene=result["module"].values == row.module)
        matrix = naive_comembership(members["pattern"].values, 5)
        assert (row.genes, row.clusters) == (len(matrix), len(set(members["cluster"].values)))
        assert row.comembership == pytest.approx(matrix[np.triu_indices(len(matrix), 1)].mean())
        assert row.share_with_pattern == np.mean(
            [list(own) == list(pattern) for own in members["signed_weight"].values]
        )
        assert row.top_genes.lstrip("'").split(";") == list(afdask.to_frame(members)["gene"][:10])


def test_the_strongest_genes_of_a_module_go_by_their_symbols(study):
    symbols = [[f"Sym{number}" * (number % 2)] for number in range(399)]
    result = study.result.assign_coords(annotation=text_array(["symbol"])).assign(variables(gene_annotation=symbols))
    first = tables.module_table(result).iloc[0]
    rows = result.indexes["gene"].get_indexer(first["top_genes"].split(";"))
    assert first["top_symbols"].split(";") == [symbols[row][0] or result["gene"].values[row] for row in rows]


def test_the_summary_counts_and_escapes(study):
    summary, result = afdask.summary(study.result), study.result
    text = " ".join(str(summary).split())
    assert "Samples 199 used, 1 left out Genes 399 tested, 1 left out" in text
    assert f"Significant {int(result['significant'].sum())} genes at q < 0.05" in text
    assert f"M1 {result['module_name'].values[0]}: {int((result['module'] == 1).sum())} genes" in text
    commonest = pd.DataFrame(result["signed_weight"].values[result["significant"].values]).value_counts().iloc[0]
    assert re.search(r"Commonest patterns .*?: (\d+) genes", text)[1] == str(commonest)
    assert str(summary) == repr(summary)
    assert "<b>" not in summary._repr_html_() and "&lt;b&gt;size" in summary._repr_html_()
    assert "Modules" not in str(afdask.summary(study.tested))


@pytest.mark.parametrize("step", ["to_frame", "summary"])
def test_a_cohort_is_not_a_result(study, step):
    with pytest.raises(afdask.InputError, match="Call associate first"):
        getattr(afdask, step)(study.cohort)
