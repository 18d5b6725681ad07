"""Check that a cluster's workers can do the work, as they join."""

import uuid
from typing import Any

from afdask.errors import InputError, counted, notify, option, size_text
from afdask.storage.location import Location
from afdask.version import __version__

# Workers of a batch system die for reasons of their own, so their tasks deserve more tries than Dask's 3.
ALLOWED_FAILURES = 10
# Evaluated on each worker. It is text, so that it also runs where afdask is absent or differs.
_ASK_VERSION = "__import__('afdask').__version__"
# A worker with the libraries and the compiler loaded, and the share of its limit at which Dask pauses it.
_IDLE_BYTES = 350_000_000
_PAUSE_AT = 0.8


class WorkerChecks:
    """The checks that refuse a worker with another version of afdask, too little memory, or no access to `folder`."""

    def __init__(self, client: Any, folder: Location, task_bytes: int, keyword: str) -> None:
        self._client, self._folder, self._task_bytes, self._keyword = client, folder, task_bytes, keyword
        self._passed: set[str] = set()
        (folder / "probe").write_bytes(b"probe")
        if not client.nthreads():
            notify("Waiting for the first worker to join the cluster.")
            client.submit(int, key=f"first_worker-{uuid.uuid4().hex}").result()  # Adaptive clusters grow for tasks.
        self.check_new()

    def check_new(self) -> None:
        """Check the workers that have joined since the last call."""
        new = [address for address in self._client.nthreads() if address not in self._passed]
        if not new:
            return
        for address, version in self._ask(new, eval, _ASK_VERSION, {}).items():
            if version != __version__:
                holds = "cannot import afdask" if isinstance(version, BaseException) else f"has afdask {version}"
                raise InputError(
                    f"The worker at {address} {holds}, but this process has afdask {__version__}. "
                    "Install the same version on the workers, and start them again."
                )
        for worker in self._client.scheduler_info(n_workers=-1)["workers"].values():
            require_memory(worker["memory_limit"], worker["nthreads"], self._task_bytes)
        for address, answer in self._ask(new, _probe, self._folder).items():
            if isinstance(answer, BaseException):
                raise InputError(
                    f"The worker at {address} cannot read and write {self._folder} ({answer}). Choose a place "
                    f"that all workers see, such as a shared file system or s3://, with {self._keyword}= in Python or "
                    "--out and --scratch on the command line."
                )
            self._passed.add(address)

    def _ask(self, workers: list[str], function: Any, *arguments: Any) -> dict[str, Any]:
        """Call `function` on the workers, and return each one's answer or exception. A worker that died is left out."""
        from distributed.comm import CommClosedError

        answers = self._client.run(function, *arguments, workers=workers, on_error="return")
        gone = (CommClosedError, ConnectionError, TimeoutError)
        return {
            address: answer
            for address, answer in answers.items()
            if not isinstance(answer, gone) and type(answer) is not OSError
        }


def worker_bytes(threads: int, task_bytes: int) -> int:
    """Return the least memory limit under which Dask never pauses a worker with so many threads."""
    return int((_IDLE_BYTES + threads * task_bytes) / _PAUSE_AT)


def require_memory(limit: int | None, threads: int, task_bytes: int) -> None:
    """Refuse a worker's memory limit that is too low for its tasks. A worker without a limit is accepted."""
    needed = worker_bytes(threads, task_bytes)
    if limit and limit < needed:
        fewer = ", or fewer threads" if threads > 1 else ""
        raise InputError(
            f"A worker with {counted(threads, 'thread')} needs about {size_text(needed)} for this analysis, "
            f"but its memory limit is {size_text(limit)}. Give each worker more memory{fewer}. "
            f"With few genes, lowering {option('permutations')} also helps."
        )


def _probe(folder: Location) -> None:
    try:
        (folder / f"probe-{uuid.uuid4().hex}").write_bytes((folder / "probe").read_bytes())
    except Exception as error:  # Its text could quote credentials, so only its kind goes back.
        raise InputError(type(error).__name__) from None
