"""These functions find a file, fetch it if it is remote, recognise its format, and undo its compression."""

import bz2
import errno
import gzip
import io
import lzma
import os
import re
import shutil
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import psutil
import pyarrow as pa

from afdask.errors import InputError, size_text, some, suggest
from afdask.formats.context import Context
from afdask.storage.location import Location
from afdask.storage.space import require_space

_REQUEST_BYTES = 2**22
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh.1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda stream: io.BufferedReader(pa.CompressedInputStream(stream, "zstd")),
}
# The first bytes of the formats that cannot be read through an outer compression.
_MAGIC = {b"PAR1": "parquet", b"\x89HDF": "hdf5", b"\xd0\xcf\x11\xe0": "workbook"}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
# The first bytes, after unpacking, of the formats that may be compressed, as R's files usually are.
_SIGNATURES = {
    "r": re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d+\r?\n"),
    "sav": re.compile(rb"\$FL[23]"),
    "por": re.compile(rb"(?s).{0,200}SPSS PORT FILE"),
    "dta": re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
    "xport": re.compile(rb"HEADER RECORD\*{7}LIB"),
    "sas7bdat": re.compile(rb"\0{12}\xc2\xea\x81\x60"),
}
ZARR_MARKERS = {".zgroup", ".zarray", "zarr.json"}
PARQUET_ENDINGS = (".parquet", ".parq", ".pq")
# The first bytes of files that are refused, with what each file is and what to do about it.
_FOREIGN = {
    b"**COMPRESSED**": "a SAS CPORT file, which only SAS reads. Save the table as sas7bdat or with the XPORT engine",
    b"\x80\x04": "a Python pickle, which is never opened. Save the table with to_parquet() or to_csv()",
    b"\x80\x05": "a Python pickle, which is never opened. Save the table with to_parquet() or to_csv()",
    b"ARROW1": "an Arrow or Feather file. Save the table as Parquet",
    b"%PDF": "a PDF document. Give the table as delimited text or a workbook",
    b"%%MatrixMarket": "a Matrix Market file, which holds no identifiers. Save it with them as h5ad",
    b"<!DOCTYPE": "a web page, perhaps from a failed download. Fetch the file again",
    b"<html": "a web page, perhaps from a failed download. Fetch the file again",
    b"PAR1": "a compressed Parquet file. Unpack it first",
    b"\x89HDF": "a compressed HDF5 file. Unpack it first",
    b"PK\x03\x04": "an archive or workbook inside a compressed file. Unpack it first",
    b"\x1f\x8b": "compressed twice. Unpack it first",
}


class OutOfReach(InputError):
    """A task could not see a file, or saw another version of it than the client did."""


@dataclass(frozen=True)
class File:
    """A file, the name that messages give it, and its size and version when it was first seen."""

    location: Location
    name: str
    size: int
    version: Any

    @classmethod
    def of(cls, location: Location, name: str) -> "File":
        with reaching(location):
            system, path = location.resolve()
            about = system.info(path)
        return cls(location, name, about.get("size") or 0, about.get("ETag") or about.get("mtime"))

    @property
    def path(self) -> Path:
        """The path of a local file."""
        return Path(self.location.address)

    def stream(self) -> Any:
        """Open the file to read its bytes as they are stored."""
        system, path = self.location.resolve()
        return self.path.open("rb") if self.location.is_local else system.open(path, "rb", block_size=_REQUEST_BYTES)

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Guard a reading of the file. A change to the file is reported in place of any error that it caused."""
        try:
            with reading(self.name), reaching(self.location):
                yield
        except Exception:
            self.require_unchanged()
            raise
        self.require_unchanged()

    def require_unchanged(self) -> None:
        """Raise `OutOfReach` if the file is gone, or if its size or version has changed."""
        with suppress(OSError, InputError):
            if File.of(self.location, self.name) == self:
                return
        raise OutOfReach(f"{self.name} was changed or removed while it was being read. Try again once it is complete.")


def display_name(location: Location) -> str:
    """Return the last part of an address, without credentials, for use in messages."""
    name = repr(location).rstrip("/").rsplit("/", 1)[-1]
    return name.encode(errors="surrogateescape").decode(errors="replace")


@contextmanager
def reading(
    name: str, kind: str = "", fix: str = "It may be damaged or cut short: copy or export it again."
) -> Iterator[None]:
    """Turn whatever a library raises on a file of this `kind` into an `InputError`.

    No library lists what a damaged file can make it raise.
    """
    try:
        yield
    except (InputError, Warning):
        raise
    except PermissionError:
        raise InputError(f"{name}: permission to read it was denied. Check the file's owner.") from None
    except Exception as error:
        cause = "it needs more memory than there is" if isinstance(error, MemoryError) else str(error)[:200]
        as_kind = f" as {kind}" if kind else ""
        raise InputError(f"{name} cannot be read{as_kind} ({cause or type(error).__name__}). {fix}") from None


@contextmanager
def reaching(location: Location) -> Iterator[None]:
    """Turn a failure to reach a remote location into an `InputError`.

    Libraries quote whole URLs, which may hold credentials, so only the type of the failure is passed on.
    """
    try:
        yield
    except Exception as error:
        if location.is_local or isinstance(error, InputError) or getattr(error, "errno", 0) == errno.ENOSPC:
            raise
        cause = f"cannot be reached or read ({type(error).__name__})"
        if isinstance(error, FileNotFoundError):
            cause = "was not found, or access was refused"
        raise InputError(f"{location} {cause}. Check the address and the credentials.") from None


def require_library(library: str, extra: str, name: str) -> None:
    """Raise an error that names the `extra` to install if the optional `library` is absent."""
    if find_spec(library) is None:
        raise InputError(f'{name} needs the package {library}. Install afdask with its "{extra}" extra.')


def is_folder(location: Location) -> bool:
    """Return whether a location is a folder. A web server cannot say, so there the ending ".zarr" decides."""
    if location.address.startswith(("http://", "https://")):
        return repr(location).endswith(".zarr")
    with reaching(location):
        return location.is_folder()


def fetch(location: Location, context: Context, *, by_range: bool = False) -> File:
    """Return the file, or a local copy of a pipe or a remote file, since readers go over a file more than once.

    With `by_range`, a file in an object store is left where it is.
    """
    name = display_name(location)
    path = Path(location.address)
    in_object_store = not location.is_local and not location.address.startswith("http")
    if (location.is_local and path.is_file()) or (by_range and in_object_store):
        return File.of(location, name)
    if location.is_local and not path.exists():
        nearby = os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
        raise InputError(f"{location} does not exist. Check the path.{suggest(path.name, nearby)}")
    copy = context.temporary_folder() / "input"
    if location.is_local:
        with path.open("rb") as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target)
    else:
        require_space(Location.of(copy.parent), File.of(location, name).size, f"a copy of {name}")
        with reaching(location):
            system, inner = location.resolve()
            system.get_file(inner, str(copy))
    return File.of(Location.of(copy), name)


def file_format(file: File) -> str:
    """Return the format of a file, judged by its content and never by its name.

    The result is a value of `_MAGIC`, a key of `_SIGNATURES`, "folder" for a zipped folder, or "text".
    """
    with file.unchanged(), file.stream() as raw:
        magic = raw.read(4)
        if magic == b"PK\x03\x04":
            with zipfile.ZipFile(raw) as archive:
                if _WORKBOOK_PARTS.intersection(archive.namelist()):
                    return "workbook"
                names = list(map(os.path.basename, archive.namelist()))
                if ZARR_MARKERS.intersection(names) or any(name.endswith(PARQUET_ENDINGS) for name in names):
                    return "folder"
        if magic in _MAGIC:
            return _MAGIC[magic]
        with unpacked(file) as stream:
            start = stream.read(512)
    for signature, what in _FOREIGN.items():
        if start.startswith(signature):
            raise InputError(f"{file.name} is {what}.")
    for kind, pattern in _SIGNATURES.items():
        if pattern.match(start):
            return kind
    if start[257:262] == b"ustar":
        raise InputError(f"{file.name} is a tar archive. Unpack it, and give the file that holds the table.")
    return "text"


@contextmanager
def unpacked(file: File) -> Iterator[Any]:
    """Yield a stream of the file's bytes, unpacked if the file is gzip, bzip2, xz, Zstandard or a zip of one file."""
    with ExitStack() as stack:
        stream = stack.enter_context(file.stream())
        magic = stream.read(10)
        stream.seek(0)
        if unpack := next((unpack for start, unpack in _UNPACKERS.items() if re.match(start, magic)), None):
            stream = stack.enter_context(unpack(stream))
        elif magic.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            if len(members := _members(archive, file.name)) != 1:
                held = some(member.filename for member in members)
                raise InputError(f"{file.name} is a zip archive of {held}. Unpack it, and give the table's own file.")
            stream = stack.enter_context(archive.open(members[0]))
        yield stream


def whole(file: File) -> bytes:
    """Return the unpacked bytes of a file that cannot be read in parts. They may take a third of the memory."""
    most = psutil.virtual_memory().total // 3
    held = io.BytesIO()
    with reading(file.name), unpacked(file) as stream:
        while held.write(stream.read(_REQUEST_BYTES)):
            if held.tell() > most:
                raise InputError(
                    f"{file.name} unpacks to over {size_text(most)}, which is too much for this machine's memory. "
                    "Save the table as Parquet or as delimited text, which are read in parts."
                )
    return held.getvalue()


def unzipped(file: File, context: Context) -> Location:
    """Unpack a zipped Zarr or Parquet folder and return its location. The archive may hold just its contents."""
    folder = context.temporary_folder()
    with reading(file.name), zipfile.ZipFile(file.path) as archive:
        require_space(Location.of(folder), sum(part.file_size for part in archive.infolist()), f"unpacking {file.name}")
        written = [archive.extract(part, folder) for part in _members(archive, file.name)]
    markers = [path for path in written if os.path.basename(path) in ZARR_MARKERS]
    return Location.of(min(map(os.path.dirname, markers), key=len, default=str(folder)))


def _members(archive: zipfile.ZipFile, name: str) -> list[zipfile.ZipInfo]:
    """Return the files in an archive, without those that macOS adds."""
    if any(member.flag_bits & 1 for member in archive.infolist()):
        raise InputError(f"{name} is protected by a password. Unpack it first.")
    return [member for member in archive.infolist() if not member.is_dir() and "__MACOSX" not in member.filename]
