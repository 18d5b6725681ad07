"""The scratch space, the memory and the time that the pooled tests need, from the shape alone."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from afdask.association.settings import Settings
from afdask.nulls.tiles import ChunkSizes
from afdask.phenotypes.types.families import family
from afdask.schema import PATTERN_PHENOTYPES
from afdask.storage.chunks import block_genes
from afdask.subsets.packing import PACKED_BYTES

# About what one core takes for a multiplication in a matrix product, and to turn a correlation into evidence.
SECONDS_PER_PRODUCT, _SECONDS_PER_EVIDENCE = 3e-11, 2e-9
# An interruption loses the replicates whose nulls are being read together.
_MOST_NULLS_TOGETHER = 13
_MOST_REPLICATES_AT_ONCE, TABLE_BYTES_PER_TASK = 64, 2**26
# The sorted runs need room for one subset at least. With less than this, there would be many short graphs.
_LEAST_SPILLED_BYTES = 2**31


def draw_seconds(settings: Settings, samples: int, rows: int) -> float:
    """Return about how long one core takes to draw so many null rows."""
    per_value = _SECONDS_PER_EVIDENCE + SECONDS_PER_PRODUCT * settings.scheme.products_per_value(samples)
    return rows * settings.subsets.phenotypes * per_value


@dataclass(frozen=True)
class Shape:
    """The sizes of an analysis, from which its needs of disk, memory and time follow."""

    samples: int
    genes: int
    phenotypes: int
    covariates: int
    fitted: int  # Phenotypes whose effects need iterations.
    permutations: int
    subsets: int
    sizes: ChunkSizes
    null_reads_expression: bool
    table_bytes: int  # One gene's marginal tests in one replicate.

    @classmethod
    def of(cls, cohort: xr.Dataset, settings: Settings) -> "Shape":
        samples, genes, phenotypes, covariates = (
            cohort.sizes.get(axis, 0) for axis in ("sample", "gene", "phenotype", "covariate")
        )
        return cls(
            samples,
            genes,
            phenotypes,
            covariates,
            sum(not family(str(name)).is_linear for name in np.asarray(cohort.get("phenotype_type", ()))),
            settings.permutations,
            len(settings.subsets),
            settings.chunk_sizes,
            settings.scheme.reads_expression,
            4 + phenotypes * settings.model.table_bytes,
        )

    @property
    def rows(self) -> int:
        return self.permutations * self.genes

    @property
    def residual_bytes(self) -> int:
        return 4 * self.samples * self.genes

    @property
    def null_bytes(self) -> int:
        return 4 * self.phenotypes * self.rows

    @property
    def is_one_run(self) -> bool:
        """Whether the null is one sorted run, so that a task can hold it and nothing is merged."""
        return self.rows <= self.sizes.run_rows

    @property
    def is_held(self) -> bool:
        """Whether one task can hold the residuals of all the genes."""
        return self.sizes.holds(self.samples, self.genes)

    @property
    def fit_bytes(self) -> int:
        """The size of the phenotypes' fits. Each may have a basis of its own."""
        return 8 * self.samples * (self.covariates + 4) * (2 + 2 * self.phenotypes + self.fitted)

    @property
    def pattern_bytes(self) -> int:
        """The size of one replicate's signed weights."""
        return self.genes * (4 if self.phenotypes <= PATTERN_PHENOTYPES else self.phenotypes)

    def nulls_together(self, is_remote: bool = False) -> int:
        """Return the number of replicate nulls that are computed in one reading of the matrix.

        The number is chosen so that the matrix is at most a quarter of the size of the nulls that share its reading. If
        a task can hold the whole matrix, each null is computed alone. Reading from an object store is slow, so where
        scratch `is_remote` the number is the largest allowed.
        """
        if is_remote and self.null_reads_expression:
            return _MOST_NULLS_TOGETHER
        if self.is_held or not self.null_reads_expression:
            return 1
        return min(_MOST_NULLS_TOGETHER, max(1, math.ceil(4 * self.residual_bytes / max(self.null_bytes, 1))))

    def replicates_at_once(self, room: float, stores_nulls: bool = True) -> int:
        """Return how many replicates go into one graph, given so many bytes of `room` in scratch."""
        by_memory = TABLE_BYTES_PER_TASK // (self.table_bytes * block_genes(self.samples))
        by_disk = room / (self._replicate_bytes + self.null_bytes * stores_nulls)
        return max(1, int(min(_MOST_REPLICATES_AT_ONCE, by_memory, by_disk)))

    def output_bytes(self, replicates: int) -> int:
        """Return the size of the results, the checkpoints and the gene table."""
        return self.genes * (250 + 220 * self.phenotypes) + (3 * self.pattern_bytes // 2 + 4096) * replicates

    def scratch_bytes(self, replicates: int = 0) -> int:
        """Return the least scratch needed: for the residuals, a null, and either the sorted runs or some replicates."""
        one_subset = 0 if self.is_one_run else PACKED_BYTES * self.rows
        spilled = min(self.subsets * one_subset, max(_LEAST_SPILLED_BYTES, 2 * one_subset))
        tested = min(replicates, self.replicates_at_once(_LEAST_SPILLED_BYTES)) * self._replicate_bytes
        return self.residual_bytes + self.null_bytes + max(4 * self.subsets * self.genes + spilled, tested)

    @property
    def task_bytes(self) -> int:
        """The most memory that one task needs, whether it fits a block of expression or sorts a run of the null."""
        run = min(self.rows, self.sizes.run_rows)
        expression = 8 * self.samples * min(self.genes, block_genes(self.samples))
        held = 0 if self.is_held else 7 * self.samples * self.sizes.held_genes(self.samples)
        # The fits count twice: as they are read, and in use.
        return max(
            max(7 * expression, held) + 2 * self.fit_bytes,
            4 * run * (self.phenotypes + 10),
            160 * min(self.genes, 2**20),
        )

    @property
    def _replicate_bytes(self) -> int:
        """The scratch that one replicate needs besides its null: for its fits, its marginal tests and its counts."""
        return self.fit_bytes // 2 + (self.table_bytes + 5 * self.phenotypes + 40) * self.genes + 1
