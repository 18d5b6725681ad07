"""Check for samples with identical phenotypes and covariates and similar genes, as those of one subject have."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from afdask.checks.faults.groupings import within_groups
from afdask.checks.findings import Finding
from afdask.checks.study import Study
from afdask.errors import option, some
from afdask.phenotypes.fitting.basis import residualise

_FEWEST_SETS, _GENES, _LEAST_CORRELATION = 8, 200, 0.2


def repeated_rows(study: Study) -> Iterator[Finding]:
    """Yield a warning if many samples repeat another's row of the sample table, and resemble it in their genes."""
    if study.subjects is not None or not study.genes.size or study.has_warned("near_copies"):
        return
    columns = np.nan_to_num(np.hstack([study.design.values, study.design.covariates]), nan=np.inf)
    groups = pd.factorize(np.array([row.tobytes() for row in np.ascontiguousarray(columns)], object))[0]
    sizes = np.bincount(groups)
    # The cells of a designed experiment repeat too, but they do not differ in two measurements.
    if (sizes > 1).sum() < _FEWEST_SETS or sum(2 * len(np.unique(own)) > len(sizes) for own in columns.T) < 2:
        return
    genes = residualise(study.genes[:, :: 1 + study.genes.shape[1] // _GENES], study.beyond_phenotypes.basis)
    correlations, pvalues = within_groups(genes, groups)
    if correlations.mean() >= _LEAST_CORRELATION and np.mean(pvalues < 0.05) > 0.2:
        study.allow_for(groups)
        yield Finding(
            study.table_name,
            f"{sizes[sizes > 1].sum():,} samples fall into {(sizes > 1).sum():,} sets with the very same phenotypes "
            f"and covariates, within which the genes are alike too (mean correlation {correlations.mean():.2f}). They "
            "are tested as independent, so p-values can be too small.",
            f"If each set is one subject's, add a column that says whose, and name it with {option('subject')}.",
            f"One set is {some(study.samples[groups == sizes.argmax()])}.",
        )
