"""Ordinal and category phenotypes: their coding, and their fits beside statsmodels and R."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import afdask
from benchmarks.cohorts import real_cohort
from tests import brute_force
from tests.cohorts import small_cohort


def read(cells, phenotype):
    samples = pd.DataFrame({"id": [f"s{at}" for at in range(12 * len(cells))], "y": np.tile(cells, 12)})
    if isinstance(cells, pd.Categorical):
        samples["y"] = samples["y"].astype(cells.dtype)
    expression = pd.DataFrame(np.random.default_rng(0).normal(size=(3, len(samples))), list("ABC"), samples["id"])
    return afdask.read_cohort(expression, samples, phenotype)


@pytest.mark.parametrize(
    ("ascending", "phenotype"),
    [
        ([2, 10, 33.5], "y:ordinal"),
        (["I", "II", "IV", "IX"], "y:ordinal"),
        (["Stage I", "Stage IIa", "Stage IIb", "Stage III"], "y:ordinal"),
        (["0-At Risk", "2-Moderate", "10-Worst"], "y:ordinal"),
        (["pT1", "pT2a", "pT10"], "y:ordinal"),
        (["mild", "bad", "awful"], "y:ordinal=mild<bad<awful"),
        (["<5", "5 to 9", "many"], "y:ordinal=<5<5 to 9<many"),
        (pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], ordered=True), "y:ordinal"),
    ],
)
def test_levels_are_put_in_order(ascending, phenotype):
    values = read(ascending[::-1], phenotype)["phenotype_value"].values[: len(ascending), 0]
    assert values.tolist() == list(range(len(ascending)))[::-1]


@pytest.mark.parametrize(
    ("cells", "phenotype", "message"),
    [
        (["mild", "bad", "awful"], "y:ordinal", "y:ordinal=awful<bad<mild"),
        (["I", "II", "X"], "y:ordinal", "order is not plain"),
        (["mild", "bad", "awful"], "y:ordinal=mild<bad", '"awful", which "mild<bad" does not place'),
        (["I", "II", "III"], "y", "y:ordinal"),
        (["control", "disease", "treated"], "y", "y:category=control"),
        (["control", "disease", "treated"], "y:binary", "y:category=control"),
        (["healthy", "case", "tumor"], "y", "y:category=healthy"),
        (["a", "b", "c"], "y:category", "needs the level"),
        (["a", "b", "c"], "y:category=d", '"d"'),
    ],
)
def test_several_levels_are_never_guessed_at(cells, phenotype, message):
    with pytest.raises(afdask.InputError, match=message):
        read(cells, phenotype)


def test_a_category_is_each_level_against_the_reference():
    cohort = read(["uc", "well", "cd"], "y:category=well")
    assert cohort["phenotype"].values.tolist() == ["y=cd", "y=uc"]
    assert cohort["phenotype_type"].values.tolist() == ["binary", "binary"]
    np.testing.assert_array_equal(cohort["phenotype_value"][:3], [[np.nan, 1], [0, 0], [1, np.nan]])


def ordered_fit(levels, predictors):
    model = OrderedModel(levels.astype(int), predictors, distr="logit")
    return model.fit(model.fit(method="bfgs", disp=False).params, method="newton", disp=False)


def test_ordinal_effects_and_tests_equal_statsmodels():
    cohort = small_cohort(8, 120, ["ordinal", "continuous"], gaps=0.2)
    result = afdask.associate(cohort, permutations=1, refine=False, robust=False).isel(phenotype=0)
    has = cohort["phenotype_value"].notnull().values[:, 0]
    levels, covariates = cohort["phenotype_value"].values[has, 0], cohort["covariate_value"].values[has]
    covariates = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
    null = ordered_fit(levels, covariates)
    cuts = null.model.transform_threshold_params(null.params)
    below, within = (expit(cuts[levels.astype(int) + step] - null.predict(which="linpred")) for step in (0, 1))
    residual = below - (1 - within)
    for number, gene in enumerate(brute_force.filled_expression(cohort)[:, has]):
        fit = ordered_fit(levels, np.column_stack([gene - gene.mean(), covariates]))
        assert result["effect"][number] == pytest.approx(fit.params[0], abs=1e-4 * fit.bse[0])
        assert result["effect_se"][number] == pytest.approx(fit.bse[0], rel=1e-4)
        adjusted = brute_force.regress_out(gene, np.column_stack([np.ones(len(gene)), covariates]))
        evidence = brute_force.t_evidence(np.corrcoef(adjusted, residual)[0, 1], len(gene) - covariates.shape[1] - 2)
        assert result["evidence"][number] == pytest.approx(evidence, rel=1e-4, abs=1e-5)


def test_ordinal_effects_equal_polr(shared):
    cohort = real_cohort(shared / "data", "lung-mirna")
    result = afdask.associate(cohort, permutations=1, refine=False, robust=False).sel(phenotype="goldstd1")
    reference = pd.read_table(shared / "reference/lung-mirna/genes.tsv", index_col=0).loc[result["gene"].values]
    assert len(reference) == 511
    # polr stops at optim's relative tolerance of 1e-8 in the deviance, and takes its Hessian from differences.
    error = reference["polr_se_goldstd1"]
    np.testing.assert_allclose(result["effect"] / error, reference["polr_effect_goldstd1"] / error, atol=2e-3)
    np.testing.assert_allclose(result["effect_se"], error, rtol=1e-3)
