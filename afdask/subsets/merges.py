"""Each subset's null sums at given ranks, from sorted runs and their merges.

A task sorts one part of the null for each subset. The histograms give values that cut a subset's sums into ranges of
about equal size. Another task then merges one range of all the runs, and picks out the ranks that fall in it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from dask.delayed import Delayed

from afdask.nulls.null import Null
from afdask.nulls.tiles import ChunkSizes, Part
from afdask.runtime.graphs import task, tasks
from afdask.runtime.schedulers import task_count
from afdask.schema import Array
from afdask.storage.chunks import spans
from afdask.storage.scratch import Scratch, ScratchArray, get_all
from afdask.subsets.family import SubsetFamily
from afdask.subsets.packing import PACKED_BYTES, packed, unpacked
from afdask.subsets.sums import sort_sums, split, subset_sums

_SECONDS_PER_SORTED_SUM = 8e-9
_RUNS_PER_RANGE = 2
# Under 32 MB, the allocator reuses a buffer in place of asking the system for fresh pages.
_BUFFER_VALUES = 8_000_000


@dataclass(frozen=True)
class _Run:
    """One subset's sorted `sums` of one part, and the positions at which its ranges start and end, ascending.

    The sums are `packed`, so the ranges have other positions, `stored_edges`, in what is stored.
    """

    sums: ScratchArray
    edges: Array
    stored_edges: Array


def cutting_ranks(null: Null, sizes: ChunkSizes) -> Array:
    """Return the ranks, descending, at which a subset's sums are cut into ranges."""
    ranges = math.ceil(null.rows / (_RUNS_PER_RANGE * sizes.run_rows))
    return null.rows * np.arange(ranges - 1, 0, -1) // ranges


def run_bytes(null: Null, sizes: ChunkSizes) -> int:
    """Return the scratch to allow for one subset's runs. A null that is one run needs no merge, and takes none."""
    return PACKED_BYTES * null.rows * (null.tiling.parts_of(sizes.run_rows) > 1)


def sums_at_ranks(
    scratch: Scratch,
    spill: Scratch,
    null: Null,
    sizes: ChunkSizes,
    subsets: SubsetFamily,
    blocks: list[range],
    cuts: Array,
    ranks: ScratchArray,
) -> list[Delayed]:
    """Return, for each of some adjacent blocks, its sums (subsets, ranks) as a lazy `ScratchArray` in `scratch`.

    `ranks` ascend from 1 for the largest sum, and the sum past the end of the null is −inf. `cuts` has every subset's
    values at about its `cutting_ranks`. The runs go to `spill`, which the caller removes once it has the results.
    """
    every, parts = range(blocks[0].start, blocks[-1].stop), null.tiling.parts_of(sizes.run_rows)
    count = task_count(len(every) * null.rows * _SECONDS_PER_SORTED_SUM, len(every) * parts)
    if parts == 1:
        groups = [split(block, math.ceil(len(every) / count)) for block in blocks]
        found = [tasks("Sorted runs", _select, [(null, subsets, some, ranks) for some in group]) for group in groups]
    else:
        # Each further group of subsets reads the null again, so there are only as many as the cores need.
        shares = split(every, math.ceil(len(every) / max(1, count // parts)))
        jobs = [
            (spill, null, subsets, some, cuts[some.start - 1 : some.stop - 1], (number, parts))
            for some, number in product(shares, range(parts))
        ]
        runs = task("Sorted runs-list", _by_subset, tasks("Sorted runs", _sort_runs, jobs))
        found, most = [], 2 * _RUNS_PER_RANGE * sizes.run_rows
        for block in blocks:
            ranges = list(product(block, range(cuts.shape[1], -1, -1)))
            each = math.ceil(len(every) * (cuts.shape[1] + 1) / count)
            found.append(
                tasks("Merges", _merge, [(runs, ranges[span], ranks, most) for span in spans(len(ranges), each)])
            )
    return tasks(
        "Thresholds", _join, [(scratch, pieces, len(block)) for pieces, block in zip(found, blocks, strict=True)]
    )


def _sorted_sums(null: Null, subsets: SubsetFamily, block: range, part: Part) -> Iterator[Array]:
    tiles = [evidence for _, evidence in null.read(part)]
    for some in split(block, _BUFFER_VALUES // sum(tile.shape[1] for tile in tiles)):
        yield from map(sort_sums, subset_sums(subsets, some, *tiles))


def _select(null: Null, subsets: SubsetFamily, block: range, ranks: ScratchArray) -> Array:
    wanted = ranks.get()
    found, within = np.full((len(block), len(wanted)), -np.inf, dtype=np.float32), wanted[wanted <= null.rows]
    for row, run in zip(found, _sorted_sums(null, subsets, block, (0, 1)), strict=True):
        row[: len(within)] = run[len(run) - within]
    return found.reshape(-1)


def _sort_runs(
    spill: Scratch, null: Null, subsets: SubsetFamily, block: range, cuts: Array, part: Part
) -> dict[int, _Run]:
    def stored(pair: tuple[Array, Array]) -> _Run:
        own, run = pair
        edges = np.r_[0, np.searchsorted(run, own), len(run)]
        values, stored_edges = packed(run, edges)
        return _Run(spill.put(values, 0), edges, stored_edges)

    runs = spill.each(stored, zip(cuts, _sorted_sums(null, subsets, block, part), strict=True))
    return dict(zip(block, runs, strict=True))


def _by_subset(found: list[dict[int, _Run]]) -> dict[int, list[_Run]]:
    runs: dict[int, list[_Run]] = {}
    for subset, run in (item for each in found for item in each.items()):
        runs.setdefault(subset, []).append(run)
    return runs


def _merge(runs: dict[int, list[_Run]], ranges: list[tuple[int, int]], ranks: ScratchArray, most: int) -> Array:
    """Return the sums at the ranks that fall in these ranges, each given as a subset and a number from the lowest."""
    wanted, found = ranks.get(), []
    for subset, number in ranges:
        edges = np.array([run.edges for run in runs[subset]])
        above, sizes = (edges[:, -1] - edges[:, number + 1]).sum(), np.diff(edges)[:, number]
        first, stop = np.searchsorted(wanted, [above, above + sizes.sum()], side="right")
        slices = [(run.sums, slice(*run.stored_edges[number : number + 2])) for run in runs[subset]]
        if stop > first:
            found.append(_at_positions(slices, sizes, above + sizes.sum() - wanted[first:stop], most))
        found.append(np.full((len(wanted) - stop) * (number == 0), -np.inf, dtype=np.float32))
    return np.concatenate(found)


def _at_positions(slices: list[tuple[ScratchArray, slice]], sizes: Array, positions: Array, most: int) -> Array:
    """Return the values at these `positions` of the merged slices, which hold `sizes` sums.

    Only ties can give a range over the `most` sums that a task may hold. Its slices are then read in turn, and each
    value is kept once.
    """
    if sizes.sum() <= most:
        return sort_sums(unpacked(get_all(slices), sizes.sum()))[positions]
    pieces = (unpacked([sums.get(span)], size) for (sums, span), size in zip(slices, sizes, strict=True))
    values, repeats = map(np.concatenate, zip(*map(np.unique_counts, pieces), strict=True))
    order = np.argsort(values)
    return values[order[np.searchsorted(np.cumsum(repeats[order]), positions, side="right")]]


def _join(scratch: Scratch, pieces: list[Array], subsets: int) -> ScratchArray:
    return scratch.put(np.concatenate(pieces).reshape(subsets, -1))
