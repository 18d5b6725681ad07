"""What hidden factors changed: a run's tests again, without each factor and without them all."""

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
    """Return the sets of hidden factors to leave out, by their labels. One factor is all of them."""
    names = factor_names(cohort)
    return {name: [name] for name in names if len(names) > 1} | ({ALL_FACTORS: names} if names else {})


def with_omissions(result: xr.Dataset, cohort: xr.Dataset, keywords: dict[str, Any], folder: Folder) -> xr.Dataset:
    """Return the result with the findings of each omission, tested with the same `keywords` and kept as it finishes."""
    if not (omitted := omissions(cohort)):
        return result
    significant, counts = set(result["gene"].values[result["significant"].values]), []
    for number, (label, names) in enumerate(omitted.items(), 1):
        if (kept := folder.checkpoints.load(f"omission-{number}")) is None:
            notify(f"Testing again without {label}, for the report.")
            fewer = without_factors(cohort, names)
            with analysis_of(fewer, settings := Settings.of(fewer, **keywords), folder.scratch) as analysis:
                found = analysis.gene_names[corrected(pooled_test(analysis, settings.method).pvalue, settings)[1]]
            kept = {"counts": np.array([len(found), len(significant.intersection(found))])}
            folder.checkpoints.save(f"omission-{number}", kept)
        counts.append(kept["counts"])
    without, shared = np.transpose(counts)
    added = variables(findings_without=without, findings_shared=shared)
    return result.assign(added).assign_coords(omission=text_array(omitted))
