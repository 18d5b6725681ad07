"""Allow one run at a time in a folder, on any file system or object store, without a dead run blocking the next.

A run writes its own lease, then looks for others. Of two that start together, at least one sees the other and
gives way. A lease counts while its process lives, or, seen from another machine, while it keeps being renewed.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self, TypeVar

import psutil

from afdask.errors import InputError, notify
from afdask.storage.location import Location
from afdask.storage.space import is_full

RENEW_SECONDS = 2.0
SILENCE_SECONDS = 30.0
_RETRIES = 6

T = TypeVar("T")


class Lease:
    """A context manager that holds the folder `out`, through a file in `leases`."""

    def __init__(self, out: Location, leases: Location) -> None:
        self._out, self._leases = out, leases
        self._name = f"{uuid.uuid4().hex}.json"
        self._holder = {"machine": _machine(), "process": os.getpid(), "started": _start_time(os.getpid())}
        self._stop = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)

    def __enter__(self) -> Self:
        _retrying(lambda: self._write(0))
        self._renewer.start()
        try:
            names = _retrying(self._leases.names)
            if self._name not in names:  # A listing that failed may look empty.
                names = _retrying(self._leases.names)
            for name in names:
                if name.endswith(".json") and name != self._name:
                    self._outlast(self._leases / name)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._renewer.join()
        (self._leases / self._name).discard()
        self._leases.remove_if_empty()

    def is_held(self) -> bool:
        return bool(_read(self._leases / self._name))

    def check(self) -> None:
        """Raise if another run took the folder while this one was suspended. Call it before each write."""
        if not self.is_held():
            raise InputError(f"{self._out} was taken over or removed while this run was at work, so it stops here.")

    def _write(self, renewal: int) -> None:
        (self._leases / self._name).write_bytes(json.dumps({**self._holder, "renewal": renewal}).encode())

    def _keep_renewing(self) -> None:
        renewal = 0
        while not self._stop.wait(RENEW_SECONDS):
            renewal += 1
            # The next renewal tries again. An error that lasts is for the work itself to report.
            with suppress(Exception):
                if (self._leases / self._name).exists():
                    self._write(renewal)

    def _outlast(self, lease: Location) -> None:
        """Remove another run's lease if that run is dead, and refuse the folder if it is alive."""
        other = _read(lease)
        if other.get("machine") == self._holder["machine"]:
            alive = _start_time(other["process"]) == other["started"]
        else:
            notify(
                f"{self._out} was in use on another machine. Waiting up to {SILENCE_SECONDS:.0f} s for a sign of life."
            )
            deadline, latest = time.monotonic() + SILENCE_SECONDS, other
            while other and latest == other and time.monotonic() < deadline:
                time.sleep(RENEW_SECONDS / 4)
                latest = _read(lease)
            alive = bool(latest) and latest != other
        if alive:
            raise InputError(
                f"{self._out} is in use by another run (process {other['process']} on {other['machine'][0]}). "
                "Wait for it, stop it, or choose another folder."
            )
        lease.discard()


def _read(lease: Location) -> dict[str, Any]:
    """Return the content of a lease, or an empty dict if the lease is gone.

    Other errors are raised. `Location.exists` is not used, because it would take an error for a missing file.
    """
    try:
        return dict(json.loads(_retrying(lease.read_bytes)))
    except (FileNotFoundError, ValueError):
        return {}


def _retrying(access: Callable[[], T]) -> T:
    """Call `access`, and try again after a passing error, such as a network file system's ESTALE.

    A missing file is looked for only twice.
    """
    for attempt in range(_RETRIES):
        try:
            return access()
        except Exception as error:  # Each object store's library has exceptions of its own.
            if is_full(error) or (attempt and isinstance(error, FileNotFoundError)):
                raise
        time.sleep(RENEW_SECONDS / 20 * 2**attempt)
    return access()


def _machine() -> list[Any]:
    """Return the host's name and its process namespace, since containers may share a name but not their processes."""
    namespace = os.stat("/proc/self/ns/pid").st_ino if os.path.exists("/proc/self/ns/pid") else 0
    return [socket.gethostname(), namespace]


def _start_time(process: int) -> float | None:
    """Return when a process started, which tells it from a later one with the same number, or None if it has ended.

    The time is counted from boot, since the clock may be reset.
    """
    try:
        found = psutil.Process(process)
        return None if found.status() == psutil.STATUS_ZOMBIE else round(found.create_time() - psutil.boot_time(), 1)
    except psutil.Error:
        return None
