"""Long tables, several sample tables, and rows and columns that are neither genes nor samples."""

import numpy as np
import pandas as pd
import pytest

from afdask import InputError, import_cohort
from afdask.cli import main
from afdask.cohort.genes.symbols import gene_symbols
from afdask.cohort.matching import long_tables
from afdask.formats.text import text_grid as text
from tests.cohort.made import COVARIATES, PHENOTYPES, assert_holds, make_expression, said


@pytest.fixture
def long(expression):
    rows = expression.rename_axis("Assay").reset_index().melt("Assay", var_name="SampleID", value_name="level")
    return rows.assign(LOD=rows["Assay"].str[-1].astype(int) / 7, Plate=rows["SampleID"].str[-1], Panel="one")


@pytest.mark.parametrize("form", ["frame", "indexed frame", "text", "commas", "parquet", "folders"])
@pytest.mark.parametrize("order", [["SampleID", "Assay"], ["Assay", "SampleID"]])
def test_a_long_table(form, order, long, read, expression, samples, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BATCH_CHARACTERS", 900)
    monkeypatch.setattr(long_tables, "_PREVIEW_ROWS", 60)
    long, source = long.sort_values(order).dropna(), tmp_path / "long"
    long = long[long.columns[::-1]] if order[0] == "Assay" else long
    if form.endswith("frame"):
        source = long if form == "frame" else long.set_index(order)
    elif form in ("text", "commas"):
        long.to_csv(source, sep=";", decimal="." if form == "text" else ",")
    else:
        long.to_parquet(source, partition_cols=order[:1] if form == "folders" else None)
    cohort = read(source)
    assert_holds(cohort.sortby("sample").sortby("gene"), expression, samples)
    assert 'genes in "Assay" and values in "level"' in said(cohort)


def test_an_olink_export(long, read, expression, samples):
    """Controls are on every plate, one assay is on two panels, and there are several columns of values."""
    long = long.assign(OlinkID=long["Assay"].str.replace("GENE", "OID"), Count=np.arange(len(long)) * 7 % 97)
    long = pd.concat([long, *[long[:9].assign(SampleID="CONTROL")] * 2]).replace({"Assay": {"GENE8": "GENE7"}})
    long = long.rename(columns={"level": "NPX"})
    cohort = read(pd.concat([long, long[:1].assign(SampleID="Total", Assay="", OlinkID="")]))
    assert_holds(cohort, expression.rename(index=lambda gene: gene.replace("GENE", "OID")), samples)
    assert gene_symbols(cohort)["OID8"] == "GENE7"
    assert read(long, layer="Count").expression[1, 0] == 7
    with pytest.raises(InputError, match='several values for gene "GENE7" in sample "MB-000"'):
        read(long, gene_column="Assay")


def test_what_is_unclear_in_a_long_table(long, read, expression):
    with pytest.raises(InputError, match=r'--layer.*"level", "other"'):
        read(long.assign(other=-long["level"]))
    with pytest.raises(InputError, match='"level" in data row 1 is "low"'):
        read(long.assign(level=["low", *long["level"][1:]]))
    visits = pd.concat([expression.T.assign(visit="first"), expression.T.assign(visit="last") * 1])
    with pytest.raises(InputError, match="identifiers are repeated"):
        read(visits)


def test_tables_of_samples_patients_and_sites(read, expression, samples, tmp_path):
    samples = samples.assign(patient=[f"P{at // 2}" for at in range(14)])
    samples[["age", "site"]] = samples.groupby("patient")[["age", "site"]].transform("first")
    samples["clinic"] = samples["site"].str.upper()
    patients = samples[["patient", "age", "clinic"]].drop_duplicates().rename(columns={"patient": "PATIENT"})
    above = "#Patient Identifier\tAge\tClinic\n#Identifier\tYears\tWhere\n#STRING\tNUMBER\tSTRING\n#1\t1\t1\n"
    (tmp_path / "patients").write_text(above + patients.to_csv(sep="\t", index=False))
    tables = [samples[["clinic", "site"]].drop_duplicates(), samples.drop(columns=["age", "site", "clinic"])]
    for order in ([*tables, tmp_path / "patients"], [tmp_path / "patients", *tables[::-1]]):
        assert_holds(read(samples=order), expression, samples)
    assert_holds(import_cohort(expression, order, PHENOTYPES, COVARIATES, out=tmp_path / "out"), expression, samples)


def test_other_ways_to_join_tables(read, expression, samples):
    left, right = samples.drop(columns=["age", "site"]), samples[["id", "age", "site"]][::-1]
    visits = samples.assign(person=[f"P{at // 2}" for at in range(14)], visit=[1, 2] * 7)
    for tables in (
        [samples[:6], samples[6:]],
        [left, right.rename(columns={"id": "name"})],
        [left.assign(age=samples["age"]), right],
        [visits.drop(columns="age"), visits[["visit", "person", "age"]][::-1]],
    ):
        assert_holds(read(samples=tables), expression, samples)
    with pytest.raises(InputError, match=r'no column "age".*"age \(1\)"'):
        read(samples=[left.assign(age=samples["age"] + 1), right])
    for unrelated in (right[["age"]], samples[["size", "age"]].iloc[:, ::-1], pd.concat([right, right]).assign(id="a")):
        with pytest.raises(InputError, match="share no column"):
            read(samples=[left, unrelated])


def test_options_given_twice(expression, samples, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    expression.to_csv("e.csv")
    samples[["id", "size"]].to_csv("a.csv")
    samples[["id", "age"]].to_csv("b.csv")
    words = "--expression=old.csv --expression e.csv --samples a.csv --samples b.csv --phenotypes size --phenotypes age"
    assert main(["import", *words.split(), "--out", "first", "--out", "second"]) == 0
    printed = capsys.readouterr()
    assert "with 2 phenotypes" in printed.out
    assert "--expression old.csv is ignored" in printed.err and "--out first is ignored" in printed.err


@pytest.mark.parametrize(
    "rows",
    [
        ["unit" + ",ng/ml" * 14],
        [",-" * 14],
        ["group" + ",case,control" * 7, "weight" + ",71.5" * 14, "sex" + ",F,M" * 7],
        ["#!{Type}T" + ",E" * 14, "#!{N:dose}" + ",5" * 14],
    ],
)
def test_rows_that_describe_the_columns(rows, read, file, expression, samples):
    header, body = expression.to_csv().split("\n", 1)
    assert_holds(read(file("\n".join([header, *rows, body]))), expression, samples)


@pytest.mark.parametrize("turned", [False, True])
def test_tallies_decoys_and_copied_phenotypes_are_no_genes(turned, read, expression, samples):
    """A gene that only shares its name with a column of the sample table stays."""
    expression = expression.rename(index={"GENE3": "NODES"})
    others = pd.DataFrame(9.0, ["N_unmapped", "__no_feature", "REV__P1"], expression.columns)
    matrix = pd.concat([others[:1], expression[:5], samples.set_index("id")[["size"]].T, expression[5:], others[1:]])
    cohort = read(matrix.T if turned else matrix)
    assert_holds(cohort, expression, samples)
    assert list(cohort.filtered_gene.values) == ["N_unmapped", "size", "__no_feature", "REV__P1"]


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("form", ["frame", "text", "reset", "parquet", "range"])
def test_old_row_numbers_name_nothing(form, turned, read, file, expression, samples):
    frame = (expression.T if turned else expression).reset_index(names="name")
    frame.index = range(4, 4 + 3 * len(frame), 3) if form == "range" else np.arange(len(frame))[::-1] ** 2
    saved = {"frame": frame, "text": frame.to_csv(), "reset": frame.reset_index().to_csv()}.get(
        form, frame.to_parquet()
    )
    cohort = read(saved if form == "frame" else file(saved))
    assert_holds(cohort, expression, samples)
    assert cohort.sizes["excluded_sample"] == 0


def test_feature_counts(read, file, expression, samples):
    frame = expression.rename(columns="/bam/{}.sorted.bam".format)
    details = {"Chr": "chr1;chr1", "Start": "11;90", "End": "50;200", "Strand": "+;+", "Length": range(900, 909)}
    frame = pd.concat([pd.DataFrame(details, frame.index), frame], axis=1).rename_axis("Geneid")
    cohort = read(
        file('# Program:featureCounts v2.0.1; Command:"featureCounts" "-a" "g.gtf"\n' + frame.to_csv(sep="\t"))
    )
    assert_holds(cohort, expression, samples)
    assert list(cohort.annotation.values) == list(details)


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("turned", [False, True])
def test_details_at_the_ends_are_no_genes(turned, saved, read, file, expression, samples):
    """Such a name among the genes is one of them."""
    expression = expression.rename(index={"GENE3": "run"})
    details = pd.DataFrame([range(14)] * 3, ["Batch", "Run Order", "Ext Ctrl"], expression.columns)
    words = pd.DataFrame([["F", "M"] * 7], ["Sex"], expression.columns)
    matrix = pd.concat(
        [details[:2], expression[:5], details[2:], expression[5:], words, details[:1].set_axis(["Total"])]
    )
    matrix = matrix.T if turned else matrix
    assert_holds(read(file(matrix.to_csv()) if saved else matrix), expression, samples)


def test_a_wide_olink_export(read, file, expression, samples):
    def row(title, form):
        return ",".join([title, *map(form.format, range(9))]) + "\n"

    above = "Project,NPX Manager\n" + row("Panel", "Heart") + row("Assay", "GENE{}") + row("Uniprot ID", "P0{}")
    below = row("", "") + row("LOD", "0.{}") + row("Missing Data freq.", "{}%") + row("Normalization", "Intensity")
    assert_holds(read(file(above + expression.T.to_csv(header=False) + below)), expression, samples)


def test_a_long_table_may_repeat_a_value_but_needs_a_header(long, read, file, expression, samples):
    peptides = pd.concat([long.assign(Peptide=long["Assay"] + end) for end in "KR"]).rename(
        columns={"level": "PG.MaxLFQ"}
    )
    assert_holds(read(peptides.assign(RT=range(len(peptides))), gene_column="Assay"), expression, samples)
    with pytest.raises(InputError, match="without a header"):
        read(file(long.iloc[:, :3].to_csv(header=False, index=False)))


def test_further_rows_of_a_sample_must_add_nothing(read, expression, samples):
    forms = samples[["id"]].assign(redcap_repeat_instrument="drugs")
    treatments = [samples.assign(treatment=kind) for kind in ("radiation", "drugs")]
    for rows in ([forms, samples, forms], treatments):
        cohort = read(samples=pd.concat(rows, ignore_index=True))
        assert_holds(cohort, expression, samples)
        assert "has several rows for" in said(cohort)
    for rows in ([samples, samples[:1]], [samples, forms[:1].assign(age=1)]):
        with pytest.raises(InputError, match="identifiers are repeated"):
            read(samples=pd.concat(rows, ignore_index=True))


@pytest.mark.parametrize("saved", [False, True])
def test_words_below_numbers_and_words_among_gaps(saved, read, file, expression, samples):
    rows = {"purity": np.arange(14) / 14, "tissue": ["lung", "liver"] * 7, "note": ["rerun"] + [None] * 13}
    matrix = pd.concat([pd.DataFrame(rows, expression.columns).T, expression])
    assert_holds(read(file(matrix.to_csv()) if saved else matrix), expression, samples)
    undetected = pd.concat([pd.DataFrame({"IL6": ["ND", "BLQ"] * 7}, expression.columns).T, expression])
    with pytest.raises(InputError, match=r'gene "IL6".*"ND"'):
        read(file(undetected.to_csv()) if saved else undetected)


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("above", [["tpm"] * 14, ["case", "control"] * 7, [f"run {at}x" for at in "abcdefghijklmn"]])
def test_several_rows_of_column_names(above, saved, read, file, expression, samples):
    for levels in ([above, expression.columns], [expression.columns, above]):
        matrix = expression.set_axis(pd.MultiIndex.from_arrays(levels), axis=1)
        assert_holds(read(file(matrix.to_csv()) if saved else matrix), expression, samples)


def test_numbers_before_the_genes_are_details(read, expression, samples):
    expression = pd.concat([expression, expression.add_prefix("IL", axis=0), expression.add_prefix("CD", axis=0)])
    details = {"scanner": 7, "name": expression.columns, "kind": "serum", "scale": 1.5, "check": "PASS"}
    for count in (2, 5):
        matrix = pd.DataFrame(details, expression.columns).iloc[:, :count].join(expression.T)
        assert_holds(read(matrix.reset_index(drop=True)), expression, samples)


def test_the_columns_of_a_long_table_are_not_guessed(read, expression, samples):
    long = expression.rename_axis("what").melt(var_name="id", value_name="conc", ignore_index=False).reset_index()
    noise = np.random.default_rng(0).permutation(len(long))
    wells = [f"W{at % 60}" for at in range(len(long))]
    assert_holds(read(long.assign(pvalue=noise / 200, position=wells).iloc[:, ::-1]), expression, samples)
    with pytest.raises(InputError, match='may be "conc", "count"'):
        read(long.assign(count=noise))
    tidy = long.merge(samples)
    assert_holds(read(tidy, tidy), expression, samples)


def test_keys_that_could_join_tables_wrongly(read, expression, samples):
    numbers = np.arange(1, 15)
    left = samples.drop(columns="age").rename(columns={"id": "name"}).assign(id=numbers, patient=100 + numbers)
    right = samples[["age"]].assign(patient=100 + numbers)[::-1].assign(id=numbers).iloc[:, ::-1]
    assert_holds(read(samples=[left, right]), expression, samples)
    with pytest.raises(InputError, match='two ways: through "id", or through "patient_id" and "id"'):
        read(samples=[left.drop(columns="patient").assign(patient_id=numbers[::-1]), right[["id", "age"]]])
    visits = samples[["age"]].assign(patient=100 + numbers, visit=1)
    visits = pd.concat([visits.assign(visit=2, age=0), visits], ignore_index=True)
    assert_holds(read(samples=[left.assign(visit=1), visits]), expression, samples)


def test_tables_joined_through_parts_of_barcodes_or_stacked(read, expression, samples):
    names = {name: f"TCGA-AB-{at // 2:04}-{at % 2}1" for at, name in enumerate(expression.columns)}
    expression, samples = expression.rename(columns=names), samples.replace({"id": names})
    samples["age"] = samples.groupby(samples["id"].str[:12])["age"].transform("first")
    patients = pd.DataFrame({"patient": samples["id"].str[:12], "age": samples["age"]}).drop_duplicates()
    for tables in ([patients, samples.drop(columns="age")], [samples[:6].assign(note="x"), samples[6:].iloc[:, ::-1]]):
        assert_holds(read(expression, tables), expression, samples)


def test_a_phenotype_bound_below_many_genes(read, samples):
    expression = make_expression(genes=2500)
    assert_holds(read(pd.concat([expression, samples.set_index("id")[["size"]].T])), expression, samples)
