"""The one way in which kernels are compiled: without the GIL, and cached on disk."""

import hashlib
import inspect
import numbers
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Fused multiply-adds are allowed. Reordered sums are not: every pass must get the same subset sums.
    "fastmath": {"contract"},
    # Kernels allocate nothing, so they go without reference counts, which cost ten times an inner loop's work.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_HELPER_OPTIONS: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "forceinline": True}
_COMPILER = (
    *(_OPTIONS, _HELPER_OPTIONS, numba.__version__, llvmlite.__version__, np.__version__),
    *(getattr(numba.config, name) for name in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX", "BOUNDSCHECK", "OPT")),
    *(llvmlite.binding.get_host_cpu_name(), llvmlite.binding.get_host_cpu_features().flatten()),
)


class Kernel:
    """A function that is compiled on its first call, and kept in Numba's cache.

    A cache that is damaged, full or read-only costs only a compilation. Kernels raise no errors of their own, so any
    error is the cache's. The call is made again with the cache's index started afresh, and last without a cache.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._uncached = self.compiled = numba.njit(**_OPTIONS)(_keyed(function))
        with suppress(RuntimeError):  # No folder for the cache can be written.
            self.compiled = numba.njit(cache=True, **_OPTIONS)(function)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.compiled(*arguments)
        except Exception:
            if not self.compiled.signatures:  # With a full disk, the kernel has been compiled and only not saved.
                with suppress(Exception):
                    self.compiled.recompile()
        try:
            return self.compiled(*arguments)
        except Exception:
            self.compiled = self._uncached
        return self.compiled(*arguments)


kernel = Kernel


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, which saves building its Python wrapper."""
    return numba.njit(**_HELPER_OPTIONS)(_keyed(function))


def _keyed(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add a digest of all that the function is compiled from to its qualified name, which names Numba's files.

    Numba itself watches only the function's own file, and lets unlike processors race for one file name. Imported
    helpers count through their names, which hold their own digests.
    """
    digest = hashlib.sha256(repr((_COMPILER, _namespace(function.__globals__))).encode())
    with suppress(OSError):  # Without a file, Numba caches nothing.
        digest.update(Path(inspect.getfile(function)).read_bytes())
    for module in filter(inspect.ismodule, function.__globals__.values()):
        if module.__name__.split(".")[0] == function.__module__.split(".")[0]:
            digest.update(repr(_namespace(vars(module))).encode())
    function.__qualname__ += f"_{digest.hexdigest()[:16]}"
    return function


def _namespace(names: dict[str, Any]) -> dict[str, Any]:
    return {name: _frozen(value) for name, value in names.items() if not name.startswith("__")}


def _frozen(value: Any) -> Any:
    """Return the value that Numba would build into a kernel, in a form whose text is the same in every process."""
    if isinstance(value, tuple):
        return [_frozen(each) for each in value]
    if isinstance(value, np.ndarray | np.generic):
        return None if value.dtype.hasobject else (value.dtype.str, value.shape, value.tobytes())
    return value if isinstance(value, numbers.Number | str | np.dtype) else getattr(value, "__qualname__", None)
