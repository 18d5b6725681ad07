"""The tail of the null: the rows, among all the draws so far, that pass a cut-off."""

from dataclasses import dataclass
from itertools import product
from typing import Protocol

import numpy as np
from dask.delayed import Delayed

from afdask.association.analysis import Evidence
from afdask.association.costs import draw_seconds
from afdask.nulls.null import Arrange, Null
from afdask.nulls.source import Source
from afdask.nulls.tiles import Part, Tiling
from afdask.phenotypes.marginal.evidence import rows_to_evidence
from afdask.runtime.graphs import tasks
from afdask.runtime.schedulers import task_count
from afdask.schema import Array
from afdask.storage.chunks import spans
from afdask.storage.scratch import ScratchArray
from afdask.subsets.family import SubsetFamily
from afdask.subsets.screen import Screen, screened
from afdask.subsets.sums import SECONDS_PER_SUM, largest_scaled_sums, least_by_size

# About the share of the rows that pass the screen, and so have their sums formed.
_PASSING = 0.05


class Cutoff(Protocol):
    """A rule that says which rows of the null belong to its tail."""

    def keeps(self, evidence: Array) -> Array:
        """Return whether each row of arranged evidence (K, rows) is in the tail."""

    def least_sums(self) -> Array:
        """Return bounds (K,) for a quick screen: in every kept row, some m values add up to at least the m-th bound."""


@dataclass(frozen=True)
class SubsetFloors:
    """A cut-off that keeps the rows in which some subset's sum reaches that subset's entry in `floors` (subsets,)."""

    subsets: SubsetFamily
    floors: ScratchArray

    def least_sums(self) -> Array:
        return least_by_size(self.subsets, self.floors.get())

    def keeps(self, evidence: Array) -> Array:
        floors = self.floors.get()
        return largest_scaled_sums(self.subsets, self.subsets.numbers, evidence, floors, np.ones_like(floors)) >= 0


class Tail:
    """A source of lazy pieces (K, rows) of evidence, which together are the tail of an analysis's null."""

    def __init__(self, analysis: Evidence, cutoff: Cutoff) -> None:
        assert analysis.null.source is not None
        self._settings, self._null, self._source = analysis.settings, analysis.null, analysis.null.source
        self._cutoff, self._screen = cutoff, Screen.for_correlations(cutoff.least_sums(), self._source.degrees)

    def stored(self) -> list[Delayed]:
        """Return the pieces from the first null, which need not be drawn again."""
        parts = self._parts(self._null.tiling, 2 * SECONDS_PER_SUM * self._null.rows * self._source.phenotypes)
        jobs = [(self._null, self._settings.subsets, self._cutoff, part) for part in parts]
        return tasks("Refining", _keep_stored, jobs)

    def drawn(self, draws: range) -> list[Delayed]:
        """Return the pieces from further `draws` of the same random stream."""
        if not draws:
            return []
        tiling = self._source.tiling(self._settings.chunk_sizes, draws)
        parts = self._parts(tiling, draw_seconds(self._settings, self._source.samples, tiling.rows))
        common = self._source, tiling, self._null.arrange, self._screen, self._cutoff
        return tasks("Refining", _keep_drawn, [(*common, part) for part in parts])

    def _parts(self, tiling: Tiling, seconds: float) -> list[Part]:
        """Divide the tiles among tasks, given the `seconds` that reading or drawing them takes."""
        seconds += _PASSING * SECONDS_PER_SUM * tiling.rows * len(self._settings.subsets)
        count = task_count(
            seconds, tiling.columns if self._source.is_large(self._settings.chunk_sizes) else len(tiling)
        )
        return list(product(range(count), [count]))


def _keep_stored(null: Null, subsets: SubsetFamily, cutoff: Cutoff, part: Part) -> Array:
    """Return the evidence (K, rows) of the rows that pass the cut-off, in one part of the stored null."""
    lowest = cutoff.least_sums()
    passed = (screened(subsets, lowest, evidence) for _, evidence in null.read(part))
    return np.hstack([evidence[:, cutoff.keeps(evidence)] for evidence in passed])


def _keep_drawn(source: Source, tiling: Tiling, arrange: Arrange, screen: Screen, cutoff: Cutoff, part: Part) -> Array:
    """Draw one part of a further null, and return the evidence (K, rows) of the rows that pass the cut-off."""
    tiles, kept = tiling.tiles(part), []
    draw = source.drawer(slice(tiles[0].genes.start, tiles[-1].genes.stop), {})
    for tile in tiles:
        strips = spans(tile.genes.stop, source.strip_genes, tile.genes.start)
        drawn = (draw(tile.draws, genes).reshape(source.phenotypes, -1) for genes in strips)
        passed = np.ascontiguousarray(np.hstack([strip[:, screen.passing(strip)] for strip in drawn]))
        evidence = arrange(rows_to_evidence(passed, source.degrees))
        kept.append(evidence[:, cutoff.keeps(evidence)])
    return np.hstack(kept)
