"""Studies of fewer than 20 samples or subjects."""

import numpy as np
import pytest
from scipy import stats

import afdask
from afdask.phenotypes.small_studies.moderated import variance_prior
from benchmarks.cohorts import real_cohort
from benchmarks.confounding import adjusted as with_covariates
from benchmarks.small import STUDIES, limma_pvalues, simulated_rates, small_cohort, spike_in
from benchmarks.subjects import subject_cohort
from tests.cohorts import analysis_of, cohort_of


def marginal_pvalues(cohort):
    return np.exp(-analysis_of(cohort).marginal_evidence[0])


def test_the_prior_is_recovered():
    random = np.random.default_rng(0)
    squares = 6 * 0.3 / random.chisquare(6, 200_000) * random.chisquare(4, 200_000)
    degrees, log_scale = variance_prior(np.log(squares), 4)
    assert [degrees, np.exp(log_scale)] == pytest.approx([6, 0.3], rel=0.03)


@pytest.mark.parametrize("name", ["3 against 3", "3 subjects, before and after"])
def test_the_marginal_test_is_the_moderated_t_test(name):
    """They differ a little, as our prior allows for the error of its own fit."""
    cohort = small_cohort(name, 0, genes=50_000)
    others = np.eye(3)[np.arange(6) // 2] if "subject" in cohort else np.ones((6, 1))
    expected = limma_pvalues(cohort["expression"].values, np.hstack([others, cohort["phenotype_value"].values]))
    np.testing.assert_allclose(np.log(marginal_pvalues(cohort)), np.log(expected), rtol=0.03, atol=1e-6)


def test_the_null_is_that_of_genes_drawn_from_the_prior():
    random = np.random.default_rng(0)
    values = random.normal(size=(8, 1)) + random.normal(size=(8, 3))
    cohort = cohort_of(random.normal(size=(20_000, 8)) / np.sqrt(random.chisquare(4, (20_000, 1))), values)
    pvalue = afdask.associate(cohort, permutations=10, refine=False)["pvalue"].values
    assert stats.kstest(pvalue, "uniform").pvalue > 0.001 and 10 < np.sum(pvalue < 1e-3) < 35


@pytest.mark.parametrize("name", STUDIES)
def test_level_and_power(name):
    at_five, _, false, power, peer = np.mean([simulated_rates(name, seed) for seed in range(3)], axis=0)
    assert 0.04 < at_five < 0.062 and false < 0.075
    assert power > (0.4 if STUDIES[name].others or STUDIES[name].spread > 1 else peer - 0.05)


def test_the_spike_in_study(shared):
    found, human = spike_in(shared / "data")
    assert found >= 1800 and human <= 0.05 * found


def test_standardised_genes_and_those_with_few_values_are_permuted():
    random = np.random.default_rng(0)
    for expression in (stats.zscore(random.normal(size=(300, 6)), axis=1), 1.0 * random.poisson(1, (300, 6))):
        result = afdask.associate(cohort_of(expression, np.arange(6) < 3, ["binary"]), refine=False)
        assert result.attrs["null"] == "permutation" and not result["significant"].any()
        assert any("variances are not shared" in notice for notice in result.attrs["notices"])


def test_a_run_says_that_it_cannot_bootstrap_and_writes_its_report(tmp_path):
    cohort = small_cohort("6 subjects, before and after", 0, genes=400)
    with pytest.warns(afdask.AfdaskWarning, match="too few subjects to resample"):
        result = afdask.run(cohort, tmp_path, gene_sets={"first": list(map(str, range(50)))})
    report = (tmp_path / "report.html").read_text()
    assert result["significant"].sum() > 150 and "pattern" not in result
    assert "too few subjects to resample" in report and "Smyth GK" in report and "Small study" in report
    with pytest.warns(afdask.AfdaskWarning, match="Do not rely on the variability"):
        assert afdask.bootstrap(cohort, result, 2).sizes["replicate"] == 2


def test_a_run_whose_draws_cannot_be_fitted_writes_its_report(tmp_path, monkeypatch):
    monkeypatch.setattr("afdask.modules.replicate._MOST_DRAWS", 5)
    random = np.random.default_rng(0)
    cohort = cohort_of(random.normal(size=(100, 24)), random.normal(size=24), covariates=random.normal(size=(24, 21)))
    with pytest.warns(afdask.AfdaskWarning, match="None of 5 bootstrap draws could be fitted"):
        assert "pattern" not in afdask.run(cohort, tmp_path, refine=False)
    assert "None of 5 bootstrap draws" in (tmp_path / "report.html").read_text()


def test_other_nulls_and_the_plain_tests_are_not_moderated():
    cohort = small_cohort("5 against 5", 0, genes=300)
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(10), (40, 1)), axis=1)
    assert afdask.associate(cohort, refine=False).attrs["sample_model"] == "moderated"
    assert "sample_model" not in afdask.associate(cohort, refine=False, robust=False).attrs
    own = afdask.bootstrap(cohort, afdask.associate(cohort, permutations=orders), 2)
    assert own.attrs["sample_model"] == "unequal spread" and own.attrs["null"] == "permutation"


@pytest.mark.parametrize("name", ["3 against 3", "6 subjects, before and after"])
def test_the_check_does_not_take_true_signal_for_inflation(name):
    check = afdask.check_calibration(small_cohort(name, 0, genes=600), 10, permutations=20, refine=False)
    assert check.attrs["verdict"] == "calibrated"


def test_genes_that_were_standardised_on_a_larger_cohort_do_not_pass_bonferroni(shared):
    """A prior that is trusted without limit lets some gene pass in an eighth of such draws."""
    lung, passed = real_cohort(shared / "data", "lung").compute(), []
    for seed in range(100):
        samples, others = np.random.default_rng(seed).permutation(lung.sizes["sample"])[:24].reshape(2, 12)
        part = lung.isel(sample=samples).assign(expression=lung["expression"].variable[:, others])
        evidence = analysis_of(part).marginal_evidence
        passed.append(evidence.max() > -np.log(0.05 / evidence.size))
    assert np.mean(passed) < 0.08


def test_covariates_that_are_constant_within_pairs_cost_nothing():
    cohort = small_cohort("6 subjects, before and after", 0, genes=400)
    columns = np.random.default_rng(0).normal(size=(4, 6)).repeat(2, axis=1)
    adjusted, plain = (analysis_of(each) for each in (with_covariates(cohort, *columns), cohort))
    assert adjusted.settings.model.name == "moderated subjects"
    np.testing.assert_allclose(adjusted.marginal_evidence, plain.marginal_evidence, rtol=1e-6)


def test_a_small_study_says_that_it_took_the_genes_weights():
    random, subjects = np.random.default_rng(0), np.arange(60) // 4
    genes = random.normal(size=(300, 60)) + random.normal(size=(300, 15))[:, subjects]
    dose = np.tile([0.0, 1, 2, 3], 15) + 0.9 * (subjects % 2)
    cohort = subject_cohort(genes / np.sqrt(random.chisquare(4, (300, 1))), subjects, dose[:, None], ["continuous"])
    notices = " ".join(afdask.associate(cohort, refine=False).attrs["notices"])
    assert "Small study" in notices and "Tested mainly within subjects" in notices
