"""The Dask graph of one step. Its tasks are named after the step, so that diagnostics read like the method."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from afdask.runtime.blas import limit_this_thread

_FAN_IN = 4


class Graph:
    """`outputs` maps keys to the caller's indices.

    An output is a list of one result. Whoever takes the result empties the list, which frees its memory although
    the scheduler holds outputs to the end.
    """

    def __init__(self, label: str) -> None:
        self.outputs: dict[Any, int] = {}
        self._step, self._token = label.lower().replace(" ", "_"), uuid.uuid4().hex
        self._tasks: dict[Any, Task] = {}
        self._inputs: dict[int, Any] = {}

    def add_call(self, index: int, function: Callable[[Any], Any], item: Any) -> None:
        self.outputs[self._call(partial(_listed, function), item).key] = index

    def add_fold(
        self,
        index: int,
        function: Callable[[Any], Any],
        items: Sequence[Any],
        combine: Callable[[Any, Any], Any],
        finish: Callable[[Any], Any],
    ) -> None:
        level = [self._call(function, item) for item in items]
        while len(level) > 1:
            parts = [level[at : at + _FAN_IN] for at in range(0, len(level), _FAN_IN)]
            level = [self._add("-combine", partial(reduce, combine), List(*part)) for part in parts]
        self.outputs[self._add("-finish", partial(_listed, finish), level[0]).key] = index

    def layers(self) -> HighLevelGraph:
        return HighLevelGraph.from_collections(self._token, self._tasks, list(self._inputs.values()))

    def compute(self, receive: Callable[[int, Any], object], **options: Any) -> None:
        """Run through ``dask.compute``, where callbacks see the tasks, and pass on each result as it is ready."""

        def take(key: Any, output: Any, *_: Any) -> None:
            if key in waiting:
                receive(waiting.pop(key), output.pop())

        waiting = dict(self.outputs)
        last = self._add("-results", list, List(*map(TaskRef, self.outputs)))
        with Callback(posttask=take):
            outputs = Delayed(last.key, self.layers(), layer=self._token).compute(optimize_graph=False, **options)
        for key, output in zip(self.outputs, outputs, strict=True):  # Not every scheduler has callbacks.
            take(key, output)

    def _call(self, function: Callable[[Any], Any], item: Any) -> TaskRef:
        """Plain items are bound into the function, so that Dask never searches or hashes them."""
        lazy = lazy_part(item)
        if lazy is None:
            return self._add("", partial(function, item))
        self._inputs[id(lazy.__dask_graph__())] = lazy
        return self._add("", function if lazy is item else partial(_appended, function, item[:-1]), TaskRef(lazy.key))

    def _add(self, role: str, function: Callable[..., Any], *inputs: Any) -> TaskRef:
        key = (f"{self._step}{role}-{self._token}", len(self._tasks))
        self._tasks[key] = Task(key, partial(_run, function), *inputs)
        return TaskRef(key)


def lazy_part(item: Any) -> Delayed | None:
    last = item[-1] if isinstance(item, tuple) and item else item
    return last if isinstance(last, Delayed) else None


def _run(function: Callable[..., Any], *inputs: Any) -> Any:
    limit_this_thread()
    return function(*inputs)


def _listed(function: Callable[[Any], Any], item: Any) -> list[Any]:
    return [function(item)]


def _appended(function: Callable[[Any], Any], head: tuple[Any, ...], last: Any) -> Any:
    return function((*head, last))
