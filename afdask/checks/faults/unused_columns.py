"""Check for columns of the sample table that the user did not name, and that could explain a phenotype's findings."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from afdask.checks.faults.groupings import is_constant_within
from afdask.checks.findings import Explanation, Finding
from afdask.checks.regression import Regression, discoveries, level_columns
from afdask.checks.study import Column, Outcome, Study
from afdask.errors import counted, some
from afdask.schema import Array

FEWEST_FINDINGS = 10  # A phenotype with fewer findings has too few to explain.
_MOST_GAPS = 0.2  # A column that is missing in a larger share of the samples is not tried.
# A column is tried as a category with at most so many levels, of text or of numbers, and so many samples to a level.
_MOST_LEVELS, _MOST_NUMBERED_LEVELS, _LEAST_SIZE = 100, 24, 3
# For each phenotype, at most so many columns are tried, with so many levels in all.
_MOST_TRIED, _MOST_WIDTH = 40, 250
_MOST_TOLD = 3


class _Candidate(NamedTuple):
    """An unused column as a possible covariate, taken as numbers or `as_levels`."""

    column: Column
    as_levels: bool

    @property
    def declared(self) -> str:
        return f"{self.column.name}:category" if self.as_levels else self.column.name

    @property
    def width(self) -> int:
        """The number of columns that it adds to the model."""
        return len(self.column.sizes) - 1 if self.as_levels else 1

    def columns(self) -> Array:
        """Return the matrix (samples, columns) to add to the covariates, in which a missing value takes the mean."""
        values, known = self.column.values, self.column.known
        return level_columns(values) if self.as_levels else np.where(known, values - values[known].mean(), 0)[:, None]


def unused_columns(study: Study) -> Iterator[Finding]:
    """Record the `Explanation`s in the study, and yield one warning that covers all suspect columns."""
    study.explanations = _explanations(study)
    suspect = [each for each in study.explanations if each.is_suspect]
    if not suspect:
        return
    by_column = {each.column: each for each in reversed(suspect)}
    columns = [by_column[name] for name in dict.fromkeys(each.column for each in suspect)]
    told = [
        f'With "{each.column}" as a covariate, the {each.without:,} findings for "{each.phenotype}" fall to '
        f"{each.adjusted:,}, and the column has {each.own:,} of its own."
        for each in columns[:_MOST_TOLD]
    ]
    names = [each.column for each in columns]
    if len(names) > _MOST_TOLD:
        told.append(f"So it is with {some(names[_MOST_TOLD:], 8)}.")
    noun, subject = ("columns", "these were") if len(names) > 1 else ("column", "this was")
    yield Finding(
        f"{study.table_name}, {noun} {some(names, 12)}",
        f"{subject} not named, but could explain findings. {' '.join(told)} "
        f"The counts are at q < 0.05, among {counted(study.genes.shape[1], 'gene')}.",
        _advice(columns),
    )


def suspect_columns(study: Study) -> list[Array]:
    """Return, for each suspect column, the matrix (samples, columns) that it would add to the covariates."""
    suspect = {(each.column, each.declared) for each in study.explanations if each.is_suspect}
    candidates = (each for column in study.unused if column.name in dict(suspect) for each in _candidates(column))
    return [each.columns() for each in candidates if (each.column.name, each.declared) in suspect]


def adding(declared: str) -> str:
    """Return the words that tell the user to add a covariate."""
    is_plain = declared.replace(":", "").replace(".", "").replace("-", "").isidentifier()
    return f'add "{declared}" to the covariates (--covariates {declared if is_plain else repr(declared)})'


def _advice(columns: list[Explanation]) -> str:
    """Return the advice about the first of the suspect `columns` that can be adjusted for, or say that none can."""
    first = next((each for each in columns if not each.is_inseparable), None)
    otherwise = "If it is a consequence of the phenotype, or another measure of the same thing, leave it out."
    if first is None:
        return (
            f'"{columns[0].phenotype}" is the same within each level of "{columns[0].column}", so no adjustment can '
            "tell them apart. If the column is a batch, the findings need samples that were processed together, or "
            f"another cohort. {otherwise}"
        )
    gaps = f", which leaves out the {counted(first.gaps, 'sample')} without it" if first.gaps else ""
    return (
        f'The data cannot say which is the cause. If "{first.column}" is a confounder, such as a batch, '
        f"{adding(first.declared)}{gaps}, and check again. {otherwise}"
    )


def _explanations(study: Study) -> list[Explanation]:
    """Return each pair of a phenotype and a column that halves its findings."""
    candidates = [each for column in study.unused for each in _candidates(column)]
    if not candidates or not study.genes.size:
        return []
    findings = [(outcome, outcome.genes.findings(outcome.residual[:, None])) for outcome in study.outcomes]
    findings = [(outcome, found) for outcome, found in findings if found.sum() >= FEWEST_FINDINGS]

    @cache
    def directions(model: Regression, each: _Candidate) -> Array:
        return model.directions(each.columns()).astype(np.float32)

    @cache
    def own_findings(each: _Candidate) -> int:
        given = study.beyond_phenotypes
        return int(given.findings(given.directions(each.columns())).sum())

    listed: dict[tuple[str, str], Explanation] = {}
    for (outcome, found), tried in zip(findings, _likeliest(candidates, findings), strict=True):
        without, added = int(found.sum()), {each: directions(outcome.genes, each) for each in tried}
        added = {each: own for each, own in added.items() if 0 < own.shape[1] < outcome.genes.degrees - 2}
        # Counting among the genes that were found gives a lower bound, which clears most columns quickly.
        added = {each: added[each] for each, least in _adjusted(outcome, added, found).items() if least < without / 2}
        for each, adjusted in _adjusted(outcome, added, slice(None)).items():
            names = outcome.name, each.column.name
            # Numbers are taken for levels only where the straight line explains much less.
            if adjusted < without / 2 and (names not in listed or listed[names].adjusted - adjusted > without / 10):
                gaps = int(study.cohort["unused_value"].sel(unused=each.column.name).isnull().sum())
                counts = without, adjusted, own_findings(each), gaps
                listed[names] = Explanation(*names, each.declared, *counts, _is_inseparable(outcome, each, added[each]))
    return sorted(listed.values(), key=_precedence)


def _precedence(each: Explanation) -> tuple[int, ...]:
    """Return the sort key of an explanation.

    Suspect columns come first. Of columns that remove about as many findings, the one with most of its own leads.
    """
    return not each.is_suspect, -each.without, 4 * each.adjusted > each.without, -each.own, each.adjusted


def _candidates(column: Column) -> Iterator[_Candidate]:
    """Yield a column as numbers, as levels, or both, since batches are often numbered."""
    known = np.count_nonzero(column.known)
    if known < (1 - _MOST_GAPS) * len(column.values):
        return
    if column.kind != "levels":
        yield _Candidate(column, False)
    least, most = (2, _MOST_LEVELS) if column.kind == "levels" else (3, _MOST_NUMBERED_LEVELS)
    if column.is_whole and least <= len(column.sizes) <= min(most, known / _LEAST_SIZE):
        yield _Candidate(column, True)


def _likeliest(candidates: list[_Candidate], findings: list[tuple[Outcome, Array]]) -> Iterator[list[_Candidate]]:
    """Yield the candidates to try for each phenotype, given the genes that were found for it.

    All are tried if they are few. Otherwise those are tried that are most related both to the phenotype and to its
    genes.
    """
    widths = np.array([each.width for each in candidates])
    if not findings or (len(widths) <= _MOST_TRIED and widths.sum() <= _MOST_WIDTH):
        yield from [candidates] * len(findings)
        return
    targets = np.array([own for outcome, found in findings for own in (outcome.residual, _signal(outcome, found))])
    explained = np.array([_explained(each, targets) for each in candidates]).reshape(len(candidates), -1, 2)
    for at, (outcome, _) in enumerate(findings):
        # The shares of both that a column explains, beyond what its width would by chance.
        shares = np.maximum(explained[:, at] - widths[:, None] / outcome.genes.degrees, 0)
        order = np.argsort(-np.prod(shares + 1 / targets.shape[1], axis=1), kind="stable")[:_MOST_TRIED]
        yield [candidates[each] for each in np.sort(order[np.cumsum(widths[order]) <= _MOST_WIDTH])]


def _signal(outcome: Outcome, found: Array) -> Array:
    """Return what the genes that were `found` have in common beyond the phenotype, with length 1."""
    genes, residual = outcome.genes.values, outcome.residual
    signal = genes @ (np.sign(residual.astype(genes.dtype) @ genes) * found) * outcome.genes.known
    signal = signal - residual * (residual @ signal)
    return signal / np.linalg.norm(signal)


def _explained(candidate: _Candidate, targets: Array) -> Array:
    """Return the share of each unit row of `targets` (targets, samples) that the candidate explains."""
    if not candidate.as_levels:
        centred = candidate.columns()[:, 0]
        return np.square(targets @ centred) / (centred @ centred)
    groups = candidate.column.groups
    return np.square([np.bincount(groups, target) for target in targets]) @ (1 / np.bincount(groups))


def _adjusted(outcome: Outcome, added: dict[_Candidate, Array], genes: Array | slice) -> dict[_Candidate, int]:
    """Count the phenotype's findings among these `genes`, with each candidate's directions as further covariates.

    All candidates are handled in one product of matrices. Row i of `members` marks the directions of candidate i.
    """
    if not added:
        return {}
    model = outcome.genes.of(outcome.genes.values[:, genes])
    widths, every = np.array([own.shape[1] for own in added.values()]), np.hstack(list(added.values()))
    members = np.repeat(np.eye(len(added), dtype=np.float32), widths, axis=1)
    on_genes, on_phenotype = model.products(every), outcome.residual.astype(np.float32) @ every
    shared = model.products(outcome.residual[:, None]) - (members * on_phenotype) @ on_genes
    phenotype_left = 1 - members @ np.square(on_phenotype)
    explained = np.square(shared) / np.where(phenotype_left > 1e-4, phenotype_left, np.inf)[:, None]
    odds = explained / np.maximum(model.residual_squares - members @ np.square(on_genes) - explained, 1e-5)
    odds /= model.design_effects(outcome.residual[:, None])
    found = discoveries(odds, 1, model.degrees - widths - 1, outcome.genes.values.shape[1])
    return dict(zip(added, found.sum(axis=1).tolist(), strict=True))


def _is_inseparable(outcome: Outcome, candidate: _Candidate, directions: Array) -> bool:
    """Return whether the column determines the phenotype, so that it would be refused as a covariate."""
    if np.square(outcome.residual @ directions).sum() > 1 - 1e-4:
        return True
    column = candidate.column
    is_discrete = candidate.as_levels or column.groups.max() <= 2
    return bool(is_discrete and is_constant_within(np.where(column.known, outcome.values, np.nan), column.groups))
