"""The checks as a whole: their arithmetic, their false alarms, and how their findings travel."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import afdask
from afdask.checks import study as sampling
from afdask.checks.faults.covariate_shapes import _curves
from afdask.checks.findings import Review
from afdask.checks.regression import Regression, discoveries
from afdask.checks.review import reviewed
from afdask.cli import main
from afdask.cohort.samples.covariates import curved_columns, knots_of
from afdask.phenotypes.fitting.basis import covariate_basis
from afdask.phenotypes.marginal.skewness import skewness
from benchmarks import checks as drawn
from benchmarks.cohorts import real_cohort
from tests.checks.made import confounded, study

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
QUICK = {"bootstraps": 0, "permutations": 70, "refine": False}


@pytest.fixture
def plated():
    matrix, table, random = study(90)
    table["plate"] = np.array(list("ABC"))[np.arange(90) % 3]
    return confounded(matrix, table, table["plate"].values == "B", random)


def warned(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", afdask.AfdaskWarning)
        return call(), [str(each.message) for each in caught]


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(1, 4), st.floats(0, 1))
def test_the_quick_tests_are_f_tests_with_benjamini_and_hochbergs_count(seed, added, strength):
    random = np.random.default_rng(seed)
    covariates, columns, rows = random.normal(size=(40, 2)), random.normal(size=(40, added)), np.arange(5, 40)
    genes = random.normal(size=(40, 30)) + strength * columns[:, :1] * random.random(30)
    model = Regression.on(genes / np.linalg.norm(genes, axis=0), rows, covariate_basis(covariates[rows]), None)
    pvalues, design = model.pvalues(directions := model.directions(columns)), sm.add_constant(covariates)[rows]
    fits = sm.OLS(genes[rows, 0], np.hstack([design, columns[rows]])).fit(), sm.OLS(genes[rows, 0], design).fit()
    assert pvalues[0] == pytest.approx(fits[0].compare_f_test(fits[1])[1], rel=1e-6)
    found = discoveries(model.odds(directions)[None], added, 32 - added, len(pvalues))[0]
    assert found.tolist() == (stats.false_discovery_control(pvalues) < 0.05).tolist()


def test_the_counts_are_those_of_plain_regressions(plated):
    matrix, table = plated
    plates, y = pd.get_dummies(table["plate"], drop_first=True, dtype=float), table[["y"]]

    def count(tested, given):
        design = sm.add_constant(np.hstack([tested, *given]), prepend=False)
        contrast = np.eye(design.shape[1])[: tested.shape[1]]
        pvalues = [sm.OLS(gene, design).fit().f_test(contrast).pvalue for gene in matrix.values]
        return np.sum(stats.false_discovery_control(pvalues) < 0.05)

    (found,) = afdask.check(afdask.read_cohort(matrix, table, "y")).attrs["explanations"]
    expected = count(y, []), count(y, [plates]), count(plates, [y])
    assert (found["without"], found["adjusted"], found["own"]) == pytest.approx(expected, abs=2)  # It clips outliers.


def test_the_curves_that_are_tried_are_those_of_the_spline():
    values = np.random.default_rng(0).lognormal(size=60)
    tried, declared = (
        np.column_stack([values, own]) for own in (_curves(values), curved_columns(values, knots_of(values)))
    )
    assert [covariate_basis(each).shape[1] for each in (tried, declared, np.hstack([tried, declared]))] == [5, 5, 5]


def test_few_sound_studies_get_a_warning():
    kinds = [make for name, make in drawn.SOUND.items() if "1,500" not in name]
    found = [each for number, make in enumerate(kinds) for each in drawn.reviews(make, 2, 100 + number)]
    assert sum(bool(each.warnings) for each in found) <= 0.05 * len(found)


def test_a_program_is_warned_once_from_reading_to_resuming(plated, tmp_path):
    def program():
        cohort = afdask.read_cohort(*plated, "y")
        afdask.check(cohort)
        afdask.associate(cohort, permutations=70, refine=False)
        return afdask.run(cohort.isel(sample=slice(1, None)), tmp_path, **QUICK)

    result, messages = warned(program)
    assert len(messages) == 1 and '"plate"' in messages[0]
    assert sum('column "plate"' in notice for notice in result.attrs["notices"]) == 1


def test_a_run_checks_a_cohort_that_has_changed(plated, tmp_path):
    cohort = afdask.read_cohort(*plated, "y", "plate,height")
    assert afdask.check(cohort).empty
    cohort["expression"][:, 1] = cohort["expression"][:, 0]
    result, messages = warned(lambda: afdask.run(cohort, tmp_path, **QUICK))
    assert len(messages) == 1 and "near-copies" in messages[0] and messages[0] in result.attrs["notices"]


def test_a_change_to_any_sample_of_a_large_table_renews_the_review():
    matrix, table, random = study(samples=2100, genes=5)
    covariates = pd.DataFrame(random.normal(size=(2100, 48)), table.index).add_prefix("c")
    cohort = afdask.read_cohort(matrix, table.join(covariates), "y", list(covariates))
    cohort["covariate_value"][1, 0] = 999
    assert "far_values" in [each.check for each in Review.recorded(reviewed(cohort, tell="none").attrs).warnings]


def test_findings_and_unused_columns_survive_an_import_and_a_resumed_run(plated, tmp_path, capsys):
    matrix, table = plated[0].rename(index={"g3": "2-Sep"}), plated[1]
    _, messages = warned(lambda: afdask.import_cohort(matrix, table, "y", out=tmp_path / "cohort"))
    opened, read = afdask.open_cohort(tmp_path / "cohort"), afdask.read_cohort(matrix, table, "y")
    xr.testing.assert_identical(opened.compute(), read)
    assert len(messages) == 2 and afdask.check(opened)["check"].tolist() == ["gene_names", "unused_columns"]
    command = ["run", "--cohort", str(tmp_path / "cohort"), "--out", str(tmp_path / "out"), "--bootstraps", "0"]
    for _ in range(2):
        assert main(command) == 0
        printed, page = capsys.readouterr(), (tmp_path / "out/report.html").read_text()
        assert [printed.err.count(f"Warning: {message}") for message in messages] == [1, 1]
        assert "2 warnings" in printed.out and "May be a confounder" in page and '"name": "plate"' in page


def test_the_command_prints_the_findings_once_and_sees_hidden_factors(plated, tmp_path, capsys):
    plated[0].to_csv(tmp_path / "a.csv")
    command = [
        "check",
        "--expression",
        str(tmp_path / "a.csv"),
        "--samples",
        str(tmp_path / "b.csv"),
        "--phenotypes",
        "y",
    ]
    for columns, more, words in [
        (["y", "plate"], [], "(--covariates plate:category)"),
        (["y", "plate"], ["--covariates", "plate:category"], "no warning"),
        (["y"], [], "(--hidden-factors)"),
        (["y"], ["--hidden-factors"], "no warning"),
    ]:
        plated[1][columns].to_csv(tmp_path / "b.csv")
        assert main([*command, *more]) == 0
        printed = capsys.readouterr()
        assert (
            words in " ".join(printed.out.split())
            and "Warning: a.csv" not in printed.err
            and "Warning: b" not in printed.err
        )


def test_a_large_study_is_sampled_alike_in_memory_and_lazily(plated, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_SAMPLES", 70)
    monkeypatch.setattr(sampling, "_MOST_GENES", 96)
    cohort = afdask.read_cohort(*plated, "y")
    before, recorded = cohort.copy(deep=True), json.loads(cohort.attrs["checks"])
    assert (recorded["genes"], recorded["samples"], len(recorded["findings"])) == (96, 70, 1)
    pd.testing.assert_frame_equal(afdask.check(cohort), afdask.check(cohort.chunk(gene=7, sample=40).transpose()))
    xr.testing.assert_identical(cohort, before)


def test_which_columns_are_kept():
    matrix, table, random = study(40, 5)
    at = np.arange(40)
    table = table.assign(
        name=[f"Ann {number}" for number in at],
        animal_no=100 + at,
        run_order=random.permutation(40),
        same="x",
        sparse=np.where(at < 9, at, np.nan),
        comma=[f"{number},5" for number in at],
        mostly=["<0.1", *map(str, at[1:] / 7)],
        drawn=[f"{1 + number % 28} March 2020" for number in at],
        arm=np.array(["b", "a", "NA", "b"])[at % 4],
    )
    cohort = afdask.read_cohort(matrix, table, "y")
    kinds = dict.fromkeys(["height", "run_order", "comma", "mostly"], "number") | {"drawn": "date", "arm": "levels"}
    assert cohort["unused_type"].to_series().to_dict() == kinds
    np.testing.assert_array_equal(cohort["unused_value"][2, 2:], [2.5, 2 / 7, 2, np.nan])
    assert cohort["unused_levels"].values[-1] == '["a", "b"]' and not cohort.attrs["notices"]


@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.sampled_from([4, 7, 13, 40]),
    st.sampled_from([1, 3, 25]),
    st.sampled_from([None, "counts", "intensity", "log2", "log-cpm", "inverse-normal"]),
    st.sampled_from([None, "group"]),
)
def test_degenerate_studies_raise_nothing_but_refusals(seed, samples, genes, transform, subject):
    matrix, table, random = study(samples, genes, seed)

    def degenerate(size):
        values = [random.normal(9, 1, size), random.integers(0, 3, size), np.ones(size), random.random(size) < 0.1]
        values = values[random.integers(4)] * random.choice([1e-30, 1, 1, 1, 100, 1e30])
        return np.where(random.random(size) < random.choice([0, 0, 0.1, 0.6]), np.nan, values)

    table = table.assign(**{name: degenerate(samples) for name in ("b", "patient", "c")}, group=np.arange(samples) // 2)
    matrix[:] = degenerate(matrix.shape) if seed % 2 else [degenerate(samples) for _ in range(genes)]
    try:
        named = ("y,b", ()) if seed % 3 == 0 else ("y", "b" * (seed % 3 == 1))
        cohort = afdask.read_cohort(matrix, table, *named, transform=transform, subject=subject)
    except afdask.InputError:
        return
    assert len(afdask.check(cohort)) == len(json.loads(cohort.attrs["checks"])["findings"])


def test_a_gene_that_is_only_rounding_error_has_no_skewness():
    values = np.array([[1e-17, 1], [3e-17, 1], [-9e-17, 4], [0.5, 2]], np.float32)
    assert skewness(values, np.array([1, 1, 1, 0])) == pytest.approx([0, stats.skew([1, 1, 4])], abs=1e-5)


STUDIES = {
    **dict.fromkeys(["age-999", "age-negative-codes", "code-among-z-scores", "binary-with-9"], "far_values"),
    **dict.fromkeys(["code-in-matrix", "zeros-among-logs"], "matrix_codes"),
    "batch-numbers": "covariate_shapes",
    "unused-plate": "unused_columns",
    "technical-replicates": "near_copies",
    "days-to-death": "missing_times",
    "failed-library": "failed_samples",
    "normals-among-tumours": "sample_names",
    "all-ranks": "summed_rows",
    **dict.fromkeys(["delayed-entry", "tallies-and-spike-ins", "words-for-missing"]),
}


@pytest.mark.parametrize("name", STUDIES)
def test_the_studies_that_mislead(name, shared):
    folder = shared / "cases/studies" / name
    options = json.loads((folder / "options.json").read_text())
    found = afdask.check(afdask.read_cohort(folder / "expression.tsv", folder / "samples.csv", **options))
    # This one leaves out bmi, which the genes follow.
    assert (
        found["check"].tolist() == [STUDIES[name], "unused_columns"][: bool(STUDIES[name]) + (name == "days-to-death")]
    )


@pytest.mark.parametrize(
    ("name", "changes", "pair", "counts"),
    [
        ("methylation", {}, ("disease", "Nue"), (161, 5, 285)),
        ("lung", {}, ("ratio", "diagnosis"), (788, 0, 441)),
        ("colorectal", {"covariates": ()}, ("age", "studyID"), (16, 5, 218)),
    ],
)
def test_the_confounders_of_real_cohorts(name, changes, pair, counts, shared):
    found = afdask.check(real_cohort(shared / "data", name, **changes))
    first, finding = found.attrs["explanations"][0], found.set_index("check").loc["unused_columns"]
    assert (first["phenotype"], first["column"]) == pair and f"--covariates {pair[1]}" in finding["what_to_do"]
    assert (first["without"], first["adjusted"]) == pytest.approx(counts[:2], rel=0.05, abs=2)
    assert first["own"] > counts[0] / 2 and f"--subject {pair[1]}" not in " ".join(found["what_to_do"])
