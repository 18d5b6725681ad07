"""Workers as SLURM jobs, through dask-jobqueue: on TLS, retired before their wall time, and replaced."""

import logging
import os
import re
import shlex
import shutil
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
import psutil
from distributed import Client, Security, Status
from distributed.utils import get_ip

from afdask.errors import InputError, logger
from afdask.runtime.cluster import NO_ROUTE_WARNING
from afdask.runtime.local import LOOPBACK_ANY_PORT
from afdask.runtime.slurm_queue import JobKeeper, without_filters
from afdask.storage.location import Location

_DEFAULT_MEMORY = 2_000_000_000
_WALLTIME = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?")
_OTHER_MEMORY_REQUEST = re.compile(r"--mem(-per-cpu|-per-gpu)?[= ]")


def walltime_seconds(walltime: Any) -> int:
    """Return the seconds of a time limit, in any of sbatch's spellings."""
    match = _WALLTIME.fullmatch(str(walltime).strip())
    if match is None:
        raise InputError(f'jobqueue.slurm.walltime is "{walltime}", but must be a time such as "02:00:00".')
    days, *parts = match.groups()
    units = (3600, 60, 1) if days or parts[2] else (60, 1, 0)
    return int(days or 0) * 86400 + sum(int(part or 0) * unit for part, unit in zip(parts, units, strict=True))


def job_options(memory: int | None, skip_mem: bool, credentials: Path) -> dict[str, Any]:
    """Return the options that afdask adds to the user's dask-jobqueue configuration, with paths quoted for a script."""

    def configured(name: str) -> Any:
        return dask.config.get(f"jobqueue.slurm.{name}")

    extra = [*configured("worker-extra-args"), "--no-dashboard", "--dashboard-address", LOOPBACK_ANY_PORT]
    for flag, name in (("--tls-ca-file", "certificate"), ("--tls-cert", "certificate"), ("--tls-key", "key")):
        extra += [flag, shlex.quote(str(credentials / name))]
    seconds = walltime_seconds(configured("walltime"))
    if seconds and not any(str(argument).startswith("--lifetime") for argument in extra):
        margin = min(max(seconds // 10, 30), 600, seconds // 2)
        extra += ["--lifetime", f"{seconds - margin - margin // 4}s", "--lifetime-stagger", f"{margin // 4}s"]
    # sbatch takes one request for memory, so ours gives way to the site's.
    directives = [*(configured("job-extra-directives") or ()), *(configured("job-script-prologue") or ())]
    skip_mem |= any(_OTHER_MEMORY_REQUEST.match(line.removeprefix("#SBATCH").strip()) for line in directives)
    skip_mem |= any(os.environ.get(f"SBATCH_MEM_PER_{unit}") for unit in ("CPU", "GPU"))
    python = configured("python") or shlex.quote(sys.executable)
    return {
        "cores": configured("cores") or 1,
        "memory": f"{memory}B" if memory else configured("memory") or f"{_DEFAULT_MEMORY}B",
        "processes": 1,  # The kernels release the GIL, so one process uses all of a job's cores.
        "python": f"{python} -W {shlex.quote(f'ignore:{NO_ROUTE_WARNING}')}",
        "worker_extra_args": extra,
        "job_directives_skip": [*configured("job-directives-skip"), *(["--mem="] if skip_mem else [])],
        "scheduler_options": {"dashboard_address": LOOPBACK_ANY_PORT, **configured("scheduler-options")},
    }


def scheduler_host(scheduler_options: dict[str, Any]) -> dict[str, str]:
    """Choose and announce the address at which workers reach the scheduler, unless the user has chosen one.

    It is the address of the default route, or else that of the host's name. Where that is loopback, which no other
    node can reach, it is the address of the first interface that is up.
    """
    if scheduler_options.keys() & {"host", "contact_address"}:
        return {}
    is_up = {name for name, state in psutil.net_if_stats().items() if state.isup}
    interfaces = {
        entry.address: name
        for name, entries in psutil.net_if_addrs().items()
        for entry in entries
        if entry.family == socket.AF_INET and name in is_up
    }
    if named := scheduler_options.get("interface") or dask.config.get("jobqueue.slurm.interface"):
        if named not in interfaces.values():
            raise InputError(
                f'jobqueue.slurm in Dask\'s configuration names the interface "{named}", but this host has '
                f"only {', '.join(dict.fromkeys(interfaces.values()))}. Name one that the compute nodes share with it."
            )
        return {}
    candidates = list(interfaces)
    with suppress(OSError):  # The host's name may not resolve.
        candidates.insert(0, get_ip())
    address = next((each for each in candidates if each in interfaces and not each.startswith("127.")), "127.0.0.1")
    logger.info(
        "Workers will reach this command at %s, on the interface %s. To use another, set jobqueue.slurm.interface in "
        "Dask's configuration.",
        address,
        interfaces[address],
    )
    return {"host": address}


@contextmanager
def slurm_client(
    jobs: int, memory: int | None, skip_mem: bool, dashboard: bool, scratch: Location | None
) -> Iterator[Client]:
    """Yield a Client whose workers are SLURM jobs. So many `jobs` are kept in the queue, and cancelled on leaving."""
    try:
        import cryptography  # noqa: F401
        from dask_jobqueue.slurm import SLURMCluster, SLURMJob
    except ImportError:
        raise InputError('--slurm-jobs needs dask-jobqueue and cryptography. Install the "slurm" extra.') from None
    if shutil.which("sbatch") is None:
        raise InputError("--slurm-jobs needs SLURM's sbatch, which is not on the PATH. Run it on a login node.")

    class QuotedJob(SLURMJob):
        """dask-jobqueue would put the credentials' paths in the script unquoted, so `job_options` does it."""

        cancel_command = shlex.join(without_filters("scancel"))

        def __init__(self, *arguments: Any, security: Any = None, **options: Any) -> None:
            super().__init__(*arguments, **options)

        async def start(self) -> None:
            try:
                await super().start()
            except RuntimeError as error:  # The keeper tries again.
                self.refusal = " ".join(str(error).rpartition("stderr:")[2].split())
                self.status = Status.running  # As a job that has left the queue is, until it is replaced.

    with _credentials(scratch) as (folder, security):
        options: dict[str, Any] = job_options(memory, skip_mem, folder) | {"job_cls": QuotedJob}
        options["scheduler_options"] |= scheduler_host(options["scheduler_options"])
        if dashboard:
            options["scheduler_options"] |= {"dashboard_address": LOOPBACK_ANY_PORT}
        cluster = SLURMCluster(security=security, silence_logs=logging.CRITICAL, **options)
        with cluster, Client(cluster) as client, JobKeeper(cluster, client, jobs):
            yield client


@contextmanager
def _credentials(scratch: Location | None) -> Iterator[tuple[Path, Security]]:
    """Yield a folder with a new TLS key and certificate, and Dask's settings for them.

    Only the user can open the folder, and it lies where the compute nodes see it.
    """
    parent = dask.config.get("jobqueue.slurm.shared-temp-directory")
    if parent is not None:
        parent = os.path.expanduser(os.path.expandvars(parent))
    else:
        parent = scratch.address if scratch is not None and scratch.is_local else os.getcwd()
    os.makedirs(parent, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".afdask-tls-", dir=parent) as name:
        folder, fresh = Path(name).absolute(), Security.temporary()
        files = {"cert": folder / "certificate", "key": folder / "key"}
        for kind, file in files.items():
            file.touch(mode=0o600)
            file.write_text(getattr(fresh, f"tls_worker_{kind}"))
        roles = ("client", "scheduler", "worker")
        paths = {f"tls_{role}_{kind}": str(file) for role in roles for kind, file in files.items()}
        yield folder, Security(require_encryption=True, tls_ca_file=str(files["cert"]), **paths)
