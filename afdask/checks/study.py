"""What a check is given: the cohort, a sample of its genes, and while it is being read, its inputs."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed

from afdask.checks.findings import WARNING, Explanation, Finding
from afdask.checks.regression import Regression
from afdask.cohort.checked import CheckedCohort
from afdask.cohort.matrix.workplace import compute_in
from afdask.formats.grid import Place
from afdask.phenotypes.design import Design
from afdask.phenotypes.fitting.basis import covariate_basis
from afdask.phenotypes.fitting.fits import UnfittableError, fit_phenotypes, with_normal_scores
from afdask.phenotypes.marginal.clipping import fewest_carriers
from afdask.phenotypes.marginal.genes import (
    MOST_MISSING,
    column_lengths,
    gene_residuals,
    gene_runs,
    readable_by_workers,
)
from afdask.runtime.graphs import tasks
from afdask.runtime.progress import silent
from afdask.schema import Array

# The checks look at no more genes, samples and values of the matrix than this.
_MOST_GENES, _MOST_SAMPLES, _MOST_VALUES = 2000, 5000, 1_500_000
_CAP = 3.0  # Residuals are clipped at this many standard deviations.


class Outcome(NamedTuple):
    """A phenotype as the checks use it.

    `values` are the phenotype's own. `residual` is its residual as it is tested, with length 1, and 0 where the
    phenotype is missing. `is_scored` says that it is tested on its normal scores. `genes` is the regression of the
    genes on the covariates, in the samples that have the phenotype.
    """

    name: str
    values: Array
    residual: Array
    is_scored: bool
    genes: Regression

    @property
    def regression(self) -> Regression:
        """The regression of the phenotype on the covariates."""
        return self.genes.of(self.residual[:, None])


class Inputs(NamedTuple):
    """A cohort's inputs, with the `values` (gene, sample) of some `genes` before any transform."""

    read: CheckedCohort
    genes: list[str]
    values: Array


@dataclass(frozen=True, eq=False)
class Column:
    """A column of the sample table that the user did not name. Its `kind` is "number", "date" or "levels"."""

    name: str
    kind: str
    values: Array

    @cached_property
    def known(self) -> Array:
        return ~np.isnan(self.values)

    @cached_property
    def is_whole(self) -> bool:
        """Whether the first values are whole numbers, as the numbers of levels, subjects and batches are."""
        return not (self.values[self.known][:100] % 1).any()

    @cached_property
    def groups(self) -> Array:
        """The rank of each sample's value among the distinct values, from 0. Missing values share the last rank."""
        return np.searchsorted(np.unique(self.values[self.known]), self.values)

    @cached_property
    def sizes(self) -> Array:
        """The number of samples that have each distinct value."""
        return np.bincount(self.groups[self.known])


@dataclass
class Study:
    """A cohort with a sample of its matrix, and the quantities that several checks derive from them.

    `expression` (genes, samples) holds some of the genes, in the samples at the positions `rows`. The checks run in
    order, and each sees the `findings` of those before it.
    """

    cohort: xr.Dataset
    rows: Array
    expression: Array
    inputs: Inputs | None = None
    is_first_block: bool = False
    findings: list[Finding] = field(default_factory=list)
    explanations: list[Explanation] = field(default_factory=list)

    @classmethod
    def of(cls, cohort: xr.Dataset, read: CheckedCohort | None = None) -> "Study":
        """Return the study of a cohort. A lazy matrix is sampled in one graph.

        A Dask array that the user gave may be costly to compute, so while it is being read as a cohort only its first
        block is sampled.
        """
        matrices = [cohort["expression"].variable.transpose("gene", "sample").data]
        if read is not None and read.as_read.matrix is not read.matrix:
            matrices.append(read.as_read.matrix.array)
        # `matrices` now holds the matrix as it is tested and, if a transform has changed it, as it was read.
        own_arrays = [] if read is None or read.grid.dask_array is None else [read.matrix, read.as_read.matrix]
        costly = [each.array.name for each in own_arrays]
        heights = [each.chunks[0][0] if getattr(each, "name", "") in costly else len(each) for each in matrices]
        places = [sampled(height, matrix.shape[1]) for height, matrix in zip(heights, matrices, strict=True)]
        picks = [_picks(matrix, *own) for matrix, own in zip(matrices, places, strict=True)]
        lazy = [pick for own in picks for pick in own if isinstance(pick, Delayed)]
        with readable_by_workers(), silent():
            computed = iter(compute_in(Place.SCHEDULER if read is None else read.matrix.place, "Checks", lazy))
        parts = [np.vstack([next(computed) if isinstance(pick, Delayed) else pick for pick in own]) for own in picks]
        for part in parts:
            part[np.isinf(part)] = np.nan  # The tests refuse such a value, by name.
        if read is None:
            return cls(cohort, places[0][1], parts[0])
        names = [read.genes[at] for at in read.as_read.genes[places[-1][0]]]
        return cls(cohort, places[0][1], parts[0], Inputs(read, names, parts[-1]), heights[0] < len(matrices[0]))

    @property
    def matrix_name(self) -> str:
        return str(self.cohort.attrs.get("expression_source", "the expression"))

    @property
    def table_name(self) -> str:
        return str(self.cohort.attrs.get("samples_source", "the sample table"))

    @property
    def transform(self) -> str:
        return str(self.cohort.attrs.get("transform", "none"))

    @property
    def most_missing(self) -> float:
        return float(self.cohort.attrs.get("max_missing", MOST_MISSING))

    def column_name(self, name: str, role: str = "column") -> str:
        """Return the words that say where a column of the sample table is, for `Finding.where`."""
        return f'{self.table_name}, {role} "{name}"'

    def has_warned(self, *checks: str, where: str = "") -> bool:
        """Return whether any of these earlier checks gave a warning, about a place that holds the text `where`."""
        return any(each.severity == WARNING and each.check in checks and where in each.where for each in self.findings)

    @cached_property
    def samples(self) -> Array:
        """The names of the samples that are looked at."""
        return self.cohort["sample"].values[self.rows]

    @cached_property
    def design(self) -> Design:
        """The phenotypes and covariates of the samples that are looked at."""
        return Design.of(self.cohort).take(self.rows)

    @cached_property
    def subjects(self) -> Array | None:
        """The number of each sample's subject, as declared or as given to `allow_for`, or None without subjects."""
        return pd.factorize(self.cohort["subject"].values[self.rows])[0] if "subject" in self.cohort else None

    def allow_for(self, subjects: Array) -> None:
        """Make the later checks treat these groups as subjects, so that they do not all report the same fault."""
        self.subjects = subjects
        for stale in ("outcomes", "beyond_phenotypes"):
            vars(self).pop(stale, None)

    @cached_property
    def unused(self) -> list[Column]:
        if "unused_value" not in self.cohort:
            return []
        values = np.ascontiguousarray(self.cohort["unused_value"].transpose("unused", "sample").values[:, self.rows])
        return list(map(Column, self.cohort["unused"].values, self.cohort["unused_type"].values, values))

    @cached_property
    def basis(self) -> Array:
        """An orthonormal basis (samples, columns) of the intercept and the covariates."""
        return covariate_basis(self.design.covariates)

    @cached_property
    def residuals(self) -> Array:
        """The testable genes' residuals (samples, genes) on the covariates, each scaled to length 1."""
        genes = gene_residuals(self.expression, self.basis, self.most_missing)
        return genes.unit.astype(np.float32)[:, genes.tested]

    @cached_property
    def genes(self) -> Array:
        """The `residuals` (samples, genes) with their outliers clipped, and without the sparsest genes."""
        return clipped(self.residuals, self.basis)

    @cached_property
    def outcomes(self) -> list[Outcome]:
        """The phenotypes that can be fitted. Any other is left for the tests to refuse."""
        found, regressions = [], {}
        for column, name in enumerate(self.design.names):
            try:
                tested, (is_scored,) = with_normal_scores(self.design.phenotype(column))
                (fit,) = fit_phenotypes(tested)
            except UnfittableError:
                continue
            key = fit.samples.tobytes()  # Phenotypes that are known in the same samples share a regression.
            if key not in regressions:
                regressions[key] = Regression.on(self.genes, fit.samples, fit.basis, self.subjects)
            residual = np.zeros((len(self.rows), 1))
            residual[fit.samples, 0] = fit.residual
            for unit in regressions[key].directions(residual).T:
                found.append(Outcome(name, self.design.values[:, column], unit, is_scored, regressions[key]))
        return found

    @cached_property
    def beyond_phenotypes(self) -> Regression:
        """The genes' regression on the covariates and the phenotypes, in all samples.

        Phenotypes that outnumber a quarter of the samples are represented by their leading components.
        """
        given = Regression.on(self.genes, np.arange(len(self.rows)), self.basis, self.subjects)
        columns = [outcome.residual[:, None] for outcome in self.outcomes]
        # Genes may follow a skewed phenotype as it was given, and not its normal scores.
        columns += [
            each.genes.directions(np.nan_to_num(each.values)[:, None]) for each in self.outcomes if each.is_scored
        ]
        residuals = np.hstack([np.zeros((len(self.rows), 0)), *columns])
        return given.extended(given.directions(residuals)[:, ::-1][:, : max(1, given.degrees // 4)])


def clipped(genes: Array, basis: Array) -> Array:
    """Return residuals (samples, genes) of length 1 with their outliers clipped, much as the tests clip them.

    Genes whose variance still rests on very few samples are left out.
    """
    basis, cap = basis.astype(np.float32), _CAP / len(genes) ** 0.5
    for _ in range(2):
        genes = genes.clip(-cap, cap)
        genes -= basis @ (basis.T @ genes)
        genes /= np.maximum(column_lengths(genes), 1e-20)
    kept = np.square(column_lengths(np.square(genes))) * fewest_carriers(len(genes)) <= 1
    return genes if kept.all() else genes[:, kept]


def sampled(genes: int, samples: int) -> tuple[Array, Array]:
    """Return the positions of the genes and of the samples that the checks look at, in a matrix of this shape."""
    rows = np.sort(np.random.default_rng(0).permutation(samples)[:_MOST_SAMPLES])
    return gene_runs(genes, min(_MOST_GENES, _MOST_VALUES // max(1, len(rows)))), rows


def _picks(matrix: Any, genes: Array, rows: Array) -> list[Any]:
    """Return these genes and samples of a matrix in parts. Of a lazy one, each part is a task that reads one chunk."""
    if isinstance(matrix, np.ndarray) or not len(genes):
        return [picked(np.asarray(matrix), genes, rows)]
    chunks, starts = matrix.rechunk({1: -1}).to_delayed(optimize_graph=False)[:, 0], np.cumsum([0, *matrix.chunks[0]])
    homes = np.searchsorted(starts, genes, side="right") - 1
    return tasks("Checks", picked, [(chunks[at], genes[homes == at] - starts[at], rows) for at in np.unique(homes)])


def picked(values: Array, genes: Array, rows: Array) -> Array:
    """Return a copy of these genes in the samples at the positions `rows`."""
    return values[genes] if len(rows) == values.shape[1] else values[np.ix_(genes, rows)]
