"""One job on many single-threaded workers of one machine: python -m benchmarks.many_workers [--workers 32]

It checks that the result is that of threads, counts the workers that each heavy step used, and measures the processor
time of the scheduler, which has a process of its own. The job is no faster than on the machine's few cores. Each worker
needs about 0.4 GB of memory.
"""

import argparse
import logging
import operator
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr
from dask.utils import key_split
from distributed import Client, get_task_stream

import afdask
from afdask.runtime.compute import compute
from afdask.runtime.graphs import combined, tasks
from benchmarks.cluster import print_table, write_cohort

# Together these stay under the 10 MB at which Dask warns of a large graph.
_TRIAL_TASKS, _ARGUMENT_BYTES = 2000, 4000
# A step is heavy if its tasks take this share of the time of all tasks.
_HEAVY = 0.02


@contextmanager
def cluster_of(workers: int, folder: Path) -> Iterator[Client]:
    """Yield a Client of a scheduler and workers that listen on loopback."""
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", str(file := folder / "scheduler.json")]
    commands = [
        ["scheduler", "--port", "0"],
        ["worker", "--nworkers", str(workers), "--nthreads", "1", "--memory-limit", "1GB"],
    ]
    with open(folder / "cluster.log", "w") as log:
        started = [subprocess.Popen([sys.executable, "-m", "dask", *each, *common], stderr=log) for each in commands]
        try:
            with Client(scheduler_file=str(file), timeout=300) as client:
                client.wait_for_workers(workers, timeout=600)
                yield client
        finally:
            for process in reversed(started):
                process.terminate()
                process.wait()


def seconds_for_each_task(client: Client) -> float:
    """Return the scheduler's processor time for a task, from a graph of tasks that end at once and are then added up.

    A real job is slow on few cores, so its scheduler spends most of its time on the workers' heartbeats.
    """
    lengths = tasks("Trial", len, [(os.urandom(_ARGUMENT_BYTES),) for _ in range(_TRIAL_TASKS)])
    total, before = combined("Trial", operator.add, lengths), client.run_on_scheduler(time.process_time)
    compute("Trial", [total])
    return (client.run_on_scheduler(time.process_time) - before) / len(total.dask)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=32)
    parser.add_argument("--features", type=int, default=200_000)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--bootstraps", type=int, default=10)
    given = parser.parse_args()
    logging.getLogger("afdask").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as name:
        write_cohort(folder := Path(name), given.features, given.samples)
        cohort = afdask.open_cohort(folder / "cohort.zarr")
        expected = afdask.run(cohort, folder / "threads", bootstraps=given.bootstraps)
        with cluster_of(given.workers, folder) as client, warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            with get_task_stream(client) as stream:
                before, started = client.run_on_scheduler(time.process_time), time.time()
                found = afdask.run(cohort, folder / "workers", bootstraps=given.bootstraps)
                after, seconds = client.run_on_scheduler(time.process_time), time.time() - started
            each_task = seconds_for_each_task(client)
        xr.testing.assert_identical(found, expected)
        if len({(folder / out / "genes.tsv").read_bytes() for out in ("threads", "workers")}) > 1:
            raise AssertionError("The gene tables differ.")
    steps = defaultdict(list)
    for task in stream.data:
        spent = sum(span["stop"] - span["start"] for span in task["startstops"] if span["action"] == "compute")
        steps[key_split(task["key"])].append((task["worker"], spent))
    shares = {step: sum(spent for _, spent in own) for step, own in steps.items()}
    total, count = sum(shares.values()), len(stream.data)
    print(f"{given.features:,} features × {given.samples:,} samples, {given.bootstraps} replicates: {seconds:.0f} s.")
    print(f"The result on {given.workers} workers is identical to that on threads.")
    print(f"Warnings of a large graph: {sum('large graph' in str(each.message) for each in warned)}.")
    print(
        f"The scheduler took {1000 * (after - before) / count:.2f} ms for each of the job's {count:,} tasks, "
        f"heartbeats included, and {1000 * each_task:.2f} ms for each task of a graph that keeps it busy."
    )
    print_table(
        "Step | Tasks | Workers that got one | Share of the tasks' time",
        [
            [step, len(own), len({worker for worker, _ in own}), f"{shares[step] / total:.0%}"]
            for step, own in steps.items()
            if shares[step] >= _HEAVY * total
        ],
    )


if __name__ == "__main__":
    main()
