"""False shares and power where a curved covariate or an unrecorded batch confounds genes and phenotypes.

python -m benchmarks.confounding curves 40
python -m benchmarks.confounding batches DATA 40
python -m benchmarks.confounding limits 20
python -m benchmarks.confounding cohorts DATA
python -m benchmarks.confounding modules 3
python -m benchmarks.confounding large FOLDER 850000 200
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import afdask
from afdask.association.method import pooled_test
from afdask.association.multiple import qvalues
from afdask.cohort.assemble import assemble_cohort
from afdask.modules.clustering.alternatives import adjusted_rand
from afdask.phenotypes.types.families import family
from afdask.schema import Array, text_array, variables
from afdask.simulation.expression import simulated_expression
from afdask.simulation.planted import planted_cohort
from benchmarks.cohorts import COHORTS, real_cohort
from benchmarks.tables import heading, inline, row

CONTINUOUS, MIXED = ("continuous",) * 3, ("continuous", "binary", "count", "survival", "ordinal")
GENES, SAMPLES, CONTROLS = 2000, 120, 200


def standard(values: Array) -> Array:
    return (values - values.mean(axis=-1, keepdims=True)) / values.std(axis=-1, keepdims=True)


def noise(random: np.random.Generator, shape: tuple[int, int], subjects: Array | None) -> Array:
    """Return rows of unit variance. With subjects, each row's share of it between them is from 0.2 to 0.8."""
    values = random.normal(size=shape)
    if subjects is None:
        return values
    between = random.uniform(0.2, 0.8, (shape[0], 1))
    return (1 - between) ** 0.5 * values + between**0.5 * random.normal(size=shape)[:, subjects]


def study(
    random: np.random.Generator,
    expression: Array,
    confounder: Array,
    kinds: tuple[str, ...] = CONTINUOUS,
    subjects: Array | None = None,
    module: float = 0.05,
) -> xr.Dataset:
    """Plant a module in this share of the genes, and draw phenotypes that follow it and the confounder.

    Their latent values are correlated 0.4 with each. Phenotypes of mixed types lack a tenth of their values.
    """
    genes, samples = expression.shape
    signal, *own = noise(random, (1 + len(kinds), samples), subjects)
    truth = random.permutation(genes) < module * genes
    expression = expression + np.outer(truth * random.uniform(0.5, 1.2, genes) * np.nanstd(expression, axis=1), signal)
    latent = 0.4 * standard(confounder) + 0.4 * signal + 0.68**0.5 * np.array(own)
    drawn = [family(kind).simulate(random, values) for kind, values in zip(kinds, latent, strict=True)]
    values, events = np.transpose(drawn, (1, 2, 0))
    values[:, 1:][random.random((samples, len(kinds) - 1)) < 0.1 * (len(set(kinds)) > 1)] = np.nan
    labels = {"genes": range(genes), "samples": range(samples), "phenotypes": map(str, range(len(kinds)))}
    cohort = assemble_cohort(expression, **labels, types=kinds, values=values, events=events)
    cohort = cohort.assign(variables(true_module=truth))
    return cohort if subjects is None else cohort.assign(variables(subject=text_array(subjects)))


def adjusted(cohort: xr.Dataset, *covariates: Array) -> xr.Dataset:
    names = text_array(range(len(covariates)))
    columns = variables(covariate_value=np.column_stack(covariates))
    return cohort.drop_dims("covariate").assign(columns).assign_coords(covariate=names)


def found(cohort: xr.Dataset, **keywords: Any) -> list[float]:
    """Return the false share at q < 0.05, and the share of the module that is found."""
    analysis = inline(cohort, refine=False, **keywords)
    called = qvalues(pooled_test(analysis, "afp").pvalue) < 0.05
    truth = cohort["true_module"].values[analysis.marginal.genes.positions] > 0
    return [np.sum(called & ~truth) / max(called.sum(), 1), np.sum(called & truth) / max(truth.sum(), 1)]


def spline_of(age: Array) -> Array:
    """Return the columns that ``age:spline`` gives."""
    table = pd.DataFrame({"age": age, "y": np.cos(np.arange(len(age)))}, [f"s{at}" for at in range(len(age))])
    expression = pd.DataFrame(np.random.default_rng(0).normal(size=(2, len(age))), ["a", "b"], table.index)
    return afdask.read_cohort(expression, table, "y", "age:spline")["covariate_value"].values.T


CURVES: dict[str, Callable[[Array], Array]] = {
    "A parabola": lambda age: (age - 50) ** 2,
    "A rise that levels off": lambda age: np.tanh((age - 35) / 8),
    "Exponential growth": lambda age: np.exp(age / 12),
    "A straight line": lambda age: age,
}


def curved(shape: str, number: int, kinds: tuple[str, ...] = CONTINUOUS, size: int = 1, **keywords: Any) -> list[float]:
    random, subjects = np.random.default_rng(number), np.arange(200) // size if size > 1 else None
    age = random.uniform(20, 80, 200)
    curve = standard(CURVES[shape](age))
    expression = noise(random, (GENES, 200), subjects) + np.outer(random.normal(0, 0.7, GENES), curve)
    cohort = study(random, expression, curve, kinds, subjects)
    return [rate for columns in ([age], spline_of(age)) for rate in found(adjusted(cohort, *columns), **keywords)]


def treatments(cohort: xr.Dataset, batch: Array, random: np.random.Generator, **keywords: Any) -> list[float]:
    """Return `found` with no adjustment, the true batch, hidden factors and control genes, and the factors' number."""
    controls = random.permutation(cohort["gene"].values[cohort["true_module"].values == 0])[:CONTROLS]
    by_rule, by_controls = afdask.add_factors(cohort), afdask.add_factors(cohort, controls)
    cohorts = cohort, adjusted(cohort, *np.atleast_2d(batch)), by_rule, by_controls
    return [*(rate for each in cohorts for rate in found(each, **keywords)), by_rule.sizes["factor"]]


def simulated(
    number: int,
    kinds: tuple[str, ...] = CONTINUOUS,
    samples: int = SAMPLES,
    size: int = 1,
    touched: float = 1.0,
    module: float = 0.05,
    loadings: tuple[float, float] = (0, 0.5),
    **keywords: Any,
) -> list[float]:
    """Two batches, and five modules of 80 genes that are unrelated to the phenotypes."""
    random, subjects = np.random.default_rng(number), np.arange(samples) // size if size > 1 else None
    batch = standard(1.0 * (noise(random, (1, samples), subjects)[0] > 0))
    expression = noise(random, (GENES, samples), subjects)
    expression[:400] += np.repeat(noise(random, (5, samples), subjects), 80, axis=0)
    expression += np.outer(random.normal(*loadings, GENES) * (random.random(GENES) < touched), batch)
    return treatments(study(random, expression, batch, kinds, subjects, module), batch, random, **keywords)


def planted(expression: Array, number: int) -> list[float]:
    random = np.random.default_rng(number)
    batch = standard(1.0 * (random.random(expression.shape[1]) < 0.5))
    expression = expression + np.outer(random.normal(0, 0.5, len(expression)) * np.nanstd(expression, axis=1), batch)
    return treatments(study(random, expression, batch), batch, random)


def hidden(expression: Array, batch: Array, number: int) -> list[float]:
    random = np.random.default_rng(number)
    return treatments(study(random, expression, batch), batch, random)


def mixture(number: int) -> list[float]:
    """Five types of cell, each with its own fifth of the genes. The first type's share is the confounder."""
    random = np.random.default_rng(number)
    shares = standard(random.dirichlet(np.full(5, 3), SAMPLES).T)
    expression = random.normal(size=(GENES, SAMPLES)) + 0.7 * shares[np.arange(GENES) % 5]
    return treatments(study(random, expression, shares[0]), shares[:4], random)


def recovered(confounder: str, number: int) -> list[float]:
    """Return the adjusted Rand index of the planted modules: without the confounder, with it, and with the remedy."""
    random, clean = np.random.default_rng(number), planted_cohort(GENES, 279, 100, number, MIXED).compute()
    age = random.uniform(20, 80, 279)
    shared = standard((age - 50) ** 2 if confounder == "A curve" else 1.0 * (age > 50))
    cohort = clean.copy(deep=True)
    cohort["expression"] += np.outer(random.normal(0, 0.3, GENES), shared)
    cohort["phenotype_value"].values[:, 0] += 0.6 * shared
    recorded = cohort["covariate_value"].values.T
    remedied = adjusted(cohort, *recorded, *spline_of(age)) if confounder == "A curve" else afdask.add_factors(cohort)
    results = (afdask.bootstrap(each, afdask.associate(each, refine=False), 20) for each in (clean, cohort, remedied))
    return [
        adjusted_rand(clean["true_module"].values, afdask.find_modules(each)["module"].values, np.ones(GENES))
        for each in results
    ]


def cohorts(data: str) -> None:
    """Print what the rule adds to each real cohort as it is, and what that does to the findings."""
    heading("Cohort", "Factors' breadths", "Significant without", "With", "Notice")
    for name in COHORTS:
        try:
            both = (cohort := real_cohort(data, name)), afdask.add_factors(cohort)
        except afdask.InputError as error:
            print(f"| {name} | | | | {error} |")
            continue
        counts = [afdask.associate(each, refine=False)["significant"].sum().item() for each in both]
        print("", name, both[1]["factor_breadth"].values.round(2), *counts, both[1].notices[-1], "", sep=" | ")


def _large_block(batch: Array, random: np.random.Generator, genes: Array) -> Array:
    values = random.standard_normal((len(genes), len(batch)), np.float32)
    return values + np.outer(random.normal(0, 0.5, len(genes)), batch).astype(np.float32)


def large(folder: str, genes: int, samples: int) -> None:
    """Import a cohort with one batch, and find it on two workers of 1 GB."""
    import resource

    from distributed import Client

    random = np.random.default_rng(0)
    batch, names = standard(1.0 * (random.random(samples) < 0.5)), [f"s{at}" for at in range(samples)]
    lazy = simulated_expression(partial(_large_block, batch), genes, samples, 0).astype(np.float32)
    matrix = xr.DataArray(lazy, {"gene": [f"cg{at}" for at in range(genes)], "sample": names})
    table = pd.DataFrame({"y": 0.4 * batch + random.normal(size=samples)}, names)
    cohort = afdask.import_cohort(matrix, table, "y", out=f"{folder}/cohort.zarr", overwrite=True)
    with Client(n_workers=2, threads_per_worker=1, memory_limit="1GB", dashboard_address=None) as client:
        started, serial = time.perf_counter(), time.thread_time()
        scores = afdask.add_factors(cohort, store=folder)["covariate_value"].values
        seconds, serial = time.perf_counter() - started, time.thread_time() - serial
        peak = max(client.run(_peak_megabytes).values())
        used = sum(client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_utime).values())
    print(f"{seconds:.0f} s; processor time {used:.0f} s on workers and {serial:.1f} s in the caller; peak {peak} MB")
    print(f"Correlations of the factors with the batch: {np.abs(standard(scores.T) @ batch / samples).round(5)}")


def _peak_megabytes() -> int:
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 // 10**6


def main(name: str, *arguments: str) -> None:
    if name == "large":
        return large(arguments[0], *map(int, arguments[1:]))
    if name == "cohorts":
        return cohorts(arguments[0])
    cases: dict[str, Callable[[int], object]]
    columns = [
        f"{each}: {rate}" for each in ("None", "True batch", "Factors", "Controls") for rate in ("false", "found")
    ]
    columns.append("Factors added")
    repeated = {"kinds": tuple(kind for kind in MIXED if kind != "survival"), "size": 4}
    if name == "curves":
        columns = [f"{each}: {rate}" for each in ("age", "age:spline") for rate in ("false", "found")]
        cases = {shape: partial(curved, shape) for shape in CURVES} | {
            "A parabola; five types, with gaps": partial(curved, "A parabola", kinds=MIXED),
            "The same, with the Gaussian null": partial(curved, "A parabola", kinds=MIXED, null="gaussian"),
            "A parabola; 50 subjects of 4 samples": partial(curved, "A parabola", **repeated),
        }
    elif name == "batches":
        mouse, mirna = (real_cohort(arguments[0], each) for each in ("mouse-liver", "lung-mirna"))
        cases = {
            "Simulated": simulated,
            "Planted in the mouse cohort": partial(planted, mouse["expression"].values),
            "The microRNA cohort's protocol": partial(
                hidden, mirna["expression"].values, mirna["covariate_value"].values[:, -1]
            ),
            "Simulated; five types, with gaps": partial(simulated, kinds=MIXED),
            "The same, with the Gaussian null": partial(simulated, kinds=MIXED, null="gaussian"),
            "Simulated; 50 subjects of 4 samples": partial(simulated, samples=200, **repeated),
            "Simulated; all genes move one way": partial(simulated, loadings=(0.5, 0.15)),
            "No batch": partial(simulated, touched=0),
        }
    elif name == "limits":
        cases = {
            "A batch that touches half the genes": partial(simulated, touched=0.5),
            "A weak batch": partial(simulated, loadings=(0, 0.1)),
            "A mixture of five types of cell": mixture,
            "A module of 40% of the genes": partial(simulated, module=0.4),
        }
    else:
        columns = ["Without it", "With it", "With it and the remedy"]
        cases = {confounder: partial(recovered, confounder) for confounder in ("A curve", "A batch")}
    heading("Design", *columns)
    for title, case in cases.items():
        row(title, case, int(arguments[-1]) * (4 if "cohort" in title else 1))  # Real genes make noisier rates.
    return None


if __name__ == "__main__":
    main(*sys.argv[1:])
