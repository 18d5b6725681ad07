"""Delimited text, as tools and people write it."""

import bz2
import csv
import gzip
import io
import lzma
import re
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from afdask import InputError, read_cohort
from afdask.formats.cells.numbers import NumberStyle
from afdask.formats.text import text_grid as text
from afdask.formats.text.byte_ranges import parse_run
from tests.cohort.made import COVARIATES, PHENOTYPES, assert_holds, make_expression, make_samples, said


def zipped(data, names=("table.txt",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


PACKERS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": zipped,
}
DIALECTS = st.fixed_dictionaries(
    {
        "separator": st.sampled_from("\t,;| "),
        "decimal": st.sampled_from(".,"),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
        "ending": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
        "missing": st.sampled_from(["NA", "", "NaN", "n/a", "#N/A", "null", "."]),
        "above": st.sampled_from([[], ["# made by a pipeline, v1; run 2"], ["Table S1", ""]]),
        "below": st.sampled_from(["", "\n", "\n\n\n"]),
        "corner": st.booleans(),
        "packer": st.sampled_from(sorted(PACKERS)),
    }
)


def saved(frame, dialect, path):
    body = frame.to_csv(
        sep=dialect["separator"],
        decimal=dialect["decimal"],
        quoting=csv.QUOTE_ALL if dialect["separator"] == " " else dialect["quoting"],
        na_rep=dialect["missing"],
        index_label="name" if dialect["corner"] else False,
        lineterminator="\n",
    )
    whole = "\n".join([*dialect["above"], body.rstrip("\n")]) + dialect["below"]
    path.write_bytes(PACKERS[dialect["packer"]](whole.replace("\n", dialect["ending"]).encode(dialect["encoding"])))
    return path


@given(DIALECTS, DIALECTS, st.booleans(), st.integers(0, 99), st.text("ab é,;|\"'#", max_size=6))
def test_any_dialect_gives_back_what_was_saved(first, second, turned, seed, oddity):
    expression = make_expression(seed=seed).rename(index={"GENE4": f"odd{oddity}name"})
    samples = make_samples()
    with tempfile.TemporaryDirectory() as folder:
        matrix = saved(expression.T if turned else expression, first, Path(folder, "a"))
        table = saved(samples.set_index("id"), second, Path(folder, "b"))
        assert_holds(read_cohort(matrix, table, PHENOTYPES, COVARIATES), expression, samples)


EDITS = {
    "a header that starts with #": lambda body: "# a comment\n#gene" + body,
    "a GCT preamble": lambda body: "#1.2\n9,14\nName" + body,
    "a separator after each row": lambda body: body.replace("\n", ",\n"),
    "a separator after the header alone": lambda body: body.replace("\n", ",\n", 1),
    "spaces after separators": lambda body: body.replace(",", ", "),
    "rows of bare separators": lambda body: body.replace("\nGENE3", "\n" + "," * 14 + "\nGENE3") + ",,,\n",
    "a padded title": lambda body: "Supplementary table" + "," * 14 + "\n" + body,
    "a row of group names": lambda body: ",case" * 7 + ",control" * 7 + "\n" + body,
    "Excel's sep= line": lambda body: "sep=,\n" + body,
    "a closing comment": lambda body: body + "# end of file\n",
    "typographic minus signs": lambda body: body.replace(",-", ",−"),
    "aligned columns": lambda body: body.replace(",,", ",NA,").replace(",", "    "),
}


@pytest.mark.parametrize("edit", EDITS)
def test_harmless_edits_change_nothing(edit, read, file, expression, samples):
    assert_holds(read(file(EDITS[edit](expression.to_csv()))), expression, samples)


@settings(max_examples=300)
@given(
    st.lists(
        st.tuples(
            st.sampled_from(["NA", "", "n.a.", "-", "–", "inf"])
            | st.text("0123456789.,-+e x", max_size=5)
            | st.floats().map(repr),
            st.sampled_from(["{}", " {}", '"{}"', "{} "]),
        ),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from(".,"),
)
def test_a_run_of_numbers_is_parsed_as_its_cells_are(cells, mark):
    style, written = NumberStyle(mark), "".join(form.format(cell) + ";" for cell, form in cells)
    values, expected = parse_run(written.encode(), b";", style), [style.parse(cell) for cell, _ in cells]
    if values is not None:
        assert None not in expected
        np.testing.assert_array_equal(values, expected)
    else:
        assert not all(re.fullmatch(rf"NA||-?\d+(?:[{mark}]\d+)?", cell) for cell, _ in cells)


def test_compressed_text_is_read_in_ranges_too(read, file, expression, samples, monkeypatch):
    monkeypatch.setattr(text, "RANGE_BYTES", 60)
    assert_holds(read(file(gzip.compress(expression.to_csv().encode()))), expression, samples)
    with pytest.raises(InputError, match=r'gene "GENE7" \(data row 8\) in sample MB-005 is "<0.5"'):
        read(file(expression.astype(object).mask(expression == expression.iloc[7, 5], "<0.5").to_csv()))


def test_quoted_names_may_hold_quotes_and_line_ends(read, file, expression):
    body = expression.to_csv().replace("GENE2", '"two\nlines"').replace("GENE3", r'"5\", or so"')
    assert list(read(file(body.replace("GENE4", '3" end'))).gene.values[2:5]) == ["two\nlines", '5", or so', '3" end']


def test_a_name_that_starts_like_a_comment_is_a_gene(read, file, expression):
    assert read(file(expression.to_csv().replace("GENE0", "#NAME?"))).gene.values[0] == "#NAME?"


def test_numbered_samples_below_a_comment_are_still_the_header(file, expression, samples):
    numbers = {name: str(101 + at) for at, name in enumerate(expression.columns)}
    body = "#" + ",x" * 14 + "\n" + expression.rename(columns=numbers).to_csv()
    cohort = read_cohort(file(body), samples.replace({"id": numbers}), "size")
    assert_array_equal(cohort.expression, expression)


def test_a_code_page_is_guessed_aloud_or_given(read, file, expression):
    path = file(expression.rename(index={"GENE1": "белок"}).to_csv().encode("cp1251"))
    assert "is not UTF-8" in said(read(path))
    cohort = read(path, encoding="cp1251")
    assert cohort.gene.values[1] == "белок"
    assert "UTF-8" not in said(cohort)


@pytest.mark.parametrize(
    ("mark", "decimal", "scale"), [(",", ".", 1), (",", ",", 1000), (".", ",", 1), (".", ".", 1000)]
)
def test_a_mark_that_may_group_thousands_is_asked_about(mark, decimal, scale, read, file, samples):
    days = samples["days"] + 1000
    path = file(samples.assign(days=[f"{day:,}".replace(",", mark) for day in days])[["id", "days"]].to_csv(sep=";"))
    with pytest.raises(InputError, match=r"may be 1\.\d+ or 1\d+.*decimal= \(--decimal\)"):
        read(samples=path, phenotypes="days", covariates=())
    cohort = read(samples=path, phenotypes="days", covariates=(), decimal=decimal)
    assert_array_equal(cohort.phenotype_value.sel(sample=samples["id"].values)[:, 0], days / scale)


def test_a_decimal_option_leaves_a_file_that_proves_its_mark_alone(read, file, expression, samples):
    assert_holds(read(file(expression.to_csv()), decimal=","), expression, samples)


def test_three_decimals_are_decimals_in_a_tab_separated_file(read, file, expression):
    rounded = expression.abs().add(1).round(3)
    assert_array_equal(read(file(rounded.to_csv(sep="\t", float_format="%.3f"))).expression, rounded)


def test_one_comma_among_points_is_never_read_as_thousands(read, file, expression):
    body = expression.to_csv(sep="\t").replace(str(expression.iloc[3, 3]), "7,125")
    with pytest.raises(InputError, match=r'"GENE3".*MB-003 is "7,125"'):
        read(file(body))


DAMAGE = {
    "holds no table": lambda body: b"",
    "has a header but no rows": lambda body: body.split(b"\n")[0],
    r"line 10, .* has 13 fields, but the header \(line 1\) has 15": lambda body: body.rsplit(b",", 2)[0],
    "line 5, .* has 16 fields": lambda body: body.replace(b"GENE3", b"GENE,3"),
    "line 4 opens a quote": lambda body: body.replace(b"GENE2", b'"GENE2'),
    "one field fewer": lambda body: (b"gene" + body).replace(b"\n", b",\n").replace(b",\n", b"\n", 1),
    "damaged or cut short": lambda body: gzip.compress(body)[:-30],
    "cut short: save it again": lambda body: body.decode().encode("utf-16")[:-1],
    'zip archive of "a", "b"': lambda body: zipped(body, "ab"),
    "an R data file": lambda body: gzip.compress(b"X\n\x00\x00\x00\x03" + body),
    "a Python pickle": lambda body: b"\x80\x04" + body,
    "a web page": lambda body: b"<!DOCTYPE html>" + body,
    "is not text": lambda body: np.random.default_rng(0).bytes(5000),
    "cannot be read .*magic bytes": lambda body: b"PAR1" + body,
    "cannot be read": lambda body: b"\x89HDF" + body,
    "cannot be read as a workbook": lambda body: b"\xd0\xcf\x11\xe0" + body,
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_damaged_or_foreign_file_is_named_as_such(message, read, file, expression):
    with pytest.raises(InputError, match=f"^table.txt.*{message}"):
        read(file(DAMAGE[message](expression.to_csv(lineterminator="\n").encode())))


def test_a_wrong_path_suggests_the_nearest(read, file):
    with pytest.raises(InputError, match=r'does not exist.*Did you mean "table.txt"'):
        read(file("").with_name("tabel.txt"))


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 30),
            st.binary(max_size=3) | st.sampled_from([b",", b'"', b"\n", b"\r", b"#"]),
        ),
        min_size=1,
        max_size=4,
    ),
    st.booleans(),
)
def test_any_damage_gives_a_cohort_or_a_message(edits, in_samples):
    bodies = [make_expression().to_csv().encode(), make_samples().to_csv(index=False).encode()]
    for place, length, insert in edits:
        body = bodies[in_samples]
        at = int(place * len(body))
        bodies[in_samples] = body[:at] + insert + body[at + length :]
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("one.csv", "two.csv")]
        for path, body in zip(paths, bodies, strict=True):
            path.write_bytes(body)
        try:
            outcome = read_cohort(*paths, PHENOTYPES, COVARIATES).attrs["expression_source"]
        except InputError as error:
            outcome = str(error)
    assert "one.csv" in outcome or "two.csv" in outcome


def test_points_that_may_group_counts_are_asked_about_with_any_separator(read, file, expression):
    counts = (expression.fillna(1) * 150).abs().round().astype(int)
    path = file(counts.map(lambda count: f"{count:,}".replace(",", ".")).to_csv(sep="\t"))
    with pytest.raises(InputError, match="--decimal"):
        read(path)
    assert_array_equal(read(path, decimal=",").expression, counts)


@pytest.mark.parametrize(
    "edit",
    [
        lambda header, body: f"#SampleID{header}\n#q2:types{chr(9).join([''] + ['numeric'] * 7)}\n{body}",
        lambda header, body: f"#SampleID{header}\n#A study of ours\n{body}",
        lambda header, body: f"sample-id{header}\n#q2:types{chr(9).join([''] + ['numeric'] * 7)}\n{body}",
        lambda header, body: f"#name{header}\n#type{chr(9).join([''] + ['number'] * 7)}\n{body}",
        lambda header, body: f"name{header}\n\tmm\t\t\tdays\t\tyears\t\n{body}",
        lambda header, body: f"Our study\n\nname{header}\tnote\n{body}",
        lambda header, body: f"name{header}\tnote\tmore\n" + body.replace("\n", "\tsent twice\n", 2),
    ],
)
def test_rows_of_types_and_short_rows_in_a_sample_table(edit, read, file, expression, samples):
    header, body = samples.to_csv(sep="\t", index=False).removeprefix("id").split("\n", 1)
    assert_holds(read(samples=file(edit(header, body))), expression, samples)


@pytest.mark.parametrize("ending", ["", "\n"])
def test_a_cut_off_last_row_is_an_error(ending, read, file, samples):
    with pytest.raises(InputError, match=r"line 15, .* has 7 fields"):
        read(samples=file(samples.to_csv(index=False).rsplit(",", 1)[0] + ending))


def test_a_cut_off_last_row_among_short_ones_is_an_error(read, file, samples):
    header, body = samples.to_csv(index=False).split("\n", 1)
    with pytest.raises(InputError, match="line 15, the last, is short and has no line end"):
        read(samples=file(f"{header},note\n{body[:-2]}"))


@pytest.mark.parametrize("separator", "\t,")
def test_gct_carries_its_sample_table(separator, read, file, expression, samples):
    described = samples.set_index("id").loc[expression.columns].astype(object).T
    frame = pd.concat([described, expression]).rename_axis("id")
    frame.insert(0, "entrez", ["na"] * 7 + list(range(9)))
    body = f"#1.3\n{separator.join(['9', '14', '1', '7'])}\n" + frame.to_csv(sep=separator)
    cohort = read(file(body), None)
    assert_holds(cohort, expression, samples)
    assert list(cohort.annotation.values) == ["entrez"]
    assert "announces 9 rows, but has 8" in said(read(file(body[: body.index("GENE8")])))
