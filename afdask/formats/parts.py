"""These functions choose among the named parts of a file: a workbook's sheets, R's objects, or SAS's members."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from afdask.errors import InputError, option, some, suggest
from afdask.formats.context import Context
from afdask.formats.grid import Grid, Table


class Parts(ABC):
    """A file whose parts are called `names`. Each part can be opened as a grid or as a table."""

    name: str
    names: list[str]
    context: Context
    # What messages call a part, and the option that names the part which is the matrix.
    noun = "sheet"
    keyword = "sheet"
    # The part that has been opened as the matrix.
    matrix: str | None = None

    @abstractmethod
    def grid(self, part: str) -> Grid:
        """Return the named part as a grid."""

    @abstractmethod
    def table(self, part: str) -> Table:
        """Return the named part as a table."""

    def likely_grids(self) -> list[str]:
        """Return the names of the parts that could be the matrix."""
        return self.names

    def likely_tables(self) -> list[str]:
        """Return the names of the parts that could be a sample table."""
        return [part for part in self.likely_grids() if part != self.matrix]

    def joined_tables(self) -> list[str]:
        """Return the likely tables if the file says that they describe one study, and otherwise none."""
        return []

    def passed_over(self) -> Iterator[tuple[str, Any]]:
        """Yield each part that a guess at the matrix left aside, with its DataFrame or the reason why it has none."""
        return iter(())

    def chosen_grid(self) -> Grid:
        """Return as a grid the part that the user named, or else the only likely one."""
        self.matrix = self._chosen(self.keyword, getattr(self.context, self.keyword))
        grid = self.grid(self.matrix)
        grid.parts = self
        return grid

    def chosen_table(self) -> Table:
        """Return as a table the part that the user named, or else the only likely one."""
        return self.table(self._chosen("samples_sheet", self.context.samples_sheet))

    def _chosen(self, keyword: str, wanted: Any) -> str:
        """Return the part that is `wanted`, or else the only likely one."""
        if wanted is not None:
            return self._required(wanted)
        likely = (self.likely_grids() if keyword == self.keyword else self.likely_tables()) or self.names
        has_options = self.context.has_options
        if len(likely) != 1:
            fix = f"Name the one meant with {option(keyword)}" if has_options else "Save the one meant on its own"
            raise InputError(f"{self.name} has the {self.noun}s {some(likely, 10)}. {fix}.")
        if len(self.names) > 1:
            offer = f"; {option(keyword)} chooses another" if has_options else ""
            self.context.notify(f'{self.name}: read the {self.noun} "{likely[0]}"{offer}.')
        return likely[0]

    def _required(self, part: Any) -> str:
        """Return the name of a part, and raise an error if the file has no such part."""
        if part not in self.names:
            raise InputError(
                f'{self.name} has no {self.noun} "{part}".{suggest(str(part), self.names)} '
                f"Its {self.noun}s are {some(self.names, 10)}."
            )
        return str(part)

    def chosen_tables(self, wanted: list[str]) -> list[Table]:
        """Return the `wanted` parts that this file has, or else the tables that the file itself suggests."""
        found = [part for part in wanted if part in self.names]
        found = found or self.joined_tables() or [self._chosen("samples_sheet", None)]
        tables = list(map(self.table, found))
        if len(found) > 1 or self.matrix is not None:
            return [replace(table, name=f"{self.name} ({part})") for part, table in zip(found, tables, strict=True)]
        return tables


def wanted_tables(given: Any, files: Sequence[Parts]) -> list[str]:
    """Return the names in the option `samples_sheet`, which commas may separate. Each must be in one of the files."""
    if given is None:
        return []
    known = {part: file for file in files for part in file.names}
    listed = given if isinstance(given, list | tuple) else [given]
    wanted = [part for name in map(str, listed) for part in ([name] if name in known else name.split(","))]
    return list(dict.fromkeys(known.get(part, files[0])._required(part) for part in wanted))
