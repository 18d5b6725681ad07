import numpy as np
import pytest
import statsmodels.api as sm
from scipy.stats import norm
from statsmodels.duration.hazard_regression import PHReg

import afdask
from afdask.phenotypes.marginal.tests import zscores
from tests import brute_force
from tests.cohorts import MIXED, cohort_of, small_cohort


def statsmodels_fit(cohort, gene, column):
    """The gene's coefficient, its standard error and its p-value."""
    values, events = cohort["phenotype_value"].values[:, column], cohort["event"].values[:, column]
    has, kind = ~np.isnan(values), cohort["phenotype_type"].values[column]
    predictors = np.column_stack([cohort["covariate_value"].values, gene])[has]
    predictors -= predictors.mean(axis=0)
    if kind == "survival":
        fit = PHReg(values[has], predictors, status=events[has], ties="efron").fit(tol=1e-12, maxiter=200)
    elif kind == "continuous":
        fit = sm.OLS(values[has], sm.add_constant(predictors)).fit()
    else:
        family = sm.families.Binomial() if kind == "binary" else sm.families.Poisson()
        fit = sm.GLM(values[has], sm.add_constant(predictors), family=family).fit(tol=1e-14, maxiter=200)
    return fit.params[-1], fit.bse[-1], fit.pvalues[-1]


def assert_effects_match(cohort, genes):
    result = afdask.associate(cohort, permutations=1, refine=False, robust=False)
    expression = brute_force.filled_expression(cohort)
    for gene in genes:
        for column, kind in enumerate(cohort["phenotype_type"].values):
            effect, error, pvalue = statsmodels_fit(cohort, expression[gene], column)
            assert result["effect"].values[gene, column] == pytest.approx(effect, abs=1e-4 * error)
            assert result["effect_se"].values[gene, column] == pytest.approx(error, abs=1e-4 * error)
            if kind == "continuous":
                assert result["marginal_pvalue"].values[gene, column] == pytest.approx(pvalue, rel=1e-8)


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_effects_equal_statsmodels(gaps):
    assert_effects_match(small_cohort(24, 90, gaps=gaps), range(24))


def test_cox_with_heavy_ties_uses_efron():
    cohort = small_cohort(12, 80, ["survival"])
    cohort["phenotype_value"].values[:] = np.ceil(cohort["phenotype_value"].values / 400)
    assert_effects_match(cohort, range(12))


def test_cox_without_covariates():
    assert_effects_match(small_cohort(8, 50, ["survival", "binary"]).isel(covariate=[]), range(8))


def test_effects_on_the_breast_cohort(breast):
    assert_effects_match(breast, range(0, 3000, 150))


def test_marginal_tests_equal_their_definition():
    cohort = small_cohort(gaps=0.2)
    result = afdask.associate(cohort, permutations=1, refine=False, robust=False)
    evidence, signs, _, _ = brute_force.marginal(cohort)
    np.testing.assert_allclose(result["evidence"], evidence, rtol=1e-6, atol=1e-7)
    np.testing.assert_array_equal(result["direction"], signs)


@pytest.mark.parametrize("kind", ["binary", "count", "survival"])
def test_a_separated_fit_is_flagged_and_still_tested(kind):
    random = np.random.default_rng(0)
    expression = random.normal(size=(5, 40))
    expression[0] = np.arange(40) >= 20 if kind == "count" else np.arange(40)
    values = {"binary": np.arange(40) >= 20, "count": np.arange(40) // 20 * 3, "survival": 40 - np.arange(40)}[kind]
    cohort = cohort_of(expression, values, [kind], np.ones(40) if kind == "survival" else None)
    result = afdask.associate(cohort, refine=False)
    assert result["effect_failed"].values[:, 0].tolist() == [True, False, False, False, False]
    assert np.isnan(result["effect"].values[0, 0]) and np.isnan(result["effect_se"].values[0, 0])
    assert result["marginal_pvalue"].values[0, 0] < 1e-6
    assert result["signed_weight"].values[0, 0] == 1


def test_a_batch_without_cases_leaves_the_effects_of_the_other_samples():
    random = np.random.default_rng(1)
    expression, batch = random.normal(size=(6, 80)), np.arange(80) < 20
    cases = (random.random(80) < 0.4) & ~batch
    result = afdask.associate(cohort_of(expression, cases, ["binary"], covariates=batch[:, None] * 1.0), refine=False)
    rest = cohort_of(expression[:, ~batch], cases[~batch], ["binary"])
    expected = [statsmodels_fit(rest, gene, 0)[0] for gene in expression[:, ~batch]]
    np.testing.assert_allclose(result["effect"].values[:, 0], expected, atol=1e-5)


def test_effects_follow_the_scale_of_the_gene():
    cohort = small_cohort(10)
    plain = afdask.associate(cohort, refine=False)
    scaled = afdask.associate(cohort.assign(expression=cohort["expression"] * 1e6 + 1e9), refine=False)
    np.testing.assert_allclose(scaled["effect"] * 1e6, plain["effect"], rtol=1e-6)


def test_a_gene_that_is_constant_where_a_phenotype_was_measured_has_no_evidence_there():
    cohort = small_cohort(10, types=["continuous", "continuous"])
    cohort["phenotype_value"].values[:20, 1] = np.nan
    cohort["expression"].values[0, 20:] = 3.0
    gene = afdask.associate(cohort, refine=False).isel(gene=0)
    assert gene["marginal_pvalue"].values[1] == 1
    assert gene["effect_failed"].values.tolist() == [False, True]


def test_counts_have_sandwich_errors_corrected_for_leverage():
    cohort = small_cohort(10, 70, ["count"], gaps=0.1)
    counts = cohort["phenotype_value"].values[:, 0]
    counts *= np.random.default_rng(0).integers(0, 6, 70)
    counts[:6] = 0
    result, has = afdask.associate(cohort, refine=False), ~np.isnan(counts)
    for number, gene in enumerate(brute_force.filled_expression(cohort)):
        predictors = sm.add_constant(np.column_stack([cohort["covariate_value"].values, gene])[has])
        fit = sm.GLM(counts[has], predictors, family=sm.families.Poisson()).fit(tol=1e-13)
        scores = predictors * (fit.resid_response / (1 - fit.get_hat_matrix_diag()))[:, None]
        error = np.linalg.norm(scores @ fit.cov_params()[:, -1])
        assert result["effect_se"].values[number, 0] == pytest.approx(error, rel=1e-5)
        assert error > 1.5 * fit.bse[-1]


@pytest.mark.parametrize("level", [[4], [0], [0, 0, 0]], ids=["one sample", "one zero", "only zeros"])
def test_a_level_that_says_nothing_of_the_gene_leaves_the_sandwich_as_it_is(level):
    random = np.random.default_rng(2)
    expression, apart = random.normal(size=(6, 50)), np.arange(50) < len(level)
    counts = np.append(level, random.negative_binomial(1, 0.2, 50 - len(level)))
    whole = cohort_of(expression, counts, ["count"], covariates=1.0 * apart[:, None])
    rest = cohort_of(expression[:, ~apart], counts[~apart], ["count"])
    np.testing.assert_allclose(
        *(afdask.associate(each, refine=False)["effect_se"] for each in (whole, rest)), rtol=1e-4
    )


@pytest.mark.parametrize("subjects", [False, True])
def test_slopes_are_those_of_a_linear_model_of_the_gene(subjects):
    cohort = small_cohort(12, 90, [*MIXED, "ordinal"], gaps=0.2)
    cohort["phenotype_value"].values[:, 0] = np.exp(cohort["phenotype_value"].values[:, 0])  # It gets normal scores.
    cohort = cohort.isel(sample=np.repeat(np.arange(90), 1 + subjects))
    if subjects:
        cohort = cohort.assign(subject=("sample", cohort["sample"].values)).assign_coords(sample=np.arange(180))
    found = afdask.associate(cohort, refine=False)["expression_slope"].values
    for column, values in enumerate(cohort["phenotype_value"].values.T):
        has = ~np.isnan(values)
        covariates, values = cohort["covariate_value"].values[has], values[has]
        if cohort["phenotype_type"].values[column] == "survival":
            events = cohort["event"].values[has, column]
            risk = np.exp(covariates @ PHReg(values, covariates, status=events).fit(tol=1e-12).params)
            at_risk = values >= values[:, None]
            values = events - risk * ((events / (at_risk @ risk)) @ at_risk)
        genes = brute_force.filled_expression(cohort)[:, has].T
        expected = np.linalg.lstsq(sm.add_constant(np.column_stack([covariates, values])), genes)[0][-1]
        np.testing.assert_allclose(found[:, column], expected, rtol=1e-6)


def test_a_gene_that_separates_two_groups_has_its_log_fold_change():
    expression, cases = np.random.default_rng(0).normal(size=(5, 40)), np.arange(40) < 15
    expression[0] += 9 * cases
    gene = afdask.associate(cohort_of(expression, cases, ["binary"]), refine=False).isel(gene=0, phenotype=0)
    assert gene["effect_failed"] and gene["zscore"] > 6
    assert gene["expression_slope"] == pytest.approx(expression[0, cases].mean() - expression[0, ~cases].mean())


def test_zscores_are_normal_quantiles_at_any_depth():
    evidence = np.append(0, np.geomspace(1e-6, 1e6, 9999))
    direction = np.resize([1, -1], len(evidence))
    found = zscores(evidence, direction)
    assert found[0] == 0 and (np.sign(found[1:]) == direction[1:]).all() and (np.diff(abs(found)) > 0).all()
    np.testing.assert_allclose(-np.log(2) - norm.logsf(abs(found[1:])), evidence[1:], rtol=1e-7)


@pytest.mark.parametrize("null", ["permutation", "gaussian"])
def test_the_zscores_of_unassociated_genes_have_the_stated_correlation(null):
    cohort = small_cohort(4000, 120, gaps=0.2, module_size=0)
    result = afdask.associate(cohort, permutations=2, refine=False, null=null)
    np.testing.assert_allclose(2 * norm.sf(abs(result["zscore"])), result["marginal_pvalue"], rtol=1e-7)
    np.testing.assert_array_equal(np.sign(result["zscore"]), result["direction"])
    np.testing.assert_allclose(result["zscore_correlation"], np.corrcoef(result["zscore"].T), atol=0.05)
    assert np.abs(result["zscore_correlation"] - np.eye(4)).max() > 0.15
