"""AFp's counts: for each gene, the subset in which the fewest null sums reach the gene's own.

The null is read twice. The first reading fills a histogram for each subset, which bounds every count. Those bounds
rule out nearly all of a gene's subsets. The second reading counts the *close calls* that are left, exactly.

A bootstrap replicate needs less: only the weights of the genes that pass the weight cut-off. Their counts are small, so
its first reading sums and stores only the rows that may reach the grid's floors, which are half of them at K = 5.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from afdask.nulls.null import Null, NullBatch, add_each, has_ties, read_together
from afdask.nulls.tiles import Part
from afdask.runtime.graphs import combined, task, tasks
from afdask.schema import Array
from afdask.storage.chunks import power_of_two_below, spans
from afdask.storage.scratch import Scratch, ScratchArray, get_all
from afdask.subsets.choice import CANDIDATE, better_of, candidates, keep_best, no_choice
from afdask.subsets.family import SubsetFamily
from afdask.subsets.grid import Grid, rows_from_each_cell
from afdask.subsets.screen import screened
from afdask.subsets.sums import SECONDS_PER_SUM, split, subset_sums
from afdask.subsets.thresholds import Thresholds

# From the genes' evidence, and whether the null has ties, to float32 rows (K, genes) like the null's.
Observe = Callable[[Array, bool], Array]
# From some subsets' numbers (genes,) and the genes' evidence (K, genes), to the weights (genes, K) that they give.
Weigh = Callable[[Array, Array], Array]

_FEWEST_CELLS, _ROWS_PER_CELL = 512, 256
SUMS_AT_ONCE = 2**17


@dataclass(frozen=True)
class Histogram:
    """The `counts` (subsets, cells) of a null's sums on a `grid`, and the pieces of a `sample` of its rows."""

    grid: Grid
    counts: Array
    sample: list[Array]

    def __add__(self, other: "Histogram") -> "Histogram":
        wide = np.int64 if int(self.counts[0].sum()) + int(other.counts[0].sum()) >= 2**32 else np.uint32
        return Histogram(self.grid, np.add(self.counts, other.counts, dtype=wide), self.sample + other.sample)

    def __sizeof__(self) -> int:
        return self.counts.nbytes


@dataclass(frozen=True)
class _Bounded:
    """Each gene's `best` subset among those that the bounds settle, and the `close` calls, in order of their sums.

    The key of a close call is the number of null sums in the cells above its own.
    """

    grid: Grid
    best: ScratchArray
    close: ScratchArray


def histograms(batch: NullBatch, subsets: SubsetFamily, share: float = 1.0) -> list[Delayed]:
    """Return, for each block of subsets, the lazy list of the nulls' histograms. This reading draws the nulls.

    The grid is coarser where there are many subsets, so that one block holds them all up to about 14 phenotypes.
    With a `share` below 1, only about that share of each subset's largest sums is sure to be counted and stored.
    """
    room, rows = batch.sizes.table_values // batch.size, batch.tiling.rows
    cells = max(_FEWEST_CELLS, power_of_two_below(min(rows // _ROWS_PER_CELL, room // len(subsets))))
    cells = min(cells, batch.sizes.most_cells * (4 if share == 1 else 1))  # Counting every gene needs finer cells.
    found = []
    for block in split(subsets.numbers, room // cells):
        grid = Grid(subsets, block, cells, share)
        parts = batch.parts(rows * len(block) * SECONDS_PER_SUM * share**0.5, drawing=True)
        filled = tasks("Null", _fill_histograms, [(batch.nulls, grid, part) for part in parts])
        found.append(combined("Null", add_each, filled))
    return found


def smallest_counts(
    scratch: Scratch,
    batch: NullBatch,
    subsets: SubsetFamily,
    filled: list[Delayed],
    evidence: list[Any],
    observe: Observe,
    least: int,
    weigh: Weigh | None = None,
) -> list[Delayed]:
    """Return, for each null of the batch and its genes' `evidence`, each gene's best candidate as a lazy array.

    `filled` is from `histograms`. A candidate's key is the gene's T, which is at least `least`. A caller that needs
    only the weights passes `weigh`. Any subset that surely gives the best one's weights may then stand in for it.
    """
    bound = partial(_bound, scratch, observe, least, weigh if len(filled) == 1 else None)
    seconds = batch.tiling.rows * len(subsets) / len(filled) * SECONDS_PER_SUM * (0.4 if weigh else 3)
    by_block = []
    for block in filled:
        each = tasks("Bounds", bound, [(block, at, own) for at, own in enumerate(evidence)])
        bounded = task("Bounds-list", list, each)
        counted = tasks("Counts", _count_close_calls, [(batch.nulls, bounded, part) for part in batch.parts(seconds)])
        counts = combined("Counts", add_each, counted)
        by_block.append(tasks("Best subsets", _choose, [(own, counts, at, least) for at, own in enumerate(each)]))
    return [combined("Best subsets", better_of, list(blocks)) for blocks in zip(*by_block, strict=True)]


def floors_at(filled: list[Delayed], ranks: Array) -> Delayed:
    """Return lazy sums (subsets, ranks) a little below the sums of these `ranks` in the batch's first null."""
    return task("Floors-list", np.vstack, tasks("Floors", _floors, [(block, ranks) for block in filled]))


def _fill_histograms(nulls: list[Null], grid: Grid, part: Part) -> list[Histogram]:
    found = [Histogram(grid, grid.empty_histogram(), []) for _ in nulls]
    lowest = grid.lowest
    for at, tile, evidence in read_together([null.whole() for null in nulls], part):
        upper = screened(grid.subsets, lowest, evidence)
        grid.add_to_histogram(upper, found[at].counts)
        nulls[at].keep(tile, upper)
        found[at].sample.append(nulls[at].sample(tile, evidence))
    return found


def _bound(
    scratch: Scratch,
    observe: Observe,
    least: int,
    weigh: Weigh | None,
    filled: list[Histogram],
    at: int,
    evidence: ScratchArray,
) -> _Bounded:
    """Bound the counts of the genes' `evidence` in the null numbered `at`, and list the close calls.

    A subset contends for a gene if its lower bound is within the least of the gene's upper bounds.
    """
    grid, reaching = filled[at].grid, rows_from_each_cell(filled[at].counts)
    given = evidence.get()
    observed, sizes = observe(given, has_ties(filled[at].sample)), grid.subsets.sizes(grid.block)
    best, close = no_choice(observed.shape[1]), [np.empty(0, CANDIDATE)]
    for genes in spans(len(best), max(16, SUMS_AT_ONCE // len(grid.block))):
        sums = subset_sums(grid.subsets, grid.block, observed[:, genes])
        fewest, most = grid.bounds(reaching, sums)
        contends = fewest <= np.maximum(most.min(axis=0), least)
        found = candidates(grid.block, sizes, fewest, sums, contends, genes.start)
        is_close = most[contends] > np.maximum(found["key"], least)
        if weigh:
            is_close &= _is_undecided(found, is_close, weigh, given)
        close.append(found[is_close])
        found["key"] = np.where(is_close, np.inf, np.maximum(found["key"], least))
        keep_best(best, found)
    calls = np.concatenate(close)
    order = np.argsort(calls["subset"].astype(np.int64) << 32 | calls["total"].view(np.uint32))
    return _Bounded(grid, scratch.put(best), scratch.put(calls.take(order)))


def _is_undecided(contenders: Array, is_close: Array, weigh: Weigh, evidence: Array) -> Array:
    """Return, for each of the `contenders`, whether its gene has a close call and contenders that differ in weights."""
    gene = contenders["gene"] - contenders["gene"].min()
    rivals = np.flatnonzero(((np.bincount(gene, is_close) > 0) & (np.bincount(gene) > 1))[gene])
    weights = weigh(contenders["subset"][rivals], evidence[:, contenders["gene"][rivals]])
    of_any_one = np.empty((gene.max() + 1, len(evidence)), dtype=bool)
    of_any_one[gene[rivals]] = weights
    disagrees = (weights != of_any_one[gene[rivals]]).any(axis=1)
    return np.bincount(gene[rivals], disagrees, minlength=len(of_any_one))[gene] > 0


def _thresholds(bounded: _Bounded, close: Array) -> Thresholds:
    offsets = np.searchsorted(close["subset"], np.arange(bounded.grid.block.start, bounded.grid.block.stop + 1))
    return Thresholds(bounded.grid, close["total"], offsets)


def _count_close_calls(nulls: list[Null], bounded: list[_Bounded], part: Part) -> list[Array]:
    """Return, for each null and close call, how many of the part's sums in the call's own cell reach it.

    Only the rows that may reach a call are summed. A null is drawn again if what it stored lacks some of those rows.
    """
    calls = get_all([(each.close, slice(None)) for each in bounded])
    thresholds = [_thresholds(each, close) for each, close in zip(bounded, calls, strict=True)]
    counts = [np.zeros(each.close.shape, dtype=np.uint32) for each in bounded]
    grid, needed = bounded[0].grid, [at for at, close in enumerate(calls) if len(close)]
    lowest = np.full((len(nulls), grid.subsets.phenotypes), np.inf)
    for own, close in zip(lowest, calls, strict=True):
        np.minimum.at(own, close["size"] - 1, close["total"].astype(np.float64))
    readable = [nulls[at] if (lowest[at] >= grid.lowest).all() else nulls[at].whole() for at in needed]
    for number, _, evidence in read_together(readable, part):
        at = needed[number]
        thresholds[at].count(screened(grid.subsets, lowest[at], evidence), counts[at])
    return [each.reaching(own) for each, own in zip(thresholds, counts, strict=True)]


def _choose(bounded: _Bounded, counts: list[Array], at: int, least: int) -> Array:
    close = bounded.close.get().copy()
    close["key"] = np.maximum(close["key"] + counts[at], least)
    return better_of(bounded.best.get(), close)


def _floors(filled: list[Histogram], ranks: Array) -> Array:
    return filled[0].grid.floors(rows_from_each_cell(filled[0].counts), ranks)


def first_has_ties(filled: list[Histogram]) -> bool:
    """Return whether the first null of a batch has ties, given its histograms of any block."""
    return has_ties(filled[0].sample)
