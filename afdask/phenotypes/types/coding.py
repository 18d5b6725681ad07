"""Read the levels of a column as people write them, and decide which of two levels is coded as 1."""

import re
import unicodedata
from dataclasses import replace
from itertools import product

import numpy as np

from afdask.errors import InputError, some, suggest
from afdask.formats.cells.columns import Column
from afdask.formats.cells.missing import is_unknown
from afdask.formats.context import Context
from afdask.schema import Array

# A vocabulary is a pair: the words for 0, and the words for 1. Words joined by a bar are spellings of one level, and
# may share a column. Words in separate strings are different levels.
Vocabulary = tuple[tuple[str, ...], tuple[str, ...]]
TRUTH_WORDS = (("0|no|n|false|f",), ("1|yes|y|true|t",))
OUTCOME_WORDS = (
    ("alive|living|censored|censor|no event|diseasefree|disease free|disease-free",),
    (
        "dead|deceased|died|death",
        "event",
        "relapse|relapsed|recurred|recurrence",
        "progressed|progression",
        "recurred/progressed",
    ),
)
_STATUS_WORDS = (("control|ctrl", "normal", "healthy"), ("case", "disease", "tumor|tumour", "treated"))
# These words say themselves which level is the higher one.
DIRECTED_WORDS = (
    TRUTH_WORDS,
    OUTCOME_WORDS,
    (("-|neg|negative|absent",), ("+|pos|positive|present",)),
    _STATUS_WORDS,
    (("low",), ("high",)),
)
SEX_WORDS = (("f|female|woman",), ("m|male|man",))
_NUMBERED = re.compile(r"(?P<number>[01]): ?(?P<word>\D.*)")


def distinct_levels(column: Column) -> list[str]:
    """Return the column's levels: first the numbers by size, and then the words by the alphabet."""
    order = dict(zip(column.as_levels(), np.nan_to_num(column.numbers, nan=np.inf), strict=True))
    return sorted((level for level in order if level), key=lambda level: (order[level], level.casefold(), level))


def stored_order(column: Column) -> list[str] | None:
    """Return the levels in the order that their file gives them, or None if the file gives no order.

    Alphabetical order counts only if the file marks it as an order, because most tools list levels so by default.
    """
    stored, levels = column.stored, set(distinct_levels(column))
    is_default = list(stored.levels) in (sorted(stored.levels), sorted(stored.levels, key=str.casefold))
    if (is_default and not stored.is_ordered) or not levels <= set(stored.levels):
        return None
    return [level for level in dict.fromkeys(stored.levels) if level in levels]


def without_levels(column: Column, unknown: list[str], context: Context) -> Column:
    """Return the column with these levels as missing values, unless fewer than two others would be left."""
    if not unknown or len(distinct_levels(column)) - len(unknown) < 2:
        return column
    context.notify(f"{column.title} counts as missing where it is {some(unknown)}.")
    known = column.present & ~np.isin(column.as_levels(), unknown)
    return replace(column, present=known, text=column.text & known, numbers=np.where(known, column.numbers, np.nan))


def without_unknown(column: Column, named: str | None, context: Context) -> Column:
    """Return the column with levels such as "Unknown" made missing, except for a level that the user `named`.

    If the user names a level of an unordered column, it is set against all the others. Unknown levels then stay among
    those others, with a warning.
    """
    kept = [] if named is None else matching_levels(column, named)
    unknown = [level for level in distinct_levels(column) if is_unknown(level) and level not in kept]
    if named is None or column.stored.is_ordered:
        return without_levels(column, unknown, context)
    if unknown:
        context.warn(
            f"{column.title} has the level {some(unknown)}, which is used like any other. If it means that the value "
            "is missing, leave those cells empty."
        )
    return column


def _word(column: Column, level: str, by_word: bool) -> str:
    """Return a level as the vocabularies spell it. "1:DECEASED" gives "1", or with `by_word` "deceased"."""
    number = column.style.parse(level)
    if number in (0, 1):
        return f"{number:.0f}"
    word = unicodedata.normalize("NFKC", level).casefold().rstrip(".")
    numbered = _NUMBERED.fullmatch(word)
    if numbered is None:
        return word
    return numbered["word" if by_word else "number"]


def known_ones(column: Column, vocabularies: tuple[Vocabulary, ...], *, by_word: bool = False) -> list[str] | None:
    """Return the levels that mean 1, or None unless one vocabulary reads every level as one of just two things.

    A level such as "1:DECEASED" counts as its number, or with `by_word` as its word.
    """
    words = {level: _word(column, level, by_word) for level in distinct_levels(column)}
    for zeros, ones in vocabularies:
        for zero, one in product(zeros, ones):
            if set(words.values()) <= {*zero.split("|"), *one.split("|")}:
                return [level for level, word in words.items() if word in one.split("|")]
    return None


def likely_reference(column: Column) -> str:
    """Return a level for messages to suggest as the reference: one that reads like a control, or else the first."""
    levels, controls = stored_order(column) or distinct_levels(column), "|".join(_STATUS_WORDS[0])
    return next((level for level in levels if re.search(controls, level, re.IGNORECASE)), levels[0])


def matching_levels(column: Column, level: str) -> list[str]:
    """Return the levels that the user's word `level` names: exactly, or else as a number, or else ignoring case."""
    levels, number = distinct_levels(column), column.style.parse(level)
    return (
        [known for known in levels if known == level]
        or [known for known in levels if number is not None and column.style.parse(known) == number]
        or [known for known in levels if known.casefold() == level.casefold()]
    )


def named_level(column: Column, level: str, context: Context) -> list[str]:
    """Return the `matching_levels` of the user's word, or raise `InputError` if there are none."""
    levels, found = distinct_levels(column), matching_levels(column, level)
    if not found:
        raise InputError(
            f'{column.title} has no level "{level}" among the samples kept.{suggest(level, levels)} '
            f"Its levels are {some(levels, 8)}."
        )
    if len(found) == 1:
        column.warn_of_lookalikes(levels, context)
    return found


def code_levels(column: Column, ones: list[str]) -> tuple[Array, str]:
    """Return the column coded as 0, 1 and NaN, and a description of which levels became 0 and 1."""
    zeros = [level for level in distinct_levels(column) if level not in ones]
    values = np.where(column.present, np.isin(column.as_levels(), ones), np.nan)
    return values, f"1 = {some(ones)}, 0 = {some(zeros)}"
