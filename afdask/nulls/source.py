"""The interface through which tasks draw a null's correlations, whichever scheme made them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from afdask.nulls.tiles import ChunkSizes, Tiling
from afdask.schema import Array

# A drawer takes a slice of draws and a slice of genes, and returns their null correlations: float32 (K, draws, genes).
Drawer = Callable[[slice, slice], Array]
# The blocks of gene residuals that a task read last, by their number.
HeldBlocks = dict[int, Array]

_DRAWN_VALUES = 2**23


@dataclass(frozen=True)
class Source(ABC):
    """A source of null correlations, which gives every task the same values for the same draws and genes.

    A source is sent to every task, so it must be small when pickled. `degrees` holds each phenotype's degrees of
    freedom, for the t-tests that turn the correlations into evidence.
    """

    phenotypes: int
    genes: int
    samples: int
    degrees: tuple[int, ...]

    @property
    def strip_genes(self) -> int:
        """Return how many genes to draw at a time. With few samples, a strip is small enough to stay in the cache."""
        return 512 if self.samples <= 1024 else self.genes

    @abstractmethod
    def drawer(self, genes: slice, held: HeldBlocks) -> Drawer:
        """Return a function that draws any of these `genes`. The sources of one task share the `held` blocks."""

    def is_large(self, sizes: ChunkSizes) -> bool:
        """Return whether the source reads a matrix that no task can hold."""
        return False

    def tiling(self, sizes: ChunkSizes, draws: range) -> Tiling:
        """Return the tiles into which these `draws` of all the genes are cut."""
        most_genes = sizes.held_genes(self.samples) if self.is_large(sizes) else self.genes
        return sizes.tiling(draws, self.genes, _DRAWN_VALUES // (self.phenotypes * self.samples), most_genes)
