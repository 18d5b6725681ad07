"""Results on clusters of processes, with workers that die, join and retire."""

import json
import os
import shutil
import signal
import warnings
from dataclasses import replace
from pathlib import Path
from urllib.parse import urlsplit
from urllib.request import ProxyHandler, build_opener

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import xarray as xr
from dask.utils import key_split
from distributed import Client, WorkerPlugin

import afdask
from afdask.association import settings
from afdask.cli import main
from afdask.runtime import workers
from afdask.runtime.cluster import Placement
from afdask.runtime.schedulers import current_client
from afdask.storage.checkpoints import Checkpoints
from tests.cohorts import small_cohort
from tests.jobs import finish, saved_replicates
from tests.promises.rounding import assert_pvalues_close, assert_weights_close
from tests.runtime.test_compute import mapped
from tests.support import free_port, wait_until

STAGES = (
    *("marginal_tests", "null", "bounds", "counts", "sorted_runs", "merges", "tally"),
    *("refining", "bootstrap_draws", "replicate_tests", "patterns"),
)


@pytest.fixture(scope="module")
def cluster():
    with Placement(workers=2).connected():
        yield Client.current().cluster


@pytest.fixture
def client(cluster):
    client = Client.current()
    cluster.scale(2)
    # Dask's wait_for_workers would drop a dying worker from a table in which the cluster later looks for it.
    wait_until(lambda: len(client.nthreads()) >= 2, "two workers")
    return client


@pytest.fixture
def out_of_core(monkeypatch):
    """Chunks so small that the null is spilled and merged."""
    of = settings.Settings.of
    sizes = settings.ChunkSizes(tile_rows=2**16, run_rows=2**17)
    monkeypatch.setattr(settings.Settings, "of", lambda *a, **k: replace(of(*a, **k), chunk_sizes=sizes))


def every_step(cohort):
    tested = afdask.associate(cohort, "afz")
    null = np.random.default_rng(0).random((5, *tested["weight"].shape))
    return [
        afdask.find_modules(afdask.bootstrap(cohort, afdask.associate(cohort), 4)),
        afdask.bootstrap(cohort, tested, 2),
        afdask.combine(tested["marginal_pvalue"], null),
        afdask.compare(cohort.isel(phenotype=[0]), refine=False),
        afdask.check_calibration(cohort, 2, permutations=5),
    ]


def test_results_are_identical_on_threads_and_on_processes(client):
    cohort = small_cohort(2300, 80, gaps=0.1, module_size=30)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*large graph")
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "100kB"}):
            on_two = every_step(cohort)
    client.cluster.scale(1)
    wait_until(lambda: len(client.nthreads()) == 1, "a worker to leave")
    on_one = every_step(cohort.chunk(gene=500))
    for threads in (1, 2):
        with dask.config.set(num_workers=threads, scheduler="threads"):
            for local, one, two in zip(every_step(cohort), on_one, on_two, strict=True):
                xr.testing.assert_identical(local, one)
                xr.testing.assert_identical(local, two)


def test_a_worker_killed_in_each_stage(job, client, tmp_path, out_of_core):
    """Against an undisturbed run in the same chunks: other shapes round differently on some processors."""

    class Killer(WorkerPlugin):
        """Kills the first worker that starts a task of each stage."""

        def transition(self, key, start, finish, **_):
            stage = Path(tmp_path, f"killed-in-{key_split(key)}")
            if finish == "executing" and key_split(key) in stages and not stage.exists():
                stage.touch()
                os.kill(os.getpid(), signal.SIGKILL)

    stages, arguments = STAGES, [*job.arguments, "--bootstraps", "2"]
    assert main([*arguments, "--out", str(tmp_path / "unbroken")]) == 0
    client.register_plugin(Killer(), name="killer")
    try:
        assert main([*arguments, "--out", str(tmp_path / "out")]) == 0
    finally:
        client.unregister_worker_plugin("killer")
    assert sorted(file.name for file in tmp_path.glob("killed-in-*")) == sorted(
        f"killed-in-{stage}" for stage in STAGES
    )
    assert (tmp_path / "out/genes.tsv").read_bytes() == (tmp_path / "unbroken/genes.tsv").read_bytes()


def test_other_chunk_shapes_move_pvalues_by_a_few_null_rows_at_most(job, tmp_path, out_of_core):
    assert main([*job.arguments, "--bootstraps", "2", "--out", str(tmp_path / "out")]) == 0
    small, usual = afdask.open_result(tmp_path / "out"), afdask.open_result(job.out)
    assert_pvalues_close(small["pvalue"], usual["pvalue"], usual.sizes["gene"] * usual.attrs["permutations"])
    assert_weights_close(small["signed_weight"], usual["signed_weight"])
    assert_weights_close(small["pattern"], usual["pattern"][:2])


def test_workers_that_join_late_retire_and_die_among_the_replicates(job, client, tmp_path, monkeypatch):
    cluster, out, events = client.cluster, tmp_path / "out", []
    save = Checkpoints.save

    def disturb(*arguments):
        save(*arguments)
        done = len(saved_replicates(out))
        if done == 1:
            os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
        elif done == 8:
            client.retire_workers(list(client.nthreads())[:1])
            cluster.scale(3)
        events.append(done)

    monkeypatch.setattr(Checkpoints, "save", disturb)
    monkeypatch.setattr(workers, "notify", lambda _: events.append("waited") or cluster.scale(2))
    cluster.scale(0)
    wait_until(lambda: not (client.nthreads() or cluster.workers), "the workers to leave")
    assert main([*job.arguments, "--out", str(out)]) == 0
    assert {"waited", 1, 8} <= set(events)
    assert (out / "genes.tsv").read_bytes() == job.genes


def test_scheduler_options_reach_the_cluster(job, client, tmp_path):
    # Dask's write_scheduler_file fails while the workers' latest metrics have tuples as keys.
    (tmp_path / "scheduler.json").write_text(json.dumps({"address": client.scheduler.address}))
    for flag, value in (("--scheduler", client.scheduler.address), ("--scheduler-file", tmp_path / "scheduler.json")):
        before = client.cluster.scheduler.n_tasks
        finish(*job.arguments, "--out", tmp_path / flag, flag, value)
        assert client.cluster.scheduler.n_tasks > before + 40
        assert (tmp_path / flag / "genes.tsv").read_bytes() == job.genes


def test_a_client_in_the_configuration_is_used_and_threads_override_an_active_one(client):
    with Client(client.scheduler.address, set_as_default=False) as other:
        for setting in (other, other.get):
            with dask.config.set(scheduler=setting):
                assert current_client() is other
        with other.as_current():
            assert current_client() is other
    with dask.config.set(scheduler="threads"):
        assert mapped(lambda _: os.getpid(), [0]) == [os.getpid()]
    assert mapped(lambda _: os.getpid(), [0]) != [os.getpid()]


def test_the_dashboard_is_on_loopback_and_its_link_is_printed(caplog):
    with caplog.at_level("INFO", "afdask"), Placement(workers=1, dashboard=True).connected():
        link = urlsplit(caplog.messages[-1].removeprefix("Dashboard: "))
        assert b"bokeh" in build_opener(ProxyHandler({})).open(link.geturl()).read()
        sockets = [each.laddr for each in psutil.Process().net_connections() if each.status == "LISTEN"]
        assert {address.ip for address in sockets if address.port == link.port} == {link.hostname} == {"127.0.0.1"}


def test_a_scheduler_that_is_not_there(job, tmp_path):
    hasty = os.environ | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1s"}
    for place in (["--scheduler", f"tcp://127.0.0.1:{free_port()}"], ["--scheduler-file", tmp_path / "absent.json"]):
        assert "Check" in finish(*job.arguments, "--out", tmp_path / "out", *place, status=2, env=hasty).stderr


def test_workers_that_cannot_do_the_work_are_refused(client, tmp_path):
    cohort = small_cohort()
    client.run(exec, "import afdask; afdask.__version__ = '0.0.1'", {})
    with pytest.raises(afdask.InputError, match=r"has afdask 0\.0\.1, but this process has"):
        afdask.associate(cohort)
    client.run(exec, f"import afdask; afdask.__version__ = {afdask.__version__!r}", {})
    # Each process has a memory file system of its own, as each node has a /tmp.
    with pytest.raises(afdask.InputError, match="cannot read and write memory://"):
        afdask.associate(cohort, store="memory://store")
    frames = cohort["expression"].to_pandas(), cohort["phenotype_value"].to_pandas()
    stored = afdask.import_cohort(*frames, ["y1"], out=tmp_path / "cohort.zarr")
    shutil.rmtree(tmp_path / "cohort.zarr")
    with pytest.raises(afdask.InputError, match="removed while it was in use, or a worker does not see it"):
        afdask.associate(stored)
    unseen = da.from_delayed(dask.delayed(np.load)(tmp_path / "absent.npy"), cohort["expression"].shape, float)
    with pytest.raises(afdask.InputError, match="A worker cannot read the cohort's expression"):
        afdask.associate(cohort.assign(expression=cohort["expression"].copy(data=unseen)))
