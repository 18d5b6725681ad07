"""Turn covariates into columns of the design matrix, and check that each phenotype can be tested with that design."""

from collections import Counter

import numpy as np

from afdask.cohort.samples.specs import Spec
from afdask.errors import InputError, counted, option, some
from afdask.formats.cells.columns import Column
from afdask.formats.context import Context
from afdask.phenotypes.types.family import Phenotype
from afdask.schema import Array

MAX_COVARIATE_COLUMNS = 500
# A column is explained by others when less than this share of its spread is left.
_TOLERANCE = 1e-7
_QUANTILES = (0.05, 0.275, 0.5, 0.725, 0.95)

# A column's name, and its value for each sample.
DesignColumn = tuple[str, Array]


def expand_covariate(spec: Spec, column: Column, categorical: bool, context: Context) -> list[DesignColumn]:
    """Return a covariate's columns of the design matrix.

    A number gives one column, a category an indicator for each level but the first, and a spline its basis.
    `categorical` says that the file stores the column as a category.
    """
    if spec.kind == "spline":
        return _spline(spec.name, column, context)
    categorical = categorical and (column.quantity is None or bool(column.quantity.problem))
    if spec.kind == "continuous" or (spec.kind is None and column.has_numbers and not categorical):
        hint = f" If the column is a set of levels, declare it {spec.name}:category."
        return [(spec.name, column.as_numbers(context, hint))]
    values = column.as_levels()
    counts = Counter(values)
    levels = sorted(counts)
    if len(levels) > MAX_COVARIATE_COLUMNS:
        raise InputError(
            f"{column.title} has {len(levels):,} levels, but the limit is {MAX_COVARIATE_COLUMNS} covariate columns. "
            f"If they are subjects, pairs or families, give {option('subject', spec.name)} in place of the covariate."
        )
    if spec.kind is None and len(levels) > max(10, len(values) / 2):
        raise InputError(
            f"{column.title} is text with {len(levels):,} different values in {len(values):,} samples, such "
            f"as {some(levels, 3)}. Write it as plain numbers, or declare it {spec.name}:category if each value really "
            f"is a level. If they are subjects, give {option('subject', spec.name)} in place of the covariate."
        )
    if len(levels) == 1:
        return [(spec.name, np.ones(len(values)))]
    column.warn_of_lookalikes(levels, context)
    context.notify(f'{column.title} is a category: {some(levels[1:], 8)} against "{levels[0]}".')
    return [(f"{spec.name}={level}", (values == level).astype(np.float64)) for level in levels[1:]]


def _spline(name: str, column: Column, context: Context) -> list[DesignColumn]:
    """Return the covariate itself, and the columns that let it bend."""
    values = column.as_numbers(context)
    knots = knots_of(values)
    if len(knots) < 3:
        raise InputError(
            f"{column.title} has too few different values for a spline, which needs three knots. "
            f"Give it as {name} for a straight line, or as {name}:category."
        )
    context.notify(f"{column.title} is a natural cubic spline, with knots at {', '.join(f'{at:g}' for at in knots)}.")
    curved = enumerate(curved_columns(values, knots).T, 1)
    return [(name, values), *((f"{name}:spline{number}", bend) for number, bend in curved)]


def knots_of(values: Array) -> Array:
    """Return the distinct knots of a spline: five quantiles of the values, or fewer where values are tied.

    There are never more knots than distinct values, since the spline's columns would then be collinear.
    """
    distinct = np.unique(values)
    return distinct if len(distinct) <= len(_QUANTILES) else np.unique(np.quantile(values, _QUANTILES))


def curved_columns(values: Array, knots: Array) -> Array:
    """Return a column (n, knots − 2) for each inner knot: the natural spline that is 1 there and 0 at the others.

    With a constant and the values themselves, they span all natural splines, which are straight beyond the outer knots.
    """
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots))[:, 1:-1], bc_type="natural")
    inside = np.clip(values, knots[0], knots[-1])
    return spline(inside) + spline(inside, 1) * (values - inside)[:, None]


def checked_design(
    columns: list[DesignColumn], phenotypes: list[Phenotype], source: str, context: Context
) -> tuple[list[str], Array]:
    """Return the names and values (sample, column) of the design, without redundant columns.

    Refuse a design with which some phenotype cannot be tested.
    """
    if len(columns) > MAX_COVARIATE_COLUMNS:
        raise InputError(
            f"{source}: the covariates take {len(columns):,} columns, one for each level of a category, but the limit "
            f"is {MAX_COVARIATE_COLUMNS}. Use fewer, and give subjects, pairs or families as {option('subject')}."
        )
    samples = len(phenotypes[0].values)
    design = np.column_stack([values for _, values in columns]) if columns else np.empty((samples, 0))
    kept, basis = _independent(design)
    design = design[:, kept]
    for phenotype in phenotypes:
        _require_testable(phenotype, design, basis)
    if dropped := [name for at, (name, _) in enumerate(columns) if at not in kept]:
        context.warn(
            f"{source}: redundant covariates were dropped: {some(dropped, 8)}. Each is constant, or follows "
            "from the covariates before it."
        )
    return [columns[at][0] for at in kept], design


def _independent(columns: Array) -> tuple[list[int], Array]:
    """Return the columns that the intercept and earlier columns do not explain, and an orthonormal basis of them.

    The basis is (kept column, sample). A pivoted QR would not do, since the user's order decides which column is
    dropped.
    """
    basis = np.empty(columns.shape[::-1])
    kept: list[int] = []
    for at, column in enumerate(columns.T):
        left = _unexplained(column, basis[: len(kept)])
        if left is not None:
            basis[len(kept)] = left
            kept.append(at)
    return kept, basis[: len(kept)]


def _unexplained(column: Array, basis: Array) -> Array | None:
    """Return the column's unit residual on the intercept and the basis, or None if only rounding error is left."""
    if np.ptp(column) <= 1e-14 * np.abs(column).max():
        return None
    left = column - column.mean()
    left /= np.abs(left).max()
    spread = np.linalg.norm(left)
    for _ in range(2):  # The second round removes the rounding error of the first.
        left = left - left.mean() - (basis @ left) @ basis
    size = np.linalg.norm(left)
    return left / size if size > _TOLERANCE * spread else None


def _require_testable(phenotype: Phenotype, design: Array, basis: Array) -> None:
    """Refuse a phenotype that has too few samples, or that the covariates determine.

    `basis` is the design's basis on all samples, from `_independent`.
    """
    known = ~np.isnan(phenotype.values)
    count, width = int(known.sum()), design.shape[1]
    if count < width + 3:
        raise InputError(
            f"{phenotype.title} is known for {counted(count, 'sample')}, too few: a test with "
            f"{counted(width, 'covariate column')} needs at least {width + 3}. Use more samples"
            f"{' or fewer covariates' if width else ''}, or leave the phenotype out."
        )
    basis = basis if known.all() else _independent(design[known])[1]
    parts = [phenotype.values[known]]
    if np.ptp(phenotype.events[known]) > 0:
        parts.append(phenotype.events[known])
    if any(_unexplained(part, basis) is None for part in parts):
        raise InputError(
            f"{phenotype.title} is determined by the covariates, so nothing is left for a gene to explain. "
            "Leave out the phenotype, or the covariates that repeat it."
        )
