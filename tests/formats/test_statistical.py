"""Files of R, SPSS, Stata and SAS."""

import gzip
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from afdask import InputError, open_cohort
from afdask.cli import main
from afdask.formats import open_table
from afdask.formats.context import Context
from afdask.formats.grid import Stored
from tests.cohort.made import assert_holds, make_expression, said
from tests.formats.r_writer import (
    NA,
    as_character,
    data_frame,
    matrix,
    named_list,
    of_class,
    recipe,
    saved,
    sequence,
    serialised,
)


def test_r_objects_alone_in_a_workspace_and_in_a_list(read, file, expression, samples):
    values, table = matrix(expression), data_frame(samples)
    assert_holds(read(file(saved(values), "a"), file(saved(table), "b")), expression, samples)
    assert_holds(read(file(saved(data_frame(expression.reset_index())))), expression, samples)
    listed = serialised((values, table), names=serialised(["counts", "samples"]))
    for content in (
        {"x": values, "n": serialised([1]), "pheno": table, "design": matrix(expression.iloc[:3, :2])},
        listed,
    ):
        assert_holds(read(file(saved(content)), None), expression, samples)
    two = file(saved({"raw": values, "doubled": matrix(2 * expression), "a": table, "b": table}))
    with pytest.raises(InputError, match=r'"raw", "doubled".*--layer'):
        read(two)
    with pytest.raises(InputError, match=r'"a", "b".*--samples-sheet'):
        read(samples=two)
    assert_holds(read(two, two, layer="doubled", samples_sheet="b"), 2 * expression, samples)


def test_r_factors_dates_and_repeated_names(file):
    stage = of_class("ordered factor", [2, NA, 1], levels=serialised(["légère", "grave"]))
    twice = pd.DataFrame([[1.5, 2]] * 3, columns=["a", "a"])
    content = data_frame(twice, stage=stage, day=of_class("Date", [0.0, np.nan, 365.0]))
    table = open_table(file(saved(content)), "", Context())
    assert table.header == ["", "a", "a", "stage", "day"]
    assert [table.cells(3), table.cells(4)] == [["grave", "", "légère"], ["1970-01-01", "", "1971-01-01"]]
    assert table.stored[3] == Stored(levels=("légère", "grave"), is_ordered=True)


@pytest.mark.parametrize(
    ("column", "cells"),
    [
        (sequence(4, 1), "4 3 2 1"),
        (sequence(1, -2), "1 0 -1 -2"),
        (sequence(-1, 2), "-1 0 1 2"),
        (sequence(3_000_000_003, 3_000_000_000, "compact_realseq"), "3000000003 3000000002 3000000001 3000000000"),
        (recipe("wrap_integer", serialised((sequence(4, 1), serialised([0, 0])))), "4 3 2 1"),
        (as_character(sequence(4, 1)), "4 3 2 1"),
        (as_character(serialised([NA, 100_000, 7, -7])), " 100000 7 -7"),
        (
            as_character(serialised([0.1 + 0.2, 1e5, 1 / 3, 1234567890123456])),
            "0.3 1e+05 0.333333333333333 1234567890123456",
        ),
    ],
)
def test_r_vectors_that_are_stored_as_recipes(column, cells, file):
    table = open_table(file(saved(data_frame(pd.DataFrame({"id": list("abcd")}), x=column))), "", Context())
    assert table.cells(2) == cells.split(" ")


def test_a_descending_sequence_names_the_rows(read, file, expression):
    sides = serialised((as_character(sequence(9, 1)), serialised(expression.columns)))
    content = serialised(expression.to_numpy().ravel("F"), dim=serialised([9, 14]), dimnames=sides)
    assert list(read(file(saved(content))).gene.values) == list("987654321")


@pytest.mark.parametrize(
    ("zone", "cells"),
    [
        ("Europe/Berlin", ["2024-01-01", "2024-07-01"]),
        ("America/Los_Angeles", ["2023-12-31 15:00:00", "2024-06-30 15:00:00"]),
        *((zone, ["2023-12-31 23:00:00", "2024-06-30 22:00:00"]) for zone in ("UTC", "", "Mars/Olympus")),
    ],
)
def test_r_date_times_are_those_of_their_zone(zone, cells, file):
    drawn = of_class("POSIXct POSIXt", [1_704_063_600.0, 1_719_784_800.0, np.inf], tzone=serialised([zone]))
    table = open_table(file(saved(data_frame(pd.DataFrame({"id": list("abc")}), drawn=drawn))), "", Context())
    assert table.cells(2) == [*cells, ""]
    assert ("read in UTC" in table.stored[2].notice) == (zone in ("", "Mars/Olympus"))


def test_a_workspace_of_many_objects_and_an_endless_sequence(read, file, expression, samples):
    limit, others = sys.getrecursionlimit(), {f"v{at}": serialised([at]) for at in range(3000)}
    content = {**others, "all": sequence(1, 2**31 - 1), "x": matrix(expression), "pheno": data_frame(samples)}
    assert_holds(read(file(saved(content)), None), expression, samples)
    assert sys.getrecursionlimit() == limit


@pytest.mark.parametrize("form", ["frame", "turned", "named", "listed", "container"])
@pytest.mark.parametrize("is_carried", [False, True])
def test_components_are_not_taken_for_the_expression(form, is_carried, read, file, expression, samples):
    turned = expression.T.rename_axis("id").reset_index()
    content = {
        "frame": data_frame(expression.rename_axis("gene").reset_index()),
        "turned": data_frame(turned),
        "named": of_class(
            "data.frame",
            tuple(map(serialised, expression.to_numpy().T)),
            names=serialised(expression.columns),
            **{"row.names": serialised(expression.index)},
        ),
        "listed": named_list(counts=matrix(expression)),
        "container": of_class("SummarizedExperiment", None),
    }[form]
    components = matrix(expression.T.iloc[:, :3].set_axis(["PC1", "PC2", "PC3"], axis=1))
    path = file(saved({"x": content, "pcs": components, "pheno": data_frame(samples)}))
    given = {"samples": None, "samples_sheet": "pheno" if form == "turned" else None} if is_carried else {}
    with pytest.raises(InputError, match=r'"x(\$counts)?", "pcs" could be the expression.*--layer'):
        read(path, **given)
    if form != "container":
        assert_holds(read(path, layer="x$counts" if form == "listed" else "x", **given), expression, samples)


def test_objects_that_cannot_be_the_expression_raise_no_doubt(read, file, samples):
    genes = make_expression(genes=400)
    results = pd.DataFrame(np.ones((400, 20)), genes.index).add_prefix("t").rename_axis("gene").reset_index()
    content = {"x": matrix(genes), "results": data_frame(results), "pcs": matrix(genes.T.iloc[:, :5])}
    assert "could be" not in said(read(file(saved(content | {"pheno": data_frame(samples)}))))
    assert 'could be "top"' in said(read(file(saved(content | {"top": matrix(genes[:30])}))))


def test_the_expression_and_two_tables_from_one_list(read, file, expression, samples, tmp_path):
    linked = samples.assign(patient="P" + samples["id"].str[::-1])
    parts = {
        "x": matrix(expression),
        "visits": data_frame(linked[["id", "patient", "size", "nodes"]]),
        "people": data_frame(linked.drop(columns=["id", "size", "nodes"])[::-1]),
        "genes": data_frame(pd.DataFrame({"id": expression.index})),
    }
    listed, workspace = file(saved(named_list(**parts)), "list"), file(saved(parts), "workspace")
    for tables in (None, listed, [listed, listed]):
        assert_holds(read(listed, tables), expression, samples)
    only_tables = saved(named_list(visits=parts["visits"], people=parts["people"]))
    assert_holds(read(samples=file(only_tables)), expression, samples)
    with pytest.raises(InputError, match=r'"visits", "people".*--samples-sheet'):
        read(workspace, None)
    for tables, names in ((None, ["visits", "people"]), (workspace, "people,visits")):
        assert_holds(read(workspace, tables, samples_sheet=names), expression, samples)
    with pytest.raises(InputError, match=r'no object "peoples". Did you mean "people"'):
        read(workspace, None, samples_sheet=["visits", "peoples"])
    arguments = f"--samples-sheet visits --samples-sheet people --phenotypes size,grade --out {tmp_path / 'out'}"
    assert main(["import", "--expression", str(workspace), *arguments.split()]) == 0
    assert (open_cohort(tmp_path / "out").phenotype_value == read(phenotypes="size,grade").phenotype_value).all()


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_several_members(version, read, file, expression, samples, tmp_path):
    members = []
    for name, frame in (("DM", samples), ("LB", expression.T.rename_axis("id").reset_index()), ("AE", samples[:3])):
        pyreadstat.write_xport(frame, tmp_path / "a", table_name=name, file_format_version=version)
        members.append((tmp_path / "a").read_bytes())
    path = file(members[0] + b"".join(member[240:] for member in members[1:]))
    with pytest.raises(InputError, match=r'members "DM", "LB", "AE".*--samples-sheet'):
        read(samples=path)
    assert_holds(read(path, None, sheet="LB", samples_sheet="DM"), expression, samples)


@pytest.mark.parametrize(
    ("kind", "line"),
    [("RangedSummarizedExperiment", r"assay\(x\).*colData"), ("ExpressionSet", "exprs"), ("dgCMatrix", "as.matrix")],
)
def test_an_s4_object_gets_the_line_that_saves_its_parts(kind, line, read, file, expression):
    with pytest.raises(InputError, match=f'"{kind}".*saveRDS.*{line}'):
        read(file(saved(of_class(kind, None, assay=matrix(expression)))))
    with pytest.raises(InputError, match=f'"{kind}".*saveRDS.*{line}'):
        read(file(saved({"x": of_class(kind, None), "pheno": data_frame(expression)})), None)


@pytest.mark.parametrize("kind", ["sav", "dta", "xport"])
def test_value_labels_and_missing_codes(kind, read, file, expression, samples, tmp_path):
    coded = samples.assign(site=samples["site"].map({"west": 1, "north": 2, "south": 3}))
    labels = {"site": {1: "west", 2: "north", 3: "south", 9: "unused"}, "nodes": {3: "three"}}
    options = {} if kind == "xport" else {"variable_value_labels": labels}
    if kind == "sav":
        coded.loc[0, "size"], samples.loc[0, "size"] = 999, np.nan
        options["missing_ranges"] = {"size": [999]}
    getattr(pyreadstat, f"write_{kind}")(samples if kind == "xport" else coded, tmp_path / "a", **options)
    content = (tmp_path / "a").read_bytes()
    cohort = read(samples=file(gzip.compress(content)))
    assert_holds(cohort, expression, samples)
    assert ('"3: three"' in said(cohort)) == (kind != "xport")
    with pytest.raises(InputError, match="cannot be read as an SPSS"):
        read(samples=file(content[:300]))


def test_a_portable_spss_file(read, expression, samples, tmp_path):
    pyreadstat.write_por(samples, tmp_path / "a")
    assert read(samples=tmp_path / "a").phenotype_value.values == pytest.approx(read().phenotype_value.values)


def test_a_sas_file_without_its_library(read, file, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match='"stats" extra'):
        read(samples=file(bytes(12) + b"\xc2\xea\x81\x60" + bytes(500)))
