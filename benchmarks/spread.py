"""Genes whose spread follows a phenotype: levels and power in simulations, and levels on real cohorts.

python -m benchmarks.spread simulated [DATASETS]
python -m benchmarks.spread flipped DATA [DATASETS] [COHORT ...]
"""

import sys
from functools import partial

import numpy as np
import xarray as xr

from afdask.association.method import afp
from afdask.association.multiple import qvalues
from afdask.cohort.assemble import assemble_cohort
from afdask.phenotypes.fitting.basis import covariate_basis
from afdask.phenotypes.marginal.genes import gene_residuals
from afdask.phenotypes.types.families import family
from benchmarks.cohorts import INDEPENDENT, real_cohort
from benchmarks.robust import heaviest_tails
from benchmarks.tables import heading, inline, row

# The cases among 100 samples (0 for a continuous phenotype), their spread over the others', the share of the genes
# that have that spread, and the types of any further phenotypes.
DESIGNS: dict[str, tuple[int, float, float, tuple[str, ...]]] = {
    "Equal spreads, 25 cases": (25, 1.0, 1.0, ()),
    "Equal spreads, continuous": (0, 1.0, 1.0, ()),
    "10 cases with twice the spread": (10, 2.0, 1.0, ()),
    "25 cases with 1.5 times the spread": (25, 1.5, 1.0, ()),
    "75 cases with 1.5 times the spread": (75, 1.5, 1.0, ()),
    "Spread that grows 1.5 times with each standard deviation": (0, 1.5, 1.0, ()),
    "10 cases with twice the spread, and correlated phenotypes of every type with gaps": (
        10,
        2.0,
        1.0,
        ("continuous", "count", "ordinal", "survival"),
    ),
    "10 cases with twice the spread in a fifth of the genes": (10, 2.0, 0.2, ()),
    "10 cases with three times the spread": (10, 3.0, 1.0, ()),
}
SAMPLES = 100


def spread_cohort(design: str, seed: int, genes: int = 2000, signals: int = 200) -> xr.Dataset:
    """The first `signals` genes follow the first phenotype, by 3.6 standard errors. The last have unequal spreads."""
    (cases, times, share, others), random = DESIGNS[design], np.random.default_rng([list(DESIGNS).index(design), seed])
    first = 1.0 * (np.arange(SAMPLES) < cases) if cases else random.normal(size=SAMPLES)
    standard, spread = (first - first.mean()) / first.std(), times**first
    expression = random.normal(size=(genes, SAMPLES))
    expression[round((1 - share) * genes) :] *= spread
    expression[:signals] += 3.6 * np.sqrt(np.mean((standard * spread) ** 2) / SAMPLES) * standard
    columns = [(first, np.full(SAMPLES, np.nan))]
    columns += [family(kind).simulate(random, 0.6 * standard + 0.8 * random.normal(size=SAMPLES)) for kind in others]
    values, events = np.transpose(columns, (1, 2, 0))
    values[:, 1:][random.random((SAMPLES, len(others))) < 0.1] = np.nan
    types = ["binary" if cases else "continuous", *others]
    labels = {"genes": range(genes), "samples": range(SAMPLES), "phenotypes": range(len(types))}
    more = {"covariates": random.normal(size=(SAMPLES, 2)), "covariate_names": "xy"} if others else {}
    return assemble_cohort(expression, **labels, types=types, values=values, events=events, **more)


def simulated_rates(design: str, seed: int, signals: int = 200, **keywords: object) -> list[float]:
    """Return the level of the unrelated genes at 0.05 and at 0.001, the false share, and the power at q < 0.05."""
    pvalue = afp(inline(spread_cohort(design, seed, signals=signals), seed=seed, refine=False, **keywords)).pvalue
    called, null = qvalues(pvalue) < 0.05, pvalue[signals:]
    false = called[signals:].sum() / max(called.sum(), 1)
    return [np.mean(null < 0.05), 1e3 * np.mean(null < 1e-3), false, called[:signals].mean()]


def beside_plain(design: str, seed: int) -> list[float]:
    return [*simulated_rates(design, seed), *simulated_rates(design, seed, robust=False)[2:]]


def flipped_rates(cohort: xr.Dataset, heavy: np.ndarray, seed: int) -> list[float]:
    """Give each sample's residuals a random sign, which keeps its spread and leaves nothing to find."""
    residuals = gene_residuals(cohort["expression"].values, covariate_basis(cohort["covariate_value"].values)).unit
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], len(residuals))
    analysis = inline(cohort.assign(expression=(("gene", "sample"), residuals.T * signs)), seed=seed, refine=False)
    pvalue = afp(analysis).pvalue
    worst = pvalue[heavy[analysis.marginal.genes.positions]]
    return [np.mean(pvalue < 0.05), 1e3 * np.mean(pvalue < 1e-3), np.mean(worst < 0.05), 1e3 * np.mean(worst < 1e-3)]


def main(which: str, *arguments: str) -> None:
    if which == "simulated":
        heading("Design", "At 0.05", "At 0.001, times", "False share", "Power", "Plain: false share", "Power")
        for design in DESIGNS:
            row(design, partial(beside_plain, design), int(*arguments or [60]))
        return
    heading("Cohort", "At 0.05", "At 0.001, times", "Heaviest tails at 0.05", "At 0.001, times")
    for name in arguments[2:] or INDEPENDENT:
        cohort = real_cohort(arguments[0], name).compute()
        row(name, partial(flipped_rates, cohort, heaviest_tails(cohort)), int(*arguments[1:2] or [200]))


if __name__ == "__main__":
    main(*sys.argv[1:])
