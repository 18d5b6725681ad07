"""The lazy steps of bootstrap replicates: a draw of the samples, its marginal tests, its null and its signed weights.

A gene's residual on the draw's covariates is the same whether one starts from the gene or from its residual
on the cohort's. So replicates read the stored residuals, and each drawn sample only once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np
from dask.delayed import Delayed

from afdask.association.costs import SECONDS_PER_PRODUCT, TABLE_BYTES_PER_TASK, Shape, draw_seconds
from afdask.association.method import best_subsets
from afdask.association.outcome import passes_cutoff
from afdask.association.settings import Settings
from afdask.nulls.null import Null, NullBatch
from afdask.nulls.scheme import TestedGenes, stream_key
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.fits import UnfittableError
from afdask.phenotypes.marginal.tests import MarginalTests, join_tables, records_of
from afdask.runtime.graphs import task, tasks
from afdask.runtime.schedulers import cores, task_count
from afdask.schema import PATTERN_PHENOTYPES, Array, encode_patterns
from afdask.storage.chunks import spans
from afdask.storage.scratch import Blocks, Scratch, ScratchArray, ScratchObject, get_all

_MOST_DRAWS = 1000
# What a gene's marginal tests cost for each sample, in multiplications of a large matrix product.
_PRODUCTS_PER_TEST = 50
# About what it takes to write one value to an object store and to read it back.
_SECONDS_PER_REMOTE_VALUE = 4e-8
# About how many cores one replicate of a large cohort keeps busy.
_CORES_PER_NULL = 8


@dataclass(frozen=True)
class Replicate:
    """The tested genes' signed weights, as codes if they are few, and how many draws were discarded first."""

    pattern: Array
    redraws: int


@dataclass(frozen=True)
class Population:
    """What replicates are drawn from: gene residuals (sample, gene), and the `positions` of those tested."""

    design: ScratchObject[Design]
    residuals: Blocks
    positions: ScratchArray
    settings: Settings
    shape: Shape
    stores_nulls: bool


def stores_nulls(scratch: Scratch, settings: Settings, shape: Shape, replicates: int) -> bool:
    """Return whether so many replicates' nulls are stored between their two readings, and not drawn twice.

    Drawing twice is quicker than an object store with few samples. It is also quicker on many cores than waiting for
    room on a disk that holds only some of the nulls.
    """
    at_once, drawing = shape.replicates_at_once(scratch.room()), draw_seconds(settings, shape.samples, 1)
    is_slow = scratch.is_remote and drawing < _SECONDS_PER_REMOTE_VALUE * shape.phenotypes
    is_full = at_once < min(replicates, shape.replicates_at_once(math.inf), cores() / _CORES_PER_NULL)
    return settings.method == "afp" and not (is_slow or is_full)


@dataclass(frozen=True)
class _Draw:
    """The samples of one replicate, numbered from 0, as the `tests` that are fitted on them."""

    number: int
    redraws: int
    tests: ScratchObject[MarginalTests]


@dataclass(frozen=True)
class _Tested:
    """A draw's null, and its *active* genes: those with a p-value past the weight cut-off. No other gets a weight.

    `evidence` is theirs (K, active). `records` has their ``place`` among the cohort's tested genes, and the ``sign``
    of each phenotype that passes the cut-off.
    """

    redraws: int
    null: Null
    evidence: ScratchArray
    records: ScratchArray


def replicate_random(seed: int, replicate: int, attempt: int) -> np.random.Generator:
    """Return the stream from which a replicate, numbered from 0, draws its samples."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(replicate + 1, attempt)))


def lazy_replicates(scratch: Scratch, population: Population, numbers: Sequence[int]) -> list[Delayed]:
    """Return a lazy `Replicate` for each of these numbers. Their marginal tests share one reading of the matrix."""
    settings, shape, stores = population.settings, population.shape, population.stores_nulls
    draws = tasks("Bootstrap draws", _fit, [(scratch, population, number) for number in numbers])
    every = task("Bootstrap draws-list", list, draws)
    jobs = [(scratch, population, every, blocks) for blocks in _block_groups(population, len(numbers))]
    pieces = task("Replicate tests-list", list, tasks("Replicate tests", _test_genes, jobs))
    tested = tasks(
        "Replicate nulls", _gather, [(scratch, population, draw, pieces, at) for at, draw in enumerate(draws)]
    )
    evidence = tasks("Replicate evidence", attrgetter("evidence"), [(each,) for each in tested])

    tiling = settings.chunk_sizes.tiling(
        range(settings.permutations), shape.genes, most_genes=shape.sizes.held_genes(shape.samples)
    )
    seconds = draw_seconds(settings, shape.samples, shape.rows)
    batches = math.ceil(len(numbers) / shape.nulls_together(scratch.is_remote))
    best = []
    for span in spans(len(numbers), math.ceil(len(numbers) / batches)):
        nulls = task("Replicate nulls-list", _nulls, tested[span])
        batch = NullBatch(nulls, len(tested[span]), tiling, settings.chunk_sizes, seconds, stores, batches)
        best += best_subsets(scratch, batch, evidence[span], settings)
    return tasks("Patterns", _pattern, [(population, *each) for each in zip(tested, best, strict=True)])


def _fit(scratch: Scratch, population: Population, number: int) -> _Draw:
    """Return the first draw of this replicate on which every phenotype can be fitted."""
    design, settings = population.design.get(), population.settings
    for attempt in range(_MOST_DRAWS):
        samples, drawn = settings.scheme.resample(design, replicate_random(settings.seed, number, attempt))
        try:
            return _Draw(
                number, attempt, scratch.put_object(settings.model.tests(drawn, settings.procedure.fit, samples))
            )
        except UnfittableError as error:
            cause = str(error)
    raise UnfittableError(
        f"None of {_MOST_DRAWS} bootstrap draws could be fitted, as a draw holds only two thirds of the samples. "
        f"In the last: {cause}"
    )


def _block_groups(population: Population, draws: int) -> list[range]:
    """Divide the residuals' blocks among tasks, each of which holds its blocks and all the draws' tables of them."""
    (samples, genes), width, shape = population.residuals.shape, population.residuals.chunks[1], population.shape
    blocks, per_value = math.ceil(genes / width), SECONDS_PER_PRODUCT * _PRODUCTS_PER_TEST
    count = task_count(draws * samples * genes * per_value * population.settings.model.relative_cost, blocks)
    most_genes = min(shape.sizes.held_values // samples, TABLE_BYTES_PER_TASK // (draws * shape.table_bytes))
    return [range(blocks)[span] for span in spans(blocks, max(1, min(math.ceil(blocks / count), most_genes // width)))]


def _test_genes(scratch: Scratch, population: Population, draws: list[_Draw], blocks: range) -> ScratchArray:
    """Return a record of marginal tests for each draw and each gene of these blocks."""
    residuals, procedure, rows = population.residuals, population.settings.procedure, []
    held = list(residuals.each(residuals.read, [(0, at) for at in blocks]))
    for tests in (draw.tests.get() for draw in draws):
        assert tests.rows is not None
        rows.append(records_of(join_tables([procedure.test(tests, block.take(tests.rows, axis=0)) for block in held])))
    return scratch.put(np.stack(rows))


def _gather(scratch: Scratch, population: Population, draw: _Draw, pieces: list[ScratchArray], row: int) -> _Tested:
    """Join one draw's tests, and set up its null. A gene that is constant in the draw is left out of both."""
    settings, tests, positions = population.settings, draw.tests.get(), population.positions.get()
    records = np.concatenate(get_all([(piece, slice(row, row + 1)) for piece in pieces]), axis=1)[0]
    places = np.flatnonzero(records["length"][positions])
    table = {name: records[name].T.take(positions[places], axis=-1) for name in records.dtype.names or ()}
    table = tests.pooled(table | {"place": places})
    genes = TestedGenes(population.residuals, positions[places], tests, table)
    source = settings.scheme.source(scratch, genes, stream_key(settings.seed, draw.number + 1))
    signs = passes_cutoff(table["evidence"], settings.weight_cutoff) * table["direction"]
    active = np.flatnonzero(signs.any(axis=0))
    source = source if len(active) else replace(source, genes=0)
    tiling = source.tiling(settings.chunk_sizes, range(settings.permutations))
    stored = scratch.uneven((len(signs), tiling.tile_draws * tiling.tile_genes)) if population.stores_nulls else None
    null = Null(tiling, stored, source, settings.subsets.arrange, stores_part=True)
    kept = records_of({"place": places[active].astype(np.int32), "sign": signs.take(active, axis=1)})
    return _Tested(draw.redraws, null, scratch.put(table["evidence"].take(active, axis=1)), scratch.put(kept))


def _nulls(tested: list[_Tested]) -> list[Null]:
    return [each.null for each in tested]


def _pattern(population: Population, tested: _Tested, best: Array) -> Replicate:
    subsets, active = population.settings.subsets, tested.records.get()
    signed = np.zeros((population.positions.shape[0], subsets.phenotypes), dtype=np.int8)
    signed[active["place"]] = active["sign"] * subsets.members(best["subset"], tested.evidence.get())
    tested.null.remove()
    return Replicate(encode_patterns(signed) if subsets.phenotypes <= PATTERN_PHENOTYPES else signed, tested.redraws)
