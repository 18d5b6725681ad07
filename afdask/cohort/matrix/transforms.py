"""Define the transforms of the expression, and the library sizes and offsets that some need from the whole matrix.

Missing values stay missing. TMM is the method of Robinson and Oshlack (Genome Biology 2010), with edgeR's defaults.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from afdask.cohort.matrix.blocks import Blocks
from afdask.phenotypes.fitting.fits import normal_scores
from afdask.runtime.graphs import combined, task, tasks
from afdask.schema import Array

_LEAST_READS, _LEAST_SHARE = 10, 0.2
_RATIO_TRIM, _ABUNDANCE_TRIM = 0.3, 0.05
_STEP = "Normalising"


@dataclass(frozen=True)
class Scales:
    """What a transform learnt from the whole matrix.

    `genes` and `samples` mark those that are kept, and the two reasons say why the others are not. `of_sample` has the
    library size or offset of each sample that is kept.
    """

    genes: Array
    samples: Array
    of_sample: Array
    gene_reason: str = ""
    sample_reason: str = "no reads"


@dataclass(frozen=True)
class Transform:
    """One choice of the option `transform`.

    `formula` takes a block (gene, sample) and a number for each sample, such as its library size. `scales` computes
    those numbers from the whole matrix, and is None if the formula needs none.
    """

    formula: Callable[[Array, Array], Array] | None
    scales: Callable[[Blocks], Scales] | None = None
    takes_logarithms: bool = True

    def apply(self, matrix: Blocks) -> tuple[Blocks, Scales]:
        """Return the lazily transformed matrix, without the genes and samples that the `Scales` leave out."""
        genes, samples = matrix.array.shape
        scales = (
            self.scales(matrix) if self.scales else Scales(np.ones(genes, bool), np.ones(samples, bool), np.empty(0))
        )
        if self.formula is None or not (scales.genes.any() and scales.samples.any()):
            return matrix, scales
        width = int(scales.samples.sum())
        formula = partial(_transformed, self.formula, scales.samples, scales.of_sample)
        return matrix.rows(scales.genes, width).mapped(formula, width=width), scales


def _transformed(formula: Callable[[Array, Array], Array], samples: Array, of_sample: Array, block: Array) -> Array:
    """Apply the formula in float64 to the marked `samples` of a block, and return the result in the block's type."""
    block = block if samples.all() else block[:, samples]
    return np.ascontiguousarray(formula(block.astype(np.float64), of_sample), block.dtype)


def _log2(values: Array, _: Array) -> Array:
    return np.log2(values + 1)


def _log_cpm(counts: Array, sizes: Array) -> Array:
    return np.log2((counts + 0.5) / (sizes + 1) * 1e6)


def _centred_log2(intensities: Array, offsets: Array) -> Array:
    return np.log2(np.where(intensities > 0, intensities, np.nan)) - offsets


def _inverse_normal(values: Array, _: Array) -> Array:
    """Return Blom's normal scores of each gene's ranks. Ties share their mean rank."""
    return normal_scores(values.T).T


def _library_sizes(blocks: Blocks) -> Scales:
    """Return each sample's total count, and mark the genes and samples that have any reads.

    The blocks' sums are added in a fixed order, so rounding does not depend on the workers.
    """
    parts = tasks("library sizes", _block_sizes, [(block,) for block in blocks.lazy])
    ((sizes, read),) = blocks.compute(_STEP, [combined("library sizes", _added, parts, fan_in=64)])
    return Scales(read, sizes > 0, sizes[sizes > 0], "no reads")


def _tmm_sizes(blocks: Blocks) -> Scales:
    """Return the library sizes over the genes with enough reads, times their TMM factors."""
    whole = _library_sizes(blocks)
    if not whole.samples.any():
        return whole
    least = _LEAST_READS / np.median(whole.of_sample) * whole.of_sample * (1 - 1e-12)
    genes = np.concatenate(blocks.each(_STEP, _is_expressed, whole.samples, least))
    reason = f"too few reads: under {_LEAST_READS} (at the median depth) in over {1 - _LEAST_SHARE:.0%} of samples"
    if not genes.any():
        return Scales(genes, whole.samples, whole.of_sample, reason)
    with blocks.rows(genes, len(whole.samples)).by_sample() as columns:
        sizes, quartiles, roots = np.concatenate(columns.each(_STEP, _sample_summaries)).T
        samples = sizes > 0
        shares = quartiles[samples] / sizes[samples]
        # As in edgeR, the reference sample has the most typical upper quartile, unless most upper quartiles are 0.
        chosen = np.argmax(roots[samples]) if np.median(shares) < 1e-20 else np.argmin(np.abs(shares - shares.mean()))
        block, row = divmod(int(np.flatnonzero(samples)[chosen]), columns.array.chunks[0][0])
        reference = task("reference sample", np.take, columns.lazy[block], row, 0)
        logs = np.concatenate(columns.each(_STEP, _log_ratios, reference))[samples]
    return Scales(genes, samples, sizes[samples] * 2 ** (logs - logs.mean()), reason)


def _median_offsets(blocks: Blocks) -> Scales:
    """Return the scales of intensities: each sample's median difference, in log₂, from the genes' medians."""
    with blocks.mapped(_differences, np.float64).by_sample() as columns:
        offsets = np.concatenate(columns.each(_STEP, _medians))
    samples = ~np.isnan(offsets)
    return Scales(np.ones(blocks.array.shape[0], bool), samples, offsets[samples], sample_reason="no intensities")


def _block_sizes(block: Array) -> tuple[Any, Any]:
    """Return each sample's total in a block (gene, sample), and whether each gene has any reads."""
    return np.nansum(block, axis=0, dtype=np.float64), (block > 0).any(axis=1)


def _added(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    return first[0] + second[0], np.concatenate([first[1], second[1]])


def _is_expressed(block: Array, samples: Array, least: Array) -> Array:
    """Mark the genes of a block (gene, sample) that reach a sample's `least` count in enough of the `samples`."""
    return np.count_nonzero(block[:, samples] >= least, axis=1) >= _LEAST_SHARE * len(least) - 1e-9


def _sample_summaries(block: Array) -> Array:
    """Return the total, upper quartile and sum of square roots of each sample in a block (sample, gene)."""
    rows = np.ascontiguousarray(block, np.float64)
    return np.array([(np.nansum(x), _upper_quartile(x), np.nansum(np.sqrt(x))) for x in rows])


def _log_ratios(block: Array, reference: Array) -> Array:
    """Return the log₂ TMM factor of each sample in a block (sample, gene), against the reference sample."""
    reference = np.ascontiguousarray(reference, np.float64)
    return np.array([_trimmed_log_ratio(x, reference) for x in np.ascontiguousarray(block, np.float64)])


def _differences(block: Array) -> Array:
    """Return the log₂ intensities of a block (gene, sample), less each gene's median. Zeros become missing."""
    logs = np.log2(np.where(block > 0, block, np.nan), dtype=np.float64)
    return logs - _medians(logs)[:, None]


def _medians(rows: Array) -> Array:
    """Return the median of each row's known values. A row without any gives NaN, and no warning from NumPy."""
    medians, known = np.full(len(rows), np.nan), ~np.isnan(rows).all(axis=1)
    medians[known] = np.nanmedian(rows[known], axis=1)
    return medians


def _upper_quartile(counts: Array) -> float:
    known = counts[~np.isnan(counts)]
    return float(np.quantile(known, 0.75)) if known.size else 0.0


def _trimmed_log_ratio(counts: Array, reference: Array) -> float:
    """Return the precision-weighted mean log₂ ratio of two samples, without genes of extreme ratio or abundance."""
    from scipy.stats import rankdata

    size, reference_size = np.nansum(counts), np.nansum(reference)
    both = (counts > 0) & (reference > 0)
    counts, reference = counts[both], reference[both]
    ratios = np.log2((counts / size) / (reference / reference_size))
    if not both.any() or np.abs(ratios).max() < 1e-6:
        return 0.0
    abundances = (np.log2(counts / size) + np.log2(reference / reference_size)) / 2
    variances = (size - counts) / size / counts + (reference_size - reference) / reference_size / reference
    kept = variances > 0
    for values, trim in ((ratios, _RATIO_TRIM), (abundances, _ABUNDANCE_TRIM)):
        ranks, cut = rankdata(values), np.floor(len(values) * trim)
        kept &= (ranks >= cut + 1) & (ranks <= len(values) - cut)
    return float(np.average(ratios[kept], weights=1 / variances[kept])) if kept.any() else 0.0


TRANSFORMS = {
    "none": Transform(None, takes_logarithms=False),
    "counts": Transform(_log_cpm, _tmm_sizes),
    "intensity": Transform(_centred_log2, _median_offsets),
    "log2": Transform(_log2),
    "log-cpm": Transform(_log_cpm, _library_sizes),
    "inverse-normal": Transform(_inverse_normal, takes_logarithms=False),
}
