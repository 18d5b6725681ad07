"""Record a job's graphs on one core, and replay them on a model of many cores.

In the model, a task starts when its inputs and a core are ready. The scheduler hands out one task each millisecond,
and each graph costs 30 ms more. The client's own time is serial. Storage and the network cost nothing, so the
traffic to scratch is counted beside it. This module uses nothing of the engine, so it can record any release.
"""

import heapq
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import dask
from dask.callbacks import Callback
from dask.order import order
from dask.utils import key_split

SECONDS_PER_TASK, SECONDS_PER_GRAPH = 0.001, 0.03


@dataclass
class Graph:
    """One graph's tasks in Dask's order of priority, and the client's processor seconds since the graph before."""

    client_seconds: float
    steps: list[str] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    inputs: list[list[int]] = field(default_factory=list)

    def seconds_on(self, cores: int, per_task: float = SECONDS_PER_TASK) -> float:
        """Return the modelled time of this graph. Of the tasks that are ready, the most urgent goes first."""
        missing, users = list(map(len, self.inputs)), defaultdict(list)
        for number, inputs in enumerate(self.inputs):
            for each in inputs:
                users[each].append(number)
        ready, clock = [number for number, count in enumerate(missing) if not count], 0.0
        running: list[tuple[float, int]] = []
        while ready or running:
            if running and (not ready or len(running) == cores or running[0][0] <= clock):
                ended, number = heapq.heappop(running)
                clock = max(clock, ended)
                for user in users[number]:
                    missing[user] -= 1
                    if not missing[user]:
                        heapq.heappush(ready, user)
            else:
                clock, number = clock + per_task, heapq.heappop(ready)
                heapq.heappush(running, (clock + self.seconds[number], number))
        return clock + SECONDS_PER_GRAPH


@dataclass
class Recording:
    """A job's graphs, the client's seconds after the last, and each step's traffic to scratch."""

    graphs: list[Graph] = field(default_factory=list)
    last_seconds: float = 0.0
    traffic: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))

    @property
    def client_seconds(self) -> float:
        return self.last_seconds + sum(graph.client_seconds for graph in self.graphs)

    @property
    def processor_seconds(self) -> float:
        return self.client_seconds + sum(sum(graph.seconds) for graph in self.graphs)

    def seconds_on(self, cores: int, per_task: float = SECONDS_PER_TASK) -> float:
        return self.client_seconds + sum(graph.seconds_on(cores, per_task) for graph in self.graphs)


@contextmanager
def recorded(cores: int) -> Iterator[Recording]:
    """Run every graph in this thread, cut up as for so many `cores`, and record it.

    All seconds are the whole process's, so a library's own threads count as if they ran one after another. What the
    client does with results as they arrive counts as the client's.
    """
    recording, step, clock, depth = Recording(), ["client"], [time.process_time()], threading.Lock()

    def get(collection: Any, keys: Any, **_: Any) -> Any:
        if not depth.acquire(blocking=False):  # A graph that a task computes is part of that task.
            return dask.get(collection, keys, callbacks=[])
        spent: dict[Any, float] = {}
        others = [callback[3] for callback in Callback.active if callback[3]]

        def start(key: Any, *_: Any) -> None:
            step[0], spent[key] = key_split(key), -time.process_time()

        def stop(key: Any, *state: Any) -> None:
            step[0], spent[key] = "client", spent[key] + time.process_time()
            for posttask in others:
                posttask(key, *state)

        try:
            tasks = dict(collection if isinstance(collection, Mapping) else collection.__dask_graph__())
            found = dask.get(tasks, keys, callbacks=[(None, None, start, stop, None)])
            graph = Graph(time.process_time() - clock[0] - sum(spent.values()))
            ranked = sorted(spent, key=order(tasks).__getitem__)
            numbers = {key: number for number, key in enumerate(ranked)}
            for key in ranked:
                graph.steps.append(key_split(key))
                graph.seconds.append(spent[key])
                graph.inputs.append([numbers[each] for each in dask.core.get_dependencies(tasks, key) if each in spent])
            recording.graphs.append(graph)
            clock[0] = time.process_time()
            return found
        finally:
            depth.release()

    with dask.config.set(scheduler=get, num_workers=cores), _counting_traffic(recording, step):
        yield recording
    recording.last_seconds = time.process_time() - clock[0]


@contextmanager
def _counting_traffic(recording: Recording, step: list[str]) -> Iterator[None]:
    """Count the requests and bytes of the two functions through which all scratch is read and written."""
    from afdask.storage import blocks, scratch

    def reading(*arguments: Any) -> Any:
        values = read(*arguments)
        recording.traffic[step[0]].update(reads=1, bytes_read=values.nbytes)
        return values

    def writing(file: Any, values: Any) -> None:
        write(file, values)
        recording.traffic[step[0]].update(writes=1, bytes_written=values.nbytes)

    read, write = blocks.read_values, blocks.write_values
    with (
        mock.patch.multiple(blocks, read_values=reading, write_values=writing),
        mock.patch.multiple(scratch, read_values=reading, write_values=writing),
    ):
        yield
