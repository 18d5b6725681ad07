import numpy as np
import pandas as pd
import pytest

import afdask
from afdask.cli import main
from afdask.simulation import study
from afdask.storage.checkpoints import Checkpoints
from afdask.storage.location import Location


@pytest.mark.parametrize("setting", ["IA", "IB", "IIA", "IIB"])
def test_gaussian_settings_have_the_papers_covariances(setting):
    cohort = afdask.simulate(setting, 0.6, n=200_000, p=3)
    found = np.cov(np.column_stack([cohort["expression"].values.T, cohort["phenotype_value"].values]).T)
    loadings = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1]] + [[1, 0, 0]] * 4 + [[1, 1, 0]] * 5 + [[0, 0, 1]])
    noise = np.array([0.5] * 3 + [2.0] * 9 + [1.0])
    noise[[3, 7]] = 0.1 if setting.endswith("B") else 2
    confounded = np.array([1, 0, 0] + [1] * 9 + [0]) * setting.startswith("II")
    expected = 0.36 * loadings @ loadings.T + 0.25 * np.outer(confounded, confounded) + np.diag(noise**2)
    np.testing.assert_allclose(found, expected, rtol=0.015, atol=0.04)
    assert cohort.sizes["covariate"] == setting.startswith("II")


def test_setting_three_has_poisson_counts_of_lognormal_means():
    cohort = afdask.simulate("IIIB", 0.4, n=200_000, p=3)
    values, mean, variance = cohort["phenotype_value"].values, np.exp(0.08), np.exp(0.32) - np.exp(0.16)
    assert list(cohort["phenotype_type"].values) == ["count"] * 4 + ["continuous"] * 6
    np.testing.assert_allclose(values.mean(axis=0)[[0, 4]], [mean, 2 * mean], rtol=0.01)
    np.testing.assert_allclose(values.var(axis=0)[[0, 4]], [mean + variance, 2 * variance], rtol=0.02)


def test_true_weights_and_laziness():
    truth = afdask.simulate("IA")["true_weight"].values
    assert [np.flatnonzero(truth[gene]).tolist() for gene in (49, 50, 100)] == [list(range(9)), [4, 5, 6, 7, 8], [9]]
    large = afdask.simulate("IB", n=1000, p=300_000)["expression"]
    assert large.chunks is not None
    np.testing.assert_array_equal(large[5000].values, large[4000:6000].values[1000])
    with pytest.raises(afdask.InputError, match="IIIB"):
        afdask.simulate("IV")


def test_a_reduced_study_agrees_with_the_paper(shared, tmp_path):
    cells = [("IIA", 0.0), ("IB", 0.6), ("IIIA", 0.4)]
    tallies = study.run_study(Checkpoints(Location.of(tmp_path)), cells, 30, {"permutations": 50, "seed": 0})
    paper = pd.read_csv(shared / "reference/paper/rates.csv")
    both = study.rates_table(tallies).merge(
        paper, on=["setting", "sigma_mu", "method", "measure"], suffixes=("", "_paper")
    )
    null = both[both["sigma_mu"] == 0]
    assert len(null) == 8 and (abs(null["value"] - 0.05) <= 0.01 + 2 * null["standard_error"]).all()
    rest = both[(both["sigma_mu"] > 0) & (both["method"] != "tates")]
    assert len(rest) == 19
    assert (abs(rest["value"] - rest["value_paper"]) <= 0.03 + 2 * rest["standard_error"]).all()


def test_reproduce_reuses_finished_batches(tmp_path, monkeypatch, capsys):
    def reproduce(folder, datasets, *more):
        arguments = ["--out", str(tmp_path / folder), "--datasets", str(datasets), "--settings", "IIIA"]
        return main(["reproduce", *arguments, "--permutations", "3", *more])

    monkeypatch.setattr(study, "_BATCH", 2)
    assert reproduce("fresh", 3) == reproduce("grown", 2) == 0
    ran, original = [], study._run_dataset
    monkeypatch.setattr(study, "_run_dataset", lambda *arguments: ran.append(arguments[-1]) or original(*arguments))
    assert reproduce("grown", 3) == 0
    assert ran == [2, 2, 2]
    for name in ("rates.tsv", "mean_weights.tsv"):
        assert (tmp_path / "grown" / name).read_bytes() == (tmp_path / "fresh" / name).read_bytes()
    assert reproduce("grown", 3, "--seed", "1") == 2
    assert "seed was 0 and is now 1" in capsys.readouterr().err


def test_the_standard_error_of_a_mean():
    values = np.array([0.1, 0.4, 0.2, 0.9])
    assert study._ratio(values, np.ones(4)) == pytest.approx((0.4, values.std(ddof=1) / 2))
