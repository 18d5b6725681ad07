"""A matrix that no task can hold is read by many replicates at once."""

from collections import Counter

import dask.array
import numpy as np
import pytest
import xarray as xr
from dask.diagnostics import Profiler
from dask.utils import key_split

import afdask
from afdask.association import settings
from afdask.modules.bootstrap import run_replicates
from afdask.nulls.null import Null
from afdask.nulls.tiles import ChunkSizes
from afdask.runtime import workspace
from afdask.simulation.planted import planted_cohort
from afdask.storage import blocks, chunks
from afdask.storage.location import Location
from afdask.storage.scratch import Scratch
from tests.cohorts import analysis_of, small_cohort
from tests.promises.rounding import assert_weights_close

GENES, SAMPLES = 4300, 256
TOO_LARGE = ChunkSizes(held_values=2048 * SAMPLES)


@pytest.mark.parametrize(("null", "most"), [("gaussian", 5), ("permutation", 13)])
def test_a_whole_job_of_fifty_replicates_reads_the_matrix_a_few_times(null, most, monkeypatch, tmp_path):
    cohort, read, original = planted_cohort(GENES, SAMPLES, 30, types=["continuous"] * 3), Counter(), blocks.read_values

    def expression(block):
        read["expression"] += block.size / (GENES * SAMPLES)
        return block

    def residuals(file, *more):
        values = original(file, *more)
        read["residuals"] += values.nbytes * ("/residuals" in file.address) / (4 * 3 * 2048 * SAMPLES)
        return values

    lazy = dask.array.from_array(cohort["expression"].values, (2048, SAMPLES)).map_blocks(expression, dtype=float)
    monkeypatch.setattr(blocks, "read_values", residuals)
    monkeypatch.setattr(workspace, "_MEMORY_BYTES", 0)
    monkeypatch.setattr(settings.ChunkSizes, "of", lambda _: TOO_LARGE)
    result = afdask.run(
        cohort.assign(expression=(("gene", "sample"), lazy)), tmp_path / "out", null=null, permutations=25
    )
    assert result.sizes["replicate"] == 50 and result.attrs["permutations_drawn"] > 25
    assert read["expression"] >= 1 and read["residuals"] > 0.99
    assert read.total() <= most


@pytest.mark.parametrize("keywords", [{}, {"null": "gaussian"}, {"method": "afz"}, {"procedure": "published"}])
def test_shared_readings_give_the_replicates_of_separate_ones(keywords, tmp_path):
    cohort = small_cohort(2300, SAMPLES, ["continuous", "binary"], gaps=0.05)
    cohort["expression"].values[5:2200:40] = np.eye(55, SAMPLES)  # Each draw makes other genes constant.
    sizes = [ChunkSizes(), TOO_LARGE]
    assert_weights_close(*(patterns(cohort, each, Scratch(Location.of(tmp_path)), **keywords) for each in sizes))


def patterns(cohort, sizes, scratch, **keywords):
    done = {}
    run_replicates(
        analysis_of(cohort, sizes, scratch, permutations=6, robust=False, **keywords), [0, 3, 4], done.__setitem__
    )
    return [done[number].pattern for number in (0, 3, 4)]


def test_a_null_that_is_gone_or_never_stored_is_drawn_again(tmp_path, monkeypatch):
    """A null is gone if its replicate's worker died just after removing it. An object store is slower than drawing."""
    cohort, read = small_cohort(2300, SAMPLES, ["continuous"] * 3), Null.read
    expected = patterns(cohort, TOO_LARGE, Scratch())
    np.testing.assert_array_equal(patterns(cohort, TOO_LARGE, Scratch(Location.of("memory://nulls"))), expected)
    monkeypatch.setattr(Null, "read", lambda null, *more: null.remove() or read(null, *more))
    with dask.config.set(scheduler="synchronous"):
        np.testing.assert_array_equal(patterns(cohort, TOO_LARGE, Scratch(Location.of(tmp_path))), expected)
    assert not list(tmp_path.glob("**/null-*"))


@pytest.mark.parametrize(("cores", "graphs"), [(2, 2), (100, 1)])
def test_many_cores_do_not_wait_for_room_for_the_nulls(cores, graphs, tmp_path, monkeypatch):
    cohort = small_cohort(2300, 40, ["continuous"] * 3)
    expected = patterns(cohort, ChunkSizes(), Scratch())
    monkeypatch.setattr(Scratch, "room", lambda _: 780_000)  # Three replicates fit without their nulls, and two with.
    with dask.config.set(scheduler="threads", num_workers=cores), Profiler() as profiler:
        np.testing.assert_array_equal(patterns(cohort, ChunkSizes(), Scratch(Location.of(tmp_path))), expected)
    assert sum(key_split(task.key) == "bootstrap-results" for task in profiler.results) == graphs


@pytest.mark.parametrize("method", ["afp", "afz"])
def test_an_object_store_gives_the_same_result_from_few_readings(method, monkeypatch, tmp_path):
    """The matrix has 9 blocks and the null has several sorted runs, so that reads and writes overlap."""
    cohort, read, original = small_cohort(1100, 40, ["continuous"] * 3), Counter(), blocks.read_values
    cohort["expression"].values[5:1000:40] = np.eye(25, 40)  # Each draw makes other genes constant.

    def counted(file, *more):
        read[file.address] += "/residuals" in file.address
        return original(file, *more)

    def job(store):
        result = afdask.associate(cohort, method=method, permutations=20, robust=False, refine=False, store=store)
        read.clear()
        return afdask.bootstrap(cohort, result, 13, store=store)

    monkeypatch.setattr(chunks, "_BLOCK_GENES", 128)
    monkeypatch.setattr(blocks, "_MOST_AHEAD", 2)
    monkeypatch.setattr(workspace, "_MEMORY_BYTES", 0)
    monkeypatch.setattr(blocks, "read_values", counted)
    monkeypatch.setattr(settings.ChunkSizes, "of", lambda _: ChunkSizes(tile_genes=128, run_rows=2**13))
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_equal(job(tmp_path), job(f"memory://{method}"))
    assert len(+read) == 9 and read.total() <= 9 * 4
