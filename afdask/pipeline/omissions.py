"""Measure what hidden factors changed, by repeating a run's tests without each factor and without them all."""

from typing import Any

import numpy as np
import xarray as xr

from afdask.association.analysis import analysis_of
from afdask.association.method import pooled_test
from afdask.association.result import corrected
from afdask.association.settings import Settings
from afdask.errors import notify
from afdask.factors.add import factor_names, without_factors
from afdask.schema import ALL_FACTORS, text_array, variables
from afdask.storage.folder import Folder


def omissions(cohort: xr.Dataset) -> dict[str, list[str]]:
    """Return the sets of hidden factors to leave out, by their labels. A single factor gives only one set."""
    names = factor_names(cohort)
    singles = {name: [name] for name in names} if len(names) > 1 else {}
    return singles | {ALL_FACTORS: names} if names else {}


def with_omissions(result: xr.Dataset, cohort: xr.Dataset, keywords: dict[str, Any], folder: Folder) -> xr.Dataset:
    """Return the result with the number of significant genes that each of the `omissions` gives.

    Each omission is tested with the run's own `keywords`, and its counts are saved as a checkpoint.
    """
    if not (omitted := omissions(cohort)):
        return result
    significant, counts = set(result["gene"].values[result["significant"].values]), []
    for number, (label, names) in enumerate(omitted.items(), 1):
        if (kept := folder.checkpoints.load(f"omission-{number}")) is None:
            notify(f"Testing again without {label}, for the report.")
            fewer = without_factors(cohort, names)
            settings = Settings.of(fewer, **keywords)
            with analysis_of(fewer, settings, folder.scratch) as analysis:
                _, is_found = corrected(pooled_test(analysis, settings.method).pvalue, settings)
                found = analysis.gene_names[is_found]
            kept = {"counts": np.array([len(found), len(significant.intersection(found))])}
            folder.checkpoints.save(f"omission-{number}", kept)
        counts.append(kept["counts"])
    without, shared = np.transpose(counts)
    added = variables(findings_without=without, findings_shared=shared)
    return result.assign(added).assign_coords(omission=text_array(omitted))
