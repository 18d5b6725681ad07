"""The null: float32 evidence in tiles, each of which is drawn and stored when it is first read."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from afdask.nulls.source import HeldBlocks, Source
from afdask.nulls.tiles import ChunkSizes, Part, Tile, Tiling
from afdask.phenotypes.marginal.evidence import rows_to_evidence
from afdask.runtime.schedulers import task_count
from afdask.schema import Array
from afdask.storage.scratch import Blocks, Scratch

Arrange = Callable[[Array], Array]

_SAMPLED_ROWS = 8192
_ROUNDING = 5e-6


@dataclass(frozen=True)
class Null:
    """Evidence (phenotype, permutation, gene), as `arrange` leaves it.

    The `source` draws any tile that is not `stored`, so a task that runs again may find the null already removed.
    Without a source every tile must have been stored. Without storage every reading draws the tiles again.

    A bootstrap replicate needs only the rows with large sums, so its null sets `stores_part`. The first reading then
    draws every row through `whole`, and passes the rows worth storing to `keep`. Later readings get only those rows.
    """

    tiling: Tiling
    stored: Blocks | None
    source: Source | None
    arrange: Arrange
    stores_part: bool = False

    @classmethod
    def of(cls, scratch: Scratch, source: Source, draws: int, sizes: ChunkSizes, arrange: Arrange) -> "Null":
        """Return the null of the first `draws` of a source, to be stored in `scratch`."""
        tiling = source.tiling(sizes, range(draws))
        return cls(tiling, null_array(scratch, source.phenotypes, tiling), source, arrange)

    @property
    def rows(self) -> int:
        return self.tiling.rows

    def read(self, part: Part, held: HeldBlocks | None = None, readers: int = 1) -> Iterator[tuple[Tile, Array]]:
        """Yield each tile of a part with its evidence (K, rows), which callers must not change.

        The task has so many `readers` like this one, which share the blocks that are `held`.
        """
        tiles, draw = self.tiling.tiles(part), None
        found = [None] * len(tiles) if self.stored is None else self.stored.each(self._stored, tiles, readers)
        for tile, evidence in zip(tiles, found, strict=True):
            if evidence is None:
                assert self.source is not None
                genes = slice(tile.genes.start, tiles[-1].genes.stop)
                draw = draw or self.source.drawer(genes, {} if held is None else held)
                evidence = self.arrange(rows_to_evidence(draw(tile.draws, tile.genes), self.source.degrees))
                if self.stored is not None:
                    self.stored.write(tile.index, evidence)
            yield tile, evidence.reshape(len(evidence), -1)

    def whole(self) -> "Null":
        """Return this null in a form whose readings yield every row."""
        return replace(self, stored=None) if self.stores_part else self

    def keep(self, tile: Tile, rows: Array) -> None:
        """Store these `rows` (K, some) for the tile, if this null `stores_part` of each tile."""
        if self.stores_part and self.stored is not None:
            self.stored.write(tile.index, rows)

    def sample(self, tile: Tile, evidence: Array) -> Array:
        """Return the tile's share of a fixed random sample of the null's rows, for `has_ties`."""
        if (share := _SAMPLED_ROWS / self.rows) >= 1:
            return evidence
        rows = evidence.shape[1]
        return evidence[:, np.random.default_rng(tile.index).integers(rows, size=math.ceil(share * rows))]

    def remove(self) -> None:
        if self.stored is not None:
            self.stored.remove()

    def _stored(self, tile: Tile) -> Array | None:
        with suppress(*((FileNotFoundError, KeyError) if self.source else ())):
            return None if self.stored is None else self.stored.read(tile.index)
        return None


def null_array(scratch: Scratch, phenotypes: int, tiling: Tiling) -> Blocks:
    shape, chunks = (len(tiling.draws), tiling.genes), (tiling.tile_draws, tiling.tile_genes)
    return scratch.chunked("null", ("phenotype", "permutation", "gene"), (phenotypes, *shape), (phenotypes, *chunks))


def read_together(nulls: Sequence[Null], part: Part) -> Iterator[tuple[int, Tile, Array]]:
    """Yield a part's tiles of several nulls, each with its null's number. They share one reading of the matrix."""
    held: HeldBlocks = {}
    readers = [null.read(part, held, len(nulls)) for null in nulls]
    turns = [(tile.index[2], at) for at, null in enumerate(nulls) for tile in null.tiling.tiles(part)]
    for _, at in sorted(turns):
        yield at, *next(readers[at])


@dataclass(frozen=True)
class NullBatch:
    """Lazy nulls that are read together, and what is known of them before they exist.

    `nulls` is a list of `size` nulls, or a lazy one. None has more tiles than `tiling`, and drawing one takes about
    `draw_seconds`. The graph holds so many `batches` like this one, which share the cores.
    """

    nulls: list[Null] | Delayed
    size: int
    tiling: Tiling
    sizes: ChunkSizes
    draw_seconds: float = 0.0
    is_stored: bool = True
    batches: int = 1

    def parts(self, seconds: float, *, drawing: bool = False) -> list[Part]:
        """Divide the tiles among tasks, for a pass that spends so many `seconds` on each null besides `drawing` it."""
        total = self.batches * self.size * (seconds + self.draw_seconds * (drawing or not self.is_stored))
        most = self.tiling.columns if self.size > 1 else len(self.tiling)
        count = math.ceil(task_count(total, most * self.batches) / self.batches)
        return [(number, count) for number in range(count)]


def add_each(first: list[Any], second: list[Any]) -> list[Any]:
    """Add what two parts found, for each null of a batch."""
    return [one + other for one, other in zip(first, second, strict=True)]


def has_ties(sample: Sequence[Array]) -> bool:
    """Return whether the null takes some values many times, from the pieces (K, rows) of its `Null.sample`."""
    values = np.sort(np.hstack(sample), axis=1) if sample else np.zeros((0, 0))
    many = max(8, values.shape[1] // 500)
    return bool((values[:, many:] * (1 - _ROUNDING) < values[:, :-many]).any())


def keeping_ties(evidence: Array) -> Array:
    """Lower observed evidence by more than float32's error, for a null that `has_ties`.

    Discrete genes and phenotypes tie with whole blocks of the null. Rounding must not lift a gene above its block.
    The error does not shrink with the correlation, so the allowance has a fixed part.
    """
    return np.maximum(evidence * (1 - _ROUNDING) - _ROUNDING, 0)
