"""Read genes, regress them on the covariates, and find those that cannot be tested."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import xarray as xr

from afdask.errors import InputError
from afdask.runtime.compute import compute, is_remote
from afdask.runtime.progress import silent
from afdask.schema import Array

MOST_MISSING = 0.2
_RUNS, _GENES = 16, 256


@dataclass(frozen=True)
class GeneResiduals:
    """The residuals of g genes on the covariates. Every array but `unit` has the shape (g,).

    - `unit` (n, g) holds the residuals scaled to length 1, with zeros for the genes that are not `tested`.
    - `length` is the residual's length on the gene's own scale, and `size` bounds the gene's absolute values.
    - `missing` counts the gene's missing values, and `constant` marks the genes that do not vary at all.
    """

    unit: Array
    length: Array
    size: Array
    missing: Array
    constant: Array
    tested: Array

    def why_untested(self, gene: int, most_missing: float) -> str:
        """Return, in words, the reason why this gene is not tested."""
        if self.missing[gene] / len(self.unit) > most_missing:
            return f"missing in {self.missing[gene]} of {len(self.unit)} samples, over {100 * most_missing:g}%"
        return "constant" if self.constant[gene] else "no variance left after regression on the covariates"


@np.errstate(invalid="ignore", over="ignore")  # The marginal tests refuse infinite values, and say where.
def gene_residuals(expression: Array, basis: Array, most_missing: float = MOST_MISSING) -> GeneResiduals:
    """Return the residuals of `expression` (g, n) on `basis` (n, rank). A missing value takes its gene's mean."""
    samples = expression.shape[1]
    centred = np.array(expression.T, dtype=np.float64, order="C")
    missing, totals = np.zeros(len(expression), dtype=np.int64), centred.sum(axis=0)
    gaps = np.isnan(centred) if np.isnan(totals).any() else None
    if gaps is not None:
        centred[gaps] = 0
        missing, totals = gaps.sum(axis=0), centred.sum(axis=0)
    mean = totals / np.maximum(samples - missing, 1)
    centred -= mean
    if gaps is not None:
        centred[gaps] = 0
    spread = column_lengths(centred)
    centred -= basis @ (basis.T @ centred)
    length = column_lengths(centred)
    rounding = 1e-13 * np.abs(mean) * np.sqrt(samples)
    tested = (length > 1e-7 * spread + rounding) & (missing / samples <= most_missing)
    centred *= np.divide(1, length, out=np.zeros_like(length), where=tested)
    return GeneResiduals(centred, length, np.abs(mean) + spread, missing, spread <= rounding, tested)


def column_lengths(values: Array) -> Array:
    """Return the Euclidean length of each column of `values` (n, g)."""
    return np.sqrt(np.einsum("ig,ig->g", values, values))


def some_genes(cohort: xr.Dataset) -> Array:
    """Return the expression (g, n) of evenly spaced runs of genes."""
    expression = cohort["expression"].transpose("gene", "sample").data
    chosen = expression[gene_runs(len(expression), _GENES)]
    with readable_by_workers(), silent():
        return chosen if isinstance(chosen, np.ndarray) else compute("Some genes", [chosen])[0]


def gene_runs(genes: int, most: int) -> Array:
    """Return the positions of about `most` genes, in evenly spaced runs, so that few chunks of a matrix are read."""
    return np.concatenate([run[: -(-most // _RUNS)] for run in np.array_split(np.arange(genes), _RUNS)])


@contextmanager
def readable_by_workers() -> Iterator[None]:
    """Turn a remote worker's failure to read the expression into an `InputError` that says what to do."""
    try:
        yield
    except (FileNotFoundError, PermissionError) as error:
        if not is_remote():
            raise
        raise InputError(
            f"A worker cannot read the cohort's expression ({error.filename or 'not found'}). "
            "Import the cohort to a place that all workers see, or give read_cohort such a scratch folder."
        ) from None
