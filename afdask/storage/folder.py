"""An output folder: claimed by one run, tied to its inputs and parameters, and resumable."""

import hashlib
import json
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from afdask.errors import InputError
from afdask.schema import FORMAT_VERSION
from afdask.storage.checkpoints import Checkpoints
from afdask.storage.lease import Lease
from afdask.storage.location import Location, Where
from afdask.storage.space import explaining_a_full_disk, is_full
from afdask.storage.stores import SEAL, require_readable

MANIFEST = "afdask.json"
_LEASES = ".afdask-leases"
_CHECKPOINTS = "checkpoints"
_SCRATCH = "scratch"
_HARMLESS = {_LEASES, ".DS_Store", "lost+found"}


def read_manifest(out: Location) -> dict[str, Any] | None:
    """Return the content of a folder's ``afdask.json``, or None if afdask did not make the folder."""
    try:
        manifest = json.loads((out / MANIFEST).read_bytes())
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
        return None
    if not isinstance(manifest, dict) or "command" not in manifest or "format_version" not in manifest:
        return None
    require_readable(out, manifest["format_version"])
    return manifest


class Folder:
    """A folder that this run holds. `scratch` is for its work in progress, and is removed afterwards."""

    def __init__(self, out: Location, command: str, lease: Lease, scratch: Location) -> None:
        self.out, self.scratch = out, scratch
        self.checkpoints = Checkpoints(out / _CHECKPOINTS, self.record)
        self._lease = lease
        held = read_manifest(out)
        self._manifest: dict[str, Any] = held or {}
        if held is None:
            self.record(command=command, finished=False, parameters=None)

    @property
    def parameters(self) -> dict[str, Any] | None:
        """The inputs and parameters that the folder's content was made with; None while it has none."""
        return self._manifest["parameters"]

    def differences(self, parameters: dict[str, Any]) -> list[str]:
        """Return a phrase for each of these parameters whose value differs from the one that the folder records."""
        held = self.parameters
        return [
            f"{name} was {held.get(name)} and is now {value}"
            for name, value in parameters.items()
            if held is not None and held.get(name) != value
        ]

    def refuse(self, differences: Sequence[str]) -> None:
        """Refuse to mix this run with one that has `differences`, if there are any."""
        if differences:
            raise InputError(
                f"{self.out} holds an analysis made with other inputs or parameters: {'; '.join(differences)}. "
                "Choose another folder, or pass --overwrite (overwrite=True in Python) to replace it."
            )

    def clear(self, outputs: Sequence[str]) -> None:
        """Remove the checkpoints and the named `outputs`. Files that users have added stay."""
        self.record(finished=False)
        for name in (*outputs, _CHECKPOINTS):
            if name.endswith(".zarr"):
                (self.out / name / SEAL).remove()
            (self.out / name).remove()
        self.record(parameters=None)

    def record(self, **changes: Any) -> None:
        """Update the manifest, after checking that this run still holds the folder.

        Call this before storing anything. It also raises the format version, so that earlier releases refuse the
        folder.
        """
        self._lease.check()
        manifest = self._manifest | {"format_version": FORMAT_VERSION} | changes
        if manifest != self._manifest:
            (self.out / MANIFEST).write_bytes(json.dumps(manifest, indent=2).encode())
            self._manifest = manifest

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Mark the folder as unfinished while its outputs are changed, and as finished afterwards."""
        self.record(finished=False)
        yield
        for folder in (self.out, self.out / _CHECKPOINTS, self.out / "figures"):
            folder.remove_half_written()
        self.record(finished=True)


@contextmanager
def claim(where: Where, command: str, scratch: Where | None = None) -> Iterator[Folder]:
    """Hold a folder that is new, empty, or from an earlier run of this `command`.

    If the run stores no work, the folder is left as it was found.
    """
    out = Location.of(where)
    with explaining_a_full_disk(out, scratch):
        existed = _require_usable(out, command)
        parent = out / _SCRATCH if scratch is None else Location.of(scratch) / f"afdask-{_digest(out)}"
        try:
            with Lease(out, out / _LEASES) as lease:
                parent.discard()  # What a killed run left.
                folder = Folder(out, command, lease, parent / uuid.uuid4().hex)
                try:
                    yield folder
                finally:
                    (parent if lease.is_held() else folder.scratch).discard()
                    if lease.is_held() and folder.parameters is None and _others(out) == [MANIFEST]:
                        (out / MANIFEST).remove()
        finally:
            if not existed:
                out.remove_if_empty()


def _digest(out: Location) -> str:
    return hashlib.sha256(out.address.encode()).hexdigest()[:16]


def _others(out: Location) -> list[str]:
    """Return the names in a folder, apart from leases, partly written files and the system's own entries."""
    return [name for name in out.names() if name not in _HARMLESS and not name.endswith(".partial")]


def _require_usable(out: Location, command: str) -> bool:
    """Refuse a place that holds anything but this command's folder, and say whether it exists."""
    try:
        existed = out.exists()
        if existed and not out.is_folder():
            raise InputError(f"{out} is a file, but the output is a folder. Choose another name.")
        held, manifest = _others(out), read_manifest(out)
        if held and manifest is None:
            raise InputError(
                f'{out} holds files that afdask did not write, such as "{held[0]}", and is never overwritten. '
                "Choose a new or empty folder."
            )
        if manifest is not None and manifest["command"] != command:
            raise InputError(f"{out} holds the output of afdask {manifest['command']}. Choose another folder.")
        probe = out / f".{uuid.uuid4().hex}.partial"
        probe.write_bytes(b"")
        probe.remove()
    except InputError:
        raise
    except Exception as error:  # Each object store's library has exceptions of its own.
        if is_full(error):
            raise
        cause = error.strerror if isinstance(error, OSError) and error.strerror else type(error).__name__
        fix = "Choose a folder that you can write to." if out.is_local else "Check the bucket and the credentials."
        raise InputError(f"{out} cannot be written ({cause}). {fix}") from None
    return existed
