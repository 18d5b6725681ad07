"""Newton's method with step halving, for a batch of models that differ in one column."""

from dataclasses import dataclass

import numpy as np

from afdask.phenotypes.fitting.likelihood import Likelihood
from afdask.schema import Array

_MAX_ITERATIONS = 80
# With columns of unit variance, a separated fit keeps taking long steps while its standard error explodes.
_SETTLED_STEP = 1e-4
_LARGEST_ERROR = 1e3


@dataclass(frozen=True)
class Maximum:
    """Coefficients (g, q), the standard error of the last of them, and whether each fit converged."""

    coefficients: Array
    last_error: Array
    converged: Array


@dataclass(frozen=True)
class FullModel:
    """What the fits of the genes share: the likelihood, its samples in order, their covariates, and a start.

    With `has_sandwich_errors`, standard errors come from the residuals, and not from the model's own variance.
    With subjects they always do. `corrects_leverage` asks for the full correction of those residuals.
    """

    likelihood: Likelihood
    samples: Array
    shared: Array
    start: Array
    has_sandwich_errors: bool = False
    corrects_leverage: bool = False


def fit_shared(model: Likelihood, shared: Array, start: Array, tolerance: float = 1e-13) -> Array | None:
    """The coefficients without a gene, or None if they do not converge."""
    if len(start) == 0:
        return start
    maximum = maximise(model, shared, None, start, tolerance)
    return maximum.coefficients[0] if maximum.converged[0] else None


def maximise(model: Likelihood, shared: Array, genes: Array | None, start: Array, tolerance: float) -> Maximum:
    """Fit `shared` (n, m) plus each column of `genes` (n, g), or `shared` alone. Columns have unit variance.

    A fit ends when its next step is shorter than √`tolerance` standard errors. Only the gene's coefficient has
    to be finite: a batch without cases sends its own to infinity and does no harm.
    """
    count = 1 if genes is None else genes.shape[1]
    accepted = np.tile(start if genes is None else np.append(start, 0.0), (count, 1))
    step = np.zeros_like(accepted)
    best = np.full(count, -np.inf)
    error = np.full(count, np.nan)
    converged = np.zeros(count, dtype=bool)
    active = np.arange(count)
    for _ in range(_MAX_ITERATIONS):
        trial = accepted[active] + step[active]
        own = genes if genes is None or len(active) == count else genes[:, active]
        loglik, gradient, information = model.derivatives(shared, own, trial)
        better = loglik >= best[active] - 1e-10 * (1 + np.abs(best[active]))
        better &= np.isfinite(loglik) & np.isfinite(information).all(axis=(1, 2))
        step[active[~better]] /= 2

        moved = active[better]
        accepted[moved], best[moved] = trial[better], loglik[better]
        step[moved], error[moved] = _newton_step(gradient[better], information[better])
        flat = np.abs(np.einsum("gq,gq->g", gradient[better], step[moved])) < tolerance
        runaway = flat & ~(error[moved] < _LARGEST_ERROR) & (genes is not None)
        converged[moved] = flat & ~runaway & ((np.abs(step[moved, -1]) < _SETTLED_STEP) | (genes is None))
        ended = converged[active]
        ended[better] |= runaway
        active = active[~ended]
        if len(active) == 0:
            break
    return Maximum(accepted + step, error, converged)


def _newton_step(gradient: Array, information: Array) -> tuple[Array, Array]:
    """The step and the last standard error. A ridge at rounding level keeps singular matrices solvable."""
    size = gradient.shape[1]
    ridge = 1e-12 + 1e-14 * np.abs(information).max(axis=(1, 2), initial=0.0)
    sides = np.stack([gradient, np.broadcast_to(np.eye(size)[-1], gradient.shape)], axis=-1)
    solved = np.linalg.solve(information + ridge[:, None, None] * np.eye(size), sides)
    with np.errstate(invalid="ignore"):
        return solved[:, :, 0], np.sqrt(solved[:, -1, 1])
