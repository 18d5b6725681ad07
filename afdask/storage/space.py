"""Check the free disk space before the work, and explain the error if a disk fills up."""

import errno
import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from afdask.errors import InputError, size_text
from afdask.storage.location import Location, Where


def free_bytes(folder: Location) -> float:
    """Return the free space of the folder's disk. An object store does not say, and counts as endless."""
    if not folder.is_local:
        return math.inf
    path = Path(folder.address)
    return shutil.disk_usage(next(parent for parent in (path, *path.parents) if parent.exists())).free


def require_space(folder: Location, needed: int, purpose: str) -> None:
    """Refuse at the start if the folder's disk lacks `needed` bytes."""
    if (free := free_bytes(folder)) < needed:
        raise InputError(
            f"{folder}: {purpose} needs about {size_text(needed)} of disk, but {size_text(free)} is free. "
            "Free some space, or choose a folder on another disk."
        )


def is_full(error: BaseException) -> bool:
    """Return whether an error means that a disk is full, or a quota used up."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


@contextmanager
def explaining_a_full_disk(out: Location, scratch: Where | None) -> Iterator[None]:
    """Turn the error of a full disk into one that names the folders, and says how to resume."""
    try:
        yield
    except OSError as error:
        if not is_full(error):
            raise
        place = f"{out}" if scratch is None else f"{out} or {Location.of(scratch)}"
        raise OSError(
            error.errno,
            f"The disk that holds {place} is full. Free some space and run the same command again: "
            "what has finished is kept.",
        ) from None
