"""These functions tidy the text of cells, read it as numbers, and find the decimal mark."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from afdask.errors import InputError, option
from afdask.formats.cells.missing import MISSING_NUMBER, is_missing_number

_INVISIBLE = "\x00\ufeff\u200b"
_PLAIN = re.compile(r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE)
_OTHER_MARK = {".": ",", ",": "."}
# For each decimal mark, these match a number whose thousands are grouped, and a number with a fraction.
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in _OTHER_MARK.items()
}
_FRACTION = {mark: re.compile(rf"[+-]?\d*[{mark}]\d+(?:[eE][+-]?\d+)?") for mark in _OTHER_MARK}
# This matches a number such as 1,234, whose mark may be a decimal one or may group thousands.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def tidy(cell: str) -> str:
    """Return the cell without surrounding space or invisible marks, and with accents in their composed form."""
    cell = cell.strip().strip(_INVISIBLE).strip()
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell).replace("\xa0", " ")


def tidy_all(cells: list[str]) -> list[str]:
    return list(map(tidy, cells))


def as_text(value: Any) -> str:
    """Return a value from a frame or a sheet as a text file would spell it. Floats keep every digit."""
    if isinstance(value, str):
        return tidy(value)
    if isinstance(value, float | np.floating):
        return "" if math.isnan(value) else repr(float(value)).removesuffix(".0")
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, bytes):
        return tidy(value.decode(errors="backslashreplace"))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def texts(values: Any) -> list[str]:
    """Return a Series, an Index or an array of NumPy or Arrow as tidy text."""
    return list(map(as_text, values.to_pylist() if hasattr(values, "to_pylist") else values.tolist()))


@dataclass(frozen=True)
class NumberStyle:
    """The way in which a file writes numbers. `stated` is True if the user gave the `decimal` mark.

    With a decimal point, 1,234 is read as 1234 only if the point was stated. The same holds with the marks swapped.
    """

    decimal: str = "."
    stated: bool = False

    def parse(self, cell: str) -> float | None:
        """Return the number in a cell, NaN if the cell says that it is missing, or None for any other text."""
        if self.decimal == "." and _PLAIN.fullmatch(cell):
            return float(cell)
        cell = tidy(cell)
        if is_missing_number(cell):
            return math.nan
        cell = _ascii_digits(cell)
        other = _OTHER_MARK[self.decimal]
        if _GROUPED[self.decimal].fullmatch(cell) and (self.stated or not _EITHER.fullmatch(cell)):
            cell = re.sub(f"[{other} '’]", "", cell)
        if other in cell and "e" not in cell.lower():  # Before an exponent, either mark is a decimal one.
            return None
        cell = cell.replace(",", ".")
        return float(cell) if _PLAIN.fullmatch(cell) else None

    def advice(self, cell: str) -> str:
        """Return a sentence that tells the user what to do about a cell that `parse` refuses."""
        if _EITHER.fullmatch(cell):
            return (
                f"If that mark groups thousands, give {option('decimal', self.decimal)}; "
                "otherwise use one decimal mark throughout."
            )
        if is_number(cell):
            return f'Write it with "{self.decimal}" as the decimal mark, like the values before it.'
        return "Correct it, or leave the cell empty if the value is missing."


_STYLES = (NumberStyle("."), NumberStyle(","))


def is_number(cell: str) -> bool:
    """Return whether the cell is a number under either decimal mark."""
    return any((value := style.parse(cell)) is not None and not math.isnan(value) for style in _STYLES)


def is_text(cells: Iterable[str]) -> bool:
    """Return whether a column that starts with these cells holds text, and not numbers with a stray word."""
    lead = 0  # The number of words so far, less the number of numbers. A clear lead either way ends the count.
    for cell in cells:
        if is_number(cell):
            lead -= 1
            if lead == -2:
                return False
        elif cell.casefold() not in MISSING_NUMBER:
            lead += 1
            if lead == 8:
                break
    return lead > 0


def shown_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark that most cells prove, or None. 0,5 and 1,234.5 prove a mark, but 1,234 does not."""
    votes = dict.fromkeys(_OTHER_MARK, 0)
    for cell in cells:
        cell = _ascii_digits(cell)
        if cell.isdigit() or _EITHER.fullmatch(cell):
            continue
        for mark in votes:
            if _FRACTION[mark].fullmatch(cell) or (_GROUPED[mark].fullmatch(cell) and re.search("[.,]", cell)):
                votes[mark] += 1
        if max(votes.values()) >= 200:
            break
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def number_style(cells: list[str], place: str, stated: str | None, usual: str | None) -> NumberStyle:
    """Return the style with the decimal mark that the cells prove, else the `stated` one, else the `usual` one.

    `usual` is None if the file gives reason to doubt both marks. A cell that could still be read in two ways raises an
    error, which starts with `place`.
    """
    if mark := shown_mark(cells):
        return NumberStyle(mark, stated == mark)
    if stated is not None:
        return NumberStyle(stated, True)
    if any(len(cell) > 1 and cell.isdigit() for cell in cells) and sum(bool(_EITHER.fullmatch(c)) for c in cells) > 4:
        usual = None  # Whole numbers such as 850 beside ones such as 2.999 suggest that the mark groups thousands.
    for cell in cells:
        if _EITHER.fullmatch(cell) and (usual is None or usual not in cell):
            raise InputError(
                f'{place}: "{cell}" may be {cell.replace(",", ".")} or {re.sub("[.,]", "", cell)}, and no '
                f"other value tells which. Give the decimal mark with {option('decimal')}."
            )
    return NumberStyle(usual or ".")


def _ascii_digits(cell: str) -> str:
    """Return the cell with plain digits, minus signs and spaces. A cell with a superscript is left as it is."""
    if cell.isascii() or any(unicodedata.category(letter) == "No" for letter in cell):
        return cell
    return unicodedata.normalize("NFKC", cell).replace("−", "-")
