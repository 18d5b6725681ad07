"""The vectors that R stores as a recipe (ALTREP): sequences, numbers turned to text, and wrapped vectors.

rdata's own constructors cut a descending sequence short, write NA as "nan", and expand even what nobody reads.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from rdata.parser import RObject, RObjectInfo, RObjectType


@dataclass(frozen=True)
class NumbersAsText:
    """What ``as.character`` makes of the vector `numbers`. `penalty` is R's option ``scipen``."""

    numbers: RObject
    penalty: int

    def __len__(self) -> int:
        return len(self.numbers.value)

    def spelled(self, number: float) -> str | None:
        """Return up to 15 significant digits, with an exponent where that is shorter."""
        if not math.isfinite(number):
            return None if math.isnan(number) else "Inf" if number > 0 else "-Inf"
        if self.numbers.info.type == RObjectType.INT:
            return str(int(number))
        rounded = float(f"{number:.15g}") + 0.0
        fixed = np.format_float_positional(rounded, trim="-") if abs(number) < 1e15 else f"{number:.0f}"
        short = np.format_float_scientific(rounded, trim="-")
        return short if len(fixed) - len(short) > self.penalty else fixed


def _vector(kind: RObjectType, value: Any) -> tuple[RObjectInfo, Any]:
    return RObjectInfo(kind, object=False, attributes=False, tag=False, gp=0, reference=0), value


def _sequence(kind: RObjectType, state: RObject) -> tuple[RObjectInfo, Any]:
    count, start, step = map(int, state.value)
    return _vector(kind, range(start, start + count * step, step))


def _text(state: RObject) -> tuple[RObjectInfo, Any]:
    return _vector(RObjectType.STR, NumbersAsText(state.value[0], int(state.value[1].value[0])))


def _unwrapped(state: RObject) -> tuple[RObjectInfo, Any]:
    return _vector(state.value[0].info.type, state.value[0].value)


CONSTRUCTORS: dict[bytes, Callable[[RObject], tuple[RObjectInfo, Any]]] = {
    b"compact_intseq": partial(_sequence, RObjectType.INT),
    b"compact_realseq": partial(_sequence, RObjectType.REAL),
    b"deferred_string": _text,
    **{f"wrap_{kind}".encode(): _unwrapped for kind in ("integer", "real", "logical", "string", "complex", "list")},
}
