"""Run the tasks that find hidden factors, from the genes' residuals to the choice among their principal axes."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed

from afdask.factors.rule import MOST_COMPONENTS, Factors, broad_factors, count_above_noise
from afdask.phenotypes.fitting.basis import indicator, residualise
from afdask.phenotypes.marginal.clipping import clip_genes
from afdask.phenotypes.marginal.genes import column_lengths, gene_residuals
from afdask.runtime.compute import compute
from afdask.runtime.graphs import combined, task, tasks
from afdask.runtime.mixing import INCREMENT
from afdask.runtime.workspace import chunks_of, opened
from afdask.schema import Array
from afdask.storage.chunks import block_genes, spans
from afdask.storage.scratch import Scratch, ScratchArray, ScratchObject

_MOST_CORRELATION = 0.99
# A factor touches nearly every gene, so more genes than this would add little to its scores.
MOST_GENES = 25_000
# Up to this many samples, their whole covariance matrix is formed.
_WHOLE_SAMPLES = 1024
# With more samples, the leading axes are found by subspace iteration, with this many directions and rounds.
_WIDTH, _ROUNDS = MOST_COMPONENTS + 20, 6
_TASKS, _FAN_IN = 32, 4


def pair_products(unit: Array, subjects: Array) -> float:
    """Return the sum of the products of residuals, over all genes and all ordered pairs of samples of one subject.

    `unit` (sample, gene) has the genes' unit residuals, and `subjects` has the number of each sample's subject.
    """
    return float(np.square(indicator(subjects) @ unit).sum() - np.square(unit).sum())


@dataclass(frozen=True)
class Whitening:
    """A transform that shrinks each subject's mean, so that the samples of the average gene become uncorrelated.

    Samples of one subject resemble each other in every gene, so each subject would otherwise pass for a broad factor.

    `kept` has the share of each subject's mean that remains, which is 1 for a subject with one sample. `basis` (sample,
    column) is an orthonormal basis of the covariates after the transform.
    """

    subjects: Array
    kept: Array
    basis: Array

    @classmethod
    def of(cls, subjects: Array, basis: Array, products: float) -> "Whitening":
        """Estimate the whitening from `products`, which is the mean of `pair_products` for one gene."""
        sizes = np.bincount(subjects)
        pairs = int(sizes @ (sizes - 1))
        correlation = np.clip(products * len(subjects) / pairs, 0, _MOST_CORRELATION) if pairs else 0.0
        kept = np.sqrt((1 - correlation) / (1 + correlation * (sizes - 1)))
        return cls(subjects, kept, np.linalg.qr(_scaling_means(basis, subjects, kept))[0])

    def apply(self, unit: Array) -> Array:
        """Return the whitened residuals (sample, gene), each scaled to unit length again."""
        if (self.kept == 1).all():
            return unit
        whitened = residualise(_scaling_means(unit, self.subjects, self.kept), self.basis)
        return whitened / column_lengths(whitened)

    def undo(self, scores: Array) -> Array:
        """Return whitened scores (sample, component) on the samples' original scale."""
        return _scaling_means(scores, self.subjects, 1 / self.kept)


def _scaling_means(values: Array, subjects: Array, factors: Array) -> Array:
    """Return `values` (sample, column) with each subject's mean multiplied by that subject's factor."""
    weights = (factors - 1) / np.bincount(subjects)
    return values + (indicator(subjects, weights[subjects]) @ values)[subjects]


def spread_sample(positions: Array) -> Array:
    """Return about `MOST_GENES` of the positions, or all if there are fewer. The choice is even, and has no period."""
    if len(positions) <= MOST_GENES:
        return positions
    turns = np.arange(len(positions), dtype=np.uint64) * INCREMENT  # Steps of the golden ratio, around a circle.
    return positions[turns / 2.0**64 < MOST_GENES / len(positions)]


def task_bytes(samples: int, genes: int, covariates: int) -> int:
    """Return the most memory that one task needs to fit a block, add partial products or rotate loadings."""
    block = 8 * samples * (7 * min(genes, block_genes(samples)) + 2 * covariates)
    return max(block + 8 * samples * _width(samples) * (_FAN_IN + 2), 64 * genes * min(MOST_COMPONENTS, samples // 4))


def stored_residuals(
    scratch: Scratch, expression: Any, basis: Array, subjects: Array, most_missing: float
) -> tuple[list[ScratchArray], Whitening]:
    """Store the clipped unit residuals of the genes that can be tested. Return their blocks and their whitening.

    Each block is (sample, gene).
    """
    genes, samples = expression.shape
    shared = scratch.put_object((basis, subjects))
    with scratch.nested() as inner:
        chunks = chunks_of(inner, expression, (min(block_genes(samples), genes), samples)).values()
        jobs = [(scratch, shared, most_missing, chunk) for chunk in chunks]
        blocks, products = zip(*compute("Residuals", tasks("Residuals", _store_block, jobs)), strict=True)
    usable = sum(block.shape[1] for block in blocks)
    return [block for block in blocks if block.shape[1]], Whitening.of(subjects, basis, sum(products) / max(usable, 1))


def find_factors(scratch: Scratch, blocks: list[ScratchArray], whitening: Whitening, are_controls: bool) -> Factors:
    """Return the factors, computed in one graph. The order of the sums depends only on the data's shape."""
    (samples, rank), genes = whitening.basis.shape, sum(block.shape[1] for block in blocks)
    shared = scratch.put_object(whitening)
    groups = [tuple(blocks[span]) for span in spans(len(blocks), -(-len(blocks) // _TASKS))]

    def covariance_times(directions: Delayed) -> Delayed:
        parts = tasks("Covariance", _covariance_times, [(shared, group, directions) for group in groups])
        return combined("Covariance", operator.add, parts, _FAN_IN)

    directions = task("Directions", _first_directions, samples)
    for _ in range(_ROUNDS - 1 if _width(samples) < samples else 0):
        directions = task("Directions", _orthonormal, covariance_times(directions))
    axes = task("Axes", _principal_axes, directions, covariance_times(directions), samples - rank, genes)
    products = tasks("Loadings", _products, [(shared, group, axes) for group in groups])
    return compute("Hidden factors", [task("Rotation", _choose_factors, shared, axes, products, are_controls)])[0]


def _width(samples: int) -> int:
    """Return the number of directions that the covariance matrix is multiplied with."""
    return samples if samples <= _WHOLE_SAMPLES else _WIDTH


def _store_block(
    scratch: Scratch, shared: ScratchObject[tuple[Array, Array]], most_missing: float, chunk: Any
) -> tuple[ScratchArray, float]:
    """Store one block's residuals, and return them with their `pair_products`.

    A gene with an infinite value is skipped here. The association tests refuse that gene later, by name.
    """
    basis, subjects = shared.get()
    genes = gene_residuals(opened(chunk), basis, most_missing)
    unit = clip_genes(genes.unit[:, genes.tested], basis)[0]
    return scratch.put(unit.astype(np.float32)), pair_products(unit, subjects)


def _whitened(shared: ScratchObject[Whitening], blocks: tuple[ScratchArray, ...]) -> Iterator[Array]:
    whitening = shared.get()
    return (whitening.apply(block.get().astype(np.float64)) for block in blocks)


def _first_directions(samples: int) -> Array:
    if _width(samples) == samples:
        return np.eye(samples)
    return _orthonormal(np.random.default_rng(0).normal(size=(samples, _WIDTH)))


def _orthonormal(columns: Array) -> Array:
    return np.linalg.qr(columns)[0]


def _covariance_times(shared: ScratchObject[Whitening], blocks: tuple[ScratchArray, ...], directions: Array) -> Array:
    """Return these blocks' part of the samples' covariance matrix, times `directions` (sample, direction)."""
    total = np.zeros(directions.shape)
    for unit in _whitened(shared, blocks):
        total += unit @ (unit.T @ directions)
    return total


def _principal_axes(directions: Array, multiplied: Array, degrees: int, genes: int) -> Array:
    """Return the principal axes (sample, component) within the span of `directions` that stand above the noise.

    `multiplied` is the covariance matrix times the directions.
    """
    values, vectors = np.linalg.eigh(directions.T @ multiplied)
    return directions @ vectors[:, ::-1][:, : count_above_noise(values * degrees / genes, degrees, genes)]


def _products(shared: ScratchObject[Whitening], blocks: tuple[ScratchArray, ...], axes: Array) -> Array:
    """Return the inner products (gene, component) of these blocks' genes with the axes."""
    return np.vstack([unit.T @ axes for unit in _whitened(shared, blocks)])


def _choose_factors(
    shared: ScratchObject[Whitening], axes: Array, products: list[Array], are_controls: bool
) -> Factors:
    whitening = shared.get()
    degrees = len(axes) - whitening.basis.shape[1]
    return broad_factors(whitening.undo(axes), np.vstack(products), degrees, are_controls)
