"""The fixtures that all tests share, and an environment without the user's own settings."""

# ruff: noqa: E402
import os

# The user's settings are removed before Dask is imported, since it reads them once. These two steer the suite itself.
for _name in os.environ.keys() - {"AFDASK_REQUIRE_ALL", "AFDASK_EXECUTED_NOTEBOOKS"}:
    if _name.startswith(("AFDASK_", "DASK_")):
        del os.environ[_name]

import subprocess
import sys
import uuid
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

import afdask
from afdask.cli import main
from tests.jobs import REPLICATES, write_inputs
from tests.support import BREAST, MOUSE, SHARED, free_port, is_listening, unavailable, wait_until

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_make_parametrize_id(val, argname):
    """Compressed bytes hold the time, and processes that name a test differently refuse to share the run."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        unavailable("the real data are not in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def breast(shared):
    return afdask.read_cohort(**BREAST)


@pytest.fixture(scope="session")
def mouse(shared):
    return afdask.read_cohort(**MOUSE)


@pytest.fixture(scope="session")
def s3_endpoint():
    """A local S3 server, in a process of its own so that workers and commands reach it too."""
    port = free_port()
    command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(lambda: is_listening(port), "the S3 server")
            yield f"http://127.0.0.1:{port}"
        finally:
            server.terminate()


@pytest.fixture
def s3_bucket(s3_endpoint, monkeypatch):
    """The URL of an empty bucket, with the environment set to reach it."""
    import s3fs

    monkeypatch.delenv("AWS_PROFILE", raising=False)
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_endpoint)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "test-key-id")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "test-secret-value")
    monkeypatch.setenv("AWS_DEFAULT_REGION", "us-east-1")
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    s3fs.S3FileSystem.clear_instance_cache()
    name = f"bucket-{uuid.uuid4().hex[:12]}"
    s3fs.S3FileSystem().mkdir(name)
    return f"s3://{name}"


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    """The arguments of a small run, and the folder of that run, unbroken and on threads."""
    folder = tmp_path_factory.mktemp("job")
    inputs = write_inputs(folder)
    arguments = ["run", *inputs, "--bootstraps", str(REPLICATES)]
    assert main([*arguments, "--out", str(folder / "out")]) == 0
    genes = (folder / "out/genes.tsv").read_bytes()
    return SimpleNamespace(inputs=inputs, arguments=arguments, folder=folder, out=folder / "out", genes=genes)
