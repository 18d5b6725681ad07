"""The made-up cohort and gene sets of `afdask demo`."""

import numpy as np
import xarray as xr

from afdask.simulation.planted import planted_cohort

_PHENOTYPES = {
    "severity": "continuous",
    "fibrosis": "continuous",
    "flare_ups": "count",
    "relapsed": "binary",
    "survival": "survival",
}
_RANDOM_SETS = 100


def demo_cohort() -> xr.Dataset:
    """Return a cohort with four planted modules of 150 genes among 3,000, and five phenotypes of four types."""
    return planted_cohort(types=list(_PHENOTYPES.values()), names=list(_PHENOTYPES))


def demo_gene_sets(cohort: xr.Dataset) -> dict[str, list[str]]:
    """Return 100 sets of random genes, and for each planted module two sets that are enriched in its genes."""
    random = np.random.default_rng(0)
    genes, module = cohort["gene"].values, cohort["true_module"].values
    sets = {f"Random set {number + 1}": random.choice(genes, 80, replace=False) for number in range(_RANDOM_SETS)}
    for number, letter in enumerate("ABCD", start=1):
        for part, size in enumerate((35, 15), start=1):
            planted = random.choice(genes[module == number], size, replace=False)
            noise = random.choice(genes[module == 0], 30, replace=False)
            sets[f"Planted pathway {letter}{part}"] = np.concatenate([planted, noise])
    return {name: list(members) for name, members in sets.items()}
