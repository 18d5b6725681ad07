"""The seam for families of subsets: which sums a row has, and which phenotypes a winning sum stands for."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from afdask.schema import Array


@dataclass(frozen=True)
class SubsetFamily(ABC):
    """Numbered subsets of a row's K values. Subclass it in a file of its own, and add it to `settings.SEARCHES`.

    Subset 0 is the empty set, which never counts. A *block* is a range of the other numbers.
    """

    name: ClassVar[str]
    most_phenotypes: ClassVar[int]
    # For reports: a few words for the summary, and a sentence for the methods. The full search needs neither.
    label: ClassVar[str]
    description: ClassVar[str]
    # Whether a subset is of the same phenotypes in every row.
    is_fixed: ClassVar[bool] = True
    # From so many phenotypes, users are told that this family is as powerful as a larger one. None means never.
    advised_from: ClassVar[int | None] = None

    phenotypes: int

    @abstractmethod
    def __len__(self) -> int:
        """Return the number of subsets, with the empty one. The cost of every pass grows with it."""

    @abstractmethod
    def included(self, subsets: Array) -> Array:
        """Return which of a row's arranged values each numbered subset adds up: booleans (..., K)."""

    @property
    def numbers(self) -> range:
        """The block of all the subsets."""
        return range(1, len(self))

    def arrange(self, evidence: Array) -> Array:
        """Turn evidence (K, ...) into the values that the subsets add up. The null is stored so."""
        return evidence

    def terms(self, arranged: Array) -> Array:
        """Turn arranged values back into evidence, in any order."""
        return arranged

    def members(self, subsets: Array, evidence: Array) -> Array:
        """Return the phenotypes (genes, K) in each gene's subset, given its evidence (K, genes) as it was."""
        return self.included(subsets)

    def topmost_rows(self) -> float:
        """Return about how many null rows are the largest of some subset, for estimates of time."""
        return min(self.phenotypes**2 / 2, len(self))

    def sizes(self, block: range) -> Array:
        """Return how many phenotypes each subset of the block has."""
        return self.included(np.arange(block.start, block.stop)).sum(axis=1, dtype=np.int16)
