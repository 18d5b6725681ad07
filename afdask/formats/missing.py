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
    "|not documented|not done|not evaluable|not evaluated|not given|not known|not measured|not obtained|not performed"
    "|not provided|not recorded|not reported|not specified|not stated|not tested|cannot be assessed|data not available"
    "|no answer|no data|no information|no result|no sample|no value|missing data|missing value|restricted access"
    "|don't know|don’t know|do not know|prefer not to answer|prefer not to say|refused|declined|pending|unavailable"
    "|unknown|unk|unspecified|unbekannt|keine angabe|inconnu|desconocido|onbekend"
)
_SPELLINGS = frozenset(
    form.format(phrase.replace(" ", gap))
    for phrase in f"{_PHRASES}|missing|n/a|na".split("|")
    for gap in (" ", "_", "-", ".", "")
    for form in ("{}", "{}.", "[{}]", "({})", "<{}>", "missing: {}")
)
_WORDS = {"none", "unknown", "not reported", "filtered"}
# Among text these can be real levels: a treatment of "None", a receptor status of "-".
MISSING_NUMBER = MISSING | _SPELLINGS | _WORDS | {"-", "–", "—"}
# These are levels among numbers too, in a column that is declared a category.
POSSIBLE_LEVELS = _SPELLINGS - MISSING - _WORDS
# The X of a tumour's stage or grade, as in pTX, is one that could not be assessed.
_MENTIONED = re.compile(rf"\b(?:{_PHRASES})\b|^missing\b|^(?:[cpy]{{0,2}}[tnmgr]|grade |stage )x$")
_met: ContextVar[set[str] | None] = ContextVar("words for missing", default=None)


def is_unknown(label: str) -> bool:
    """Return whether a level says only that the value is not known, as "9 = Unknown / refused" does."""
    words = re.sub(r"^-?\d+ *[-=:.)] *", "", label.casefold())
    return words in _SPELLINGS or _SPELLINGS.issuperset(re.split(r" *[/,;] *| or ", words))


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
