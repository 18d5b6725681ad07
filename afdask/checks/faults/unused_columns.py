"""Check for columns of the sample table that the user did not name, and that could explain a phenotype's findings."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from afdask.checks.faults.groupings import is_constant_within
from afdask.checks.findings import Explanation, Finding
from afdask.checks.regression import discoveries, level_columns
from afdask.checks.study import Outcome, Study
from afdask.errors import counted, some
from afdask.schema import Array

FEWEST_FINDINGS = 10  # A phenotype with fewer findings has too few to explain.
_MOST_GAPS = 0.2  # A column that is missing in a larger share of the samples is not tried.
# A column is tried as a category with at most so many levels, of text or of numbers, and so many samples to a level.
_MOST_LEVELS, _MOST_NUMBERED_LEVELS, _LEAST_SIZE = 100, 24, 3
# For each phenotype, at most so many columns are tried, with so many levels in all.
_MOST_TRIED, _MOST_WIDTH = 40, 250
_MOST_TOLD = 3


@dataclass(frozen=True)
class _Candidate:
    """An unused column as a possible covariate, which adds `width` columns to the model.

    It is taken as numbers if `groups` is None. Otherwise `groups` numbers each sample's level, with the missing values
    last. In the model, a missing value takes the mean.
    """

    name: str
    values: Array
    groups: Array | None = None
    width: int = 1

    @property
    def declared(self) -> str:
        return self.name if self.groups is None else f"{self.name}:category"

    @cached_property
    def centred(self) -> Array:
        known = ~np.isnan(self.values)
        return np.where(known, self.values - self.values[known].mean(), 0)

    def columns(self) -> Array:
        return self.centred[:, None] if self.groups is None else level_columns(self.values)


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
    candidates = (each for column in study.unused if column[0] in dict(suspect) for each in _candidates(*column))
    return [each.columns() for each in candidates if (each.name, each.declared) in suspect]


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
    candidates = [each for name, kind, values in study.unused for each in _candidates(name, kind, values)]
    if not candidates or not study.genes.size:
        return []
    models = {id(outcome.genes): outcome.genes for outcome in study.outcomes}

    @cache
    def directions(model: int, at: int) -> Array:
        return models[model].directions(candidates[at].columns()).astype(np.float32)

    @cache
    def own_findings(at: int) -> int:
        given = study.beyond_phenotypes
        return int(given.findings(given.directions(candidates[at].columns())).sum())

    listed: dict[tuple[str, str], Explanation] = {}
    for outcome in study.outcomes:
        found = outcome.genes.findings(outcome.residual[:, None])
        without = int(found.sum())
        if without < FEWEST_FINDINGS:
            continue
        added = {at: directions(id(outcome.genes), at) for at in _likeliest(candidates, outcome, found)}
        added = {at: own for at, own in added.items() if 0 < own.shape[1] < outcome.genes.degrees - 2}
        for at, adjusted in zip(added, _adjusted(outcome, list(added.values())), strict=True):
            each, rival = candidates[at], listed.get((outcome.name, candidates[at].name))
            # Numbers are taken for levels only where the straight line explains much less.
            if adjusted < without / 2 and (rival is None or rival.adjusted - adjusted > without / 10):
                listed[outcome.name, each.name] = Explanation(
                    outcome.name,
                    each.name,
                    each.declared,
                    without,
                    adjusted,
                    own_findings(at),
                    int(study.cohort["unused_value"].sel(unused=each.name).isnull().sum()),
                    _is_inseparable(outcome, each, added[at]),
                )
    return sorted(listed.values(), key=_precedence)


def _precedence(each: Explanation) -> tuple[int, ...]:
    """Return the sort key of an explanation.

    Suspect columns come first. Of columns that remove about as many findings, the one with most of its own leads.
    """
    return not each.is_suspect, -each.without, 4 * each.adjusted > each.without, -each.own, each.adjusted


def _candidates(name: str, kind: str, values: Array) -> Iterator[_Candidate]:
    """Yield a column as numbers, as levels, or both, since batches are often numbered."""
    known = values[~np.isnan(values)]
    if len(known) < (1 - _MOST_GAPS) * len(values):
        return
    if kind != "levels":
        yield _Candidate(name, values)
    if (known[:100] == known[:100].round()).all():
        least, most = (2, _MOST_LEVELS) if kind == "levels" else (3, _MOST_NUMBERED_LEVELS)
        if least <= len(levels := np.unique(known)) <= min(most, len(known) / _LEAST_SIZE):
            yield _Candidate(name, values, np.searchsorted(levels, values), len(levels) - 1)


def _likeliest(candidates: list[_Candidate], outcome: Outcome, found: Array) -> list[int]:
    """Return the positions of the candidates to try.

    All are tried if they are few. Otherwise those are tried that are most related both to the phenotype and to the
    genes that were `found` for it.
    """
    widths = np.array([each.width for each in candidates])
    if len(widths) <= _MOST_TRIED and widths.sum() <= _MOST_WIDTH:
        return list(range(len(widths)))
    genes, residual = outcome.genes.values, outcome.residual
    signal = genes @ (np.sign(residual.astype(genes.dtype) @ genes) * found) * outcome.genes.known
    signal = signal - residual * (residual @ signal)
    targets = np.array([residual, signal / np.linalg.norm(signal)])
    # The shares of both that a column explains, beyond what its width would by chance.
    shares = np.array([_explained(each, targets) for each in candidates]) - widths[:, None] / outcome.genes.degrees
    order = np.argsort(-np.prod(np.maximum(shares, 0) + 1 / len(residual), axis=1), kind="stable")[:_MOST_TRIED]
    return sorted(order[np.cumsum(widths[order]) <= _MOST_WIDTH].tolist())


def _explained(candidate: _Candidate, targets: Array) -> Array:
    """Return the share of each unit row of `targets` (2, samples) that the candidate explains."""
    if candidate.groups is None:
        return np.square(targets @ candidate.centred) / (candidate.centred @ candidate.centred)
    sizes = np.maximum(np.bincount(candidate.groups), 1)
    return np.array([np.sum(np.bincount(candidate.groups, target) ** 2 / sizes) for target in targets])


def _adjusted(outcome: Outcome, added: list[Array]) -> list[int]:
    """Return the phenotype's number of findings with each set of directions in `added` as further covariates.

    All sets are handled in one product of matrices. Row i of `members` marks the directions of set i.
    """
    if not added:
        return []
    model = outcome.genes
    widths, every = np.array([own.shape[1] for own in added]), np.hstack(added)
    members = np.repeat(np.eye(len(added), dtype=np.float32), widths, axis=1)
    on_genes, on_phenotype = model.products(every), outcome.residual.astype(np.float32) @ every
    shared = model.products(outcome.residual[:, None]) - (members * on_phenotype) @ on_genes
    phenotype_left = 1 - members @ np.square(on_phenotype)
    explained = np.square(shared) / np.where(phenotype_left > 1e-4, phenotype_left, np.inf)[:, None]
    odds = explained / np.maximum(model.residual_squares - members @ np.square(on_genes) - explained, 1e-5)
    odds /= model.design_effects(outcome.residual[:, None])
    return discoveries(odds, 1, model.degrees - widths - 1).sum(axis=1).tolist()


def _is_inseparable(outcome: Outcome, candidate: _Candidate, directions: Array) -> bool:
    """Return whether the column determines the phenotype, so that it would be refused as a covariate."""
    if np.square(outcome.residual @ directions).sum() > 1 - 1e-4:
        return True
    groups = np.unique(candidate.values, return_inverse=True)[1]
    is_discrete = candidate.groups is not None or groups.max() <= 2
    values = np.where(np.isnan(candidate.values), np.nan, outcome.values)
    return bool(is_discrete and is_constant_within(values, groups))
