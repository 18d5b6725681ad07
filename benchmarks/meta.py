"""The validation of meta-analyses: python -m benchmarks.meta DATA [level | estimated | tail | power | modules | real]

DATA is the folder of the real cohorts. `python -m benchmarks.meta_size` has the time and memory of a large one.
"""

import logging
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import afdask
from afdask.association.settings import Settings
from afdask.phenotypes.design import Design
from afdask.simulation.planted import planted_cohort
from benchmarks.cohorts import COHORTS, real_cohort

QUICK = {"permutations": 1, "refine": False}  # A site's z-scores do not depend on its own null.


def real_cohorts(data: str) -> dict[str, dict[str, xr.Dataset]]:
    mice, studies = Path(data, "mouse-liver"), pd.read_csv(Path(data, "colorectal/samples.tsv"), sep="\t")
    males = afdask.read_cohort(mice / "males.csv.gz", mice / "samples.csv", **COHORTS["mouse-liver"][2])

    def colorectal(own: pd.DataFrame) -> xr.Dataset:
        phenotypes = [name for name in ("study_condition", "age", "BMI") if own[name].count()]
        return afdask.read_cohort(Path(data, "colorectal/species.tsv.gz"), own, phenotypes, transform="inverse-normal")

    gut = real_cohort(data, "gut")
    is_even = pd.factorize(gut["subject"].values)[0] % 2 == 0
    return {
        "mice": {"female": real_cohort(data, "mouse-liver"), "male": males},
        "colorectal": {name: colorectal(own) for name, own in studies.groupby("studyID")},
        "halves of gut": {"even": gut.isel(sample=is_even), "odd": gut.isel(sample=~is_even)},
    }


def shuffled_result(cohort: xr.Dataset, random: np.random.Generator) -> xr.Dataset:
    """Test the cohort with its phenotypes and covariates given to other samples, or to other subjects."""
    order = Settings.of(cohort).scheme.shuffle(Design.of(cohort), random)
    moved = {name: cohort[name].variable[order] for name in ("phenotype_value", "event", "covariate_value")}
    return afdask.associate(cohort.assign(moved), **QUICK)


def print_levels(title: str, groups: dict[str, list[np.ndarray]]) -> None:
    """Each group has the p-values of its genes in every data set. Errors are standard errors over the data sets."""
    for name, found in groups.items():
        shares = np.array([[np.mean(own < level) for level in (0.05, 0.001)] for own in found])
        (usual, tail), errors = shares.mean(axis=0), shares.std(axis=0, ddof=1) / np.sqrt(len(shares))
        cells = f"{usual:.3f} ± {errors[0]:.3f} | {tail * 1000:.2f} ± {errors[1] * 1000:.2f}"
        print(f"| {title} | {name} | {len(found)} | {cells} |", flush=True)


def level(data: str, shuffles: int = 150, *names: str) -> None:
    """In each shuffle, the first cohort loses a random third of its genes."""
    print("\n| Cohorts | Genes | Shuffles | Share at 0.05 | Times nominal at 0.001 |\n|---|---|---|---|---|")
    for title, cohorts in real_cohorts(data).items():
        random, groups = np.random.default_rng(0), defaultdict(list)
        for seed in range(int(shuffles) if title in (names or [title]) else 0):
            first, *others = (shuffled_result(cohort, random) for cohort in cohorts.values())
            first = first.isel(gene=random.random(first.sizes["gene"]) > 1 / 3)
            result = afdask.meta_analyse([first, *others], permutations=10, seed=seed, replicates=0, refine=False)
            has = result["cohort_zscore"].notnull().any("phenotype").sum("cohort").values
            groups["In every cohort"].append(result["pvalue"].values[has == len(cohorts)])
            groups["Lacking in some"].append(result["pvalue"].values[has < len(cohorts)])
        print_levels(title, groups)


def estimated(data: str, shuffles: int = 100) -> None:
    """A fifth of the genes get z-scores of about 3 in a pattern. The level is that of the other genes."""
    mice, random, groups = real_cohorts(data)["mice"], np.random.default_rng(0), defaultdict(list)
    patterns = {"all rising": [[1, 1, 1, 1, 1]], "against the correlation": [[1, -1, 1, -1, 0], [0, 1, 0, -1, 1]]}
    for seed in range(int(shuffles)):
        results = [shuffled_result(cohort, random) for cohort in mice.values()]
        tables = [own["zscore"].to_pandas() for own in xr.align(*results, exclude=set(results[0].dims) - {"gene"})]
        is_null = random.random(len(tables[0])) > 0.2
        for name, offered in patterns.items():
            signal = random.choice(offered, len(is_null)) * (random.uniform(1, 5, len(is_null)) * ~is_null)[:, None]
            scores = [afdask.read_scores(table + signal, samples=130) for table in tables]
            result = afdask.meta_analyse(scores, permutations=10, seed=seed, replicates=0, refine=False)
            groups[f"Estimated, a fifth associated, {name}"].append(result["pvalue"].values[is_null])
    print_levels("mice", groups)


def tail(_: str, features: int = 2_000_000) -> None:
    """Normal z-scores, of two cohorts with correlations of 0.8 and 0. Half of the features lack the second."""
    random, features, scores = np.random.default_rng(0), int(features), []
    for correlation, count in ((0.8, features), (0.0, features // 2)):
        matrix = correlation + (1 - correlation) * np.eye(5)
        table = pd.DataFrame(random.multivariate_normal(np.zeros(5), matrix, count), columns=list("abcde"))
        scores.append(afdask.read_scores(table, correlation=matrix, samples=100))
    pvalue = afdask.meta_analyse(scores, replicates=0)["pvalue"].values
    for name, own in {"both": pvalue[: features // 2], "one": pvalue[features // 2 :]}.items():
        counts = (f"{np.sum(own < at):,} of {at * len(own):,.0f} at {at:g}" for at in (0.05, 1e-3, 1e-4, 1e-5))
        print(f"In {name}: {'; '.join(counts)}")


def split_cohorts(count: int, signal: float, samples: int) -> Iterator[tuple[xr.Dataset, list[xr.Dataset]]]:
    """Yield planted cohorts, each with its thirds. Noise is added until the `signal` is this share of what it was."""
    for seed in range(count):
        cohort = planted_cohort(3000, samples, 100, seed)
        noise = np.random.default_rng(seed).normal(size=cohort["expression"].shape) * np.sqrt((signal**-2 - 1) / 2)
        cohort["expression"] = cohort["expression"] + noise
        thirds = [cohort.isel(sample=slice(start, None, 3)) for start in range(3)]
        yield cohort, [afdask.associate(third, **QUICK) for third in thirds]


def power(_: str, count: int = 10) -> None:
    print(
        "\n| Samples | Signal | Power, pooled | Power, meta-analysis | False share of the latter |\n" + "|---" * 5 + "|"
    )
    for samples, signal in ((150, 0.7), (300, 0.45), (600, 0.35)):
        found = []
        for cohort, results in split_cohorts(int(count), signal, samples):
            is_true = cohort["true_module"].values > 0
            pooled, meta = afdask.associate(cohort, refine=False), afdask.meta_analyse(results, replicates=0)
            calls = [own["significant"].values for own in (pooled, meta)]
            found.append([calls[0][is_true].mean(), calls[1][is_true].mean(), np.mean(~is_true[calls[1]])])
        print(f"| {samples} | {signal} | {' | '.join(f'{mean:.3f}' for mean in np.mean(found, axis=0))} |", flush=True)


def recovery(result: xr.Dataset, truth: np.ndarray) -> float:
    """The mean, over the planted modules, of the best Jaccard index with a module that was found."""
    module = afdask.find_modules(result)["module"].values
    table = pd.crosstab(truth, module)
    jaccard = table / (np.add.outer(table.sum(axis=1).values, table.sum(axis=0).values) - table)
    return float(jaccard.drop(index=0).drop(columns=0).max(axis=1).fillna(0).mean())


def modules(_: str, count: int = 5) -> None:
    print("\n| Samples | Signal | Recovery, pooled | Recovery, meta-analysis |\n|---|---|---|---|")
    for samples, signal in ((300, 1.0), (300, 0.6), (300, 0.45)):
        found = []
        for cohort, results in split_cohorts(int(count), signal, samples):
            pooled = afdask.bootstrap(cohort, afdask.associate(cohort, refine=False))
            found.append(
                [recovery(own, cohort["true_module"].values) for own in (pooled, afdask.meta_analyse(results))]
            )
        print(f"| {samples} | {signal} | {' | '.join(f'{mean:.3f}' for mean in np.mean(found, axis=0))} |", flush=True)


def real(data: str) -> None:
    for title, cohorts in list(real_cohorts(data).items())[:2]:
        results = {name: afdask.associate(cohort) for name, cohort in cohorts.items()}
        print(f"\n{title}:", {name: int(own["significant"].sum()) for name, own in results.items()})
        result = afdask.find_modules(afdask.meta_analyse(results))
        print(afdask.summary(result), afdask.to_frame(result).iloc[:6, :3], sep="\n")
        table = afdask.replication(*list(results.values())[:2])
        print(f"Of {table['pvalue'].count():,} tested in the second cohort, {table['replicated'].sum():,} replicate.")


def main(data: str, part: str = "", *sizes: str) -> None:
    logging.getLogger("afdask").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", afdask.AfdaskWarning)
    parts = {each.__name__: each for each in (level, estimated, tail, power, modules, real)}
    for function in [parts[part]] if part else parts.values():
        function(data, *sizes)


if __name__ == "__main__":
    main(*sys.argv[1:])
