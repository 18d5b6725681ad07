"""This file reads SPSS, Stata and SAS files. Value labels become levels, and declared missing codes are missing."""

import re
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import pandas as pd

from afdask.errors import InputError, some
from afdask.formats.cells.missing import mentions_unknown
from afdask.formats.cells.numbers import as_text
from afdask.formats.context import Context
from afdask.formats.files import File, reading, require_library, whole
from afdask.formats.grid import Grid, Stored, Table
from afdask.formats.parts import Parts
from afdask.formats.tables.frames import FrameGrid, frame_table
from afdask.formats.tables.separate_process import labelled_columns, run_apart

_RECORD = 80
# The start of a member of a SAS transport file. Its name has 8 characters in version 5, and 32 in version 8.
_MEMBER = re.compile(
    rb"HEADER RECORD\*{7}MEMB(?=.{56}HEADER RECORD\*{7}DSC)(?:ER.{142}(.{8})|V8.{142}(.{32}))", re.DOTALL
)
# A DataFrame, and what its file records of some of its columns, by their places.
StoredFrame = tuple[pd.DataFrame, dict[int, Stored]]


class FrameParts(Parts):
    """A file whose parts a library loads as DataFrames."""

    @abstractmethod
    def frame(self, part: str) -> StoredFrame:
        """Return the named part as a DataFrame, with what the file records of its columns."""

    def part_grid(self, part: str) -> Grid:
        frame, stored = self._filled(part)
        for at, own in stored.items():
            own.report(f'{self.name}: "{frame.columns[at]}"', self.context)
        return FrameGrid(frame, self.name, self.context)

    def part_table(self, part: str) -> Table:
        frame, stored = self._filled(part)
        return frame_table(frame, self.name, stored)

    def _filled(self, part: str) -> StoredFrame:
        """Return a part as `frame` does, but refuse an empty one and report the columns that went unread."""
        frame, stored = self.frame(part)
        if frame.empty:
            which = f" ({part})" if part else ""
            raise InputError(f"{self.name} holds an empty table{which}. Check how it was made.")
        if unread := frame.attrs.pop("unread", None):
            self.context.notify(f"{self.name}: columns that hold lists or matrices went unread: {some(unread)}.")
        return frame, stored


class LabelledFile(FrameParts):
    """A file of the `kind` "sav", "por", "dta", "xport" or "sas7bdat". Only "xport" can have several members."""

    noun = "member"

    def __init__(self, file: File, kind: str, context: Context) -> None:
        require_library("pyreadstat", "stats", file.name)
        self.name, self.context, self._kind, self._data = file.name, context, kind, whole(file)
        members = _MEMBER.finditer(self._data) if kind == "xport" else ()
        found = [member for member in members if member.start() % _RECORD == 0]
        self.names = [as_text(member[1] or member[2]) for member in found] or [""]
        starts = [member.start() for member in found] or [0]
        self._cuts = [*starts, len(self._data)]
        if len(set(self.names)) < len(self.names):
            raise InputError(f"{self.name} has several members of one name. Export the one meant on its own.")

    def frame(self, part: str) -> StoredFrame:
        """Return one member. ReadStat gets a copy of it alone, since it would take later members for more rows."""
        at = self.names.index(part)
        copy = self.context.temporary_folder() / "table"
        copy.write_bytes(self._data[: self._cuts[0]] + self._data[self._cuts[at] : self._cuts[at + 1]])
        encoding = None if self._kind == "por" else self.context.text_encoding()
        with reading(self.name, "an SPSS, Stata or SAS file", "Export it again, or save it as CSV."):
            columns, labels = run_apart(labelled_columns, copy, self._kind, encoding)
            frame, stored = pd.DataFrame(columns), {}
            for name, own in labels.items():
                frame[name], stored[frame.columns.get_loc(name)] = with_labels(frame[name], own)
        return frame, stored


def with_labels(codes: pd.Series, labels: Mapping[Any, Any]) -> tuple[pd.Series, Stored]:
    """Return a column with its value labels in place of its codes, as levels in the order of the codes.

    A column with unlabelled values, such as ages, keeps its numbers. A number whose label calls it unknown then becomes
    missing.
    """
    labels = {code: as_text(label) for code, label in labels.items() if as_text(code) and as_text(label)}
    used = {code for code in codes.dropna().unique() if code != ""}
    if used and used <= labels.keys():
        ordered = sorted(code for code in labels if isinstance(code, str) == isinstance(min(used), str))
        if len({labels[code] for code in used}) < len(used):
            labels = {code: f"{label} ({as_text(code)})" for code, label in labels.items()}
        taken = {labels[code] for code in used}
        levels = {code: labels[code] for code in ordered if code in used or labels[code] not in taken}
        return codes.map(levels), Stored(levels=tuple(levels.values()), is_ordered=True, codes=tuple(levels))
    shown = {code: f"{as_text(code)}: {label}" for code, label in labels.items() if code in used}
    unknown = {code: text for code, text in shown.items() if mentions_unknown(labels[code])}
    others = [text for code, text in shown.items() if code not in unknown]
    stored = Stored(is_number=codes.dtype.kind in "fiu")
    if unknown:
        stored = stored._replace(notice=f"has values labelled {some(unknown.values())}, which count as missing.")
    if others:
        stored = stored._replace(
            warning=f"has labels for only some values ({some(others)}), which are read as they are stored. "
            "If those mean that a value is missing, declare them missing."
        )
    return codes.mask(codes.isin(list(unknown))), stored
