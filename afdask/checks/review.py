"""The list of the checks, and the functions that run them and tell the user."""

import hashlib
import json
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from afdask.checks.faults.covariate_shapes import covariate_shapes
from afdask.checks.faults.dropped_genes import dropped_genes
from afdask.checks.faults.failed_samples import failed_samples
from afdask.checks.faults.far_values import far_values
from afdask.checks.faults.gene_names import gene_names
from afdask.checks.faults.hidden_factor import hidden_factor
from afdask.checks.faults.matrix_codes import matrix_codes
from afdask.checks.faults.missing_times import missing_times
from afdask.checks.faults.near_copies import near_copies
from afdask.checks.faults.outlying_samples import outlying_samples
from afdask.checks.faults.repeated_rows import repeated_rows
from afdask.checks.faults.sample_names import sample_names
from afdask.checks.faults.scale import scale
from afdask.checks.faults.summed_rows import summed_rows
from afdask.checks.faults.unadjusted_batches import unadjusted_batches
from afdask.checks.faults.undeclared_subjects import undeclared_subjects
from afdask.checks.faults.unused_columns import unused_columns
from afdask.checks.findings import WARNING, Finding, Review
from afdask.checks.study import Inputs, Study, picked, sampled
from afdask.cohort.checked import CheckedCohort
from afdask.errors import notify, warn
from afdask.runtime.blas import single_threaded
from afdask.schema import require_cohort, text_list

# These checks need the input files, so they run only while a cohort is read. The cohort keeps their findings.
INPUT_CHECKS: list[Callable[[Study, Inputs], Iterable[Finding]]] = [
    matrix_codes,
    scale,
    failed_samples,
    sample_names,
    missing_times,
    gene_names,
    summed_rows,
]
# These checks need only the cohort. Each comes after the checks whose faults could mislead it.
CHECKS: list[Callable[[Study], Iterable[Finding]]] = [
    far_values,
    dropped_genes,
    outlying_samples,
    undeclared_subjects,
    near_copies,
    repeated_rows,
    covariate_shapes,
    unused_columns,
    unadjusted_batches,
    hidden_factor,
]
Tell = Literal["all", "new", "none"]
_DIGESTED_NAMES = ("phenotype", "phenotype_type", "covariate", "subject")
_DIGESTED_VALUES = ("phenotype_value", "event", "entry_time", "covariate_value")


def check(cohort: xr.Dataset) -> pd.DataFrame:
    """Look for what could make a study's findings wrong, on a sample of its genes and without permutations.

    `read_cohort` has issued the same findings as warnings. They are sought afresh, so a cohort that you have changed
    is judged as it is now. Those about the input files, such as raw counts, are remembered from the reading.

    Parameters
    ----------
    cohort
        From `read_cohort`, `open_cohort`, `add_factors` or `simulate`.

    Returns
    -------
    pandas.DataFrame
        A row for each finding, the warnings first. The columns are ``severity``, which is "warning" or "notice",
        ``what``, ``where``, ``what_to_do`` and the name of the ``check``. ``attrs["explanations"]`` has a record for
        each unused column that halves a phenotype's findings.

    Examples
    --------
    >>> import afdask
    >>> cohort = afdask.simulate("IIA")
    >>> cohort["covariate_value"][0, 0] = 999
    >>> afdask.check(cohort)["check"].tolist()
    ['far_values']
    """
    require_cohort(cohort, "check")
    review = _review(cohort, None)
    rows = [(each.severity, each.described, each.where, each.advice, each.check) for each in review.findings]
    table = pd.DataFrame(rows, columns=["severity", "what", "where", "what_to_do", "check"])
    table.attrs["explanations"] = [vars(each) for each in review.explanations]
    return table


def reviewed(cohort: xr.Dataset, read: CheckedCohort | None = None, tell: Tell = "new") -> xr.Dataset:
    """Return the cohort with a review that is up to date, and tell the user of the review's findings.

    `read` holds the cohort's inputs, if it has just been read. `tell` chooses the findings that are issued as warnings
    and notices: all, none, or only those that the cohort's earlier review lacked.
    """
    earlier = Review.recorded(cohort.attrs)
    review = earlier if earlier is not None and _is_current(earlier, cohort) else _review(cohort, read)
    before = [] if earlier is None else earlier.findings
    told = {(each.check, each.where, each.severity) for each in before if tell == "new"}
    for finding in review.findings:
        if tell != "none" and (finding.check, finding.where, finding.severity) not in told:
            (warn if finding.severity == WARNING else notify)(finding.message)
    if review is earlier:
        return cohort
    stale = {finding.message for finding in before}
    notices = [notice for notice in text_list(cohort.attrs.get("notices")) if notice not in stale]
    return cohort.assign_attrs(checks=review.as_text(), notices=notices + [each.message for each in review.findings])


def _review(cohort: xr.Dataset, read: CheckedCohort | None) -> Review:
    """Run the checks in order. Without `read`, the findings about the inputs are taken from the earlier review."""
    study = Study.of(cohort, read)

    def run(function: Callable[..., Iterable[Finding]], *arguments: Inputs) -> None:
        study.findings.extend([replace(each, check=function.__name__) for each in function(study, *arguments)])

    # A statistic that is undefined, as of a constant, passes no threshold.
    with single_threaded(), np.errstate(all="ignore"):
        if study.inputs is None:
            study.findings.extend(_remembered(cohort))
        else:
            for of_inputs in INPUT_CHECKS:
                run(of_inputs, study.inputs)
        for of_cohort in CHECKS:
            run(of_cohort)
    findings = sorted(study.findings, key=lambda finding: finding.severity != WARNING)
    sizes = len(study.expression), len(study.rows), len(study.unused)
    # A review of only the first block of genes matches no cohort, so a run makes it again.
    design = "first block" if study.is_first_block else _design_digest(cohort)
    return Review(findings, study.explanations, *sizes, f"{design}-{_digest(_thinned(study.expression))}")


def _remembered(cohort: xr.Dataset) -> list[Finding]:
    """Return the earlier findings about the inputs, except those whose samples have all left the cohort."""
    earlier, names = Review.recorded(cohort.attrs), {each.__name__ for each in INPUT_CHECKS}
    return [
        finding
        for finding in ([] if earlier is None else earlier.findings)
        if finding.check in names and (not finding.samples or cohort.indexes["sample"].isin(finding.samples).any())
    ]


def _is_current(review: Review, cohort: xr.Dataset) -> bool:
    """Return whether the cohort is the one that was reviewed. A lazy matrix is judged by its shape alone."""
    design, values = review.digest.split("-")
    expression = cohort["expression"].variable.transpose("gene", "sample").data
    if design != _design_digest(cohort):
        return False
    if not isinstance(expression, np.ndarray):
        return True
    return values == _digest(_thinned(picked(expression, *sampled(*expression.shape))))


def _design_digest(cohort: xr.Dataset) -> str:
    """Return a digest of all that the checks use of a cohort, other than the values of its matrix."""
    names = [cohort[name].values.tolist() for name in _DIGESTED_NAMES if name in cohort]
    sizes = [cohort.sizes["gene"], cohort.sizes["sample"], cohort.attrs.get("max_missing")]
    values = [_digest(cohort[name].transpose("sample", ...).values) for name in _DIGESTED_VALUES if name in cohort]
    if "unused_value" in cohort:
        values.append(_digest(_thinned(cohort["unused_value"].transpose("sample", ...).values)))
    return hashlib.sha256(json.dumps([names, sizes, values], default=str).encode()).hexdigest()[:16]


def _digest(values: np.ndarray) -> str:
    """Return a digest of the values, in which all NaN are alike."""
    return hashlib.sha256(np.nan_to_num(values.astype(np.float64), nan=0.1).tobytes()).hexdigest()[:16]


def _thinned(values: np.ndarray) -> np.ndarray:
    """Return evenly spaced rows that hold at most about 100,000 values."""
    return values[:: 1 + values.size // 100_000]
