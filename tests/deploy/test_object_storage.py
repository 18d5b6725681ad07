"""Inputs, scratch and results on a local S3 server."""

import os
import subprocess

import numpy as np
import pandas as pd
import pytest
import s3fs
import xarray as xr
import zarr

import afdask
from afdask.cli import main
from afdask.storage.folder import claim
from afdask.storage.location import Location
from afdask.storage.stores import read_dataset, write_dataset, zarr_store
from tests.jobs import command, finish, started
from tests.support import wait_until


def test_a_killed_run_on_s3_resumes_with_no_shared_file_system(job, s3_bucket, tmp_path):
    system, out = s3fs.S3FileSystem(use_listings_cache=False), f"{s3_bucket}/study"
    system.put([str(job.folder / name) for name in ("expression.csv", "samples.csv")], f"{s3_bucket}/inputs/")
    inputs = [argument.replace(str(job.folder), f"{s3_bucket}/inputs") for argument in job.inputs]
    finish("import", *inputs, "--out", f"{s3_bucket}/cohort.zarr")
    arguments = ["run", "--cohort", f"{s3_bucket}/cohort.zarr", *job.arguments[-2:], "--out", out]
    with started(command(*arguments, "--workers", "2"), tmp_path / "log"):
        wait_until(lambda: system.exists(f"{out}/checkpoints/replicate-1.npz"), "a replicate", 400)
        assert any("/residuals-" in name for name in system.find(f"{out}/scratch"))
    with pytest.raises(afdask.InputError, match="unfinished"):
        afdask.open_result(out)
    finished = finish(*arguments)
    assert "Reusing the tests" in finished.stderr
    assert system.cat_file(f"{out}/genes.tsv") == job.genes and not system.find(f"{out}/scratch")
    xr.testing.assert_equal(afdask.open_result(out), afdask.open_result(job.out))

    printed = (finished.stdout + finished.stderr + (tmp_path / "log").read_text()).encode()
    for content in [printed, *system.cat(system.find(s3_bucket)).values()]:
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            assert os.environ[name].encode() not in content


def test_nothing_is_renamed_or_copied(job, s3_bucket, monkeypatch):
    for name in ("mv", "_cp_file", "_copy"):
        monkeypatch.setattr(s3fs.S3FileSystem, name, None)
    assert main([*job.arguments, "--out", f"{s3_bucket}/study", "--bootstraps", "0"]) == 0
    assert main(["report", f"{s3_bucket}/study"]) == 0


def test_a_missing_bucket_and_a_foreign_prefix(job, s3_bucket, capsys):
    assert main([*job.arguments, "--out", f"{s3_bucket}-absent/study"]) == 2
    assert "Check the bucket and the credentials" in capsys.readouterr().err
    s3fs.S3FileSystem().pipe_file(f"{s3_bucket}/study/mine.txt", b"mine")
    assert main([*job.arguments, "--out", f"{s3_bucket}/study"]) == 2
    assert "never overwritten" in capsys.readouterr().err


def make_folders(*urls):
    """As S3's console does: an empty object whose name ends in a slash."""
    system = s3fs.S3FileSystem(use_listings_cache=False)
    for url in urls:
        bucket, key, _ = system.split_path(url)
        system.call_s3("put_object", Bucket=bucket, Key=f"{key}/", Body=b"")


def test_folders_with_marker_objects(job, s3_bucket):
    """In a process of its own, so that a listing without end fails the test."""
    cohort, study = f"{s3_bucket}/cohort.zarr", f"{s3_bucket}/study"
    make_folders(cohort, study)
    subprocess.run(command("import", *job.inputs, "--out", cohort), check=True, timeout=120)
    make_folders(f"{cohort}/expression", f"{cohort}/gene")
    written = pd.read_csv(job.folder / "expression.csv", index_col=0)
    np.testing.assert_allclose(afdask.open_cohort(cohort)["expression"], written, rtol=1e-12)
    with claim(study, "run") as folder:
        assert folder.out.names() == [".afdask-leases", "afdask.json"]


def test_a_marker_does_not_stand_for_a_lost_chunk(s3_bucket):
    store = Location.of(f"{s3_bucket}/result")
    write_dataset(xr.Dataset({"pvalue": ("gene", [0.5])}), store, "result")
    make_folders(f"{store}/pvalue")
    (store / "pvalue/0").remove()
    with pytest.raises(afdask.InputError, match="lost part"):
        read_dataset(store, "result")
    write_dataset(xr.Dataset({"qvalue": ("gene", [1.0])}), store, "result")
    assert list(read_dataset(store, "result")) == ["qvalue"]


def test_what_another_process_wrote_is_seen(s3_bucket):
    """A worker adds an array to a store that this process has listed, and this process seals the store."""
    store, other = Location.of(f"{s3_bucket}/cohort"), s3fs.S3FileSystem(skip_instance_cache=True)
    dataset = xr.Dataset({"event": ("sample", [1.0]), "expression": ("gene", [2.0])})
    write_dataset(dataset, Location.of(f"{s3_bucket}/elsewhere"), "cohort")
    write_dataset(dataset[["event"]], store, "cohort")
    assert list(zarr.open_group(zarr_store(store), mode="r", use_consolidated=False)) == ["event"]
    for name in (".zarray", ".zattrs", "0"):
        other.pipe_file(f"{store}/expression/{name}", other.cat_file(f"{s3_bucket}/elsewhere/expression/{name}"))
    assert "expression" in store.names()
    zarr.consolidate_metadata(zarr_store(store), zarr_format=2)
    xr.testing.assert_equal(read_dataset(store, "cohort"), dataset)
