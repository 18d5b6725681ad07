"""What 256 cores would gain, by the model in `benchmarks.replay`: python -m benchmarks.scaling [CASE ...]

The cases are text, parquet, scratch and growth. A gain is the processor time of release 314f916 on one core, divided
by this tree's modelled time. Importing the libraries and compiling the kernels count on neither side. The release
takes long, so --folder keeps the inputs and its timings for the next call. The folder needs about 40 GB.
"""

import argparse
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import xarray as xr

import afdask
from afdask.simulation.planted import planted_cohort
from afdask.storage.chunks import spans
from benchmarks.replay import Recording, recorded

RELEASE, CORES = "314f916", 256
ROOT = Path(__file__).parents[1]
COLUMNS = {"phenotypes": [f"y{number}" for number in range(1, 6)], "covariates": ["age", "sex", "bmi"]}


def cohort_of(features: int, samples: int, phenotypes: int = 5) -> xr.Dataset:
    """Four planted modules, each of 1% of the features."""
    return planted_cohort(features, samples, features // 100, types=["continuous"] * phenotypes)


def write_inputs(file: Path, features: int, samples: int) -> None:
    """A row for each feature: as text with three decimals, or as float32 in Parquet row groups of 20,000."""
    cohort, is_text = cohort_of(features, samples), file.suffix == ".csv"
    table = pd.concat([cohort["phenotype_value"].to_pandas(), cohort["covariate_value"].to_pandas()], axis=1)
    table.to_csv(file.with_suffix(".samples.csv"))
    kind = pa.float64() if is_text else pa.float32()
    schema = pa.schema([("gene", pa.string()), *((name, kind) for name in table.index)])
    options = {} if is_text else {"use_dictionary": False}
    with (pa.csv.CSVWriter if is_text else pa.parquet.ParquetWriter)(str(file), schema, **options) as writer:
        for rows in spans(features, 20_000):
            part = cohort["expression"][rows]
            values = np.ascontiguousarray(part.values.T.round(3) if is_text else part.values.T, kind.to_pandas_dtype())
            writer.write_table(pa.table([pa.array(part["gene"].values), *values], schema=schema))


def text_job(file: Path, out: Path, replicates: int = 20) -> xr.Dataset:
    cohort = afdask.read_cohort(file, file.with_suffix(".samples.csv"), **COLUMNS, scratch=out)
    return afdask.bootstrap(cohort, afdask.associate(cohort), replicates)


def parquet_job(file: Path, out: Path, replicates: int = 50) -> xr.Dataset:
    cohort = afdask.read_cohort(file, file.with_suffix(".samples.csv"), **COLUMNS, scratch=out)
    return afdask.run(cohort, out / "run", bootstraps=replicates)


JOBS: dict[str, tuple[Callable[..., xr.Dataset], str, int, int]] = {
    "text": (text_job, "csv", 400_000, 400),
    "parquet": (parquet_job, "parquet", 1_000_000, 1000),
}


def warm_up(case: str, folder: Path) -> None:
    """Run the job on a small file, which loads the libraries and the kernels."""
    job, ending, *_ = JOBS[case]
    with tempfile.TemporaryDirectory(dir=folder) as out:
        write_inputs(Path(out, f"small.{ending}"), 3000, 200)
        job(Path(out, f"small.{ending}"), Path(out), 3)


def digests(result: xr.Dataset) -> dict[str, str]:
    return {name: dask.base.tokenize(result[name].values) for name in ("pvalue", "signed_weight", "pattern")}


def time_on_one_core(case: str, file: str) -> None:
    """Print the job's processor seconds and a digest of its results. The release runs this, in a process of its own."""
    with dask.config.set(num_workers=1), tempfile.TemporaryDirectory(dir=Path(file).parent) as out:
        warm_up(case, Path(out))
        started = time.process_time()
        result = JOBS[case][0](Path(file), Path(out))
        print(json.dumps({"seconds": time.process_time() - started, "digests": digests(result)}))


def released(case: str, file: Path) -> dict[str, Any]:
    kept, tree = file.with_suffix(".release.json"), file.parent / "release"
    if not kept.exists():
        archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE, "afdask"], check=True, capture_output=True)
        tree.mkdir(exist_ok=True)
        subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)
        code = "import sys; from benchmarks.scaling import time_on_one_core; time_on_one_core(*sys.argv[1:])"
        environment = os.environ | {"PYTHONPATH": f"{tree}{os.pathsep}{ROOT}"}
        kept.write_bytes(subprocess.check_output([sys.executable, "-P", "-c", code, case, file], env=environment))
    return json.loads(kept.read_text())


def print_graphs(recording: Recording) -> None:
    print("\n| Graph | Client before, s | Tasks | Processor, s | Modelled, s |\n|---|---|---|---|---|")
    for graph in recording.graphs:
        cells = f"{graph.client_seconds:.2f} | {len(graph.steps):,} | {sum(graph.seconds):.1f}"
        print(f"| {graph.steps[-1].removesuffix('-results')} | {cells} | {graph.seconds_on(CORES):.2f} |")
    print(f"| After the last | {recording.last_seconds:.2f} | | | |")
    seconds = defaultdict(list)
    for graph in recording.graphs:
        for step, spent in zip(graph.steps, graph.seconds, strict=True):
            seconds[step].append(spent)
    print("\n| Step | Tasks | Processor, s | Longest, s | Reads | GB read | Writes | GB written |\n" + "|---" * 8 + "|")
    for step in dict.fromkeys([*seconds, "client"]):
        own, used = seconds[step], recording.traffic[step]
        if sum(own) > 0.002 * recording.processor_seconds or used:
            traffic = f"{used['reads']:,} | {used['bytes_read'] / 1e9:.2f} | {used['writes']:,}"
            cells = f"{len(own):,} | {sum(own):.1f} | {max(own, default=0):.2f} | {traffic}"
            print(f"| {step} | {cells} | {used['bytes_written'] / 1e9:.2f} |")


def gain(case: str, folder: Path, only_release: bool) -> None:
    job, ending, features, samples = JOBS[case]
    file = folder / f"{case}.{ending}"
    if not file.exists():
        write_inputs(file, features, samples)
    release = released(case, file)
    if only_release:
        return
    warm_up(case, folder)
    with tempfile.TemporaryDirectory(dir=folder) as out, recorded(CORES) as recording:
        result = job(file, Path(out))
    modelled = recording.seconds_on(CORES)
    print(f"\n## {features:,} × {samples:,}, from {ending}\n")
    print(f"Release on one core: {release['seconds']:.0f} s. This tree: {recording.processor_seconds:.0f} s.")
    print(f"Modelled on {CORES} cores: {modelled:.1f} s, of which the client has {recording.client_seconds:.1f} s.")
    print(f"Modelled gain: {release['seconds'] / modelled:.1f}. Graphs: {len(recording.graphs)}.")
    print(f"The gain at 3 ms a task: {release['seconds'] / recording.seconds_on(CORES, 0.003):.1f}.")
    print(f"P-values, weights and patterns equal the release's: {digests(result) == release['digests']}.")
    print_graphs(recording)


def scratch(features: int = 500_000, samples: int = 400, replicates: int = 4) -> None:
    """All that a call of `bootstrap` reads from scratch, for each replicate, as a multiple of one null."""
    for phenotypes in (5, 8):
        cohort = cohort_of(features, samples, phenotypes)
        result = afdask.associate(cohort, permutations=1, refine=False).assign_attrs(permutations=100)
        with recorded(CORES) as recording:
            afdask.bootstrap(cohort, result, replicates)
        total, null = sum(recording.traffic.values(), Counter()), 4 * phenotypes * 100 * features * replicates
        print(
            f"K = {phenotypes}: a replicate reads {total['bytes_read'] / null:.2f} and writes "
            f"{total['bytes_written'] / null:.2f} times its null, in {total['reads'] // replicates:,} and "
            f"{total['writes'] // replicates:,} requests."
        )


def growth(features: int = 50_000, samples: int = 400, rounds: int = 3) -> None:
    """The small shape runs before and after each run of the large one, since the machine's speed drifts."""

    def seconds(count: int) -> float:
        cohort, started = cohort_of(count, samples), time.process_time()
        afdask.bootstrap(cohort, afdask.associate(cohort), 4)
        return time.process_time() - started

    with dask.config.set(num_workers=1):
        seconds(3000)
        spent = np.array([seconds(count) for count in [features, *[10 * features, features] * rounds]])
    small, large = spent[::2], spent[1::2]
    ratios = 2 * large / (small[:-1] + small[1:])
    print(
        f"Ten times the features take {np.median(ratios):.1f} times the processor time ({np.median(large):.0f} s). "
        f"The rounds gave {ratios.round(1)}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*JOBS, "scratch", "growth"])
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--only-release", action="store_true", help="Time the release, and stop.")
    given = parser.parse_args()
    logging.getLogger("afdask").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", afdask.AfdaskWarning)
    with tempfile.TemporaryDirectory() as temporary:
        folder = given.folder or Path(temporary)
        folder.mkdir(exist_ok=True)
        for case in given.cases:
            if case in JOBS:
                gain(case, folder, given.only_release)
            else:
                {"scratch": scratch, "growth": growth}[case]()


if __name__ == "__main__":
    main()
