"""Write one phenotype's test as a sum with one term for each subject."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import indicator, residualise
from afdask.phenotypes.fitting.fits import Fitter, UnfittableError, fit_phenotypes
from afdask.phenotypes.types.family import PhenotypeFit
from afdask.schema import Array

# Subjects whose means vary less than this share of what chance gives were matched, as cases are with controls.
_MATCHED = 0.25
_LOG_RATIOS = (-9.0, 7.0)


@dataclass(frozen=True)
class SubjectTerms:
    """One phenotype's test on *units*, which are observations that the working model makes independent.

    If the phenotype is constant within subjects, the units are the subjects' means. Otherwise they are the samples,
    whitened by subtracting part of their subject's mean. The units of a block of genes (rows, g) are ``own @ genes +
    pooled @ (means @ genes)``, with three sparse matrices:

    - `own` (units, rows) selects each unit's own row. It is None if the units are the subjects' means.
    - `means` (subjects, rows) averages each subject's rows.
    - `pooled` (units, subjects) holds the weight of the subject's mean in each unit.

    On the units, `axes` (units, rank) spans the covariates and `whitened` (units,) is the phenotype's residual.
    `present` lists the subjects that have the phenotype, and `subjects` (units,) gives each unit's position in that
    list. `degrees` is the t-test's degrees of freedom.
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
        """Return the terms of the phenotype in this `column`. Sample i is row ``slots[i]`` of the gene blocks."""
        assert design.subjects is not None
        samples, alone = design.alone(column)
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
            return cls(fit, None, indicator(each), average @ select, fit.basis, residual, each, present, fit.degrees)

        (fit,) = fit_phenotypes(alone, fitter)
        matched = is_matched(fit.residual, subjects)
        # Whitening removes this share of each subject's mean from its samples. Matched subjects lose all of it.
        removed = np.ones(len(sizes))
        if not matched:
            ratio = variance_ratio(fit.residual, fit.basis, subjects)
            if alone.names[0] in design.weighted:
                ratio = max(ratio, design.genes_ratio)
            removed -= (1 + ratio * sizes) ** -0.5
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
        return cls(fit, select, pooled, average @ select, axes, residual, subjects, present, degrees)

    @property
    def is_constant_within(self) -> bool:
        return self.own is None

    @cached_property
    def residual(self) -> Array:
        """Return the phenotype's whitened residual (units,), scaled to unit length."""
        return self.whitened / np.linalg.norm(self.whitened)

    @cached_property
    def sums(self) -> Any:
        """Return the sparse matrix (subjects, units) that sums each subject's units."""
        return indicator(self.subjects)

    @cached_property
    def weighted_sums(self) -> Any:
        """Return the sparse matrix (subjects, units) that turns a gene's units into the subjects' terms."""
        return indicator(self.subjects, self.residual)

    @property
    def shares(self) -> Array:
        """Return each subject's share of the phenotype's squared residual."""
        return np.bincount(self.subjects, self.residual**2)

    @cached_property
    def corrections(self) -> Array:
        """Return a factor for each subject's term that undoes its shrinkage by regression on the covariates."""
        fitted = np.square(self.weighted_sums @ self.axes).sum(axis=1)
        return np.maximum(1 - fitted / np.maximum(self.shares, 1e-300), 0.05) ** -0.5

    @cached_property
    def layout(self) -> list[Array]:
        """Return the contiguous arrays that the kernel in `tests.py` needs.

        The first is the matrix (rank, rows) that gives a gene's coefficients on the `axes`. The others are the kernel's
        arguments from `mean_weights` to `corrections`, and are described there.
        """
        own = np.zeros((len(self.subjects), 2)) if self.own is None else np.transpose([self.own.data, self.own.indices])
        weights = np.column_stack([own, self.pooled @ np.ones(len(self.present)), self.residual, self.axes])
        parts = (
            self.on_genes(self.axes).T,
            self.means.data,
            self.means.indptr.astype(np.int64),
            self.means.indices.astype(np.int64),
            self.sums.indptr.astype(np.int64),
            self.sums.indices.astype(np.int64),
            weights,
            self.corrections**2,
        )
        return [np.require(part, requirements=["C", "W"]) for part in parts]

    def on_genes(self, vectors: Array) -> Array:
        """Return vectors (rows, m) whose products with a gene equal those of `vectors` (units, m) with its units."""
        shared = self.means.T @ (self.pooled.T @ vectors)
        return shared if self.own is None else shared + self.own.T @ vectors

    def flipped(self, signs: Array) -> Array:
        """Return vectors (draws, rows) whose products with a gene are the sums of its terms with flipped signs.

        `signs` (draws, subjects) has a column for every subject of the design, whether or not it has this phenotype.
        """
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
    """Return the fit of a design with one phenotype and one row for each subject."""
    try:
        return fit_phenotypes(design, fitter)[0]
    except UnfittableError as error:
        raise UnfittableError(
            f"{error} It has one value for each subject, so each subject counts as one sample."
        ) from None


def variance_ratio(residual: Array, basis: Array, subjects: Array) -> float:
    """Return the variance of the subjects' intercepts, divided by the variance of the errors.

    The model is that of a phenotype's `residual` (n,) on the covariates' `basis` (n, rank), fitted by restricted
    maximum likelihood. `subjects` (n,) numbers each sample's subject from 0.
    """
    from scipy.optimize import minimize_scalar

    sizes, columns = np.bincount(subjects), np.column_stack([basis, residual / np.linalg.norm(residual)])
    means = indicator(subjects) @ columns / sizes[:, None]
    deviations = columns - means[subjects]
    within = deviations.T @ deviations + 1e-14 * np.eye(columns.shape[1])

    def deviance(log_ratio: float) -> float:
        inflation = 1 + np.exp(log_ratio) * sizes
        logs = 2 * np.log(np.diag(np.linalg.cholesky(within + (means.T * (sizes / inflation)) @ means)))
        return float(np.log(inflation).sum() + logs[:-1].sum() + (len(basis) - basis.shape[1]) * logs[-1])

    return float(np.exp(minimize_scalar(deviance, bounds=_LOG_RATIOS, options={"xatol": 1e-4}).x))
