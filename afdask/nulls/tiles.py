"""How the rows of a null are cut into tiles, and how the tiles are divided among tasks."""

import math
from dataclasses import dataclass

from afdask.storage.chunks import power_of_two_below

# A task's number, and how many tasks share the tiles.
Part = tuple[int, int]


@dataclass(frozen=True)
class ChunkSizes:
    """The sizes that bound a task's memory. They follow from the data alone, never from the cluster.

    Other tiles give the same results but for rounding, since a matrix product's rounding depends on its shape.
    """

    tile_rows: int = 2**18
    tile_genes: int = 2048
    run_rows: int = 2**21  # The sums in one sorted run.
    table_values: int = 2**23  # The cells of one task's histograms, or the thresholds that it holds.
    held_values: int = 2**25  # The gene residuals that one task holds.
    most_cells: int = 2**14
    tail_depth: int = 64

    @classmethod
    def of(cls, phenotypes: int) -> "ChunkSizes":
        """Return the sizes for so many `phenotypes`. Beyond 16, a task takes fewer rows, to bound its memory."""
        halvings = ((max(phenotypes, 1) - 1) // 16).bit_length()
        return cls(tile_rows=cls.tile_rows >> halvings, run_rows=cls.run_rows >> halvings)

    def holds(self, samples: int, genes: int) -> bool:
        """Return whether one task can hold the whole matrix of gene residuals."""
        return samples * genes <= self.held_values

    def held_genes(self, samples: int) -> int:
        """Return how many genes' residuals a task holds at a time, if it cannot hold the whole matrix."""
        return min(self.tile_genes, power_of_two_below(self.held_values // max(samples, 1)))

    def tiling(self, draws: range, genes: int, most_draws: int = 2**30, most_genes: int = 2**30) -> "Tiling":
        """Cut the rows of these `draws` of so many `genes` into tiles. The draws are split evenly."""
        tile_genes = max(1, min(genes, self.tile_genes, most_genes))
        most = max(1, min(self.tile_rows // tile_genes, most_draws))
        return Tiling(draws, genes, math.ceil(len(draws) / math.ceil(len(draws) / most)), tile_genes)


@dataclass(frozen=True)
class Tile:
    """The null rows of some `draws` of some `genes`. `index` locates the tile's chunk in the stored null."""

    index: tuple[int, int, int]
    draws: slice
    genes: slice


@dataclass(frozen=True)
class Tiling:
    """A null cut into tiles of `tile_draws` by `tile_genes`. A *column* is all the tiles of the same genes."""

    draws: range
    genes: int
    tile_draws: int
    tile_genes: int

    @property
    def rows(self) -> int:
        return len(self.draws) * self.genes

    @property
    def columns(self) -> int:
        return math.ceil(self.genes / self.tile_genes)

    def __len__(self) -> int:
        return self.columns * math.ceil(len(self.draws) / self.tile_draws)

    def parts_of(self, rows: int) -> int:
        """Return the number of parts needed for each to have at most so many `rows`. A part has at least one tile."""
        tiles, each = max(1, rows // (self.tile_draws * self.tile_genes)), len(self) // self.columns
        return math.ceil(self.columns / (tiles // each)) if tiles >= each else math.ceil(len(self) / tiles)

    def tiles(self, part: Part = (0, 1)) -> list[Tile]:
        """Return the tiles of one part, by column. Parts have whole columns where there are enough of them."""
        (number, parts), starts = part, self.draws[:: self.tile_draws]
        unit = len(starts) if parts <= self.columns else 1
        first, stop = (unit * (at * (len(self) // unit) // parts) for at in (number, number + 1))
        return [
            Tile(
                (0, row, column),
                slice(starts[row], min(starts[row] + self.tile_draws, self.draws.stop)),
                slice(column * self.tile_genes, min((column + 1) * self.tile_genes, self.genes)),
            )
            for column, row in (divmod(at, len(starts)) for at in range(first, stop))
        ]
