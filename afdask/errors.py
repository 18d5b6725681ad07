"""The exceptions, the warnings and notices for users, and the wording that their messages share."""

import difflib
import inspect
import logging
import numbers
import warnings
from collections.abc import Iterable
from typing import Any

logger = logging.getLogger("afdask")


class InputError(ValueError):
    """A mistake in what the user gave. The message says what is wrong, where, and what to do."""


class WorkerError(RuntimeError):
    """The processes that run the tasks keep dying, or are out of reach."""


class AfdaskWarning(UserWarning):
    """The work goes on, but its result may not be what the user expects."""


def notify(message: str) -> str:
    """State a decision taken for the user on standard error, and return it for the ``notices`` attribute."""
    logger.warning("%s", message)
    return message


def warn(message: str) -> str:
    """Issue an `AfdaskWarning` at the line that called into afdask, and return its text for ``notices``."""
    frame, depth, outermost = inspect.currentframe(), 1, 1
    while frame is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] == "afdask":
            outermost = depth
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, AfdaskWarning, stacklevel=outermost + 1)
    return message


def option(keyword: str, value: str | None = None) -> str:
    """Return an option as messages spell it, for Python and for the command line."""
    flag = "--" + keyword.replace("_", "-")
    return f"{keyword}= ({flag})" if value is None else f'{keyword}="{value}" ({flag} {value})'


def some(names: Iterable[object], most: int = 4) -> str:
    """Return the first few names in quotes, and say how many more there are."""
    listed = [str(name) for name in names]
    shown = ", ".join(f'"{name if len(name) <= 60 else name[:57] + "..."}"' for name in listed[:most])
    return shown + (f" and {len(listed) - most:,} more" if len(listed) > most else "") or "none"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 sample" or "2,000 samples"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def size_text(size: float) -> str:
    """Return a number of bytes in a convenient unit, such as "1.5 GB"."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{size / 1e3:.0f} kB"


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence, with a leading space, that offers the known name nearest to `name`, or "" if none is near."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1)
    return f' Did you mean "{by_folded[nearest[0]]}"?' if nearest else ""


def require_choice(name: str, value: Any, choices: Iterable[str]) -> None:
    """Refuse a value of the argument `name` that is not one of `choices`."""
    known = list(choices)
    if value not in known:
        raise InputError(f"{name} is {value!r}, but must be one of {', '.join(known)}.{suggest(str(value), known)}")


def require_whole(name: str, value: Any, least: int) -> int:
    """Return the argument `name` as an int, refusing all but whole numbers from `least` up."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}, but must be a whole number of at least {least}.")
    return int(value)


def require_share(name: str, value: Any) -> float:
    """Return the argument `name` as a float, refusing all but numbers above 0 and up to 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
        raise InputError(f"{name} is {value!r}, but must be a number above 0 and at most 1.")
    return float(value)
