"""This file lists the ways in which people write that a value is missing."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from afdask.errors import some
from afdask.formats.context import Context

# These spellings, in lower case, mean a missing value in any column.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "#n/a", "#na", "#null!", "<na>", "\\n", ".", "?"}
    | {"missing", "--", "'--", "[not available]", "[not applicable]", "[not evaluated]", "[unknown]"}
)
# "Not detected" and "undetermined" are left out, since such a value is known to be low. "No response" is left out
# too, since it may be the outcome of a treatment.
_PHRASES = (
    "not answered|not applicable|not asked|not assessable|not assessed|not available|not collected|not determined"
    "|not documented|not evaluable|not evaluated|not known|not measured|not obtained"
    "|not provided|not recorded|not reported|not specified|not stated|not tested|cannot be assessed|data not available"
    "|no answer|no data|no information|no result|no sample|no value|missing data|missing value|restricted access"
    "|don't know|don’t know|do not know|prefer not to answer|prefer not to say|refused|declined to answer|pending"
    "|unavailable|unknown|unk|unspecified|unbekannt|keine angabe|inconnu|desconocido|onbekend"
)


def _spellings(phrases: str) -> frozenset[str]:
    """Return each of the phrases, which "|" separates, with every usual kind of gap and bracket."""
    forms, gaps = ("{}", "{}.", "[{}]", "({})", "<{}>", "missing: {}"), (" ", "_", "-", ".", "")
    return frozenset(form.format(one.replace(" ", gap)) for one in phrases.split("|") for gap in gaps for form in forms)


_UNKNOWN = _spellings(f"{_PHRASES}|missing|n/a|na")
# In place of a number these mean a missing value, but they may be real levels: surgery may be "not performed".
_SPELLINGS = _UNKNOWN | _spellings("not done|not performed|declined")
_WORDS = {"none", "unknown", "not reported", "filtered"}
# These spellings mean a missing value among numbers. Among text some are real levels, such as a treatment of "None".
MISSING_NUMBER = MISSING | _SPELLINGS | _WORDS | {"-", "–", "—"}
# These are levels among numbers too, in a column that is known to hold levels.
POSSIBLE_LEVELS = _SPELLINGS - MISSING - _WORDS
# The X of a tumour's stage or grade, as in pTX, is one that could not be assessed.
_MENTIONED = re.compile(rf"\b(?:{_PHRASES})\b|^missing\b|^(?:[cpy]{{0,2}}[tnmgr]|grade |stage )x$")
_met: ContextVar[set[str] | None] = ContextVar("words for missing", default=None)


def is_unknown(label: str) -> bool:
    """Return whether a level says only that the value is not known, as "9 = Unknown / refused" does."""
    words = re.sub(r"^-?\d+ *[-=:.)] *", "", label.casefold())
    return words in _UNKNOWN or _UNKNOWN.issuperset(re.split(r" *[/,;] *| or ", words))


def mentions_unknown(label: str) -> bool:
    """Return whether a level says that the value is not known, perhaps among other words as in "Stage unknown"."""
    return is_unknown(label) or bool(_MENTIONED.search(label.casefold().replace("_", " ")))


def is_missing_number(cell: str) -> bool:
    """Return whether a tidy cell among numbers is missing, and note it for `words_met` if it says so in words."""
    if (folded := cell.casefold()) not in MISSING_NUMBER:
        return False
    if (met := _met.get()) is not None and (folded in POSSIBLE_LEVELS or folded in _WORDS):
        met.add(cell)
    return True


@contextmanager
def words_met() -> Iterator[set[str]]:
    """Yield a set that collects the words which this thread reads as missing numbers, in whatever format."""
    token = _met.set(met := set[str]())
    try:
        yield met
    finally:
        _met.reset(token)


def report_words(words: Iterable[str], place: str, context: Context) -> None:
    """Tell the user which words were read as missing numbers in `place`."""
    if words := sorted(words):
        context.notify(f"{place} has {some(words, 6)} among its numbers. Such cells count as missing.")
