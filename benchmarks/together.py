"""The remedies together: each sample model with every type of phenotype, gaps, a spline and hidden factors.

python -m benchmarks.together levels DATASETS
python -m benchmarks.together modules DATASETS
"""

import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

import afdask
from afdask.association.analysis import Analysis
from afdask.association.method import afp
from afdask.association.multiple import qvalues
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.effects import slope_weights
from afdask.phenotypes.types.families import family
from afdask.schema import Array, variables
from benchmarks.confounding import noise, standard
from benchmarks.modules import recovery
from benchmarks.tables import heading, inline, row

# Subjects, and the samples of each.
SIZES = {"unequal spread": (120, 1), "moderated": (19, 1), "weighted subjects": (50, 3), "moderated subjects": (19, 3)}
# Each list gives four phenotypes.
PHENOTYPES = (
    ["continuous", "count:count", "group:category=a"],
    ["binary", "ordinal:ordinal", "time+event:survival", "entry+exit+died:survival"],
)
TYPES = ("Continuous", "Count", "Category", "Category", "Binary", "Ordinal", "Survival", "Delayed entry")
# Rows are the planted modules, and columns the phenotypes that their genes follow.
PATTERNS = np.array([[1, 0, 0, 0], [0, -1, 1, 0], [0, 0, 0, 1]])
GENES, MODULE = 800, 30
_MOST_REFUSALS = 200


@dataclass(frozen=True)
class Study:
    model: str
    has_gaps: bool = True
    has_curve: bool = True
    has_batch: bool = True
    null: str = "permutation"

    def __str__(self) -> str:
        extras = {"gaps": self.has_gaps, "spline": self.has_curve, "factors": self.has_batch}
        return ", ".join([self.model, *filter(extras.get, extras), *[self.null] * (self.null == "gaussian")])


# A small study's null is Gaussian anyway, and that of many subjects cannot be.
STUDIES = [
    Study(model, *extras, null)
    for model, null in [*product(SIZES, ["permutation"]), ("unequal spread", "gaussian")]
    for extras in product((False, True), repeat=3)
]


def sample_table(random: np.random.Generator, latent: Array, subjects: Array, has_gaps: bool) -> pd.DataFrame:
    """Return a column for each type, from `latent` (7, n). Groups and survival have one value for each subject."""
    columns = {
        kind: family(kind).simulate(random, own)[0]
        for kind, own in zip(("continuous", "count", "binary", "ordinal"), latent, strict=False)
    }
    group, hazard, late_hazard = pd.DataFrame(latent[4:].T).groupby(subjects).mean().to_numpy().T
    entry = random.uniform(0, 500, len(group)).round()
    (time, event), (wait, died) = (family("survival").simulate(random, own) for own in (hazard, late_hazard))
    lasting = {"group": np.array(pd.qcut(group, 3, list("bac"))), "time": time, "event": event}
    lasting |= {"entry": entry, "exit": entry + wait, "died": died}
    table = pd.DataFrame(columns | {name: own[subjects] for name, own in lasting.items()})
    gappy = ["continuous", "count", "group", "binary", "ordinal", "time", "exit"]
    table[gappy] = table[gappy].mask(random.random((len(table), len(gappy))) < 0.1 * has_gaps)
    return table


def cohort_of(study: Study, phenotypes: list[str], random: np.random.Generator) -> xr.Dataset:
    """Age and any batch confound the genes with every phenotype. The first genes form the modules."""
    units, size = SIZES[study.model]
    subjects = np.repeat(np.arange(units), size)
    grouping, samples = subjects if size > 1 else None, len(subjects)
    age = random.uniform(20, 80, units)[subjects]
    batch = standard(1.0 * (standard(noise(random, (1, samples), grouping)[0]) > 0)) * study.has_batch
    confounders = np.stack([standard((age - 50) ** 2 if study.has_curve else age), batch])
    latent = 0.35 * confounders.sum(axis=0) + 0.4 * random.normal(size=samples) + 0.7 * random.normal(size=(7, samples))
    latent[1:] += 0.5 * random.normal(size=(6, units))[:, subjects]  # The first has no levels of its own.
    table = sample_table(random, latent, subjects, study.has_gaps).assign(age=age, subject=subjects)
    table.index = [f"s{at}" for at in range(samples)]

    spread = np.where(latent[:3].mean(axis=0) > 0.7, 1.7, 1) if study.model == "unequal spread" else 1
    values = noise(random, (GENES, samples), grouping) * spread + random.normal(0, 0.7, (GENES, 2)) @ confounders
    expression = pd.DataFrame(values, [f"g{at}" for at in range(GENES)], table.index)
    covariates = "age:spline" if study.has_curve else "age"
    cohort = afdask.read_cohort(expression, table, phenotypes, covariates, subject="subject" if size > 1 else None)

    signals = slope_weights(Design.of(cohort))
    signals *= 10 * np.sqrt(size * np.mean(spread**2)) / np.linalg.norm(signals, axis=1, keepdims=True)
    module = np.pad(np.repeat([1, 2, 3], MODULE), (0, GENES - 3 * MODULE))
    planted = cohort["expression"].values + np.vstack([np.zeros(4), PATTERNS])[module] @ signals
    planted /= np.sqrt(random.chisquare(6, (GENES, 1)))
    cohort = cohort.assign(variables(expression=planted, true_module=module))
    return afdask.add_factors(cohort) if study.has_batch else cohort


def testable(study: Study, which: int, seed: int) -> tuple[Analysis, int]:
    """Return the tests of a cohort with these `PHENOTYPES`, and how many cohorts were refused first.

    In a small study the covariates often separate a phenotype's levels.
    """
    for refused in range(_MOST_REFUSALS):
        with suppress(afdask.InputError):
            cohort = cohort_of(study, PHENOTYPES[which], np.random.default_rng([seed, which, refused]))
            analysis = inline(cohort, permutations=30, seed=seed, refine=False, null=study.null)
            assert analysis.marginal and analysis.settings.model.name == study.model
            return analysis, refused
    raise RuntimeError(f"Every cohort was refused: {study}.")


def levels(study: Study, seed: int) -> list[float]:
    """Return the means of both lists of phenotypes, and then each phenotype's marginal level at 0.05."""
    means, marginal = [], []
    for which in range(len(PHENOTYPES)):
        analysis, refused = testable(study, which, seed)
        pvalue, null = afp(analysis).pvalue, analysis.marginal.genes.positions >= 3 * MODULE
        called = qvalues(pvalue) < 0.05
        rates = np.mean(pvalue[null] < 0.05), 1e3 * np.mean(pvalue[null] < 1e-3)
        means.append([*rates, called[null].sum() / max(called.sum(), 1), called[~null].mean(), refused])
        marginal += list(np.mean(analysis.marginal_evidence[:, null] > -np.log(0.05), axis=1))
    return [*np.mean(means, axis=0), *marginal]


def modules(study: Study, seed: int, replicates: int = 20) -> list[float]:
    """Return the shares of the planted genes that are significant and recovered, and the purity of their modules."""
    cohort = testable(study, seed % len(PHENOTYPES), seed)[0].cohort
    result = afdask.associate(cohort, permutations=20, seed=seed, refine=False, null=study.null)
    found = afdask.find_modules(afdask.bootstrap(cohort, result, replicates))["module"].values
    truth = cohort["true_module"].sel(gene=result["gene"]).values
    return [result["significant"].values[truth > 0].mean(), *np.mean(recovery(truth, found), axis=1)]


def main(which: str, datasets: str) -> None:
    if which == "levels":
        heading("Study", "At 0.05", "At 0.001, times", "False share", "Power", "Refusals", *TYPES)
    else:
        heading("Study", "Significant", "Recovered", "Purity")
    for study in STUDIES:
        row(str(study), partial(levels if which == "levels" else modules, study), int(datasets))


if __name__ == "__main__":
    main(*sys.argv[1:])
