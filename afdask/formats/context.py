"""What one call to a reader carries along: its options, its notices and its temporary files."""

import codecs
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from afdask.errors import InputError, notify, option, warn
from afdask.storage.location import Location


@dataclass
class Context:
    """Temporary files last until `cleanup` closes."""

    layer: str | None = None
    # "rows" or "columns", where the user said which way the table runs.
    samples_in: str | None = None
    sheet: str | None = None
    samples_sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    scratch: Location | None = None
    # The command line starts its cluster when this is first called, which is after the cheap checks.
    connect: Callable[[], object] = field(default=lambda: None)
    # False for readers that take no options, whose messages must not offer any.
    has_options: bool = True
    # True for a trial, whose notices are kept but not shown.
    is_quiet: bool = False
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

    def notify(self, message: str) -> None:
        if message not in self.notices:
            self.notices.append(message if self.is_quiet else notify(message))

    def warn(self, message: str) -> None:
        if message not in self.notices:
            self.notices.append(message if self.is_quiet else warn(message))

    def temporary_folder(self) -> Path:
        """A new private folder on a local disk: in the scratch folder if that is local."""
        parent = None
        if self.scratch is not None and self.scratch.is_local:
            parent = Path(self.scratch.address)
            parent.mkdir(parents=True, exist_ok=True)
        folder = Path(self.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="afdask-", dir=parent)))
        self.temporary_folders.append(folder)
        return folder
