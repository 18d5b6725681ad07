"""The findings in plain words."""

import numpy as np
import pandas as pd
import xarray as xr

from afdask.errors import counted
from afdask.phenotypes.types.families import family
from afdask.report.figures.selection import FEW_PHENOTYPES
from afdask.report.page.cohorts import cohort_findings
from afdask.report.summary import commonest, listed, threshold
from afdask.report.tables import ENRICHED_BELOW, named_patterns, omission_rows, top_pathways
from afdask.schema import Array

_MODULES_TOLD = 10
_PHENOTYPES_TOLD = 5
_STEADY = 0.5
_STANDS_APART, _RECURS = 0.75, 0.4


def findings(result: xr.Dataset, pathways: pd.DataFrame | None) -> list[str]:
    """Return the items of the report's list of findings, each a sentence or two."""
    return _gene_findings(result, pathways) + _factor_findings(result) + cohort_findings(result)


def _gene_findings(result: xr.Dataset, pathways: pd.DataFrame | None) -> list[str]:
    """Return the findings on the significant genes, their weights and their modules."""
    significant = result["significant"].values
    count, phenotypes = int(significant.sum()), result["phenotype"].values
    targets = f"at least one of the {phenotypes.size} phenotypes" if phenotypes.size > 1 else phenotypes[0]
    tested = f"of the {counted(significant.size, 'tested gene')}"
    if not count:
        bounded = int(result["at_floor"].values.sum())
        sign = "≤ " if bounded else ""
        items = [
            f"None {tested} is significant at {threshold(result)}.",
            f"The smallest p-value is {sign}{result['pvalue'].values.min():.2g}, and the smallest q-value "
            f"{sign}{result['qvalue'].values.min():.2g}. There are no patterns, modules or pathways to describe.",
        ]
        if bounded:
            items.append(f"{counted(bounded, 'gene')} beat the whole null, so a larger null may change this.")
        return items
    items = [f"{count:,} {tested} {_is(count)} associated with {targets}, at {threshold(result)}."]
    items += _phenotype_findings(result, count)
    if "variability" not in result:
        return [*items, "No bootstrap was run, so the weights' stability is unknown and there are no modules."]
    selected = result["variability"].values[significant][result["signed_weight"].values[significant] != 0]
    if selected.size:
        items.append(
            f"Under resampling, {np.mean(selected <= _STEADY):.0%} of these genes' non-zero weights are steady "
            f"(variability at most {_STEADY})."
        )
    return items + (_module_findings(result, count, pathways) if "module" in result else [])


def readings(result: xr.Dataset) -> list[str]:
    """Return a sentence on how to read a sign, for each of the result's types of phenotype that needs one."""
    kinds = result["phenotype_type"].values if "phenotype_type" in result else ()
    return [family(kind).reading for kind in dict.fromkeys(kinds) if family(kind).reading]


def _is(count: int) -> str:
    return "is" if count == 1 else "are"


def _phenotype_findings(result: xr.Dataset, count: int) -> list[str]:
    """Return the findings on which phenotypes carry the associations of the `count` significant genes."""
    name, genes = named_patterns(result, 1)[0]
    carried, items = commonest(result, "signed_weight", _PHENOTYPES_TOLD), []
    significant = np.flatnonzero(result["significant"].values)
    is_few = result.sizes["phenotype"] <= FEW_PHENOTYPES
    if genes == count and is_few:
        items.append(f"All of them have the same signed pattern, {name}." if count > 1 else f"Its pattern is {name}.")
    elif carried:
        leaders = listed([own for own, times in carried if times == carried[0][1]])
        item = f"The association is most often carried by {leaders}, for {carried[0][1] / count:.0%} of these genes."
        if is_few:
            item += f" The commonest signed pattern is {name}, with {counted(genes, 'gene')}."
        items.append(item)
    if "confirmed" in result:
        confirmed = result["confirmed"].values[significant].any(axis=1).sum()
        most = listed([f"{own} ({times:,})" for own, times in commonest(result, "confirmed", _PHENOTYPES_TOLD)])
        items.append(
            f"For {counted(confirmed, 'gene')}, a test confirms at least one particular phenotype: most often {most}."
            if confirmed
            else "No particular phenotype is confirmed for any gene."
        )
    if "effect_disagrees" in result and (doubtful := result["effect_disagrees"].values[significant].any(axis=1).sum()):
        items.append(
            f"For {counted(doubtful, 'significant gene')}, an effect on your scale and its weight have opposite signs, "
            "as when a few samples pull the fit. For such phenotypes the gene table shows the correlation as tested."
        )
    return items


def _firmness(stability: float) -> str:
    """Return the end of the sentence that announces a module with this stability."""
    if np.isnan(stability):
        return ""
    if round(stability, 2) > _STANDS_APART:
        return f", and it recurs under resampling (stability {stability:.2f})"
    if round(stability, 2) >= _RECURS:
        return f", but it trades genes with its neighbours under resampling (stability {stability:.2f})"
    return f", but it mostly dissolves under resampling (stability {stability:.2f})"


def _module_findings(result: xr.Dataset, significant: int, pathways: pd.DataFrame | None) -> list[str]:
    """Return the findings on the modules: their sizes, patterns, stabilities and top pathways."""
    module: Array = result["module"].values
    numbers, placed = result["module_id"].values, int(np.count_nonzero(module))
    if not numbers.size:
        return ["No module was found. The notices below say why."]
    scattered = significant - placed
    rest = f"; the other {scattered:,} {_is(scattered)} scattered" if scattered else ""
    items = [f"{counted(placed, 'gene')} form {counted(numbers.size, 'module')}{rest}."]
    best = {} if pathways is None else {row.module: row for row in top_pathways(pathways, 1).itertuples()}
    for at, (number, name) in enumerate(zip(numbers[:_MODULES_TOLD], result["module_name"].values, strict=False)):
        firmness = _firmness(result["module_stability"].values[at]) if "module_stability" in result else ""
        item = (
            f"Module {number} has {counted(int(np.sum(module == number)), 'gene')} and the consensus {name}{firmness}."
        )
        if number in best and best[number].qvalue < ENRICHED_BELOW:
            item += f" Its top pathway is “{best[number].pathway}” (q = {best[number].qvalue:.2g})."
        elif pathways is not None:
            item += f" No pathway is enriched in it at q < {ENRICHED_BELOW}."
        items.append(item)
    if numbers.size > _MODULES_TOLD:
        items.append(f"The table of modules has the other {numbers.size - _MODULES_TOLD}.")
    return items


def _factor_findings(result: xr.Dataset) -> list[str]:
    """Return a sentence or two on what the hidden factors changed, if there are any."""
    if not (count := result.sizes.get("factor", 0)):
        return []
    sizes = np.abs(result["factor_correlation"].values).max(axis=0)
    text = (
        f"The tests are adjusted for {counted(count, 'hidden factor')}, most closely correlated with "
        f"{result['phenotype'].values[sizes.argmax()]} (|r| = {sizes.max():.2f})."
    )
    for row in omission_rows(result)[-1:]:
        text += f" Without {'it' if count == 1 else 'them'}, {counted(row['found'], 'gene')} would be significant."
    return [text]
