"""Each row's own strongest phenotypes: the adaptive rank truncated product (Yu et al., Genetic Epidemiology 2009)."""

from functools import cache

import numpy as np

from afdask.runtime.compiled import kernel
from afdask.schema import MAX_PHENOTYPES, Array
from afdask.subsets.family import SubsetFamily

_STRIP_ROWS = 128


class Ordered(SubsetFamily):
    """Subset m is the m largest evidences. A row is arranged as the K sums themselves."""

    name, most_phenotypes, is_fixed = "ordered", MAX_PHENOTYPES, False
    advised_from = 11
    label = "ordered search"
    description = "The subsets searched were each gene's 1, 2, … strongest phenotypes (Yu et al., 2009)."

    def __len__(self) -> int:
        return self.phenotypes + 1

    def included(self, subsets: Array) -> Array:
        return subsets[..., None] == np.arange(1, len(self))

    def arrange(self, evidence: Array) -> Array:
        rows = np.ascontiguousarray(evidence, dtype=np.float32).reshape(self.phenotypes, -1)
        sums, strip = np.empty_like(rows), np.zeros((self.phenotypes, _STRIP_ROWS), dtype=np.float32)
        _leading_sums(rows, _sorting_network(self.phenotypes), strip, sums)
        return sums.reshape(evidence.shape)

    def terms(self, arranged: Array) -> Array:
        return np.diff(arranged, axis=0, prepend=np.float32(0))

    def members(self, subsets: Array, evidence: Array) -> Array:
        ranks = np.argsort(np.argsort(-evidence.T, axis=1, kind="stable"), axis=1)
        return ranks < subsets[:, None]

    def topmost_rows(self) -> float:
        return 1 + np.log(self.phenotypes)

    def sizes(self, block: range) -> Array:
        return np.arange(block.start, block.stop, dtype=np.int16)


@cache
def _sorting_network(size: int) -> Array:
    """Return Batcher's merge exchange: pairs of places that sort any values, if each is put in order in turn."""
    top, pairs = 1 << max(size - 1, 1).bit_length() - 1, []
    for bit in (top >> shift for shift in range(top.bit_length())):
        merges = [((top >> shift) - bit, bit) for shift in range((top // bit).bit_length() - 1)]
        for distance, side in [(bit, 0), *merges]:
            pairs += [(at, at + distance) for at in range(size - distance) if at & bit == side]
    return np.array(pairs, dtype=np.int64).reshape(-1, 2)


@kernel
def _leading_sums(rows: Array, network: Array, strip: Array, sums: Array) -> None:
    """Write to `sums` (K, rows) the sums of the 1 to K largest values of each of the `rows` (K, rows).

    The sorting `network` (pairs, 2) has no branches, so the rows of a `strip` (K, strip rows) are sorted side by side.
    """
    for start in range(0, rows.shape[1], _STRIP_ROWS):
        width = min(_STRIP_ROWS, rows.shape[1] - start)
        for phenotype in range(len(rows)):
            given, held = rows[phenotype, start:], strip[phenotype]
            for at in range(width):
                held[at] = given[at]
        for pair in range(len(network)):
            larger, smaller = strip[network[pair, 0]], strip[network[pair, 1]]
            for at in range(larger.size):
                left, right = larger[at], smaller[at]
                larger[at], smaller[at] = left if left > right else right, left if left < right else right
        total = strip[0]
        for phenotype in range(len(rows)):
            held, found = strip[phenotype], sums[phenotype, start:]
            for at in range(width if phenotype else 0):
                total[at] += held[at]
            for at in range(width):
                found[at] = total[at]
