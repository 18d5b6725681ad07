"""Decide where the tasks that read a matrix run, and where they put its numbers."""

import atexit
import tempfile
import uuid
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from afdask.errors import InputError, notify
from afdask.formats.context import Context
from afdask.formats.files import OutOfReach, reaching
from afdask.formats.grid import Place
from afdask.runtime.compute import compute, is_remote, prepared_workers
from afdask.storage.location import Location
from afdask.storage.space import require_space

IN_MEMORY_BYTES = 200_000_000
_TASK_BYTES = 2**26


class Workplace:
    """The scratch space for reading one matrix.

    A small matrix is read in this process and stays in memory. A larger one goes to a new folder in `parent`. That
    folder is removed when the context closes, unless `is_kept` was set. `store` is the store that an import will fill,
    or None.
    """

    def __init__(self, context: Context, parent: Location | None, store: Location | None = None) -> None:
        self._context, self._parent, self._store = context, parent, store
        self.matrix_folder: Location | None = None
        self.is_kept = False

    def place(self, size: int) -> Place:
        """Return where to read `size` bytes: on the workers, unless the size is small or they lack the scratch."""
        return Place.CLIENT if is_small(size) or self.obstacle else Place.ANYWHERE

    def folder(self, size: int, purpose: str) -> Location | None:
        """Return a new folder with room for `size` bytes, or None if they fit in memory."""
        if is_small(size):
            return None
        require_space(self._parent or Location.of(tempfile.gettempdir()), size, purpose)
        return self._root / uuid.uuid4().hex

    def make_room(self, size: int, source: Place) -> None:
        """Set `matrix_folder`, if a matrix of `size` bytes needs one.

        Workers must see that folder if the cohort will go on reading from it, or if only they can open the `source`.
        """
        if self.matrix_folder or is_small(size):
            return
        self.matrix_folder = self.folder(size, "the expression matrix")
        if self._store is not None:
            require_space(self._store, size * (1 + self._root.address.startswith(self._store.address)), "the import")
        if self.obstacle and (self._store is None or source is Place.SCHEDULER):
            raise InputError(self.obstacle)
        if self.obstacle:
            notify(f"{self.obstacle} Meanwhile this process reads the expression, which is slower.")

    @cached_property
    def obstacle(self) -> str:
        """The reason why workers cannot use the scratch folder, or "" if they can. This waits for a first worker."""
        self._context.connect()
        try:
            with reaching(self._root):
                self._context.cleanup.enter_context(prepared_workers(self._root, _TASK_BYTES, "scratch"))
        except InputError as error:
            return str(error)
        return ""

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
                if not (self.is_kept and self.matrix_folder):
                    root.discard()

        return root


def is_small(size: int) -> bool:
    """Return whether a matrix of `size` bytes is held in memory."""
    return size <= IN_MEMORY_BYTES


def compute_in(place: Place, label: str, lazy: Sequence[Any]) -> list[Any]:
    """Compute lazy values as one graph. Tasks that can run anywhere run in this process if a worker lacks a file."""
    if place is Place.ANYWHERE and is_remote():
        with suppress(OutOfReach):
            return compute(label, lazy)
        notify(f"{label} in this process, which is slower, since the workers do not see the same files as it does.")
    return compute(label, lazy, here=place is not Place.SCHEDULER)
