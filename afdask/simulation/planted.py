"""A cohort with four planted modules, for the demo, the tests and the benchmarks."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from afdask.cohort.assemble import assemble_cohort
from afdask.phenotypes.types.families import family
from afdask.schema import Array, variables
from afdask.simulation.expression import simulated_expression

# Each module follows one latent factor. Rows are the factors, and columns what each adds to a phenotype.
_LOADINGS = np.array([[1, 1, 1, 0, 0], [-1, 0, 0, 1, 0], [0, -1, 0, 0, 1], [0, 0, 1, -1, -1]], dtype=np.float64)
_LOADING = 0.6
_COVARIATES = ("age", "sex", "bmi")


def planted_cohort(
    genes: int = 3000,
    samples: int = 279,
    module_size: int = 150,
    seed: int = 0,
    types: Sequence[str] = ("continuous",) * 5,
    names: Sequence[str] | None = None,
) -> xr.Dataset:
    """Return a cohort whose first 4 × `module_size` genes form four modules, and whose other genes are noise.

    The phenotypes are correlated through the modules' factors and a shared disturbance. Three covariates confound every
    gene and phenotype. Phenotypes past the fifth repeat the loadings of the first five, with noise of their own.
    """
    random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0,)))
    covariates = np.column_stack(
        [random.normal(size=samples), random.integers(2, size=samples), random.normal(size=samples)]
    )
    # The factors are made exactly uncorrelated in the sample, so that the data hold only the planted patterns.
    drawn = np.column_stack([np.ones(samples), covariates, random.normal(size=(samples, 4))])
    factors = np.linalg.qr(drawn)[0][:, -4:] * np.sqrt(samples)
    loadings = _LOADINGS[:, np.arange(len(types)) % 5]
    latent = _LOADING * factors @ loadings + 0.3 * covariates @ random.normal(size=(3, len(types)))
    latent += 0.4 * random.normal(size=(samples, 1)) + 0.7 * random.normal(size=latent.shape)
    values, events = np.transpose(
        [family(kind).simulate(random, column) for kind, column in zip(types, latent.T, strict=True)], (1, 2, 0)
    )

    module = np.zeros(genes, dtype=np.int32)
    module[: 4 * module_size] = np.repeat([1, 2, 3, 4], module_size)
    block = partial(_gene_block, factors, covariates, module_size)
    cohort = assemble_cohort(
        simulated_expression(block, genes, samples, seed),
        genes=(f"G{number:0{len(str(genes))}}" for number in range(1, genes + 1)),
        samples=(f"S{number:0{len(str(samples))}}" for number in range(1, samples + 1)),
        phenotypes=names or [f"y{number}" for number in range(1, len(types) + 1)],
        types=types,
        values=values,
        events=events,
        covariates=covariates,
        covariate_names=_COVARIATES,
    )
    truth = np.vstack([np.zeros(len(types)), loadings != 0])[module]
    return cohort.assign(variables(true_module=module, true_weight=truth))


def _gene_block(
    factors: Array, covariates: Array, module_size: int, random: np.random.Generator, genes: Array
) -> Array:
    """Return the expression (g, n) of these `genes`, from the `factors` (n, 4) and the `covariates` (n, 3)."""
    values = random.normal(size=(len(genes), len(factors)))
    planted = np.flatnonzero(genes < 4 * module_size)
    values[planted] += random.uniform(0.7, 1.3, (len(planted), 1)) * factors.T[genes[planted] // max(module_size, 1)]
    values += 0.3 * random.normal(size=(len(genes), 3)) @ covariates.T
    return 0.5 * values + random.normal(8, 1.5, (len(genes), 1))
