"""This file splits delimited text into a header and rows of fields, and reads it as a table."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from afdask.errors import InputError, counted
from afdask.formats.cells.numbers import shown_mark, tidy, tidy_all
from afdask.formats.context import Context
from afdask.formats.grid import Table
from afdask.formats.text import dialect
from afdask.formats.text.dialect import Record

MAX_FIELDS = 5_000_000
MAX_TABLE_ROWS, MAX_TABLE_CELLS = 4_000_000, 200_000_000
_HEAD_CHARACTERS, _LONG_HEAD_CHARACTERS = 2**18, 2**21


@dataclass(frozen=True)
class RowForm:
    """The facts that are needed to split a row into its fields.

    The header has `width` columns, and none after the first `named` has a name. `found` is the separator in the file.
    `separator` is the separator in a `Record`, in which a tab has replaced each run of separating spaces.
    """

    name: str
    found: str
    separator: str
    width: int
    named: int
    header_line: int

    def fields(self, record: Record, may_be_short: bool = False) -> list[str]:
        """Return one field for each column of the header, and refuse a row that has too many or too few."""
        fields, width = dialect.split(record.text, self.separator), self.width
        if len(fields) != width and '\\"' in record.text:  # R's write.table escapes quotes so.
            fields = dialect.split(record.text.replace('\\"', '""'), self.separator)
        if len(fields) == width:
            return fields
        if any(map(tidy, fields[width:])) or (len(fields) < self.named and not may_be_short):
            fix = (
                "Quote any field that holds the separator."
                if len(fields) > width
                else "Complete or remove the line, and check that the file is whole."
            )
            raise InputError(
                f'{self.name}: line {record.line}, which starts "{record.text[:30]}", has '
                f"{counted(len(fields), 'field')}, but the header (line {self.header_line}) has {width:,}. {fix}"
            )
        return (fields + [""] * width)[:width]

    def is_remark(self, record: Record) -> bool:
        """Return whether a record is a comment. A nearly whole row is none, since a name may start with "#" too."""
        text = record.text
        return dialect.is_comment(text) and (text.count(self.separator) < self.width // 2 or dialect.is_directive(text))


class Delimited:
    """The table in the lines after those that are `skipped`. `first_rows` are the records just below its header."""

    def __init__(
        self, lines: Iterable[str], name: str, context: Context, separator: str | None = None, skipped: int = 0
    ) -> None:
        self._lines, self._context, self._skipped = lines, context, skipped
        start = [record.text for record in _head(Record(0, line) for line in self._unskipped() if line.strip())]
        if any(len(line) > MAX_FIELDS and max(map(line.count, dialect.SEPARATORS)) > MAX_FIELDS for line in start):
            raise InputError(f"{name} has a line of over {MAX_FIELDS:,} fields, the limit. Check its line ends.")
        found = separator or dialect.find_separator(start)
        separator = "\t" if found == dialect.SPACES else found
        self.usual_mark = None if separator == ";" else "."
        head = _head(dialect.records(self._unskipped(), found, name, skipped + 1))
        at, self.header = dialect.find_header(head, separator, name, context)
        if titles := [record for record in head[:at] if not record.text.startswith(("sep=", "```"))]:
            context.notify(
                f"{name}: line {head[at].line} is the header; {counted(len(titles), 'line')} of "
                "comments or titles above it went unread."
            )
        named = max((at + 1 for at, title in enumerate(self.header) if title), default=0)
        self.form = RowForm(name, found, separator, len(self.header), named, head[at].line)
        self.first_rows = list(self._rows(head))
        if not self.first_rows:
            raise InputError(f"{name} has a header but no rows. Check that the file is whole.")

    def rows(self) -> Iterator[Record]:
        """Yield the records below the header, without comments. Each call reads the lines again."""
        return self._rows(dialect.records(self._unskipped(), self.form.found, self.form.name, self._skipped + 1))

    def report_remarks(self) -> None:
        self._context.notify(f"{self.form.name}: comment lines below the header went unread.")

    def _unskipped(self) -> Iterator[str]:
        return islice(self._lines, self._skipped, None)

    def _rows(self, records: Iterable[Record]) -> Iterator[Record]:
        for record in (record for record in records if record.line > self.form.header_line):
            if self.form.is_remark(record):
                self.report_remarks()
            else:
                yield record


def text_table(lines: Iterable[str], name: str, context: Context, separator: str | None = None) -> Table:
    """Return delimited text as a table.

    Editors and databases trim empty last fields, so rows may be short. A last row that looks cut off is refused.
    """
    text = Delimited(lines, name, context, separator)
    form, named = text.form, text.form.named
    most = min(MAX_TABLE_ROWS, MAX_TABLE_CELLS // form.width)
    rows = []
    short = {}  # The number of fields of each short row, by its line.
    last = text.first_rows[0]
    for last in text.rows():
        rows.append(form.fields(last, may_be_short=form.found != dialect.SPACES))
        if not rows[-1][named - 1] and (count := len(dialect.split(last.text, form.separator))) < named:
            short[last.line] = count
        if len(rows) > most:
            raise InputError(
                f"{name} has over {most:,} rows, the limit for a table of {counted(form.width, 'column')}. "
                "Check that it is the right file."
            )
    if last.line in short:
        shortest = min((count for line, count in short.items() if line != last.line), default=named)
        if short[last.line] < shortest:
            form.fields(last)  # This raises the error for a short row.
        if getattr(lines, "unended_line", None) == last.line:
            raise InputError(
                f"{name}: line {last.line}, the last, is short and has no line end, so the file may be cut off. "
                "Copy it again or, if it is whole, end that line."
            )
    if short:
        context.notify(
            f"{name}: {counted(len(short), 'row')} with fewer fields than the header, first on line {min(short)}. "
            "The fields that they lack were taken to be the last ones, and empty."
        )
    usual = shown_mark(tidy(cell) for row in rows[:500] for cell in row) or text.usual_mark
    if usual == "," and form.separator == ",":  # Quoted lists such as "1,2" prove nothing here.
        usual = "."
    return Table(name, text.header, lambda column: tidy_all([row[column] for row in rows]), usual)


def _head(records: Iterable[Record]) -> list[Record]:
    """Return enough of the first records to find the separator and the header. Comments do not count towards that."""
    head, rows, size = [], 0, 0
    for record in records:
        head.append(record)
        if not dialect.is_comment(record.text):
            rows, size = rows + 1, size + len(record.text)
        if rows >= 200 or (rows >= 20 and size > _HEAD_CHARACTERS) or (rows >= 3 and size > _LONG_HEAD_CHARACTERS):
            break
        if len(head) > 500_000:
            break
    return head
