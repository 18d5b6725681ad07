"""These functions choose among the named parts of a file: a workbook's sheets, R's objects, or SAS's members."""

from abc import ABC, abstractmethod
from collections.abc import Callable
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
    noun, keyword = "sheet", "sheet"
    # The part that has been opened as the matrix.
    matrix: str | None = None

    @abstractmethod
    def part_grid(self, part: str) -> Grid: ...

    @abstractmethod
    def part_table(self, part: str) -> Table: ...

    def likely_grids(self) -> list[str]:
        """Return the names of the parts that could be the matrix."""
        return self.names

    def likely_tables(self) -> list[str]:
        """Return the names of the parts that could be a sample table."""
        return [part for part in self.likely_grids() if part != self.matrix]

    def joined_tables(self) -> list[str]:
        """Return the likely tables if the file says that they describe one study, and otherwise none."""
        return []

    def check_matrix(self, grid: Grid, table: Table, are_samples: Callable[[list[str]], Any]) -> None:  # noqa: B027
        """Refuse a guess at the matrix if the sample table shows that another part could as well be meant."""

    def grid(self) -> Grid:
        """Return as a grid the part that the user named, or else the only likely one."""
        wanted = getattr(self.context, self.keyword)
        self.matrix = self._only(self.likely_grids(), self.keyword) if wanted is None else self.required(wanted)
        grid = self.part_grid(self.matrix)
        grid.parts, grid.has_layers = self, self.keyword == "layer"
        return grid

    def table(self) -> Table:
        """Return the only likely table."""
        return self.part_table(self._only(self.likely_tables(), "samples_sheet"))

    def tables(self, wanted: list[str]) -> list[Table]:
        """Return the `wanted` parts that this file has, or else the tables that the file itself suggests."""
        found = [part for part in wanted if part in self.names]
        found = found or self.joined_tables() or [self._only(self.likely_tables(), "samples_sheet")]
        if len(found) == 1 and self.matrix is None:
            return [self.part_table(found[0])]
        return [replace(self.part_table(part), name=f"{self.name} ({part})") for part in found]

    def required(self, part: Any) -> str:
        """Return the name of a part, and raise an error if the file has no such part."""
        if part not in self.names:
            raise InputError(
                f'{self.name} has no {self.noun} "{part}".{suggest(str(part), self.names)} '
                f"Its {self.noun}s are {some(self.names, 10)}."
            )
        return str(part)

    def _only(self, likely: list[str], keyword: str) -> str:
        """Return the only likely part, or ask the user to name one with the option `keyword`."""
        likely, has_options = likely or self.names, self.context.has_options
        if len(likely) != 1:
            fix = f"Name the one meant with {option(keyword)}" if has_options else "Save the one meant on its own"
            raise InputError(f"{self.name} has the {self.noun}s {some(likely, 10)}. {fix}.")
        if len(self.names) > 1:
            offer = f"; {option(keyword)} chooses another" if has_options else ""
            self.context.notify(f'{self.name}: read the {self.noun} "{likely[0]}"{offer}.')
        return likely[0]


def wanted_tables(files: list[Parts], source: str, context: Context) -> list[str]:
    """Return the names in the option `samples_sheet`, which commas may separate. Each must be in one of the files."""
    if not files:
        context.refuse("samples_sheet", source)
    if (given := context.samples_sheet) is None:
        return []
    known = {part: file for file in files for part in file.names}
    listed = given if isinstance(given, list | tuple) else [given]
    wanted = [part for name in map(str, listed) for part in ([name] if name in known else name.split(","))]
    return list(dict.fromkeys(known.get(part, files[0]).required(part) for part in wanted))


def carried_tables(grid: Grid, context: Context) -> list[Table]:
    """Return the tables that describe the samples in the matrix's own file."""
    wanted = wanted_tables([grid.parts] if grid.parts else [], grid.name, context)
    if grid.parts and (wanted or grid.parts.likely_tables()):
        return grid.parts.tables(wanted)
    if grid.table is None:
        raise InputError(
            f"{grid.name} carries no sample table. "
            f"Give one, with the phenotypes and covariates, as {option('samples')}."
        )
    return [grid.table]
