"""Find unused columns that divide the samples into groups within which both the genes and a phenotype are alike.

The checks `undeclared_subjects` and `unadjusted_batches` share this search.
"""

import re
from typing import NamedTuple

import numpy as np
from scipy.special import fdtr

from afdask.checks.study import Study
from afdask.errors import some
from afdask.phenotypes.fitting.basis import covariate_basis, indicator, residualise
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
    for name, kind, values in study.unused:
        groups = _groups(name, kind, values)
        if groups is not None and _are_batches(groups, study) == of_batches:
            grouping = _judged(name, groups, values if kind == "number" else None, study)
            if grouping is not None:
                found.append(grouping)
    return max(found, key=lambda each: (each.is_titled, each.correlation), default=None)


def _groups(name: str, kind: str, values: Array) -> Array | None:
    """Return the number of each sample's group, or None if the column is a measurement or a date, or has few groups.

    A sample without a value is a group of its own.
    """
    known, is_titled = ~np.isnan(values), _TITLE.search(name)
    if not is_titled and (kind == "date" or (values[:100] % 1 > 0).any()):
        return None
    levels, sizes = np.unique(values[known], return_counts=True)
    if (sizes > 1).sum() < _FEWEST_GROUPS or 20 * sizes[sizes > 1].sum() < len(values):
        return None
    if not is_titled and (len(sizes) < max(10, len(values) / 30) or 4 * sizes.max() > len(values)):
        return None
    groups = len(sizes) + np.cumsum(~known) - 1
    groups[known] = np.searchsorted(levels, values[known])
    return groups


def _are_batches(groups: Array, study: Study) -> bool:
    """Return whether the groups are few and large, as batches are, with every phenotype varying within them."""
    sizes = np.bincount(groups)
    if (sizes > 1).sum() >= _FEW_GROUPS or sizes[sizes > 1].mean() <= _LARGE_GROUP:
        return False
    return not any(is_constant_within(values, groups) for values in study.design.values.T)


def is_constant_within(values: Array, groups: Array) -> bool:
    """Return whether the known values are the same within each of the groups, which are numbered from 0."""
    known, one = ~np.isnan(values), np.zeros(groups.max() + 1)
    one[groups[known]] = values[known]
    return bool((one[groups[known]] == values[known]).all())


def _judged(name: str, groups: Array, numbers: Array | None, study: Study) -> Grouping | None:
    """Return the column as a `Grouping` if the genes and a phenotype are correlated within its groups, or else None.

    `numbers` holds the column's values, if they are numbers and not levels.
    """
    is_titled = bool(_TITLE.search(name))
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
    if plain is None or is_titled or numbers is None:
        return plain
    # Equal values of a measurement resemble each other too, so a smooth curve in it is taken out.
    powers = np.vander(np.nan_to_num(normal_scores(numbers[:, None])[:, 0]), 4)[:, :3]
    basis = covariate_basis(np.column_stack([study.basis[:, 1:], powers]))
    return found(residualise(genes, basis), [residualise(outcome.residual, basis) for outcome in outcomes])


def _is_tied(residual: Array, known: Array, groups: Array, level: float) -> bool:
    """Return whether a phenotype's residual is correlated within the groups, with a p-value below `level`."""
    return bool(within_groups(residual[known, None], groups[known])[1][0] < level)


def within_groups(values: Array, groups: Array) -> tuple[Array, Array]:
    """Return each centred column's intraclass correlation, and its two-sided p-value, by analysis of variance.

    The correlation is negative where a design puts unlike samples together, as in matched pairs.
    """
    sizes, total, spread = np.bincount(groups), len(groups), np.square(values).sum(axis=0)
    sums = np.bincount(groups, values[:, 0])[:, None] if values.shape[1] == 1 else indicator(groups) @ values
    count, between = np.count_nonzero(sizes), (1 / np.maximum(sizes, 1)) @ np.square(sums)
    ratio = between / (count - 1) * (total - count) / np.maximum(spread - between, 1e-12 * spread)
    size = (total - np.square(sizes).sum() / total) / np.float64(count - 1)
    below = fdtr(count - 1, total - count, ratio)
    return (ratio - 1) / (ratio + size - 1), 2 * np.minimum(below, 1 - below)
