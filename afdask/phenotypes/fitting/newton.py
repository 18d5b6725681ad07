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
class FullModel:
    """The model of a phenotype on the covariates and one gene, without the gene's column.

    - `samples` (rows,) gives the sample behind each row of the `likelihood`.
    - `shared` (rows, m) holds the columns that all genes share, and `start` (m,) their coefficients without a gene.
    - `has_sandwich_errors` asks for standard errors from the residuals, in place of the model's own variance. Samples
      that come in subjects always get such errors.
    - `corrects_leverage` asks that those residuals be corrected for their leverage, as in the HC3 estimate.
    """

    likelihood: Likelihood
    samples: Array
    shared: Array
    start: Array
    has_sandwich_errors: bool = False
    corrects_leverage: bool = False


def fit_shared(model: Likelihood, shared: Array, start: Array, tolerance: float = 1e-13) -> Array | None:
    """Return the coefficients (m,) of the `shared` columns (n, m) alone, or None if the fit does not converge."""
    if len(start) == 0:
        return start
    (coefficients,), _, (converged,) = maximise(model, shared, None, start, tolerance)
    return coefficients if converged else None


def maximise(
    model: Likelihood, shared: Array, genes: Array | None, start: Array, tolerance: float
) -> tuple[Array, ...]:
    """Fit one model for each column of `genes` (n, g), together with the `shared` columns (n, m).

    Return the coefficients (g, q), the last coefficient's standard error (g,), and whether each fit converged (g,).

    Without `genes`, fit the shared columns alone. All columns have unit variance, and `start` (m,) holds the first
    values of the shared coefficients. A fit ends when its next step is shorter than √`tolerance` standard errors.

    Only the gene's coefficient has to be finite. A level of a covariate that has no cases sends its own coefficient
    towards infinity, and that does no harm.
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
    return accepted + step, error, converged


def _newton_step(gradient: Array, information: Array) -> tuple[Array, Array]:
    """Return the Newton steps (g, q), and the standard errors (g,) of the last coefficient.

    A ridge as small as rounding error is added to the `information` (g, q, q), so that singular matrices can be solved.
    """
    size = gradient.shape[1]
    ridge = 1e-12 + 1e-14 * np.abs(information).max(axis=(1, 2), initial=0.0)
    sides = np.stack([gradient, np.broadcast_to(np.eye(size)[-1], gradient.shape)], axis=-1)
    solved = np.linalg.solve(information + ridge[:, None, None] * np.eye(size), sides)
    with np.errstate(invalid="ignore"):
        return solved[:, :, 0], np.sqrt(solved[:, -1, 1])
