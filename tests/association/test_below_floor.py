"""`log10_pvalue`, against the tails that are known exactly."""

import dask
import numpy as np
import pytest
from scipy import special, stats

import afdask
from afdask.association.below_floor import log_pvalues
from afdask.association.method import pooled_test
from afdask.nulls.rotation import RotationLaw
from tests import brute_force
from tests.cohorts import analysis_of, cohort_of, small_cohort


def graded(phenotypes, samples=400, strongest=4.0):
    """Uncorrelated phenotypes. The first 60 genes follow some of them ever more closely, and 140 follow none."""
    random = np.random.default_rng(phenotypes)
    values = np.linalg.qr(stats.zscore(random.normal(size=(samples, phenotypes))))[0] * np.sqrt(samples)
    expression = random.normal(size=(200, samples))
    followed = np.arange(phenotypes) <= np.arange(60)[:, None] % phenotypes
    expression[:60] += (np.geomspace(0.1, strongest, 60)[:, None] * followed) @ values.T
    return cohort_of(expression, values)


@pytest.mark.parametrize("method", ["afp", "afz"])
def test_one_phenotype_gets_its_marginal_pvalue(method):
    result = afdask.associate(graded(1), method, robust=False)
    floor, exact = result["at_floor"].values, -brute_force.marginal(graded(1))[0][:, 0] / np.log(10)
    assert floor.sum() > 30 and exact.min() < -200
    np.testing.assert_allclose(result["log10_pvalue"][floor], np.minimum(exact, np.log10(result["pvalue"]))[floor])


@pytest.mark.parametrize("phenotypes", [2, 3, 5, 8])
def test_uncorrelated_phenotypes_lie_within_bonferronis_bounds(phenotypes):
    """With so many samples each subset's sum has a gamma law."""
    random, table = np.random.default_rng(0), brute_force.subsets(phenotypes)
    evidence = random.dirichlet(np.full(phenotypes, 0.5), 200) * np.linspace(15, 65, 200)[:, None]
    least = stats.gamma.logsf(evidence @ table.T, table.sum(axis=1)).min(axis=1)
    found = log_pvalues(analysis_of(graded(phenotypes)), RotationLaw(np.eye(phenotypes), 10**6), evidence.T)
    assert least.min() < np.log(1e-20)
    found, least = found[least > np.log(1e-21)], least[least > np.log(1e-21)]
    assert (least <= found).all() and (found <= least + np.log(len(table))).all()


@pytest.mark.parametrize(("method", "search"), [("afp", "all"), ("afz", "all"), ("afp", "ordered"), ("afz", "ordered")])
def test_estimates_are_within_a_factor_of_two_of_a_long_run(method, search):
    cohort = small_cohort(2000, 100, module_size=150)
    analysis = analysis_of(cohort, method=method, search=search, permutations=1000, refine=False)
    outcome = pooled_test(analysis, method)
    pvalue = outcome.pvalue
    chosen = (pvalue > 4e-5) & (pvalue < 1e-3)
    law = analysis.settings.scheme.law(analysis.marginal.genes)
    ratios = np.exp(log_pvalues(analysis, law, analysis.marginal_evidence[:, chosen], outcome.score)) / pvalue[chosen]
    assert chosen.sum() > 50 and ratios.min() > 0.5 and ratios.max() < 2


@pytest.mark.parametrize(("method", "phenotypes"), [("afp", 3), ("afz", 3), ("afp", 20)])
def test_estimates_stay_finite_and_ordered_past_1e_300(method, phenotypes):
    analysis = analysis_of(graded(phenotypes), method=method, refine=False)
    direction = special.softmax(np.arange(phenotypes, dtype=float))
    law = analysis.settings.scheme.law(analysis.marginal.genes)
    found = log_pvalues(
        analysis, law, np.outer(direction, np.geomspace(20, 3000, 300)), pooled_test(analysis, method).score
    )
    assert np.isfinite(found).all() and (np.diff(found) < 0).all() and found[-1] < np.log(1e-300)


def test_only_genes_at_the_floor_are_estimated_and_threads_do_not_matter():
    found = []
    for threads in (1, 3):
        with dask.config.set(num_workers=threads):
            found.append(afdask.associate(graded(4, strongest=1)))
    result, floor = found[0], found[0]["at_floor"].values
    np.testing.assert_array_equal(result["log10_pvalue"], found[1]["log10_pvalue"])
    np.testing.assert_allclose(result["log10_pvalue"][~floor], np.log10(result["pvalue"][~floor]))
    assert (result["log10_pvalue"][floor] <= np.log10(result["pvalue"][floor])).all()
    assert result.attrs["floor_estimated"] and len(np.unique(result["log10_pvalue"][floor])) > 0.8 * floor.sum() > 20


def test_a_null_without_a_known_law_keeps_its_floor():
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(400), (50, 1)), axis=1)
    result = afdask.associate(graded(2), permutations=orders)
    assert result["at_floor"].any() and not result.attrs["floor_estimated"]
    np.testing.assert_allclose(result["log10_pvalue"], np.log10(result["pvalue"]))
