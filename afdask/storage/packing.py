"""Sorted float32 values in about a quarter of their bytes, without loss, for their way to an object store and back.

The bits of neighbours differ by little, so the differences are mostly zero bytes, which compress quickly.
"""

from itertools import pairwise

import numpy as np

from afdask.schema import Array


def packed(run: Array, edges: Array) -> tuple[Array, Array]:
    """Return bytes for the ranges of `run` between its `edges`, and the edges of those ranges among the bytes."""
    from numcodecs import Blosc

    bits, codec = run.view(np.uint32), Blosc("lz4")
    pieces = [
        codec.encode(np.ediff1d(bits[start:stop], to_begin=bits[start : start + 1])) if stop > start else b""
        for start, stop in pairwise(edges)
    ]
    return np.frombuffer(b"".join(pieces), np.uint8), np.cumsum([0, *map(len, pieces)])


def unpacked(piece: Array) -> Array:
    """Return the values of one range of a run, whether it was `packed` or stored as it is."""
    if piece.dtype == np.float32 or not piece.size:
        return piece.view(np.float32)
    from numcodecs import Blosc

    return np.cumsum(np.frombuffer(Blosc().decode(piece), np.uint32), dtype=np.uint32).view(np.float32)
