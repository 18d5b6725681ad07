"""Null correlations as matrix products: resampled phenotypes times the stored gene residuals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from afdask.nulls.source import Drawer, HeldBlocks, Source
from afdask.nulls.tiles import ChunkSizes
from afdask.phenotypes.marginal.tests import records_of
from afdask.schema import Array
from afdask.storage.scratch import Blocks, Scratch, ScratchArray, ScratchObject

# The resampled phenotypes that a task keeps for its next genes.
_REMEMBERED_VALUES = 2**21


@dataclass(frozen=True)
class Resampler:
    """``vectors(draws)`` is float32 (K·draws, rows). A bootstrap draw multiplies only some `rows` of the residuals."""

    vectors: Callable[[slice], Array]
    rows: Array | None


@dataclass(frozen=True)
class ProductSource(Source):
    """`records` has each gene's ``position`` in the `residuals`.

    It may also have a ``scale`` that multiplies the gene, and K ``factors`` that multiply its products.
    """

    resampler: ScratchObject[Resampler]
    residuals: Blocks
    records: ScratchArray

    @classmethod
    def of(
        cls,
        scratch: Scratch,
        resampler: Resampler,
        residuals: Blocks,
        samples: int,
        degrees: tuple[int, ...],
        **genes: Array,
    ) -> "ProductSource":
        records = scratch.put(records_of(genes))
        return cls(len(degrees), records.shape[0], samples, degrees, scratch.put_object(resampler), residuals, records)

    def is_large(self, sizes: ChunkSizes) -> bool:
        return not sizes.holds(*self.residuals.shape)

    def drawer(self, genes: slice, held: HeldBlocks) -> Drawer:
        resampler, records, remembered = self.resampler.get(), self.records.get(genes), dict[int, Array]()

        def correlations(draws: slice, some: slice) -> Array:
            vectors = remembered[draws.start] if draws.start in remembered else resampler.vectors(draws)
            if (len(remembered) + 1) * vectors.size <= _REMEMBERED_VALUES:
                remembered[draws.start] = vectors
            own = records[some.start - genes.start : some.stop - genes.start]
            return self._products(vectors, resampler.rows, own, partial(self._block, held, records["position"][-1]))

        return correlations

    def _products(self, vectors: Array, rows: Array | None, records: Array, read: Callable[[int], Array]) -> Array:
        """Return the correlations (K, draws, genes) of the `vectors` with the genes that these `records` describe."""
        fields, product = records.dtype.names or (), np.empty((len(vectors), len(records)), dtype=np.float32)
        numbers, offsets = np.divmod(records["position"], self.residuals.chunks[1])
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(numbers)) + 1), len(numbers)]):
            block, wanted = read(int(numbers[start])), offsets[start:stop]
            adjacent = wanted[-1] - wanted[0] == len(wanted) - 1
            block = block[:, wanted[0] : wanted[-1] + 1] if adjacent else block.take(wanted, axis=1)
            if rows is not None:
                block = block[rows]
                block *= np.ascontiguousarray(records["scale"][start:stop]) if "scale" in fields else 1
            np.matmul(vectors, block, out=product[:, start:stop])
        correlations = product.reshape(self.phenotypes, -1, len(records))
        if "factors" in fields:
            correlations *= np.ascontiguousarray(records["factors"].T)[:, None]
        return correlations

    def _block(self, held: HeldBlocks, last_gene: int, number: int) -> Array:
        """Return the block of residuals with this `number`, and keep it among those `held`.

        Tasks go through the genes in order, so the earliest blocks are dropped first. An object store is asked for
        the next few blocks too, up to that of the task's `last_gene`.
        """
        if number not in held:
            (samples, width), ahead = self.residuals.chunks, self.residuals.ahead
            new = [at for at in range(number, min(number + ahead, last_gene // width) + 1) if at not in held]
            while len(held) + len(new) > 1.25 * ChunkSizes().held_genes(samples) / width + 2 + ahead:
                del held[min(held)]
            held.update(zip(new, self.residuals.each(self.residuals.read, [(0, at) for at in new]), strict=True))
        return held[number]
