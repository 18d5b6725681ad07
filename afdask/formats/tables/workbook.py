"""This file reads the sheets of an xlsx, xls or OpenDocument workbook, through the Calamine library.

Calamine allocates the whole rectangle around a sheet's cells, fails on newer kinds of error, and cannot tell a
formula's value from the 0 that some writers put in its place. So such cells are first removed from an xlsx file.
"""

import re
import zipfile
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from afdask.errors import InputError, size_text, some
from afdask.formats.cells.numbers import as_text
from afdask.formats.context import Context
from afdask.formats.files import File, reading
from afdask.formats.grid import Grid, Table
from afdask.formats.parts import Parts
from afdask.formats.tables.separate_process import run_apart, sheet_names, sheet_rows, sheets_with_tables
from afdask.formats.text.delimited import text_table
from afdask.formats.text.text_grid import text_grid
from afdask.schema import Array

# The rows and the columns at which Excel, old and new, cuts a table off.
_FULL_HEIGHTS, _FULL_WIDTHS = (65_536, 1_048_576), (256, 16_384)
# Errors that were stored as text. "#NAME?" is left, since it may be all that remains of a row's name.
_ERROR = re.compile(
    r"(?<![^\t])#(?:DIV/0|VALUE|REF|NUM|SPILL|CALC|FIELD|BLOCKED|CONNECT|BUSY|UNKNOWN|PYTHON)!(?![^\t])"
)
MAX_SHEET_BYTES = 1_000_000_000
# A gap of this many empty rows, or this many empty columns, separates a table from stray cells.
_GAPS = (1000, 100)
_MOST_STRAYS = 100
_MOST_SPARSE_CELLS = 5_000_000
_CELL = re.compile(rb"<(?:\w+:)?c\b([^<>]*+)(?<!/)>((?:[^<]++|<(?!/?(?:\w+:)?c\b))*+)</(?:\w+:)?c>")
_ADDRESS = re.compile(rb"""\br=["']([A-Z]+)(\d+)""")
_VALUE = re.compile(rb"<(?:\w+:)?(?:v|t)\b[^>]*(?<!/)>([^<]*)")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_COMPUTED = re.compile(rb"""[<:]f[ >/]| t=["']e["']""")
_UNCALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
# The warnings about one sheet, or the reason to refuse it. They are given only if that sheet is read.
_Findings = list[str | InputError]


class Workbook(Parts):
    """A workbook. Each sheet is turned into tab-separated lines, so that the rules for delimited text apply to it."""

    def __init__(self, file: File, context: Context) -> None:
        self.name, self.context = file.name, context
        with self._reading():
            self._path, self._findings = _cleaned(file, context)
            self.names = run_apart(sheet_names, self._path)

    def part_grid(self, part: str) -> Grid:
        return text_grid(self._lines(part), self.name, self.context, "\t")

    def part_table(self, part: str) -> Table:
        return text_table(self._lines(part), self.name, self.context, "\t")

    def likely_grids(self) -> list[str]:
        return self._sheets_with_tables if len(self.names) > 1 else self.names

    @cached_property
    def _sheets_with_tables(self) -> list[str]:
        with self._reading():
            return run_apart(sheets_with_tables, self._path)

    def _reading(self) -> Any:
        return reading(self.name, "a workbook", "If it is damaged or has a password, save it again without one.")

    def _lines(self, part: str) -> list[str]:
        """Return a sheet as tab-separated lines, and warn of its errors and of signs that it was cut off."""
        warn = self.context.warn
        for finding in self._findings.get(part, []):
            if isinstance(finding, InputError):
                raise InputError(f"{self.name}: {finding}")
            warn(f"{self.name}: {finding}")
        with self._reading():
            rows, (top, left) = run_apart(sheet_rows, self._path, part)
        if top + len(rows) in _FULL_HEIGHTS or (rows and left + len(rows[0]) in _FULL_WIDTHS):
            warn(
                f"{self.name}: the sheet is as large as a spreadsheet allows, so the table may have been cut off. "
                "Compare its size with the original's."
            )
        lines = [""] * min(top, _FULL_HEIGHTS[1])  # With these, messages give the sheet's own row numbers.
        lines += ["\t" * min(left, 100) + "\t".join(map(_field, row)) for row in rows]
        if errors := sorted({error for line in lines if "!" in line for error in _ERROR.findall(line)}):
            warn(f"{self.name} holds the errors {some(errors)}. Any such cell in the table counts as missing.")
            return [_ERROR.sub("", line) for line in lines]
        return lines


def _field(value: Any) -> str:
    """Return the value of a cell as one field of a tab-separated line."""
    if isinstance(value, float):  # A stored 1.234 is written 1.2340, so that its point cannot group thousands.
        text = repr(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    text = re.sub(r"[\t\r\n]", " ", as_text(value))
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _cleaned(file: File, context: Context) -> tuple[Path, dict[str, _Findings]]:
    """Return the path of the workbook, or of a copy without harmful cells, and the findings for each sheet's name."""
    if not zipfile.is_zipfile(file.path):
        return file.path, {}
    with zipfile.ZipFile(file.path) as archive:
        if (size := max(part.file_size for part in archive.infolist())) > MAX_SHEET_BYTES:
            raise InputError(
                f"{file.name} unpacks to {size_text(size)}, and the limit for a workbook is "
                f"{size_text(MAX_SHEET_BYTES)}. Save the table as delimited text."
            )
        if "xl/workbook.xml" not in archive.namelist():
            return file.path, {}
        uncalculated = bool(_UNCALCULATED.search(archive.read("xl/workbook.xml")))
        findings: dict[str, _Findings] = {}
        changed = {}
        for sheet, part in _sheet_parts(archive).items():
            findings[sheet], xml = [], archive.read(part)
            if (clean := _clean(xml, uncalculated, findings[sheet])) is not None:
                changed[part] = clean
        if not changed:
            return file.path, findings
        copy = context.temporary_folder() / "workbook"
        with zipfile.ZipFile(copy, "w") as target:
            for part in archive.namelist():
                target.writestr(part, changed.get(part) or archive.read(part))
    return copy, findings


def _sheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return the path of each sheet's XML within the archive, by the name of the sheet."""
    targets = {}
    for link in ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels")):
        target = link.get("Target", "")
        targets[link.get("Id")] = target.lstrip("/") if target.startswith("/") else f"xl/{target}"
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    links = {str(sheet.get("name")): link for sheet in sheets for key, link in sheet.items() if key.endswith("}id")}
    return {name: targets[link] for name, link in links.items() if targets.get(link) in archive.namelist()}


def _clean(xml: bytes, uncalculated: bool, findings: _Findings) -> bytes | None:
    """Return a sheet's XML without its errors, uncalculated formulas and stray cells, or None if it has none.

    A sheet is searched cell by cell only if it has formulas, errors or wide gaps.
    """
    rows = np.array(sorted({int(row) for row in re.findall(rb"""row r=["'](\d+)""", xml)}), int)
    columns = np.array(sorted(map(_column_number, set(re.findall(rb""" r=["']([A-Z]+)""", xml)))), int)
    compact = all(len(used) and used[-1] - len(used) < gap for used, gap in zip((rows, columns), _GAPS, strict=True))
    if compact and 2 * int(rows[-1] * columns[-1]) < max(len(xml), _MOST_SPARSE_CELLS) and not _COMPUTED.search(xml):
        return None
    # The key of each cell is its span of bytes in the XML.
    places, errors, formulas = {}, {}, {}
    for cell in _CELL.finditer(xml):
        found, shown = _ADDRESS.search(cell[1]), _VALUE.search(cell[2])
        address = (found[1] + found[2]).decode() if found else "?"
        value = shown[1].decode() if shown else ""
        if found:
            places[cell.span()] = (int(found[2]), _column_number(found[1]), address)
        if re.search(rb"""\bt=["']e["']""", cell[1]) and value != "#N/A":
            errors[cell.span()] = (value, address)
        elif _FORMULA.search(cell[2]) and (value or not re.search(rb"""\bt=["']str["']""", cell[1])):
            formulas[cell.span()] = (value, address)
    if errors:
        findings.append(
            f"the errors {some(sorted({value for value, _ in errors.values()}))} stand in "
            f"{some(address for _, address in errors.values())}. Any such cell in the table counts as missing."
        )
    dropped = sorted({*errors, *_without_values(formulas, uncalculated, findings), *_strays(places, findings)})
    kept = zip([0, *(stop for _, stop in dropped)], [*(start for start, _ in dropped), len(xml)], strict=True)
    return b"".join(xml[start:stop] for start, stop in kept) if dropped else None


def _without_values(
    formulas: dict[tuple[int, int], tuple[str, str]], uncalculated: bool, findings: _Findings
) -> list[tuple[int, int]]:
    """Return the spans of the formulas that were never calculated, and add warnings to `findings`.

    `formulas` maps each span to a stored value and an address. Writers that do not calculate store 0 for every formula,
    and mark the workbook as `uncalculated`.
    """
    fix = "Open the workbook in a spreadsheet program, recalculate it and save it."
    zeros = [span for span, (value, _) in formulas.items() if value == "0"]
    empty = [span for span, (value, _) in formulas.items() if not value]
    all_zero = len(zeros) + len(empty) == len(formulas)
    if uncalculated and all_zero:
        empty += zeros
    elif zeros and (uncalculated or (all_zero and len(zeros) > 2)):
        findings.append(
            f"the formulas in {some(formulas[span][1] for span in zeros)} are read as 0, but may never have been "
            f"calculated. {fix}"
        )
    if empty:
        findings.append(
            f"the formulas in {some(formulas[span][1] for span in empty)} were saved without being calculated, and "
            f"count as missing. {fix}"
        )
    return empty


def _strays(places: dict[tuple[int, int], tuple[int, int, str]], findings: _Findings) -> list[tuple[int, int]]:
    """Return the spans of the cells that are far from the table, or of all cells if the sheet has no single table.

    `places` maps the span of each cell to its row, its column and its address.
    """
    if not places:
        return []
    rows, columns, addresses = (np.array(part) for part in zip(*places.values(), strict=True))
    inside = _in_largest_run(rows, _GAPS[0]) & _in_largest_run(columns, _GAPS[1])
    area = int(np.ptp(rows[inside]) + 1) * int(np.ptp(columns[inside]) + 1) if inside.any() else 0
    if inside.sum() < 2 or (~inside).sum() > _MOST_STRAYS or area > max(20 * len(places), _MOST_SPARSE_CELLS):
        apart = f"the sheet holds no single table, but cells that stand apart, such as {some(addresses[::-1])}."
        findings.append(InputError(f"{apart} Copy the table to a sheet of its own."))
        return list(places)
    if not inside.all():
        findings.append(f"cells far from the table went unread: {some(addresses[~inside])}.")
    return [span for span, kept in zip(places, inside, strict=True) if not kept]


def _in_largest_run(positions: Array, gap: int) -> Array:
    """Split the positions wherever neighbours are over `gap` apart, and return a mask of the largest group."""
    used = np.unique(positions)
    runs = np.searchsorted(used[1:][np.diff(used) > gap], positions, side="right")
    return runs == np.bincount(runs).argmax()


def _column_number(letters: bytes) -> int:
    """Return the number of a spreadsheet column, in which A is 1 and AA is 27."""
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters[:4])))
