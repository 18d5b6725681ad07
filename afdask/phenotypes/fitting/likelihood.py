"""Log-likelihoods for a batch of g models that share all their columns except the last, which is a gene.

A linear predictor has the shape (n, g), or (n, 1) when all the models have the same predictor.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from afdask.schema import Array


@dataclass(frozen=True)
class Slope:
    """A log-likelihood and its derivatives with respect to the linear predictor.

    `loglik` (g,) is the value, `residual` (n, g) the gradient, and `weight` (n, g) the diagonal of the negative
    Hessian. The Cox Hessian also needs the samples' relative `risk` (n, g) and the risk sets' `totals` (events, g).
    """

    loglik: Array
    residual: Array
    weight: Array
    risk: Array | None = None
    totals: Array | None = None


class Likelihood(ABC):
    """A likelihood that depends on the coefficients through one linear predictor. A subclass gives its `slope`."""

    @abstractmethod
    def slope(self, predictor: Array) -> Slope:
        """Return the log-likelihood and its derivatives at a linear `predictor` (n, g)."""

    def derivatives(self, shared: Array, genes: Array | None, at: Array) -> tuple[Array, Array, Array]:
        """Return the log-likelihood (g,), its gradient (g, q) and its negative Hessian (g, q, q).

        `at` (g, q) holds each model's coefficients: first those of the `shared` columns (n, m), and then that of its
        own column of `genes` (n, g). Without `genes` there is one model, of the shared columns alone.
        """
        with np.errstate(all="ignore"):  # An overlong step overflows, and is then halved.
            if genes is not None and at[:, -1].any():
                predictor = shared @ at[:, :-1].T
                predictor += genes * at[:, -1]
            else:
                # In the first iteration all the models have the same coefficients, so one predictor serves them all.
                distinct = at if np.ptp(at, axis=0).any() else at[:1]
                predictor = shared @ distinct[:, : shared.shape[1]].T
            slope = self.slope(predictor)
            gradient = np.empty(at.shape)
            gradient[:, : shared.shape[1]] = slope.residual.T @ shared
            if genes is not None:
                gradient[:, -1] = np.einsum("ig,ig->g", slope.residual, genes)
            return np.broadcast_to(slope.loglik, len(at)), gradient, self.information(slope, shared, genes)

    def influence(self, shared: Array, genes: Array, at: Array, direction: Array) -> tuple[Array, Array, Array]:
        """Return three arrays (n, g) that describe each row when the coefficients `at` move along `direction` (g, q).

        They are the derivative of the row's log-likelihood, the row's weight in the Hessian, and the change in the
        row's linear predictor.
        """
        predictor, along = (shared @ each[:, :-1].T + genes * each[:, -1] for each in (at, direction))
        slope = self.slope(predictor)
        return slope.residual * along, slope.weight, along

    def information(self, slope: Slope, shared: Array, genes: Array | None) -> Array:
        """Return the negative Hessian (g, q, q) with respect to the coefficients."""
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


class Poisson(Likelihood):
    """The Poisson likelihood with a log link. For values that are not whole numbers, it is a quasi-likelihood."""

    def __init__(self, counts: Array) -> None:
        self.counts = counts

    def slope(self, predictor: Array) -> Slope:
        mean = np.exp(predictor)
        return Slope(self.counts @ predictor - mean.sum(axis=0), self.counts[:, None] - mean, mean)


class Logistic(Likelihood):
    """The logistic likelihood of an `outcome` (n,) of zeros and ones."""

    def __init__(self, outcome: Array) -> None:
        self.sign = 2 * outcome[:, None] - 1

    def slope(self, predictor: Array) -> Slope:
        against = np.exp(np.minimum(-self.sign * predictor, 700.0))
        right = 1 / (1 + against)
        wrong = against * right  # Not 1 - right, which would round a separating fit's gradient to 0.
        return Slope(np.log(right).sum(axis=0), self.sign * wrong, right * wrong)
