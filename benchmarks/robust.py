"""The robust tests beside the plain ones.

python -m benchmarks.robust shuffled DATA [SHUFFLES] [plain | robust] [COHORT ...]
python -m benchmarks.robust variances [DATASETS]
python -m benchmarks.robust power [DATASETS]
"""

import sys
from functools import partial

import numpy as np
import xarray as xr

import afdask
from afdask.association.method import afp
from afdask.cohort.assemble import assemble_cohort
from afdask.phenotypes.fitting.basis import covariate_basis
from afdask.phenotypes.marginal.genes import gene_residuals
from afdask.schema import Array
from benchmarks.cohorts import INDEPENDENT, real_cohort
from benchmarks.tables import heading, inline, row

VARIANCES = (
    "Twice the spread in a quarter of the samples",
    "Spread that grows with a covariate",
    "A binary phenotype whose rate differs by group",
)


def shuffled_rates(cohort: xr.Dataset, heavy: Array, robust: bool, seed: int) -> list[float]:
    order = np.random.default_rng(seed).permutation(cohort.sizes["sample"])
    analysis = inline(cohort.assign(expression=cohort["expression"].variable[:, order]), seed=seed, robust=robust)
    pvalue, tails = afp(analysis).pvalue, heavy[analysis.marginal.genes.positions]
    marginal = np.mean(analysis.marginal_evidence > -np.log(1e-4))
    return [
        np.mean(pvalue < 0.05),
        pvalue.min() < 0.05 / len(pvalue),
        1e3 * np.mean(pvalue[tails] < 1e-3),
        1e4 * marginal,
    ]


def heaviest_tails(cohort: xr.Dataset) -> Array:
    """Mark the 2% with the heaviest tails among the genes that the robust tests accept."""
    unit = gene_residuals(cohort["expression"].values, covariate_basis(cohort["covariate_value"].values)).unit
    fourth = np.sum(unit**4, axis=0)
    tested = inline(cohort).marginal.genes.positions
    return np.isin(np.arange(len(fourth)), tested[fourth[tested] >= np.quantile(fourth[tested], 0.98)])


def unequal_variances(scenario: str, seed: int, samples: int = 150, genes: int = 1000) -> xr.Dataset:
    """Noise whose spread follows a covariate, in the genes and in phenotypes of every type."""
    random = np.random.default_rng([VARIANCES.index(scenario), seed])
    covariates = random.normal(size=(samples, 3))
    if scenario == VARIANCES[1]:
        spread = np.exp(0.4 * covariates[:, 0])
    else:
        covariates[:, 0] = np.arange(samples) < samples // 4
        spread = 1 + covariates[:, 0]
    latent = 0.6 * random.normal(size=(samples, 1)) + 0.8 * random.normal(size=(samples, 4))
    values, events = spread[:, None] * latent, np.full(latent.shape, np.nan)
    types = ["continuous", "continuous", "count", "survival"]
    if scenario == VARIANCES[2]:
        values, types = 1.0 * (latent > np.where(spread > 1, 0, 1.28)[:, None]), ["binary"] * 4
    else:
        values[:, 2] = random.poisson(spread**2 * np.exp(0.3 * latent[:, 2]))
        time = random.exponential(np.exp(-0.5 * latent[:, 3]) / spread**2)
        values[:, 3], events[:, 3] = np.minimum(time, 0.4), time < 0.4
    labels = {"genes": range(genes), "samples": range(samples), "phenotypes": "abcd", "covariate_names": "xyz"}
    expression = spread * random.normal(size=(genes, samples))
    return assemble_cohort(expression, **labels, types=types, values=values, events=events, covariates=covariates)


def variance_rates(scenario: str, seed: int) -> list[float]:
    cohort = unequal_variances(scenario, seed)
    both = (
        afp(inline(cohort, permutations=30, seed=seed, refine=False, robust=robust)).pvalue for robust in (False, True)
    )
    return [rate for pvalue in both for rate in (np.mean(pvalue < 0.05), 1e3 * np.mean(pvalue < 1e-3))]


def recovery(setting: str, sigma_mu: float, seed: int, **keywords: object) -> Array:
    """AFp's power in one of the paper's data sets, and the sensitivity and specificity of its weights."""
    cohort = afdask.simulate(setting, sigma_mu, seed)
    analysis = inline(cohort, seed=seed, refine=False, **keywords)
    outcome = afp(analysis)
    found = outcome.pvalue < 0.05
    weight = outcome.weights(analysis.marginal_evidence, analysis.settings)[found]
    truth = cohort["true_weight"].values[analysis.marginal.genes.positions][found] > 0
    return np.array([found.mean(), weight[truth].mean(), 1 - weight[~truth].mean()])


def recovery_change(setting: str, sigma_mu: float, before: dict, after: dict, seed: int) -> Array:
    return recovery(setting, sigma_mu, seed, **after) - recovery(setting, sigma_mu, seed, **before)


def compare_recovery(settings: tuple[str, ...], before: dict, after: dict, datasets: int) -> None:
    heading("Setting", "Change in power", "In sensitivity", "In specificity")
    for setting in settings:
        for sigma_mu in (0.4, 0.6):
            row(f"{setting}, {sigma_mu}", partial(recovery_change, setting, sigma_mu, before, after), datasets)


def main(which: str, *arguments: str) -> None:
    if which == "shuffled":
        heading("Cohort", "At 0.05", "Any past Bonferroni", "Heaviest tails at 0.001, times", "Marginal at 1e-4, times")
        for name in arguments[3:] or INDEPENDENT:
            cohort = real_cohort(arguments[0], name).compute()
            for kind in arguments[2:3] or ("plain", "robust"):
                task = partial(shuffled_rates, cohort, heaviest_tails(cohort), kind == "robust")
                row(f"{name}, {kind}", task, int(*arguments[1:2] or [400]))
    elif which == "variances":
        heading("Scenario", "Plain at 0.05", "At 0.001, times", "Robust at 0.05", "At 0.001, times")
        for scenario in VARIANCES:
            row(scenario, partial(variance_rates, scenario), int(*arguments or [200]))
    else:
        compare_recovery(("IA", "IB", "IIA", "IIB"), {"robust": False}, {"robust": True}, int(*arguments or [40]))


if __name__ == "__main__":
    main(*sys.argv[1:])
