"""Find the order of a column's levels, from the user's declaration, from the file, or from numbers in the levels."""

import re
from itertools import takewhile

from afdask.errors import InputError, some
from afdask.formats.cells.columns import Column
from afdask.formats.cells.missing import mentions_unknown
from afdask.formats.context import Context
from afdask.phenotypes.types.coding import distinct_levels, matching_levels, stored_order, without_levels

_UNITS = ("", "i", "ii", "iii", "iv", "v", "vi", "vii", "viii", "ix")
_ROMAN = {"x" * (number // 10) + _UNITS[number % 10]: number for number in range(1, 31)}
# A number or a Roman numeral; then a letter, as in IIIb, with a digit perhaps; then words.
_NUMBERED = re.compile(r"(-?\d+(?:\.\d+)?|[ivx]+(?=[a-d]?\d?\b))([a-z]\d?\b)?(?:.*)", re.DOTALL)


def ordered_levels(column: Column, name: str, declared: str | None, context: Context) -> list[str]:
    """Return the levels that occur in the column, lowest first.

    `declared` is the user's order, such as "low<mid<high", if there is one. A level that says "unknown" is left out,
    unless that order includes it.
    """
    placed = [] if declared is None else _declared_order(column, declared)
    unknown = [level for level in distinct_levels(column) if mentions_unknown(level) and level not in placed]
    if any(level.casefold().endswith(" ix") for level in distinct_levels(column)):  # Then stage X is the tenth.
        unknown = [level for level in unknown if not level.casefold().endswith(" x")]
    column = without_levels(column, unknown, context)
    levels = distinct_levels(column)
    order = evident_order(column) if declared is None else placed
    if order is None:
        raise InputError(
            f"{column.title} has the levels {some(levels, 8)}, whose order is not plain. Give it, lowest first, as in "
            f'"{name}:ordinal={"<".join(levels[:8])}", and leave the cell empty where the level is unknown.'
        )
    if missing := [level for level in levels if level not in order]:
        raise InputError(
            f'{column.title} has the level {some(missing)}, which "{declared}" does not place. '
            "Add it to the order, or leave those cells empty."
        )
    if len(set(order)) < len(order):
        raise InputError(f'{column.title}: "{declared}" places a level twice. Name each once.')
    if declared is None:
        _warn_of_doubtful_order(column, name, order, context)
    return order


def _warn_of_doubtful_order(column: Column, name: str, order: list[str], context: Context) -> None:
    """Warn if the file has another order, or if the first or last level has an outlying code such as −1 or 9."""
    stored, fix = column.stored, f"If that is wrong, give the order with {name}:ordinal=LOW<MID<HIGH."
    if column.text.any() and stored_order(column) not in (None, order):
        context.warn(f"{column.title} was put in the order of its numbers, though its file has another. {fix}")
    if len(order) > 2 and stored.codes and not isinstance(stored.codes[0], str):
        codes = [stored.codes[stored.levels.index(level)] for level in order]
        low, high = codes[0], codes[-1]
        apart = order[:1] if low < 0 <= codes[1] and codes[1] - low > 1 else []
        apart += order[-1:] if high % 10 >= 7 and high - codes[-2] > codes[1] - low else []
        if apart:
            context.warn(
                f"{column.title} has the level {some(apart)} at one end, with a code far from the others. If it means "
                "that the value is not known, declare it missing."
            )


def evident_order(column: Column) -> list[str] | None:
    """Return the order of the levels that the column itself gives, or None if it gives none.

    An order that the file declares comes first, then that of numbers in the levels, and then that of the file's list.
    """
    stored = stored_order(column)
    return stored if stored and column.stored.is_ordered else _numbered_order(column) or stored


def _numbered_order(column: Column) -> list[str] | None:
    """Return the levels sorted by their numbers or Roman numerals, or None if these do not order them all."""
    levels = distinct_levels(column)
    if column.quantity is not None and column.quantity.problem:  # 6 months are less than 1 year.
        return None
    if not column.text.any():
        return levels
    folded = [level.casefold() for level in levels]
    # Words that all the levels start with, such as "stage " or "pT", but not the I of I, II and III.
    shared = takewhile(lambda letters: len(set(letters)) == 1, zip(*folded, strict=False))
    prefix = re.sub(r"(?<![a-z])[ivx]+$|-?\d.*", "", "".join(letters[0] for letters in shared))
    keys = [_sort_key(level.removeprefix(prefix)) for level in folded]
    if None in keys or len(set(keys)) < len(keys):
        return None
    numbers = {key[0] for key in keys if key}
    if any(re.fullmatch(r"x\b.*", level.removeprefix(prefix)) for level in folded) and not numbers & {9, 11}:
        return None  # Stage X is one that could not be assessed.
    return [level for _, level in sorted(zip(keys, levels, strict=True))]


def _sort_key(level: str) -> tuple[float, str] | None:
    """Return the number and the letter that a level starts with, such as (3, "b") for "iiib", or None."""
    found = _NUMBERED.fullmatch(level)
    if found is None or (found[1].isalpha() and found[1] not in _ROMAN):
        return None
    return float(_ROMAN.get(found[1], found[1])), found[2] or ""


def _declared_order(column: Column, declared: str) -> list[str]:
    """Return the levels that a declaration such as "low<mid<high" names, in its order.

    A level may itself contain "<", as "<5" does. So each step takes the longest run of parts that names a level.
    """
    parts, order = declared.split("<"), []
    while parts:
        for count in range(len(parts), 0, -1):
            if found := matching_levels(column, "<".join(parts[:count]).strip()):
                order.append(found[0])
                break
        del parts[:count]  # If no run names a level, one part is skipped.
    return order
