"""Compute lazy stages on the scheduler that Dask is set to use, with progress and retries."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any

import dask
import dask.multiprocessing
import dask.threaded
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.utils import key_split

from afdask.errors import WorkerError
from afdask.runtime.blas import single_threaded
from afdask.runtime.graphs import task, within_task
from afdask.runtime.progress import progress
from afdask.runtime.schedulers import (
    PROCESSES,
    SYNCHRONOUS,
    configured,
    current_client,
    is_remote,
    local_threads,
)
from afdask.runtime.workers import ALLOWED_FAILURES, WorkerChecks
from afdask.storage.location import Location

__all__ = ["compute", "is_remote", "prepared_workers"]

_WATCHED_TASKS = 100
_WHY_WORKERS_DIE = (
    "Most often it ran out of memory: give each worker more (--memory-limit), or fewer threads. "
    "Otherwise see the workers' logs."
)
_checks: ContextVar[WorkerChecks | None] = ContextVar("checks", default=None)
_processes: ContextVar[ProcessPoolExecutor | None] = ContextVar("processes", default=None)


def compute(
    label: str, collections: Sequence[Any], receive: Callable[[int, Any], object] | None = None, *, here: bool = False
) -> list[Any]:
    """Compute Dask collections as one graph, and return their values.

    ``receive(index, value)`` is called in this thread as each collection finishes, and progress then counts the
    collections. Otherwise it counts an even sample of the graph's tasks. With `here`, no task leaves this process.
    """
    outputs = [each if isinstance(each, Delayed) else dask.delayed(each) for each in collections]
    if not outputs:
        return []
    whole, values = task(f"{label}-results", list, outputs), {}
    if within_task.get():
        found = dask.get(whole.dask, whole.key, callbacks=[])
        for index, value in enumerate(found if receive else ()):
            receive(index, value)  # type: ignore[misc]
        return found
    keys = [output.key for output in outputs]
    every = [] if receive else [key for key in whole.dask.cull({whole.key}) if key != whole.key]
    waiting: dict[Any, list[int]] = {key: [] for key in every[:: 1 + len(every) // _WATCHED_TASKS]}
    for index, key in enumerate(keys):
        waiting.setdefault(key, []).append(index)

    def finished(key: Any, value: Any, *_: Any) -> None:
        if key in waiting:
            for index in waiting.pop(key):
                values[index] = value
                if receive is not None:
                    receive(index, value)
            advance()

    with progress(label, len(waiting)) as advance, single_threaded():
        if not here and (client := current_client()) is not None:
            _on_cluster(client, whole, list(waiting), set(keys), finished)
        else:
            for key, value in zip(keys, _on_this_machine(label, whole, finished, here), strict=True):
                finished(key, value)  # Not every scheduler has callbacks.
    return [values[index] for index in range(len(keys))]


@contextmanager
def prepared_workers(folder: Location, task_bytes: int, keyword: str = "store") -> Iterator[None]:
    """Prepare for several graphs whose tasks hold up to `task_bytes` and use the `folder` that `keyword` sets.

    A cluster's workers are checked, now and as they join. Processes are started once, and not for every graph.
    """
    with ExitStack() as stack:
        if (client := current_client()) is not None:
            stack.enter_context(_thread_given_up())
            stack.callback(_checks.reset, _checks.set(WorkerChecks(client, folder, task_bytes, keyword)))
        elif configured() in PROCESSES and dask.config.get("pool", None) is None:
            initializer = dask.config.get("multiprocessing.initializer", None)
            pool = ProcessPoolExecutor(local_threads(), dask.multiprocessing.get_context(), initializer)
            stack.callback(pool.shutdown, cancel_futures=True)
            stack.callback(_processes.reset, _processes.set(pool))
        yield


def _on_this_machine(label: str, whole: Delayed, finished: Callable[..., None], here: bool) -> list[Any]:
    """Compute a graph without a Client, on the threads or processes that Dask is set to use."""
    # Leaving the pool waits for the running tasks, so after an interrupt nothing still writes.
    with ThreadPoolExecutor(local_threads(), "afdask") as threads, Callback(posttask=finished):
        scheduler, get = configured(), None
        if here and is_remote():
            get = dask.get
        elif (pool := _processes.get()) is not None:
            get = partial(dask.multiprocessing.get, pool=pool, chunksize=1, optimize_graph=False)
        elif scheduler not in SYNCHRONOUS and not is_remote():
            own = scheduler if isinstance(scheduler, ThreadPoolExecutor) else dask.config.get("pool", None)
            get = partial(dask.threaded.get, pool=own or threads)
        try:
            return whole.compute(optimize_graph=False, scheduler=get)
        except BrokenExecutor as error:
            raise WorkerError(f'A process died in the step "{label}". {_WHY_WORKERS_DIE}') from error


def _on_cluster(client: Any, whole: Delayed, watched: list[Any], outputs: set[Any], finished: Any) -> None:
    """Compute a graph on a cluster, and call ``finished(key, value)`` for each of the `watched` tasks.

    The scheduler may be someone else's, and give up on a task after fewer than `ALLOWED_FAILURES` workers have died.
    The task is then retried from here.
    """
    from distributed import KilledWorker, as_completed
    from distributed.comm import CommClosedError

    pending = set(client.get(whole.dask, watched, sync=False))
    arriving, deaths, seen = as_completed(pending, loop=client.loop), Counter[Any](), set()
    try:
        with _thread_given_up():
            for batch in arriving.batches():
                if (checks := _checks.get()) is not None:
                    checks.check_new()
                wanted = [future for future in batch if future.key in outputs]
                try:
                    values = dict(zip(wanted, client.gather(wanted), strict=True))
                except KilledWorker as error:
                    if (death := (error.task, error.last_worker.server_id)) not in seen:
                        seen.add(death)
                        deaths[error.task] = max(deaths[error.task], error.allowed_failures) + 1
                    if (died := deaths[error.task]) > ALLOWED_FAILURES:
                        step = key_split(error.task)
                        raise WorkerError(f'{died} workers died on one task of "{step}". {_WHY_WORKERS_DIE}') from error
                    client.retry([future for future in pending if future.status == "error"])
                    arriving.update(batch)
                    continue
                for future in batch:
                    finished(future.key, values.get(future))
                    pending.remove(future)
                    future.release()
    except (CancelledError, CommClosedError) as error:
        raise WorkerError("The Dask scheduler went away, or cancelled the tasks. See its log.") from error
    finally:
        if pending and client.status == "running":
            client.cancel(list(pending))


def _thread_given_up() -> Any:
    """Return a context that frees the worker's thread, if afdask was called from a user's own task and must wait."""
    from distributed import get_worker, worker_client

    with suppress(ValueError):
        get_worker()
        return worker_client()
    return nullcontext()
