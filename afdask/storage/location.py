"""A file or folder on any fsspec file system, with writes that are whole or absent."""

import io
import os
import re
import shutil
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import fsspec

from afdask.errors import InputError

_URL = re.compile(r"[a-zA-Z][a-zA-Z0-9+]+://")
_EXTRAS = {"s3": "s3", "s3a": "s3", "http": "http", "https": "http"}
_REQUESTS_AT_ONCE = 32

T = TypeVar("T")


def redact(address: str) -> str:
    """Return the address without the user, the password and the query string, where URLs carry credentials."""
    if not _URL.match(address):
        return address
    return re.sub(r"://[^?]*@", "://", address).split("?", 1)[0]


@dataclass(frozen=True, repr=False)
class Location:
    """An absolute local path or a URL. It pickles as its address, and prints without credentials."""

    address: str

    @classmethod
    def of(cls, where: "str | os.PathLike[str] | Location") -> "Location":
        """Return the location of a path or URL. A local path becomes absolute, since workers may run elsewhere."""
        if isinstance(where, Location):
            return where
        text = os.fspath(where).removeprefix("file://")
        return cls(text.rstrip("/") if _URL.match(text) else os.path.abspath(os.path.expanduser(text)))

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.address}/{name}")

    def __repr__(self) -> str:
        return redact(self.address)

    @property
    def is_local(self) -> bool:
        return not _URL.match(self.address)

    @property
    def storage_options(self) -> dict[str, Any]:
        """The options that fsspec is given for this URL. Listings are never cached, because others write too."""
        protocol = self.address.split("://", 1)[0]
        return {"use_listings_cache": False} | (_s3_options() if _EXTRAS.get(protocol) == "s3" else {})

    def resolve(self) -> tuple[Any, str]:
        """Return the fsspec file system, and the path within that system."""
        if self.is_local:
            return fsspec.filesystem("file"), self.address
        protocol = self.address.split("://", 1)[0]
        try:
            return fsspec.url_to_fs(self.address, **self.storage_options)
        except ImportError as error:
            fix = f'Install afdask with its "{_EXTRAS[protocol]}" extra.' if protocol in _EXTRAS else str(error)
            raise InputError(f"{self}: {protocol}:// needs a package that is not installed. {fix}") from None
        except ValueError:
            raise InputError(f"{self}: {protocol}:// is not a known kind of address. Check its spelling.") from None

    def each(self, request: Callable[[Any], T], items: Iterable[Any], ahead: int = _REQUESTS_AT_ONCE) -> Iterator[T]:
        """Yield ``request(item)`` for each item, in order, where the requests read or write files in this storage.

        An object store is slow to answer, so there the requests of up to `ahead` later items are already under way.
        """
        return map(request, items) if self.is_local else _overlapping(request, items, ahead)

    def exists(self) -> bool:
        system, path = self.resolve()
        return bool(system.exists(path))

    def is_folder(self) -> bool:
        system, path = self.resolve()
        return bool(system.isdir(path))

    def names(self) -> list[str]:
        """Return the sorted names of the folder's entries, or an empty list if the folder does not exist."""
        system, path = self.resolve()
        try:
            entries = [entry.rstrip("/") for entry in system.ls(path, detail=False)]
        except FileNotFoundError:
            return []
        return sorted(entry.rsplit("/", 1)[-1] for entry in entries if entry != path)

    def read_bytes(self, start: int | None = None, end: int | None = None) -> bytes:
        system, path = self.resolve()
        return bytes(system.cat_file(path, start=start, end=end))

    @contextmanager
    def writing(self) -> Iterator[BinaryIO]:
        """Open the file for writing, so that readers see all of it or none, whenever the writer dies.

        A local file is written aside and renamed. An object store gets the file in one upload, at the end.
        """
        if not self.is_local:
            yield (content := io.BytesIO())
            system, path = self.resolve()
            system.pipe_file(path, content.getvalue())
            return
        aside = Path(self.address).with_name(f".{uuid.uuid4().hex}.partial")
        aside.parent.mkdir(parents=True, exist_ok=True)
        try:
            with aside.open("wb") as stream:
                yield stream
            aside.replace(self.address)
        finally:
            aside.unlink(missing_ok=True)

    def write_bytes(self, data: bytes | memoryview) -> None:
        """Write the whole file, as `writing` does."""
        with self.writing() as stream:
            stream.write(data)

    def remove_half_written(self) -> None:
        """Delete from this folder the files that `writing` had begun when its process was killed."""
        if self.is_local:
            for file in Path(self.address).glob(f".{'[0-9a-f]' * 32}.partial"):
                file.unlink(missing_ok=True)

    def remove(self) -> None:
        """Delete the file, or the folder with all in it, if it exists."""
        system, path = self.resolve()
        if self.is_local:
            if os.path.islink(path):
                os.unlink(path)
            elif os.path.exists(path):
                system.rm(path, recursive=True)
            return
        # A request for each file, since bulk removal reads brackets and stars in a name as a pattern.
        list(self.each(system.rm_file, system.find(path)))

    def move_to(self, target: "Location") -> None:
        """Move this folder to `target`, which must not exist and must be in the same kind of storage.

        An object store copies each file and then removes them all, so a move that is interrupted loses nothing.
        """
        system, path = self.resolve()
        other, destination = target.resolve()
        if other is not system:
            raise ValueError(f"{self} cannot be moved to {target}, which is in another kind of storage.")
        if target.exists():
            raise FileExistsError(f"{self} cannot be moved to {target}, which exists.")
        if self.is_local:
            os.makedirs(os.path.dirname(destination), exist_ok=True)
            shutil.move(path, destination)
            return
        names = system.find(path)
        if not names:
            raise FileNotFoundError(f"{self} does not exist.")
        files = [name for name in names if not name.endswith("/")]  # The others only mark folders.
        list(self.each(lambda name: system.cp_file(name, destination + name.removeprefix(path)), files))
        list(self.each(system.rm_file, names))

    def discard(self) -> None:
        """Delete scratch, and ignore a failure. A cancelled task may still be writing, which is harmless."""
        for _ in range(3):
            with suppress(OSError):
                return self.remove()
        return None

    def remove_if_empty(self) -> None:
        """Delete a local folder if it is empty. An object store has no empty folders."""
        if self.is_local:
            with suppress(OSError):
                os.rmdir(self.address)


Where = str | os.PathLike[str] | Location


def read_ranges(requests: Sequence[tuple[Location, int, int]]) -> list[bytes]:
    """Return bytes `start` to `end` for each (file, start, end), in order. An object store is asked for many at once.

    Any failure is raised, and so is a file that ends before its range does.
    """

    def read(request: tuple[Location, int, int]) -> bytes:
        file, start, end = request
        data = file.read_bytes(start, end) if end != start else b""  # S3 answers an empty range with the whole file.
        if len(data) != end - start:
            raise OSError(f"{file} gave {len(data)} bytes where bytes {start} to {end} were asked for.")
        return data

    if all(file.is_local for file, _, _ in requests):
        return [read(request) for request in requests]
    return list(_overlapping(read, requests, _REQUESTS_AT_ONCE))


def _overlapping(request: Callable[[Any], T], items: Iterable[Any], ahead: int) -> Iterator[T]:
    """Yield ``request(item)`` for each item in order, with the requests of up to `ahead` later items under way.

    After a failure no further request begins. The failure is raised once the requests under way have ended.
    """
    pending = deque[Future[T]]()
    with ThreadPoolExecutor(ahead + 1) as pool:
        for item in items:
            pending.append(pool.submit(request, item))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def _s3_options() -> dict[str, Any]:
    """Return the settings of the S3 client. The user's own fsspec configuration overrides each of them."""
    theirs = fsspec.config.conf.get("s3", {})
    client = {"max_pool_connections": 2 * _REQUESTS_AT_ONCE, **theirs.get("config_kwargs", {})}
    # An upload carries a CRC32 that the server checks, so a SHA-256 of the same bytes is not computed as well.
    client["s3"] = {"payload_signing_enabled": False, **client.get("s3", {})}
    # With a concurrency above 1, s3fs asks for a file's size before it reads the file, which doubles the wait.
    return {"max_concurrency": theirs.get("max_concurrency", 1), "config_kwargs": client}
