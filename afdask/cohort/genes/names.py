"""Make gene names unique, and find the names that a spreadsheet has turned into dates."""

import re
from collections import Counter

from afdask.errors import counted, some
from afdask.formats.context import Context

_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|sept|oct|nov|dec)"
_DATE = (
    rf"(?i:\d\d?[-/ ]{_MONTH}(?:[-/ ]\d{{2,4}})?|{_MONTH}[-/ ]\d\d|\d\d?\. ?{_MONTH}"
    r"|\d{4}(?:-\d\d-|/\d\d/)\d\d(?:[ T]00:00:00)?|\d\d?(?:/\d\d?/|\.\d\d?\.)(?:19|20)\d\d)"
)
# A spreadsheet's day numbers for the years 2000 to 2036.
_SERIAL_DAYS = range(36_526, 50_000)


def numbered(names: list[str]) -> list[str]:
    """Return the names with "#2", "#3" and so on after repeats. A number is skipped if another name has it already."""
    taken, seen, unique = set(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name}#{seen[name]}" in taken:
            seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return unique


def unique_genes(names: list[str], source: str, context: Context) -> list[str]:
    """Return the names `numbered`, with "unnamed" for blanks. If none has to change, return the very list given."""
    if len(set(names)) == len(names) and all(names):
        return names
    counts = Counter(names)
    if blanks := counts.pop("", 0):
        context.notify(f'{source}: {counted(blanks, "gene")} without a name, kept as "unnamed".')
    if repeated := [name for name, count in counts.items() if count > 1]:
        context.notify(
            f"{source}: gene names are repeated: {some(repeated)}. All are kept, and later ones are told "
            'apart by "#2", "#3" and so on.'
        )
    return numbered([name or "unnamed" for name in names])


def fitting(names: list[str], pattern: str) -> list[str]:
    """Return the names that the pattern matches whole.

    The names are joined by NUL characters and searched at once, so the pattern must not match that character.
    """
    return re.findall(rf"\0({pattern})(?=\0|\Z)", "\0" + "\0".join(names))


def date_like(names: list[str]) -> list[str]:
    """Return the names that look like dates, or like a spreadsheet's day numbers among names that are mostly words."""
    suspects = fitting(names, r"\d[^\0]*|[A-Za-z]{3,4}+[-/ ]\d\d")
    dates, numbers = fitting(suspects, _DATE), [name for name in suspects if name.isdecimal()]
    if 10 * len(numbers) <= len(names):
        dates += [name for name in numbers if len(name) == 5 and int(name) in _SERIAL_DAYS]
    return dates


def report_damage(names: list[str], source: str, context: Context) -> None:
    """Warn if some gene names in a file of gene sets or symbols look like dates."""
    if dates := date_like(names):
        context.warn(
            f"{source}: gene names look like dates, and will match no gene: {some(dates)}. Spreadsheets do that to "
            "names such as SEPT2 and MARCH1. Restore them from the original file."
        )
