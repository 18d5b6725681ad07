"""Find out which scheduler Dask is set to use, and what that means for the tasks."""

import math
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.pool import ThreadPool
from typing import Any

import dask
import dask.multiprocessing
import dask.threaded
from dask.system import CPU_COUNT

from afdask.runtime.graphs import within_task
from afdask.storage.chunks import spans

SYNCHRONOUS = ("sync", "synchronous", "single-threaded", dask.get)
THREADS = (None, "distributed", "dask.distributed", "threads", "threading", dask.threaded.get)
PROCESSES = ("processes", "multiprocessing", dask.multiprocessing.get)

_TASKS_PER_CORE, _SECONDS_PER_TASK, _LONGEST_SECONDS = 4, 0.001, 1.0


def configured() -> Any:
    """Return Dask's ``scheduler`` setting. Within one of our tasks, work stays in that task's thread."""
    scheduler = "sync" if within_task.get() else dask.config.get("scheduler", None)
    return scheduler.lower() if isinstance(scheduler, str) else scheduler


def current_client() -> Any:
    """Return the ``distributed.Client`` that ``dask.compute`` would use, or None."""
    scheduler = configured()
    if distributed := sys.modules.get("distributed"):  # Importing it only to find no Client is slow.
        if isinstance(owner := getattr(scheduler, "__self__", scheduler), distributed.Client):
            return owner
        if scheduler in (None, "distributed", "dask.distributed"):
            with suppress(ValueError):  # A Client that was closed out of order leaves its setting behind.
                return distributed.get_client()
    return None


def is_remote() -> bool:
    """Return whether tasks may run in other processes. That is assumed of any get function that we do not know."""
    scheduler, pool = configured(), dask.config.get("pool", None)
    if scheduler in SYNCHRONOUS or isinstance(scheduler, ThreadPoolExecutor):
        return False
    on_threads = scheduler in THREADS and isinstance(pool, ThreadPoolExecutor | ThreadPool | None)
    return not on_threads or current_client() is not None


def local_threads() -> int:
    """Return how many tasks run at once when there is no Client."""
    return 1 if configured() in SYNCHRONOUS else int(dask.config.get("num_workers", None) or CPU_COUNT)


def cores() -> int:
    """Return how many tasks run at once, as far as is known now."""
    client = current_client()
    return local_threads() if client is None else max(1, sum(client.nthreads().values()))


def task_count(seconds: float, most: int) -> int:
    """Return how many tasks, up to `most`, should share work that takes one core about so many `seconds`.

    Each task costs the scheduler a millisecond, and the last one to start must still run to its end. The square
    root balances the two. No task is very long, so that progress shows and an adaptive cluster sees work to grow for.
    """
    useful = min(_TASKS_PER_CORE * (cores() - 1), math.sqrt(seconds / _SECONDS_PER_TASK))
    return max(1, min(most, round(max(useful, seconds / _LONGEST_SECONDS))))


def task_spans(blocks: int, seconds: float, most_each: int) -> list[slice]:
    """Divide some `blocks`, which together take one core about so many `seconds`, into a span for each task."""
    return spans(blocks, min(most_each, blocks // task_count(seconds, blocks)))
