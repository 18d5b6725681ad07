"""Files that hold several named tables, and which of them are meant: sheets, R's objects, or SAS's members."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from afdask.errors import InputError, option, some, suggest
from afdask.formats.context import Context
from afdask.formats.grid import Grid, Table


class Parts(ABC):
    """Messages call each of the `names` a `noun`. The option `keyword` names the one that is the matrix."""

    name: str
    names: list[str]
    context: Context
    noun, keyword = "sheet", "sheet"
    # The part that has been opened as the matrix.
    matrix: str | None = None

    @abstractmethod
    def grid(self, part: str) -> Grid: ...

    @abstractmethod
    def table(self, part: str) -> Table: ...

    def likely_grids(self) -> list[str]:
        return self.names

    def likely_tables(self) -> list[str]:
        return [part for part in self.likely_grids() if part != self.matrix]

    def joined_tables(self) -> list[str]:
        """Return the likely tables if the file says that they describe one study, and otherwise none."""
        return []

    def passed_over(self) -> Iterator[tuple[str, Any]]:
        """Yield the other parts that a guess at the matrix left aside: as DataFrames, or else why they go unread."""
        return iter(())

    def chosen_grid(self) -> Grid:
        self.matrix = self._chosen(self.keyword, getattr(self.context, self.keyword))
        grid = self.grid(self.matrix)
        grid.parts = self
        return grid

    def chosen_table(self) -> Table:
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
        if part not in self.names:
            raise InputError(
                f'{self.name} has no {self.noun} "{part}".{suggest(str(part), self.names)} '
                f"Its {self.noun}s are {some(self.names, 10)}."
            )
        return str(part)

    def chosen_tables(self, wanted: list[str]) -> list[Table]:
        """Return those of the `wanted` parts that are here, or else the tables that the file itself suggests."""
        found = [part for part in wanted if part in self.names]
        found = found or self.joined_tables() or [self._chosen("samples_sheet", None)]
        tables = list(map(self.table, found))
        if len(found) > 1 or self.matrix is not None:
            return [replace(table, name=f"{self.name} ({part})") for part, table in zip(found, tables, strict=True)]
        return tables


def wanted_tables(given: Any, files: Sequence[Parts]) -> list[str]:
    """Return the names in `samples_sheet`, each of which one of the files must have. Commas may part them."""
    known = {part: file for file in files for part in file.names}
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    wanted = [part for name in map(str, listed) for part in ([name] if name in known else name.split(","))]
    return list(dict.fromkeys(known.get(part, files[0])._required(part) for part in wanted))
