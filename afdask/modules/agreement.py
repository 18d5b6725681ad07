"""The co-membership matrix V of some genes, which is used through its products and blocks and never built whole.

V is the mean, over the L replicates, of how well two genes' signed weights agree. With few phenotypes, the agreement is
1 if the weights are equal and 0 otherwise. With many phenotypes they are seldom equal, so the agreement is their
cosine. In both cases V has ones on its diagonal, and equals H·Hᵀ/L for a matrix H with a row for each gene.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from afdask.modules.intact import require_result
from afdask.schema import Array, decode_patterns


@dataclass(frozen=True)
class Agreement(ABC):
    """The signed weights of some genes in each replicate, as `values` (replicates, genes, ...)."""

    values: Array
    phenotypes: int

    meaning: ClassVar[str]
    # Similarities are raised to this power, so that one threshold means about the same for each kind.
    sharpness: ClassVar[int]

    @property
    def replicates(self) -> int:
        return len(self.values)

    def __len__(self) -> int:
        return self.values.shape[1]

    def __getitem__(self, genes: Array) -> "Agreement":
        return type(self)(self.values.take(genes, axis=1), self.phenotypes)

    @abstractmethod
    def weights(self, replicate: int, genes: Array) -> tuple[Array, Array]:
        """Return a replicate's signed weights as int8 (patterns, phenotypes), and which one each of `genes` has."""

    @cached_property
    def mean_weights(self) -> Array:
        """Each gene's mean signed weights over the replicates, as (genes, phenotypes)."""
        genes, total = np.arange(len(self)), np.zeros((len(self), self.phenotypes), np.int32)
        for replicate in range(self.replicates):
            patterns, which = self.weights(replicate, genes)
            total += patterns.take(which, axis=0)
        return total / self.replicates

    @abstractmethod
    def times(self, vectors: Array) -> Array:
        """Return L·V times the `vectors` (genes, columns), in the precision of the vectors."""

    @abstractmethod
    def block(self, other: "Agreement") -> Array:
        """Return the block of V between these genes and the `other` genes, in float32."""

    def signatures(self) -> Array:
        """Return whole numbers (replicates, genes) that are equal where two genes' signed weights are equal."""
        return self.values

    def pair_sums(self, labels: Array) -> Array:
        """Return the sums (G, G) of V between and within the groups 1 to G, over ordered pairs of different genes."""
        return self._group_sums(labels) / self.replicates - np.diag(np.bincount(labels)[1:])

    def _group_sums(self, labels: Array) -> Array:
        groups = (labels[:, None] == np.arange(1, labels.max() + 1)).astype(np.float64)
        return groups.T @ self.times(groups)

    def similarity(self, sums: Array, sizes: Array) -> Array:
        """Return the similarity (G, G) of groups with these `sizes`, from their `pair_sums`.

        It is the mean of V between two groups, divided by the geometric mean of the means within each group.
        """
        own = np.divide(sums.diagonal(), sizes * (sizes - 1), out=np.ones(len(sizes)), where=sizes > 1)
        scale = np.outer(*[sizes * np.sqrt(own.clip(0))] * 2)
        return np.divide(sums, scale, out=np.zeros_like(sums), where=scale > 0).clip(0) ** self.sharpness

    def affinity(self) -> Array:
        """Return each gene's mean co-membership with the other genes, or 1 for a gene that is alone."""
        if len(self) == 1:
            return np.ones(1)
        return (self.times(np.ones((len(self), 1)))[:, 0] / self.replicates - 1) / (len(self) - 1)


class EqualWeights(Agreement):
    """Agreement as equality of the signed weights. `values` (replicates, genes) holds the codes of ``pattern``."""

    meaning = "The share of bootstrap replicates in which two genes have the same signed weights"
    sharpness = 1

    def weights(self, replicate: int, genes: Array) -> tuple[Array, Array]:
        patterns, which = self._patterns[replicate]
        return patterns, which.take(genes)

    def _group_sums(self, labels: Array) -> Array:
        # Counting each group's genes by pattern gives the same whole numbers as the products, sooner.
        width = labels.max() + 1
        total = np.zeros((width, width))
        for patterns, which in self._patterns:
            counts = np.bincount(which * width + labels, minlength=len(patterns) * width).reshape(-1, width)
            total += counts.T @ counts.astype(np.float64)
        return total[1:, 1:]

    def times(self, vectors: Array) -> Array:
        # A few vectors at a time: with many phenotypes, H has almost as many columns as entries.
        parts = np.array_split(vectors, 1 + self._indicator.shape[1] // 500_000, axis=1)
        return np.hstack([self._indicator @ (self._indicator.T @ part) for part in parts])

    def block(self, other: Agreement) -> Array:
        counts = np.zeros((len(self), len(other)), np.min_scalar_type(self.replicates))
        for ours, theirs in zip(self.values, other.values, strict=True):
            counts += ours[:, None] == theirs
        return counts.astype(np.float32) / np.float32(self.replicates)

    @cached_property
    def _patterns(self) -> list[tuple[Array, Array]]:
        """For each replicate, its distinct vectors of signed weights and which of them each gene has."""
        return [(decode_patterns(codes, self.phenotypes), which) for which, codes in map(pd.factorize, self.values)]

    @cached_property
    def _indicator(self) -> sparse.csr_array:
        """The sparse matrix H, with a column for each code of each replicate, and a 1 where a gene has that code."""
        columns = np.empty((self.replicates, len(self)), np.int64 if self.values.size >= 2**31 else np.int32)
        width = 0
        for replicate, (patterns, column) in enumerate(self._patterns):
            columns[replicate] = width + column
            width += len(patterns)
        starts = np.arange(len(self) + 1, dtype=columns.dtype) * self.replicates
        return sparse.csr_array((np.ones(columns.size, np.float32), columns.T.ravel(), starts), (len(self), width))


class CosineOfWeights(Agreement):
    """Agreement as the cosine of the signed weights. `values` (replicates, genes, K) is ``replicate_weight``."""

    meaning = "The cosine of two genes' signed weights, averaged over the bootstrap replicates"
    sharpness = 6  # With five phenotypes, real groups with a similarity of 0.5 by equality have about 0.9 by cosine.

    def weights(self, replicate: int, genes: Array) -> tuple[Array, Array]:
        return self.values[replicate].take(genes, axis=0), np.arange(len(genes))

    def times(self, vectors: Array) -> Array:
        total = np.zeros_like(vectors)
        for replicate in range(self.replicates):
            units = self._units(replicate)
            total += units @ (units.T @ vectors.astype(np.float32, copy=False))
        return total

    def block(self, other: Agreement) -> Array:
        assert isinstance(other, CosineOfWeights)
        total = np.zeros((len(self), len(other)), np.float32)
        for replicate in range(self.replicates):
            total += self._units(replicate) @ other._units(replicate).T
        return (total / np.float32(self.replicates)).clip(-1, 1)

    def signatures(self) -> Array:
        multipliers = np.random.default_rng(0).integers(2**63, size=self.phenotypes)
        return np.array([weights @ multipliers for weights in self.values])

    def _units(self, replicate: int) -> Array:
        """Return one replicate's columns of H: each gene's signed weights, scaled to length 1, as (genes, K + 1).

        The last column marks the genes without any weight, which agree only with each other.
        """
        lengths = self._lengths[replicate]
        units = np.empty((len(self), self.phenotypes + 1), np.float32)
        np.divide(self.values[replicate], np.maximum(lengths, 1)[:, None], out=units[:, :-1])
        units[:, -1] = lengths == 0
        return units

    @cached_property
    def _lengths(self) -> Array:
        return np.sqrt([np.count_nonzero(weights, axis=1) for weights in self.values], dtype=np.float32)


_KINDS: dict[str, type[EqualWeights | CosineOfWeights]] = {"pattern": EqualWeights, "replicate_weight": CosineOfWeights}


def is_bootstrapped(result: xr.Dataset) -> bool:
    return any(name in result for name in _KINDS)


def require_bootstrapped(result: xr.Dataset, step: str) -> None:
    require_result(result, step)
    if not is_bootstrapped(result):
        require_result(result, step, ["pattern"], "bootstrap")


def agreement_of(result: xr.Dataset, rows: Array) -> Agreement:
    """Load the replicates of the result's genes at the positions `rows`."""
    name = next(name for name in _KINDS if name in result)
    return _KINDS[name](result[name].variable[:, rows].values, result.sizes["phenotype"])
