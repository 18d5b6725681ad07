"""Genes whose spread follows a phenotype."""

import numpy as np
import pytest
import statsmodels.api as sm

import afdask
from afdask.association.settings import Settings
from afdask.phenotypes.fitting.basis import covariate_basis, residualise
from afdask.phenotypes.marginal.design_effect import design_effects
from benchmarks.spread import DESIGNS, simulated_rates, spread_cohort
from tests.cohorts import analysis_of, cohort_of

UNEQUAL = "10 cases with twice the spread"


def test_a_design_effect_is_a_weighted_mean_of_statsmodels_studentised_residuals():
    random = np.random.default_rng(0)
    covariates, values = random.normal(size=(60, 2)), random.normal(size=60)
    genes, basis = random.normal(size=(60, 300)) * np.exp(0.3 * values)[:, None], covariate_basis(covariates)
    direction = residualise(values, basis) / np.linalg.norm(residualise(values, basis))
    found = design_effects(residualise(genes, basis), direction, basis)[0]
    for gene in (0, 255, 299):
        fit = sm.OLS(genes[:, gene], np.column_stack([np.ones(60), covariates, values])).fit()
        squares = fit.get_influence().resid_studentized_external ** 2
        # The square of a t on 55 degrees of freedom has the mean 55/53.
        assert found[gene] == pytest.approx(1 + (direction**2 @ squares - squares.mean()) * 53 / 55)


@pytest.mark.parametrize("samples", [6, 10, 30])
def test_equal_spreads_give_the_mean_1_however_few_the_samples(samples):
    random, basis = np.random.default_rng(0), covariate_basis(np.empty((samples, 0)))
    direction, genes = residualise(np.arange(samples) < 2, basis), random.normal(size=(samples, 40_000))
    found = design_effects(residualise(genes, basis), direction / np.linalg.norm(direction), basis)[0]
    assert found.mean() == pytest.approx(1, abs=0.02)


def test_the_level_holds_where_the_smaller_group_varies_more():
    at_five, in_tail, false, power = np.mean([simulated_rates(UNEQUAL, seed) for seed in range(10)], axis=0)
    assert 0.04 < at_five < 0.06 and in_tail < 1.5 and false < 0.06 and power > 0.6
    assert simulated_rates(UNEQUAL, 0, robust=False)[2] > 0.4


@pytest.mark.parametrize("null", ["permutation", "gaussian"])
def test_the_null_has_the_correlations_of_the_noisy_samples(null):
    """Over all the samples, these phenotypes are correlated up to 0.25 less than the genes' z-scores are."""
    cohort = spread_cohort(next(name for name in DESIGNS if "every type" in name), 0, genes=4000, signals=0)
    analysis = analysis_of(cohort, permutations=2, null=null)
    result = afdask.associate(cohort, permutations=2, refine=False, null=null)
    np.testing.assert_allclose(result["zscore_correlation"], np.corrcoef(result["zscore"].T), atol=0.05)
    drawn = np.hstack([evidence for _, evidence in analysis.null.read((0, 1))])
    np.testing.assert_allclose(np.corrcoef(drawn), np.corrcoef(result["evidence"].T), atol=0.08)


def test_the_users_own_permutations_move_the_residuals_as_they_are():
    """They may keep samples within blocks, whose means weights on the samples would change."""
    cohort = spread_cohort(next(name for name in DESIGNS if "every type" in name), 0, genes=300, signals=0)
    marginal = analysis_of(cohort, permutations=np.arange(100)[None, ::-1]).marginal
    assert "inflation" in marginal.genes.table
    for fit in marginal.genes.tests.fits:
        np.testing.assert_array_equal(fit.null_residual, fit.residual)


def test_the_null_of_tied_genes_keeps_its_blocks():
    random, cases = np.random.default_rng(0), np.arange(8) < 3
    expression = 1.0 * (random.random((2000, 8)) < np.where(cases, 0.5, 0.15))
    expression[0] = cases
    result = afdask.associate(cohort_of(expression, np.column_stack([cases, cases]), ["binary"] * 2), refine=False)
    assert any("spread differs" in notice for notice in result.attrs["notices"]) and result["pvalue"][0] > 1e-3


def test_power_is_regained_where_the_larger_group_varies_more():
    design = "75 cases with 1.5 times the spread"
    assert simulated_rates(design, 0)[3] > simulated_rates(design, 0, robust=False)[3] + 0.2


def test_equal_spreads_change_nothing_and_give_no_notice():
    cohort = spread_cohort(next(iter(DESIGNS)), 0)
    result, analysis = afdask.associate(cohort, refine=False), analysis_of(cohort)
    analysis.settings = Settings.continuing({}, cohort, {})
    np.testing.assert_array_equal(result["evidence"].T, analysis.marginal_evidence)
    assert not any("spread" in notice for notice in result.attrs["notices"])


@pytest.mark.parametrize("null", ["permutation", "gaussian"])
def test_replicates_allow_for_it_too(null):
    cohort = spread_cohort(UNEQUAL, 0, genes=500, signals=0)
    result = afdask.associate(cohort, permutations=20, refine=False, null=null)
    assert any('spread differs with "0"' in notice for notice in result.attrs["notices"])
    # A replicate's statistic has twice the null's variance, so about 24% pass the cut-off of 0.1. Unscaled, 47% would.
    assert 0.15 < np.mean(afdask.bootstrap(cohort, result, 8)["pattern"] != 1) < 0.3


def test_tied_genes_are_never_raised_past_their_block_of_the_null():
    cases = np.arange(60) < 15
    expression = np.random.default_rng(0).random((1000, 60)) < np.where(cases, 0.05, 0.5)
    default, plain = (
        analysis_of(cohort_of(1.0 * expression, cases, ["binary"]), robust=each) for each in (True, False)
    )
    assert "inflation" in default.marginal.genes.table
    assert (default.marginal_evidence <= plain.marginal_evidence * (1 + 1e-5) + 1e-6).all()


def test_a_single_case_does_not_pass_for_a_group_without_spread():
    cohort = cohort_of(np.random.default_rng(0).normal(size=(2000, 40)), np.arange(40) == 0, ["binary"])
    assert np.mean(analysis_of(cohort).marginal_evidence > -np.log(0.05)) < 0.065


def test_an_earlier_result_is_bootstrapped_and_resumed_with_its_own_tests(tmp_path, monkeypatch, caplog):
    cohort, keywords = spread_cohort(UNEQUAL, 0, genes=200, signals=20), {"permutations": 20, "refine": False}
    with monkeypatch.context() as earlier:
        models = afdask.association.settings.SAMPLE_MODELS
        earlier.setattr("afdask.association.settings.SAMPLE_MODELS", [each for each in models if not each.is_robust])
        before = afdask.run(cohort, tmp_path, bootstraps=0, **keywords)
        expected = afdask.bootstrap(cohort, before, 2)["pattern"]
    assert "sample_model" not in before.attrs
    np.testing.assert_array_equal(afdask.bootstrap(cohort, before, 2)["pattern"], expected)
    resumed = afdask.run(cohort, tmp_path, bootstraps=2, **keywords)
    np.testing.assert_array_equal(resumed["pattern"], expected)
    assert "sample_model" not in resumed.attrs and "design effect" not in (tmp_path / "report.html").read_text()
    assert "goes on with the tests that it was made with" in caplog.text
    assert (afdask.bootstrap(cohort, afdask.associate(cohort, **keywords), 2)["pattern"] != expected).any()
