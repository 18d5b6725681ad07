"""The column that says whose sample it is."""

from afdask.cohort.matching.identifiers import is_mangling, loose
from afdask.errors import some
from afdask.formats.cells.missing import MISSING
from afdask.formats.context import Context
from afdask.formats.grid import Table
from afdask.schema import Array, text_array


def read_subjects(table: Table, column: int, rows: Array, context: Context) -> Array:
    """Each sample's subject as text, or ""."""
    cells = table.cells(column)
    subjects = text_array("" if cells[row].casefold() in MISSING else cells[row] for row in rows)
    first: dict[str, str] = {}
    for subject in dict.fromkeys(filter(None, subjects)):
        if (other := first.setdefault(loose(subject), subject)) != subject and is_mangling(other, subject):
            context.warn(
                f"{table.name}: the subjects {some([other, subject])} were kept apart. "
                "If they are one, spell them alike."
            )
            break
    return subjects
