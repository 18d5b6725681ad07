"""Many numbers in one run of text, parsed where they lie."""

import numpy as np
import pyarrow as pa

from afdask.formats.cells.numbers import NumberStyle
from afdask.schema import Array

_SWAPPED_MARKS = bytes.maketrans(b",.", b".,")


def parse_run(data: bytes, separator: bytes, style: NumberStyle) -> Array | None:
    """The cells of `data`, each of which ends with the separator. None where any needs a closer look.

    Arrow sees an array of strings in which every other one, the gap between two cells, is null.
    """
    if len(separator) > 1:
        return None
    letters = np.frombuffer(data, np.uint8)
    stops = np.flatnonzero(letters == separator[0])
    offsets = np.zeros(2 * len(stops) + 1, np.int32)
    starts, ends = offsets[:-1:2], offsets[1::2]
    ends[:], offsets[2::2] = stops, stops + 1
    for padding in b' "':
        if padding in data:
            starts += (letters[starts] == padding) & (starts < ends)
            ends -= (letters[ends - 1] == padding) & (starts < ends)
    last = letters[ends - 1]
    plain = (last >= ord("0")) & (last <= ord("9"))
    numbers = data if style.decimal == "." else data.translate(_SWAPPED_MARKS)
    try:
        cast = _cells(numbers, offsets, plain).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    values = np.frombuffer(cast.buffers()[1], np.float64, len(cast))[::2].copy()
    if not plain.all():  # Spellings of missing, mostly.
        others = _cells(data, offsets, ~plain).drop_null().dictionary_encode()
        parsed = list(map(style.parse, others.dictionary.to_pylist()))
        if None in parsed:
            return None
        values[~plain] = np.array(parsed)[others.indices.to_numpy()]
    return values


def _cells(data: bytes, offsets: Array, wanted: Array) -> pa.StringArray:
    valid = np.zeros(2 * len(wanted), bool)
    valid[::2] = wanted
    buffers = map(pa.py_buffer, (offsets, data, np.packbits(valid, bitorder="little")))
    return pa.StringArray.from_buffers(len(valid), *buffers)
