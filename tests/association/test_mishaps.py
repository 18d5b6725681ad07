"""Results that are stored by xarray, the user's own permutations, and work that is too long or too large."""

import logging

import numpy as np
import pytest
import xarray as xr

import afdask
from afdask.association import estimate
from afdask.association.costs import Shape
from afdask.association.settings import Settings
from afdask.cli import main
from afdask.nulls.given import GivenPermutations
from afdask.phenotypes.design import Design
from tests.cohorts import cohort_of, small_cohort


@pytest.fixture(scope="module")
def returned():
    cohort = small_cohort(60)
    result = afdask.associate(cohort, permutations=10, seed=2**100, refine=False)
    return {
        "cohort": afdask.simulate(),
        "result": afdask.bootstrap(cohort, result, 2),
        "combined": afdask.combine(result["marginal_pvalue"], np.random.default_rng(0).random((3, 60, 4))),
        "compared": afdask.compare(cohort, permutations=5, refine=False),
        "checked": afdask.check_calibration(cohort, 2, permutations=5, refine=False),
    }


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf", "zarr"])
def test_every_dataset_survives_xarrays_writers(returned, engine, tmp_path):
    for name, dataset in returned.items():
        if engine == "zarr":
            dataset.to_zarr(tmp_path / name, zarr_format=2)
        else:
            dataset.to_netcdf(tmp_path / name, engine=engine)
        again = xr.load_dataset(tmp_path / name, engine=engine)
        assert again.attrs.keys() == dataset.attrs.keys()
        for variable in (each for each in dataset.variables if dataset[each].size):
            np.testing.assert_array_equal(again[variable].values, dataset[variable].values)
    stored = xr.load_dataset(tmp_path / "result", engine=engine)
    xr.testing.assert_equal(afdask.bootstrap(small_cohort(60), stored, 2)["pattern"], returned["result"]["pattern"])


def test_skipped_still_reads_as_a_dictionary(returned):
    skipped = returned["compared"].copy(deep=True).attrs["skipped"]
    assert "continuous" in skipped["manova"] and skipped == dict(skipped) == dict(skipped.items()) != {}


def within_pairs(count, samples):
    swaps = np.random.default_rng(0).integers(2, size=(count, samples // 2)).repeat(2, axis=1)
    return np.arange(samples) ^ swaps


def test_the_bootstrap_says_that_it_cannot_keep_to_given_permutations(tmp_path):
    cohort, orders = small_cohort(40), within_pairs(20, 60)
    with pytest.warns(afdask.AfdaskWarning, match="ignore any blocks"):
        result = afdask.bootstrap(cohort, afdask.associate(cohort, permutations=orders), 2)
    assert any("ignore any blocks" in notice for notice in result.attrs["notices"])


def test_shuffles_keep_to_the_blocks_of_given_permutations():
    cohort = cohort_of(np.ones((1, 60)), np.arange(60))
    moved = GivenPermutations(cohort, within_pairs(20, 60)).shuffle(Design.of(cohort), np.random.default_rng(1))
    assert (moved // 2 == np.arange(60) // 2).all() and (moved != np.arange(60)).any()


def test_a_result_without_some_phenotypes_is_not_bootstrapped():
    cohort = small_cohort(40)
    with pytest.raises(afdask.InputError, match="phenotypes in order"):
        afdask.bootstrap(cohort, afdask.associate(cohort, refine=False).isel(phenotype=[1, 0, 2, 3]))


def test_absurdly_many_replicates_are_refused_at_once(job, tmp_path, capsys):
    assert main([*job.arguments, "--bootstraps", str(10**10), "--out", str(tmp_path / "out")]) == 2
    assert "Lower bootstraps= (--bootstraps)" in capsys.readouterr().err


def test_only_long_work_is_announced_and_before_it_starts(tmp_path, monkeypatch, caplog):
    cohort = small_cohort(40)
    monkeypatch.setattr("afdask.pipeline.job.analysis_of", None)
    for replicates, announced in ((5, False), (500_000, True)):
        with caplog.at_level(logging.WARNING, "afdask"), pytest.raises(TypeError):
            afdask.run(cohort, tmp_path / "out", bootstraps=replicates)
        assert ("lower --bootstraps" in caplog.text) == announced


def test_the_plan_counts_covariates():
    def costs(columns):
        values = np.arange(5000) % 2
        cohort = cohort_of(np.zeros((500, 5000)), values, ["binary"], covariates=np.zeros((5000, columns)))
        settings = Settings.of(cohort)
        shape = Shape.of(cohort, settings)
        return np.array([estimate.processor_seconds(shape, settings, 1, 50, (1e-11, 1e-8)), shape.task_bytes])

    assert (costs(900) > [100, 3] * costs(2)).all()
