"""Run many calls of one function: on the scheduler that Dask is set to use, or inline within a task."""

import sys
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from functools import partial, reduce
from multiprocessing.pool import ThreadPool
from typing import Any, TypeVar

import dask
import dask.multiprocessing
import dask.threaded
from dask.system import CPU_COUNT
from dask.utils import key_split

from afdask.errors import WorkerError
from afdask.runtime.blas import single_threaded
from afdask.runtime.old_graphs import Graph, lazy_part
from afdask.runtime.progress import progress
from afdask.runtime.workers import ALLOWED_FAILURES, WorkerChecks
from afdask.storage.chunks import spans

T = TypeVar("T")
Receiver = Callable[[int, Any], object]
_Builder = Callable[[Sequence[int]], Graph]

# A longer list is submitted in waves, to keep the scheduler's graph small.
_TASKS_AT_ONCE = 5_000
_TASKS_PER_CORE, _MOST_IN_A_TASK = 8, 8
_SYNCHRONOUS = ("sync", "synchronous", "single-threaded", dask.get)
_THREADS = (None, "threads", "threading", dask.threaded.get)
_PROCESSES = ("processes", "multiprocessing", dask.multiprocessing.get)
_WHY_WORKERS_DIE = (
    "Most often it ran out of memory: give each worker more (--memory-limit), or fewer threads. "
    "Otherwise see the workers' logs."
)


class Runner:
    """Runs tasks in the calling thread, with no graph. Subclasses run the same calls through Dask.

    Functions must be importable (or partials of such) and hold no large arrays: those travel through
    the scratch store. They may run twice, when a worker dies. An item may be a ``dask.Delayed``,
    or a tuple that ends with one.
    """

    is_remote = False

    @property
    def cores(self) -> int:
        """How many tasks run at once, as far as is known now."""
        return 1

    @property
    def is_parallel(self) -> bool:
        return self.is_remote or self.cores > 1

    def each(self, label: str, function: Callable[[Any], Any], items: Sequence[Any], receive: Receiver) -> None:
        """Call ``receive(index, function(item))`` in this thread, as each task finishes."""
        for index, item in enumerate(items):
            receive(index, function(item if lazy_part(item) is None else dask.compute(item, scheduler=dask.get)[0]))

    def map(self, label: str, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """``function(item)`` for each item, in order."""
        results: list[Any] = [None] * len(items)
        self.each(label, function, items, results.__setitem__)
        return results

    def fold(
        self,
        label: str,
        function: Callable[[Any], Any],
        groups: Sequence[Sequence[Any]],
        combine: Callable[[Any, Any], Any],
        finish: Callable[[int, Any], Any],
        receive: Receiver,
    ) -> None:
        """For each group, combine its items' results and receive ``finish(index, total)``.

        `combine` must be exactly associative, as sums of integers and minima are.
        """
        for index, group in enumerate(groups):
            receive(index, finish(index, reduce(combine, map(function, group))))

    def close(self) -> None:
        """End any processes that the runner started."""


class _GraphRunner(Runner):
    """Builds the graphs. Subclasses say where they run."""

    @property
    def cores(self) -> int:
        return local_threads()

    def each(self, label: str, function: Callable[[Any], Any], items: Sequence[Any], receive: Receiver) -> None:
        self._submit(label, len(items), 1, lambda graph, index: graph.add_call(index, function, items[index]), receive)

    def fold(
        self,
        label: str,
        function: Callable[[Any], Any],
        groups: Sequence[Sequence[Any]],
        combine: Callable[[Any, Any], Any],
        finish: Callable[[int, Any], Any],
        receive: Receiver,
    ) -> None:
        def add(graph: Graph, index: int) -> None:
            graph.add_fold(index, function, groups[index], combine, partial(finish, index))

        self._submit(label, len(groups), 2 * max(map(len, groups), default=1), add, receive)

    def _submit(
        self, label: str, count: int, tasks_each: int, add: Callable[[Graph, int], None], receive: Receiver
    ) -> None:
        def build(indices: Sequence[int]) -> Graph:
            graph = Graph(label)
            for index in indices:
                add(graph, index)
            return graph

        wave = max(1, _TASKS_AT_ONCE // tasks_each)
        with progress(label, count) as advance, single_threaded():

            def deliver(index: int, result: Any) -> None:
                receive(index, result)
                advance()

            for start in range(0, count, wave):
                try:
                    self._compute(build, range(start, min(start + wave, count)), deliver)
                except BrokenExecutor as error:
                    raise WorkerError(f'A process died in the step "{label}". {_WHY_WORKERS_DIE}') from error

    def _compute(self, build: _Builder, indices: Sequence[int], receive: Receiver) -> None:
        raise NotImplementedError


class ThreadRunner(_GraphRunner):
    """Threads of this process, which share its memory: the user's `pool`, or as many as `local_threads`."""

    def __init__(self, pool: Any = None) -> None:
        self._pool = pool

    def _compute(self, build: _Builder, indices: Sequence[int], receive: Receiver) -> None:
        get = dask.get if _configured() in _SYNCHRONOUS else dask.threaded.get
        # Leaving the pool waits for running tasks, so after an interrupt nothing still writes.
        with ThreadPoolExecutor(local_threads(), thread_name_prefix="afdask") as own:
            build(indices).compute(receive, scheduler=get, pool=self._pool or own)


class ProcessRunner(_GraphRunner):
    """A scheduler that may run tasks in other processes. The runner owns `pool`, if there is one."""

    is_remote = True

    def __init__(self, pool: Executor | None = None) -> None:
        self._pool = pool

    def _compute(self, build: _Builder, indices: Sequence[int], receive: Receiver) -> None:
        get = partial(dask.multiprocessing.get, pool=self._pool, chunksize=1, optimize_graph=False)
        build(indices).compute(receive, scheduler=get if self._pool else None)

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)


class ClusterRunner(_GraphRunner):
    """The workers of a ``distributed.Client``. No result is accepted until all have passed the `checks`."""

    is_remote = True

    def __init__(self, client: Any) -> None:
        self.client = client
        self.checks: WorkerChecks | None = None

    @property
    def cores(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

    def map(self, label: str, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """A task costs the scheduler some milliseconds, so many items for each core go several to a task."""
        size = min(len(items) // (_TASKS_PER_CORE * self.cores), _MOST_IN_A_TASK) if len(items) > _TASKS_PER_CORE else 1
        if size < 2 or lazy_part(items[0]) is not None:
            return super().map(label, function, items)
        batches = super().map(label, partial(_mapped, function), [items[span] for span in spans(len(items), size)])
        return [result for batch in batches for result in batch]

    def _compute(self, build: _Builder, indices: Sequence[int], receive: Receiver) -> None:
        from distributed import KilledWorker, as_completed
        from distributed.comm import CommClosedError

        def submit(indices: Sequence[int]) -> None:
            graph = build(indices)
            futures = self.client.get(graph.layers(), list(graph.outputs), sync=False)
            pending.update(zip(futures, graph.outputs.values(), strict=True))
            arriving.update(futures)

        pending: dict[Any, int] = {}
        arriving, deaths = as_completed(loop=self.client.loop), Counter[int]()
        try:
            submit(indices)
            for batch in arriving.batches():
                if self.checks is not None:
                    self.checks.check_new()
                try:
                    outputs = self.client.gather(batch)
                except KilledWorker as error:  # The scheduler may be someone else's, and less patient than ours.
                    lost = [pending.pop(future) for future in batch if future.status == "error"]
                    deaths.update(dict.fromkeys(lost, error.allowed_failures + 1))
                    if (most := max(deaths.values(), default=0)) > ALLOWED_FAILURES:
                        step = key_split(error.task)
                        raise WorkerError(f'{most} workers died on one task of "{step}". {_WHY_WORKERS_DIE}') from error
                    arriving.update([future for future in batch if future in pending])
                    submit(lost)
                    continue
                for future, (result,) in zip(batch, outputs, strict=True):
                    receive(pending.pop(future), result)
                    future.release()
        except (CancelledError, CommClosedError) as error:
            raise WorkerError("The Dask scheduler went away, or cancelled the tasks. See its log.") from error
        finally:
            if pending and self.client.status == "running":
                self.client.cancel(list(pending))


def _mapped(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    return [function(item) for item in items]


def local_threads() -> int:
    """How many threads run tasks when there is no Client."""
    return 1 if _configured() in _SYNCHRONOUS else int(dask.config.get("num_workers", None) or CPU_COUNT)


def current_runner() -> Runner:
    """The scheduler that ``dask.compute`` would use: the configured one, else the active Client, else threads."""
    scheduler, pool = _configured(), dask.config.get("pool", None)
    if distributed := sys.modules.get("distributed"):  # Importing it only to find no Client takes 0.3 s.
        if isinstance(owner := getattr(scheduler, "__self__", scheduler), distributed.Client):
            return ClusterRunner(owner)
        if scheduler in (None, "distributed", "dask.distributed"):
            with suppress(ValueError):
                return ClusterRunner(distributed.get_client())
            scheduler = None  # Clients that are closed out of order leave their setting behind.
    if scheduler in _SYNCHRONOUS or (
        scheduler in _THREADS and isinstance(pool, ThreadPoolExecutor | ThreadPool | None)
    ):
        return ThreadRunner(pool)
    if isinstance(scheduler, ThreadPoolExecutor):
        return ThreadRunner(scheduler)
    if scheduler in _PROCESSES and pool is None:  # Dask would start new processes for every graph.
        initializer = dask.config.get("multiprocessing.initializer", None)
        return ProcessRunner(ProcessPoolExecutor(local_threads(), dask.multiprocessing.get_context(), initializer))
    return ProcessRunner()


def _configured() -> Any:
    scheduler = dask.config.get("scheduler", None)
    return scheduler.lower() if isinstance(scheduler, str) else scheduler
