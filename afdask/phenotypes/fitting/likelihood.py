"""Log-likelihoods for a batch of models that share all their columns but one, the gene.

Predictors are (n, g): one column for each gene, or one for all.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from afdask.schema import Array


@dataclass(frozen=True)
class Slope:
    """The log-likelihood (g,), its gradient (n, g), and the diagonal of its negative Hessian (n, g).

    The Cox Hessian has a second part, which needs the relative `risk` and the risk sets' `totals`.
    """

    loglik: Array
    residual: Array
    weight: Array
    risk: Array | None = None
    totals: Array | None = None


class Likelihood(Protocol):
    def derivatives(self, shared: Array, genes: Array | None, at: Array) -> tuple[Array, Array, Array]:
        """The log-likelihood (g,), gradient (g, q) and negative Hessian (g, q, q) at coefficients `at` (g, q).

        The coefficients end with those of the `shared` columns (n, m), and then that of the gene's own.
        """

    def influence(self, shared: Array, genes: Array, at: Array, direction: Array) -> tuple[Array, Array, Array]:
        """Return each row's part (n, g) of the gradient along `direction` (g, q), its weight, and its step."""


class PredictorLikelihood(ABC):
    """A likelihood that depends on the coefficients through one linear predictor."""

    @abstractmethod
    def slope(self, predictor: Array) -> Slope: ...

    def derivatives(self, shared: Array, genes: Array | None, at: Array) -> tuple[Array, Array, Array]:
        with np.errstate(all="ignore"):  # An overlong step overflows, and is then halved.
            if genes is not None and at[:, -1].any():
                predictor = shared @ at[:, :-1].T
                predictor += genes * at[:, -1]
            else:
                predictor = shared @ at[: len(at) if np.ptp(at, axis=0).any() else 1, : shared.shape[1]].T
            slope = self.slope(predictor)  # At the start, one column serves all the genes.
            gradient = np.empty(at.shape)
            gradient[:, : shared.shape[1]] = slope.residual.T @ shared
            if genes is not None:
                gradient[:, -1] = np.einsum("ig,ig->g", slope.residual, genes)
            return np.broadcast_to(slope.loglik, len(at)), gradient, self.information(slope, shared, genes)

    def influence(self, shared: Array, genes: Array, at: Array, direction: Array) -> tuple[Array, Array, Array]:
        predictor, along = (shared @ each[:, :-1].T + genes * each[:, -1] for each in (at, direction))
        slope = self.slope(predictor)
        return slope.residual * along, slope.weight, along

    def information(self, slope: Slope, shared: Array, genes: Array | None) -> Array:
        samples, columns = shared.shape
        size = columns + (genes is not None)
        matrix = np.empty((1 if genes is None else genes.shape[1], size, size))
        for column in range(columns):
            products = shared[:, column:] * shared[:, column].reshape(samples, 1)
            matrix[:, column, column:columns] = matrix[:, column:columns, column] = slope.weight.T @ products
        if genes is not None:
            weighted = slope.weight * genes
            matrix[:, -1, :-1] = matrix[:, :-1, -1] = weighted.T @ shared
            matrix[:, -1, -1] = np.einsum("ig,ig->g", weighted, genes)
        return matrix


class Poisson(PredictorLikelihood):
    """With a log link. It also fits values that are not whole, as a quasi-likelihood."""

    def __init__(self, counts: Array) -> None:
        self.counts = counts

    def slope(self, predictor: Array) -> Slope:
        mean = np.exp(predictor)
        return Slope(self.counts @ predictor - mean.sum(axis=0), self.counts[:, None] - mean, mean)
