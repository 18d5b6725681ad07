"""These functions read columns of text that stand for numbers: values with a unit, times of day, and dates."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

from afdask.errors import some
from afdask.formats.cells.missing import MISSING_NUMBER
from afdask.formats.cells.numbers import NumberStyle, is_number

# The three groups are a number, the gap after the number, and a unit.
_WITH_UNIT = re.compile(
    r"([+−-]?(?:\d[\d.,]*)?\d|[+−-]?\.\d+)( ?|[-_](?=[^\W\d]))((?:[^\W\d_]|[%°(\[€£$]|/(?=\D)).{0,19})"
)
_SAME_UNITS = {
    "years": r"y|yrs?|years?|y/?o|y\.o|(?:years?|yrs?)[ -]old|years of age|year\(s|[岁歳세]",
    "months": r"mo|mos|mths?|months?(?:[ -]old)?",
    "weeks": r"w|wks?|weeks?(?:[ -]old)?",
    "days": r"d|days?(?:[ -]old)?",
    "hours": r"h|hrs?|hours?",
    "minutes": r"mins?|minutes?",
}
# Any other word after a number may as well be part of a name, as in the batches 1A, 2A and 3A.
_OTHER_UNITS = re.compile(r"[%€£$]|°.?|[kmcµμunp]?[gm]|[mdµμu]l|lbs?|in|mmhg|bpm|kpa|sec|gy|iu|.*/.+")
# A time of day. Its zone is ignored, which moves no date by more than hours.
_TIME = re.compile(
    r"(?:[ T]|(?<=\d{4}):)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(am|pm)? ?(?:[A-Z]{1,4}|[+-]\d\d:?\d\d)?(?= \d{4}$|$)",
    re.IGNORECASE,
)
_DATE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}|\d{4}[-/]\d\d|\d\d?/\d{4}|.*[^\W\d_]{3}.*\d\d|\d{4}年.*", re.IGNORECASE
)
_CLOCK = re.compile(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))? ?(am|pm)?", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])")
_SURE_FORMS = ("%Y %m %d", "%Y %m", "%m %Y", "%Y%m%d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%b %Y")
# The names of the months in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = {
    "jan": "jan(?:uary?|vier|v|eiro|uari)?|ene(?:ro)?|gen(?:naio)?",
    "feb": "feb(?:ruar[yi]?|rero|braio)?|f[ée]v(?:r|rier|ereiro)?",
    "mar": "mar(?:ch|s|zo|ço)?|märz?|mrz|maart|mrt",
    "apr": "apr(?:ile?)?|a[bv]r(?:il)?",
    "may": "mayo?|maio?|mag(?:gio)?|mei",
    "jun": "jun(?:e|io?|ho)?|juin|giu(?:gno)?",
    "jul": "jul(?:y|io?|ho)?|juil(?:let)?|lug(?:lio)?",
    "aug": "aug(?:ust(?:us)?)?|août|ago(?:sto)?",
    "sep": "sept?(?:ember|i?embre)?|set(?:tembre|embro)?",
    "oct": "o[ck]t(?:ober|[ou]bre)?|ott(?:obre)?|out(?:ubro)?",
    "nov": "nov(?:ember|i?embr[eo])?",
    "dec": "d[ée][cz](?:ember|embr[eo])?|dic(?:i?embre)?",
}
_MONTH = re.compile("|".join(f"(?P<{month}>{spellings})" for month, spellings in _MONTHS.items()))
# A date is read without its weekday, the ending of "1st", and the words between its parts.
_FRILLS = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:de|of)\b|[年月日]")
# Years of two digits that seem further apart than this may be of different centuries.
_MOST_DAYS_APART = 30 * 365
# A cell with more characters is prose.
_LONGEST = 100


class Quantity(NamedTuple):
    """The numbers that the cells of a column stand for, keyed by each cell's text.

    `notice` tells the user how the cells were read. If `problem` is not empty, it says why they cannot be used.
    """

    numbers: dict[str, float]
    notice: str
    problem: str = ""
    is_date: bool = False
    unit: str = ""


def find_quantity(cells: list[str], style_of: Callable[[list[str]], NumberStyle]) -> Quantity | None:
    """Return the numbers that the cells stand for, or None for levels. `style_of` finds the decimal mark."""
    missing = MISSING_NUMBER - {"none"}  # Beside "5 mg", "none" is a level.
    distinct = [cell for cell in dict.fromkeys(cells) if cell.casefold() not in missing]
    if not distinct or not all(len(cell) <= _LONGEST and re.search(r"\d", cell) for cell in distinct):
        return None
    return _dates(distinct) or _clock_times(distinct) or _with_units(distinct, style_of)


def _clock_times(cells: list[str]) -> Quantity | None:
    """Return times of day as hours since midnight, or None if the cells are not all such times."""
    times = [time for cell in cells if (time := _CLOCK.fullmatch(cell))]
    if len(times) < len(cells) or len({time[1] for time in times}) < 3:  # 1:10 and 1:20 are dilutions.
        return None
    hours = {time[0]: 24 * _part_of_day(time) for time in times}
    return Quantity(hours, f'has times such as "{cells[0]}", which were read as hours since midnight.')


def _with_units(cells: list[str], style_of: Callable[[list[str]], NumberStyle]) -> Quantity | None:
    """Return values such as "41 y" as numbers without their unit, or None if most cells have no unit."""
    found = {cell: parts for cell in cells if not is_number(cell) and (parts := _WITH_UNIT.fullmatch(cell))}
    found = {cell: parts for cell, parts in found.items() if not re.search(r"(?:19|20)\d\d", parts[3])}  # A year.
    units = {_unit(parts[3]): cell for cell, parts in found.items()}
    known = all(unit in _SAME_UNITS or _OTHER_UNITS.fullmatch(unit.casefold()) for unit in units)
    spelt_out = len(units) == 1 and len(found) > 5 and all(parts[2] == " " for parts in found.values())
    if 2 * len(found) <= len(cells) or not (known or spelt_out):
        return None
    style = style_of([parts[1] for parts in found.values()])
    numbers = {cell: number for cell, parts in found.items() if (number := style.parse(parts[1])) is not None}
    problem = f"has values in different units, such as {some(units.values())}. Write them all in one unit."
    notice = f'has values such as "{next(iter(found))}", which were read as numbers without their unit.'
    return Quantity(numbers, notice, problem if len(units) > 1 else "", unit=next(iter(units), ""))


def _unit(written: str) -> str:
    """Return the standard spelling of a unit. Case is kept only in mm, nm and m, to tell them from mM, nM and M."""
    folded = written.casefold().strip("()[].")
    same = (unit for unit, spellings in _SAME_UNITS.items() if re.fullmatch(spellings, folded))
    return next(same, written if folded in ("mm", "nm", "m") else folded)


def are_compact_dates(cells: list[str]) -> bool:
    """Return whether every cell that is not missing is a date such as 20240131."""
    return all(_COMPACT_DATE.fullmatch(cell) or cell.casefold() in MISSING_NUMBER for cell in cells)


def _dates(cells: list[str]) -> Quantity | None:
    """Return dates as days since the earliest, or None if most cells are not dates.

    Each possible order of day, month and year is tried, and the order that reads most cells is taken. If another order
    reads as many cells but gives other days, the result has a `problem`.
    """
    alike = sum(bool(_DATE.fullmatch(_TIME.sub("", cell))) for cell in cells[:200])
    if 2 * alike <= len(cells[:200]) and not are_compact_dates(cells):
        return None
    dotted = all("." in cell[:3] for cell in cells)  # No country writes the month first with dots.
    orders = ("%d %m %Y",) if dotted else ("%d %m %Y", "%m %d %Y")
    readings = [_days(cells, (*_SURE_FORMS, order)) for order in orders]
    centuryless = 2 * max(map(len, readings)) <= len(cells)
    if centuryless:  # Too few cells could be read with years of four digits, so try years of two.
        readings = [_days(cells, (order.replace("%Y", "%y"), "%d %b %y")) for order in orders]
        if "-" in cells[0]:
            readings.append(_days(cells, ("%y %m %d",)))
    days = max(readings, key=len)
    if 2 * len(days) <= len(cells):
        return None
    problem = ""
    if rival := next((other for other in readings if len(other) == len(days) and other != days), None):
        unclear = next(cell for cell in days if days[cell] != rival.get(cell))
        problem = f'has dates such as "{unclear}", whose day or month may come first. Write them as YYYY-MM-DD.'
    elif centuryless and max(days.values()) - min(days.values()) > _MOST_DAYS_APART:
        problem = f'has dates without their century, such as "{cells[0]}". Write them as YYYY-MM-DD.'
    first = min(days, key=days.__getitem__)
    notice = f'holds dates, which were read as days since the earliest, "{first}".'
    return Quantity({cell: day - math.floor(days[first]) for cell, day in days.items()}, notice, problem, True)


def _days(cells: list[str], forms: tuple[str, ...]) -> dict[str, float]:
    """Return the day number of each cell that is a date in one of these ``strptime`` forms."""
    days = {}
    for cell in cells:
        time = _TIME.search(cell)
        parts = re.findall(r"\d+|[^\W\d_]+", _FRILLS.sub(" ", _TIME.sub("", cell).lower()))
        words = " ".join(str(month.lastgroup) if (month := _MONTH.fullmatch(part)) else part for part in parts)
        for form in forms:
            with suppress(ValueError):
                days[cell] = datetime.strptime(words, form).toordinal() + (_part_of_day(time) if time else 0.0)
                break
    return days


def _part_of_day(time: re.Match[str]) -> float:
    """Return a matched time as a fraction of a day. The groups are hours, minutes, seconds, and "am" or "pm"."""
    hour = int(time[1])
    if time[4]:
        hour = hour % 12 + (12 if time[4].lower() == "pm" else 0)
    return (hour + int(time[2]) / 60 + float(time[3] or 0) / 3600) / 24
