"""Refuse cohorts that cannot be combined: the same cohort twice, or phenotypes that are coded in opposite ways."""

import re
from itertools import combinations

import numpy as np
import xarray as xr

from afdask.errors import InputError, counted, some
from afdask.formats.cells.numbers import is_number
from afdask.formats.context import Context
from afdask.meta.scores_file import expression_digest
from afdask.modules.intact import selection
from afdask.modules.scores import evenly
from afdask.phenotypes.types.families import family
from afdask.schema import Array, text_list

_COMPARED_GENES, _FEWEST_GENES = 10_000, 30
# Given one cohort's z-scores, those of an independent one still have a variance of about 1, or more.
_LEAST_VARIANCE, _MOST_CORRELATION = 0.25, 0.9
# A whole study has some gene without a z-score beyond this.
_UNREMARKABLE = 1.9


def require_comparable(scores: dict[str, xr.Dataset], zscores: Array, phenotypes: list[str], context: Context) -> None:
    """Check each pair of the named `scores`, whose matched `zscores` are (cohorts, genes, phenotypes)."""
    some_genes = zscores[:, evenly(np.arange(zscores.shape[1]), _COMPARED_GENES)]
    for (first, one), (second, other) in combinations(enumerate(scores), 2):
        if {*digests(scores[one])} & {*digests(scores[other])}:
            _refuse_twice(one, other, "they were computed from the same expression")
        for at, phenotype in enumerate(phenotypes):
            if phenotype in scores[one].indexes["phenotype"] and phenotype in scores[other].indexes["phenotype"]:
                _require_same_coding(phenotype, {name: scores[name] for name in (one, other)}, context)
            if _are_copies(some_genes[first, :, at], some_genes[second, :, at]):
                _refuse_twice(one, other, f'their z-scores for "{phenotype}" are more alike than chance allows')
    if repeating := [name for name, own in scores.items() if "gene_name" in own and len(scores) > 1]:
        context.warn(
            f'{some(repeating)} had repeated gene names, which were told apart by "#2" and so on, in the order of the '
            "rows. They are matched by those names, which is right only if the cohorts have their rows in one order."
        )


def require_outside(result: xr.Dataset, zscores: Array, names: tuple[str, str]) -> None:
    """Refuse `zscores` (genes, phenotypes) that copy a cohort of the meta-analysis `result`, whose order they have.

    `names` are those of the result and of the z-scores. Tables from other tools have no digest to show such a copy.
    """
    genes = evenly(np.arange(result.sizes["gene"]), _COMPARED_GENES)
    for cohort, given in zip(result["cohort"].values, result["cohort_zscore"].values[:, genes], strict=True):
        for at, phenotype in enumerate(result["phenotype"].values):
            if _are_copies(given[:, at], zscores[genes, at]):
                reason = f'the z-scores of "{cohort}" for "{phenotype}" are in both'
                _refuse_twice(*names, reason)


def warn_of_selection(name: str, scores: xr.Dataset, context: Context) -> None:
    """Warn if a cohort seems to give only its best genes, whose z-scores are too large by selection."""
    judged = scores["zscore"].values[evenly(np.arange(scores.sizes["gene"]), _COMPARED_GENES)]
    judged = judged[~np.isnan(judged).all(axis=1)]
    is_top = len(judged) >= 10 and (np.abs(judged) > _UNREMARKABLE).any(axis=1).all()
    if is_top or selection(scores):
        part = selection(scores) or f"{counted(scores.sizes['gene'], 'feature')}, and each has a p-value below 0.06"
        context.warn(
            f"{name} holds only {part}. If they were chosen by their results, the p-values here are far too small. "
            "Give the results for all features."
        )


def digests(scores: xr.Dataset) -> list[str]:
    """Return the digests of the matrices behind these scores, as far as they are known."""
    if "cohort" in scores.dims:
        return text_list(scores.attrs.get("cohort_digests"))
    return list(filter(None, [expression_digest(scores)]))


def _refuse_twice(one: str, other: str, reason: str) -> None:
    raise InputError(
        f"{one} and {other} hold the same cohort: {reason}. Its samples would count twice, so leave out one of them."
    )


def _are_copies(one: Array, other: Array) -> bool:
    """Return whether two cohorts' z-scores (genes,) for one phenotype are too alike to come from different samples."""
    both = np.isfinite(one + other)
    one, other = one[both], other[both]
    if len(one) < _FEWEST_GENES or not (one.any() and other.any()):
        return len(one) > 2 and bool(one.any()) and np.array_equal(one, other)
    square = (one @ other) ** 2 / ((one @ one) * (other @ other))
    return bool(
        square > _MOST_CORRELATION**2 and (1 - square) * max(one @ one, other @ other) < _LEAST_VARIANCE * len(one)
    )


def _require_same_coding(phenotype: str, pair: dict[str, xr.Dataset], context: Context) -> None:
    """Refuse two runs in which a positive sign means opposite things for a phenotype, and warn if that is unclear.

    Tables from other tools do not record their coding, and are not checked.
    """
    if not all("phenotype_coding" in own for own in pair.values()):
        return
    kinds, codings = (
        [str(own[name].sel(phenotype=phenotype).values) for own in pair.values()]
        for name in ("phenotype_type", "phenotype_coding")
    )
    how = [
        f"{kind} ({coding}) in {name}" if coding else f"{kind} in {name}"
        for kind, coding, name in zip(kinds, codings, pair, strict=True)
    ]
    described = f'Phenotype "{phenotype}" is {how[0]}, but {how[1]}'
    if family(kinds[0]).has_events != family(kinds[1]).has_events:
        raise InputError(f"{described}. A higher hazard means a shorter time, so the signs clash. Declare it alike.")
    ranks = [_ranks(coding) for coding in codings]
    if _are_opposed(*ranks):
        raise InputError(
            f"{described}. The signs are opposite, and would cancel. Test one cohort again with the other's coding, "
            f"by naming the level that is 1, as in {phenotype}:binary=LEVEL, or the order of the levels."
        )
    if any(ranks) and ranks[0] != ranks[1] and not all(map(_is_ascending, ranks)):
        context.warn(f"{described}. Check that a higher value means the same in both.")


def _ranks(coding: str) -> dict[str, float]:
    """Return the levels of a recorded coding, each with its place from 0 for the lowest to 1 for the highest."""
    parts = coding.split(", 0 = ")[::-1] if coding.startswith("1 = ") else coding.split(" < ")
    levels = [re.findall(r'"([^"]*)"', part.casefold()) for part in parts]
    return {level: at / max(1, len(parts) - 1) for at, own in enumerate(levels) for level in own}


def _is_ascending(ranks: dict[str, float]) -> bool:
    """Return whether the levels are numbers in their own order, as 0/1 and 1/2 both are."""
    numbers = [float(level.replace(",", ".")) for level in ranks if re.fullmatch(r"-?\d+([.,]\d+)?", level)]
    return len(numbers) == len(ranks) and numbers == sorted(numbers)


def _are_opposed(one: dict[str, float], other: dict[str, float]) -> bool:
    """Return whether two codings, as `_ranks` gives them, put their shared levels in opposite orders."""
    shared = [level for level in one if level in other]
    if any((one[a] - one[b]) * (other[a] - other[b]) < 0 for a, b in combinations(shared, 2)):
        return True
    return any(abs(one[level] - other[level]) == 1 and not is_number(level) for level in shared)
