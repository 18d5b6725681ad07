"""A new type of phenotype, sample model, scheme, family of subsets or check needs one class and one registration."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import click
import numpy as np
import pytest
from scipy import stats

import afdask
from afdask.association import settings
from afdask.association.costs import Shape
from afdask.association.estimate import shortcuts
from afdask.checks import review
from afdask.checks.findings import Finding
from afdask.cli import options
from afdask.nulls.permutations import Reordering
from afdask.phenotypes.marginal.independent import IndependentTests
from afdask.phenotypes.marginal.sample_model import SampleModel
from afdask.phenotypes.types import families
from afdask.phenotypes.types.continuous import Continuous
from afdask.phenotypes.types.family import Family
from afdask.subsets.family import SubsetFamily
from tests import brute_force
from tests.cohorts import cohort_of, small_cohort
from tests.promises.rounding import assert_pvalues_close, assert_weights_close


class Ranked(Family):
    name, model, effect = "ranked", "regression of ranks", "change in rank"

    def fit(self, observed):
        return Continuous().fit(replace(observed, values=stats.rankdata(observed.values)))


def rotations(key, samples, numbers):
    steps = [np.random.default_rng([key, number]).integers(1, samples) for number in range(numbers.stop)[numbers]]
    return (np.arange(samples) + np.array(steps)[:, None]) % samples


class Rotations(Reordering):
    """For a time series: the null rotates the samples, and the bootstrap draws pairs of neighbours."""

    name = draw = "rotation"
    description, bootstrap_units = "{count} of the series", "pairs of neighbours"
    remedy, meta_obstacle = "a longer series", "rotations"
    calls: ClassVar[list] = []

    def orders(self, key, samples):
        return partial(self._orders, key, samples)

    def _orders(self, key, samples, numbers):
        self.calls.append(numbers.stop)
        return rotations(key, samples, numbers)

    def resample(self, design, random):
        self.calls.append("resample")
        pairs = len(design.values) // 2
        drawn = (2 * random.integers(pairs, size=pairs)[:, None] + [0, 1]).reshape(-1)
        return drawn, design.take(drawn)

    def shuffle(self, design, random):
        self.calls.append("shuffle")
        return np.roll(np.arange(len(design.values)), random.integers(1, len(design.values)))


class Trend(SampleModel):
    """For a time series: every test also allows for a straight line in time."""

    name, dependence = "trend", "these are a series"

    @classmethod
    def applies_to(cls, cohort):
        return "series" in cohort.attrs

    def tests(self, design, fitter, drawn=None):
        time = np.arange(len(design.values)) if drawn is None else drawn
        return IndependentTests.of(
            replace(design, covariates=np.column_stack([design.covariates, time])), fitter, drawn
        )

    @classmethod
    def description(cls, attrs):
        return ["Each test allowed for a trend in time."]

    @classmethod
    def independent_units(cls, attrs):
        return 3, "season"


@dataclass(frozen=True)
class Singles(SubsetFamily):
    """Each phenotype alone, and all together."""

    name, most_phenotypes, advised_from = "singles", 100, 5
    label, description = "single phenotypes", "Each phenotype was tried alone, and all together."

    def __len__(self):
        return self.phenotypes + 2

    def included(self, subsets):
        return (subsets[..., None] == np.arange(1, self.phenotypes + 1)) | (subsets[..., None] > self.phenotypes)


@pytest.fixture
def cohort():
    return small_cohort(160, 120, ["continuous"] * 5, module_size=25)


def whole_job(cohort, out, **keywords):
    result = afdask.run(cohort, out, bootstraps=8, permutations=20, **keywords)
    assert result["module"].max() > 0 and result.attrs["permutations_drawn"] > 20
    return result, (out / "report.html").read_text()


def test_a_phenotype_family(cohort, tmp_path, monkeypatch):
    monkeypatch.setitem(families.FAMILIES, Ranked.name, Ranked())
    expression, table = cohort["expression"].to_pandas(), cohort["phenotype_value"].to_pandas()
    result, report = whole_job(afdask.read_cohort(expression, table, "y1:ranked,y2,y3"), tmp_path / "out")
    expected = afdask.associate(
        afdask.read_cohort(expression, table.assign(y1=table["y1"].rank()), "y1,y2,y3"), "afp", 20
    )
    np.testing.assert_array_equal(result["pvalue"], expected["pvalue"])
    assert Ranked.model in report


def test_an_unknown_type_is_refused(cohort):
    cohort["phenotype_type"].values[0] = "Count"
    with pytest.raises(afdask.InputError, match='Did you mean "count"'):
        afdask.associate(cohort)


def test_a_sample_model(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr(settings, "SAMPLE_MODELS", [Trend, *settings.SAMPLE_MODELS])
    series = cohort.assign_attrs(series=1)
    result, report = whole_job(series, tmp_path / "out", null="gaussian")
    covariates = np.column_stack([cohort["covariate_value"], np.arange(120)])
    adjusted = cohort_of(cohort["expression"].values, cohort["phenotype_value"].values, covariates=covariates)
    expected = afdask.bootstrap(adjusted, afdask.associate(adjusted, permutations=20, null="gaussian"), 8)
    np.testing.assert_array_equal(result["pattern"], expected["pattern"])
    assert "Each test allowed for a trend in time." in report and "20 Gaussian draws" in report
    assert report.count("120 samples from 3 seasons") == 2 and "used from 3 seasons" in str(afdask.summary(result))
    assert "these are a series" in afdask.compare(series, permutations=5, refine=False).attrs["skipped"]["tates"]
    with pytest.raises(afdask.InputError, match="sample_model was trend"):
        whole_job(cohort, tmp_path / "out", null="gaussian")


def test_a_scheme(cohort, tmp_path, monkeypatch):
    scheme = Rotations
    monkeypatch.setattr(settings, "SCHEMES", [scheme, *settings.SCHEMES])
    result, report = whole_job(cohort, tmp_path / "out", null="rotation")
    assert "pooled 20 rotations of the series" in report and "resamples of pairs of neighbours" in report
    assert "AFp, 20 rotations" in str(afdask.summary(result)) and "20 permutations" not in report
    afdask.check_calibration(cohort, 3, null="rotation", permutations=5, refine=False)
    assert scheme.calls.count("resample") == 8 and scheme.calls.count("shuffle") >= 3
    assert result.attrs["permutations_drawn"] in scheme.calls
    key = np.random.SeedSequence(0, spawn_key=(0,)).generate_state(1, np.uint64)[0]
    expected = afdask.associate(cohort, permutations=rotations(key, 120, slice(0, 20)))
    np.testing.assert_array_equal(result["statistic"], expected["statistic"])
    with pytest.raises(afdask.InputError, match="was tested with rotations"):
        afdask.meta_analyse([tmp_path / "out" / "scores.parquet", expected])


def test_a_scheme_gives_its_own_advice_on_calibration(cohort, monkeypatch):
    monkeypatch.setattr(settings, "SCHEMES", [Rotations, *settings.SCHEMES])
    monkeypatch.setattr(Rotations, "shuffle", lambda self, design, random: np.arange(120))  # The signal stays.
    check = afdask.check_calibration(cohort, 2, null="rotation", permutations=5, refine=False)
    assert check.attrs["verdict"] == "inflated" and Rotations.remedy in check.attrs["explanation"]


def test_new_variants_are_advised_and_reach_the_command_line(cohort, monkeypatch):
    monkeypatch.setattr(settings, "SCHEMES", [Rotations, *settings.SCHEMES])
    monkeypatch.setitem(settings.SEARCHES, Singles.name, Singles)
    usual = settings.Settings.of(cohort)
    assert "--search singles would try 6" in shortcuts(Shape.of(cohort, usual), usual, 1, 0)[0]
    command = click.Command("run", params=options.of_tests("search", "null"))
    given = command.make_context("run", ["--search", "singles", "--null", "rotation"]).params
    assert given == {"search": "singles", "null": "rotation"}


@pytest.mark.parametrize("method", ["afp", "afz"])
def test_a_subset_family(cohort, method, tmp_path, monkeypatch):
    monkeypatch.setitem(settings.SEARCHES, Singles.name, Singles)
    result, report = whole_job(cohort, tmp_path / "out", search="singles", method=method)
    assert Singles.description in report and Singles.label in str(afdask.summary(result))
    assert set(result["weight"].values.argmax(axis=1)) == set(range(5))

    def singles(count):
        return np.vstack([np.eye(count), np.ones(count)])

    orders = np.random.default_rng(0).permuted(np.tile(np.arange(120), (20, 1)), axis=1)
    found = afdask.associate(cohort, method, orders, search="singles", robust=False)
    evidence, _, genes, residuals = brute_force.marginal(cohort)
    null = brute_force.null_evidence(genes, residuals, orders)
    if method == "afp":
        _, subsets, pvalue = brute_force.afp(evidence, null, family=singles)
    else:
        *scores, subsets = brute_force.scores(method, evidence, null, singles)
        pvalue = brute_force.score_pvalues(*scores)
    assert_pvalues_close(found["pvalue"], pvalue, len(null))
    assert_weights_close(found["weight"], subsets * (np.exp(-evidence) <= 0.1))


def lopsided(study):
    """A phenotype that is nearly always the same."""
    for name, values in zip(study.design.names, study.design.values.T, strict=True):
        if np.mean(values == values[0]) > 0.9:
            yield Finding(study.column_name(name), "it hardly varies.", "Leave it out.")


def test_a_check(cohort, tmp_path, monkeypatch):
    monkeypatch.setattr(review, "CHECKS", [*review.CHECKS, lopsided])
    table = cohort["phenotype_value"].to_pandas().assign(rare=np.arange(120) > 112)
    with pytest.warns(afdask.AfdaskWarning, match='column "rare": it hardly varies. Leave it out.'):
        cohort = afdask.read_cohort(cohort["expression"].to_pandas(), table, list(table))
    assert afdask.check(cohort).set_index("check").loc["lopsided", "what_to_do"] == "Leave it out."
    afdask.run(cohort, tmp_path, bootstraps=0, permutations=5, refine=False)
    assert "<p>It hardly varies.</p>" in (tmp_path / "report.html").read_text()
