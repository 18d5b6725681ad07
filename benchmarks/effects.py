"""How often the effects' 95% intervals cover the truth, and what delayed entry changes.

python -m benchmarks.effects simulated 2000
python -m benchmarks.effects real DATA 20
python -m benchmarks.effects entry 40
"""

import sys
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import expit

from afdask.association.method import pooled_test
from afdask.association.settings import Settings
from afdask.cohort.assemble import assemble_cohort
from afdask.phenotypes.design import Design
from afdask.phenotypes.marginal.genes import gene_residuals
from afdask.schema import Array, text_array, variables
from benchmarks.cohorts import COHORTS, real_cohort
from benchmarks.tables import heading, inline, row

EFFECT = 0.4
# Each design's type of phenotype.
DESIGNS = {
    "Continuous": "continuous",
    "Binary": "binary",
    "Ordinal": "ordinal",
    "Poisson counts": "count",
    "Over-dispersed counts": "count",
    "Survival": "survival",
    "Survival with delayed entry": "survival",
}


def cohort_of(expression: Array, kind: str, outcome: tuple[Array, ...], covariates: Array) -> xr.Dataset:
    columns = dict(zip(("values", "events", "entries"), (part[:, None] for part in outcome), strict=False))
    labels = {"genes": range(len(expression)), "samples": range(expression.shape[1]), "phenotypes": ["y"]}
    names = list(map(str, range(covariates.shape[1])))
    return assemble_cohort(expression, **labels, types=[kind], **columns, covariates=covariates, covariate_names=names)


def outcome_of(design: str, predictor: Array, noise: Array, random: np.random.Generator) -> tuple[Array, ...]:
    """Return values, and perhaps events and entries, that follow the design's model. `noise` is standard normal."""
    from scipy.stats import nbinom, norm, poisson

    uniform, mean = norm.cdf(noise), np.exp(1 + predictor)
    if DESIGNS[design] == "survival":
        entry = random.uniform(0, 1, len(noise)) * (design != "Survival")
        death = np.sqrt(entry**2 - np.log(uniform) * np.exp(-predictor))  # The hazard rises with time.
        end = entry + random.exponential(2, len(noise))
        return (np.minimum(death, end), 1.0 * (death <= end), entry)[: 2 + (design != "Survival")]
    laws = {
        "Continuous": lambda: predictor + noise,
        "Binary": lambda: uniform < expit(predictor - 0.5),
        "Ordinal": lambda: np.searchsorted([-1, 0.5, 2], predictor + np.log(uniform / (1 - uniform))),
        "Poisson counts": lambda: poisson.ppf(uniform, mean),
        "Over-dispersed counts": lambda: nbinom.ppf(uniform, 0.5, 0.5 / (0.5 + mean)),
    }
    return (1.0 * laws[design](),)


def covered(cohort: xr.Dataset, truth: float, robust: bool = True) -> Array:
    """Return, for each phenotype, the share of the genes with an interval whose interval holds the truth."""
    settings = Settings.of(cohort, robust=robust)
    tests = settings.model.tests_for_effects(Design.of(cohort), settings.procedure.fit_for_effects)
    genes = gene_residuals(cohort["expression"].values, tests.basis)
    effect, error = np.stack(tests.effects(genes.unit))[..., genes.tested] / genes.length[genes.tested]
    return np.sum(np.abs(effect - truth) < 1.96 * error, axis=1) / np.maximum(np.isfinite(effect).sum(axis=1), 1)


def simulated(design: str, number: int) -> list[float]:
    """One gene with an effect, and a covariate that is correlated with it. A tenth of the phenotype is missing."""
    random, found = np.random.default_rng(number), []
    for count, size in ((100, 1), (400, 1), (60, 4)):
        subjects = np.repeat(np.arange(count), size)
        if DESIGNS[design] == "survival":  # It has one outcome for each subject.
            covariate, gene, noise = random.normal(size=(3, count))
            repeated = subjects
        else:
            covariate, gene, noise = (
                random.normal(size=(3, count))[:, subjects] + random.normal(size=(3, count * size))
            ) / 2**0.5
            repeated = np.arange(count * size)
        gene = 0.4 * covariate + 0.9 * gene
        outcome = outcome_of(design, EFFECT * gene + 0.3 * covariate, noise, random)
        outcome[0][random.random(len(gene)) < 0.1] = np.nan
        parts = tuple(part[repeated] for part in outcome)
        cohort = cohort_of(gene[None, repeated], DESIGNS[design], parts, covariate[repeated, None])
        found.append(covered(cohort.assign(variables(subject=text_array(subjects))) if size > 1 else cohort, EFFECT)[0])
    return found


def shuffled(cohort: xr.Dataset, number: int) -> list[float]:
    """With the expression shuffled, every true effect is 0. Subjects exchange all their samples, and so stay units."""
    random = np.random.default_rng(number)
    genes = random.permutation(cohort.sizes["gene"])[:200]
    values = cohort["expression"].values[genes][:, Settings.of(cohort).scheme.shuffle(Design.of(cohort), random)]
    cohort = cohort.isel(gene=genes).assign(variables(expression=values))
    return [covered(cohort, 0.0, robust)[0] for robust in (False, True)]


def entry_rates(treatment: str, number: int) -> list[float]:
    """Age is the time scale. Of 1,500 genes, 500 follow nothing, 500 the age at entry, and 500 the hazard."""
    random = np.random.default_rng(number)
    risk = random.normal(size=300)
    *outcome, entry = outcome_of("Survival with delayed entry", 0.4 * risk, random.normal(size=300), random)
    expression = random.normal(size=(1500, 300))
    expression[500:1000] += (entry - entry.mean()) / entry.std()
    expression[1000:] += 0.5 * risk
    parts = tuple(outcome) if treatment == "Entry ignored" else (*outcome, entry)
    covariates = entry[:, None][:, : int("covariate" in treatment)]
    pvalue = pooled_test(inline(cohort_of(expression, "survival", parts, covariates), refine=False), "afp").pvalue
    return [*(pvalue.reshape(3, -1) < 0.05).mean(axis=1), np.mean(pvalue[:1000] < 0.001) / 0.001]


def main(study: str, *arguments: str) -> None:
    datasets = int(arguments[-1])
    if study == "simulated":
        heading("Phenotype", "100 samples", "400 samples", "60 subjects of 4 samples")
        for design in DESIGNS:
            row(design, partial(simulated, design), datasets)
    elif study == "real":
        heading("Phenotype", "robust=False", "Default")
        for name in COHORTS:
            cohort = real_cohort(arguments[0], name)
            for phenotype, kind in cohort["phenotype_type"].to_series().items():
                row(f"{name}: {phenotype} ({kind})", partial(shuffled, cohort.sel(phenotype=[phenotype])), datasets)
    else:
        heading("Analysis", "Unrelated genes", "Genes that follow age", "Power", "Both null groups at 0.001")
        for treatment in ("Entry ignored", "Delayed entry", "Delayed entry, and entry as a covariate"):
            row(treatment, partial(entry_rates, treatment), datasets)


if __name__ == "__main__":
    main(*sys.argv[1:])
