"""Several samples from one subject: levels on the gut cohort and on simulated designs, and power beside MixedLM.

python -m benchmarks.subjects gut DATA [DATASETS]
python -m benchmarks.subjects designs [DATASETS]
python -m benchmarks.subjects power [DATASETS]
python -m benchmarks.subjects within [DATASETS]
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from afdask.association.method import afp
from afdask.cohort.assemble import assemble_cohort
from afdask.phenotypes.types.families import family
from afdask.schema import Array, text_array, variables
from benchmarks.cohorts import real_cohort
from benchmarks.tables import heading, inline, row

GUT_NULLS = (
    "One Gaussian value a subject",
    "Drifting, AR(1) at 0.8",
    "Real trajectories, swapped",
    "A rare, lasting binary state",
)
# Subjects, and the fewest and most samples of each.
DESIGNS = {
    "30 × 2 to 8": (30, 2, 8),
    "30 pairs": (30, 2, 2),
    "100 × 1 to 10": (100, 1, 10),
    "500 × 1 to 4": (500, 1, 4),
}
# The share of the phenotype's variance that lies between subjects, and whether genes follow that part alone.
WITHIN = {
    "Varies within subjects alone": (0.0, False),
    "Half of its variance between subjects": (0.5, False),
    "Half between, and only those levels are linked": (0.5, True),
    "A quarter between, and only those levels are linked": (0.25, True),
    "A tenth between, and only those levels are linked": (0.1, True),
}
_COLUMNS = ("At 0.05", "At 0.001, times", "Marginal at 0.05", "At 0.001, times", "Most drifting tenth at 0.01, times")


def subject_cohort(expression: Array, subjects: Array, values: Array, types: list[str], **more: Array) -> xr.Dataset:
    labels = {"genes": range(len(expression)), "samples": range(len(subjects)), "phenotypes": range(len(types))}
    names = range(more["covariates"].shape[1]) if "covariates" in more else ()
    cohort = assemble_cohort(expression, **labels, types=types, values=values, covariate_names=names, **more)
    return cohort.assign(variables(subject=text_array(subjects)))


def drifting(random: np.random.Generator, subjects: Array, memory: Array | float, count: int = 1) -> Array:
    """(count, samples) of unit variance. Each value keeps this share of the subject's one before."""
    values, latest = random.normal(size=(count, len(subjects))), {}
    for sample, subject in enumerate(subjects):
        if subject in latest:
            values[:, sample] = memory * values[:, latest[subject]] + np.sqrt(1 - memory**2) * values[:, sample]
        latest[subject] = sample
    return values


def rates(cohort: xr.Dataset, worst: Array, seed: int, permutations: int) -> list[float]:
    analysis = inline(cohort, permutations=permutations, seed=seed, refine=False)
    pvalue, marginal = afp(analysis).pvalue, np.exp(-analysis.marginal_evidence)
    levels = [rate for each in (pvalue, marginal) for rate in (np.mean(each < 0.05), 1e3 * np.mean(each < 1e-3))]
    return [*levels, 100 * np.mean(pvalue[worst[analysis.marginal.genes.positions]] < 0.01)]


def gut_rates(gut: xr.Dataset, null: str, seed: int) -> list[float]:
    random, subjects = np.random.default_rng([GUT_NULLS.index(null), seed]), pd.factorize(gut["subject"].values)[0]
    count, expression = subjects.max() + 1, gut["expression"].values
    if null == GUT_NULLS[0]:
        values = random.normal(size=count)[subjects]
    elif null == GUT_NULLS[2]:
        values, real = np.full(len(subjects), np.nan), gut["phenotype_value"].values[:, 0]
        order = random.permutation(count)
        for own, other in zip(order, np.roll(order, 1), strict=True):
            given, places = real[subjects == other], np.flatnonzero(subjects == own)
            values[places[: len(given)]] = given[: len(places)]
    else:
        values = drifting(random, subjects, 0.8)[0]
    kind = "binary" if null == GUT_NULLS[3] else "continuous"
    values = 1.0 * (values > 1.28) if kind == "binary" else values
    within = expression - pd.DataFrame(expression.T).groupby(subjects).transform("mean").to_numpy().T
    memory = (within[:, 1:] * within[:, :-1]).sum(axis=1) / np.square(within).sum(axis=1)
    cohort = subject_cohort(expression, subjects, values[:, None], [kind], covariates=gut["covariate_value"].values)
    return rates(cohort, memory >= np.quantile(memory, 0.9), seed, 200)


def simulated(design: str, seed: int, genes: int = 500) -> tuple[xr.Dataset, Array]:
    """Unrelated genes and phenotypes of every type: some constant within subjects, some drifting, and with gaps."""
    count, fewest, most = DESIGNS[design]
    random = np.random.default_rng([count, most, seed])
    subjects = np.repeat(np.arange(count), random.integers(fewest, most + 1, count))
    memory, share = random.uniform(0, 0.9, (2, genes, 1))
    expression = np.sqrt(share) * random.normal(size=(genes, count))[:, subjects]
    expression += np.sqrt(1 - share) * drifting(random, subjects, memory[:, 0], genes)
    covariates = np.column_stack([random.normal(size=count)[subjects], random.normal(size=len(subjects))])
    expression += random.normal(size=(genes, 2)) @ covariates.T
    moving = [
        family(kind).simulate(random, drifting(random, subjects, 0.7)[0])
        for kind in ("continuous", "binary", "count", "ordinal")
    ]
    if design.endswith("pairs"):
        moving[1] = np.arange(len(subjects)) % 2 * 1.0, moving[1][1]
    fixed = [
        np.array(family(kind).simulate(random, random.normal(size=count)))[:, subjects]
        for kind in ("continuous", "survival")
    ]
    values, events = np.transpose([*moving, *fixed], (1, 2, 0))
    values[random.random(len(values)) < 0.15, 0] = np.nan
    types = ["continuous", "binary", "count", "ordinal", "continuous", "survival"]
    cohort = subject_cohort(expression, subjects, values, types, events=events, covariates=covariates)
    return cohort, memory[:, 0] >= 0.81


def design_rates(design: str, seed: int) -> list[float]:
    return rates(*simulated(design, seed), seed, 100)


def powers(design: str, between: float, seed: int, signals: int = 20) -> list[float]:
    """At 0.05, where a random intercept is the truth. The phenotype has this share of its variance `between`."""
    from statsmodels.regression.mixed_linear_model import MixedLM

    count, fewest, most = DESIGNS[design]
    random = np.random.default_rng([count, most, seed])
    subjects = np.repeat(np.arange(count), random.integers(fewest, most + 1, count))

    def clustered(share: float, rows: int) -> Array:
        parts = random.normal(size=(rows, count))[:, subjects], random.normal(size=(rows, len(subjects)))
        return np.sqrt(share) * parts[0] + np.sqrt(1 - share) * parts[1]

    values, expression = clustered(between, 1)[0], clustered(0.5, 5 * signals)
    expression[:signals] += 2.3 / np.sqrt(count * 1.3 if between == 1 else len(subjects)) * values
    pvalue = afp(
        inline(subject_cohort(expression, subjects, values[:, None], ["continuous"]), seed=seed, refine=False)
    ).pvalue

    def mixed(response: Array, predictor: Array) -> bool:
        with warnings.catch_warnings(action="ignore"):
            fit = MixedLM(response, np.column_stack([np.ones(len(values)), predictor]), subjects).fit()
        return fit.pvalues[1] < 0.05

    own = np.mean(pvalue[:signals] < 0.05)
    forward = np.nan if between == 1 else np.mean([mixed(values, gene) for gene in expression[:signals]])
    return [own, own - forward, own - np.mean([mixed(gene, values) for gene in expression[:signals]])]


def within_rates(design: str, seed: int, signals: int = 50) -> list[float]:
    """Return the default's power at 0.05, its gain over the plain tests, and its level at 0.05 and at 0.001.

    There are 30 subjects of 4 samples, and the genes have 60% of their variance between subjects.
    """
    (between, of_levels), random = WITHIN[design], np.random.default_rng([list(WITHIN).index(design), seed])
    subjects = np.repeat(np.arange(30), 4)
    levels, own = random.normal(size=(501, 30))[:, subjects], random.normal(size=(501, 120))
    values = np.sqrt(between) * levels[0] + np.sqrt(1 - between) * own[0]
    expression = np.sqrt(0.6) * levels[1:] + np.sqrt(0.4) * own[1:]
    expression[:signals] += 0.8 * levels[0] if of_levels else 0.22 * values
    cohort = subject_cohort(expression, subjects, values[:, None], ["continuous"])
    default, plain = (afp(inline(cohort, seed=seed, refine=False, robust=each)).pvalue for each in (True, False))
    power, null = np.mean(default[:signals] < 0.05), default[signals:]
    return [power, power - np.mean(plain[:signals] < 0.05), np.mean(null < 0.05), 1e3 * np.mean(null < 1e-3)]


def main(which: str, *arguments: str) -> None:
    if which == "gut":
        heading("Unrelated phenotype", *_COLUMNS)
        gut = real_cohort(arguments[0], "gut")
        for null in GUT_NULLS:
            row(null, partial(gut_rates, gut, null), int(*arguments[1:] or [1000]))
    elif which == "designs":
        heading("Subjects × samples", *_COLUMNS)
        for design in DESIGNS:
            row(design, partial(design_rates, design), int(*arguments or [150]))
    elif which == "within":
        heading("Phenotype", "Power", "Less the plain tests'", "At 0.05", "At 0.001, times")
        for design in WITHIN:
            row(design, partial(within_rates, design), int(*arguments or [100]))
    else:
        heading("Design and phenotype", "Power", "Less MixedLM's of the phenotype", "Less MixedLM's of the gene")
        for design in list(DESIGNS)[:3]:
            for between, words in (
                (0.0, "varies within subjects alone"),
                (0.5, "varies within and between"),
                (1.0, "constant within subjects"),
            ):
                row(f"{design}, {words}", partial(powers, design, between), int(*arguments or [20]))


if __name__ == "__main__":
    main(*sys.argv[1:])
