"""The tests that give each row one score and rank it in the pooled null: AFz, Fisher and minP."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar, Self

import numpy as np
from dask.delayed import Delayed

from afdask.nulls.null import Null, NullBatch, add_each, has_ties, read_together
from afdask.nulls.tiles import ChunkSizes, Part
from afdask.runtime.graphs import combined, tasks
from afdask.runtime.schedulers import task_count
from afdask.schema import Array
from afdask.storage.chunks import spans
from afdask.storage.scratch import ScratchArray
from afdask.subsets.choice import better_of, candidates, keep_best, no_choice
from afdask.subsets.counts import SUMS_AT_ONCE, Observe
from afdask.subsets.family import SubsetFamily
from afdask.subsets.sums import SECONDS_PER_SUM, largest_scaled_sums, least_by_size, split, subset_sums


@dataclass(frozen=True)
class Moments:
    """`totals` (1 + K, K) has the sums of a null's columns over so many `rows`, above the sums of their products."""

    totals: Array
    rows: int
    sample: list[Array]

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.totals + other.totals, self.rows + other.rows, self.sample + other.sample)


@dataclass(frozen=True)
class Score(ABC):
    """A score that is the largest, over some subsets, of an increasing function of the subset's sum."""

    # Whether the score searches the family's subsets, and so chooses one for each gene.
    searches: ClassVar[bool] = False

    subsets: SubsetFamily

    @classmethod
    def of(cls, subsets: SubsetFamily, moments: Moments) -> Self:
        return cls(subsets)

    @abstractmethod
    def of_rows(self, evidence: Array, block: range) -> Array:
        """Return the float32 score of each row of (K, rows), over the subsets of `block` if it `searches`."""

    @abstractmethod
    def least_sums(self, level: float) -> Array:
        """Return, for subsets of 1 to K phenotypes, the least sum that can score `level`."""


@dataclass(frozen=True)
class ScoreLevel:
    """Keeps the rows that score at least `level`."""

    score: Score
    level: float

    def least_sums(self) -> Array:
        least = self.score.least_sums(self.level)
        return least * (1 - 1e-5 * np.sign(least)) - 1e-5  # Room for float32 rounding.

    def keeps(self, evidence: Array) -> Array:
        return self.score.of_rows(evidence, self.score.subsets.numbers) >= self.level


class Fisher(Score):
    """The sum of all the evidence."""

    def of_rows(self, evidence: Array, block: range) -> Array:
        return reduce(np.add, self.subsets.terms(evidence)[::-1])

    def least_sums(self, level: float) -> Array:
        return np.append(np.full(self.subsets.phenotypes - 1, np.inf), level)


class MinP(Score):
    """The largest single evidence."""

    def of_rows(self, evidence: Array, block: range) -> Array:
        return self.subsets.terms(evidence).max(axis=0)

    def least_sums(self, level: float) -> Array:
        return np.append(level, np.full(self.subsets.phenotypes - 1, np.inf))


@dataclass(frozen=True)
class LargestZ(Score):
    """AFz. The mean and covariance of the K null columns give every subset's mean and standard deviation."""

    searches = True

    mean: Array
    covariance: Array

    @classmethod
    def of(cls, subsets: SubsetFamily, moments: Moments) -> Self:
        means = moments.totals / max(moments.rows, 1)
        return cls(subsets, means[0], means[1:] - np.outer(means[0], means[0]))

    def of_rows(self, evidence: Array, block: range) -> Array:
        return largest_scaled_sums(self.subsets, block, evidence, *self.standardisation(block))

    def least_sums(self, level: float) -> Array:
        centre, scale = self.standardisation(self.subsets.numbers)
        return least_by_size(self.subsets, centre + level / scale.astype(np.float64))

    def standardisation(self, block: range) -> tuple[Array, Array]:
        """Return the means and the reciprocal standard deviations of the block's sums."""
        included = self.subsets.included(np.arange(block.start, block.stop)).astype(np.float64)
        variance = np.einsum("wk,kl,wl->w", included, self.covariance, included)
        centre = np.einsum("wk,k->w", included, self.mean)
        return centre.astype(np.float32), (np.maximum(variance, 1e-8) ** -0.5).astype(np.float32)


SCORES: dict[str, type[Score]] = {"afz": LargestZ, "fisher": Fisher, "minp": MinP}


def null_moments(batch: NullBatch, phenotypes: int) -> Delayed:
    """Return the lazy list of the nulls' `Moments`. This reading draws the nulls.

    A floating-point sum depends on its order, so the parts follow from the null's shape and never from the cores.
    """
    parts = batch.tiling.parts_of(batch.sizes.run_rows // 4)
    jobs = [(batch.nulls, phenotypes, (number, parts)) for number in range(parts)]
    return combined("Null", add_each, tasks("Null", _add_moments, jobs))


def largest_z(
    batch: NullBatch, subsets: SubsetFamily, moments: Delayed, evidence: list[Any], observe: Observe
) -> list[Delayed]:
    """Return, for each null of the batch and its genes' `evidence`, each gene's best candidate, whose key is −z."""
    count = task_count(3 * SECONDS_PER_SUM * batch.tiling.genes * len(subsets), len(subsets))
    blocks = split(subsets.numbers, math.ceil(len(subsets) * batch.size * batch.batches / count))
    by_null = [[(subsets, block, moments, at, own, observe) for block in blocks] for at, own in enumerate(evidence)]
    return [combined("Best subsets", better_of, tasks("Best subsets", _largest_z, jobs)) for jobs in by_null]


def rows_reaching(null: Null, sizes: ChunkSizes, score: Score, levels: ScratchArray, strictly: bool) -> Delayed:
    """Return, for each of the ascending float32 `levels`, the lazy number of null rows that score as much, or more."""
    sums = len(score.subsets) if score.searches else 1
    count = task_count(null.rows * (sums + 20) * SECONDS_PER_SUM / 2, len(null.tiling) * sums)
    parts = max(min(count, len(null.tiling)), null.tiling.parts_of(sizes.run_rows))
    blocks = split(score.subsets.numbers, math.ceil(len(score.subsets) / max(1, count // parts)))
    by_part = [
        combined(
            "Null scores",
            np.maximum,
            tasks("Null scores", _scores, [(null, score, block, (number, parts)) for block in blocks]),
        )
        for number in range(parts)
    ]
    return combined("Tally", np.add, tasks("Tally", count_reaching, [(each, levels, strictly) for each in by_part]))


def count_reaching(scores: Array, levels: ScratchArray, strictly: bool = False) -> Array:
    """Return how many of the `scores` reach each of the `levels`, or exceed it if they must do so `strictly`."""
    return len(scores) - np.searchsorted(np.sort(scores), levels.get(), side="right" if strictly else "left")


def _add_moments(nulls: list[Null], phenotypes: int, part: Part) -> list[Moments]:
    found = [Moments(np.zeros((phenotypes + 1, phenotypes)), 0, [])] * len(nulls)
    for at, tile, evidence in read_together(nulls, part):
        exact = evidence.astype(np.float64)
        totals = np.vstack([exact.sum(axis=1), exact @ exact.T])
        found[at] += Moments(totals, exact.shape[1], [nulls[at].sample(tile, evidence)])
    return found


def _largest_z(
    subsets: SubsetFamily, block: range, moments: list[Moments], at: int, evidence: ScratchArray, observe: Observe
) -> Array:
    observed, sizes = observe(evidence.get(), has_ties(moments[at].sample)), subsets.sizes(block)
    best, (centre, scale) = no_choice(observed.shape[1]), LargestZ.of(subsets, moments[at]).standardisation(block)
    for genes in spans(len(best), max(16, SUMS_AT_ONCE // len(block))):
        sums = subset_sums(subsets, block, observed[:, genes])
        keys = -((sums - centre[:, None]) * scale[:, None])
        keep_best(best, candidates(block, sizes, keys, sums, keys == keys.min(axis=0), genes.start))
    return best


def _scores(null: Null, score: Score, block: range, part: Part) -> Array:
    return np.concatenate([score.of_rows(evidence, block) for _, evidence in null.read(part)])
