"""The robust tests: against their definition in NumPy, and on the data that the plain ones get wrong."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import afdask
from afdask.phenotypes.marginal.clipping import clip_genes
from benchmarks.robust import VARIANCES, unequal_variances, variance_rates
from tests import brute_force
from tests.cohorts import analysis_of, cohort_of, small_cohort
from tests.promises.rounding import assert_pvalues_close, assert_weights_close


def clipped(gene, design):
    gene = brute_force.regress_out(gene, design)
    for _ in range(5):
        cap = 3 * np.sqrt(np.mean(gene**2))
        if np.abs(gene).max() <= 1.01 * cap:
            break
        gene = brute_force.regress_out(np.clip(gene, -cap, cap), design)
    return gene / np.linalg.norm(gene)


@given(st.integers(0, 10**6), st.sampled_from([12, 90, 4000]), st.integers(0, 3), st.sampled_from([1, 3, 50]))
def test_clipping_equals_its_definition(seed, samples, covariates, degrees):
    random = np.random.default_rng(seed)
    design = np.column_stack([np.ones(samples), random.normal(size=(samples, covariates))])
    genes = brute_force.regress_out(random.standard_t(degrees, (samples, 19)), design)
    found, carriers = clip_genes(genes / np.linalg.norm(genes, axis=0), np.linalg.qr(design)[0])
    expected = np.column_stack([clipped(gene, design) for gene in genes.T])
    np.testing.assert_allclose(found, expected, atol=1e-8)
    np.testing.assert_allclose(carriers, 1 / np.sum(expected**4, axis=0), rtol=1e-6)


def test_the_whole_test_equals_its_definition():
    random = np.random.default_rng(0)
    design = np.column_stack([np.ones(200), random.normal(size=200)])
    cases = 1.0 * (design[:, 1] + random.normal(size=200) > 0)
    expression = random.standard_t(3, (60, 200)) + cases * np.linspace(0, 1, 60)[:, None]
    orders = random.permuted(np.tile(np.arange(200), (30, 1)), axis=1)
    result = afdask.associate(cohort_of(expression, cases, ["binary"], covariates=design[:, 1:]), permutations=orders)

    chance = sm.GLM(cases, design, family=sm.families.Binomial()).fit(tol=1e-13).fittedvalues
    residual, variance = cases - chance, chance * (1 - chance)
    genes = np.array([clipped(gene, design) for gene in expression])
    weighted = np.sqrt(variance)[:, None] * design
    left = brute_force.regress_out(np.sqrt(variance)[:, None] * genes.T, weighted)
    mean = np.average(variance, weights=1 - np.diag(weighted @ np.linalg.pinv(weighted)))
    correlation = genes @ residual / np.linalg.norm(residual) / np.linalg.norm(left, axis=0) * np.sqrt(mean)
    evidence = brute_force.t_evidence(correlation, 197)[:, None]
    np.testing.assert_allclose(result["evidence"], evidence, rtol=1e-6)
    null = brute_force.null_evidence(genes, residual[None] / np.linalg.norm(residual), orders)
    assert_pvalues_close(result["pvalue"], brute_force.afp(evidence, null)[2], len(null))


def test_skewed_quantities_are_scored_and_effects_keep_their_scale():
    cohort = small_cohort(80, 150, ["continuous", "continuous", "count", "survival"], gaps=0.1)
    values = cohort["phenotype_value"].values
    values[:, 0], values[:, 2] = np.exp(values[:, 0]), values[:, 2] ** 2
    result, plain = (afdask.associate(cohort, refine=False, robust=robust) for robust in (True, False))
    assert result["phenotype_scored"].values.tolist() == [True, False, True, False]
    assert any('normal scores, for heavy tails: "y1", "y3"' in notice for notice in result.attrs["notices"])
    np.testing.assert_array_equal(result["effect"], plain["effect"])
    np.testing.assert_array_equal(result["effect_se"][:, [0, 1, 3]], plain["effect_se"][:, [0, 1, 3]])  # Not counts.

    replicated = afdask.bootstrap(cohort, result, 2)
    for column in (0, 2):
        has = ~np.isnan(values[:, column])
        values[has, column] = stats.norm.ppf((stats.rankdata(values[has, column]) - 0.375) / (has.sum() + 0.25))
    cohort["phenotype_type"].values[2] = "continuous"
    by_hand = afdask.associate(cohort, refine=False)
    np.testing.assert_allclose(result["evidence"], by_hand["evidence"], rtol=1e-6, atol=1e-9)
    assert_weights_close(replicated["pattern"], afdask.bootstrap(cohort, by_hand, 2)["pattern"])


def test_an_effect_that_an_outlier_reverses_is_marked():
    random = np.random.default_rng(0)
    gene, noise = np.linspace(-2, 2, 100), random.normal(size=(30, 100))
    values = np.append(gene[:-1] + 0.3 * random.normal(size=99), -500)
    result = afdask.associate(cohort_of(np.vstack([gene, noise]), values), refine=False).isel(gene=0, phenotype=0)
    assert result["signed_weight"] == 1 and result["effect"] < 0 and result["effect_disagrees"]


@pytest.mark.parametrize("samples", [60, 400, 20_000])
def test_genes_with_a_handful_of_values_are_listed_and_not_tested(samples):
    random = np.random.default_rng(0)
    filled = [1, 2, 5, samples // 3, samples]
    expression = np.array([np.where(np.arange(samples) < count, 1 + random.random(samples), 0) for count in filled])
    cohort = cohort_of(expression, random.normal(size=samples), covariates=random.normal(size=(samples, 2)))
    result = afdask.associate(cohort, permutations=2, refine=False)
    assert result["excluded_gene"].values.tolist() == ["g0", "g1", "g2"]
    assert all(reason.startswith("too sparse") for reason in result["excluded_gene_reason"].values)
    assert afdask.associate(cohort, permutations=2, refine=False, robust=False).sizes["gene"] == 5


def test_sparse_genes_hold_their_level_against_a_rare_outcome():
    random = np.random.default_rng(0)
    expression = random.exponential(size=(60_000, 120)) * (random.random((60_000, 120)) < 0.2)
    cohort = cohort_of(expression, np.arange(120) < 12, ["binary"])
    plain, robust = (
        np.mean(analysis_of(cohort, robust=each).marginal_evidence > -np.log(1e-3)) for each in (False, True)
    )
    assert plain > 3e-3 and robust < 2e-3


@pytest.mark.parametrize("scenario", VARIANCES)
def test_unequal_variances(scenario):
    plain, _, robust, far = np.mean([variance_rates(scenario, seed) for seed in range(12)], axis=0)
    assert plain > 0.1 and 0.04 <= robust <= 0.062 and far <= 1.6


def test_the_check_sees_unequal_variances_only_where_it_keeps_them():
    cohort = unequal_variances(VARIANCES[0], 0, genes=200)
    plain, robust = (afdask.check_calibration(cohort, 6, permutations=20, robust=each) for each in (False, True))
    rates = plain["group_rate"].sel(gene_group="all genes", group_level="0.05")
    assert rates.sel(trial_null="shuffled") < 0.065 and rates.sel(trial_null="flipped") > 0.1
    assert "covariates and variance kept" in plain.attrs["explanation"] and robust.attrs["verdict"] != "inflated"


def test_the_mouse_cohort(mouse):
    result = afdask.associate(mouse)
    insulin = result.sel(phenotype="Insulin_ug_l")
    assert result["significant"].sum() >= 1785
    assert insulin["weight"].values[insulin["marginal_pvalue"].values < 1e-4].mean() > 0.9
    check = afdask.check_calibration(mouse, 8, robust=False, permutations=30, refine=False)
    assert check.attrs["verdict"] == "inflated" and '"heaviest tails" is inflated' in check.attrs["explanation"]
