"""This file reads the sheets of an xlsx, xls or OpenDocument workbook."""

import re
from functools import cached_property
from typing import Any

from afdask.errors import InputError, some
from afdask.formats.cells.numbers import as_text
from afdask.formats.context import Context
from afdask.formats.files import File, reading
from afdask.formats.grid import Grid, Table
from afdask.formats.parts import Parts
from afdask.formats.tables.separate_process import run_apart, sheet_names, sheet_rows, sheets_with_tables
from afdask.formats.tables.xlsx_cells import Findings, cleaned
from afdask.formats.text.delimited import text_table
from afdask.formats.text.gct import text_grid

# The rows and the columns at which Excel, old and new, cuts a table off.
_FULL_HEIGHTS, _FULL_WIDTHS = (65_536, 1_048_576), (256, 16_384)
# Errors that were stored as text. "#NAME?" is left, since it may be all that remains of a row's name.
_ERROR = re.compile(
    r"(?<![^\t])#(?:DIV/0|VALUE|REF|NUM|SPILL|CALC|FIELD|BLOCKED|CONNECT|BUSY|UNKNOWN|PYTHON)!(?![^\t])"
)


class Workbook(Parts):
    """A workbook. Each sheet is turned into tab-separated lines, so that the rules for delimited text apply to it."""

    def __init__(self, file: File, context: Context) -> None:
        self.name, self.context = file.name, context
        with self._reading():
            self._path, self._findings = cleaned(file, context)
            self.names = run_apart(sheet_names, self._path)

    def grid(self, part: str) -> Grid:
        return text_grid(self._lines(part), self.name, self.context, "\t")

    def table(self, part: str) -> Table:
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
        found, warn = self._findings.get(part, Findings()), self.context.warn
        if found.refusal:
            raise InputError(f"{self.name}: {found.refusal}")
        with self._reading():
            rows, (top, left) = run_apart(sheet_rows, self._path, part)
        for warning in found.warnings:
            warn(f"{self.name}: {warning}")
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
