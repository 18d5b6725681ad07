"""What a report says of the hidden factors that were added as covariates."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from afdask.errors import counted
from afdask.schema import ALL_FACTORS


def factor_rows(result: xr.Dataset) -> list[dict[str, Any]]:
    """Return each factor's name, breadth and share, and its correlations with the phenotypes."""
    columns = (
        result[name].values.tolist() for name in ("factor", "factor_breadth", "factor_share", "factor_correlation")
    )
    return [
        dict(zip(("name", "breadth", "share", "correlations"), row, strict=True)) for row in zip(*columns, strict=True)
    ]


def factor_scores(result: xr.Dataset, excerpt: xr.Dataset | None) -> pd.DataFrame | None:
    """Return the table of each sample's scores, if there are factors and the cohort's `excerpt` is at hand."""
    if excerpt is None or not result.sizes.get("factor"):
        return None
    covariates = excerpt["every_covariate"].to_pandas().rename_axis(index="sample", columns=None)
    return covariates.filter(items=result["factor"].values).reset_index()


def omission_rows(result: xr.Dataset) -> list[dict[str, Any]]:
    """Return a row for each test without some hidden factors: its findings, and how they differ from the run's."""
    if "findings_without" not in result:
        return []
    total, only = int(result["significant"].values.sum()), result["factor"].values[0]
    columns = (result[name].values.tolist() for name in ("omission", "findings_without", "findings_shared"))
    return [
        {
            "name": only if name == ALL_FACTORS and result.sizes["factor"] == 1 else name,
            "found": found,
            "shared": shared,
            "extra": found - shared,
            "lacking": total - shared,
        }
        for name, found, shared in zip(*columns, strict=True)
    ]


def factor_findings(result: xr.Dataset) -> list[str]:
    """Return a sentence or two on what the factors changed, if there are any."""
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
