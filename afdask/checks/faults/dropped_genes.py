"""Check whether over a quarter of the genes are left out, for their missing values or by a transform."""

from collections.abc import Iterator

import numpy as np

from afdask.checks.findings import NOTICE, WARNING, Finding
from afdask.checks.study import Study
from afdask.errors import option
from afdask.phenotypes.marginal.genes import MOST_MISSING

_TOO_MANY = 0.25
# These limits may be offered. With more gaps than values, a gene would consist mostly of its own mean.
_LIMITS = (0.3, 0.4, 0.5)


def dropped_genes(study: Study) -> Iterator[Finding]:
    """Yield a finding for the genes with too many gaps, and one for those with too few reads, if they are many."""
    gaps, genes = np.isnan(study.expression).mean(axis=1), study.cohort.sizes["gene"]

    def lost(limit: float) -> str:
        is_whole = study.expression.shape == (genes, study.cohort.sizes["sample"])
        return f"{np.sum(gaps > limit):,}" if is_whole else f"about {np.mean(gaps > limit):.0%}"

    if len(gaps) and np.mean(gaps > study.most_missing) > _TOO_MANY:
        higher = [limit for limit in _LIMITS if limit > study.most_missing]
        limit = next((limit for limit in higher if np.mean(gaps > limit) <= _TOO_MANY), max(higher, default=None))
        advice = "Leave it so, unless you can fill the gaps yourself."
        if limit is not None and lost(limit) != lost(study.most_missing):
            advice = (
                f"To test more, give max_missing={limit} (--max-missing {limit}), which leaves out {lost(limit)}. A "
                "gap then takes its gene's mean, which costs power where it stands for a value too low to detect."
            )
        cause = ", where the transform takes 0 for missing" if study.transform == "intensity" else ""
        yield Finding(
            study.matrix_name,
            f"{lost(study.most_missing)} of the {genes:,} genes will not be tested. They are missing in more of the "
            f"samples than max_missing allows, which is {100 * study.most_missing:g}%{cause}.",
            advice,
            severity=WARNING if study.most_missing == MOST_MISSING else NOTICE,  # The user has chosen another limit.
        )
    reasons = study.cohort["filtered_gene_reason"].values if "filtered_gene_reason" in study.cohort else ()
    few = sum(reason.startswith("too few reads") for reason in reasons)
    if few > _TOO_MANY * (genes + few):
        yield Finding(
            study.matrix_name,
            f"the transform left out {few:,} of {genes + few:,} genes, for too few reads. That is usual where a table "
            "lists every annotated gene, and max_missing has no part in it.",
            f"To test every gene that has a read, give {option('transform', 'log-cpm')}.",
            severity=NOTICE,
        )
