"""What the transforms of counts and intensities must learn from the whole matrix. Tasks do it, block by block.

TMM is that of Robinson and Oshlack (Genome Biology 2010), with edgeR's defaults.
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
    """Which genes and samples stay, why the others go, and a number for each sample that stays."""

    genes: Array
    samples: Array
    of_sample: Array
    gene_reason: str = ""
    sample_reason: str = "no reads"


def library_sizes(blocks: Blocks) -> Scales:
    """Return the scales of log-cpm. The blocks' sums are added in their order, so they always round alike."""
    parts = tasks("library sizes", _block_sizes, [(block,) for block in blocks.lazy])
    total = (np.zeros(blocks.array.shape[1]), np.zeros(0, bool))
    for some in spans(len(parts), _ADDED_AT_ONCE):
        total = task("adding library sizes", _added, total, parts[some])  # type: ignore[assignment]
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
        sizes, quartiles, roots = np.concatenate(columns.each(_STEP, _summaries)).T
        samples = sizes > 0
        shares = quartiles[samples] / sizes[samples]
        chosen = np.argmax(roots[samples]) if np.median(shares) < 1e-20 else np.argmin(np.abs(shares - shares.mean()))
        band, row = divmod(int(np.flatnonzero(samples)[chosen]), columns.array.chunks[0][0])
        reference = task("reference sample", np.take, columns.lazy[band], row, 0)
        logs = np.concatenate(columns.each(_STEP, _log_ratios, reference))[samples]
    return Scales(genes, samples, sizes[samples] * 2 ** (logs - logs.mean()), reason)


def median_offsets(blocks: Blocks) -> Scales:
    """Return the scales of intensities: each sample's median difference, in log₂, from the genes' medians."""
    with blocks.mapped(_differences, np.float64).by_sample() as columns:
        offsets = np.concatenate(columns.each(_STEP, _medians))
    samples = ~np.isnan(offsets)
    return Scales(np.ones(blocks.array.shape[0], bool), samples, offsets[samples], sample_reason="no intensities")


def _block_sizes(block: Array) -> tuple[Any, Any]:
    return np.nansum(block, axis=0, dtype=np.float64), (block > 0).any(axis=1)


def _added(total: tuple[Array, Array], parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    return sum((sizes for sizes, _ in parts), total[0]), np.concatenate([read for _, read in (total, *parts)])


def _is_expressed(block: Array, samples: Array, least: Array) -> Array:
    return np.count_nonzero(block[:, samples] >= least, axis=1) >= _LEAST_SHARE * len(least) - 1e-9


def _summaries(band: Array) -> Array:
    rows = np.ascontiguousarray(band, np.float64)
    return np.array([(np.nansum(x), _upper_quartile(x), np.nansum(np.sqrt(x))) for x in rows])


def _log_ratios(band: Array, reference: Array) -> Array:
    reference = np.ascontiguousarray(reference, np.float64)
    return np.array([_trimmed_log_ratio(x, reference) for x in np.ascontiguousarray(band, np.float64)])


def _differences(block: Array) -> Array:
    logs = np.log2(np.where(block > 0, block, np.nan), dtype=np.float64)
    return logs - _medians(logs)[:, None]


def _medians(rows: Array) -> Array:
    """Return each row's median. That of a row without values is NaN, of which NumPy would warn."""
    medians, known = np.full(len(rows), np.nan), ~np.isnan(rows).all(axis=1)
    medians[known] = np.nanmedian(rows[known], axis=1)
    return medians


def _upper_quartile(counts: Array) -> float:
    known = counts[~np.isnan(counts)]
    return float(np.quantile(known, 0.75)) if known.size else 0.0


def _trimmed_log_ratio(counts: Array, reference: Array) -> float:
    """The precision-weighted mean log₂ ratio, without the genes of extreme ratio or abundance."""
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
