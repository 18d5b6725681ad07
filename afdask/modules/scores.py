"""Principal components of expression, and `module_scores`: one value for each module and sample."""

import numpy as np
import pandas as pd
import xarray as xr

from afdask.errors import notify
from afdask.modules.expression import Request, positions_in, summaries
from afdask.modules.intact import require_all_genes, require_result
from afdask.runtime.blas import single_threaded
from afdask.schema import Array, require
from afdask.storage.chunks import spans

MOST_VALUES = 20_000_000  # Of expression, held at once.
_LEAST_GENES = 50
_DENSE_UP_TO = 500
_STRIP_VALUES = 50_000  # So many are standardised at a time, within the processor's cache.


def module_scores(cohort: xr.Dataset, result: xr.Dataset) -> pd.DataFrame:
    """Return each module's first principal component, as a score for each sample.

    Genes are standardised and not adjusted for covariates, and a missing value takes its gene's mean. If the modules
    hold over 20 million values, evenly spaced genes stand for each, and a notice says so.

    Parameters
    ----------
    cohort
        From `read_cohort`. It may be another cohort that has the modules' genes.
    result
        From `find_modules`.

    Returns
    -------
    pandas.DataFrame
        A row for each sample, and the columns ``M1``, ``M2`` and so on. Each has mean 0 and variance 1, and rises
        with the mean of its genes.

    Examples
    --------
    >>> import afdask
    >>> result = afdask.associate(cohort := afdask.simulate("IA", 0.6), refine=False)
    >>> result = afdask.find_modules(afdask.bootstrap(cohort, result, 5))
    >>> afdask.module_scores(cohort, result)["M1"].shape
    (100,)
    """
    require(cohort, ["expression"], "module_scores", "read_cohort")
    require_result(result, "module_scores", ["module"], "find_modules")
    require_all_genes(result, "module_scores", "a score comes from its whole module")
    scores = summaries(cohort, score_requests(cohort, result))
    return score_table(np.reshape(scores, (-1, cohort.sizes["sample"])).T, cohort["sample"].values)


def score_requests(cohort: xr.Dataset, result: xr.Dataset) -> list[Request]:
    """Return what `summaries` needs to compute the score of each module."""
    module = result["module"].values
    placed = np.flatnonzero(module)
    positions, share = positions_in(cohort, result, placed), MOST_VALUES / max(1, placed.size * cohort.sizes["sample"])
    groups = [positions[module[placed] == number] for number in range(1, module.max(initial=0) + 1)]
    groups = [evenly(genes, max(_LEAST_GENES, int(share * genes.size))) for genes in groups]
    if (used := sum(map(len, groups))) < placed.size:
        notify(
            f"The modules' scores come from {used:,} of their {placed.size:,} genes, evenly spaced, to fit in memory."
        )
    return [(genes, _score) for genes in groups]


def _score(expression: Array) -> Array:
    return components(expression, 1)[0][:, 0]


def score_table(scores: Array, samples: Array) -> pd.DataFrame:
    columns = [f"M{number + 1}" for number in range(scores.shape[1])]
    return pd.DataFrame(scores, pd.Index(samples, name="sample"), columns)


def components(expression: Array, most: int) -> tuple[Array, Array]:
    """Return the samples' leading principal components over standardised genes, and their shares of the variance.

    `expression` is (genes, samples), and the components are (samples, at most `most`). Each component has variance 1,
    and its sign is chosen so that it rises with the mean of the genes.

    Each has variance 1, and the sign with which it rises with the genes' mean.
    """
    values: Array = np.empty(expression.shape, np.float32)
    total = 0.0
    for rows in spans(len(values), 1 + _STRIP_VALUES // values.shape[1]):
        values[rows] = strip = np.nan_to_num(standardised(expression[rows]), copy=False)
        total += float(np.square(strip).sum(dtype=np.float64))
    if not total:
        return np.zeros((values.shape[1], 1)), np.zeros(1)
    with single_threaded():
        squares, axes = _leading_axes(values, most)
    order = np.argsort(-squares)[:most]
    order = order[squares[order] > 1e-5 * squares.max()]
    scores = axes[:, order].astype(np.float64)
    scores /= np.sqrt(np.mean(scores**2, axis=0))
    return scores * np.where(values.mean(axis=0) @ scores < 0, -1, 1), squares[order].astype(np.float64) / total


def _leading_axes(values: Array, most: int) -> tuple[Array, Array]:
    """Return the sums of squares along the leading principal axes, and those axes (samples, axes), not normalised."""
    if min(values.shape) > _DENSE_UP_TO:
        from scipy.sparse.linalg import svds

        _, lengths, axes = svds(values, most, v0=np.random.default_rng(0).random(min(values.shape), np.float32))
        return lengths**2, axes.T
    from scipy.linalg import eigh

    by_sample = values.shape[1] <= len(values)
    products = values.T @ values if by_sample else values @ values.T
    squares, axes = eigh(products, subset_by_index=(max(0, len(products) - most), len(products) - 1))
    return squares, axes if by_sample else values.T @ axes


def standardised(expression: Array) -> Array:
    """Return each gene's expression with mean 0 and variance 1, in float32. NaN stays, and a constant gene is 0."""
    present = np.isfinite(expression)
    counts = np.maximum(1, present.sum(axis=1, keepdims=True))
    centred = np.where(present, expression, 0)
    centred -= centred.sum(axis=1, keepdims=True, dtype=np.float64) / counts
    centred *= present
    spread = np.sqrt(np.einsum("gs,gs->g", centred, centred, dtype=np.float64)[:, None] / counts)
    varies = centred.max(axis=1, where=present, initial=-np.inf) > centred.min(axis=1, where=present, initial=np.inf)
    centred /= np.where(varies[:, None], spread, np.inf)
    centred[~present] = np.nan
    return centred.astype(np.float32, copy=False)


def evenly(values: Array, most: int) -> Array:
    """Return at most `most` of the values, evenly spaced."""
    return values if values.size <= most else values[(2 * np.arange(most) + 1) * values.size // (2 * most)]
