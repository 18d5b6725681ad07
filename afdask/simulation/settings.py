"""`simulate`: the six settings of Li, Fang, Liu and Tseng (Genes 2023, 14:798)."""

import numbers
from functools import partial

import numpy as np
import xarray as xr

from afdask.cohort.assemble import assemble_cohort
from afdask.errors import InputError, require_choice, require_whole
from afdask.schema import Array, variables
from afdask.simulation.expression import simulated_expression

SETTINGS = ("IA", "IB", "IIA", "IIB", "IIIA", "IIIB")

# Rows are the three latent values, and so the three blocks of genes; columns are the ten phenotypes.
TRUE_WEIGHTS = np.array([[1] * 9 + [0], [0] * 4 + [1] * 5 + [0], [0] * 9 + [1]], dtype=np.int8)
_NOISE = np.array([2.0] * 9 + [1.0])
# In the B settings, these phenotypes (numbered from 0) have these smaller standard deviations of noise.
_QUIET = {"IB": {0: 0.1, 4: 0.1}, "IIB": {0: 0.1, 4: 0.1}, "IIIB": {4: 0.01}}
_GENE_NOISE = 0.5
_CONFOUNDER = 0.5


def simulate(setting: str = "IA", sigma_mu: float = 0.6, seed: int = 0, *, n: int = 100, p: int = 150) -> xr.Dataset:
    """Return a cohort from the paper's simulation study, with ``true_weight(gene, phenotype)``.

    Parameters
    ----------
    setting
        I has ten continuous phenotypes, II adds a confounder, and III has four counts among them.
        In the B settings one or two phenotypes are nearly free of noise.
    sigma_mu
        The standard deviation of the three latent values. At 0 nothing is associated, and no weight is true.
    seed
        The same seed gives the same cohort.
    n, p
        Samples and genes. A third of the genes follow each latent value. Large cohorts are lazy.

    Returns
    -------
    xarray.Dataset
        A cohort.

    Examples
    --------
    >>> import afdask
    >>> afdask.simulate("IIB", sigma_mu=0.4)["expression"].shape
    (150, 100)
    """
    require_choice("setting", setting, SETTINGS)
    seed, n, p = require_whole("seed", seed, 0), require_whole("n", n, 4), require_whole("p", p, 1)
    if not isinstance(sigma_mu, numbers.Real) or not 0 <= float(sigma_mu) < np.inf:
        raise InputError(f"sigma_mu is {sigma_mu!r}, but must be a number of at least 0.")
    family = setting[:-1]
    random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0,)))
    latent = sigma_mu * random.normal(size=(n, 3))
    latent = np.exp(latent) if family == "III" else latent
    confounder = _CONFOUNDER * random.normal(size=(n, 1)) * (family == "II")

    noise = _NOISE.copy()
    for phenotype, deviation in _QUIET.get(setting, {}).items():
        noise[phenotype] = deviation
    values = latent @ TRUE_WEIGHTS + confounder * TRUE_WEIGHTS[0] + noise * random.normal(size=(n, 10))
    types = ["continuous"] * 10
    if family == "III":
        values[:, :4], types[:4] = random.poisson(latent[:, :1], (n, 4)), ["count"] * 4

    means = (latent + confounder * [1, 0, 0]).T
    cohort = assemble_cohort(
        simulated_expression(partial(_gene_block, means, p), p, n, seed),
        genes=(f"gene{number}" for number in range(1, p + 1)),
        samples=(f"sample{number}" for number in range(1, n + 1)),
        phenotypes=(f"y{number}" for number in range(1, 11)),
        types=types,
        values=values,
        covariates=confounder if family == "II" else None,
        covariate_names=["z"] if family == "II" else [],
    )
    truth = TRUE_WEIGHTS[gene_blocks(np.arange(p), p)] * (sigma_mu > 0)
    return cohort.assign(variables(true_weight=truth)).assign_attrs(
        setting=setting, sigma_mu=float(sigma_mu), seed=seed
    )


def gene_blocks(genes: Array, total: int) -> Array:
    """Return the number, from 0 to 2, of the latent value that each of these `genes` follows among `total` genes."""
    return 3 * genes // total


def _gene_block(means: Array, total: int, random: np.random.Generator, genes: Array) -> Array:
    """Return the expression (g, n) of these `genes`, as noise around their latent `means` (3, n)."""
    return means[gene_blocks(genes, total)] + _GENE_NOISE * random.normal(size=(len(genes), means.shape[1]))
