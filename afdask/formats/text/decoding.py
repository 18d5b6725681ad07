"""This file turns bytes into lines of text, whatever the encoding and the line ends."""

import codecs
import copy
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

from afdask.errors import InputError, option
from afdask.formats.context import Context
from afdask.formats.files import File, fetch, file_format, is_folder, unpacked
from afdask.formats.grid import MAX_ROWS, require_few_rows
from afdask.storage.location import Location

MAX_LINE_CHARACTERS = 64_000_000
_MOST_EMPTY_LINES = 2_000_000
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "gb18030", "cp932", "cp949", "big5"]
# Under "surrogateescape", each byte that is not UTF-8 becomes one of these.
_STRAY = re.compile("[\udc80-\udcff]+")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")


class Lines:
    """The lines of a file without their ends. Each iteration reads the file again.

    A file is UTF-8 unless it marks itself as UTF-16 or UTF-32. A line that is not valid UTF-8 is read in the encoding
    that the user gave or, with a warning, in the likeliest code page. A file is called plain if it is UTF-8 and is not
    compressed, so that a task can start to read it at any byte.
    """

    def __init__(self, file: File, context: Context, encoding: str | None = None) -> None:
        self.file, self._code_page = file, context.text_encoding()
        self._context: Context | None = context
        # The number of the last line, once it has been read and found to lack a line end.
        self.unended_line: int | None = None
        offer = f", or give its encoding with {option('encoding')}" if context.has_options else ""
        self._fix = f"save it as UTF-8{offer}"
        with file.unchanged(), unpacked(file) as stream, file.stream() as raw:
            start = stream.read(4096)
            self._encoding = encoding or _marked_encoding(start, file.name)
            self.is_utf8 = self._encoding == "utf-8"
            # Whether the lines can be read from any byte on.
            self.is_plain = self.is_utf8 and raw.read(4096) == start

    def for_tasks(self) -> "Lines":
        """Return a copy that can travel to a task. It refuses a line for which a code page has yet to be guessed."""
        lines = copy.copy(self)
        lines._context = None
        return lines

    def blocks(self) -> Iterator[bytes]:
        """Yield the unpacked bytes of a UTF-8 file, which is far quicker than to yield its lines."""
        with self.file.unchanged(), unpacked(self.file) as stream:
            unended = 0
            while block := stream.read(2**20):
                unended = 0 if b"\n" in block or b"\r" in block else unended + len(block)
                self._require_within(unended // 4, 0)  # A character takes up to four bytes.
                yield block

    def __iter__(self) -> Iterator[str]:
        return (self.decoded(line, number) for number, line in enumerate(self.raw(), 1))

    def decoded(self, line: str, number: int) -> str:
        """Return the text of a line that `raw` gave."""
        if line[-1] not in "\r\n":
            self.unended_line = number
        if not line.isascii():
            line = (self._recode(line, number) if _STRAY.search(line) else line).lstrip("\ufeff")
        return line.rstrip("\r\n\x1a")

    def raw(self, start: int = 0) -> Iterator[str]:
        """Yield the lines with their ends and their stray bytes, from the byte `start` of a plain file."""
        with self.file.unchanged(), unpacked(self.file) as stream:
            if start:
                stream.seek(start)
            text = io.TextIOWrapper(stream, self._encoding, "surrogateescape", newline="")
            empty = 0
            try:
                for line in iter(partial(text.readline, MAX_LINE_CHARACTERS + 1), ""):
                    empty = empty + 1 if line.isspace() else 0
                    if len(line) > MAX_LINE_CHARACTERS or empty > _MOST_EMPTY_LINES:
                        self._require_within(len(line), empty)
                    yield line
            except UnicodeError:
                raise InputError(
                    f"{self.file.name} starts as {self._encoding.upper()} but does not go on so. It may "
                    "be cut short: save it again as UTF-8."
                ) from None

    def _require_within(self, characters: int, empty_lines: int) -> None:
        if characters > MAX_LINE_CHARACTERS or empty_lines > _MOST_EMPTY_LINES:
            long = f"a line of over {MAX_LINE_CHARACTERS:,} characters"
            what = f"over {_MOST_EMPTY_LINES:,} empty lines" if empty_lines else long
            raise InputError(
                f"{self.file.name} has {what}, the limit. Check that it is a table, with a line for each row."
            )

    def _recode(self, line: str, number: int) -> str:
        """Return a line that is not UTF-8, decoded in the user's code page or else in a guessed one."""
        guessed = self._code_page is None
        if guessed and self._context is None:
            raise InputError(f"{self.file.name} is not UTF-8. To read it, {self._fix}.")
        code_page = self._code_page = self._code_page or self._likeliest_code_page()
        try:
            if code_page == "cp1252":  # Byte by byte, which also mends a UTF-8 line with one pasted letter.
                decoded = _STRAY.sub(lambda stray: _bytes(stray[0]).decode(code_page), line)
            else:
                decoded = _bytes(line).decode(code_page)
        except UnicodeError:
            raise InputError(
                f"{self.file.name}: line {number} is neither UTF-8 nor {code_page}. To read it, {self._fix}."
            ) from None
        if guessed and self._context is not None:
            word = next((word for word in re.split(r'[\t,;|"\r\n]', decoded) if not word.isascii()), "")
            self._context.warn(
                f'{self.file.name} is not UTF-8, and was read as {code_page}: line {number} has "{word[:40]}". '
                f"If that looks wrong, {self._fix}."
            )
        return decoded

    def _likeliest_code_page(self) -> str:
        """Guess the code page from the first fields that are not UTF-8."""
        fields = (
            field
            for line in islice(self.raw(), 50_000)
            if not line.isascii()
            for field in re.split(r'[\t,;"\r\n]', line)
            if _STRAY.search(field)
        )
        sample = _bytes(" ".join(islice(fields, 500)))
        # Western text has its accents singly, among plain letters; other scripts come in runs.
        runs = re.findall(rb"[\x80-\xff]+", sample)
        if sum(map(len, runs)) <= 1.5 * len(runs) and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", sample):
            return "cp1252"
        from charset_normalizer import from_bytes

        best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        return "cp1252" if best is None else best.encoding


@contextmanager
def text_file(path: Any, advice: str) -> Iterator[Lines]:
    """Yield the lines of a file that must be text. Any other input is refused, with `advice` on what to give."""
    location, context = Location.of(path), Context(has_options=False)
    if is_folder(location):
        raise InputError(f"{location} is a folder. {advice}")
    with context.cleanup:
        file = fetch(location, context)
        if file_format(file) != "text":
            raise InputError(f"{file.name} is not a text file. {advice}")
        yield Lines(file, context)


def plain_lines(lines: Iterable[str], name: str, row_bytes: int, context: Context) -> Lines:
    """Return the lines as those of a plain file, and write a temporary one if they are not in one yet.

    `row_bytes` is the usual length of a row. A file with too many rows is refused.
    """
    if isinstance(lines, Lines) and lines.is_plain:
        if lines.file.size > row_bytes * MAX_ROWS // 2:
            for _ in _counted(lines.blocks(), name):  # A file of this size may have too many rows.
                pass
        return lines
    if isinstance(lines, Lines) and lines.is_utf8:
        blocks = lines.blocks()
    else:
        blocks = _encoded(iter(lines), 1 + 2**20 // row_bytes)
    path = context.temporary_folder() / "text"
    with path.open("wb") as target:
        target.writelines(_counted(blocks, name))
    return Lines(File.of(Location.of(path), name), context, "utf-8")


def _encoded(lines: Iterator[str], count: int) -> Iterator[bytes]:
    """Yield the lines as UTF-8 with line ends, `count` lines to a block."""
    while block := "".join(f"{line}\n" for line in islice(lines, count)):
        yield block.encode()


def _counted(blocks: Iterable[bytes], name: str) -> Iterator[bytes]:
    """Yield the blocks unchanged, and raise an error once they have held too many lines."""
    rows = 0
    for block in blocks:
        rows += block.count(b"\n") or block.count(b"\r")
        require_few_rows(rows, name)
        yield block


class Cursor:
    """An iterator over the lines of a plain file from the byte `start`, which is in the line numbered `line`.

    As the cursor advances, `start` and `line` are the first byte and the number of the next line.
    """

    def __init__(self, lines: Lines, start: int, line: int) -> None:
        self._lines, self._raw, self.start, self.line = lines, lines.raw(start), start, line

    def __iter__(self) -> "Cursor":
        return self

    def __next__(self) -> str:
        if not (text := self.skip()):
            raise StopIteration
        return self._lines.decoded(text, self.line - 1)

    def skip(self) -> str:
        """Move past the rest of the line and return that text undecoded, or "" at the end of the file."""
        text = next(self._raw, "")
        self.start += len(text if text.isascii() else _bytes(text))
        if text:
            self.line += 1
        return text


def _bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def _marked_encoding(start: bytes, name: str) -> str:
    """Return the Unicode encoding that a file's first bytes show, and refuse a file that is not text."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(_CONTROL.findall(start)) > len(start) / 50:
        raise InputError(
            f"{name} is not text, nor in a format that afdask reads. Give delimited text, a workbook, "
            "Parquet, h5ad, Zarr, or a file of R, SPSS, Stata or SAS."
        )
    return "utf-8"
