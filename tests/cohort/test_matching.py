"""Joining samples by identifier, and telling samples, genes and annotations apart."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from afdask import InputError
from afdask.cohort.matching import layout
from tests.cohort.made import assert_holds, make_expression, said


def renamed(expression, samples, names):
    mapping = dict(zip(expression.columns, names, strict=True))
    return expression.rename(columns=mapping), samples.assign(id=samples["id"].map(mapping))


@pytest.mark.parametrize(
    ("listed", "measured"),
    [("MB-{}", "MB.{}"), ("{}A", "X{}A"), ("Mb {}", "mb_{}"), ("00{}", "{}"), ("{}", "{}.0"), ("{}", "X{}")],
)
def test_mangled_identifiers_match_with_a_notice(listed, measured, read, expression, samples):
    numbers = range(31, 45)
    expression, samples = renamed(expression, samples, [listed.format(number) for number in numbers])
    cohort = read(expression.set_axis([measured.format(number) for number in numbers], axis=1), samples)
    assert_holds(cohort, expression, samples)
    assert "14 sample identifiers matched only after" in said(cohort)


def test_identifiers_that_differ_only_in_case_match_exactly(read, expression, samples):
    expression, samples = renamed(expression, samples, [*"abcdefgABCDEFG"])
    assert_holds(read(expression, samples), expression, samples)


def test_a_clash_is_named(read, expression, samples):
    with pytest.raises(InputError, match=r'clash: "MB.001" in .* and "MB.001", "MB.001"'):
        read(expression.rename(columns={"MB-001": "MB.001"}), samples.replace("MB-002", "MB_001"))


def test_different_signs_are_different_samples(read, expression, samples):
    cohort = read(expression.rename(columns={"MB-001": "CD4+"}), samples.replace("MB-001", "CD4-"))
    assert list(cohort.excluded_sample.values) == ["CD4+"]


def test_repeated_samples_are_refused_on_either_side(read, expression, samples):
    doubled = expression.rename(columns={"MB-003": "MB-004"})
    for inputs in ((doubled, samples), (doubled.T, samples), (expression, samples.replace("MB-003", "MB-004"))):
        with pytest.raises(InputError, match='repeated: "MB-004"'):
            read(*inputs)


def test_no_shared_identifiers_shows_both_sides(read, expression):
    with pytest.raises(InputError, match=r'share no sample identifiers.*"GSMMB-000".*"GENE0".*"id" holds "MB-0'):
        read(expression.add_prefix("GSM"))


def test_row_numbers_never_join_samples(read, file, expression, samples):
    bare = expression.set_axis(range(14), axis=1)
    for source in (bare, bare.T, file(bare.to_csv())):
        with pytest.raises(InputError, match="never by position"):
            read(source, samples)


def test_the_row_numbers_of_a_sorted_frame_join_nothing(read, expression, samples):
    with pytest.raises(InputError, match="never by position"):
        read(expression.set_axis(range(1, 15), axis=1), samples.sort_values("age"))
    with pytest.raises(InputError, match="never by position"):
        read(expression.T.reset_index(names="name")[::-1], samples.assign(id=range(1, 15)))


def test_gene_numbers_are_not_taken_for_sample_numbers(read, samples):
    expression = make_expression(genes=200).set_axis(range(1, 201)).rename_axis("entrez")
    samples = samples.assign(number=range(1, 15))
    assert_holds(read(expression, samples), expression.rename(index=str), samples)
    with pytest.raises(InputError, match="share no sample identifiers"):
        read(expression.add_prefix("OTHER"), samples)


def test_identifiers_that_match_both_ways_need_genes_in(read, samples):
    expression, samples = renamed(make_expression(genes=14), samples, [str(101 + at) for at in range(14)])
    expression.index = expression.columns
    with pytest.raises(InputError, match="--genes-in rows"):
        read(expression, samples)
    assert_holds(read(expression, samples, genes_in="rows"), expression, samples)
    assert_holds(read(expression.T, samples, genes_in="columns"), expression, samples)


def test_two_columns_that_pair_differently_need_sample_column(read, expression, samples):
    assert_holds(read(samples=samples.assign(copy=samples["id"])), expression, samples)
    paired = samples.assign(twin=np.roll(samples["id"], 1))
    with pytest.raises(InputError, match=r'"id", "twin".*--sample-column'):
        read(samples=paired)
    assert_holds(read(samples=paired, sample_column="twin"), expression, paired.assign(id=paired["twin"]))


@pytest.mark.parametrize("form", ["frame", "text", "parquet"])
def test_annotations_are_kept_and_unlisted_samples_are_left_out(form, read, expression, samples, tmp_path):
    frame = expression.copy()
    frame.insert(0, "Length", range(1000, 1009))
    frame.insert(0, "Chr", ["chr1, p"] * 9)
    frame["remark"] = list("abcdefghi")
    frame.to_csv(tmp_path / "text")
    frame.to_parquet(tmp_path / "parquet")
    samples = samples[~samples["id"].isin(["MB-000", "MB-013"])]
    cohort = read(frame if form == "frame" else tmp_path / form, samples)
    assert_holds(cohort, expression.iloc[:, 1:-1], samples)
    assert list(cohort.annotation.values) == ["Chr", "Length", "remark"]
    assert list(cohort.gene_annotation.values[2]) == ["chr1, p", "1002", "c"]
    assert list(cohort.excluded_sample.values) == ["MB-000", "MB-013"]


def test_the_column_of_gene_names_is_found_or_given(read, file, expression, samples):
    frame = expression.reset_index(names="probe")
    frame.insert(0, "start", range(500, 509))
    frame.insert(0, "chromosome", "chr1")
    path = file(frame.to_csv())
    assert_holds(read(path), expression, samples)
    assert read(path, gene_column="start").gene.values[0] == "500"
    with pytest.raises(InputError, match="cannot name the genes"):
        read(path, gene_column="MB-003")


def test_details_of_samples_in_rows_are_not_genes(read, file, expression, samples):
    frame = samples.set_index("id")[["age", "site"]].loc[expression.columns].join(expression.T)
    cohort = read(file(frame.reset_index().to_csv()))
    assert_holds(cohort, expression, samples)
    assert 'not taken for genes: "age", "site"' in said(cohort)


@pytest.mark.parametrize("turned", [False, True])
def test_a_stray_word_is_named_wherever_it_is(turned, read, file, expression):
    frame = expression.astype(object)
    frame.iloc[0, 0] = "<0.5"
    frame = frame.T if turned else frame
    for source in (frame, file(frame.to_csv())):
        with pytest.raises(InputError, match=r'"GENE0".*MB-000\)? is "<0.5"'):
            read(source)


def test_a_sample_of_nothing_but_words_is_an_error(read, file, expression):
    frame = expression.assign(**{"MB-005": "failed"})
    for source in (frame, file(frame.to_csv())):
        with pytest.raises(InputError, match='MB-005 is "failed"'):
            read(source)


def test_infinities_are_named(read, expression):
    expression.iloc[4, 7] = -np.inf
    for source in (expression, expression.T):
        with pytest.raises(InputError, match='"GENE4" has the value -inf in sample MB-007'):
            read(source)


def test_repeated_and_absent_gene_names_are_told_apart(read, expression):
    names = ["A", "A", "A#2", "", "B", "A", "", "NA", "C"]
    cohort = read(expression.set_axis(names))
    assert list(cohort.gene.values) == ["A", "A#3", "A#2", "unnamed", "B", "A#4", "unnamed#2", "NA", "C"]
    assert list(cohort.gene_name.values) == names
    assert_array_equal(cohort.expression, expression)


@pytest.mark.parametrize("name", ["2-Sep", "Mar-01", "2024-03-01", "01/03/2024", "45352", "Total", "CON__P02768"])
def test_names_that_are_no_genes_are_reported(name, read):
    expression = make_expression(genes=12).rename(index={"GENE0": "SEPT2", "GENE1": "MARCH1", "GENE2": "DEC1"})
    assert "look" not in said(read(expression))
    assert f'"{name}"' in said(read(expression.rename(index={"GENE11": name})))


@pytest.mark.parametrize("limit", ["MAX_GENES", "MAX_SAMPLES"])
def test_limits_on_size(limit, read, monkeypatch):
    monkeypatch.setattr(layout, limit, 13)
    with pytest.raises(InputError, match="but the limit is 13"):
        read(make_expression(genes=15))


@pytest.mark.parametrize("listed", [14, 13, 6])
@pytest.mark.parametrize("first", [0, 1])
def test_names_that_count_behind_an_x_are_names(first, listed, read, expression, samples):
    expression, samples = renamed(expression, samples, [f"x{first + at}" for at in range(14)])
    expected = expression.iloc[:, :listed]
    table = samples.set_index("id").loc[expected.columns].rename_axis(None)
    for matrix in (expression, expression.T, expression.add_suffix(".bam")):
        for tables in (table, [table[["size"]], table[["age"]][::-1]]):
            cohort = read(matrix, tables, "size", "age")
            assert_array_equal(cohort.expression, expected)
            assert_array_equal(cohort.phenotype_value[:, 0], table["size"])
            assert_array_equal(cohort.covariate_value[:, 0], table["age"])


@pytest.mark.parametrize("prefix", ["", "X", "x"])
def test_default_names_never_match_numbered_samples_askew(prefix, read, expression, samples):
    _, numbered = renamed(expression, samples, range(1, 15))
    with pytest.raises(InputError, match="never by position"):
        read(expression.set_axis(range(14), axis=1).add_prefix(prefix), numbered)


@pytest.mark.parametrize("names", [[f"s{at}" for at in range(14)], [str(70 + at) for at in range(14)]])
def test_gene_names_in_the_sample_table_are_no_identifiers(names, read, expression, samples):
    expression, samples = renamed(expression, samples, names)
    assert_holds(read(expression.T, samples.assign(mutated=["GENE1", "GENE2"] * 7)), expression, samples)


def test_a_gene_that_is_mostly_words_is_an_error(read, file, expression):
    frame = expression.T.assign(GENE4=["<0.5"] * 13 + ["0.7"])
    with pytest.raises(InputError, match=r'"GENE4".* is "<0.5"'):
        read(file(frame.to_csv()))
