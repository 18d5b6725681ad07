"""Compute the library sizes, TMM factors and median offsets that the transforms need from the whole matrix.

TMM is the method of Robinson and Oshlack (Genome Biology 2010), with edgeR's defaults.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from afdask.cohort.matrix.blocks import Blocks
from afdask.runtime.graphs import task, tasks
from afdask.schema import Array
from afdask.storage.chunks import spans

_LEAST_READS, _LEAST_SHARE = 10, 0.2
_RATIO_TRIM, _ABUNDANCE_TRIM = 0.3, 0.05
_ADDED_AT_ONCE = 64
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


def library_sizes(blocks: Blocks) -> Scales:
    """Return each sample's total count, and mark the genes and samples that have any reads.

    The blocks' sums are added in a fixed order, so rounding does not depend on the workers.
    """
    parts = tasks("library sizes", _block_sizes, [(block,) for block in blocks.lazy])
    total = (np.zeros(blocks.array.shape[1]), np.zeros(0, bool))
    for group in spans(len(parts), _ADDED_AT_ONCE):
        total = task("adding library sizes", _added, total, parts[group])  # type: ignore[assignment]
    ((sizes, read),) = blocks.compute(_STEP, [total])
    return Scales(read, sizes > 0, sizes[sizes > 0], "no reads")


def tmm_sizes(blocks: Blocks) -> Scales:
    """Return the library sizes over the genes with enough reads, times their TMM factors."""
    whole = library_sizes(blocks)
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


def median_offsets(blocks: Blocks) -> Scales:
    """Return the scales of intensities: each sample's median difference, in log₂, from the genes' medians."""
    with blocks.mapped(_differences, np.float64).by_sample() as columns:
        offsets = np.concatenate(columns.each(_STEP, _medians))
    samples = ~np.isnan(offsets)
    return Scales(np.ones(blocks.array.shape[0], bool), samples, offsets[samples], sample_reason="no intensities")


def _block_sizes(block: Array) -> tuple[Any, Any]:
    """Return each sample's total in a block (gene, sample), and whether each gene has any reads."""
    return np.nansum(block, axis=0, dtype=np.float64), (block > 0).any(axis=1)


def _added(total: tuple[Array, Array], parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Add results of `_block_sizes` to a running total of the same form."""
    return sum((sizes for sizes, _ in parts), total[0]), np.concatenate([read for _, read in (total, *parts)])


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
