"""The speed table, in units of this machine, beside a plain NumPy brute force: python -m benchmarks.speed

A shared machine's speed drifts. So each row is timed several times, each time beside its own yardstick, and the
median ratio is reported. The last release is taken from the repository's history, and timed in the same run.
"""

import compileall
import logging
import statistics
import subprocess
import sys
import tempfile
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from dask.diagnostics import Profiler
from dask.utils import key_split
from scipy import special

import afdask
from afdask.runtime.blas import single_threaded
from afdask.schema import text_array, variables
from afdask.simulation.planted import planted_cohort
from benchmarks.processes import watch, write_samples
from benchmarks.scaling import RELEASE
from benchmarks.unit import LUNG, best_seconds, unit_seconds

ROUNDS = 5
MODULE_SIZE = 1100
MIXED = ("continuous", "continuous", "binary", "count", "survival")

# The release's copy of this file has these names too.
_STEPS = """
from benchmarks.speed import afdask, lung_cohort, on_cores, partial, ratio, replicate_seconds, unit_seconds
cohort = lung_cohort()
afdask.bootstrap(cohort, result := afdask.associate(cohort), 2)
timers = [partial(on_cores, 1, partial(afdask.associate, cohort, refine=refine), 3) for refine in (False, True)]
print(*(ratio(timer, unit_seconds, 1) for timer in (*timers, partial(replicate_seconds, cohort, result, 50))))
"""

Timer = Callable[[], float]


def lung_cohort(types: tuple[str, ...] = ("continuous",) * 5) -> xr.Dataset:
    return planted_cohort(LUNG.genes, LUNG.samples, MODULE_SIZE, types=types)


def ratio(timer: Timer, yardstick: Timer, rounds: int = ROUNDS) -> float:
    """The median of the timings, each over the mean of the yardsticks before and after it."""
    marks, ratios = [yardstick()], []
    for _ in range(rounds):
        seconds = timer()
        marks.append(yardstick())
        ratios.append(seconds / statistics.mean(marks[-2:]))
    return statistics.median(ratios)


def on_cores(cores: int, work: Callable[[], object], repeats: int = 1) -> float:
    with dask.config.set(num_workers=cores):
        return best_seconds(work, repeats)


def row(measure: str, value: float, unit: str = "", released: float | None = None) -> None:
    own, other = ("" if each is None else f"{each:.{2 if value < 10 else 1}f}" for each in (value, released))
    print(f"| {measure} | {own}{unit} | {other} |", flush=True)


def plain_numpy(cohort: xr.Dataset) -> None:
    """AFp's weights and p-values for continuous phenotypes, as one would first write them."""
    basis = np.linalg.qr(np.column_stack([np.ones(LUNG.samples), cohort["covariate_value"].values]))[0]

    def unit_residuals(values: np.ndarray) -> np.ndarray:
        left = values - basis @ (basis.T @ values)
        return left / np.linalg.norm(left, axis=0)

    def evidence(correlation: np.ndarray, degrees: int) -> np.ndarray:
        return -np.log(special.betainc(degrees / 2, 0.5, 1 - correlation**2))

    genes, phenotypes = unit_residuals(cohort["expression"].values.T), unit_residuals(cohort["phenotype_value"].values)
    random = np.random.default_rng(0)
    permuted = np.stack([random.permutation(phenotypes).T for _ in range(LUNG.permutations)], axis=1)
    null = evidence(permuted.reshape(-1, LUNG.samples) @ genes, LUNG.samples - 2).reshape(LUNG.phenotypes, -1)
    observed = evidence(phenotypes.T @ genes, LUNG.samples - basis.shape[1] - 1)
    rows = null.shape[1]
    smallest, null_smallest = np.full(LUNG.genes, rows), np.full(rows, rows)
    for mask in range(1, 2**LUNG.phenotypes):
        chosen = [k for k in range(LUNG.phenotypes) if mask >> k & 1]
        sums = null[chosen].sum(axis=0)
        order = np.argsort(sums)
        smallest = np.minimum(smallest, rows - np.searchsorted(sums[order], observed[chosen].sum(axis=0)))
        null_smallest[order] = np.minimum(null_smallest[order], np.arange(rows, 0, -1))
    np.searchsorted(np.sort(null_smallest), smallest + 1, side="right")


def replicate_seconds(cohort: xr.Dataset, result: xr.Dataset, replicates: int, cores: int = 1) -> float:
    """A whole call of `bootstrap`, set-up included, for each replicate."""
    return on_cores(cores, partial(afdask.bootstrap, cohort, result, replicates)) / replicates


def _tests_and_replicates(cohort: xr.Dataset) -> None:
    afdask.bootstrap(cohort, afdask.associate(cohort), 50)


def in_process() -> None:
    cohort = lung_cohort()
    result = afdask.associate(cohort)
    afdask.bootstrap(cohort, result, 2)
    afdask.compare(cohort)
    replicate = partial(replicate_seconds, cohort, result, 50)
    grouped = cohort.assign(variables(subject=text_array(np.arange(LUNG.samples) // 3)))
    tests = (partial(on_cores, 1, partial(_tests_and_replicates, each)) for each in (grouped, cohort))
    row("The tests and 50 replicates, with subjects of three samples", ratio(*tests, rounds=3), " ×")
    with single_threaded():
        plain = partial(best_seconds, partial(plain_numpy, cohort), 1)
        row("Plain NumPy for the same, one core", ratio(plain, unit_seconds, 1), unit=" units")
    row("The null's matrix product alone", ratio(partial(unit_seconds, sorts=False), unit_seconds), unit=" units")
    everything = partial(on_cores, 1, partial(afdask.compare, cohort), 2)
    alone = partial(on_cores, 1, partial(afdask.compare, cohort, "afp"), 2)
    row("All eight methods against AFp alone", ratio(everything, alone, 1), " ×")
    row("Two cores against one, bootstrap", 1 / ratio(partial(replicate, 2), replicate, 1), " ×")


def ten_phenotypes() -> None:
    cohort = lung_cohort(("continuous",) * 10)
    unit = unit_seconds(replace(LUNG, phenotypes=10))
    result = afdask.associate(cohort, refine=False)
    row("A replicate with K = 10, one core", replicate_seconds(cohort, result, 3) / unit, " units")
    seconds = on_cores(1, partial(afdask.associate, cohort))
    row("`associate` with refinement, K = 10, one core", seconds / unit, " units")


def lung_files(folder: Path, cohort: xr.Dataset) -> list[object]:
    folder.mkdir()
    cohort["expression"].to_pandas().round(5).to_csv(folder / "expression.tsv", sep="\t")
    return ["-m", "afdask", "run", "--expression", folder / "expression.tsv", *write_samples(cohort, folder)]


def trees(folder: Path) -> tuple[Path, Path]:
    """This tree and the release's, compiled as pip does when it installs."""
    own = Path(afdask.__file__).parents[1]
    archive = subprocess.run(["git", "-C", own, "archive", RELEASE], check=True, capture_output=True).stdout
    (folder / "release").mkdir()
    subprocess.run(["tar", "-x", "-C", folder / "release"], input=archive, check=True)
    for tree in (own, folder / "release"):
        compileall.compile_dir(tree / "afdask", quiet=1)
    return own, folder / "release"


def steps() -> None:
    """Each tree in processes of its own, in turn."""
    with tempfile.TemporaryDirectory() as name:
        both = trees(Path(name))
        logs = [watch(["-P", "-c", _STEPS], memory=False, PYTHONPATH=str(tree)).log for tree in both * 3]
    units = np.median(np.array([log.splitlines()[-1].split() for log in logs], float).reshape(3, 2, -1), axis=0)
    names = ("`associate` without refinement", "`associate` with refinement", "A bootstrap replicate")
    for step, own, released in zip(names, *units, strict=True):
        row(f"{step}, one core", own, " units", released)


def whole_jobs() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, peaks = Path(name), defaultdict[Path, list[int]](list)
        own, release = trees(folder)
        continuous, mixed = lung_files(folder / "a", lung_cohort()), lung_files(folder / "b", lung_cohort(MIXED))

        def job(arguments: list[object], *more: str, memory: bool = False, tree: Path = own) -> float:
            setting = {"DASK_NUM_WORKERS": "2", "NUMBA_CACHE_DIR": str(folder / "kernels"), "PYTHONPATH": str(tree)}
            watched = watch(["-P", *arguments, *more, "--out", folder / uuid.uuid4().hex], memory=memory, **setting)
            peaks[tree].append(watched.peak)
            return watched.seconds

        warm = partial(job, continuous)
        extra = [warm(memory=True, tree=tree) - warm(memory=True, tree=tree) for tree in (own, release)]
        rounds = []
        for order in [(own, release), (release, own)] * ROUNDS:  # Neither tree always follows the other.
            unit, spent = unit_seconds(), {tree: warm(tree=tree) for tree in order}
            rounds.append((unit, spent[own], spent[release]))
        seconds = np.array(rounds)
        units = np.median(seconds[:, 1:] / seconds[:, :1], axis=0)
        row("`afdask run`, two cores, from text to the report", units[0], " units", units[1])
        row("The same in seconds", np.median(seconds[:, 1]), " s", np.median(seconds[:, 2]))
        shares = seconds[:, 1] / seconds[:, 2]
        row(
            "The same, as a share of the release's time",
            np.median(shares),
            f", from {min(shares):.2f} to {max(shares):.2f}",
        )
        row("Peak memory of that job, the first run included", max(peaks[own]) / 1e9, " GB", max(peaks[release]) / 1e9)
        row("Extra time of the very first run", extra[0], " s", extra[1])
        job(mixed)
        row("With a binary, a count and a survival phenotype", ratio(partial(job, mixed), warm, 1), " ×")
        row("On two processes against two threads", ratio(partial(warm, "--workers", "2"), warm, 1), " ×")


def stages() -> None:
    """Where the time of `associate` goes, on one core."""
    cohort, spent = lung_cohort(), Counter[str]()
    afdask.associate(cohort)
    unit = unit_seconds()
    for _ in range(ROUNDS):
        with Profiler() as profiler:
            spent["outside the tasks"] += on_cores(1, partial(afdask.associate, cohort))
        for task in profiler.results:
            spent[key_split(task.key).partition("-")[0]] += task.end_time - task.start_time
            spent["outside the tasks"] -= task.end_time - task.start_time
    print("\n| Step of `associate` | Units |\n|---|---|")
    for step, seconds in spent.items():
        if seconds > 0.01 * spent.total():
            print(f"| {step} | {seconds / ROUNDS / unit:.2f} |")


def main(*parts: str) -> None:
    logging.getLogger("afdask").setLevel(logging.ERROR)
    print(f"One unit at the lung shape: {unit_seconds():.2f} s\n")
    print(f"| Measure | Measured | Release {RELEASE} |\n|---|---|---|")
    for part in (steps, whole_jobs, in_process, ten_phenotypes, stages):
        if not parts or part.__name__ in parts:
            part()


if __name__ == "__main__":
    main(*sys.argv[1:])
