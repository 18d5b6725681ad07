"""The samples' principal components for the page, with the columns that a reader can colour them by.

The page gets no column's values: only the level of each sample, or which fifth of the samples it falls in.
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from afdask.checks.findings import Review
from afdask.modules.scores import evenly
from afdask.report.figures.selection import MOST_SAMPLES
from afdask.schema import Array

_MOST_UNUSED, _MOST_COVARIATES = 30, 30
_BINS, _FEW_VALUES = 5, 8
# A level of an unused column is named only if so many of the samples drawn have it.
_LEAST_SIZE = 3


def colouring_columns(cohort: xr.Dataset, scores: Array) -> dict[Any, Any]:
    """Return the excerpt's variables for some of the unused columns.

    Those that explain findings come first, and then those most correlated with the components' `scores`. Columns
    with many levels may be identifiers, and are left out.
    """
    if "unused_value" not in cohort:
        return {}
    rows, review = _drawn(cohort.sizes["sample"]), Review.recorded(cohort.attrs)
    values, kinds = cohort["unused_value"].transpose("sample", ...).values[rows], cohort["unused_type"].values
    table = pd.DataFrame(values).rank()
    standard = np.nan_to_num(((table - table.mean()) / table.std()).to_numpy())
    listed = [] if review is None else [each.column for each in review.explanations]
    places = [listed.index(name) if name in listed else len(listed) for name in cohort["unused"].values]
    order = np.lexsort((-np.square(scores[rows].T @ standard).sum(axis=0), places))
    is_shown = (kinds != "levels") | (cohort["unused_levels"].values != "[]")
    kept = np.sort(order[is_shown[order]][:_MOST_UNUSED])
    described = cohort[["unused_type", "unused_levels"]].isel(unused=kept)
    return dict(described.variables) | {"drawn_unused": (("drawn_sample", "unused"), values[:, kept])}


def components_data(excerpt: xr.Dataset | None, result: xr.Dataset) -> dict[str, Any] | None:
    """Return what the page's script draws, or None if the excerpt has fewer than two components."""
    if excerpt is None or excerpt.sizes.get("component", 0) < 2:
        return None
    rows = _drawn(excerpt.sizes["every_sample"])
    scores = excerpt["every_component"].values[rows]
    order = np.argsort(scores[:, 0], kind="stable")  # So that a sample's place in the input does not give it away.
    columns = [
        {"role": role, "name": name, "labels": labels, "ordered": is_ordered, "groups": groups[order].tolist()}
        for role, name, (groups, labels, is_ordered) in _columns(excerpt, rows)
    ]
    review = Review.recorded(result.attrs)
    suspects = [] if review is None else [each.column for each in review.explanations if each.is_suspect]
    unused = {each["name"]: at for at, each in enumerate(columns) if each["role"] == "Unused columns"}
    return {
        "scores": scores[order].T.round(2).tolist(),
        "shares": excerpt["component_share"].values.round(4).tolist(),
        "columns": columns,
        "first": next((unused[name] for name in suspects if name in unused), 0),
        "unused": list(unused),
        "samples": len(rows),
        "total": excerpt.sizes["every_sample"],
    }


def _drawn(samples: int) -> Array:
    return evenly(np.arange(samples), MOST_SAMPLES)


def _columns(excerpt: xr.Dataset, rows: Array) -> Iterator[tuple[str, str, tuple[Array, list[str], bool]]]:
    """Yield the role, the name and the groups of each column by which the samples at `rows` can be coloured.

    The groups are each sample's group, the groups' labels, and whether the groups are ordered.
    """
    for name, values in zip(excerpt["phenotype"].values, excerpt["every_phenotype"].values[rows].T, strict=True):
        yield "Phenotypes", str(name), _binned(values)
    covariates = pd.DataFrame(excerpt["every_covariate"].values[rows], columns=excerpt["covariate"].values)
    stems = [name.partition("=")[0] if own.isin([0, 1]).all() else name for name, own in covariates.items()]
    for stem in [stem for stem in dict.fromkeys(stems) if ":spline" not in stem][:_MOST_COVARIATES]:
        own = covariates.loc[:, np.array(stems) == stem]
        if own.columns[0] == stem:
            yield "Covariates", stem, _binned(own.to_numpy()[:, 0])
        elif own.shape[1] < 12:
            labels = ["the reference level", *(name.partition("=")[2] for name in own.columns)]
            yield "Covariates", stem, ((own.to_numpy() @ np.arange(1, len(labels))).astype(int), labels, False)
    for at, name in enumerate(excerpt["unused"].values if "drawn_unused" in excerpt else ()):
        values, kind = excerpt["drawn_unused"].values[:, at], excerpt["unused_type"].values[at]
        if kind == "levels":
            yield "Unused columns", name, _levels(values, json.loads(excerpt["unused_levels"].values[at]))
        else:
            groups, labels, _ = _binned(values, _LEAST_SIZE)
            periods = [f"period {number + 1}" for number in range(len(labels))]
            yield "Unused columns", name, (groups, periods if kind == "date" else labels, True)


def _binned(values: Array, least_size: int = 1) -> tuple[Array, list[str], bool]:
    """Return a numeric column's groups, as `_columns` yields them. A missing value is in group −1.

    If there are few distinct values, each is a group. Otherwise the groups are fifths of the samples.
    """
    known = values[~np.isnan(values)]
    distinct, sizes = np.unique(known, return_counts=True)
    if len(distinct) <= _FEW_VALUES and sizes.min(initial=least_size) >= least_size:
        groups, labels = np.searchsorted(distinct, values), [f"{value:g}" for value in distinct]
    else:
        cuts = np.unique([float(f"{cut:.3g}") for cut in np.quantile(known, np.arange(1, _BINS) / _BINS)])
        groups = np.searchsorted(cuts, values)
        labels = [*(f"up to {cut:g}" for cut in cuts), f"over {cuts[-1]:g}"]
    return np.where(np.isnan(values), -1, groups), [label.replace("-", "−") for label in labels], True


def _levels(values: Array, names: list[str]) -> tuple[Array, list[str], bool]:
    """Return the groups of a column of levels, as `_columns` yields them. Rare levels share a group."""
    codes = np.nan_to_num(values, nan=len(names)).astype(int)
    named = np.flatnonzero(np.bincount(codes, minlength=len(names))[: len(names)] >= _LEAST_SIZE)
    groups = np.where(np.isin(codes, named), np.searchsorted(named, codes), len(named))
    return np.where(np.isnan(values), -1, groups), [*(names[at] for at in named), "rare levels"], False
