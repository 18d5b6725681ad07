"""Where the time of a large job goes on one worker and on two: python -m benchmarks.cluster [--features N] [-- FLAGS]

Each job is `afdask run --cohort ... --workers N`, a process of its own, timed from its start to its end. FLAGS go to
that command. The figures come from Dask's task stream.
At the default size, the temporary folder needs about 30 GB.
"""

import argparse
import json
import resource
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.processes import watch


def record_job(record: str, report: str, *arguments: str) -> None:
    """Run the command in this process, and save its tasks and its workers' peak memory."""
    from afdask.cli import console
    from afdask.runtime.cluster import Placement

    @contextmanager
    def recording(*given: Any) -> Iterator[None]:
        import dask
        from distributed import Client, get_task_stream, performance_report

        length = {"distributed.scheduler.dashboard.tasks.task-stream-length": 10**7}
        with dask.config.set(length), connected(*given):
            joined, client = time.time(), Client.current()
            with ExitStack() as stack:
                if report:
                    stack.enter_context(performance_report(report))
                stream = stack.enter_context(get_task_stream())
                started = time.time()
                yield
                ended = time.time()
            tasks = [
                (task["key"][0] if isinstance(task["key"], tuple) else task["key"], span["start"], span["stop"])
                for task in stream.data
                for span in task["startstops"]
                if span["action"] == "compute"
            ]
            peaks = client.run(lambda: 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
            memory = {"peak": max(peaks.values()), "joined": len({task["worker"] for task in stream.data})}
            measuring = started - joined + time.time() - ended
            figures = {"started": started, "ended": ended}
            Path(record).write_text(json.dumps({"tasks": tasks, "measuring": measuring, **figures, **memory}))

    connected = Placement.connected
    with mock.patch.object(Placement, "connected", recording), mock.patch.object(sys, "argv", ["afdask", *arguments]):
        sys.exit(console())


@dataclass
class Step:
    """The durations of a step's tasks, and the time before them in which no task ran."""

    durations: list[float] = field(default_factory=list)
    waited: float = 0.0


@dataclass(frozen=True)
class Run:
    workers: int
    seconds: float
    record: dict[str, Any]

    @property
    def computing(self) -> float:
        return sum(stop - start for _, start, stop in self.record["tasks"])

    def steps(self) -> dict[str, Step]:
        from dask.utils import key_split

        steps, clock = defaultdict[str, Step](Step), self.record["started"]
        for graph, start, stop in sorted(self.record["tasks"], key=lambda task: task[1]):
            step = steps[key_split(graph).partition("-")[0]]
            step.durations.append(stop - start)
            step.waited += max(0.0, start - clock)
            clock = max(clock, stop)
        return steps


def run_job(folder: Path, workers: int, flags: list[str], reports: Path | None) -> Run:
    record, report = folder / "record.json", "" if reports is None else reports / f"workers-{workers}.html"
    code = "import sys; from benchmarks.cluster import record_job; record_job(*sys.argv[1:])"
    job = ["run", "--cohort", folder / "cohort.zarr", "--out", folder / "out", "--overwrite", "--workers", workers]
    watched = watch(["-c", code, record, report, *job, *flags], memory=False)
    print(watched.log, file=sys.stderr)
    recorded = json.loads(record.read_text())
    print(f"On {workers}, peak of a worker: {recorded['peak'] / 1e9:.2f} GB. Restarts: {recorded['joined'] - workers}.")
    return Run(workers, watched.seconds - recorded["measuring"], recorded)


def write_cohort(folder: Path, features: int, samples: int) -> None:
    import afdask
    from benchmarks.out_of_core import cohort_of

    cohort = cohort_of(features, samples)
    phenotypes, covariates = cohort["phenotype_value"].to_pandas(), cohort["covariate_value"].to_pandas()
    columns = {"phenotypes": list(phenotypes), "covariates": list(covariates)}
    expression = cohort["expression"].astype("float32")
    afdask.import_cohort(expression, phenotypes.join(covariates), **columns, out=folder / "cohort.zarr", overwrite=True)


def print_table(header: str, rows: list[list[object]]) -> None:
    print(f"\n| {header} |\n{'|---' * len(rows[0])}|")
    for row in rows:
        print(f"| {' | '.join(f'{cell:,.1f}' if isinstance(cell, float) else str(cell) for cell in row)} |")


def print_runs(runs: list[Run]) -> None:
    print_table(
        "Workers | Seconds | Gain | Workers compute | Tasks",
        [
            [
                *(run.workers, run.seconds, f"{runs[0].seconds / run.seconds:.2f} ×"),
                f"{run.computing / run.workers / run.seconds:.0%}",
                len(run.record["tasks"]),
            ]
            for run in runs
        ],
    )


def print_steps(run: Run) -> None:
    steps, record = run.steps(), run.record
    rows: list[list[object]] = [
        [name, len(step.durations), 1000 * statistics.median(step.durations), sum(step.durations), step.waited]
        for name, step in steps.items()
    ]
    after = record["ended"] - max(stop for *_, stop in record["tasks"])
    outside = run.seconds - (record["ended"] - record["started"])
    rows += [["After the last task", "", "", "", after], ["Start and exit", "", "", "", outside]]
    print_table(f"Step, on {run.workers} | Tasks | Median task, ms | Computing, s | No task running, s", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--features", type=int, default=850_000)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--bootstraps", default="10")
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--reports", type=Path, help="A folder for Dask's performance reports.")
    parser.add_argument("flags", nargs="*")
    given = parser.parse_args()
    print(f"{given.features:,} features × {given.samples:,} samples, 5 phenotypes, {given.bootstraps} replicates")
    with tempfile.TemporaryDirectory() as name:
        folder, flags = Path(name), ["--bootstraps", given.bootstraps, *given.flags]
        watch(["-m", "afdask", "demo", "--out", folder / "demo"], memory=False)  # Compiles the kernels.
        write_cohort(folder, given.features, given.samples)
        runs = [run_job(folder, workers, flags, given.reports) for workers in given.workers]
    print_runs(runs)
    print_steps(runs[-1])


if __name__ == "__main__":
    main()
