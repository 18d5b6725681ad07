"""Phenotypes with ordered levels, which are fitted by proportional odds. A positive effect means higher levels."""

import numpy as np

from afdask.errors import InputError
from afdask.formats.context import Context
from afdask.phenotypes.fitting.likelihood import Logistic
from afdask.phenotypes.fitting.newton import FullModel, fit_shared
from afdask.phenotypes.types.family import Declared, Family, Observations, Phenotype, PhenotypeFit
from afdask.phenotypes.types.ordering import ordered_levels
from afdask.schema import Array

_MOST_LEVELS = 50


class ProportionalOdds(Logistic):
    """The proportional-odds likelihood of each sample's `level` (n,), numbered from 0.

    The probability of a level is a product of three factors: the probability of being below its upper cut, the
    probability of being above its lower cut, and 1 − exp(−the gap between the two cuts). So the likelihood is a
    logistic one, with a row for each cut that bounds a sample, plus a term in the gaps.

    `rows` and `cut` give each row's sample and cut. The coefficients start with the cuts, and the matrix `gaps` turns
    the cuts into their differences. `between` counts the samples in each gap.
    """

    def __init__(self, level: Array) -> None:
        cuts = int(level.max())
        below, above = np.flatnonzero(level < cuts), np.flatnonzero(level > 0)
        super().__init__(np.repeat([0.0, 1.0], [len(below), len(above)]))
        self.rows, self.cut = np.append(below, above), np.append(level[below], level[above] - 1)
        self.gaps, self.between = np.diff(np.eye(cuts), axis=0), np.bincount(level)[1:-1]

    def derivatives(self, shared: Array, genes: Array | None, at: Array) -> tuple[Array, Array, Array]:
        loglik, gradient, information = super().derivatives(shared, genes, at)
        cuts = self.gaps.shape[1]
        with np.errstate(all="ignore"):  # Cuts out of order give NaN, and the step is then halved.
            gaps = at[:, :cuts] @ self.gaps.T
            first = 1 / np.expm1(gaps)
            gradient[:, :cuts] += (self.between * first) @ self.gaps
            curvature = self.between * first * (1 + first)
            information[:, :cuts, :cuts] += (self.gaps.T * curvature[:, None]) @ self.gaps
            return loglik + np.log(-np.expm1(-gaps)) @ self.between, gradient, information

    def influence(self, shared: Array, genes: Array, at: Array, direction: Array) -> tuple[Array, Array, Array]:
        scores, weight, step = super().influence(shared, genes, at, direction)
        cuts = self.gaps.shape[1]
        middle = np.flatnonzero((self.sign[:, 0] < 0) & (self.cut > 0))
        along = (direction[:, :cuts] @ self.gaps.T) / np.expm1(at[:, :cuts] @ self.gaps.T)
        scores[middle] += along.T[self.cut[middle] - 1]
        return scores, weight, step


class Ordinal(Family):
    name, model, effect = "ordinal", "proportional-odds regression", "log odds ratio of higher levels"
    reading = "For ordered levels, + means higher ones."
    takes_level = is_discrete = True

    def code(self, declared: Declared, context: Context) -> list[Phenotype]:
        column = declared.column
        levels = ordered_levels(column, declared.name, declared.level, context)
        if len(levels) > _MOST_LEVELS:
            raise InputError(
                f"{column.title} has {len(levels):,} levels, but an ordinal phenotype may have {_MOST_LEVELS}. "
                f"Declare it {declared.name}:continuous."
            )
        numbers = {level: float(number) for number, level in enumerate(levels)}
        values = np.array([numbers.get(level, np.nan) for level in column.as_levels()])
        coded = self.phenotype(declared, values, " < ".join(f'"{level}"' for level in levels))
        column.warn_of_lookalikes(levels, context)
        context.notify(f"{coded.title} is ordinal: {coded.coding}.")
        return [coded]

    def fit(self, observed: Observations) -> PhenotypeFit | None:
        """Return the fit whose residual is P(Y < y) − P(Y > y), the sum of a sample's logistic residuals."""
        level, count = np.unique(observed.values, return_inverse=True)[1], len(observed.samples)
        likelihood = ProportionalOdds(level)
        shares = np.cumsum(np.bincount(level))[:-1] / count
        covariates = observed.basis[likelihood.rows, 1:] * np.sqrt(count)
        shared = np.hstack([-np.eye(len(shares))[likelihood.cut], covariates])
        start = fit_shared(likelihood, shared, np.append(np.log(shares / (1 - shares)), np.zeros(covariates.shape[1])))
        if start is None:
            return None
        residual = np.bincount(likelihood.rows, likelihood.slope((shared @ start)[:, None]).residual[:, 0])
        model = FullModel(likelihood, observed.samples[likelihood.rows], shared, start)
        return PhenotypeFit(observed.samples, observed.basis, residual, residual, model)

    def spread(self, observed: Observations) -> float:
        return np.sqrt(len(observed.samples) / 3)

    def simulate(self, random: np.random.Generator, latent: Array) -> tuple[Array, Array]:
        return super().simulate(random, np.searchsorted(np.quantile(latent, [0.3, 0.6, 0.85]), latent) * 1.0)
