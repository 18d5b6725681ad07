"""The order that a file gives its levels, labels and words that mean missing, and which level is an event."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from afdask import InputError, import_cohort, open_cohort
from tests.cohort.made import assert_holds, said
from tests.formats.r_writer import data_frame, factor, of_class, saved, serialised

NAN = np.nan


@pytest.fixture
def coded(read, samples, tmp_path, file):
    """The cohort whose column y runs through the keys of `labels`, stored in some way, and the values that they get."""

    def coded(kind, labels, phenotype="y", codes=None, **options):
        codes = list(codes or labels)
        table = samples.sort_values("id").assign(y=np.resize(codes, len(samples)))
        words, levels, source = table["y"].map(labels), list(labels.values()), tmp_path / "table"
        if kind in ("sav", "dta"):
            getattr(pyreadstat, f"write_{kind}")(table, source, variable_value_labels={"y": labels})
        elif kind == "haven":
            named = serialised(list(labels), names=serialised(levels))
            file(
                saved(data_frame(samples.loc[table.index], y=of_class("haven_labelled", table["y"], labels=named))),
                "table",
            )
        elif "factor" in kind:
            file(saved(data_frame(samples.loc[table.index], y=factor(words, levels, kind))), "table")
        else:
            source = table.assign(y=words if kind == "text" else pd.Categorical(words, levels, kind != "category"))
            if kind == "parquet":
                source = file(source.to_parquet(), "table")
            elif kind == "joined":
                source = [source.astype({"y": str}), source[["id", "y"]]]
        cohort = read(samples=source, phenotypes=["size", phenotype], **{"covariates": (), **options})
        values = cohort.event if "survival" in phenotype else cohort.phenotype_value
        return cohort, values.values[: len(codes), 1]

    return coded


@pytest.mark.parametrize("kind", ["haven", "ordered factor", "factor", "ordered", "category", "parquet", "joined"])
def test_the_order_of_a_file_wins_over_the_alphabet(kind, coded):
    for labels in ({0: "Normal", 1: "Cancer"}, {1: "Male", 2: "Female"}):
        assert_array_equal(coded(kind, labels)[1], [0, 1])
    assert_array_equal(coded(kind, {1: "Normal", 2: "Cancer", 9: "Unknown"})[1], [0, 1, NAN])
    stages = {1: "None", 2: "Mild", 3: "Grave", 9: "Unknown"}
    cohort, values = coded(kind, stages, "y:ordinal")
    assert_array_equal(values, [0, 1, 2, NAN])
    assert 'counts as missing where it is "Unknown"' in said(cohort)
    assert_array_equal(coded(kind, stages, "y:ordinal=Grave<Unknown<Mild<None")[1], [3, 2, 0, 1])
    with pytest.raises(InputError, match="y:category=None"):
        coded(kind, stages)


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_labelled_codes_give_what_the_codes_alone_would(kind, coded):
    assert_array_equal(coded(kind, {0: "Normal", 1: "Cancer", 9: "Unknown"})[1], [0, 1, NAN])


@pytest.mark.parametrize(
    ("kind", "labels", "expected", "is_warned"),
    [
        ("haven", {1: "Yes", 2: "No"}, [1, 0], False),
        ("haven", {0: "Case", 1: "Control"}, [0, 1], True),
        ("ordered factor", {1: "treated", 2: "control"}, [0, 1], True),
        ("ordered factor", {1: "case", 2: "control"}, [1, 0], False),
        ("factor", {1: "yes", 2: "no"}, [1, 0], False),
        ("category", {1: "Cancer", 2: "benign"}, [1, 0], False),
    ],
)
def test_words_with_a_direction_yield_only_to_a_deliberate_order(kind, labels, expected, is_warned, coded):
    cohort, values = coded(kind, labels)
    assert_array_equal(values, expected)
    assert ("For the reverse" in said(cohort)) == is_warned


@pytest.mark.parametrize("label", ["Don't know", "9 = not stated", "Refused / NA", "Stage unknown", "pTX", "Stage X"])
@pytest.mark.parametrize("kind", ["haven", "text"])
def test_an_unknown_stage_is_not_the_highest(kind, label, coded):
    assert_array_equal(coded(kind, {1: "1 early", 2: "2 late", 3: "3 last", 9: label}, "y:ordinal")[1], [0, 1, 2, NAN])


def test_orders_that_are_in_doubt(coded):
    assert '"Ignoré" at one end' in said(coded("haven", {1: "a", 2: "b", 3: "c", 9: "Ignoré"}, "y:ordinal")[0])
    assert '"Skip" at one end' in said(coded("haven", {-1: "Skip", 1: "a", 2: "b"}, "y:ordinal")[0])
    assert "one end" not in said(coded("haven", {1: "a", 3: "b", 5: "c", 7: "d"}, "y:ordinal")[0])
    cohort, values = coded("factor", {1: "II", 2: "I", 3: "III"}, "y:ordinal")
    assert values.tolist() == [1, 0, 2] and "its file has another" in said(cohort)
    spans = {1: "6 months", 2: "1 year", 3: "2 years"}
    assert_array_equal(coded("factor", spans, "y:ordinal")[1], [0, 1, 2])
    with pytest.raises(InputError, match="order is not plain"):
        coded("text", spans, "y:ordinal")


@pytest.mark.parametrize("kind", ["sav", "haven"])
def test_a_few_labels_among_numbers(kind, coded):
    cohort, values = coded(kind, {999: "Not recorded", 90: "90 or more"}, codes=[41, 999, 90, 55])
    assert_array_equal(values, [41, NAN, 90, 55])
    assert '"999: Not recorded", which count as missing' in said(cohort) and '"90: 90 or more"' in said(cohort)
    assert "90" not in said(coded(kind, {90: "90 or more"}, "nodes", codes=[41, 90])[0])


def test_a_named_level_against_unknown_ones(coded):
    labels = {0: "never", 1: "ever", 9: "Unknown"}
    assert_array_equal(coded("haven", labels, "y:binary=ever")[1], [0, 1, NAN])
    assert_array_equal(coded("haven", labels, "y:binary=Unknown")[1], [0, 0, 1])
    assert list(coded("haven", labels, "y:category=never")[0].phenotype.values) == ["size", "y=ever"]
    cohort, values = coded("text", labels, "y:binary=ever")
    assert values.tolist() == [0, 1, 0] and '"Unknown", which is used like any other' in said(cohort)
    assert_array_equal(coded("text", {0: "known", 1: "not known"})[1], [0, 1])
    assert_array_equal(coded("text", {0: "1", 1: "2", 2: "not applicable"}, "y:binary=2")[1], [0, 1, 0])
    for lowest in ("Declined", "Not performed"):
        assert_array_equal(coded("ordered", {0: lowest, 1: "some", 2: "all"}, "y:ordinal")[1], [0, 1, 2])


def test_a_covariate_keeps_its_unknown_level_and_spans_the_same_in_any_order(coded):
    labels = {0: "west", 1: "north", 9: "Unknown"}
    xr.testing.assert_equal(*(coded(kind, labels, "nodes", covariates="y")[0] for kind in ("haven", "text")))
    for kind, covariate in (("text", "y:category"), ("category", "y")):
        cohort, _ = coded(kind, {0: "1", 1: "2", 2: "not applicable"}, "nodes", covariates=covariate)
        assert cohort.covariate_value.shape == (14, 2)


@pytest.mark.parametrize(
    ("kind", "labels", "events"),
    [
        ("haven", {0: "Dead", 1: "Alive", 9: "Unknown"}, [1, 0, NAN]),
        ("ordered factor", {1: "event", 2: "censored"}, [1, 0]),
        ("text", {0: "0:DECEASED", 1: "1:LIVING"}, [1, 0]),
        ("text", {0: "0:NO PROGRESSION", 1: "1:WORSE"}, [0, 1]),
    ],
)
def test_events_follow_their_words_and_never_an_order(kind, labels, events, coded):
    assert_array_equal(coded(kind, labels, "days+y:survival")[1], events)


@pytest.mark.parametrize(
    ("name", "levels"),
    [("censorship", (0, 1)), ("CNSR", ("N", "Y")), ("status", (1, 2)), ("y", ("0:Gone", "1:Censored"))],
)
def test_an_unclear_event_is_offered_both_ways(name, levels, read, samples):
    table = samples.assign(**{name: np.where(samples["dead"], *levels)})
    with pytest.raises(InputError) as refusal:
        read(samples=table, phenotypes=f"days+{name}:survival")
    assert all(f'days+{name}:survival={level} if "{level}" does' in str(refusal.value) for level in levels)
    assert_array_equal(read(samples=table, phenotypes=f"days+{name}:survival={levels[0]}").event, read().event[:, 3:])


def test_the_order_survives_an_import_and_an_array(read, expression, samples, tmp_path):
    table = samples.set_index("id").loc[expression.columns]
    y = pd.Categorical.from_codes(table["grade"], ["Normal", "Cancer"], ordered=True)
    array = xr.DataArray(expression, dims=("gene", "sample")).assign_coords(y=("sample", y))
    import_cohort(array, None, "y", out=tmp_path / "a")
    cohort = open_cohort(tmp_path / "a")
    assert_array_equal(cohort.phenotype_value[:, 0], table["grade"])
    assert cohort.phenotype_coding.item() == '1 = "Cancer", 0 = "Normal"'


@pytest.mark.parametrize("form", ["text", "turned", "long", "frame", "parquet"])
@pytest.mark.parametrize("word", ["Missing Value", "[not_collected]"])
def test_words_for_missing_numbers(word, form, read, file, expression, samples):
    written, table = expression.astype(str).replace("nan", word), samples.astype({"size": object})
    table.loc[3, "size"], samples.loc[3, "size"] = word, NAN
    forms = {
        "text": lambda: file(written.to_csv()),
        "turned": lambda: file(written.T.to_csv()),
        "long": lambda: file(written.rename_axis("gene").reset_index().melt("gene").to_csv(index=False)),
        "frame": lambda: written,
        "parquet": lambda: file(written.to_parquet()),
    }
    cohort = read(forms[form](), table)
    assert_holds(cohort, expression, samples)
    assert said(cohort).count(f'has "{word}" among its numbers') == 2


@pytest.mark.parametrize("word", ["not detected", "Undetermined", "no response", "<LOD"])
def test_words_that_say_something_are_not_missing(word, read, expression):
    with pytest.raises(InputError, match="not a number"):
        read(expression.astype(str).replace("nan", word))
