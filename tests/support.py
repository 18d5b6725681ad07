"""What tests in several folders share."""

import os
import socket
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"

BREAST = {
    "expression": SHARED / "data/breast/expression.tsv.gz",
    "samples": SHARED / "data/breast/samples.csv",
    "phenotypes": ["size", "nodes:count", "grade3:binary", "os_days+os_event:survival"],
    "covariates": ["age", "noise"],
}
MOUSE = {
    "expression": SHARED / "data/mouse-liver/expression.csv.gz",
    "samples": SHARED / "data/mouse-liver/samples.csv",
    "phenotypes": ["weight_g", "Total_Chol", "Trigly", "Glucose", "Insulin_ug_l"],
}


def unavailable(reason):
    """Skip the test, or fail it where everything is meant to be installed."""
    if os.environ.get("AFDASK_REQUIRE_ALL") == "1":
        pytest.fail(reason)
    pytest.skip(reason)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition, what, seconds=180, pause=0.02):
    """Poll until `condition` gives something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (answer := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
    return answer
