"""Hidden factors: the rule against plain NumPy, its inputs, and the whole job."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import afdask
from afdask.cli import main
from afdask.factors import rule, search
from afdask.modules.clustering.alternatives import adjusted_rand
from afdask.simulation.planted import planted_cohort
from afdask.storage import chunks
from tests.cohorts import MIXED, cohort_of

MODULE = 40


def batched(genes=600, samples=100, batches=1, touched=1.0, seed=0, subjects=None):
    """Return a cohort and its batches. The first genes are a module, and the phenotype follows it and a batch."""
    random = np.random.default_rng(seed)
    signal, *hidden = random.normal(size=(1 + batches, samples))
    expression = random.normal(size=(genes, samples))
    if subjects is not None:
        expression += random.uniform(0.5, 2, (genes, 1)) * random.normal(size=(genes, samples))[:, subjects]
    expression[:MODULE] += 1.5 * signal
    expression += random.normal(0, 0.7, (genes, batches)) * (random.random((genes, 1)) < touched) @ hidden
    values = signal + hidden[0] + random.normal(size=samples)
    cohort = cohort_of(expression, values, covariates=random.normal(size=(samples, 1)))
    return cohort if subjects is None else cohort.assign(subject=("sample", subjects.astype(str))), np.array(hidden)


def scores_of(cohort):
    return cohort["covariate_value"].sel(covariate=cohort["factor"].values).values


def explained(cohort, batch):
    """The share of a batch's variance that the covariates explain."""
    design = np.column_stack([np.ones(len(batch)), cohort["covariate_value"].values])
    return 1 - np.linalg.lstsq(design, batch)[1][0] / (len(batch) * batch.var())


def test_a_batch_is_removed_and_a_module_stays():
    cohort, (batch,) = batched()
    before = cohort.copy(deep=True)
    adjusted = afdask.add_factors(cohort)
    xr.testing.assert_identical(cohort, before)
    assert list(adjusted["covariate"].values) == ["z0", "hidden factor 1"] and explained(adjusted, batch) > 0.99
    plain, found = (afdask.associate(each, refine=False)["significant"].values for each in (cohort, adjusted))
    assert plain[MODULE:].sum() > 100 and found[MODULE:].sum() <= 6 and found[:MODULE].all()


def test_what_is_reported_equals_plain_numpy():
    cohort = afdask.add_factors(batched()[0])
    design = np.column_stack([np.ones(100), cohort["covariate_value"].values[:, 0]])
    left = np.eye(100) - design @ np.linalg.pinv(design)
    genes, scores = cohort["expression"].values @ left, scores_of(cohort)[:, 0]
    genes /= np.linalg.norm(genes, axis=1, keepdims=True)
    correlation = np.corrcoef(scores, left @ cohort["phenotype_value"].values[:, 0])[0, 1]
    assert cohort["factor_correlation"].item() == pytest.approx(correlation, abs=1e-6)
    assert cohort["factor_share"].item() == pytest.approx(np.median((genes @ scores) ** 2) / 100, rel=0.02)
    loadings = np.linalg.svd(genes, full_matrices=False)[0][:, :2]
    angles = np.linspace(0, np.pi, 2000)
    fourths = ((loadings @ [np.cos(angles), np.sin(angles)]) ** 4).sum(axis=0).reshape(2, -1)
    assert cohort["factor_breadth"].item() == pytest.approx(1 / (600 * fourths[:, fourths.sum(0).argmax()].min()), 0.01)


@pytest.mark.parametrize("samples", [60, 1100])
def test_several_batches_are_found_with_few_samples_and_with_many(samples):
    cohort, hidden = batched(samples=samples, batches=3)
    adjusted = afdask.add_factors(cohort)
    assert adjusted.sizes["factor"] == 3 and min(explained(adjusted, batch) for batch in hidden) > 0.98


def test_iterating_a_subspace_gives_what_the_whole_covariance_gives(monkeypatch):
    cohort = batched(samples=300, batches=2)[0]
    whole = scores_of(afdask.add_factors(cohort))
    monkeypatch.setattr(search, "_WHOLE_SAMPLES", 200)
    np.testing.assert_allclose(scores_of(afdask.add_factors(cohort)), whole, atol=5e-3)


def test_a_sample_of_the_genes_finds_the_batch_whatever_their_order(monkeypatch):
    monkeypatch.setattr(search, "MOST_GENES", 500)
    chosen = search.spread_sample(np.arange(2000))
    assert abs(len(chosen) - 500) <= 2 and np.bincount(chosen % 4).min() > 115 and np.diff(chosen).max() <= 8
    cohort, (batch,) = batched(2000)
    adjusted = afdask.add_factors(cohort.chunk(gene=300))
    assert adjusted.attrs["factors_from"] == f"{len(chosen)} genes" and explained(adjusted, batch) > 0.99


@pytest.mark.parametrize("genes", [600, 200], ids=["a module", "noise"])
def test_without_a_batch_nothing_is_added(genes):
    cohort = batched(touched=0)[0].isel(gene=slice(-genes, None))
    adjusted = afdask.add_factors(cohort)
    xr.testing.assert_equal(adjusted["covariate_value"], cohort["covariate_value"])
    assert adjusted.sizes["factor"] == 0 and "none was added" in adjusted.attrs["notices"][-1]


def test_the_differences_between_subjects_are_no_factors():
    subjects = np.arange(160) // 4
    assert afdask.add_factors(batched(3000, 160, touched=0, subjects=subjects)[0]).sizes["factor"] == 0
    cohort, (batch,) = batched(3000, 160, subjects=subjects)
    adjusted = afdask.add_factors(cohort)
    assert adjusted.sizes["factor"] == 1 and explained(adjusted, batch) > 0.99


def test_a_batch_that_moves_all_genes_alike_is_one_factor_among_noisy_samples():
    """Varimax alone spreads it over the components that unequal noise gives."""
    random = np.random.default_rng(0)
    batch, noise = random.normal(size=100), random.normal(size=(4000, 100)) * np.where(np.arange(100) < 12, 1.35, 1)
    adjusted = afdask.add_factors(cohort_of(noise + batch, random.normal(size=100)))
    assert adjusted.sizes["factor"] == 1 and explained(adjusted, batch) > 0.99


def test_control_genes_find_a_batch_that_varimax_shares_out_among_modules():
    random = np.random.default_rng(0)
    batch, *modules = random.normal(size=(9, 100))
    expression = random.normal(size=(600, 100)) + batch
    expression += np.repeat(modules, 75, axis=0)
    cohort = cohort_of(expression, random.normal(size=100))
    adjusted = afdask.add_factors(cohort, cohort["gene"])
    assert adjusted.sizes["factor"] == 1 and explained(adjusted, batch) > 0.8  # The modules' mean is in it too.


def test_the_rotation_is_varimax():
    from statsmodels.multivariate.factor_rotation import rotate_factors

    loadings = np.linalg.qr(np.random.default_rng(0).standard_t(4, (300, 4)) @ np.triu(np.ones((4, 4))))[0]
    expected = rotate_factors(loadings * 4, "varimax")[1]
    np.testing.assert_allclose(np.abs(expected.T @ rule._varimax(loadings)).max(axis=0), 1, atol=1e-5)


def test_genes_that_cannot_be_tested_play_no_part():
    cohort = batched()[0]
    values = cohort["expression"].values
    values[-1], values[-2, :50], values[-3, 0], values[7, :5] = 3.0, np.nan, np.inf, np.nan
    adjusted = afdask.add_factors(cohort)
    np.testing.assert_allclose(
        scores_of(adjusted), scores_of(afdask.add_factors(cohort.isel(gene=slice(-3)))), atol=2e-4
    )
    assert adjusted.attrs["factors_from"] == "597 genes"


def test_factors_are_replaced_and_never_take_a_name_that_is_in_use():
    cohort = batched()[0].assign_coords(covariate=["hidden factor 1"]).assign_attrs(covariates=["hidden factor 1"])
    once = afdask.add_factors(cohort)
    assert list(once["covariate"].values) == ["hidden factor 1", "hidden factor 2"]
    xr.testing.assert_identical(afdask.add_factors(once), once)


def test_workers_change_no_digit(monkeypatch, tmp_path):
    monkeypatch.setattr(chunks, "_BLOCK_GENES", 64)
    cohort = batched(batches=2)[0]
    expected = afdask.add_factors(cohort)
    with Client(n_workers=2, threads_per_worker=2, processes=False, dashboard_address=None):
        for own in (cohort, cohort.chunk(gene=77, sample=30)):
            xr.testing.assert_identical(afdask.add_factors(own, store=tmp_path).compute(), expected)
    assert not list(tmp_path.iterdir())


def test_a_factor_that_is_a_phenotype_is_warned_of_or_refused():
    cohort, (batch,) = batched()
    cohort["phenotype_value"].values[:, 0] = batch > 0
    with pytest.warns(afdask.AfdaskWarning, match=r'correlation of -?0\.[78]\d with "y0"'):
        afdask.add_factors(cohort)
    groups = np.arange(100) % 2
    separated = cohort_of(cohort["expression"].values + np.outer(np.resize([3, -3], 600), groups), groups, ["binary"])
    with pytest.raises(afdask.InputError, match=r"hidden factors? among the covariates.*control genes"):
        afdask.add_factors(separated)


def test_control_genes_keep_a_module_that_most_genes_follow():
    cohort, (batch,) = batched(1000)
    signal = np.random.default_rng(5).normal(size=100)
    cohort["expression"].values[:700] += signal
    assert explained(afdask.add_factors(cohort), signal) > 0.9
    adjusted = afdask.add_factors(cohort, cohort["gene"][700:])
    assert explained(adjusted, signal) < 0.1 and explained(adjusted, batch) > 0.98
    assert adjusted.attrs["factors_from"] == "300 control genes"


@pytest.mark.parametrize(
    "written",
    [
        lambda names: "\n".join(names).encode(),
        lambda names: "\r\n".join(["gene", *(f'"{name}"' for name in names), "", ""]).encode("utf-8-sig"),
        lambda names: "\n".join(["# Stable", *(f" {name.upper()}," for name in names + names)]).encode("utf-16"),
    ],
    ids=["plain", "from a spreadsheet", "typed"],
)
def test_control_genes_come_from_a_file(written, tmp_path):
    cohort, names = batched()[0], [f"g{number}" for number in range(300, 600)]
    (tmp_path / "controls.txt").write_bytes(written(names))
    found, expected = (afdask.add_factors(cohort, controls) for controls in (tmp_path / "controls.txt", set(names)))
    np.testing.assert_array_equal(scores_of(found), scores_of(expected))


def test_control_genes_may_be_symbols_and_unknown_ones_are_named():
    cohort = batched()[0].assign_coords(annotation=["symbol"])
    cohort["gene_annotation"] = ("gene", "annotation"), [[f"Sym{number // 2}"] for number in range(600)]
    adjusted = afdask.add_factors(cohort, ["absent", *(f"SYM{number}" for number in range(200, 300))])
    assert adjusted.attrs["factors_from"] == "200 control genes"
    assert 'lacks 1 of its 101 names: "absent"' in adjusted.attrs["notices"][0]
    with pytest.warns(afdask.AfdaskWarning, match="with only 50 control genes"):
        afdask.add_factors(cohort, cohort["gene"][-50:])


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        (["a", "b"], "names no gene of the cohort"),
        ([], "names no gene of the cohort"),
        (["g1", "g2"], "cannot be found in 2 control genes"),
        (np.arange(600) > 300, "must hold names"),
        (200, "cannot be of type int"),
        (pd.DataFrame({"gene": ["g1"]}), "cannot be of type DataFrame"),
        ("no-such-file.txt", "no-such-file.txt"),
        (".", "is a folder"),
    ],
)
def test_wrong_controls_are_refused(controls, message):
    with pytest.raises(afdask.InputError, match=message):
        afdask.add_factors(batched()[0], controls)


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    """Four planted modules, phenotypes of four types with gaps, and two batches, of which one confounds."""
    monkeypatch.chdir(tmp_path)
    cohort, random = planted_cohort(600, 200, 30, types=MIXED).compute(), np.random.default_rng(0)
    hidden = random.normal(size=(2, 200))
    (cohort["expression"] + random.normal(0, [0.4, 0.25], (600, 2)) @ hidden).to_pandas().to_csv("expression.csv")
    table = cohort["phenotype_value"].to_pandas().join(cohort["covariate_value"].to_pandas())
    table = table.assign(died=cohort["event"].values[:, 3], y1=table["y1"] + 0.6 * hidden[0])
    table.iloc[:10, 1] = np.nan
    table.to_csv("samples.csv")
    (tmp_path / "controls.txt").write_text("\n".join(cohort["gene"].values[300:]))
    files = ["--expression", "expression.csv", "--samples", "samples.csv"]
    return [*files, "--phenotypes", "y1,y2,y3:count,y4+died:survival", "--covariates", "age:spline,sex,bmi"]


def test_the_whole_job_reports_what_was_removed(inputs, tmp_path, capsys):
    command = ["run", *inputs, "--bootstraps", "15", "--no-refine", "--out", "study"]
    assert main([*command, "--hidden-factors"]) == 0
    result, page = afdask.open_result("study"), (tmp_path / "study/report.html").read_text()
    assert adjusted_rand(np.minimum(np.arange(600) // 30, 4), result["module"].values, np.ones(600)) > 0.85
    cohort = afdask.add_factors(afdask.read_cohort(*inputs[1::2]))
    np.testing.assert_array_equal(pd.read_csv("study/factor_scores.tsv", sep="\t", index_col=0), scores_of(cohort))
    omitted = [["hidden factor 1"], ["hidden factor 2"], ["hidden factor 1", "hidden factor 2"]]
    for at, names in enumerate(omitted):
        without = afdask.associate(cohort.drop_sel(covariate=names), refine=False)["significant"]
        assert result["findings_without"][at] == without.sum()
        assert result["findings_shared"][at] == (without & result["significant"]).sum()
    assert (
        f"Without them, {without.sum().item()} genes would be significant" in page and "Without hidden factor 2" in page
    )
    assert f'<td class="number">{result["factor_breadth"].values[1]:.2f}</td>' in page and "varimax" in page
    capsys.readouterr()
    assert main([*command, "--hidden-factors"]) == 0 and "Testing again" not in capsys.readouterr().err
    xr.testing.assert_identical(afdask.open_result("study"), result)
    assert main(command) == 2 and "covariates or subjects changed" in capsys.readouterr().err


def test_every_command_that_reads_a_cohort_takes_the_flags(inputs, tmp_path, capsys):
    expected = afdask.add_factors(afdask.read_cohort(*inputs[1::2]), "controls.txt")
    for flags in (["--hidden-factors"], ["--control-genes", "controls.txt", "--overwrite"]):
        assert main(["import", *inputs, *flags, "--out", "adjusted.zarr"]) == 0
    xr.testing.assert_equal(afdask.open_cohort("adjusted.zarr"), expected)
    assert main(["import", *inputs, "--out", "plain.zarr"]) == 0
    quick = ["--cohort", "plain.zarr", "--hidden-factors", "--permutations", "20", "--no-refine"]
    for command in (["compare", "--methods", "afp,tates"], ["check-calibration", "--shuffles", "2"]):
        capsys.readouterr()
        assert main([*command, *quick]) == 0 and "2 were added as covariates" in capsys.readouterr().err
    assert main(["run", *quick, "--dry-run", "--out", "study"]) == 0 and "not sought" in capsys.readouterr().out
    (tmp_path / "controls.txt").write_text("unknown")
    assert main(["import", *inputs, "--control-genes", "controls.txt", "--out", "failed.zarr"]) == 2
    assert not (tmp_path / "failed.zarr").exists()


def test_a_run_that_finds_no_factor_says_so(tmp_path):
    result = afdask.run(afdask.add_factors(batched(touched=0)[0]), tmp_path, bootstraps=0, refine=False)
    assert "sought in 600 genes, and none was added" in (tmp_path / "report.html").read_text()
    assert ("Hidden factors", "none added") in afdask.summary(afdask.open_result(tmp_path)).lines
    result.to_netcdf(tmp_path / "result.nc")
    assert not (tmp_path / "factor_scores.tsv").exists()
