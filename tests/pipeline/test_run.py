import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import afdask
from afdask.cli import main
from afdask.modules import replicate
from afdask.schema import FORMAT_VERSION
from tests.cohorts import small_cohort
from tests.jobs import COVARIATES, PHENOTYPES, REPLICATES
from tests.support import BREAST, MOUSE


@pytest.fixture
def copy(job, tmp_path):
    return shutil.copytree(job.out, tmp_path / "out")


@pytest.fixture
def computed(monkeypatch):
    """The numbers of the replicates that are computed."""
    numbers, original = [], replicate._fit
    monkeypatch.setattr(replicate, "_fit", lambda *given: numbers.append(given[2]) or original(*given))
    return numbers


def snapshot(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_run_is_the_steps_in_order(job):
    cohort = afdask.read_cohort(job.folder / "expression.csv", job.folder / "samples.csv", PHENOTYPES, COVARIATES)
    expected = afdask.find_modules(afdask.bootstrap(cohort, afdask.associate(cohort), REPLICATES))
    xr.testing.assert_identical(afdask.open_result(job.out), expected)
    xr.testing.assert_identical(afdask.open_result(job.out / "results.zarr"), expected)
    np.testing.assert_array_equal(xr.open_zarr(job.out / "results.zarr")["pvalue"], expected["pvalue"])
    assert {entry.name for entry in job.out.iterdir()} == {
        *("afdask.json", "checkpoints", "results.zarr", "figures", "report.html"),
        *("genes.tsv", "excluded.tsv", "modules.tsv", "module_scores.tsv", "scores.parquet"),
    }


@pytest.mark.parametrize(("inputs", "least", "most"), [(BREAST, 500, 620), (MOUSE, 1500, 2000)])
def test_the_standard_runs(shared, inputs, least, most, tmp_path, capsys):
    arguments = [
        f"--{name}={value if name in ('expression', 'samples') else ','.join(value)}" for name, value in inputs.items()
    ]
    assert main(["run", *arguments, "--out", str(tmp_path), "--bootstraps", "0"]) == 0
    genes = pd.read_csv(tmp_path / "genes.tsv", sep="\t")
    assert least <= genes["significant"].sum() <= most
    assert genes["pvalue"].is_monotonic_increasing and "module" not in genes
    assert f"{genes['significant'].sum():,} genes at q < 0.05" in capsys.readouterr().out


def test_more_replicates_and_other_gene_sets_reuse_what_exists(job, copy, computed, tmp_path, monkeypatch):
    monkeypatch.setattr("afdask.pipeline.job.result_of", None)
    sets = tmp_path / "sets.gmt"
    sets.write_text(
        "".join(f"set{at}\t\t" + "\t".join(f"G{at * 40 + gene:04}" for gene in range(1, 41)) + "\n" for at in range(9))
    )
    assert (
        main([*job.arguments, "--out", str(copy), "--bootstraps", str(REPLICATES + 2), "--gene-sets", str(sets)]) == 0
    )
    assert sorted(computed) == [REPLICATES, REPLICATES + 1]
    assert pd.read_csv(copy / "enrichment.tsv", sep="\t")["pvalue"].min() < 1e-10

    before = snapshot(copy)
    for name in ("genes.tsv", "enrichment.tsv", "report.html", "figures/modules.png"):
        (copy / name).unlink()
    assert main(["report", str(copy)]) == 0
    assert snapshot(copy) == before

    assert main([*job.arguments, "--out", str(copy)]) == 0
    assert len(computed) == 2 and (copy / "genes.tsv").read_bytes() == job.genes
    assert not (copy / "enrichment.tsv").exists()


def test_damaged_checkpoints_are_computed_again(job, copy, computed):
    for name, cut in (("replicate-3", 0), ("replicate-5", 500), ("tests", 9000)):
        file = copy / f"checkpoints/{name}.npz"
        file.write_bytes(file.read_bytes()[:cut])
    flipped = bytearray((copy / "checkpoints/replicate-9.npz").read_bytes())
    flipped[5000] ^= 1
    (copy / "checkpoints/replicate-9.npz").write_bytes(flipped)
    assert main([*job.arguments, "--out", str(copy)]) == 0
    assert sorted(computed) == [2, 4, 8] and (copy / "genes.tsv").read_bytes() == job.genes


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (["--seed", "1"], "seed was 0 and is now 1"),
        (["--method", "afz"], "method was afp and is now afz"),
        (["--transform", "inverse-normal"], "transform was none"),
        (["--covariates", "age"], "the covariates or subjects changed"),
        (["--phenotypes", "y1,y3"], "the phenotypes changed"),
    ],
)
def test_another_analysis_is_refused_by_name(job, copy, change, named, capsys):
    before = snapshot(copy)
    at = [*job.arguments, change[0]].index(change[0])
    assert main([*job.arguments[:at], *change, *job.arguments[at + 2 :], "--out", str(copy)]) == 2
    assert named in capsys.readouterr().err
    assert snapshot(copy) == before


def test_one_changed_value_is_noticed_and_overwrite_keeps_the_users_files(tmp_path):
    cohort = small_cohort()
    afdask.run(cohort, tmp_path, bootstraps=3)
    (tmp_path / "notes.txt").write_text("mine")
    cohort["expression"].values[77, 7] += 1e-9
    with pytest.raises(afdask.InputError, match="the expression"):
        afdask.run(cohort, tmp_path, bootstraps=3)
    assert "pattern" not in afdask.run(cohort, tmp_path, bootstraps=0, overwrite=True)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert not list(tmp_path.glob("checkpoints/replicate*")) and not (tmp_path / "modules.tsv").exists()


def test_overwrite_with_bad_input_loses_nothing(job, copy):
    before = snapshot(copy)
    assert main([*job.arguments, "--out", str(copy), "--overwrite", "--phenotypes", "y9"]) == 2
    assert snapshot(copy) == before


@pytest.mark.parametrize("name", ["genes.tsv", "afdask.json", "scratch/data"])
def test_a_foreign_folder_is_never_overwritten(job, tmp_path, name, capsys):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    before = snapshot(tmp_path)
    assert main([*job.arguments, "--out", str(tmp_path), "--overwrite"]) == 2
    assert "never overwritten" in capsys.readouterr().err
    assert main([*job.arguments, "--out", str(tmp_path / name)]) == 2
    assert main([*job.arguments, "--out", str(tmp_path / name / "within")]) == 2
    assert snapshot(tmp_path) == before


def test_an_unfinished_run_does_not_open(job, copy, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("afdask.pipeline.results.write_outputs", interrupt)
    assert main([*job.arguments, "--out", str(copy), "--bootstraps", "5"]) == 1
    with pytest.raises(afdask.InputError, match="unfinished"):
        afdask.open_result(copy)
    (copy / "results.zarr/.zmetadata").unlink()
    with pytest.raises(afdask.InputError, match="unfinished"):
        afdask.open_result(copy / "results.zarr")


def test_a_later_format_is_refused(copy):
    manifest = json.loads((copy / "afdask.json").read_text())
    (copy / "afdask.json").write_text(json.dumps(manifest | {"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(afdask.InputError, match="Upgrade afdask"):
        afdask.open_result(copy)


def test_a_store_with_a_lost_chunk_does_not_open(copy):
    (copy / "results.zarr/significant/0").unlink()
    with pytest.raises(afdask.InputError, match="significant"):
        afdask.open_result(copy)


def test_a_folder_name_stays_text(tmp_path):
    out = tmp_path / "a b [1] $HOME *::x é"
    result = afdask.run(small_cohort(), out, bootstraps=2)
    xr.testing.assert_identical(afdask.open_result(out), result)
    assert [entry.name for entry in tmp_path.iterdir()] == [out.name]


def test_gene_names_reach_the_gene_table(tmp_path):
    afdask.run(small_cohort(), tmp_path, bootstraps=0, gene_names={f"G{at:03}": f"Sym{at}" for at in range(1, 100)})
    genes = pd.read_csv(tmp_path / "genes.tsv", sep="\t", index_col="gene")
    assert genes["symbol"]["G007"] == "Sym7" and genes["symbol"].isna().sum() == 21
