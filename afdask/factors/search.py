"""The tasks that find hidden factors: the genes' residuals, their principal axes, and the rule's choice among them."""

import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
from dask.delayed import Delayed

from afdask.factors.rule import MOST_COMPONENTS, Factors, Genes, broad_factors, count_above_noise
from afdask.factors.whitening import Whitening, pair_products
from afdask.phenotypes.marginal.clipping import clip_genes
from afdask.phenotypes.marginal.genes import gene_residuals
from afdask.runtime.compute import compute
from afdask.runtime.graphs import combined, task, tasks
from afdask.runtime.mixing import INCREMENT
from afdask.runtime.workspace import chunks_of, opened
from afdask.schema import Array
from afdask.storage.chunks import block_genes, spans
from afdask.storage.scratch import Scratch, ScratchArray, ScratchObject

# A factor touches nearly every gene, so more of them would add little to its scores.
MOST_GENES = 25_000
# Up to so many samples, their whole covariance is formed. Beyond, a subspace of this width is iterated.
_WHOLE_SAMPLES, _WIDTH, _ROUNDS = 1024, MOST_COMPONENTS + 20, 6
_TASKS, _FAN_IN = 32, 4


def spread_sample(positions: Array) -> Array:
    """Return about `MOST_GENES` of the positions, or all if they are fewer. They are even, and follow no period."""
    if len(positions) <= MOST_GENES:
        return positions
    turns = np.arange(len(positions), dtype=np.uint64) * INCREMENT  # Steps of the golden ratio, around a circle.
    return positions[turns / 2.0**64 < MOST_GENES / len(positions)]


def task_bytes(samples: int, genes: int, covariates: int) -> int:
    """Return the most that one task holds: a block being fitted, some partial products, or the loadings in rotation."""
    block = 8 * samples * (7 * min(genes, block_genes(samples)) + 2 * covariates)
    return max(block + 8 * samples * _width(samples) * (_FAN_IN + 2), 64 * genes * min(MOST_COMPONENTS, samples // 4))


def stored_residuals(
    scratch: Scratch, expression: Any, basis: Array, subjects: Array, most_missing: float
) -> tuple[list[ScratchArray], Whitening]:
    """Store the clipped unit residuals (n, g) of the genes that can be tested, in blocks, and fit their whitening."""
    genes, samples = expression.shape
    shared = scratch.put_object((basis, subjects))
    with scratch.nested() as inner:
        chunks = chunks_of(inner, expression, (min(block_genes(samples), genes), samples)).values()
        jobs = [(scratch, shared, most_missing, chunk) for chunk in chunks]
        blocks, products = zip(*compute("Residuals", tasks("Residuals", _store_block, jobs)), strict=True)
    usable = sum(block.shape[1] for block in blocks)
    return [block for block in blocks if block.shape[1]], Whitening.of(subjects, basis, sum(products) / max(usable, 1))


def find_factors(scratch: Scratch, blocks: list[ScratchArray], whitening: Whitening, kind: Genes) -> Factors:
    """Apply the rule in one graph. Sums are taken in an order that follows from the data's shape alone."""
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
    return compute("Hidden factors", [task("Rotation", _chosen, shared, axes, products, kind)])[0]


def _width(samples: int) -> int:
    return samples if samples <= _WHOLE_SAMPLES else _WIDTH


def _store_block(
    scratch: Scratch, shared: ScratchObject[tuple[Array, Array]], most_missing: float, chunk: Any
) -> tuple[ScratchArray, float]:
    """A gene with an infinite value is passed over. The tests refuse it by name."""
    basis, subjects = shared.get()
    with np.errstate(invalid="ignore", over="ignore"):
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
    total = np.zeros(directions.shape)
    for unit in _whitened(shared, blocks):
        total += unit @ (unit.T @ directions)
    return total


def _principal_axes(directions: Array, multiplied: Array, degrees: int, genes: int) -> Array:
    """Return the principal axes (n, k) within the span of `directions` that stand above the noise."""
    values, vectors = np.linalg.eigh(directions.T @ multiplied)
    return directions @ vectors[:, ::-1][:, : count_above_noise(values * degrees / genes, degrees, genes)]


def _products(shared: ScratchObject[Whitening], blocks: tuple[ScratchArray, ...], axes: Array) -> Array:
    return np.vstack([unit.T @ axes for unit in _whitened(shared, blocks)])


def _chosen(shared: ScratchObject[Whitening], axes: Array, products: list[Array], kind: Genes) -> Factors:
    whitening = shared.get()
    degrees = len(axes) - whitening.basis.shape[1]
    return broad_factors(whitening.undo(axes), np.vstack(products), degrees, kind)
