"""Time and peak memory of `read_cohort` at the lung shape and at ten times its genes.

Each reading runs in a new process, after a tiny one that loads the libraries. Times are processor seconds over all
threads, which other work on the machine disturbs less than it does the clock. The larger file is also read under the
recorder of `benchmarks.replay`, which tells the seconds that the calling process spends on its own, and counts the
graphs. With --baseline, another checkout reads the same files too.
"""

import argparse
import logging
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks.replay import recorded
from benchmarks.unit import LUNG

FORMS = ("tsv", "turned.tsv", "tsv.gz", "parquet", "turned.parquet", "h5ad", "counts.tsv", "long.tsv")


def write(folder: Path, form: str, genes: int) -> Path:
    """A matrix of log intensities with four decimals; "turned" forms have the samples in rows."""
    samples = [f"S{number}" for number in range(LUNG.samples)]
    random = np.random.default_rng(0)
    pd.DataFrame({"id": samples, "y": random.normal(size=len(samples))}).to_csv(folder / "samples.csv", index=False)
    values = random.normal(8, 2, (genes, len(samples))).round(4)
    values = (2**values).round() if form == "counts.tsv" else values
    frame = pd.DataFrame(values, [f"G{number}" for number in range(genes)], samples)
    frame, path = frame.T if form.startswith("turned") else frame, folder / f"{genes}.{form}"
    if form == "long.tsv":  # A tenth of the genes, for a file of about the same size.
        frame = frame[: genes // 10].rename_axis("gene").melt(var_name="sample", ignore_index=False)
    if form == "h5ad":
        import anndata

        anndata.AnnData(frame.T).write_h5ad(path)
    elif form.endswith("parquet"):
        frame.to_parquet(path)
    else:
        with pa.output_stream(path) as stream:
            csv.write_csv(pa.table(frame.reset_index()), stream, csv.WriteOptions(delimiter="\t"))
    return path


def read(path: Path) -> None:
    import afdask

    logging.disable()
    transform = "counts" if "counts" in path.name else None
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        afdask.read_cohort(path, path.with_name("samples.csv"), "y", scratch=scratch, transform=transform)


def measure(path: Path, tiny: Path) -> tuple[float, float]:
    """Return the processor seconds of a reading, and the process's peak megabytes."""
    read(tiny)
    started = time.process_time()
    read(path)
    seconds = time.process_time() - started
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def serial_part(path: Path, tiny: Path) -> tuple[float, int]:
    """Return the seconds of a reading that the calling process cannot share out, and the number of graphs."""
    read(tiny)
    with recorded(256) as recording:
        read(path)
    return recording.client_seconds, len(recording.graphs)


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the function in a new process, whose peak memory is then its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure_checkout(checkout: Path, path: Path, tiny: Path) -> float:
    """The seconds that the package of another checkout takes. A new process inherits the search path."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "afdask").symlink_to(checkout.resolve() / "afdask")
        with mock.patch.object(sys, "path", [folder, *sys.path]):
            return apart(measure, path, tiny)[0]


def compare(checkout: Path, path: Path, tiny: Path) -> float:
    """The best of three readings against the other checkout's, taken in turns."""
    pairs = [(apart(measure, path, tiny)[0], measure_checkout(checkout, path, tiny)) for _ in range(3)]
    ours, theirs = map(min, zip(*pairs, strict=True))
    return float(ours / theirs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    parser.add_argument("--baseline", type=Path, help="a checkout to compare with")
    arguments = parser.parse_args()
    print(f"{'':16}{'Lung shape':>18}{'Ten times the genes':>36}")
    print(f"{'form':16}{'seconds':>9}{'peak MB':>9}{'time':>9}{'memory':>9}{'serial s':>10}{'graphs':>8}  / baseline")
    for form in arguments.forms:
        with tempfile.TemporaryDirectory() as name:
            tiny, small, large = (apart(write, Path(name), form, genes) for genes in (100, LUNG.genes, 10 * LUNG.genes))
            (seconds, peak), (more_seconds, more_peak) = (apart(measure, path, tiny) for path in (small, large))
            serial, graphs = apart(serial_part, large, tiny)
            ratio = f"{compare(arguments.baseline, small, tiny):12.2f}" if arguments.baseline else ""
        print(
            f"{form:16}{seconds:9.2f}{peak:9.0f}{more_seconds / seconds:8.1f}x{more_peak / peak:8.1f}x"
            f"{serial:10.2f}{graphs:8}{ratio}",
            flush=True,
        )


if __name__ == "__main__":
    main()
