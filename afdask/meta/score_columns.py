"""The z-scores in one table of another tool's results, found by the titles of its columns."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri_exp

from afdask.cohort.matching.identifiers import is_counter
from afdask.cohort.matrix.reading import Reader
from afdask.cohort.matrix.workplace import Workplace
from afdask.errors import InputError, counted, some
from afdask.formats import open_grid
from afdask.formats.context import Context
from afdask.formats.grid import BadCell, Grid, column_title
from afdask.modules.scores import evenly
from afdask.schema import Array, text_array, variables

# The titles of each kind of column, the surest first, without capitals or punctuation.
_TITLES = {
    "pvalue": "pvalue pval p pvalues prt prz",
    "log10_pvalue": "log10p neglog10p neglog10pvalue mlog10p",
    "estimate": "logfc log2foldchange log2fc beta effect estimate coef coefficient effectsize logor",
    "ratio": "or oddsratio hr hazardratio",
    "error": "se stderr lfcse logorse standarderror stderror sebeta",
    "statistic": "zscore z zstat zvalue t tstat tvalue stat statistic",
    "samples": "neff n obsct nmiss totalsamplesize samplesize weight",
    "direction": "direction sign",
    "name": "id snp rsid markername markerid marker variantid variant geneid gene featureid feature probeid probe name",
    "symbol": "symbol genesymbol",
    "term": "test",
    "effect_allele": "a1 allele1 effectallele ea testedallele",
    "other_allele": "a2 allele2 allele0 otherallele noneffectallele nea oa ax omitted",
    "reference": "ref",
    "alternative": "alt",
}
_NUMBERS = ("pvalue", "log10_pvalue", "estimate", "ratio", "error", "statistic", "samples")
_ALLELES = ("effect_allele", "other_allele", "reference", "alternative")
_SIGNS = dict.fromkeys(["+", "1", "+1", "up", "positive"], 1.0) | dict.fromkeys(
    ["-", "−", "-1", "down", "negative"], -1.0
)
_NO_SIGN = ("", "na", "nan", "?")
_PREFIX = "zscore_"
# Among this many real z-scores, some are negative.
_ENOUGH_TO_JUDGE = 30
_JUDGED_VALUES = 10_000
# The median size of z-scores is 0.67 or more. Among so many, it does not fall below this bound by chance.
_ENOUGH_FOR_A_MEDIAN, _LEAST_MEDIAN = 100, 0.4


def table_scores(source: Any, phenotype: str | None, context: Context) -> tuple[str, xr.Dataset]:
    """Return a table's name and its z-scores. If no `phenotype` is named, the table may hold several phenotypes."""
    grid = open_grid(source, context)
    roles = _roles(grid.header)
    marked = [at for at, title in enumerate(grid.header) if title.startswith(_PREFIX)]
    is_one = phenotype is not None or (not marked and _is_of_one_phenotype(grid.header))
    wanted = {role: at for role, at in roles.items() if role not in _NUMBERS and (is_one or at in grid.text_columns)}
    if is_one and roles.keys() & {"estimate", "ratio", "statistic"}:
        wanted.pop("direction", None)  # METAL's has a sign for each of its own cohorts.
    reader = Reader(grid, Workplace(context, context.scratch), context)
    texts = _texts(reader, wanted, context)
    if is_one:
        numbers = {role: roles[role] for role in _NUMBERS if role in roles}
        _require_single_columns(grid, numbers.values())
        found = dict(zip(numbers, _numbers(reader, list(numbers.values()), texts["name"]).T, strict=True))
        names, zscores = [phenotype or grid.name.partition(".")[0]], _zscores(found, texts, grid, context)[:, None]
        sizes = found.get("samples", np.empty(0))
        samples = [np.median(sizes[sizes > 0]) if (sizes > 0).any() else np.nan]
    else:
        columns = marked or [at for at in range(len(grid.header)) if at not in {*grid.text_columns, *wanted.values()}]
        zscores = _numbers(reader, columns, texts["name"])
        names = [column_title(grid.header, at).removeprefix(_PREFIX) for at in columns]
        if not marked:
            _refuse_pvalues(names, zscores, grid.name)
            names, zscores = _plausible(names, zscores, grid.name, context)
        samples = [np.nan] * len(names)
    if np.isinf(zscores).any():
        feature = texts["name"][np.isinf(zscores).any(axis=1).argmax()]
        raise InputError(f'{grid.name}: the z-score of "{feature}" is infinite. Correct it, or leave it missing.')
    if len(set(names)) < len(names):
        raise InputError(f"{grid.name} has two columns of one name, among {some(names, 8)}. Rename one.")
    data = {"zscore": zscores, "phenotype_effective_samples": samples, **_alleles(texts, grid)}
    coords = {"gene": texts["name"], "phenotype": text_array(names)}
    if "symbol" in texts and texts["symbol"] is not texts["name"]:
        data["gene_annotation"], coords["annotation"] = texts["symbol"][:, None], text_array(["symbol"])
    return grid.name, _one_row_each(xr.Dataset(variables(**data), coords), texts.get("term"), grid.name, context)


def _is_of_one_phenotype(header: list[str]) -> bool:
    """Return whether the titles are those of one phenotype's results, such as an effect and a p-value.

    A title such as "P" or "HR" could also name a phenotype, so it counts only together with a second such title.
    """
    roles = _roles(header).keys()
    is_signed, is_tested = roles & {"ratio", "statistic", "direction"}, roles & {"pvalue", "log10_pvalue", "error"}
    return bool(is_signed and is_tested) or "estimate" in roles or not {"z", "zscore"}.isdisjoint(_keys(header))


def _keys(header: list[str]) -> list[str]:
    return [re.sub(r"[\W_]", "", title).casefold() for title in header]


def _roles(header: list[str]) -> dict[str, int]:
    """Return the position of the column for each role in `_TITLES` that the header has."""
    keys = _keys(header)
    found = {role: [keys.index(key) for key in titles.split() if key in keys] for role, titles in _TITLES.items()}
    roles = {role: columns[0] for role, columns in found.items() if columns}
    if "afallele2" in keys and {"effect_allele", "other_allele"} <= roles.keys():  # SAIGE counts its second allele.
        roles["effect_allele"], roles["other_allele"] = roles["other_allele"], roles["effect_allele"]
    return roles


def _require_single_columns(grid: Grid, columns: Iterable[int]) -> None:
    """Refuse a table that repeats the title of one of these `columns`, as the results of two contrasts would."""
    for at in columns:
        if grid.header.count(grid.header[at]) > 1:
            raise InputError(
                f'{grid.name} has several columns "{grid.header[at]}". Give a table of its own for each phenotype.'
            )


def _texts(reader: Reader, wanted: dict[str, int], context: Context) -> dict[str, Array]:
    """Read the `wanted` columns of text by their role. The column that names the features is added to `wanted`."""
    grid = reader.grid
    untitled_first = [] if grid.header[0] else [0]
    row_names = untitled_first if grid.index_column is None else [grid.index_column]
    others = [wanted["name"]] if "name" in wanted else [at for at in grid.text_columns if at not in row_names][:1]
    offered = row_names + others or [0]
    columns = sorted({*offered, *wanted.values()})
    cells = dict(zip(columns, reader.labels(columns), strict=True))
    # Row names come first, unless they only number the rows.
    first = cells[offered[0]][:1000]
    is_numbering = (
        not grid.header[offered[0]] and all(map(str.isdecimal, first)) and ("name" in wanted or is_counter(first))
    )
    wanted["name"], wanted["rows"] = offered[-1 if is_numbering else 0], offered[0]
    if len(set(offered)) > 1:
        context.notify(f'{grid.name}: the features are named by "{column_title(grid.header, wanted["name"])}".')
    arrays = {at: np.array(own, dtype=object) for at, own in cells.items()}
    return {role: arrays[at] for role, at in wanted.items()}


def _numbers(reader: Reader, columns: list[int], features: Array) -> Array:
    """Return these columns, in any order, as (features, columns)."""
    if not columns:
        return np.empty((len(features), 0))
    try:
        values = reader.few(np.arange(len(features)), np.sort(columns), False)
    except BadCell as bad:
        raise InputError(
            f'{reader.grid.name}: "{column_title(reader.grid.header, bad.column)}" of "{features[bad.row]}" (data row '
            f'{bad.row + 1:,}) is "{bad.text[:60]}", which is not a number. {bad.advice}'
        ) from None
    return values if columns == sorted(columns) else values[:, np.argsort(np.argsort(columns))]


def _refuse_pvalues(names: list[str], values: Array, table: str) -> None:
    """Refuse a table with one column of p-values and no known effect. Its other columns are not z-scores.

    limma writes such a table for an F-test of several coefficients.
    """
    at = _roles(names).get("pvalue")
    if at is not None and not ((values[:, at] < 0) | (values[:, at] > 1)).any():
        raise InputError(
            f'{table} has the p-values "{names[at]}", but no column that is known to give their signs. Give a table '
            'for each phenotype, with a column "beta" or "direction". If the other columns are z-scores, start their '
            f'titles with "{_PREFIX}".'
        )


def _plausible(names: list[str], values: Array, table: str, context: Context) -> tuple[list[str], Array]:
    """Leave out the columns that cannot hold z-scores, such as positions, sample sizes and p-values."""
    # The judged values are spread over the table, which may be sorted by one of its columns.
    judged = [evenly(column[~np.isnan(column)], _JUDGED_VALUES) for column in values.T]
    medians = [np.median(np.abs(column)) if column.size else np.inf for column in judged]
    is_kept = [
        median < 20 and (column.size < _ENOUGH_TO_JUDGE or column.min() < 0)
        for column, median in zip(judged, medians, strict=True)
    ]
    others = [name for name, kept in zip(names, is_kept, strict=True) if not kept]
    if not any(is_kept):
        raise InputError(
            f"{table} has no column of z-scores, which are small numbers of both signs. Its columns of numbers are "
            f"{some(others, 8)}. Give a column of z-scores for each phenotype, or a table for each phenotype with an "
            "estimate and its standard error, or with a p-value and a direction."
        )
    if others:
        context.warn(
            f"{table}: columns that are not small numbers of both signs went unused: "
            f"{some(others, 8)}. "
            f'If some are z-scores, start the title of every such column with "{_PREFIX}".'
        )
    too_small = [
        name
        for name, column, median, kept in zip(names, judged, medians, is_kept, strict=True)
        if kept and column.size >= _ENOUGH_FOR_A_MEDIAN and median < _LEAST_MEDIAN
    ]
    if too_small:
        context.warn(
            f"{table}: the columns {some(too_small, 8)} were read as z-scores, but vary far less than z-scores do. "
            "If they are effects, such as log fold changes, divide each by its standard error."
        )
    return [name for name in names if name not in others], values[:, is_kept] if others else values


def _zscores(found: dict[str, Array], texts: dict[str, Array], grid: Grid, context: Context) -> Array:
    """Return one phenotype's z-scores (features,), from the columns of numbers that were `found`, by role.

    The size comes from the p-value if there is one, since a statistic may be a t on few degrees of freedom, which is
    too large for a z-score.
    """
    unknown = np.full(len(texts["name"]), np.nan)
    for role, top in (("pvalue", 1), ("ratio", np.inf), ("error", np.inf)):
        if (is_wrong := (found.get(role, unknown) < 0) | (found.get(role, unknown) > top)).any():
            raise InputError(
                f'{grid.name}: "{grid.header[_roles(grid.header)[role]]}" of "{texts["name"][is_wrong.argmax()]}" is '
                f"{found[role][is_wrong][0]:g}, which no such column can hold. Correct it. If the columns are "
                f'phenotypes, start each title with "{_PREFIX}".'
            )
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate = found.get("estimate", np.log(found.get("ratio", unknown)))
        error = found.get("error", unknown)
        ratio_to_error = estimate / np.where(error > 0, error, np.nan)
        statistic = found.get("statistic", ratio_to_error)
        if "pvalue" in found:
            log_pvalue = np.log(found["pvalue"])
        else:
            log_pvalue = -np.abs(found.get("log10_pvalue", unknown)) * np.log(10)
    # A χ² or an F is positive where the effect is negative. It is not on the scale of a z-score, and is not used.
    if (np.sign(statistic) * np.sign(estimate) < 0).any() and not (statistic < 0).any():
        statistic = ratio_to_error
    sign = _signs(texts["direction"], grid.name) if "direction" in texts else np.sign(estimate)
    sign = np.where((np.abs(sign) == 1) | np.isnan(statistic), sign, np.sign(statistic))
    zscores = statistic
    if not np.isnan(log_pvalue).all():
        size = -ndtri_exp(log_pvalue - np.log(2))
        if (is_zero := np.isinf(size)).any():
            bound = size[np.isfinite(size)].max(initial=0)
            size[is_zero] = np.fmax(np.abs(statistic[is_zero]), bound)
            context.notify(
                f"{grid.name}: {counted(is_zero.sum(), 'p-value')} of 0 took the z-score of the smallest other one, "
                f"{bound:.1f}, or their own statistic where that is larger."
            )
        zscores = sign * size
    if np.isnan(zscores).all():
        raise InputError(
            f"{grid.name} gives no z-scores: its columns are {some(filter(None, grid.header), 12)}. It needs "
            '"beta" and "se", or an unadjusted "pvalue" with "beta" or "direction", or "zscore". Rename its columns so.'
        )
    # Some studies of variants name the effect allele so that every effect is positive.
    if "effect_allele" not in texts and (zscores > 0).sum() >= _ENOUGH_TO_JUDGE and not (zscores < 0).any():
        context.warn(
            f"{grid.name}: no effect is negative, so the signs are probably lost. A χ² or an F has no sign, and needs "
            'a column "beta" beside it. Odds ratios and hazard ratios need the title "OR" or "HR".'
        )
    if zscores is not statistic:
        used = ["pvalue", "log10_pvalue"]
    else:
        used = ["error" if statistic is ratio_to_error else "statistic"]
    titles = [grid.header[at] for role, at in _roles(grid.header).items() if role in used]
    context.notify(f"{grid.name}: the z-scores come from {some(titles[:1])}, with the signs of the effects.")
    return zscores


def _signs(cells: Iterable[str], table: str) -> Array:
    """Return 1, −1 or NaN for each cell of a column of directions."""
    folded = pd.Series(cells).str.casefold()
    signs = folded.map(_SIGNS).to_numpy(np.float64)
    if (is_odd := np.isnan(signs) & ~folded.isin(_NO_SIGN).to_numpy()).any():
        raise InputError(f'{table} gives the direction "{folded[is_odd].iloc[0]}". Write each direction as + or -.')
    return signs


def _alleles(texts: dict[str, Array], grid: Grid) -> dict[str, Array]:
    """Return each feature's effect allele and other allele, in capitals, or nothing if the table names none."""
    found = {role: pd.Series(texts[role], dtype=object).str.upper().to_numpy() for role in _ALLELES if role in texts}
    if not found:
        return {}
    if "effect_allele" not in found:
        raise InputError(
            f"{grid.name} names alleles, but not the one whose effect it gives. Rename that allele's column "
            '"effect_allele", and the other "other_allele".'
        )
    effect, unknown = found["effect_allele"], np.full(len(texts["name"]), "", dtype=object)
    reference, alternative = found.get("reference", unknown), found.get("alternative", unknown)
    other = found.get("other_allele", np.where(effect == reference, alternative, reference))
    return {"effect_allele": effect, "other_allele": other}


def _one_row_each(scores: xr.Dataset, terms: Array | None, table: str, context: Context) -> xr.Dataset:
    """Keep PLINK's additive tests, and leave out the rows whose names are empty or repeated."""
    if terms is not None and (is_additive := terms == "ADD").any() and not is_additive.all():
        context.notify(f'{table}: only the rows whose test is "ADD" were read, and not {some(set(terms) - {"ADD"})}.')
        scores = scores.isel(gene=is_additive)
    names = scores.indexes["gene"]
    if names.is_unique and "" not in names:
        return scores
    is_unclear = names.duplicated(keep=False) | (names == "")
    message = f"{table}: {counted(is_unclear.sum(), 'row')} with an empty or repeated name"
    if 2 * is_unclear.sum() > len(names):
        raise InputError(
            f"{message}, such as {some(names[is_unclear].unique(), 2)}. Give one row for each feature, with its name "
            'in a column "id", and a table for each phenotype.'
        )
    context.warn(
        f"{message} cannot be matched, and went unused: {some(names[is_unclear].unique())}. Make the names unique."
    )
    return scores.isel(gene=~is_unclear)
