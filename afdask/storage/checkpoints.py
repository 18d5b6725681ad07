"""Finished pieces of work, one file each, so that a piece is whole or absent."""

import io
import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from afdask.errors import notify
from afdask.schema import FORMAT_VERSION, Array, text_array
from afdask.storage.location import Location
from afdask.storage.stores import require_readable


@dataclass(frozen=True)
class Checkpoints:
    """A folder of NumPy ``.npz`` files without pickles. `guard` is called before each is saved, and may raise."""

    folder: Location
    guard: Callable[[], None] = lambda: None

    def save(self, name: str, arrays: dict[str, Any]) -> None:
        self.guard()
        with self._file(name).writing() as file:
            np.savez(file, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)

    def load(self, name: str) -> dict[str, Array] | None:
        """Return the saved arrays, or None if they were never saved or fail their checksums, as after a power cut."""
        try:
            with np.load(io.BytesIO(self._file(name).read_bytes()), allow_pickle=False) as stored:
                arrays = dict(stored)
        except FileNotFoundError:
            return None
        except (zipfile.BadZipFile, ValueError, EOFError):
            notify(f"{self._file(name)} is damaged, and is not used.")
            return None
        require_readable(self._file(name), arrays.pop("format_version", np.array(None)).tolist())
        return arrays

    def remove(self, name: str) -> None:
        self._file(name).remove()

    def save_dataset(self, name: str, dataset: xr.Dataset) -> None:
        """Save a Dataset, with its numbers as arrays, and its text, dimensions and attributes as one JSON document."""
        arrays: dict[str, Any] = {}
        layout = {}
        for key, values in dataset.variables.items():
            layout[key] = {"dims": values.dims, "shape": values.shape, "attrs": values.attrs}
            if values.dtype.kind in "OUT":
                layout[key]["text"] = values.values.reshape(-1).tolist()
            else:
                arrays[str(key)] = values.values
        document = {"variables": layout, "coords": list(dataset.coords), "attrs": dataset.attrs}
        text = json.dumps(document, default=lambda value: value.tolist())
        self.save(name, {"layout": np.frombuffer(text.encode(), np.uint8), **arrays})

    def load_dataset(self, name: str) -> xr.Dataset | None:
        arrays = self.load(name)
        if arrays is None:
            return None
        document = json.loads(arrays["layout"].tobytes())
        every = {}
        for key, entry in document["variables"].items():
            values = text_array(entry["text"]).reshape(entry["shape"]) if "text" in entry else arrays[key]
            every[key] = xr.Variable(entry["dims"], values, entry["attrs"])
        coords = {key: every.pop(key) for key in document["coords"]}
        return xr.Dataset(every, coords, document["attrs"])

    def _file(self, name: str) -> Location:
        return self.folder / f"{name}.npz"
