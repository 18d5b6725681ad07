"""Every gene's correlation with every phenotype's residual, as two matrix products."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from afdask.phenotypes.fitting.basis import residualise
from afdask.phenotypes.types.family import PhenotypeFit
from afdask.schema import Array

# Squared lengths, relative to the gene's unit residual on the whole cohort.
_CONSTANT = 1e-12
# Where less than this share of a gene's squared length is left, float32 has lost too many digits.
_CANCELLED = 0.05
_LEAST_WEIGHT = 1e-4


@dataclass(frozen=True)
class Correlations:
    """`correlation` and `length` are (K, g), on each phenotype's samples; `overall` (g,) is on all samples.

    Lengths are those of the gene's residual on the covariates there, and 0 where it is constant.
    """

    correlation: Array
    length: Array
    overall: Array


@dataclass(frozen=True)
class Correlator:
    """A gene's residual is never formed: its squared length is the gene's less that of its projection.

    `linear` holds the K residuals and then each set of samples' basis; `membership` has each set's weights on the
    samples; `owner` assigns basis rows to sets. Set 0 is all samples, unweighted.
    """

    linear: Array
    membership: Array
    owner: Array
    set_of_phenotype: Array

    @classmethod
    def of(cls, fits: list[PhenotypeFit], basis: Array, slots: Array) -> "Correlator":
        """Sample i is row ``slots[i]`` of the gene blocks. A bootstrap draw repeats some."""
        everyone = np.arange(len(basis))
        sets = {everyone.tobytes(): (everyone, np.ones(len(basis)), basis)}
        keys = [fit.samples.tobytes() + (b"" if fit.variance is None else fit.variance.tobytes()) for fit in fits]
        for key, fit in zip(keys, fits, strict=True):
            if key not in sets:
                sets[key] = fit.samples, *_weighted(fit)

        def spread(members: Array, columns: Array) -> Array:
            return np.stack([np.bincount(slots[members], column, slots.max() + 1) for column in columns.T])

        residuals = [
            spread(fit.samples, residualise(fit.residual, fit.basis)[:, None] / np.linalg.norm(fit.residual))
            for fit in fits
        ]
        ranks = [columns.shape[1] for _, _, columns in sets.values()]
        return cls(
            linear=np.vstack(residuals + [spread(members, columns) for members, _, columns in sets.values()]),
            membership=np.vstack([spread(members, weights[:, None]) for members, weights, _ in sets.values()]),
            owner=np.repeat(np.eye(len(sets)), ranks, axis=1),
            set_of_phenotype=np.array([list(sets).index(key) for key in keys]),
        )

    def correlate(self, genes: Array) -> Correlations:
        """For a block (rows, g) of genes whose residuals have unit length on the whole cohort."""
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
    def _single(self) -> tuple[Array, Array]:
        return self.linear.astype(np.float32), self.membership.astype(np.float32)

    def _products(self, genes: Array) -> tuple[Array, Array, Array]:
        phenotypes = len(self.set_of_phenotype)
        rows, weights = (self.linear, self.membership) if genes.dtype == np.float64 else self._single
        linear, total = (rows @ genes).astype(np.float64, copy=False), weights @ np.square(genes)
        return linear[:phenotypes], total, total - self.owner @ np.square(linear[phenotypes:])


def _weighted(fit: PhenotypeFit) -> tuple[Array, Array]:
    """Weights on a gene's squares, and the columns whose squared products take out its weighted regression.

    The weights follow the phenotype's variance, so a gene counts as noisy where the phenotype is. They are scaled
    so that a gene of constant variance keeps its expected length.
    """
    if fit.variance is None:
        return np.ones(len(fit.samples)), fit.basis
    root = np.sqrt(np.maximum(fit.variance / fit.variance.mean(), _LEAST_WEIGHT))
    axes = np.linalg.qr(root[:, None] * fit.basis)[0]
    root /= np.sqrt(np.average(root**2, weights=1 - np.square(axes).sum(axis=1)))
    return root**2, root[:, None] * axes
