"""`--slurm-jobs` and the sbatch script, on a head node and two compute nodes that have no default route."""

import re
import shlex
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.clusters.slurm import NODES, slurm_site
from tests.support import ROOT, wait_until


@pytest.fixture(scope="module")
def site(tmp_path_factory, job, gate):
    with slurm_site(tmp_path_factory.mktemp("slurm"), job, gate) as site:
        yield site


@pytest.fixture
def work(site, gate):
    """A new folder in the shared home, with the cohort in it."""
    folder = Path(tempfile.mkdtemp(dir=site.home))
    (folder / "cohort.zarr").symlink_to(site.home / "cohort.zarr")
    yield folder
    gate.reset()
    for log in (*folder.glob("log"), *folder.glob("slurm-*.out")):  # pytest shows this after a failure.
        print(f"--- {log.name}\n{log.read_text()[-3000:]}")
    site.clear()


@pytest.fixture
def running(site, work, job):
    """A context manager for the job on two SLURM jobs. On leaving, it must end with the genes of a run on threads."""

    @contextmanager
    def run(*options, out="study", **changes):
        arguments = ["afdask", "run", "--cohort", "cohort.zarr", *job.options, "--out", out, "--slurm-jobs", "2"]
        with site.head.start(*arguments, *options, log=work / "log", **site.configured(work, **changes)) as process:

            def wait(condition, what):
                found = wait_until(lambda: condition() or process.poll() is not None, what, 400, pause=0.1)
                assert process.poll() is None, f"the run ended before {what}"
                return found

            yield wait
            assert process.wait(400) == 0
        assert (work / out / "genes.tsv").read_bytes() == job.genes
        assert "Traceback" not in (work / "log").read_text()

    return run


def test_the_commands_of_the_manual(site, work, job):
    (work / "deploy").symlink_to(ROOT / "deploy")
    printed = ""
    for code in re.findall(r"^```sh\n(.*?)\n```", (ROOT / "docs/slurm.md").read_text(), re.M | re.S):
        script = shlex.join([*shlex.split(re.sub("^sbatch", "sbatch --wait", code)), *job.options])
        printed += site.head.run("sh", "-c", script, cwd=work).stderr
    for study in ("one-node-study", "slurm-study"):
        assert (work / study / "genes.tsv").read_bytes() == job.genes
    assert f"at {site.head.address}, on the interface eth0. To use another, set jobqueue.slurm.interface" in printed
    for text in (printed, *(log.read_text() for log in work.glob("slurm-*.out"))):
        assert "8.8.8.8" not in text and "RuntimeWarning" not in text
    assert not site.queued("PENDING,RUNNING")


def test_the_run_ends_without_a_node_whose_link_is_cut(site, running, gate):
    gate.hold(gate.TASK_WRITES_SCRATCH)
    with ExitStack() as until_the_end, running() as wait:
        victim = wait(gate.held, "a task to write")[0]["host"]
        until_the_end.enter_context(site.network.cut(site.hosts[victim]))
        gate.open()


def test_a_worker_that_comes_back_and_writes_corrupts_nothing(site, running, gate):
    """A worker is cut off in the middle of a write, and completes it after its task has gone to the other node."""
    gate.hold(gate.TASK_WRITES_SCRATCH)
    unaware = ["export DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP=900s"]  # Or the worker would notice, and end itself.
    with running(**{"job-script-prologue": unaware}) as wait:
        stale = wait(gate.held, "a task to write")[0]
        (other,) = set(NODES) - {stale["host"]}
        file, this_file = Path(stale["path"]), f" {re.escape(stale['path'])}$"

        def repeated():
            return [write for write in gate.held() if (write["host"], write["path"]) == (other, stale["path"])]

        with site.network.cut(site.hosts[stale["host"]]):
            gate.hold(this_file)
            (again,) = wait(repeated, "the other node to repeat the task")
        gate.hold(f"^{other} .*{this_file}")
        wait(file.exists, "the stale write")
        assert file.read_bytes() == Path(again["aside"]).read_bytes()
        gate.open()


def test_cancelled_jobs_are_replaced(site, running, gate, work):
    gate.hold(gate.TASK_WRITES_SCRATCH)
    with running("--slurm-skip-mem", out="a b; $(touch injected)", interface="eth0") as wait:
        busy = site.hosts[wait(gate.held, "a task to write")[0]["host"]]
        # Beside SLURM's daemons, other hosts can reach only the scheduler, and a worker and its nanny.
        for host, ours in ((site.head, 1), (busy, 2)):
            listening = host.run("ss", "--listening", "--tcp", "--processes", "--no-header").stdout.splitlines()
            assert len([line for line in listening if not re.search(r'127\.0\.0\.1|"slurm', line)]) == ours, listening
        first = site.queued()
        script = site.head.run("scontrol", "write", "batch_script", first[0], "-").stdout
        key = Path(shlex.split(script.partition("--tls-key")[2])[0])
        assert (key.stat().st_mode & 0o777, key.parent.stat().st_mode & 0o777) == (0o600, 0o700)
        site.head.run("scancel", *first)
        wait(lambda: not set(first) & set(site.queued()), "the jobs to end")
        gate.open()
    assert len(first) == 2 and "Replacing" in (work / "log").read_text()
    assert f"tls://{site.head.address}" in script and "--lifetime" in script and "#SBATCH --mem" not in script
    assert not key.exists() and not (work / "injected").exists()
    assert not site.queued("PENDING,RUNNING")


def test_slurms_reasons_are_shown_while_no_job_can_start(site, running, work):
    def shown(reason):
        return re.search(f"SLURM has not started . of 2 jobs. Its reason is: .*({reason})", (work / "log").read_text())

    site.head.run("scontrol", "update", "NodeName=node[1-2]", "State=DRAIN", "Reason=test")
    with running(queue="short") as wait:
        try:
            wait(lambda: shown("PartitionTimeLimit"), "the limit to be named")
            site.head.run("scontrol", "update", "PartitionName=short", "MaxTime=INFINITE")
            wait(lambda: shown("ReqNodeNotAvail|DOWN, DRAINED"), "the nodes to be named")
        finally:
            site.head.run("scontrol", "update", "NodeName=node[1-2]", "State=RESUME")


def test_workers_retire_before_their_wall_time_and_are_replaced(site, work):
    code = """if True:
        import time
        from distributed import Client
        from afdask.runtime.cluster import Placement

        with Placement(slurm_jobs=1).connected():
            seen = set()
            while len(seen) < 2:
                seen |= set(Client.current().nthreads())
                time.sleep(0.2)
    """
    site.head.run("python", "-c", code, **site.configured(work, walltime="00:00:12"))
    assert "worker-lifetime-reached" in min(work.glob("slurm-*.out"), key=lambda log: int(log.stem[6:])).read_text()


def test_a_passing_refusal_a_hidden_partition_and_the_sites_own_memory_request(site, work):
    """sbatch fails once. The job then starts so late that the queue is read first, by a user with filters set."""
    ordinary_user = "setpriv --reuid=65534 --regid=65534 --clear-groups"  # root sees every partition.
    programs = {
        "sbatch": 'mkdir tried 2>/dev/null && echo "Socket timed out" >&2 && exit 1\n/usr/bin/sbatch "$@"',
        "squeue": f'{ordinary_user} /usr/bin/squeue "$@" && touch asked',
    }
    for name, script in programs.items():
        (work / name).write_text(f"#!/bin/sh\n{script}\n")
        (work / name).chmod(0o755)
    late = ["until [ -e asked ]; do sleep 0.1; done"]
    changes = {"queue": "hidden", "job-extra-directives": ["--mem-per-cpu=1500M"], "job-script-prologue": late}
    options = site.configured(work, **changes)
    filters = {"SQUEUE_STATES": "FAILED", "SCANCEL_PARTITION": "main"}
    options["env"] |= {"PATH": f"{work}:{site.head.environment['PATH']}", **filters}
    code = """if True:
        import logging
        from distributed import Client
        from afdask.runtime.cluster import Placement

        logging.basicConfig(level="INFO")
        with Placement(slurm_jobs=1).connected():
            Client.current().submit(int).result()
    """
    printed = site.head.run("python", "-c", code, **options).stderr
    assert "tried again: Socket timed out" in printed and "Replacing" not in printed
    assert len(list(work.glob("slurm-*.out"))) == 1 and not site.queued("PENDING,RUNNING")


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"memory": "9TB"}, "add --slurm-skip-mem"), ({"job-script-prologue": ["exit 1"]}, "keep ending")],
)
def test_jobs_that_cannot_run_end_the_command(site, work, changes, message):
    arguments = ["afdask", "run", "--cohort", "cohort.zarr", "--out", "study", "--slurm-jobs", "1"]
    printed = site.head.run(*arguments, status=2, **site.configured(work, **changes)).stderr
    assert message in printed and "Traceback" not in printed
