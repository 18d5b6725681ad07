"""A large meta-analysis: python -m benchmarks.meta_size [--features N] [workers] [modelled]

Two cohorts have five phenotypes, in Parquet files of z-scores. The second lacks a tenth of the features. Each job goes
from the files through 50 replicates to the report. At the default size, the client needs about 16 GB of memory.
"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from afdask.cli import main as command
from benchmarks.processes import watch
from benchmarks.replay import recorded
from benchmarks.scaling import CORES, print_graphs

PATTERNS = np.array([[1, 1, 1, 0, 0], [-1, 0, 0, 1, 0], [0, -1, 0, 0, 1], [0, 0, 1, -1, -1]])


def write_cohorts(folder: Path, features: int) -> list[str]:
    """Write the files, and return the command's arguments. One feature in 1,000 has one of the patterns."""
    random, names = np.random.default_rng(0), pa.array([f"rs{number}" for number in range(features)])
    files = [str(folder / f"{name}.parquet") for name in ("first", "second")]
    for file, correlation, share in zip(files, (0.3, 0.4), (1.0, 0.9), strict=True):
        zscores = random.standard_normal((5, features), np.float32) * np.float32(np.sqrt(1 - correlation))
        zscores += random.standard_normal(features, np.float32) * np.float32(np.sqrt(correlation))
        zscores[:, ::1000] += 4 * np.resize(PATTERNS, (len(zscores[0, ::1000]), 5)).T
        table = pa.table({"id": names} | {f"y{number}": own for number, own in enumerate(zscores, 1)})
        pa.parquet.write_table(table.filter(random.random(features) < share), file, row_group_size=200_000)
    return ["meta", *files, "--samples", "50000", "--samples", "40000", "--out", str(folder / "out"), "--overwrite"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["workers", "modelled"])
    parser.add_argument("--features", type=int, default=10_000_000)
    given = parser.parse_args()
    logging.getLogger("afdask").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        assert command(write_cohorts(Path(small), 20_000)) == 0  # This loads the libraries and compiles the kernels.
        arguments = write_cohorts(Path(large), given.features)
        if "workers" in given.cases:
            watched = watch(["-m", "afdask", *arguments, "--workers", 2, "--memory-limit", "2GB"])
            print(watched.log, f"Two workers of 2 GB took {watched.seconds:.0f} s. {watched.workers} were started.")
            print(
                f"Peak memory: {watched.peak / 1e9:.1f} GB in all, and {watched.worker_peak / 1e9:.2f} GB for a worker."
            )
        if "modelled" in given.cases:
            with recorded(CORES) as recording:
                assert command(arguments) == 0
            alone, modelled = recording.processor_seconds, recording.seconds_on(CORES)
            print(f"One core: {alone:.0f} s. Modelled on {CORES}: {modelled:.0f} s, a gain of {alone / modelled:.1f}.")
            print_graphs(recording)


if __name__ == "__main__":
    main()
