"""Tasks read the input: how often, on whose disks, and what happens when it changes under them."""

import os
import pickle
import shutil
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback
from distributed import Client
from numpy.testing import assert_array_equal
from scipy.sparse import csr_matrix

from afdask import InputError, import_cohort, open_cohort
from afdask.cli import main
from afdask.cohort.matrix import reading, workplace
from afdask.formats.arrays import xarray_objects as arrays
from afdask.formats.text import text_grid as text
from afdask.runtime.cluster import Placement
from afdask.storage import chunks
from tests.cohort.made import COVARIATES, PHENOTYPES, assert_holds, make_expression
from tests.support import unavailable


@pytest.fixture(autouse=True)
def large(monkeypatch):
    """Every matrix counts as large, and has several pieces and blocks."""
    monkeypatch.setattr(workplace, "IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(text, "RANGE_BYTES", 150)
    monkeypatch.setattr(arrays, "TILE_VALUES", 50)
    monkeypatch.setattr(chunks, "_BLOCK_GENES", 4)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=1, threads_per_worker=2, **options) as client:
        client.run(os.chdir, tmp_path_factory.mktemp("worker"))
        yield client


@pytest.fixture
def client(cluster):
    with dask.config.set(scheduler=cluster):
        yield cluster


@pytest.fixture
def private(tmp_path, monkeypatch):
    """A path at which this process and the worker each have a folder of their own, as separate machines do."""
    if not os.path.isdir("/proc/self/cwd"):
        unavailable("this system has no /proc")
    monkeypatch.chdir(tmp_path)
    return "/proc/self/cwd"


@pytest.fixture
def pieces_read_here(monkeypatch):
    read, values = [], reading._values
    monkeypatch.setattr(reading, "_values", lambda *arguments: read.append(1) or values(*arguments))
    return read


def save(frame, form, path):
    if form == "zarr":
        array = xr.DataArray(frame.rename_axis(index="gene", columns="sample"))
        array.to_dataset(name="x").to_zarr(path, mode="w", zarr_format=2, encoding={"x": {"chunks": (3, 5)}})
    elif form in ("dense", "csr", "csc"):
        import anndata

        values = frame.T.to_numpy()
        matrix = values if form == "dense" else csr_matrix(values).asformat(form)
        anndata.AnnData(matrix, frame.T[[]], frame[[]]).write_zarr(path)
    elif form == "parquet":
        frame.to_parquet(path, row_group_size=2)
    else:
        frame.to_csv(path)
    return path


@pytest.mark.parametrize("form", ["csv", "parquet", "zarr"])
def test_one_graph_reads_the_input_and_only_zarr_stays_in_place(form, read, expression, samples, tmp_path):
    samples.loc[samples["id"] == "MB-002", "age"] = np.nan
    graphs, path = [], save(expression, form, tmp_path / "a")
    with Callback(start=graphs.append):
        cohort = read(path, samples, scratch=tmp_path / "scratch")
    assert len(graphs) == 2  # The second takes a sample of the genes, for the checks.
    assert (tmp_path / "scratch").exists() == (form != "zarr")
    if form != "zarr":
        path.unlink()
    assert cohort.expression.chunks == ((4, 4, 1), (13,))
    assert_holds(pickle.loads(pickle.dumps(cohort)), expression.drop(columns="MB-002"), samples)


@pytest.mark.parametrize("form", ["csv", "parquet", "zarr"])
@pytest.mark.parametrize("turned", [False, True])
def test_rows_that_are_no_genes_are_neither_checked_nor_kept(form, turned, read, expression, samples, tmp_path):
    frame = expression.abs()
    frame = pd.concat([frame[:4], -frame[:1].set_axis(["REV__1"]), frame[4:], frame[:1].set_axis(["Total"]) * np.inf])
    source = save(frame.T if turned and form != "zarr" else frame, form, tmp_path / "a")
    assert_holds(read(source, transform="log2"), np.log2(expression.abs() + 1), samples)


def test_only_the_samples_that_are_kept_need_room(read, expression, samples, tmp_path, monkeypatch):
    others = make_expression(samples=70).add_prefix("other", axis=1).rename(columns=lambda name: name.replace("MB", ""))
    path = save(expression.join(others).T, "csv", tmp_path / "a")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2 * expression.to_numpy().nbytes))
    assert_holds(read(path), expression, samples)


def test_a_matrix_that_outgrows_its_first_rows_does_not_stay_in_memory(read, samples, tmp_path, monkeypatch):
    import dask.dataframe as dd

    expression = make_expression(40)
    monkeypatch.setattr(workplace, "IN_MEMORY_BYTES", expression.to_numpy().nbytes // 2)
    frame = dd.from_map(lambda rows: expression[rows], [slice(1), slice(1, None)], meta=expression[:0])
    assert_holds(read(frame, scratch=tmp_path), expression, samples)
    assert sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file()) == expression.to_numpy().nbytes


def test_a_zipped_store_outlasts_its_unpacked_copy(read, expression, samples, tmp_path):
    archive = shutil.make_archive(tmp_path / "b", "zip", save(expression, "zarr", tmp_path / "a"))
    assert_holds(read(archive), expression, samples)


def test_a_store_that_changes_after_it_was_read_is_refused(read, expression, tmp_path):
    cohort = read(save(expression, "zarr", tmp_path / "a"))
    save(expression[::-1], "zarr", tmp_path / "a")
    with pytest.raises(InputError, match="a has changed since"):
        cohort.compute()


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_file_that_changes_between_its_names_and_its_numbers_is_refused(form, read, expression, tmp_path):
    path = save(expression.T, form, tmp_path / "a")

    def change(*_):
        save(expression.T[::-1], form, path)
        os.utime(path, (0, 0))

    with Callback(finish=change), pytest.raises(InputError, match="a was changed or removed while"):
        read(path)


@pytest.mark.parametrize("form", ["cohort", "compressed cohort", "csv", "zarr"])
def test_a_persisted_matrix_never_stands_in_for_a_later_one(form, client, read, expression, samples, tmp_path):
    def opened(frame):
        if "cohort" not in form:
            return read(save(frame, form, tmp_path / "a"), scratch=tmp_path / "scratch")
        cohort = import_cohort(frame, samples, PHENOTYPES, COVARIATES, out=tmp_path / "a", overwrite=True)
        if form == "compressed cohort":
            cohort.compute().assign_attrs(kind="cohort").to_zarr(tmp_path / "a", mode="w", zarr_format=2)
        return open_cohort(tmp_path / "a")

    old = opened(expression).persist()
    assert_holds(old, expression, samples)
    assert_holds(opened(expression + 1), expression + 1, samples)


@pytest.mark.parametrize("form", ["csv", "parquet", "zarr", "dense", "csr", "csc"])
def test_the_workers_read_and_normalise(form, client, read, tmp_path, pieces_read_here):
    counts = (make_expression(23) ** 2).round()
    path = save(counts, form, tmp_path / "a")
    cohort = read(path, transform="counts").compute()
    assert not pieces_read_here
    with dask.config.set(scheduler="sync"):
        assert_array_equal(cohort.expression, read(counts, transform="counts").expression)


@pytest.mark.parametrize("form", ["csv", "parquet", "zarr"])
def test_an_input_that_workers_lack_is_read_by_the_client(form, client, private, read, expression, samples, tmp_path):
    theirs = client.submit(os.getcwd, pure=False).result()
    if form == "csv":  # They have another file of that name.
        save(expression + 1, form, f"{theirs}/{form}")
    assert_holds(read(save(expression, form, f"{private}/{form}"), scratch=tmp_path), expression, samples)


def test_scratch_that_workers_lack(client, private, read, expression, samples, tmp_path):
    path = save(expression, "csv", tmp_path / "a")
    with pytest.raises(InputError, match=r"all workers see.*scratch="):
        read(path, scratch=f"{private}/scratch")
    assert not os.listdir(tmp_path / "scratch")
    import_cohort(path, samples, PHENOTYPES, COVARIATES, out=f"{private}/cohort")
    with pytest.raises(InputError, match="a worker does not see it"):
        open_cohort(f"{private}/cohort").compute()
    assert_holds(open_cohort(tmp_path / "cohort"), expression, samples)
    counts = (expression**2).round()
    held = read(xr.DataArray(counts).chunk(4).persist(), transform="counts", scratch=f"{private}/scratch")
    assert_array_equal(held.expression, read(counts, transform="counts").expression)


def test_the_command_connects_after_the_cheap_checks_and_before_it_reads(
    expression, samples, tmp_path, monkeypatch, pieces_read_here
):
    connections = []

    @contextmanager
    def connected(*_):
        connections.append(len(pieces_read_here))
        yield

    monkeypatch.setattr(Placement, "connected", connected)
    files = [
        f"--expression={save(expression, 'csv', tmp_path / 'a')}",
        f"--samples={save(samples, 'csv', tmp_path / 's')}",
    ]
    for command in ("run", "import"):
        for mistake in (
            ["--phenotypes=absent"],
            ["--phenotypes=size:count"],
            ["--phenotypes=size", "--samples=absent"],
        ):
            assert main([command, *files, *mistake, "--slurm-jobs=2", f"--out={tmp_path / 'out'}"]) == 2
    assert not connections
    assert main(["import", *files, "--phenotypes=size", "--slurm-jobs=2", f"--out={tmp_path / 'out'}"]) == 0
    assert connections == [0]
    assert pieces_read_here


@pytest.mark.parametrize("form", ["indexed", "turned", "text", "long", "first part empty"])
def test_a_dask_dataframe(form, client, read, expression, samples, tmp_path):
    import dask.dataframe as dd

    if form == "text":
        frame = dd.read_csv(save(expression.rename_axis("gene"), "csv", tmp_path / "a"), blocksize=300)
    elif form == "long":
        rows = expression.rename_axis("gene").melt(var_name="sample", ignore_index=False).reset_index()
        frame = dd.from_pandas(rows, 3)
    else:
        frame = dd.from_pandas(expression.T if form == "turned" else expression, 3)
    if form == "first part empty":
        frame, expression = frame[frame.index > "GENE3"], expression[4:]
    assert_holds(read(frame), expression, samples)


def test_numbers_that_name_the_genes_of_a_dask_dataframe_may_repeat(read, expression):
    import dask.dataframe as dd

    frame = expression.set_axis([7150, 7150, *range(7152, 7159)])
    xr.testing.assert_equal(read(dd.from_pandas(frame, 3)).expression, read(frame).expression)


def test_faults_of_a_dask_dataframe(read, expression):
    import dask.dataframe as dd

    frame = dd.from_pandas(expression.astype(str).mask(expression == expression.iloc[7, 5], "low"), 3)
    with pytest.raises(InputError, match=r'"GENE7" \(data row 8\) in sample MB-005 is "low"'):
        read(frame)
    with pytest.raises(InputError, match="empty DataFrame"):
        read(frame[frame.index > "Z"])
    random = np.random.default_rng(0)
    shuffled = dd.from_map(lambda _: expression.T.sample(frac=1, random_state=random), [0], meta=expression.T[:0])
    with pytest.raises(InputError, match="another order"):
        read(shuffled)


def test_reading_a_file_does_not_import_dask_dataframe(expression, samples, tmp_path):
    code = "import afdask, sys; afdask.read_cohort(*sys.argv[1:]); sys.exit('dask.dataframe' in sys.modules)"
    files = [save(expression, "csv", tmp_path / "a"), save(samples, "csv", tmp_path / "s")]
    subprocess.run([sys.executable, "-c", code, *files, "size"], check=True)
