"""The seam for types of phenotype: how a column is coded, and how it is fitted on the covariates alone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from afdask.errors import InputError
from afdask.formats.cells.columns import Column
from afdask.formats.context import Context
from afdask.phenotypes.fitting.likelihood import Likelihood, Poisson
from afdask.phenotypes.fitting.newton import FullModel, fit_shared
from afdask.schema import Array

# Variances that differ by less than 3% are as good as constant. Only thousands of samples can show so little.
_IMMATERIAL = 0.03**2


@dataclass(frozen=True)
class Declared:
    """A phenotype as the user declared it, with its columns restricted to the samples that are kept.

    `text` is the whole declaration, and `level` is what follows its "=". A survival phenotype has its times in
    `column`, and also has an `event` column and perhaps an `entry` column.
    """

    text: str
    name: str
    level: str | None
    column: Column
    event_name: str = ""
    event: Column | None = None
    entry_name: str = ""
    entry: Column | None = None


@dataclass(frozen=True)
class Phenotype:
    """A phenotype coded as numbers. `values` and `events` (n,) are NaN where missing.

    `kind` names its type, `title` starts each message about it, and `coding` says which level became which number. With
    delayed entry, `entries` (n,) has the times after which the samples are at risk, from the column `entry_name`.
    """

    name: str
    title: str
    kind: str
    values: Array
    events: Array
    coding: str = ""
    entry_name: str = ""
    entries: Array | None = None


@dataclass(frozen=True)
class Observations:
    """A phenotype on the m `samples` that have it. `values`, `events` and `entries` have the shape (m,).

    `basis` (m, rank) is an orthonormal basis of those samples' covariates, with the intercept first.
    """

    name: str
    samples: Array
    values: Array
    events: Array
    basis: Array
    entries: Array | None = None


@dataclass(frozen=True)
class PhenotypeFit:
    """A phenotype's fit on the covariates alone, on the m `samples` that have the phenotype.

    - `basis` (m, rank) is an orthonormal basis of the covariates, with the intercept first.
    - `residual` (m,) is what the genes are tested against, and `null_residual` (m,) is what the null resamples.
    - `model` is used to fit the genes' effects. If it is None, the effects come from least squares on the residual.
    - `variance` (m,) is the residual's variance in each sample, up to a factor, if the test is to allow for it.
    """

    samples: Array
    basis: Array
    residual: Array
    null_residual: Array
    model: FullModel | None = None
    variance: Array | None = None

    @property
    def degrees(self) -> int:
        """Return the degrees of freedom of the marginal t-test."""
        return len(self.samples) - self.basis.shape[1] - 1


class Family(ABC):
    """A type of phenotype. Subclass it in a file of its own, and add it to `families.FAMILIES`."""

    name: str
    # For reports: the model, what an effect is, and how to read its sign if that is not plain.
    model: str
    effect: str
    reading = ""
    has_events = False  # The phenotype is declared as [ENTRY+]TIME+EVENT.
    takes_level = False  # The declaration may end in =LEVEL.
    is_discrete = False  # The phenotype takes only a few values.
    is_linear = False  # Effects come from least squares, and need no iterations.
    is_quantity = False  # Normal scores can stand in for the values.
    # Whether the variance that its model states is often too small, so that its effects need sandwich errors.
    may_be_overdispersed = False

    def code(self, declared: Declared, context: Context) -> list[Phenotype]:
        """Check the declared column, and return the phenotypes that it stands for, coded as numbers."""
        return [self.phenotype(declared, declared.column.as_numbers(context))]

    @abstractmethod
    def fit(self, observed: Observations) -> PhenotypeFit | None:
        """Return the phenotype's fit on the covariates alone, or None if the fit does not converge."""

    def fit_as_in_r(self, observed: Observations) -> PhenotypeFit | None:
        """Return the fit that the authors' R package makes. For most types this is the same as `fit`."""
        return self.fit(observed)

    def fit_with_robust_errors(self, observed: Observations) -> PhenotypeFit | None:
        """Return the same fit as `fit`, with a model that gives the effects robust standard errors."""
        fit = self.fit(observed)
        if fit is None or fit.model is None:
            return fit
        model = replace(fit.model, has_sandwich_errors=self.may_be_overdispersed, corrects_leverage=True)
        return replace(fit, model=model)

    def regressor(self, observed: Observations) -> Array | None:
        """Return the numbers that stand for the phenotype in a linear model of a gene, or None if there are none."""
        return observed.values

    def variance(self, observed: Observations, fit: PhenotypeFit) -> Array | None:
        """Return the residual's variance (m,) in each sample, up to a factor, or None if it is about constant.

        By default this is a log-linear fit of the squared residuals on the covariates. The fit is shrunk towards a
        constant according to Koenker's statistic, whose mean under constant variance is the number of covariates. The
        shrinkage is mild, because too much leaves the test inflated, while too little only adds some noise.
        """
        samples, covariates = len(fit.basis), fit.basis.shape[1] - 1
        squares = fit.residual**2 / np.mean(fit.residual**2)
        explained = np.square(fit.basis[:, 1:].T @ squares).sum()
        if explained <= covariates * max(squares.var(), 1e-9):
            return None
        kept = 1 - (covariates * squares.var() / explained) ** 2
        if kept**2 * explained / samples < _IMMATERIAL:
            return None
        shared = fit.basis * np.sqrt(samples)
        fitted = fit_shared(Poisson(1 + kept * (squares - 1)), shared, np.zeros(covariates + 1), tolerance=1e-6)
        return None if fitted is None else np.exp(shared @ fitted)

    def obstacle(self, observed: Observations) -> str | None:
        """Return a message that says why no model can be fitted to these values, or None if one can."""
        if len(observed.values) == 0 or np.ptp(observed.values) == 0:
            return f'Phenotype "{observed.name}" is the same in every sample. Leave it out.'
        return None

    def spread(self, observed: Observations) -> float:
        """Return roughly the length that the residual would have if there were no covariates."""
        return float(np.linalg.norm(observed.values - observed.values.mean()))

    def information(self, values: Array, events: Array) -> float:
        """Return what one sample is worth in a meta-analysis, from 0 to 1: with events, the share that have one."""
        return float(events.mean()) if self.has_events else 1.0

    def simulate(self, random: np.random.Generator, latent: Array) -> tuple[Array, Array]:
        """Return random values and events (n,) of a phenotype of this type that rises with `latent` (n,)."""
        return latent, np.full(len(latent), np.nan)

    def phenotype(self, declared: Declared, values: Array, coding: str = "") -> Phenotype:
        """Return the `Phenotype` with these coded `values`, or raise `InputError` if they are constant."""
        column = declared.column
        if np.nanmin(values) == np.nanmax(values):
            raise InputError(
                f"{column.title} is constant: every sample that has it has "
                f'"{column.cells[np.argmax(column.present)]}" or the same. Leave it out.'
            )
        return Phenotype(declared.name, column.title, self.name, values, np.full(len(values), np.nan), coding)


class GeneralisedLinear(Family):
    """The fit that binary phenotypes and counts share, as generalised linear models with a canonical link."""

    @abstractmethod
    def likelihood(self, values: Array) -> Likelihood:
        """Return the likelihood of these `values` (n,)."""

    @abstractmethod
    def link(self, mean: float) -> float:
        """Return the linear predictor that gives this `mean`."""

    def fit_as_in_r(self, observed: Observations) -> PhenotypeFit | None:
        """Return the fit whose null permutes the working residuals, as the authors' R package does."""
        return self.fit(observed, permutes_working_residuals=True)

    def fit(self, observed: Observations, permutes_working_residuals: bool = False) -> PhenotypeFit | None:
        likelihood, shared = self.likelihood(observed.values), observed.basis * np.sqrt(len(observed.samples))
        start = fit_shared(likelihood, shared, self.link(observed.values.mean()) * np.eye(shared.shape[1])[0])
        if start is None:
            return None
        slope = likelihood.slope((shared @ start)[:, None])
        residual, model = slope.residual[:, 0], FullModel(likelihood, observed.samples, shared, start)
        divisor = np.maximum(slope.weight[:, 0], np.finfo(float).tiny) if permutes_working_residuals else 1
        return PhenotypeFit(observed.samples, observed.basis, residual, residual / divisor, model)
