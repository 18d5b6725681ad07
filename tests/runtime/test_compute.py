import operator
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask
import dask.array as da
import psutil
import pytest
import xarray as xr
from dask.callbacks import Callback
from dask.diagnostics import Profiler
from dask.utils import key_split
from threadpoolctl import threadpool_info, threadpool_limits

import afdask
from afdask.runtime.compute import compute, is_remote
from afdask.runtime.graphs import combined, task, tasks
from tests.cohorts import small_cohort


def blas_threads(_=None):
    return min(library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas")


def mapped(function, items, receive=None):
    return compute("Test", tasks("Test", function, [(item,) for item in items]), receive)


def test_collections_of_any_kind_are_one_graph():
    parts = tasks("Test", abs, [(-number,) for number in range(20)])
    chunks = list(da.arange(20, chunks=2).to_delayed())
    lazy = [combined("Test", operator.add, parts), parts[3], parts[3], da.ones(4).sum(), task("Test", len, chunks)]
    graphs = []
    with Callback(start=graphs.append):
        assert compute("Test", lazy) == [190, 3, 3, 4, 10] and len(graphs) == 1


def test_a_stage_within_a_task_stays_in_its_thread():
    assert mapped(lambda _: set(mapped(place, range(4))) == {place(0)} and not is_remote(), range(3)) == [True] * 3


def test_tasks_get_one_blas_thread_and_the_caller_keeps_its_own():
    with threadpool_limits(2, user_api="blas"):
        before = blas_threads()
        assert mapped(blas_threads, range(4)) == [1] * 4
        assert blas_threads() == before


def test_an_interrupt_stops_the_tasks():
    ran = []

    def interrupt(*_):
        raise KeyboardInterrupt

    with dask.config.set(num_workers=2), pytest.raises(KeyboardInterrupt):
        mapped(ran.append, range(1000), interrupt)
    assert len(ran) < 10
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("afdask")]


def test_callbacks_see_every_task_under_the_name_of_its_step():
    with Profiler() as profiler:
        compute("Test", [combined("Null counts", operator.add, tasks("Null counts", abs, [(1,)] * 9))])
    names = [key_split(each.key) for each in profiler.results]
    assert [names.count(f"null_counts{role}") for role in ("", "-combine")] == [9, 3]
    with Profiler() as profiler:
        afdask.associate(small_cohort(), refine=False)
    assert {"marginal_tests", "null", "counts", "tally"} <= {key_split(each.key) for each in profiler.results}
    assert not Callback.active


def test_results_arrive_as_they_finish():
    made, arrived = [], []
    with dask.config.set(scheduler="synchronous"):
        mapped(made.append, range(9), lambda index, _: arrived.append((index, len(made))))
    assert arrived == [(index, count) for count, index in enumerate(made, 1)]


def place(_):
    return os.getpid(), threading.current_thread().name.split("_")[0]


def test_tasks_run_where_dask_is_set_to_run_them():
    def places(**settings):
        with dask.config.set(**settings):
            return {*mapped(place, range(4)), *mapped(place, range(4))}, is_remote()

    assert places(scheduler="synchronous") == places(scheduler=dask.get) == ({place(0)}, False)
    with ThreadPoolExecutor(2, "users") as pool:
        assert places(scheduler=pool) == places(scheduler="threads", pool=pool) == ({(os.getpid(), "users")}, False)
    with ProcessPoolExecutor(1, dask.multiprocessing.get_context()) as pool:
        assert places(scheduler=pool) == ({pool.submit(place, 0).result()}, True)
    with pytest.raises(ValueError, match="Expected one of"):
        places(scheduler="thread")


def test_processes_and_a_get_function_give_the_result_of_threads():
    def without_callbacks(graph, keys):
        calls.append(keys)
        return dask.get(graph, keys, callbacks=[])

    cohort, calls = small_cohort(), []
    expected = afdask.associate(cohort, refine=False)
    with dask.config.set(scheduler=without_callbacks):
        xr.testing.assert_identical(afdask.associate(cohort, refine=False), expected)
    with dask.config.set(scheduler="processes", num_workers=1), Callback(posttask=lambda *task: pids.add(task[-1])):
        pids = set()
        xr.testing.assert_identical(afdask.associate(cohort, refine=False), expected)
    assert len(calls) == 5 and len(pids) == 1 and os.getpid() not in pids
    assert not psutil.pid_exists(pids.pop())
