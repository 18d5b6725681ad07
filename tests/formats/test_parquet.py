"""Parquet: any shape of row groups, pandas' indexes, and folders of parts."""

import re
import shutil
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from afdask import InputError
from afdask.formats.tables import parquet
from tests.cohort.made import assert_holds, make_expression, said


def test_columns_of_one_name_keep_their_own_values(read, expression, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_BAND_COLUMNS", 4)
    names = ["id", "A", "B", "A", "A.1", "C", "B", "D", "E", "A"]
    pq.write_table(pa.table(expression.T.reset_index()).rename_columns(names), tmp_path / "a")
    assert_array_equal(read(tmp_path / "a").expression, expression)


def test_a_footer_past_the_limit_is_refused(read, expression, file, monkeypatch):
    monkeypatch.setattr(parquet, "MAX_FOOTER_BYTES", 5000)
    with pytest.raises(InputError, match=r"limit is 5 kB.*larger row groups"):
        read(file(expression.to_parquet(row_group_size=1)))


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("group", [1, 5, 1000])
def test_bands_and_stripes_cover_the_file(turned, group, read, samples, tmp_path, monkeypatch):
    for name, value in {"_BAND_COLUMNS": 4, "_READ_CHUNKS": 12, "TILE_VALUES": 40}.items():
        monkeypatch.setattr(parquet, name, value)
    expression = make_expression(genes=37)
    (expression.T if turned else expression).to_parquet(tmp_path / "a", row_group_size=group)
    assert_holds(read(tmp_path / "a"), expression, samples)


def test_the_index_that_pandas_saved_names_the_genes(read, expression, tmp_path):
    frame = expression.assign(symbol=expression.index).set_axis(range(7150, 7159)).rename_axis("entrez")
    frame.to_parquet(tmp_path / "a", index=True)
    cohort = read(tmp_path / "a")
    assert list(cohort.gene.values) == [str(number) for number in frame.index]
    assert list(cohort.annotation.values) == ["symbol"]


def test_a_folder_of_parts_is_read_in_the_order_of_their_numbers(read, samples, tmp_path):
    expression = make_expression(genes=24)
    for part in range(12):
        expression.iloc[2 * part : 2 * part + 2, :: -1 if part % 2 else 1].to_parquet(tmp_path / f"part.{part}.parquet")
    assert_holds(read(tmp_path), expression, samples)
    expression.iloc[:, 1:].to_parquet(tmp_path / "part.12.parquet")
    with pytest.raises(InputError, match=r"part\.12\.parquet has other columns"):
        read(tmp_path)


def test_columns_not_stored_as_floats(read, expression, samples, tmp_path):
    mixed = expression.astype({"MB-001": str}).assign(**{"MB-004": [Decimal(str(x)) for x in expression["MB-004"]]})
    mixed.to_parquet(tmp_path / "a")
    assert_holds(read(tmp_path / "a"), expression, samples)
    mixed.loc["GENE6", "MB-001"] = "low"
    mixed.to_parquet(tmp_path / "a", row_group_size=2)
    with pytest.raises(InputError, match=r'"GENE6".*MB-001 is "low"'):
        read(tmp_path / "a")


@pytest.mark.parametrize("cell", [[1, 2], {"a": 1}])
def test_nested_columns_are_refused(cell, read, expression, tmp_path):
    expression.assign(nested=[cell] * len(expression)).to_parquet(tmp_path / "a")
    with pytest.raises(InputError, match="lists or records"):
        read(tmp_path / "a")


def test_an_index_that_is_a_range_or_has_levels(read, file, expression, samples):
    numbered = expression.set_axis(pd.RangeIndex(1001, 1019, 2, name="entrez"))
    assert_holds(read(file(numbered.to_parquet(row_group_size=4))), numbered.rename(index=str), samples)
    by_gene = expression.assign(chromosome=1).set_index("chromosome", append=True).swaplevel()
    by_sample = expression.T.assign(visit=range(14)).set_index("visit", append=True)
    for frame in (by_gene, by_sample):
        for source in (frame, file(frame.to_parquet())):
            assert_holds(read(source), expression, samples)


def test_a_sample_table_in_parts_keeps_an_index_that_is_a_range(read, expression, samples, tmp_path):
    numbers = pd.RangeIndex(1, 15, name="id")
    numbered = expression[samples["id"]].set_axis(numbers.astype(str), axis=1)
    table = samples.drop(columns="id").set_axis(numbers)
    table.iloc[:7].to_parquet(tmp_path / "part.0.parquet")
    table.iloc[7:].to_parquet(tmp_path / "part.1.parquet")
    assert_holds(read(numbered, tmp_path), numbered, samples.assign(id=numbers.astype(str)))


def test_hive_folders_give_their_keys(read, expression, samples, tmp_path):
    expression.assign(chromosome=[1, 1, 2, 2, 2, 10, 10, 10, 10], arm="p q").to_parquet(
        tmp_path / "a", partition_cols=["chromosome", "arm"]
    )
    samples.to_parquet(tmp_path / "b", partition_cols=["site"])
    cohort = read(tmp_path / "a", tmp_path / "b")
    assert_holds(cohort, expression, samples)
    assert list(cohort.gene_annotation.values[-1]) == ["10", "p q"]


@pytest.mark.parametrize("part", ["part-0.parquet", "000000_0"])
def test_bare_partitions_and_a_zipped_folder(part, read, expression, samples, tmp_path):
    for name, values in expression.items():
        (tmp_path / "a" / name).mkdir(parents=True)
        values.rename_axis("gene").reset_index(name="value").to_parquet(tmp_path / "a" / name / part)
    (tmp_path / "a/MB-000/notes.txt").touch()
    cohort = read(shutil.make_archive(tmp_path / "b", "zip", tmp_path, "a") if "." in part else tmp_path / "a")
    assert_holds(cohort, expression, samples)
    assert re.search(r'^(a|b\.zip): files .* unread: "notes.txt"', said(cohort), re.MULTILINE)
