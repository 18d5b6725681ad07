"""P-values below the floor of the null, estimated by importance sampling from the law that the null tends to.

A *depth* is minus the log of a tail's probability. The first step finds each subset's sum at a grid of depths. A gene's
p-value is the chance that some subset reaches the sum which its statistic asks for. That is the total of the subsets'
chances, times the share of it that their overlap leaves, so it lies within Bonferroni's bounds.
"""

from dataclasses import dataclass, replace

import numpy as np

from afdask.association.analysis import Evidence
from afdask.nulls.importance import all_round, log_sum_exp, towards
from afdask.nulls.rotation import RotationLaw
from afdask.runtime.compute import compute
from afdask.runtime.graphs import task, tasks
from afdask.schema import Array
from afdask.storage.chunks import power_of_two_below, spans
from afdask.storage.scratch import ScratchArray
from afdask.subsets.family import SubsetFamily
from afdask.subsets.scores import LargestZ, Score
from afdask.subsets.sums import split, subset_sums

_DEPTHS = np.geomspace(0.5, 750, 49)
# The overlap changes slowly, so it is found at these few of them.
_OVERLAP_AT = np.arange(12, 49, 6)
_TAIL_ROWS, _OVERLAP_ROWS, _SHARED_ROWS = 4096, 1024, 16_384
# Few subsets get more rows each: they overlap little, so the estimate lies close to its upper bound.
_ALL_TAIL_ROWS = 2**17
_SUBSETS_TRIED = 16
_BLOCK = 256


def log_pvalues(analysis: Evidence, law: RotationLaw, evidence: Array, score: Score | None = None) -> Array:
    """Return the natural logs of the p-values of genes with this `evidence` (K, genes).

    The p-values are those of AFz if its `score` is given, and otherwise those of AFp.
    """
    subsets = analysis.settings.subsets
    if subsets.phenotypes == 1:
        return -evidence[0]
    sampler = _Sampler(law, subsets, analysis.settings.seed)
    with analysis.scratch.nested() as scratch:
        observed = scratch.put(subsets.arrange(np.ascontiguousarray(evidence, dtype=np.float32)))
        sums = tasks("Far tails", sampler.sums_at_depths, [(block,) for block in sampler.blocks])
        levels = task("Far tails-levels", _levels, sampler, score, sums)
        turns = range(min(_SUBSETS_TRIED, len(subsets.numbers)) if subsets.is_fixed else 1)
        overlaps = tasks("Overlap of the tails", sampler.overlap, [(levels, turn) for turn in turns])
        statistic = task("Far tails-genes", _statistic, subsets, score, sums, observed)
        return compute("Far tails", [task("Far tails-pvalues", _interpolated, statistic, levels, overlaps)])[0]


@dataclass(frozen=True)
class _Levels:
    """A grid of `values` of the statistic, and the log of the `total` of the subsets' chances to reach each.

    The overlap is found at a few of them, from the sums `needed` (subsets, few) there. It is a mean over the subsets
    `tried`, with these `weights` (tried, few).
    """

    values: Array
    total: Array
    needed: Array
    tried: Array
    weights: Array


@dataclass(frozen=True)
class _Sampler:
    """Draws the importance samples from the null's distribution, `law`.

    A subset of fixed phenotypes has a sample of its own. Otherwise one sample, with the number 0, serves all subsets.
    """

    law: RotationLaw
    subsets: SubsetFamily
    seed: int

    @property
    def blocks(self) -> list[range]:
        every = self.subsets.numbers
        return split(every, max(8, min(_BLOCK, len(every) // 4))) if self.subsets.is_fixed else [every]

    def sums_at_depths(self, block: range) -> Array:
        """Return each subset's sum at each depth: (subsets, depths)."""
        if not self.subsets.is_fixed:
            evidence, weights = all_round(self.law, _SHARED_ROWS, self.random(0))
            sums = subset_sums(self.subsets, block, self.subsets.arrange(evidence))
            return np.array([_sums_at_depths(each, weights) for each in sums])
        return np.array([self._own_sums(subset) for subset in block])

    def overlap(self, levels: _Levels, turn: int) -> Array | None:
        """Return the share of one subset's chance that is left after its overlap with the others, at each level.

        The subset is ``levels.tried[turn]``. The share is the mean of 1/(the number of subsets that reach their sums),
        given that this subset reaches its own. It is NaN where no sampled row does.
        """
        if turn >= len(levels.tried):
            return None
        if subset := int(levels.tried[turn]):
            evidence, weights = towards(self.law, self._members(subset), _OVERLAP_ROWS, self.random(subset, 1))
        else:
            evidence, weights = all_round(self.law, _SHARED_ROWS, self.random(0, 1))
        needed, rows = levels.needed.astype(np.float32).T[..., None], self.subsets.arrange(evidence)
        own: Array
        own = reached = np.zeros((len(needed), len(weights)), dtype=np.int32)
        for block in split(self.subsets.numbers, 32):
            passes = subset_sums(self.subsets, block, rows) >= needed[:, block.start - 1 : block.stop - 1]
            reached += passes.sum(axis=1, dtype=np.int8)
            if subset in block:
                own = passes[:, subset - block.start]
        with np.errstate(invalid="ignore"):
            logs = np.where(own, weights, -np.inf)
            shares = own * np.exp(logs - logs.max(axis=1, keepdims=True))
            return (shares / np.maximum(reached, 1)).sum(axis=1) / shares.sum(axis=1)

    def random(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(0, 4, *stream)))

    def _members(self, subset: int) -> Array:
        return self.subsets.included(np.array(subset))

    def _own_sums(self, subset: int) -> Array:
        """Return one subset's sum at each depth, from a sample in the space of that subset's phenotypes alone."""
        axes, singular, _ = np.linalg.svd(self.law.loadings[self._members(subset)], full_matrices=False)
        if len(axes) == 1:
            return _DEPTHS
        own = replace(self.law, loadings=axes * singular)
        rows = max(_TAIL_ROWS, power_of_two_below(_ALL_TAIL_ROWS // len(self.subsets)))
        evidence, weights = towards(own, np.ones(len(axes), dtype=bool), rows, self.random(subset))
        return _sums_at_depths(evidence.sum(axis=0), weights)


def _sums_at_depths(sums: Array, log_weights: Array) -> Array:
    """Return the sum at each depth, from sampled `sums` (rows,) and the logs of their importance weights.

    No sum's tail falls faster than that of one phenotype. That bounds the curve where the sample has few rows.
    """
    order = np.argsort(-sums)
    depths = -np.logaddexp.accumulate(log_weights[order])
    return np.maximum.accumulate(np.interp(_DEPTHS, depths[::-1], sums[order][::-1]) - _DEPTHS) + _DEPTHS


def _statistic(subsets: SubsetFamily, score: Score | None, pieces: list[Array], genes: ScratchArray) -> Array:
    """Return AFz's score of each gene, or else AFp's statistic as a depth."""
    observed, sums = genes.get(), np.vstack(pieces)
    if score is not None:
        return score.of_rows(observed, subsets.numbers)
    deepest = np.zeros(observed.shape[1])
    for some in spans(len(deepest), 2**16):
        for block in split(subsets.numbers, 32):
            for subset, found in zip(block, subset_sums(subsets, block, observed[:, some]), strict=True):
                np.maximum(deepest[some], _along(found, sums[subset - 1], _DEPTHS), out=deepest[some])
    return deepest


def _levels(sampler: _Sampler, score: Score | None, pieces: list[Array]) -> _Levels:
    """Return the grid of the statistic, given each subset's sums at the depths in `pieces`.

    Where there are many subsets, the overlap is found for a few, drawn in proportion to their shares of the total.
    """
    needed = sums = np.vstack(pieces)
    values, depths = _DEPTHS, np.broadcast_to(_DEPTHS, sums.shape)
    if isinstance(score, LargestZ):
        centre, scale = (each[:, None] for each in score.standardisation(score.subsets.numbers))
        values = ((sums - centre) * scale).min(axis=0)
        needed = centre + values / scale
        depths = np.array([_along(each, own, _DEPTHS) for each, own in zip(needed, sums, strict=True)])
    total = log_sum_exp(-depths)
    shares = np.exp(-depths - total)[:, _OVERLAP_AT]
    tried, weights = np.array([0]), np.ones((1, shares.shape[1]))
    if sampler.subsets.is_fixed:
        tried, weights = np.arange(1, len(shares) + 1), shares
        if len(shares) > _SUBSETS_TRIED:
            chances = shares.sum(axis=1) / shares.sum()
            drawn, times = np.unique(
                sampler.random().choice(len(shares), _SUBSETS_TRIED, p=chances), return_counts=True
            )
            tried, weights = drawn + 1, (times / chances[drawn])[:, None] * shares[drawn]
    return _Levels(values, total, needed[:, _OVERLAP_AT], tried, weights)


def _interpolated(statistic: Array, levels: _Levels, overlaps: list[Array]) -> Array:
    """Return the log p-value of each gene's `statistic`, from the subsets' total chance and their overlap."""
    found = np.array(overlaps[: len(levels.tried)])
    seen = (levels.weights * ~np.isnan(found)).sum(axis=0)
    left = np.divide(np.nansum(levels.weights * found, axis=0), seen, out=np.ones_like(seen), where=seen > 0)
    return _along(
        statistic, levels.values, levels.total + np.interp(np.arange(len(_DEPTHS)), _OVERLAP_AT, np.log(left))
    )


def _along(values: Array, knots: Array, heights: Array) -> Array:
    """Interpolate linearly between the knots, and extrapolate in a straight line past the last knot."""
    slope = (heights[-1] - heights[-4]) / (knots[-1] - knots[-4])
    return np.interp(values, knots, heights) + slope * np.maximum(values - knots[-1], 0)
