"""Calls that run at the same time, in one store or as tasks of one cluster, and inputs whose reading kills a worker."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import afdask
from afdask.errors import WorkerError
from afdask.runtime.local import local_client
from tests.cohorts import small_cohort
from tests.runtime.test_workers import cluster_of

quick = partial(afdask.associate, permutations=20, refine=False)


def stored_null(store):
    return xr.open_zarr(store / "null.zarr", consolidated=False)["null"].values


def test_two_calls_with_one_store_keep_their_own_nulls(tmp_path):
    """A second call starts and ends between any two graphs of the first."""
    cohort, store, others = small_cohort(), tmp_path / "both", []

    def followed_by_another_call(graph, keys, **_):
        found = dask.get(graph, keys)
        with dask.config.set(scheduler="synchronous"):
            others.append(quick(cohort, seed=1, store=store))
        return found

    with dask.config.set(scheduler=followed_by_another_call):
        found = quick(cohort, store=store)
    xr.testing.assert_identical(found, quick(cohort, store=tmp_path / "alone"))
    xr.testing.assert_identical(others[-1], quick(cohort, seed=1))
    np.testing.assert_array_equal(stored_null(store), stored_null(tmp_path / "alone"))


def test_calls_that_finish_together_leave_one_whole_null(tmp_path):
    cohort = small_cohort()
    with ThreadPoolExecutor(4) as calls:
        list(calls.map(lambda seed: quick(cohort, seed=seed, store=tmp_path / "all"), range(4)))
        list(calls.map(lambda seed: quick(cohort, seed=seed, store=tmp_path / str(seed)), range(4)))
    assert any(np.array_equal(stored_null(tmp_path / "all"), stored_null(tmp_path / str(seed))) for seed in range(4))
    assert os.listdir(tmp_path / "all") == ["null.zarr"]


def test_late_tasks_of_an_interrupted_call_do_not_reach_the_next(tmp_path):
    """The interrupted call's last graph runs once more, after each graph of the next call."""
    late, cohort = [], small_cohort()

    def interrupted(graph, keys, **_):
        late.append(partial(dask.get, graph, keys))
        found = late[-1]()
        if list(tmp_path.glob("store/**/null/0.0.0")):
            late.append({file: file.read_bytes() for file in tmp_path.glob("store/**/*") if file.is_file()})
            raise KeyboardInterrupt
        return found

    def followed_by_late_tasks(graph, keys, **_):
        found = dask.get(graph, keys)
        for file, content in late[-1].items():
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)
        late[-2]()
        return found

    with dask.config.set(scheduler=interrupted), pytest.raises(KeyboardInterrupt):
        quick(cohort, seed=1, store=tmp_path / "store")
    with dask.config.set(scheduler=followed_by_late_tasks):
        found = quick(cohort, store=tmp_path / "store")
    xr.testing.assert_identical(found, quick(cohort, store=tmp_path / "clean"))
    np.testing.assert_array_equal(stored_null(tmp_path / "store"), stored_null(tmp_path / "clean"))


def pvalues(seed):
    return quick(small_cohort(), seed=seed)["pvalue"].values


def test_more_calls_as_tasks_than_the_workers_have_threads():
    expected = list(map(pvalues, range(3)))
    with cluster_of(2):
        found = [future.result(timeout=60) for future in Client.current().map(pvalues, range(3))]
    np.testing.assert_array_equal(found, expected)


def dying(folder, times, block):
    if len(os.listdir(folder)) < times:
        (folder / str(os.getpid())).touch()
        os._exit(1)
    return block


def test_a_worker_that_dies_while_it_reads_a_lazy_input_is_retried_and_counted(tmp_path, monkeypatch):
    cohort = small_cohort()
    expected, lazy = quick(cohort), da.from_array(cohort["expression"].values)

    def deadly(times):
        expression = lazy.map_blocks(partial(dying, tmp_path, times), meta=lazy._meta)
        return cohort.assign(expression=cohort["expression"].copy(data=expression))

    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), local_client(1, None, False):
        xr.testing.assert_identical(quick(deadly(1)), expected)
        monkeypatch.setattr("afdask.runtime.compute.ALLOWED_FAILURES", 1)
        with pytest.raises(WorkerError, match=r"2 workers died on one task.*memory"):
            quick(deadly(99))
    assert len(os.listdir(tmp_path)) == 1 + 2
