"""The Gaussian null, against residuals that really are rotated at random."""

import numpy as np
import pytest
from scipy import stats

import afdask
from afdask.association.costs import Shape
from afdask.association.estimate import shortcuts
from afdask.association.method import afp
from afdask.association.settings import Settings
from afdask.nulls.gaussian import GaussianSource
from afdask.nulls.rotation import RotationLaw
from afdask.simulation.planted import planted_cohort
from tests import brute_force
from tests.cohorts import analysis_of, cohort_of, small_cohort
from tests.promises.rounding import assert_pvalues_close


def repeated_phenotype():
    random = np.random.default_rng(0)
    values = random.normal(size=(12, 2))
    return cohort_of(random.normal(size=(400, 12)), np.column_stack([values, values @ [1, 2]]))


@pytest.mark.parametrize("cohort", [small_cohort(400, 50, gaps=0.1), repeated_phenotype()])
def test_rows_have_the_law_of_rotated_genes(cohort):
    source = analysis_of(cohort, null="gaussian", robust=False).null.source
    drawn = source.correlations(slice(0, 100), slice(0, 400)).reshape(source.phenotypes, -1)
    genes = stats.zscore(np.random.default_rng(1).normal(size=(cohort.sizes["sample"], 40_000)))
    rotated = brute_force.marginal(cohort)[3] @ genes / np.sqrt(len(genes))
    for summary in (lambda rows: rows[0], lambda rows: rows.sum(axis=0), lambda rows: np.abs(rows).max(axis=0)):
        assert stats.ks_2samp(summary(drawn), summary(rotated)).pvalue > 0.001
    np.testing.assert_allclose(np.corrcoef(drawn), np.corrcoef(rotated), atol=0.03)


@pytest.mark.parametrize(("rank", "dimensions"), [(1, 3), (3, 5), (4, 30), (5, 50_000)])
def test_the_tails_are_those_of_a_unit_vector(rank, dimensions):
    """The squared length of any j coordinates is Beta(j/2, (d − j)/2)."""
    law = RotationLaw(np.eye(rank), dimensions)
    source = GaussianSource(rank, 10_000, rank, law.degrees, law, 1)
    squares = source.correlations(slice(0, 200), slice(0, 10_000)).reshape(rank, -1).astype(float) ** 2
    shares = np.array([0.5, 1e-2, 1e-3, 1e-4])
    for count, length in [(rank, squares.sum(axis=0)), *((1, row) for row in squares)]:
        bounds = stats.beta.isf(shares, count / 2, (dimensions - count) / 2)
        found, expected = (length > bounds[:, None]).sum(axis=1), shares * length.size
        assert (np.abs(found - expected) < 4.5 * np.sqrt(expected)).all()


def test_rows_do_not_depend_on_how_they_are_asked_for():
    source = analysis_of(small_cohort(4200, 50), null="gaussian").null.source
    whole = source.correlations(slice(0, 5), slice(0, source.genes))
    np.testing.assert_allclose(source.correlations(slice(2, 4), slice(2000, 4100)), whole[:, 2:4, 2000:4100], atol=1e-6)
    assert len(np.unique(whole[0])) > 0.99 * whole[0].size


def test_one_phenotype_gets_its_marginal_pvalue():
    result = afdask.associate(small_cohort(500, 60, ["continuous"]), null="gaussian", permutations=400, refine=False)
    marginal = result["marginal_pvalue"].values[:, 0]
    assert (np.abs(result["pvalue"] - marginal) <= 4.5 * np.sqrt(marginal / 200_000) + 1e-5).all()


def test_a_large_cohort_gets_the_calls_and_replicates_of_permutations():
    cohort = planted_cohort(400, 1500, 20)
    found = [afdask.bootstrap(cohort, afdask.associate(cohort, null=null), 3) for null in ("permutation", "gaussian")]
    assert found[1].attrs["null"] == "gaussian"
    assert (found[0]["significant"] == found[1]["significant"]).mean() >= 0.995
    # Half the permutations differ from all of them by 0.7 of what a second null would.
    half = afdask.bootstrap(cohort, afdask.associate(cohort, permutations=50), 3)
    assert (found[0]["pattern"] != found[1]["pattern"]).sum() <= 2 * (found[0]["pattern"] != half["pattern"]).sum()
    np.testing.assert_allclose(found[0]["pvalue"], found[1]["pvalue"], atol=0.02)


def test_refinement_draws_more_of_the_same_rows():
    cohort = small_cohort(300, 80, module_size=12)
    refined = afp(analysis_of(cohort, null="gaussian", permutations=10))
    long = afp(analysis_of(cohort, null="gaussian", permutations=refined.drawn, refine=False))
    chosen = (refined.statistic * 3000).round() < 20
    assert chosen.any() and refined.drawn > 10
    assert_pvalues_close(refined.pvalue[chosen], long.pvalue[chosen], refined.drawn * 300)


def test_the_plain_tests_are_warned():
    with pytest.warns(afdask.AfdaskWarning, match="cannot see the genes' outliers"):
        afdask.associate(small_cohort(), null="gaussian", robust=False, refine=False)


def test_a_small_cohort_is_warned():
    with pytest.warns(afdask.AfdaskWarning, match='hold its level only from .* "y0" has 12'):
        afdask.associate(repeated_phenotype(), null="gaussian", refine=False, robust=False)


@pytest.mark.parametrize(
    ("samples", "keywords", "expected"),
    [(20_000, {}, True), (279, {}, False), (20_000, {"robust": False}, False), (20_000, {"null": "gaussian"}, False)],
)
def test_it_is_recommended_only_where_it_is_safe_and_quicker(samples, keywords, expected):
    cohort = planted_cohort(20_000, samples)
    settings = Settings.of(cohort, **keywords)
    assert any("--null gaussian" in each for each in shortcuts(Shape.of(cohort, settings), settings, 1, 50)) == expected
