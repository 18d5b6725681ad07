"""`replication`: whether one cohort's findings recur in another."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr

from afdask.association.multiple import confirmed, qvalues
from afdask.errors import InputError, counted, require_share, some
from afdask.formats.context import Context
from afdask.meta.cohorts import side_by_side
from afdask.meta.comparable import require_outside, warn_of_selection
from afdask.meta.sources import opened
from afdask.modules.intact import require_result
from afdask.schema import Array, pattern_name

_DISCOVERY, _OTHER = "The discovery cohort", "the other cohort"


def replication(discovery: Any, other: Any, *, alpha: float = 0.05) -> pd.DataFrame:
    """Say whether each significant gene's confirmed phenotypes recur, with the same signs, in an independent cohort.

    A gene's p-value is the largest one-sided p-value of its confirmed phenotypes, as far as the other cohort has them.
    So a gene is ``replicated`` only if all of those recur. The false discovery rate is controlled over the genes.

    Parameters
    ----------
    discovery
        A result of `associate`, `run` or `meta_analyse`, or its folder.
    other
        Another cohort, in any form that `meta_analyse` takes.
    alpha
        The false discovery rate.

    Returns
    -------
    pandas.DataFrame
        A row for each significant gene, the smallest p-value first, and indexed by gene. The columns
        ``replicated_NAME`` judge each confirmed phenotype alone, with the same rate controlled over all such pairs.
        ``pandas.DataFrame(table.attrs["modules"])`` says how well each module's pattern is preserved.

    Examples
    --------
    >>> import afdask
    >>> one, other = (afdask.associate(afdask.simulate("IA", 0.6, seed=seed), refine=False) for seed in (1, 2))
    >>> list(afdask.replication(one, other).columns[:6])
    ['gene', 'confirmed', 'tested', 'pvalue', 'qvalue', 'replicated']
    """
    alpha, context = require_share("alpha", alpha), Context()
    result, scores = opened(discovery, _DISCOVERY), opened(other, _OTHER.capitalize())
    require_result(result, "replication")
    warn_of_selection(_OTHER.capitalize(), scores, context)
    phenotypes, rows = result["phenotype"].values, np.flatnonzero(result["significant"].values)
    lacking = [name for name in phenotypes if name not in scores.indexes["phenotype"]]
    if len(lacking) == len(phenotypes):
        raise InputError(
            f"The cohorts share no phenotype: one has {some(phenotypes)}, and the other "
            f"{some(scores['phenotype'].values)}. Name them alike."
        )
    if lacking:
        context.notify(f"The other cohort lacks the phenotypes {some(lacking, 16)}, which are left out.")
    both = side_by_side({_DISCOVERY: result, _OTHER: scores}, context)["cohort_zscore"].values
    if "cohort_zscore" in result:
        require_outside(result, both[1], (_DISCOVERY, _OTHER))
    mine, theirs = both[:, rows, : len(phenotypes)]
    # Release 0.1.0 stored no confirmed phenotypes.
    calls = result.get(
        "confirmed", confirmed(result["evidence"].values, result["significant"].values, result.attrs["alpha"])
    )
    claims = np.asarray(calls)[rows] * np.sign(np.nan_to_num(mine))
    tested = claims * ~np.isnan(theirs)
    by_pair = np.where(tested != 0, ndtr(-tested * theirs), np.nan)
    pvalue, genes = np.fmax.reduce(by_pair, axis=1), result["gene"].values[rows]
    qvalue, is_replicated = _qvalues(pvalue), _qvalues(by_pair) < alpha
    columns: dict[str, Any] = {
        "gene": genes,
        "confirmed": _words(claims, phenotypes),
        "tested": _words(tested, phenotypes),
    }
    columns |= {"pvalue": pvalue, "qvalue": qvalue, "replicated": qvalue < alpha}
    columns |= {"module": result["module"].values[rows]} if "module" in result else {}
    for at, name in enumerate(phenotypes):
        own = {"zscore": mine, "other_zscore": theirs, "replicated": is_replicated}
        columns |= {f"{prefix}_{name}": values[:, at] for prefix, values in own.items()}
    if untested := int(np.isnan(pvalue).sum()):
        context.notify(
            f"Of {counted(len(rows), 'significant gene')}, {untested:,} could not be tested: "
            f"{(~claims.any(axis=1)).sum():,} for want of a confirmed phenotype, and any others because the other "
            "cohort lacks the gene or its phenotypes."
        )
    table = pd.DataFrame(columns, index=genes)
    modules = _modules(result, table, mine, theirs) if "module" in result else []
    table = table.sort_values("pvalue", kind="stable")
    table.attrs.update(modules=modules, alpha=alpha, notices=context.notices)
    return table


def _qvalues(pvalues: Array) -> Array:
    """Return Benjamini-Hochberg adjusted p-values for an array of any shape, in which NaN means untested."""
    adjusted, is_tested = np.full(pvalues.shape, np.nan), ~np.isnan(pvalues)
    adjusted[is_tested] = qvalues(pvalues[is_tested])
    return adjusted


def _words(signs: Array, phenotypes: Array) -> list[str]:
    return [pattern_name(own, phenotypes) if own.any() else "" for own in signs]


def _modules(result: xr.Dataset, table: pd.DataFrame, mine: Array, theirs: Array) -> list[dict[str, Any]]:
    """Return a record for each module, from its genes' z-scores (genes, phenotypes) in the two cohorts.

    ``mean_zscore`` is over the module's genes and the phenotypes of its pattern, each turned to the pattern's sign.
    However the genes are correlated, such a mean has a variance of at most 1, so its p-value is conservative.
    """
    records = []
    for number, name, pattern in zip(
        *(result[each].values for each in ("module_id", "module_name", "module_pattern")), strict=True
    ):
        inside = table["module"].to_numpy() == number
        is_shared = ~np.isnan(mine[inside] + theirs[inside])
        turned = pd.Series((theirs[inside] * pattern)[is_shared & (pattern != 0)])
        one, other = (np.where(is_shared, each[inside], 0).sum(axis=0) for each in (mine, theirs))
        lengths, is_tested = np.linalg.norm(one) * np.linalg.norm(other), table["pvalue"].notna() & inside
        figures = {
            "replicated": table["replicated"][is_tested].mean(),
            "same_sign": (turned > 0).mean(),
            "preservation": one @ other / lengths if lengths else np.nan,
            "mean_zscore": turned.mean(),
            "pvalue": ndtr(-turned.mean()),
        }
        counts = {"genes": int(inside.sum()), "shared_genes": int(is_shared.any(axis=1).sum())}
        records.append(
            {"module": int(number), "name": name, **counts, **{key: float(own) for key, own in figures.items()}}
        )
    return records
