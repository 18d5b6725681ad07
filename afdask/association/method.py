"""The method, step by step. `afp` is the place to start reading."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from afdask.association.analysis import Evidence
from afdask.association.costs import draw_seconds
from afdask.association.outcome import Outcome, weights_of
from afdask.association.refinement import refine_afp, refine_score, tail_ranks
from afdask.association.settings import Settings
from afdask.nulls.null import NullBatch, has_ties
from afdask.runtime.compute import compute
from afdask.runtime.graphs import task
from afdask.runtime.workspace import removal
from afdask.schema import Array
from afdask.storage.chunks import spans
from afdask.storage.scratch import Scratch, ScratchArray
from afdask.subsets.counts import first_has_ties, floors_at, histograms, smallest_counts
from afdask.subsets.merges import cutting_ranks, run_bytes, sums_at_ranks
from afdask.subsets.scores import SCORES, largest_z, null_moments, rows_reaching
from afdask.subsets.sums import split
from afdask.subsets.tally import tally

POOLED_METHODS = ("afp", *SCORES)
# With a weight cut-off of 0.1, at most about a tenth of the null's rows beat the best subset of a gene with a weight.
# On real data that share can be a quarter larger, so a replicate keeps this multiple of it from each subset's sums.
_CUTOFF_MARGIN = 1.4


def afp(analysis: Evidence) -> Outcome:
    """Run the adaptively weighted Fisher test on p-values."""
    settings, procedure, subsets = analysis.settings, analysis.settings.procedure, analysis.settings.subsets
    # Marginal tests: each gene against each phenotype.
    evidence = analysis.marginal_evidence
    # The null: the same tests on resampled data, pooled over genes.
    null, batch = analysis.null, as_batch(analysis)
    with analysis.scratch.nested() as scratch, scratch.nested() as spill:
        # Counts: T, the fewest null sums that reach the gene's in any subset, and that subset.
        filled = histograms(batch, subsets)
        genes, observe = [scratch.put(evidence)], _observer(settings)
        (best,) = smallest_counts(scratch, batch, subsets, filled, genes, observe, procedure.least_count)
        floors = [floors_at(filled, ranks(null, settings.chunk_sizes)) for ranks in (cutting_ranks, tail_ranks)]
        best, ties, cuts, tail_floors = compute("Counts", [best, task("Ties", first_has_ties, filled[0]), *floors])
        counts = best["key"].astype(np.int64)
        # Thresholds: the sums above which a null row's own T is within each gene's, or within the least possible.
        limits, position = np.unique(
            np.append(counts, procedure.least_count) + procedure.count_offset, return_inverse=True
        )
        thresholds = _thresholds(analysis, scratch, spill, cuts, limits + 1)
        # Tally: the null rows that pass those thresholds. The sorted runs are deleted meanwhile.
        tallied = tally(null, settings.chunk_sizes, subsets, thresholds, len(limits))
        extreme = compute("Tally", [tallied, *removal(spill)])[0][position]
    at_floor = procedure.at_floor(counts, extreme[:-1])
    outcome = Outcome.of(null, procedure, extreme, counts / null.rows, at_floor, best["subset"])
    # Refinement: more draws for the smallest p-values.
    return refine_afp(analysis, outcome, observed_rows(settings, evidence, ties), counts, tail_floors)


def score_test(analysis: Evidence, method: str) -> Outcome:
    """Run AFz, Fisher or minP, which give each row one score and rank it in the null."""
    settings, procedure, subsets = analysis.settings, analysis.settings.procedure, analysis.settings.subsets
    evidence, null = analysis.marginal_evidence, analysis.null
    batch, kind = as_batch(analysis), SCORES[method]
    with analysis.scratch.nested() as scratch:
        moments = null_moments(batch, subsets.phenotypes)
        searched = [scratch.put(evidence)] if kind.searches else []  # Only AFz looks for each gene's best subset.
        (found,), *best = compute("Null", [moments, *largest_z(batch, subsets, moments, searched, _observer(settings))])
        score, observed = kind.of(subsets, found), observed_rows(settings, evidence, has_ties(found.sample))
        statistic = -best[0]["key"].astype(np.float32) if best else score.of_rows(observed, subsets.numbers)
        levels, position = np.unique(statistic, return_inverse=True)
        reaching = rows_reaching(null, settings.chunk_sizes, score, scratch.put(levels), not procedure.counts_ties)
        extreme = compute("Tally", [reaching])[0][position]
    subset = best[0]["subset"] if best else None
    outcome = Outcome.of(null, procedure, np.append(extreme, 0), statistic, extreme == 0, subset)
    return refine_score(analysis, replace(outcome, score=score), score, statistic, extreme)


def pooled_test(analysis: Evidence, method: str) -> Outcome:
    """Test every gene by one of the `POOLED_METHODS`, against the null that is pooled over genes."""
    return afp(analysis) if method == "afp" else score_test(analysis, method)


def best_subsets(scratch: Scratch, batch: NullBatch, evidence: list[Any], settings: Settings) -> list[Delayed]:
    """Return a subset that gives each gene its weights, for each null of a batch and the matching evidence.

    No p-values are computed. This is quickest if every gene passes the weight cut-off for some phenotype.
    """
    subsets, observe, cutoff = settings.subsets, _observer(settings), settings.weight_cutoff
    if settings.method == "afz":
        return largest_z(batch, subsets, null_moments(batch, subsets.phenotypes), evidence, observe)
    filled = histograms(batch, subsets, min(1.0, _CUTOFF_MARGIN * cutoff))
    weigh = partial(weights_of, subsets, cutoff)
    return smallest_counts(scratch, batch, subsets, filled, evidence, observe, settings.procedure.least_count, weigh)


def observed_rows(settings: Settings, evidence: Array, has_ties: bool) -> Array:
    """Return the genes' evidence (K, genes) in the form of the null's rows."""
    return _observer(settings)(evidence, has_ties)


def _observer(settings: Settings) -> Any:
    """Return the function that gives the genes' evidence the form of the null's rows.

    Tasks get this function in place of the settings, which may hold a large array of the user's own permutations.
    """
    return partial(_observed, settings.procedure.observed, settings.subsets.arrange)


def _observed(adjust: Any, arrange: Any, evidence: Array, has_ties: bool) -> Array:
    return arrange(np.ascontiguousarray(adjust(evidence, has_ties), dtype=np.float32))


def as_batch(analysis: Evidence) -> NullBatch:
    """Return the null of an analysis as a batch of one."""
    null, settings = analysis.null, analysis.settings
    seconds = draw_seconds(settings, null.source.samples, null.rows) if null.source else 0.0
    return NullBatch([null], 1, null.tiling, settings.chunk_sizes, seconds)


def _thresholds(
    analysis: Evidence, scratch: Scratch, spill: Scratch, cuts: Array, ranks: Array
) -> dict[range, ScratchArray]:
    """Return each subset's null sums at these `ranks`, by block of subsets.

    The sums are sorted on disk, in `spill`, for as many subsets at a time as there is room for.
    """
    null, sizes, subsets = analysis.null, analysis.settings.chunk_sizes, analysis.settings.subsets
    at_once = max(1, int(min(len(subsets), scratch.room() / max(run_bytes(null, sizes), 1))))
    blocks = split(subsets.numbers, min(at_once, sizes.table_values // len(ranks)))
    blocks_at_once = len(blocks) if at_once == len(subsets) else at_once // len(blocks[0])
    shared, found = scratch.put(ranks), []
    for wave in spans(len(blocks), blocks_at_once):
        compute("Removal", removal(spill))
        merges = sums_at_ranks(scratch, spill, null, sizes, subsets, blocks[wave], cuts, shared)
        found += compute("Sorted merges", merges)
    return dict(zip(blocks, found, strict=True))
