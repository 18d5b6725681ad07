"""Chunk shapes. They follow from the data's shape alone, so results do not depend on the number of workers."""

_BLOCK_VALUES = 2**21
_BLOCK_GENES = 2048


def block_genes(samples: int) -> int:
    """Return the number of genes in a block of expression over all samples: a power of two, for 16 MB at most."""
    return min(_BLOCK_GENES, power_of_two_below(_BLOCK_VALUES // max(1, samples)))


def power_of_two_below(limit: int) -> int:
    """Return the largest power of two that is at most `limit`, or 1."""
    return 1 << (max(1, limit).bit_length() - 1)


def spans(total: int, size: int, start: int = 0) -> list[slice]:
    """Return consecutive slices of length `size` from `start` to `total`. The last may be shorter."""
    return [slice(at, min(at + size, total)) for at in range(start, total, size)]
