"""The column that says whose sample it is: as declared, or as suspected where none was."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from afdask.cohort.identifiers import is_mangling, loose
from afdask.errors import option, some
from afdask.formats.cells import NumberStyle
from afdask.formats.context import Context
from afdask.formats.grid import Table, column_title
from afdask.formats.missing import MISSING
from afdask.formats.quantities import find_quantity
from afdask.schema import Array, text_array

_TITLE = re.compile(
    r"subj|patient|participant|person|individual|donor|animal|mouse|famil|litter|pair|twin|sib|household|cage|match"
    r"|(?:\b|_)(?:[pfs]?id|fam|set|case)(?:\b|_)|(?-i:[a-z]I[Dd]$)",
    re.IGNORECASE,
)
_LEAST_SUBJECTS = 5
_GENES = 200


@dataclass(frozen=True)
class _Standard:
    """What it takes to warn: the genes' mean correlation within groups, and a phenotype's p-value."""

    correlation: float
    pvalue: float


# A column that is not titled like one of subjects must show much more.
_TITLED, _UNTITLED = _Standard(0.05, 0.05), _Standard(0.2, 0.001)


def read_subjects(table: Table, column: int, rows: Array, context: Context) -> Array:
    """Each sample's subject as text, or ""."""
    subjects = _groups(table, column, rows)
    first: dict[str, str] = {}
    for subject in dict.fromkeys(filter(None, subjects)):
        if (other := first.setdefault(loose(subject), subject)) != subject and is_mangling(other, subject):
            context.warn(
                f"{table.name}: the subjects {some([other, subject])} were kept apart. "
                "If they are one, spell them alike."
            )
            break
    return subjects


def warn_of_undeclared_subjects(
    table: Table,
    unused: Iterable[int],
    rows: Array,
    some_genes: Callable[[], Array],
    phenotypes: dict[str, Array],
    covariates: Array,
    context: Context,
) -> None:
    """Tests are wrong only if both genes and a phenotype go by a grouping, so both must."""
    candidates = {at: codes for at in unused if (codes := _subject_codes(table, at, rows)) is not None}
    if not candidates:
        return
    genes = some_genes()
    genes = _ranks(genes[:: 1 + len(genes) // _GENES])
    outcomes, found = _ranks(np.array(list(phenotypes.values()))), []
    for at, codes in candidates.items():
        titled = bool(_TITLE.search(table.header[at]))
        standard, design = _TITLED if titled else _UNTITLED, np.column_stack([np.ones(len(rows)), covariates])
        numbers = pd.to_numeric(pd.Series(_groups(table, at, rows)), errors="coerce").to_numpy(float)
        if not titled and not np.isnan(numbers).all():  # Equal values of a measurement resemble each other too.
            design = np.column_stack([design, np.vander(np.nan_to_num(_ranks(numbers[None])[0]), 4)[:, :3]])
        basis, sizes, _ = np.linalg.svd(design / np.linalg.norm(design, axis=0).clip(1e-300), full_matrices=False)
        basis = basis[:, sizes > 1e-9]
        correlations, pvalues = _within_groups(genes, codes, basis)
        if np.isnan(correlations).all() or (correlation := np.nanmean(correlations)) < standard.correlation:
            continue
        # Chance alone gives a few genes of a small study some correlation.
        if np.mean(pvalues[correlations > 0] < 0.05) * np.mean(correlations > 0) < 0.1:
            continue
        _, pvalues = _within_groups(outcomes, codes, basis)
        if tied := [name for name, p in zip(phenotypes, pvalues, strict=True) if p * len(pvalues) < standard.pvalue]:
            found.append((titled, correlation, at, tied))
    if found:
        _, correlation, at, tied = max(found)
        title, count = column_title(table.header, at), len(np.unique(candidates[at]))
        context.warn(
            f'{table.name}: "{title}" parts the {len(rows):,} samples into {count:,} groups, within which both the '
            f"genes (mean correlation {correlation:.2f}) and {some(tied)} are related. The samples are tested as "
            "independent, so p-values may be far off. If these are subjects, pairs or families, give "
            f"{option('subject', title)}."
        )


def _groups(table: Table, column: int, rows: Array) -> Array:
    cells = table.cells(column)
    return text_array("" if cells[row].casefold() in MISSING else cells[row] for row in rows)


def _subject_codes(table: Table, column: int, rows: Array) -> Array | None:
    """A number for each sample's group, if the column has many small groups and is no measurement or date."""
    groups = _groups(table, column, rows)
    codes, distinct = pd.Series(groups).mask(groups == "").factorize()
    sizes = np.bincount(codes[codes >= 0], minlength=1)
    titled = _TITLE.search(table.header[column])
    if (sizes > 1).sum() < _LEAST_SUBJECTS or 2 * sizes.sum() < len(rows) or 10 * sizes[sizes > 1].sum() < len(rows):
        return None
    if not titled and (len(sizes) < max(10, len(rows) / 30) or 4 * sizes.max() > len(rows)):
        return None
    some_values, style = distinct[:50].tolist(), NumberStyle()
    if not titled and (
        any((style.parse(cell) or 0) % 1 for cell in some_values) or find_quantity(some_values, lambda _: style)
    ):
        return None
    return np.where(codes < 0, len(sizes) + np.cumsum(codes < 0) - 1, codes)


def _ranks(values: Array) -> Array:
    """Within each row, from 0 to 1, so that no outlier decides."""
    return pd.DataFrame(values).rank(axis=1, pct=True).to_numpy()


def _within_groups(values: Array, codes: Array, basis: Array) -> tuple[Array, Array]:
    """Each row's intraclass correlation after the covariates, and its two-sided p-value, by analysis of variance.

    The correlation is negative where a design puts unlike samples together, as in matched pairs.
    """
    from scipy.sparse import csr_array
    from scipy.special import fdtr

    known = ~np.isnan(values)
    members = csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
    with np.errstate(invalid="ignore", divide="ignore"):
        total = known.sum(axis=1)
        left = np.where(known, values - (np.nansum(values, axis=1) / total)[:, None], 0)
        left = np.where(known, left - left @ basis @ basis.T, 0)
        sizes, sums = known @ members, left @ members
        groups, spread = (sizes > 0).sum(axis=1), (left**2).sum(axis=1)
        between = np.nansum(sums**2 / sizes, axis=1)
        ratio = between / (groups - 1) / (np.maximum(spread - between, 1e-12 * spread) / (total - groups))
        ratio = np.where(spread > 1e-12, ratio, np.nan)
        size = (total - (sizes**2).sum(axis=1) / total) / (groups - 1)
        below = fdtr(groups - 1, total - groups, ratio)
        return (ratio - 1) / (ratio + size - 1), 2 * np.minimum(below, 1 - below)
