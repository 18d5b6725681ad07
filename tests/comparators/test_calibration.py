import numpy as np
import pytest
import xarray as xr
from scipy import stats

import afdask
from afdask.comparators import calibration
from afdask.comparators.gene_groups import GroupCounts, _pairing_variance
from afdask.comparators.verdict import calibration_dataset
from benchmarks.calibration import SCENARIOS, stress_rates
from benchmarks.cohorts import real_cohort
from tests.cohorts import small_cohort


def test_rates_are_those_of_associate_on_shuffled_expression():
    cohort = small_cohort(150, gaps=0.1)
    check = afdask.check_calibration(cohort, 3, permutations=20, seed=4)
    results = []
    for number in range(3):
        order = calibration.shuffle_random(4, number).permutation(60)
        shuffled = cohort.isel(sample=order).assign(expression=cohort["expression"].variable)
        results.append(afdask.associate(shuffled, permutations=20, seed=5 + number))
    pvalues, marginal = (np.array([each[name].values for each in results]) for name in ("pvalue", "marginal_pvalue"))
    rates = (pvalues < 0.05).mean(axis=1)
    np.testing.assert_allclose(
        check["rate"], [rates.mean(), (pvalues < 0.01).mean(), (pvalues.min(axis=1) < 0.05 / 150).mean()]
    )
    np.testing.assert_allclose(check["phenotype_rate"].sel(level="0.05"), (marginal < 0.05).mean(axis=(0, 1)))
    assert check["rate_high"].values[0] == pytest.approx(stats.t.interval(0.95, 2, rates.mean(), stats.sem(rates))[1])


def test_large_cohorts_give_the_same_check(monkeypatch):
    cohort = small_cohort(60)
    small = afdask.check_calibration(cohort, 2, permutations=10)
    monkeypatch.setattr(calibration, "_ONE_TASK_VALUES", 0)
    xr.testing.assert_identical(afdask.check_calibration(cohort.chunk(gene=7), 2, permutations=10), small)


@pytest.mark.parametrize(
    ("rates", "fired", "verdict"),
    [
        ([0.045, 0.055], 1, "calibrated"),
        ([0.3, 0.4], 0, "inflated"),
        ([0.045, 0.055], 8, "inflated"),
        ([0.01, 0.02], 0, "conservative"),
        ([0.0] * 19 + [0.9], 0, "inconclusive"),
    ],
)
def test_verdicts(rates, fired, verdict):
    rates = np.resize(rates, 20)
    table = np.repeat(np.column_stack([rates, rates / 5, np.arange(20) < fired])[:, None], 2, axis=1)
    check = calibration_dataset(
        table,
        ["y"],
        np.ones(1),
        np.ones((2, 1)),
        GroupCounts(["all"], np.zeros((20, 2, 1, 3)), np.ones((20, 2, 1))),
        {},
    )
    assert check.attrs["verdict"] == verdict
    assert ("Try " in check.attrs["explanation"]) == (verdict == "inflated")
    interval = stats.binomtest(fired, 20).proportion_ci()
    np.testing.assert_allclose([check["rate_low"][2], check["rate_high"][2]], interval, atol=1e-9)


def test_one_gene_that_fails_every_flip_by_chance_does_not_condemn_its_group():
    rates = np.full((20, 2, 3), [0.05, 0.01, 0])

    def verdict(by_gene):
        below, pairing = np.zeros((20, 2, 1, 3)), np.zeros((2, 1, 3))
        below[:, 1, 0, 0], pairing[1, 0, 0] = (
            sum(by_gene) / 20,
            _pairing_variance(np.array(by_gene)[:, None], np.full(8, 200))[0],
        )
        groups = GroupCounts(["sparsest"], below, np.full((20, 2, 1), 80), pairing)
        return calibration_dataset(rates, ["y"], np.ones(1), np.ones((2, 1)), groups, {"robust": 1}).attrs

    assert verdict([90] + [10] * 7)["verdict"] == "calibrated"
    assert "inverse-normal" in verdict([20] * 8)["explanation"]


@pytest.mark.parametrize("name", ["rat-liver", "colorectal"])
def test_real_cohorts_with_unequal_spreads_are_calibrated(shared, name):
    cohort = real_cohort(shared / "data", name)
    assert afdask.check_calibration(cohort, permutations=20, refine=False).attrs["verdict"] == "calibrated"


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_type_one_error_under_stress(scenario):
    rates = np.mean([stress_rates(scenario, seed) for seed in range(20)], axis=0)
    assert 0.04 <= rates[0] <= 0.06 and 0.04 <= rates[1] <= 0.06
