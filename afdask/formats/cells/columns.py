"""This file reads one column of the sample table as numbers or as levels, for the samples that were matched."""

import math
import unicodedata
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from afdask.errors import InputError, some
from afdask.formats.cells.missing import MISSING, POSSIBLE_LEVELS, report_words, words_met
from afdask.formats.cells.numbers import NumberStyle, number_style
from afdask.formats.cells.quantities import Quantity, are_compact_dates, find_quantity
from afdask.formats.context import Context
from afdask.formats.grid import Stored, Table
from afdask.schema import Array


@dataclass(frozen=True)
class Column:
    """One column of the sample table. Each array has one entry for each sample.

    `samples` holds the identifiers and `cells` the tidy text. `numbers` is NaN where a cell is missing or is text.
    `text` marks the cells that are text, and `present` marks the cells that are not missing. `quantity` is set if the
    numbers come from dates, from times of day, or from values with a unit.
    """

    title: str
    samples: Array
    cells: Array
    numbers: Array
    text: Array
    present: Array
    style: NumberStyle
    stored: Stored
    quantity: Quantity | None = None

    def take(self, chosen: Array) -> "Column":
        """Return the column for the `chosen` samples only."""
        arrays = ("samples", "cells", "numbers", "text", "present")
        return replace(self, **{name: getattr(self, name)[chosen] for name in arrays})

    @property
    def has_numbers(self) -> bool:
        return not np.isnan(self.numbers).all()

    def first(self, marked: Array) -> str:
        """Return words for a message that name the first marked sample and its cell."""
        at = int(np.argmax(marked))
        cell = some([self.cells[at]]) if self.text[at] else self.cells[at]
        return f"sample {self.samples[at]} has {cell}"

    def as_numbers(self, context: Context, otherwise: str = "") -> Array:
        """Return the numbers, and refuse any text. `otherwise` is a sentence on what else the user could declare."""
        if self.quantity is not None and self.quantity.problem:
            raise InputError(f"{self.title} {self.quantity.problem}{otherwise}")
        if self.text.any():
            advice = self.style.advice(self.cells[np.argmax(self.text)])
            raise InputError(f"{self.title} must hold numbers, but {self.first(self.text)}. {advice}{otherwise}")
        if np.isinf(self.numbers).any():
            raise InputError(
                f"{self.title} must be finite, but {self.first(np.isinf(self.numbers))}. "
                "Correct it, or leave the cell empty if the value is missing."
            )
        if self.quantity is not None:
            context.notify(f"{self.title} {self.quantity.notice}{otherwise}")
        return self.numbers

    def as_levels(self) -> Array:
        """Return each sample's level, or "" if it has none. Equal numbers, such as 1 and 1.0, share one spelling."""
        if self.quantity is not None and self.quantity.problem:  # 6 days and 6 weeks are not equal.
            return np.where(self.present, self.cells, "")
        spelling: dict[float, str] = {}
        levels = np.full(len(self.cells), "", dtype=object)
        for at in np.flatnonzero(self.present):
            cell, number = self.cells[at], self.numbers[at]
            levels[at] = cell if math.isnan(number) else spelling.setdefault(number, cell)
        return levels

    def warn_of_lookalikes(self, levels: list[str], context: Context) -> None:
        """Warn of levels that differ only in case, spacing or a final full stop.

        Such levels are never merged, since AA, Aa and aa may be three genotypes.
        """
        groups = defaultdict(list)
        for level in levels:
            groups[_plain(level)].append(level)
        for alike in (group for group in groups.values() if len(group) > 1):
            context.warn(
                f"{self.title} has the levels {some(alike)}, which were kept apart. "
                "If they mean the same, spell them alike."
            )


def _plain(level: str) -> str:
    return "".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")


def read_column(
    table: Table, column: int, rows: Array, samples: Array, title: str, context: Context, is_category: bool = False
) -> Column:
    """Read one column of a table at these `rows`, which belong to `samples`. `title` starts each message.

    In a column that is known to hold levels, "not applicable" is a level even among numbers.
    """
    whole, stored = table.cells(column), table.stored.get(column, Stored())
    cells = [whole[row] for row in rows]
    style = NumberStyle() if stored.is_number else number_style(whole, title, context.decimal, table.usual_mark)
    # These words are levels here, although among numbers they would stand for a missing value.
    levels = set(POSSIBLE_LEVELS if is_category else ())
    if stored.is_ordered:
        levels.add("none")
    with words_met() as words:
        parsed = [None if cell.casefold() in levels else style.parse(cell) for cell in cells]
    quantity = None
    if (None in parsed or are_compact_dates(cells)) and not stored.is_ordered:
        quantity = find_quantity(cells, lambda numbers: number_style(numbers, title, context.decimal, table.usual_mark))
    if quantity is not None:
        if quantity.is_date:  # A bare number among dates counts as text. Missing cells stay missing.
            parsed = [number if number is None or math.isnan(number) else None for number in parsed]
        parsed = [quantity.numbers.get(cell, number) for cell, number in zip(cells, parsed, strict=True)]
    text = np.array([number is None for number in parsed])
    numbers = np.array([math.nan if number is None else number for number in parsed])
    present = text | ~np.isnan(numbers)
    if np.isnan(numbers).all() and (text.any() or POSSIBLE_LEVELS.intersection(map(str.casefold, words))):
        # The column holds levels, among which fewer spellings mean that a value is missing.
        present = text = np.array([cell.casefold() not in MISSING for cell in cells])
    else:
        report_words(words, title, context)
    stored.report(title, context)
    if style.stated:
        context.notify(f'{table.name}: numbers were read with "{style.decimal}" as the decimal mark.')
    return Column(title, samples, np.array(cells, dtype=object), numbers, text, present, style, stored, quantity)
