"""The files and the text of a comparison of methods and of a calibration check."""

import numpy as np
import pandas as pd
import xarray as xr

from afdask.report.figures import charts
from afdask.report.figures.style import figure_bytes
from afdask.report.tsv import tsv_bytes

_LEVELS = {"0.05": "p < 0.05", "0.01": "p < 0.01", "bonferroni": "Bonferroni 0.05"}


def comparison_files(comparison: xr.Dataset) -> dict[str, bytes]:
    return {
        "comparison.tsv": tsv_bytes(_comparison_table(comparison)),
        "significant.tsv": tsv_bytes(counts_table(comparison)),
        "overlap.png": figure_bytes(charts.overlap(comparison)),
    }


def calibration_files(check: xr.Dataset) -> dict[str, bytes]:
    return {
        "calibration.tsv": tsv_bytes(_calibration_table(check)),
        "verdict.txt": f"{check.attrs['explanation']}\n".encode(),
        "qq.png": figure_bytes(charts.calibration(check)),
    }


def _comparison_table(comparison: xr.Dataset) -> pd.DataFrame:
    """Return a row for each gene, with each method's p-value and q-value, ordered by the first method's p-value."""
    columns = {"gene": comparison["gene"].values}
    for name in ("pvalue", "qvalue", "significant"):
        columns |= {
            f"{name}_{method}": comparison[name].sel({"method": method}).values
            for method in comparison["method"].values
        }
    return pd.DataFrame(columns).iloc[np.argsort(comparison["pvalue"].values[:, 0], kind="stable")]


def counts_table(comparison: xr.Dataset) -> pd.DataFrame:
    """Return each method's number of significant genes: in all, found by it alone, and shared with each method."""
    significant, methods = comparison["significant"].values, comparison["method"].values
    shared = significant.T.astype(np.float64) @ significant
    alone = significant[significant.sum(axis=1) == 1].sum(axis=0)
    table = pd.DataFrame({"method": methods, "significant": significant.sum(axis=0), "alone": alone})
    return table.join(pd.DataFrame(shared.astype(np.int64), columns=[f"with_{method}" for method in methods]))


def _calibration_table(check: xr.Dataset) -> pd.DataFrame:
    """Return the false-positive rates, with 95% intervals, of the combined test, each phenotype and each gene group."""
    parts = [(check.attrs["method"], "combined", "rate", check)]
    parts += [(name, "marginal", "phenotype_rate", check.sel(phenotype=name)) for name in check["phenotype"].values]
    rows = [
        (test, kind, _LEVELS[level], *(float(part[prefix + end].sel(level=level)) for end in ("", "_low", "_high")))
        for test, kind, prefix, part in parts
        for level in _LEVELS
    ]
    if "group_rate" in check:
        groups = check[["group_rate", "group_rate_low", "group_rate_high"]].to_dataframe(list(check["group_rate"].dims))
        rows += [(group, null, f"p < {level}", *rates) for (null, group, level), *rates in groups.itertuples()]
    return pd.DataFrame(rows, columns=["test", "kind", "level", "rate", "low", "high"])


def calibration_text(check: xr.Dataset) -> str:
    """Return the rates and the verdict of a calibration check, for a terminal."""
    table = _calibration_table(check)
    tests = table["kind"].isin(["combined", "marginal"])
    title = "By group of genes, with the samples shuffled and with their signs flipped"
    groups = "Groups of genes cannot be tried in so small a study."
    if not tests.all():
        groups = f"{title}\n\n{_grid(table[~tests], 4)}"
    return (
        f"False-positive rates over {check.attrs['shuffles']} shuffles, with 95% intervals\n\n"
        f"{_grid(table[tests], 3)}\n\n"
        "The Bonferroni rate is the share of shuffles in which any gene passed.\n\n"
        f"{groups}\n\n{check.attrs['explanation']}"
    )


def _grid(table: pd.DataFrame, digits: int) -> str:
    """Return rows of the `_calibration_table` as text, with a line for each test and a column for each level."""
    levels = list(table["level"].unique())
    cells = [f"{row.rate:.{digits}f} ({row.low:.{digits}f} to {row.high:.{digits}f})" for row in table.itertuples()]
    names = [f"{row.test} ({row.kind})" for row in table.iloc[:: len(levels)].itertuples()]
    return str(pd.DataFrame(np.reshape(cells, (len(names), -1)), names, levels).to_string())
