"""Workers as processes of this machine, on loopback."""

import logging
import multiprocessing
import os
import signal
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

LOOPBACK_ANY_PORT = "127.0.0.1:0"

# The server's socket is 32 characters below the temporary folder, and its path holds at most 103.
_LONGEST_SOCKET_FOLDER = 70


def start_fork_server(modules: Sequence[str] = ()) -> bool:
    """Start the process that workers are forked from, and return whether there is one.

    That server imports the workers' `modules` once, in the background. The server and the workers ignore Ctrl-C, which
    reaches the whole process group, so that this process can stop them in good order.
    """
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return False
    from multiprocessing import forkserver, resource_tracker

    forkserver.set_forkserver_preload(["distributed", *modules])
    resource_tracker.ensure_running()  # Its own start would unblock the signal.
    folder, mask = tempfile.gettempdir(), signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        if len(os.fsencode(folder)) > _LONGEST_SOCKET_FOLDER:
            tempfile.tempdir = "/tmp"
        forkserver.ensure_running()
    except OSError:
        return False
    finally:
        tempfile.tempdir = folder
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return True


@contextmanager
def local_client(workers: int | None, memory: int | None, dashboard: bool) -> Iterator[Any]:
    """Yield a Client on so many `workers`, each a process with one thread. By default there is one for each core."""
    import dask
    from distributed import Client, LocalCluster

    settings: dict[str, Any] = {
        "distributed.worker.multiprocessing-method": "forkserver" if start_fork_server() else "spawn",
        "distributed.worker.http.routes": [],
    }
    if not dashboard:  # The profiler and the pages would slow a short job.
        settings |= {"distributed.worker.profile.enabled": False, "distributed.scheduler.http.routes": []}
    with dask.config.set(settings), ExitStack() as stack:
        with _interrupts_delayed():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=memory or "auto",
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": LOOPBACK_ANY_PORT, "dashboard": dashboard},
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(Client(stack.enter_context(cluster)))
        yield client


@contextmanager
def _interrupts_delayed() -> Iterator[None]:
    """Delay Ctrl-C and SIGTERM, since a half-started cluster cannot be closed. A second signal acts at once."""

    def hold(number: int, _: object) -> None:
        held.append(number)
        signal.signal(number, handlers[number])

    held: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    handlers = {int(number): signal.signal(number, hold) for number in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for number in held:
            signal.raise_signal(number)
