"""The attribute ``skipped`` of a comparison."""

from collections.abc import ItemsView, KeysView, Mapping, ValuesView
from typing import Any


class Skipped(list[str]):
    """A list of the skipped methods that can also be read as a dictionary from each method to its reason.

    Programs use this attribute as a dictionary, but netCDF can store only the list. The notices keep the reasons.
    """

    def __init__(self, reasons: Mapping[str, str]) -> None:
        super().__init__(reasons)
        self._reasons = dict(reasons)

    def __getitem__(self, key: Any) -> Any:
        return self._reasons[key] if isinstance(key, str) else super().__getitem__(key)

    def __eq__(self, other: object) -> bool:
        return self._reasons == other if isinstance(other, dict) else super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __repr__(self) -> str:
        return repr(self._reasons)

    def get(self, method: str, default: Any = None) -> Any:
        return self._reasons.get(method, default)

    def keys(self) -> KeysView[str]:
        return self._reasons.keys()

    def values(self) -> ValuesView[str]:
        return self._reasons.values()

    def items(self) -> ItemsView[str, str]:
        return self._reasons.items()
