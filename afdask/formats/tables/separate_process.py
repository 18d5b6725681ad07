"""This file runs the readers' libraries in another process, since a damaged file can make them crash or hang.

This file is that process's program too, so it imports nothing of afdask.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

# The process may take this much memory and processor time for any file, and this much more for each of its bytes.
_MEMORY_BYTES, _MEMORY_PER_BYTE = 2 * 2**30, 1000
_SECONDS, _SECONDS_PER_BYTE, _MOST_SECONDS = 10, 2e-5, 3600


def run_apart(function: Callable[..., Any], path: Path, *arguments: Any) -> Any:
    """Return ``function(path, *arguments)`` for a function of this file. Any failure is a ``ValueError``."""
    size = path.stat().st_size
    seconds = int(min(_SECONDS + _SECONDS_PER_BYTE * size, _MOST_SECONDS))
    limits = seconds, _MEMORY_BYTES + _MEMORY_PER_BYTE * size
    call = pickle.dumps((sys.path, limits, function.__name__, (str(path), *arguments)))
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # Each thread would reserve memory.
    ended = subprocess.run([sys.executable, "-P", __file__], input=call, capture_output=True, env=environment)
    if ended.returncode:
        raise ValueError("its reader crashed, or took far more time or memory than a file of this size needs")
    answer, failure = pickle.loads(ended.stdout)
    if failure:
        raise ValueError(failure)
    return answer


def labelled_columns(path: str, kind: str, encoding: str | None) -> tuple[Any, Any]:
    """Return the columns of an SPSS, Stata or SAS file and their value labels, each by the column's name."""
    import pyreadstat

    options = {} if encoding is None else {"encoding": encoding}
    columns, about = getattr(pyreadstat, f"read_{kind}")(path, output_format="dict", **options)
    return columns, about.variable_value_labels


def sheet_names(path: str) -> list[str]:
    """Return the names of a workbook's sheets."""
    return _workbook(path).sheet_names


def sheets_with_tables(path: str) -> list[str]:
    """Return the names of the sheets that have several rows and several columns."""
    book = _workbook(path)
    sheets = map(book.get_sheet_by_name, book.sheet_names)
    return [sheet.name for sheet in sheets if min(sheet.height, sheet.width) > 1]


def sheet_rows(path: str, name: str) -> tuple[Any, Any]:
    """Return the rows of a sheet, and the place of their first cell."""
    sheet = _workbook(path).get_sheet_by_name(name)
    return sheet.to_python(), sheet.start or (0, 0)


def _workbook(path: str) -> Any:
    from python_calamine import CalamineWorkbook

    with open(path, "rb") as stream:  # Given a path, it would go by the extension.
        return CalamineWorkbook.from_filelike(stream)


def try_hdf5(path: str, groups: tuple[str, ...]) -> None:
    """Read all the attributes and text in these groups. Errors are left to the caller, who may not need those parts."""
    import h5py

    def visit(_: str, element: Any) -> None:
        with suppress(Exception):
            dict(element.attrs)
            if getattr(element, "dtype", None) == "O":
                element[()]

    with suppress(Exception), h5py.File(path) as root:
        for group in filter(root.__contains__, groups):
            visit(group, root[group])
            if isinstance(root[group], h5py.Group):
                root[group].visititems(visit)


def try_r(path: str, deepest_calls: int) -> None:
    """Parse an R file, and fail only if that exhausts the memory. Other errors are left to the caller."""
    from rdata.parser import parse_file

    sys.setrecursionlimit(deepest_calls)
    try:
        parse_file(path, expand_altrep=False)
    except MemoryError:
        raise ValueError("it asks for far more memory than a file of this size needs") from None
    except Exception:
        return


def _serve() -> None:
    """Read one call from standard input, run it within its limits, and write the outcome to standard output."""
    sys.path, limits, function, arguments = pickle.load(sys.stdin.buffer)
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not mix with the answer.
    with suppress(ImportError, ValueError, OSError):  # Not every system has these limits.
        import resource

        for kind, most in zip(("CORE", "CPU", "AS"), (0, *limits), strict=True):
            resource.setrlimit(getattr(resource, f"RLIMIT_{kind}"), (most, most))
    with results:
        try:
            outcome = globals()[function](*arguments), ""
        except Exception as error:
            outcome = None, str(error) or type(error).__name__
        pickle.dump(outcome, results)


if __name__ == "__main__":
    _serve()
