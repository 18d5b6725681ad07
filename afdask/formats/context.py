"""This file holds the state that all readers share during one call."""

import codecs
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from afdask.errors import InputError, notify, option, warn
from afdask.storage.location import Location


@dataclass
class Context:
    """The options, notices and temporary files of one call to a reader. The files last until `cleanup` closes."""

    layer: str | None = None
    # "rows" or "columns", where the user said which way the table runs.
    samples_in: str | None = None
    sheet: str | None = None
    samples_sheet: str | Sequence[str] | None = None
    encoding: str | None = None
    decimal: str | None = None
    scratch: Location | None = None
    # The command line starts its cluster when this is first called, which is after the cheap checks.
    connect: Callable[[], object] = field(default=lambda: None)
    # This is False for readers that take no options, whose messages must not offer any.
    has_options: bool = True
    # This is True for a trial reading, whose notices are kept but not shown.
    is_quiet: bool = False
    # Whether any input so far has text in a code page of the user's choice.
    takes_encoding: bool = False
    # The inputs by their locations, since one file may serve both as the matrix and as tables.
    opened: dict[Any, Any] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    temporary_folders: list[Path] = field(default_factory=list)
    cleanup: ExitStack = field(default_factory=ExitStack)

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'{option("decimal")} is {self.decimal!r}, but must be "." or ",".')
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError):
                raise InputError(
                    f"{option('encoding')} is {self.encoding!r}, which is not a known encoding. "
                    "Give one such as cp1252, cp1251, gbk or shift_jis."
                ) from None

    def text_encoding(self) -> str | None:
        """Return the option `encoding`, and note that an input can use it."""
        self.takes_encoding = True
        return self.encoding

    def require_samples_in(self, side: str, name: str, kind: str) -> None:
        """Refuse `genes_in` if it contradicts a `kind` of file whose samples are in `side`, "rows" or "columns"."""
        if self.samples_in not in (None, side):
            raise InputError(f"{name} is {kind}, which says where its genes are. Leave out {option('genes_in')}.")

    def refuse(self, keyword: str, name: str) -> None:
        """Raise an error if the user gave the option `keyword`, which does not apply to the input `name`."""
        if getattr(self, keyword) is not None:
            raise InputError(f"{option(keyword)} was given, but {name} has no {keyword.split('_')[-1]}s. Leave it out.")

    def notify(self, message: str) -> None:
        """Record a notice and show it, unless it has been given already."""
        if message not in self.notices:
            self.notices.append(message if self.is_quiet else notify(message))

    def warn(self, message: str) -> None:
        """Record a warning and show it, unless it has been given already."""
        if message not in self.notices:
            self.notices.append(message if self.is_quiet else warn(message))

    def temporary_folder(self) -> Path:
        """Return a new private folder on a local disk, inside the scratch folder if that is local."""
        parent = None
        if self.scratch is not None and self.scratch.is_local:
            parent = Path(self.scratch.address)
            parent.mkdir(parents=True, exist_ok=True)
        folder = Path(self.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="afdask-", dir=parent)))
        self.temporary_folders.append(folder)
        return folder
