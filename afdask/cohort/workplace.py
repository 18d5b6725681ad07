"""Where the tasks that read a matrix run, and where they put its numbers."""

import atexit
import tempfile
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from afdask.errors import InputError, notify
from afdask.formats.context import Context
from afdask.formats.files import OutOfReach, reaching
from afdask.runtime.compute import compute, is_remote, prepared_workers
from afdask.runtime.graphs import tasks, within_task
from afdask.runtime.progress import progress
from afdask.storage.location import Location
from afdask.storage.space import require_space

IN_MEMORY_BYTES = 200_000_000
_TASK_BYTES = 2**26


class Workplace:
    """A small matrix is read in this process and stays in its memory. A larger one goes to a new folder in `parent`.

    That folder only serves an import if the cohort is bound for a `store`. Otherwise the cohort will go on reading from
    it, so all workers must see it.
    """

    def __init__(self, context: Context, parent: Location | None, store: Location | None = None) -> None:
        self._context, self._parent, self.store = context, parent, store
        # The folder that the matrix as it was read went to, if any, and whether it is to stay.
        self.matrix_folder: Location | None = None
        self._is_kept = False

    def folder(self, size: int, purpose: str) -> Location | None:
        """Return a new folder for so many bytes, or None if they fit in memory."""
        if is_small(size):
            return None
        require_space(self._parent or Location.of(tempfile.gettempdir()), size, purpose)
        if self.store is not None and self.matrix_folder is None:
            require_space(self.store, size * (1 + self._root.address.startswith(self.store.address)), "the import")
        return self._root / uuid.uuid4().hex

    def keep(self) -> None:
        """Leave the folder if the matrix is in it."""
        self._is_kept = self.matrix_folder is not None

    @cached_property
    def refusal(self) -> InputError | None:
        """Why the cluster's workers cannot use the folder, if they cannot. Asking this waits for the first worker."""
        self._context.connect()
        try:
            with reaching(self._root):
                self._context.cleanup.enter_context(prepared_workers(self._root, _TASK_BYTES))
        except InputError as error:
            return InputError(str(error).replace("store=", "scratch="))
        return None

    @cached_property
    def _root(self) -> Location:
        if self._parent is None:
            root = Location.of(tempfile.mkdtemp(prefix="afdask-"))
            atexit.register(root.discard)
        else:
            root = self._parent / f"expression-{uuid.uuid4().hex}"

        @self._context.cleanup.callback
        def discard() -> None:
            with suppress(Exception):  # An object store that is out of reach has been reported already.
                if not self._is_kept:
                    root.discard()

        return root


def is_small(size: int) -> bool:
    """Return whether a matrix of so many bytes is held in memory."""
    return size <= IN_MEMORY_BYTES


def run(label: str, lazy: Sequence[Any], *, here: bool, insist: bool = False) -> list[Any]:
    """Compute lazy values as one graph. With `here`, their tasks must run in this process.

    They also run here if a worker does not see a file, unless the caller must `insist` on the scheduler.
    """
    if not is_remote():
        return compute(label, lazy)
    if not here:
        try:
            return compute(label, lazy)
        except OutOfReach:
            if insist:
                raise
        notify(f"{label} in this process, which is slower, since the workers do not see the same files as it does.")
    token = within_task.set(True)
    try:
        with progress(label, len(lazy)) as advance:
            return compute(label, tasks(label, _counted, [(advance, value) for value in lazy]))
    finally:
        within_task.reset(token)


def _counted(advance: Callable[[], None], value: Any) -> Any:
    advance()
    return value
