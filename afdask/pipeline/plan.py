"""What a run will need, worked out before it starts."""

import math

import xarray as xr

from afdask.association.costs import Shape
from afdask.association.estimate import likely_permutations, processor_seconds, shortcuts, time_text
from afdask.association.settings import Settings
from afdask.errors import size_text
from afdask.pipeline.omissions import omissions
from afdask.runtime.workers import worker_bytes
from afdask.storage.chunks import block_genes

_FIXED_SECONDS = 4


def plan_text(cohort: xr.Dataset, settings: Settings, bootstraps: int, cores: int, is_remote: bool) -> str:
    """Return a run's shapes, chunks, disk, memory and rough time, as lines for a terminal.

    `is_remote` says whether scratch is in object storage.
    """
    shape = Shape.of(cohort, settings)
    tiling = settings.chunk_sizes.tiling(range(shape.permutations), shape.genes)
    block = min(shape.genes, block_genes(shape.samples))
    drawn, together = likely_permutations(shape, settings), min(bootstraps, shape.nulls_together(is_remote))
    tests = 1 + len(omissions(cohort))
    lines = {
        "Shape": f"{shape.genes:,} genes × {shape.samples:,} samples, {shape.phenotypes} phenotypes "
        f"({shape.subsets - 1:,} subsets), {shape.covariates:,} covariate columns",
        "Null": f"{shape.permutations:,} permutations, {shape.rows:,} rows, {size_text(shape.null_bytes)}",
        "Refinement": f"about {drawn:,} permutations in all, if a gene needs it" if settings.refine else "none",
        "Replicates": f"{bootstraps}, with {together} to a reading of the matrix" if bootstraps else "none",
        "Chunks": f"expression in {math.ceil(shape.genes / block):,} of {block:,} genes; "
        f"null in {len(tiling):,} of at most {tiling.tile_draws:,} permutations × {tiling.tile_genes:,} genes",
        "Disk": f"at least {size_text(shape.scratch_bytes(bootstraps))} of scratch, "
        f"{size_text(shape.output_bytes(bootstraps))} of output",
        "Memory": f"{size_text(worker_bytes(1, shape.task_bytes))} for each worker with one thread",
        "Time": time_text(processor_seconds(shape, settings, tests, bootstraps) / cores + _FIXED_SECONDS, cores),
    }
    advice = [("Quicker", text) for text in shortcuts(shape, settings, 1, bootstraps)]
    return "\n".join(f"{name:<12}{text}" for name, text in [*lines.items(), *advice])
