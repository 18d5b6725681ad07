"""What clusters do to jobs, on real processes. Each run must end with the `genes.tsv` of an unbroken one."""

import os
import random
import re
import signal
import subprocess
import time
from functools import partial

import psutil
import pytest

import afdask
from afdask.storage.folder import claim
from tests.jobs import command, finish, saved_replicates, started
from tests.support import unavailable, wait_until

USUAL = re.compile(r"^(Note|Warning):|(done in|after) [\d.]+ s$")


def stamps(out):
    return {file.name: file.stat().st_mtime_ns for file in [*saved_replicates(out), *out.glob("checkpoints/tests.npz")]}


def test_killed_at_random_moments_and_run_again_with_other_workers(job, tmp_path):
    out, moments, kept = tmp_path / "out", random.Random(0), {}
    milestones = [
        ([], lambda: (out / "afdask.json").exists()),
        (["--workers", "2"], lambda: list(out.glob("scratch/*/*/*/null-*.zarr"))),
        (["--workers", "1"], lambda: len(saved_replicates(out)) > 3),
        ([], lambda: (out / "results.zarr").exists()),
    ]
    for placement, reached in milestones:
        with started(command(*job.arguments, "--out", out, *placement), tmp_path / "log"):
            wait_until(reached, "the next stage")
            time.sleep(moments.uniform(0, 0.1))
        with pytest.raises(afdask.InputError, match="unfinished"):
            afdask.open_result(out)
        assert stamps(out).items() >= kept.items()
        kept = stamps(out)
    assert "Reusing 40 of 40 replicates" in finish(*job.arguments, "--out", out, "--workers", "2").stderr
    assert stamps(out) == kept and (out / "genes.tsv").read_bytes() == job.genes
    assert not (out / "scratch").exists() and not list(out.rglob("*.partial"))


def test_files_that_a_killed_run_left_half_written_are_removed(tmp_path):
    with claim(tmp_path, "run") as folder:
        folder.record(parameters={})
    half_written = f".{'7b' * 16}.partial"
    own = [tmp_path / place / half_written for place in ("", "checkpoints", "figures")]
    others = [tmp_path / "notes.partial", tmp_path / "another run" / half_written]
    for file in own + others:
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(b"half")
    with claim(tmp_path, "run") as folder, folder.writing():
        pass
    assert set(tmp_path.rglob("*.partial")) == set(others)


def test_a_second_run_is_refused_and_all_listening_is_on_loopback(job, tmp_path):
    out = tmp_path / "out"
    with started(command(*job.arguments, "--out", out, "--workers", "2"), tmp_path / "log") as first:
        wait_until(lambda: saved_replicates(out), "a replicate")
        first.send_signal(signal.SIGSTOP)
        family = [psutil.Process(first.pid), *psutil.Process(first.pid).children(recursive=True)]
        listening = [link.laddr.ip for each in family for link in each.net_connections() if link.status == "LISTEN"]
        assert "in use by another run" in finish(*job.arguments, "--out", out, "--overwrite", status=2).stderr
        first.send_signal(signal.SIGCONT)
        assert first.wait(300) == 0
    assert set(listening) == {"127.0.0.1"}
    assert (out / "genes.tsv").read_bytes() == job.genes


@pytest.mark.parametrize(
    ("stop", "placement", "early"),
    [
        (signal.SIGTERM, [], False),
        (signal.SIGINT, ["--workers", "2"], False),
        (signal.SIGINT, ["--workers=2"], True),
    ],
    ids=["SIGTERM", "Ctrl-C", "Ctrl-C while the workers start"],
)
def test_a_stop_cleans_up_and_says_one_thing(job, tmp_path, stop, placement, early):
    """With a temporary folder as deep as SLURM's, whose path no socket could hold."""
    out, deep = tmp_path / "out", tmp_path / ("deep" * 30)
    deep.mkdir()
    arguments = command(*job.arguments, "--out", out, "--bootstraps", "5000", *placement)
    as_on_a_terminal = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    environment = os.environ | {"TMPDIR": str(deep)}
    with started(arguments, tmp_path / "log", env=environment, preexec_fn=as_on_a_terminal) as process:
        family = partial(psutil.Process(process.pid).children, recursive=True)
        wait_until(lambda: (len(family()) > 2 if early else saved_replicates(out)) or process.poll(), "the moment")
        os.killpg(process.pid, stop)
        assert process.wait(60) == 1
    said = [line for line in (tmp_path / "log").read_text().splitlines() if line and not USUAL.search(line)]
    assert said == ["Stopped. The same command goes on from what had finished."]
    assert sorted(entry.name for entry in out.glob("*")) == ([] if early else ["afdask.json", "checkpoints"])


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", disk], capture_output=True).returncode:
        unavailable("a small disk cannot be mounted without root")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("placement", [[], ["--workers", "1"]])
def test_a_full_disk_then_a_resume(job, small_disk, tmp_path, placement):
    out, filler = small_disk / "out", small_disk / "filler"
    with started(command(*job.arguments, "--out", out, *placement), tmp_path / "log") as process:
        wait_until(lambda: list(out.glob("scratch/*/*/*/null-*.zarr")) or saved_replicates(out), "the work to start")
        os.killpg(process.pid, signal.SIGSTOP)
        subprocess.run(["dd", "if=/dev/zero", f"of={filler}", "bs=4k"], capture_output=True)
        os.killpg(process.pid, signal.SIGCONT)
        assert process.wait(300) == 1
    log = (tmp_path / "log").read_text()
    assert "is full. Free some space and run the same command again" in log and "Traceback" not in log
    filler.unlink()
    finish(*job.arguments, "--out", out)
    assert (out / "genes.tsv").read_bytes() == job.genes
