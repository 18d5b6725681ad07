"""What users stored with a release opens whole, and its runs go on."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

import afdask
from afdask.cli import main
from afdask.storage import lease
from tests.promises import seeded
from tests.promises.record import FINISHED, INTERRUPTED
from tests.promises.rounding import assert_pvalues_close, assert_weights_close


def assert_opens_whole(opened, store):
    """Against what plain xarray finds in the store."""
    stored = xr.open_zarr(store, mask_and_scale=False, chunks=None)
    for name, values in stored.variables.items():
        assert opened[name].dims == values.dims
        np.testing.assert_array_equal(opened[name].values, values.values.astype(opened[name].dtype))
    kept = {key: value for key, value in stored.attrs.items() if key != "kind" and value is not None}
    assert {key: opened.attrs[key] for key in kept} == kept


def assert_reported_again(study):
    tables = {file: pd.read_csv(file, sep="\t") for file in study.glob("*.tsv")}
    assert len(tables) == 4 and main(["report", str(study)]) == 0
    for file, before in tables.items():
        pd.testing.assert_frame_equal(pd.read_csv(file, sep="\t")[before.columns], before)
    assert (study / "figures/modules.png").exists() and (study / "report.html").exists()


def test_a_cohort_opens_whole_and_equals_its_files(release):
    cohort = afdask.open_cohort("cohort.zarr")
    assert_opens_whole(cohort, "cohort.zarr")
    fresh = seeded.read(Path())
    for name in ("expression", "phenotype_value", "event", "covariate_value"):
        xr.testing.assert_equal(cohort[name], fresh[name])


def test_a_finished_run_opens_whole_and_is_reported_again(release):
    assert_opens_whole(afdask.open_result("study"), "study/results.zarr")
    assert_reported_again(release / "study")


@pytest.mark.parametrize("source", ["files", "store"])
def test_a_finished_run_takes_more_replicates(release, source, capsys):
    before = afdask.open_result("study")
    arguments = FINISHED if source == "files" else ["run", "--cohort", "cohort.zarr"]
    assert main([*arguments, "--bootstraps", "22", "--out", "study"]) == 0
    said = capsys.readouterr().err
    assert "Reusing 20 of 22 replicates" in said and "goes on as robust=False" in said
    assert main([*arguments, "--robust", "--out", "study"]) == 2
    after = afdask.open_result("study")
    xr.testing.assert_equal(after["pattern"][:20], before["pattern"])
    xr.testing.assert_equal(after["pvalue"], before["pvalue"])


def test_a_finished_run_can_be_replicated_and_once_run_again_can_be_combined(release):
    before = afdask.open_result("study")
    other = 4.0 * before["signed_weight"].to_pandas() + np.random.default_rng(0).normal(size=before["weight"].shape)
    assert afdask.replication("study", other.add_prefix("zscore_"))["replicated"].mean() > 0.5
    with pytest.raises(afdask.InputError, match="run the same command again"):
        afdask.meta_analyse(["study"])
    assert main([*FINISHED, "--bootstraps", "20", "--out", "study"]) == 0
    combined = afdask.meta_analyse(["study/scores.parquet"], permutations=2, replicates=0)
    np.testing.assert_allclose(combined["evidence"], before["evidence"], rtol=1e-6)


@pytest.mark.parametrize("stage", ["replicates", "tests"])
def test_an_interrupted_run_goes_on(release, stage, monkeypatch, capsys):
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 0.1)
    with pytest.raises(afdask.InputError, match="unfinished"):
        afdask.open_result("interrupted")
    if stage == "tests":
        shutil.rmtree("interrupted/checkpoints")
    assert main([*INTERRUPTED, "--out", "interrupted"]) == 0
    assert ("Reusing the tests" in capsys.readouterr().err) == (stage == "replicates")
    resumed, cohort = afdask.open_result("interrupted"), seeded.read(Path())
    unbroken = afdask.bootstrap(cohort, afdask.associate(cohort, permutations=4000, robust=False), 12)
    assert_pvalues_close(resumed["pvalue"], unbroken["pvalue"], 118 * 400)
    assert_weights_close(resumed["pattern"], unbroken["pattern"])


def test_a_run_with_every_optional_variable(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format-1-annotated.zip"), tmp_path)
    before, cohort = afdask.open_result(tmp_path / "study"), afdask.open_cohort(tmp_path / "cohort.zarr")
    assert {"gene_name", "gene_annotation", "module_pattern"} <= set(before.data_vars)
    assert_opens_whole(before, tmp_path / "study/results.zarr")
    assert_opens_whole(cohort, tmp_path / "cohort.zarr")
    assert_reported_again(tmp_path / "study")
    after = afdask.run(cohort, tmp_path / "study", bootstraps=11)
    xr.testing.assert_equal(after["pattern"][:10], before["pattern"])


def test_a_robust_run_of_format_2(tmp_path):
    """It has no z-scores or slopes. Going on with it adds the z-scores, which follow from its tests."""
    shutil.unpack_archive(Path(__file__).with_name("format-2-robust.zip"), tmp_path)
    before, cohort = afdask.open_result(tmp_path / "study"), afdask.open_cohort(tmp_path / "cohort.zarr")
    assert before.attrs["format_version"] == 2 and "zscore" not in before
    assert_opens_whole(before, tmp_path / "study/results.zarr")
    assert_opens_whole(cohort, tmp_path / "cohort.zarr")
    assert main(["report", str(tmp_path / "study")]) == 0
    after = afdask.run(cohort, tmp_path / "study", bootstraps=21)
    xr.testing.assert_equal(after["pattern"][:20], before["pattern"])
    xr.testing.assert_equal(after["effect_se"], before["effect_se"])
    np.testing.assert_allclose(2 * norm.sf(abs(after["zscore"])), before["marginal_pvalue"], rtol=1e-7)
