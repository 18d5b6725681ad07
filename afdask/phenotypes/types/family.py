"""The seam for types of phenotype: how a column is coded, and how it is fitted on the covariates alone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from afdask.errors import InputError
from afdask.formats.cells.columns import Column
from afdask.formats.context import Context
from afdask.phenotypes.fitting.newton import FullModel
from afdask.phenotypes.fitting.variance import log_linear_variance
from afdask.schema import Array


@dataclass(frozen=True)
class Declared:
    """A phenotype as the user wrote it (`text`), with its columns on the samples kept."""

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
    """A coded phenotype: `values` and `events` are NaN where missing. `title` starts each message about it.

    With delayed entry, `entries` has the times after which the samples are at risk, from the column `entry_name`.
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
    """A phenotype on the `samples` that have it, with an orthonormal `basis` of their covariates, intercept first."""

    samples: Array
    values: Array
    events: Array
    basis: Array
    entries: Array | None = None


@dataclass(frozen=True)
class PhenotypeFit:
    """`basis` and both residuals have a row for each of `samples`. `null_residual` is the one that is resampled.

    `model` gives the genes' effects. Without one, they are those of least squares on the residual.
    `variance` is the residual's in each sample, up to a factor, if the test is to allow for it.
    """

    samples: Array
    basis: Array
    residual: Array
    null_residual: Array
    model: FullModel | None = None
    variance: Array | None = None

    @property
    def degrees(self) -> int:
        """The degrees of freedom of the marginal t-test."""
        return len(self.samples) - self.basis.shape[1] - 1


class Family(ABC):
    """A type of phenotype. Subclass it in a file of its own, and add it to `families.FAMILIES`."""

    name: str
    # For reports: the model, what an effect is, and how to read its sign if that is not plain.
    model: str
    effect: str
    reading = ""
    # Whether it is declared as [ENTRY+]TIME+EVENT, may be followed by =LEVEL, and takes few values.
    has_events = False
    takes_level = False
    is_discrete = False
    # Whether its effects need no iterations, and whether normal scores can stand in for its values.
    is_linear = False
    is_quantity = False
    # Whether the variance that its model states is often too small, so that its effects need sandwich errors.
    may_be_overdispersed = False

    def code(self, declared: Declared, context: Context) -> list[Phenotype]:
        """Check the column, and give the phenotypes that it stands for."""
        return [self.phenotype(declared, declared.column.as_numbers(context))]

    @abstractmethod
    def fit(self, observed: Observations) -> PhenotypeFit | None:
        """The fit on the covariates alone, or None if it does not converge."""

    def fit_as_in_r(self, observed: Observations) -> PhenotypeFit | None:
        """The fit of the authors' R package, where that differs."""
        return self.fit(observed)

    def fit_with_robust_errors(self, observed: Observations) -> PhenotypeFit | None:
        """Return the fit that gives the default's effects."""
        fit = self.fit(observed)
        if fit is None or fit.model is None:
            return fit
        model = replace(fit.model, has_sandwich_errors=self.may_be_overdispersed, corrects_leverage=True)
        return replace(fit, model=model)

    def regressor(self, observed: Observations) -> Array | None:
        """Return the numbers that stand for the phenotype in a linear model of a gene, or None if there are none."""
        return observed.values

    def variance(self, observed: Observations, fit: PhenotypeFit) -> Array | None:
        """The residual's variance in each sample, up to a factor; None if it is constant."""
        return log_linear_variance(fit.residual, fit.basis)

    def obstacle(self, name: str, values: Array, events: Array, entries: Array | None) -> str | None:
        """Why no model can be fitted to these values, if none can."""
        if len(values) == 0 or np.ptp(values) == 0:
            return f'Phenotype "{name}" is the same in every sample. Leave it out.'
        return None

    def spread(self, observed: Observations) -> float:
        """About the length that the residual would have without covariates."""
        return float(np.linalg.norm(observed.values - observed.values.mean()))

    def information(self, values: Array, events: Array) -> float:
        """Return what one sample is worth in a meta-analysis, from 0 to 1: with events, the share that have one."""
        return float(events.mean()) if self.has_events else 1.0

    def simulate(self, random: np.random.Generator, latent: Array) -> tuple[Array, Array]:
        """Values and events of a phenotype that rises with `latent`."""
        return latent, np.full(len(latent), np.nan)

    def phenotype(self, declared: Declared, values: Array, coding: str = "") -> Phenotype:
        """For `code`: the phenotype with these values, unless they are constant."""
        column = declared.column
        if np.nanmin(values) == np.nanmax(values):
            raise InputError(
                f"{column.title} is constant: every sample that has it has "
                f'"{column.cells[np.argmax(column.present)]}" or the same. Leave it out.'
            )
        return Phenotype(declared.name, column.title, self.name, values, np.full(len(values), np.nan), coding)
