"""Build lazy tasks. They are named after their step, so that profiles and the dashboard read like the method."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from functools import reduce
from typing import Any

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from afdask.runtime.blas import limit_this_thread

# True while one of these tasks runs. A stage that is computed there runs in the task's own thread.
within_task = ContextVar("within_task", default=False)


def tasks(step: str, function: Callable[..., Any], arguments: Iterable[Sequence[Any]]) -> list[Delayed]:
    """Return a lazy call of `function` for each tuple of `arguments`.

    An argument that is a ``Delayed``, or a list of them, is replaced by its value. Any other is passed as it is, and
    should be small, since it travels in the graph. A task may run twice, when a worker dies.
    """
    name = f"{step.lower().replace(' ', '_')}-{uuid.uuid4().hex}"
    inputs: dict[int, Any] = {}

    def bound(argument: Any) -> Any:
        if isinstance(argument, Delayed):
            inputs[id(argument.__dask_graph__())] = argument
            return TaskRef(argument.key)
        if isinstance(argument, list) and argument and isinstance(argument[0], Delayed):
            return List(*map(bound, argument))
        return argument

    layer: dict[Any, Task] = {
        (name, at): Task((name, at), _run, function, *map(bound, given)) for at, given in enumerate(arguments)
    }
    graph = HighLevelGraph.from_collections(name, layer, list(inputs.values()))
    return [Delayed(key, graph, layer=name) for key in layer]


def task(step: str, function: Callable[..., Any], *arguments: Any) -> Delayed:
    """Return one lazy call of `function`, as `tasks` does."""
    return tasks(step, function, [arguments])[0]


def combined(step: str, combine: Callable[[Any, Any], Any], parts: list[Delayed], fan_in: int = 8) -> Delayed:
    """Combine the parts two at a time, in a tree of tasks that each hold at most `fan_in` of them."""
    while len(parts) > 1:
        groups = [(combine, parts[at : at + fan_in]) for at in range(0, len(parts), fan_in)]
        parts = tasks(f"{step}-combine", reduce, groups)
    return parts[0]


def _run(function: Callable[..., Any], *arguments: Any) -> Any:
    limit_this_thread()
    token = within_task.set(True)
    try:
        return function(*arguments)
    finally:
        within_task.reset(token)
