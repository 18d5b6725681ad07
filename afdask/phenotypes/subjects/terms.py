"""One phenotype's test as a sum with one term for each subject."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import indicator, residualise
from afdask.phenotypes.fitting.fits import Fitter, UnfittableError, fit_phenotypes
from afdask.phenotypes.subjects.random_intercept import variance_ratio
from afdask.phenotypes.types.family import PhenotypeFit
from afdask.schema import Array

# Subjects whose means vary less than this share of what chance gives were matched, as cases are with controls.
_MATCHED = 0.25


@dataclass(frozen=True)
class SubjectTerms:
    """The test is on *units* that the working model makes independent: whitened samples, or subjects' means.

    The units of a block of genes are ``own @ genes + pooled @ (means @ genes)``, with sparse matrices. `axes` spans the
    covariates on the units, `whitened` is the phenotype's residual there, and `subjects` numbers each unit's
    subject among those `present`.
    """

    fit: PhenotypeFit
    own: Any
    pooled: Any
    means: Any
    axes: Array
    whitened: Array
    subjects: Array
    present: Array
    degrees: int

    @classmethod
    def of(cls, design: Design, column: int, fitter: Fitter, slots: Array) -> "SubjectTerms":
        """For one `column` of the design, whose sample i is row ``slots[i]`` of the gene blocks."""
        assert design.subjects is not None
        samples = np.flatnonzero(~np.isnan(design.values[:, column]))
        alone = design.phenotype(column).take(samples)
        if len(samples) == 0:
            raise UnfittableError(f'No sample has phenotype "{alone.names[0]}". Leave it out.')
        present, first, subjects = np.unique(design.subjects[samples], return_index=True, return_inverse=True)
        sizes = np.bincount(subjects)
        average = indicator(subjects, 1 / sizes[subjects])
        select = indicator(slots[samples], count=slots.max() + 1).T.tocsr()
        if is_constant_within(alone.values, subjects):
            fit = _fit_means(replace(alone.take(first), covariates=average @ alone.covariates), fitter)
            each = np.arange(len(present))
            residual = residualise(fit.residual, fit.basis)
            units = None, indicator(each), average @ select, fit.basis, residual
            return cls(fit, *units, each, present, fit.degrees)

        (fit,) = fit_phenotypes(alone, fitter)
        matched, removed = is_matched(fit.residual, subjects), np.ones(len(sizes))
        if not matched:
            ratio = variance_ratio(fit.residual, fit.basis, subjects)
            removed -= (1 + max(ratio, design.genes_ratio * (alone.names[0] in design.weighted)) * sizes) ** -0.5
        pooled = indicator(subjects, -removed[subjects]).T.tocsr()
        vectors, singular, _ = np.linalg.svd(fit.basis + pooled @ (average @ fit.basis), full_matrices=False)
        axes = vectors[:, singular > 1e-7]
        residual = residualise(fit.residual + pooled @ (average @ fit.residual), axes)
        degrees = len(samples) - axes.shape[1] - 1 - (len(sizes) if matched else 0)
        if degrees < 1 or len(sizes) < 3 or np.linalg.norm(residual) < 1e-7 * np.linalg.norm(fit.residual):
            raise UnfittableError(
                f'Phenotype "{alone.names[0]}" has {len(sizes)} subjects, which with the covariates leave too little '
                "to test. Use more subjects or fewer covariates, or leave it out."
            )
        units = select, pooled, average @ select, axes, residual
        return cls(fit, *units, subjects, present, degrees)

    @property
    def is_constant_within(self) -> bool:
        return self.own is None

    @cached_property
    def residual(self) -> Array:
        """The whitened residual, of unit length."""
        return self.whitened / np.linalg.norm(self.whitened)

    @cached_property
    def sums(self) -> Any:
        return indicator(self.subjects)

    @cached_property
    def weighted_sums(self) -> Any:
        """Gives the terms from a gene's units."""
        return indicator(self.subjects, self.residual)

    @property
    def shares(self) -> Array:
        """Each subject's share of the phenotype's squared residual."""
        return np.bincount(self.subjects, self.residual**2)

    @cached_property
    def corrections(self) -> Array:
        """Regression on the covariates shrinks each subject's term. These factors restore its expected square."""
        fitted = np.square(self.weighted_sums @ self.axes).sum(axis=1)
        return np.maximum(1 - fitted / np.maximum(self.shares, 1e-300), 0.05) ** -0.5

    @cached_property
    def layout(self) -> list[Array]:
        """For a kernel: what fits a gene on the axes; each subject's rows and units; weights; squared corrections.

        A unit's weights are that of its own row, that row's number, that of its subject's mean, its residual, its axes.
        """
        own = np.zeros((len(self.subjects), 2)) if self.own is None else np.transpose([self.own.data, self.own.indices])
        weights = np.column_stack([own, self.pooled @ np.ones(len(self.present)), self.residual, self.axes])
        groups = [each.astype(np.int64) for part in (self.means, self.sums) for each in (part.indptr, part.indices)]
        parts = self.on_genes(self.axes).T, self.means.data, *groups, weights, self.corrections**2
        return [np.require(part, requirements=["C", "W"]) for part in parts]

    def on_genes(self, vectors: Array) -> Array:
        """Vectors (units, m) as vectors (rows, m) that have the same products with a gene as they with its units."""
        shared = self.means.T @ (self.pooled.T @ vectors)
        return shared if self.own is None else shared + self.own.T @ vectors

    def flipped(self, signs: Array) -> Array:
        """For `signs` (draws, all subjects), vectors whose products with a gene are its sums of flipped terms."""
        flips = (signs[:, self.present] * self.corrections)[:, self.subjects]
        return self.on_genes(residualise((flips * self.residual).T, self.axes)).T


def is_constant_within(values: Array, subjects: Array) -> bool:
    """Return whether each subject's `values` are all the same. Subjects are numbered from 0."""
    return bool((values == values[np.unique(subjects, return_index=True)[1]][subjects]).all())


def is_matched(residual: Array, subjects: Array) -> bool:
    """Return whether the subjects' means of a phenotype's `residual` vary far less than chance would give."""
    sizes = np.bincount(subjects)
    return bool(np.bincount(subjects, residual) ** 2 @ (1 / sizes) < _MATCHED * len(sizes) * np.mean(residual**2))


def _fit_means(design: Design, fitter: Fitter) -> PhenotypeFit:
    try:
        return fit_phenotypes(design, fitter)[0]
    except UnfittableError as error:
        raise UnfittableError(
            f"{error} It has one value for each subject, so each subject counts as one sample."
        ) from None
