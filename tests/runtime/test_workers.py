"""Clusters that grow, shrink and fail. Where it makes no difference, their workers are threads of this process."""

import logging
import os
import time
from contextlib import contextmanager
from functools import partial

import dask
import pytest
from distributed import Client, LocalCluster

from afdask.errors import InputError, WorkerError
from afdask.runtime import compute, schedulers
from afdask.runtime.local import local_client
from afdask.runtime.workspace import workspace
from tests.runtime.test_compute import mapped
from tests.support import wait_until


@contextmanager
def cluster_of(count, **options):
    settings = {"threads_per_worker": 1, "memory_limit": None, "silence_logs": logging.CRITICAL} | options
    with (
        LocalCluster(
            n_workers=count,
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            **settings,
        ) as cluster,
        Client(cluster),
    ):
        yield cluster


def grow(cluster, count):
    cluster.scale(count)
    wait_until(lambda: len(Client.current().nthreads()) == count, "the workers")


def test_an_adaptive_cluster_grows_from_no_workers_and_again_between_steps(caplog):
    with cluster_of(0) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=2)
        with workspace(None, 1, 1):
            assert mapped(abs, [-1, -2]) == [1, 2]
            wait_until(lambda: not cluster.workers, "the cluster to shrink")
            assert mapped(abs, [-3]) == [3]
    assert "Waiting for the first worker" in caplog.text


def test_each_worker_writes_one_probe_of_its_own_as_it_joins():
    with cluster_of(2) as cluster, workspace(None, 1, 1) as work:
        assert len(work.folder.names()) == 1 + 2
        grow(cluster, 3)
        mapped(abs, range(20))
        assert len(work.folder.names()) == 1 + schedulers.cores() == 1 + 3


@pytest.mark.parametrize("fault", ["version", "memory", "folder"])
def test_a_late_worker_that_cannot_do_the_work_is_refused_before_any_result_is_taken(fault, monkeypatch):
    taken = []
    with cluster_of(1) as cluster, workspace(None, 1, 10**12) as work:
        if fault == "version":
            monkeypatch.setattr("afdask.__version__", "0.0.1")
        elif fault == "memory":
            cluster.new_spec["options"] |= {"memory_limit": "3GB", "nthreads": 2}
        else:
            (work.folder / "probe").remove()
        grow(cluster, 2)
        message = {"version": "has afdask 0.0.1", "memory": "or fewer threads", "folder": "cannot read and write"}
        with pytest.raises(InputError, match=message[fault]):
            mapped(abs, range(4), lambda *result: taken.append(result))
    assert not taken


def die_at_first(folder, times, item):
    if item == 1 and len(os.listdir(folder)) < times:
        (folder / str(os.getpid())).touch()
        os._exit(1)
    return item


def test_tasks_outlast_an_impatient_scheduler_but_not_for_ever(tmp_path, monkeypatch):
    monkeypatch.setattr(compute, "ALLOWED_FAILURES", 2)
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), local_client(1, None, False):
        assert mapped(partial(die_at_first, tmp_path, 2), [1, 2, 3]) == [1, 2, 3]
        with pytest.raises(WorkerError, match=r'3 workers died on one task of "test".*memory'):
            mapped(partial(die_at_first, tmp_path, 99), [1])


def test_a_scheduler_that_goes_away():
    hasty = dask.config.set({"distributed.comm.timeouts.connect": "2s"})
    with hasty, cluster_of(1) as cluster, pytest.raises(WorkerError, match="went away"):
        mapped(time.sleep, [0.05] * 20, lambda *_: cluster.sync(cluster.scheduler.close))


def test_the_setting_that_a_closed_client_left_behind_means_threads():
    with dask.config.set(scheduler="dask.distributed", num_workers=3):
        assert mapped(abs, [-1]) == [1]
        assert (schedulers.cores(), compute.is_remote()) == (3, False)
