"""Keep a call's null in the user's ``store``, as ``null.zarr``.

A call draws and reads its null in a folder of its own, and moves it to the store only when it has finished. So calls
that share a store never read one another's null, and the store holds the null of the last call to finish.
"""

import json
import random
import time
from contextlib import ExitStack, suppress

from afdask.errors import InputError
from afdask.nulls.null import Null
from afdask.schema import FORMAT_VERSION
from afdask.storage.blocks import BlockArray
from afdask.storage.lease import Lease
from afdask.storage.location import Location, Where
from afdask.storage.stores import require_readable

_KIND = "null"


def require_place_for_null(store: Where | None) -> Location | None:
    """Return where the null will stay, and refuse a place that holds anything but an earlier null."""
    if store is None:
        return None
    kept = Location.of(store) / f"{_KIND}.zarr"
    with _wait_for_lease(kept) if kept.exists() else ExitStack():
        _require_null_or_nothing(kept)
    return kept


def keep_null(null: Null, kept: Location | None) -> None:
    """Move a stored null to `kept`, in place of an earlier one."""
    if kept is None:
        return
    assert isinstance(null.stored, BlockArray)
    mark = {"kind": _KIND, "format_version": FORMAT_VERSION}
    (null.stored.group / ".zattrs").write_bytes(json.dumps(mark).encode())
    with _wait_for_lease(kept):
        _require_null_or_nothing(kept)
        (kept / _KIND).remove()  # The mark goes last, so that what an interruption leaves is still known as ours.
        kept.remove()
        null.stored.group.move_to(kept)


def _require_null_or_nothing(kept: Location) -> None:
    """Raise `InputError` if `kept` holds anything other than a null that this release can read."""
    if kept.exists():
        earlier = None
        with suppress(OSError, ValueError):
            earlier = json.loads((kept / ".zattrs").read_bytes())
        if not isinstance(earlier, dict) or earlier.get("kind") != _KIND:
            raise InputError(f"{kept} holds something that afdask did not write. Choose another store.")
        require_readable(kept, earlier.get("format_version"))


def _wait_for_lease(kept: Location) -> ExitStack:
    """Wait until no other call is moving its null to `kept`, and return a context that holds the lease on it."""
    while True:
        with suppress(InputError), ExitStack() as stack:
            stack.enter_context(Lease(kept, Location(f"{kept.address}.leases")))
            return stack.pop_all()
        time.sleep(random.uniform(0.05, 0.5))
