"""A source of null rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from afdask.nulls.tiles import ChunkSizes, Tiling
from afdask.schema import Array

# From some draws and some genes to their null correlations: float32 (K, draws, genes).
Drawer = Callable[[slice, slice], Array]
# The blocks of gene residuals that a task read last, by their number.
HeldBlocks = dict[int, Array]

_DRAWN_VALUES = 2**23


@dataclass(frozen=True)
class Source(ABC):
    """Any task can ask for any draws of any genes, and gets the same. It must be small to pickle.

    t-tests on each phenotype's `degrees` of freedom turn the correlations into evidence.
    """

    phenotypes: int
    genes: int
    samples: int
    degrees: tuple[int, ...]

    @property
    def strip_genes(self) -> int:
        """With few samples, it pays to use a few genes' correlations while they are still in the cache."""
        return 512 if self.samples <= 1024 else self.genes

    @abstractmethod
    def drawer(self, genes: slice, held: HeldBlocks) -> Drawer:
        """Return a function that draws any of these `genes`. The sources of one task share the `held` blocks."""

    def is_large(self, sizes: ChunkSizes) -> bool:
        """Return whether the source reads a matrix that no task can hold."""
        return False

    def tiling(self, sizes: ChunkSizes, draws: range) -> Tiling:
        most_genes = sizes.held_genes(self.samples) if self.is_large(sizes) else self.genes
        return sizes.tiling(draws, self.genes, _DRAWN_VALUES // (self.phenotypes * self.samples), most_genes)
