"""Every gene's correlation with every phenotype's residual, as two matrix products."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from afdask.phenotypes.fitting.basis import residualise
from afdask.phenotypes.types.family import PhenotypeFit
from afdask.schema import Array

# A gene is constant on a set of samples if its residual there has less than this share of its whole squared length.
_CONSTANT = 1e-12
# Where less than this share of a gene's squared length is left, float32 has lost too many digits.
_CANCELLED = 0.05
_LEAST_WEIGHT = 1e-4


@dataclass(frozen=True)
class Correlations:
    """The correlations of g genes with the residuals of K phenotypes, given the covariates.

    - `correlation` (K, g) is computed on the samples that have the phenotype.
    - `length` (K, g) is the length of the gene's residual on the same samples, or 0 if the gene is constant there.
    - `overall` (g,) is the length of the gene's residual on all the samples.
    """

    correlation: Array
    length: Array
    overall: Array


@dataclass(frozen=True)
class Correlator:
    """The matrices that turn a block of genes (rows, g) into `Correlations`.

    Each phenotype is tested on a *set* of samples, which may be weighted. Set 0 is all the samples, without weights. A
    gene's residual on a set is never formed: its squared length is the gene's own, less that of the gene's projection
    on the set's basis.

    - `linear` (K + basis vectors, rows) holds the K unit residuals, and then the basis vectors of every set.
    - `membership` (sets, rows) holds each set's weights on the rows, with 0 outside the set.
    - `owner` (sets, basis vectors) is 1 where a basis vector belongs to a set.
    - `set_of_phenotype` (K,) gives the number of each phenotype's set.
    """

    linear: Array
    membership: Array
    owner: Array
    set_of_phenotype: Array

    @classmethod
    def of(cls, fits: list[PhenotypeFit], basis: Array, slots: Array) -> "Correlator":
        """Return the correlator of these `fits`, given the covariates' `basis` (n, rank) on all the samples.

        Sample i is row ``slots[i]`` of the gene blocks. In a bootstrap draw, several samples can share a row.
        """
        everyone = np.arange(len(basis))
        sets = {everyone.tobytes(): (everyone, np.ones(len(basis)), basis)}
        keys = [fit.samples.tobytes() + (b"" if fit.variance is None else fit.variance.tobytes()) for fit in fits]
        for key, fit in zip(keys, fits, strict=True):
            if key not in sets:
                sets[key] = fit.samples, *_weighted(fit)

        def on_rows(members: Array, columns: Array) -> Array:
            return np.stack([np.bincount(slots[members], column, slots.max() + 1) for column in columns.T])

        residuals = [
            on_rows(fit.samples, residualise(fit.residual, fit.basis)[:, None] / np.linalg.norm(fit.residual))
            for fit in fits
        ]
        ranks = [columns.shape[1] for _, _, columns in sets.values()]
        return cls(
            linear=np.vstack(residuals + [on_rows(members, columns) for members, _, columns in sets.values()]),
            membership=np.vstack([on_rows(members, weights[:, None]) for members, weights, _ in sets.values()]),
            owner=np.repeat(np.eye(len(sets)), ranks, axis=1),
            set_of_phenotype=np.array([list(sets).index(key) for key in keys]),
        )

    def correlate(self, genes: Array) -> Correlations:
        """Return the correlations of `genes` (rows, g), which are residuals of unit length on the whole cohort."""
        products, total, left = self._products(genes)
        if genes.dtype != np.float64:
            redo = np.flatnonzero((left < _CANCELLED * total).any(axis=0))
            if len(redo):
                products[:, redo], _, left[:, redo] = self._products(genes[:, redo].astype(np.float64))
        lengths = np.sqrt(np.where(left > _CONSTANT, left, 0.0))
        length = lengths[self.set_of_phenotype]
        correlation = np.divide(products, length, out=np.zeros_like(length), where=length > 0)
        return Correlations(np.clip(correlation, -1, 1), length, lengths[0])

    @cached_property
    def _in_float32(self) -> tuple[Array, Array]:
        return self.linear.astype(np.float32), self.membership.astype(np.float32)

    def _products(self, genes: Array) -> tuple[Array, Array, Array]:
        """Return the genes' products (K, g) with the phenotypes, and two sums of squares (sets, g).

        The first sum is that of the genes themselves, and the second that of their residuals on the set's basis.
        """
        phenotypes = len(self.set_of_phenotype)
        rows, weights = (self.linear, self.membership) if genes.dtype == np.float64 else self._in_float32
        linear, total = (rows @ genes).astype(np.float64, copy=False), weights @ np.square(genes)
        return linear[:phenotypes], total, total - self.owner @ np.square(linear[phenotypes:])


def _weighted(fit: PhenotypeFit) -> tuple[Array, Array]:
    """Return the weights (n,) of a gene's squares, and the basis (n, rank) of its weighted regression.

    The weights are proportional to the phenotype's variance, so a gene's noise counts most where the phenotype is
    noisy. They are scaled so that a gene of constant variance keeps its expected length.
    """
    if fit.variance is None:
        return np.ones(len(fit.samples)), fit.basis
    root = np.sqrt(np.maximum(fit.variance / fit.variance.mean(), _LEAST_WEIGHT))
    axes = np.linalg.qr(root[:, None] * fit.basis)[0]
    root /= np.sqrt(np.average(root**2, weights=1 - np.square(axes).sum(axis=1)))
    return root**2, root[:, None] * axes
