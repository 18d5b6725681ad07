"""These functions remove from an xlsx file the cells that the Calamine library would misread or crash on.

Calamine allocates the whole rectangle around a sheet's cells, fails on newer kinds of error, and cannot tell a
formula's value from the 0 that some writers put in its place.
"""

import re
import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from afdask.errors import InputError, size_text, some
from afdask.formats.context import Context
from afdask.formats.files import File
from afdask.schema import Array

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


@dataclass
class Findings:
    """The warnings about one sheet, and the reason to refuse it if there is one. They are given if it is read."""

    warnings: list[str] = field(default_factory=list)
    refusal: str = ""


def cleaned(file: File, context: Context) -> tuple[Path, dict[str, Findings]]:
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
        findings, changed = {}, {}
        for sheet, part in _sheet_parts(archive).items():
            findings[sheet], xml = Findings(), archive.read(part)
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


def _clean(xml: bytes, uncalculated: bool, findings: Findings) -> bytes | None:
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
        findings.warnings.append(
            f"the errors {some(sorted({value for value, _ in errors.values()}))} stand in "
            f"{some(address for _, address in errors.values())}. Any such cell in the table counts as missing."
        )
    dropped = sorted({*errors, *_without_values(formulas, uncalculated, findings), *_strays(places, findings)})
    kept = zip([0, *(stop for _, stop in dropped)], [*(start for start, _ in dropped), len(xml)], strict=True)
    return b"".join(xml[start:stop] for start, stop in kept) if dropped else None


def _without_values(
    formulas: dict[tuple[int, int], tuple[str, str]], uncalculated: bool, findings: Findings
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
        findings.warnings.append(
            f"the formulas in {some(formulas[span][1] for span in zeros)} are read as 0, but may never have been "
            f"calculated. {fix}"
        )
    if empty:
        findings.warnings.append(
            f"the formulas in {some(formulas[span][1] for span in empty)} were saved without being calculated, and "
            f"count as missing. {fix}"
        )
    return empty


def _strays(places: dict[tuple[int, int], tuple[int, int, str]], findings: Findings) -> list[tuple[int, int]]:
    """Return the spans of the cells that are far from the table, or of all cells if the sheet has no single table.

    `places` maps the span of each cell to its row, its column and its address.
    """
    if not places:
        return []
    rows, columns, addresses = (np.array(part) for part in zip(*places.values(), strict=True))
    inside = _in_largest_run(rows, _GAPS[0]) & _in_largest_run(columns, _GAPS[1])
    area = int(np.ptp(rows[inside]) + 1) * int(np.ptp(columns[inside]) + 1) if inside.any() else 0
    if inside.sum() < 2 or (~inside).sum() > _MOST_STRAYS or area > max(20 * len(places), _MOST_SPARSE_CELLS):
        findings.refusal = (
            f"the sheet holds no single table, but cells that stand apart, such as {some(addresses[::-1])}. "
            "Copy the table to a sheet of its own."
        )
        return list(places)
    if not inside.all():
        findings.warnings.append(f"cells far from the table went unread: {some(addresses[~inside])}.")
    return [span for span, kept in zip(places, inside, strict=True) if not kept]


def _in_largest_run(positions: Array, gap: int) -> Array:
    """Split the positions wherever neighbours are over `gap` apart, and return a mask of the largest group."""
    used = np.unique(positions)
    runs = np.searchsorted(used[1:][np.diff(used) > gap], positions, side="right")
    return runs == np.bincount(runs).argmax()


def _column_number(letters: bytes) -> int:
    """Return the number of a spreadsheet column, in which A is 1 and AA is 27."""
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters[:4])))
