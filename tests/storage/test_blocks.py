"""Raw blocks under a low limit on open files. Python keeps a descriptor for each memory map."""

import mmap
import resource
from contextlib import contextmanager
from dataclasses import replace

import dask
import numpy as np
import xarray as xr

import afdask
from afdask.association.settings import Settings
from afdask.nulls.tiles import ChunkSizes
from afdask.storage import blocks
from afdask.storage.location import Location
from tests.cohorts import small_cohort


@contextmanager
def open_files(most):
    """As after ``ulimit -n``."""
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def is_mapped(values):
    while isinstance(values, np.ndarray):
        values = values.base
    return isinstance(values, mmap.mmap)


def test_more_blocks_are_held_than_files_may_be_open(tmp_path):
    file, values = Location.of(tmp_path / "values"), np.arange(2**18 + 300, dtype=np.float32)
    blocks.write_values(file, values)
    with open_files(256):
        # Only views are kept, as callers do.
        held = [blocks.read_values(file, np.float32, start)[::4096] for start in range(300)]
    for start, view in enumerate(held):
        np.testing.assert_array_equal(view, values[start::4096])
    assert is_mapped(held[0]) and not is_mapped(held[-1])
    held.clear()
    assert is_mapped(blocks.read_values(file, np.float32))


def test_a_spilled_run_under_a_limit_of_256_files(tmp_path, monkeypatch):
    """Each sorted run is made of 300 tiles, all large enough to be mapped."""
    of, sizes = Settings.of, ChunkSizes(tile_rows=16, tile_genes=16, run_rows=16 * 300)
    monkeypatch.setattr(Settings, "of", lambda *given, **named: replace(of(*given, **named), chunk_sizes=sizes))
    monkeypatch.setattr(blocks, "_MAP_FROM_BYTES", 1)
    cohort = small_cohort(32, types=["continuous"] * 2)
    in_memory = afdask.associate(cohort, permutations=200, refine=False)
    with open_files(256), dask.config.set(num_workers=2):
        spilled = afdask.associate(cohort, permutations=200, refine=False, store=tmp_path)
    xr.testing.assert_equal(spilled, in_memory)
