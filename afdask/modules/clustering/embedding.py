"""The standardised rows of the co-membership matrix, in the few dimensions that hold nearly all of them."""

from dataclasses import dataclass

import numpy as np

from afdask.modules.agreement import Agreement
from afdask.schema import Array

DIMENSIONS = 32
_POWER_ITERATIONS = 2
_SUBSAMPLES = 10
_SUBSAMPLE_SHARE = 0.7


@dataclass(frozen=True)
class Rows:
    """Distinct rows of the co-membership matrix. Genes with the same codes share one, and are never parted."""

    points: Array  # (rows, dimensions), of length 1, so that products of points are correlations of rows.
    levels: Array  # (rows,) the mean over the standard deviation, which standardising took away.
    counts: Array  # (rows,) how many genes have the row.

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, chosen: Array) -> "Rows":
        return Rows(self.points[chosen], self.levels[chosen], self.counts[chosen])

    def subsamples(self, random: np.random.Generator) -> Array:
        """Draw ten subsamples of 70% of the genes, and return how many genes of each row they hold: (10, rows)."""
        owners = np.repeat(np.arange(len(self)), self.counts)
        size = max(1, round(_SUBSAMPLE_SHARE * owners.size))
        draws = (random.permutation(owners)[:size] for _ in range(_SUBSAMPLES))
        return np.array([np.bincount(draw, minlength=len(self)) for draw in draws], np.float32)


def embed(agreement: Agreement, random: np.random.Generator) -> tuple[Rows, Array]:
    """Return the distinct rows of the co-membership matrix in few dimensions, and the number of each gene's row.

    The rows are projected on their leading principal axes, found by randomised subspace iteration. That
    needs only products with the matrix, and is exact when the matrix has no more dimensions than that.
    """
    genes = len(agreement)
    by_gene = np.ascontiguousarray(agreement.signatures().T)
    whole = by_gene.view((np.void, by_gene[0].nbytes)).ravel()
    _, first, row_of_gene, counts = np.unique(whole, True, True, True)
    if first.size == 1:  # A constant row has no standard form.
        return Rows(np.zeros((1, 1), np.float32), np.ones(1, np.float32), counts), row_of_gene

    def times(vectors: Array) -> Array:
        return agreement.times(vectors.astype(np.float32)).astype(np.float64)

    projected = times(_centred(random.standard_normal((genes, min(DIMENSIONS, genes)))))
    # Random projections estimate the rows' lengths. Dividing by them weighs each gene alike, so that small
    # modules get axes of their own.
    squares = np.square(projected).sum(axis=1, keepdims=True)
    for _ in range(_POWER_ITERATIONS):
        axes = np.linalg.qr(_centred(times(projected / squares)))[0]
        projected = times(_centred(axes))
    lengths = np.linalg.norm(projected[first], axis=1)
    levels = times(np.full((genes, 1), genes**-0.5))[first, 0] / lengths
    points = projected[first] / lengths[:, None]
    return Rows(points.astype(np.float32), levels.astype(np.float32), counts), row_of_gene


def _centred(vectors: Array) -> Array:
    return vectors - vectors.mean(axis=0)
