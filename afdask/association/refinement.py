"""Refine the smallest p-values with more draws of the null.

Few null rows are extreme enough to change such a p-value. Only those rows are kept, as the *tail*, which holds every
subset's largest sums among all the draws. The tail is small enough to be ranked directly.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from afdask.association.analysis import Evidence
from afdask.association.outcome import Outcome
from afdask.association.tail import SubsetFloors, Tail
from afdask.nulls.null import Null
from afdask.nulls.tiles import ChunkSizes
from afdask.runtime.compute import compute
from afdask.runtime.graphs import combined, task, tasks
from afdask.runtime.schedulers import task_count
from afdask.schema import Array
from afdask.storage.scratch import Scratch, ScratchArray
from afdask.subsets.scores import Score, ScoreLevel
from afdask.subsets.sums import SECONDS_PER_SUM, split, subset_sums

_REFINE_BELOW = 20
_FLOOR_TIMES_GENES = 0.025
_SUMS_AT_ONCE = 2**22


@dataclass(frozen=True)
class TailCounts:
    """The AFp statistic T, as a count of null rows, for the refined `genes` and for the tail's own `rows`.

    A count below `depth` is exact. A larger one may miss rows that the tail left out.
    """

    genes: Array
    rows: Array
    depth: float

    def least(self, other: "TailCounts") -> "TailCounts":
        """Combine the counts from two blocks of subsets, by taking the smaller of each pair."""
        return TailCounts(
            np.minimum(self.genes, other.genes), np.minimum(self.rows, other.rows), min(self.depth, other.depth)
        )

    def extreme(self, counts: Any) -> Any:
        """Return how many rows are as extreme as a gene with each of these `counts`."""
        return np.searchsorted(np.sort(self.rows), counts + 1, side="right")


def tail_ranks(null: Null, sizes: ChunkSizes) -> Array:
    """Return the ranks in the first null from which the tail may start. The last takes in every row."""
    return sizes.tail_depth * 4 ** np.arange(2 + (null.rows // sizes.tail_depth).bit_length() // 2)


def refine_afp(analysis: Evidence, outcome: Outcome, observed: Array, counts: Array, floors: Array) -> Outcome:
    """Refine the genes whose `counts` are small, doubling the draws until the smallest p-value is small enough.

    `floors` has each subset's sums at the `tail_ranks`. If a gene's answer rests on a sum below its floor, which is
    rare, the tail is drawn again from the next floors down.
    """
    strong, most = _worth_refining(analysis, outcome, counts), analysis.settings.max_permutations
    for own in floors.T if len(strong) else ():
        with analysis.scratch.nested() as scratch:
            cutoff = SubsetFloors(analysis.settings.subsets, scratch.put(own))
            genes = scratch.put(observed[:, strong])
            tail, drawn, kept = Tail(analysis, cutoff), outcome.drawn, None
            while True:
                draws = range(drawn, max(drawn, min(2 * drawn, most)))
                pieces = tail.drawn(draws) + ([] if kept else tail.stored())
                rows, drawn = task("Tail", _joined, scratch, kept, pieces), draws.stop
                depth = analysis.settings.chunk_sizes.tail_depth * drawn // outcome.drawn
                ranked = tail_counts(cutoff, rows, genes, depth)
                kept, found = compute(f"Refining with {drawn} permutations", [rows, ranked])
                if drawn >= most or _is_fine_enough(_pvalue(found.extreme(0), drawn, outcome), outcome):
                    break
        if found.genes.max() < found.depth:
            return _refined(outcome, strong, drawn, found.extreme(found.genes), found.genes == 0, found.extreme(0))
    return outcome


def refine_score(analysis: Evidence, outcome: Outcome, score: Score, levels: Array, extreme: Array) -> Outcome:
    """Refine the p-values of AFz, Fisher or minP for the genes whose score few null rows reach.

    With N null rows the smallest p-value is 1/(N + 1), so the number of draws that is needed is known beforehand.
    """
    strong, most = _worth_refining(analysis, outcome, extreme), analysis.settings.max_permutations
    if len(strong) == 0:
        return outcome
    tail, drawn = Tail(analysis, ScoreLevel(score, float(levels[strong].min()))), outcome.drawn
    while drawn < most and not _is_fine_enough(_pvalue(0, drawn, outcome), outcome):
        drawn = min(2 * drawn, most)
    pieces = tail.stored() + tail.drawn(range(outcome.drawn, drawn))
    (scores,) = compute(f"Refining with {drawn} permutations", [task("Tail", _sorted_scores, score, pieces)])
    extreme = len(scores) - np.searchsorted(scores, levels[strong])
    return _refined(outcome, strong, drawn, extreme, extreme == 0, 0)


def tail_counts(cutoff: SubsetFloors, rows: Delayed, genes: ScratchArray, depth: int) -> Delayed:
    """Return the lazy `TailCounts` of `genes` (K, genes) among the tail's `rows`, about `depth` of them a subset."""
    subsets = cutoff.subsets
    seconds = len(subsets) * (3e-5 + 50 * SECONDS_PER_SUM * (genes.shape[1] + 2 * depth))
    blocks = split(subsets.numbers, math.ceil(len(subsets) / task_count(seconds, len(subsets))))
    return combined(
        "Tail counts",
        TailCounts.least,
        tasks("Tail counts", _count, [(cutoff, rows, genes, block) for block in blocks]),
    )


def _count(cutoff: SubsetFloors, tail: ScratchArray, observed: ScratchArray, block: range) -> TailCounts:
    """Return the counts of the genes and of the tail's rows, over one `block` of subsets."""
    rows, genes, floors, depth = tail.get(), observed.get(), cutoff.floors.get(), math.inf
    of_genes, of_rows = (np.full(each.shape[1], rows.shape[1] + 2) for each in (genes, rows))
    for some in split(block, _SUMS_AT_ONCE // (rows.shape[1] + genes.shape[1])):
        for subset, sums, own in zip(
            some, *(subset_sums(cutoff.subsets, some, each) for each in (rows, genes)), strict=True
        ):
            kept = np.flatnonzero(sums >= floors[subset - 1])
            kept = kept[np.argsort(sums[kept])]
            top = sums[kept]
            of_rows[kept] = np.minimum(of_rows[kept], len(top) - np.searchsorted(top, top))
            np.minimum(of_genes, len(top) - np.searchsorted(top, own), out=of_genes)
            depth = min(depth, len(top) if floors[subset - 1] > 0 else math.inf)
    return TailCounts(of_genes, of_rows, depth)


def _joined(scratch: Scratch, earlier: ScratchArray | None, pieces: list[Array]) -> ScratchArray:
    return scratch.put(np.hstack([earlier.get(), *pieces] if earlier else pieces))


def _sorted_scores(score: Score, pieces: list[Array]) -> Array:
    return np.sort(score.of_rows(np.hstack(pieces), score.subsets.numbers))


def _pvalue(extreme: Any, drawn: int, outcome: Outcome) -> Any:
    return (1 + extreme) / (drawn * len(outcome.pvalue) + 1)


def _is_fine_enough(floor: float, outcome: Outcome) -> bool:
    """Return whether the smallest possible p-value is at most half the Bonferroni threshold."""
    return floor <= _FLOOR_TIMES_GENES / len(outcome.pvalue)


def _worth_refining(analysis: Evidence, outcome: Outcome, counts: Array) -> Array:
    """Return the positions of the genes whose p-values rest on few null rows, or none if refinement is not needed."""
    is_needed = analysis.settings.refine and not _is_fine_enough(outcome.floor, outcome)
    return np.flatnonzero((counts < _REFINE_BELOW) & is_needed)


def _refined(outcome: Outcome, strong: Array, drawn: int, extreme: Array, topmost: Array, fewest: int) -> Outcome:
    """Return the outcome with new p-values for the genes at the positions `strong`.

    `extreme` counts the null rows that are as extreme as each of those genes, and `topmost` marks the genes that beat
    every row. `fewest` is the count for the strongest gene possible.
    """
    pvalue, at_floor, floor = outcome.pvalue.copy(), outcome.at_floor.copy(), float(_pvalue(fewest, drawn, outcome))
    pvalue[strong], at_floor[strong] = _pvalue(extreme, drawn, outcome), topmost
    capped = not _is_fine_enough(floor, outcome)
    return replace(outcome, pvalue=pvalue, at_floor=at_floor, drawn=drawn, floor=floor, capped=capped)
