"""The checks' false alarms, detections and cost: python -m benchmarks.checks [sound|faults|cost] [--data FOLDER]

Every study is drawn at random: its size, its columns and their distributions, and its signal. `--data` is the folder of
the real cohorts, whose expression then serves too, with phenotypes and columns that are drawn as for the others.
"""

import argparse
import logging
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import afdask
from afdask.checks import review
from afdask.checks.findings import Review
from afdask.cohort import checked
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.fits import fit_phenotypes
from afdask.simulation.planted import planted_cohort
from benchmarks.cohorts import real_cohort
from benchmarks.replay import recorded

Random = np.random.Generator

# Each turns standard normal values into a column such as sample tables have.
SHAPES: dict[str, Callable[[Random, np.ndarray], np.ndarray]] = {
    "normal": lambda _, z: z.round(3),
    "age": lambda _, z: (55 + 12 * z).round().clip(18),
    "uniform": lambda _, z: (20 + 60 / (1 + np.exp(-1.7 * z))).round(1),
    "bmi": lambda _, z: (26 * np.exp(0.18 * z)).round(1),
    "lognormal": lambda random, z: (3 * np.exp(random.uniform(0.5, 1.5) * z)).round(2),
    "standardised lognormal": lambda _, z: ((np.exp(z) - 1.65) / 2.16).round(3),
    "left-skewed": lambda _, z: (100 - 3 * np.exp(-0.6 * z)).round(),
    "heavy-tailed": lambda random, z: (z / np.sqrt(random.chisquare(5, len(z)) / 5)).round(2),
    "mostly zero": lambda _, z: np.where(z > 0.2, 10 * np.exp(z), 0).round(1),
    "count": lambda random, z: random.poisson(random.uniform(0.5, 5) * np.exp(0.8 * z)),
    "score": lambda _, z: np.digitize(z, [-1, 0, 0.7, 1.4]) + 1,
    "binary": lambda random, z: (z > np.quantile(z, random.uniform(0.3, 0.8))).astype(int),
}
SKEWED = ("lognormal", "standardised lognormal", "mostly zero", "count")


@dataclass
class Drawn:
    """A study before it is read. The phenotypes follow `latent`, and so do the first of the genes."""

    random: Random
    matrix: np.ndarray
    table: pd.DataFrame
    latent: np.ndarray
    options: dict[str, Any] = field(default_factory=dict)

    def cohort(self) -> Any:
        genes = [f"g{at}" for at in range(len(self.matrix))]
        names = [f"s{at}" for at in range(len(self.table))]
        return afdask.read_cohort(pd.DataFrame(self.matrix, genes, names), self.table.set_axis(names), **self.options)

    def review(self) -> Review:
        return Review.recorded(self.cohort().attrs)

    def confound(self, values: np.ndarray, strength: float = 0.8) -> None:
        """Make nearly all genes, and a further phenotype, follow these values."""
        values = (values - values.mean()) / values.std()
        self.matrix += (
            strength * self.matrix.std(axis=1)[:, None] * self.random.normal(size=(len(self.matrix), 1)) * values
        )
        self.table["y"] = 0.7 * values + self.random.normal(size=len(values))
        self.options["phenotypes"].append("y")


def column(random: Random, z: np.ndarray, shapes: tuple[str, ...] = tuple(SHAPES)) -> np.ndarray:
    return SHAPES[random.choice(shapes)](random, z)


def sound(
    random: Random,
    sizes: tuple[int, ...] = (24, 36, 60, 100, 200, 400),
    share: float | None = None,
    noise: np.ndarray | None = None,
    is_skewed: bool = False,
) -> Drawn:
    """Return a study with one to five phenotypes, up to three covariates, and a dozen unrelated columns."""
    if noise is None:
        noise = random.normal(size=(random.choice([40, 200, 1000]), random.choice(sizes)))
        modules = random.normal(size=(6, noise.shape[1]))  # Genes that go together, and follow no phenotype.
        noise += random.uniform(0, 1, (len(noise), 1)) * modules[random.integers(6, size=len(noise))]
    (genes, samples), latent = noise.shape, random.normal(size=noise.shape[1])
    spread = np.nanstd(noise, axis=1)[:, None]
    table, moved = (
        pd.DataFrame(index=range(samples)),
        round(genes * (random.choice([0, 0.05, 0.2]) if share is None else share)),
    )
    signal, shared = np.zeros(noise.shape), np.zeros(samples)
    signal[:moved] = random.choice([-1, 1], (moved, 1)) * random.uniform(0.5, 1.5, (moved, 1)) * latent
    covariates = [f"z{at}" for at in range(3 if is_skewed else random.integers(4))]
    for name in covariates:
        table[name] = column(random, random.normal(size=samples), SKEWED if is_skewed else tuple(SHAPES))
        own = np.nan_to_num((table[name] - table[name].mean()).to_numpy() / table[name].std())
        signal, shared = signal + 0.3 * random.normal(size=(genes, 1)) * own, shared + 0.2 * own
    phenotypes = [f"y{at}" for at in range(random.integers(1, 6))]
    for name in phenotypes:
        values = column(random, 0.8 * latent + shared + 0.55 * random.normal(size=samples))
        table[name] = np.where(random.random(samples) < random.choice([0, 0.1]), np.nan, values)
    for at in range(9):
        table[f"other{at}"] = column(random, random.normal(size=samples))
    table["plate"] = random.integers(1, 7, samples)
    table["site"], table["operator"] = (random.choice(list(names), samples) for names in ("ABC", "ABCDEFGH"))
    return Drawn(
        random, noise + spread * signal + 8, table, latent, {"phenotypes": phenotypes, "covariates": covariates}
    )


def counts(random: Random) -> Drawn:
    study = sound(random)
    (genes, samples), study.options["transform"] = study.matrix.shape, "counts"
    means = np.exp(0.4 * (study.matrix - 8) + random.normal(4.5, 1.5, (genes, 1)) + random.normal(0, 0.6, samples))
    study.matrix = random.poisson(means)
    return study


def logged_counts(random: Random) -> Drawn:
    study = sound(random)
    means = np.exp(0.4 * (study.matrix - 8) + random.normal(2, 2, (len(study.matrix), 1)))
    study.matrix = np.log2(1 + random.poisson(means))
    return study


def intensities(random: Random) -> Drawn:
    study = sound(random)
    study.matrix = (2 ** (study.matrix / 2 + random.normal(16, 2, (len(study.matrix), 1)))).round()
    study.matrix[random.random(study.matrix.shape) < 0.05], study.options["transform"] = 0, "intensity"
    return study


def abundances(random: Random) -> Drawn:
    study = sound(random)
    amounts = np.exp(study.matrix) * (study.matrix > random.normal(8, 0.8, (len(study.matrix), 1)))
    study.matrix, study.options["transform"] = amounts / amounts.sum(axis=0).clip(1), "inverse-normal"
    return study


def survival(random: Random) -> Drawn:
    study = sound(random)
    death, leaving = random.exponential(np.exp(-0.7 * study.latent)), random.exponential(1.5, len(study.latent))
    days = np.ceil(700 * np.minimum(death, leaving))
    study.table["days"], study.table["dead"] = (
        np.where(random.random(len(days)) < 0.1, np.nan, days),
        1 * (death < leaving),
    )
    study.options["phenotypes"].append("days+dead:survival")
    return study


def subjects(random: Random) -> Drawn:
    study = sound(random, (24, 36, 60, 100))
    rows = np.repeat(np.arange(len(study.table)), random.integers(1, 6, len(study.table)))
    study.matrix = study.matrix[:, rows] + random.uniform(0.3, 1.5) * random.normal(size=(len(study.matrix), len(rows)))
    study.table, study.options["subject"] = study.table.iloc[rows].assign(patient=rows), "patient"
    return study


@cache
def real_expression(data: str, name: str) -> np.ndarray:
    return real_cohort(data, name)["expression"].values


def on_real_expression(data: str, name: str, random: Random) -> Drawn:
    values = real_expression(data, name)
    samples = random.permutation(values.shape[1])[: random.choice([40, 100, 250])]
    return sound(random, noise=values[random.permutation(len(values))[:1000]][:, samples])


SOUND: dict[str, Callable[[Random], Drawn]] = {
    "Up to 20% of the genes associated": sound,
    "30% of the genes strongly associated": partial(sound, share=0.3),
    "The same, with three skewed covariates": partial(sound, share=0.3, is_skewed=True),
    "Half of the genes strongly associated": partial(sound, share=0.5),
    "12 to 20 samples": partial(sound, sizes=(12, 16, 20)),
    "1,500 samples": partial(sound, sizes=(1500,)),
    "Survival": survival,
    "Declared subjects": subjects,
    "Read counts": counts,
    "Logarithms of counts, with zeros": logged_counts,
    "Intensities with zeros": intensities,
    "Sparse abundances": abundances,
}


def code_in_a_column(study: Drawn) -> None:
    shape, code = [
        *(("age", 999), ("age", -1), ("bmi", 99), ("bmi", 0), ("bmi", 273.4), ("normal", -9), ("normal", 23.7)),
        *(("uniform", -7), ("uniform", 640), ("lognormal", 9999), ("score", 9), ("binary", 9), ("count", -1)),
    ][study.random.integers(13)]
    values = SHAPES[shape](study.random, study.random.normal(size=len(study.table))).astype(float)
    values[: study.random.integers(1, 4)] = code
    study.table["x"] = values
    study.options[study.random.choice(["phenotypes", "covariates"])].append("x")


def code_in_the_matrix(study: Drawn) -> None:
    code, share = study.random.choice([0, -1, 99, -999]), study.random.choice([0.01, 0.05, 0.2])
    study.matrix[study.random.random(study.matrix.shape) < share] = code


def batch(role: str, study: Drawn) -> None:
    levels = study.random.integers(4, 9)
    study.table["run"] = numbers = 1 + np.arange(len(study.table)) % levels
    study.confound(study.random.permutation(levels)[numbers - 1] + levels * (numbers % 2))
    study.options["covariates"] += ["run"] * (role == "covariate")


def curve(study: Drawn) -> None:
    study.table["age"] = ages = study.random.uniform(20, 80, len(study.table)).round()
    study.confound((ages - study.random.uniform(40, 60)) ** 2)
    study.options["covariates"].append("age")


def copies(study: Drawn) -> None:
    rows = np.append(every := np.arange(len(study.table)), every[: study.random.choice([1, 5, len(every)])])
    noise = study.random.normal(size=(len(study.matrix), len(rows))) * study.random.uniform(0, 0.4)
    study.matrix, study.table = study.matrix[:, rows] + noise, study.table.iloc[rows]


def failed_library(study: Drawn) -> None:
    depths = np.exp(study.random.normal(0, 0.5, len(study.table)))
    depths[0], study.options["transform"] = 10 ** -study.random.uniform(1.7, 3), "counts"
    study.matrix = study.random.poisson(np.exp(0.4 * study.matrix + 3) * depths)


FAULTS: dict[str, tuple[Callable[[Drawn], None], str]] = {
    "A code or typing error in a column": (code_in_a_column, "far_values"),
    "A code in the matrix": (code_in_the_matrix, "matrix_codes"),
    "A failed library": (failed_library, "failed_samples"),
    "Near-copies": (copies, "near_copies"),
    "Numbered batches as a slope": (partial(batch, "covariate"), "covariate_shapes"),
    "A covariate that bends": (curve, "covariate_shapes"),
    "A batch in an unused column": (partial(batch, "unused"), "unused_columns"),
    "An unrecorded batch": (lambda study: study.confound(study.random.normal(size=len(study.table))), "hidden_factor"),
}


def reviews(make: Callable[[Random], Drawn], count: int, seed: int) -> list[Review]:
    """Return the reviews of so many studies. One that is refused, as for a constant phenotype, is drawn again."""
    random, found = np.random.default_rng(seed), []
    while len(found) < count:
        try:
            found.append(make(random).review())
        except afdask.InputError:
            continue
    return found


def false_alarms(data: str | None, count: int, seed: int) -> None:
    kinds = dict(SOUND)
    for name in ("breast", "mouse-liver", "methylation", "lung-mirna") if data else ():
        kinds[f"The expression of {name}"] = partial(on_real_expression, data, name)
    print("| Sound study | With a warning | From |\n|---|---|---|")
    alarms = []
    for number, (name, make) in enumerate(kinds.items()):
        found = reviews(make, count, seed + number)
        alarms += [bool(each.warnings) for each in found]
        causes = Counter(finding.check for each in found for finding in each.warnings)
        print(f"| {name} | {np.mean(alarms[-count:]):.1%} | {dict(causes.most_common())} |", flush=True)
    print(f"| All {len(alarms):,} | {np.mean(alarms):.1%} | |")


def detections(count: int, seed: int) -> None:
    print("| Fault | Found by its own check | Any warning |\n|---|---|---|")
    for number, (name, (spoil, check)) in enumerate(FAULTS.items()):

        def make(random: Random, spoil: Callable[[Drawn], None] = spoil) -> Drawn:
            spoil(study := sound(random, (60, 100, 200, 400)))
            return study

        found = [{finding.check for finding in each.warnings} for each in reviews(make, count, seed + number)]
        print(f"| {name} | {np.mean([check in own for own in found]):.0%} | {np.mean(list(map(bool, found))):.0%} |")


def planted_reader(genes: int, samples: int, columns: int) -> Callable[[], Any]:
    """Return a function that reads a planted cohort from frames, with so many unused `columns`."""
    random, planted = np.random.default_rng(0), planted_cohort(genes, samples, min(1100, genes // 14))
    table = planted["phenotype_value"].to_pandas().join(planted["covariate_value"].to_pandas())
    others = {f"other{at}": column(random, random.normal(size=samples)) for at in range(columns)}
    others |= {name: random.choice(list("ABCDEF"), samples) for name in list(others)[::4]}
    table = table.join(pd.DataFrame(others, table.index))
    return partial(afdask.read_cohort, planted["expression"], table, "y1,y2,y3,y4,y5", "age,sex,bmi")


def cost(study: tuple[int, int, int] | str, replicates: int) -> None:
    """Time a job to the report on one core, and within it the checks and the reading of unused columns.

    The `study` is the arguments of `planted_reader`, or the folder that has the breast cohort. Call this in a fresh
    process, since the job's time includes its imports.
    """
    imports, spent = time.process_time(), []
    read = partial(real_cohort, study, "breast") if isinstance(study, str) else planted_reader(*study)
    quieten()

    def timed(function: Callable[..., Any], *arguments: Any) -> Any:
        start, found = time.process_time(), function(*arguments)
        spent.append(time.process_time() - start)
        return found

    with (
        tempfile.TemporaryDirectory() as out,
        mock.patch.object(review, "_review", partial(timed, review._review)),
        mock.patch.object(review, "_is_current", partial(timed, review._is_current)),
        mock.patch.object(checked, "unused_columns", partial(timed, checked.unused_columns)),
        recorded(1) as job,
    ):
        # Every job starts Numba. With a survival phenotype, the checks would merely be the first to do so.
        fit_phenotypes(Design.of(planted_cohort(1, 50, 0, types=["survival"])))
        cohort = read()
        if replicates:
            afdask.run(cohort, out, bootstraps=replicates)
    seconds, sizes = imports + job.processor_seconds, cohort.sizes
    whole = f"{seconds:.1f} s | {sum(spent) / seconds:.1%}" if replicates else "not run |"
    print(f"| {sizes['gene']:,} × {sizes['sample']:,} | {sizes.get('unused', 0)} | {sum(spent):.2f} s | {whole} |")


def quieten() -> None:
    logging.getLogger("afdask").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", afdask.AfdaskWarning)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["sound", "faults", "cost"])
    parser.add_argument("--data")
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--seed", type=int, default=2000)
    given = parser.parse_args()
    quieten()
    if "sound" in given.parts:
        false_alarms(given.data, given.studies, given.seed)
    if "faults" in given.parts:
        detections(given.studies // 2, given.seed)
    if "cost" in given.parts:
        print("| Genes × samples | Unused columns | The checks | The whole job | Share |\n|---|---|---|---|---|")
        studies = [(15_966, 279, 12), (2000, 279, 300), (500, 50_000, 300), *([given.data] if given.data else [])]
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:
            list(fresh.map(cost, [*studies, (1_000_000, 1000, 12)], [50] * len(studies) + [0]))


if __name__ == "__main__":
    main()
