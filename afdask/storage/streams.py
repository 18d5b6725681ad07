"""Write a large file piece by piece, so that it is never copied whole in memory."""

import io
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from afdask.storage.location import Location


@contextmanager
def writing(file: Location) -> Iterator[BinaryIO]:
    """Open a file that readers see whole or not at all. An object store gets it in one upload, at the end."""
    if not file.is_local:
        yield (content := io.BytesIO())
        file.write_bytes(content.getbuffer())
        return
    aside = Path(file.address).with_name(f".{uuid.uuid4().hex}.partial")
    aside.parent.mkdir(parents=True, exist_ok=True)
    try:
        with aside.open("wb") as stream:
            yield stream
        aside.replace(file.address)
    finally:
        aside.unlink(missing_ok=True)
