"""Check for a covariate that is taken as a straight line, though genes and a phenotype follow a curve or levels."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from afdask.checks.findings import Finding
from afdask.checks.regression import Regression, level_columns
from afdask.checks.study import Study
from afdask.cohort.samples.covariates import knots_of
from afdask.errors import option, some
from afdask.schema import Array

# The genes follow a shape if more than this share of them, and at least this number, have p-values below the level.
_LEVEL, _LEAST_SHARE, _LEAST_GENES = 0.05, 0.1, 5
# The values are tried as levels if there are this many samples, or subjects, to a level, and not too many levels.
_LEAST_SIZE, _LEAST_SUBJECTS, _MOST_LEVELS = 3, 6, 50
# A covariate with at most this many levels is always offered as a category, and never as a spline.
_ALWAYS_LEVELS = 8


def covariate_shapes(study: Study) -> Iterator[Finding]:
    """Yield a warning for each covariate that should be declared a spline or a category."""
    names = study.cohort["covariate"].values.tolist()
    for name, values in zip(names, study.design.covariates.T, strict=True):
        is_derived = ":spline" in name or f"{name}:spline1" in names or name in study.cohort.indexes.get("factor", ())
        if is_derived or study.has_warned("far_values", where=f'covariate "{name}"'):
            continue
        if found := _departure(study, values):
            kind, phenotypes, share = found
            shape = "a curve" if kind == "spline" else "its values as levels, as with numbered batches"
            yield Finding(
                study.column_name(name, "covariate"),
                f"it is taken as a straight line, but {some(phenotypes)} and {share:.0%} of the genes (at p < 0.05) "
                f"follow {shape}. What the line leaves of that can tie unrelated genes to the phenotype.",
                f"Write it as {name}:{kind} in {option('covariates')}.",
            )


def _departure(study: Study, values: Array) -> tuple[str, list[str], float] | None:
    """Return the type that a covariate needs, with the phenotypes and the share of genes that show it, or None."""
    distinct = np.unique(values)
    if len(distinct) < 3 or not study.genes.size:
        return None
    most = len(values) / _LEAST_SIZE if study.subjects is None else (study.subjects.max() + 1) / _LEAST_SUBJECTS
    has_levels = len(distinct) <= min(_MOST_LEVELS, most)
    # Each trial is a type to offer, the columns to test, and any columns to adjust for. The first to succeed decides.
    trials: list[tuple[str, Array, Array | None]]
    if has_levels and len(distinct) <= _ALWAYS_LEVELS:
        trials = [("category", level_columns(values), None), ("category", _curves(values), None)]
    elif has_levels and (distinct == distinct.round()).all():
        levels, curves = level_columns(values), _curves(values)
        trials = [("category", levels, curves), ("spline", curves, None), ("category", levels, None)]
    else:
        trials = [("spline", _curves(values), None)]
    for kind, added, given in trials:
        if found := _followed(study, added, given):
            return kind, *found
    return None


def _followed(study: Study, columns: Array, given: Array | None) -> tuple[list[str], float] | None:
    """Return the phenotypes and the share of genes that follow the `columns`, or None unless both do.

    The columns are tested beyond the covariates, and beyond the further columns `given`.
    """

    @cache
    def model_of(model: Regression) -> tuple[Regression, Array]:
        wider = model if given is None else model.extended(model.directions(given))
        return wider, wider.directions(columns)

    phenotypes = []
    for outcome in study.outcomes:
        model, directions = model_of(outcome.genes)
        if model.of(outcome.residual[:, None]).pvalues(directions)[0] < _LEVEL / len(study.outcomes):
            phenotypes.append(outcome)
    if not phenotypes:
        return None
    # Genes that follow a phenotype inherit its curve, so the genes must also show the curve given the phenotypes.
    models = model_of(phenotypes[0].genes), model_of(study.beyond_phenotypes)
    marks = [model.pvalues(directions) < _LEVEL for model, directions in models]
    if all(own.mean() > _LEAST_SHARE and own.sum() >= _LEAST_GENES for own in marks):
        return [outcome.name for outcome in phenotypes], float(marks[0].mean())
    return None


def _curves(values: Array) -> Array:
    """Return truncated powers that span the same curves as NAME:spline does, without that option's slow import."""
    knots = knots_of(values)
    if len(knots) < 3:
        return np.zeros((len(values), 0))
    cubes = (np.maximum(values[:, None] - knots, 0) / np.ptp(knots)) ** 3
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return slopes[:, :-1] - slopes[:, -1:]
