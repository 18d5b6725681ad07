"""Start or reach the cluster that the command line names."""

import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from afdask.errors import InputError, logger
from afdask.runtime.local import local_client

if TYPE_CHECKING:
    from afdask.storage.location import Location

# How Dask's warning begins on a host with no default route, such as most compute nodes, where nothing is amiss.
NO_ROUTE_WARNING = "Couldn't detect a suitable IP address"


@dataclass(frozen=True)
class Placement:
    """The command line's options for where tasks run. If none is set, tasks run on this process's threads."""

    workers: int | None = None
    memory_limit: str | None = None
    scheduler: str | None = None
    scheduler_file: str | None = None
    slurm_jobs: int | None = None
    slurm_skip_mem: bool = False
    dashboard: bool = False

    def __post_init__(self) -> None:
        named = ("workers", "scheduler", "scheduler_file", "slurm_jobs")
        given = [f"--{name.replace('_', '-')}" for name in named if getattr(self, name) is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} each say where the work runs. Give one of them.")
        if self.memory_limit is not None and self.workers is None and self.slurm_jobs is None:
            raise InputError(
                "--memory-limit is the limit of each worker that afdask starts. Add --workers or --slurm-jobs."
            )
        if self.slurm_skip_mem and self.slurm_jobs is None:
            raise InputError("--slurm-skip-mem changes the jobs of --slurm-jobs. Add that, or leave it out.")
        if self.dashboard and not (self.scheduler or self.scheduler_file or find_spec("bokeh")):
            raise InputError('--dashboard needs bokeh. Install afdask with its "dashboard" extra.')

    @property
    def memory_bytes(self) -> int | None:
        if self.memory_limit is None:
            return None
        from dask.utils import parse_bytes

        try:
            size = parse_bytes(self.memory_limit)
        except ValueError:
            size = 0
        if size <= 0:
            raise InputError(f'--memory-limit is "{self.memory_limit}", but must be a size such as 2GB.')
        return int(size)

    @property
    def is_local_cluster(self) -> bool:
        """Whether workers are started on this machine. A dashboard needs a cluster, so it starts them by itself."""
        is_elsewhere = self.scheduler or self.scheduler_file or self.slurm_jobs
        return self.workers is not None or (self.dashboard and not is_elsewhere)

    @contextmanager
    def connected(self, scratch: "Location | None" = None) -> Iterator[None]:
        """Make the cluster's Client the active one. `scratch` may hold a SLURM cluster's temporary credentials."""
        if self == Placement():
            yield
            return
        import dask

        from afdask.runtime.workers import ALLOWED_FAILURES

        patience = dask.config.set({"distributed.scheduler.allowed-failures": ALLOWED_FAILURES})
        warnings.filterwarnings("ignore", NO_ROUTE_WARNING, RuntimeWarning)
        with patience, self._client(scratch) as client:
            if self.dashboard and client.cluster is None:
                logger.info("Dashboard, if that scheduler serves one: %s", client.dashboard_link)
            elif self.dashboard:
                logger.info("Dashboard: http://127.0.0.1:%d/status", client.scheduler_info()["services"]["dashboard"])
            yield

    def _client(self, scratch: "Location | None") -> Any:
        if self.slurm_jobs is not None:
            from afdask.runtime.slurm import slurm_client

            return slurm_client(self.slurm_jobs, self.memory_bytes, self.slurm_skip_mem, self.dashboard, scratch)
        if self.is_local_cluster:
            return local_client(self.workers, self.memory_bytes, self.dashboard)
        return self._existing_client()

    def _existing_client(self) -> Any:
        import dask
        from dask.utils import parse_timedelta
        from distributed import Client

        from afdask.storage.location import redact

        # Dask would wait for a missing scheduler file for ever.
        deadline = time.monotonic() + parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
        while self.scheduler_file is not None and not os.path.isfile(self.scheduler_file):
            if time.monotonic() > deadline:
                raise InputError(f"{self.scheduler_file}: the scheduler file did not appear. Check its path.")
            time.sleep(0.1)
        try:
            return Client(self.scheduler, scheduler_file=self.scheduler_file)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {redact(self.scheduler or self.scheduler_file or '')} "
                f"({type(error).__name__}). Check the address, and that the scheduler is running."
            ) from None
