"""The correlation of a feature's z-scores when it has no association: as the user gives it, or estimated."""

from typing import Any

import numpy as np
import pandas as pd

from afdask.errors import InputError, option, some
from afdask.formats import open_table
from afdask.formats.cells.numbers import number_style
from afdask.formats.context import Context
from afdask.modules.scores import evenly
from afdask.schema import Array

_FEWEST_FEATURES, _MOST_FEATURES = 100, 200_000
# Z-scores within this bound count as unassociated. A wider one lets in more of the weakly associated features.
_BOUND = 2.0
# Published correlations have two digits.
_ROUNDING = 0.011


def estimated_correlation(zscores: Array, phenotypes: list[str], name: str) -> tuple[Array, int]:
    """Return the null correlation (K, K) of `zscores` (features, K), and the fewest features that a pair's rests on.

    Each pair of phenotypes is judged by the features whose two z-scores are both small. That selection shrinks their
    correlation, so the estimate is the correlation of the normal law that the same selection would shrink as far.
    """
    some_features = zscores[evenly(np.arange(len(zscores)), _MOST_FEATURES)]
    is_small = (np.abs(some_features) < _BOUND).astype(np.float64)
    small = np.nan_to_num(some_features) * is_small
    counts, squares = is_small.T @ (small != 0), np.square(small).T @ is_small
    if counts.min() < _FEWEST_FEATURES:
        pair = dict.fromkeys(phenotypes[at] for at in np.unravel_index(counts.argmin(), counts.shape))
        raise InputError(
            f"{name}: the correlation of the z-scores cannot be estimated, since only {counts.min():,.0f} features "
            f"look unassociated with {some(pair)}. Give the results for all features, or give "
            f"{option('correlation')}: it is about the correlation of the phenotypes, after adjusting for covariates."
        )
    correlation = np.interp(small.T @ small / np.sqrt(squares * squares.T), *_shrunken_correlations())
    np.fill_diagonal(correlation, 1)
    return _without_negative_variances(correlation), int(counts.min())


def given_correlation(given: Any, phenotypes: list[str], context: Context) -> Array:
    """Return the user's correlation (K, K) in the order of `phenotypes`, from a labelled table or a plain array."""
    if isinstance(given, np.ndarray | list | tuple):
        try:
            values = np.array(given, dtype=np.float64)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != (len(phenotypes),) * 2:
            raise InputError(
                f"{option('correlation')} must be a square table of numbers, with a row for each of the "
                f"{len(phenotypes)} phenotypes: {some(phenotypes, 8)}."
            )
    else:
        values = _labelled(given.to_pandas() if hasattr(given, "coords") else given, phenotypes, context)
    is_sound = np.allclose(values, values.T, 0, _ROUNDING) and np.allclose(values.diagonal(), 1, 0, _ROUNDING)
    if not is_sound or np.linalg.eigvalsh(values).min() < -_ROUNDING * np.sqrt(len(values)):
        raise InputError(
            f"{option('correlation')} is no correlation matrix: it must be whole and symmetric, with ones on its "
            "diagonal and no negative eigenvalue. Correct it, or leave it out to have it estimated."
        )
    return _without_negative_variances((values + values.T) / 2)


def correlation_text(correlation: Array, phenotypes: list[str], most: int = 10) -> str:
    """Return the largest correlations in words."""
    first, second = np.triu_indices(len(phenotypes), 1)
    largest = np.argsort(-np.abs(correlation[first, second]), kind="stable")[:most]
    pairs = zip(first[largest], second[largest], strict=True)
    text = "; ".join(
        f"{phenotypes[one]} and {phenotypes[other]}, {correlation[one, other]:.2f}" for one, other in pairs
    )
    return f"{text}; and {len(first) - most:,} smaller ones" if len(first) > most else text


def _labelled(source: Any, phenotypes: list[str], context: Context) -> Array:
    """Return the correlation (K, K) in the order of `phenotypes`, from a table whose columns have their names."""
    table = open_table(source, "the correlation", context)
    header, is_numbered = table.header, isinstance(getattr(source, "index", None), pd.RangeIndex)
    if lacking := [name for name in phenotypes if name not in header]:
        raise InputError(
            f"{table.name}: the correlation has no column for {some(lacking)}. Name its columns by phenotype."
        )
    named = [table.cells(at) for at in range(min(2, len(header))) if set(phenotypes) <= set(table.cells(at))]
    rows = named[0] if named else header[is_numbered:]  # Rows without names are in the order of the columns.
    if len(rows) != len(table.cells(0)):
        raise InputError(f"{table.name}: the correlation needs a row for each of {some(phenotypes, 8)}, named alike.")
    cells = [table.cells(header.index(name))[rows.index(other)] for name in phenotypes for other in phenotypes]
    style = number_style(cells, table.name, None, table.usual_mark)
    return np.array(list(map(style.parse, cells)), dtype=np.float64).reshape(len(phenotypes), -1)


def _shrunken_correlations() -> tuple[Array, Array]:
    """Return the correlations of normal pairs within the bound, and the true ones that give them."""
    true = np.sin(np.linspace(-1.53, 1.53, 61))
    first = np.linspace(-_BOUND, _BOUND, 301)[1::2]
    second, each = first[:, None], true[:, None, None]
    density = np.exp(-(first**2 - 2 * each * first * second + second**2) / (2 * (1 - each**2)))
    return (density * first * second).sum(axis=(1, 2)) / (density * first**2).sum(axis=(1, 2)), true


def _without_negative_variances(correlation: Array) -> Array:
    """Return a valid correlation matrix close to one whose entries were found or rounded one by one."""
    variances, axes = np.linalg.eigh(correlation)
    covariance = axes * np.maximum(variances, 0) @ axes.T
    deviations = np.sqrt(covariance.diagonal())
    return covariance / np.outer(deviations, deviations)
