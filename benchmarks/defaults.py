"""What the default's remedies add to a job at the lung shape, in processor time: python -m benchmarks.defaults [ROUNDS]

They add too little to show in the noise of a whole job. So the steps that they change are timed without the null's
work, by drawing one permutation, in turn with and without them.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import xarray as xr

import afdask
from afdask.association.analysis import analysis_of
from afdask.association.settings import Settings
from afdask.modules.bootstrap import run_replicates
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.effects import slope_weights
from afdask.phenotypes.marginal.tests import zscores
from benchmarks.speed import lung_cohort
from benchmarks.tables import heading

REPLICATES = 50


def seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def changed_steps(cohort: xr.Dataset, has_remedies: bool) -> None:
    """Without the remedies, the tests are those that a result of an earlier release goes on with."""
    keywords = {"permutations": 1}
    settings = Settings.of(cohort, **keywords) if has_remedies else Settings.continuing({}, cohort, keywords)
    with analysis_of(cohort, settings, None, replicates=REPLICATES) as analysis:
        run_replicates(analysis, range(REPLICATES), lambda *_: None)
        if has_remedies:
            table = analysis.marginal.genes.table
            zscores(table["evidence"], table["direction"])
            np.matmul(slope_weights(Design.of(cohort)), cohort["expression"].values.T)


def statistics(cohort: xr.Dataset) -> None:
    afdask.find_modules(afdask.bootstrap(cohort, afdask.associate(cohort), REPLICATES))


def main(rounds: str = "10") -> None:
    heading("Cohort", "Added, s", "Tests, replicates and modules, s", "Share")
    equal = lung_cohort().compute()
    first = equal["phenotype_value"].values[:, 0]
    noise = np.random.default_rng(0).normal(0, 0.7, equal["expression"].shape) * (first > np.quantile(first, 0.85))
    for name, cohort in {
        "Equal spreads": equal,
        "Unequal": equal.assign(expression=equal["expression"] + noise),
    }.items():
        timers = [partial(seconds, partial(changed_steps, cohort, each)) for each in (True, False)]
        added = np.array([timers[0]() - timers[1]() for _ in range(1 + int(rounds))])[
            1:
        ]  # The first loads the kernels.
        whole = min(seconds(partial(statistics, cohort)) for _ in range(2))
        mean, error = added.mean(), added.std(ddof=1) / np.sqrt(len(added))
        print(f"| {name} | {mean:.2f} ± {error:.2f} | {whole:.1f} | {mean / whole:.1%} ± {error / whole:.1%} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
