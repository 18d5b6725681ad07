"""The job that every cluster must repeat, and the gate that holds it at a chosen write."""

import os
from types import SimpleNamespace

import pytest

from tests.clusters.hosts import Gate, require
from tests.jobs import finish, write_inputs

REPLICATES = 12


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    """An imported cohort, the options of a run, and its `genes` on threads. `cache` has its compiled kernels."""
    require()
    folder = tmp_path_factory.mktemp("job")
    cache, cohort, options = folder / "cache", folder / "cohort.zarr", ["--bootstraps", str(REPLICATES)]
    environment = os.environ | {"NUMBA_CACHE_DIR": f"{cache}/numba", "MPLCONFIGDIR": f"{cache}/matplotlib"}
    inputs = write_inputs(folder)
    finish("import", *inputs, "--out", cohort, env=environment)
    finish("run", "--cohort", cohort, *options, "--out", folder / "out", env=environment)
    genes = (folder / "out/genes.tsv").read_bytes()
    return SimpleNamespace(folder=folder, inputs=inputs, cohort=cohort, options=options, genes=genes, cache=cache)


@pytest.fixture(scope="module")
def gate(tmp_path_factory):
    return Gate(tmp_path_factory.mktemp("gate") / "gate")
