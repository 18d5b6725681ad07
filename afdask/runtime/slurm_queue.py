"""Keep a number of workers' jobs in SLURM's queue."""

import os
import re
import subprocess
import threading
from collections import Counter
from typing import Any

from afdask.errors import InputError, counted, logger, notify

_LOOK_SECONDS = 2.0
_LONGEST_PAUSE_SECONDS = 30.0
_FAILED_ROUNDS = 3
_WAITING = {"PENDING", "REQUEUE_HOLD"}


def without_filters(program: str) -> list[str]:
    """Return the command for squeue or scancel, without the environment variables that would hide some jobs."""
    return ["env", *(f"-u{name}" for name in os.environ if name.startswith(f"{program.upper()}_")), program]


class JobKeeper:
    """A context that submits the jobs, and replaces any that retired, failed, were cancelled or were refused.

    It gives up only when no job is left, and the last few rounds have all come to nothing.
    """

    def __init__(self, cluster: Any, client: Any, jobs: int) -> None:
        self._cluster, self._client, self._jobs = cluster, client, jobs
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._refusal: str | None = None
        self._reasons: set[str] = set()
        self._ever_accepted = False
        self._failure: InputError | None = None

    def __enter__(self) -> None:
        self._submit()
        self._thread.start()

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        if self._failure is not None:
            raise self._failure from None

    def _submit(self) -> None:
        async def scale() -> None:
            self._cluster.scale(jobs=self._jobs)
            await self._cluster

        self._cluster.sync(scale)
        jobs = list(self._cluster.workers.values())
        self._ever_accepted |= any(job.job_id for job in jobs)
        refusal = next((job.refusal for job in jobs if not job.job_id), None)
        if refusal is not None and self._refusal is None:
            notify(f"sbatch refused a worker's job, and will be tried again: {refusal}")
        self._refusal = refusal

    def _watch(self) -> None:
        pause, failures = _LOOK_SECONDS, 0
        while not self._stop.wait(pause):
            connected = len(self._client.nthreads())
            if connected >= self._jobs:
                pause, failures = _LOOK_SECONDS, 0
                continue
            pause = min(1.5 * pause, _LONGEST_PAUSE_SECONDS)  # SLURM is asked seldom while jobs wait or are refused.
            jobs = dict(self._cluster.workers)
            queued = _queued() if self._ever_accepted else {}
            if queued is None:  # The controller is away, which says nothing about the jobs.
                continue
            self._explain([queued.get(job.job_id) for job in jobs.values()])
            gone = [name for name, job in jobs.items() if job.job_id not in queued]
            failures = 0 if connected else failures + len(gone)
            if failures > _FAILED_ROUNDS * self._jobs and len(gone) == len(jobs):
                self._failure = self._reason()
                self._client.close()  # Wakes the main thread, which is waiting for results.
                return
            if ended := sum(bool(jobs[name].job_id) for name in gone):
                logger.info("Replacing %s that ended", counted(ended, "SLURM job"))
                pause = _LOOK_SECONDS
            if gone:
                self._cluster.sync(self._cluster.scale_down, gone)
            self._submit()

    def _explain(self, reasons: list[str | None]) -> None:
        """Pass on each of SLURM's reasons for keeping jobs waiting, when it first appears."""
        waiting = Counter(filter(None, reasons))
        for reason in sorted(waiting.keys() - self._reasons):
            notify(
                f"SLURM has not started {waiting[reason]} of {counted(self._jobs, 'job')}. Its reason is: {reason}. "
                'The run uses the workers that it has, or waits for the first. "man squeue" explains each reason.'
            )
        self._reasons = set(waiting)

    def _reason(self) -> InputError:
        if self._refusal is not None:
            return InputError(
                f"sbatch keeps refusing a worker's job: {self._refusal} Correct jobqueue.slurm in Dask's "
                "configuration. If your site rejects --mem, add --slurm-skip-mem."
            )
        return InputError(
            "The workers' jobs keep ending before they reach the scheduler. Read their slurm-*.out logs, "
            "and check jobqueue.slurm.interface and job-script-prologue in Dask's configuration."
        )


def _queued() -> dict[str, str | None] | None:
    """Return the user's jobs in all partitions, each with its reason for waiting, or None if SLURM does not answer."""
    command = [*without_filters("squeue"), "--all", "--noheader", "--format=%i %T %r", f"--user={os.getuid()}"]
    answer = subprocess.run(command, capture_output=True, text=True, check=False)
    if answer.returncode != 0:
        return None
    rows = re.findall(r"^(\S+) (\S+) (.*)$", answer.stdout, re.M)
    return {job: reason if state in _WAITING and reason != "None" else None for job, state, reason in rows}
