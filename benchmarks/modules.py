"""Recovery of planted modules, and the time and memory of clustering and of the report.

Run as ``python -m benchmarks.modules``, with any of the parts' names to run only those. The parts "stability",
"halves" and "lung" need the folder of the public cohorts in AFDASK_DATA. To keep the bootstraps for the next
time, name a folder in AFDASK_CACHE, and empty it when the tests change.
"""

import logging
import multiprocessing
import os
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import combinations, product
from typing import Any

import numpy as np
import psutil
import xarray as xr
from threadpoolctl import threadpool_limits

import afdask
from afdask.modules.agreement import agreement_of
from afdask.modules.clustering.alternatives import adjusted_rand
from afdask.modules.clustering.embedding import embed
from afdask.modules.clustering.kmeans import kmeans, self_organising_map
from afdask.report.excerpt import figure_cohort
from afdask.report.files import write_outputs
from afdask.report.tables import module_table
from afdask.schema import Array, text_array
from afdask.simulation.planted import planted_cohort
from afdask.storage.location import Location
from afdask.storage.stores import read_dataset, write_dataset
from benchmarks.cohorts import COHORTS, real_cohort
from benchmarks.unit import LUNG, best_seconds, unit_seconds

SEEDS = range(200, 216)  # The rules of the modules were chosen on seeds below 200.
SETTINGS: dict[str, Callable[[xr.Dataset], xr.Dataset]] = {
    "tight, default": afdask.find_modules,
    "tight, the paper's settings": partial(afdask.find_modules, clusters=7, start_k=30),
    "hierarchical": partial(afdask.find_modules, method="hierarchical"),
    "kmeans": partial(afdask.find_modules, method="kmeans"),
    "som": partial(afdask.find_modules, method="som"),
}
PAPERS_MODULE_4 = (-1, 1, -1, 1, -1)
TRAITS = (
    "pkyrs,stpyrs,sf12pcs,sf12mcs,sgrqscor,RESTBORG,RSTBORLG,TERMBORG,TRMBORLG,walkmetr,HEIGHT,WEIGHT,PAO2,PACO2,O2SAT,"
    "COHB,fev1pd1a,fev6prd1,fvcprd1,pefrprd1,fev1prd2,fev6prd2,fvcprd2,pefrprd2,ratio,ratiopre,perdlco,bode,"
    "RCL..Emphysema.Percent"
)
OTHER_ANALYSES = {
    "lung-mirna, 29 traits": ("lung-mirna", {"phenotypes": TRAITS}),
    "lung-mirna, weak": ("lung-mirna", {"phenotypes": "pefrprd1,bode,walkmetr,RCL..Emphysema.Percent,COUGH"}),
    "other traits: lung": ("lung", {"phenotypes": "fvc,rv,bode,eosinophils", "covariates": "gender"}),
    "other traits: mouse-liver": ("mouse-liver", {"phenotypes": "total_fat,LDL_plus_VLDL,FFA,Glucose,length_cm"}),
    "other traits: breast": ("breast", {"phenotypes": "age,nodes:count,grade3:binary", "covariates": "size"}),
    "other traits: lung-mirna": (
        "lung-mirna",
        {"phenotypes": "fev6prd1,sf12pcs,ratio,PAO2,diagmaj:category=3-Control"},
    ),
}


def bootstrapped(cohort: xr.Dataset, seed: int = 0, name: str = "", **options: Any) -> xr.Dataset:
    """With a `name`, the result is kept in the folder AFDASK_CACHE, if that is set."""
    folder = os.environ.get("AFDASK_CACHE") if name else None
    kept = Location.of(folder) / f"{name}-{seed}.zarr" if folder else None
    if kept is not None and kept.exists():
        return read_dataset(kept, "result")
    result = afdask.bootstrap(cohort, afdask.associate(cohort, seed=seed, **options))
    if kept is not None:
        write_dataset(result, kept, "result")
    return result


def seed_agreement(results: list[xr.Dataset]) -> list[float]:
    """The adjusted Rand index of each pair of results, over the genes significant in all. No module is a label."""
    everywhere = np.all([result["significant"].values for result in results], axis=0)
    labels = [result["module"].values[everywhere] for result in results]
    return [adjusted_rand(one, other, np.ones(one.size)) for one, other in combinations(labels, 2)]


def show_stability() -> None:
    standard = {name: (name, {}) for name in COHORTS if name != "spike-in"}  # That is too small to resample.
    for name, (folder, changes) in (standard | OTHER_ANALYSES).items():
        cohort = real_cohort(os.environ["AFDASK_DATA"], folder, **changes)
        results = [afdask.find_modules(bootstrapped(cohort, seed, name, refine=False)) for seed in SEEDS[:5]]
        agreement, counts = seed_agreement(results), [result.sizes["module_id"] for result in results]
        placed = min(np.count_nonzero(result["module"]) / int(result["significant"].sum()) for result in results)
        print(
            f"{name:22} adjusted Rand index {np.mean(agreement):.3f}, least {min(agreement):.2f}; "
            f"{min(counts)} to {max(counts)} modules; at least {placed:.0%} of significant genes in one",
            flush=True,
        )


def show_lung() -> None:
    """What the paper reports of its lung study, at its threshold."""
    cohort = real_cohort(os.environ["AFDASK_DATA"], "lung")
    for method in ("afp", "afz"):
        result = afdask.associate(cohort, method=method, correction="bonferroni")
        shares = result["weight"][result["significant"]].mean("gene").to_series()
        print(f"{method}, {int(result['significant'].sum())} genes:", (100 * shares).round().to_dict())
    for correction in ("bonferroni", "bh"):
        for seed in range(5):
            name = "lung" if correction == "bh" else "lung, bonferroni"
            result = afdask.find_modules(bootstrapped(cohort, seed, name, correction=correction))
            table = module_table(result)[["genes", "name", "also", "stability"]]
            exact = (result["signed_weight"].values == PAPERS_MODULE_4).all(axis=1) & result["significant"].values
            table["module 4"] = np.bincount(result["module"].values[exact], minlength=len(table) + 1)[1:]
            print(f"{correction}, seed {seed}; last, the {exact.sum()} genes with module 4's weights")
            print(table.to_string(header=False, float_format="%.2f"))
    for seed in range(5):
        result = bootstrapped(cohort, seed, "lung, published", procedure="published", correction="bonferroni")
        found = afdask.find_modules(result, clusters=7, start_k=30)
        shares = (100 * result["weight"][result["significant"]].mean("gene")).values.round()
        print(f"The paper's settings, seed {seed}: {shares}", module_table(found)[["name", "genes"]].values.tolist())


def recovery(truth: Array, module: Array) -> tuple[Array, Array]:
    """For each planted module: the share of its genes in the module that has most, and that module's purity."""
    table = np.zeros((truth.max() + 1, max(2, module.max() + 1)))
    np.add.at(table, (truth, module), 1)
    best = 1 + table[1:, 1:].argmax(axis=1)
    shared = table[np.arange(1, len(table)), best]
    return shared / table[1:].sum(axis=1), shared / np.maximum(1, table[:, best].sum(axis=0))


def enlarged(result: xr.Dataset, truth: Array, significant: int, genes: int) -> xr.Dataset:
    """A result with this many genes, copied at random from a smaller one.

    In each replicate a significant gene takes the code of any gene of its planted module, so rows stay distinct.
    """
    random = np.random.default_rng(0)
    found = result["significant"].values
    rows = np.concatenate(
        [random.choice(np.flatnonzero(found), significant), random.choice(np.flatnonzero(~found), genes - significant)]
    )
    large = result.isel(gene=rows).assign_coords(gene=text_array(f"G{number:07}" for number in range(genes)))
    for module in range(1, truth.max() + 1):
        members = np.flatnonzero(truth[rows] == module)
        for codes in large["pattern"].values:
            codes[members] = random.permutation(codes[members])
    return large.assign_attrs(genes=genes)


def show_recovery() -> None:
    seeds = SEEDS[:10]
    cohorts = [planted_cohort(seed=seed) for seed in seeds]
    results = [bootstrapped(cohort, seed, "planted") for seed, cohort in zip(seeds, cohorts, strict=True)]
    print(f"Four planted modules of 150 genes among 3,000, over {len(seeds)} seeds")
    print(f"{'':28} modules  recovered (least, mean)  purity (least, mean)  false positives placed")
    for name, find in SETTINGS.items():
        counts, scores, placed = [], [], []
        for cohort, result in zip(cohorts, results, strict=True):
            truth, module = cohort["true_module"].values, find(result)["module"].values
            counts.append(module.max())
            scores.append(recovery(truth, module))
            placed += list(module[result["significant"].values & (truth == 0)] > 0)
        recovered, purity = np.concatenate(scores, axis=1)
        print(
            f"{name:28} {min(counts)} to {max(counts):<3} {recovered.min():.3f}, {recovered.mean():.3f} {'':11} "
            f"{purity.min():.3f}, {purity.mean():.3f} {'':8} {sum(placed)} of {len(placed)}"
        )
    noise = [bootstrapped(planted_cohort(module_size=0, seed=seed), seed, "noise") for seed in seeds]
    print(f"Pure noise: {sum(afdask.find_modules(result).sizes['module_id'] for result in noise)} modules in all")


def show_unequal() -> None:
    """Plant very small modules beside a large one. The seed decides which pattern has which size."""
    for sizes in ((1500, 400, 40, 10), (1500, 10, 10, 10)):
        found, scores = [], []
        for seed in SEEDS[:4]:
            cohort = planted_cohort(8000, module_size=1500, seed=seed)
            kept = [1500 * number + np.arange(size) for number, size in enumerate([*np.roll(sizes, seed), 2000])]
            cohort = cohort.isel(gene=np.concatenate(kept))
            result = afdask.find_modules(bootstrapped(cohort, seed, f"unequal {sizes[1]}", refine=False))
            found.append(result.sizes["module_id"])
            scores.append(recovery(cohort["true_module"].values, result["module"].values))
        recovered, purity = np.min(scores, axis=(0, 2))
        print(f"{sizes}: {found} modules, least recovered {recovered:.3f}, purity {purity:.3f}", flush=True)


def graded_cohort(phenotypes: int, seed: int, strength: float) -> xr.Dataset:
    """Three modules of 120 genes in 300 samples. Each follows up to ten phenotypes, of its own where there are enough.

    The genes of a module differ threefold in strength, and each phenotype follows its factor with this `strength`.
    """
    cohort, random = planted_cohort(1500, 300, 0, seed, ["continuous"] * phenotypes), np.random.default_rng(seed)
    factors, truth, each = (
        random.normal(size=(3, 300)),
        np.repeat([1, 2, 3, 0], [120, 120, 120, 1140]),
        min(10, phenotypes // 2),
    )
    loadings = np.zeros((3, phenotypes))
    for number, own in enumerate(loadings):
        own[number * min(each, (phenotypes - each) // 2) :][:each] = strength * random.choice([-1, 1], each)
    cohort["phenotype_value"].values[:] = factors.T @ loadings + random.normal(size=(300, phenotypes))
    cohort["expression"].values[:360] += random.uniform(0.25, 0.75, (360, 1)) * factors[truth[:360] - 1]
    return cohort.assign(true_module=("gene", truth))


def correlated_cohort(phenotypes: int, seed: int) -> xr.Dataset:
    """One module of 120 genes in 300 samples, which follows up to ten of many strongly correlated phenotypes."""
    cohort, random = planted_cohort(600, 300, 0, seed, ["continuous"] * phenotypes), np.random.default_rng(seed)
    factor, values = random.normal(size=300), random.normal(size=(300, phenotypes)) + 2 * random.normal(size=(300, 1))
    values[:, : min(10, phenotypes // 2)] += 1.5 * factor[:, None]
    cohort["phenotype_value"].values[:] = values
    cohort["expression"].values[:120] += random.uniform(0.3, 0.4, (120, 1)) * factor
    return cohort.assign(true_module=("gene", 1 * (np.arange(600) < 120)))


def show_many_phenotypes(counts: Sequence[int] = (5, 20, 60)) -> None:
    designs = {
        "equal": lambda phenotypes, seed: planted_cohort(1500, seed=seed, types=["continuous"] * phenotypes),
        "graded": partial(graded_cohort, strength=0.7),
        "correlated": correlated_cohort,
    }
    for (name, design), phenotypes in product(designs.items(), counts):
        found, scores = [], []
        for seed in SEEDS[:2]:
            cohort = design(phenotypes, seed)
            result = afdask.find_modules(bootstrapped(cohort, seed, f"{name} {phenotypes}", refine=False))
            found.append(result.sizes["module_id"])
            scores.append(recovery(cohort["true_module"].values, result["module"].values))
        recovered, purity = np.min(scores, axis=(0, 2))
        print(
            f"{name}, {phenotypes}: {found} modules, least recovered {recovered:.3f}, purity {purity:.3f}", flush=True
        )


def show_halves(splits: int = 16) -> None:
    """Analyse two random halves of the samples, and compare their modules over the genes significant in both."""
    for name in ("lung", "mouse-liver"):
        cohort, found = real_cohort(os.environ["AFDASK_DATA"], name), []
        for seed in SEEDS[:splits]:
            order = np.random.default_rng(seed).permutation(cohort.sizes["sample"])
            halves = (cohort.isel(sample=np.sort(order[half::2])) for half in (0, 1))
            results = [
                afdask.find_modules(bootstrapped(own, seed, f"{name}, half {at}", refine=False))
                for at, own in enumerate(halves)
            ]
            one, other = (own["module"].to_series()[own["significant"].values] for own in results)
            one, other = (own.to_numpy() for own in one.align(other, join="inner"))
            found.append([adjusted_rand(one, other, np.ones(one.size)), (one.max() + other.max()) / 2])
        (agreement, modules), error = np.mean(found, axis=0), np.std(found, axis=0, ddof=1)[0] / np.sqrt(splits)
        print(f"{name}: adjusted Rand index {agreement:.2f} ± {error:.2f}, with {modules:.1f} modules in a half")


def show_time() -> None:
    cohort = planted_cohort(LUNG.genes, LUNG.samples, module_size=1100)
    result, unit = bootstrapped(cohort, 0, "lung shape"), unit_seconds(LUNG)
    print(f"The lung shape, {int(result['significant'].sum()):,} significant genes; a unit is {unit:.2f} s")
    for name, find in SETTINGS.items():
        seconds = best_seconds(partial(find, result))
        print(f"{name:28} {seconds:.2f} s, {seconds / unit:.2f} units")
    result = afdask.find_modules(result)
    with tempfile.TemporaryDirectory() as folder:
        seconds = best_seconds(
            partial(write_outputs, result, Location.of(folder), cohort=figure_cohort(cohort, result))
        )
    print(f"{'tables, figures and report':28} {seconds:.2f} s, {seconds / unit:.2f} units")


def show_memory() -> None:
    jobs: dict[str, Callable[[], str]] = {
        f"50,000 significant genes, {name}": partial(_cluster_many, name) for name in SETTINGS
    }
    jobs["Tables and report for 850,000 genes"] = _report_many
    # A process for each, since a process's peak never falls.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _quiet, max_tasks_per_child=1) as pool:
        for name, job in jobs.items():
            print(f"{name}: {pool.submit(job).result()}", flush=True)


def show_libraries() -> None:
    """Needs scikit-learn and MiniSom, which afdask does not depend on."""
    from minisom import MiniSom
    from scipy.cluster.vq import kmeans2, vq
    from sklearn.cluster import KMeans
    from sklearn.metrics import adjusted_rand_score

    result, random = bootstrapped(planted_cohort()), np.random.default_rng(0)
    rows, _ = embed(agreement_of(result, np.flatnonzero(result["significant"].values)), random)
    points, weights = rows.points, rows.subsamples(random)
    one, other = random.integers(8, size=(2, len(rows)))
    own_kmeans = partial(kmeans, points, weights, 12, random)
    pairs = {
        "K-means, scikit-learn": (
            own_kmeans,
            lambda: [KMeans(12, n_init=1, max_iter=20).fit(points, sample_weight=run) for run in weights],
        ),
        "K-means, SciPy": (
            own_kmeans,
            lambda: [vq(points, kmeans2(points[run > 0], 12, minit="++")[0]) for run in weights],
        ),
        "Self-organising map, MiniSom": (
            partial(self_organising_map, points, weights, 8, random),
            lambda: [MiniSom(8, 1, points.shape[1]).train_batch_offline(points[run > 0], 20) for run in weights],
        ),
        "Adjusted Rand index, scikit-learn": (
            partial(adjusted_rand, one, other, rows.counts),
            partial(adjusted_rand_score, one, other),
        ),
    }
    with threadpool_limits(1):
        for name, (own, theirs) in pairs.items():
            print(f"{name:34} {best_seconds(theirs) / best_seconds(own):.0f} times as long, without its import")


def _large_result(significant: int, genes: int) -> xr.Dataset:
    cohort = planted_cohort()
    return enlarged(bootstrapped(cohort, 0, "planted"), cohort["true_module"].values, significant, genes)


def _cluster_many(name: str) -> str:
    return _measured(partial(SETTINGS[name], _large_result(50_000, 250_000)))


def _report_many() -> str:
    result = afdask.find_modules(_large_result(5_000, 850_000))
    with tempfile.TemporaryDirectory() as folder:
        return _measured(partial(write_outputs, result, Location.of(folder)))


def _measured(work: Callable[[], object]) -> str:
    before, started = psutil.Process().memory_info().rss, time.process_time()
    work()
    seconds = time.process_time() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return (
        f"{seconds:.1f} s of processor time; the process held {before / 1e6:.0f} MB before, {peak / 1e6:.0f} MB at most"
    )


def _quiet() -> None:
    logging.getLogger("afdask").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", afdask.AfdaskWarning)


PARTS = {
    "memory": show_memory,
    "time": show_time,
    "recovery": show_recovery,
    "unequal": show_unequal,
    "many": show_many_phenotypes,
    "lung": show_lung,
    "halves": show_halves,
    "libraries": show_libraries,
    "stability": show_stability,
}

if __name__ == "__main__":
    _quiet()
    for part in sys.argv[1:] or ["memory", "time", "recovery", "many"]:
        PARTS[part]()
