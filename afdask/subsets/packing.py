"""Sorted runs in about a third of their bytes, without loss. Unpacked, they would be the most that a job writes.

Sums are not negative, so their bits ascend with them, and neighbours mostly differ by less than 255. Such a step takes
one byte. Any other value takes the byte 255 and then its own four bytes.
"""

import numpy as np

from afdask.runtime.compiled import kernel
from afdask.schema import Array

# The bytes to allow for each sum. A run of 2²¹ takes about 1.1, and the short runs of many phenotypes take more.
PACKED_BYTES = 3
_WHOLE_VALUE = 255


def packed(run: Array, edges: Array) -> tuple[Array, Array]:
    """Return bytes for the ranges of a float32 `run` between its `edges`, and the ranges' edges among those bytes."""
    stored, stored_edges = np.empty(5 * len(run), np.uint8), np.zeros(len(edges), np.int64)
    _pack(run.view(np.uint32), edges, stored, stored_edges)
    return stored[: stored_edges[-1]].copy(), stored_edges


def unpacked(pieces: list[Array], sums: int) -> Array:
    """Return the values of some packed ranges, one range after another. Together they hold so many `sums`."""
    values = np.empty(sums, np.float32)
    _unpack(np.concatenate(pieces), values.view(np.uint32))
    return values


@kernel
def _pack(bits: Array, edges: Array, stored: Array, stored_edges: Array) -> None:
    """Pack the `bits` (sums,) into `stored` (bytes,), and write where each range ends to `stored_edges` (ranges + 1,).

    Each range starts with a whole value, so that it can be read alone.
    """
    end = np.uint64(0)
    for number in range(len(edges) - 1):
        values = bits[edges[number] : edges[number + 1]]
        last = np.int64(-_WHOLE_VALUE)
        for value in values:
            step, last = min(np.int64(value) - last, _WHOLE_VALUE), np.int64(value)
            stored[end] = step
            end += np.uint64(1)
            if step == _WHOLE_VALUE:
                for byte in range(4):
                    stored[end] = (last >> 8 * byte) & 255
                    end += np.uint64(1)
        stored_edges[number + 1] = end


@kernel
def _unpack(stored: Array, bits: Array) -> None:
    """Fill the `bits` (sums,) from the `stored` bytes of whole ranges."""
    start, value = np.uint64(0), np.int64(0)
    for at in range(bits.size):
        step = stored[start]
        start += np.uint64(1)
        value += step
        if step == _WHOLE_VALUE:
            value = np.int64(0)
            for byte in range(4):
                value |= np.int64(stored[start]) << 8 * byte
                start += np.uint64(1)
        bits[at] = value
