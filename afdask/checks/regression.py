"""Quick least-squares F-tests of whether further columns explain many genes, which several checks share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import betainc, betaincinv

from afdask.phenotypes.fitting.basis import indicator, residualise
from afdask.schema import Array

_ALPHA = 0.05
# Less than this share of a sum of squares is rounding error.
_NOTHING = 1e-5


@dataclass(frozen=True, eq=False)
class Regression:
    """The regression of each column of `values` (samples, genes) on an orthonormal `basis` (samples, columns).

    Each column of `values` has length 1. Only the samples that `known` marks take part, and the basis is 0 in the
    others. If `subjects` numbers each sample's subject, variances are clustered by subject.
    """

    values: Array
    known: Array
    basis: Array
    subjects: Array | None

    @classmethod
    def on(cls, values: Array, samples: Array, basis: Array, subjects: Array | None) -> "Regression":
        """Return the regression in the samples at the positions `samples`. `basis` has a row for each of them."""
        known, filled = np.zeros(len(values), bool), np.zeros((len(values), basis.shape[1]))
        known[samples], filled[samples] = True, basis
        return cls(values, known, filled, subjects)

    def of(self, values: Array) -> "Regression":
        """Return the same regression for other `values`, such as a phenotype's."""
        return replace(self, values=values)

    def extended(self, directions: Array) -> "Regression":
        """Return the regression with these `directions` as further covariates."""
        return replace(self, basis=np.hstack([self.basis, directions]))

    @cached_property
    def units(self) -> int:
        """The number of samples, or of subjects if there are any."""
        return int(self.known.sum()) if self.subjects is None else len(np.unique(self.subjects[self.known]))

    @property
    def degrees(self) -> int:
        """The residual degrees of freedom."""
        return self.units - self.basis.shape[1]

    @cached_property
    def residual_squares(self) -> Array:
        """Each gene's residual sum of squares."""
        whole = 1 - np.square(self.values[~self.known]).sum(axis=0)
        return np.maximum(whole - np.square(self.products(self.basis)).sum(axis=0), _NOTHING)

    def products(self, directions: Array) -> Array:
        """Return the inner products (directions, genes) of the directions with the genes."""
        return directions.T.astype(self.values.dtype) @ self.values

    def directions(self, columns: Array) -> Array:
        """Return an orthonormal basis (samples, directions) of what these columns add to the model.

        The direction along which the columns vary most comes last.
        """
        columns = (columns - columns[self.known].mean(axis=0)) * self.known[:, None]
        left = residualise(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), self.basis)
        squares, axes = np.linalg.eigh(left.T @ left)
        return left @ (axes[:, squares > 1e-9] / np.sqrt(squares[squares > 1e-9]))

    def design_effects(self, directions: Array) -> Array | float:
        """Return the factor by which dependence within subjects inflates each gene's variance along the directions."""
        if self.subjects is None or not directions.size:
            return 1.0
        if directions.shape[1] == 1:
            sums = indicator(self.subjects, directions[:, 0].astype(self.values.dtype)) @ self.values
            return np.maximum(np.square(sums).sum(axis=0) * self.units / self.residual_squares, 1e-6)
        # Each of several directions may rest on a few subjects, so they take the gene's correlation within subjects.
        members = indicator(self.subjects)
        sizes = members.sum(axis=1)
        pairs = (np.square(members @ self.values).sum(axis=0) - 1) * len(self.values) / max(1, sizes @ (sizes - 1))
        overlap = np.square(members @ directions).sum() / directions.shape[1]
        return np.maximum(1 + np.clip(pairs, 0, 1) * (overlap - 1), 0.2) * self.units / self.known.sum()

    def odds(self, directions: Array) -> Array:
        """Return for each gene the sum of squares that the directions explain, divided by that which they leave.

        This is the F statistic without its degrees of freedom.
        """
        explained = np.square(self.products(directions)).sum(axis=0)
        return explained / np.maximum(self.residual_squares - explained, _NOTHING) / self.design_effects(directions)

    def pvalues(self, directions: Array) -> Array:
        """Return the p-value of each gene's F-test of the directions; 1 where there is nothing to test."""
        if not 0 < (added := directions.shape[1]) < self.degrees:
            return np.ones(self.values.shape[1])
        return betainc((self.degrees - added) / 2, added / 2, 1 / (1 + self.odds(directions).astype(np.float64)))

    def findings(self, directions: Array) -> Array:
        """Mark the genes whose F-test of the directions has q < 0.05."""
        if not 0 < (added := directions.shape[1]) < self.degrees:
            return np.zeros(self.values.shape[1], bool)
        return discoveries(self.odds(directions)[None], added, self.degrees - added, self.values.shape[1])[0]


def discoveries(odds: Array, added: int, degrees: Array | int, tests: int) -> Array:
    """Mark the F-tests (rows, genes) that have q < 0.05 within their row, which is all or part of so many `tests`.

    `odds` comes from `Regression.odds`, and `added` and `degrees` are the tests' two degrees of freedom. Benjamini and
    Hochberg's number of discoveries is the largest k for which k p-values are below 0.05 k / tests. It is found by
    starting from all genes and counting again until the count stays, which needs only a few quantiles and no p-values.
    """
    counts = np.full(len(odds), odds.shape[1])
    while True:
        kept = betaincinv(np.divide(degrees, 2), added / 2, _ALPHA * counts / max(1, tests))
        found = odds > (1 / np.maximum(kept, 1e-30) - 1).astype(odds.dtype)[:, None]
        if ((fewer := found.sum(axis=1)) >= counts).all():
            return found
        counts = np.minimum(counts, fewer)


def level_columns(values: Array) -> Array:
    """Return an indicator column for each distinct value. Where a value is missing, each column takes its mean."""
    known = ~np.isnan(values)
    columns = (values[:, None] == np.unique(values[known])).astype(np.float64)
    columns[~known] = columns[known].mean(axis=0)
    return columns
