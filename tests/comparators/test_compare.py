import numpy as np
import pytest
from scipy import stats
from statsmodels.multivariate.manova import MANOVA

import afdask
from afdask.comparators.aspu import AspuNull, draws_for
from tests import brute_force
from tests.cohorts import small_cohort


@pytest.fixture(scope="module")
def cohort():
    cohort = small_cohort(30, 70, ["continuous"] * 4, gaps=0.05)
    cohort["phenotype_value"].values[:] *= [1, 3, 0.5, 1.5]
    return cohort


@pytest.fixture(scope="module")
def comparison(cohort):
    return afdask.compare(cohort, permutations=30)


def complete_parts(cohort):
    """Phenotypes, design and expression on the samples that have every phenotype."""
    complete = ~np.isnan(cohort["phenotype_value"].values).any(axis=1)
    design = np.column_stack([np.ones(cohort.sizes["sample"]), cohort["covariate_value"].values])
    return (
        cohort["phenotype_value"].values[complete],
        design[complete],
        brute_force.filled_expression(cohort)[:, complete],
    )


def slow_aspu(scores, null, weights):
    """One gene at a time, against weighted draws of the score (rows, K)."""

    def statistics(score):
        return np.stack([np.abs((score**power).sum(axis=-1)) for power in range(1, 9)] + [np.abs(score).max(axis=-1)])

    drawn = statistics(null)
    tails = np.empty(drawn.shape)
    for row, tail in zip(drawn, tails, strict=True):
        order = np.argsort(-row)
        tail[order] = np.cumsum(weights[order])
    smallest = tails.min(axis=0)
    own = [
        min(weights[row >= value].sum() for row, value in zip(drawn, statistics(score), strict=True))
        for score in scores
    ]
    return np.array([weights[smallest <= value * (1 + 1e-9)].sum() for value in own])


def test_manova_equals_statsmodels(cohort, comparison):
    values, design, expression = complete_parts(cohort)
    expected = []
    for gene in expression:
        tests = MANOVA(values, np.column_stack([design, gene])).mv_test([("gene", np.eye(5)[-1:])])
        expected.append(tests["gene"]["stat"].loc["Wilks' lambda", "Pr > F"])
    np.testing.assert_allclose(comparison["pvalue"].sel({"method": "manova"}), expected, rtol=1e-8)


def test_tates_equals_a_slow_version():
    cohort = small_cohort(30, 70, gaps=0.1)
    evidence, _, _, residuals = brute_force.marginal(cohort)
    x = np.corrcoef(residuals)
    matrix = -0.0008 - 0.0023 * x + 0.6226 * x**2 + 0.0149 * x**3 + 0.1095 * x**4 - 0.0219 * x**5 + 0.2179 * x**6
    np.fill_diagonal(matrix, 1)

    def effective(chosen):
        return len(chosen) - sum(value - 1 for value in np.linalg.eigvalsh(matrix[np.ix_(chosen, chosen)]) if value > 1)

    expected = []
    for pvalues in np.exp(-evidence):
        order = np.argsort(pvalues)
        expected.append(min(pvalues[order[j]] * effective(order) / effective(order[: j + 1]) for j in range(4)))
    np.testing.assert_allclose(afdask.compare(cohort, "tates", robust=False)["pvalue"][:, 0], expected, rtol=1e-6)


@pytest.mark.parametrize("method", ["aspu-ind", "aspu-ex"])
def test_aspu_equals_a_slow_version_and_plain_monte_carlo(cohort, comparison, method):
    values, design, expression = complete_parts(cohort)
    residuals, genes = (brute_force.regress_out(each, design) for each in (values, expression.T))
    covariance = residuals.T @ residuals / (len(design) - 4)
    mean = np.corrcoef(residuals.T)[np.triu_indices(4, 1)].mean() * (method == "aspu-ex")
    inverse = np.linalg.inv(mean + (1 - mean) * np.eye(4))
    scores = (genes / np.linalg.norm(genes, axis=0)).T @ residuals @ inverse
    found = comparison["pvalue"].sel({"method": method}).values

    widths = np.resize([1, 1, 1, 1, 1.3, 1.6, 2, 2.5], draws_for(30))
    draws = np.random.default_rng(np.random.SeedSequence(0, spawn_key=(0, 1))).normal(size=(4, len(widths))) * widths
    weights = stats.norm.pdf(draws).prod(axis=0) / sum(stats.norm.pdf(draws, 0, s).prod(axis=0) for s in widths[:8])
    variances, axes = np.linalg.eigh(covariance)
    same_draws = slow_aspu(scores, draws.T @ (axes * np.sqrt(variances)).T @ inverse, weights / weights.sum())
    np.testing.assert_allclose(found, np.maximum(same_draws, 1e-10), rtol=1e-6)

    plain = np.random.default_rng(1).multivariate_normal(np.zeros(4), inverse @ covariance @ inverse, 200_000)
    expected = slow_aspu(scores, plain, np.full(200_000, 1 / 200_000))
    assert (np.abs(found - expected) <= 4 * np.sqrt(expected * (1 - expected) / 16_384) + 1e-4).all()


@pytest.mark.parametrize("phenotypes", [1, 5, 16, 64])
def test_the_aspu_null_is_fine_enough_for_bonferroni(phenotypes):
    # With one phenotype far above the others in scale, aSPU is that phenotype's z-test.
    null = AspuNull.of(np.diag([1.0] + [1e-16] * (phenotypes - 1)), False, draws_for(20_000), 0)
    pvalues = np.array([0.05, 0.05 / 20_000, 0.05 / 1_000_000])
    scores = np.vstack([stats.norm.isf(pvalues / 2), np.zeros((phenotypes - 1, 3))])
    np.testing.assert_allclose(null.pvalues(scores), pvalues, rtol=0.5)


@pytest.mark.parametrize("phenotypes", [10, 11, 256])
def test_aspu_lies_within_the_bounds_that_exact_tails_give(phenotypes):
    # With independent phenotypes, SPU(1) is normal and SPU(2) is chi-squared. Equal scores make the first the best of
    # the nine, and alternating ones the second. aSPU is then 1 to 9 times its p-value, give or take a factor of 2.
    null, tails = AspuNull.of(np.eye(phenotypes), False, draws_for(20_000), 0), np.array([1e-4, 1e-6, 1e-8])
    equal = np.outer(np.ones(phenotypes), stats.norm.isf(tails / 2) / np.sqrt(phenotypes))
    alternating = np.outer((-1) ** np.arange(phenotypes), np.sqrt(stats.chi2.isf(tails, phenotypes) / phenotypes))
    for scores in (equal, alternating):
        ratios = null.pvalues(scores) / tails
        assert ratios.min() > 0.5 and ratios.max() < 18


def test_aspu_holds_its_level_with_many_correlated_phenotypes():
    random, genes = np.random.default_rng(0), 200_000
    factor = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(*[np.arange(128)] * 2)))
    null = AspuNull.of(factor @ factor.T, False, draws_for(200), 0)
    pvalues = np.hstack([null.pvalues(factor @ random.normal(size=(128, genes // 100))) for _ in range(100)])
    assert np.mean(pvalues < 0.05) == pytest.approx(0.05, rel=0.15)
    assert np.mean(pvalues < 1e-3) == pytest.approx(1e-3, rel=0.4)
    assert np.sum(pvalues < 0.05 / genes) <= 2


def test_the_permutation_methods_are_those_of_associate(cohort, comparison):
    for method in ("afp", "afz"):
        alone = afdask.associate(cohort, method, 30)
        for name in ("pvalue", "qvalue", "significant"):
            np.testing.assert_array_equal(comparison[name].sel({"method": method}), alone[name])
    assert comparison["pvalue"].dims == ("gene", "method") and comparison.sizes["method"] == 8


def test_methods_that_do_not_apply():
    cohort = small_cohort(30)
    comparison = afdask.compare(cohort, refine=False)
    assert list(comparison["method"].values) == ["afp", "afz", "fisher", "minp", "tates"]
    assert comparison.attrs["skipped"]["manova"] == 'it needs continuous phenotypes, and "y2" is binary'
    with pytest.raises(afdask.InputError, match="aspu-ex does not apply"):
        afdask.compare(cohort, ["afp", "aspu-ex"])
    with pytest.raises(afdask.InputError, match='Did you mean "manova"'):
        afdask.compare(cohort, ["manvoa"])


def test_phenotypes_that_no_sample_has_together():
    cohort = small_cohort(30, types=["continuous"] * 2)
    cohort["phenotype_value"].values[:30, 0] = cohort["phenotype_value"].values[30:, 1] = np.nan
    assert "than the 0 that there are" in afdask.compare(cohort, refine=False).attrs["skipped"]["manova"]


def test_a_phenotype_that_is_the_sum_of_others_adds_nothing_to_manova():
    cohort = small_cohort(20, types=["continuous"] * 3)
    values = cohort["phenotype_value"].values
    values[:, 2] = values[:, 0] + values[:, 1]
    both = [afdask.compare(each, "manova")["pvalue"] for each in (cohort, cohort.isel(phenotype=[0, 1]))]
    np.testing.assert_allclose(*both, rtol=1e-8)
