"""Small cohorts for the tests of the statistics."""

from dataclasses import replace

import numpy as np

from afdask.association.analysis import Analysis
from afdask.association.settings import Settings
from afdask.cohort.assemble import assemble_cohort
from afdask.nulls.tiles import ChunkSizes
from afdask.simulation.planted import planted_cohort
from afdask.storage.scratch import Scratch

MIXED = ("continuous", "binary", "count", "survival")


def small_cohort(genes=120, samples=60, types=MIXED, seed=0, gaps=0.0, module_size=5):
    """Planted signal, with this share of the phenotypes and a quarter as much of the expression missing."""
    cohort = planted_cohort(genes, samples, min(module_size, genes // 4), seed, types)
    random = np.random.default_rng(seed)
    missing = random.random(cohort["phenotype_value"].shape) < gaps
    missing[missing.all(axis=1)] = False
    cohort["phenotype_value"].values[missing] = np.nan
    holes = random.random(cohort["expression"].shape) < gaps / 4
    cohort["expression"].values[holes & (holes.cumsum(axis=1) <= samples // 5)] = np.nan
    return cohort


def analysis_of(cohort, sizes=None, scratch=None, **keywords):
    settings = replace(Settings.of(cohort, **keywords), chunk_sizes=sizes or ChunkSizes())
    return Analysis(scratch or Scratch(), cohort, settings)


def cohort_of(expression, values, types=None, events=None, covariates=None):
    values = np.column_stack([values]).astype(float)
    return assemble_cohort(
        expression,
        genes=(f"g{number}" for number in range(len(expression))),
        samples=(f"s{number}" for number in range(len(values))),
        phenotypes=(f"y{number}" for number in range(values.shape[1])),
        types=types or ["continuous"] * values.shape[1],
        values=values,
        events=None if events is None else np.column_stack([events]).astype(float),
        covariates=covariates,
        covariate_names=[] if covariates is None else [f"z{number}" for number in range(covariates.shape[1])],
    )
