"""The engine on exactly representable evidence, where nothing may differ from the brute force."""

import os
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from unittest import mock

import dask
import numpy as np
import pytest
import xarray as xr
from dask.diagnostics import Profiler
from dask.utils import key_split
from hypothesis import given, settings
from hypothesis import strategies as st

from afdask.association.analysis import GivenEvidence
from afdask.association.method import best_subsets, observed_rows, pooled_test
from afdask.association.settings import Settings
from afdask.nulls.null import Null, NullBatch, null_array
from afdask.nulls.source import Source
from afdask.nulls.tiles import ChunkSizes
from afdask.phenotypes.marginal.evidence import evidence_of
from afdask.runtime import schedulers
from afdask.runtime.compute import compute
from afdask.storage import scratch as scratch_module
from afdask.storage.location import Location
from afdask.storage.scratch import Scratch
from afdask.subsets.all_subsets import AllSubsets
from afdask.subsets.counts import histograms, smallest_counts
from afdask.subsets.grid import Grid
from afdask.subsets.merges import cutting_ranks, sums_at_ranks
from afdask.subsets.sums import split
from tests import brute_force
from tests.support import ROOT

chunk_sizes = st.builds(
    ChunkSizes,
    tile_genes=st.sampled_from([37, 128, 2048]),
    run_rows=st.sampled_from([40, 300, 2**21]),
    table_values=st.sampled_from([100, 5000, 2**23]),
    most_cells=st.sampled_from([1, 8, 2**14]),
)


@pytest.fixture(autouse=True, scope="module")
def exactly():
    """These sums have no rounding to allow for, and the allowance itself would round equal subsets apart."""
    with dask.config.set(scheduler="synchronous"), mock.patch("afdask.association.procedures.keeping_ties", np.asarray):
        yield


def dyadic(random, rows, phenotypes, steps, scale=1.0):
    """Correlated evidence in multiples of 1/steps, so that float32 sums are exact. Few steps give many ties."""
    values = 0.5 * random.exponential(scale, (rows, 1)) + random.exponential(0.5 * scale, (rows, phenotypes))
    return np.round(values * steps) / steps


@st.composite
def problems(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    phenotypes, steps = draw(st.integers(1, 6)), draw(st.sampled_from([1, 4, 4096]))
    null = dyadic(random, draw(st.integers(1, 900)), phenotypes, steps)
    observed = dyadic(random, draw(st.integers(1, 60)), phenotypes, steps, draw(st.sampled_from([1, 3])))
    if draw(st.booleans()):
        observed, null = np.vstack([observed, observed[:3], null[:5]]), np.vstack([null, null[:50]])
    return observed, null


def stored_null(null, sizes, scratch=None, **keywords):
    """A null of one draw of these rows, and the settings."""
    chosen = Settings.of(xr.Dataset(coords={"phenotype": range(null.shape[1])}), refine=False, **keywords)
    rows, tiling = chosen.subsets.arrange(np.ascontiguousarray(null.T, np.float32)), sizes.tiling(range(1), len(null))
    stored = Null(tiling, null_array(scratch or Scratch(), len(rows), tiling), None, chosen.subsets.arrange)
    for tile in tiling.tiles():
        stored.stored.write(tile.index, rows[:, None, tile.genes])
    return stored, replace(chosen, chunk_sizes=sizes)


def run_test(observed, null, sizes, method="afp", scratch=None, **keywords):
    stored, chosen = stored_null(null, sizes, scratch, **keywords)
    return pooled_test(GivenEvidence(scratch or Scratch(), chosen, observed.T, stored), method)


def weights_alone(observed, null, sizes, **keywords):
    """As a bootstrap replicate finds them, in a batch with another null."""
    (other, _), (stored, chosen) = (stored_null(each, sizes, **keywords) for each in (null[::2] / 2, null))
    batch, evidence = NullBatch([other, stored], 2, stored.tiling, sizes), Scratch().put(observed.T)
    _, best = compute("Weights", best_subsets(Scratch(), batch, [evidence] * 2, chosen))
    return chosen.subsets.members(best["subset"], observed.T) & (np.exp(-observed) <= 0.1)


@dataclass(frozen=True)
class ListedRows(Source):
    """A source whose one draw is these `correlations` (K, rows). It lists the first gene of each tile that it draws."""

    correlations: np.ndarray
    drawn: list

    def drawer(self, genes, held):
        return lambda draws, some: self.drawn.append(some.start) or self.correlations[:, None, some].copy()


@pytest.mark.parametrize("in_folder", [False, True])
@pytest.mark.parametrize(("spread", "readings"), [(1.0, 1), (0.4, 2)], ids=["a usual null", "a null with a thin tail"])
def test_a_replicate_stores_its_upper_rows_and_draws_again_if_they_are_too_few(spread, readings, in_folder, tmp_path):
    random, sizes = np.random.default_rng(0), ChunkSizes(tile_genes=1000, most_cells=512)
    rows = (spread * random.standard_normal((4, 20_000)) / 10).astype(np.float32)
    null, source = evidence_of(rows, [98] * 4).T, ListedRows(4, 20_000, 100, (98,) * 4, rows, [])
    observed = dyadic(random, 3000, 4, 4096, 2)
    observed = observed[observed.max(axis=1) > -np.log(0.1)]
    scratch, chosen = Scratch(Location.of(tmp_path) if in_folder else None), stored_null(null, sizes)[1]
    replicate = Null(source.tiling(sizes, range(1)), scratch.uneven((4, 1000)), source, chosen.subsets.arrange, True)
    batch = NullBatch([replicate], 1, replicate.tiling, sizes)
    (best,) = compute("Weights", best_subsets(scratch, batch, [scratch.put(observed.T)], chosen))
    passes = np.exp(-observed) <= 0.1
    expected = brute_force.afp(observed.astype(np.float32), null, False)[1] & passes
    np.testing.assert_array_equal(chosen.subsets.included(best["subset"]) & passes, expected)
    assert len(source.drawn) == 20 * readings
    assert sum(upper.shape[1] for _, upper in replicate.read((0, 1))) < 0.6 * len(null)


def assert_afp_is_exact(observed, null, sizes, procedure="calibrated", scratch=None):
    outcome = run_test(observed, null, sizes, scratch=scratch, procedure=procedure)
    smallest, subsets, pvalue = brute_force.afp(observed, null, procedure == "published")
    np.testing.assert_array_equal(outcome.statistic, smallest / len(null))
    np.testing.assert_array_equal(AllSubsets(observed.shape[1]).included(outcome.subset), subsets)
    np.testing.assert_array_equal(outcome.pvalue, pvalue)


@settings(max_examples=80)
@given(problems(), chunk_sizes, st.sampled_from(["calibrated", "published"]))
def test_afp_equals_the_brute_force(problem, sizes, procedure):
    assert_afp_is_exact(*problem, sizes, procedure)


@given(problems(), chunk_sizes, st.sampled_from(["calibrated", "published"]))
def test_weights_alone_equal_the_brute_force(problem, sizes, procedure):
    observed, null = problem
    expected = brute_force.afp(observed, null, procedure == "published")[1] * (np.exp(-observed) <= 0.1)
    np.testing.assert_array_equal(weights_alone(observed, null, sizes, procedure=procedure), expected)


@given(problems(), chunk_sizes, st.sampled_from(["fisher", "minp"]))
def test_fisher_and_minp_equal_the_brute_force(problem, sizes, method):
    score, null_score, _ = brute_force.scores(method, *problem)
    np.testing.assert_array_equal(
        run_test(*problem, sizes, method).pvalue, brute_force.score_pvalues(score, null_score)
    )


@given(problems(), chunk_sizes, st.sets(st.integers(1, 1000), min_size=1, max_size=50), st.sampled_from([0.1, 1, 5]))
def test_merged_runs_equal_a_full_sort_wherever_they_are_cut(problem, sizes, ranks, spread):
    null, ranks = problem[1], np.array(sorted(ranks))
    stored, chosen = stored_null(null, sizes)
    subsets, scratch, shape = chosen.subsets, Scratch(), (len(chosen.subsets) - 1, len(cutting_ranks(stored, sizes)))
    cuts = np.sort(np.random.default_rng(0).exponential(spread, shape).round(1), axis=1).astype(np.float32)
    lazy = sums_at_ranks(scratch, scratch, stored, sizes, subsets, split(subsets.numbers, 5), cuts, scratch.put(ranks))
    descending = -np.sort(-null @ brute_force.subsets(null.shape[1]).T, axis=0)
    expected = np.vstack([descending, np.full((1000, descending.shape[1]), -np.inf)])[ranks - 1]
    np.testing.assert_array_equal(np.vstack([each.get() for each in compute("Merges", lazy)]).T, expected)


@given(st.sampled_from([1, 7, 512, 2**14]), st.floats(0, 2.0**100, width=32))
def test_a_larger_sum_never_has_an_earlier_cell(cells, start):
    neighbours = (np.float32(start).view(np.int32) + np.arange(3000, dtype=np.int32)).view(np.float32)
    sums = np.tile(np.sort(np.append(neighbours, np.linspace(0, 60, 3000, dtype=np.float32))), (7, 1))
    cell, _ = Grid(AllSubsets(3), range(1, 8), cells).bounds(np.tile(np.arange(-1, cells), (7, 1)), sums)
    assert (np.diff(cell) >= 0).all() and cell.min() == 0 and cell.max() < cells


@pytest.mark.parametrize(("cores", "free", "graphs"), [(2, 10**12, 1), (100, 10**12, 1), (2, 700_000, 3)])
def test_runs_on_disk_for_any_cores_and_room(cores, free, graphs, tmp_path, monkeypatch):
    monkeypatch.setattr(schedulers, "_SECONDS_PER_TASK", 1e-9)
    monkeypatch.setattr(scratch_module, "free_bytes", lambda _: free)
    random, sizes = np.random.default_rng(0), ChunkSizes(tile_genes=1500, run_rows=3000)
    with dask.config.set(scheduler="threads", num_workers=cores), Profiler() as profiler:
        problem = dyadic(random, 5000, 4, 64, 2), dyadic(random, 20_000, 4, 64)
        assert_afp_is_exact(*problem, sizes, scratch=Scratch(Location.of(tmp_path)))
    tasks = Counter(key_split(task.key) for task in profiler.results)
    assert tasks["sorted_merges-results"] == graphs and tasks["counts-results"] == 1
    assert min(tasks["null"], tasks["counts"], tasks["sorted_runs"]) >= min(cores, 14) and tasks["merges"] >= min(
        cores, 60
    )
    assert [entry.name[:5] for entry in tmp_path.iterdir()] == ["null-"]  # Every run has been deleted.


@pytest.mark.parametrize("steps", [1, 4096], ids=["many ties", "few ties"])
def test_packed_runs_in_an_object_store(steps):
    random, scratch = np.random.default_rng(0), Scratch(Location.of(f"memory://runs-{steps}"))
    problem = dyadic(random, 300, 3, steps, 2), dyadic(random, 5000, 3, steps)
    assert_afp_is_exact(*problem, ChunkSizes(tile_genes=100, run_rows=300), scratch=scratch)


@pytest.mark.parametrize("phenotypes", [2, 8, 14])
def test_the_counts_read_the_null_twice(phenotypes, monkeypatch):
    random, read, original = np.random.default_rng(0), Counter(), scratch_module.MemoryArray.read
    monkeypatch.setattr(scratch_module.MemoryArray, "read", lambda *given: read.update([given[1]]) or original(*given))
    stored, chosen = stored_null(dyadic(random, 300, phenotypes, 64), ChunkSizes(tile_genes=100))
    batch = NullBatch([stored], 1, stored.tiling, chosen.chunk_sizes)
    genes, filled = [Scratch().put(dyadic(random, 9, phenotypes, 64).T)], histograms(batch, chosen.subsets)
    compute(
        "Counts", smallest_counts(Scratch(), batch, chosen.subsets, filled, genes, partial(observed_rows, chosen), 0)
    )
    assert list(read.values()) == [2, 2, 2]


def test_many_genes_to_a_cell():
    random = np.random.default_rng(0)
    observed, null = dyadic(random, 70_000, 2, 4096, 2), dyadic(random, 90_000, 2, 4096)
    assert_afp_is_exact(observed, null, ChunkSizes(run_rows=50_000))


def test_sixteen_phenotypes():
    random = np.random.default_rng(0)
    assert_afp_is_exact(dyadic(random, 5, 16, 256, 1.5), dyadic(random, 60, 16, 256), ChunkSizes())


def test_kernels_for_a_generic_processor(tmp_path):
    target = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        __file__,
        "-k",
        "many_genes or larger_sum",
    ]
    finished = subprocess.run(command, env=os.environ | target, cwd=ROOT, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout
