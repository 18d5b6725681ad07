"""Find unused columns that divide the samples into groups within which both the genes and a phenotype are alike.

The checks `undeclared_subjects` and `unadjusted_batches` share this search.
"""

import re
from typing import NamedTuple

import numpy as np
from scipy.special import fdtr

from afdask.checks.study import Column, Study
from afdask.errors import some
from afdask.phenotypes.fitting.basis import covariate_basis, residualise
from afdask.phenotypes.fitting.fits import normal_scores
from afdask.schema import Array

_TITLE = re.compile(
    r"subj|patient|participant|person|individual|donor|animal|mouse|famil|litter|twin|household|cage"
    # These must start a word, since "impairment", "possible" and "mismatch" say nothing of subjects.
    r"|(?<![a-z])(?:pair|sib|match)|(?-i:Pair|Sib|Match)"
    r"|(?:\b|_)(?:[pfs]?id|fam|set|case)(?:\b|_)|(?-i:[a-z]I[Dd]$)",
    re.IGNORECASE,
)
_FEWEST_GROUPS, _GENES = 5, 200
# The least mean correlation of the genes within groups, and the level for a phenotype's p-value. A column whose name
# does not suggest subjects needs much more evidence.
_TITLED, _UNTITLED = (0.05, 0.05), (0.2, 0.001)
# Batches or sites are fewer groups than the first number, with more samples in each than the second.
_FEW_GROUPS, _LARGE_GROUP = 20, 12


class Grouping(NamedTuple):
    """An unused column that puts the samples into `groups`, which are numbered from 0.

    `is_titled` says that the column's `name` suggests subjects, as "patient" does. `correlation` is the genes' mean
    correlation within the groups, and `phenotypes` names those that are correlated within them too.
    """

    is_titled: bool
    correlation: float
    name: str
    groups: Array
    phenotypes: list[str]

    @property
    def description(self) -> str:
        return (
            f"it parts {len(self.groups):,} samples into {self.groups.max() + 1:,} groups, within which both the "
            f"genes (mean correlation {self.correlation:.2f}) and {some(self.phenotypes)} are related."
        )


def strongest_grouping(study: Study, *, of_batches: bool) -> Grouping | None:
    """Return the column that is likeliest to hold batches, or else subjects, or None if no column does harm."""
    if "subject" in study.cohort or not study.unused or not study.genes.size:
        return None
    found: list[Grouping] = []
    for column in filter(_has_groups, study.unused):
        if _are_batches(column, study) == of_batches and (grouping := _judged(column, study)):
            found.append(grouping)
    return max(found, key=lambda each: (each.is_titled, each.correlation), default=None)


def _has_groups(column: Column) -> bool:
    """Return whether the column could number groups of samples, and is not a measurement, a date or a few levels."""
    is_titled, samples = _TITLE.search(column.name), len(column.values)
    if not is_titled:
        if column.kind == "date" or not column.is_whole:
            return False
        if len(column.sizes) < max(10, samples / 30) or 4 * column.sizes.max() > samples:
            return False
    shared = column.sizes[column.sizes > 1]
    return bool(len(shared) >= _FEWEST_GROUPS and 20 * shared.sum() >= samples)


def _groups(column: Column) -> Array:
    """Return the number of each sample's group. A sample without a value is a group of its own."""
    return np.where(column.known, column.groups, len(column.sizes) + np.cumsum(~column.known) - 1)


def _are_batches(column: Column, study: Study) -> bool:
    """Return whether the groups are few and large, as batches are, with every phenotype varying within them."""
    shared = column.sizes[column.sizes > 1]
    if len(shared) >= _FEW_GROUPS or shared.mean() <= _LARGE_GROUP:
        return False
    return not any(is_constant_within(values, _groups(column)) for values in study.design.values.T)


def is_constant_within(values: Array, groups: Array) -> bool:
    """Return whether the known values are the same within each of the groups, which are numbered from 0."""
    known, one = ~np.isnan(values), np.zeros(groups.max() + 1)
    one[groups[known]] = values[known]
    return bool((one[groups[known]] == values[known]).all())


def _judged(column: Column, study: Study) -> Grouping | None:
    """Return the column as a `Grouping` if the genes and a phenotype are correlated within its groups, or else None."""
    name, groups, is_titled = column.name, _groups(column), bool(_TITLE.search(column.name))
    least_correlation, level = _TITLED if is_titled else _UNTITLED
    outcomes, genes = study.outcomes, study.genes[:, :: 1 + study.genes.shape[1] // _GENES]

    def found(genes: Array, residuals: list[Array]) -> Grouping | None:
        correlations, pvalues = within_groups(genes, groups)
        # Chance alone gives a few genes of a small study some correlation.
        if not (correlations.mean() >= least_correlation and np.mean((pvalues < 0.05) & (correlations > 0)) >= 0.1):
            return None
        pairs = zip(outcomes, residuals, strict=True)
        tied = [each.name for each, own in pairs if _is_tied(own, each.genes.known, groups, level / len(outcomes))]
        return Grouping(is_titled, float(correlations.mean()), name, groups, tied) if tied else None

    plain = found(genes, [outcome.residual for outcome in outcomes])
    if plain is None or is_titled or column.kind != "number":
        return plain
    # Equal values of a measurement resemble each other too, so a smooth curve in it is taken out.
    powers = np.vander(np.nan_to_num(normal_scores(column.values[:, None])[:, 0]), 4)[:, :3]
    basis = covariate_basis(np.column_stack([study.basis[:, 1:], powers]))
    return found(residualise(genes, basis), [residualise(outcome.residual, basis) for outcome in outcomes])


def _is_tied(residual: Array, known: Array, groups: Array, level: float) -> bool:
    """Return whether a phenotype's residual is correlated within the groups, with a p-value below `level`."""
    return bool(within_groups(residual[known, None], groups[known])[1][0] < level)


def within_groups(values: Array, groups: Array) -> tuple[Array, Array]:
    """Return each centred column's intraclass correlation, and its two-sided p-value, by analysis of variance.

    The correlation is negative where a design puts unlike samples together, as in matched pairs.
    """
    sizes, total, spread = np.unique(groups, return_counts=True)[1], len(groups), np.square(values).sum(axis=0)
    sums = np.add.reduceat(values[np.argsort(groups)], np.cumsum(sizes) - sizes, dtype=np.float64)
    count, between = len(sizes), (1 / sizes) @ np.square(sums)
    ratio = between / (count - 1) * (total - count) / np.maximum(spread - between, 1e-12 * spread)
    size = (total - np.square(sizes).sum() / total) / np.float64(count - 1)
    below = fdtr(count - 1, total - count, ratio)
    return (ratio - 1) / (ratio + size - 1), 2 * np.minimum(below, 1 - below)
