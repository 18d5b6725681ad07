"""The arithmetic of a meta-analysis: weighted z-scores, their heterogeneity, and their correlation under the null.

A gene's *coverage* is which cohorts have it for which phenotypes, as booleans (cohorts, K). Genes of different
coverage have different null correlations, so they are tested in *strata*, each against a null of its own.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from afdask.schema import Array

# Coverages share a stratum while their correlations differ by no more than this, as a root mean square.
_ALIKE = 0.1
_MOST_STRATA, _COMPARED_COVERAGES = 32, 256
# Keeps `to_stratum` from magnifying the small differences between phenotypes that nearly copy one another.
_LEAST_VARIANCE = 0.02


@dataclass(frozen=True)
class Stratum:
    """A group of genes with one null: the positions of its `phenotypes`, and their `correlation` under that null."""

    phenotypes: Array
    correlation: Array


@dataclass(frozen=True)
class Weighting:
    """The cohorts' effective `samples` (cohorts, K), and the `correlations` (cohorts, K, K) of their z-scores."""

    samples: Array
    correlations: Array

    def weights(self, coverage: Array) -> Array:
        """Return weights (cohorts, ..., K) whose squares add up to 1 over the cohorts, or to 0 if none is covered."""
        sizes = coverage * np.expand_dims(self.samples, tuple(range(1, coverage.ndim - 1)))
        return np.sqrt(sizes / np.maximum(sizes.sum(axis=0), 1e-300))

    def combined(self, zscores: Array) -> tuple[Array, Array]:
        """Return the z-scores (genes, K) of the cohorts' `zscores` (cohorts, genes, K), and their heterogeneity.

        The heterogeneity is a p-value, and is NaN where fewer than two cohorts have a value.
        """
        coverage, filled = ~np.isnan(zscores), np.nan_to_num(zscores)
        weights, degrees = self.weights(coverage), coverage.sum(axis=0) - 1
        combined = (weights * filled).sum(axis=0)
        heterogeneity, several = np.full(combined.shape, np.nan), degrees > 0
        heterogeneity[several] = chdtrc(degrees[several], np.square(filled - weights * combined).sum(axis=0)[several])
        return np.where(degrees >= 0, combined, np.nan), heterogeneity

    def correlation(self, coverage: Array) -> Array:
        """Return the null correlation (K, K) at a coverage. A phenotype that no cohort covers is unrelated to all."""
        weights = self.weights(coverage)
        correlation = np.einsum("ck,cl,ckl->kl", weights, weights, self.correlations)
        np.fill_diagonal(correlation, 1)
        return correlation

    def strata(self, coverage: Array) -> tuple[list[Stratum], Array]:
        """Return the strata for the genes' `coverage` (cohorts, genes, K), and the number of each gene's.

        The commonest coverages start the strata. A rare one joins the first with its phenotypes. If there is none,
        it joins a stratum of all the phenotypes, where its p-values are conservative.
        """
        kind, examples = _distinct(coverage)
        strata: list[Stratum] = []
        by_phenotypes: dict[bytes, list[int]] = {}
        chosen = np.empty(len(examples), np.intp)
        for rank, at in enumerate(np.argsort(-np.bincount(kind), kind="stable")):
            own = coverage[:, examples[at]]
            if len(strata) >= _MOST_STRATA and own.any(axis=0).tobytes() not in by_phenotypes:
                own = self.samples > 0
            phenotypes = np.flatnonzero(own.any(axis=0))
            offered = by_phenotypes.setdefault(own.any(axis=0).tobytes(), [])
            fitting = offered
            if not offered or (rank < _COMPARED_COVERAGES and len(strata) < _MOST_STRATA):
                correlation = self.correlation(own)[np.ix_(phenotypes, phenotypes)]
                fitting = [each for each in offered if _are_alike(strata[each].correlation, correlation)]
                if not fitting:
                    fitting = [len(strata)]
                    offered.append(len(strata))
                    strata.append(Stratum(phenotypes, correlation))
            chosen[at] = fitting[0]
        return strata, chosen[kind]

    def to_stratum(self, zscores: Array, coverage: Array, stratum: Stratum) -> Array:
        """Return the combined `zscores` (genes, K) as they are tested: (genes, the stratum's phenotypes), 0 if missing.

        Each is multiplied by the matrix that turns its own null correlation into the stratum's. That matrix is close
        to the identity, and keeps the level for every coverage.
        """
        tested, (kind, examples) = np.nan_to_num(zscores[:, stratum.phenotypes]), _distinct(coverage)
        order = np.argsort(kind, kind="stable")
        for example, genes in zip(examples, np.split(order, np.cumsum(np.bincount(kind))[:-1]), strict=True):
            present = np.flatnonzero(coverage[:, example, stratum.phenotypes].any(axis=0))
            own = self.correlation(coverage[:, example])[np.ix_(*[stratum.phenotypes[present]] * 2)]
            shared = stratum.correlation[np.ix_(present, present)]
            if not np.allclose(own, shared, rtol=0, atol=1e-9):
                cells, matrix = np.ix_(genes, present), _power(own, -0.5) @ _power(shared, 0.5)
                tested[cells] = np.einsum("gk,kl->gl", tested[cells], matrix)
        return tested


def _distinct(coverage: Array) -> tuple[Array, Array]:
    """Number the distinct coverages (cohorts, genes, K). Return each gene's number, and a gene for each number."""
    keys, random = np.zeros(coverage.shape[1], np.uint64), np.random.default_rng(0)
    for own in (own for cohort in coverage for own in cohort.T):
        if not own.all():
            keys += own * random.integers(2**64, dtype=np.uint64)
    kind, distinct = pd.factorize(keys)
    examples = np.empty(len(distinct), np.intp)
    examples[kind] = np.arange(len(kind))
    return kind, examples


def _are_alike(one: Array, other: Array) -> bool:
    """Return whether two correlation matrices are close enough to share a null."""
    return bool(np.square(one - other).sum() <= _ALIKE**2 * len(one) * (len(one) - 1))


def _power(correlation: Array, exponent: float) -> Array:
    """Return a power of a correlation matrix, after raising its smallest eigenvalues to `_LEAST_VARIANCE`."""
    variances, axes = np.linalg.eigh(correlation)
    return axes * np.maximum(variances, _LEAST_VARIANCE) ** exponent @ axes.T
