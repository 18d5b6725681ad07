"""Hold BLAS to one thread in each task, so that Dask owns the cores and sums keep one order on any number of them.

Some BLAS libraries have one limit for the process, and others one for each thread. So the caller holds the limit
around its tasks, and each task sets it as well.
"""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread, and restore its limit on leaving."""
    return _controller().limit(limits=1, user_api="blas")


def limit_this_thread() -> None:
    """Hold BLAS to one thread within a task. The limit is never restored, since other tasks may still be running."""
    single_threaded()
