"""What afdask asks of SLURM, without a SLURM. tests/clusters has the runs on a real one."""

import shutil
import socket
import subprocess
from pathlib import Path
from types import SimpleNamespace

import dask
import dask_jobqueue  # noqa: F401  (registers its configuration)
import psutil
import pytest

from afdask.errors import InputError
from afdask.runtime import slurm
from afdask.runtime.slurm import job_options, scheduler_host, walltime_seconds
from tests.jobs import PATH
from tests.support import ROOT


@pytest.mark.parametrize(
    ("text", "seconds"),
    [(90, 5400), ("10:30", 630), ("02:00:05", 7205), ("1-2", 93_600), ("1-2:03", 93_780), ("2-00:00:01", 172_801)],
)
def test_wall_times(text, seconds):
    assert walltime_seconds(text) == seconds


@pytest.mark.parametrize(
    ("given", "limit"),
    [({"SLURM_MEM_PER_CPU": "2000"}, "1500MiB"), ({"SLURM_MEM_PER_NODE": "8000"}, "3000MiB"), ({}, None)],
)
def test_the_sbatch_script_shares_out_either_request_for_memory(given, limit, tmp_path):
    (tmp_path / "afdask").symlink_to(shutil.which("echo"))
    environment = {"PATH": f"{tmp_path}:{PATH}", "SLURM_CPUS_PER_TASK": "2", **given}
    printed = subprocess.check_output(["bash", ROOT / "deploy/slurm/afdask.sbatch"], env=environment, text=True)
    assert printed.split() == ["run", "--workers", "2", *(["--memory-limit", limit] if limit else [])]


@pytest.mark.parametrize(
    ("directive", "variable", "skipped"),
    [
        ("--mem-per-cpu=2G", "", True),
        ("--mem-per-gpu 8G", "", True),
        ("--mem-bind=local", "", False),
        ("--exclusive", "2G", True),
    ],
)
def test_our_request_for_memory_gives_way_to_the_sites(directive, variable, skipped, monkeypatch):
    monkeypatch.setenv("SBATCH_MEM_PER_CPU", variable)
    with dask.config.set({"jobqueue.slurm.job-extra-directives": [directive]}):
        assert ("--mem=" in job_options(None, False, Path("x"))["job_directives_skip"]) == skipped


def test_the_lifetime_leaves_a_margin():
    with dask.config.set({"jobqueue.slurm.walltime": "01:00:00"}):
        assert job_options(None, False, Path("x"))["worker_extra_args"][-4:] == [
            "--lifetime",
            "3150s",
            "--lifetime-stagger",
            "90s",
        ]
    with dask.config.set({"jobqueue.slurm.walltime": "soon"}), pytest.raises(InputError, match="walltime"):
        job_options(None, False, Path("x"))


@pytest.mark.parametrize(
    ("dasks_choice", "chosen"), [("10.1.0.1", "10.1.0.1"), ("127.0.1.1", "10.0.0.1"), (None, "10.0.0.1")]
)
def test_the_scheduler_gets_an_address_that_other_nodes_can_reach(dasks_choice, chosen, monkeypatch):
    def get_ip():
        if dasks_choice is None:
            raise socket.gaierror
        return dasks_choice

    addresses = {"lo": "127.0.0.1", "unplugged": "10.9.0.1", "eth0": "10.0.0.1", "ib0": "10.1.0.1"}
    entries = {name: [SimpleNamespace(family=socket.AF_INET, address=address)] for name, address in addresses.items()}
    states = {name: SimpleNamespace(isup=name != "unplugged") for name in addresses}
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: entries)
    monkeypatch.setattr(psutil, "net_if_stats", lambda: states)
    monkeypatch.setattr(slurm, "get_ip", get_ip)
    assert scheduler_host({}) == {"host": chosen}
    assert scheduler_host({"interface": "ib0"}) == scheduler_host({"host": "head"}) == {}
    with dask.config.set({"jobqueue.slurm.interface": "ib1"}), pytest.raises(InputError, match="only lo, eth0, ib0"):
        scheduler_host({})
