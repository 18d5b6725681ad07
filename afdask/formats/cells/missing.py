"""The ways in which people write that a value is missing."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from afdask.errors import some
from afdask.formats.context import Context

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "#n/a", "#na", "#null!", "<na>", "\\n", ".", "?"}
    | {"missing", "--", "'--", "[not available]", "[not applicable]", "[not evaluated]", "[unknown]"}
)
# "Not detected" and "undetermined" are absent: such a value is known to be low. So is "no response" to a drug.
_PHRASES = (
    "not answered|not applicable|not asked|not assessable|not assessed|not available|not collected|not determined"
    "|not documented|not evaluable|not evaluated|not known|not measured|not obtained"
    "|not provided|not recorded|not reported|not specified|not stated|not tested|cannot be assessed|data not available"
    "|no answer|no data|no information|no result|no sample|no value|missing data|missing value|restricted access"
    "|don't know|don’t know|do not know|prefer not to answer|prefer not to say|refused|declined to answer|pending"
    "|unavailable|unknown|unk|unspecified|unbekannt|keine angabe|inconnu|desconocido|onbekend"
)


def _spellings(phrases: str) -> frozenset[str]:
    forms, gaps = ("{}", "{}.", "[{}]", "({})", "<{}>", "missing: {}"), (" ", "_", "-", ".", "")
    return frozenset(form.format(one.replace(" ", gap)) for one in phrases.split("|") for gap in gaps for form in forms)


_UNKNOWN = _spellings(f"{_PHRASES}|missing|n/a|na")
# In place of a number these say the same, but among levels they may be real ones: surgery may be "not performed".
_SPELLINGS = _UNKNOWN | _spellings("not done|not performed|declined")
_WORDS = {"none", "unknown", "not reported", "filtered"}
# Among text these can be real levels: a treatment of "None", a receptor status of "-".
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
    """Return whether a level says so among other words, as "Stage unknown" does."""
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
    if words := sorted(words):
        context.notify(f"{place} has {some(words, 6)} among its numbers. Such cells count as missing.")
